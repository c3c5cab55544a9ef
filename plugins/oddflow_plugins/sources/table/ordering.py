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
from oddflow_plugins.sources.table.context import Context
from oddflow_plugins.sources.table.keys import Series

LINE, KEY, STEP, LABEL = "line", "key", "step", "label"
"""Channels: the row's place in the input, the number of its series, its step counter, and its label."""

RUN_BYTES = 32 * 2**20
WINDOW_BYTES = 8 * 2**20
_LEAP_STEPS = 100
_SHORTEST_LEAP = 60 * 10**6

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
    for chunk in _without_strays(context, chunks):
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


def _without_strays(context: Context, chunks: Iterable[oddflow.Chunk]) -> Iterator[oddflow.Chunk]:
    """One time far in the future would make all later lines late, so a leap waits for the next line."""
    latest, step = None, 86_400 * 10**6
    leap: oddflow.Chunk | None = None
    for chunk in chunks:
        chunk = chunk if leap is None else oddflow.Chunk.concat([leap, chunk])
        times, keep, leap = ticks(chunk).tolist(), np.ones(len(chunk), bool), None
        for at, time in enumerate(times):
            if latest is not None and time - latest > max(_LEAP_STEPS * step, _SHORTEST_LEAP):
                if at + 1 == len(times):
                    keep[at], leap = False, chunk[at:]
                    continue
                if times[at + 1] - latest < (time - latest) / 2:
                    keep[at] = False
                    line = context.place(chunk.channels[LINE][at])
                    context.tally(
                        "stray_times", f"skipped {line}: its time {moment(time)} is far ahead of the rest."
                    )
                    continue
            if latest is not None and time > latest:
                # It follows the longer steps, since a poller's rows come in bursts.
                step = time - latest if step == 86_400 * 10**6 else max(time - latest, int(step * 0.99))
            latest = time if latest is None else max(latest, time)
        if keep.any():
            yield chunk if keep.all() else chunk[keep]
    if leap is not None:
        yield leap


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
        zone = "" if context.options.timezone else " If the clock went back, set `source.timezone`."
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
