"""Counters to rates."""

from __future__ import annotations

import fnmatch
from typing import Literal

import numpy as np

import oddflow
from oddflow_plugins.formats.dates import over_skipped_hours

_EXACT_UP_TO = 2.0**53
_UNDONE = 0.75
"""A fall was a bad poll if making it up is this share of the next increase."""


class Rates(oddflow.Extractor):
    """Turns counters that only rise, such as SNMP's, into rates per second.

    Each column's rate is (x - x') / (t - t'), where x' is its last known reading and t' the time of that
    reading; with no times it is per row. So the reading after a gap gives the mean rate over the gap. A
    first reading has no rate. Nor has a counter that falls: it was reset. Only if `bits` is given is a fall
    taken as a wrap, with the increase x - x' + 2^bits. A 64-bit counter that falls from below half its range
    is still a reset, because no link carries 2^63 bytes between two polls. A reading that falls and is
    undone by the next, as when a failed poll is stored as 0, is passed over.

    >>> rates = Rates()
    >>> rates.start(oddflow.Setup(columns=("octets",)))
    >>> times = np.array([0, 10, 20, 30], "datetime64[s]").astype("datetime64[us]")
    >>> counters = np.array([[1000.0], [2000.0], [5.0], [505.0]])
    >>> rates.transform(oddflow.Chunk(counters, ("octets",), times))[:, 0].tolist()
    [nan, 100.0, nan, 50.0]
    """

    accepts_missing = True
    transient = ("_counters",)

    bits: Literal[32, 64] | None = oddflow.param(
        None, "The counters' width. With it a fall is a wrap; without it, a reset."
    )
    columns: tuple[str, ...] = oddflow.param(
        (), "The counters, as names or patterns with * and ?. Others pass unchanged. Default: all."
    )
    max_rate: float | None = oddflow.param(
        None, "A higher rate, such as a reset taken for a wrap gives, is missing instead.", gt=0
    )

    def start(self, setup: oddflow.Setup) -> None:
        chosen = np.full(len(setup.columns), not self.columns)
        for pattern in self.columns:
            exact = pattern in setup.columns
            matches = [
                name == pattern if exact else fnmatch.fnmatchcase(name, pattern) for name in setup.columns
            ]
            if not any(matches):
                raise oddflow.ManifestError(
                    f"columns: {pattern!r} matches no column. They begin with {', '.join(setup.columns[:5])}."
                )
            chosen |= matches
        self._counters = np.flatnonzero(chosen)
        self.reading = np.full(len(self._counters), np.nan)
        self.read_at = np.zeros(len(self._counters), np.int64)
        self.earlier, self.earlier_at = self.reading.copy(), self.read_at.copy()
        """The reading before that."""
        self.next_row = 0

    def transform(self, data: oddflow.Chunk) -> np.ndarray:
        now, per_unit = self._clock(data)
        readings = np.vstack([self.reading, data.values[:, self._counters]])
        readings[np.isinf(readings)] = np.nan
        times = np.vstack([self.read_at, np.broadcast_to(now[:, None], readings[1:].shape)])
        # For each cell, the latest row up to it in which its column was read.
        latest = np.maximum.accumulate(np.where(np.isnan(readings), 0, np.arange(len(readings))[:, None]))
        known, known_at = np.take_along_axis(readings, latest, 0), np.take_along_axis(times, latest, 0)
        self.reading, self.read_at = known[-1].copy(), known_at[-1].copy()
        earlier = np.take_along_axis(np.vstack([self.earlier, known[:-1]]), latest, 0)
        earlier_at = np.take_along_axis(np.vstack([self.earlier_at, known_at[:-1]]), latest, 0)
        self.earlier, self.earlier_at = earlier[-1].copy(), earlier_at[-1].copy()

        fall = earlier[:-1] - known[:-1]
        undone = (fall > 0) & (readings[1:] >= earlier[:-1]) & (fall >= _UNDONE * (readings[1:] - known[:-1]))
        before, before_at = (
            np.where(undone, *pair) for pair in ((earlier[:-1], known[:-1]), (earlier_at[:-1], known_at[:-1]))
        )
        elapsed = (times[1:] - before_at) / per_unit
        rates = self._increase(before, readings[1:]) / np.where(elapsed > 0, elapsed, np.nan)
        if data.times is not None:  # Times with no zone may have skipped an hour for summer time.
            rates[over_skipped_hours(now, times[0].max())] = np.nan
        if self.max_rate is not None and (excess := rates > self.max_rate).any():
            self.count("rates_above_maximum", int(excess.sum()))
            rates[excess] = np.nan
        values = data.values.copy()
        values[:, self._counters] = rates
        return values

    def _clock(self, data: oddflow.Chunk) -> tuple[np.ndarray, float]:
        if data.times is not None:
            return data.times.astype("datetime64[us]").view(np.int64), 1e6
        rows = data.rows if len(data.rows) else np.arange(self.next_row, self.next_row + len(data))
        self.next_row += len(data)
        return rows, 1.0

    def _increase(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        increase = after - before
        if (after > _EXACT_UP_TO).any():
            self.notice(
                "a counter is above 2^53, where floats are not exact: an increase may be off by up to 2,048."
            )
        if not (fell := increase < 0).any():
            return increase
        wrapped = np.zeros_like(fell)
        if self.bits is not None:
            span = 2.0**self.bits
            # Subtracting from the span first keeps the low digits of the new reading.
            around = (span - before) + after
            wrapped = fell & (before <= span) & (after >= 0) & ((self.bits == 32) | (around < span / 2))
            increase[wrapped] = around[wrapped]
        increase[fell & ~wrapped] = np.nan
        for name, mask in (("counter_wraps", wrapped), ("counter_resets", fell & ~wrapped)):
            if mask.any():
                self.count(name, int(mask.sum()))
        return increase
