"""Which of an input's columns holds which field of a record. The names themselves are in vendors.toml."""

from __future__ import annotations

import functools
import itertools
import json
import re
import tomllib
from collections.abc import Collection, Iterable, Mapping, Sequence
from datetime import timedelta
from difflib import get_close_matches
from importlib.resources import files
from typing import Any, Literal

import attrs

from oddflow_plugins.formats.dates import spelling

Roles = dict[str, tuple[str, ...]]
"""Each field's columns. Those of an amount are added; of the others, a later one stands in for an earlier."""
Names = dict[str, list[list[str]]]
"""Each field's plain names by preference. Each choice is one name, or several whose columns are added."""

AMOUNTS = ("packets", "bytes")
FIELDS = (
    *("time", "end", "duration", "src_ip", "dst_ip", "src_port", "dst_port", "protocol", *AMOUNTS, "flows"),
    *("sampling_rate", "exporter", "in_interface", "out_interface", "src_as", "dst_as", "label", "tcp_flags"),
    *("length", "session", "zone"),
)
LOGGED = "syslog_time"
"""The column for the time in a line's header."""

_UNIT_NAMES = {
    "s": "s sec secs seconds",
    "ms": "ms msec msecs millis milliseconds",
    "us": "us µs μs usec usecs micros microseconds",
    "ns": "ns nsec nsecs nanos nanoseconds",
}
DURATION_UNITS = {
    stem + name: unit
    for stem in ("duration", "flowduration", "dur")
    for unit, names in _UNIT_NAMES.items()
    for name in names.split()
} | {"eventduration": "ns"}

_VAGUE = {"src", "source", "dst", "dest", "destination", "sa", "da", "sip", "dip", "srchost", "dsthost"}
_PMACCT = {"ipsrc", "ipdst", "stampinserted", "timestampstart", "peeripsrc", "peersrcip"}
_ADDRESS = re.compile(r"\d{1,3}(\.\d{1,3}){3}|(?=.*::|(.*:){7})[0-9a-f:]{2,39}", re.IGNORECASE)
_PORT_AFTER = re.compile(r"(?<=\d):\d*(\.\d+|:.*)?$")
_WRAPPING = re.compile(r"^(_source\.(layers\.\w+\.(?=\w+\.))?|jsonpayload\.)?(connection\.)?|[\W_]+")


@functools.lru_cache(maxsize=4096)
def plain(name: str) -> str:
    """Without case and punctuation, or what Elasticsearch, tshark and Google Cloud wrap a record in."""
    return _WRAPPING.sub("", name.lower())


def by_plain_name(columns: Iterable[str]) -> dict[str, str]:
    return {plain(column): column for column in reversed(list(columns))}


def is_address(cell: object) -> bool:
    return isinstance(cell, str) and len(cell) < 60 and _ADDRESS.fullmatch(cell.strip()) is not None


def holds_address(cell: object) -> bool:
    """Perhaps with a port after it."""
    return is_address(cell) or (isinstance(cell, str) and is_address(_PORT_AFTER.sub("", cell[:80])))


def _choices(names: str | Sequence[str]) -> list[list[str]]:
    listed = names.split() if isinstance(names, str) else names
    return [[plain(name) for name in choice.split("+")] for choice in listed]


@attrs.frozen(eq=False)
class Vendor:
    """One entry of the table: how to know a product's records, and what its columns mean."""

    name: str = ""
    when: Sequence[Sequence[str]] = ()
    """Of each group of plain names, one must be there."""
    names: Names = attrs.Factory(dict)
    patterns: Sequence[re.Pattern[str]] = ()
    only: tuple[str, re.Pattern[str]] | None = None
    skip: tuple[str, re.Pattern[str]] | None = None
    duration_unit: str | None = None
    date_order: str | None = None
    lateness: timedelta | None = None
    unit: Literal["flow", "packet"] = "flow"

    @staticmethod
    def of(name: str, entry: Mapping[str, Any]) -> Vendor:
        """Raises `ValueError`, which names the key that is wrong."""
        settings: dict[str, Any] = {}
        for key, value in entry.items():
            try:
                if key not in FIELDS:
                    settings[key] = _setting(key, value)
            except (ValueError, re.error) as error:
                raise ValueError(f"vendors.{name}.{key}: {str(error).rstrip('.')}.") from None
        if not settings.get("when"):
            raise ValueError(f'vendors.{name}: say which columns it is known by, as in when = ["fw_id"].')
        return Vendor(name, names={key: _choices(entry[key]) for key in entry if key in FIELDS}, **settings)

    def applies_to(self, plain_names: Collection[str]) -> bool:
        return all(any(name in plain_names for name in group) for group in self.when)


