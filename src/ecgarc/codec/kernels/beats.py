"""What the encoder learns from a block's beats, in floating point: their clusters, their order and their models."""

import cython
from cython import cfunc, double, exceptval, inline, nogil, p_float, p_int, p_longlong, p_uchar
from cython import int as i32
from cython import longlong as i64
from cython import uchar as u8
from cython import ulonglong as u64
from cython.cimports.intrinsics import Reals, to_reals, top_bit
from cython.cimports.libc.string import memset

from ecgarc.codec.kernels.fuzzy import Points, PointsRef, find_clusters, find_memberships
from ecgarc.codec.kernels.tours import PITCH, measure_distances, tour
from ecgarc.codec.kernels.vectors import RealsRef, ints_at, reserve

CLUSTER_FEATURES = cython.declare(cython.const[i64], 16)
COEFFICIENTS = cython.declare(cython.const[i64], 20)  # of a model, in each component
# The cube corrects a model's error anyway, so models are only as fine as a picture of the typical beat needs.
STEPS_TO_LARGEST = cython.declare(cython.const[double], 28.5)

Ranking = cython.struct(most=i64, count=i64, scores=cython.float[257], places=i64[257])
RankingRef = cython.typedef(cython.pointer[Ranking])


@cfunc
@inline
@nogil
@exceptval(check=False)
def rank(ranking: RankingRef, score: cython.float, place: i64) -> cython.void:
    """Keep the places with the highest scores, the highest first."""
    at: i64 = ranking.count
    while at and score > ranking.scores[at - 1]:
        ranking.scores[at], ranking.places[at] = ranking.scores[at - 1], ranking.places[at - 1]
        at -= 1
    ranking.scores[at], ranking.places[at] = score, place
    ranking.count = min(ranking.count + 1, ranking.most)


