"""Long tables and bins: the rows of one time, one round of polls or one bin become one row."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

import oddflow
from oddflow_plugins.formats.dates import DAY
from oddflow_plugins.sources.table.context import Context, OpenBin, future
from oddflow_plugins.sources.table.keys import Series
from oddflow_plugins.sources.table.ordering import (
    LABEL,
    combined,
    keys,
    run_starts,
    ticks,
    totals,
    worst_label,
)

Integers = NDArray[np.int64]

_GRID_CELLS = 2**20


class Rounds:
    """Gives each row the time of its round.

    A round ends when a series comes again, after a pause, or once the interval is up. So no two readings of
    a series are ever mixed, wherever the poller stands to the clock and however it drifts.
    """

    def __init__(self, interval: int, staggered: bool) -> None:
        self._interval, self._staggered = interval, staggered
        self.start: int | None = None
        """The first time in the open round."""
        self._time = self._latest = 0
        self._arrived: Integers = np.empty(0, np.int64)

    def take_up(self, start: int, time: int, latest: int, arrived: Integers) -> None:
        self.start, self._time, self._latest, self._arrived = start, time, latest, arrived

    def times(self, ticks: Integers, series: Integers) -> Integers:
        held = len(self._arrived) if self.start is not None else 0
        ticks = np.maximum.accumulate(np.concatenate([np.full(held, self._latest), ticks]))
        series = np.concatenate([self._arrived[:held], series])
        count, order = len(ticks), np.argsort(series, kind="stable")
        again = np.full(count, count)
        again[order[:-1]] = np.where(np.diff(series[order]) == 0, order[1:], count)
        pauses = np.flatnonzero(np.diff(ticks) >= 0.85 * self._interval)
        again[pauses] = pauses + 1
        ends = np.minimum.accumulate(again[::-1])[::-1]
        times, first = np.empty(count, np.int64), 0
        while first < count:
            if first or not held:
                self._begin(int(ticks[first]))
            assert self.start is not None
            end = max(min(ends[first], np.searchsorted(ticks, self.start + self._interval)), held, first + 1)
            if end < count and (together := np.searchsorted(ticks, ticks[end])) > max(first, held - 1):
                end = together  # Rows with one time stay in one round.
            times[first:end], self._arrived, first = self._time, series[first:end], int(end)
        self._latest = int(ticks[-1])
        return times[held:]

    def _begin(self, start: int) -> None:
        """Rounds keep an even step, so that a counter's rate is even too, and lean towards the true times."""
        interval, time = self._interval, start
        if self._staggered:
            on_the_clock = round(start / interval) * interval
            time = on_the_clock if abs(on_the_clock - start) <= interval / 10 else start
        if self._staggered and self.start is not None:
            due = self._time + max(1, round((start - self._time) / interval)) * interval
            if abs(time - due) <= interval / 3:
                time = due + max(-interval // 20, min(time - due, interval // 20))
        self._time = time if self.start is None else max(time, self._time + 1)
        self.start = start


class Sums(NamedTuple):
    """Bins by columns."""

    numbers: NDArray[np.int64]
    sums: NDArray[np.float64]
    counts: NDArray[np.float64]
    labels: NDArray[np.float64]

    def rows(self, span: slice) -> Sums:
        return Sums(*(part[span] for part in self))  # type: ignore[arg-type]


class Grid:
    """Spreads series over columns, and gathers rows into bins of `width` microseconds or into `rounds`.

    The latest bin stays open, also from one input to the next. It keeps the values of columns that have
    gone since it was opened, after those of the present ones.
    """

    def __init__(
        self, context: Context, series: Series | None, width: int | None, rounds: Rounds | None
    ) -> None:
        self._context, self._series, self._width, self._rounds = context, series, width, rounds
        self._columns: tuple[str, ...] = ()
        self._numbers = np.zeros(1, np.int64)
        """Of the series, in the order of the columns."""
        self._open: Sums | None = None
        self._open_columns: tuple[str, ...] = ()
        self._given: int | None = None
        self._labelled = False
        self._last_tick = 0
        # These hold the numbers of series.
        self._arrived: set[int] = set()
        self._at_last_tick: set[int] = set()

    def rows(self, chunks: Iterable[oddflow.Chunk]) -> Iterator[oddflow.Chunk]:
        memory, seen = self._context.memory, None
        for chunk in chunks:
            self._follow(chunk.columns if self._series is None else self._series.columns)
            if (held := memory.open_bin) is not None:
                misdated = ticks(chunk)[0] <= future() < held["last_tick"] - 30 * DAY
                if not misdated and self._continues(held, chunk):
                    seen = self._take_up(held)
                elif not misdated:
                    yield from memory.close_bin()
                memory.open_bin = None
            if seen is not None and not len(chunk := self._unseen(chunk, *seen)):
                continue
            self._note_last_tick(chunk)
            self._labelled = LABEL in chunk.channels
            bins = (
                self._rounds.times(ticks(chunk), keys(chunk))
                if self._rounds
                else ticks(chunk) // (self._width or 1)
            )
            most = max(1, _GRID_CELLS // len(self._columns))
            cuts = [*np.flatnonzero(run_starts(bins))[::most].tolist(), len(chunk)]
            for start, end in itertools.pairwise(cuts):
                yield from self._add(chunk[start:end], bins[start:end])
            if self._context.input.live and self._is_complete():
                yield from self._close_open()
        if self._open is not None:
            if self._is_complete():
                yield from self._close_open()
            memory.open_bin = self._kept(self._open)

    def _follow(self, columns: tuple[str, ...]) -> None:
        if columns != self._columns:
            self._columns = columns
            if self._series is not None:
                self._numbers = np.array([*self._series.numbers.values()])
            if self._open is not None:
                self._reopen(self._open, self._open_columns)

    def _reopen(self, bin: Sums, columns: Sequence[str]) -> None:
        places, present = {column: at for at, column in enumerate(columns)}, {*self._columns}
        gone = [column for column, at in places.items() if column not in present and bin.counts[0, at]]
        self._open_columns = (*self._columns, *gone) if gone else self._columns
        order = [places.get(column, len(columns)) for column in self._open_columns]
        sums, counts = (np.append(part, [[0.0]], axis=1)[:, order] for part in (bin.sums, bin.counts))
        self._open = bin._replace(sums=sums, counts=counts)

    def _kept(self, bin: Sums) -> OpenBin:
        at_last_tick = np.isin(self._numbers, [*self._at_last_tick]).repeat(
            len(self._columns) // len(self._numbers)
        )
        gone = len(self._open_columns) - len(self._columns)
        kept = OpenBin(
            row=next(self._close_open(), None),
            columns=self._open_columns,
            parts=list(bin),
            last_tick=self._last_tick,
            at_last_tick=np.append(at_last_tick, bin.counts[0, len(self._columns) :] > 0)
            if gone
            else at_last_tick,
        )
        if self._rounds is not None and self._rounds.start is not None:
            kept["round_start"] = self._rounds.start
        return kept

    def _continues(self, held: OpenBin, first: oddflow.Chunk) -> bool:
        """Going back before the open bin is an overlap in a resumed stream, and otherwise a fault."""
        start = held.get("round_start", held["parts"][0][0] * (self._width or 1))
        resumed = self._context.request.after is not None
        return not {*held["columns"]}.isdisjoint(self._columns) and (ticks(first)[0] >= start or resumed)

    def _take_up(self, held: OpenBin) -> tuple[int, list[int]]:
        bin = Sums(*held["parts"])
        self._reopen(bin, held["columns"])
        self._given = int(bin.numbers[0]) if held["row"] is None else None
        self._labelled = held["row"] is not None and LABEL in held["row"].channels
        self._last_tick = held["last_tick"]
        self._at_last_tick = self._series_of(held["columns"], held["at_last_tick"])
        self._arrived = self._at_last_tick | self._series_of(held["columns"], bin.counts[0] > 0)
        if self._rounds is not None:
            time = int(bin.numbers[0])
            arrived = np.array([*self._arrived] or [-1])
            self._rounds.take_up(held.get("round_start", time), time, self._last_tick, arrived)
        return self._last_tick, [*self._at_last_tick]

    def _series_of(self, columns: Sequence[str], chosen: NDArray[np.bool_]) -> set[int]:
        names = {*itertools.compress(columns, chosen)}
        mask = np.array([column in names for column in self._columns])
        return {*self._numbers[mask.reshape(len(self._numbers), -1).any(axis=1)].tolist()}

    def _unseen(self, chunk: oddflow.Chunk, tick: int, series: list[int]) -> oddflow.Chunk:
        seen = (ticks(chunk) < tick) | ((ticks(chunk) == tick) & np.isin(keys(chunk), series))
        if not seen.any():
            return chunk
        self._context.notice("its first rows have already been seen, and are skipped.")
        return chunk[~seen]

    def _note_last_tick(self, chunk: oddflow.Chunk) -> None:
        tick = int(ticks(chunk).max())
        if self._open is None or tick > self._last_tick:
            self._last_tick, self._at_last_tick = tick, set()
        self._at_last_tick.update(keys(chunk)[ticks(chunk) == self._last_tick].tolist())

    def _is_complete(self) -> bool:
        return self._width is None and len(self._arrived) >= len(self._numbers)

    def _add(self, chunk: oddflow.Chunk, bins: NDArray[np.int64]) -> Iterator[oddflow.Chunk]:
        new = self._sums(chunk, bins)
        arrived = {*keys(chunk)[bins == bins[-1]].tolist()}
        if (bin := self._open) is not None and bin.numbers[0] == bins[0]:
            bin.sums[0, : len(self._columns)] += new.sums[0]
            bin.counts[0, : len(self._columns)] += new.counts[0]
            bin.labels[:] = worst_label(np.append(bin.labels, new.labels[0]), np.zeros(1, int))
            new = new.rows(slice(1, None))
        if not len(new.numbers):
            self._arrived |= arrived
            return
        yield from self._close_open()
        self._open, self._open_columns, self._arrived = new.rows(slice(-1, None)), self._columns, arrived
        yield from self._close(new.rows(slice(-1)), self._columns)

    def _sums(self, chunk: oddflow.Chunk, bins: NDArray[np.int64]) -> Sums:
        starts, series = run_starts(bins), len(self._numbers)
        slots = (np.cumsum(starts) - 1) * series + np.searchsorted(self._numbers, keys(chunk))
        order = np.argsort(slots, kind="stable")
        firsts = np.flatnonzero(run_starts(slots[order]))
        numbers = bins[starts]
        sums, counts = np.zeros((2, len(numbers) * series, chunk.values.shape[1]))
        filled = slots[order[firsts]]
        sums[filled], counts[filled] = totals(chunk.values[order], firsts)
        labels = worst_label(chunk.channels.get(LABEL, np.zeros(len(chunk))), np.flatnonzero(starts))
        return Sums(numbers, sums.reshape(len(numbers), -1), counts.reshape(len(numbers), -1), labels)

    def _close_open(self) -> Iterator[oddflow.Chunk]:
        # A live row is given as soon as every series has arrived, while its time is still open.
        if self._open is not None and self._open.numbers[0] != self._given:
            yield from self._close(self._open, self._open_columns)

    def _close(self, bins: Sums, columns: tuple[str, ...]) -> Iterator[oddflow.Chunk]:
        if len(bins.numbers):
            self._given = int(bins.numbers[-1])
            values = combined(bins.sums, bins.counts, self._context.options.aggregate)
            times = (bins.numbers * (self._width or 1)).view("datetime64[us]")
            yield oddflow.Chunk(values, columns, times, {LABEL: bins.labels.copy()} if self._labelled else {})
