"""The lead axis: a KLT of the independent leads, scaled so that an error in the cube is an error in microvolts."""

import math
from dataclasses import dataclass
from operator import mul

import numpy as np

from ecgarc.codec import kernels
from ecgarc.codec.fields import Reader, Writer
from ecgarc.codec.source import Source
from ecgarc.codec.types import Floats, Integers, Samples, Waves

FULL_SCALE = 2**19  # of a component, which leaves room in 32 bits for the gain of both transforms
LARGEST_ENTRY = 127
LARGEST_EXPONENT = 21
DERIVED_BITS = 12
GUARD_BITS = 8  # below the finest lead's entries, so that derived leads are not rounded coarsely
PROBES = 4096


@dataclass(frozen=True)
class Mixing:
    """How components add up to leads. There is one component for each independent lead."""

    leads: int
    independent: list[int]
    entries: Integers  # independent leads x components
    exponents: Integers
    shift: int
    derived: list[int]
    derived_weights: Integers  # derived leads x independent leads, in 4096ths

    @property
    def components(self) -> int:
        return len(self.independent)

    def to_waves(self, components: Samples, means: Integers, start: int, stop: int) -> Waves:
        matrix = np.empty((self.leads, self.components), np.int32)
        waves = np.empty((self.leads, stop - start), np.int64)
        kernels.leads.mixing_matrix(self, DERIVED_BITS, matrix)
        kernels.leads.mix(components, start, matrix, self.shift, means, waves)
        return waves


def separate(source: Source) -> tuple[Mixing, Samples, float]:
    """The mixing, the components, and the microvolts that one unit of a component stands for."""
    leads, derived = len(source.samples), sorted(source.derived)
    independent = [lead for lead in source.extents.varying if lead not in source.derived]
    weights = np.array([[source.derived[lead].get(other, 0.0) for other in independent] for lead in derived])
    weights = weights.reshape(len(derived), len(independent))
    reaches = [max(mean - lowest, highest - mean) for lowest, highest, mean in source.extents.ranges.tolist()]
    unit_uv = math.hypot(*map(mul, reaches, source.uv_per_unit)) / FULL_SCALE
    entries, exponents, base = _quantise(
        _principal_axes(source, independent, derived, weights), 256 * unit_uv
    )
    whole_weights = np.rint(weights * 2**DERIVED_BITS).astype(np.int64)
    mixing = Mixing(leads, independent, entries, np.array(exponents) - base, -base, derived, whole_weights)
    components = np.empty((len(independent), source.frames), np.int32)
    scales = np.array([256 / 2.0**exponent for exponent in exponents])
    chosen, means = np.array(independent), source.extents.means
    kernels.axes.unmix(source.bridged, chosen, means, entries, scales, 2 * FULL_SCALE, components)
    return mixing, components, unit_uv


def _principal_axes(
    source: Source, independent: list[int], derived: list[int], weights: Floats
) -> list[list[float]]:
    """Digital units of each independent lead for a microvolt of each component, the busiest component first."""
    lines = [[float(lead == other) for other in independent] for lead in independent] + weights.tolist()
    physical = np.array(lines) * [[source.uv_per_unit[lead]] for lead in independent + derived]
    _, covariance = kernels.axes.moments(source.bridged, independent, 1 + source.frames // PROBES, 1)
    return list(kernels.axes.principal_axes(covariance, physical))


def _quantise(axes: list[list[float]], scale: float) -> tuple[Integers, list[int], int]:
    """Entries, an exponent for each lead, and the exponent from which those are counted."""
    exponents = [math.ceil(math.log2(scale * max(map(abs, line)) / LARGEST_ENTRY + 1e-18)) for line in axes]
    base = min(0, max(min(exponents) - GUARD_BITS, max(exponents) - LARGEST_EXPONENT))
    exponents = [min(max(exponent, base), base + LARGEST_EXPONENT) for exponent in exponents]
    entries = [
        [min(max(round(scale * value / 2.0**exponent), -LARGEST_ENTRY), LARGEST_ENTRY) for value in line]
        for line, exponent in zip(axes, exponents, strict=True)
    ]
    return np.array(entries), exponents, base


def write_mixing(out: Writer, mixing: Mixing) -> None:
    for lead in sorted(mixing.independent + mixing.derived)[1:]:
        out.bits(lead in mixing.derived, 1)
    out.bits(mixing.shift, 6)
    out.unsigned_list(mixing.exponents)
    out.signed_list(mixing.entries.ravel())
    for weights in mixing.derived_weights.tolist():
        coarse = (DERIVED_BITS - 1) * all(weight % 2 ** (DERIVED_BITS - 1) == 0 for weight in weights)
        out.bits(coarse > 0, 1)
        out.signed_list([weight >> coarse for weight in weights])


def read_mixing(fields: Reader, leads: int, varying: list[int]) -> Mixing:
    derived = [lead for lead in varying[1:] if fields.bits(1)]
    independent = [lead for lead in varying if lead not in derived]
    count, shift = len(independent), fields.bits(6)
    exponents = fields.unsigned_list(count, LARGEST_EXPONENT)
    entries = fields.signed_list(count * count, LARGEST_ENTRY).reshape(count, count)
    weights = np.empty((len(derived), count), np.int64)
    for row in weights:
        coarse = (DERIVED_BITS - 1) * fields.bits(1)
        row[:] = fields.signed_list(count, 2 ** (DERIVED_BITS + 4 - coarse)) << coarse
    return Mixing(leads, independent, entries, exponents, shift, derived, weights)
