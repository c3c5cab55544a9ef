"""What a column's name says of its series. Letter case never matters."""

from __future__ import annotations

import functools
import re
from typing import NamedTuple

from oddflow._core.contract.data import UNKNOWN, Series

# The first that fits is taken, since `error_packets` counts errors and not packets.
_MEASURES = {
    "errors": "errors?|errs?|crc|fcs",
    "discards": "discard(?:s|ed)?|drop(?:s|ped)?",
    "failures": "fail(?:s|ed|ures?)?|reject(?:s|ed)?|denied|timeouts?|retrans(?:mits?|missions?)?|loss|lost"
    "|collisions?|resets?",
    "entropy": "entropy",
    "latency": "latency|delay|rtt|jitter",
    "usage": "cpu|percent|pct|util(?:i[sz]ation)?|temp(?:erature)?|mem(?:ory)?",
    "packets": "packets?|pkts?|[km]?pps|frames?",
    "flows": "flows?|sessions?|conn(?:s|ections?)?",
    "traffic": "octets?|[kmg]?(?:bytes?|bits?|bps)|traffic",
    "admin_state": "admin(?:status|state)",
    "state": "(?:oper|link|port)(?:status|state)",
    "uptime": "uptime",
    "info": "coverage|downtime|lastchange|discontinuitytime|if(?:alias|index|mtu|type|name|descr)",
}
_INWARD, _OUTWARD = (
    "in(?:put|bound|coming|gress)?|rx|receive[ds]?|recv",
    "out(?:put|bound|going)?|egress|tx|sent|transmit(?:ted)?",
)
_FILLERS = "if|hc|sys|hrsystem|total|sum|rate|count|raw|per|sec(?:onds?)?|ps|s|(?:n?u|uni|multi|broad)cast"
_VAGUE = "highspeed|speed|capacity|status|state"
"""These mean something only of a port: elsewhere a `speed` may be what the user wants watched."""
_TERMS = {**_MEASURES, "inward": _INWARD, "outward": _OUTWARD, "vague": _VAGUE, "filler": _FILLERS}
_TERM = re.compile("|".join(f"(?P<{name}>{words})" for name, words in _TERMS.items()))
_PER_SECOND = r"(?<!dro)ps\b|rate|per ?sec"
_WORD = re.compile(r"[^\W\d_]+")
_LONGEST_WORD = 40
_SHORTEST_ENDING = 5
"""A shorter word, such as `bit` or `mem`, ends too many others by chance."""

_LABELLED = re.compile(r'(?:[^/{]*/)?([\w:]*)\{((?:\w+="(?:[^"\\]|\\.)*",? ?)*)\}')
_LABEL = re.compile(r'(\w+)="((?:[^"\\]|\\.)*)"')
_DEVICE_LABELS = ("hostname", "sysname", "host", "router", "instance", "agent_host", "source", "device")
_PORT_LABELS = ("ifname", "ifdescr", "interface", "interface_name", "ifindex")
_SLOTTED_PORT = re.compile(
    r"(?:(?:[gx]e|et|fe)-|gi|te|fa|hu|fo|eth?|[a-z]*(?:ethernet|gige) ?)\d+/\d[\d/.:]*"
    r"|\d+/[a-z]+\d+/[a-z]+\d+",
    re.IGNORECASE,
)
"""A port's name with slashes of its own, such as `xe-0/0/0`, whose first part is no device."""
_PORTS_TAIL = re.compile(r"([a-z]*\d+(?:[.:]\d+)*)[ ._:-]*([a-z].*)", re.IGNORECASE)
_PORT_WORD = re.compile(r"eth|en[ops]|bond|wlan|vlan|[agx]e\d|port", re.IGNORECASE)
_OF_PORTS = ("errors", "discards", "state", "admin_state", "speed")


class _Meaning(NamedTuple):
    measure: str = ""
    direction: str = ""
    unit: str = ""


def series_named(column: str) -> Series:
    """Read `DEVICE/PORT/MEASURE`, `PORT/MEASURE`, `PORT_MEASURE`, or a metric with its labels as in PromQL.

    >>> series_named("edge1/xe-0/0/0/ifHCInOctets")
    Series(device='edge1', port='xe-0/0/0', measure='traffic', direction='in', unit='B/s', capacity=None, description='', group='')
    >>> series_named("eth0_rx_errors").port, series_named("OSL").measure
    ('eth0', '')
    """  # noqa: E501
    if column.endswith("}") and (labelled := _LABELLED.fullmatch(column)):
        return _from_labels(column, *labelled.groups())
    owner, _, last = re.sub(r"(?i)(?<=[a-z])/s(ec)?\b", "ps", column).rpartition("/")
    if (tail := _PORTS_TAIL.fullmatch(last)) and _ends_port(owner, tail[1]):
        owner, last = f"{owner}/{tail[1]}", tail[2]
    shape = re.sub(r"\d+", "0", last.lower())
    if not owner:
        return _from_words(last, shape)
    device, slash, port = owner.partition("/")
    if not slash or _SLOTTED_PORT.fullmatch(owner):
        device, port = "", owner
    meaning = _meaning(shape, of_port=bool(device))
    if meaning.measure == "uptime":
        return Series(device or port, "", *meaning)
    if not meaning.measure or not (device or meaning.direction or meaning.measure in _OF_PORTS):
        # What stands before the slash may be a host, a prefix or a pair of networks.
        return _unowned(meaning)
    return Series(device, port, *meaning)


