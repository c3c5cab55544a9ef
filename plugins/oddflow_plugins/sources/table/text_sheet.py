"""CSV and its relatives as a sheet. Where the header changes, the next sheet begins.

A workbook's sheet is turned into CSV, so that its titles and header are found in the same way.
"""

from __future__ import annotations

import io
import itertools
import re
import zipfile
import zlib
from collections.abc import Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import polars as pl

import oddflow
from oddflow_plugins.formats.delimited import DelimitedReader, Line
from oddflow_plugins.formats.files import as_file
from oddflow_plugins.formats.text import Block, blocks, from_line
from oddflow_plugins.sources.table.context import Context
from oddflow_plugins.sources.table.layout import (
    COMMENT,
    LINES_SEARCHED,
    Layout,
    find_layout,
    is_new_header,
    telling_name,
)
from oddflow_plugins.sources.table.sheets import LOOK_AHEAD_BYTES, SAMPLE_ROWS, Batch, Sheet

_SAMPLE_BYTES = 4 * 2**20

if TYPE_CHECKING:
    import fastexcel

MOST_WORKBOOK_BYTES = 2**30
MOST_SHEET_CELLS = 20_000_000


class TextSheet(Sheet):
    """`rest` is the input from a new header on. That is read only once, like a pipe."""

    def __init__(
        self,
        context: Context,
        input: oddflow.Input,
        separator: str | None,
        rest: Iterator[Block] | None = None,
    ) -> None:
        self._context, self._input = context, input
        self._once = input.stream is not None or input.live or rest is not None
        self._held: list[Block] = []
        self._rest = rest or self._opened()
        self._reader: _Reader | None = None
        self.whole = not self._once
        if self._once and not input.live:
            while self._hold():
                pass
        self._layout = layout = self._find_layout(separator)
        self._first_row = layout.skipped + (self._held[0].first_line if self._held else 1)
        for notice in layout.notices:
            context.notice(notice)
        self.names, self.separator = layout.names, layout.separator

    def sample(self) -> pl.DataFrame:
        lines = _first_lines(from_line(self._seen(), self._first_row), SAMPLE_ROWS)
        block = Block(b"".join(line + b"\n" for line in lines), self._first_row, len(lines))
        reader = _Reader(self._context, self._layout, reports=False)
        frames = [rows.frame for rows in reader.read([block])]
        return frames[0] if frames else pl.DataFrame(schema=dict.fromkeys(reader.columns, pl.String))

    def ahead(self, columns: Sequence[int]) -> Iterator[Batch]:
        reader = _Reader(self._context, self._layout, reports=False)
        # A survey need not look for short lines: in a file, one will end the reading anyway.
        for rows in reader.read(
            from_line(self._seen(), self._first_row), None if self._input.live else columns
        ):
            yield Batch(rows.frame, rows.lines)

    def batches(self, numbers: Collection[int]) -> Iterator[Batch]:
        self._reader = _Reader(self._context, self._layout, reports=True)
        self._reader.numbers = {str(at): pl.Float64 for at in numbers}
        for rows in self._reader.read(from_line(self._all(), self._first_row)):
            if rows.unended:
                self._context.unended()
            yield Batch(rows.frame, rows.lines)

    def wait(self) -> bool:
        return self._input.live and self._hold()

    def following(self) -> Sheet | None:
        if self._reader is None or self._reader.unread is None:
            return None
        first = next(self._reader.unread)
        self._context.tally("changed_headers", f"{self._context.place(first.first_line)} is a new header.")
        return TextSheet(
            self._context, self._input, self.separator, itertools.chain([first], self._reader.unread)
        )

    def _opened(self) -> Iterator[Block]:
        return blocks(self._input, self._context.options.notice, encoding=self._context.options.encoding)

    def _hold(self) -> bool:
        if sum(len(block.data) for block in self._held) >= LOOK_AHEAD_BYTES:
            return False
        if (block := next(self._rest, None)) is None:
            self.whole = True
            return False
        if self._input.live and self._held and not block.unended:
            # They are parsed again after each wait, which for many single lines would be slow.
            before = self._held.pop()
            block = Block(before.data + block.data, before.first_line, before.lines + block.lines)
        self._held.append(block)
        return True

    def _seen(self) -> Iterable[Block]:
        return self._held if self._once else self._opened()

    def _all(self) -> Iterator[Block]:
        while self._held:
            yield self._held.pop(0)
        yield from self._rest

    def _find_layout(self, separator: str | None) -> Layout:
        while True:
            more = self._input.live and self._hold()
            lines = [line.decode() for line in _first_lines(self._seen(), LINES_SEARCHED)]
            if layout := find_layout(self._context, lines, separator, more and len(lines) < LINES_SEARCHED):
                return layout


