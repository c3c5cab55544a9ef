"""Which rows are anomalous: from a label column, from a file of ranges, or from injected events."""

from __future__ import annotations

import csv
import io
from datetime import UTC, datetime
from pathlib import Path

import attrs
import numpy as np

from oddflow._core.contract.data import Chunk, Flags, Floats
from oddflow._core.contract.errors import InputError


@attrs.frozen(eq=False)
class Truth:
    labels: Floats
    """1 is anomalous, 0 is normal, and -1 is not scored."""
    events: list[tuple[int, int]]
    """Each event's first and last row."""
    outside: int = 0
    """How many more events were given, which lie outside the data."""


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
    """The file has the columns `start` and `end`, or `first_row` and `last_row`. Both ends are inside.

    Of a label column, only its -1 counts.
    """
    marked = np.zeros(len(rows)) if labels is None else np.where(labels < 0, -1.0, 0.0)
    events, records = [], _records(path)
    for line, fields in records:
        try:
            first, last = _rows_of(fields, rows)
        except ValueError as error:
            raise InputError(f"{path}, line {line}: {error}") from error
        if first <= last:
            events.append((first, last))
            marked[first : last + 1] = 1
    if not events:
        raise InputError(f"{path}: none of its ranges lies within the data. Check their dates and time zone.")
    return Truth(marked, sorted(events), len(records) - len(events))


def _records(path: Path) -> list[tuple[int, dict[str, str]]]:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from error
    # Only digits are read from it, so a legacy code page does no harm.
    text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace")
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
        try:
            lines = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
        except csv.Error as error:
            raise InputError(f"{path}, line {reader.line_num}: this is not CSV ({error}).") from error
        for at, (_, cells) in enumerate(lines):
            names = [cell.lower().replace(" ", "_") for cell in cells]
            if {"start", "end"} <= set(names) or {"first_row", "last_row"} <= set(names):
                padded = ((line, row + [""] * len(names)) for line, row in lines[at + 1 :] if any(row))
                return [(line, dict(zip(names, row, strict=False))) for line, row in padded]
    raise InputError(f"{path}: it needs a header with `start` and `end`, or with `first_row` and `last_row`.")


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
