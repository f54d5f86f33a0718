"""The baseline: the 9/7 approximation below about 0.5 Hz, which joins the cube in the same embedded stream."""

import math
from dataclasses import dataclass

import numpy as np

from ecgarc.codec import kernels
from ecgarc.codec.cube import Coefficients, Marks, row_width
from ecgarc.codec.rows import Rows
from ecgarc.codec.types import Samples

# The baseline is so smooth that straight lines between every 16th frame can stand for its four finest levels.
KNOT_LEVELS = 4
DROPPED_LEVELS = (1, 9)
KEPT_LEVELS = 3


def dropped_levels(fs: float) -> int:
    return min(max(round(math.log2(fs)) - KNOT_LEVELS, DROPPED_LEVELS[0]), DROPPED_LEVELS[1])


@dataclass(frozen=True)
class Baseline:
    frames: int
    dropped: int  # levels of the knots' detail that belong to the rows

    @property
    def knots(self) -> int:
        return ((self.frames - 1) >> KNOT_LEVELS) + 2

    @property
    def length(self) -> int:
        return -(-self.knots >> self.dropped)

    @property
    def live(self) -> Marks:
        live = np.empty((1, row_width(self.length, KEPT_LEVELS)), np.uint8)
        kernels.transforms.row_places(self.length, KEPT_LEVELS, live)
        return live

    def remove(self, components: Samples, rows: Rows) -> Coefficients:
        """Take the baseline out of the components, in place, and give its coefficients."""
        out = np.empty((len(components), 1, row_width(self.length, KEPT_LEVELS)), np.int32)
        kernels.transforms.remove_baseline(
            components, rows.cuts, rows.longest, KEPT_LEVELS, self.dropped, out
        )
        return out

    def add(self, coefficients: Coefficients, components: Samples, start: int, stop: int) -> None:
        """Over at least frames start..stop."""
        kernels.transforms.add_baseline(coefficients, KEPT_LEVELS, self.dropped, start, stop, components)
