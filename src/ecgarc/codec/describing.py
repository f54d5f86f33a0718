"""What a block's side information tells without a byte of its streams."""

import numpy as np

from ecgarc.block import Block
from ecgarc.codec import fields, kernels
from ecgarc.codec.parameters import read_layers, read_parameters
from ecgarc.codec.preview import read_scaffold
from ecgarc.codec.rows import read_rows
from ecgarc.codec.types import Centroid, Integers, Structure, Summary, TypicalBeat


def summarise(parameters: bytes) -> Summary:
    return read_layers(fields.reader(parameters)).summary()


def beat_frames(block: Block) -> Integers:
    """The frames of the block's beats, from its durations alone."""
    return read_rows(block.durations, block.frames).beats if block.durations else np.zeros(0, np.int64)


def structure(block: Block) -> Structure:
    synthesis = read_parameters(block.parameters, block.frames).synthesis
    if synthesis is None:
        return Structure(np.zeros(0, np.int64), np.zeros(0, np.int64), beat_frames(block), ())
    scaffold = read_scaffold(block, synthesis)
    members = scaffold.clusters()
    centroids = tuple(
        Centroid(
            tuple(rows.tolist()),
            tuple(tuple((int(at), int(line[at])) for at in line.nonzero()[0]) for line in model),
        )
        for rows, model in zip(members, scaffold.models.values, strict=True)
    )
    return Structure(scaffold.rows.lengths, scaffold.geometry.order, scaffold.rows.beats, centroids)


def typical_beats(block: Block) -> list[TypicalBeat]:
    """The centroid models of the clusters that hold beats, the most frequent first."""
    synthesis = read_parameters(block.parameters, block.frames).synthesis
    if synthesis is None:
        return []
    scaffold = read_scaffold(block, synthesis)
    rows, found = scaffold.rows, []
    members = scaffold.clusters()
    for cluster, model in zip(members, scaffold.models.values, strict=True):
        lengths = np.sort(rows.lengths[cluster[rows.has_beat[cluster]]])
        if 2 * len(lengths) <= len(cluster) or not model.any():
            continue
        frames = int(lengths[len(lengths) // 2])
        components = np.empty((len(model), frames), np.int32)
        kernels.transforms.synthesise_lines(model, synthesis.time_levels, components)
        waves = synthesis.mixing.to_waves(components, np.zeros(synthesis.mixing.leads, np.int64), 0, frames)
        found.append(TypicalBeat(waves / 256, rows.lead_in, len(lengths)))
    return sorted(found, key=lambda beat: -beat.beats)
