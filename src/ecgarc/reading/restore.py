"""The bytes of stored files, streamed in bounded memory. No header is parsed on the way."""

import hashlib
from bisect import bisect_right
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, closing
from itertools import accumulate

import numpy as np

from ecgarc.block import Block
from ecgarc.codec.types import Samples
from ecgarc.container.entries import Entry, File, Recipe
from ecgarc.container.reader import ArchiveReader
from ecgarc.container.table import Row as TableRow
from ecgarc.container.table import batches
from ecgarc.errors import DamagedArchive
from ecgarc.parallel import ordered_map
from ecgarc.reading.cache import Cache
from ecgarc.reading.tracks import Access, TrackSource
from ecgarc.wfdb_io.formats import FORMATS, FRAME_STEP, Bytes, Packing, Row

Piece = bytes | memoryview

# Samples, or bytes that hold none, in one piece of a file: few calls, and still little memory.
PIECE_SIZE = 1 << 19
# Every track decodes ahead on threads of its own, so with more tracks than this memory would grow too far.
MOST_THREADED_TRACKS = 4


class Rebuilder:
    """Makes spans of a signal file from samples, and lays the file's kept bytes over them."""

    def __init__(self, reader: ArchiveReader, entry: Entry, file: File) -> None:
        assert file.recipe is not None
        self._reader = reader
        self.file = file
        self.recipe: Recipe = file.recipe
        self.packing = Packing(
            self.recipe.format, tuple(slot.samples_per_frame for slot in self.recipe.slots)
        )
        if not self._is_possible(entry):
            raise DamagedArchive(f"{reader.name}: the catalogue's recipe for {file.path} is impossible")
        self.end = self.recipe.offset + self.packing.size(self.recipe.frames)
        self._extent_ends = [offset + length for offset, length in self.recipe.extents]
        self._kept_starts = [0, *accumulate(length for _, length in self.recipe.extents)]

    def _is_possible(self, entry: Entry) -> bool:
        recipe = self.recipe
        return (
            recipe.format in FORMATS
            and bool(FORMATS[recipe.format].sizes and recipe.slots)
            and min(self.packing.samples_per_frame) > 0
            and 0 <= recipe.offset <= self.file.size - self.packing.size(recipe.frames)
            and all(
                0 <= slot.track < len(entry.tracks)
                and 0 <= slot.lead < len(entry.tracks[slot.track].layout.leads)
                and recipe.frames * slot.samples_per_frame <= entry.tracks[slot.track].frames
                for slot in recipe.slots
            )
        )

    def samples(self, start: int, rows: Sequence[Row], previous: Sequence[int]) -> Bytes:
        """The bytes of the frames from `start` on. `previous` has each signal's sample before them."""
        return self._overlaid(
            self.recipe.offset + self.packing.size(start), self.packing.encode(rows, previous)
        )

    def margin(self, start: int, stop: int) -> Bytes:
        """Bytes before or after the samples."""
        return self._overlaid(start, np.zeros(stop - start, np.uint8))

    def _overlaid(self, start: int, data: Bytes) -> Bytes:
        places = []  # in the data, in the kept bytes, and the length
        for at in range(bisect_right(self._extent_ends, start), len(self._extent_ends)):
            offset = self.recipe.extents[at][0]
            if offset >= start + len(data):
                break
            low, high = max(offset, start), min(self._extent_ends[at], start + len(data))
            places.append((low - start, self._kept_starts[at] + low - offset, high - low))
        if places:
            first, last = places[0][1], places[-1][1] + places[-1][2]
            kept = np.frombuffer(self._reader.kept(self.file.kept, first, last), np.uint8)
            if len(kept) != last - first:
                raise DamagedArchive(f"{self._reader.name}: the kept bytes of {self.file.path} are too few")
            for at, kept_at, length in places:
                data[at : at + length] ^= kept[kept_at - first : kept_at - first + length]
        return data


class _TrackStream:
    """A track's samples, for spans that only ever move forward."""

    def __init__(self, blocks: Iterator[Samples]) -> None:
        self._blocks = blocks
        self._held: list[Samples] = []
        self._start = self._stop = 0

    def span(self, start: int, stop: int) -> Samples:
        while self._held and self._start + self._held[0].shape[1] <= start:
            self._start += self._held.pop(0).shape[1]
        while self._stop < stop:
            self._held.append(next(self._blocks))
            self._stop += self._held[-1].shape[1]
        parts, at = [], self._start
        for block in self._held:
            parts.append(block[:, max(start - at, 0) : max(stop - at, 0)])
            at += block.shape[1]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)


