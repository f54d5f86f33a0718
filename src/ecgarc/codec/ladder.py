"""Value ladders: a lead that was rescaled after its ADC uses only some integers, and is coded by their ranks."""

from dataclasses import dataclass

import numpy as np

from ecgarc.codec import kernels
from ecgarc.codec.fields import INT32, Reader, Writer
from ecgarc.codec.types import Integers, Samples

MAX_RUNGS = 2**17
ONE = 2**16  # a spacing of one digital unit
COUNTED_RANGE = 2**18  # wider ranges are sorted, not counted
COMMON = 3  # times that two neighbouring values must each occur for their gap to be a single rung
LEAST_SPACING = 1.1
DENSE_SHARE = 0.94  # of samples whose next higher value occurs too, which rules out that spacing
BITS_PER_RUNG = 2.0  # a cautious figure for the cost of storing the ladder


@dataclass(frozen=True)
class Ladder:
    first: int
    spacing: int  # the mean gap, in 65536ths
    surprises: Integers  # how each gap differs from that of an even ladder

    @property
    def first_rung(self) -> int:
        """Rungs are numbered so that they have the sign of their value."""
        return (self.first * ONE + self.spacing // 2) // self.spacing

    def values(self) -> Integers:
        values = np.empty(len(self.surprises) + 1, np.int64)
        kernels.bits.ladder_values(self.surprises, self.spacing, self.first, values)
        return values

    def to_rungs(self, line: Samples) -> Samples:
        values, rungs = self.values(), np.empty_like(line)
        if values[-1] - self.first > COUNTED_RANGE:
            rungs[:] = np.searchsorted(values, line) + self.first_rung
        else:
            gaps = np.append(values[1:] - values[:-1], 1)
            kernels.leads.look_up(
                np.repeat(np.arange(len(values)) + self.first_rung, gaps), self.first, line, rungs
            )
        return rungs

    def to_values(self, rungs: Samples, out: Samples) -> None:
        kernels.leads.look_up(self.values(), self.first_rung, rungs, out)

    def scale(self, guide: Integers) -> Integers:
        """From 256ths of a digital unit to 256ths of a rung."""
        out = np.empty_like(guide)
        kernels.leads.rescale(guide, self.first << 8, (ONE << 20) // self.spacing, self.first_rung << 8, out)
        return out


def find_ladder(valid: Samples, lowest: int, highest: int) -> Ladder | None:
    """The ladder of these samples, where it saves more than it costs."""
    if kernels.leads.share_with_next_value(valid, lowest, highest) > DENSE_SHARE:
        return None
    used, counts = _count_values(valid, lowest, highest)
    gaps = used[1:] - used[:-1]
    weights = np.minimum(counts[1:], counts[:-1])
    weights[weights < COMMON] = 0
    total = int(weights.sum())
    if 4 * total < len(valid) or np.count_nonzero(weights) < COMMON:
        return None
    spacing = float(gaps @ weights) / total
    if spacing < LEAST_SPACING:
        return None
    for _ in range(2):
        strides = np.where(gaps <= np.ceil(spacing), 1, np.maximum(np.rint(gaps / spacing), 1)).astype(
            np.int64
        )
        rungs = int(strides.sum())
        spacing = (highest - lowest) / rungs
    if rungs >= MAX_RUNGS or len(valid) * np.log2(spacing) < BITS_PER_RUNG * rungs:
        return None
    ladder = Ladder(lowest, (highest - lowest) * ONE // rungs, np.empty(rungs, np.int64))
    kernels.bits.ladder_surprises(used, strides, ladder.spacing, ladder.surprises)
    return ladder


def _count_values(valid: Samples, lowest: int, highest: int) -> tuple[Integers, Integers]:
    if highest - lowest > COUNTED_RANGE:
        return np.unique(valid.astype(np.int64), return_counts=True)
    counts = np.zeros(highest - lowest + 1, np.int32)
    kernels.leads.mark_values(valid, lowest, counts)
    used = counts.nonzero()[0]
    return used + lowest, counts[used].astype(np.int64)


def write_ladder(out: Writer, ladder: Ladder) -> None:
    odd = ladder.surprises.nonzero()[0]
    out.unsigned(len(ladder.surprises) - 1, 8)
    out.places(odd)
    out.signed_list(ladder.surprises[odd] - (ladder.surprises[odd] > 0))


def read_ladder(fields: Reader, lowest: int, highest: int) -> Ladder:
    surprises = np.zeros(fields.unsigned(min(MAX_RUNGS, highest - lowest) - 1, 8) + 1, np.int64)
    odd = fields.places(len(surprises))
    amounts = fields.signed_list(len(odd), 2 * INT32)
    surprises[odd] = amounts + (amounts >= 0)
    return Ladder(lowest, (highest - lowest) * ONE // len(surprises), surprises)
