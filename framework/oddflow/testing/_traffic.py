"""The sample traffic: one matrix, from which every kind of plugin's input is made."""

from __future__ import annotations

import numpy as np

from oddflow._core.contract.data import Floats, Integers, Times

COLUMNS = ("a", "b", "c", "d", "e", "f")
USUAL = np.array([9000.0, 4000.0, 2500.0, 1500.0, 1000.0, 6000.0])
STEP = np.timedelta64(5, "m")
DAY = 288
EVENT_ROWS = 8

_START = np.datetime64("2024-01-01T00:00", "us")
_EVENTS = np.array([[30.0, 0.05, 12.0, 0.1, 50.0, 0.2], [0.05, 40.0, 0.1, 60.0, 0.2, 15.0]])


def times(rows: Integers) -> Times:
    return _START + STEP * rows


def calm(rows: int) -> Floats:
    """A daily cycle, noise that the columns share, and noise of their own. A longer one starts the same."""
    noise = np.random.default_rng(1).normal(size=(rows, len(COLUMNS) + 1))
    cycle = 0.15 * np.sin(2 * np.pi * np.arange(rows)[:, None] / DAY + np.linspace(0, 0.6, len(COLUMNS)))
    return USUAL * np.exp(cycle + 0.04 * noise[:, :1] + 0.03 * noise[:, 1:])


def with_events(values: Floats, starts: tuple[int, ...] | range, rows: int = EVENT_ROWS) -> Floats:
    """In an event, half the columns rise more than tenfold and the others all but vanish."""
    values = values.copy()
    for number, start in enumerate(starts):
        values[start : start + rows] *= _EVENTS[number % len(_EVENTS)]
    return values


def with_holes(values: Floats, warmup: int) -> Floats:
    """Lone cells, whole rows and a stretch of one column go missing. The last quarter is whole."""
    missing = np.random.default_rng(2).random(values.shape) < 0.02
    missing[:3, 1] = missing[warmup + 20 : warmup + 70, 2] = missing[warmup + 90 : warmup + 95] = True
    missing[last_quarter(len(values), warmup) - 20 :] = False
    return np.where(missing, np.nan, values)


def with_constants(values: Floats) -> Floats:
    values = values.copy()
    values[:, 1], values[:, 4] = USUAL[1], 0.0
    return values


def last_quarter(rows: int, warmup: int) -> int:
    """The first row of the last quarter of those after the warm-up."""
    return rows - (rows - warmup) // 4
