"""Finds the table in the first lines of a text: its separator, its header and its first row."""

from __future__ import annotations

import csv
import functools
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import attrs

from oddflow_plugins.formats.dates import spelling
from oddflow_plugins.formats.text import SPACES, Alignment, cells_of, spaces_to_tabs
from oddflow_plugins.sources.table.context import MOST_COLUMNS, Context
from oddflow_plugins.sources.table.numbers import MISSING, is_number

LINES_SEARCHED = 200
TIME_NAME = re.compile(r"(start|bin|unix|utc)?[ _@]?(date|time|date[ _/]?time|time[ _]?stamp|ts|epoch)", re.I)

# The clients of databases close a table with a rule or a count.
COMMENT = re.compile(r"\s*(#|```|\+[-+]+$|[-=]{4}[-=\s]*$|\(\d+ rows?\)\s*$|\d+ rows? in set\b)")

_HEADERS_TRIED = 12
_SEPARATORS = ("\t", ";", "|", ",", SPACES)
_TYPICAL_ROWS = 12
_ANY_CELL = re.compile(r"[^,;|\t]+")
_UNIT_NAME = re.compile(r"[(\[].*[)\]]|:?-+:?|units?|%|[kmgt]?(bps|b/s|bit/s|b)|m?s|utc|", re.I)

Kind = Literal["number", "date", "missing", "text"]


@attrs.frozen
class Layout:
    separator: str
    names: list[str]
    """Empty where the header has no name."""
    header: str | None
    """The header's line as it stands."""
    skipped: int
    """How many lines come before the first row."""
    notices: list[str]
    alignment: Alignment | None


class Row(NamedTuple):
    line: int
    """From 0."""
    end: int
    cells: list[str]


def find_layout(context: Context, lines: Sequence[str], separator: str | None, more: bool) -> Layout | None:
    """None if the lines do not show a table yet, and there are `more` to come."""
    _check_width(context, lines, separator)
    lines = _before_new_header(lines)
    given, (separator, rows) = separator, _best_split(context, lines, separator)
    spaced = separator == SPACES or (given is None and not any(separator in line for line in lines[-2:]))
    if alignment := _alignment(context, lines) if spaced else None:
        separator, rows = (
            SPACES,
            _split(context, alignment.to_tabs("\n".join(lines).encode()).decode().split("\n"), "\t"),
        )
    typical = _typical(rows)
    if more and not _shows_table(rows, typical):
        return None
    if not typical:
        if not any(line.strip() for line in lines):
            raise context.no_rows("it is empty.")
        searched = f" in its first {len(lines)} {context.row_word}s" * (len(lines) > 50)
        raise (context.no_rows if len(lines) < LINES_SEARCHED else context.error)(
            f"it has no rows of numbers{searched}. "
            "Check that it holds data below the header, and `source.separator`."
        )
    width = len(typical[0].cells)
    first = _first_data(rows, typical, context.options.header)
    header = None if context.options.header is False else _header(context, rows[:first], typical)
    notices, names, start = [], [str(at) for at in range(width)], rows[min(first, len(rows) - 1)].line
    if header is not None:
        names, start = _names(header, typical) or [], header.end
        for row in rows[rows.index(header) + 1 : first]:
            kinds = {_kind(cell) for cell in row.cells}
            if kinds & {"number", "date"} or ("text" not in kinds and "---" not in row.cells):
                break
            start = row.end
    elif context.options.header is None:
        notices.append('it has no header, so its columns are named "0", "1" and so on. See `source.header`.')
    if above := [row for row in rows if row.line < start and row is not header]:
        notices.append(
            f"{len(above)} {context.row_word}{'s' * (len(above) > 1)} above the data left out, "
            f"from {context.place(above[0].line + 1)}: {lines[above[0].line].strip()[:40]!r}."
        )
    return Layout(separator, names, None if header is None else lines[header.line], start, notices, alignment)


def telling_name(names: Sequence[str]) -> str | None:
    """The name that a changed header is the most sure to keep."""
    texts = (name for name in names if _kind(name) == "text")
    return next(filter(TIME_NAME.fullmatch, names), None) or next(texts, None)


def is_new_header(names: Sequence[str], cells: Sequence[str]) -> bool:
    """Whether these cells, below the rows of a table with these names, are the names of its next rows."""
    shared = {cell for cell in {*cells} & {*names} if _kind(cell) == "text"}
    if len(cells) < 2 or telling_name(names) not in shared:
        return False
    known = {*names}
    return not any(_kind(cell) == "date" for cell in cells) and (
        len(shared) > 1 or not any(_kind(cell) == "number" for cell in cells if cell not in known)
    )


