"""Which rows are anomalous: from a label column, from a file of ranges, or from injected events."""

from __future__ import annotations

import csv
import io
import re
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from oddflow._core.columns import has_values
from oddflow._core.contract.data import Chunk, Flags, Floats
from oddflow._core.contract.messages import InputError

_KINDS = ("spike", "flood", "outage", "shift")
_LONGEST = 6
_LEAST_ROOM = 16
_SIZES = (8, 16)
"""What a spike or a flood adds, in usual steps of the column."""

Event = tuple[int, int]
"""Its first and last row."""


@attrs.frozen(eq=False)
class Truth:
    labels: Floats
    """1 is anomalous, 0 is normal, and -1 is not scored."""
    events: list[Event]
    outside: int = 0
    """How many more events were given, which lie outside the data."""
    hosts: dict[Event, set[str]] = attrs.Factory(dict)
    """Who took part in an event, where the labels say."""


def runs_of(flags: Flags, gap: int = 0) -> list[tuple[int, int]]:
    """The first and last position of each run of flags, with gaps of at most `gap` bridged."""
    at = np.flatnonzero(flags)
    return [
        (int(run[0]), int(run[-1]))
        for run in np.split(at, np.flatnonzero(np.diff(at) > gap + 1) + 1)
        if len(run)
    ]


def from_labels(labels: Floats) -> Truth:
    known = np.where(np.isnan(labels) | (labels < 0), -1.0, np.sign(labels))
    # A row that is not scored does not cut an event in two.
    scored = np.flatnonzero(known >= 0)
    return Truth(
        known, [(int(scored[first]), int(scored[last])) for first, last in runs_of(known[scored] == 1)]
    )


def from_ranges(path: Path, rows: Chunk, labels: Floats | None) -> Truth:
    """The file has the columns `start` and `end`, or `first_row` and `last_row`, and perhaps `hosts`.

    Both ends are inside. Of a label column, only its -1 counts.
    """
    try:
        records = csv_records(path, path.read_bytes(), {"start", "end"}, {"first_row", "last_row"})
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from error
    if records is None:
        raise InputError(f"{path}: it needs a header with `start` and `end`, or `first_row` and `last_row`.")
    truth = Truth(np.zeros(len(rows)) if labels is None else np.where(labels < 0, -1.0, 0.0), [])
    for line, fields in records:
        try:
            first, last = _rows_of(fields, rows)
        except ValueError as error:
            raise InputError(f"{path}, line {line}: {error}") from error
        if first <= last:
            truth.events.append((first, last))
            truth.labels[first : last + 1] = 1
            hosts = re.findall(r"[^\s,;]+", fields.get("hosts", ""))
            truth.hosts.setdefault((first, last), set()).update(hosts)
    if not truth.events:
        raise InputError(f"{path}: none of its ranges lies within the data. Check their dates and time zone.")
    return attrs.evolve(truth, events=sorted(truth.events), outside=len(records) - len(truth.events))


def csv_records(path: Path, raw: bytes, *headers: set[str]) -> list[tuple[int, dict[str, str]]] | None:
    """The lines below the first that has one of these sets of names, each with its number."""
    # Digits, addresses and most names of files are the same in a legacy code page.
    text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace")
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
        try:
            lines = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
        except csv.Error as error:
            raise InputError(f"{path}, line {reader.line_num}: this is not CSV ({error}).") from error
        for at, (_, cells) in enumerate(lines):
            names = [cell.lower().replace(" ", "_") for cell in cells]
            if any(header <= set(names) for header in headers):
                padded = ((line, row + [""] * len(names)) for line, row in lines[at + 1 :] if any(row))
                return [(line, dict(zip(names, row, strict=False))) for line, row in padded]
    return None


