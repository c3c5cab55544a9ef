"""Names the network of each address, by the longest prefix that matches."""

from __future__ import annotations

import csv
import io
import ipaddress
import socket
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np
import polars as pl

import oddflow

OUTSIDE = "outside"

Network = ipaddress.IPv4Network | ipaddress.IPv6Network


class Prefixes:
    """A table of prefixes, flattened to the addresses at which the name changes."""

    def __init__(self, table: Path | Mapping[str, str]) -> None:
        if isinstance(table, Path):
            pairs = list(_read(table))
        else:
            pairs = [(_network(prefix, ""), name) for prefix, name in table.items()]
        names: dict[Network, str] = {}
        for network, name in pairs:
            if names.setdefault(network, name) != name:
                raise oddflow.ManifestError(f"prefixes: {network} is both {names[network]!r} and {name!r}.")
        if not names:
            raise oddflow.ManifestError('prefixes: there are none. Give lines such as "10.1.0.0/16,paris".')
        edges, self._names4 = _flattened(pair for pair in names.items() if pair[0].version == 4)
        self._edges4 = np.array(edges, np.int64)
        edges, self._names6 = _flattened(pair for pair in names.items() if pair[0].version == 6)
        self._edges6 = np.array([edge.to_bytes(16) for edge in edges if edge < 2**128], "S16")

    def names(self, addresses: pl.Series) -> pl.Series:
        distinct = addresses.drop_nulls().unique()
        colons = distinct.str.contains(":", literal=True)
        four, six = distinct.filter(~colons), distinct.filter(colons)
        numbers = np.zeros(len(four))
        for octet in four.str.split_exact(".", 3).struct.unnest():
            numbers = numbers * 256 + octet.cast(pl.UInt8, strict=False).to_numpy()
        # The last name, which position -1 picks, is always `OUTSIDE`.
        places4 = self._edges4.searchsorted(np.nan_to_num(numbers, nan=-1), "right") - 1
        places6 = (
            self._edges6.searchsorted(np.array([_packed(address) for address in six], "S16"), "right") - 1
        )
        names = pl.concat([self._names4.gather(places4), self._names6.gather(places6)])
        return addresses.replace_strict(pl.concat([four, six]), names, default=None, return_dtype=pl.String)


def _packed(address: str) -> bytes:
    try:
        return socket.inet_pton(socket.AF_INET6, address)
    except (OSError, ValueError):
        return b""


def _flattened(networks: Iterable[tuple[Network, str]]) -> tuple[list[int], pl.Series]:
    """Rising addresses, and the name that holds from each on."""
    changes = {0: OUTSIDE}
    enclosing = [(2**129, OUTSIDE)]

    def leave_before(address: int) -> None:
        while enclosing[-1][0] <= address:
            end, _ = enclosing.pop()
            changes[end] = enclosing[-1][1]

    for network, name in sorted(networks):
        first = int(network.network_address)
        leave_before(first)
        changes[first] = name
        enclosing.append((first + network.num_addresses, name))
    leave_before(2**128)
    return list(changes), pl.Series(list(changes.values()))


def _network(text: str, place: str) -> Network:
    try:
        return ipaddress.ip_network(text.strip(), strict=False)
    except ValueError as error:
        raise oddflow.ManifestError(
            f"prefixes: {place}{text!r} is not a prefix such as 10.1.0.0/16."
        ) from error


def _read(path: Path) -> Iterator[tuple[Network, str]]:
    try:
        raw = path.read_bytes()
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except OSError as error:
        raise oddflow.ManifestError(f"prefixes: {path} cannot be read ({error.strerror}).") from error
    except UnicodeDecodeError as error:
        raise oddflow.ManifestError(f"prefixes: {path} is not UTF-8 text. Save it as UTF-8.") from error
    first = True
    for number, line in enumerate(io.StringIO(text, newline=None), 1):
        if not (line := line.strip()).strip(",;") or line.startswith("#"):
            continue
        separator = min((mark for mark in ",;\t" if mark in line), key=line.index, default=" ")
        prefix, *rest = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        is_header, first = first and not any(map(str.isdigit, prefix)), False
        if not is_header:
            network = _network(prefix, f"{path}, line {number}: ")
            yield network, (rest[0].strip() if rest else "") or str(network)
