"""A record: its description, and windows of its samples at any quality."""

import datetime
import math
import operator
import warnings
from collections import Counter
from collections.abc import Hashable, Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ecgarc.errors import Error, InputWarning
from ecgarc.quality import Quality, check_positive
from ecgarc.reading.cache import computed_once
from ecgarc.reading.choosing import Leads, check_microvolts, positions_of
from ecgarc.reading.origins import Origin
from ecgarc.reading.side import BlockBeats, beat_frames, block_beats
from ecgarc.reading.tally import Tally
from ecgarc.reading.timeline import Timeline
from ecgarc.reading.window import Lead, Window
from ecgarc.text import some_of
from ecgarc.times import format_time, parse_time
from ecgarc.wfdb_io.annotations import MAX_ANNOTATION_BYTES, Annotation, read_annotations
from ecgarc.wfdb_io.model import Header

# Four days of twelve leads at 250 Hz, and 4 GB. A header can claim gaps of any length.
MAX_WINDOW_SAMPLES = 1 << 30
_ANNOTATORS_LISTED = 24


class Record:
    """One recording. Its header is read on first use, so a bad one raises only where it is used."""

    def __init__(self, origin: Origin) -> None:
        self._origin = origin
        self.name = origin.name

    def __repr__(self) -> str:
        return f"<ecgarc.Record {self.name!r}>"

    @computed_once
    def _timeline(self) -> Timeline:
        return Timeline(self._origin)

    @property
    def _header(self) -> Header:
        return self._timeline.header

    @property
    def fs(self) -> float:
        """Frames per second."""
        return self._header.fs

    @property
    def frames(self) -> int:
        """The header's length, or fewer where the signal files are cut off."""
        return self._timeline.frames

    @property
    def seconds(self) -> float:
        return self.frames / self.fs

    @property
    def lead_info(self) -> tuple[Lead, ...]:
        return self._timeline.leads

    @property
    def leads(self) -> list[str]:
        return [lead.name for lead in self.lead_info]

    @property
    def comments(self) -> list[str]:
        return list(self._header.comments)

    @property
    def base_time(self) -> datetime.time | None:
        return self._header.base_time

    @property
    def base_date(self) -> datetime.date | None:
        return self._header.base_date

    @property
    def lossless(self) -> bool:
        """False for a lossy or salvaged record, and for a lossless archive of a lossy copy."""
        return self._timeline.lossless

    @property
    def warnings(self) -> list[str]:
        """What is odd about the header, and which files are cut off or missing."""
        return list(self._timeline.warnings)

    @property
    def stored_bytes(self) -> int:
        """What the record's samples take in the archive."""
        channels = (channel for part in self._timeline.parts for channel in part.channels)
        sources = {lane.source for channel in channels for lane in (channel.lane, channel.preview) if lane}
        return sum(source.stored_bytes() for source in sources)

    @property
    def source_bytes(self) -> int:
        """The size of the source's signal files, which a ratio refers to."""
        return sum(part.source_bytes for part in self._timeline.parts)

    @property
    def annotators(self) -> list[str]:
        """Extensions of the record's other files. No header says which of them hold annotations."""
        signal_files = signal_file_names(self)
        leaf = self.name.rpartition("/")[2]
        return sorted(ext for ext in self._origin.companions() if f"{leaf}.{ext}".lower() not in signal_files)

    def frame_at(self, time: str | float) -> int:
        """The frame nearest to a time: seconds, or text such as "90.5", "1:30:00" and "s32400"."""
        if not (isinstance(time, str) and time.strip()[:1] in ("s", "S")):
            self._check_rate()
        if isinstance(time, str):
            return parse_time(time, self.fs)
        if not math.isfinite(time * self.fs):
            raise Error(f"{time!r} is not a time: give seconds from the record's start")
        return math.floor(time * self.fs + 0.5)

    def read(
        self,
        start: int = 0,
        stop: int | None = None,
        leads: Leads = None,
        *,
        prd: float | None = None,
        rms: float | None = None,
        ratio: float | None = None,
    ) -> Window:
        """Frames start..stop (excluded). Without a quality, the best samples that there are."""
        quality = Quality(prd, rms, ratio)
        start, stop, positions = self._request(start, stop, leads, quality)
        return self._window(start, stop, positions, quality)

    def windows(
        self,
        seconds: float,
        *,
        start: int = 0,
        stop: int | None = None,
        leads: Leads = None,
        prd: float | None = None,
        rms: float | None = None,
        ratio: float | None = None,
    ) -> Iterator[Window]:
        """Frames start..stop as consecutive windows of equal length; only the last may be shorter."""
        check_positive("seconds", seconds, "the length of a window, such as 60")
        return self._windows(max(self.frame_at(seconds), 1), start, stop, leads, Quality(prd, rms, ratio))

    def annotations(self, ext: str = "atr", start: int = 0, stop: int | None = None) -> list[Annotation]:
        """The events of the annotation file with this extension whose frames are in start..stop."""
        found = [name for name in self.annotators if name.lower() == ext.lower().removeprefix(".")]
        if not found:
            others = some_of(self.annotators, _ANNOTATORS_LISTED) or "none"
            raise Error(f"{self._origin.shown}: has no annotation file {ext!r}; it has {others}")
        data = self._origin.companion_bytes(ext if ext in found else found[0], MAX_ANNOTATION_BYTES)
        try:
            return read_annotations(data, self.fs, start or -math.inf, math.inf if stop is None else stop)
        except Error as error:
            raise Error(f"{self._origin.shown}: file {ext!r}: {error}") from None

    def stored_beats(self, start: int = 0, stop: int | None = None) -> NDArray[np.int64]:
        """Frames of the beats that packing aligned its rows on. Takes only side information."""
        return beat_frames(self._timeline, *self._span(start, stop))

    def _check_rate(self) -> None:
        if not self._header.fs_known:
            raise Error(
                f"{self._origin.shown}: its header has no usable sampling frequency, so times are unknown; "
                "give frames, such as s32400"
            )

    def _span(self, start: int, stop: int | None) -> tuple[int, int]:
        try:
            start, stop = operator.index(start), self.frames if stop is None else operator.index(stop)
        except TypeError:
            raise Error(
                f"{self._origin.shown}: start and stop are whole frames, not {start!r} and {stop!r}; "
                "record.frame_at converts a time"
            ) from None
        if not 0 <= start <= stop <= self.frames or 0 < self.frames == start:
            cause = "ends before it starts" if 0 <= stop < start < self.frames else "is outside the record"
            cut_off = ", where its signal files are cut off" * (self.frames < (self._header.frames or 0))
            raise Error(
                f"{self._origin.shown}: the window from frame {start} to {stop} {cause}; "
                f"choose frames from 0 to {self.frames} (0:00:00 to {format_time(self.seconds, 3)}){cut_off}"
            )
        return start, stop

    def _request(
        self, start: int, stop: int | None, leads: Leads, quality: Quality
    ) -> tuple[int, int, list[int]]:
        start, stop = self._span(start, stop)
        positions = lead_positions(self, leads)
        if quality.rms is not None:
            check_microvolts([self.lead_info[at] for at in positions], self.lead_info, self._origin.shown)
        self._timeline.check(positions, start, stop)
        return start, stop, positions

    def _windows(
        self, step: int, start: int, stop: int | None, leads: Leads, quality: Quality
    ) -> Iterator[Window]:
        start, end, positions = self._request(start, stop, leads, quality)
        return (self._window(at, min(at + step, end), positions, quality) for at in range(start, end, step))

    def _window(self, start: int, stop: int, positions: list[int], quality: Quality) -> Window:
        info = tuple(self.lead_info[position] for position in positions)
        if (samples := (stop - start) * sum(lead.samples_per_frame for lead in info)) > MAX_WINDOW_SAMPLES:
            raise Error(
                f"{self._origin.shown}: a window of {samples:,} samples is over the limit of "
                f"{MAX_WINDOW_SAMPLES:,}; read it in parts, with windows()"
            )
        tally = self._tally(quality)
        rows, unrounded = self._timeline.read(positions, start, stop, tally)
        if tally.unmet or (tally.prd is None and (quality.prd or quality.rms)):
            warnings.warn(self._shortfall(quality), InputWarning, stacklevel=3)
        header = replace(
            self._header, signals=tuple(self._header.signals[position] for position in positions)
        )
        return Window(
            self.name,
            start,
            stop,
            self.fs,
            info,
            rows,
            exact=tally.exact,
            bytes_read=sum(tally.needed.values()),
            prd=tally.prd,
            rms_uv=tally.rms_uv,
            _header=header,
            _lost=tally.lost,
            _unrounded=unrounded,
        )

    def _tally(self, quality: Quality) -> Tally:
        return Tally(quality)

    def _shortfall(self, quality: Quality) -> str:
        """The same words for every window, so that Python shows them once."""
        if quality.ratio is not None:
            return f"{self._origin.shown}: {quality} leaves too few bytes, so the read takes more"
        return f"{self._origin.shown}: is lossy and cannot promise {quality}; this is the best that it has"


