"""The exports of InfluxDB (line protocol and annotated CSV), Prometheus and Zabbix."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterator

from oddflow_plugins.formats.text import cells_of, separator_of
from oddflow_plugins.sources.table.context import Context
from oddflow_plugins.sources.table.exports.samples import (
    Sample,
    Samples,
    by_line,
    has_width,
    json_items,
    series_name,
)

_NAME = r"(?:[^\\,= \n]|\\.)++"
_VALUE = r'"(?:[^"\\]|\\.)*+"|[^ ,"\n]++'
_FIELD = re.compile(rf"({_NAME})=({_VALUE})")
_PAIR = rf"{_NAME}=(?:{_VALUE})"
_POINT = re.compile(
    rf"((?:[^\\, \n]|\\.)++)((?:,{_NAME}={_NAME})*+) +({_PAIR}(?:,{_PAIR})*+)(?: +(-?\d+))? *"
)
_NOT_A_POINT = r"#.*|CREATE (?:DATABASE|RETENTION) .*"
LINE_PROTOCOL_START = rf"(?:(?:{_NOT_A_POINT}|)\n)*+(?!\d){_POINT.pattern}(?:\n|$)"

_ANNOTATION = re.compile(r"#(group|datatype|default)\b")
FLUX_HEADER = r"(?=.*\bresult\b)(?=.*\btable\b)(?=.*\b_(time|stop|value)\b)|\W*error\W+reference\b"
_TRUTH = {"t": "1", "true": "1", "f": "0", "false": "0"}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|true|false")
_OF_THE_QUERY = ("", "result", "table", "_start", "_stop", "_time", "_measurement", "_field")


def line_protocol(context: Context) -> Samples:
    @functools.lru_cache(maxsize=2**17)
    def name(measurement: str, tags: str, field: str) -> str:
        pairs = re.findall(rf",({_NAME})=({_NAME})", tags)
        named = {_unescaped(tag): _unescaped(value) for tag, value in sorted(pairs)}
        return series_name(context, named, _unescaped(measurement), _unescaped(field))

    def samples_of(number: int, line: str) -> Iterator[Sample]:
        if re.match(_NOT_A_POINT, line := line.strip()):
            return
        if (point := _POINT.fullmatch(line)) is None or point[4] is None:
            fault = "is not a point of the line protocol" if point is None else "has no timestamp"
            context.bad_line(f"{context.place(number)} {fault}. Correct it.")
            return
        for field, value in _FIELD.findall(point[3]):
            if value[0] == '"':
                _tell_of_text(context, _unescaped(field))
            else:
                digits = _TRUTH.get(value.lower()) or value.removesuffix("i").removesuffix("u")
                yield number, point[4], name(point[1], point[2], field), digits

    return by_line(context, samples_of)


def annotated_csv(context: Context) -> Samples:
    return by_line(context, _Tables(context).samples)


class _Tables:
    """An answer is several tables, each with its own header and, if they were asked for, annotations."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._separator = ","
        self._coming: dict[str, list[str]] = {}
        self._annotations: dict[str, dict[str, str]] = {}
        self._header: list[str] = []
        self._values: list[str] | None = None
        self._tags: list[str] = []

    def samples(self, number: int, line: str) -> Iterator[Sample]:
        context = self._context
        if annotation := _ANNOTATION.search(line):
            self._coming[annotation[0]] = cells_of(line, separator_of(line))
        elif ("table" in line or "error" in line) and re.match(FLUX_HEADER, line):
            self._separator = separator_of(line)
            cells = cells_of(line, self._separator)
            self._annotations = {
                name: dict(zip(cells, notes, strict=False)) for name, notes in self._coming.items()
            }
            self._header, self._coming, self._values = cells, {}, None
        elif self._header and has_width(
            context, number, cells := cells_of(line, self._separator), len(self._header)
        ):
            defaults = self._annotations.get("#default", {})
            row = {
                name: cell or defaults.get(name, "") for name, cell in zip(self._header, cells, strict=True)
            }
            if self._values is None:
                self._values = self._sort_columns(number, row)
            tags = {name: row[name] for name in self._tags}
            result = "" if row["result"] == "_result" else row["result"]
            for column in self._values:
                field = row.get("_field", "value") if column == "_value" else column
                name = series_name(context, tags, row.get("_measurement", ""), field, result)
                yield number, row.get("_time") or row["_stop"], name, _TRUTH.get(row[column], row[column])

    def _sort_columns(self, number: int, row: dict[str, str]) -> list[str]:
        """Finds the tags, and gives the columns of values. After `pivot()` there is one for each field."""
        context = self._context
        if "error" in row and "table" not in row:
            raise context.error(f"{context.place(number)}: the query failed: {row['error'][:200]}")
        if not row.keys() & {"_time", "_stop"}:
            raise context.error(f"{context.place(number)}: it has no `_time`. Keep that column in the query.")
        types, grouped = (self._annotations.get(name, {}) for name in ("#datatype", "#group"))
        others = [name for name in row if name not in _OF_THE_QUERY]

        def is_number(name: str) -> bool:
            if name in types:
                return types[name] in ("double", "long", "unsignedLong", "boolean")
            return not row[name] or _NUMBER.fullmatch(row[name]) is not None

        if "_value" in row:
            values = ["_value"] * (is_number("_value") or not types)
            if not values:
                _tell_of_text(context, row.get("_field", "_value"))
        else:
            values = [name for name in others if is_number(name) and grouped.get(name) != "true"]
        self._tags = sorted(
            name
            for name in others
            if name not in (*values, "_value") and ("_value" in row or grouped.get(name, "true") == "true")
        )
        return values


