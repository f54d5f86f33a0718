"""Centroid models: each cluster's mean beat as its 20 largest wavelet coefficients in each component."""

from dataclasses import dataclass

import numpy as np

from ecgarc.codec import fields, kernels
from ecgarc.codec.clusters import MAX_CLUSTERS
from ecgarc.codec.cube import Coefficients, Geometry
from ecgarc.codec.fields import require
from ecgarc.codec.types import Integers

LARGEST_LEVEL = 2**15


@dataclass(frozen=True)
class Models:
    sizes: list[int]  # rows in each cluster
    step: int
    places: Integers  # that any model uses
    values: Coefficients  # clusters x components x width; at most 20 of each line are not zero


def empty_models(geometry: Geometry) -> Models:
    values = np.zeros((1, geometry.components, geometry.width), np.int32)
    return Models([len(geometry.order)], 1, np.zeros(0, np.int64), values)


def fit_models(rows: Coefficients, sizes: list[int], geometry: Geometry) -> Models:
    """From transformed rows in time order."""
    values = np.empty((len(sizes), geometry.components, geometry.width), np.int32)
    step, places = kernels.beats.fit_models(rows, geometry.order, geometry.reached, np.array(sizes), values)
    return Models(sizes, step, np.array(places, np.int64), values)


def write_models(models: Models) -> bytes:
    """The places that any model uses are listed once; each model then has a level, often zero, for each of them."""
    out = fields.writer()
    out.unsigned(len(models.sizes) - 1)
    out.unsigned_list([size - 1 for size in models.sizes[1:]])
    out.bits(models.step.bit_length() - 1, 5)
    out.places(models.places, 4)
    for lines in models.values.swapaxes(0, 1):
        out.levels(lines, models.places, models.step)
    return bytes(out.finish())


def read_models(data: bytes, geometry: Geometry) -> Models:
    source, rows = fields.reader(data), len(geometry.order)
    clusters = source.unsigned(min(MAX_CLUSTERS, rows) - 1) + 1
    later = [size + 1 for size in source.unsigned_list(clusters - 1, rows).tolist()]
    require(sum(later) < rows, "centroid models do not fit its cube")
    step, places = 1 << source.bits(5), source.places(geometry.width, 4)
    values = np.empty((clusters, geometry.components, geometry.width), np.int32)
    for lines in values.swapaxes(0, 1):
        source.levels(lines, places, step, LARGEST_LEVEL)
    return Models([rows - sum(later), *later], step, places, values)
