"""Leads that have no predictor: those that a rule derives from earlier ones, and those stored as they are."""

import cython
from cython import cfunc, double, exceptval, inline, nogil, p_int, p_longlong, p_uchar, p_uint
from cython import int as i32
from cython import longlong as i64
from cython import uint as u32
from cython.cimports.intrinsics import top_bit
from cython.cimports.libc.math import log2
from cython.cimports.libc.string import memset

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
from ecgarc.codec.kernels.sums import SumRef, add_up
from ecgarc.codec.kernels.vectors import IntsRef

RULE_STEPS = cython.declare(cython.const[i64], 64)  # whose predictions are worked out together
ESCAPE_BITS = cython.declare(cython.const[double], 16)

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
def rule_bits(rule: SumRef, levels: p_int, frames: i64) -> double:
    """About what coding these levels would cost."""
    counts = cython.declare(i32[256])
    eighths = cython.declare(i64[1024])
    memset(counts, 0, 4 * 256)
    for frame in range(frames):
        if frame % 1024 == 0:
            predict_eighths(rule, frame, min(1024, frames - frame), eighths)
        counts[
            16 * context_of(eighths[frame % 1024]) + symbol_of(levels[frame] - (eighths[frame % 1024] >> 3))
        ] += 1
    bits: double = 0
    for context in range(16):
        tally: p_int = counts + 16 * context
        total: double = 0
        for symbol in range(16):
            total += tally[symbol]
        for symbol in range(16):
            if tally[symbol]:
                bits += tally[symbol] * log2(total / tally[symbol]) + 2
        bits += ESCAPE_BITS * tally[15]
    return bits


@cfunc
@inline
@nogil
@exceptval(check=False)
def predict_eighths(rule: SumRef, start: i64, count: i64, out: p_longlong) -> cython.void:
    add_up(rule, start, count, out)
    for i in range(count):
        out[i] = (out[i] + 16) >> 5


@cfunc
@inline
@nogil
@exceptval(check=False)
def context_of(eighths: i64) -> i64:
    return 2 * (eighths & 7) + (eighths < 0)


@cfunc
@inline
@nogil
@exceptval(check=False)
def symbol_of(offset: i64) -> i32:
    return cython.cast(i32, offset + 7) if -7 <= offset <= 7 else 15


@cfunc
@inline
@nogil
@exceptval(check=False)
def put_ruled(stream: StreamRef, tally: TallyRef, offset: i64, slots: p_uint) -> cython.void:
    symbol = symbol_of(offset)
    slots[0] = tally.starts[symbol] | (tally.starts[symbol + 1] << 16)
    if symbol == 15:
        put_escaped(stream, offset)
    count_symbol(tally, symbol)


@cfunc
@inline
@nogil
@exceptval(check=False)
def take_ruled(stream: StreamRef, tally: TallyRef, slot: i32, slots: p_uint) -> i64:
    symbol: i32 = -1
    for i in range(16):
        symbol += tally.starts[i] <= slot
    slots[0] = tally.starts[symbol] | (tally.starts[symbol + 1] << 16)
    count_symbol(tally, symbol)
    return take_escaped(stream) if symbol == 15 else symbol - 7


@cfunc
@inline
@nogil
@exceptval(check=False)
def code_derived(
    stream: StreamRef, rule: SumRef, levels: p_int, skipped: p_uchar, frames: i64, encoding: cython.bint
) -> cython.void:
    """The frames take the lanes' states in turn."""
    tallies = cython.declare(Tally[16])
    taken = cython.declare(u32[16])
    predictions = cython.declare(i64[1024])
    reset_tallies(tallies)
    lanes = stream.lanes
    for step in range((frames + lanes - 1) // lanes):
        first = step * lanes
        if step % RULE_STEPS == 0:
            predict_eighths(rule, first, min(RULE_STEPS * lanes, frames - first), predictions)
        slots: p_uint = taken
        if encoding:
            slots = stream.slots + stream.slot_count
            stream.slot_count += LANES
        for lane in range(LANES):
            slots[lane] = ALL_SLOTS
        for lane in range(min(lanes, frames - first)):
            eighths = predictions[step % RULE_STEPS * lanes + lane]
            tally: TallyRef = cython.address(tallies[context_of(eighths)])
            if encoding and not skipped[first + lane]:
                put_ruled(stream, tally, levels[first + lane] - (eighths >> 3), slots + lane)
            elif not skipped[first + lane]:
                offset = take_ruled(stream, tally, stream.states[lane] & 32767, slots + lane)
                levels[first + lane] = cython.cast(i32, (eighths >> 3) + offset)
            elif not encoding:
                levels[first + lane] = 0
        for half in range(0 if encoding else 2):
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
