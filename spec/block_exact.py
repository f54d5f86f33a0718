"""The block codec of FORMAT.md: "The exact layer"."""

from bisect import bisect_right
from dataclasses import dataclass
from functools import cache
from itertools import accumulate

from block_fields import (
    Bits,
    Lead,
    Runs,
    at_most,
    clamp,
    frames_of,
    need,
    sat,
    signed,
    top,
    truncated_binary,
    w32,
    w64,
    within,
)

# The fields


@dataclass(frozen=True)
class Ladder:
    gaps: int
    spacing: int
    first: int
    rungs: list[int]


@dataclass(frozen=True)
class Predictor:
    tolerance: int
    steady: int
    slope_reach: int
    reaches: list[int]
    low_bits: int
    shift: int
    slope_shift: int
    size_shift: int
    precision: int
    weights: list[int]
    """The own weights, then the others."""
    own_count: int
    shape: int
    v: list[int]


@dataclass(frozen=True)
class Rule:
    from_levels: int
    weights: list[int]
    intercept: int


@dataclass(frozen=True)
class Stored:
    floor: int
    count: int


@dataclass(frozen=True)
class Plan:
    ladder: Ladder | None
    held: Runs
    held_values: list[int]
    method: Predictor | Rule | Stored


def read_plans(bits: Bits, leads: list[Lead], frames: int, has_preview: bool) -> dict[int, Plan]:
    plans: dict[int, Plan] = {}
    for number, lead in enumerate(leads):
        if lead.varying:
            ladder = read_ladder(bits, lead) if bits.bits(1) else None
            held = bits.runs(frames)
            held_values = within(bits.slist(len(held)), 2**31, "a held value")
            earlier = sum(isinstance(plan.method, Predictor) for plan in plans.values())
            method = read_method(bits, number, earlier)
            if isinstance(method, Predictor) and method.tolerance > 0:
                need(has_preview and not ladder and not method.low_bits, "a lead may not have a tolerance")
            plans[number] = Plan(ladder, held, held_values, method)
    return plans


