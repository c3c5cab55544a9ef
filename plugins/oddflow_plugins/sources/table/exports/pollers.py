"""The exports of rrdtool, Cacti, MRTG and PRTG."""

from __future__ import annotations

import itertools
import re
import unicodedata
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from typing import Any

from oddflow_plugins.formats.dates import DAY, spelling
from oddflow_plugins.formats.text import SUMMARY, cells_of, separator_of
from oddflow_plugins.sources.table.context import DESCRIBES_POLLING, Context, as_typed
from oddflow_plugins.sources.table.exports.samples import (
    TITLES,
    Sample,
    Samples,
    by_line,
    elements,
    has_width,
    json_items,
)


def rrdtool_fetch(context: Context) -> Samples:
    names: list[str] = []

    def samples_of(number: int, line: str) -> list[Sample]:
        time, colon, rest = line.partition(":")
        if not colon:
            names[:] = line.split()
            return []
        return _row(context, number, time, names, rest.replace(",", ".").split())

    return by_line(context, samples_of)


def xport_xml(context: Context) -> Samples:
    def rows() -> Iterator[list[Any]]:
        for element in elements(context, ("meta", "row")):
            if element.tag == "meta":
                meta.update({part.tag: part.text for part in element})
                meta["legend"] = [entry.text for entry in element.iter("entry")]
            else:
                yield [cell.text for cell in element]

    meta: dict[str, Any] = {}
    return (_exported(context, meta, at, row) for at, row in enumerate(rows()))


def xport_json(context: Context) -> Samples:
    items = json_items(context, "data")
    rows = [row for _, row in items]
    yield from (_exported(context, items.about["meta"], at, row) for at, row in enumerate(rows))


def _exported(context: Context, meta: dict[str, Any], at: int, row: list[Any]) -> list[Sample]:
    """A row has its time only with --showtime. `start` is that of the first."""
    context.row_word = "row"
    names = [(name or "").strip() or str(place) for place, name in enumerate(meta["legend"])]
    time, *cells = row if len(row) > len(names) else [int(meta["start"]) + at * int(meta["step"]), *row]
    return _row(context, at + 1, str(time), names, ["" if cell is None else str(cell) for cell in cells])


def _row(context: Context, number: int, time: str, names: Sequence[str], cells: list[str]) -> list[Sample]:
    if not has_width(context, number, cells, len(names)):
        return []
    return [(number, time, name, cell) for name, cell in zip(names, cells, strict=True)]


_CACTI_TIME = r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d"
CACTI_START = (
    rf'(".*",".*"\n){{2}}("\D+","{_CACTI_TIME}"\n){{2}}("\D+","\d+"\n){{2}}'
    rf'(.*\n){{1,50}}?"{_CACTI_TIME}"(,"([-+.\de]*|NaN)")+\n'
)
"""The graph's title, label, start, end, step and number of rows, in the user's language; later, a row."""


def cacti_csv(context: Context) -> Samples:
    """Its header is the graph's legend, in which an item may have no name or that of another."""
    names: list[str] = []

    def samples_of(number: int, line: str) -> list[Sample]:
        time, *cells = cells_of(line, ",") or [""]
        if time[:1].isdigit():
            return _row(context, number, time, names, cells)
        names.clear()
        for place, name in enumerate(map(as_typed, cells), 1):
            names.append(f"{name} {place}".strip() if not name or name in names else name)
        return []

    return by_line(context, samples_of)


_MRTG_NAMES = ("in", "out", "max_in", "max_out")
_UNALIGNED_ROWS = 2
_COARSER = 4
"""MRTG's steps are 5 minutes, 30 minutes, 2 hours and a day: each at least this many of the last."""


def mrtg_log(context: Context) -> Samples:
    """The latest counters, then mean and peak rates, newest first and ever coarser."""
    lines = itertools.chain.from_iterable(by_line(context, lambda number, line: [(number, "", "", line)]))
    rows = []
    for number, _, _, line in itertools.islice(lines, 1, None):
        if len(cells := line.split()) != 1 + len(_MRTG_NAMES) or not cells[0].isdecimal():
            raise context.error(f"{context.place(number)} is not a time and four rates. Correct it.")
        rows.append((number, int(cells[0]), cells[1:]))
    if all(time % 60 == 0 for _, time, _ in rows[_UNALIGNED_ROWS:][:5]) and len(rows) > _UNALIGNED_ROWS:
        # The last two polls stand at their own times, and again within the rows on the clock.
        rows = [row for at, row in enumerate(rows) if at >= _UNALIGNED_ROWS or row[1] % 60 == 0]
    kept = _of_one_step(context, [time for _, time, _ in rows])
    while kept > 1 and not any(cell.strip("0") for cell in rows[kept - 1][2]):
        kept -= 1
    if kept < len(rows):
        context.notice(
            f"its {len(rows) - kept:,} oldest rows are left out: they are coarser averages, or the zeros "
            "that a new log is filled with. With --bin 30m, 2h or 1d it is read further back."
        )
    yield [
        (number, str(time), name, cell)
        for number, time, cells in reversed(rows[:kept])
        for name, cell in zip(_MRTG_NAMES, cells, strict=True)
    ]