# For the rest of ecgarc. As methods, these would be public.


class CountedRecord(Record):
    """A record that remembers what all its reads have needed."""

    def __init__(self, origin: Origin) -> None:
        super().__init__(origin)
        self._tallies: list[Tally] = []

    @property
    def bytes_read(self) -> int:
        """A block counts once, for the most that any read took of it."""
        most: Counter[Hashable] = Counter()
        for tally in self._tallies:
            most |= Counter(tally.needed)
        return most.total()

    def _tally(self, quality: Quality) -> Tally:
        self._tallies.append(tally := Tally(quality))
        return tally


def lead_positions(record: Record, leads: Leads = None) -> list[int]:
    return positions_of(leads, record.leads, shown(record))


def shown(record: Record) -> str:
    """How messages name the record."""
    return record._origin.shown


def warn_of_faults(*records: Record) -> None:
    """A report on a record that is cut off, or whose rate is a guess, must not look like any other."""
    for text in dict.fromkeys(text for record in records for text in record.warnings):
        warnings.warn(text, InputWarning, stacklevel=3)


def checked_span(record: Record, start: int | str | None, stop: int | str | None) -> range:
    """The frames of a window, given as frames or times, for work that needs a time axis."""
    if not record._header.fs_known:
        raise Error(f"{shown(record)}: has no usable sampling frequency, so no time axis; mend its header")
    first, last = (record.frame_at(time) if isinstance(time, str) else time for time in (start, stop))
    return range(*record._span(0 if first is None else first, last))


def signal_file_names(record: Record) -> set[str]:
    """In lower case, and without their folders."""
    return {signal.file.rpartition("/")[2].lower() for signal in record._header.signals}


def typical_beats(record: Record, start: int = 0, stop: int | None = None) -> list[BlockBeats]:
    return list(block_beats(record._timeline, *record._span(start, stop)))
