"""A histogram of the magnitudes of coefficients, from which the encoder judges where a stream should end."""

import cython
from cython import cfunc, double
from cython import int as i32
from cython import longlong as i64
from cython import ulonglong as u64
from cython.cimports.intrinsics import top_bit
from cython.cimports.libc.math import log2

BINS = cython.declare(cython.const[i64], 1024)  # 32 an octave; the first has the zeros


@cfunc
def floor_of(index: i64) -> double:
    return ((32 + (index & 31)) << (index >> 5)) / 64.0 if index else 0.0


@cython.final
@cython.cclass
class Magnitudes:
    counts: i64[1024]
    total: i64

    def add(self, cube: i32[:, :, ::1], stride: i64) -> None:
        """Count every `stride`th coefficient."""
        values = cython.address(cube[0, 0, 0])
        probes = (cube.shape[0] * cube.shape[1] * cube.shape[2] + stride - 1) // stride
        for i in range(probes):
            doubled: u64 = 2 * min(abs(cython.cast(i64, values[i * stride])), 0x7FFFFFFF)
            octave = top_bit(doubled | 1)
            self.counts[32 * octave + (((doubled << 5) >> octave) & 31)] += 1
        self.total += probes

    def at_rank(self, rank: i64) -> float:
        """Counted from the largest."""
        for index in range(BINS - 1, 0, -1):
            rank -= self.counts[index]
            if rank < 0:
                return floor_of(index)
        return 0.0

    def within_error(self, squared_error: double) -> float:
        """Coefficients under a threshold are lost whole, and those over it are known to within it."""
        lost: double = 0
        over: i64 = self.total - self.counts[0]
        last: i64 = 32
        for index in range(32, BINS):
            if self.counts[index]:
                last, square = index, floor_of(index) * floor_of(index + 1)
                lost += square * self.counts[index]
                over -= self.counts[index]
                if lost + square / 12 * over >= squared_error:
                    break
        return floor_of(last)

    def within_bits(self, bits: double, bits_per_significant: double) -> float:
        """A significant coefficient costs so many bits for its place and sign, and one for each later plane."""
        octaves: double = 0
        over: i64 = 0
        for index in range(BINS - 1, 31, -1):
            if self.counts[index]:
                octave = log2(floor_of(index))
                octaves += octave * self.counts[index]
                over += self.counts[index]
                if octaves + (bits_per_significant - octave) * over >= bits:
                    return floor_of(index)
        return 1.0
