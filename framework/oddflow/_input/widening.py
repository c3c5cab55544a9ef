"""Wide bins of a table's narrow ones, for a second source that shares the reading of one input."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from oddflow._core.columns import with_columns
from oddflow._core.contract.data import Chunk
from oddflow._core.snapshots import Entries, Saved, entry
from oddflow._input.series import Rows
from oddflow._input.table import TableBuilder
from oddflow._input.timeline import LABEL, Timeline


class WidenedTable(TableBuilder):
    """Each row is the mean of the narrow rows in its bin. Both widths are in microseconds."""

    def __init__(self, timeline: Timeline, narrow: int, wide: int) -> None:
        super().__init__(timeline)
        self._narrow, self._wide = narrow, wide
        self._open: Chunk | None = None

    def admit(self, item: Any, name: str) -> Iterator[Rows]:
        if item.times is None:
            return
        labels = {LABEL: item.channels[LABEL]} if LABEL in item.channels else {}
        rows = Chunk(item.values, item.columns, item.times.astype("datetime64[us]"), labels)
        if self._open is not None:
            columns = tuple(dict.fromkeys((*self._open.columns, *rows.columns)))
            parts = [with_columns(part, columns) for part in (self._open, rows)]
            if parts[0].channels.keys() != parts[1].channels.keys():
                parts = [Chunk(part.values, columns, part.times) for part in parts]
            rows = Chunk.concat(parts)
        bins = self._bins(rows)
        assert rows.times is not None
        whole = int(bins.searchsorted((rows.times.view(np.int64).item(-1) + self._narrow) // self._wide))
        self._open = rows[whole:] if whole < len(rows) else None
        if whole:
            yield from super().admit(self._means(rows[:whole]), name)

    def finish(self) -> Iterator[Rows]:
        rows, self._open = self._open, None
        if rows is not None:
            yield from super().admit(self._means(rows), "the last bin")

    def save(self) -> Entries:
        return super().save() | {"table": entry(open=self._open)}

    def load(self, entries: Entries) -> None:
        super().load(entries)
        self._open = Saved(entries["table"])["open"]

    def _bins(self, rows: Chunk) -> np.ndarray:
        assert rows.times is not None
        return rows.times.view(np.int64) // self._wide

    def _means(self, rows: Chunk) -> Chunk:
        bins, starts = np.unique(self._bins(rows), return_index=True)
        known = np.isfinite(rows.values)
        with np.errstate(invalid="ignore"):
            means = np.add.reduceat(np.where(known, rows.values, 0), starts) / np.add.reduceat(
                known, starts, dtype=int
            )
        labels = {name: np.fmax.reduceat(values, starts) for name, values in rows.channels.items()}
        return Chunk(means, rows.columns, (bins * self._wide).view("datetime64[us]"), labels)
