"""When a stage learns: at fixed counts of rows, so that the size of the chunks changes nothing."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

import oddflow
from oddflow_plugins.maths.columns import Places, rearranged, rearranged_rows
from oddflow_plugins.maths.history import Floats, History

Learn = Callable[[oddflow.Chunk, Places], None]
"""Fits the columns at these places to rows of those columns alone."""

_USUAL_ROW_SECONDS = 300.0
"""For rows without times, so that a day is 288 of them."""


class Schedule(oddflow.Stateful):
    """Refits after every `every` rows (0 is never) to the latest normal rows, and fits a new column once it
    has as many values as the warm-up had rows.

    The stage takes its rows from `pieces`, and hands each to `record` with its distances from the model.
    With `by_column` it may give one for each cell. With `symbols` that channel is kept beside the values.
    """

    state_version = 2
    transient = ("accept_after", "symbols")

    def __init__(
        self, every: int, setup: oddflow.Setup, *, by_column: bool = False, symbols: bool = False
    ) -> None:
        self.every, self.by_column, self.symbols = every, by_column, symbols
        self.accept_after = setup.accept_after
        self.row_seconds = _USUAL_ROW_SECONDS
        self.window = setup.warmup
        self.ahead = 0
        """Warm-up rows that are still to pass through `pieces`, as an extractor's do."""
        self.until_refit = 0
        self.lacking = np.zeros(len(setup.columns), np.int64)
        """The values that each new column still needs."""
        self.new = np.zeros(len(setup.columns), np.bool_)
        self.history = History()

    def migrate(self, state: dict[str, Any], version: int) -> dict[str, Any]:
        self.window = state["window"]
        if recent := state.pop("recent"):
            rows = oddflow.Chunk.concat(recent)
            self._open(rows, np.full(rows.values.shape, np.nan))
        return state

    def begin(
        self, warmup: oddflow.Chunk, scores: Floats, *, comes_again: bool = False, window: int | None = None
    ) -> None:
        self.window = len(warmup) if window is None else window
        self.ahead = len(warmup) if comes_again else 0
        self.until_refit = self.every
        if warmup.times is not None and len(warmup) > 1:
            steps = np.diff(warmup.times) / np.timedelta64(1, "s")
            self.row_seconds = float(np.median(steps)) or _USUAL_ROW_SECONDS
        if self.every:
            self._open(warmup, scores)

    def treat_rows_whole(self) -> None:
        """Turn `by_column` off."""
        self.by_column = False
        if self.history.is_open:
            rows = self.history.sort()
            self._open(rows, rows.channels["score"])

    def change_columns(self, columns: tuple[str, ...], previous: Places) -> None:
        if self.history.is_open:
            self.history.change_columns(columns, previous)
        self.lacking = rearranged(self.lacking, previous, self.window)
        self.new = rearranged(self.new, previous, True)

    @property
    def accept_rows(self) -> int:
        """How many rows a change must last to become the new normal."""
        return round(self.accept_after.total_seconds() / self.row_seconds)

    @property
    def recording(self) -> bool:
        """Whether `record` has any use for the piece that is out."""
        return not self.ahead and bool(self.every or self.new.any())

    def record(self, piece: oddflow.Chunk, scores: Floats) -> None:
        if not self.recording:
            return
        if not self.history.is_open:
            self._open(piece[:0], scores[:0])
        self.history.add(self._scored(piece, scores))

    def pieces(self, chunk: oddflow.Chunk, learn: Learn) -> Iterator[oddflow.Chunk]:
        """Cut the chunk where the warm-up ends and where a fit is due, and fit there."""
        if self.ahead and len(chunk):
            piece, chunk = chunk[: self.ahead], chunk[self.ahead :]
            yield piece
            self.ahead -= len(piece)
            if not len(chunk):
                return
        if not self.recording or not len(chunk):
            yield chunk
            return
        while len(chunk):
            self._fit_what_is_due(learn)
            count = self.until_refit if self.every else len(chunk)
            if self.new.any():
                count = self._count_new_values(chunk.values[: min(count, self.window)])
            piece, chunk = chunk[:count], chunk[count:]
            self.until_refit -= len(piece) if self.every else 0
            yield piece

    def _fit_what_is_due(self, learn: Learn) -> None:
        due = self.new & (self.lacking == 0)
        self.new = self.new & ~due
        if self.every and not self.until_refit:
            self.until_refit = self.every
            self._fit(learn, self.history.review(self.accept_rows), ~self.new)
        elif due.any():
            self._fit(learn, self.history.sort(), due)
        if not self.recording:
            self.history = History()

    def _fit(self, learn: Learn, rows: oddflow.Chunk, picked: NDArray[np.bool_]) -> None:
        places = np.flatnonzero(picked)
        if len(places) < len(picked):
            rows = rearranged_rows(rows, tuple(rows.columns[at] for at in places), places)
        if len(places) and len(rows):
            learn(rows, places)

    def _count_new_values(self, values: Floats) -> int:
        """Takes rows until some new column has enough, and says how many those are."""
        counts = np.cumsum(~np.isnan(values[:, self.new]), axis=0)
        enough = (counts >= self.lacking[self.new]).any(axis=1)
        last = int(enough.argmax()) if enough.any() else len(values) - 1
        self.lacking[self.new] -= counts[last]
        return last + 1

    def _open(self, rows: oddflow.Chunk, scores: Floats) -> None:
        self.history.begin(self._scored(rows, scores), self.window)

    def _scored(self, rows: oddflow.Chunk, scores: Floats) -> oddflow.Chunk:
        channels, shape = {}, rows.values.shape
        scores = scores if scores.ndim == 2 else scores[:, None]
        if not self.by_column:
            scores = np.fmax.reduce(scores, axis=1, keepdims=True)
        if self.symbols and (symbols := rows.channels.get("symbol")) is not None:
            channels["symbol"] = np.broadcast_to(symbols if symbols.ndim == 2 else symbols[:, None], shape)
        return oddflow.Chunk(rows.values, rows.columns, channels={**channels, "score": scores})


def joined(parts: list[oddflow.Verdicts]) -> oddflow.Verdicts:
    """The verdicts on consecutive pieces, as one."""
    whole = parts[0]
    if len(parts) > 1:
        for name in ("score", "alarm", "threshold", "share", "expected"):
            if getattr(whole, name) is not None:
                setattr(whole, name, np.concatenate([getattr(part, name) for part in parts]))
        whole.extras = {name: np.concatenate([part.extras[name] for part in parts]) for name in whole.extras}
        if whole.band is not None:
            low, high = zip(*(part.band or () for part in parts), strict=True)
            whole.band = np.concatenate(low), np.concatenate(high)
        if whole.departures is not None:
            whole.departures = [departure for part in parts for departure in part.departures or ()]
    return whole
