"""A block's `parameters`: its layers and checkpoints, its extents, and how its preview is put together."""

import math
from dataclasses import dataclass
from enum import IntEnum
from itertools import pairwise

import numpy as np

from ecgarc.codec import fields
from ecgarc.codec.baseline import DROPPED_LEVELS
from ecgarc.codec.cube import MAX_TIME_LEVELS
from ecgarc.codec.extents import Extents, read_extents, write_extents
from ecgarc.codec.fields import INT32, MAX_SAMPLES, Reader, Writer, require
from ecgarc.codec.mixing import Mixing, read_mixing, write_mixing
from ecgarc.codec.types import Checkpoint, Distortion, Integers, Summary

# Errors are stored as 16-bit grades on a logarithmic scale; grade 0 is no error at all.
GRADES_PER_OCTAVE = 256
GRADE_OF_ONE_UV = 2**15
MAX_GRADE = 2**16 - 1
MAX_CHECKPOINTS = 255
MAX_RAMP = 2**12
END_STEPS = 2**10  # the ends of the components are stored in these units


def grade_above(uv: float) -> int:
    return (
        min(max(math.ceil(GRADES_PER_OCTAVE * math.log2(uv)) + GRADE_OF_ONE_UV, 1), MAX_GRADE)
        if uv > 0
        else 0
    )


def grade_below(uv: float) -> int:
    return max(grade_above(uv) - 1, 0)


def grade_uv(grade: int) -> float:
    return float(2 ** ((grade - GRADE_OF_ONE_UV) / GRADES_PER_OCTAVE)) if grade else 0.0


class Finish(IntEnum):
    """What follows the preview."""

    NONE = 0
    EXACT = 1
    BOUNDED = 2


@dataclass(frozen=True)
class Mark:
    length: int
    grade: int
    crc: int


@dataclass(frozen=True)
class Layers:
    leads: int
    finish: Finish
    marks: tuple[Mark, ...] = ()  # none where there is no preview; the first is at length 0
    signal_grade: int = 0
    rms_grade: int = 0
    max_grade: int = 0

    def prd(self, grade: int) -> float:
        return 100 * grade_uv(grade) / grade_uv(self.signal_grade) if self.signal_grade else 0.0

    @property
    def distortion(self) -> Distortion:
        return Distortion(grade_uv(self.rms_grade), self.prd(self.rms_grade), grade_uv(self.max_grade))

    def summary(self) -> Summary:
        checkpoints = tuple(
            Checkpoint(m.length, grade_uv(m.grade), self.prd(m.grade), m.crc) for m in self.marks
        )
        has_exact = self.finish != Finish.NONE
        return Summary(
            self.leads, not self.max_grade, bool(self.marks), has_exact, checkpoints, self.distortion
        )


@dataclass(frozen=True)
class Synthesis:
    """All that turns a stream into waves, but for the rows, their order and their models."""

    mixing: Mixing
    time_levels: int
    baseline_levels: int
    ramp: int  # frames over which a step at a seam is spread
    step: int  # the threshold of the last plane
    planes: int
    ends: Integers  # components x (first, last) value


@dataclass(frozen=True)
class Parameters:
    layers: Layers
    extents: Extents
    synthesis: Synthesis | None  # absent without a preview, and where every lead is flat

    def gives_same_waves(self, other: "Parameters") -> bool:
        return _plain((self.extents.means, self.synthesis)) == _plain((other.extents.means, other.synthesis))


def _plain(value: object) -> object:
    """With lists in place of arrays and dataclasses, so that it can be compared."""
    if isinstance(value, Synthesis | Mixing):
        value = tuple(vars(value).values())
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray) else value


def write_parameters(parameters: Parameters) -> bytes:
    out = fields.writer()
    _write_layers(out, parameters.layers)
    write_extents(out, parameters.extents)
    if synthesis := parameters.synthesis:
        write_mixing(out, synthesis.mixing)
        out.bits(synthesis.time_levels, 4)
        out.bits(synthesis.baseline_levels, 4)
        out.unsigned(synthesis.ramp - 1, 4)
        out.unsigned(synthesis.step - 1, 12)
        out.bits(synthesis.planes, 5)
        out.signed_list(synthesis.ends.ravel() // END_STEPS)
    return bytes(out.finish())


def read_parameters(data: bytes, frames: int) -> Parameters:
    source = fields.reader(data)
    layers = read_layers(source)
    require(0 < frames * layers.leads <= MAX_SAMPLES, "size is outside the limit")
    extents = read_extents(source, layers.leads, frames)
    varying = extents.varying
    if not (layers.marks and varying):
        return Parameters(layers, extents, None)
    mixing = read_mixing(source, layers.leads, varying)
    time_levels, baseline_levels = source.bits(4), source.bits(4)
    require(
        time_levels <= MAX_TIME_LEVELS and DROPPED_LEVELS[0] <= baseline_levels <= DROPPED_LEVELS[1],
        "levels are out of range",
    )
    ramp = source.unsigned(MAX_RAMP - 1, 4) + 1
    step = source.unsigned(INT32 - 1, 12) + 1
    planes = source.bits(5)
    require(step << planes <= INT32, "thresholds do not fit 32 bits")
    ends = END_STEPS * source.signed_list(2 * mixing.components, INT32 // END_STEPS).reshape(-1, 2)
    return Parameters(
        layers, extents, Synthesis(mixing, time_levels, baseline_levels, ramp, step, planes, ends)
    )


def _write_layers(out: Writer, layers: Layers) -> None:
    out.bits(layers.leads - 1, 5)
    out.bits(layers.finish, 2)
    out.unsigned(len(layers.marks), 2)
    if layers.marks:
        out.bits(layers.signal_grade, 16)
        out.bits(layers.marks[0].grade, 16)
        out.unsigned_list([after.length - before.length - 1 for before, after in pairwise(layers.marks)])
        out.signed_list([before.grade - after.grade for before, after in pairwise(layers.marks)])
        for mark in layers.marks[1:]:
            out.bits(mark.crc, 32)
    if layers.finish == Finish.BOUNDED:
        out.bits(layers.rms_grade, 16)
    if layers.finish != Finish.EXACT:
        out.bits(layers.max_grade, 16)


def read_layers(source: Reader) -> Layers:
    leads, finish, count = source.bits(5) + 1, source.bits(2), source.unsigned(MAX_CHECKPOINTS, 2)
    require(finish <= Finish.BOUNDED and (count or finish == Finish.EXACT), "layers are of no known kind")
    signal_grade, marks = 0, []
    if count:
        signal_grade = source.bits(16)
        marks.append(Mark(0, source.bits(16), 0))
        gaps = source.unsigned_list(count - 1, 2 * INT32).tolist()
        for gap, drop in zip(gaps, source.signed_list(count - 1, MAX_GRADE).tolist(), strict=True):
            marks.append(Mark(marks[-1].length + gap + 1, marks[-1].grade - drop, source.bits(32)))
            require(0 <= marks[-1].grade <= MAX_GRADE, "checkpoints are out of range")
    if finish == Finish.EXACT:
        return Layers(leads, Finish.EXACT, tuple(marks), signal_grade)
    rms_grade = source.bits(16) if finish == Finish.BOUNDED else marks[-1].grade
    return Layers(leads, Finish(finish), tuple(marks), signal_grade, rms_grade, source.bits(16))
