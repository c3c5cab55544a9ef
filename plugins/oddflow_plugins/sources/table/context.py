"""One reading of one input: what was asked, what earlier inputs showed, and how to tell the user."""

from __future__ import annotations

import difflib
import re
import time
import unicodedata
import zoneinfo
from collections import Counter
from collections.abc import Sequence
from typing import Any, Literal, NotRequired, TypedDict

import attrs
import numpy as np
from numpy.typing import NDArray

import oddflow
from oddflow_plugins.formats.dates import DAY
from oddflow_plugins.formats.text import check_encoding

MOST_COLUMNS = 100_000
DESCRIBES_POLLING = "describes the polling, not the traffic"
INVISIBLE = r"\x1b\[[0-9;]*m|\x00"
"""A terminal's colour codes, and the padding of fixed-width exports."""
_NOTICES_OF_A_KIND = 3


class Options(oddflow.Source):
    separator: str | None = oddflow.param(
        None, 'The character between fields; " " is any run of spaces. Default: recognised.'
    )
    decimal: Literal[".", ","] | None = oddflow.param(None, "The decimal mark. Default: recognised.")
    encoding: str | None = oddflow.param(
        None, 'The code page of a file with no byte-order mark, such as "cp1250". Default: UTF-8.'
    )
    header: bool | None = oddflow.param(None, "Whether a line names the columns. Default: recognised.")
    sheet: str | None = oddflow.param(None, "The sheet of a workbook. Default: the first that has a table.")
    ignore: tuple[str, ...] = oddflow.param((), "Columns to leave out.")
    keep: tuple[str, ...] = oddflow.param(
        (), "Columns to measure although they look like an index or a label."
    )
    missing: tuple[str, ...] = oddflow.param(
        (), 'Further cells that mean "no value", such as "down" or "-1".'
    )
    keys: tuple[str, ...] = oddflow.param(
        (), "The columns that name the series of a long table. Default: recognised."
    )
    timezone: str | None = oddflow.param(
        None, 'The zone of times that have no offset, such as "Europe/Berlin". Default: UTC.'
    )
    date_order: Literal["dmy", "mdy", "ymd"] | None = oddflow.param(
        None, "How to read a date such as 01/02/2024. Default: as the other dates show."
    )
    time_unit: Literal["s", "ms", "us", "ns", "days"] | None = oddflow.param(
        None, "The unit of times that are numbers: from 1970, or a spreadsheet's days. Default: by size."
    )
    time_format: str | None = oddflow.param(
        None, 'The form of times that are not recognised, such as "%Y-%j %H%M".'
    )
    repeated: Literal["refuse", "first", "last", "mean", "sum"] = oddflow.param(
        "refuse", "What to do with rows that have the same time and different values."
    )
    aggregate: Literal["mean", "sum"] = oddflow.param("mean", "How `bin` combines the rows of one bin.")

    def validate(self) -> None:
        check_encoding(self.encoding)
        if self.separator is not None and (len(self.separator.encode()) != 1 or self.separator in '"\r\n'):
            raise ValueError(f'separator: give one ASCII character, such as ";", not {self.separator!r}.')
        if self.timezone is not None:
            try:
                zoneinfo.ZoneInfo(self.timezone)
            except (KeyError, ValueError, OSError) as error:
                raise ValueError(
                    f'timezone: {self.timezone!r} is unknown. Give a name such as "Europe/Berlin".'
                ) from error


class OpenBin(TypedDict):
    """The last bin of an input, kept because the next input may add to it."""

    row: oddflow.Chunk | None
    """What it comes to as it stands. None if that has been given."""
    columns: tuple[str, ...]
    parts: list[np.ndarray]
    last_tick: int
    at_last_tick: NDArray[np.bool_]
    """The columns whose series had a row at that time."""
    round_start: NotRequired[int]


