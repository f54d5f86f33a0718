"""What the encoder learns about a block's samples once, for both layers."""

from dataclasses import dataclass

from ecgarc.codec import kernels
from ecgarc.codec.derived import Derived, find_derived
from ecgarc.codec.extents import Extents, measure_extents
from ecgarc.codec.ladder import Ladder, find_ladder
from ecgarc.codec.types import Layout, Samples

UV_PER_UNIT_RANGE = (1e-12, 1e12)  # keeps squares of errors finite, whatever a header says


@dataclass(frozen=True)
class Source:
    samples: Samples
    layout: Layout
    extents: Extents
    bridged: Samples  # with invalid runs drawn over
    uv_per_unit: tuple[float, ...]
    ladders: tuple[Ladder | None, ...]
    derived: Derived
    signal_rms_uv: float  # the pooled RMS about each lead's own mean: what PRDN divides by

    @property
    def frames(self) -> int:
        return int(self.samples.shape[1])

    @property
    def valid_samples(self) -> int:
        return max(self.extents.valid_samples(self.frames), 1)

    def errors_uv(self, copy: Samples) -> tuple[float, float]:
        """A copy's pooled RMS error and its largest error. Its invalid samples are already marked."""
        leads = list(zip(map(kernels.leads.differences, self.samples, copy), self.uv_per_unit, strict=True))
        energy = sum(squares * uv**2 for (squares, _), uv in leads)
        return (energy / self.valid_samples) ** 0.5, max(largest * uv for (_, largest), uv in leads)


def study(samples: Samples, layout: Layout) -> Source:
    extents, bridged = measure_extents(samples, layout)
    uv_per_unit = tuple(
        min(max(lead.uv_per_unit, UV_PER_UNIT_RANGE[0]), UV_PER_UNIT_RANGE[1]) for lead in layout.leads
    )
    ladders: list[Ladder | None] = [None] * len(samples)
    energy = 0.0
    for lead in extents.varying:
        line, (lowest, highest, mean) = samples[lead], extents.ranges[lead].tolist()
        valid = line[line != extents.markers[lead]] if len(extents.invalid[lead]) else line
        ladders[lead] = find_ladder(valid, lowest, highest)
        energy += kernels.leads.spread(valid, mean) * uv_per_unit[lead] ** 2
    derived = find_derived(bridged, extents.varying, ladders)
    rms_uv = (energy / max(extents.valid_samples(samples.shape[1]), 1)) ** 0.5
    return Source(samples, layout, extents, bridged, uv_per_unit, tuple(ladders), derived, rms_uv)
