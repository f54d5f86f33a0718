"""Draw the worst moment of a comparison on ECG paper."""

from dataclasses import replace

import numpy as np

from ecgarc.clinical.comparison import Comparison
from ecgarc.clinical.pairing import Pair
from ecgarc.errors import Error
from ecgarc.plots.leads import trace
from ecgarc.plots.page import ALERT_INK, Page
from ecgarc.plots.rows import Cell, Mark, Row
from ecgarc.plots.strip import Wording, clock, rows_page, title
from ecgarc.reading.record import shown

# A few beats on either side, at a width that fits a page.
SECONDS = 8


def draw_worst(pair: Pair, position: int, result: Comparison) -> Page:
    """Original, copy and difference at one scale, then the difference enlarged."""
    record, worst = pair.original, result.worst
    if not record.frames:
        raise Error(f"{shown(record)}: has no samples to draw; leave out --plot")
    lead, frames = record.lead_info[position], max(round(SECONDS * record.fs), 1)
    start = max(0, min((worst.sample if worst else 0) - frames // 2, record.frames - frames))
    stop = min(start + frames, record.frames)
    original, copy = (side[position] for side in pair.read(start, stop))
    difference = replace(trace("copy − original", lead, copy - original), color=ALERT_INK)
    marks = (Mark(worst.seconds - start / record.fs, "▼", alert=True),) if worst else ()
    rows = [
        Row((Cell((trace(f"{lead.name}, original", lead, original),)),), marks),
        Row((Cell((trace(f"{lead.name}, copy", lead, copy),)),), marks),
        Row((Cell((difference,), centred=False),), marks),
    ]
    if difference.units is None and np.nan_to_num(difference.values).any():
        enlarged = replace(difference, name="difference", values=1000 * difference.values, units="µV")
        rows.append(Row((Cell((enlarged,)),)))
    wording = Wording(
        title(record.name, start / record.fs, stop / record.fs),
        _caption(pair, result),
        "" if result.original_lossless else "THE ORIGINAL IS ITSELF LOSSY",
    )
    return rows_page(rows, (stop - start) / record.fs, wording)


def _caption(pair: Pair, result: Comparison) -> str:
    read = "" if pair.quality.exact else f"The copy is read at {pair.quality}. "
    if result.worst is None:
        return f"{read}No valid sample differs; this is the start of the record."
    size = "" if result.worst.error_uv is None else f", {result.worst.error_uv:.0f} µV,"
    return (
        f"{read}The largest error{size} is at {clock(result.worst.seconds)} (▼). "
        f"The whole record has PRDN {result.prdn:.2f}%. Not a diagnosis."
    )
