"""Which series the table has: new ones are taken in, and those that have long been absent are dropped."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from datetime import timedelta
from typing import Any

import numpy as np

from oddflow._core.columns import Columns, positions, surely_finite, with_columns
from oddflow._core.contract.data import Chunk, Flags, Floats, Integers
from oddflow._core.contract.messages import Journal
from oddflow._core.detection.warmup import UNTIMED_STEP
from oddflow._core.manifest import Settings
from oddflow._core.parameters import format_duration
from oddflow._core.snapshots import Entry, Saved, entry

Rows = tuple[Chunk, Floats | None]
"""Numbered rows of the table, and their labels."""

_LEAST_CAP = 10_000
_LEAST_ROWS_ABSENT = 256
_ROWS_BETWEEN_DROPS = 64


class SeriesSet:
    """The first rows' columns are all taken. A later one joins, at the end, in the row of its first value.

    Every change falls on a row that the data alone decides, so chunks make no difference. Absence is counted
    both in time and in rows that have other values, so that an outage of all data drops nothing.
    """

    def __init__(self, settings: Settings, journal: Journal) -> None:
        self._settings, self._journal = settings, journal
        self._patience = settings.forget_after // timedelta(microseconds=1)
        self.columns: Columns = ()
        self._first_width = 0
        self._count = 0
        """Of the rows that had any value."""
        self._seen: Integers = np.empty((2, 0), np.int64)
        """The count and the time of each column's last value, unless `_all_seen` is later."""
        self._all_seen: tuple[int, int] | None = None
        self._strict = False

    def follow(self, chunk: Chunk, labels: Floats | None) -> Iterable[Rows]:
        """The same rows, cut where the set changes. While a piece is being used, `columns` are its own."""
        if not self.columns:
            self.columns, self._first_width = tuple(chunk.columns), len(chunk.columns)
            self._seen = np.full((2, self._first_width), np.iinfo(np.int64).min)
        if (chunk.columns is self.columns or chunk.columns == self.columns) and surely_finite(chunk.values):
            self._count += len(chunk.values)
            now = chunk.rows.item(-1) * UNTIMED_STEP if chunk.times is None else _clock(chunk).item(-1)
            self._all_seen = self._count, now
            self._strict = False
            chunk.columns = self.columns
            return ((chunk, labels),)
        return self._pieces(chunk, labels)

    def expect_others(self) -> None:
        """The manifest has changed what makes the table: drop at once the columns that the next rows lack."""
        self._strict = True

    def save(self) -> Entry:
        return entry(
            series=self.columns,
            first_width=self._first_width,
            count=self._count,
            seen=self._seen,
            all_seen=self._all_seen,
            strict=self._strict,
        )

    def load(self, saved: Saved) -> None:
        self.columns, self._first_width, self._count = saved["series"], saved["first_width"], saved["count"]
        self._seen, self._all_seen, self._strict = saved["seen"], saved["all_seen"], saved["strict"]

    def _pieces(self, chunk: Chunk, labels: Floats | None) -> Iterator[Rows]:
        known, clock = np.isfinite(chunk.values), _clock(chunk)
        if self._all_seen is None:
            self._all_seen = self._count, clock.item(0)
        self._seen = np.maximum(self._seen, np.array(self._all_seen)[:, None])
        has_values = np.asarray(known.any(axis=1))
        counts = self._count + np.cumsum(has_values)
        start = 0
        while start < len(chunk):
            if self._strict and has_values[start]:
                self._strict = False
                self._keep(positions(self.columns, chunk.columns) >= 0)
            length = self._admit(chunk.columns, known[start:], (counts[start], clock[start]))
            stop = start + (
                1 if self._strict else min(length, self._rows_until_a_drop(counts[start:], clock[start:]))
            )
            piece = with_columns(chunk[start:stop], self.columns)
            present = known[start:stop] if piece.columns == chunk.columns else np.isfinite(piece.values)
            last = stop - 1 - present[::-1].argmax(axis=0)
            self._seen = np.where(present.any(axis=0), [counts[last], clock[last]], self._seen)
            self._count = counts.item(stop - 1)
            yield piece, None if labels is None else labels[start:stop]
            if self._count % _ROWS_BETWEEN_DROPS == 0 and has_values[stop - 1]:
                self._drop_absent(clock.item(stop - 1))
            start = stop

    def _admit(self, columns: Columns, known: Flags, now: tuple[Any, Any]) -> int:
        """Take in the columns that are new in the first row. Gives the rows until the next one comes."""
        if columns == self.columns:
            return len(known)
        strangers = np.flatnonzero(positions(columns, self.columns) < 0)
        cap = self._settings.max_series or max(_LEAST_CAP, 2 * self._first_width)
        room = max(cap - len(self.columns), 0)
        arriving = strangers[known[0, strangers]]
        if names := [columns[at] for at in arriving[:room].tolist()]:
            self.columns = (*self.columns, *names)
            self._seen = np.hstack([self._seen, np.repeat(np.array(now)[:, None], len(names), axis=1)])
            self._journal.count("source", "new_series", len(names))
            self._journal.notice(f"New series, watched once it has warmed up: {some_of(names)}.")
        waiting = known[:, np.setdiff1d(strangers, arriving[:room])].any(axis=1)
        if len(self.columns) < cap:
            return int(waiting.argmax()) if waiting.any() else len(known)
        if waiting.any():
            self._journal.notice(
                f"There are {len(self.columns):,} series, so new ones are left out. Raise `max_series`, "
                "or lower `forget_after`."
            )
        return len(known)

    def _rows_until_a_drop(self, counts: Integers, clock: Integers) -> int:
        """Up to and with the first row after which a column might be dropped."""
        count, time = self._seen.min(axis=1, initial=np.iinfo(np.int64).max)
        due = (counts - _LEAST_ROWS_ABSENT >= count) & (clock - self._patience >= time)
        due &= counts % _ROWS_BETWEEN_DROPS == 0
        return int(due.argmax()) + 1 if due.any() else len(counts)

    def _drop_absent(self, now: int) -> None:
        counts, times = self._seen
        gone = (self._count - counts >= _LEAST_ROWS_ABSENT) & (now - times >= self._patience)
        if gone.any() and not gone.all():
            names = [self.columns[at] for at in np.flatnonzero(gone).tolist()]
            self._journal.count("source", "dropped_series", len(names))
            patience = format_duration(self._settings.forget_after)
            self._journal.notice(f"No longer watched, after {patience} with no value: {some_of(names)}.")
            self._keep(~gone)

    def _keep(self, kept: Flags) -> None:
        self.columns = tuple(self.columns[at] for at in np.flatnonzero(kept).tolist())
        self._seen = self._seen[:, kept]


def some_of(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names[:3])) + f" and {len(names) - 3:,} more" * (len(names) > 3)


def _clock(chunk: Chunk) -> Integers:
    return chunk.rows * UNTIMED_STEP if chunk.times is None else chunk.times.view(np.int64)