class Memory(oddflow.Stateful):
    """What one input has shown holds for the next, so that columns keep their names and their scale."""

    state_version = 2

    def __init__(self, open_bin: OpenBin | None = None, scales_units: bool | None = None) -> None:
        self.open_bin = open_bin
        self.keys: list[str] = []
        self.implied: dict[str, str] | None = None
        """The columns that could be keys but had only one value in the first input, with that value."""
        self.interval = 0
        """Of the polls, in microseconds; 0 if there is none."""
        self.staggered = False
        """Whether the series have times of their own."""
        self.scales_units = scales_units
        self.unit_factors: dict[str, float] = {}
        """For each column with a unit, the size of the one that its values are given in."""
        self.latest: int | None = None
        """The latest time read, in microseconds."""
        self.clock_changes: dict[int, bool] = {}
        """The local hours that times with no zone have repeated (True) or skipped."""
        self.keeps_polling_columns = False
        """A stream that has such columns among its series keeps them, or they would seem to fall silent."""

    def migrate(self, state: dict[str, Any], version: int) -> dict[str, Any]:
        state["interval"], state["staggered"] = state.pop("polling")
        return {**state, "keeps_polling_columns": True}

    def close_bin(self) -> list[oddflow.Chunk]:
        """The open bin's row, unless it has been given."""
        held, self.open_bin = self.open_bin, None
        return [] if held is None or held["row"] is None else [held["row"]]


class NoRows(oddflow.InputError):
    """The input ended before its first row."""


@attrs.define(eq=False)
class Context:
    options: Options
    memory: Memory
    input: oddflow.Input
    request: oddflow.Request
    row_word: str = "line"
    export: str | None = None
    """What the input is, if a monitoring tool's export. Its sheet then has a time, a series and a value."""
    after: int | None = attrs.field(init=False)
    """The latest time of the inputs before this one, in microseconds."""
    _told: Counter[str] = attrs.Factory(Counter)

    def __attrs_post_init__(self) -> None:
        self.after = self.memory.latest
        if self.after is None and self.request.after is not None:
            self.after = int(self.request.after.astype("datetime64[us]").astype(np.int64))

    def error(self, text: str) -> oddflow.InputError:
        return oddflow.InputError(f"{self.input.name}: {text}")

    def no_rows(self, text: str) -> NoRows:
        return NoRows(f"{self.input.name}: {text}")

    def notice(self, text: str) -> None:
        self.options.notice(f"{self.input.name}: {text}")

    def place(self, line: int) -> str:
        return f"{self.row_word} {line}"

    def tally(self, count: str, text: str, amount: int = 1) -> None:
        """Count something that may happen often, and tell of the first few."""
        self.options.count(count, amount)
        self.tell(count, text)

    def tell(self, kind: str, text: str) -> None:
        self._told[kind] += 1
        if self._told[kind] <= _NOTICES_OF_A_KIND:
            self.notice(text)

    def bad_line(self, text: str) -> None:
        """A line cannot be read. That ends the reading of a file, but not a service."""
        if not self.input.live:
            raise self.error(text)
        self.tally("bad_lines", f"skipped {text}")

    def left_out(self, column: str, why: str) -> None:
        self.notice(f"the column {column!r} {why}, and is left out. `source.keep` would keep it.")

    def unended(self) -> None:
        self.notice("its last line has no line end. If it was cut short, so is its last value.")

    def keeps(self, name: str) -> bool:
        """Whether a column that describes the polling is to be measured all the same."""
        return self.memory.keeps_polling_columns or name in self.options.keep

    def check_width(self, width: int) -> None:
        if width > MOST_COLUMNS:
            raise self.error(
                f"it has {width:,} columns, and the limit is {MOST_COLUMNS:,}. "
                "Check that each row is one time, or split the table."
            )

    def find(self, name: str, names: Sequence[str], purpose: str, kind: str = "column") -> int:
        """The position of a name that the user gave. Case matters only where it tells two apart."""
        name = as_typed(name)
        if name in names:
            return names.index(name)
        alike = [at for at, other in enumerate(names) if other.casefold() == name.casefold()]
        if len(alike) == 1:
            return alike[0]
        close = difflib.get_close_matches(name, names, n=1)
        hint = f"did you mean {close[0]!r}?" if close else f"it has {listed(names, 10)}."
        raise self.error(f"there is no {kind} {name!r} for {purpose}; {hint}")


def future() -> int:
    """No true time is later, in microseconds. Local times that are taken for UTC run up to 14 hours ahead."""
    return time.time_ns() // 1000 + DAY


def as_typed(name: str) -> str:
    """Names that look the same are the same."""
    return unicodedata.normalize("NFC", re.sub(INVISIBLE, "", name)).replace("\u00a0", " ").strip()


def listed(names: Sequence[str], most: int = 5) -> str:
    shown = ", ".join(repr(name[:60]) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"
