"""Weighted sums of up to 32 lines, in wrapping 64-bit integers: components into leads, and leads into derived ones."""

import cython
from cython import cfunc, exceptval, inline, nogil, p_int, p_longlong
from cython import int as i32
from cython import longlong as i64

Sum = cython.struct(count=i64, lines=p_int[34], weights=i32[34], shift=cython.int, offset=i64)
SumRef = cython.typedef(cython.pointer[Sum])


@cfunc
@inline
@nogil
@exceptval(check=False)
def set_up_sum(
    terms: SumRef, sources: i32[:, ::1], weights: p_int, count: i64, shift: cython.int, offset: i64
) -> cython.void:
    """Terms of weight zero are left out, but for two after the last, since they are taken in pairs."""
    terms.count, terms.shift, terms.offset = 0, shift, offset
    for source in range(count):
        terms.lines[terms.count] = cython.address(sources[source, 0])
        terms.weights[terms.count] = weights[source]
        terms.count += weights[source] != 0
    for spare in range(terms.count, terms.count + 2):
        terms.lines[spare], terms.weights[spare] = cython.address(sources[0, 0]), 0


@cfunc
@nogil
@exceptval(check=False)
def add_up(terms: SumRef, start: i64, count: i64, out: p_longlong) -> cython.void:
    """(sum >> shift) + offset, for so many frames from `start`."""
    passes, shift, offset = max((terms.count + 1) // 2, 1), terms.shift, terms.offset
    for done in range(passes):
        first, second = terms.lines[2 * done] + start, terms.lines[2 * done + 1] + start
        a, b = terms.weights[2 * done], terms.weights[2 * done + 1]
        for i in range(count):
            total: i64 = (
                cython.cast(i64, first[i]) * a + cython.cast(i64, second[i]) * b + (out[i] if done else 0)
            )
            out[i] = (total >> shift) + offset if done == passes - 1 else total