class _Reader(DelimitedReader):
    """Passes over comments and repeated headers. Only the reading `reports`, and not the survey before it."""

    def __init__(self, context: Context, layout: Layout, reports: bool) -> None:
        super().__init__(
            [str(at) for at in range(len(layout.names))],
            layout.separator,
            needed=max((at + 1 for at, name in enumerate(layout.names) if name), default=0),
            multiline=not context.input.live,
            joins_clock=True,
            alignment=layout.alignment,
        )
        self._context, self._reports = context, reports
        self._names = layout.names
        self._header = layout.header and self._regular(layout.header.encode()).decode()
        self._telling = layout.header and telling_name(layout.names)
        name = re.escape((self._telling or layout.header or "").encode())
        self._in_header = re.compile(name + rb"(?<![\w.-]" + name + rb")(?![\w.-])")

    def needs_a_look(self, data: bytes) -> bool:
        # In these tables, a comment has as many cells as a row.
        comment = (len(self.columns) == 1 and b"#" in data) or bool(
            self.alignment and not self.alignment.plain
        )
        return comment or (bool(self._header) and self._in_header.search(data) is not None)

    def is_end(self, line: Line) -> bool:
        if not self._telling or self._telling not in line.text or self._repeats_header(line):
            return False
        return is_new_header(self._names, [cell.strip(' "#\ufeff') for cell in line.cells])

    def is_row(self, line: Line) -> bool:
        context, place = self._context, self._context.place(line.number)
        alone = len(self.columns) == 1 and line.text[1:2] == " "
        if self._repeats_header(line):
            count, what = "repeated_headers", "repeats the header"
        elif (line.fault or alone or self.alignment) and COMMENT.match(line.text):
            count, what = "comment_lines", "is a comment"
        else:
            if line.fault and self._reports:
                context.bad_line(f"{place}: {line.fault}")
            return not line.fault
        if self._reports:
            context.tally(count, f"{place} {what} and is left out.")
        return False

    def _repeats_header(self, line: Line) -> bool:
        return line.text.removeprefix("\ufeff") == self._header


def _first_lines(source: Iterable[Block], most: int) -> list[bytes]:
    """The same lines wherever the blocks end."""
    lines: list[bytes] = []
    size = 0
    for block in source:
        for line in block.data.split(b"\n", most)[:-1]:
            lines.append(line)
            size += len(line)
            if len(lines) == most or (size > _SAMPLE_BYTES and len(lines) > 4):
                return lines
    return lines


def workbook_sheet(context: Context) -> Sheet:
    import fastexcel

    context.row_word = "row"
    with as_file(context.input) as path:
        try:
            _check_workbook_size(context, path)
            return _chosen_sheet(context, fastexcel.read_excel(path.read_bytes()))
        except (fastexcel.FastExcelError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
            reason = str(error).partition("\n")[0][:120]
            raise context.error(f"the workbook is damaged or cut short ({reason}). Save it again.") from error


def _chosen_sheet(context: Context, book: fastexcel.ExcelReader) -> Sheet:
    names = book.sheet_names
    if context.options.sheet is not None:
        return _as_text(context, book, context.find(context.options.sheet, names, "`source.sheet`", "sheet"))
    failures = []
    for at, name in enumerate(names):
        try:
            sheet = _as_text(context, book, at)
        except oddflow.InputError as error:
            failures.append(error)
            continue
        if len(names) > 1:
            context.notice(f"of its {len(names)} sheets, {name!r} is read. `source.sheet` chooses another.")
        return sheet
    raise failures[0] if failures else context.error("it has no sheet.")


def _as_text(context: Context, book: fastexcel.ExcelReader, at: int) -> Sheet:
    # As text, numbers come rounded; as numbers, dates come as counts of days. So both are needed.
    texts, numbers = (
        pl.DataFrame(book.load_sheet(at, header_row=None, skip_rows=0, dtypes=dtype))
        for dtype in ("string", "float")
    )
    columns = []
    for text, number in zip(texts, numbers, strict=True):
        is_number = text.cast(pl.Float64, strict=False).is_not_null() & number.is_not_null()
        exact = number.cast(pl.String).str.strip_suffix(".0")
        # A time of day is stored as a time on the day before the calendar starts.
        text = text.str.replace(r"^1899-12-3[01] ", "").str.replace_all(r"[\r\n]+", " ")
        columns.append(exact.zip_with(is_number, text))
    saved = io.BytesIO()
    pl.DataFrame(columns).write_csv(saved, include_header=False)
    return TextSheet(context, _Saved(context.input.name, saved.getvalue()), ",")


class _Saved(oddflow.Input):
    """Text in memory that can be opened again and again, like a file."""

    def __init__(self, name: str, text: bytes) -> None:
        super().__init__(name)
        self._text = text

    def open(self) -> io.BufferedReader:
        return io.BufferedReader(io.BytesIO(self._text))


def _check_workbook_size(context: Context, path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise context.error(
                "it is a zip archive, but not an xlsx workbook. Unpack it, or pipe it to standard input (-)."
            )
        if sum(part.file_size for part in archive.infolist()) > MOST_WORKBOOK_BYTES:
            raise context.error(
                f"it unpacks to more than {MOST_WORKBOOK_BYTES // 2**30} GiB, the limit. Save it as CSV."
            )
        for name in archive.namelist():
            if name.startswith("xl/worksheets/") and _extent(archive, name) > MOST_SHEET_CELLS:
                raise context.error(
                    f"a sheet spans more than {MOST_SHEET_CELLS:,} cells, the limit. "
                    "Delete stray cells far from the table, or save it as CSV."
                )


def _extent(archive: zipfile.ZipFile, name: str) -> int:
    """Rows times columns, up to the farthest cell with content. The reader sets aside room for them all."""
    rows, columns, rest = 0, 0, b""
    with archive.open(name) as part:
        while piece := part.read(2**22):
            cells = re.findall(rb"""c [^>]*?\br=["']([A-Z]{1,3})(\d{1,9})["'][^>/]*>""", rest + piece)
            rest = piece[-200:]
            rows = max([rows, *map(int, {row for _, row in cells})])
            for letters in {letters for letters, _ in cells}:
                columns = max(columns, sum((letter - 64) * 26**at for at, letter in enumerate(letters[::-1])))
    return rows * columns
