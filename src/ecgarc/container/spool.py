"""Unnamed temporary files that hold an archive's parts until their sizes are known."""

import tempfile
from collections.abc import Iterator
from contextlib import suppress
from zlib import crc32

from ecgarc.atomic import scratch_folder, write_errors

_MEMORY_BYTES = 2**20  # a small archive never touches the disk before it is assembled
_PIECE_BYTES = 2**19  # stays in the processor's cache between being read, checked and written


class Spool:
    """Bytes on their way to `target`, with their running CRC. No kill leaves them behind."""

    def __init__(self, target: object) -> None:
        self.size = 0
        self.crc = 0
        self._target = target
        folder = str(scratch_folder(target))
        self._file = tempfile.SpooledTemporaryFile(_MEMORY_BYTES, dir=folder)  # noqa: SIM115
        self._at_end = True

    def append(self, data: bytes) -> int:
        """Add bytes, and return their offset."""
        with write_errors(self._target):
            if not self._at_end:
                self._file.seek(self.size)
                self._at_end = True
            self._file.write(data)
        self.crc = crc32(data, self.crc)
        self.size += len(data)
        return self.size - len(data)

    def rewind(self, size: int, crc: int) -> None:
        """Go back to an earlier size and CRC. What came after is overwritten or never read."""
        self.size, self.crc, self._at_end = size, crc, False

    def read(self, offset: int, length: int) -> bytes:
        self._at_end = False
        with write_errors(self._target):
            self._file.seek(offset)
            return self._file.read(min(length, self.size - offset))

    def pieces(self) -> Iterator[bytes]:
        return (self.read(offset, _PIECE_BYTES) for offset in range(0, self.size, _PIECE_BYTES))

    def close(self) -> None:
        with suppress(OSError):  # on a full disk, closing fails to flush bytes that are no longer wanted
            self._file.close()
