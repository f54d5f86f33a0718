"""Fuzzy c-means, and a search for as many clusters as pay for their models."""

import cython
from cython import cfunc, double, exceptval, inline, nogil, p_float, p_uchar
from cython import int as i32
from cython import longlong as i64
from cython import uchar as u8
from cython.cimports.intrinsics import Reals, reals
from cython.cimports.libc.math import log2, rint
from cython.cimports.libc.string import memcpy, memset

from ecgarc.codec.kernels.vectors import RealsRef, total_of

ROUNDS = cython.declare(cython.const[i64], 6)
FEWEST_ROWS_PER_CLUSTER = cython.declare(cython.const[i64], 2)
# About how many independent numbers tell one beat from another.
SHAPE_DIMENSIONS = cython.declare(cython.const[double], 3)

Points = cython.struct(
    count=i64,
    pitch=i64,  # the count, filled up to whole vectors with zeros
    size=i64,
    features=p_float,  # size x pitch
    memberships=p_float,  # clusters x pitch, and two spare lines
)
PointsRef = cython.typedef(cython.pointer[Points])


@cfunc
@inline
@nogil
@exceptval(check=False)
def line_of(points: PointsRef, table: p_float, index: i64) -> RealsRef:
    return cython.cast(RealsRef, table + index * points.pitch)


@cfunc
@nogil
@exceptval(check=False)
def seed_clusters(points: PointsRef, clusters: i64) -> cython.void:
    """Each cluster starts as one point, by its rank in the first feature, so that no random seed is needed."""
    first = points.features
    memset(points.memberships, 0, 4 * clusters * points.pitch)
    for point in range(points.count):
        rank: i32 = 0
        for other in range(point):
            rank += first[other] <= first[point]
        for other in range(point, points.count):
            rank += first[other] < first[point]
        for cluster in range(clusters):
            if rank == rint((0.03 + 0.94 * cluster / max(clusters - 1, 1)) * (points.count - 1)):
                points.memberships[cluster * points.pitch + point] = 1


@cfunc
@nogil
@exceptval(check=False)
def measure_nearness(points: PointsRef, cluster: i64, weights: RealsRef) -> cython.void:
    """Replace a cluster's memberships by the inverse squared distances from the centre that they give."""
    line, vectors = line_of(points, points.memberships, cluster), points.pitch // 8
    total: Reals = reals(1e-30)
    for at in range(vectors):
        weights[at] = line[at] * line[at]
        total += weights[at]
        line[at] = reals(1e-6)
    for i in range(points.size):
        feature = line_of(points, points.features, i)
        sums: Reals = reals(0)
        for at in range(vectors):
            sums += weights[at] * feature[at]
        centre: Reals = reals(total_of(sums) / total_of(total))
        for at in range(vectors):
            line[at] += (feature[at] - centre) * (feature[at] - centre)
    for at in range(vectors):
        line[at] = reals(1) / line[at]


@cfunc
@nogil
@exceptval(check=False)
def find_memberships(points: PointsRef, clusters: i64, rounds: i64) -> cython.void:
    """Bezdek's iteration, with a fuzziness of two."""
    pitch = points.pitch
    totals = points.memberships + (clusters + 1) * pitch
    seed_clusters(points, clusters)
    for _ in range(rounds):
        memset(totals, 0, 4 * pitch)
        for cluster in range(clusters):
            measure_nearness(points, cluster, line_of(points, points.memberships, clusters))
            line = points.memberships + cluster * pitch
            for point in range(points.count):
                totals[point] += line[point]
        for cluster in range(clusters):
            line = points.memberships + cluster * pitch
            for point in range(points.count):
                line[point] /= totals[point]
            memset(line + points.count, 0, 4 * (pitch - points.count))


@cfunc
@nogil
@exceptval(check=False)
def label_points(points: PointsRef, clusters: i64, labels: p_uchar) -> double:
    """Gives the scatter that the clusters' means explain, or -1 if one has too few points."""
    sums = cython.declare(double[128])
    sizes = cython.declare(i64[8])
    memset(sizes, 0, 8 * 8)
    memset(sums, 0, 8 * 8 * 16)
    for point in range(points.count):
        memberships = points.memberships + point
        best: i64 = 0
        for cluster in range(1, clusters):
            best = cluster if memberships[cluster * points.pitch] > memberships[best * points.pitch] else best
        labels[point] = best
        sizes[best] += 1
        for i in range(points.size):
            sums[16 * best + i] += points.features[i * points.pitch + point]
    explained: double = 0
    for cluster in range(clusters):
        if sizes[cluster] < FEWEST_ROWS_PER_CLUSTER:
            return -1
        for i in range(points.size):
            explained += sums[16 * cluster + i] * sums[16 * cluster + i] / sizes[cluster]
    return explained


@cfunc
@nogil
@exceptval(check=False)
def find_clusters(points: PointsRef, most: i64, model_bits: double, labels: p_uchar) -> i64:
    """Add clusters while each saves more bits than its model costs. Gives how many there are.

    The points are centred, and have at most 16 features.
    """
    trial = cython.declare(u8[256])
    squares: Reals = reals(1)
    features = line_of(points, points.features, 0)
    for at in range(points.size * points.pitch // 8):
        squares += features[at] * features[at]
    total: double = total_of(squares)
    scatter: double = total
    clusters: i64 = 1
    memset(labels, 0, points.count)
    while clusters < min(most, points.count // FEWEST_ROWS_PER_CLUSTER):
        find_memberships(points, clusters + 1, ROUNDS)
        explained = label_points(points, clusters + 1, trial)
        left: double = max(total - explained, 1e-3 * scatter)
        if explained < 0 or points.count * SHAPE_DIMENSIONS / 2 * log2(scatter / left) < model_bits:
            break
        memcpy(labels, trial, points.count)
        clusters, scatter = clusters + 1, left
    return clusters
