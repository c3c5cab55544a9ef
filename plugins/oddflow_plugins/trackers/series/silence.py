"""Series that have stopped giving values."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

import oddflow
from oddflow_plugins.maths.columns import rearranged
from oddflow_plugins.trackers.policy.wording import EVERYTHING
from oddflow_plugins.trackers.series.timing import Timing, rows_in

_STRENGTH = 4.0
_LEAST_ROWS = 5
_LEAST_SECONDS = 15.0
"""A shorter pause is no silence, however fine the bins."""
_LEAST_AGE = 48
_GAPS = 3
"""A length is usual once this many gaps have reached it."""
_MEMORY_ROWS = 10_000
_TOLD, _ACCEPTED = 1, 2
_BORN, _FROM, _LENGTH, _STATUS = range(4)


class Bounds(NamedTuple):
    """Of a silence, in rows."""

    since: float
    """None begins before this one."""
    least: int
    patience: float
    """It is accepted after this many."""


class Gaps(oddflow.Stateful):
    """Follows the runs of missing values in some columns, and learns how long they usually are."""

    def __init__(self, width: int = 0) -> None:
        self.state = np.zeros((4, width), np.int64)
        """The row of the first value or -1; and of the open gap its first row, its length and its status."""
        self.state[_BORN] = -1
        self.longest = np.zeros((2, _GAPS, width), np.int64)
        """The lengths of the longest recent gaps, and the rows at which they ended."""
        self.last = np.zeros(width)

    def rearrange(self, previous: np.ndarray) -> None:
        old = (self.state, self.longest, self.last) if len(self.last) else vars(Gaps(1)).values()
        self.state, self.longest, self.last = (rearranged(array, previous, 0) for array in old)
        self.state[_BORN, previous < 0] = -1

    def limit(self, at: int, row: int) -> int:
        """The rows that make a gap in this column a silence."""
        lengths, ends = self.longest[:, :, at]
        return max(_LEAST_ROWS, 2 * int(np.where(abs(row - ends) < _MEMORY_ROWS, lengths, 0).min()))

    def follow(
        self, values: np.ndarray, rows: np.ndarray, names: tuple[str, ...], bounds: Bounds
    ) -> list[oddflow.Departure]:
        if not len(rows):
            return []
        state = self.state
        updates: list[oddflow.Departure] = []
        if not (state[_LENGTH].any() or (state[_BORN] < 0).any() or math.isnan(values.sum())):
            self.last = values[-1].copy()
            return updates
        missing = np.isnan(values)
        if (unborn := state[_BORN] < 0).any():
            born = unborn & ~missing.all(axis=0)
            state[_BORN, born] = rows[missing[:, born].argmin(axis=0)]
        gappy = np.flatnonzero((state[_BORN] >= 0) & (missing.any(axis=0) | (state[_LENGTH] > 0)))
        if len(gappy):
            # A row is put in front for the gap that was open, and one behind to end the last.
            padded = np.vstack([gappy < 0, state[_LENGTH, gappy] > 0, missing[:, gappy], gappy < 0])
            column, edge = np.nonzero((padded[1:] != padded[:-1]).T)
            at, start, end = gappy[column[::2]], edge[::2] - 1, edge[1::2] - 1
            length = end - np.maximum(start, 0) + np.where(start < 0, state[_LENGTH, at], 0)
            first = np.where(start < 0, state[_FROM, at], rows[np.maximum(start, 0)])
            before = np.where(start > 0, values[np.maximum(start - 1, 0), at], self.last[at])
            counts = first > state[_BORN, at]
            gaps = zip(
                *(part[counts & (length > 2)].tolist() for part in (at, first, end, length, before)),
                strict=True,
            )
            for place, began, until, size, value in gaps:
                updates += self._gap(place, began, until, size, value, rows, names, bounds)
            state[_LENGTH, gappy], lasts = 0, counts & (end == len(rows))
            state[_FROM, at[lasts]], state[_LENGTH, at[lasts]] = first[lasts], length[lasts]
            self.last[at[lasts]] = before[lasts]
        self.last = np.where(missing[-1], self.last, values[-1])
        return updates

    def _gap(
        self,
        at: int,
        first: int,
        end: int,
        length: int,
        before: float,
        rows: np.ndarray,
        names: tuple[str, ...],
        bounds: Bounds,
    ) -> list[oddflow.Departure]:
        """`end` is the position after the gap's last row so far."""
        since, least, patience = bounds
        updates, status, limit = [], self.state[_STATUS, at], max(self.limit(at, first), least)

        def tell(state: str, row: int, last: int) -> None:
            updates.append(
                oddflow.Departure(
                    row, names[at], state, first, last, first, _STRENGTH, 0.0, before, "silence"
                )
            )

        def row_of(count: int) -> int:
            return int(rows[max(end - 1 - length + count, 0)])

        if not status and length >= limit and first >= max(since, self.state[_BORN, at] + _LEAST_AGE):
            status = _TOLD
            tell("open", row_of(limit), row_of(limit))
        if status == _TOLD and length > max(patience, limit):
            status, last = _ACCEPTED, row_of(int(max(patience, limit)) + 1)
            tell("accepted", last, last)
        if end < len(rows):
            if status == _TOLD:
                tell("back", int(rows[end]), int(rows[end]) - 1)
            lengths, ends = self.longest[:, :, at]
            lengths[abs(rows[end] - ends) >= _MEMORY_ROWS] = 0
            if length >= lengths[place := lengths.argmin()]:
                lengths[place], ends[place] = length, rows[end]
        self.state[_STATUS, at] = status if end == len(rows) else 0
        return updates