def read_ladder(bits: Bits, lead: Lead) -> Ladder:
    gaps = at_most(bits.u(8) + 1, min(2**17, lead.highest - lead.lowest), "a ladder's number of gaps")
    odd = bits.places(bits.u(), gaps)
    as_read = within(bits.slist(len(odd)), 2**32, "a surprise")
    surprises = {gap: surprise + (surprise >= 0) for gap, surprise in zip(odd, as_read, strict=True)}
    spacing = ((lead.highest - lead.lowest) << 16) // gaps
    rungs, phase = [lead.lowest], 32768
    for i in range(gaps):
        d = ((phase + spacing) >> 16) + surprises.get(i, 0)
        rungs.append(rungs[i] + d)
        phase = clamp(phase + spacing - (d << 16), 0, 65535)
    return Ladder(gaps, spacing, ((lead.lowest << 16) + (spacing >> 1)) // spacing, rungs)


def read_method(bits: Bits, number: int, earlier_predicted: int) -> Predictor | Rule | Stored:
    method = at_most(bits.bits(2), 2, "a lead's method")
    if method == 0:
        return read_predictor(bits, earlier_predicted)
    if method == 1:
        from_levels, h = bits.bits(1), bits.bits(1)
        weights = within([w << (15 * h) for w in bits.slist(number)], 2**19, "a rule's weight")
        return Rule(from_levels, weights, at_most(bits.s(), 2**46, "a rule's intercept"))
    return Stored(at_most(bits.s(), 2**31, "floor"), at_most(bits.u() + 1, 2**32, "count"))


def read_predictor(bits: Bits, earlier: int) -> Predictor:
    tolerance = at_most(bits.u(), 2**29, "tolerance")
    steady = bits.bits(1)
    own_count = at_most(bits.bits(6), 36, "own count")
    slope_reach, *reaches = within(bits.ulist(1 + earlier), 15, "a predictor's reach")
    low_bits = at_most(bits.u(), 24, "low bits")
    shift, slope_shift, size_shift, precision = (bits.bits(4) for _ in range(4))
    weights = bits.slist(min(own_count, 4)) + bits.slist(max(own_count - 4, 0))
    weights += bits.slist(2 * slope_reach + sum(2 * r - 1 for r in reaches if r))
    within(weights, 32767, "a predictor's weight")
    shape = at_most(bits.bits(3), 4, "shape")
    v = within(bits.ulist(5), 1023, "a predictor's v")
    return Predictor(
        tolerance,
        steady,
        slope_reach,
        reaches,
        low_bits,
        shift,
        slope_shift,
        size_shift,
        precision,
        weights,
        own_count,
        shape,
        v,
    )


# Raw bits and rANS


def lane_count(frames: int) -> int:
    return min((frames + 1023) // 1024, 16)


class Streams:
    def __init__(self, raw_bytes: bytes, rans: bytes, lanes: int) -> None:
        need(len(rans) >= 4 * lanes and len(rans) % 2 == 0, "an rANS stream has a wrong length")
        self.raw_bytes, self.position, self.lanes = raw_bytes, 0, lanes
        self.states = [int.from_bytes(rans[4 * z : 4 * z + 4], "little") for z in range(lanes)]
        need(min(self.states) >= 2**16, "an rANS state is too small")
        self.words = [int.from_bytes(rans[i : i + 2], "little") for i in range(4 * lanes, len(rans), 2)]
        self.words.reverse()

    def raw(self, n: int) -> int:
        need(self.position + n <= 8 * len(self.raw_bytes), "a block's raw bits run out")
        first = self.position // 8
        value = int.from_bytes(self.raw_bytes[first : first + 5], "little") >> (self.position % 8)
        self.position += n
        return value % 2**n

    def escape(self) -> int:
        return signed(self.raw(self.raw(5) + 1))

    def symbol(self, lane: int, start: list[int]) -> int:
        x = self.states[lane]
        slot = x & 32767
        k = bisect_right(start, slot) - 1
        x = (start[k + 1] - start[k]) * (x >> 15) + slot - start[k]
        if x < 2**16:
            need(self.words, "a block's rANS stream runs out")
            x = (x << 16) + self.words.pop()
        self.states[lane] = x
        return k

    def check_end(self) -> None:
        need(set(self.states) == {2**16} and not self.words, "a block's rANS stream does not end well")
        need((self.position + 7) // 8 == len(self.raw_bytes), "a block has raw bits left over")


# The three methods. Each gives the level of every frame in `coded`, which are those not skipped.


def decode_stored(stored: Stored, coded: list[int], streams: Streams) -> dict[int, int]:
    return {f: w32(stored.floor + truncated_binary(stored.count, streams.raw)) for f in coded}


def decode_by_rule(
    rule: Rule, sources: list[list[int]], coded: list[int], streams: Streams
) -> dict[int, int]:
    seen = [2] * 16
    shares = [[(2047 * k) << 15 for k in range(16)] for _ in range(16)]
    levels = {}
    for f in coded:
        total = sum(weight * source[f] for weight, source in zip(rule.weights, sources, strict=True))
        e = ((total >> 8) + rule.intercept + 16) >> 5
        context = 2 * (e & 7) + (e < 0)
        share = shares[context]
        k = streams.symbol(f % streams.lanes, [(share[i] >> 15) + i for i in range(16)] + [32768])
        levels[f] = w32((e >> 3) + (streams.escape() if k == 15 else k - 7))
        rate = top(seen[context])
        seen[context] = min(seen[context] + 1, 512)
        for i in range(16):
            share[i] += (((32752 << 15) if i > k else 0) - share[i]) >> rate
    return levels


class Series(dict[int, int]):
    """A sequence that is 0 wherever it has not been set."""

    def __missing__(self, index: int) -> int:
        return 0


def guide_of(wave: list[int], lead: Lead, ladder: Ladder | None) -> list[int]:
    if ladder is None:
        return wave
    factor = 2**36 // ladder.spacing
    return [(w64((w - 256 * lead.lowest) * factor) >> 20) + 256 * ladder.first for w in wave]


class Lane:
    """One lane of one predicted lead. Its series are indexed by the step."""

    def __init__(
        self, p: Predictor, fractions: list[int], slopes: list[int], histories: list[Series], pooled: Series
    ) -> None:
        self.p, self.fractions, self.pooled = p, fractions, pooled
        self.slope, self.history, self.size = Series(enumerate(slopes)), Series(), Series()
        self.fast = self.slow = 1024
        self.taps = [(self.history, -1 - i) for i in range(p.own_count)]
        self.taps += [(self.slope, i) for i in range(p.slope_reach, -p.slope_reach, -1)]
        for earlier, r in zip(reversed(histories), p.reaches, strict=True):
            self.taps += [(earlier, i) for i in range(r - 1, -r, -1)]

    def part_1(self, t: int, streams: Streams, z: int) -> None:
        p = self.p
        total = w32(sum(w * series[t + i] for w, (series, i) in zip(p.weights, self.taps, strict=True)))
        total = (total >> max(p.precision - p.shift, 0)) << max(p.shift - p.precision, 0)
        self.prediction = w32(self.fractions[t] + total)
        self.centre = self.prediction if p.tolerance == 0 else 0
        scale = self.scale(t)
        index = max(8 * (top(scale) + p.size_shift - 11) + (scale >> (top(scale) - 3)), 0)
        self.n = max((index - 80) >> 3, 0)
        self.e = w32((w32(self.centre + 128) >> self.n) + 16) >> 5
        self.k = streams.symbol(z, table(p.shape, index - 8 * self.n, self.e & 7))

    def scale(self, t: int) -> int:
        v, slope, pooled = self.p.v, self.slope, self.pooled
        steepness = abs(slope[t - 1]) + abs(slope[t]) + abs(slope[t + 1]) + abs(slope[t + 2])
        others = pooled[t - 2] + 2 * (pooled[t - 1] + pooled[t] + pooled[t + 1]) + pooled[t + 2]
        return v[0] * self.fast + v[1] * self.slow + v[2] * steepness + v[3] * others + 1024 * v[4] + 8

    def part_2(self, streams: Streams) -> None:
        self.high = w32((self.e >> 3) + (streams.escape() if self.k == 127 else self.k - 63))

    def part_3(self, t: int, streams: Streams) -> int:
        p = self.p
        number = w32((self.high << self.n) + streams.raw(self.n))
        error = w32(256 * number - self.centre)
        self.size[t] = min((error if error >= 0 else -1 - error) >> p.size_shift, 32767)
        self.fast += (16 * self.size[t] - self.fast) >> 3
        self.slow += (16 * self.size[t] - self.slow) >> 6
        if p.tolerance > 0:
            number = w32((w32(self.prediction + 128) >> 8) + number * (2 * p.tolerance + 1))
        self.history[t] = sat(w32(256 * number - self.fractions[t]) >> p.shift)
        return number


class Predicted:
    """What the predicted leads of a block hand on to later ones, for each lane."""

    def __init__(self, streams: Streams, frames: int) -> None:
        self.streams, self.frames = streams, frames
        self.steps = (frames + streams.lanes - 1) // streams.lanes
        self.histories: list[list[Series]] = [[] for _ in range(streams.lanes)]
        self.pooled = [Series() for _ in range(streams.lanes)]

    def lanes(self, p: Predictor, guide: list[int] | None) -> list[Lane]:
        g = [w32(value >> p.low_bits) for value in guide] if guide else [0] * self.frames
        fractions = [value & 255 for value in g]
        slopes = [0] + [sat(w32(g[f] - g[f - 1]) >> p.slope_shift) for f in range(1, self.frames)]
        lanes = []
        for z, (histories, pooled) in enumerate(zip(self.histories, self.pooled, strict=True)):
            own = slice(z * self.steps, (z + 1) * self.steps)
            lanes.append(Lane(p, fractions[own], slopes[own], histories, pooled))
        return lanes

    def numbers(self, p: Predictor, guide: list[int] | None, coded: set[int]) -> dict[int, int]:
        lanes, numbers = self.lanes(p, guide), {}
        for t in range(self.steps):
            active = [z for z in range(len(lanes)) if z * self.steps + t in coded]
            for z in active:
                lanes[z].part_1(t, self.streams, z)
            for z in active:
                lanes[z].part_2(self.streams)
            for z in active:
                numbers[z * self.steps + t] = lanes[z].part_3(t, self.streams)
        for z, lane in enumerate(lanes):
            self.histories[z].append(lane.history)
            self.pooled[z] = Series({t: (lane.pooled[t] + lane.size[t]) >> 1 for t in range(self.steps)})
        return numbers

    def decode(
        self, p: Predictor, lead: Lead, ladder: Ladder | None, wave: list[int] | None, coded: list[int]
    ) -> dict[int, int]:
        middle = ladder.first + (ladder.gaps >> 1) if ladder else lead.mean
        guide = guide_of(wave, lead, ladder) if wave else None
        if p.steady:
            guide = [256 * middle] * self.frames
        numbers, levels = self.numbers(p, guide, set(coded)), {}
        upper = middle >> p.low_bits
        for f in coded:
            upper = numbers[f] + (guide[f] >> (p.low_bits + 8) if guide else upper)
            levels[f] = w32((upper << p.low_bits) + self.streams.raw(p.low_bits))
            if p.tolerance > 0:
                levels[f] = clamp(levels[f], lead.lowest, lead.highest)
        return levels


def mean(i: int) -> int:
    return (17 + 2 * (i & 7)) << (i >> 3)


def student_densities(shape: int, i: int, eighth: int) -> list[int]:
    width, squarings = [(40, 1), (139, 2), (340, 3), (1546, 5)][shape]
    a = width * mean(max(i, 40)) ** 2
    d = [(a << 20) // (a + ((8 * (k - 63) - (eighth - 4)) ** 2 << 22)) for k in range(127)]
    for _ in range(squarings):
        d = [density**2 >> 20 for density in d]
    return d


def geometric_densities(i: int) -> list[int]:
    m = mean(i)
    ratio = ((m * (m + 4096)) << 20) // (m * (m + 8192) + 2**25)
    g = [2**20]
    for j in range(63):
        g.append((g[j] * ratio) >> 20)
    return [g[abs(k - 63)] for k in range(127)]


@cache
def table(shape: int, i: int, eighth: int) -> list[int]:
    d = geometric_densities(i) if shape == 4 else student_densities(shape, i, eighth)
    total = sum(d)
    return [0, *accumulate(density * 32767 // total for density in d), 32768]


# Levels and values


def values_of(levels: list[int], plan: Plan) -> list[int]:
    values = list(levels)
    if ladder := plan.ladder:
        values = [w32(ladder.rungs[clamp(w32(level - ladder.first), 0, ladder.gaps)]) for level in levels]
    for run, value in zip(plan.held, plan.held_values, strict=True):
        values[run.start : run.stop] = [w32(value)] * len(run)
    return values


def open_layer(
    part: bytes, leads: list[Lead], frames: int, has_preview: bool
) -> tuple[dict[int, Plan], Streams]:
    bits = Bits(part)
    plans = read_plans(bits, leads, frames, has_preview)
    raw_size = bits.u()
    start = (bits.position + 7) // 8
    return plans, Streams(part[start : start + raw_size], part[start + raw_size :], lane_count(frames))


def decode_exact(
    part: bytes, leads: list[Lead], waves: list[list[int]], has_preview: bool
) -> list[list[int]]:
    """The samples of a block in which some lead varies."""
    frames = len(waves[0])
    plans, streams = open_layer(part, leads, frames, has_preview)
    predicted = Predicted(streams, frames)
    all_levels: list[list[int]] = []
    all_values: list[list[int]] = []
    for number, lead in enumerate(leads):
        levels, values = [0] * frames, [lead.lowest] * frames
        if plan := plans.get(number):
            coded = sorted(set(range(frames)) - set(frames_of(lead.invalid + plan.held)))
            if isinstance(plan.method, Stored):
                decoded = decode_stored(plan.method, coded, streams)
            elif isinstance(plan.method, Rule):
                sources = all_levels if plan.method.from_levels else all_values
                decoded = decode_by_rule(plan.method, sources, coded, streams)
            else:
                wave = waves[number] if has_preview else None
                decoded = predicted.decode(plan.method, lead, plan.ladder, wave, coded)
            levels = [decoded.get(f, 0) for f in range(frames)]
            values = values_of(levels, plan)
        for f in frames_of(lead.invalid):
            values[f] = lead.mean
        all_levels.append(levels)
        all_values.append(values)
    streams.check_end()
    for lead, values in zip(leads, all_values, strict=True):
        for f in frames_of(lead.invalid):
            values[f] = lead.marker
    return all_values
