"""Heart rate over time. It is ruled here, since matplotlib's axes cost more than a day's dots."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ecgarc.plots.page import INK, Page
from ecgarc.plots.strip import clock

_DOT_COLOR, _GRID_COLOR = "#4a86c5", "#e4e4e4"
_TREND_POINTS = 300  # about one a millimetre
_LEAST_TREND_BEATS = 9  # their median ignores a premature beat and its pause
_LEAST_TOP_RATE = 150  # so that a calm record looks calm
_TIME_STEPS_S = (1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 10800, 21600, 43200, 86400)
_RATE_STEPS = (20, 50, 100)
_MOST_TICKS = 12
_TICK_MM = 1.2
_LABEL_POINTS = 7.5


@dataclass(frozen=True)
class Box:
    """A place on the page, in millimetres."""

    left: float
    top: float
    right: float
    bottom: float


def draw_rate_chart(page: Page, box: Box, beats_s: NDArray[np.float64], span_s: tuple[float, float]) -> None:
    times, rates = beats_s[1:], 60 / np.diff(beats_s)
    top_rate = max(_LEAST_TOP_RATE, 1.05 * rates.max(initial=0))

    def x(seconds: Any) -> Any:
        return np.interp(seconds, span_s, (box.left, box.right))

    def y(rate: Any) -> Any:
        return np.interp(rate, (0, top_rate), (box.bottom, box.top))

    _draw_axes(
        page,
        box,
        {x(tick): clock(tick) for tick in _ticks(*span_s, _TIME_STEPS_S)},
        {y(tick): f"{tick:.0f}" for tick in _ticks(0, top_rate, _RATE_STEPS)},
    )
    page.dots(x(times), y(rates), _DOT_COLOR, float(np.clip(100 / np.sqrt(len(rates) + 1), 0.7, 4)))
    trend_s, trend = _trend(times, rates)
    page.line(x(trend_s), y(trend), width=0.9)


def _draw_axes(page: Page, box: Box, across: dict[float, str], up: dict[float, str]) -> None:
    """`across` and `up` have the labels by their places."""
    left, top, right, bottom = box.left, box.top, box.right, box.bottom
    grid = [((x, top), (x, bottom)) for x in across] + [((left, y), (right, y)) for y in up]
    page.rules(grid, _GRID_COLOR, 0.5)
    ticks = [((x, bottom), (x, bottom + _TICK_MM)) for x in across]
    ticks += [((left - _TICK_MM, y), (left, y)) for y in up]
    page.rules([((left, top), (left, bottom), (right, bottom)), *ticks], INK, 0.8)
    for x, label in across.items():
        page.text(x, bottom + 4.5, label, _LABEL_POINTS, ha="center")
    for y, label in up.items():
        page.text(left - 2.4, y + 1, label, _LABEL_POINTS, ha="right")


def _ticks(low: float, high: float, steps: tuple[int, ...]) -> list[float]:
    """Multiples of the first step that gives few enough, or else of a multiple of the last."""
    least = (high - low) / _MOST_TICKS
    step = next((step for step in steps if step >= least), np.ceil(least / steps[-1]) * steps[-1])
    return list(np.arange(np.ceil(low / step), high // step + 1) * step)


def _trend(times: NDArray[np.float64], rates: NDArray[np.float64]) -> tuple[NDArray, NDArray]:
    """Medians of runs of beats. The line breaks where beats are missing, rather than invent a rate there."""
    run = max(_LEAST_TREND_BEATS, len(rates) // _TREND_POINTS)
    shape = (len(rates) // run, run)
    times, rates = (values[: shape[0] * run].reshape(shape) for values in (times, rates))
    medians = np.median(rates, axis=1)
    unbroken = (60 / rates).sum(axis=1) < 2 * run * 60 / medians
    return np.median(times, axis=1), np.where(unbroken, medians, np.nan)
