"""Rows of an input as they stand in it, and what happens to those that cannot be read."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence

import attrs
import numpy as np
import polars as pl
from numpy.typing import NDArray

import oddflow

_MOST_COLUMNS = 2000
# Zeek leaves out a member that is not set, so a first record may well lack these.
_ZEEK_OPTIONAL = ("service", "duration", "history")


@attrs.frozen
class Piece:
    frame: pl.DataFrame
    numbers: NDArray[np.int64]
    """Each row's line, or its row if the input has no lines."""
    word: str = "line"
    mixed: bool = False
    """Whether it comes from a log, whose lines vary in their keys and may be other events than flows."""

    def without(self, unwanted: pl.Series) -> Piece:
        keep = ~unwanted.fill_null(False)
        if keep.all():
            return self
        return attrs.evolve(self, frame=self.frame.filter(keep), numbers=self.numbers[keep.to_numpy()])

    def with_column(self, column: pl.Series) -> Piece:
        return attrs.evolve(self, frame=self.frame.with_columns(column))


@attrs.frozen
class Faults:
    """A fault stops the reading of a file. On a live input, the record is counted and skipped."""

    input: oddflow.Input
    source: oddflow.Source

    def report(self, place: str, fault: str, records: int = 1) -> None:
        if not self.input.live:
            raise oddflow.InputError(f"{self.input.name}: {place}{fault}")
        if not self._first:
            self._first.append(f"The first: {place}{fault}")
        self.source.count("malformed_records", records)
        self.notice(f"records that cannot be read are skipped. {self._first[0]}")

    def notice(self, text: str) -> None:
        self.source.notice(f"{self.input.name}: {text}")

    def tell(self, count: str, records: int, text: str) -> None:
        self.source.count(count, records)
        self.notice(f"{text} ({count}).")

    def summary(self, line: int) -> None:
        self.tell("summary_rows", 1, f"line {line} sums up the others, and is left out")

    def cut_short(self, line: int) -> None:
        self.source.count("malformed_records")
        self.notice(f"the last line ({line}) is cut short, and is left out.")

    def unended(self, line: int) -> None:
        self.notice(f"the last line ({line}) has no line end, so its last value may be cut short.")

    _first: list[str] = attrs.field(factory=list, init=False)


def flattened(frame: pl.DataFrame) -> pl.DataFrame:
    """The members of nested objects become columns named `outer.inner`. Lists are dropped."""
    if not any(kind.is_nested() for kind in frame.dtypes):
        return frame
    columns: dict[str, pl.Series] = {}

    def add(name: str, column: pl.Series) -> None:
        if column.dtype == pl.Struct:
            for member in column.struct.unnest():
                add(f"{name}.{member.name}", member)
        elif not column.dtype.is_nested():
            columns.setdefault(name, column)

    for column in frame:
        add(column.name, column)
    return pl.DataFrame(columns)


def piece_of(rows: Sequence[tuple[int, Mapping[str, str]]], *, mixed: bool = False) -> Piece:
    """Of numbered rows that need not have the same names."""
    names = list(dict.fromkeys(name for _, row in rows for name in row))[:_MOST_COLUMNS]
    columns = {name: [row.get(name) for _, row in rows] for name in names}
    frame = pl.DataFrame(columns, dict.fromkeys(names, pl.String))
    return Piece(frame, np.array([number for number, _ in rows], np.int64), mixed=mixed)


def with_seen_columns(pieces: Iterable[Piece]) -> Iterator[Piece]:
    """A name that has been seen stays a column from then on."""
    seen: dict[str, None] = {}
    for piece in pieces:
        if (frame := piece.frame).height:
            if len(seen) > _MOST_COLUMNS:
                seen = {}
            seen |= dict.fromkeys(
                [*frame.columns, *(_ZEEK_OPTIONAL if "conn_state" in frame.columns else ())]
            )
            absent = (pl.lit(None, pl.String).alias(name) for name in seen.keys() - set(frame.columns))
            frame = frame.with_columns(absent)
            yield attrs.evolve(piece, frame=pl.DataFrame([frame.get_column(name) for name in seen]))
