"""The exact layer's two streams: raw bits, and rANS with one state for each lane.

The encoder collects each symbol's slots, sixteen to a step, and codes them backwards at the end.
"""

import cython
from cython import cfunc, exceptval, inline, nogil, p_int, p_uchar, p_uint
from cython import int as i32
from cython import longlong as i64
from cython import uint as u32
from cython import ulonglong as u64
from cython.cimports.intrinsics import (
    Ints,
    Reals,
    fourth_up,
    greater,
    ints,
    item,
    spread_words,
    to_ints,
    to_reals,
    top_bit,
    unsigned_shift,
    up_one,
    up_two,
)

from ecgarc.codec.kernels.vectors import IntsRef

LANES = cython.declare(cython.const[i64], 16)
STATE_FLOOR = cython.declare(cython.const[u32], 1 << 16)
STATE_BYTES = cython.declare(cython.const[i64], 4)
ALL_SLOTS = cython.declare(cython.const[u32], 0x80000000)  # a symbol that leaves its state as it is

Stream = cython.struct(
    lanes=i64,
    states=u32[16],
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
def four_bytes(data: p_uchar) -> u32:
    return data[0] | (data[1] << 8) | (data[2] << 16) | (cython.cast(u32, data[3]) << 24)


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
    window = (four_bytes(at) | (cython.cast(u64, at[4]) << 32)) >> (stream.raw_at & 7)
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
def next_words(stream: StreamRef) -> p_uchar:
    """Past its end a stream has zeros, enough for a vector."""
    return stream.words + min(stream.word_at, stream.word_end)


@cfunc
@inline
@nogil
@exceptval(check=False)
def drop_symbols(stream: StreamRef, half: i64, slots: Ints) -> cython.void:
    """Take a symbol off each of eight states. Those that fall under the floor take the next words in turn."""
    lanes = cython.cast(IntsRef, stream.states) + half
    starts: Ints = slots & 0xFFFF
    states: Ints = (
        (unsigned_shift(slots, 16) - starts) * unsigned_shift(lanes[0], 15) + (lanes[0] & 32767) - starts
    )
    hungry: Ints = greater(ints(1), unsigned_shift(states, 16))
    served: Ints = up_one(hungry) + hungry
    served += up_two(served)
    served += fourth_up(served)
    places: Ints = (hungry - served) & 7
    words = next_words(stream)
    lanes[0] = (states << (hungry & 16)) | (spread_words(words, places) & hungry)
    stream.word_at -= 2 * item(served, 7)


@cfunc
@inline
@nogil
@exceptval(check=False)
def add_symbols(lanes: IntsRef, slots: Ints, end: p_uchar) -> p_uchar:
    """The inverse of `drop_symbols`. The words stop at `end`; gives their start."""
    spills = cython.declare(Ints[2])
    starts: Ints = slots & 0xFFFF
    frequencies: Ints = unsigned_shift(slots, 16) - starts
    kept: Ints = greater(frequencies, unsigned_shift(lanes[0], 17))
    spills[0] = lanes[0]
    spills[1] = ~kept & 2
    states: Ints = (lanes[0] & kept) | (unsigned_shift(lanes[0], 16) & ~kept)
    # Quotients are under 2**17, so floats miss them by one at most.
    halves: Reals = to_reals(unsigned_shift(states, 1))
    quotients: Ints = to_ints((halves + halves) / to_reals(frequencies))
    rests: Ints = states - quotients * frequencies
    quotients += (rests >> 31) - greater(rests + 1, frequencies)
    lanes[0] = states + quotients * (32768 - frequencies) + starts
    for pair in range(3, -1, -1):
        for lane in range(2 * pair + 1, 2 * pair - 1, -1):
            word: u32 = cython.cast(p_int, spills)[lane]
            (end - 2)[0], (end - 2)[1] = word & 255, (word >> 8) & 255
            end -= cython.cast(p_uint, spills)[8 + lane]
    return end


@cfunc
@nogil
@exceptval(check=False)
def wind_up(stream: StreamRef, end: p_uchar) -> p_uchar:
    """Write the states and the words so that they stop at `end`. Gives their start."""
    states = cython.declare(Ints[2])
    slots = cython.cast(IntsRef, stream.slots)
    for half in range(2):
        states[half] = ints(STATE_FLOOR)
    for step in range(stream.slot_count // LANES - 1, -1, -1):
        for half in range(1, -1, -1):
            end = add_symbols(cython.address(states[half]), slots[2 * step + half], end)
    end -= STATE_BYTES * stream.lanes
    for i in range(STATE_BYTES * stream.lanes):
        end[i] = (cython.cast(p_uint, states)[i // STATE_BYTES] >> (8 * (i % STATE_BYTES))) & 255
    return end
