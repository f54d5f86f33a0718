"""A window of a record as a clinical strip."""

from dataclasses import asdict

from ecgarc.clinical.finding import beats as find_beats
from ecgarc.errors import Error
from ecgarc.plots.leads import trace
from ecgarc.plots.page import Page
from ecgarc.plots.rows import Mark, Trace
from ecgarc.plots.strip import Wording, line_count, strip_page, title
from ecgarc.previewing.request import Outcome, Request
from ecgarc.previewing.wording import is_coarse, quality_caption, warning
from ecgarc.reading.record import shown
from ecgarc.reading.window import Window
from ecgarc.text import format_bytes

MOST_ROWS = 120  # about three metres of paper

_BEAT_LETTERS = {"normal": "N", "premature-atrial": "A", "premature-ventricular": "V", "other": "?"}
_BEAT_LEGEND = (
    " Beats are model-labelled from a further read ({} in all), and are no diagnosis:"
    " N normal, A premature atrial, V premature ventricular, ? other."
)


def draw_strip(request: Request, beats: bool) -> tuple[Page, Outcome]:
    record = request.record
    _check_room(request)
    window = record.read(request.start, request.stop, leads=request.leads, **asdict(request.quality))
    marks = _beat_marks(request) if beats else []
    legend = _BEAT_LEGEND.format(format_bytes(record.bytes_read)) if beats else ""
    start_s = window.start / record.fs
    wording = Wording(
        title=title(record.name, start_s, window.stop / record.fs),
        caption=quality_caption(record, window) + legend,
        warning=warning(record, is_coarse(window)),
    )
    outcome = Outcome(window.exact, record.bytes_read)
    return strip_page(_traces(window), wording, start_s, marks), outcome


def _traces(window: Window) -> list[Trace]:
    signals = zip(window.leads, window.lead_info, window.physical_signals, strict=True)
    return [trace(name, lead, physical) for name, lead, physical in signals]


def _check_room(request: Request) -> None:
    rows = len(request.leads) * line_count((request.stop - request.start) / request.record.fs)
    if rows > MOST_ROWS:
        raise Error(
            f"{shown(request.record)}: this window takes {rows:,} rows of paper, and a page holds {MOST_ROWS};"
            " choose a shorter window or fewer leads, the overview, or a .csv file"
        )


def _beat_marks(request: Request) -> list[Mark]:
    found = find_beats(request.record, start=request.start, stop=request.stop)
    return [
        Mark(
            (beat.sample - request.start) / request.record.fs,
            _BEAT_LETTERS[beat.kind or "other"],
            beat.kind != "normal",
        )
        for beat in found
    ]
