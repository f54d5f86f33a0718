"""Adding blocks to an archive's spools, and their rows to the block table."""

import struct
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple
from zlib import crc32

from ecgarc.block import ROW_BYTES, Block
from ecgarc.container.checksum import sealed
from ecgarc.container.directory import BLOCK_DATASETS
from ecgarc.container.entries import MAX_BLOCK_FRAMES, BlockRun
from ecgarc.container.spool import Spool
from ecgarc.container.stripes import SECTOR_BYTES
from ecgarc.container.table import ANCHOR, PAGE_BYTES, ROW, SUMS, side_crc
from ecgarc.errors import Error


class StoredBlock(NamedTuple):
    """A block's row of the table, with its sizes and CRCs, and its bytes in the order of their datasets."""

    row: bytes
    parts: tuple[bytes, ...]

    @classmethod
    def of(cls, block: Block) -> "StoredBlock":
        side = (block.parameters, block.durations, block.permutation, block.centroid_models)
        parts = (*side, block.spiht, block.exact)
        try:
            crcs = (side_crc(block.frames, side), crc32(block.spiht), crc32(block.exact))
            row = ROW.pack(block.frames, *map(len, parts), *crcs)
        except (OverflowError, struct.error):
            row = b""
        if not (row and 0 < block.frames <= MAX_BLOCK_FRAMES and block.parameters):
            raise Error(
                f"a block of {block.frames} frames and {block.stored_bytes} bytes does not fit the format"
            )
        return cls(row, parts)


class TableWriter:
    def __init__(self, spools: Mapping[str, Spool]) -> None:
        self.rows = 0
        self.frames = 0
        self.crowded = False  # whether a sector of `exact` may hold parts of more than three blocks
        self._spools = {name: spools[name] for name in (*BLOCK_DATASETS, "blocks", "block_index")}
        self._page = b""
        self._anchor = self._sums()
        self._last_exact = SECTOR_BYTES

    def append(self, block: StoredBlock) -> None:
        for dataset, part in zip(BLOCK_DATASETS, block.parts, strict=True):
            self._spools[dataset].append(part)
        if exact := len(block.parts[-1]):
            self.crowded |= self._last_exact + exact < SECTOR_BYTES
            self._last_exact = exact
        self.rows += 1
        self.frames += ROW.unpack(block.row)[0]
        self._page += block.row
        if len(self._page) == PAGE_BYTES:
            self._end_page()

    def add_run(self, blocks: Iterable[StoredBlock]) -> BlockRun:
        first, origin = self.rows, self.frames
        for block in blocks:
            self.append(block)
        return self.run_since(first, origin)

    def run_since(self, first: int, origin: int) -> BlockRun:
        """The blocks added since the table had so many rows and frames."""
        return BlockRun(first, self.rows - first, origin, self.frames - origin)

    def savepoint(self) -> Callable[[], None]:
        """A function that takes back all blocks that are added from now on."""
        state = vars(self).copy()
        marks = [(spool, spool.size, spool.crc) for spool in self._spools.values()]

        def take_back() -> None:
            vars(self).update(state)
            for spool, size, crc in marks:
                spool.rewind(size, crc)

        return take_back

    def finish(self) -> None:
        if self._page:
            self._end_page()
        self._end_page()  # an empty page, whose index row has the totals

    def _sums(self) -> tuple[int, ...]:
        return (self.frames, *(self._spools[dataset].size for dataset in BLOCK_DATASETS))

    def _end_page(self) -> None:
        self._spools["blocks"].append(self._page)
        self._spools["block_index"].append(sealed(ANCHOR.pack(*self._anchor, crc32(self._page))))
        self._page, self._anchor = b"", self._sums()


class TrackWriter:
    """Takes the blocks of one entry's tracks side by side. Closed before `finish`, it leaves none behind.

    A track's blocks must follow one another, so only the first track's go straight into the table. The
    others wait in spools.
    """

    def __init__(self, table: TableWriter, tracks: int, spool_beside: object) -> None:
        self._table = table
        self._tracks = tracks
        self._start = table.rows, table.frames
        self._take_back: Callable[[], None] | None = table.savepoint()
        self._waiting = {track: Spool(spool_beside) for track in range(1, tracks)}

    def append(self, track: int, block: StoredBlock) -> None:
        if track == 0:
            self._table.append(block)
        else:
            self._waiting[track].append(b"".join((block.row, *block.parts)))

    def finish(self) -> list[BlockRun]:
        runs = [self._table.run_since(*self._start)] if self._tracks else []
        runs += [self._table.add_run(_spooled_blocks(spool)) for spool in self._waiting.values()]
        self._take_back = None
        return runs

    def close(self) -> None:
        if self._take_back:
            self._take_back()
        for spool in self._waiting.values():
            spool.close()


def _spooled_blocks(spool: Spool) -> Iterator[StoredBlock]:
    offset = 0
    while offset < spool.size:
        row = spool.read(offset, ROW_BYTES)
        offset += ROW_BYTES
        parts = []
        for size in ROW.unpack(row)[1:SUMS]:
            parts.append(spool.read(offset, size))
            offset += size
        yield StoredBlock(row, tuple(parts))
