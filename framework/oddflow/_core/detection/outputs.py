"""The output of one stage as the next ones read it: missing rows withheld, missing cells filled."""

from __future__ import annotations

import copy
import sys
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from oddflow._core.buffers import RecentRows, RowBuffer
from oddflow._core.columns import Columns, picked, positions, surely_finite
from oddflow._core.contract.data import Chunk, Floats
from oddflow._core.snapshots import Saved

NOTHING_OPEN = sys.maxsize


def frozen(values: Floats) -> Floats:
    """A contiguous float64 view that no stage can write to, since stages share it."""
    view = np.ascontiguousarray(values, np.float64).view()
    view.setflags(write=False)
    return view


class StageOutput:
    """Holds the latest rows of one stream."""

    def __init__(self) -> None:
        self._columns: Columns | None = None
        self.recent = RecentRows()
        self.last: Floats | None = None
        """Each column's latest value."""
        self.given: Chunk | None = None
        self._filled: Chunk | None = None
        self.open_from = NOTHING_OPEN
        """The oldest row that a stage before this point still holds."""

    def put(self, chunk: Chunk | None, warming: bool = False) -> None:
        self.given = self._filled = None
        if chunk is None or not len(chunk.values):
            return
        if chunk.columns is not self._columns:
            if self.last is not None and self._columns not in (None, chunk.columns):
                self.last = picked(self.last, positions(chunk.columns, self._columns), 0.0, axis=0)
            self._columns = chunk.columns
        if surely_finite(chunk.values):
            flags = chunk.values.flags
            ready = flags.c_contiguous and not flags.writeable
            self.given = self._filled = chunk if ready else _with_values(chunk, chunk.values)
        else:
            known = np.isfinite(chunk.values)
            present = np.asarray(known.any(axis=1))
            if not present.any():
                return
            chunk, known = chunk[present], known[present]
            self.given = _with_values(chunk, np.where(known, chunk.values, np.nan))
            self._filled = _with_values(chunk, self._carried_forward(chunk.values, known, warming))
        self.last = self._filled.values[-1].copy()  # A view would keep a whole warm-up in memory.
        self.recent.add(self.given)

    def emptied(self) -> StageOutput:
        """One that goes on from here without holding the latest rows, which may be a whole warm-up."""
        successor = copy.copy(self)
        successor.put(None)
        return successor

    def fields(self) -> dict[str, Any]:
        return {
            "output": self._columns,
            "last": self.last,
            "open_from": self.open_from,
            "recent": self.recent,
        }

    def load(self, saved: Saved) -> None:
        self._columns, self.last, self.open_from = saved["output"], saved["last"], saved["open_from"]
        saved.into(self.recent, "recent")

    def take(self, accepts_missing: bool) -> Chunk | None:
        return self.given if accepts_missing else self._filled

    def _carried_forward(self, values: Floats, known: np.ndarray, warming: bool) -> Floats:
        if self.last is None:
            # Only within the warm-up, which gets no scores, may a cell be filled from a later row.
            first = values[known.argmax(axis=0), np.arange(values.shape[1])]
            self.last = np.where(known.any(axis=0) & warming, first, 0.0)
        filled = values.copy()
        holed = np.flatnonzero(~known.all(axis=0))
        latest = np.maximum.accumulate(np.where(known[:, holed], np.arange(len(values))[:, None], -1), axis=0)
        filled[:, holed] = np.where(latest >= 0, values[latest, holed], self.last[holed])
        return filled


def _with_values(chunk: Chunk, values: Floats) -> Chunk:
    return Chunk(frozen(values), chunk.columns, chunk.times, chunk.channels, chunk.rows)


def joined_columns(parts: dict[str, tuple[str, ...]]) -> dict[str, tuple[str, ...]]:
    """Names for several stages' columns side by side. One that is repeated gets `.STAGE` after it."""
    every = [column for columns in parts.values() for column in columns]
    if len(set(every)) == len(every):
        return parts
    repeated = {column for column, count in Counter(every).items() if count > 1}
    return {
        name: tuple(f"{column}.{name}" if column in repeated else column for column in columns)
        for name, columns in parts.items()
    }


class Join:
    """Puts several streams side by side, row by row. Channels do not pass."""

    def __init__(self, names: tuple[str, ...]) -> None:
        self.waiting = {name: RowBuffer() for name in names}
        self.columns: dict[str, tuple[str, ...]] = {}

    def step(
        self, outputs: Mapping[tuple[str, ...], StageOutput], joined: StageOutput, warming: bool
    ) -> None:
        for name, rows in self.waiting.items():
            if (chunk := outputs[name,].given) is not None:
                rows.add(chunk)
                self.columns[name] = chunk.columns
        joined.open_from = min(outputs[name,].open_from for name in self.waiting)
        ready = {name: rows.between(0, joined.open_from) for name, rows in self.waiting.items()}
        for rows in self.waiting.values():
            rows.forget_before(joined.open_from)
        joined.put(self._side_by_side(ready), warming)

    def fields(self) -> dict[str, Any]:
        return {"waiting": self.waiting, "series": self.columns}

    def load(self, saved: Saved) -> None:
        saved.into(self.waiting, "waiting")
        self.columns = saved["series"]

    def _side_by_side(self, ready: dict[str, Chunk | None]) -> Chunk | None:
        chunks = [chunk for chunk in ready.values() if chunk is not None]
        # Until every input has shown its columns there is no row of the right width to give.
        if not chunks or len(self.columns) < len(ready):
            return None
        names = joined_columns({name: self.columns[name] for name in ready})
        rows, first_seen = np.unique(np.concatenate([chunk.rows for chunk in chunks]), return_index=True)
        blocks = [np.full((len(rows), len(columns)), np.nan) for columns in names.values()]
        for block, chunk in zip(blocks, ready.values(), strict=True):
            if chunk is not None:
                block[rows.searchsorted(chunk.rows)] = chunk.values
        times = [chunk.times for chunk in chunks if chunk.times is not None]
        columns = tuple(column for part in names.values() for column in part)
        return Chunk(
            np.hstack(blocks), columns, np.concatenate(times)[first_seen] if times else None, rows=rows
        )