_CHOICES = {
    "duration_unit": tuple(_UNIT_NAMES),
    "date_order": ("dmy", "mdy", "ymd"),
    "unit": ("flow", "packet"),
}


def _setting(key: str, value: Any) -> Any:
    if key == "when":
        groups = value.split() if isinstance(value, str) else value
        return [[plain(name) for name in group.split("|")] for group in groups]
    if key == "patterns":
        return [re.compile(pattern) for pattern in ([value] if isinstance(value, str) else value)]
    if key in ("only", "skip"):
        if not isinstance(value, str) or "=" not in value:
            raise ValueError('write COLUMN=VALUE, as in "type=traffic"')
        column, _, values = value.partition("=")
        return plain(column), re.compile(values, re.IGNORECASE)
    if key == "lateness":
        if not (minutes := re.fullmatch(r"(\d{1,6})m", str(value))):
            raise ValueError('give it in minutes, as in "15m"')
        return timedelta(minutes=int(minutes[1]))
    if key not in _CHOICES:
        keys = [*FIELDS, "when", "patterns", "only", "skip", "lateness", *_CHOICES]
        close = get_close_matches(key, keys, n=1)
        raise ValueError(f"no such key. Try {close[0] if close else ', '.join(keys)}")
    if value not in _CHOICES[key]:
        raise ValueError(f"give one of {', '.join(_CHOICES[key])}")
    return value


@attrs.frozen(eq=False)
class Glossary:
    """The table of names, with a user's vendors before the others."""

    common: frozenset[str]
    """The plain names that mean the same everywhere."""
    names: Names
    vendors: Sequence[Vendor]

    def with_vendors(self, entries: Mapping[str, Mapping[str, Any]]) -> Glossary:
        own = [Vendor.of(name, entry) for name, entry in entries.items()]
        return attrs.evolve(
            self, vendors=[*own, *(each for each in self.vendors if each.name not in entries)]
        )

    def vendor(self, columns: Iterable[str]) -> Vendor:
        """One with no name, if no entry applies."""
        plain_names = set(map(plain, columns))
        return next((each for each in self.vendors if each.applies_to(plain_names)), _NO_VENDOR)

    def roles(
        self, columns: Sequence[str], mapping: Mapping[str, str | tuple[str, ...]] | None = None
    ) -> Roles:
        """The user's mapping, then the vendor's names, and for the other fields the common names."""
        by_plain = by_plain_name(columns)
        spelled = {plain(column): column for column in columns} | {column: column for column in columns}
        mapped = {
            field: tuple(
                spelled.get(name) or spelled.get(plain(name), name)
                for name in ((names,) if isinstance(names, str) else names)
                if name
            )
            for field, names in (mapping or {}).items()
        }
        is_pmacct = "timeflowstartns" not in by_plain and _PMACCT & by_plain.keys()
        for amount in AMOUNTS:
            # Beside both directions, the bare name is their total and not the inward one.
            if {amount, f"in{amount}"} <= by_plain.keys():
                by_plain.pop(f"out{amount}", None)
        roles = mapped
        for names in (self.vendor(columns).names, self.names):
            taken = {name for found in roles.values() for name in found}
            free = {key: column for key, column in by_plain.items() if column not in taken}
            roles = {field: _found(field, choices, free) for field, choices in names.items()} | roles
        if is_pmacct and "label" not in mapped:
            del roles["label"]  # pmacct's label is a tag of the operator's.
        if mapped.get("duration") and "end" not in mapped and roles["time"]:
            del roles["end"]
        if (logged := roles.pop("logged")) and not roles["time"] and not roles.get("end"):
            roles["end"] = logged
        return {field: names for field, names in roles.items() if names}

    def knows(self, name: str) -> bool:
        return plain(name) in _all_names(self)

    def confidence(self, columns: Sequence[str], row: Collection[object]) -> float:
        """How sure it is that a table with these columns and such a row holds flow records."""
        roles, vendor = self.roles(columns), self.vendor(columns)
        ends = {plain(roles[field][0]) for field in ("src_ip", "dst_ip") if field in roles}
        details = roles.keys() & {"src_port", "dst_port", "protocol"}
        addresses = sum(map(holds_address, row))
        if len(ends) == 2 and (details or vendor.name):
            return 0.8
        if len(ends) == 2 and ends <= self.common and (addresses or not ends & _VAGUE):
            return 0.8
        if "time" in roles and vendor.name == "cicflowmeter":
            return 0.8
        if ends and details and roles.keys() & AMOUNTS:
            return 0.6
        # Even if the names are strange, the message that asks for a mapping is the one that helps.
        texts = [str(cell).lower() for cell in row] if addresses >= 2 else []
        return 0.4 if sum(map(str.isdigit, texts)) >= 4 or {"tcp", "udp"} & {*texts} else 0.0


