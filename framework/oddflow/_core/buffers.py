"""Stores for rows: those whose results are not final yet, and those that may be needed again."""

from __future__ import annotations

from collections import deque
from itertools import islice
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from oddflow._core.columns import Positions, picked, with_columns
from oddflow._core.contract.data import Chunk, Integers
from oddflow._core.contract.stateful import Stateful

Fields = dict[str, NDArray[Any]]

_SPARE_ROWS = 256
_SPARE_CELLS = 2**16
_SINGLE_ROWS_TO_JOIN = 32


class OpenRows(Stateful):
    """Named arrays with one entry for each open row, addressed by row number.

    Released rows are handed out as views. That is safe because room is made by moving to new arrays.
    """

    def __init__(self, first: int = 0) -> None:
        self.first = self.end = first
        self.blanks: Fields = {}
        self.arrays: Fields = {}
        self.origin = first
        """The row at position 0 of the arrays."""
        self._room = 0

    def add_field(self, name: str, blank: NDArray[Any]) -> None:
        """`blank` is the entry of a row until something is written to it."""
        self.blanks[name] = blank
        self.arrays[name] = np.full((self._room, *blank.shape), blank, blank.dtype)

    def rearrange(self, name: str, previous: Positions, blank: Any) -> None:
        """Give a field other columns. `previous` has each one's old position, or -1."""
        self.blanks[name] = np.full(len(previous), blank, self.blanks[name].dtype)
        self.arrays[name] = picked(self.arrays[name], previous, blank)

    def extend(self, count: int) -> slice:
        """Open the next rows, and give their positions."""
        if self.end + count > self.origin + self._room:
            widest = max((blank.size for blank in self.blanks.values()), default=1)
            spare = min(_SPARE_ROWS, _SPARE_CELLS // max(widest, 1))
            self._move(self.view(self.first, self.end), 2 * (self.end - self.first) + count + spare)
        self.end += count
        return slice(self.end - count - self.origin, self.end - self.origin)

    def positions(self, rows: Integers) -> slice | Integers:
        first, count = rows.item(0) - self.origin, len(rows)
        if count == 1 or rows.item(-1) - self.origin - first + 1 == count:
            return slice(first, first + count)
        return rows - self.origin

    def view(self, first: int, end: int) -> Fields:
        span = slice(first - self.origin, end - self.origin)
        return {name: array[span] for name, array in self.arrays.items()}

    def release(self, end: int) -> Fields:
        first, self.first = self.first, end
        return self.view(first, end)

    def get_state(self) -> dict[str, Any]:
        return {
            "first": self.first,
            "end": self.end,
            "blanks": self.blanks,
            "open": self.view(self.first, self.end),
        }

    def set_state(self, state: dict[str, Any]) -> None:
        self.first, self.end, self.blanks = state["first"], state["end"], state["blanks"]
        self._move(state["open"], self.end - self.first)

    def _move(self, open_rows: Fields, room: int) -> None:
        self.origin, self._room = self.first, room
        for name, blank in self.blanks.items():
            self.add_field(name, blank)
            self.arrays[name][: self.end - self.first] = open_rows[name]


class RowBuffer(Stateful):
    """Recent chunks, kept without copying, from which rows are looked up by number.

    All have the columns of the newest: when those change, older rows get `blank` in the new ones.
    """

    def __init__(self, blank: float = np.nan) -> None:
        self.chunks: deque[Chunk] = deque()
        self._blank = blank
        self._small = 0
        """How many of the newest chunks are of one row. They are joined, or looking up would be slow."""

    @property
    def size(self) -> int:
        return sum(map(len, self.chunks))

    def add(self, chunk: Chunk) -> None:
        chunks = self.chunks
        if chunks and chunks[-1].columns is not chunk.columns and chunks[-1].columns != chunk.columns:
            for _ in range(len(chunks)):
                chunks.append(with_columns(chunks.popleft(), chunk.columns, self._blank))
        chunks.append(chunk)
        self._small = self._small + 1 if len(chunk.rows) == 1 and chunk.values.size < _SPARE_CELLS else 0
        if self._small == _SINGLE_ROWS_TO_JOIN:
            singles = [chunks.pop() for _ in range(min(self._small, len(chunks)))]
            chunks.append(Chunk.concat(singles[::-1]))
            self._small = 0

    def whole(self) -> Chunk | None:
        if len(self.chunks) > 1:
            self.chunks, self._small = deque([Chunk.concat(self.chunks)]), 0
        return self.chunks[0] if self.chunks else None

    def row(self, number: int) -> Chunk | None:
        for chunk in reversed(self.chunks):
            if chunk.rows.item(0) <= number:
                at = int(chunk.rows.searchsorted(number))
                return chunk[at : at + 1] if at < len(chunk.rows) and chunk.rows.item(at) == number else None
        return None

    def between(self, first: int, end: int) -> Chunk | None:
        """The rows from `first` up to `end`, if it has any."""
        parts = []
        for chunk in reversed(self.chunks):
            if chunk.rows.item(-1) < first:
                break
            if chunk.rows.item(0) >= first and chunk.rows.item(-1) < end:
                parts.append(chunk)
            elif chunk.rows.item(0) < end:
                parts.append(chunk[chunk.rows.searchsorted(first) : chunk.rows.searchsorted(end)])
        if not any(map(len, parts)):
            return None
        return parts[0] if len(parts) == 1 else Chunk.concat(parts[::-1])

    def forget_before(self, row: int) -> None:
        chunks = self.chunks
        while chunks and chunks[0].rows.item(-1) < row:
            chunks.popleft()
        if chunks and chunks[0].rows.item(0) < row:
            chunks[0] = chunks[0][chunks[0].rows.searchsorted(row) :]

    def get_state(self) -> dict[str, Any]:
        """Many cells are saved in pieces, which spares a copy. Only the first piece names the columns."""
        if sum(chunk.values.size for chunk in self.chunks) <= _SPARE_CELLS:
            self.whole()
        later = (attrs.evolve(chunk, columns=()) for chunk in islice(self.chunks, 1, None))
        return {"chunks": deque([*islice(self.chunks, 1), *later])}

    def set_state(self, state: dict[str, Any]) -> None:
        chunks = state["chunks"]
        self.chunks, self._small = deque([Chunk.concat(chunks)]) if len(chunks) > 1 else chunks, 0


class RecentRows(RowBuffer):
    """Keeps only the latest rows, within `limits`; at first none."""

    def __init__(self) -> None:
        super().__init__()
        self.limits: tuple[int, int | None] = (0, None)
        self._added = 0

    def limit(self, rows: int, cells: int | None) -> None:
        self.limits = rows, cells
        self._trim()

    def add(self, chunk: Chunk) -> None:
        if self.limits[0]:
            super().add(chunk)
            self._added += len(chunk.rows)
            if 4 * self._added > self._most():
                self._trim()

    def whole(self) -> Chunk | None:
        self._trim()
        return super().whole()

    def get_state(self) -> dict[str, Any]:
        self._trim()
        return super().get_state()

    def _most(self) -> int:
        rows, cells = self.limits
        return rows if cells is None else min(rows, cells // max(len(self.chunks[-1].columns), 1))

    def _trim(self) -> None:
        chunks, self._added = self.chunks, 0
        excess = self.size - self._most() if chunks else 0
        while chunks and excess >= len(chunks[0]):
            excess -= len(chunks.popleft())
        if excess > 0:
            chunks[0] = chunks[0][excess:]