def _rows_of(fields: dict[str, str], rows: Chunk) -> tuple[int, int]:
    by_row = "first_row" in fields and "last_row" in fields
    texts = (fields["first_row"], fields["last_row"]) if by_row else (fields["start"], fields["end"])
    if by_row or rows.times is None:
        if not all(text.removesuffix(".0").isdecimal() for text in texts):
            raise ValueError(f"expected two row numbers, not {texts[0]!r} and {texts[1]!r}.")
        start, end = (int(text.removesuffix(".0")) for text in texts)
        if start <= end:
            return start, min(end, len(rows) - 1)
    elif (opening := _moment(texts[0], False)) <= (closing := _moment(texts[1], True)):
        # A row stands for the bin that begins at its time.
        step = np.median(np.diff(rows.times)) if len(rows) > 1 else np.timedelta64(1, "us")
        return int((rows.times + step).searchsorted(opening, "right")), int(
            rows.times.searchsorted(closing, "right")
        ) - 1
    raise ValueError("the range ends before it starts.")


def _moment(text: str, closing: bool) -> np.datetime64:
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise ValueError(f"{text!r} is not a time. Write it as 2024-03-01T08:05:00Z.") from None
    if moment.tzinfo is not None:
        moment = moment.astimezone(UTC).replace(tzinfo=None)
    if closing and len(text) <= len("2024-03-01"):
        moment = datetime.combine(moment, datetime.max.time())
    return np.datetime64(moment, "us")


def inject(
    rows: Chunk, labels: Floats | None, count: int, warmup: int, seed: int
) -> tuple[Chunk, Truth, list[dict[str, Any]]]:
    """Spread `count` events over the rows after the warm-up. Rows that were labelled are not scored.

    The kinds take turns. A spike raises one column for 1 or 2 rows, and a flood four for 3 to 6. An outage
    sets three columns to 0, and a shift moves 80% of one column to another.
    """
    values = rows.values.copy()
    present = np.flatnonzero(has_values(values))[warmup:]
    room = len(present) // count
    if room < _LEAST_ROOM:
        raise InputError(
            f"--inject {count}: the {len(present):,} rows after the warm-up "
            f"have room for {len(present) // _LEAST_ROOM:,} events."
        )
    moves = np.abs(np.diff(np.where(np.isfinite(values), values, np.nan), axis=0))
    steps = np.nansum(moves, axis=0) / np.maximum(np.isfinite(moves).sum(axis=0), 1)
    random = np.random.default_rng(seed)
    marked = np.zeros(len(rows)) if labels is None else np.where(np.nan_to_num(labels) != 0, -1.0, 0.0)
    events = []
    for slot in range(count):
        kind = _KINDS[slot % len(_KINDS)]
        length = int(random.integers(1, 3) if kind == "spike" else random.integers(3, _LONGEST + 1))
        start = slot * room + int(random.integers(4, room - length - 3))
        span = present[start : start + length]
        block = values[span]
        kind, columns = _disturb(block, steps, kind, random)
        values[span], marked[span] = block, 1
        names = [rows.columns[at] for at in columns]
        events.append({"first_row": int(span[0]), "last_row": int(span[-1]), "kind": kind, "columns": names})
    truth = Truth(marked, [(event["first_row"], event["last_row"]) for event in events])  # type: ignore[misc]
    return attrs.evolve(rows, values=values), truth, events


def _disturb(block: Floats, steps: Floats, kind: str, random: np.random.Generator) -> tuple[str, list[int]]:
    """Change the rows of one event. Gives the kind that it became, and its columns."""
    alive = np.flatnonzero(np.isfinite(block).all(axis=0) & (steps > 0))
    if not len(alive):
        raise InputError("--inject: no column varies, so there is nothing to size an event by.")
    # Taking traffic away shows only in a column that stands well above its own noise.
    busy = alive[block[:, alive].min(axis=0) > _SIZES[0] * steps[alive]]
    if kind == "outage" and len(busy):
        columns = random.choice(busy, min(3, len(busy)), replace=False)
        block[:, columns] = 0
    elif kind == "shift" and len(busy) and len(alive) > 1:
        origin = random.choice(busy)
        columns = np.array([origin, random.choice(alive[alive != origin])])
        block[:, columns] += block[:, [origin]] * [-0.8, 0.8]
    else:
        kind = kind if kind == "spike" else "flood"
        columns = random.choice(alive, 1 if kind == "spike" else min(4, len(alive)), replace=False)
        block[:, columns] += random.uniform(*_SIZES, len(columns)) * steps[columns]
    return kind, columns.tolist()
