"""The exact layer's two streams: raw bits, and rANS with one state for each lane.

The encoder collects each symbol's slots, sixteen to a step, and codes them backwards at the end.
"""

import cython
from cython import (
    cfunc,
    exceptval,
    inline,
    nogil,
    p_uchar,
    p_uint,
)
from cython import int as i32
from cython import longlong as i64
from cython import uint as u32
from cython import ulonglong as u64
from cython.cimports.intrinsics import top_bit

LANES = cython.declare(cython.const[i64], 16)
STATE_FLOOR = cython.declare(cython.const[u64], 1 << 24)
STATE_BYTES = cython.declare(cython.const[i64], 5)
ALL_SLOTS = cython.declare(cython.const[u32], 0x80000000)  # a symbol that leaves its state as it is

Stream = cython.struct(
    lanes=i64,
    states=u64[16],
    words=p_uchar,
    word_at=i64,
    word_end=i64,
    raw=p_uchar,
    raw_at=i64,
    raw_end=i64,
    slots=p_uint,  # each symbol's first slot, and above it the one after its last
    slot_count=i64,
)
StreamRef = cython.typedef(cython.pointer[Stream])


@cfunc
@inline
@nogil
@exceptval(check=False)
def five_bytes(data: p_uchar) -> u64:
    low: u32 = data[0] | (data[1] << 8) | (data[2] << 16) | (cython.cast(u32, data[3]) << 24)
    return low | (cython.cast(u64, data[4]) << 32)


@cfunc
@inline
@nogil
@exceptval(check=False)
def put_raw(stream: StreamRef, value: u64, count: i64) -> cython.void:
    at = stream.raw + (stream.raw_at >> 3)
    merged = (at[0] & ((1 << (stream.raw_at & 7)) - 1)) | (value << (stream.raw_at & 7))
    for i in range(5):
        at[i] = (merged >> (8 * i)) & 255
    stream.raw_at += count


@cfunc
@inline
@nogil
@exceptval(check=False)
def take_raw(stream: StreamRef, count: i64) -> i64:
    at = stream.raw + min(stream.raw_at >> 3, stream.raw_end)
    window = five_bytes(at) >> (stream.raw_at & 7)
    stream.raw_at += count
    return window & ((cython.cast(u64, 1) << count) - 1)


@cfunc
@inline
@nogil
@exceptval(check=False)
def put_escaped(stream: StreamRef, value: i64) -> cython.void:
    wrapped = cython.cast(i32, value)
    folded = cython.cast(u32, (wrapped << 1) ^ (wrapped >> 31))
    width = top_bit(folded | 1)
    put_raw(stream, width, 5)
    put_raw(stream, folded, width + 1)


@cfunc
@inline
@nogil
@exceptval(check=False)
def take_escaped(stream: StreamRef) -> i64:
    folded = take_raw(stream, take_raw(stream, 5) + 1)
    return (folded >> 1) ^ -(folded & 1)


@cfunc
@inline
@nogil
@exceptval(check=False)
def drop_symbol(state: u64, start: u64, stop: u64, cursor: cython.pp_uchar) -> u64:
    state = (stop - start) * (state >> 15) + (state & 32767) - start
    # Arithmetic, not a branch: a refill comes every five samples or so, too irregularly to be predicted.
    refill: u64 = (state - STATE_FLOOR) >> 63
    word: u64 = cursor[0][0] | (cursor[0][1] << 8)
    cursor[0] += 2 * refill
    return (state << (refill << 4)) | (word & -refill)


@cfunc
@inline
@nogil
@exceptval(check=False)
def next_words(stream: StreamRef) -> p_uchar:
    """Past its end a stream has zeros, enough for one step."""
    return stream.words + min(stream.word_at, stream.word_end)


@cfunc
@nogil
@exceptval(check=False)
def wind_up(stream: StreamRef, end: p_uchar) -> p_uchar:
    """Write the states and the words so that they stop at `end`. Gives their start."""
    states = cython.declare(u64[16])
    lanes = stream.lanes
    for lane in range(lanes):
        states[lane] = STATE_FLOOR
    at = end
    for step in range(stream.slot_count // LANES - 1, -1, -1):
        slots = stream.slots + step * LANES
        for lane in range(lanes - 1, -1, -1):
            state: u64 = states[lane]
            start: u64 = slots[lane] & 0xFFFF
            frequency: u64 = (slots[lane] >> 16) - start
            spill: u64 = ((frequency << 25) - 1 - state) >> 63
            word = at - 2
            word[0], word[1] = state & 255, (state >> 8) & 255
            at -= 2 * spill
            state >>= spill << 4
            states[lane] = state + (state // frequency) * (32768 - frequency) + start
    at -= STATE_BYTES * lanes
    for i in range(STATE_BYTES * lanes):
        at[i] = (states[i // STATE_BYTES] >> (8 * (i % STATE_BYTES))) & 255
    return at
