"""The fixed-point 9/7 wavelet along time, for rows of any length.

Bands keep the places that they have in a full row, so a short row leaves empty places in each band. Rows are lifted in
batches, end to end in one line with a spare place after each for its mirrored end: short loops would cost more in
mispredicted branches than in arithmetic.
"""

import cython
from cython import cfunc, exceptval, inline, nogil, p_int, p_uchar
from cython import int as i32
from cython import longlong as i64
from cython.cimports.libc.string import memcpy, memset

from ecgarc.codec.kernels.vectors import reserve

# The lifting steps and scale of the 9/7 wavelet, times 2**16.
ALPHA = cython.declare(cython.const[i32], -103949)
BETA = cython.declare(cython.const[i32], -3472)
GAMMA = cython.declare(cython.const[i32], 57862)
DELTA = cython.declare(cython.const[i32], 29066)
ZETA = cython.declare(cython.const[i32], 75340)
INVERSE_ZETA = cython.declare(cython.const[i32], 57007)
BATCH_ROWS = cython.declare(cython.const[i64], 32)
BATCH_FRAMES = cython.declare(cython.const[i64], 2560)  # these and their bands fit the first-level cache

Batch = cython.struct(
    width=i64,
    levels=i64,
    dropped=i64,  # further levels, finer than those, whose details are not kept
    room=i64,
    line=p_int,
    low=p_int,
    high=p_int,
    count=i64,
    offsets=i64[33],
    lengths=i64[32],
    frames=p_int[32],
    bands=p_int[32],
    lone=i32[32],  # a row of one value passes a level as it is
)
BatchRef = cython.typedef(cython.pointer[Batch])


@cfunc
@inline
@nogil
@exceptval(check=False)
def times(value: i32, factor: i32) -> i32:
    """(value * factor + 2**15) >> 16, in pieces that fit 32 bits, which vector instructions multiply well."""
    whole: i32 = (factor + 32768) >> 16
    part: i32 = factor - (whole << 16)
    low: i32 = value & 65535
    rounded: i32 = low * part + 32768
    return value * whole + (value >> 16) * part + (rounded >> 16)


@cfunc
@inline
@nogil
@exceptval(check=False)
def halved(length: i64, levels: i64) -> i64:
    return (length + (1 << levels) - 1) >> levels


@cfunc
@exceptval(check=True)
def set_up_batch(batch: BatchRef, keep: list, width: i64, levels: i64, dropped: i64) -> cython.void:
    batch.width, batch.levels, batch.dropped = width, levels, dropped
    batch.room = (max((width + (1 << levels)) << dropped, BATCH_FRAMES) + 15) & -16
    batch.line = cython.cast(p_int, reserve(keep, 8 * batch.room + 256))
    batch.low, batch.high = batch.line + batch.room, batch.line + batch.room + batch.room // 2 + 32
    batch.count = batch.offsets[0] = 0


@cfunc
@inline
@nogil
@exceptval(check=False)
def lift_high(batch: BatchRef, level: i64, factor: i32, sign: i32) -> cython.void:
    low, high = batch.low, batch.high
    for row in range(batch.count):
        end = low + (batch.offsets[row] >> (level + 1)) + halved(batch.lengths[row], level + 1) - 1
        end[1] = end[0]
    for i in range(batch.offsets[batch.count] >> (level + 1)):
        high[i] += sign * times(low[i] + low[i + 1], factor)


@cfunc
@inline
@nogil
@exceptval(check=False)
def lift_low(batch: BatchRef, level: i64, factor: i32, sign: i32) -> cython.void:
    low, high = batch.low, batch.high
    for row in range(batch.count):
        before = high + (batch.offsets[row] >> (level + 1)) - 1
        highs = halved(batch.lengths[row], level) // 2
        before[0] = before[1]
        before[highs + 1] = before[highs]
    for i in range(batch.offsets[batch.count] >> (level + 1)):
        low[i] += sign * times(high[i - 1] + high[i], factor)


@cfunc
@inline
@nogil
@exceptval(check=False)
def details_of(batch: BatchRef, row: i64, level: i64) -> p_int:
    return batch.bands[row] + (batch.width >> (level - batch.dropped + 1))