def _decoded(
    reader: ArchiveReader, source: TrackSource, fetch_bytes: int, jobs: int
) -> Generator[Samples, None, None]:
    def fetched(rows: list[TableRow]) -> Iterator[tuple[TableRow, Block]]:
        for batch in batches(rows, fetch_bytes):
            yield from zip(batch, reader.blocks(batch), strict=True)

    with source.naming_damage():
        rows = source.rows()
        yield from ordered_map(lambda pair: source.decode(*pair), fetched(rows), min(jobs, len(rows)) or 1)
    raise DamagedArchive(f"{reader.name}: a track has fewer frames than the catalogue says")


def _margins(rebuilder: Rebuilder, start: int, stop: int) -> Iterator[tuple[File, Piece]]:
    for at in range(start, stop, PIECE_SIZE):
        yield rebuilder.file, rebuilder.margin(at, min(at + PIECE_SIZE, stop)).data


def _signal_pieces(
    reader: ArchiveReader, entry: Entry, files: Sequence[File], jobs: int
) -> Iterator[tuple[File, Piece]]:
    """The files advance together, so that a track that several of them share is decoded once."""
    rebuilders = [Rebuilder(reader, entry, file) for file in files]
    keys = sorted({(slot.track, slot.samples_per_frame) for r in rebuilders for slot in r.recipe.slots})
    access = Access(reader, Cache(0))
    with ExitStack() as stack:
        streams = {}
        for key in keys:
            source = TrackSource(access, entry, key[0])
            threads = jobs if len(keys) <= MOST_THREADED_TRACKS else 1
            blocks = _decoded(reader, source, reader.batch_bytes // len(keys), threads)
            streams[key] = _TrackStream(stack.enter_context(closing(blocks)))
        for rebuilder in rebuilders:
            yield from _margins(rebuilder, 0, rebuilder.recipe.offset)
        yield from _sample_pieces(rebuilders, streams)
    for rebuilder in rebuilders:
        yield from _margins(rebuilder, rebuilder.end, rebuilder.file.size)


def _sample_pieces(
    rebuilders: list[Rebuilder], streams: dict[tuple[int, int], _TrackStream]
) -> Iterator[tuple[File, Piece]]:
    step = (PIECE_SIZE // sum(r.packing.width for r in rebuilders) // FRAME_STEP + 1) * FRAME_STEP
    previous = [[slot.initial for slot in r.recipe.slots] for r in rebuilders]
    for start in range(0, max(r.recipe.frames for r in rebuilders), step):
        for at, rebuilder in enumerate(rebuilders):
            stop = min(start + step, rebuilder.recipe.frames)
            if start >= stop:
                continue
            slots = rebuilder.recipe.slots
            keys = {(slot.track, slot.samples_per_frame) for slot in slots}
            spans = {key: streams[key].span(start * key[1], stop * key[1]) for key in keys}
            rows = [spans[slot.track, slot.samples_per_frame][slot.lead] for slot in slots]
            yield rebuilder.file, rebuilder.samples(start, rows, previous[at]).data
            previous[at] = [int(row[-1]) for row in rows]


def _pieces(
    reader: ArchiveReader, entry: Entry, files: Sequence[File], jobs: int
) -> Iterator[tuple[File, Piece]]:
    for file in files:
        if file.recipe is None:
            yield from ((file, piece) for piece in reader.iter_kept(file.kept))
    if signal_files := [file for file in files if file.recipe is not None]:
        yield from _signal_pieces(reader, entry, signal_files, jobs)


def restore_files(
    reader: ArchiveReader, entry: Entry, files: Sequence[File], jobs: int = 1
) -> Generator[tuple[File, Piece], None, None]:
    """Pieces of some of an entry's files, each file's in order, in one pass over the blocks.

    After the last piece, raises `DamagedArchive` unless every file has its size and its SHA-256.
    """
    files = [file for file in files if file.kind == "file"]
    digests = {file.path: hashlib.sha256() for file in files}
    sizes = dict.fromkeys(digests, 0)
    for file, piece in _pieces(reader, entry, files, jobs):
        digests[file.path].update(piece)
        sizes[file.path] += len(piece)
        if sizes[file.path] > file.size:
            break
        yield file, piece
    for file in files:
        if sizes[file.path] != file.size or digests[file.path].digest() != file.sha256:
            raise DamagedArchive(
                f"{reader.name}: {file.path} comes back with the SHA-256 {digests[file.path].hexdigest()}, "
                f"not {file.sha256.hex()}; use another copy of the archive"
            )