def _check_width(context: Context, lines: Sequence[str], separator: str | None) -> None:
    """By the first long line, before any time is spent on its cells."""
    line = next((line for line in lines if len(line) > MOST_COLUMNS), "")
    widths = (len(cells_of(line, mark)) for mark in ([separator] if separator else _SEPARATORS))
    context.check_width(next((width for width in widths if width > 1), 0))


def _before_new_header(lines: Sequence[str]) -> Sequence[str]:
    """The separator is not known yet, so any will do."""

    def cells(line: str) -> Iterator[str]:
        spaced = line.replace(" ", ",") if _ANY_CELL.fullmatch(line) else line
        return (cell[0].strip(' "#\ufeff') for cell in _ANY_CELL.finditer(spaced))

    above: list[list[str]] = []
    headers: list[list[str]] = []
    for at, line in enumerate(lines):
        if any(map(_is_value, cells(line))):
            headers = above if line[:1] != "#" else headers
        elif not headers:
            above.append(list(cells(line)))
        elif (names := list(cells(line))) not in headers:
            if any(len(header) > 1 and is_new_header(header, names) for header in headers):
                return lines[:at]
            above, headers = [*above, names], []
    return lines


@functools.lru_cache(maxsize=4096)
def _kind(cell: str) -> Kind:
    if cell.lower() in MISSING:
        return "missing"
    if not any(map(str.isdigit, cell[:80])):
        return "number" if len(cell) < 10 and is_number(cell) else "text"
    if len(cell) < 400 and is_number(cell):
        return "number"
    return "date" if spelling(cell) else "text"


def _values(row: Row) -> int:
    return sum(map(_is_value, row.cells))


def _split(context: Context, lines: Sequence[str], separator: str) -> list[Row]:
    if separator == SPACES:
        lines, separator = spaces_to_tabs("\n".join(lines).encode()).decode().split("\n"), "\t"
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=separator, skipinitialspace=True)
    blanks = {word.strip().lower() for word in context.options.missing if word and not is_number(word)}
    rows, line = [], 0
    try:
        for cells in reader:
            if any(cells := [" ".join(cell.strip().splitlines()) for cell in cells]):
                rows.append(
                    Row(line, reader.line_num, ["NA" if cell.lower() in blanks else cell for cell in cells])
                )
            line = reader.line_num
    except csv.Error:  # One huge field: this is the wrong separator, or a fault that reading will name.
        pass
    return rows


def _best_split(context: Context, lines: Sequence[str], separator: str | None) -> tuple[str, list[Row]]:
    """The first separator that leaves nothing but values, or else the one that leaves the most."""
    present = [mark for mark in _SEPARATORS if any(mark in line for line in lines[-_TYPICAL_ROWS:])]
    best: tuple[float, str, list[Row]] = (-1, ",", [])
    for mark in [separator] if separator else dict.fromkeys([*present, ","]):
        if mark != SPACES:
            context.check_width(max((line.count(mark) + 1 for line in lines if '"' not in line), default=0))
        rows = _split(context, lines, mark)
        context.check_width(max((len(row.cells) for row in rows), default=0))
        typical = _typical(rows)
        wide = bool(typical) and len(typical[0].cells) > 1
        clean = sum("text" not in map(_kind, row.cells) for row in typical)
        if wide and 2 * clean > len(typical):
            return mark, rows
        score = sum(map(_values, typical)) / max(len(typical), 1)
        # Text is full of spaces, and numbers of commas, so another separator that works is believed first.
        score += (
            10**6 * (wide and mark != SPACES) * (1 + (mark != "," and len(typical) > 1)) + (mark == ",") / 2
        )
        if score > best[0]:
            best = score, mark, rows
    return best[1:]


def _alignment(context: Context, lines: Sequence[str]) -> Alignment | None:
    """The columns' places, if they are lined up under a header: the one that gives the most columns."""
    texts = [line for line in lines if any(map(str.isalnum, line)) and not COMMENT.match(line)]
    whole = "\n".join(texts)
    if context.options.header is False or "  " not in whole or "\t" in whole or '"' in whole:
        return None
    best, table = Alignment(()), []
    for at, header in enumerate(line.replace("\u00a0", " ") for line in texts[:_HEADERS_TRIED]):
        if not any(map(_is_value, re.split("  +", header.strip()))):
            rows = [line for line in texts[at + 1 :] if any(map(_is_value, line.split()))]
            found = Alignment.of(header, rows, _is_value) if rows else None
            if found is not None and len(found.spans) > len(best.spans):
                best, table = found, [header, *rows]
    if not table:
        return None
    by_place = [best.cells(line) for line in table]
    if by_place == [row.cells for row in _split(context, table, SPACES)]:
        return attrs.evolve(best, plain=True)
    # 12 345 may be one number or two.
    merged = (" " in cell and all(map(is_number, cell.split())) for cells in by_place[1:] for cell in cells)
    return None if any(merged) else best


