"""Each lead's range and mean, and its invalid samples, which stay invalid at every quality."""

from dataclasses import dataclass
from itertools import chain

import numpy as np

from ecgarc.codec import kernels
from ecgarc.codec.fields import INT32, Reader, Writer, require
from ecgarc.codec.runs import NO_RUNS, Runs, frames_of, read_runs, runs_of, write_runs
from ecgarc.codec.types import Integers, Layout, Samples, Waves


@dataclass(frozen=True)
class Extents:
    ranges: Integers  # leads x (lowest, highest, mean) of the valid samples
    invalid: tuple[Runs, ...]
    markers: tuple[int, ...]

    @property
    def means(self) -> Integers:
        return self.ranges[:, 2]

    @property
    def varying(self) -> list[int]:
        """The leads that have more than one valid value; the others need no coding."""
        return [lead for lead, (lowest, highest, _) in enumerate(self.ranges.tolist()) if lowest < highest]

    def valid_samples(self, frames: int) -> int:
        return sum(frames - (int(np.diff(runs).sum()) if len(runs) else 0) for runs in self.invalid)

    def mark_invalid(self, samples: Samples, start: int = 0) -> Samples:
        """Put the markers, in place, into samples that begin at frame `start`."""
        for line, runs, marker in zip(samples, self.invalid, self.markers, strict=True):
            if len(runs):
                line[frames_of(np.clip(runs - start, 0, len(line)))] = marker
        return samples

    def round(self, waves: Waves, start: int = 0) -> Samples:
        samples = np.empty(waves.shape, np.int32)
        kernels.leads.round_waves(waves, self.ranges, samples)
        return self.mark_invalid(samples, start)


def measure_extents(samples: Samples, layout: Layout) -> tuple[Extents, Samples]:
    """The extents, and the samples with invalid runs bridged by straight lines, which transform cheaply."""
    ranges = np.empty((len(samples), 3), np.int64)
    kernels.leads.extents(samples, ranges)
    bridged, invalid = samples, [NO_RUNS] * len(samples)
    for index, (lead, (lowest, highest, _)) in enumerate(zip(layout.leads, ranges.tolist(), strict=True)):
        if lead.invalid is None or not lowest <= lead.invalid <= highest:
            continue
        bridged = samples.copy() if bridged is samples else bridged
        line, missing = bridged[index], samples[index] == lead.invalid
        invalid[index] = runs_of(missing)
        if missing.all():
            line[:] = ranges[index] = 0
            continue
        valid = line[~missing]
        ranges[index] = valid.min(), valid.max(), round(valid.mean())
        line[missing] = np.interp(np.flatnonzero(missing), np.flatnonzero(~missing), valid).round()
    return Extents(ranges, tuple(invalid), tuple(lead.invalid or 0 for lead in layout.leads)), bridged


def write_extents(out: Writer, extents: Extents) -> None:
    ranges = extents.ranges.tolist()
    out.signed_list([mean for _, _, mean in ranges])
    out.unsigned_list([mean - low for low, _, mean in ranges] + [high - mean for _, high, mean in ranges])
    for runs, marker in zip(extents.invalid, extents.markers, strict=True):
        write_runs(out, runs)
        if len(runs):
            out.signed(marker)


def read_extents(fields: Reader, leads: int, frames: int) -> Extents:
    means = fields.signed_list(leads, INT32).tolist()
    reaches = fields.unsigned_list(2 * leads, 2 * INT32).tolist()
    ranges = [(mean - reaches[lead], mean + reaches[leads + lead], mean) for lead, mean in enumerate(means)]
    invalid, markers = [], []
    for _ in range(leads):
        invalid.append(read_runs(fields, frames))
        markers.append(fields.signed(INT32) if len(invalid[-1]) else 0)
    values = [*chain(*ranges), *markers]
    require(min(values) >= -INT32 and max(values) < INT32, "values do not fit 32 bits")
    return Extents(np.array(ranges), tuple(invalid), tuple(markers))
