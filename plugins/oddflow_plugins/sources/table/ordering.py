"""Puts rows in order of time, with one row for each time and series.

A file is sorted fully, a pipe within a window, and a live input loses its late lines.
"""

from __future__ import annotations

import tempfile
from collections.abc import Iterable, Iterator
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

import oddflow
from oddflow_plugins.formats.dates import DAY, changes_between
from oddflow_plugins.sources.table.context import MOST_COLUMNS, Context, future
from oddflow_plugins.sources.table.keys import Series

LINE, KEY, STEP, LABEL = "line", "key", "step", "label"
"""Channels: the row's place in the input, the number of its series, its step counter, and its label."""

RUN_BYTES = 32 * 2**20
WINDOW_BYTES = 8 * 2**20
_LEAP_STEPS = 100
_SHORTEST_LEAP = 60 * 10**6
_CONFIRMING_TIMES = 5
"""A leap that this many times have followed is a real gap. More would hold up the rows after every gap."""
_STEPS_REMEMBERED, _ROWS_SAMPLED = 100, 1000

Floats = NDArray[np.float64]

MOST_CELLS_AT_ONE_TIME = 2**24


def ticks(chunk: oddflow.Chunk) -> NDArray[np.int64]:
    """The times in microseconds."""
    assert chunk.times is not None
    return chunk.times.view(np.int64)


def keys(chunk: oddflow.Chunk) -> NDArray[np.int64]:
    return chunk.channels[KEY] if KEY in chunk.channels else np.zeros(len(chunk), np.int64)


def moment(tick: int) -> str:
    return f"{np.datetime64(int(tick), 'us').astype(str).removesuffix('.000000')}Z"


