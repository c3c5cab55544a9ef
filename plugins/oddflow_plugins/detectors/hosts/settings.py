"""The user's networks and limits, checked and parsed."""

from collections.abc import Mapping
from datetime import timedelta
from typing import NamedTuple

from oddflow_plugins.detectors.hosts.addresses import Network, network_of

EVERY_HOST = "any"
_MEASURES = {"flows": 1.0, "packets": 1.0, "bits": 8.0}


class Limit(NamedTuple):
    network: Network | None
    """None is every host."""
    pooled: bool
    outgoing: bool
    rates: tuple[float, ...]
    """Flows, packets and bytes a second."""


class Settings(NamedTuple):
    """The detector's parameters, parsed."""

    networks: list[Network]
    ignored: list[Network]
    limits: list[Limit]
    margin: float
    capacity: int
    critical_packets: float
    critical_bits: float
    quiet: timedelta


def limits_of(tables: Mapping[str, Mapping[str, float]], pooled: bool) -> list[Limit]:
    """The narrowest first."""
    known = [name + side for side in ("", "_out") for name in _MEASURES]
    limits = []
    for text, table in tables.items():
        network = None if text == EVERY_HOST and not pooled else network_of(text)
        for name, rate in table.items():
            if name not in known:
                raise ValueError(f"{text} has a limit on {name!r}. Choose from {', '.join(known)}.")
            if not rate > 0:
                raise ValueError(f"the limit on {name} of {text} must be above 0.")
        for side in ("", "_out"):
            if any(name + side in table for name in _MEASURES):
                rates = (table.get(name + side, float("inf")) / unit for name, unit in _MEASURES.items())
                limits.append(Limit(network, pooled, bool(side), tuple(rates)))
    return sorted(limits, key=lambda limit: limit.network.num_addresses if limit.network else float("inf"))
