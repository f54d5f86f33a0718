"""A short path through the beats of a cluster."""

import cython
from cython import cfunc, exceptval, inline, nogil, p_float, p_longlong
from cython import longlong as i64
from cython.cimports.intrinsics import Reals, reals
from cython.cimports.libc.math import sqrtf

from ecgarc.codec.kernels.fuzzy import PointsRef
from ecgarc.codec.kernels.vectors import RealsRef

# Of a line of distances: more than the most rows, and no power of two, so that a column spreads over the cache.
PITCH = cython.declare(cython.const[i64], 264)


@cfunc
@nogil
@exceptval(check=False)
def measure_distances(points: PointsRef, out: p_float) -> cython.void:
    """The points' pitch must be a multiple of 32."""
    sums = cython.declare(Reals[4])
    for group in range(points.pitch // 32):
        for point in range(min(32 * group + 32, points.count)):
            for i in range(4):
                sums[i] = reals(0)
            for feature in range(points.size):
                line = points.features + feature * points.pitch
                for i in range(4):
                    apart: Reals = cython.cast(RealsRef, line + 32 * group)[i] - reals(line[point])
                    sums[i] += apart * apart
            found = out + point * PITCH + 32 * group
            for i in range(4):
                cython.cast(RealsRef, found)[i] = sums[i]
            for other in range(32):
                found[other] = sqrtf(found[other])
            for other in range(32 if point < 32 * group else 0):
                out[(32 * group + other) * PITCH + point] = found[other]


@cfunc
@nogil
@exceptval(check=False)
def uncross(distances: p_float, order: p_longlong, count: i64) -> cython.bint:
    improved: cython.bint = False
    for i in range(1, count - 1):
        before = distances + order[i - 1] * PITCH
        link: cython.float = before[order[i]]
        for j in range(i + 1, count):
            if before[order[j]] >= link:  # nearly every reversal that pays shortens this link
                continue
            change: cython.float = before[order[j]] - link
            if j < count - 1:
                change += (
                    distances[order[i] * PITCH + order[j + 1]] - distances[order[j] * PITCH + order[j + 1]]
                )
            if change < 0:
                for k in range((j - i + 1) // 2):
                    order[i + k], order[j - k] = order[j - k], order[i + k]
                link, improved = before[order[i]], True
    return improved


@cfunc
@inline
@nogil
@exceptval(check=False)
def bring_forward(distances: p_float, sign: cython.float, order: p_longlong, count: i64) -> cython.void:
    """Swap the nearest to the front, or with a negative sign the furthest."""
    best: i64 = 0
    nearest: cython.float = sign * distances[order[0]]
    for i in range(1, count):
        if sign * distances[order[i]] < nearest:
            best, nearest = i, sign * distances[order[i]]
    order[0], order[best] = order[best], order[0]


@cfunc
@nogil
@exceptval(check=False)
def tour(distances: p_float, order: p_longlong, count: i64) -> cython.void:
    """From a remote point: nearest neighbours, then 2-opt."""
    bring_forward(distances + order[0] * PITCH, -1, order, count)
    for i in range(1, count):
        bring_forward(distances + order[i - 1] * PITCH, 1, order + i, count - i)
    for _ in range(3):  # later passes find next to nothing
        if not uncross(distances, order, count):
            break
