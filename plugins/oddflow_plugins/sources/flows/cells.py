"""Columns as they are written, to the types of `oddflow.Records`. A cell that makes no sense gives null."""

from __future__ import annotations

import itertools
import re
import socket
import unicodedata
from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl

_BLANKS = [
    "",
    "-",
    "NA",
    "N/A",
    "n/a",
    "#N/A",
    "NaN",
    "nan",
    "null",
    "NULL",
    "None",
    "(empty)",
    "\\N",
    "<none>",
]
_PROTOCOLS = {
    **{"hopopt": 0, "ip": 0, "icmp": 1, "igmp": 2, "ggp": 3, "ipip": 4, "ipencap": 4, "ipv4": 4, "tcp": 6},
    **{"egp": 8, "igp": 9, "udp": 17, "dccp": 33, "ipv6": 41, "ipv6route": 43, "ipv6frag": 44, "frag6": 44},
    **{"rsvp": 46, "gre": 47, "esp": 50, "ah": 51, "icmp6": 58, "icmpv6": 58, "ipv6icmp": 58, "eigrp": 88},
    **{"ospf": 89, "ospfigp": 89, "pim": 103, "vrrp": 112, "l2tp": 115, "sctp": 132, "udplite": 136},
}
_IN_THOUSANDS = r"^[1-9]\d{0,2}([%s]\d{3})+$"
_SCALED = r"^(\d+(?:[.,]\d+)?) ?([KMGT])$"
_SCALES = {"K": 1e3, "M": 1e6, "G": 1e9, "T": 1e12}
_CLOCK = r"^(?:(\d+)d\s*)?(\d+):(\d\d):(\d\d(?:\.\d+)?)$"
_MAYBE_UNUSUAL_IPV6 = r"[A-F]|(^|:)0[0-9a-f]|(^|:)0:0(:|$)|::0|(^|:)0::|^::ffff:|^(.*:){7}"
# nfdump puts a dot before the port of IPv6, and ICMP's TYPE.CODE for a port. SonicWall adds an interface.
_WITH_PORT = (
    r"^(?:(\d{1,3}(?:\.\d{1,3}){3}):|\[([0-9a-fA-F:.]+)\]:|([0-9a-fA-F]*(?:(?::|\.\.)[0-9a-fA-F]*){2,})\.)"
    r"(?:(\d{1,5})?(?::.*)?|\d{1,3}\.\d{1,3})$"
)
_MAPPED = bytes(10) + b"\xff\xff"
_NORMAL = re.compile(r"(?i)(?<!ab)normal|benign|background|legit|^(false|no)$")


def stated(cells: pl.Series) -> pl.Series:
    """Numbers or trimmed text, with null for every way of saying "not known"."""
    if cells.dtype.is_float():
        return without(cells, cells.is_nan())
    if cells.dtype.is_numeric() or cells.dtype.is_temporal() or cells.dtype == pl.Binary:
        return cells
    text = cells.cast(pl.String).str.strip_chars()
    return without(text, text.is_in(_BLANKS))


def amounts(cells: pl.Series, separator: str) -> pl.Series:
    numbers = cells.cast(pl.Float64, strict=False)
    if cells.dtype == pl.String and (separator == ";" or numbers.null_count() > cells.null_count()):
        # Where semicolons separate the cells, 1.500 packets are fifteen hundred.
        marks = r",'’\s" + "." * (separator == ";")
        grouped = cells.str.contains(_IN_THOUSANDS % marks).fill_null(False)
        cells = cells.str.replace_all(r"\D", "").zip_with(grouped, cells)
        numbers = _decimals(cells)
        if numbers.null_count() > cells.null_count():
            # nfdump shortens 1,400,000 to 1.4 M.
            digits, prefix = cells.str.extract_groups(_SCALED).struct.unnest()
            scales = prefix.replace_strict(_SCALES, default=None, return_dtype=pl.Float64)
            numbers = numbers.fill_null((_decimals(digits) * scales).round())
    return _within(numbers, 0, 2.0**80)


