"""The life of one column's fault, row by row."""

from __future__ import annotations

import math
from typing import NamedTuple

import attrs
import numpy as np

import oddflow

_NO_DOUBT = 4.0
"""The strength of a port that is down, or at its whole capacity."""
_STILL_FULL, _STILL_ERRORS = 0.9, 0.3
"""A fault goes on while its level stays above this share of the limit. Counts of errors are the noisier."""
_IMPOSSIBLE_LOAD = 1.2
"""Polls that come early or late put a full port a little over its capacity, but not this far for long."""
_DOUBT_SECONDS = 7 * 86_400.0
_WORSE = 1.05
_TELL_EVERY = 50
_LEAST_CALM_ROWS = 2
_TICKS_A_SECOND, _TICKS = 100, 2.0**32
"""Of `sysUpTime`, which wraps after 497 days."""


class Rows(NamedTuple):
    """A chunk's rows, and what is found in them."""

    numbers: list[int]
    clock: list[float]
    steps: list[float]
    """The seconds since the row before."""
    score: np.ndarray
    departures: list[oddflow.Departure]


@attrs.define
class Fault:
    first_row: int
    last_row: int
    last_at: float
    """The time of its latest abnormal row."""
    kind: str = ""
    """Empty while it is not open."""
    peak_row: int = 0
    strength: float = 0.0
    observed: float = 0.0
    expected: float = 0.0
    note: str = ""
    told_row: int = 0
    told_strength: float = 0.0
    held: float = 0.0
    """The seconds for which it has been over its limit."""
    count: int = 0
    """Of its rows over the limit, or of its drops."""
    dropped_at: float = 0.0
    impossible: float = 0.0
    """The seconds for which a load has been more than a port can carry."""
    doubted_capacity: float = 0.0

    def tell(self, column: str, state: str, row: int, rows: Rows) -> None:
        span = self.first_row, self.last_row, self.peak_row
        values = self.strength, self.observed, self.expected
        rows.departures.append(oddflow.Departure(row, column, state, *span, *values, self.kind, self.note))
        self.told_row, self.told_strength = row, self.strength
        if state != "open":
            self.kind = ""

    def is_calm(self, seconds: float, at: int, rows: Rows) -> bool:
        return (
            rows.clock[at] - self.last_at >= seconds and rows.numbers[at] - self.last_row >= _LEAST_CALM_ROWS
        )

    def keep_told(self, column: str, at: int, rows: Rows) -> None:
        row = rows.numbers[at]
        if self.last_row == row:
            rows.score[at] = max(rows.score[at], self.strength)
        if self.strength > _WORSE * self.told_strength or row - self.told_row >= _TELL_EVERY:
            self.tell(column, "open", row, rows)