def _is_value(cell: str) -> bool:
    return _kind(cell) in ("number", "date")


def _typical(rows: list[Row]) -> list[Row]:
    """The last few rows with values and with the commonest width: they are surely data."""
    found, widths = [], Counter[int]()
    for at in reversed(range(len(rows))):
        if any(map(_is_value, rows[at].cells)):
            found.append(rows[at])
            width = len(rows[at].cells)
            widths[width] += 1 + (at > 0 and len(rows[at - 1].cells) == width)
            if len(found) == _TYPICAL_ROWS:
                break
    width = max(widths, key=widths.__getitem__, default=0)
    return [row for row in reversed(found) if len(row.cells) == width]


def _counts_up(cells: Sequence[str], start: int = 0) -> bool:
    return list(cells) == [str(start + at) for at in range(len(cells))]


def _shows_table(rows: list[Row], typical: list[Row]) -> bool:
    if not typical:
        return False
    last = typical[-1]
    kinds, at = [_kind(cell) for cell in last.cells], rows.index(last)
    if at and len(rows[at - 1].cells) - len(last.cells) in (-1, 0, 1) and len(rows[at - 1].cells) > 1:
        return "number" in kinds or kinds[0] == "date"
    return "number" in kinds and "text" not in kinds and bool(last.cells[0]) and not _counts_up(last.cells)


def _first_data(rows: list[Row], typical: list[Row], header: bool | None) -> int:
    """The position of the first row that is like the typical ones."""
    width = len(typical[0].cells)
    kinds = [Counter(_kind(row.cells[at]) for row in typical) for at in range(width)]
    dates, numbers = (
        [at for at, seen in enumerate(kinds) if seen[kind] >= max(seen["text"], 1)]
        for kind in ("date", "number")
    )

    def fits(row: Row) -> bool:
        if len(row.cells) != width:
            return False
        seen = {_kind(row.cells[at]) for at in numbers}
        if dates:
            return _kind(row.cells[dates[0]]) == "date" and ("number" in seen or not numbers)
        return "number" in seen and not seen & {"text", "date"}

    first = next((at for at, row in enumerate(rows) if fits(row)), rows.index(typical[-1]))
    if header is False or any(len(row.cells) == width and all(row.cells[1:]) for row in rows[:first]):
        return first
    # Names can be numbers too: pandas writes 0,1,2 for an array, and leaves the index without a name.
    cells = rows[first].cells
    unnamed_index = not cells[0] and all(cell.isdigit() for cell in cells[1:])
    return first + bool(header or unnamed_index or (width > 1 and _counts_up(cells)))


def _names(row: Row, typical: list[Row]) -> list[str] | None:
    """The row as the names of the typical rows' columns, if it has the right number."""
    width, names = len(typical[0].cells), list(row.cells)
    if names[0] == "#" and len(names) > width:
        del names[0]
    elif names[0] != "#":
        names[0] = names[0].removeprefix("#").strip()
    lowered = [name.lower() for name in names]
    if len(names) == width + 1 and ("date", "time") in itertools.pairwise(lowered):
        del names[lowered.index("date")]
    if len(names) >= width:
        return None if any(names[width:]) else names[:width]
    if not any(cell for example in typical for cell in example.cells[len(names) :]):
        return names + [""] * (width - len(names))
    index = [example.cells[0] for example in typical]
    numbered = index[0].isdecimal() and _counts_up(index, int(index[0]))
    return ["", *names] if len(names) == width - 1 and numbered else None


def _header(context: Context, above: list[Row], typical: list[Row]) -> Row | None:
    """Of the rows above the data, the one most like names: not a title, names of groups, or units."""
    width = len(typical[0].cells)

    def merit(row: Row) -> tuple[int, ...]:
        texts = {cell for cell in row.cells if _kind(cell) == "text" and not _UNIT_NAME.fullmatch(cell)}
        named_time = any(TIME_NAME.fullmatch(cell) for cell in row.cells)
        kinds = set(map(_kind, row.cells))
        return "date" not in kinds, named_time, "number" not in kinds, len(texts), len({*row.cells}), row.line

    used = sum(any(row.cells[at] for row in typical) for at in range(width))
    full = [row for row in above if _names(row, typical) and 2 * sum(map(bool, row.cells)) >= used]
    if full:
        return max(full, key=merit)
    last = above[-1] if above else None
    if last and (context.options.header or (sum(map(bool, last.cells)) > 1 and last.cells[0][:1] != "#")):
        raise context.error(
            f"{context.place(last.line + 1)} looks like the header but has {len(last.cells)} fields, and "
            f"{context.place(typical[0].line + 1)} has {width}. Put quotes around cells that hold the "
            "separator, or set `source.header` to false."
        )
    return None