def _ends_port(owner: str, word: str) -> bool:
    """Whether a word after the last slash is still the port's, as in `Gi0/1 in` and `r1/eth0_rx_bytes`."""
    if word[0].isdigit():
        return bool(_SLOTTED_PORT.search(f"{owner}/{word}")) and owner[-1:].isdigit()
    return bool(re.fullmatch(r"\d+/.*", owner) or (owner and "/" not in owner and _PORT_WORD.match(word)))


def _from_labels(column: str, metric: str, pairs: str) -> Series:
    labels = {name.lower(): re.sub(r"\\(.)", r"\1", value) for name, value in _LABEL.findall(pairs)}
    port = next(filter(None, map(labels.get, _PORT_LABELS)), "")
    if metric.lower().startswith("node_network_"):  # There, `device` is the port.
        port, metric = labels.pop("device", ""), metric[len("node_network_") :]
        metric = "oper_status" if metric == "up" else "if_type" if metric.startswith("mtu") else metric
    device = next(filter(None, map(labels.get, _DEVICE_LABELS)), column.partition("{")[0].rpartition("/")[0])
    meaning = _meaning(metric.lower(), of_port=bool(port))
    if meaning.unit in ("b", "B") and port:  # A server's series is a counter or a rate, and has no bins.
        meaning = meaning._replace(unit=f"{meaning.unit}/s")
    return Series(device, port, *meaning, description=labels.get("ifalias", ""))


def _from_words(column: str, shape: str) -> Series:
    """A name with no slash. What stands before its known words is a port if it has a number, as `eth0`."""
    meaning = _meaning(shape, of_port=False)
    if meaning.direction or meaning.measure in _OF_PORTS:
        port = re.match(r"(.*\d)[ ._:-]+(\D*)$", column)
        if port and _meaning(port[2].lower(), of_port=False) == meaning:
            return Series("", port[1], *meaning)
        if (meaning.measure, meaning.unit) == ("traffic", "") and not re.fullmatch(_BARE_WAY, shape):
            return UNKNOWN  # Such as `logged_in`.
    return _unowned(meaning)


_BARE_WAY = f"{_INWARD}|{_OUTWARD}|.*traffic.*"


@functools.cache
def _unowned(meaning: _Meaning) -> Series:
    return Series("", "", *meaning)


@functools.lru_cache(4096)
def _meaning(text: str, *, of_port: bool) -> _Meaning:
    """`text` is in lower case."""
    text = re.sub(r"\b(admin|oper|link|port)[ _.-](?=stat)|\b(if)[ _.-]", r"\1\2", text.replace("_", " "))
    words = [_terms(word) for word in _WORD.findall(text)]
    found = {kind: term for terms in words for kind, term in terms}
    direction = "in" if "inward" in found else "out" if "outward" in found else ""
    measure = next((name for name in _MEASURES if name in found), "")
    if Series(measure=measure).is_metadata and not all(words) and measure not in dict(words[-1]):
        measure = ""  # Metadata is not watched, so `uptime_checks` must not be taken for it.
    vague, in_mib = found.get("vague", ""), text.startswith("if")
    if vague and not direction and all(words) and (of_port or in_mib):
        if vague.startswith("stat"):
            return _Meaning(measure or "state")
        unit = _traffic_unit(found.get("traffic", "bps"), per_second=True)
        return _Meaning("speed", "", "Mb/s" if vague == "highspeed" else unit)
    if measure == "traffic":
        per_second = in_mib or bool(re.search(f"octet|{_PER_SECOND}", text))
        return _Meaning(measure, direction, _traffic_unit(found["traffic"], per_second=per_second))
    if not measure and direction and (all(words) or not of_port):
        return _Meaning("traffic", direction)
    counted = measure in ("errors", "discards") and re.search(_PER_SECOND, text)
    return _Meaning(measure, direction if measure else "", "/s" if counted else "")


def _traffic_unit(term: str, *, per_second: bool) -> str:
    prefix = {"k": "k", "m": "M", "g": "G"}.get(term[0], "")
    if term == "traffic" or (prefix and not (term.endswith("bps") or (per_second and "bit" in term))):
        return ""
    return prefix + ("b" if re.search("bit|bps", term) else "B") + "/s" * (per_second or term.endswith("bps"))


@functools.lru_cache(4096)
def _terms(word: str) -> tuple[tuple[str, str], ...]:
    """The known terms that make up a word such as `ifhcinoctets`, each with its kind; or the measure that
    ends one such as `dnserrors`."""
    if len(word) > _LONGEST_WORD:
        return ()
    if whole := _split(word):
        return whole
    for start in range(1, len(word) - _SHORTEST_ENDING + 1):
        if (term := _TERM.fullmatch(word, start)) and term.lastgroup in _MEASURES:
            return () if term.lastgroup in ("info", "flows") else ((term.lastgroup, term[0]),)
    return ()


@functools.lru_cache(4096)
def _split(word: str) -> tuple[tuple[str, str], ...]:
    for end in range(len(word), 0, -1):
        if (term := _TERM.fullmatch(word, 0, end)) and (end == len(word) or _split(word[end:])):
            return ((str(term.lastgroup), term[0]), *_split(word[end:]))
    return ()