def seconds(cells: pl.Series, unit: float) -> pl.Series:
    """A duration: a number of `unit` seconds, or hours, minutes and seconds."""
    if cells.dtype == pl.Duration:
        return cells.dt.total_microseconds() / 1e6
    if cells.dtype != pl.String:
        return cells.cast(pl.Float64) * unit
    numbers = _decimals(cells)
    if numbers.null_count() > cells.null_count():
        in_seconds = cells.str.extract(r"^(\d+(?:\.\d+)?) ?(?:s|secs?|seconds?)$").cast(pl.Float64)
        numbers = numbers.fill_null(in_seconds / unit)
    if (grouped := cells.str.contains(_IN_THOUSANDS % r",.'’\s").fill_null(False)).any():
        # Microseconds have no fractions, so there 1,500 is fifteen hundred.
        whole = grouped & (numbers.is_null() | (unit <= 1e-6))
        numbers = _decimals(cells.str.replace_all(r"\D", "")).zip_with(whole, numbers)
    numbers *= unit
    if numbers.null_count() > cells.null_count():
        days, hours, minutes, rest = (
            part.cast(pl.Float64) for part in cells.str.extract_groups(_CLOCK).struct.unnest()
        )
        numbers = numbers.fill_null(((days.fill_null(0) * 24 + hours) * 60 + minutes) * 60 + rest)
    return numbers.fill_nan(None)


def whole_numbers(cells: pl.Series, most: int) -> pl.Series:
    numbers = cells if cells.dtype.is_integer() else cells.cast(pl.Int64, strict=False)
    if cells.dtype.is_float() or numbers.null_count() > cells.null_count():
        numbers = by_distinct(cells.cast(pl.String), _whole_number, pl.Int64)
    return _within(numbers, 0, most)


def as_numbers(cells: pl.Series) -> pl.Series:
    """64500, AS64500, or "64500: Example Ltd"."""
    if cells.dtype == pl.String:
        cells = cells.str.extract(r"(?i)^\s*(?:ASN? ?)?(\d+)(?:\.0+)?(?:$|[\s:])")
    return whole_numbers(cells, 2**32 - 2).cast(pl.Int64)


def ports(cells: pl.Series, protocols: pl.Series) -> pl.Series:
    numbers = whole_numbers(cells, 65535)
    if cells.dtype == pl.String and (icmp := protocols.is_in([1, 58]).fill_null(False)).any():
        # nfdump writes TYPE.CODE where NetFlow has 256 × TYPE + CODE.
        kind, code = cells.str.extract_groups(r"^(\d{1,3})\.\s*(\d{1,3})$").struct.unnest()
        packed = kind.cast(pl.Int64) * 256 + code.cast(pl.Int64)
        numbers = packed.zip_with(icmp & packed.is_not_null(), numbers)
    return numbers.cast(pl.Int32)


def protocols(cells: pl.Series) -> pl.Series:
    """A name that is not known here gives 255, which IANA reserves."""

    def number(text: str) -> int | None:
        if (text := unicodedata.normalize("NFKC", text).strip()) in _BLANKS:
            return None
        # The whole, or else a part, as in udp/dns, 443/tcp and 6(0).
        parts = [text, *re.split(r"[ /(]", text)]
        named = (_PROTOCOLS.get(re.sub(r"[\W_]", "", part.lower())) for part in parts)
        found = next(
            (each for each in itertools.chain(named, map(_whole_number, parts)) if each is not None), None
        )
        return found if found is not None and 0 <= found < 256 else 255

    if cells.dtype.is_integer():
        numbers = _within(cells, 0, 255).cast(pl.Int32)
        if numbers.null_count() == cells.null_count():
            return numbers
    return by_distinct(cells.cast(pl.String), number, pl.Int32)


