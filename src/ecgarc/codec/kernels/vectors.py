"""Small operations on vectors of eight numbers."""

import cython
import numpy as np
from cython import cfunc, exceptval, inline, nogil, p_int
from cython import longlong as i64
from cython import uchar as u8
from cython.cimports.intrinsics import (
    Ints,
    Reals,
    element,
    first_halves,
    ints,
    least,
    most,
    second_halves,
    zip_high,
    zip_low,
)

IntsRef = cython.typedef(cython.pointer[Ints])
RealsRef = cython.typedef(cython.pointer[Reals])


@cfunc
@inline
@nogil
@exceptval(check=False)
def magnitude(values: Ints) -> Ints:
    return most(values, -values)


@cfunc
@inline
@nogil
@exceptval(check=False)
def saturated(values: Ints) -> Ints:
    return least(most(values, ints(-32767)), ints(32767))


@cfunc
@inline
@nogil
@exceptval(check=False)
def total_of(values: Reals) -> cython.float:
    first: cython.float = (element(values, 0) + element(values, 4)) + (
        element(values, 2) + element(values, 6)
    )
    return first + ((element(values, 1) + element(values, 5)) + (element(values, 3) + element(values, 7)))


@cfunc
@inline
@nogil
@exceptval(check=False)
def ints_at(values: p_int) -> IntsRef:
    return cython.cast(IntsRef, values)


@cfunc
@inline
@nogil
@exceptval(check=False)
def transpose(source: p_int, source_pitch: i64, target: p_int, target_pitch: i64) -> cython.void:
    """A square of eight by eight."""
    pairs = cython.declare(Ints[8])
    fours = cython.declare(Ints[8])
    for i in range(4):
        row = source + (i + (i & 2)) * source_pitch
        pairs[2 * i] = zip_low(ints_at(row)[0], ints_at(row + 2 * source_pitch)[0])
        pairs[2 * i + 1] = zip_high(ints_at(row)[0], ints_at(row + 2 * source_pitch)[0])
    for i in range(4):
        fours[2 * i] = zip_low(pairs[i + (i & 2)], pairs[i + (i & 2) + 2])
        fours[2 * i + 1] = zip_high(pairs[i + (i & 2)], pairs[i + (i & 2) + 2])
    for i in range(4):
        ints_at(target + i * target_pitch)[0] = first_halves(fours[i], fours[i + 4])
        ints_at(target + (i + 4) * target_pitch)[0] = second_halves(fours[i], fours[i + 4])


@cfunc
@exceptval(check=True)
def reserve(keep: list, size: i64) -> cython.p_void:
    """So many bytes, not cleared, at the start of a cache line. They last as long as `keep`."""
    room: u8[::1] = np.empty(size + 64, np.uint8)
    keep.append(room)
    return cython.address(room[-cython.cast(cython.size_t, cython.address(room[0])) & 63])
