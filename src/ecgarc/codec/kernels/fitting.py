"""How the encoder chooses a lead's model: weights by least squares, and a scale for its errors."""

import cython
from cython import cfunc, double, exceptval, inline, nogil, p_double, p_int
from cython import int as i32
from cython import longlong as i64
from cython import ulonglong as u64
from cython.cimports.intrinsics import Ints, Reals, greater, ints, least_reals, most, reals, to_reals, top_bit
from cython.cimports.libc.math import rint, sqrt
from cython.cimports.libc.string import memset

from ecgarc.codec.kernels.algebra import cholesky
from ecgarc.codec.kernels.lanes import (
    BoardRef,
    LeadRef,
    ModelRef,
    Trend,
    activity_at,
    is_coded,
    lay_cues,
    lay_numbers,
    pair_taps,
    predict,
    remember,
    restore_levels,
    size_of,
    start_trends,
    track,
    unrest_at,
)
from ecgarc.codec.kernels.vectors import RealsRef, magnitude, total_of

PROBES = cython.declare(cython.const[i64], 512)  # frames that are enough to judge a typical size
# Bits of a typical value in a line, which leaves room for one 256 times as large.
TYPICAL_BITS = cython.declare(cython.const[i32], 7)
LARGEST_SHIFT = cython.declare(cython.const[i32], 15)
# About a quarter of the typical roughness, so that no quiet stretch rules the fit.
ROUGHNESS_FLOOR = cython.declare(cython.const[i32], 500)
# Of the weights, against the theory in `solve_weights`: measured to be as small.
COARSENESS = cython.declare(cython.const[double], 2.0)
CHUNK = cython.declare(
    cython.const[i64], 113
)  # vectors of a feature at a time; odd, to spread them over the cache
SPREAD_ROWS = cython.declare(cython.const[i64], 900)
LARGEST_SPREAD = cython.declare(cython.const[i32], 1023)

Fit = cython.struct(
    stride=i64,  # steps from one row of the regression to the next
    features=RealsRef,
    gram=p_double,
    typical_residual=double,
    typical_error=double,
    wholeness=double,  # 0 where errors under half a level are spread evenly, 1 where they are all near zero
    tails=double,
)
FitRef = cython.typedef(cython.pointer[Fit])


@cfunc
@inline
@nogil
@exceptval(check=False)
def shift_for(typical: double) -> i32:
    return max(top_bit(cython.cast(u64, min(typical, 1e15)) | 1) + 1 - TYPICAL_BITS, 0)


