"""What the side information of a record's blocks tells about its beats, with no sample decoded."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ecgarc import codec
from ecgarc.block import Block
from ecgarc.codec.types import TypicalBeat
from ecgarc.container.table import Row
from ecgarc.reading.rescaling import gain_in
from ecgarc.reading.timeline import Stretch, Timeline
from ecgarc.reading.tracks import TrackSource
from ecgarc.wfdb_io.model import Signal

Frames = NDArray[np.int64]


@dataclass(frozen=True)
class BlockBeats:
    """The typical beats of a block, and the frames of its beats. `leads` are positions in the record."""

    leads: tuple[int, ...]
    fs: float
    beats: list[TypicalBeat]
    frames: Frames
    side_bytes: int


class _Track(NamedTuple):
    """A segment's widest ECG track. Its other tracks would repeat the same beats."""

    stretch: Stretch
    source: TrackSource
    timing: Signal  # whose rate and skew stand for the track's
    lanes: list[int]  # those that the record shows
    leads: tuple[int, ...]  # their positions in the record
    gains: NDArray[np.float64]  # from their digital units to the record's


def beat_frames(timeline: Timeline, start: int, stop: int) -> Frames:
    return joined(_frames(*found, start, stop) for found in _side_blocks(timeline, start, stop))


def block_beats(timeline: Timeline, start: int, stop: int) -> Iterator[BlockBeats]:
    """Each block's centroid models, in the record's digital units."""
    for track, row, block in _side_blocks(timeline, start, stop):
        with track.source.decoding(row):
            stored = codec.typical_beats(block)
        beats = [replace(beat, samples=beat.samples[track.lanes] * track.gains[:, None]) for beat in stored]
        fs = timeline.header.fs * track.timing.samples_per_frame
        yield BlockBeats(track.leads, fs, beats, _frames(track, row, block, start, stop), row.side_bytes)


def joined(blocks: Iterable[Frames]) -> Frames:
    """Each frame once: a long frame may hold two beats."""
    frames = np.concatenate([np.zeros(0, np.int64), *blocks])
    return frames[np.diff(frames, prepend=-1) > 0]


def _frames(track: _Track, row: Row, block: Block, start: int, stop: int) -> Frames:
    with track.source.decoding(row):
        samples = codec.beat_frames(block) + (row.start - track.timing.skew)
    stretch = track.stretch
    frames = samples // track.timing.samples_per_frame + stretch.start
    return frames[(max(start, stretch.start) <= frames) & (frames < min(stop, stretch.stop))]


def _side_blocks(timeline: Timeline, start: int, stop: int) -> Iterator[tuple[_Track, Row, Block]]:
    for track in filter(None, (_widest_ecg(timeline, stretch) for stretch in timeline.touched(start, stop))):
        stretch, timing = track.stretch, track.timing
        edges = (max(start, stretch.start) - stretch.start, min(stop, stretch.stop) - stretch.start)
        first, last = (
            min(edge * timing.samples_per_frame + timing.skew, track.source.track.frames) for edge in edges
        )
        for row, block in track.source.side_blocks(first, last):
            yield track, row, block


def _widest_ecg(timeline: Timeline, stretch: Stretch) -> _Track | None:
    if stretch.part is None:
        return None
    tracks = {source: places for source, places in stretch.part.tracks().items() if source.track.layout.ecg}
    if not tracks:
        return None
    source = max(tracks, key=lambda source: len(tracks[source]))
    places, signals = tracks[source], stretch.part.header.signals
    shown = {lane: stretch.places.index(at) for lane, at in places.items() if at in stretch.places}
    layouts = {lane: timeline.header.signals[position] for lane, position in shown.items()}
    gains = np.array([s.gain / gain_in(signals[places[lane]], s) for lane, s in layouts.items()])
    timing = signals[next(iter(places.values()))]
    return _Track(stretch, source, timing, list(shown), tuple(shown.values()), gains)
