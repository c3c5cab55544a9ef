"""An incident's peak row against what was expected of it, for the extractors that explain incidents."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from oddflow._core.contract.data import Chunk, Floats
from oddflow._core.contract.results import Evidence

ROWS_BEFORE = 96
"""How many rows before an incident show what is usual."""
_LEVEL_ROWS = 12
_ROWS_TO_KNOW_A_COUNTER = 24
_TINY = 1e-300


class Comparison:
    """An incident's peak against the rows before it. Only what the tracker did not say is worked out.

    `given` is what it expected, or NaN. There the recent median stands in, unless the column has never
    fallen: then it is a counter, and is expected to go on at its recent pace.
    """

    def __init__(self, peak: Chunk, before: Chunk, given: Floats) -> None:
        self._peak, self._before = peak, before
        unknown = np.isnan(given)
        self.expected = np.where(unknown, self._levels[0], given) if np.count_nonzero(unknown) else given

    def evidence(self) -> Evidence:
        return Evidence(self._peak, self._before, self.expected, self._scale)

    @cached_property
    def _levels(self) -> tuple[Floats, dict[int, float]]:
        """Each column's level at the peak, and for each counter how much its pace varies."""
        history = self._before.values
        ordered = np.sort(latest := history[-_LEVEL_ROWS:], axis=0)
        if len(latest) and np.isfinite(ordered[[0, -1]]).all():
            level = (ordered[(len(latest) - 1) // 2] + ordered[len(latest) // 2]) / 2
            rising = np.logical_and.reduce(ordered == latest) & (latest[-1] > latest[0])
        else:
            history = _without_missing_rows(history)
            level = _median(history[-_LEVEL_ROWS:])
            if np.isnan(level).any():
                level = np.where(np.isnan(level), _median(history), level)
            steps = np.diff(history, axis=0)
            rising = ~(steps < 0).any(axis=0) & (steps > 0).any(axis=0)
        unsteadiness = {}
        for at in rising.nonzero()[0].tolist():
            if counted := self._counted_on(at):
                level[at], unsteadiness[at] = counted
        return level, unsteadiness

    def _counted_on(self, at: int) -> tuple[float, float] | None:
        """The column's reading at the peak and how much its pace varies, if it is a counter."""
        known = np.isfinite(readings := self._before.values[:, at])
        readings = readings[known]
        if len(readings) <= _ROWS_TO_KNOW_A_COUNTER or (readings[1:] < readings[:-1]).any():
            return None
        rows = self._before.rows[known]
        paces = np.diff(readings) / np.diff(rows)
        if (pace := np.median(paces[-_LEVEL_ROWS:])) <= 0:
            return None
        reading = readings[-1] + pace * (self._peak.rows.item() - rows[-1])
        return reading, np.abs(np.diff(paces)).mean() + 1e-3 * pace

    @cached_property
    def _scale(self) -> Floats:
        level, unsteadiness = self._levels
        usual = _mean_step(self._before.values)
        for at, value in unsteadiness.items():
            usual[at] = value
        # The floor keeps a column that has stood still from owning an incident by a trifling move.
        size = np.fmax(np.fmax(np.abs(level), np.abs(self._peak.values[0])), _TINY)
        return np.where(usual > 0, usual + 1e-12 * size, 1e-3 * size)


def _mean_step(values: Floats) -> Floats:
    if (count := len(values) - 1) > 0 and np.isfinite(values).all():
        steps = values[1:] - values[:-1]
        return np.full(count, 1 / count) @ np.abs(steps, out=steps)
    steps = np.abs(np.diff(_without_missing_rows(values), axis=0))
    return np.nansum(steps, axis=0) / np.maximum(np.isfinite(steps).sum(axis=0), 1)


def _without_missing_rows(values: Floats) -> Floats:
    known = np.isfinite(values)
    return np.where(known, values, np.nan)[known.any(axis=1)]


def _median(values: Floats) -> Floats:
    """Of each column's known values; much faster than `np.nanmedian`."""
    if not len(values):
        return np.full(values.shape[1], np.nan)
    ordered = np.sort(values, axis=0)
    count = np.maximum((~np.isnan(values)).sum(axis=0), 1)
    columns = np.arange(values.shape[1])
    return (ordered[(count - 1) // 2, columns] + ordered[count // 2, columns]) / 2