class Clock(oddflow.Stateful):
    """Times the waits between arrivals, under `oddflow watch`."""

    def __init__(self) -> None:
        self.waited = 0.0
        self.usual_wait = 0.0
        self.told = 0.0
        """How long it had waited when the silence was last told, or 0."""

    def overdue(self, seconds: float, step: float, rows: int) -> bool:
        """Whether there is a silence to tell of: one of over `rows` steps, told again each minute."""
        self.waited += seconds
        limit = max((rows + 1) * step if step else 900.0, _LEAST_SECONDS, 2.5 * self.usual_wait)
        if due := self.waited >= (self.told + min(limit, 60.0) if self.told else limit):
            self.told = self.waited
        return due

    def arrived(self, complete: bool) -> None:
        """A wait after which no row is missing was only the source's way of delivering."""
        if self.waited and complete:
            self.usual_wait = max(0.99 * self.usual_wait, min(self.waited, 86400.0))
        self.waited = self.told = 0.0


class Silences(oddflow.Stateful):
    """Of the whole table and of each series. A series' gap does not grow while all are silent."""

    def __init__(self) -> None:
        self.table, self.series, self.clock = Gaps(1), Gaps(), Clock()
        self.scored_from = math.inf

    def rearrange(self, previous: np.ndarray) -> None:
        self.series.rearrange(previous)

    def departures(self, scored: oddflow.Scored, step: float, accept_after: float) -> list[oddflow.Departure]:
        table, results = scored.table, scored.results
        if self.scored_from == math.inf and not results.status.all():
            self.scored_from = results.first_row + int(results.status.argmin())
        bounds = Bounds(
            self.scored_from, math.ceil(rows_in(_LEAST_SECONDS, step)), rows_in(accept_after, step)
        )
        present = ~np.isnan(table.values[:, 0])
        present[~present] = ~np.isnan(table.values[~present]).all(axis=1)
        whole = np.where(present, 1.0, np.nan)[:, None]
        updates = self.table.follow(whole, table.rows, (EVERYTHING,), bounds._replace(patience=math.inf))
        if present.any():
            complete = bool(present.all()) and not updates
            updates += [_all_silent(table.rows.item(present.argmax()), "back")] * bool(self.clock.told)
            self.clock.arrived(complete)
        heard = table if present.all() else table[present]
        return updates + self.series.follow(heard.values, heard.rows, table.columns, bounds)

    def idle(self, seconds: float, timing: Timing) -> oddflow.Departure | None:
        row = timing.next_row
        due = row and self.clock.overdue(seconds, timing.step, self.table.limit(0, row))
        return _all_silent(row, "open") if due else None


def _all_silent(row: int, state: str) -> oddflow.Departure:
    last = row - (state == "back")
    return oddflow.Departure(row, EVERYTHING, state, row, last, row, _STRENGTH, 0.0, 1.0, "silence")
