"""The 3D transform: 9/7 along each row, then Haar along the beats, with as many coefficients as samples."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ecgarc.codec import kernels
from ecgarc.codec.fields import MAX_PLACES, require
from ecgarc.codec.rows import Rows
from ecgarc.codec.types import Integers, Samples

Coefficients = NDArray[np.int32]  # components x rows x places
Marks = NDArray[np.uint8]

LOWEST_BAND_HZ = 4
MAX_TIME_LEVELS = 10
STRIP_LEVELS = 3  # widths are multiples of eight, as vectors are


def time_levels(fs: float) -> int:
    return min(max(round(math.log2(fs / (2 * LOWEST_BAND_HZ))), 1), MAX_TIME_LEVELS)


def row_width(longest: int, levels: int) -> int:
    levels = max(levels, STRIP_LEVELS)
    return -(-longest >> levels) << levels


def analyse_rows(components: Samples, rows: Rows, levels: int) -> Coefficients:
    """Each row's wavelet coefficients, in time order."""
    out = np.empty((len(components), len(rows.has_beat), row_width(rows.longest, levels)), np.int32)
    kernels.transforms.analyse_rows(components, rows.cuts, levels, out)
    return out


@dataclass(frozen=True)
class Geometry:
    """The shape of a cube."""

    components: int
    levels: int
    cuts: Integers
    order: Integers  # the row at each place of the cube
    reached: Marks  # rows x width, in that order
    heights: NDArray[np.int32]  # rows that reach each place
    live: Marks  # depth x width, after the Haar transform

    @property
    def width(self) -> int:
        return len(self.heights)

    def analyse_columns(self, rows: Coefficients, models: Coefficients, sizes: list[int]) -> Coefficients:
        """From rows in time order. Each first loses the model of its cluster; those have these sizes."""
        cube = np.empty((self.components, *self.live.shape), np.int32)
        kernels.transforms.analyse_columns(self, rows, models, sizes, cube)
        return cube

    def synthesise(self, cube: Coefficients, models: Coefficients, sizes: list[int], rows: range) -> Samples:
        """Back to components, of which only the frames of these rows are filled in."""
        components = np.empty((self.components, self.cuts[-1]), np.int32)
        kernels.transforms.synthesise(self, cube, models, sizes, rows.start, rows.stop, components)
        return components


def cube_geometry(rows: Rows, order: Integers, components: int, levels: int) -> Geometry:
    width, depth = row_width(rows.longest, levels), 1 << (len(order) - 1).bit_length()
    require(components * depth * width <= MAX_PLACES, "cube is over the size limit")
    reached, live = np.empty((len(order), width), np.uint8), np.empty((depth, width), np.uint8)
    heights = np.empty(width, np.int32)
    kernels.transforms.cube_places(rows.cuts, order, levels, reached, heights, live)
    return Geometry(components, levels, rows.cuts, order, reached, heights, live)
