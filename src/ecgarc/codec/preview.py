"""The preview layer: samples to a cube of coefficients, and any prefix of its stream back to waves."""

from bisect import bisect_left, bisect_right
from dataclasses import dataclass

import numpy as np

from ecgarc.block import Block
from ecgarc.codec import kernels, spiht
from ecgarc.codec.baseline import Baseline, dropped_levels
from ecgarc.codec.centroids import Models, empty_models, fit_models, read_models, write_models
from ecgarc.codec.clusters import (
    LOSSY_TOUR_FEATURES,
    TOUR_FEATURES,
    group_rows,
    read_permutation,
    time_order,
    write_permutation,
)
from ecgarc.codec.cube import Coefficients, Geometry, analyse_rows, cube_geometry, time_levels
from ecgarc.codec.mixing import Mixing, separate
from ecgarc.codec.parameters import END_STEPS, MAX_RAMP, Synthesis
from ecgarc.codec.rows import Rows, read_rows, write_rows
from ecgarc.codec.source import Source
from ecgarc.codec.types import Integers, Samples, Target

RAMP_S = 0.04


@dataclass(frozen=True)
class Scaffold:
    """A preview's side information, read from its bytes."""

    rows: Rows
    geometry: Geometry
    baseline: Baseline
    models: Models

    def clusters(self) -> list[Integers]:
        """The rows of each."""
        return np.split(self.geometry.order, np.cumsum(self.models.sizes[:-1], dtype=np.int64))

    def trees(self) -> list[spiht.Tree]:
        geometry, live = self.geometry, self.baseline.live
        return [
            spiht.Tree(geometry.components, live, np.full(live.shape[1], spiht.BASELINE_BAND, np.uint8)),
            spiht.Tree(geometry.components, geometry.live, spiht.time_bands(geometry.width, geometry.levels)),
        ]


@dataclass(frozen=True)
class Draft:
    """A transformed block, before any choice of how far to code it."""

    scaffold: Scaffold
    mixing: Mixing
    fs: float
    ends: Integers
    cubes: list[Coefficients]  # the baseline, then the beats
    unit_uv: float

    def synthesis(self, step: int, planes: int) -> Synthesis:
        levels, dropped = self.scaffold.geometry.levels, self.scaffold.baseline.dropped
        ramp = min(max(int(RAMP_S * self.fs), 1), MAX_RAMP)
        return Synthesis(self.mixing, levels, dropped, ramp, step, planes, self.ends)

    def side_information(self) -> tuple[bytes, bytes, bytes]:
        """The durations, the permutation and the centroid models."""
        scaffold = self.scaffold
        return (
            write_rows(scaffold.rows),
            write_permutation(scaffold.geometry.order),
            write_models(scaffold.models),
        )


def analyse(source: Source, rows: Rows, target: Target) -> Draft:
    fs, levels = source.layout.fs, time_levels(source.layout.fs)
    mixing, components, unit_uv = separate(source)
    ends = np.array([[END_STEPS * round(line.item(at) / END_STEPS) for at in (0, -1)] for line in components])
    baseline = Baseline(source.frames, dropped_levels(fs))
    wander = baseline.remove(components, rows)
    beats, has_beats = analyse_rows(components, rows, levels), any(rows.has_beat)
    features = LOSSY_TOUR_FEATURES if target.lossy else TOUR_FEATURES
    grouping = (
        group_rows(beats, levels, features) if target.reorder and has_beats else time_order(beats.shape[1])
    )
    geometry = cube_geometry(rows, grouping.order, mixing.components, levels)
    modelled = target.centroid_models and has_beats
    models = fit_models(beats, grouping.sizes, geometry) if modelled else empty_models(geometry)
    cubes = [wander, geometry.analyse_columns(beats, models.values, models.sizes)]
    return Draft(Scaffold(rows, geometry, baseline, models), mixing, fs, ends, cubes, unit_uv)


def read_scaffold(block: Block, synthesis: Synthesis) -> Scaffold:
    rows = read_rows(block.durations, block.frames)
    order = read_permutation(block.permutation, len(rows.has_beat))
    geometry = cube_geometry(rows, order, synthesis.mixing.components, synthesis.time_levels)
    models = read_models(block.centroid_models, geometry)
    return Scaffold(rows, geometry, Baseline(block.frames, synthesis.baseline_levels), models)


def synthesise(scaffold: Scaffold, synthesis: Synthesis, stream: bytes, start: int, stop: int) -> Samples:
    """The components, which are right for frames start..stop: only the rows about those are put together."""
    (wander, cube), threshold = spiht.decode(scaffold.trees(), synthesis.planes, synthesis.step, stream)
    cuts = scaffold.rows.cuts
    margin = synthesis.ramp + 2
    first = max(bisect_right(cuts.data, start - margin) - 1, 0)
    last = min(bisect_left(cuts.data, stop + margin), len(cuts) - 1)
    components = scaffold.geometry.synthesise(
        cube, scaffold.models.values, scaffold.models.sizes, range(first, last)
    )
    kernels.transforms.smooth_seams(components, cuts[first : last + 1], synthesis.ramp, threshold)
    scaffold.baseline.add(wander, components, int(cuts[first]), int(cuts[last]))
    kernels.transforms.pin_ends(components, synthesis.ends, synthesis.ramp, threshold)
    return components