@cfunc
@nogil
@exceptval(check=False)
def rank_variances(rows: i32[:, :, ::1], levels: i64, moments: p_float, ranking: RankingRef) -> cython.void:
    """The lowest band is mostly wander, and the highest is noise."""
    count, width = rows.shape[1], rows.shape[2]
    stop = max(width >> 1, 2 * width >> levels)
    sums, squares = cython.cast(RealsRef, moments), cython.cast(RealsRef, moments + width)
    for component in range(rows.shape[0]):
        memset(moments, 0, 8 * width)
        origin = ints_at(cython.address(rows[component, count // 2, 0]))
        for row in range(count):
            line = ints_at(cython.address(rows[component, row, 0]))
            for at in range((stop + 7) // 8):
                values: Reals = to_reals(line[at] - origin[at])
                sums[at] += values
                squares[at] += values * values
        for place in range(width >> levels, stop):
            variance: cython.float = moments[width + place] - moments[place] * moments[place] / count
            rank(ranking, variance, component * count * width + place)


@cfunc
@nogil
@exceptval(check=False)
def pick_features(rows: p_int, width: i64, ranking: RankingRef, points: PointsRef) -> cython.void:
    for i in range(ranking.count):
        column, feature = rows + ranking.places[i], points.features + i * points.pitch
        total: i64 = 0
        for row in range(points.count):
            feature[row] = column[row * width]
            total += column[row * width]
        mean: cython.float = cython.cast(double, total) / points.count
        for row in range(points.count):
            feature[row] -= mean
        memset(feature + points.count, 0, 4 * (points.pitch - points.count))


def group_rows(
    rows: i32[:, :, ::1], levels: i64, features: i64, limit: i64, model_bits: double, order: i64[::1]
) -> list:
    """Put the tours of at most `limit` clusters, up to eight, in `order`. Gives their sizes."""
    ranking = cython.declare(Ranking)
    points = cython.declare(Points)
    labels = cython.declare(u8[256])
    stops = cython.declare(i64[9])
    keep = []
    ranking.most, ranking.count, stops[0] = features, 0, 0
    points.count, points.pitch = rows.shape[1], (rows.shape[1] + 31) & -32
    points.features = cython.cast(p_float, reserve(keep, 4 * (features + limit + 2) * points.pitch))
    points.memberships = points.features + features * points.pitch
    scratch = cython.cast(p_float, reserve(keep, 4 * max(PITCH * points.pitch, 2 * rows.shape[2])))
    with nogil:
        rank_variances(rows, levels, scratch, cython.address(ranking))
        pick_features(
            cython.address(rows[0, 0, 0]), rows.shape[2], cython.address(ranking), cython.address(points)
        )
        points.size = ranking.count
        measure_distances(cython.address(points), scratch)
        points.size = min(ranking.count, CLUSTER_FEATURES)
        clusters = find_clusters(cython.address(points), limit, model_bits, labels)
        for cluster in range(clusters):
            stops[cluster + 1] = stops[cluster]
            for row in range(points.count):
                if labels[row] == cluster:
                    order[stops[cluster + 1]] = row
                    stops[cluster + 1] += 1
            tour(scratch, cython.address(order[stops[cluster]]), stops[cluster + 1] - stops[cluster])
    return [stops[cluster + 1] - stops[cluster] for cluster in range(clusters)]


def fuzzy_c_means(features: cython.float[:, ::1], count: i64, rounds: i64, out: cython.float[:, ::1]) -> None:
    """Memberships of the first `count` columns. Lines are whole vectors, and `out` has two to spare."""
    points = Points(
        count, features.shape[1], features.shape[0], cython.address(features[0, 0]), cython.address(out[0, 0])
    )
    find_memberships(cython.address(points), out.shape[0] - 2, rounds)


@cfunc
@nogil
@exceptval(check=False)
def find_centroid(
    rows: i32[:, :, ::1], members: p_longlong, size: i64, reached: p_uchar, out: p_float
) -> cython.float:
    """A cluster's mean row in each component, with a spare line after them. Gives the largest magnitude."""
    width = rows.shape[2]
    shares = out + rows.shape[0] * width
    memset(out, 0, 4 * (rows.shape[0] + 1) * width)
    for member in range(size):
        for place in range(width):
            shares[place] += reached[member * width + place]
    for place in range(width):
        # Places that few rows reach are the ends of long pauses, not part of the typical beat.
        shares[place] = 1 / shares[place] if 2 * shares[place] >= size else 0
    largest: cython.float = 0
    for component in range(rows.shape[0]):
        centroid = out + component * width
        for member in range(size):
            line = cython.address(rows[component, members[member], 0])
            for place in range(width):
                centroid[place] += line[place]
        for place in range(width):
            centroid[place] *= shares[place]
            largest = max(largest, abs(centroid[place]))
    return largest


@cfunc
@nogil
@exceptval(check=False)
def keep_largest(centroid: p_float, width: i64, step: i32, out: p_int, used: p_uchar) -> cython.void:
    ranking = cython.declare(Ranking)
    ranking.most, ranking.count = COEFFICIENTS, 0
    for place in range(width):
        if abs(centroid[place]) >= 0.65 * step:
            rank(cython.address(ranking), abs(centroid[place]), place)
    memset(out, 0, 4 * width)
    for i in range(ranking.count):
        place = ranking.places[i]
        out[place] = cython.cast(i32, ranking.scores[i] / step + 0.35) * (
            step if centroid[place] > 0 else -step
        )
        used[place] = True


def fit_models(
    rows: i32[:, :, ::1], order: i64[::1], reached: u8[:, ::1], sizes: i64[::1], out: i32[:, :, ::1]
) -> tuple:
    """Put each cluster's model in `out`. Gives the step of their values, and the places that any of them uses."""
    clusters, components, width, keep = out.shape[0], out.shape[1], out.shape[2], []
    centroids = cython.cast(p_float, reserve(keep, 4 * (clusters * components + 2) * width))
    used = cython.cast(p_uchar, centroids + (clusters * components + 1) * width)
    largest: cython.float = 0
    first: i64 = 0
    with nogil:
        for cluster in range(clusters):
            members, centroid = cython.address(order[first]), centroids + cluster * components * width
            peak = find_centroid(rows, members, sizes[cluster], cython.address(reached[first, 0]), centroid)
            largest, first = max(largest, peak), first + sizes[cluster]
        step: i32 = 1 << top_bit(cython.cast(u64, largest / STEPS_TO_LARGEST) + 1)
        memset(used, 0, width)
        for line in range(clusters * components):
            keep_largest(
                centroids + line * width, width, step, cython.address(out[0, 0, 0]) + line * width, used
            )
    return step, [place for place in range(width) if used[place]]
