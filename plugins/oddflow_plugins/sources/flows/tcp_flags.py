"""The ways in which flow logs write the TCP flags that they saw, and whether a packet was a fragment."""

from __future__ import annotations

import functools
import operator
import re
from collections.abc import Callable, Iterable, Mapping

import polars as pl

from oddflow_plugins.sources.flows.cells import by_distinct, stated
from oddflow_plugins.sources.flows.names import plain

BITS = {"fin": 1, "syn": 2, "rst": 4, "psh": 8, "ack": 16, "urg": 32, "ece": 64, "cwr": 128}
FIN, SYN, RST, PSH, ACK = 1, 2, 4, 8, 16

_LETTERS = {name[0]: bit for name, bit in BITS.items()} | {"w": BITS["cwr"]}
_WORDS = BITS | {"pus": PSH, "ecn": BITS["ece"]}
# Zeek notes data and not PSH, which the last segment of a message has.
_HISTORY = {"s": SYN, "h": SYN | ACK, "a": ACK, "d": PSH | ACK, "f": FIN, "r": RST, "i": FIN | RST, "q": SYN}
_STATES = {
    **{"S0": SYN, "S1": SYN | ACK, "REJ": SYN | RST | ACK, "RSTOS0": SYN | RST, "SH": SYN | FIN, "OTH": ACK},
    **dict.fromkeys(("SF", "S2", "S3", "SHR"), SYN | ACK | FIN),
    **dict.fromkeys(("RSTO", "RSTR", "RSTRH"), SYN | ACK | RST),
}


def tcp_flags(cells: pl.Series) -> pl.Series:
    """The column's name tells its notation. What does not follow that gives null."""
    name = plain(cells.name)
    read = _suricata if name.endswith("tcptcpflags") else _NOTATIONS.get(name, _usual)
    return by_distinct(cells, lambda cell: read(str(cell).strip()), pl.Int32)


def fragments(columns: Mapping[str, pl.Series]) -> pl.Series | None:
    """`columns` go by their plain names. None if the log does not say."""
    signs = []
    for name in columns.keys() & {"fragment", "isfragment", "fragmentoffset", "ipflags"}:
        text = stated(columns[name].cast(pl.String)).str.to_lowercase().replace({"true": "1", "false": "0"})
        number = text.cast(pl.Float64, strict=False)
        # The lowest of IP's three flags says that more fragments follow.
        # goflow2 before version 2 leaves them above the offset, where Don't Fragment is 16384.
        signs.append(number % 2 == 1 if name == "ipflags" else number % 2**14 > 0)
    return functools.reduce(operator.or_, signs) if signs else None


def _united(bits: Iterable[int]) -> int:
    return functools.reduce(operator.or_, bits, 0)


def _usual(text: str) -> int | None:
    """27, 0x1b, .AP.SF or SYN|ACK."""
    text = text.lower().removesuffix(".0")
    if re.fullmatch(r"[0-9]{1,4}|0x[0-9a-f]{1,4}", text):
        return int(text, 16 if "x" in text else 10) & 255
    if (words := re.findall(r"[a-z]+", text)) and all(word[:3] in _WORDS for word in words):
        return _united(_WORDS[word[:3]] for word in words)
    letters = re.fullmatch(r"[fsrpauecw. ]+", text)
    return _united(_LETTERS.get(letter, 0) for letter in text) if letters else None


def _suricata(text: str) -> int | None:
    return _usual(f"0x{text:0>2}")


def _zeek_history(text: str) -> int | None:
    if not re.fullmatch(r"[shadfrcgtwiqx^]+", text.lower()):
        return None
    return _united(_HISTORY.get(letter, 0) for letter in text.lower())


def _argus_state(text: str) -> int | None:
    """The flags of the two directions, as in FSPA_FSA."""
    return _usual(text.replace("_", ".")) if "_" in text else None


_NOTATIONS: dict[str, Callable[[str], int | None]] = {
    "history": _zeek_history,
    "connstate": _STATES.get,
    "flag": _STATES.get,
    "state": _argus_state,
}
