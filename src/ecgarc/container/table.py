"""The block table: a row of sizes and CRCs for each block, in pages that the block index places."""

import struct
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Literal
from zlib import crc32

from ecgarc.block import ROW_BYTES
from ecgarc.container.checksum import CRC_BYTES, is_sealed
from ecgarc.container.datasets import Datasets, Part
from ecgarc.container.directory import BLOCK_DATASETS
from ecgarc.container.entries import BlockRun
from ecgarc.errors import DamagedArchive

Layer = Literal["side information", "preview", "exact"]

PAGE_ROWS = 64
PAGE_BYTES = PAGE_ROWS * ROW_BYTES
ROW = struct.Struct("<2I3H5I")
SUMS = 7  # columns with running sums: the frames, and the sizes of the six parts
ANCHOR = struct.Struct(f"<{SUMS}QI")  # the sums before a page, and the CRC of its rows

# Blocks are fetched in batches. Large ones save round trips; from a disk they would only take memory.
BATCH_BYTES = 8 * 2**20
LOCAL_BATCH_BYTES = 2**19

_INDEX_ROW_BYTES = ANCHOR.size + CRC_BYTES
_CACHED_PAGES = 512


@dataclass(frozen=True, slots=True)
class Row:
    """Block `number` of a track: where it starts, and the sizes of its parts."""

    run: BlockRun
    number: int
    start: int
    offsets: tuple[int, ...]
    frames: int
    parameters: int
    durations: int
    permutation: int
    centroid_models: int
    spiht: int
    exact: int
    side_crc: int
    spiht_crc: int
    exact_crc: int

    @property
    def stop(self) -> int:
        return self.start + self.frames

    @property
    def side_bytes(self) -> int:
        return self.parameters + self.durations + self.permutation + self.centroid_models

    @property
    def stored_bytes(self) -> int:
        return ROW_BYTES + self.side_bytes + self.spiht + self.exact

    @property
    def sizes(self) -> tuple[int, ...]:
        return self.parameters, self.durations, self.permutation, self.centroid_models, self.spiht, self.exact

    @property
    def parts(self) -> list[Part]:
        return list(zip(BLOCK_DATASETS, self.offsets, self.sizes, strict=True))

    def to_bytes(self) -> bytes:
        return ROW.pack(self.frames, *self.sizes, self.side_crc, self.spiht_crc, self.exact_crc)


class DamagedBlock(DamagedArchive):
    """One layer of one block fails its checksum."""

    def __init__(self, message: str, row: Row, layer: Layer) -> None:
        super().__init__(message)
        self.row = row
        self.layer = layer

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), (str(self), self.row, self.layer)


def side_crc(frames: int, side: Iterable[bytes]) -> int:
    """Covers the frame count too, so that salvage can trust a row whose page is damaged."""
    return crc32(frames.to_bytes(4, "little") + b"".join(side))


def batches(rows: Iterable[Row], limit: int = BATCH_BYTES) -> Iterator[list[Row]]:
    """Rows in lists of about `limit` stored bytes."""
    batch, size = [], 0
    for row in rows:
        batch.append(row)
        size += row.stored_bytes
        if size >= limit:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


@dataclass(frozen=True)
class Anchor:
    """An intact row of the block index."""

    sums: tuple[int, ...]
    rows_crc: int


class Page:
    """The rows of one page, placed by the sums before them."""

    def __init__(self, number: int, data: bytes, sums: Sequence[int]) -> None:
        self._first = number * PAGE_ROWS
        self._rows = list(ROW.iter_unpack(data))
        columns = zip(*self._rows, strict=True)
        self.sums = [list(accumulate(column, initial=s)) for s, column in zip(sums, columns, strict=False)]

    def rows(self, run: BlockRun, start: int, stop: int) -> Iterator[Row]:
        """Those of `run` that overlap its frames start..stop."""
        if not self._rows:
            return
        frames, *offsets = self.sums
        first = max(run.first - self._first, bisect_right(frames, run.origin + start) - 1, 0)
        end = min(
            run.first + run.count - self._first, bisect_left(frames, run.origin + stop), len(self._rows)
        )
        for at in range(first, end):
            place = tuple(column[at] for column in offsets)
            yield Row(run, self._first + at - run.first, frames[at] - run.origin, place, *self._rows[at])


