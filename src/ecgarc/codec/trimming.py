"""A smaller block from an existing one, by cutting its stream where that reaches the target."""

from dataclasses import replace

import numpy as np

from ecgarc.block import Block
from ecgarc.codec.cutting import Stream, allowed_grade, cut_block
from ecgarc.codec.decoding import decode, decode_preview
from ecgarc.codec.encoding import encode_block
from ecgarc.codec.parameters import Finish, Parameters, grade_uv, read_parameters
from ecgarc.codec.rows import read_rows
from ecgarc.codec.source import study
from ecgarc.codec.types import Encoded, Layout, Samples, Target
from ecgarc.errors import Error

# Of the allowed size: a cut that uses less wastes so much of it that encoding again is better.
FULL_ENOUGH = 0.92


def trim_block(block: Block, layout: Layout, target: Target) -> Encoded:
    """Cut a block down to a lossy target, which is measured against the original samples.

    A block without a preview comes back as it is. One that is already coarser than the target raises Error.
    """
    parameters = read_parameters(block.parameters, block.frames)
    samples, layers = decode(block), parameters.layers
    unchanged = Encoded(block, samples, layers.distortion)
    budget = None if target.bytes_per_frame is None else int(target.bytes_per_frame * block.frames)
    if parameters.synthesis is None or (budget is not None and block.stored_bytes <= budget):
        return unchanged
    if layers.max_grade:
        return _trim_lossy(unchanged, parameters, layout, target)
    source = study(samples, layout)
    if target.max_error_uv is None:
        lengths, grades = np.array([(mark.length, mark.grade) for mark in layers.marks]).T
        between = np.minimum.accumulate(np.interp(np.arange(len(block.spiht) + 1), lengths, grades))
        stream = Stream(
            source, block, parameters, grade_uv(int(grades[0])) * 2 ** ((between - grades[0]) / 256)
        )
        if (cut := _cut(stream, target, budget)) is not None:
            return _encoded(cut)
    return encode_block(source, read_rows(block.durations, block.frames), target)


def _cut(stream: Stream, target: Target, budget: int | None) -> Block | None:
    if budget is not None:
        block = stream.block_within(budget)
        return block if block.stored_bytes >= FULL_ENOUGH * budget else None
    length = stream.shortest_within(allowed_grade(target, stream.parameters.layers.signal_grade))
    return None if length is None else stream.lossy_block(length)


def _encoded(block: Block) -> Encoded:
    return Encoded(block, decode(block), read_parameters(block.parameters, block.frames).layers.distortion)


def _trim_lossy(whole: Encoded, parameters: Parameters, layout: Layout, target: Target) -> Encoded:
    """The original is gone, so only the checkpoints, which were measured against it, can be cut at."""
    block, layers = whole.block, parameters.layers
    if target.max_error_uv is not None:
        meets, count = whole.distortion.max_uv <= target.max_error_uv, 0
    elif target.bytes_per_frame is not None:
        budget = target.bytes_per_frame * block.frames
        sizes = [
            cut_block(block, parameters, layers.marks[: i + 1], 1).stored_bytes
            for i in range(len(layers.marks))
        ]
        meets, count = True, max(sum(size <= budget for size in sizes), 1)
    else:
        allowed = allowed_grade(target, layers.signal_grade)
        count = next((i + 1 for i, mark in enumerate(layers.marks) if mark.grade <= allowed), 0)
        meets = bool(count) or layers.rms_grade <= allowed
    if not meets:
        reached = whole.distortion
        raise Error(
            f"it is already lossy (PRDN {reached.prd:.3g}%, {reached.rms_uv:.3g} µV RMS), and trimming cannot make"
            " it finer; ask for a coarser quality, or pack the original"
        )
    if not count or (count == len(layers.marks) and layers.finish == Finish.NONE):
        return whole
    copy = decode_preview(replace(block, spiht=block.spiht[: layers.marks[count - 1].length]))
    return _encoded(cut_block(block, parameters, layers.marks[:count], _largest_bound(whole, copy, layout)))


def _largest_bound(whole: Encoded, copy: Samples, layout: Layout) -> float:
    moved = np.abs(copy.astype(np.int64) - whole.decoded).max(axis=1)
    return whole.distortion.max_uv + float((moved * [lead.uv_per_unit for lead in layout.leads]).max())
