"""The block codec of FORMAT.md, from "Which places hold coefficients" to "From coefficients to waves"."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from itertools import accumulate, product

import numpy as np
from block_fields import (
    Lead,
    Mixing,
    Models,
    Parameters,
    Transform,
    at_most,
    ceil,
    clamp,
    frames_of,
    read_durations,
    read_models,
    read_order,
    top,
    w32,
)

Node = tuple[int, int, int]

# Which places hold coefficients


def bands(n: int, levels: int, width: int) -> list[range]:
    """The places of a line's high bands 0, 1 and so on, and last those of its low band."""
    high = [range(width >> (i + 1), (width >> (i + 1)) + ceil(n, i) // 2) for i in range(levels)]
    return [*high, range(ceil(n, levels))]


def pairs(depth: int, height: int) -> Iterator[tuple[int, int, int]]:
    """For a column, from the top level down: a live place b, and the two stack items that it belongs to."""
    for i in reversed(range(top(depth))):
        for p in range(depth >> (i + 1)):
            if (j := (2 * p + 1) << i) < height:
                yield (depth >> (i + 1)) + p, j - 2**i, j


# The SPIHT stream

FIRST_VALUES = [
    *(15, 14, 14, 13, 13, 12, 12, 11, 10, 9, 9, 9),
    *(12, 11, 11, 11, 10, 10, 9, 9, 9, 9, 8, 8),
    *(15, 15, 14, 14, 14, 13, 12, 11, 10, 10, 10, 9),
    *(27 * [8]),
    *(10, 14, 13, 12, 10),
    *(6 * [11, 10, 5, 3, 9, 8, 4, 2, 7, 7, 4, 3]),
    *(1, 1, 1, 1, 15, 14, 11, 7, 14, 13, 10, 6, 13, 11, 9, 5, 11, 9, 7, 4, 9, 8, 6, 4),
]
ACTIVITY_STEPS = (1, 2, 3, 5, 7, 10, 15, 22, 33, 47, 66)


class Stop(Exception):
    """The bytes at hand do not settle a decision."""


class Decisions:
    def __init__(self, prefix: bytes) -> None:
        self.bytes = iter(prefix)
        self.states: dict[tuple[int, int], tuple[int, int]] = {}
        self.low = self.slack = 0
        self.range = 2**32
        for _ in range(4):
            self.take()

    def take(self) -> None:
        byte = next(self.bytes, None)
        if byte is not None:
            self.low = (self.low << 8) + byte
        else:
            self.low <<= 8
            self.slack = (self.slack << 8) + 255

    def decide(self, kind: int, band: int) -> int:
        count, p = self.states.get((kind, band), (12, 4096 * FIRST_VALUES[kind]))
        bound = (self.range >> 16) * p
        if self.low >= bound:
            bit, self.low, self.range = 1, self.low - bound, self.range - bound
        elif self.low + self.slack < bound:
            bit, self.range = 0, bound
        else:
            raise Stop
        p += (((256 if bit else 65280) - p) * (32768 // count)) >> 15
        self.states[kind, band] = min(count + 1, 250), p
        while self.range < 2**24:
            self.range <<= 8
            self.take()
        return bit


class Tree:
    """Nodes outside the array are counted like any other, but never read."""

    def __init__(
        self, shape: Node, live: set[tuple[int, int]], band: Callable[[int], int], decisions: Decisions
    ) -> None:
        self.shape, self.live, self.band, self.decide = shape, live, band, decisions.decide
        self.value: dict[Node, int] = defaultdict(int)
        self.magnitude: dict[Node, int] = defaultdict(int)
        self.activity: dict[Node, int] = defaultdict(int)
        self.splits: dict[Node, int] = defaultdict(int)
        self.pixels = [(0, 0, 0)]
        self.sets = [((0, 0, 0), "descendants")]
        self.found: list[Node] = []
        self.admitted_in: dict[Node, int] = {}
        self.reaches = cache(self.search)

    def offspring(self, node: Node) -> list[Node]:
        axes = [range(2 * i, min(2 * i + 2, size)) for i, size in zip(node, self.shape, strict=True)]
        return [(c, b, t) for c, b, t in product(*axes) if (c, b, t) != (0, 0, 0)]

    def search(self, node: Node, g: int) -> bool:
        if node == (0, 0, 0) or (g <= 0 and node[1:] in self.live):
            return True
        return any(self.reaches(child, g - 1) for child in self.offspring(node))

    def level(self, node: Node, plane: int) -> int:
        return bisect_right(ACTIVITY_STEPS, self.activity[node] >> min(plane, 9))

    def near(self, node: Node) -> int:
        return min((self.splits[node] + 1) >> 1, 3)

    def sort_pixels(self, plane: int, threshold: int) -> None:
        pixels, self.pixels = self.pixels, []
        for node in pixels:
            self.sort_pixel(node, 0, plane, threshold)

    def sort_pixel(self, node: Node, first_kind: int, plane: int, threshold: int) -> int:
        bit = self.decide(first_kind + self.level(node, plane), self.band(node[2]))
        if bit:
            self.admit(node, plane, threshold)
        else:
            self.pixels.append(node)
        return bit

    def sort_sets(self, plane: int, threshold: int) -> None:
        staying = []
        for node, members in self.sets:  # which grows meanwhile
            sort = self.sort_descendants if members == "descendants" else self.sort_grandchildren
            if not sort(node, plane, threshold):
                staying.append((node, members))
        self.sets = staying

    def sort_descendants(self, node: Node, plane: int, threshold: int) -> bool:
        own = min(abs(self.value[node]) // threshold, 2)
        kind = 68 + ((self.level(node, plane) >> 1) * 3 + own) * 4 + self.near(node)
        if not self.decide(kind, self.band(node[2])):
            return False
        self.split(node)
        any_found = 0
        for child in self.offspring(node):
            if child[1:] in self.live:
                any_found |= self.sort_pixel(child, 12 + 12 * any_found, plane, threshold)
        if self.reaches(node, 2):
            self.sets.append((node, "grandchildren"))
        return True

    def sort_grandchildren(self, node: Node, plane: int, threshold: int) -> bool:
        planes = [self.admitted_in[child] for child in self.offspring(node) if child in self.admitted_in]
        weight = sum(2 ** (q - plane) for q in planes)
        size = min(top(3 * weight), 5) if weight else 0
        if not self.decide(140 + size * 4 + self.near(node), self.band(node[2])):
            return False
        self.split(node)
        self.sets += [(child, "descendants") for child in self.offspring(node) if self.reaches(child, 1)]
        return True

    def split(self, node: Node) -> None:
        c, b, t = node
        for other in (c, b, t - 1), (c, b, t + 1), (c, b - 1, t), (c, b + 1, t), (c + 1, b, t):
            self.splits[other] += 1

    def sign(self, node: Node) -> int:
        return clamp(self.value[node], -1, 1)

    def admit(self, node: Node, plane: int, threshold: int) -> None:
        c, b, t = node
        kind = 49 + 9 * self.sign((c, b, t - 1)) + 3 * self.sign((c, b, t + 1)) + self.sign((c, b - 1, t))
        negative = self.decide(kind, self.band(t))
        self.magnitude[node] = 1
        self.value[node] = (-1 if negative else 1) * ((22 * threshold) >> 4)
        self.found.append(node)
        self.admitted_in[node] = plane
        neighbours = {
            6: [(c, b, t - 1), (c, b, t + 1)],
            4: [(c, b - 1, t), (c, b + 1, t), (c - 1, b, t)],
            2: [(c, b, t - 2), (c, b, t + 2), (c, b - 2, t), (c, b + 2, t), (c + 1, b, t)],
            1: [(c, b, 2 * t), (c, b, 2 * t + 1), (c, 2 * b, t), (c, 2 * b + 1, t)],
        }
        for weight, others in neighbours.items():
            for other in others:
                self.activity[other] += weight << min(plane, 9)

    def refine(self, node: Node, plane: int, threshold: int) -> None:
        kind = 64 + self.level(node, plane) // 3 if self.magnitude[node] == 1 else 63
        self.magnitude[node] = 2 * self.magnitude[node] + self.decide(kind, 0)
        self.value[node] = self.sign(node) * (((16 * self.magnitude[node] + 7) * threshold) >> 4)

    def array(self) -> np.ndarray:
        values = np.zeros(self.shape, np.int64)
        for node in self.found:
            values[node] = self.value[node]
        return values


def decode_stream(trees: list[Tree], transform: Transform) -> int:
    """Fill the trees' values, and return the limit."""
    threshold = transform.step
    with suppress(Stop):
        for plane in reversed(range(transform.planes)):
            threshold = transform.step << plane
            old = [list(tree.found) for tree in trees]
            for tree in trees:
                tree.sort_pixels(plane, threshold)
            for tree in trees:
                tree.sort_sets(plane, threshold)
            for tree, nodes in zip(trees, old, strict=True):
                for node in nodes:
                    tree.refine(node, plane, threshold)
    return threshold


# From coefficients to waves. Arrays are int64, and their first axis is the component.


def mul(a: np.ndarray, f: int) -> np.ndarray:
    return w32((w32(a) * f + 32768) >> 16)


def undo_columns(cube: np.ndarray, reaching: dict[int, list[int]], models: Models) -> np.ndarray:
    components, depth, _ = cube.shape
    lines = np.zeros_like(cube)
    for t, places in reaching.items():
        stack = {0: cube[:, 0, t]}
        for b, left, right in pairs(depth, len(places)):
            x, y = stack[left], cube[:, b, t]
            stack[left], stack[right] = mul(x + y, 46341), mul(x - y, 46341)
        for item, place in enumerate(places):
            model = [models.values.get((models.clusters[place], c, t), 0) for c in range(components)]
            lines[:, place, t] = w32(stack[item] + model)
    return lines


def merge(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    if high.shape[1] == 0:
        return low

    def beside_low() -> np.ndarray:
        k = np.arange(low.shape[1])
        return high.take(k - 1, axis=1, mode="clip") + high.take(k, axis=1, mode="clip")

    def beside_high() -> np.ndarray:
        k = np.arange(high.shape[1])
        return low.take(k, axis=1, mode="clip") + low.take(k + 1, axis=1, mode="clip")

    low, high = mul(low, 57007), mul(high, 75340)
    low = w32(low - mul(beside_low(), 29066))
    high = w32(high - mul(beside_high(), 57862))
    low = w32(low - mul(beside_low(), -3472))
    high = w32(high - mul(beside_high(), -103949))
    result = np.empty((len(low), low.shape[1] + high.shape[1]), np.int64)
    result[:, 0::2], result[:, 1::2] = low, high
    return result


def transform_back(line: np.ndarray, n: int, levels: int) -> np.ndarray:
    *highs, values = (line[:, band.start : band.stop] for band in bands(n, levels, line.shape[1]))
    for high in reversed(highs):
        values = merge(values, high)
    return values


def bend(y: list[int], f: int, d: int, h: int, ramp: int) -> None:
    g = clamp(h, -1, 1) * (256 * abs(h) // ramp)
    for i in range(ramp):
        y[f + d * i] = w32(y[f + d * i] + ((g * (ramp - i)) >> 8))


def mend_seams(y: list[int], lengths: list[int], ramp: int, limit: int) -> None:
    for f, before, after in zip(accumulate(lengths), lengths, lengths[1:], strict=False):
        if min(before, after) >= 2 * ramp + 2:
            jump = 2 * (y[f] - y[f - 1]) - (y[f + 1] - y[f]) - (y[f - 1] - y[f - 2])
            h = clamp(jump >> 2, -limit, limit)
            bend(y, f - 1, -1, h, ramp)
            bend(y, f, +1, -h, ramp)


def knot_count(frames: int) -> int:
    return ((frames - 1) >> 4) + 2


def baseline_of(line: np.ndarray, frames: int, dropped: int) -> np.ndarray:
    count = knot_count(frames)
    knots = transform_back(line, ceil(count, dropped), 3)
    for i in reversed(range(dropped)):
        knots = merge(knots, np.zeros((len(line), ceil(count, i) // 2), np.int64))
    f = np.arange(frames)
    k = f >> 4
    return w32(16 * knots[:, k] + (knots[:, k + 1] - knots[:, k]) * (f & 15)) >> 6


def mend_ends(y: list[int], ends: list[int], ramp: int, limit: int) -> None:
    if len(y) >= 2 * ramp:
        bend(y, 0, +1, clamp(ends[0] - y[0], -limit, limit), ramp)
        bend(y, len(y) - 1, -1, clamp(ends[1] - y[-1], -limit, limit), ramp)


def mix(components: np.ndarray, mixing: Mixing, lead_count: int) -> np.ndarray:
    own = np.array(mixing.entries, np.int64) << np.array(mixing.exponents, np.int64)[:, None]
    matrix = np.zeros((lead_count, len(components)), np.int64)
    matrix[mixing.independent] = own
    for lead, weights in mixing.weights.items():
        matrix[lead] = w32((np.array(weights, np.int64) @ own) >> 12)
    return (matrix @ components) >> mixing.shift


def decode_components(frames: int, parts: dict[str, bytes], transform: Transform) -> np.ndarray:
    count, levels = len(transform.ends), transform.levels
    lengths = read_durations(parts["durations"], frames)
    order = read_order(parts["permutations"], len(lengths))
    width = ceil(max(lengths), max(levels, 3)) << max(levels, 3)
    depth = 1 << (len(lengths) - 1).bit_length()
    at_most(count * depth * width, 2**24, "the cube's size")
    models = read_models(parts["centroid_models"], len(lengths), count, width)

    reaching = defaultdict(list)
    for place, row in enumerate(order):
        for t in frames_of(bands(lengths[row], levels, width)):
            reaching[t].append(place)
    live = {(0, t) for t in reaching}
    live |= {(b, t) for t, places in reaching.items() for b, _, _ in pairs(depth, len(places))}
    slow = ceil(knot_count(frames), transform.dropped)
    slow_width = ceil(slow, 3) << 3
    slow_live = {(0, t) for t in frames_of(bands(slow, 3, slow_width))}

    decisions = Decisions(parts["spiht"])
    baseline = Tree((count, 1, slow_width), slow_live, lambda t: 8, decisions)
    cube = Tree((count, depth, width), live, lambda t: min(top(t // (width >> levels)) + 1, 7), decisions)
    limit = decode_stream([baseline, cube], transform)

    lines = undo_columns(cube.array(), reaching, models)
    rows = [transform_back(lines[:, order.index(row)], n, levels) for row, n in enumerate(lengths)]
    components = np.hstack(rows).tolist()
    for y in components:
        mend_seams(y, lengths, transform.ramp, limit)
    components = w32(components + baseline_of(baseline.array()[:, 0], frames, transform.dropped)).tolist()
    for y, ends in zip(components, transform.ends, strict=True):
        mend_ends(y, ends, transform.ramp, limit)
    return np.array(components, np.int64)


def decode_waves(frames: int, parts: dict[str, bytes], parameters: Parameters) -> np.ndarray:
    waves = np.array([[256 * lead.mean] * frames for lead in parameters.leads], np.int64)
    if parameters.mixing and parameters.transform:
        waves += mix(decode_components(frames, parts, parameters.transform), parameters.mixing, len(waves))
    return waves


def round_waves(waves: np.ndarray, leads: list[Lead]) -> np.ndarray:
    samples = (waves + 128) >> 8
    for row, lead in zip(samples, leads, strict=True):
        row[:] = row.clip(lead.lowest, lead.highest)
        row[frames_of(lead.invalid)] = lead.marker
    return samples
