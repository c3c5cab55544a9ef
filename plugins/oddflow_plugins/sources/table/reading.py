"""From a sheet's cells to rows of numbers, and on to one row for each time."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from datetime import timedelta

import numpy as np
import polars as pl
from numpy.typing import NDArray

import oddflow
from oddflow_plugins.formats.dates import HOUR
from oddflow_plugins.formats.text import SUMMARY
from oddflow_plugins.sources.table.context import MOST_COLUMNS, Context, NoRows
from oddflow_plugins.sources.table.grid import Grid, Rounds
from oddflow_plugins.sources.table.numbers import MISSING
from oddflow_plugins.sources.table.ordering import (
    KEY,
    LABEL,
    LINE,
    STEP,
    Strays,
    as_they_come,
    completed_as_they_come,
    sorted_fully,
    sorted_in_window,
    ticks,
    without_repeats,
)
from oddflow_plugins.sources.table.sheets import Batch, Sheet
from oddflow_plugins.sources.table.survey import Plan, survey

_LONGEST_GAP = 10_000

_NORMAL = (
    "normal benign ok good false f no n negative none clean regular background legitimate inlier nominal"
)
_ANOMALOUS = "anomaly anomalous abnormal attack malicious true t yes y positive bad alarm outlier incident"
_LABELS = {
    **dict.fromkeys([*MISSING, "unknown", "unlabelled", "unlabeled"], math.nan),
    **dict.fromkeys(_NORMAL.split(), 0.0),
    **dict.fromkeys(_ANOMALOUS.split(), 1.0),
}


def read_sheet(context: Context, first: Sheet) -> Iterator[oddflow.Chunk]:
    given, last = False, context.after
    for chunk in _rows(context, first):
        given = True
        channels = {LABEL: chunk.channels[LABEL]} if LABEL in chunk.channels else {}
        rows = oddflow.Chunk(np.ascontiguousarray(chunk.values), chunk.columns, chunk.times, channels)
        if rows.times is None:
            yield rows
        else:
            yield from _across_skipped_hours(context, rows, last)
            last = ticks(rows).item(-1)
    if not (given or context.input.live or context.memory.open_bin):
        raise context.error("none of its rows could be used: they have no times, or no values.")


def _across_skipped_hours(context: Context, rows: oddflow.Chunk, last: int | None) -> Iterator[oddflow.Chunk]:
    """The row after an hour that the clock skipped comes alone, and says that none are missing before it."""
    for hour, repeated in sorted(context.memory.clock_changes.items()):
        middle = hour + HOUR // 2
        if not repeated and len(rows) and (last or ticks(rows)[0]) < middle <= ticks(rows)[-1]:
            at = int(np.searchsorted(ticks(rows), middle))
            if ticks(rows)[at] > middle + 2 * HOUR:
                continue
            before, row, rows = rows[:at], rows[at : at + 1], rows[at + 1 :]
            row.channels = {**row.channels, "no_gap": np.ones(1, bool)}
            yield from filter(len, (before, row))
    if len(rows):
        yield rows


def _rows(context: Context, first: Sheet) -> Iterator[oddflow.Chunk]:
    """Of this sheet and of those that follow it."""
    sheet: Sheet | None = first
    while sheet is not None:
        plan = survey(context, sheet)
        plain = [at for at in plan.values if at not in plan.notation.units] if plan.notation.plain else []
        chunks: Iterator[oddflow.Chunk] = filter(
            None, map(RowReader(context, plan).read, sheet.batches(plain))
        )
        if plan.times is not None:
            chunks = _by_time(context, sheet, plan, chunks)
        yield from chunks if plan.step_counter is None else _with_absent_steps(context, chunks)
        try:
            sheet = sheet.following()
        except NoRows:
            break
    if not context.request.more:
        yield from context.memory.close_bin()


def _with_absent_steps(context: Context, chunks: Iterator[oddflow.Chunk]) -> Iterator[oddflow.Chunk]:
    """Where the counter of a table without times skips steps, rows are missing."""
    last = np.nan
    for chunk in chunks:
        steps = chunk.channels[STEP]
        absent, last, start = np.diff(steps, prepend=last) - 1, steps[-1], 0
        for at in np.flatnonzero((absent >= 1) & (absent <= _LONGEST_GAP)).tolist():
            count = int(absent[at])
            context.options.count("rows_absent_from_gaps", count)
            labels = {LABEL: np.full(count, np.nan)} if LABEL in chunk.channels else {}
            yield from [chunk[start:at]] if at > start else []
            yield oddflow.Chunk(np.full((count, len(chunk.columns)), np.nan), chunk.columns, None, labels)
            start = at
        yield chunk[start:]


def _by_time(
    context: Context, sheet: Sheet, plan: Plan, chunks: Iterator[oddflow.Chunk]
) -> Iterator[oddflow.Chunk]:
    bin, live = context.request.bin, context.input.live
    width = None if bin is None else bin // timedelta(microseconds=1)
    # To combine the rows of one time, a live input has to wait for the next time.
    waits = context.options.repeated in ("last", "mean", "sum")
    interval, staggered = plan.interval, plan.staggered
    rounds = None
    if plan.series and interval and width is None and (staggered or not sheet.whole):
        rounds = Rounds(interval, staggered)
    chunks = Strays(context, interval, plan.shuffled).without(chunks)
    if live:
        chunks = chunks if waits or width else completed_as_they_come(chunks)
        slack = interval // 2 if rounds and staggered and not waits else 0
        chunks = as_they_come(context, chunks, None if waits else width, keep_repeats=waits, slack=slack)
    elif not plan.in_order:
        if not plan.series:
            context.notice("its rows are not in order of time, so they are sorted.")
        chunks = sorted_fully(chunks)
    elif not sheet.whole:
        chunks = sorted_in_window(context, chunks)
    if waits if live else plan.repeats or not (plan.in_order and sheet.whole):
        chunks = without_repeats(context, chunks, plan.series)
    if not plan.series and width is None:
        return itertools.chain(context.memory.close_bin(), chunks)
    return Grid(context, plan.series, width, rounds).rows(chunks)


class RowReader:
    """Makes numbers of each batch. Rows keep their line, and their series' number, in channels."""

    def __init__(self, context: Context, plan: Plan) -> None:
        self._context, self._plan = context, plan
        self.columns = tuple(plan.roles.names[at] for at in plan.values)

    def read(self, batch: Batch) -> oddflow.Chunk | None:
        context, plan = self._context, self._plan
        batch = self._without_filler(batch)
        if not len(batch.lines):
            return None
        faults: dict[int, str] = {}
        keep, times = np.ones(len(batch.lines), bool), None
        channels: dict[str, np.ndarray] = {LINE: batch.lines}
        if plan.times is not None:
            times = self._times(batch, faults, keep)
        if plan.series:
            names = plan.series.names(batch)
            for row in np.flatnonzero(names.is_null().to_numpy() & keep).tolist():
                faults[row] = (
                    f"column {plan.roles.names[plan.roles.keys[0]]!r}: the key is empty. Fill it in."
                )
        if plan.step_counter is not None:
            channels[STEP] = (
                batch[plan.step_counter]
                .cast(pl.String)
                .str.strip_chars()
                .cast(pl.Float64, strict=False)
                .to_numpy()
            )
        values = self._values(batch, faults)
        for row in sorted(faults):
            context.bad_line(f"{context.place(batch.lines[row])}, {faults[row]}")
            keep[row] = False
        if plan.series:
            channels[KEY] = plan.series.number(names.set(pl.Series(~keep), None))
            if crowded := int((keep & (channels[KEY] < 0)).sum()):
                text = f"new series are skipped while there are {MOST_COLUMNS:,} columns, which is the limit."
                context.tally("rows_over_the_limit", text, crowded)
                keep &= channels[KEY] >= 0
        if plan.roles.label is not None:
            channels[LABEL] = read_labels(context, batch[plan.roles.label])
        chunk = oddflow.Chunk(values, self.columns, times, channels)
        return chunk if keep.all() else chunk[keep]

    def _without_filler(self, batch: Batch) -> Batch:
        """Drop what a spreadsheet adds to a text: rows of bare separators, and totals."""
        context, roles, frame = self._context, self._plan.roles, batch.frame
        at = roles.time[0] if roles.time else 0
        cells = batch[at]
        if context.input.data is not None or not (cells.dtype == pl.String or cells.has_nulls()):
            return batch
        text = cells.cast(pl.String).str.strip_chars().fill_null("")
        totals = text.str.contains(SUMMARY).to_numpy()
        empty = (text == "").to_numpy(writable=True) & self._plan.from_text
        if empty.any():
            part = frame.filter(pl.Series(empty)).cast(pl.String)
            rest = pl.concat(part.get_columns()).str.strip_chars().fill_null("")
            titled = rest.str.contains(SUMMARY).to_numpy().reshape(frame.width, -1)[0]
            totals = totals.copy()
            totals[empty] = titled
            empty[empty] = (rest == "").to_numpy().reshape(frame.width, -1).all(axis=0)
        if frame.width == 1:
            return batch.only(~totals)
        for mask, count, what in (
            (totals, "summary_rows", "is a summary"),
            (empty, "empty_rows", "is empty"),
        ):
            if mask.any():
                line = context.place(batch.lines[mask.argmax()])
                context.tally(count, f"{line} {what}, and is left out like any such row.", int(mask.sum()))
        return batch.only(~(totals | empty))

    def _times(self, batch: Batch, faults: dict[int, str], keep: NDArray[np.bool_]) -> NDArray[np.datetime64]:
        context, column = self._context, self._plan.times
        assert column is not None
        cells = self._plan.roles.time_cells(batch)
        times = column.convert(cells)
        for row in times.is_null().arg_true():
            keep[row] = False
            if cells[row] is None or str(cells[row]).strip().lower() in MISSING:
                context.tally(
                    "rows_without_time", f"{context.place(batch.lines[row])} has no time, and is left out."
                )
            else:
                faults[row] = column.fault(cells[row])
                if not context.input.live:
                    break
        return times.to_numpy()

    def _values(self, batch: Batch, faults: dict[int, str]) -> NDArray[np.float64]:
        plan, notation, dtypes = self._plan, self._plan.notation, batch.frame.dtypes
        strings = [place for place, at in enumerate(plan.values) if isinstance(dtypes[at], pl.String)]
        if not strings:
            return notation.blank_sentinels(_matrix(batch, plan.values))
        values = np.empty((len(batch.lines), len(plan.values)))
        if typed := sorted({*range(len(plan.values))} - {*strings}):
            values[:, typed] = _matrix(batch, [plan.values[place] for place in typed])
        columns = [plan.values[place] for place in strings]
        scaled = {at: notation.without_unit(batch[at], at) for at in columns if at in notation.units}
        cells = pl.concat([scaled[at][0] if at in scaled else batch[at] for at in columns], rechunk=True)
        if self._context.input.live and notation.decimal is None and not notation.plain:
            notation.observe(cells)
            notation.settle()
        parsed, bad = (array.reshape(len(columns), -1).T for array in notation.parse(cells))
        values[:, strings] = parsed
        for at, (_, factors) in scaled.items():
            column = values[:, plan.values.index(at)]
            column *= factors
            # 2.61 times a million is a whole number, but not in binary.
            np.copyto(column, column.round(), where=np.isclose(column, column.round(), rtol=1e-15, atol=0))
        for row in np.flatnonzero(bad.any(axis=1))[: None if self._context.input.live else 1].tolist():
            at = columns[bad[row].argmax()]
            faults.setdefault(row, f"column {plan.roles.names[at]!r}: {notation.fault(batch[at][row])}")
        return notation.blank_sentinels(values)


