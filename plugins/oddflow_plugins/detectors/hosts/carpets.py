"""One attack on many hosts or prefixes, told as one.

Victims of one vector in one /8 (in IPv6, one /24) are a carpet once there are two prefixes or five of any
sort. Fewer are more likely attacks of their own, and each can be acted on alone.
"""

from __future__ import annotations

import functools
import ipaddress
from typing import Any, NamedTuple

import attrs

import oddflow
from oddflow_plugins.detectors.hosts import series as s
from oddflow_plugins.detectors.hosts.addresses import Network

_LEAST_VICTIMS, _LEAST_PREFIXES = 5, 2
_MOST_VICTIMS = 10_000
_GONE = 3 * s.MINUTE


class Victim(NamedTuple):
    key: int
    """Of its series."""
    onset: int
    seen: int
    score: float
    counts: tuple[float, ...]
    """Flows, packets and bytes in its fullest minute, as the fullest seconds of many add up to too much."""
    usual: tuple[float, ...]
    """The same before, for a second."""

    @property
    def packets(self) -> float:
        return self.counts[s.PACKETS]


class Likeness(NamedTuple):
    """What the victims of a carpet have in common."""

    vector: int
    kind: str
    doubt: str
    certain: bool
    outgoing: bool
    block: str


@attrs.define
class Carpet:
    likeness: Likeness
    victims: dict[str, Victim] = attrs.Factory(dict)
    labels: list[str] = attrs.Factory(list)
    """What its victims' floods are called, such as "NTP reflection"."""
    spoofed: bool = False
    is_wide: bool = False
    """It has had enough victims to be told as one."""
    packets: float = 0.0
    """The sum over all the victims that it has had."""
    told_packets: float = 0.0
    told_at: int = 0
    untold: bool = False

    def is_due(self, clock: int) -> bool:
        grown = self.packets > 1.25 * self.told_packets
        return self.untold and (grown or abs(clock - self.told_at) >= 5 * s.SECOND)

    def ranked(self) -> dict[str, Victim]:
        """The largest first, without the hosts that a prefix among them counts already."""
        prefixes = {_widened(name) for name in self.victims if "/" in name}
        own = {
            name: victim
            for name, victim in self.victims.items()
            if "/" in name or _widened(name) not in prefixes
        }
        return dict(sorted(own.items(), key=lambda pair: -pair[1].packets))

    def cover(self) -> tuple[str, bool]:
        """The narrowest prefix that holds the victims' /24s or /48s, and whether they fill half of it."""
        prefixes = {_widened(name) for name in self.victims}
        low, high = (int(end(prefix.network_address for prefix in prefixes)) for end in (min, max))
        some = next(iter(prefixes))
        cover = some.supernet(new_prefix=min(some.prefixlen, some.max_prefixlen - (low ^ high).bit_length()))
        filled = sum(some.num_addresses if "/" in name else 1 for name in self.ranked())
        return str(cover), 2 * filled >= cover.num_addresses


class Carpets(oddflow.Stateful):
    def __init__(self) -> None:
        self.open: dict[Likeness, Carpet] = {}

    def get_state(self) -> dict[str, Any]:
        return {
            "open": [attrs.asdict(carpet, recurse=False) | _plain(carpet) for carpet in self.open.values()]
        }

    def set_state(self, state: dict[str, Any]) -> None:
        for fields in state["open"]:
            victims = {name: Victim(*victim) for name, victim in fields["victims"].items()}
            carpet = Carpet(**fields | {"likeness": Likeness(*fields["likeness"]), "victims": victims})
            self.open[carpet.likeness] = carpet

    def holding(self, vector: int, name: str) -> Carpet | None:
        """The wide one in which a host or prefix is a victim of this vector."""
        wide = (carpet for like, carpet in self.open.items() if like.vector == vector and carpet.is_wide)
        return next((carpet for carpet in wide if name in carpet.victims), None)

    def of(self, likeness: Likeness) -> Carpet:
        return self.open.setdefault(likeness, Carpet(likeness))

    def add(self, carpet: Carpet, name: str, victim: Victim) -> None:
        before = carpet.victims.get(name)
        if before is not None or len(carpet.victims) < _MOST_VICTIMS:
            before = before or victim._replace(counts=(0.0, 0.0, 0.0))
            counts, score = max(before.counts, victim.counts, key=sum), max(before.score, victim.score)
            carpet.victims[name] = victim._replace(onset=before.onset, score=score, counts=counts)
            carpet.packets += counts[s.PACKETS] - before.packets
        if not carpet.is_wide:
            own = carpet.ranked()
            carpet.is_wide = len(own) >= _LEAST_VICTIMS or sum("/" in name for name in own) >= _LEAST_PREFIXES
        carpet.untold = carpet.is_wide

    def forget(self, clock: int, quiet: int) -> None:
        """A wide one keeps its victims while its incident may be open, so that its pulses stay one attack."""
        for key, carpet in list(self.open.items()):
            recent = {
                name: victim
                for name, victim in carpet.victims.items()
                if abs(clock - victim.seen) <= (quiet if carpet.is_wide else _GONE)
            }
            carpet.victims = recent
            if not recent:
                del self.open[key]


def block_of(name: str) -> str:
    return str(_widened(name).supernet(24 if ":" in name else 16))


def _plain(carpet: Carpet) -> dict[str, Any]:
    return {"likeness": [*carpet.likeness], "victims": {name: [*row] for name, row in carpet.victims.items()}}


@functools.lru_cache(2 * _MOST_VICTIMS)
def _widened(name: str) -> Network:
    """A host's /24 or /48."""
    return ipaddress.ip_network(name if "/" in name else f"{name}/{48 if ':' in name else 24}", strict=False)
