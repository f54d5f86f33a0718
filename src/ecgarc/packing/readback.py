"""The last check before an archive is published: it holds what was encoded.

The codec has decoded every block from its bytes, and those samples were held against the source. So
it is enough to read the file back as any reader would, and to find the same blocks and recipes.
"""

import hashlib
import zlib
from collections.abc import Mapping

from ecgarc.container.entries import Entry
from ecgarc.container.reader import ArchiveReader
from ecgarc.container.table import batches
from ecgarc.errors import DamagedArchive

EntryKey = tuple[bool, str]


class Seal:
    """Running checksums of an entry's blocks and patches, taken before they reach any disk."""

    def __init__(self) -> None:
        self._crcs: dict[int | str, int] = {}

    def add_row(self, track: int, row: bytes) -> None:
        """A row of the block table stands for its block, since it has the sizes and CRCs of the parts."""
        self._crcs[track] = zlib.crc32(row, self._crcs.get(track, 0))

    def add_patch(self, path: str, patch: bytes) -> None:
        if patch:
            self._crcs[path] = zlib.crc32(patch, self._crcs.get(path, 0))

    def close(self, entry: Entry) -> int:
        """One number, good within this process, so that 100,000 entries need not stay in memory."""
        files = tuple((file.path, file.size, file.sha256, file.recipe) for file in entry.files)
        return hash((files, frozenset(self._crcs.items())))


def entry_key(entry: Entry) -> EntryKey:
    return entry.is_record, entry.name


def check_archive(reader: ArchiveReader, seals: Mapping[EntryKey, int | None]) -> None:
    """An entry that was copied has no seal; reading it checks it against its source's checksums."""
    advice = "nothing was written; check the disk and memory, and try again"
    found = 0
    try:
        for entry in reader.entries():
            found += 1
            if seals.get(entry_key(entry), 0) not in (_read_entry(reader, entry), None):
                raise DamagedArchive(f"{entry.name} is not what was encoded")
    except DamagedArchive as error:
        raise DamagedArchive(f"{reader.name}: failed its own check ({error}); {advice}") from None
    if found != len(seals):
        raise DamagedArchive(
            f"{reader.name}: failed its own check ({found} of {len(seals)} entries); {advice}"
        )


def _read_entry(reader: ArchiveReader, entry: Entry) -> int:
    seal = Seal()
    for number, track in enumerate(entry.tracks):
        for rows in batches(reader.rows(track), reader.batch_bytes):
            reader.blocks(rows)  # raises unless their bytes are as the rows say
            seal.add_row(number, b"".join(row.to_bytes() for row in rows))
    for file in entry.files:
        digest = hashlib.sha256()
        for chunk in reader.iter_kept(file.kept):
            if file.recipe:
                seal.add_patch(file.path, chunk)
            else:
                digest.update(chunk)
        if file.kind == "file" and not file.recipe and digest.digest() != file.sha256:
            raise DamagedArchive(f"{file.path} has the wrong SHA-256")
    return seal.close(entry)
