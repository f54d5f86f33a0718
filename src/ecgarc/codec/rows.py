"""One beat a row: where a span is cut into rows and blocks, and the delta-coded durations that store it."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from ecgarc.codec import fields, kernels
from ecgarc.codec.fields import MAX_ROWS, MAX_WIDTH, require
from ecgarc.codec.types import Integers

# A row starts this long before its R peak, between the T and P waves, where a cut costs least.
LEAD_IN_S = 0.28
LEAD_IN_OF_INTERVAL = 0.38
LONGEST_OF_INTERVAL = 2.2  # longer pauses are split, since the longest row sets the cube's width
SLOWEST_INTERVAL_S = 2.0
PLAIN_ROW_FRAMES = (128, 2**13)  # bounds on the one-second rows of a stretch with no beats
ROWS_PER_BLOCK = 128
SAMPLES_PER_BLOCK = 2**20
# With few leads a block of twice the rows still decodes in milliseconds, and is smaller and quicker for each sample.
SAMPLES_PER_DEEP_BLOCK = 2**18


@dataclass(frozen=True)
class Rows:
    cuts: Integers  # from 0 to the block's length
    has_beat: NDArray[np.bool_]
    lead_in: int  # frames from a row's start to its beat
    early_beat: int | None = None  # a beat too near the start of the span to have a row of its own

    @property
    def lengths(self) -> Integers:
        return self.cuts[1:] - self.cuts[:-1]

    @property
    def longest(self) -> int:
        return int(kernels.bits.gap_range(self.cuts)[1])

    @property
    def beats(self) -> Integers:
        beats = self.cuts[:-1][self.has_beat] + self.lead_in
        return beats if self.early_beat is None else np.concatenate([[self.early_beat], beats])


def plan_blocks(beats: Integers, frames: int, leads: int, fs: float) -> Iterator[tuple[int, Rows]]:
    """The first frame and the rows of each block of a span."""
    if len(beats) > 1:
        interval = min(int(np.median(np.diff(beats))), int(SLOWEST_INTERVAL_S * fs))
        longest = min(int(LONGEST_OF_INTERVAL * interval), MAX_WIDTH // 2)
    else:
        interval = longest = int(np.clip(fs, *PLAIN_ROW_FRAMES))
    lead_in = int(min(LEAD_IN_S * fs, LEAD_IN_OF_INTERVAL * interval))
    starts = beats[beats >= lead_in] - lead_in
    cuts = _split_pauses(
        np.concatenate([[0], starts[starts > 0], [frames]]), min(interval, longest), longest, lead_in
    )
    has_beat = np.zeros(len(cuts) - 1, np.bool_)
    has_beat[cuts.searchsorted(starts)] = True
    early_beat = int(beats[0]) if len(beats) > len(starts) else None
    row_samples = interval * leads
    most_rows = max(min(SAMPLES_PER_BLOCK // row_samples, ROWS_PER_BLOCK), 1)
    if MAX_ROWS * row_samples <= SAMPLES_PER_DEEP_BLOCK:
        most_rows = MAX_ROWS
    blocks = -(-len(has_beat) // most_rows)
    for first, last in pairwise(len(has_beat) * np.arange(blocks + 1) // blocks):
        rows = Rows(
            cuts[first : last + 1] - cuts[first], has_beat[first:last], lead_in, None if first else early_beat
        )
        yield int(cuts[first]), rows


def _split_pauses(cuts: Integers, interval: int, longest: int, lead_in: int) -> Integers:
    pauses = np.flatnonzero(np.diff(cuts) > longest)
    extra = [
        np.arange(cuts[i] + interval, cuts[i + 1] - min(lead_in, longest - interval), interval)
        for i in pauses
    ]
    return np.sort(np.concatenate([cuts, *extra]))


def write_rows(rows: Rows) -> bytes:
    out = fields.writer()
    out.bits(len(rows.has_beat) - 1, 8)
    out.cuts(rows.cuts)
    out.unsigned(rows.lead_in, 6)
    out.unsigned(0 if rows.early_beat is None else rows.early_beat + 1)
    out.places((~rows.has_beat).nonzero()[0])
    return bytes(out.finish())


def read_rows(data: bytes, frames: int) -> Rows:
    source = fields.reader(data)
    count = source.bits(8) + 1
    cuts = source.cuts(count, frames, MAX_WIDTH)
    lead_in, early = source.unsigned(MAX_WIDTH, 6), source.unsigned(frames)
    has_beat = np.ones(count, np.bool_)
    has_beat[source.places(count)] = False
    shortest, longest = kernels.bits.gap_range(cuts)
    require(shortest > 0 and longest <= MAX_WIDTH, "durations do not add up to its length")
    return Rows(cuts, has_beat, lead_in, early - 1 if early else None)
