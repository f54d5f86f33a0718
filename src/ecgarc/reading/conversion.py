"""From windows to a WFDB record of their own: its header, its formats and its marks."""

import datetime
import itertools
import re
import zlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ecgarc.reading.window import Lead, Window, to_physical
from ecgarc.wfdb_io.formats import DIFFERENCE_FORMAT, FLAC_FORMATS, FORMATS, NULL_FORMAT, Row, checksum
from ecgarc.wfdb_io.lossy import (
    ERRORS_NOTE,
    SALVAGE_NOTE,
    describe,
    lossy_comment,
    lossy_notes,
    signed_checksum,
)
from ecgarc.wfdb_io.model import Header, Signal

UNKNOWN_NOTE = "its error against the original is not known"
RESCALED_NOTE = "segments with other gains are rounded to one scale"
# Formats that cannot hold any given samples, or that need an encoder, and the plain ones in their place.
_PLAIN_FORMATS = {NULL_FORMAT: 16, DIFFERENCE_FORMAT: 32, **FLAC_FORMATS}
_SOME_DAY = datetime.date(2000, 1, 1)
_DAY_S = 86_400
# In digital units: far above what floating point leaves of an exact conversion.
_LEAST_ROUNDING = 1e-4


def plain_name(name: str) -> str:
    """The record's name as every reader of WFDB accepts it. Different names stay different."""
    leaf = name.rpartition("/")[2]
    plain = re.sub(r"[^-\w]", "_", leaf, flags=re.ASCII)
    return leaf if plain == leaf else f"{plain}_{zlib.crc32(leaf.encode('utf-8', 'surrogatepass')):08x}"


def cut_header(first: Window, stop: int) -> Header:
    """The header of a cut from this window's start to `stop`, but for its checksums and initial values."""
    header, name, start = first._header, plain_name(first.record), first.start
    signals = []
    runs = itertools.groupby(header.signals, _plain_format)
    for number, (code, run) in enumerate(runs):
        file = f"{name}.dat{number + 1}" if number else f"{name}.dat"
        signals += [replace(signal, file=file, format=code, skew=0, offset=0, block_size=0) for signal in run]
    cut = replace(header, name=name, frames=stop - start, signals=tuple(signals), segments=(), warnings=())
    if not header.fs_known:
        cut = replace(cut, comments=(*cut.comments, "ecgarc: the sampling frequency is a guess"))
    return _started_later(cut, start / header.fs) if start else cut


def _plain_format(signal: Signal) -> int:
    return _PLAIN_FORMATS.get(signal.format, signal.format)


def _started_later(header: Header, seconds: float) -> Header:
    """WFDB takes a record with no base time to start at midnight, and so does this."""
    start = datetime.datetime.combine(header.base_date or _SOME_DAY, header.base_time or datetime.time())
    try:
        start += datetime.timedelta(seconds=seconds)
        date = start.date() if header.base_date else None
    except OverflowError:
        start, date = start.replace(year=_SOME_DAY.year) + datetime.timedelta(seconds=seconds % _DAY_S), None
    counter = header.base_counter
    if header.counter_fs is not None or counter is not None:
        counter = (counter or 0) + seconds * (header.counter_fs or header.fs)
    return replace(header, base_time=start.time(), base_date=date, base_counter=counter)


def in_format(samples: Row, lead: Lead, code: int) -> Row:
    """The samples with the format's marker for invalid ones."""
    marker = FORMATS[code].invalid
    if lead.invalid is None or marker is None or lead.invalid == marker:
        return samples
    return np.where(samples == lead.invalid, np.int32(marker), samples)


class Ledger:
    """Adds up, window by window, what the header of a cut has to say about its samples."""

    def __init__(self, header: Header) -> None:
        self._header = header
        self._initial: list[int] = []
        self._sums = [0] * len(header.signals)
        self._prd = self._rms_uv = 0.0
        self._lossy = self._unknown = self._lost = self._rounded = False

    def add(self, window: Window) -> list[Row]:
        """Gives the window's signals as they are to be written."""
        formats = [signal.format for signal in self._header.signals]
        rows = [in_format(*parts) for parts in zip(window.signals, window.lead_info, formats, strict=True)]
        self._initial = self._initial or [int(row[0]) for row in rows if len(row)]
        self._sums = [total + checksum(row) for total, row in zip(self._sums, rows, strict=True)]
        self._prd, self._rms_uv = max(self._prd, window.prd or 0), max(self._rms_uv, window.rms_uv or 0)
        self._unknown |= window.prd is None
        self._lost |= window._lost
        self._rounded |= _is_rounded(window)
        self._lossy |= not window.exact and not (window._lost and window.rms_uv == 0)
        return rows

    @property
    def exact(self) -> bool:
        return not (self._lossy or self._lost or self._rounded)

    def header(self) -> Header:
        header = self._header
        numbers = zip(header.signals, self._initial or self._sums, self._sums, strict=True)
        signals = tuple(
            replace(s, initial=first, checksum=signed_checksum(total)) for s, first, total in numbers
        )
        comments = list(header.comments)
        if self._measured:  # an earlier mark would understate the error of a coarser read
            comments = [text for text in comments if not text.startswith(lossy_comment(ERRORS_NOTE))]
        comments += [mark for mark in map(lossy_comment, self._notes()) if mark not in comments]
        return replace(header, signals=signals, comments=tuple(comments))

    @property
    def _measured(self) -> bool:
        return bool(self._rms_uv) and not self._unknown

    def _notes(self) -> Iterator[str]:
        if self._measured:
            yield describe(self._prd, self._rms_uv)
        elif self._unknown or (self._lossy and not lossy_notes(self._header)):
            yield UNKNOWN_NOTE
        if self._lost:
            yield SALVAGE_NOTE
        if self._rounded:
            yield RESCALED_NOTE


def _is_rounded(window: Window) -> bool:
    """Whether bringing the segments to one scale has changed a physical value."""
    for at, values in window._unrounded.items():
        lead = window.lead_info[at]
        errors = to_physical(window.signals[at], lead.gain, lead.baseline, lead.invalid) - values
        if (np.abs(errors * lead.gain) > _LEAST_ROUNDING).any():
            return True
    return False
