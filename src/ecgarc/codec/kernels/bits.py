"""Side information as plain bits: Exp-Golomb numbers, lists of them, permutations and ladder gaps."""

import cython
import numpy as np
from cython import longlong as i64
from cython import ulonglong as u64
from cython.cimports.intrinsics import has_avx2, top_bit

from ecgarc.errors import DamagedArchive

# Every number is below 2**48, so that sums of them stay far inside 64 bits.
NUMBER_BITS = cython.declare(cython.const[cython.int], 48)
ORDER_BITS = cython.declare(cython.const[cython.int], 5)
PHASE_BITS = cython.declare(cython.const[cython.int], 16)


def cpu_has_avx2() -> bool:
    return has_avx2()


@cython.cfunc
def fold(value: i64) -> u64:
    return (value << 1) ^ (value >> 63)


@cython.cfunc
def unfold(value: i64) -> i64:
    return (value >> 1) ^ -(value & 1)


@cython.cfunc
def best_order(values: i64[::1]) -> cython.int:
    best: cython.int = 0
    least: i64 = -1
    for order in range(1 << ORDER_BITS):
        cost: i64 = 0
        for i in range(values.shape[0]):
            cost += 2 * top_bit((values[i] >> order) + 1) + order
        if least < 0 or cost < least:
            best, least = order, cost
        elif cost > least + 2 * values.shape[0]:
            break
    return best


