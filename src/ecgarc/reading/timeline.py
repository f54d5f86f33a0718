"""A record as one run of frames, whether it has one segment or many."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ecgarc.errors import Error
from ecgarc.reading.origins import Origin
from ecgarc.reading.parts import (
    NO_SAMPLE,
    Part,
    account_for_loss,
    again,
    invalid_marker,
    is_lossless,
    load_header,
)
from ecgarc.reading.rescaling import WIDEST_MARKER, adapt, fits_16_bits, same_scale
from ecgarc.reading.tally import Tally
from ecgarc.reading.window import Floats, Lead, to_physical
from ecgarc.wfdb_io.formats import DIFFERENCE_FORMAT, FORMATS, NULL_FORMAT, Row
from ecgarc.wfdb_io.leads import is_ecg, uv_per_unit
from ecgarc.wfdb_io.model import ABSENT, Header, Segment, Signal


class Stretch(NamedTuple):
    """One segment. `places` has each lead's position in the part, or None where the part lacks it."""

    start: int
    stop: int
    part: Part | None = None  # None: a gap, or unreadable for `fault`
    places: tuple[int | None, ...] = ()
    fault: Error | None = None


class Timeline:
    def __init__(self, origin: Origin) -> None:
        self._origin = origin
        self.header = load_header(origin)
        self.warnings: list[str] = []
        if self.header.segments:
            self._join_segments()
        else:
            part = Part(origin, self.header)
            self.parts = [part]
            self.warnings = part.warnings
            self.stretches = [Stretch(0, part.frames, part, tuple(range(len(part.channels))))]
            self.leads = tuple(
                _lead(position, signal, self.header.fs, invalid_marker(signal))
                for position, signal in enumerate(self.header.signals)
            )
        self.frames = self.stretches[-1].stop
        self._stops = [stretch.stop for stretch in self.stretches]

    @property
    def lossless(self) -> bool:
        return is_lossless(self._origin, self.header) and all(
            is_lossless(p.origin, p.header) for p in self.parts
        )

    def touched(self, start: int, stop: int) -> Iterator[Stretch]:
        for at in range(bisect_right(self._stops, start), len(self.stretches)):
            if self.stretches[at].start >= stop:
                return
            if self.stretches[at].start < self.stretches[at].stop:
                yield self.stretches[at]

    def check(self, positions: Sequence[int], start: int, stop: int) -> None:
        """Raise unless all of this window is there."""
        for stretch in self.touched(start, stop) if self.header.segments else self.stretches:
            if stretch.fault:
                raise again(stretch.fault)
            if stretch.part:
                places = [place for at in positions if (place := stretch.places[at]) is not None]
                stretch.part.check(places, min(stop, stretch.stop) - stretch.start)

    def read(
        self, positions: Sequence[int], start: int, stop: int, tally: Tally
    ) -> tuple[list[Row], dict[int, Floats]]:
        """Each lead's samples, and the physical values of those that had to be rescaled."""
        account_for_loss(self._origin, self.header, tally)
        counts = [self.leads[position].samples_per_frame for position in positions]
        rows = [np.empty((stop - start) * count, np.int32) for count in counts]
        unrounded = []
        for stretch in self.touched(start, stop):
            low, high = max(start, stretch.start) - start, min(stop, stretch.stop) - start
            outs = [row[low * count : high * count] for row, count in zip(rows, counts, strict=True)]
            for at, values in self._fill(stretch, positions, start + low - stretch.start, outs, tally):
                unrounded.append((at, low * counts[at], values))
        physical: dict[int, Floats] = {}
        for at, first, values in unrounded:
            if at not in physical:
                lead = self.leads[positions[at]]
                physical[at] = to_physical(rows[at], lead.gain, lead.baseline, lead.invalid)
            physical[at][first : first + len(values)] = values
        return rows, physical

    def _fill(
        self, stretch: Stretch, positions: Sequence[int], start: int, outs: list[Row], tally: Tally
    ) -> Iterator[tuple[int, Floats]]:
        present = {}
        for at, position in enumerate(positions):
            if stretch.part and (place := stretch.places[position]) is not None:
                present[at] = place
            else:
                outs[at][:] = self.leads[position].invalid or NO_SAMPLE
        if not (stretch.part and present):
            return
        stretch.part.fill(list(present.values()), start, [outs[at] for at in present], tally)
        for at, place in present.items() if self.header.segments else ():
            signal, position = stretch.part.header.signals[place], positions[at]
            values = adapt(outs[at], signal, self.header.signals[position], self.leads[position].invalid)
            if values is not None:
                yield at, values

    def _join_segments(self) -> None:
        header, origin = self.header, self._origin
        self.warnings += [f"{origin.shown}: {cause}" for cause in header.warnings]
        opened = {
            name: self._open(name)
            for name in dict.fromkeys(s.name for s in header.segments)
            if name != ABSENT
        }
        self.parts = [part for part in opened.values() if isinstance(part, Part)]
        first = header.segments[0]
        variable = first.frames == 0 and first.name != ABSENT
        if not self.parts or (variable and isinstance(opened[first.name], Error)):
            faults = (fault for fault in opened.values() if isinstance(fault, Error))
            raise again(next(faults, Error(f"{origin.shown}: has only gaps")))
        layout = self.parts[0].header.signals
        self.stretches = []
        start = 0
        for segment in header.segments:
            self.stretches.append(self._stretch(start, segment, opened.get(segment.name), layout, variable))
            start += segment.frames
        self.warnings += [warning for part in self.parts for warning in part.warnings]
        self.warnings += dict.fromkeys(str(stretch.fault) for stretch in self.stretches if stretch.fault)
        joined = [self._joined(position, signal) for position, signal in enumerate(layout)]
        self.header = replace(header, signals=tuple(signal for signal, _ in joined))
        self.leads = tuple(_lead(at, signal, header.fs, marker) for at, (signal, marker) in enumerate(joined))

    def _open(self, name: str) -> Part | Error:
        try:
            origin = self._origin.segment(name)
            header = load_header(origin)
        except Error as fault:
            return fault
        if header.segments:
            return Error(f"{self._origin.shown}: its segment {name} has segments, but they cannot be nested")
        return Part(origin, header)

    def _stretch(
        self,
        start: int,
        segment: Segment,
        part: Part | Error | None,
        layout: Sequence[Signal],
        variable: bool,
    ) -> Stretch:
        stop = start + segment.frames
        if not isinstance(part, Part):
            return Stretch(start, stop, fault=part)
        signals = part.header.signals
        places = _matched(layout, signals) if variable else tuple(range(len(signals)))
        if problem := segment.frames and _mismatch(self.header, layout, part.header, places):
            return Stretch(
                start, stop, fault=Error(f"{self._origin.shown}: its segment {segment.name} {problem}")
            )
        if segment.frames and part.header.frames not in (None, segment.frames):
            self.warnings.append(
                f"{self._origin.shown}: length mismatch: segment {segment.name} has {segment.frames} frames "
                f"here, but {part.header.frames} in its own header"
            )
        return Stretch(start, stop, part, places)

    def _joined(self, position: int, layout: Signal) -> tuple[Signal, int | None]:
        """A lead over all segments, in a format that holds all its samples, and its invalid marker."""
        found = [
            stretch.part.header.signals[place]
            if stretch.part and (place := stretch.places[position]) is not None
            else replace(layout, format=NULL_FORMAT)
            for stretch in self.stretches
            if stretch.start < stretch.stop
        ]
        codes = {signal.format for signal in found}
        stored = [signal for signal in found if signal.format in FORMATS and signal.format != NULL_FORMAT]
        if (
            layout.format != NULL_FORMAT
            and codes == {layout.format}
            and all(same_scale(s, layout) for s in stored)
        ):
            markers = {invalid_marker(signal) for signal in found}
            return layout, next((marker for marker in markers if marker is not None), None)
        wide = any(FORMATS[s.format].bits > 16 and s.format != DIFFERENCE_FORMAT for s in stored)
        narrow = all(fits_16_bits(signal, layout) for signal in stored)
        return replace(layout, format=16 if narrow else 32), WIDEST_MARKER if wide else NO_SAMPLE


