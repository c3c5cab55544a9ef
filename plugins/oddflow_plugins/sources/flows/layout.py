"""What the first lines of a text say about how its records are written."""

from __future__ import annotations

import json
import re
from collections.abc import Collection, Iterator, Sequence
from typing import Any, Literal

import attrs

from oddflow_plugins.formats.text import SPACES, cells_of
from oddflow_plugins.sources.flows.aligned import Aligned
from oddflow_plugins.sources.flows.log_lines import named_values
from oddflow_plugins.sources.flows.names import Glossary, glossary, holds_address, is_address, plain

FIRST_LINES, FIRST_LOG_LINES = 60, 500
JSON_WRAPPERS = ("records", "entries", "hits", "events", "logEvents")
"""The members that hold the records in the answers of Azure, Google Cloud, Elasticsearch and CloudWatch."""
MESSAGES = ("message", "raw", "resultraw", "eventoriginal")
"""Plain names under which log stores keep a line as it came."""

KYOTO_COLUMNS = (
    *("duration", "service", "source_bytes", "destination_bytes", "count", "same_srv_rate", "serror_rate"),
    *("srv_serror_rate", "dst_host_count", "dst_host_srv_count", "dst_host_same_src_port_rate"),
    *("dst_host_serror_rate", "dst_host_srv_serror_rate", "flag", "ids_detection", "malware_detection"),
    *("ashula_detection", "label", "src_ip", "src_port", "dst_ip", "dst_port", "start_time", "protocol"),
)
AWS_COLUMNS = (
    *("version", "account-id", "interface-id", "srcaddr", "dstaddr", "srcport", "dstport", "protocol"),
    *("packets", "bytes", "start", "end", "action", "log-status"),
)
_AWS_ENDINGS = ("OK", "NODATA", "SKIPDATA")
_AZURE = re.compile(r'"(flowTuples|NetworkSecurityGroupFlowEvent|FlowLogFlowEvent)"')
_WRAPPED = re.compile(rf'"({"|".join(JSON_WRAPPERS)})"\s*:\s*\[\s*\{{')
_MESSAGE = re.compile(r'"@?message"\s*:\s*"((?:[^"\\]|\\.)*+)"')
_MAY_BE_FLOWS = re.compile(r"\.\d+\.\d+\.\d|::|(?::\w{1,4}){7}|EF:")
"""A quick look for an address, CEF or LEEF, which spares a table of numbers the rest."""
_RULE = re.compile(r"[-=+_|\s]*")
_SEPARATORS = ("\t", ",", ";", "|", SPACES)
_MOST_COLUMNS = 2000
_LONGEST_ALIGNED = 1000
_UNKNOWN_NAMES = 0.4
"""The confidence in what looks like flows, but whose names say nothing."""


@attrs.frozen
class Layout:
    form: Literal["delimited", "zeek", "kyoto", "json", "log"]
    confidence: float
    """That these are flow records."""
    columns: tuple[str, ...] = ()
    separator: str = ","
    """`SPACES` stands for any run of them."""
    first_record: int = 0
    """How many lines come before the records."""
    aligned: Aligned | None = None


def zeek_columns(line: str) -> tuple[str, ...]:
    """From the line `#fields`. Some published logs have spaces between the last names."""
    return tuple(re.split(r"[\s,]+", line.strip())[1:])


def document_confidence(head: str) -> float | None:
    """That a JSON text holds flow records. None if it is no JSON, or has one record a line."""
    if not re.match(r'\s*(\[\s*)?\{\s*"', head):
        return None
    if _AZURE.search(head):
        return 0.9
    first = head.lstrip().partition("\n")[0].rstrip()
    wrapped = _WRAPPED.search(first[:500]) and '"event_type"' not in first
    if not wrapped and first[0] == "{" and first[-1] not in "{[,":
        return None
    if '"resultType"' in head:  # The labels of Prometheus may well be addresses.
        return 0.0
    names, texts = re.findall(r'"([^"]*)"\s*:', head), re.findall(r':\s*"([^"]*)"', head[:4096])
    messages = [text.replace('\\"', '"') for text in _MESSAGE.findall(head)[:FIRST_LINES]]
    return max(glossary().confidence(names, texts), _log_confidence(messages, glossary()))


def find_layout(lines: Sequence[str], names: Glossary, mapped: Collection[str] = ()) -> Layout | None:
    """`mapped` are names that the user expects in the header. None if these lines do not tell."""
    filled = [(at, line) for at, line in enumerate(lines[:FIRST_LINES]) if line.strip(' \t,;"')]
    if any(line.lstrip("[ \t").startswith("{") for _, line in filled[:3]):
        return Layout("json", max((_json_confidence(line, names) for _, line in filled[:10]), default=0))
    for at, line in filled:
        if line.startswith("#fields"):
            columns = zeek_columns(line)
            return Layout("zeek", 0.9 if names.confidence(columns, ()) else 0, columns, line[7:8], at + 1)
    table = _table(filled, names, mapped)
    if table is not None and (table.confidence > _UNKNOWN_NAMES or _names_any(table.columns, mapped)):
        return table
    if not (mapped or _MAY_BE_FLOWS.search("\n".join(lines[:FIRST_LOG_LINES]))):
        return table
    aligned = _aligned(filled, names, mapped)
    # In a system's log, the first flow may come long after the first line.
    log = _log_confidence(lines[:FIRST_LOG_LINES], names, mapped)
    found = [each for each in (aligned, Layout("log", log) if log else None, table) if each is not None]
    return max(found, key=lambda layout: layout.confidence, default=None)