@cfunc
@nogil
@exceptval(check=False)
def choose_shifts(board: BoardRef, lead: LeadRef, model: ModelRef, fit: FitRef) -> cython.void:
    residuals: double = 0
    slopes: double = 0
    count: double = 1e-9
    stride = (board.frames // PROBES) | 1
    for i in range((board.frames + stride - 2) // stride):
        frame = 1 + i * stride
        if lead.skipped[frame] or lead.skipped[frame - 1]:
            continue
        guide: double = lead.guide[frame] if lead.guide else 256.0 * lead.levels[frame - 1]
        residuals += abs(256.0 * lead.levels[frame] - guide)
        slopes += abs(guide - lead.guide[frame - 1]) if lead.guide else 0.0
        count += 1
    shift = shift_for(residuals / count)
    model.low_bits = min(max(shift - LARGEST_SHIFT, 0), 24) if lead.step == 1 else 0
    model.shift = min(shift - model.low_bits, LARGEST_SHIFT)
    model.slope_shift = min(max(shift_for(slopes / count) - model.low_bits, 0), LARGEST_SHIFT)
    fit.typical_residual = residuals / count / (1 << model.shift)


@cfunc
@inline
@nogil
@exceptval(check=False)
def gather_features(board: BoardRef, model: ModelRef, at: i64, out: RealsRef) -> cython.void:
    """The taps from the last to the first, then the value to predict.

    All are divided by the local roughness, so that loud stretches do not rule the fit.
    """
    own = board.own + at
    roughness: Ints = ints(ROUGHNESS_FLOOR)
    for lag in range(-8, 8):
        roughness += magnitude((own[2 * lag] >> 16) - (own[2 * lag - 2] >> 16))
    weights: Reals = to_reals(is_coded(board.cues[at]) & 16) / to_reals(roughness)
    taps = model.taps
    for tap in range(taps):
        out[CHUNK * (taps - 1 - tap)] = weights * to_reals(own[model.places[tap]] >> 16)
    out[CHUNK * taps] = weights * to_reals(own[0] >> 16)


@cfunc
@nogil
@exceptval(check=False)
def add_products(features: RealsRef, count: i64, size: i64, gram: p_double) -> cython.void:
    """Into the upper triangle, four rows by two columns at a time. There are spare features to run over into."""
    sums = cython.declare(Reals[8])
    for four in range((size + 3) // 4):
        rows = features + 4 * four * CHUNK
        for two in range(2 * four, (size + 1) // 2):
            columns = features + 2 * two * CHUNK
            for i in range(4):
                sums[2 * i] = reals(0)
                sums[2 * i + 1] = reals(0)
            for at in range(count):
                for i in range(4):
                    sums[2 * i] += rows[i * CHUNK + at] * columns[at]
                    sums[2 * i + 1] += rows[i * CHUNK + at] * columns[CHUNK + at]
            for i in range(4):
                for j in range(2):
                    if 4 * four + i < size and 2 * two + j < size:
                        gram[(4 * four + i) * size + 2 * two + j] += total_of(sums[2 * i + j])


@cfunc
@nogil
@exceptval(check=False)
def fill_gram(board: BoardRef, model: ModelRef, fit: FitRef) -> cython.void:
    size = model.taps + 1
    memset(fit.gram, 0, 8 * size * size)
    memset(fit.features + size * CHUNK, 0, 3 * 32 * CHUNK)
    count: i64 = 0
    for row in range((board.steps + fit.stride // 2) // fit.stride):
        for half in range((board.lanes + 7) // 8):
            gather_features(
                board, model, 2 * (row * fit.stride + (fit.stride - 1) // 2) + half, fit.features + count
            )
            count += 1
            if count == CHUNK:
                add_products(fit.features, count, size, fit.gram)
                count = 0
    add_products(fit.features, count, size, fit.gram)


@cfunc
@nogil
@exceptval(check=False)
def steady_gram(board: BoardRef, lead: LeadRef, model: ModelRef, fit: FitRef) -> cython.void:
    """Quantised history is the true one plus rounding noise, which a sharp predictor would amplify."""
    size = model.taps + 1
    unit: double = 256.0 / (1 << model.shift) / (2 * fit.typical_residual + 1)
    noise: double = (
        min((lead.step * unit * lead.step * unit - unit * unit) / 12, 1.0) * fit.gram[size * size - 1]
    )
    for i in range(size):
        own: cython.bint = model.taps - model.own_taps <= i < model.taps
        fit.gram[i * (size + 1)] *= 1 + 1e-6
        fit.gram[i * (size + 1)] += 1e-6 * board.frames / fit.stride + (noise if own else 0.0)


@cfunc
@nogil
@exceptval(check=False)
def solve_weights(gram: p_double, frames: double, model: ModelRef) -> cython.void:
    """Integer least-squares weights from a Gram matrix whose last column is the target.

    Each weight is rounded in turn and the others make up for it, which allows far coarser weights than rounding
    them all at once. The precision is where one more bit would cost as much as it gains over `frames` samples.
    """
    taps, size = model.taps, model.taps + 1
    cholesky(gram, size)
    energy: double = 0
    for i in range(taps):
        energy += gram[i * (size + 1)] * gram[i * (size + 1)] / taps
    unit = COARSENESS * gram[size * size - 1] * sqrt(12 / (frames * max(energy, 1e-9)))
    model.precision = 4
    while model.precision < 14 and unit * (1 << model.precision) < 1:
        model.precision += 1
    for tap in range(taps):
        row = gram + (taps - 1 - tap) * size
        rest: double = row[taps] * (1 << model.precision)
        for earlier in range(tap):
            rest -= row[taps - 1 - earlier] * model.weights[earlier]
        model.weights[tap] = cython.cast(i64, max(-32767.0, min(32767.0, rint(rest / row[taps - 1 - tap]))))


@cfunc
@nogil
@exceptval(check=False)
def quantise(board: BoardRef, lead: LeadRef, model: ModelRef) -> cython.void:
    """Leave in the numbers how many steps each level is from its prediction, and put the result in the levels."""
    predictions = cython.declare(Ints[2])
    counts = board.centres
    for step in range(board.steps):
        predict(board, model, step, predictions)
        for half in range(2):
            at = 2 * step + half
            whole: Ints = (predictions[half] + 128) >> 8
            predictions[half] = whole
            for lane in range(8):
                error: i64 = (
                    cython.cast(p_int, board.numbers + at)[lane]
                    - cython.cast(p_int, predictions)[8 * half + lane]
                )
                steps = (abs(error) + lead.step // 2) // lead.step
                cython.cast(p_int, counts + at)[lane] = cython.cast(i32, -steps if error < 0 else steps)
            board.numbers[at] = whole + counts[at] * lead.step
            remember(board, model, at, board.numbers[at])
    restore_levels(board, lead, 0)
    board.centres, board.numbers = board.numbers, counts
    memset(board.centres, 0, 64 * board.steps)


@cfunc
@nogil
@exceptval(check=False)
def probe_errors(board: BoardRef, cap: double, fit: FitRef) -> double:
    """The mean size of the errors, each held to the cap."""
    sizes: Reals = reals(0)
    counts: Reals = reals(1e-9)
    quarters: Reals = reals(0)
    halves: Reals = reals(1)
    stride = (board.frames // (2 * PROBES)) | 1
    for i in range((2 * board.steps + stride - 1) // stride):
        at = i * stride
        coded: Ints = is_coded(board.cues[at])
        errors: Ints = size_of(board.numbers[at], board.centres[at], board.cues[at])
        sizes += least_reals(to_reals(errors), reals(cap))
        counts -= to_reals(coded)
        quarters -= to_reals(greater(ints(64), errors) & coded)
        halves -= to_reals(greater(ints(128), errors) & coded)
    fit.wholeness = max(2 * total_of(quarters) / total_of(halves) - 1, 0)
    return total_of(sizes) / total_of(counts)


@cfunc
@nogil
@exceptval(check=False)
def spread_features(board: BoardRef, model: ModelRef, floor: Ints, out: RealsRef) -> i64:
    """Now and then: the five things that `scale_index` weighs, the size that came, and whether the frame counts."""
    trends = cython.declare(Trend[2])
    start_trends(trends)
    stride = 1 + board.frames // SPREAD_ROWS
    count: i64 = 0
    wait: i64 = stride // 2
    for step in range(board.steps):
        for half in range(2):
            at = 2 * step + half
            before: Trend = trends[half]
            track(board, model, cython.address(trends[half]), at, board.numbers[at], board.centres[at])
            if wait == 0 and 8 * half < board.lanes:
                row = out + 7 * count
                row[0], row[1], row[4] = to_reals(before.fast), to_reals(before.slow), reals(1024)
                row[2], row[3] = to_reals(activity_at(board, at)), to_reals(unrest_at(board, at))
                row[5] = to_reals(most((board.sizes[at] << 10) + 512, floor))
                row[6] = -to_reals(is_coded(board.cues[at]))
                count += 1
        wait = wait - 1 if wait else stride - 1
    return count


@cfunc
@inline
@nogil
@exceptval(check=False)
def inverse_size(row: RealsRef, weights: p_double) -> Reals:
    size: Reals = reals(8)
    for i in range(5):
        size += row[i] * reals(weights[i])
    return row[6] / size


@cfunc
@nogil
@exceptval(check=False)
def improve_spread(features: RealsRef, count: i64, weights: p_double) -> cython.void:
    """One round of reweighted least squares, for weights that are not negative."""
    sums = cython.declare(Reals[30])
    scaled = cython.declare(Reals[6])
    gram = cython.declare(double[30])
    memset(sums, 0, 30 * 32)
    for at in range(count):
        row = features + 7 * at
        inverse: Reals = inverse_size(row, weights)
        for i in range(6):
            scaled[i] = row[i] * inverse
        scaled[5] = least_reals(scaled[5], reals(8))
        for i in range(5):
            for j in range(6):
                sums[6 * i + j] += scaled[i] * scaled[j]
    for i in range(30):
        gram[i] = total_of(sums[i])
    descend(gram, weights)


@cfunc
@nogil
@exceptval(check=False)
def descend(gram: p_double, weights: p_double) -> cython.void:
    for _ in range(60):
        for i in range(5):
            slope: double = gram[6 * i + 5]
            for j in range(5):
                slope -= gram[6 * i + j] * weights[j]
            weights[i] = max(0.0, weights[i] + slope / gram[7 * i]) if gram[7 * i] > 0 else 0.0


@cfunc
@nogil
@exceptval(check=False)
def measure_tails(features: RealsRef, count: i64, weights: p_double) -> double:
    """The mean square over the squared mean, of sizes against their prediction."""
    rows: Reals = reals(0)
    first: Reals = reals(1e-9)
    second: Reals = reals(0)
    for at in range(count):
        row = features + 7 * at
        outcome: Reals = row[5] * inverse_size(row, weights)
        outcome = least_reals(outcome, reals(4))
        rows += row[6]
        first += outcome
        second += outcome * outcome
    return total_of(second) / total_of(first) * total_of(rows) / total_of(first)


@cfunc
@nogil
@exceptval(check=False)
def fit_spread(board: BoardRef, model: ModelRef, fit: FitRef, exact: cython.bint) -> cython.void:
    weights = cython.declare(double[5], [24, 36, 0, 0, 4])
    fit.typical_error = probe_errors(board, 1e10, fit)
    usual: double = fit.typical_error
    for _ in range(2):  # or one wild error would leave no bits to tell the others apart
        usual = probe_errors(board, 32 * usual, fit)
    model.size_shift = min(shift_for(usual / 2), LARGEST_SHIFT)
    # Where predictions are whole levels, an error of zero stands for a quarter, not for a sharp peak with long tails.
    floor = cython.cast(i32, 1024 * min(4 * usual, 64.0) * fit.wholeness) >> model.size_shift if exact else 0
    count = spread_features(board, model, ints(floor), fit.features)
    for _ in range(2):
        improve_spread(fit.features, count, weights)
    fit.tails = measure_tails(fit.features, count, weights)
    for i in range(5):
        model.spread[i] = cython.cast(i32, min(rint(weights[i]), LARGEST_SPREAD))


@cfunc
@nogil
@exceptval(check=False)
def fit_lead(board: BoardRef, lead: LeadRef, model: ModelRef, fit: FitRef) -> cython.void:
    """Fill in a model whose taps are placed, and leave on the board what to code and its centres."""
    choose_shifts(board, lead, model, fit)
    lay_cues(board, lead, model)
    lay_numbers(board, lead, model.low_bits)
    for at in range(2 * board.steps):
        remember(board, model, at, board.numbers[at])
    memset(board.own + 2 * board.steps, 0, 64)
    fill_gram(board, model, fit)
    steady_gram(board, lead, model, fit)
    solve_weights(fit.gram, board.frames, model)
    pair_taps(model)
    if lead.step > 1:
        quantise(board, lead, model)
    else:
        for step in range(board.steps):
            predict(board, model, step, board.centres + 2 * step)
    fit_spread(board, model, fit, lead.step == 1)
