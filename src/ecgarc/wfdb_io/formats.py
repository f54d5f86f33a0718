"""The WFDB signal formats: bytes to samples and back."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray

from ecgarc.errors import Error

Row = NDArray[np.int32]
Bytes = NDArray[np.uint8]
Buffer = bytes | bytearray | memoryview | Bytes
# A packed group holds two or three samples. Lane k is the k-th sample of every group.
Lanes = Sequence[Row]

# Groups run across frames, so only every sixth frame is sure to start one in every format.
FRAME_STEP = 6
# Samples converted at a time. That is a whole span, since threads wait for each other after every NumPy call.
PIECE_SAMPLES = 1 << 22


class Format(NamedTuple):
    """Valid samples lie in `lowest..highest`. `sizes[n]` bytes hold the first n samples of a group."""

    bits: int
    lowest: int
    highest: int
    invalid: int | None
    sizes: tuple[int, ...] = ()


def _twos_complement(bits: int, *sizes: int) -> Format:
    half = 1 << bits - 1
    return Format(bits, 1 - half, half - 1, -half, sizes)


FORMATS = {
    0: _twos_complement(16),
    8: Format(32, -(2**31), 2**31 - 1, None, (0, 1)),
    16: _twos_complement(16, 0, 2),
    24: _twos_complement(24, 0, 3),
    32: _twos_complement(32, 0, 4),
    61: _twos_complement(16, 0, 2),
    80: _twos_complement(8, 0, 1),
    160: _twos_complement(16, 0, 2),
    212: _twos_complement(12, 0, 2, 3),
    310: _twos_complement(10, 0, 2, 4, 4),
    311: _twos_complement(10, 0, 2, 3, 4),
    508: _twos_complement(8),
    516: _twos_complement(16),
    524: _twos_complement(24),
}
# Each with the plain format of its width, for copies: the same samples need not give the same FLAC bytes.
FLAC_FORMATS = {508: 80, 516: 16, 524: 24}
NULL_FORMAT = 0
DIFFERENCE_FORMAT = 8

# Formats whose bytes are an array of one NumPy type, and the top bit that offset binary flips.
_PLAIN = {8: "i1", 16: "<i2", 32: "<i4", 61: ">i2", 80: "i1", 160: "<i2"}
_FLIPPED = {80: -128, 160: -32768}


def checksum(samples: NDArray[Any]) -> int:
    """The sum of the samples. Sums of spans add up; a header holds the low 16 bits."""
    return int(samples.sum(dtype=np.int64))


def _field(words: Row, low: int, bits: int, out: Row) -> None:
    """The signed field of `bits` bits that starts at bit `low`."""
    np.left_shift(words, 32 - low - bits, out=out)
    out >>= 32 - bits


def _triples(data: Bytes) -> Row:
    """Each three bytes as the low end of a word, whose top byte means nothing."""
    padded = np.empty(len(data) + 1, np.uint8)
    padded[:-1] = data
    return np.ndarray(len(data) // 3, "<i4", padded, strides=3).astype(np.int32)


def _store_triples(low: Row, high: Row, out: Bytes) -> None:
    np.ndarray(len(low), "<u2", out, strides=3)[:] = low
    out[2::3] = high


def _unpack_24(data: Bytes, lanes: Lanes) -> None:
    _field(_triples(data), 0, 24, lanes[0])


def _pack_24(lanes: Lanes, out: Bytes) -> None:
    _store_triples(lanes[0], lanes[0] >> 16, out)


def _unpack_212(data: Bytes, lanes: Lanes) -> None:
    words = _triples(data)
    _field(words, 0, 12, lanes[0])
    # The second sample's high four bits lie below its low eight. One product moves both to the word's top.
    words &= 0xFFF000
    words *= 1 << 16 | 1 << 4
    np.right_shift(words, 20, out=lanes[1])


def _pack_212(lanes: Lanes, out: Bytes) -> None:
    low = lanes[1] & 0xF00
    low <<= 4
    low |= lanes[0] & 0xFFF
    _store_triples(low, lanes[1], out)


def _unpack_310(data: Bytes, lanes: Lanes) -> None:
    words = data.view("<i4")
    first, second, third = lanes
    _field(words, 1, 10, first)
    _field(words, 17, 10, second)
    third[:] = (words >> 27) << 5 | (words >> 11) & 0x1F


def _pack_310(lanes: Lanes, out: Bytes) -> None:
    first, second, third = (lane & 0x3FF for lane in lanes)
    out.view("<i4")[:] = first << 1 | (third & 0x1F) << 11 | second << 17 | (third >> 5) << 27


def _unpack_311(data: Bytes, lanes: Lanes) -> None:
    for low, lane in zip((0, 10, 20), lanes, strict=True):
        _field(data.view("<i4"), low, 10, lane)


def _pack_311(lanes: Lanes, out: Bytes) -> None:
    first, second, third = (lane & 0x3FF for lane in lanes)
    out.view("<i4")[:] = first | second << 10 | third << 20


_UNPACK: dict[int, Callable[[Bytes, Lanes], None]] = {
    24: _unpack_24,
    212: _unpack_212,
    310: _unpack_310,
    311: _unpack_311,
}
_PACK: dict[int, Callable[[Lanes, Bytes], None]] = {
    24: _pack_24,
    212: _pack_212,
    310: _pack_310,
    311: _pack_311,
}


@dataclass(frozen=True)
class Packing:
    """How one file lays out its signals. Spans start at a multiple of `FRAME_STEP` and end anywhere."""

    format: int
    samples_per_frame: tuple[int, ...]

    @property
    def flac(self) -> bool:
        return self.format in FLAC_FORMATS

    @property
    def width(self) -> int:
        """Samples in a frame."""
        return sum(self.samples_per_frame)

    def size(self, frames: int) -> int:
        """The fewest bytes that hold so many frames."""
        sizes = FORMATS[self.format].sizes
        groups, rest = divmod(frames * self.width, len(sizes) - 1)
        return groups * sizes[-1] + sizes[rest]

    def frames_in(self, size: int) -> int:
        """The whole frames in so many bytes."""
        sizes = FORMATS[self.format].sizes
        groups, rest = divmod(max(size, 0), sizes[-1])
        return (groups * (len(sizes) - 1) + sum(n <= rest for n in sizes[1:])) // self.width

    def decode(
        self, data: Buffer, frames: int, previous: Sequence[int] = (), out: Sequence[Row] | None = None
    ) -> list[Row]:
        """One row for each signal. Format 8 adds its differences to `previous`."""
        stored = np.frombuffer(data, np.uint8)
        if len(stored) < self.size(frames):
            raise Error(f"{len(stored):,} bytes are too few for {frames:,} frames: the file is cut off")
        rows = [np.empty(frames * n, np.int32) for n in self.samples_per_frame] if out is None else list(out)
        for start, stop in self._pieces(frames):
            piece = stored[self.size(start) : self.size(stop)]
            self._unpack(piece, stop - start, self._slices(rows, start, stop))
        if self.format == DIFFERENCE_FORMAT and frames:
            for row, value in zip(rows, previous or [0] * len(rows), strict=True):
                row[:1] += np.int64(value).astype(np.int32)
                np.cumsum(row, dtype=np.int32, out=row)
        return rows

    def encode(self, rows: Sequence[Row], previous: Sequence[int] = ()) -> Bytes:
        """The inverse of `decode`, for samples within the format's range."""
        frames = len(rows[0]) // self.samples_per_frame[0]
        if self.format == DIFFERENCE_FORMAT:
            rows = [_differences(r, v) for r, v in zip(rows, previous or [0] * len(rows), strict=True)]
        out = np.empty(self._padded(self.size(frames)), np.uint8)
        for start, stop in self._pieces(frames):
            place = out[self.size(start) : self._padded(self.size(stop))]
            self._pack(self._slices(rows, start, stop), stop - start, place)
        return out[: self.size(frames)]

    def _padded(self, size: int) -> int:
        return size + -size % FORMATS[self.format].sizes[-1]

    def _pieces(self, frames: int) -> Iterator[tuple[int, int]]:
        step = max(PIECE_SAMPLES // self.width // FRAME_STEP, 1) * FRAME_STEP
        return ((start, min(start + step, frames)) for start in range(0, frames, step))

    def _slices(self, rows: Sequence[Row], start: int, stop: int) -> list[Row]:
        return [row[start * n : stop * n] for row, n in zip(rows, self.samples_per_frame, strict=True)]

    def _unpack(self, data: Bytes, frames: int, rows: list[Row]) -> None:
        if self.format in _PLAIN:
            flat = data.view(_PLAIN[self.format])
            self._deal(flat ^ _FLIPPED[self.format] if self.format in _FLIPPED else flat, frames, rows)
        elif self._lanes_are_rows:
            _UNPACK[self.format](data, rows)
        else:
            if missing := self._padded(len(data)) - len(data):
                data = np.concatenate([data, np.zeros(missing, np.uint8)])
            flat, lanes = self._in_file_order(frames)
            _UNPACK[self.format](data, lanes)
            self._deal(flat, frames, rows)

    def _pack(self, rows: list[Row], frames: int, out: Bytes) -> None:
        if self.format in _PLAIN:
            flat = out.view(_PLAIN[self.format])
            self._interleave(rows, frames, flat)
            if self.format in _FLIPPED:
                flat ^= _FLIPPED[self.format]
        elif self._lanes_are_rows:
            _PACK[self.format](rows, out)
        else:
            flat, lanes = self._in_file_order(frames)
            self._interleave(rows, frames, flat)
            _PACK[self.format](lanes, out)

    @property
    def _lane_count(self) -> int:
        return len(FORMATS[self.format].sizes) - 1

    @property
    def _lanes_are_rows(self) -> bool:
        return self.samples_per_frame == (1,) * self._lane_count

    def _in_file_order(self, frames: int) -> tuple[Row, Lanes]:
        """Room for samples in whole groups, and its lanes."""
        count, lanes = frames * self.width, self._lane_count
        flat = np.empty(count + -count % lanes, np.int32)
        flat[count:] = 0
        return flat, [flat[lane::lanes] for lane in range(lanes)]

    def _deal(self, flat: NDArray[Any], frames: int, rows: list[Row]) -> None:
        for samples, places in self._pairs(rows, frames, flat):
            samples[:] = places

    def _interleave(self, rows: list[Row], frames: int, flat: NDArray[Any]) -> None:
        for samples, places in self._pairs(rows, frames, flat):
            # An assignment would go frame by frame, in loops too short to be fast.
            np.positive(samples.astype(flat.dtype, copy=False), out=places, order="C")

    def _pairs(self, rows: list[Row], frames: int, flat: NDArray[Any]) -> Iterator[tuple[Row, NDArray[Any]]]:
        """Views of the rows, each with its places among samples in file order."""
        columns = flat[: frames * self.width].reshape(frames, -1).T
        if self.width == len(rows) and (table := _as_table(rows)) is not None:
            yield table, columns
            return
        counts = self.samples_per_frame
        for row, end, count in zip(rows, accumulate(counts), counts, strict=True):
            yield row.reshape(frames, count).T, columns[end - count : end]


def _as_table(rows: Sequence[Row]) -> Row | None:
    """One view of just these rows, if they are evenly spaced within one array, as a track's leads are."""
    first = rows[0]
    kinds = {(id(row.base), row.dtype, row.shape, row.strides) for row in rows}
    if first.base is None or len(kinds) > 1:
        return None
    steps = {b - a for a, b in pairwise(row.__array_interface__["data"][0] for row in rows)}
    if len(steps) != 1:
        return None
    return as_strided(first, (len(rows), len(first)), (steps.pop(), *first.strides))


def _differences(row: Row, previous: int) -> Row:
    steps = np.diff(row, prepend=np.int64(previous).astype(np.int32))
    if len(steps) and not -128 <= steps.min() <= steps.max() <= 127:
        raise Error("format 8 cannot hold a step of more than 127 units between samples")
    return steps
