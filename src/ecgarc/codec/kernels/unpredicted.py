"""Leads that have no predictor: those that a rule derives from earlier ones, and those stored as they are."""

import cython
from cython import (
    cfunc,
    exceptval,
    inline,
    nogil,
    p_int,
    p_longlong,
    p_uchar,
)
from cython import int as i32
from cython import longlong as i64
from cython import uint as u32
from cython.cimports.intrinsics import top_bit

from ecgarc.codec.kernels.streams import (
    ALL_SLOTS,
    LANES,
    StreamRef,
    drop_symbols,
    put_escaped,
    put_raw,
    take_escaped,
    take_raw,
)
from ecgarc.codec.kernels.vectors import IntsRef

Tally = cython.struct(shares=i32[16], starts=i32[17], seen=i32)
TallyRef = cython.typedef(cython.pointer[Tally])


@cfunc
@nogil
@exceptval(check=False)
def reset_tallies(tallies: TallyRef) -> cython.void:
    for context in range(16):
        tallies[context].seen = 2
        tallies[context].starts[16] = 32768
        for symbol in range(16):
            tallies[context].shares[symbol] = (symbol * 2047) << 15
            tallies[context].starts[symbol] = symbol * 2048


@cfunc
@inline
@nogil
@exceptval(check=False)
def count_symbol(tally: TallyRef, seen: i32) -> cython.void:
    rate: i32 = top_bit(tally.seen)
    tally.seen += tally.seen < 512
    symbol: i32
    for symbol in range(16):
        goal: i32 = 32752 << 15 if symbol > seen else 0
        tally.shares[symbol] += (goal - tally.shares[symbol]) >> rate
        tally.starts[symbol] = (tally.shares[symbol] >> 15) + symbol


@cfunc
@nogil
@exceptval(check=False)
def put_derived(
    stream: StreamRef, levels: p_int, predictions: p_longlong, skipped: p_uchar, frames: i64
) -> cython.void:
    tallies = cython.declare(Tally[16])
    reset_tallies(tallies)
    lanes = stream.lanes
    for step in range((frames + lanes - 1) // lanes):
        slots = stream.slots + stream.slot_count
        stream.slot_count += LANES
        for lane in range(LANES):
            slots[lane] = ALL_SLOTS
        for lane in range(min(lanes, frames - step * lanes)):
            frame = step * lanes + lane
            if skipped[frame]:
                continue
            eighths = (predictions[frame] + 16) >> 5
            tally: TallyRef = cython.address(tallies[0]) + 2 * (eighths & 7) + (eighths < 0)
            offset = levels[frame] - (eighths >> 3)
            symbol = offset + 7 if -7 <= offset <= 7 else 15
            slots[lane] = tally.starts[symbol] | (tally.starts[symbol + 1] << 16)
            if symbol == 15:
                put_escaped(stream, offset)
            count_symbol(tally, symbol)


@cfunc
@nogil
@exceptval(check=False)
def take_derived(
    stream: StreamRef, levels: p_int, predictions: p_longlong, skipped: p_uchar, frames: i64
) -> cython.void:
    tallies = cython.declare(Tally[16])
    slots = cython.declare(u32[16])
    reset_tallies(tallies)
    lanes = stream.lanes
    for step in range((frames + lanes - 1) // lanes):
        for lane in range(LANES):
            slots[lane] = ALL_SLOTS
        for lane in range(min(lanes, frames - step * lanes)):
            frame = step * lanes + lane
            if skipped[frame]:
                levels[frame] = 0
                continue
            eighths = (predictions[frame] + 16) >> 5
            tally: TallyRef = cython.address(tallies[0]) + 2 * (eighths & 7) + (eighths < 0)
            slot: i32 = stream.states[lane] & 32767
            symbol: i32 = -1
            for i in range(16):
                symbol += tally.starts[i] <= slot
            slots[lane] = tally.starts[symbol] | (tally.starts[symbol + 1] << 16)
            offset = take_escaped(stream) if symbol == 15 else symbol - 7
            levels[frame] = cython.cast(i32, (eighths >> 3) + offset)
            count_symbol(tally, symbol)
        for half in range(2):
            drop_symbols(stream, half, cython.cast(IntsRef, slots)[half])


@cfunc
@inline
@nogil
@exceptval(check=False)
def put_truncated(stream: StreamRef, rank: i64, count: i64) -> cython.void:
    width = top_bit(count)
    short = (cython.cast(i64, 2) << width) - count
    put_raw(stream, rank if rank < short else (rank + short) >> 1, width)
    if rank >= short:
        put_raw(stream, (rank + short) & 1, 1)


@cfunc
@inline
@nogil
@exceptval(check=False)
def take_truncated(stream: StreamRef, count: i64) -> i64:
    width = top_bit(count)
    short = (cython.cast(i64, 2) << width) - count
    rank = take_raw(stream, width)
    return rank if rank < short else 2 * rank + take_raw(stream, 1) - short