@cfunc
@nogil
@exceptval(check=False)
def split(batch: BatchRef, level: i64) -> cython.void:
    """One level forward. The low band replaces the start of the line."""
    line, low, high, half = batch.line, batch.low, batch.high, batch.offsets[batch.count] >> (level + 1)
    for row in range(batch.count):
        batch.lone[row] = line[batch.offsets[row] >> level]
    for i in range(half):
        low[i] = line[2 * i]
        high[i] = line[2 * i + 1]
    lift_high(batch, level, ALPHA, 1)
    lift_low(batch, level, BETA, 1)
    lift_high(batch, level, GAMMA, 1)
    lift_low(batch, level, DELTA, 1)
    for i in range(half):
        line[i] = times(low[i], ZETA)
        high[i] = times(high[i], INVERSE_ZETA)
    for row in range(batch.count):
        at, length = batch.offsets[row] >> (level + 1), halved(batch.lengths[row], level)
        if length == 1:
            line[at] = batch.lone[row]
        elif level >= batch.dropped:
            memcpy(details_of(batch, row, level), high + at, 4 * (length // 2))


@cfunc
@nogil
@exceptval(check=False)
def merge(batch: BatchRef, level: i64) -> cython.void:
    """One level back, from the low band at the start of the line."""
    line, low, high, half = batch.line, batch.low, batch.high, batch.offsets[batch.count] >> (level + 1)
    if level < batch.dropped:
        memset(high, 0, 4 * half)
    for row in range(batch.count):
        at = batch.offsets[row] >> (level + 1)
        batch.lone[row] = line[at]
        if level >= batch.dropped:
            memcpy(high + at, details_of(batch, row, level), 4 * (halved(batch.lengths[row], level) // 2))
    for i in range(half):
        low[i] = times(line[i], INVERSE_ZETA)
        high[i] = times(high[i], ZETA)
    lift_low(batch, level, DELTA, -1)
    lift_high(batch, level, GAMMA, -1)
    lift_low(batch, level, BETA, -1)
    lift_high(batch, level, ALPHA, -1)
    for i in range(half):
        line[2 * i] = low[i]
        line[2 * i + 1] = high[i]
    for row in range(batch.count):
        if halved(batch.lengths[row], level) == 1:
            line[batch.offsets[row] >> level] = batch.lone[row]


@cfunc
@nogil
@exceptval(check=False)
def analyse_batch(batch: BatchRef) -> cython.void:
    depth = batch.levels + batch.dropped
    for row in range(batch.count):
        memcpy(batch.line + batch.offsets[row], batch.frames[row], 4 * batch.lengths[row])
        memset(batch.bands[row], 0, 4 * batch.width)
    for level in range(depth):
        split(batch, level)
    for row in range(batch.count):
        memcpy(
            batch.bands[row],
            batch.line + (batch.offsets[row] >> depth),
            4 * halved(batch.lengths[row], depth),
        )
    batch.count = 0


@cfunc
@nogil
@exceptval(check=False)
def synthesise_batch(batch: BatchRef) -> cython.void:
    depth = batch.levels + batch.dropped
    for row in range(batch.count):
        memcpy(
            batch.line + (batch.offsets[row] >> depth),
            batch.bands[row],
            4 * halved(batch.lengths[row], depth),
        )
    for level in range(depth - 1, -1, -1):
        merge(batch, level)
    for row in range(batch.count):
        memcpy(batch.frames[row], batch.line + batch.offsets[row], 4 * batch.lengths[row])
    batch.count = 0


@cfunc
@inline
@nogil
@exceptval(check=False)
def places_for(batch: BatchRef, length: i64) -> i64:
    return (halved(length, batch.levels + batch.dropped) + 1) << (batch.levels + batch.dropped)


@cfunc
@inline
@nogil
@exceptval(check=False)
def is_full(batch: BatchRef, length: i64) -> cython.bint:
    return batch.count == BATCH_ROWS or batch.offsets[batch.count] + places_for(batch, length) > batch.room


@cfunc
@inline
@nogil
@exceptval(check=False)
def add_row(batch: BatchRef, frames: p_int, length: i64, bands: p_int) -> cython.void:
    row = batch.count
    batch.frames[row], batch.lengths[row], batch.bands[row] = frames, length, bands
    batch.offsets[row + 1] = batch.offsets[row] + places_for(batch, length)
    batch.count += 1


@cfunc
@nogil
@exceptval(check=False)
def mark_row(reached: p_uchar, width: i64, length: i64, levels: i64) -> cython.void:
    """Mark the places that a transformed row fills."""
    memset(reached, 0, width)
    memset(reached, 1, halved(length, levels))
    for level in range(levels):
        memset(reached + (width >> (level + 1)), 1, halved(length, level) // 2)
