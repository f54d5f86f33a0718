"""Fuzzy c-means groups the beats and a short tour orders them, so that neighbouring rows of the cube are alike."""

from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from ecgarc.codec import fields, kernels
from ecgarc.codec.cube import Coefficients
from ecgarc.codec.types import Floats, Integers

MAX_CLUSTERS = 8
FEWEST_ROWS_TO_ORDER = 4
# The coefficients that vary most from beat to beat decide the order. More of them shorten the stream by a few
# percent, which is worth their time only where the stream is the whole block.
TOUR_FEATURES = 32
LOSSY_TOUR_FEATURES = 256
MODEL_BITS = 60  # about what a centroid model costs for each component, beyond what it saves the cube


@dataclass(frozen=True)
class Grouping:
    order: Integers  # the row at each place of the cube
    sizes: list[int]  # of the clusters, which follow each other in that order


def time_order(count: int) -> Grouping:
    return Grouping(np.arange(count), [count])


def fuzzy_c_means(features: Floats, count: int, rounds: int = 30) -> Floats:
    """Memberships, rows x clusters. It starts from rows ranked by the first feature, so it needs no random seed."""
    rows, size = features.shape
    columns, memberships = (np.zeros((lines, rows + -rows % 8), np.float32) for lines in (size, count + 2))
    columns[:, :rows] = features.T
    kernels.beats.fuzzy_c_means(columns, rows, rounds, memberships)
    return memberships[:count, :rows].T.astype(np.float64)


def group_rows(rows: Coefficients, levels: int, tour_features: int = TOUR_FEATURES) -> Grouping:
    components, count, _ = rows.shape
    if count < FEWEST_ROWS_TO_ORDER:
        return time_order(count)
    order = np.empty(count, np.int64)
    sizes = kernels.beats.group_rows(
        rows, levels, tour_features, MAX_CLUSTERS, MODEL_BITS * components, order
    )
    tours = [order[stop - size : stop] for size, stop in zip(sizes, accumulate(sizes), strict=True)]
    return Grouping(np.concatenate(sorted(tours, key=len, reverse=True)), sorted(sizes, reverse=True))


def write_permutation(order: Integers) -> bytes:
    if len(order) == 1 or kernels.bits.gap_range(order) == (1, 1):
        return b""
    out = fields.writer()
    out.permutation(order)
    return bytes(out.finish())


def read_permutation(data: bytes, count: int) -> Integers:
    order: Integers = fields.reader(data).permutation(count) if data else np.arange(count)
    return order