@cython.final
@cython.cclass
class Writer:
    """Collects bits, the most significant of each byte first."""

    data: bytearray
    pending: u64
    count: cython.int

    def __init__(self) -> None:
        self.data = bytearray()

    @cython.ccall
    @cython.exceptval(check=True)
    def bits(self, value: u64, count: cython.int) -> cython.void:
        self.pending = (self.pending << count) | value
        self.count += count
        while self.count >= 8:
            self.count -= 8
            self.data.append((self.pending >> self.count) & 255)

    @cython.ccall
    @cython.exceptval(check=True)
    def unsigned(self, value: i64, order: cython.int = 0) -> cython.void:
        if value < 0 or value >> (NUMBER_BITS - 1):
            raise OverflowError(f"{value} does not fit the side information")
        shifted: u64 = value + (cython.cast(i64, 1) << order)
        width = top_bit(shifted)
        self.bits(0, width - order)
        self.bits(shifted, width + 1)

    def signed(self, value: i64) -> None:
        self.unsigned(fold(value))

    def unsigned_list(self, numbers: object) -> None:
        values: i64[::1] = np.array(numbers, np.int64)
        if values.shape[0]:
            order = best_order(values)
            self.bits(order, ORDER_BITS)
            for i in range(values.shape[0]):
                self.unsigned(values[i], order)

    def signed_list(self, numbers: object) -> None:
        folded = np.array(numbers, np.int64)
        values: i64[::1] = folded
        for i in range(values.shape[0]):
            values[i] = fold(values[i])
        self.unsigned_list(folded)

    def places(self, rising: i64[::1], order: cython.int = 0) -> None:
        """How many there are, then the gaps between them."""
        self.unsigned(rising.shape[0], order)
        self.unsigned_list([rising[i] - (rising[i - 1] + 1 if i else 0) for i in range(rising.shape[0])])

    def levels(self, lines: cython.int[:, :], places: i64[::1], step: i64) -> None:
        """One list of what each line holds at these places, in steps."""
        self.signed_list(
            [lines[line, places[i]] // step for line in range(lines.shape[0]) for i in range(places.shape[0])]
        )

    def cuts(self, cuts: i64[::1]) -> None:
        """The first row's length, then the change from each to the next. The last takes the frames that are left."""
        if cuts.shape[0] > 2:
            self.unsigned(cuts[1] - 1, 8)
            numbers = np.empty(cuts.shape[0] - 3, np.int64)
            changes: i64[::1] = numbers
            for i in range(changes.shape[0]):
                changes[i] = cuts[i + 2] - 2 * cuts[i + 1] + cuts[i]
            self.signed_list(numbers)

    def permutation(self, order: i64[::1]) -> None:
        """Each element as its rank among those still unused, in a truncated binary code."""
        size = order.shape[0]
        for i in range(size):
            rank: i64 = 0
            for j in range(i + 1, size):
                rank += order[j] < order[i]
            width = top_bit(size - i)
            short: i64 = (2 << width) - (size - i)
            if rank < short:
                self.bits(rank, width)
            else:
                self.bits(rank + short, width + 1)

    def finish(self) -> bytes:
        self.bits(0, -self.count & 7)
        return bytes(self.data)


@cython.final
@cython.cclass
class Reader:
    """The inverse of `Writer`. Running out of bits, or a number over its limit, is damage."""

    data: bytes
    position: i64
    size: i64

    def __init__(self, data: object) -> None:
        self.data = bytes(data)
        self.size = 8 * len(self.data)

    @cython.ccall
    @cython.exceptval(-1)
    def bits(self, count: cython.int) -> i64:
        if self.position + count > self.size:
            raise DamagedArchive("a block's fields end early")
        data: cython.p_const_uchar = self.data
        value: i64 = 0
        for at in range(self.position, self.position + count):
            value = (value << 1) | ((data[at >> 3] >> (7 - (at & 7))) & 1)
        self.position += count
        return value

    @cython.cfunc
    @cython.exceptval(-1)
    def number(self, order: cython.int, most: i64) -> i64:
        width = order
        while not self.bits(1):
            width += 1
            if width >= NUMBER_BITS:
                raise DamagedArchive("a block holds a number that is too long")
        one: i64 = 1
        value = (one << width) + self.bits(width) - (one << order)
        if value > most:
            raise DamagedArchive(f"a block's field is {value}, over its limit of {most}")
        return value

    def unsigned(self, most: i64, order: cython.int = 0) -> int:
        return self.number(order, most)

    def signed(self, most: i64) -> int:
        return unfold(self.number(0, 2 * most))

    def unsigned_list(self, count: i64, most: i64) -> object:
        if not 0 <= count <= self.size - self.position:
            raise DamagedArchive("a block's fields end early")
        numbers = np.empty(count, np.int64)
        values: i64[::1] = numbers
        order = self.bits(ORDER_BITS) if count else 0
        for i in range(count):
            values[i] = self.number(order, most)
        return numbers

    def signed_list(self, count: i64, most: i64) -> object:
        numbers = self.unsigned_list(count, 2 * most)
        values: i64[::1] = numbers
        for i in range(count):
            values[i] = unfold(values[i])
        return numbers

    def places(self, below: i64, order: cython.int = 0) -> object:
        numbers = self.unsigned_list(self.number(order, below), below)
        places: i64[::1] = numbers
        for i in range(places.shape[0]):
            places[i] += places[i - 1] + 1 if i else 0
            if places[i] >= below:
                raise DamagedArchive(f"a block names place {places[i]} of {below}")
        return numbers

    def levels(self, lines: cython.int[:, :], places: i64[::1], step: i64, most: i64) -> None:
        """Fills the lines, with zeros at all other places."""
        levels: i64[::1] = self.signed_list(lines.shape[0] * places.shape[0], most)
        lines[:, :] = 0
        for line in range(lines.shape[0]):
            for i in range(places.shape[0]):
                lines[line, places[i]] = cython.cast(cython.int, levels[line * places.shape[0] + i] * step)

    def cuts(self, rows: i64, frames: i64, longest: i64) -> object:
        numbers = np.empty(rows + 1, np.int64)
        cuts: i64[::1] = numbers
        cuts[0], cuts[rows] = 0, frames
        if rows > 1:
            cuts[1] = self.number(8, longest) + 1
            changes: i64[::1] = self.signed_list(rows - 2, longest)
            for i in range(rows - 2):
                cuts[i + 2] = changes[i] + 2 * cuts[i + 1] - cuts[i]
        return numbers

    def permutation(self, size: i64) -> object:
        numbers = np.empty(size, np.int64)
        order: i64[::1] = numbers
        for i in range(size):
            order[i] = i
        for i in range(size):
            width = top_bit(size - i)
            short: i64 = (2 << width) - (size - i)
            rank = self.bits(width)
            if rank >= short:
                rank = 2 * rank + self.bits(1) - short
            chosen = order[i + rank]
            for j in range(i + rank, i, -1):
                order[j] = order[j - 1]
            order[i] = chosen
        return numbers

    def rest(self) -> bytes:
        """The bytes after the last one that was touched."""
        return self.data[(self.position + 7) // 8 :]


def gap_range(cuts: i64[::1]) -> tuple:
    """The smallest and the largest difference between neighbours."""
    least: i64 = cuts[1] - cuts[0]
    most: i64 = least
    for i in range(2, cuts.shape[0]):
        least, most = min(least, cuts[i] - cuts[i - 1]), max(most, cuts[i] - cuts[i - 1])
    return least, most


@cython.cfunc
def next_phase(phase: i64, spacing: i64, gap: i64) -> i64:
    return min(max(phase + spacing - (gap << PHASE_BITS), 0), (1 << PHASE_BITS) - 1)


def ladder_surprises(used: i64[::1], strides: i64[::1], spacing: i64, out: i64[::1]) -> None:
    """How each gap differs from that of an even ladder, with `strides[i]` rungs from one used value to the next."""
    phase: i64 = 1 << (PHASE_BITS - 1)
    rung: i64 = 0
    for i in range(strides.shape[0]):
        distance = used[i + 1] - used[i]
        for left in range(strides[i] - 1, -1, -1):
            expected = (phase + spacing) >> PHASE_BITS
            gap = max(1, min(expected, distance - left)) if left else distance
            out[rung] = gap - expected
            phase = next_phase(phase, spacing, gap)
            distance -= gap
            rung += 1


def ladder_values(surprises: i64[::1], spacing: i64, first: i64, out: i64[::1]) -> None:
    phase: i64 = 1 << (PHASE_BITS - 1)
    out[0] = first
    for rung in range(surprises.shape[0]):
        gap = ((phase + spacing) >> PHASE_BITS) + surprises[rung]
        out[rung + 1] = out[rung] + gap
        phase = next_phase(phase, spacing, gap)
