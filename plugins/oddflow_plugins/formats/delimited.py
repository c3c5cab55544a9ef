"""CSV and its relatives as rows of cells. Polars reads regular blocks; the `csv` module reads the others."""

from __future__ import annotations

import csv
import itertools
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence

import attrs
import numpy as np
import polars as pl
from numpy.typing import NDArray

from oddflow_plugins.formats.text import SPACES, Alignment, Block, count_byte, spaces_to_tabs

Types = Mapping[str, type[pl.DataType]]

_FEWEST_LINES_FOR_POLARS = 5
_MOST_LINES_ONE_BY_ONE = 200
_END = "\x00end"
_QUOTED = re.compile(rb'"[^"]*"')
_OPEN_QUOTE = "a quote is never closed. Correct it."


@attrs.frozen(eq=False)
class Rows:
    frame: pl.DataFrame
    lines: NDArray[np.int64]
    """Each row's line."""
    unended: bool = False
    """It is the input's last line, which had no line end."""


@attrs.frozen
class Line:
    number: int
    text: str
    cells: list[str]
    fault: str
    """Why it cannot be a row, or empty if it can."""
    unended: bool


@attrs.define(eq=False)
class DelimitedReader:
    """Reads the lines below a header. A subclass says which lines are no rows, and what a fault leads to.

    >>> reader = DelimitedReader(("a", "b"), ";")
    >>> [rows.frame.rows() for rows in reader.read([Block(b'1;"x;y"\\n\\n2;\\n', 1, 3)])]
    [[('1', 'x;y'), ('2', None)]]
    """

    columns: Sequence[str]
    separator: str
    """`SPACES` stands for any run of them."""
    numbers: Types = attrs.Factory(dict)
    """Columns that come as numbers from a block where all of them are plain. Otherwise all come as text."""
    needed: int | None = None
    """How many cells a line must have, if the last columns may be left off."""
    quotes: bool = True
    multiline: bool = False
    """Whether a quoted cell may go on in the next line. If not, a stray quote holds up no other line."""
    joins_clock: bool = False
    """Whether a date and the time of day after it are one cell, where spaces separate."""
    alignment: Alignment | None = None
    """Where spaces separate: the columns' places, if runs of spaces alone do not tell them."""
    null: str | None = None
    unread: Iterator[Block] | None = None
    """If `is_end` has stopped the reading: the blocks from that line on."""

    def needs_a_look(self, data: bytes) -> bool:
        """Whether these lines may hold one of the right width that is no row. It must be quick."""
        return False

    def may_hold_header(self, data: bytes) -> bool:
        """Like `needs_a_look`, but asked only of lines that are to come as text. A header is no numbers."""
        return False

    def is_end(self, line: Line) -> bool:
        """Whether another table begins here."""
        return False

    def is_row(self, line: Line) -> bool:
        """This is also the place to report a fault. Blank lines never get here."""
        return not line.fault

    def read(self, blocks: Iterable[Block], wanted: Sequence[int] | None = None) -> Iterator[Rows]:
        """With `wanted`, other columns may be absent, and a line that is too short may pass for a row."""
        blocks, halves = iter(blocks), list[Block]()
        in_quotes: list[str] = []
        first = 0
        while block := halves.pop() if halves else next(blocks, None):
            if not in_quotes and (frame := self._by_polars(block, wanted)) is not None:
                yield Rows(frame, np.arange(block.first_line, block.first_line + block.lines))
            elif block.lines == len(block.data) and len(self.columns) > 1 and not in_quotes:
                continue
            elif block.lines > _MOST_LINES_ONE_BY_ONE:
                # Going line by line is slow, so close in on the few that need it.
                halves += reversed(block.halves())
            else:
                first = block.first_line - len(in_quotes)
                lines = [*in_quotes, *self._regular(block.data).decode().split("\n")[:-1]]
                rows, taken, ended = self._by_line(lines, first, block.unended)
                if len(rows.lines):
                    yield rows
                in_quotes, first = lines[taken:], first + taken
                if ended:
                    self.unread = itertools.chain([block.from_line(first)], reversed(halves), blocks)
                    return
        if in_quotes:
            self.is_row(Line(first, in_quotes[0], [], _OPEN_QUOTE, unended=False))

    @property
    def delimiter(self) -> str:
        return "\t" if self.separator == SPACES else self.separator

    def _regular(self, data: bytes) -> bytes:
        if self.alignment is not None:
            return self.alignment.to_tabs(data)
        return spaces_to_tabs(data, self.joins_clock) if self.separator == SPACES else data

    def _by_polars(self, block: Block, wanted: Sequence[int] | None) -> pl.DataFrame | None:
        """None unless each line is one row of the right width."""
        if block.lines < _FEWEST_LINES_FOR_POLARS or self.needs_a_look(block.data):
            return None
        data, last = self._regular(block.data), len(self.columns) - 1
        quoted = self.quotes and b'"' in data
        if (quoted and b' "' in data) or len(data) < block.lines * (last + 1):
            return None
        # Polars refuses a long line, but fills a short one with nulls, which show in the last column.
        checked = wanted is None or b"#" in data
        # Polars takes some first bytes for those of a compressed stream, but never a digit.
        guard = b"" if data[:1].isdigit() else b"-\n"
        texts: Types = dict.fromkeys(self.columns, pl.String)
        typed: Types = {**texts, **self.numbers}
        for schema in [typed, texts] if self.numbers else [texts]:
            if schema is texts and self.may_hold_header(data):
                return None
            try:
                frame = pl.read_csv(
                    guard + data,
                    has_header=False,
                    skip_lines=1 if guard else 0,
                    separator=self.delimiter,
                    quote_char='"' if self.quotes else None,
                    schema=schema,
                    null_values=self.null,
                    columns=None if checked else sorted({*(wanted or ())}),
                )
            except pl.exceptions.PolarsError:
                continue
            if checked and frame.to_series(last).has_nulls():
                # A separator within quotes could make up for one that is absent.
                bare = _QUOTED.sub(b"", data) if quoted else data
                if count_byte(bare, self.delimiter.encode()) != block.lines * last:
                    return None
            return frame if frame.height == block.lines else None
        return None

    def _by_line(self, lines: list[str], first: int, unended: bool) -> tuple[Rows, int, bool]:
        """The rows, and how many lines were taken before open quotes or, if it says so, another table."""
        width, delimiter = len(self.columns), self.delimiter
        needed = width if self.needed is None else self.needed
        rows, numbers, at, ended = [], [], 0, False
        while at < len(lines):
            text = lines[at]
            fault, cells, taken = "", text.split(delimiter), 1
            if self.quotes and '"' in text:
                cells, taken = self._quoted(
                    lines[number] for number in range(at, len(lines) if self.multiline else at + 1)
                )
                if cells and cells[-1].endswith(_END) and self.multiline:
                    break
                if not cells or cells[-1].endswith(_END):
                    fault, taken = _OPEN_QUOTE, 1
            fitted = cells
            if len(cells) != width and not fault:
                if len(cells) >= needed and not "".join(cells[width:]).strip():
                    fitted = (cells + [""] * width)[:width]
                else:
                    fault = _ragged(len(cells), width)
            if width == 1 or text.strip():
                line = Line(first + at, text, cells, fault, unended)
                if ended := self.is_end(line):
                    break
                if self.is_row(line):
                    rows.append(fitted)
                    numbers.append(line.number)
            at += taken
        blanks = ("", self.null)
        flat = pl.Series(
            [None if cell in blanks else cell for column in zip(*rows, strict=True) for cell in column],
            dtype=pl.String,
        )
        columns = [
            flat.slice(place * len(rows), len(rows)).alias(name) for place, name in enumerate(self.columns)
        ]
        return Rows(pl.DataFrame(columns), np.array(numbers, np.int64), unended), at, ended

    def _quoted(self, lines: Iterator[str]) -> tuple[list[str], int]:
        """The first row and its number of lines. Its last cell ends in `_END` if the lines ran out."""
        ended = itertools.chain((f"{line}\n" for line in lines), [_END])
        reader = csv.reader(ended, delimiter=self.delimiter, skipinitialspace=True)
        try:
            return next(reader), reader.line_num
        except csv.Error:
            return [], 1


def _ragged(fields: int, width: int) -> str:
    remedy = "Put quotes around cells that hold the separator."
    if fields < width:
        remedy = "Complete or remove it, and check that the file is not cut short."
    return f"it has {fields} field{'s' * (fields != 1)}, not {width}. {remedy}"
