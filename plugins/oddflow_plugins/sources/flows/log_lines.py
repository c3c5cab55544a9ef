"""Lines of a log as named values: `key=value` pairs, with or without a header of syslog, CEF or LEEF.

What a product writes without names is picked out by its patterns in vendors.toml.
"""

from __future__ import annotations

import re
from collections.abc import Sequence

from oddflow_plugins.formats.text import cells_of
from oddflow_plugins.sources.flows.names import LOGGED, Vendor

_LONGEST_LINE = 2**15
"""Syslog carries less. It bounds the work that a pattern can cause."""
_FEWEST_PAIRS = 3

_MONTH = r"(?:Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)"
_HEADER_TIME = re.compile(
    r"""[\s"]*(?:\d+\ (?=<))?(?:<\d+>)?(?:\d\ |\d+:\ )?[\[*]?(?:\w{3}\ (?=\w{3}\ ))?("""
    r"\d{4}[-/:]\d\d[-/:]\d\d[T -]\d\d:\d\d:\d\d(?:[.,]\d{1,9}(?!\d*,))?(?:Z|[-+]\d\d:?\d\d)?"
    rf"|(?:\d\d? {_MONTH}|{_MONTH} +\d\d?)(?: \d{{4}})? \d\d:\d\d:\d\d(?:\.\d+)?(?: (?:19|20)\d\d(?![\w.]))?"
    r"|[12]\d{9}(?:\.\d+)?(?= )|(?<=\[) *\d+\.\d+(?=\]))"
)
_CEF_CELL = r"((?:[^|\\]|\\.)*+)\|"
_CEF = re.compile(rf"\bCEF: ?\d+\|{_CEF_CELL * 6}")
_LEEF = re.compile(rf"\bLEEF: ?(?:1\.0|(2)\.0)\|{_CEF_CELL * 4}(?(1)(?:(\W|0?x[\da-fA-F]{{2}})\|)?)")
_COLOUR = re.compile(r"\x1b\[[\d;]*m|\x00")
_QUOTED_PAIRS = re.compile(r'"\w+=')
_ESCAPE = re.compile(r'\\([\\=|"\]])')
# InfluxDB's lines and Prometheus' are measurements, though their labels may be addresses.
_MEASUREMENT = re.compile(r'[\w:]+\{\w+="|[\w.-]+,\w+=\S+ \w+=\S+( \d+)?$')


def _pairs(mark: str) -> re.Pattern[str]:
    """A value is in quotes, or is a number or an address, or else runs on to the next key."""
    key, gap = r"[A-Za-z_][\w.-]{0,63}+", r"[\s,;|]"
    number = rf"\d[\da-fA-Fx.:]*+(?=$|[\s;|\]]|,\D)(?! \d\d?:\d\d| {_MONTH}| [KMGT]i?B?\b| \d\d\d\b)"
    words = rf"[^\s,;|]*+(?:{gap}++(?!{key}{mark})[^\s,;|]++)*+"
    quoted = r"""\"((?:[^"\\]|\\.)*+)\"|'([^']*+)'"""
    return re.compile(rf"(?<![^\s,;|\[\]:>\"])({key}){mark}(?:{quoted}|({number}|{words}))")


_WITH_EQUALS = _pairs(r'(?:=|:(?="))')
_WITH_COLONS = _pairs(r":(?!:)(?: (?![A-Za-z_]{3,}:)|(?! ))")


def named_values(line: str, vendors: Sequence[Vendor]) -> dict[str, str]:
    """Empty if the line names too little. Of two values with one name, the first counts.

    >>> named_values('<13>May  1 10:00:00 fw: src=10.0.0.1 msg="a b" at=1 May 2024 10:00 n=2', [])
    {'src': '10.0.0.1', 'msg': 'a b', 'at': '1 May 2024 10:00', 'n': '2', 'syslog_time': 'May  1 10:00:00'}
    """
    if len(line) > _LONGEST_LINE or _MEASUREMENT.match(line):
        return {}
    if not line.isprintable():
        line = _COLOUR.sub("", line).replace("\xa0", " ")
    if _QUOTED_PAIRS.match(line):
        line = "\t".join(cells_of(line, ","))
    values, text = _header_of_event(line) if "EF:" in line else ({}, line)
    is_event = bool(values)
    for vendor in vendors:
        if found := next(filter(None, (pattern.search(text) for pattern in vendor.patterns)), None):
            values |= {name: value for name, value in found.groupdict().items() if value is not None}
            break
    pairs = _WITH_EQUALS.findall(text)
    if len(pairs) < _FEWEST_PAIRS and not values:
        pairs = _WITH_COLONS.findall(text)
    for key, double, single, bare in pairs:
        if key not in values:
            values[key] = double or single or bare
    if len(values) < _FEWEST_PAIRS:
        return {}
    if "\\" in text:
        values = {key: _ESCAPE.sub(r"\1", text) if "\\" in text else text for key, text in values.items()}
    if is_event:
        # CEF names its custom fields in others: cn2=10 cn2Label=Packets.
        for key in [key for key in values if key.endswith("Label") and key[:-5] in values]:
            values.setdefault(values.pop(key), values[key[:-5]])
    if header := _HEADER_TIME.match(line):
        values[LOGGED] = re.sub(r"^(\d{4}):(\d\d):(\d\d)-", r"\1-\2-\3 ", header[1])
    return values


def _header_of_event(line: str) -> tuple[dict[str, str], str]:
    """What a header of CEF or LEEF says, and the pairs after it. Its numbers measure nothing."""
    if cef := _CEF.search(line):
        return {"cef_vendor": cef[1], "cef_product": cef[2], "cef_name": cef[5]}, line[cef.end() :]
    if leef := _LEEF.search(line):
        mark = leef[6] or "\t"
        mark = mark if len(mark) == 1 else bytes.fromhex(mark[-2:]).decode("latin-1")
        header = {"cef_vendor": leef[2], "cef_product": leef[3], "cef_name": leef[5]}
        return header, line[leef.end() :].replace(mark, "\t")
    return {}, line
