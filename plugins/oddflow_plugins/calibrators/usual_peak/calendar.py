"""Where each row falls: in which block of rows, half hour of the day, and part of the month."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

import oddflow
from oddflow_plugins.maths.clock import UNTIMED_STEP

DAY = 48
"""Slots in a day."""
WEEK = 7 * DAY
MONTH = 31 * 4
"""Parts of six hours in a month."""
BLOCKS_IN_WARMUP = 20
"""Blocks are short at first, so that a warm-up gives this many peaks. A detector's residuals need as many."""
_LAST_DAYS = 3
"""These are counted from the end of the month, as a job on its last day is."""


class Ticks(NamedTuple):
    """Each array has an entry for each row."""

    ends_block: np.ndarray
    span: np.ndarray
    """A count of the slots that have begun in this chunk."""
    slot: np.ndarray
    """Its number, or -1 where there are no times. The row before the chunk comes first."""
    part: np.ndarray
    """Its part of the month, laid out like `slot`."""
    in_first_day: int = 0
    """How many of the rows came before it had seen a whole day."""


class Calendar(oddflow.Stateful):
    def __init__(self) -> None:
        self.step = UNTIMED_STEP
        """The usual seconds between rows."""
        self.rows, self.block_end = 0, 0
        self.clock_slot: int | None = None
        self.slot, self.part = 0, 0

    def learn_step(self, rows: np.ndarray, seconds: np.ndarray) -> None:
        if len(rows) > 1:
            self.step = max(float(np.median(np.diff(seconds) / np.diff(rows))), 1e-6)

    def advance(self, rows: oddflow.Chunk, block: int, warmup: int) -> Ticks:
        count = len(rows)
        ends = np.zeros(count, bool)
        while self.block_end <= self.rows + count:
            if self.block_end > self.rows:
                ends[self.block_end - self.rows - 1] = True
            self.block_end += max(min(block, max(self.block_end, warmup) // BLOCKS_IN_WARMUP), 2)
        early = min(max(round(86400 / self.step) - self.rows, 0), count)
        self.rows += count
        if rows.times is None:
            return Ticks(ends, np.zeros(count, np.int64), *np.full((2, count + 1), -1))
        clock = rows.times.astype("datetime64[s]").view(np.int64) // (86400 // DAY)
        ahead = np.diff(clock, prepend=clock[0] - 1 if self.clock_slot is None else self.clock_slot)
        # Whole weeks are left out of a jump, so a model that was fitted on other dates keeps its weekdays.
        slots = self.slot + np.cumsum(np.append(0, np.where(ahead, (ahead - 1) % WEEK + 1, 0)))
        span = np.cumsum(ahead != 0)
        parts = np.append(self.part, _parts_of_month(clock[ahead != 0]))[np.append(0, span)]
        self.clock_slot, self.slot, self.part = clock.item(-1), slots.item(-1), parts.item(-1)
        return Ticks(ends, span, slots, parts, early)


def _parts_of_month(slots: np.ndarray) -> np.ndarray:
    days = (slots // DAY).astype("datetime64[D]")
    month = days.astype("datetime64[M]")
    since, left = (days - month).astype(np.int64), (month + 1 - days).astype(np.int64)
    return np.where(left <= _LAST_DAYS, 31 - left, since) * 4 + slots % DAY // (DAY // 4)
