"""Gathers the rows that stages will be fitted on, and learns the step between rows."""

from __future__ import annotations

from datetime import timedelta
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from oddflow._core.buffers import RowBuffer
from oddflow._core.columns import Columns, has_values, positions
from oddflow._core.contract.data import Chunk

UNTIMED_STEP = 300 * 10**6
"""Where rows have no times, each counts as five minutes."""
_ROWS_TO_JOIN = 64
_ROWS_FOR_A_STEP = 9


class Warmup:
    """Keeps the next rows that have values, so that every stage gets its warm-up as one chunk."""

    def __init__(self, rows: int = 0, columns: Columns = ()) -> None:
        self.wanted = rows
        self._columns = columns
        """Those of the table when it began."""
        self._kept = RowBuffer()

    def gather(self, table: Chunk) -> tuple[Chunk, Chunk]:
        """Split the table into the rows up to the end of the warm-up and those after it."""
        present = np.flatnonzero(has_values(table.values))[: self.wanted]
        self.wanted -= len(present)
        if len(present):
            self._kept.add(table[present])
            if len(self._kept.chunks) > 1 and self.wanted % _ROWS_TO_JOIN == 0:
                # In one piece, its memory can be used for the stages' state once they have been fitted.
                self._kept.whole()
        end = len(table) if self.wanted else present[-1] + 1
        return table[:end], table[end:]

    def hand_over(self) -> tuple[Chunk | None, frozenset[str]]:
        """The rows, and the columns that came too late to be learned from them: after the first quarter."""
        rows, self._kept = self._kept.whole(), RowBuffer()
        if rows is None or rows.columns == self._columns:
            return rows, frozenset()
        late = positions(rows.columns, self._columns) < 0
        late &= ~np.isfinite(rows.values[: len(rows) // 4 + 1]).any(axis=0)
        return rows, frozenset(rows.columns[at] for at in np.flatnonzero(late).tolist())

    def resize(self, rows: int) -> None:
        """Have this many in all, or one more than it holds."""
        self.wanted = max(rows - self._kept.size, 1)

    def fields(self) -> dict[str, Any]:
        return {"wanted": self.wanted, "first_series": self._columns, "gathered": self._kept}

    def load(self, saved: Any) -> None:
        self.wanted, self._columns = saved["wanted"], saved["first_series"] or self._columns
        saved.into(self._kept, "gathered")


class Patience:
    """`accept_after` in rows, for which it has to learn the usual step between them."""

    def __init__(self, accept_after: timedelta) -> None:
        self._accept_after = accept_after
        self.step: int | None = None
        """In microseconds."""
        self._first: dict[int, int] = {}
        """The times of the first rows, by number."""

    @property
    def rows(self) -> int:
        return max(self._accept_after // timedelta(microseconds=self.step or UNTIMED_STEP), 1)

    def fit(self, table: Chunk) -> None:
        if table.times is not None and len(table) > 1:
            self.step = _usual_step(table.rows, table.times.view(np.int64))

    def watch(self, table: Chunk | None) -> bool:
        """While it has no step, take one from the first few rows. Says whether these have settled it."""
        if self.step is not None or table is None or table.times is None:
            return False
        head = table[: _ROWS_FOR_A_STEP - len(self._first)]
        self._first.update(zip(head.rows.tolist(), table.times[: len(head)].view(np.int64), strict=True))
        if len(self._first) == _ROWS_FOR_A_STEP:
            self.step = _usual_step(list(self._first), list(self._first.values()))
        return self.step is not None


def _usual_step(rows: ArrayLike, times: ArrayLike) -> int:
    return int(np.median(np.diff(times) // np.diff(rows)))