def _unescaped(name: str) -> str:
    return re.sub(r"\\([,= ])", r"\1", name)


def _tell_of_text(context: Context, field: str) -> None:
    context.notice(f"the field {field[:60]!r} holds text, and is left out.")


def prometheus_answer(context: Context) -> Samples:
    """A saved answer of `query_range` or `query`, or the JSON of `promtool query`.

    Series are named as the `prometheus` source names them, so that one may prime the other.
    """
    from oddflow_plugins.sources.prometheus.api import QueryError
    from oddflow_plugins.sources.prometheus.columns import column_name

    for line, series in json_items(context, "data", "result"):
        if series.get("status") == "error":
            raise context.error(f"the query failed: {str(series.get('error'))[:200]}")
        try:
            name = column_name(series["metric"], "", (), context.request.key)
        except QueryError as error:
            raise context.error(f"{error}.") from error
        if series.keys() & {"histogram", "histograms"}:
            context.notice("its native histograms are left out. Query their count or a quantile.")
        points = [series["value"]] if "value" in series else series.get("values", [])
        yield [(line, str(time), name, str(value)) for time, value in points]


_ZABBIX_VALUES = {
    "value": "",
    **{f"{start}{figure}": figure for start in ("value_", "") for figure in ("min", "avg", "max")},
}
_ZABBIX_TEXT_TYPES = (1, 2, 4, 5)


def zabbix_history(context: Context) -> Samples:
    """History and trends as JSON: the answers of its API, and its real-time export."""
    for line, item in json_items(context, "result"):
        host = item.get("host")
        tags = {"host": str(host["host"] if isinstance(host, dict) else host)} if host else {}
        name = str(item.get("name", item["itemid"]))
        values = {suffix: str(item[member]) for member, suffix in _ZABBIX_VALUES.items() if member in item}
        if item.get("type") in _ZABBIX_TEXT_TYPES or not all(map(_NUMBER.fullmatch, values.values())):
            context.notice(f"the item {name[:60]!r} holds text, and is left out.")
            continue
        time = str(item["clock"])
        yield [
            (line, time, series_name(context, tags, name, suffix), value) for suffix, value in values.items()
        ]
