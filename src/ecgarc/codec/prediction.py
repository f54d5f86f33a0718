"""A lead's plan: a linear predictor against its guide, and a model of how large its errors will be."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ecgarc.codec.distributions import GEOMETRIC
from ecgarc.codec.fields import Reader, Writer, require
from ecgarc.codec.types import Integers, Samples

MAX_OWN_TAPS = 36
NEAR_TAPS = 4  # their weights are far larger than the others, so they are listed apart
MAX_REACH = 15
MAX_WEIGHT = 2**15 - 1
MAX_SPREAD_WEIGHT = 1023
MAX_TOLERANCE = 2**29
MAX_LOW_BITS = 24


@dataclass(frozen=True)
class Signal:
    """One lead as the predictor meets it. Decoding and quantising write to `levels`."""

    levels: Samples
    guide: Integers | None  # in 256ths of a level; without one, each level follows the last
    skipped: NDArray[np.uint8]
    start: int  # the level that the first one follows
    lowest: int
    highest: int

    def about_start(self) -> "Signal":
        """With the start for a guide throughout, which suits noise better than following does."""
        return replace(self, guide=np.full(len(self.levels), self.start << 8))


@dataclass(frozen=True)
class Taps:
    own: int  # of the lead's own past
    slope: int  # on either side of the instant, in the guide's slope
    # For each earlier predicted lead, the latest first: 0 for none, else 1 + the reach.
    cross: tuple[int, ...]

    @property
    def others(self) -> int:
        return 2 * self.slope + sum(2 * reach - 1 for reach in self.cross if reach)


class Shifts(NamedTuple):
    low_bits: int  # of each level, stored raw so that the rest can be predicted in 32 bits
    history: int  # these three, from 256ths of a level to 16 bits
    slope: int
    size: int
    precision: int  # of the weights


@dataclass(frozen=True)
class Plan:
    tolerance: int  # the largest error allowed, in levels
    steady: bool  # the guide is a constant, whatever the preview
    taps: Taps
    weights: list[int]
    shifts: Shifts
    shape: int
    spread: list[
        int
    ]  # weighs the fast and slow mean sizes, the guide's activity, earlier leads' sizes, and one


@dataclass(frozen=True)
class Stored:
    """No prediction at all, for a lead that is uniform noise."""

    floor: int
    count: int


def write_plan(out: Writer, plan: Plan) -> None:
    taps, near = plan.taps, min(plan.taps.own, NEAR_TAPS)
    out.unsigned(plan.tolerance)
    out.bits(plan.steady, 1)
    out.bits(taps.own, 6)
    out.unsigned_list([taps.slope, *taps.cross])
    out.unsigned(plan.shifts.low_bits)
    for shift in plan.shifts[1:]:
        out.bits(shift, 4)
    for weights in (plan.weights[:near], plan.weights[near : taps.own], plan.weights[taps.own :]):
        out.signed_list(weights)
    out.bits(plan.shape, 3)
    out.unsigned_list(plan.spread)


def read_plan(fields: Reader, earlier: int) -> Plan:
    tolerance, steady, own = fields.unsigned(MAX_TOLERANCE), bool(fields.bits(1)), fields.bits(6)
    slope, *cross = fields.unsigned_list(1 + earlier, MAX_REACH).tolist()
    taps, near = Taps(own, slope, tuple(cross)), min(own, NEAR_TAPS)
    shifts = Shifts(fields.unsigned(MAX_LOW_BITS), *[fields.bits(4) for _ in range(4)])
    weights = []
    for count in (near, own - near, taps.others):
        weights += fields.signed_list(count, MAX_WEIGHT).tolist()
    shape = fields.bits(3)
    require(own <= MAX_OWN_TAPS and shape <= GEOMETRIC, "predictor is of no known kind")
    return Plan(
        tolerance, steady, taps, weights, shifts, shape, fields.unsigned_list(5, MAX_SPREAD_WEIGHT).tolist()
    )
