"""A whole record on one page: its heart rate over time, and its typical beats."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ecgarc.plots.page import FAINT_INK, Page
from ecgarc.plots.rate_chart import Box, draw_rate_chart
from ecgarc.plots.rows import PULSE_MM, Cell, Mark, Row, Trace, draw_rows, paper_width_mm
from ecgarc.plots.strip import HEADING_MM, LINE_SECONDS, MARGIN_MM, Wording, worded_page

_CHART_MM, _UNDER_CHART_MM = 58, 22
_CELLS_IN_LINE = 12


@dataclass(frozen=True)
class BeatShape:
    """One typical beat in each lead, about zero."""

    label: str
    traces: tuple[Trace, ...]


def overview_page(
    beats_s: NDArray[np.float64], span_s: tuple[float, float], shapes: Sequence[BeatShape], wording: Wording
) -> Page:
    rows = _shape_rows(shapes)
    width, paper_top = paper_width_mm(LINE_SECONDS), HEADING_MM + _CHART_MM + _UNDER_CHART_MM
    page = worded_page(width, paper_top - HEADING_MM + sum(row.height_mm for row in rows), wording)
    chart = Box(MARGIN_MM + PULSE_MM, HEADING_MM + 7, MARGIN_MM + width - 3, HEADING_MM + 7 + _CHART_MM)
    draw_rate_chart(page, chart, beats_s, span_s)
    page.text(MARGIN_MM, HEADING_MM + 3.5, "Heart rate per minute", 9, weight="bold")
    page.text(MARGIN_MM + 42, HEADING_MM + 3.5, "a dot for each beat; the line is their median", 8, FAINT_INK)
    page.text(MARGIN_MM, paper_top - 2, "Typical beats" if rows else "No typical beats", 9, weight="bold")
    draw_rows(page, MARGIN_MM, paper_top, LINE_SECONDS, rows)
    return page


def _shape_rows(shapes: Sequence[BeatShape]) -> list[Row]:
    """Leads side by side; as many shapes share a line as fit on it whole."""
    parts = [
        (shape.label, shape.traces[first : first + _CELLS_IN_LINE])
        for shape in shapes
        for first in range(0, len(shape.traces), _CELLS_IN_LINE)
    ]
    if not parts:
        return []
    leads = len(parts[0][1])
    in_line = max(1, (_CELLS_IN_LINE - 1) // (leads + 1))
    cell_s = LINE_SECONDS / _CELLS_IN_LINE
    rows = []
    for first in range(0, len(parts), in_line):
        cells, marks = [], []
        for place, (label, traces) in enumerate(parts[first : first + in_line]):
            start_s = place * LINE_SECONDS / in_line
            cells += [Cell((t,), start_s + i * cell_s, centred=False) for i, t in enumerate(traces)]
            marks.append(Mark(start_s, label, centred=False))
        rows.append(Row(tuple(cells), tuple(marks), continuous=False))
    return rows
