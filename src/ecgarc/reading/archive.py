"""An open archive: a mapping of names to records."""

import os
from collections.abc import Iterator, Mapping
from itertools import islice
from numbers import Real
from typing import Any, BinaryIO, Self

from ecgarc.container.reader import ArchiveReader
from ecgarc.errors import Error
from ecgarc.parallel import thread_count
from ecgarc.reading.cache import DEFAULT_CACHE_BYTES, Cache
from ecgarc.reading.links import sole_master
from ecgarc.reading.origins import PackedOrigin
from ecgarc.reading.record import Record
from ecgarc.reading.tracks import Access
from ecgarc.text import plural

_NAMES_LISTED = 5


class UnknownRecord(Error, KeyError):
    """Also a `KeyError`, as a mapping must raise, but without the quotes that that puts round its text."""

    __str__ = Error.__str__


def listed_records(reader: ArchiveReader) -> str:
    """What an archive holds, for a message."""
    names = ", ".join(islice(reader.record_names(), _NAMES_LISTED))
    more = ", ..." * (reader.record_count > _NAMES_LISTED)
    return f"{plural(reader.record_count, 'record')} ({names}{more})" if names else "no records"


class Archive(Mapping[str, Record]):
    """Records in the order of their names. Threads may share one archive, and its records."""

    def __init__(self, reader: ArchiveReader, jobs: int = 1, cache_bytes: int = DEFAULT_CACHE_BYTES) -> None:
        self._reader = reader
        self._access = Access(reader, Cache(cache_bytes), jobs)

    # A mapping compares all its items; an open archive is only ever equal to itself.
    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def __repr__(self) -> str:
        return f"<ecgarc.Archive {self._reader.name!r}: {plural(len(self), 'record')}>"

    def __len__(self) -> int:
        return self._reader.record_count

    def __iter__(self) -> Iterator[str]:
        return iter(self._reader.record_names())

    def __getitem__(self, name: str) -> Record:
        if not isinstance(name, str):
            raise UnknownRecord(f"{self._reader.name}: a record's name is text; give {str(name)!r} in quotes")
        if (entry := self._reader.entry(name)) is None:
            raise UnknownRecord(
                f"{self._reader.name}: has no record {name!r}; it has {listed_records(self._reader)}"
            )
        return Record(PackedOrigin(self._access, entry))

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and self._reader.entry(name) is not None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def record(self, name: str | None = None) -> Record:
        """The record of that name, or with None the only one. A record and its segments count as one."""
        if name is not None:
            return self[name]
        if (only := self._only_name()) is None:
            advice = "name one" if len(self) else "unpack its files"
            raise Error(f"{self._reader.name}: has {listed_records(self._reader)}; {advice}")
        return self[only]

    def close(self) -> None:
        """A file object that was given to `open` stays open."""
        self._reader.close()
        self._access.cache.clear()

    def _only_name(self) -> str | None:
        return next(iter(self)) if len(self) == 1 else sole_master(self._reader)


def open(
    source: str | os.PathLike[str] | BinaryIO,
    *,
    jobs: int | None = None,
    cache_bytes: int = DEFAULT_CACHE_BYTES,
    storage_options: Mapping[str, Any] | None = None,
) -> Archive:
    """Open an archive from a path, an fsspec URL or a seekable binary file.

    Long reads decode on `jobs` threads (default: all cores). Up to `cache_bytes` of decoded blocks are kept.
    """
    threads = thread_count(jobs)
    if not isinstance(cache_bytes, Real) or cache_bytes < 0:
        raise Error(f"cache_bytes must be a number of bytes, not {cache_bytes!r}: give 0 for no cache")
    return Archive(ArchiveReader(source, storage_options=storage_options), threads, cache_bytes)
