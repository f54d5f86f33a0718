"""Pan-Tompkins beat detection over all leads at once, made for cutting rows: quick, and aligned to the frame."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from ecgarc.codec import kernels
from ecgarc.codec.types import Floats, Integers, Samples

RATES_HZ = (50, 40_000)  # outside these a signal is not taken for an ECG with beats
WORKING_RATE_HZ = 100
PASS_BAND_HZ = (5.0, 20.0)
FILTER_REACH_S = 0.09
INTEGRATION_REACH_S = 0.07
REFRACTORY_S = 0.22
CLARITY_OF_NOISE = 12
MATCH_REACH_S = 0.07
SLOPE_LAG_S = 0.004
BEATS_PER_TEMPLATE = 128
MOST_LEADS_TO_ALIGN = 4


def detect(samples: Samples, fs: float) -> Integers:
    """The frames of the beats, in rising order."""
    if not RATES_HZ[0] <= fs <= RATES_HZ[1] or samples.shape[1] < fs:
        return np.zeros(0, np.int64)
    factor = max(1, int(fs / WORKING_RATE_HZ))
    rate = fs / factor
    energy, clarity = _energy(samples, factor, rate)
    if clarity.max() < CLARITY_OF_NOISE and _is_white(samples):
        return np.zeros(0, np.int64)
    peaks = np.empty(len(energy), np.int64)
    peaks = peaks[: kernels.detection.list_peaks(energy, round(REFRACTORY_S * rate), peaks)]
    if not len(peaks):
        return peaks
    heights = energy[peaks]
    first_level = np.sort(heights[:32])[min(len(heights), 32) * 4 // 5]
    beats = np.empty(len(peaks), np.int64)
    beats = (
        beats[: kernels.detection.pick_beats(peaks, heights, first_level, rate, beats)] * factor + factor // 2
    )
    _align(samples, fs, beats, clarity)
    return beats[(np.diff(beats, prepend=-1) > 0) & (beats >= 0) & (beats < samples.shape[1])]


def _is_white(samples: Samples) -> bool:
    """Whether, in every lead, a sample says next to nothing about the one after it."""
    few = samples[:, : 2**14].astype(np.float64)
    return bool((np.diff(few).var(axis=1) >= few.var(axis=1)).all())


@cache
def _band_pass_derivative(rate: float) -> NDArray[np.float32]:
    """One side of an odd filter: a windowed band-pass and a derivative in one."""
    reach = max(2, round(FILTER_REACH_S * rate))
    lags = np.arange(1, reach + 1)
    band = 2 * np.pi * np.linspace(*PASS_BAND_HZ, 16) / rate
    taps = (band * np.sin(lags[:, None] * band)).sum(axis=1) * np.cos(np.pi * lags / (2 * reach + 2)) ** 2
    return np.asarray(taps, np.float32)


def _energy(samples: Samples, factor: int, rate: float) -> tuple[NDArray[np.float32], Floats]:
    """The integrated energy, each lead against its own level so that a noisy one cannot drown the others.

    Also gives how far each lead's QRS complexes stand above its background.
    """
    total, integrated = np.empty((2, samples.shape[1] // factor), np.float32)
    clarity = np.empty(len(samples))
    kernels.detection.sum_energies(samples, factor, _band_pass_derivative(rate), round(rate), total, clarity)
    kernels.detection.integrate(total, round(INTEGRATION_REACH_S * rate), integrated)
    return integrated, clarity


def _align(samples: Samples, fs: float, beats: Integers, clarity: Floats) -> None:
    leads = np.argsort(-clarity, kind="stable")[:MOST_LEADS_TO_ALIGN]
    reach, lag = round(MATCH_REACH_S * fs), max(1, round(SLOPE_LAG_S * fs))
    for start in range(0, len(beats), BEATS_PER_TEMPLATE):
        kernels.detection.align(samples, leads, beats[start : start + BEATS_PER_TEMPLATE], reach, lag)