def _log_confidence(lines: Sequence[str], names: Glossary, mapped: Collection[str] = ()) -> float:
    sure = 0.0
    for values in filter(None, (named_values(line, names.vendors) for line in lines)):
        if (own := names.confidence(list(values), values.values())) > _UNKNOWN_NAMES:
            return own
        # CEF is never a table of series, whatever its events are.
        if (
            sum(map(holds_address, values.values())) >= 2
            or "cef_vendor" in values
            or _names_any(values, mapped)
        ):
            sure = _UNKNOWN_NAMES
    return sure


def _aligned(filled: Sequence[tuple[int, str]], names: Glossary, mapped: Collection[str]) -> Layout | None:
    filled = [(at, line.replace("\xa0", " ")) for at, line in filled if not _RULE.fullmatch(line)]
    addresses = [sum(map(holds_address, line[:_LONGEST_ALIGNED].split())) for _, line in filled]
    for place, (at, line) in enumerate(filled):
        if " " not in line.strip() or len(line) > _LONGEST_ALIGNED or addresses[place]:
            continue
        rows = [row for (_, row), count in zip(filled[place:], addresses[place:], strict=True) if count >= 2]
        aligned = Aligned.of(line, rows, lambda name: names.knows(name) or _names_any([name], mapped))
        is_above_rows = rows and filled[place + 1][1] is rows[0] and "  " in line and "=" not in rows[0]
        if len(aligned.names) > 2 and (is_above_rows or _is_header(aligned.names, mapped, names)):
            sure = names.confidence(aligned.names, aligned.cells(rows[0]) if rows else ())
            return Layout("delimited", sure, _named(aligned.names), "\t", at + 1, aligned)
    return None


def _names_any(columns: Collection[str], mapped: Collection[str]) -> bool:
    return bool({*map(plain, mapped)} & {*map(plain, columns)})


def _table(filled: Sequence[tuple[int, str]], names: Glossary, mapped: Collection[str]) -> Layout | None:
    for place, (at, line) in enumerate(filled):
        following = next((text for _, text in filled[place + 1 :] if not text.startswith("#")), "")
        before = filled[place - 1] if place else None
        for separator in _SEPARATORS:
            if not 0 < line.count(separator) < (10 if separator == SPACES else 1) * _MOST_COLUMNS:
                continue
            cells, row = cells_of(line, separator), cells_of(following, separator)
            if _is_aws(cells):
                # CloudWatch's export puts a time of its own before each line.
                return Layout("delimited", 0.9, ("logged", *AWS_COLUMNS)[-len(cells) :], separator, at)
            if _is_kyoto(cells):
                last = "duration_again" if cells[-1][:1].isdigit() else "protocol"
                return Layout("kyoto", 0.9, (*KYOTO_COLUMNS[:-1], last), separator, at)
            if sum(map(is_address, cells)) >= 2 and len(cells) >= 3:
                if line.startswith("#") or (len(row) not in (0, len(cells)) and not _has_addresses(row)):
                    continue
                header = cells_of(before[1], separator) if before else []
                header = header if len(header) == len(cells) else [""] * len(cells)
                return Layout("delimited", names.confidence(header, cells), _named(header), separator, at)
            if len(cells) == len(KYOTO_COLUMNS) and _is_kyoto(row):
                break
            if _is_header(cells, mapped, names) and (separator != SPACES or len(row) in (0, len(cells))):
                # A name with a space in it and a date with its time can make up for each other.
                padded = separator == SPACES and "  " in line.strip() + following.strip()
                aligned = _aligned(filled[place:], names, mapped) if padded else None
                if aligned and len(names.roles(aligned.columns)) >= len(names.roles(cells)):
                    return aligned
                return Layout("delimited", names.confidence(cells, row), _named(cells), separator, at + 1)
    return None


def _has_addresses(cells: list[str]) -> bool:
    return any(map(is_address, cells))


def _is_header(cells: Sequence[str], mapped: Collection[str], names: Glossary) -> bool:
    if sum(holds_address(cell.rstrip(",;")) for cell in cells) >= 2:
        return False
    if _names_any(cells, mapped) and not all(map(str.isdigit, mapped)):
        return len([cell for cell in cells if cell]) > 1
    roles = names.roles(cells)
    return len(roles) >= 2 and bool(roles.keys() & {"src_ip", "dst_ip", "src_port", "dst_port", "protocol"})


def _named(header: Sequence[str]) -> tuple[str, ...]:
    """A column with no name of its own goes by its number."""
    names = [name.removeprefix("#").strip() for name in header]
    return tuple(name if name and name not in names[:at] else str(at + 1) for at, name in enumerate(names))


def _is_aws(cells: list[str]) -> bool:
    """The default format, which is version 2."""
    return len(cells) - len(AWS_COLUMNS) in (0, 1) and cells[-14] == "2" and cells[-1] in _AWS_ENDINGS


def _is_kyoto(cells: list[str]) -> bool:
    return (
        len(cells) == len(KYOTO_COLUMNS)
        and cells[17] in ("1", "-1", "-2")
        and re.fullmatch(r"\d\d?:\d\d:\d\d", cells[22]) is not None
    )


def _json_confidence(line: str, names: Glossary) -> float:
    try:
        record = dict(leaves(json.loads(line.strip("[], "))))
    except (ValueError, AttributeError, RecursionError):
        return 0.0
    if str(record.get("event_type")).startswith("purge"):
        return 0.9
    if {"timestamp", "event_type"} <= record.keys() and record.keys() & {"flow_id", "stats.uptime"}:
        return 0.9
    messages = [str(text) for name, text in record.items() if plain(name) in MESSAGES]
    return max(names.confidence(list(record), record.values()), _log_confidence(messages, names))


def leaves(record: dict[str, Any], path: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in record.items():
        if isinstance(value, dict):
            yield from leaves(value, f"{path}{name}.")
        else:
            yield path + name, value
