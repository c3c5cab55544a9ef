"""The columns that `limits` judges, in the terms of its limits."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

import oddflow
from oddflow_plugins.maths import counters
from oddflow_plugins.maths.columns import places_in, rearranged

_BLOCK_ROWS, _LEAST_READINGS = 64, 24
"""A column is found to be a counter or not at the end of the block of rows that brings it these readings."""
_UNDECIDED_STATES = (3, 4, 5)
"""IF-MIB's testing, unknown and dormant, which are neither up nor down."""


class Readings(oddflow.Stateful):
    """Each array has the columns on its last axis."""

    transient = ("places", "_about", "_measures", "_amounts", "_may_be_counts")

    def __init__(self) -> None:
        self.columns: tuple[str, ...] = ()
        self.counters = counters.started(np.empty((0, 0)))
        self.seen = np.empty(0, np.int64)
        """How many readings each has had, until it is known to be a counter or not."""
        self.block = np.empty((0, 0))
        """The rows so far of this block, while any column is not."""
        self.has_fractions = np.empty(0, bool)
        self.latest = np.empty(0)

    def keep(self, columns: tuple[str, ...], about: Sequence[oddflow.Series]) -> None:
        previous = places_in(self.columns, columns)
        blanks = {"counters": 0, "seen": 0, "block": np.nan, "has_fractions": False, "latest": np.nan}
        for name, blank in blanks.items():
            array = getattr(self, name)
            if not self.columns:
                array = np.zeros((*array.shape[:-1], 1), array.dtype)
            setattr(self, name, rearranged(array, previous, blank))
        self.columns, self.places = columns, {name: at for at, name in enumerate(columns)}
        self._about, self._measures = about, np.array([each.measure for each in about], str)
        self._amounts = np.isin(self._measures, ("traffic", "errors"))
        self._may_be_counts = (self._measures == "errors") & np.array([not each.unit for each in about], bool)
        self.seen[~self._amounts] = _LEAST_READINGS

    def read(
        self, cells: np.ndarray, numbers: np.ndarray, clock: np.ndarray, steps: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Traffic and errors for a second, states and uptimes as they are; and each cell's last known value.

        What is not known is NaN, as are traffic and errors until it is clear whether they are counters.
        """
        values = np.where(np.isfinite(cells), cells, np.nan)
        values[(self._measures == "state") & np.isin(values, _UNDECIDED_STATES)] = np.nan
        values[(self._measures == "uptime") & (values == 0)] = np.nan  # A failed poll.

        ends = np.flatnonzero((numbers + 1) % _BLOCK_ROWS == 0) + 1
        for first, end in itertools.pairwise(sorted({0, *ends.tolist(), len(values)})):
            raw, is_young = values[first:end].copy(), self.seen < _LEAST_READINGS
            times = (1e6 * clock[first:end]).round().astype("datetime64[us]")
            rates = counters.as_rates(oddflow.Chunk(raw, (), times), self.counters)
            fractions = np.logical_or.accumulate(raw % 1 > 0, axis=0) | self.has_fractions
            self.has_fractions = fractions[-1]
            # Where the rate is the reading itself, the column was not read as a counter.
            counts = self._may_be_counts & ~fractions & (rates == raw)
            values[first:end] = np.where(counts, raw / np.maximum(steps[first:end, None], 1e-3), rates)
            if is_young.any():
                values[first:end, is_young] = np.nan
                self.block = np.vstack([self.block, raw])[-_BLOCK_ROWS:]
                if end in ends:
                    self._classify(is_young)

        known = np.vstack([self.latest, values])
        rows = np.maximum.accumulate(np.where(np.isnan(known), 0, np.arange(len(known))[:, None]))
        known = np.take_along_axis(known, rows, 0)
        self.latest = known[-1].copy()
        return values, known[:-1]

    def _classify(self, is_young: np.ndarray) -> None:
        self.seen += is_young * np.count_nonzero(~np.isnan(self.block), axis=0)
        due = np.flatnonzero(is_young & (self.seen >= _LEAST_READINGS))
        self.counters[:, due] = counters.started(self.block[:, due], [self._about[at] for at in due.tolist()])
        self.block = self.block[:0]
