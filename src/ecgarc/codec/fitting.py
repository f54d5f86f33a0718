"""The encoder's side of prediction: choosing a lead's taps, weights and error model, and coding it with them."""

from bisect import bisect

import numpy as np

from ecgarc.codec.distributions import GEOMETRIC, tables
from ecgarc.codec.fields import INT32, Writer
from ecgarc.codec.prediction import MAX_TOLERANCE, Plan, Shifts, Signal, Stored, Taps

# Half as many again would save 0.004 bits a sample on MIT-BIH, and 32 own taps 0.005.
FIT_ROWS = 2400
# Between the tails of Student's t with 63, 15, 7 and 3 degrees of freedom, as the kernel measures them.
TAIL_BOUNDS = (1.595, 1.65, 1.78)
LEVELS_PER_TYPICAL_ERROR = 5.1  # a normal error costs as much as a choice among so many times its mean size
MOSTLY_ZERO = 0.3 * 256
WHOLLY_FITTED = 6000  # frames; in a shorter block other costs outweigh the fit
ROUGHNESS_PROBES = 400
LONG_BLOCK = 12_000
SHORT_BLOCK = 200
MOST_CROSS_LEADS = 11


def choose_taps(frames: int, earlier: int, has_preview: bool) -> Taps:
    """A weight costs about seven bits, so short blocks get fewer."""
    if frames < SHORT_BLOCK:
        return Taps(2, 0, (0,) * earlier)
    # Later leads learn more from each other than from their past.
    rich = frames >= LONG_BLOCK and earlier <= 2
    cross = tuple((3 if rich else 2) * (back < MOST_CROSS_LEADS) for back in range(earlier))
    return Taps(24 if rich else 16, (4 if rich else 3) * has_preview, cross)


def _is_rough(signal: Signal) -> bool:
    """Whether levels lie nearer to the start than to the one before."""
    stride = 1 + len(signal.levels) // ROUGHNESS_PROBES
    levels = signal.levels[1::stride].astype(np.int64)
    return bool(np.abs(levels - signal.start).sum() < np.abs(levels - signal.levels[:-1:stride]).sum())


def encode_lead(coder: Writer, signal: Signal, earlier: int, tolerance: int) -> Plan | Stored:
    """`earlier` counts the predicted leads before it. A tolerance changes the signal's levels in place."""
    frames = len(signal.levels)
    taps = choose_taps(frames, earlier, signal.guide is not None)
    if steady := signal.guide is None and _is_rough(signal):
        signal = signal.about_start()
    # A level that is off by its tolerance must not wrap.
    tolerance = min(tolerance, MAX_TOLERANCE, signal.lowest + INT32, INT32 - 1 - signal.highest)
    stride = 1 if frames < WHOLLY_FITTED else frames // FIT_ROWS
    weights, shifts, spread, typical, tails = coder.fit(signal, taps, tolerance, stride)
    count = signal.highest - signal.lowest + 1
    if count < LEVELS_PER_TYPICAL_ERROR * typical / 256 and not tolerance:
        coder.stored(signal.levels, signal.lowest, count, signal.skipped)
        return Stored(signal.lowest, count)
    student = len(TAIL_BOUNDS) - bisect(TAIL_BOUNDS, tails)
    shape = GEOMETRIC if tolerance and typical < MOSTLY_ZERO else student
    coder.predicted(tables(shape))
    return Plan(tolerance, steady, taps, weights, Shifts(*shifts), shape, spread)
