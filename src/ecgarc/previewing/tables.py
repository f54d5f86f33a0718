"""A window of a record as CSV: a column of seconds, and one of physical values for each lead."""

import csv
import io
import math
import shutil
import tempfile
from dataclasses import asdict
from typing import IO

import numpy as np

from ecgarc.previewing.request import Outcome, Request
from ecgarc.previewing.wording import SALVAGED, is_coarse, warning
from ecgarc.reading.window import Lead, Window
from ecgarc.text import csv_cell

_PIECE_SAMPLES = 2**18  # some tens of megabytes as Python strings
_DIGITS = "{:.12g}"  # tells apart any two 32-bit samples, and hides the rounding of their division


def write_table(request: Request, file: IO[bytes]) -> Outcome:
    """The headings say whether values are lossy, which only the last piece settles: so rows are spooled."""
    record, exact, coarse = request.record, True, False
    leads = [record.lead_info[position] for position in request.leads]
    seconds = _PIECE_SAMPLES / sum(lead.fs for lead in leads)
    windows = record.windows(
        seconds, start=request.start, stop=request.stop, leads=request.leads, **asdict(request.quality)
    )
    with tempfile.TemporaryFile() as rows:
        for window in windows:
            rows.write(_rows(window).encode())
            exact &= window.exact
            coarse |= is_coarse(window)
        file.write(_headings(leads, warning(record, coarse)).encode())
        rows.seek(0)
        shutil.copyfileobj(rows, file)
    return Outcome(exact, record.bytes_read)


def _headings(leads: list[Lead], note: str) -> str:
    """The note is in each heading because CSV has no comments, and a column is often copied alone."""
    cells = ["time (s)"]
    for lead in leads:
        # Only ECG is ever lossy, but salvage can lose any signal.
        own = note if lead.ecg else SALVAGED if SALVAGED in note else ""
        remarks = [lead.units if lead.calibrated else "uncalibrated", own.lower()]
        cells.append(csv_cell(f"{lead.name} ({'; '.join(filter(None, remarks))})"))
    line = io.StringIO()
    csv.writer(line, lineterminator="\n").writerow(cells)
    return line.getvalue()


def _rows(window: Window) -> str:
    """A row for each instant at which any lead has a sample. Slower leads leave cells empty."""
    ticks_per_frame = math.lcm(*(lead.samples_per_frame for lead in window.lead_info))
    columns = [
        (np.arange(len(values)) * (ticks_per_frame // lead.samples_per_frame), values)
        for lead, values in zip(window.lead_info, window.physical_signals, strict=True)
    ]
    ticks = np.unique(np.concatenate([own for own, _ in columns]))
    cells = np.full((len(ticks), 1 + len(columns)), "", object)
    cells[:, 0] = list(map(_DIGITS.format, ((window.start + ticks / ticks_per_frame) / window.fs).tolist()))
    for column, (own, values) in enumerate(columns, 1):
        cells[np.searchsorted(ticks, own), column] = list(map(_DIGITS.format, values.tolist()))
    return "".join(",".join(row) + "\n" for row in cells.tolist())
