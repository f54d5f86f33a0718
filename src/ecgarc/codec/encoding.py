"""Samples to blocks: the two layers, carried as far as the target asks."""

from dataclasses import replace

import numpy as np

from ecgarc.block import Block
from ecgarc.codec import decoding, exact, kernels, preview, qrs, spiht, thresholds
from ecgarc.codec.cutting import DECODER_LAG, Stream, allowed_grade
from ecgarc.codec.extents import measure_extents
from ecgarc.codec.parameters import (
    Finish,
    Layers,
    Mark,
    Parameters,
    grade_above,
    grade_below,
    grade_uv,
    read_parameters,
    write_parameters,
)
from ecgarc.codec.preview import Draft
from ecgarc.codec.rows import SAMPLES_PER_BLOCK, Rows, plan_blocks, write_rows
from ecgarc.codec.source import Source, study
from ecgarc.codec.types import MAX_LEADS, Encoded, Layout, Samples, Target
from ecgarc.errors import Error

SAMPLES_PER_SPAN = 2**21
FRAMES_PER_PLAIN_BLOCK = 2**15  # of signals that are not ECG
SPARE_PLANES = 3  # below the expected last one, in case the estimate was off
OVERSHOOT = 0.8  # of the allowed error, for the same reason
EXACT_MAY_WIN_BITS = 1.5  # a lossy block over so many bits a sample may be larger than an exact one
REORDERING_MAY_LOSE_BYTES = 4000  # in a smaller block the permutation may cost more than it saves
THRESHOLD_OF_MAX_ERROR = (1.0, 2.0)


def span_frames(layout: Layout) -> int:
    """Frames to hand to `encode_span` at a time. Spans are independent units of work."""
    return SAMPLES_PER_SPAN // len(layout.leads)