def _of_one_step(context: Context, times: list[int]) -> int:
    """How many rows come before the first archive that is coarser than the bin, or else than the finest."""
    steps = [later - earlier for later, earlier in itertools.pairwise(times)]
    finest = max(steps[:5], default=0, key=steps[:5].count)
    widest = max((context.request.bin or timedelta()).total_seconds(), _COARSER * finest - 1)
    coarse = (at for at in range(len(steps)) if min(steps[at : at + 3]) > widest)
    return next(coarse, len(times))


_CELL = r'[^,;|"\t\n]'
PRTG_START = (
    rf"(?i){TITLES}(?=.*?(?<!{_CELL}) ?({_CELL}{{1,200}}?) ?[(（]RAW[)）])(?=.*?(?<!{_CELL}) ?\1(?!{_CELL}))"
)
"""A header in which the first raw column has a twin."""

_RAW = re.compile(r" ?\(RAW\)", re.IGNORECASE)
_TIME_NAME = re.compile(r"date.?time", re.IGNORECASE)
# How much of the interval the sensor was polled, and how much it could not be, in PRTG's languages.
_OF_THE_SENSOR = re.compile(
    r"coverage|abdeckung|couverture|cobertura|dekking|downtime|ausfallzeit|temps mort|tiempo de inactividad",
    re.IGNORECASE,
)
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)
_QUARTER_HOUR = 900 * 10**6


def prtg_csv(context: Context) -> Samples:
    """Each formatted cell has a raw twin, and only that is exact and in one unit."""
    header: list[str] = []
    separator = ","

    def samples_of(number: int, line: str) -> list[Sample]:
        nonlocal separator
        line = unicodedata.normalize("NFKC", line.removeprefix("\ufeff"))
        if _RAW.search(line):
            separator = separator_of(line)
            header[:] = cells_of(line, separator)
            return []
        if not header or not has_width(context, number, cells := cells_of(line, separator), len(header)):
            return []
        row = dict(zip(header, cells, strict=True))
        time = next(filter(_TIME_NAME.fullmatch, header), header[0])
        raw = {_RAW.sub("", name): cell for name, cell in row.items() if _RAW.search(name)}
        alone = {
            name: cell
            for name, cell in row.items()
            if name and name != time and _RAW.sub("", name) not in raw
        }
        return _prtg_samples(context, number, row[time], raw.pop(time, None), raw | alone)

    return by_line(context, samples_of)


def prtg_xml(context: Context) -> Samples:
    context.row_word = "item"
    for number, item in enumerate(elements(context, ("item",)), 1):
        raw = {value.get("channel", ""): value.text or "" for value in item.iter("value_raw")}
        yield _prtg_samples(
            context, number, item.findtext("datetime", ""), item.findtext("datetime_raw"), raw
        )


def _prtg_samples(
    context: Context, number: int, span: str, days: str | None, raw: dict[str, str]
) -> list[Sample]:
    # The words of the closing sums and averages are in the user's language.
    if re.match(SUMMARY, span) or re.fullmatch(r"\D+\(\D*\d+\D*\)", span):
        context.tally("summary_rows", f"{context.place(number)} is a summary, and is left out.")
        return []
    try:
        time = span if days is None else _span_start(span, days)
    except (ValueError, OverflowError):
        context.bad_line(
            f"{context.place(number)}: {span[:60]!r} and {days!r} are not a time and its raw twin."
        )
        return []
    unmeasured = [name for name in filter(_OF_THE_SENSOR.fullmatch, raw) if not context.keeps(name)]
    for name in unmeasured:
        context.left_out(name, DESCRIBES_POLLING)
    return [(number, time, name, cell) for name, cell in raw.items() if name not in unmeasured]


def _span_start(span: str, days: str) -> str:
    """The span is in the user's zone and manner, and `days` is its end in UTC. Together they are plain."""
    first, _, last = span.partition(" - ")
    start = spelling(first)
    end = (spelling(last) or spelling(f"1970-01-01 {last}")) if last else start
    if start is None or end is None:
        raise ValueError(span)
    # A spreadsheet may have put a mark after the thousands.
    ended = round(float(re.sub(r"^(\d\d)[,. ](?=\d{3}\b)", r"\1", days).replace(",", ".")) * 86400) * 10**6
    near = ended - ((end.clock - start.clock) % DAY or DAY * bool(last))
    # Zones differ by quarters of an hour, so the minutes and seconds can be taken as they are written.
    began = near + (start.clock - near + _QUARTER_HOUR // 2) % _QUARTER_HOUR - _QUARTER_HOUR // 2
    return f"{(_SPREADSHEET_EPOCH + timedelta(microseconds=began)).isoformat()}Z"