def _matrix(batch: Batch, columns: list[int]) -> NDArray[np.float64]:
    wanted = set(map(str, columns))
    frame = batch.frame.drop([name for name in batch.frame.columns if name not in wanted])
    if {type(dtype) for dtype in frame.dtypes} not in ({pl.Float64}, {pl.Float32}, {pl.Int64}, {pl.Int32}):
        frame = frame.cast(pl.Float64)
    return frame.to_numpy(order="c").astype(np.float64, copy=False)


def read_labels(context: Context, cells: pl.Series) -> NDArray[np.float64]:
    """Numbers stay as they are. Any other word is taken as the name of an attack, with a notice."""
    if cells.dtype != pl.String:
        if not (cells.dtype.is_numeric() or cells.dtype == pl.Boolean):
            raise context.error(f"its label column holds {cells.dtype}, not numbers or words.")
        return cells.cast(pl.Float64).to_numpy()
    words = cells.drop_nulls().unique(maintain_order=True).to_list()
    labels = {word: _label(context, word) for word in words}
    return np.array([labels.get(cell, math.nan) for cell in cells.to_list()], np.float64)


def _label(context: Context, cell: str) -> float:
    word = cell.strip().lower()
    if (known := _LABELS.get(word, _LABELS.get(word.removesuffix(".")))) is not None:
        return known
    try:
        return float(word.replace(",", "."))
    except ValueError:
        context.tell(
            "labels", f"the label {cell.strip()[:40]!r} is taken as an anomaly, like any but 0 and normal."
        )
        return 1.0