def _rows_in(size: int, like: oddflow.Chunk) -> int:
    return max(1, size // (8 * (len(like.columns) + 4)))


def _sorted(chunks: list[oddflow.Chunk]) -> oddflow.Chunk:
    joined = oddflow.Chunk.concat(chunks)
    return joined[np.argsort(ticks(joined), kind="stable")]


def sorted_fully(chunks: Iterable[oddflow.Chunk]) -> Iterator[oddflow.Chunk]:
    """A merge sort, which keeps sorted runs in a temporary file once there is more than one."""
    held: list[oddflow.Chunk] = []
    runs = None
    try:
        for chunk in chunks:
            held.append(chunk)
            if sum(map(len, held)) >= _rows_in(RUN_BYTES, chunk):
                runs = runs or _Runs(chunk)
                runs.add(_sorted(held))
                held = []
        if runs is None:
            yield from [_sorted(held)] if held else []
            return
        if held:
            runs.add(_sorted(held))
            held = []
        yield from runs.merged()
    finally:
        if runs is not None:
            runs.file.close()


class _Runs:
    def __init__(self, like: oddflow.Chunk) -> None:
        self.file: IO[bytes] = tempfile.TemporaryFile(prefix="oddflow-")  # noqa: SIM115
        self._columns, self._channels = like.columns, list(like.channels)
        channels = [(name, array.dtype) for name, array in like.channels.items()]
        self._dtype = np.dtype([("time", np.int64), ("values", np.float64, (len(like.columns),)), *channels])
        self._spans: list[list[int]] = []

    def add(self, run: oddflow.Chunk) -> None:
        records = np.empty(len(run), self._dtype)
        for name, array in {"time": ticks(run), "values": run.values, **run.channels}.items():
            records[name] = array
        start = self.file.tell()
        self.file.write(records.data)
        self._spans.append([start, self.file.tell()])

    def merged(self) -> Iterator[oddflow.Chunk]:
        size = max(1, RUN_BYTES // len(self._spans) // self._dtype.itemsize) * self._dtype.itemsize
        heads: list[NDArray[Any]] = [np.empty(0, self._dtype) for _ in self._spans]
        while True:
            for at, span in enumerate(self._spans):
                if not len(heads[at]):
                    self.file.seek(span[0])
                    heads[at] = np.frombuffer(self.file.read(min(size, span[1] - span[0])), self._dtype)
                    span[0] += heads[at].nbytes
            if not (ends := [head["time"][-1] for head in heads if len(head)]):
                return
            ready = []
            for at, head in enumerate(heads):
                if count := int(np.searchsorted(head["time"], min(ends), side="right")):
                    ready.append(self._chunk(head[:count]))
                    heads[at] = head[count:]
            yield _sorted(ready)

    def _chunk(self, records: NDArray[Any]) -> oddflow.Chunk:
        channels = {name: records[name] for name in self._channels}
        return oddflow.Chunk(
            records["values"], self._columns, records["time"].view("datetime64[us]"), channels
        )


def sorted_in_window(context: Context, chunks: Iterable[oddflow.Chunk]) -> Iterator[oddflow.Chunk]:
    """For a pipe that starts in order: the latest rows are held back, in case an earlier one follows."""
    held: list[oddflow.Chunk] = []
    passed = None
    for chunk in chunks:
        window = _rows_in(WINDOW_BYTES, chunk)
        if passed is not None and (late := ticks(chunk) < passed).any():
            at = late.argmax()
            raise context.error(
                f"{context.place(chunk.channels[LINE][at])}: the time {moment(ticks(chunk)[at])} is more "
                f"than {window:,} rows late, which is the limit on a pipe. Give it as a file, or sort it."
            )
        held.append(chunk)
        if sum(map(len, held)) >= 2 * window:
            rows = _sorted(held)
            held, passed = [rows[-window:]], ticks(rows)[-window - 1]
            yield rows[:-window]
    if held:
        yield _sorted(held)


def as_they_come(
    context: Context, chunks: Iterable[oddflow.Chunk], bin: int | None, keep_repeats: bool, slack: int = 0
) -> Iterator[oddflow.Chunk]:
    """For a live input: late and repeated lines are counted and dropped.

    Series that have times of their own may be `slack` microseconds behind each other.
    """
    latest = None
    own_latest: dict[int, int] = {}
    seen: set[object] = set()
    for chunk in chunks:
        keep = np.ones(len(chunk), bool)
        for at, (time, key) in enumerate(zip(ticks(chunk).tolist(), keys(chunk).tolist(), strict=True)):
            if latest is None or time > latest:
                latest, seen = time, set()
            # A bin takes all rows of one time, unless they are exact copies.
            mark = (
                (key, time, chunk.values[at].tobytes())
                if bin and context.options.repeated == "refuse"
                else (key, time)
            )
            late = time // (bin or 1) < latest // (bin or 1)
            if slack:
                late = time < max(latest - slack, own_latest.get(key, time - 1) + 1)
                own_latest[key] = max(time, own_latest.get(key, time))
            if late or (mark in seen and not keep_repeats):
                keep[at] = False
                count, fault = ("late_lines", "comes too late") if late else ("repeated_rows", "is repeated")
                line = context.place(chunk.channels[LINE][at])
                context.tally(count, f"skipped {line}: its time {moment(time)} {fault}.")
            seen.add(mark)
        if latest is not None:
            own_latest = {key: time for key, time in own_latest.items() if time >= latest - slack}
        if keep.any():
            yield chunk if keep.all() else chunk[keep]


class Strays:
    """Drops rows that a wrong clock has dated far ahead. One of them would make all later rows late.

    Such a row leaps over `_LEAP_STEPS` usual steps. It is a stray if it lands in the future of this machine's
    clock, or if the next rows go on from where it left. Until they have shown that, it waits. `interval` is
    the poller's. The next rows show nothing where the input is `shuffled`.
    """

    def __init__(self, context: Context, interval: int, shuffled: bool) -> None:
        self._context, self._interval, self._shuffled = context, interval, shuffled
        self._latest: int | None = None
        self._steps: NDArray[np.int64] = np.empty(0, np.int64)

    def without(self, chunks: Iterable[oddflow.Chunk]) -> Iterator[oddflow.Chunk]:
        waiting = None
        for chunk in chunks:
            rows, ready = self._sifted(oddflow.Chunk.concat([waiting, chunk]) if waiting else chunk)
            rows, waiting = (rows[:ready], rows[ready:]) if ready < len(rows) else (rows, None)
            if ready:
                times = ticks(rows)
                self._steps = self._with_steps(times[-_ROWS_SAMPLED:])[-_STEPS_REMEMBERED:]
                self._latest = int(times.max(initial=self._latest or times[0]))
                self._context.memory.latest = self._latest
                yield rows
        if waiting:
            yield waiting

    def _with_steps(self, times: NDArray[np.int64]) -> NDArray[np.int64]:
        steps = np.abs(np.diff(times, prepend=self._latest or times[0]))
        return np.append(self._steps, steps[steps > 0])

    def _sifted(self, rows: oddflow.Chunk) -> tuple[oddflow.Chunk, int]:
        """The rows that are no strays, and how many of them need not wait."""
        horizon = future()
        while len(rows):
            times = ticks(rows)
            starts = np.flatnonzero(run_starts(times))
            moments = times[starts]
            if (latest := self._latest or self._origin(moments, horizon)) is None:
                return rows, 0
            steps = self._with_steps(moments[:_ROWS_SAMPLED])
            usual = max(np.median(steps) if len(steps) > 2 else DAY, self._interval)
            leap = max(_LEAP_STEPS * usual, _SHORTEST_LEAP)
            before = np.maximum.accumulate(np.append(latest, moments[:-1]))
            for at in np.flatnonzero(moments - before > leap).tolist():
                following = moments[at : at + _CONFIRMING_TIMES] - before[at]
                back = np.flatnonzero((following >= -usual) & (following < following[0] / 2))
                if before[at] <= horizon < moments[at]:
                    rows = self._dropped(rows, np.flatnonzero(times > horizon))
                    break
                if len(back) and not self._shuffled:
                    rows = self._dropped(rows, np.arange(starts[at], starts[at + back[0]]))
                    break
                on_time = -leap < moments[at] - (horizon - DAY) < _SHORTEST_LEAP
                if (
                    len(following) < _CONFIRMING_TIMES
                    and not on_time
                    and len(rows) - starts[at] < MOST_COLUMNS
                ):
                    return rows, int(starts[at])
            else:
                break
        return rows, len(rows)

    def _origin(self, moments: NDArray[np.int64], horizon: int) -> int | None:
        """The time that an input's first rows are measured from. None if it is too early to say."""
        if (after := self._context.after) is not None and after <= min(moments[0], horizon):
            return after
        first = moments[:_CONFIRMING_TIMES]
        if len(past := first[first <= horizon]):
            return int(past[0])
        # A simulation may be set in the future from its start.
        return int(first[0]) if len(first) == _CONFIRMING_TIMES else None

    def _dropped(self, rows: oddflow.Chunk, strays: NDArray[np.int64]) -> oddflow.Chunk:
        line, time = self._context.place(rows.channels[LINE][strays[0]]), moment(ticks(rows)[strays[0]])
        others = f", and {len(strays) - 1:,} more like it" * (len(strays) > 1)
        text = f"skipped {line}{others}: its time {time} is far ahead of the rest. Check the poller's clock."
        self._context.tally("stray_times", text, len(strays))
        return rows[np.delete(np.arange(len(rows)), strays)]


def completed_as_they_come(chunks: Iterable[oddflow.Chunk]) -> Iterator[oddflow.Chunk]:
    """For a live input: joins the lines of one time that fill each other's empty cells.

    A line with empty cells waits for the next, unless the input has shown that none completes it.
    """
    waiting, completes = None, None
    for chunk in chunks:
        rows = oddflow.Chunk.concat([waiting, chunk]) if waiting else chunk
        waiting = None
        if np.isnan(rows.values).any():
            runs = np.cumsum(run_starts(ticks(rows)))
            order = np.lexsort((keys(rows), runs))
            joined = _completed(rows[order], run_starts(runs[order], keys(rows)[order]))
            if len(joined) < len(rows):
                rows, completes = joined[np.argsort(joined.channels[LINE])], True
            last = np.flatnonzero(run_starts(ticks(rows)))[-1]
            if completes is None and np.isnan(rows.values[:last]).any():
                completes = False
            if (
                completes is not False
                and np.isnan(rows.values[last:]).any()
                and len(rows) - last < MOST_COLUMNS
            ):
                rows, waiting = rows[:last], rows[last:]
        if len(rows):
            yield rows
    if waiting:
        yield waiting


def _completed(rows: oddflow.Chunk, starts: NDArray[np.bool_]) -> oddflow.Chunk:
    """Makes one row of each group whose rows fill each other's empty cells and agree in the rest."""
    firsts, group = np.flatnonzero(starts), np.cumsum(starts) - 1
    highest, lowest = np.fmax.reduceat(rows.values, firsts), np.fmin.reduceat(rows.values, firsts)
    fills = np.logical_or.reduceat(np.isnan(rows.values), firsts) & ~np.isnan(highest)
    joins = np.take(fills.any(axis=1) & ~(highest > lowest).any(axis=1), group)
    if not joins.any():
        return rows
    channels = dict(rows.channels)
    if LABEL in channels:
        channels[LABEL] = np.where(joins, worst_label(channels[LABEL], firsts)[group], channels[LABEL])
    values = np.where(joins[:, None], highest[group], rows.values)
    return oddflow.Chunk(values, rows.columns, rows.times, channels)[starts | ~joins]


def without_repeats(
    context: Context, chunks: Iterable[oddflow.Chunk], series: Series | None
) -> Iterator[oddflow.Chunk]:
    """One row for each time and series, except that bins take all rows that differ."""
    held: list[oddflow.Chunk] = []
    for chunk in chunks:
        times = ticks(chunk)
        last = int(np.searchsorted(times, times[-1]))
        if last or (held and ticks(held[0])[0] != times[0]):
            yield _merged(context, oddflow.Chunk.concat([*held, chunk[:last]]), series)
            held = []
        held.append(chunk[last:])
        if sum(part.values.size for part in held) > MOST_CELLS_AT_ONE_TIME:
            raise context.error(
                f"more than {MOST_CELLS_AT_ONE_TIME:,} values have the time {moment(times[-1])}, which is "
                "the limit. Name the right column with --time."
            )
    if held:
        yield _merged(context, oddflow.Chunk.concat(held), series)


def run_starts(*columns: np.ndarray) -> NDArray[np.bool_]:
    """True where a row differs from the one before it in any of the columns."""
    starts = np.zeros(len(columns[0]), bool)
    starts[0] = True
    for column in columns:
        starts[1:] |= column[1:] != column[:-1]
    return starts


def _merged(context: Context, chunk: oddflow.Chunk, series: Series | None) -> oddflow.Chunk:
    if not series and run_starts(ticks(chunk)).all():
        return chunk
    chunk = chunk[np.lexsort((chunk.channels[LINE], keys(chunk), ticks(chunk)))]
    if run_starts(ticks(chunk), keys(chunk)).all():
        return chunk
    policy = context.options.repeated
    if policy not in ("mean", "sum"):
        chunk = _completed(chunk, run_starts(ticks(chunk), keys(chunk)))
    if policy == "refuse":
        chunk = _without_copies(context, chunk)
    starts = run_starts(ticks(chunk), keys(chunk))
    if starts.all():
        return chunk
    at = int(starts.argmin())
    lines, of = chunk.channels[LINE], f" for {series.name_of(keys(chunk)[at])!r}" if series else ""
    clash = (
        f"{context.place(lines[at - 1])} and {context.place(lines[at])} have the same time, "
        f"{moment(ticks(chunk)[at])}, and different values{of}."
    )
    if policy == "refuse":
        time = int(ticks(chunk)[at])
        autumn = not context.options.timezone and any(
            change.repeated for change in changes_between(time, time)
        )
        zone = " If the clock went back, set `source.timezone`." * autumn
        if context.request.bin is None:
            raise context.error(
                f"{clash}{zone} To combine such rows, set `source.repeated` to first, last, mean or sum; "
                "if a column names their series, give it in `source.keys`."
            )
        context.tell("repeats", f"{clash} Both go into their bin.{zone}")
        return chunk
    context.options.count("repeated_rows", int((~starts).sum()))
    if policy in ("first", "last"):
        return chunk[starts if policy == "first" else np.roll(starts, -1)]
    firsts, merged = np.flatnonzero(starts), chunk[starts]
    merged.values = combined(*totals(chunk.values, firsts), policy)
    if LABEL in chunk.channels:
        merged.channels = {**merged.channels, LABEL: worst_label(chunk.channels[LABEL], firsts)}
    return merged


def _without_copies(context: Context, chunk: oddflow.Chunk) -> oddflow.Chunk:
    starts = run_starts(ticks(chunk), keys(chunk))
    shared = np.flatnonzero(~(starts & np.roll(starts, -1)))
    # Adding zero makes -0.0 into 0.0, so that equal numbers have equal bytes.
    cells = np.column_stack([np.cumsum(starts)[shared], chunk.values[shared] + 0.0])
    cells[np.isnan(cells)] = np.nan
    _, firsts = np.unique(np.ascontiguousarray(cells).view(f"V{cells.shape[1] * 8}"), return_index=True)
    keep = np.ones(len(chunk), bool)
    keep[np.delete(shared, firsts)] = False
    if not keep.all():
        line = context.place(chunk.channels[LINE][keep.argmin()])
        context.tally(
            "duplicate_rows", f"{line} is a copy of an earlier row, and is left out.", int((~keep).sum())
        )
        if LABEL in chunk.channels:
            worst = worst_label(chunk.channels[LABEL], np.flatnonzero(starts))[np.cumsum(starts) - 1]
            chunk.channels = {**chunk.channels, LABEL: worst}
    return chunk[keep]


def totals(values: Floats, firsts: np.ndarray) -> tuple[Floats, Floats]:
    """The sum and the number of the known values in each group of rows."""
    known = np.isfinite(values)
    return np.add.reduceat(np.where(known, values, 0.0), firsts), np.add.reduceat(known, firsts, dtype=float)


def combined(sums: Floats, counts: Floats, how: str) -> Floats:
    return np.where(counts > 0, sums / np.maximum(counts, 1) if how == "mean" else sums, np.nan)


def worst_label(labels: Floats, firsts: np.ndarray) -> Floats:
    """An anomaly outranks a row that is not scored (negative), which outranks a normal one."""
    highest = np.fmax.reduceat(labels, firsts)
    return np.where(highest > 0, highest, np.fmin.reduceat(labels, firsts))