def encode_span(samples: Samples, layout: Layout, target: Target) -> list[Encoded]:
    """Split samples into blocks and encode them. Each block is decoded again from its bytes, and checked.

    A lossy target gives an exact block where that is smaller, or the only way to meet it. A size too small for
    the side information is exceeded.
    """
    leads, frames = samples.shape
    if not (0 < leads == len(layout.leads) <= MAX_LEADS and frames):
        raise ValueError(f"cannot encode {leads} leads of {frames} frames as a track of {len(layout.leads)}")
    samples = np.require(samples, np.int32, ["C", "W"])
    if not layout.ecg:
        size = min(FRAMES_PER_PLAIN_BLOCK, SAMPLES_PER_BLOCK // leads)
        return [
            _without_preview(study(samples[:, at : at + size].copy(), layout))
            for at in range(0, frames, size)
        ]
    beats = qrs.detect(measure_extents(samples, layout)[1], layout.fs)
    return [
        encode_block(
            study(np.ascontiguousarray(samples[:, start : start + rows.cuts[-1]]), layout), rows, target
        )
        for start, rows in plan_blocks(beats, frames, leads, layout.fs)
    ]


def invalid_block(frames: int, layout: Layout) -> Block:
    """A tiny block whose samples are all their lead's invalid marker, or 0 where it has none."""
    extents = measure_extents(np.array([[lead.invalid or 0] for lead in layout.leads], np.int32), layout)[0]
    extents = replace(extents, invalid=tuple(runs * frames for runs in extents.invalid))
    return Block(frames, write_parameters(Parameters(Layers(len(layout.leads), Finish.EXACT), extents, None)))


def encode_block(source: Source, rows: Rows, target: Target) -> Encoded:
    if not source.extents.varying:
        layers = Layers(len(source.samples), Finish.EXACT, (Mark(0, 0, 0),))
        block = Block(
            source.frames, write_parameters(Parameters(layers, source.extents, None)), write_rows(rows)
        )
        return _checked(source, block)
    draft = preview.analyse(source, rows, target)
    if target.max_error_uv is not None:
        return _bounded(source, draft, target.max_error_uv)
    if target.lossy:
        return _lossy(source, draft, target)
    stream, length = _preview_for_exact(source, draft, target.preview_prd)
    if target.preview_only:
        return _checked(source, stream.lossy_block(length), stream)
    return _with_exact_layer(stream, length, [0] * len(source.samples))


def _checked(source: Source, block: Block, stream: Stream | None = None) -> Encoded:
    """Decode a block from its bytes, and hold it to its word. Its stream has decoded its preview."""
    parameters = read_parameters(block.parameters, block.frames)
    decoded = decoding.finish(block, parameters, stream.waves(len(block.spiht)) if stream else None)
    distortion = parameters.layers.distortion
    if distortion.max_uv:
        faithful = source.errors_uv(decoded)[1] <= distortion.max_uv
    else:
        faithful = kernels.leads.equal(decoded, source.samples)
    if not faithful or (stream and not parameters.gives_same_waves(stream.parameters)):
        raise Error("a block did not decode to what was encoded; this is a fault in ecgarc or in the machine")
    return Encoded(block, decoded, distortion)


def _without_preview(source: Source) -> Encoded:
    leads = len(source.samples)
    parameters = write_parameters(Parameters(Layers(leads, Finish.EXACT), source.extents, None))
    return _checked(source, Block(source.frames, parameters, exact=exact.encode(source, None, [0] * leads)))


def _code(
    source: Source, draft: Draft, threshold: float, most_bytes: int | None = None, enough_uv: float = 0
) -> Stream:
    step, per_uv = max(1, round(threshold)), source.valid_samples / draft.unit_uv**2
    room = 4 * source.samples.size + 64
    coded = spiht.encode(
        draft.scaffold.trees(), draft.cubes, step, min(most_bytes or room, room), enough_uv**2 * per_uv
    )
    rounding = (
        sum(source.uv_per_unit[lead] ** 2 for lead in source.extents.varying) / len(source.samples) / 12
    )
    kernels.spiht.to_rms(coded.errors, DECODER_LAG, 1 / per_uv, rounding)
    layers = Layers(len(source.samples), Finish.EXACT, (Mark(0, 0, 0),), grade_below(source.signal_rms_uv))
    parameters = Parameters(layers, source.extents, draft.synthesis(step, coded.planes))
    return Stream(
        source, Block(source.frames, b"", *draft.side_information(), coded.stream), parameters, coded.errors
    )


def _code_to_error(source: Source, draft: Draft, target: Target) -> tuple[Stream, int | None]:
    """A stream, and the length at which it meets a PRDN or RMS target, if it does."""
    grade = allowed_grade(target, grade_below(source.signal_rms_uv))
    threshold = thresholds.threshold_for_error(
        draft, source.valid_samples * (grade_uv(grade) / draft.unit_uv) ** 2
    )
    for overshoot in (OVERSHOOT, 0):
        stream = _code(source, draft, threshold / 2**SPARE_PLANES, enough_uv=overshoot * grade_uv(grade))
        if (length := stream.shortest_within(grade)) is not None:
            break
    return stream, length


def _preview_for_exact(source: Source, draft: Draft, prd: float | None) -> tuple[Stream, int]:
    stream = _code(source, draft, thresholds.default_threshold(source, draft))
    if prd is not None and stream.cut(stream.length).rms_uv > prd / 100 * source.signal_rms_uv:
        stream, length = _code_to_error(source, draft, Target(prd=prd))
        return stream, stream.length if length is None else length
    return stream, stream.length


def _with_exact_layer(stream: Stream, length: int, tolerances: list[int]) -> Encoded:
    source, parameters = stream.source, stream.parameters
    waves = stream.waves(length)
    layers = replace(parameters.layers, marks=stream.marks(length, lossy=any(tolerances)))
    block = replace(
        stream.block, spiht=stream.block.spiht[:length], exact=exact.encode(source, waves, tolerances)
    )
    if any(tolerances):
        decoded = decoding.finish(block, parameters, waves)
        if (np.abs(decoded.astype(np.int64) - source.samples).max(axis=1) > tolerances).any():
            raise Error("a block went past its largest error; this is a fault in ecgarc or in the machine")
        rms_uv, max_uv = source.errors_uv(decoded)
        layers = replace(
            layers, finish=Finish.BOUNDED, rms_grade=grade_above(rms_uv), max_grade=grade_above(max_uv)
        )
    return _checked(
        source, replace(block, parameters=write_parameters(replace(parameters, layers=layers))), stream
    )


def _exact(source: Source, draft: Draft) -> Encoded:
    return _with_exact_layer(*_preview_for_exact(source, draft, None), [0] * len(source.samples))


def _bounded(source: Source, draft: Draft, max_error_uv: float) -> Encoded:
    tolerances = [int(min(max_error_uv // uv, 2**31)) for uv in source.uv_per_unit]
    if not any(tolerances):
        return _exact(source, draft)
    default = thresholds.default_threshold(source, draft)
    steps = [default] + [min(share * max_error_uv / draft.unit_uv, 2**30) for share in THRESHOLD_OF_MAX_ERROR]
    streams = [_code(source, draft, step) for step in steps if step >= default / 3]
    trials = [_with_exact_layer(stream, stream.length, tolerances) for stream in streams]
    return _smallest(source, draft, min(trials, key=lambda trial: trial.block.stored_bytes))


def _smallest(source: Source, draft: Draft, lossy: Encoded) -> Encoded:
    """The lossy block, unless the exact one is no larger."""
    if 8 * lossy.block.stored_bytes < EXACT_MAY_WIN_BITS * draft.mixing.components * source.frames:
        return lossy
    return min(_exact(source, draft), lossy, key=lambda trial: trial.block.stored_bytes)


def _lossy(source: Source, draft: Draft, target: Target) -> Encoded:
    trial = _cut_to_target(source, draft, target)
    if trial is None:
        return _exact(source, draft)
    if trial.block.permutation and trial.block.stored_bytes < REORDERING_MAY_LOSE_BYTES:
        in_time_order = preview.analyse(source, draft.scaffold.rows, replace(target, reorder=False))
        if other := _cut_to_target(source, in_time_order, target):
            trial = min(trial, other, key=lambda encoded: _shortfall(encoded, target))
    if target.bytes_per_frame is None:
        return _smallest(source, draft, trial)
    budget = target.bytes_per_frame * source.frames
    if 8 * budget < EXACT_MAY_WIN_BITS * draft.mixing.components * source.frames:
        return trial
    whole = _exact(source, draft)
    return whole if whole.block.stored_bytes <= budget else trial


def _shortfall(encoded: Encoded, target: Target) -> tuple[float, float]:
    size = encoded.block.stored_bytes
    if target.bytes_per_frame is None:
        return size, 0
    return max(size - target.bytes_per_frame * encoded.block.frames, 0), encoded.distortion.rms_uv


def _cut_to_target(source: Source, draft: Draft, target: Target) -> Encoded | None:
    if target.bytes_per_frame is None:
        stream, length = _code_to_error(source, draft, target)
        if length is None:
            return None
        block = stream.lossy_block(length)
    else:
        budget = int(target.bytes_per_frame * source.frames)
        threshold = thresholds.threshold_for_bytes(
            draft, budget - Block(0, b"", *draft.side_information()).stored_bytes
        )
        stream = _code(source, draft, threshold / 2**SPARE_PLANES, most_bytes=max(budget, 1))
        block = stream.block_within(budget)
    return _checked(source, block, stream)