class Table:
    """Finds rows. A damaged page, or row of the index, hides only that page's blocks."""

    def __init__(self, datasets: Datasets) -> None:
        self._datasets = datasets
        self._pages: dict[int, Page] = {}
        self._anchors: tuple[range, list[Anchor | None]] = (range(0), [])

    def rows(self, run: BlockRun, start: int, stop: int) -> list[Row]:
        rows = self.surviving_rows(run, start, stop)
        if start >= stop:
            return rows
        whole = rows and rows[-1].number - rows[0].number == len(rows) - 1
        if not (whole and 0 <= rows[0].start <= start and stop <= rows[-1].stop <= run.frames):
            raise self._datasets.damage(f"the block table is damaged within frames {start} to {stop}")
        if any(row.frames == 0 or row.stop != after.start for row, after in pairwise(rows)):
            raise self._datasets.damage("the block table contradicts its index")
        return rows

    def surviving_rows(self, run: BlockRun, start: int, stop: int) -> list[Row]:
        """The rows that overlap frames start..stop of a run and lie in intact pages."""
        if start >= stop or not (numbers := self.pages_of(run)):
            return []
        intact = [(n, anchor) for n, anchor in zip(numbers, self.anchors(numbers), strict=True) if anchor]
        origins = [anchor.sums[0] - run.origin for _, anchor in intact]
        wanted = intact[max(0, bisect_right(origins, start) - 1) : bisect_left(origins, stop)]
        return [row for page in self._load(wanted) for row in page.rows(run, start, stop)]

    def pages_of(self, run: BlockRun) -> range:
        end = run.first + run.count
        if not run.count or end * ROW_BYTES > self._datasets.size("blocks"):
            return range(0)
        return range(run.first // PAGE_ROWS, (end - 1) // PAGE_ROWS + 1)

    def anchors(self, numbers: range) -> list[Anchor | None]:
        held, anchors = self._anchors
        if numbers.start not in held or numbers[-1] not in held:
            data = self._datasets.read(
                "block_index", numbers.start * _INDEX_ROW_BYTES, len(numbers) * _INDEX_ROW_BYTES
            )
            offsets = range(0, len(numbers) * _INDEX_ROW_BYTES, _INDEX_ROW_BYTES)
            held, anchors = self._anchors = (
                numbers,
                [_anchor(data[at : at + _INDEX_ROW_BYTES]) for at in offsets],
            )
        return anchors[numbers.start - held.start : numbers.stop - held.start]

    def page_part(self, number: int) -> Part:
        offset = number * PAGE_BYTES
        return "blocks", offset, min(PAGE_BYTES, self._datasets.size("blocks") - offset)

    def _load(self, wanted: list[tuple[int, Anchor]]) -> list[Page]:
        pages = {number: self._pages.get(number) for number, _ in wanted}
        missing = [(number, anchor) for number, anchor in wanted if pages[number] is None]
        if len(self._pages) > _CACHED_PAGES:
            self._pages.clear()
        fetched = (
            self._datasets.read_many([self.page_part(number) for number, _ in missing]) if missing else []
        )
        for (number, anchor), data in zip(missing, fetched, strict=True):
            if crc32(data) == anchor.rows_crc and len(data) % ROW_BYTES == 0:
                pages[number] = self._pages[number] = Page(number, data, anchor.sums)
        return [page for page in pages.values() if page]


def _anchor(data: bytes) -> Anchor | None:
    if len(data) != _INDEX_ROW_BYTES or not is_sealed(data):
        return None
    *sums, rows_crc = ANCHOR.unpack_from(data)
    return Anchor(tuple(sums), rows_crc)