def _lead(position: int, signal: Signal, fs: float, invalid: int | None) -> Lead:
    return Lead(
        name=signal.name or f"signal {position}",
        units=signal.units,
        gain=signal.gain,
        baseline=signal.baseline,
        fs=fs * signal.samples_per_frame,
        samples_per_frame=signal.samples_per_frame,
        calibrated=signal.calibrated,
        ecg=is_ecg(signal),
        uv_per_unit=uv_per_unit(signal),
        invalid=invalid,
        format=signal.format,
    )


def _matched(layout: Sequence[Signal], signals: Sequence[Signal]) -> tuple[int | None, ...]:
    """Signals are matched by name, and those of one name in their order."""
    places = defaultdict(list)
    for place, signal in reversed(list(enumerate(signals))):
        places[signal.name].append(place)
    return tuple(places[signal.name].pop() if places[signal.name] else None for signal in layout)


def _mismatch(record: Header, layout: Sequence[Signal], segment: Header, places: Sequence[int | None]) -> str:
    if len(places) != len(layout):
        return f"has {len(places)} signals, not {len(layout)}, and no layout segment says which they are"
    # Headers round their rates differently; a real difference is larger.
    if record.fs_known and segment.fs_known and abs(segment.fs / record.fs - 1) > 1e-4:
        return f"is sampled at {segment.fs:g} Hz, not {record.fs:g} Hz"
    for wanted, place in zip(layout, places, strict=True):
        if place is not None and segment.signals[place].samples_per_frame != wanted.samples_per_frame:
            return f"has another number of samples per frame for {wanted.name}"
    return ""