@attrs.frozen
class Level:
    """A load, or a rate of errors, that must not stay over its limit. Durations are in seconds."""

    column: str
    limit: float
    capacity: float
    lasting: float
    calm: float
    is_load: bool

    def step(self, fault: Fault | None, value: float, at: int, rows: Rows) -> Fault | None:
        row, now = rows.numbers[at], rows.clock[at]
        fault = fault or Fault(row, row, now)
        impossible = value > _IMPOSSIBLE_LOAD * self.capacity
        if fault.doubted_capacity:
            fault.last_at = now if impossible else fault.last_at
            stands = fault.doubted_capacity == self.capacity and now - fault.last_at < _DOUBT_SECONDS
            return fault if stands else None
        goes_on = value >= self.limit * (_STILL_FULL if self.is_load else _STILL_ERRORS)
        if goes_on:
            fault.last_row, fault.last_at = row, now
        if impossible:
            fault.impossible += min(rows.steps[at], self.lasting / 2)
        elif value >= self.limit:
            fault.held, fault.count = fault.held + rows.steps[at], fault.count + 1
            if value > fault.observed:
                fault.peak_row, fault.observed, fault.strength = row, value, self._strength(value)
                fault.expected = self.limit

        if fault.impossible >= max(self.lasting, fault.held) and impossible:
            if fault.kind:
                fault.tell(self.column, "back", row, rows)
            fault.doubted_capacity = self.capacity
        elif not fault.kind:
            if fault.held >= self.lasting and fault.count >= (1 if self.is_load else 2):
                fault.kind = "saturation" if self.is_load else "errors"
                fault.keep_told(self.column, at, rows)
            elif not goes_on and (not math.isnan(value) or fault.is_calm(self.calm, at, rows)):
                return None
        elif not goes_on and not math.isnan(value) and fault.is_calm(self.calm, at, rows):
            fault.tell(self.column, "back", row, rows)
            return None
        else:
            fault.keep_told(self.column, at, rows)
        return fault

    def _strength(self, value: float) -> float:
        """1 at the limit. A load leaves no doubt at the capacity, and errors at ten times the limit."""
        if self.is_load:
            room = self.capacity - self.limit
            return 1 + (_NO_DOUBT - 1) * (min((value - self.limit) / room, 1.0) if room else 1.0)
        return 1 + (_NO_DOUBT - 1) * math.log10(value / self.limit)


@attrs.frozen
class State:
    """A port's state, which is 1 when it is up. Durations are in seconds."""

    column: str
    calm: float
    flaps: int
    flap_window: float
    patience: float
    drops: list[bool]
    """The rows in which it goes down."""
    shut: list[bool]
    """The rows in which it is meant to be down."""

    def step(self, fault: Fault | None, value: float, at: int, rows: Rows) -> Fault | None:
        row, now = rows.numbers[at], rows.clock[at]
        fault = fault or Fault(row, row, now)
        if self.shut[at]:
            if fault.kind:
                fault.tell(self.column, "back", row, rows)
            return None
        if self.drops[at]:
            if not fault.kind:
                fault.first_row = fault.peak_row = row
                fault.count *= now - fault.last_at < self.flap_window
            fault.count, fault.dropped_at, fault.observed, fault.expected = fault.count + 1, now, value, 1.0
            fault.strength = _NO_DOUBT
        elif not fault.kind:  # It is remembered only to count the drops.
            return fault if now - fault.last_at < self.flap_window else None
        if value != 1 and not math.isnan(value):
            fault.last_row, fault.last_at = row, now
            if now - fault.dropped_at >= self.flap_window:  # It has stopped flapping, and stays down.
                fault.count = 1
            if now - fault.dropped_at >= self.patience:
                fault.tell(self.column, "accepted", row, rows)
                return None

        kind = "flapping" if fault.count >= self.flaps else "down"
        calm = self.calm if fault.count == 1 else self.flap_window
        if value == 1 and fault.is_calm(calm, at, rows):
            fault.tell(self.column, "back", row, rows)
        elif kind != fault.kind or self.drops[at]:
            if fault.kind and kind != fault.kind:
                fault.tell(self.column, "back", row, rows)
            fault.kind, fault.note = kind, f"{fault.count} drops" if kind == "flapping" else ""
            fault.tell(self.column, "open", row, rows)
        if fault.kind:
            fault.keep_told(self.column, at, rows)
        return fault


def restarts(column: str, uptime: np.ndarray, before: np.ndarray, rows: Rows) -> None:
    """An uptime that falls to under half has begun anew, unless it was about to wrap."""
    for at in np.flatnonzero(uptime < before / 2).tolist():
        # A wrap may be hidden in a gap of the polls, so allow for a day.
        if not _TICKS - 86_400 * _TICKS_A_SECOND < before[at] < _TICKS:
            row, values = rows.numbers[at], (float(uptime[at]), float(before[at]))
            rows.score[at] = max(rows.score[at], _NO_DOUBT)
            rows.departures.append(
                oddflow.Departure(row, column, "back", row, row, row, _NO_DOUBT, *values, "down")
            )
