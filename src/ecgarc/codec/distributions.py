"""The exact layer's probability tables, built in integers so that every machine gets the same ones."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

from ecgarc.codec.types import Integers

SCALES = 88  # eight an octave, for a mean error from 1/256 to 8 levels
FRACTIONS = 8
OFFSETS = np.arange(-63, 64)
TOTAL = 2**15
UNIT = 2**20

# Student's t with 3, 7, 15 and 63 degrees of freedom: how often its base is squared, and 16 times the
# degrees of freedom over the squared mean magnitude.
STUDENTS = ((1, 40), (2, 139), (3, 340), (5, 1546))
NARROWEST_STUDENT = 40
GEOMETRIC = len(STUDENTS)  # for quantised errors that are mostly zero


@dataclass(frozen=True)
class Tables:
    """One table for each scale and fraction, then one whose only symbol is offset 0, for skipped frames."""

    # Each offset's first slot, and 16 bits above it the one after its last; then the escape's. An offset that has no
    # slots has the escape's here.
    slots: NDArray[np.uint32]
    guesses: NDArray[np.uint8]  # the symbol that holds every 128th slot


@cache
def tables(shape: int) -> Tables:
    densities = _geometric() if shape == GEOMETRIC else _student(*STUDENTS[shape])
    densities = densities.reshape(SCALES * FRACTIONS, -1)
    starts = np.zeros((len(densities) + 1, len(OFFSETS) + 2), np.int64)
    starts[-1, 1:-1] = TOTAL * (OFFSETS >= 0)
    starts[:-1, 1:-1] = (densities * (TOTAL - 1) // densities.sum(axis=1, keepdims=True)).cumsum(axis=1)
    starts[:, -1] = TOTAL
    symbols = np.tile(np.arange(len(OFFSETS) + 1, dtype=np.uint8), len(starts))
    guesses = np.repeat(symbols, np.diff((starts + 127) >> 7).ravel())
    slots = starts[:, :-1] | starts[:, 1:] << 16
    slots = np.where(starts[:, :-1] < starts[:, 1:], slots, slots[:, -1:])
    return Tables(slots.astype(np.uint32), guesses.reshape(len(starts), -1))


def _scales(indexes: Integers) -> Integers:
    """The mean error in the middle of each step, in 4096ths of a level."""
    return (17 + 2 * (indexes & 7)) << (indexes >> 3)


def _student(squarings: int, width: int) -> Integers:
    spread = width * _scales(np.arange(NARROWEST_STUDENT, SCALES))[:, None] ** 2
    by_distance = spread * UNIT // (spread + (np.arange(8 * 64) ** 2 << 22))
    for _ in range(squarings):
        by_distance = by_distance**2 // UNIT
    eighths = np.abs(8 * OFFSETS - (np.arange(FRACTIONS) - 4)[:, None])
    return by_distance[np.maximum(np.arange(SCALES) - NARROWEST_STUDENT, 0)][:, eighths]


def _geometric() -> Integers:
    mean = _scales(np.arange(SCALES))
    ratio = UNIT * mean * (mean + 4096) // (mean * (mean + 2 * 4096) + 2 * 4096**2)
    by_distance = np.full((SCALES, 64), UNIT)
    for distance in range(1, 64):
        by_distance[:, distance] = by_distance[:, distance - 1] * ratio // UNIT
    return np.repeat(by_distance[:, None, np.abs(OFFSETS)], FRACTIONS, axis=1)
