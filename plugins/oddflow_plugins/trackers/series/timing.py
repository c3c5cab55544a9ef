"""Rows as times, and durations as rows."""

from __future__ import annotations

import numpy as np

import oddflow
from oddflow_plugins.maths.clock import UNTIMED_STEP

_STEPS = 8
_KEPT = 32


class Timing(oddflow.Stateful):
    transient = ("_times",)

    def __init__(self) -> None:
        self.next_row = 0
        self.last_time: np.datetime64 | None = None
        self.step = 0.0
        """The latest usual seconds between rows, or 0 if that is not known."""
        self._times = np.empty(0, "datetime64[us]")
        """Of the rows before `next_row`. The history has them too, but copies every series to give them."""

    def advance(self, scored: oddflow.Scored) -> None:
        kept = self._times[-_KEPT:] if scored.results.first_row == self.next_row else self._times[:0]
        self.next_row = scored.results.first_row + len(scored.results)
        self._times = kept[:0] if scored.table.times is None else np.concatenate([kept, scored.table.times])
        if scored.table.times is not None:
            self.last_time = scored.table.times[-1]
            self.step = self.step_at(self.next_row - 1, scored)

    def step_at(self, row: int, scored: oddflow.Scored | None) -> float:
        if scored is None or self.last_time is None:
            return self.step
        end = len(self._times) - (self.next_row - 1 - row)
        times = self._times[:end] if end > _STEPS else scored.history(row).times
        if times is None or len(times) < 2:
            return self.step
        steps = sorted(np.diff(times[-_STEPS - 1 :]).astype("timedelta64[us]").view(np.int64).tolist())
        return float(steps[len(steps) // 2] / 1e6)

    def moment(self, row: int, scored: oddflow.Scored | None, later: float = 0.0) -> str | int:
        """A row's time, or its number. One not at hand is reckoned from the step, `later` seconds on."""
        if self.last_time is None:
            return row
        if scored is not None and 0 <= row - scored.results.first_row < len(scored.table):
            return scored.moment(row - scored.results.first_row)
        if scored is not None and 0 < self.next_row - row <= len(self._times):
            time = self._times[row - self.next_row]
        elif scored and (rows := scored.history(row)).times is not None and rows.rows.item(-1) == row:
            time = rows.times[-1]
        else:
            time = self.last_time + np.timedelta64(
                round((later + (row - self.next_row + 1) * self.step) * 1e6), "us"
            )
        return str(time.astype("datetime64[us]")).rstrip("0").rstrip(".") + "Z"


def rows_in(seconds: float, step: float) -> float:
    """Where there are no times, a day is 288 rows."""
    return seconds / (step or UNTIMED_STEP)