_NO_VENDOR = Vendor()


def _found(field: str, choices: list[list[str]], columns: Mapping[str, str]) -> tuple[str, ...]:
    if field not in AMOUNTS:
        return tuple(dict.fromkeys(columns[name] for name, *_ in choices if name in columns))
    first = next((name for name, *_ in choices if name in columns), None)
    found = (
        [columns[name] for name in choice if name in columns] for choice in choices if choice[0] == first
    )
    return max(map(tuple, found), key=len, default=())


@functools.lru_cache(maxsize=8)
def _all_names(glossary: Glossary) -> frozenset[str]:
    tables = [glossary.names, *(vendor.names for vendor in glossary.vendors)]
    return frozenset(
        name for table in tables for each in table.values() for choice in each for name in choice
    )


@functools.cache
def glossary() -> Glossary:
    table = tomllib.loads(files(__package__).joinpath("vendors.toml").read_text("utf-8"))
    names = {field: _choices(table["common"].get(field, "")) for field in FIELDS}
    names["duration"][1:1] = [[name] for name in DURATION_UNITS]
    common = frozenset(name for choices in names.values() for choice in choices for name in choice)
    for field, rarer in table["rarer"].items():
        names[field] = names.get(field, []) + _choices(rarer)
    parts = {key: _choices(listed) for key, listed in table["parts"].items()}
    for noun, pairs, fields in (
        ("address", "ends", ("src_ip", "dst_ip")),
        ("port", "ends", ("src_port", "dst_port")),
        ("packets", "directions", None),
        ("bytes", "directions", None),
    ):
        for pair, (word,) in itertools.product(parts[pairs], parts[noun]):
            for made in ([side + word for side in pair], [word + side for side in pair]):
                for field, choice in zip(fields, zip(made), strict=True) if fields else [(noun, made)]:
                    names[field].append(list(choice))
    return Glossary(common, names, [Vendor.of(name, entry) for name, entry in table["vendors"].items()])


def suggested_mapping(row: Mapping[str, object], roles: Roles) -> str:
    """A manifest for columns with unknown names, guessed from these names and the values of one row."""
    cells = {name: str(cell).strip() for name, cell in row.items() if cell is not None}
    left = [name for name in cells if not any(name in names for names in roles.values())]
    lines = ['extends = "default"', "[source]", 'use = "flows"', "[source.columns]"]
    lacking = []
    for field, (value, name_hint) in _LOOKS.items():
        fitting = [name for name in left if value(cells[name]) and re.search(name_hint, name, re.IGNORECASE)]
        found = list(roles.get(field) or fitting)[: 2 if field in AMOUNTS else 1]
        left = [name for name in left if name not in found]
        if found:
            shown = ", ".join(json.dumps(cells.get(name, "")[:40]) for name in found)
            chosen = json.dumps(found if len(found) > 1 else found[0], ensure_ascii=False)
            lines.append(f"{field} = {chosen}  # such as {shown}")
        elif field != "end":
            lacking.append(f'# {field} = ""')
    others = ", ".join(json.dumps(name, ensure_ascii=False) for name in left[:30])
    return "\n".join([*lines, *lacking, *([f"# The other columns are {others}."] if left else [])])


def _is_time(cell: str) -> bool:
    return bool(re.fullmatch(r"[12]\d{9}(\d{3}){0,3}(\.\d+)?", cell) or spelling(cell))


def _is_port(cell: str) -> bool:
    return cell.isascii() and cell.isdigit() and len(cell) < 6 and int(cell) < 2**16


_NUMBER = re.compile(r"[\d.,:]+").fullmatch
# For each field: what its values look like, and what its name must hold where values do not tell enough.
_LOOKS: dict[str, tuple[Any, str]] = {
    "time": (_is_time, ""),
    "end": (_is_time, "end|stop|last|clos|fin"),
    "src_ip": (holds_address, "^(?!.*(dev|host$|fw|sensor|rout|agent|export))"),
    "dst_ip": (holds_address, "^(?!.*(dev|host$|fw|sensor|rout|agent|export))"),
    "protocol": (re.compile(r"(?i)tcp|udp|icmp").fullmatch, ""),
    "packets": (_NUMBER, "pkt|pack|pak|frame"),
    "bytes": (_NUMBER, "byt|oct|size|vol"),
    "src_port": (_is_port, "port|pt$|[._-]p$"),
    "dst_port": (_is_port, "port|pt$|[._-]p$"),
    "duration": (_NUMBER, "dur|elapsed|secs?$"),
}