def addresses(cells: pl.Series) -> pl.Series:
    """Text that is no address, such as a host's pseudonym, stays as it is. A port after one is cut off."""
    if cells.dtype == pl.Binary or cells.dtype.is_numeric():
        return by_distinct(stated(cells), _address_text, pl.String)
    cells = cells.cast(pl.String)
    if _only_digits_and_dots(cells):
        return cells
    cells = stated(cells)
    unusual = cells.filter(cells.str.contains(":", literal=True)).unique()
    if unusual.str.contains(_WITH_PORT).any():
        return addresses(cells.str.replace(_WITH_PORT, "${1}${2}${3}"))
    unusual = unusual.filter(unusual.str.contains(_MAYBE_UNUSUAL_IPV6))
    return cells.replace(unusual, pl.Series(map(_address_text, unusual))) if len(unusual) else cells


def attached_ports(cells: pl.Series) -> pl.Series:
    """The ports of addresses such as 10.0.0.1:80 and [2001:db8::1]:80."""
    if cells.dtype != pl.String or _only_digits_and_dots(cells):
        return pl.repeat(None, len(cells), dtype=pl.Int32, eager=True)
    return _within(stated(cells).str.extract(_WITH_PORT, 4).cast(pl.Int32, strict=False), 0, 65535)


def labels(cells: pl.Series) -> pl.Series:
    def label(text: str) -> float:
        try:
            return float(text.replace(",", "."))
        except ValueError:
            return float(not _NORMAL.search(text))

    return by_distinct(cells, label, pl.Float64) if cells.dtype == pl.String else cells.cast(pl.Float64)


def _only_digits_and_dots(cells: pl.Series) -> bool:
    """Several times faster than a regular expression."""
    text = np.frombuffer(cells.str.join("").cast(pl.Binary).item(), np.uint8)
    return bool(len(text) and text.min() >= ord(".") and text.max() <= ord("9") and not (cells == "").any())


def _decimals(cells: pl.Series) -> pl.Series:
    numbers = cells.cast(pl.Float64, strict=False)
    if numbers.null_count() == cells.null_count():
        return numbers
    return cells.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)


def without(cells: pl.Series, unwanted: pl.Series) -> pl.Series:
    """Null where it is unwanted."""
    if not unwanted.any():
        return cells
    return pl.select(pl.when(~unwanted.fill_null(False)).then(cells).alias(cells.name)).to_series()


def _within(numbers: pl.Series, least: float, most: float) -> pl.Series:
    known = (numbers.drop_nulls() if numbers.has_nulls() else numbers).to_numpy()
    if not len(known) or least <= known.min() <= known.max() <= most:
        return numbers
    return without(numbers, ~numbers.is_between(least, most))


def by_distinct(cells: pl.Series, convert: Callable[[Any], Any], kind: type[pl.DataType]) -> pl.Series:
    distinct = cells.drop_nulls().unique()
    if not len(distinct):
        return pl.repeat(None, len(cells), dtype=kind, eager=True)
    converted = pl.Series(list(map(convert, distinct)), dtype=kind)
    return cells.replace_strict(distinct, converted, default=None, return_dtype=kind)


def _whole_number(text: str) -> int | None:
    if re.fullmatch(r"0x[0-9a-fA-F]{1,8}", text):
        return int(text, 16)
    if re.fullmatch(_IN_THOUSANDS % r",.'’\s", text) and len(text) < 20:
        return int(re.sub(r"\D", "", text))
    if not re.fullmatch(r"\+?[0-9]{1,15}([.,][0-9]+)?([eE]\+?0?[0-9])?", text):
        return None
    number = float(text.replace(",", "."))
    return int(number) if number.is_integer() and number < 2**53 else None


def _address_text(address: str | bytes | float) -> str:
    try:
        if isinstance(address, str):
            packed = socket.inet_pton(socket.AF_INET6, address)
        else:
            packed = address if isinstance(address, bytes) else (int(address) % 2**32).to_bytes(4)
        # ClickHouse, and sockets of both families, keep IPv4 within IPv6.
        packed = packed.removeprefix(_MAPPED) if len(packed) == 16 else packed
        return socket.inet_ntop(socket.AF_INET if len(packed) == 4 else socket.AF_INET6, packed)
    except (OSError, ValueError, OverflowError):
        return address.decode(errors="replace") if isinstance(address, bytes) else str(address)
