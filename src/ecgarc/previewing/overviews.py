"""A record's overview, from its stored durations and centroid models: no sample is decoded."""

from collections import Counter
from dataclasses import replace

import numpy as np

from ecgarc.plots.leads import trace
from ecgarc.plots.overview import BeatShape, overview_page
from ecgarc.plots.page import Page
from ecgarc.plots.strip import Wording, title
from ecgarc.previewing.request import Outcome, Request
from ecgarc.previewing.shapes import Shape, common_shapes
from ecgarc.previewing.wording import warning
from ecgarc.reading.record import typical_beats
from ecgarc.reading.side import BlockBeats, joined
from ecgarc.text import format_bytes, plural

_LEAST_SHARE = 0.002  # of the beats; rarer shapes are mostly noise


def draw_overview(request: Request) -> tuple[Page, Outcome]:
    record = request.record
    blocks = typical_beats(record, request.start, request.stop)
    beats_s = joined(block.frames for block in blocks) / record.fs
    side_bytes = sum(block.side_bytes for block in blocks)
    span_s = request.start / record.fs, request.stop / record.fs
    rate = f", median rate {60 / np.median(np.diff(beats_s)):.0f} per minute" if len(beats_s) > 1 else ""
    wording = Wording(
        title=title(record.name, *span_s),
        caption=f"{plural(len(beats_s), 'beat')}{rate}. Drawn from the encoder's beat durations and centroid"
        f" models alone: {format_bytes(side_bytes)} of the record's {format_bytes(record.stored_bytes)}."
        " A shape is a smoothed mean and may blend unlike beats; noise may pass for beats. Not a diagnosis.",
        warning=warning(record),
    )
    return overview_page(beats_s, span_s, _shapes(request, blocks), wording), Outcome(False, side_bytes)


def _shapes(request: Request, blocks: list[BlockBeats]) -> list[BeatShape]:
    """Only models of the same leads can be compared: take the set of wanted leads that has the most beats."""
    beats: Counter[tuple[tuple[int, ...], float]] = Counter()
    for block in blocks:
        if set(block.leads) & set(request.leads):
            beats[block.leads, block.fs] += sum(model.beats for model in block.beats)
    if not beats.total():
        return []
    (leads, fs), total = beats.most_common(1)[0]
    models = [model for block in blocks if (block.leads, block.fs) == (leads, fs) for model in block.beats]
    shapes = [shape for shape in common_shapes(models, fs) if shape.beats >= _LEAST_SHARE * total]
    return [
        _drawable(request, shape, leads, fs, f"Shape {number}: mean of {plural(shape.beats, 'beat')}")
        for number, shape in enumerate(shapes, 1)
    ]


def _drawable(request: Request, shape: Shape, leads: tuple[int, ...], fs: float, label: str) -> BeatShape:
    reached = shape.samples[:, ~np.isnan(shape.samples[0])]
    traces = []
    for position in (position for position in request.leads if position in leads):
        lead, digital = request.record.lead_info[position], reached[leads.index(position)]
        traces.append(replace(trace(lead.name, lead, (digital - np.median(digital)) / lead.gain), fs=fs))
    return BeatShape(label, tuple(traces))
