"""From an attack to the narrowest routes that stop it and that the operator allows."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from ipaddress import IPv4Network, IPv6Network, ip_network
from typing import Any

Network = IPv4Network | IPv6Network

TCP, UDP = 6, 17
TCP_FLAGS = ("fin", "syn", "rst", "push", "ack", "urgent")
"""From the lowest bit up."""

# A floor below this would spare nothing: a plain answer of NTP or DNS is about as long.
_LEAST_LENGTH = 128


@dataclass(frozen=True)
class Route:
    """A FlowSpec rule. With nothing but a destination, it is a blackhole route."""

    destination: str
    source: str | None = None
    protocol: int | None = None
    source_ports: tuple[int, ...] = ()
    destination_ports: tuple[int, ...] = ()
    flags_set: int = 0
    flags_clear: int = 0
    least_length: int = 0
    fragment: bool = False
    """Fragments but the first, which have no ports."""

    @property
    def is_blackhole(self) -> bool:
        return self == Route(self.destination)

    @property
    def version(self) -> int:
        return ip_network(self.destination).version

    def components(self) -> dict[str, list[str]]:
        """Under the names of RFC 8955. Each holds alternatives, in the notation that both daemons read."""
        flags = [
            sign + name
            for sign, bits in (("=", self.flags_set), ("!", self.flags_clear))
            for bit, name in enumerate(TCP_FLAGS)
            if bits >> bit & 1
        ]
        every = {
            "destination": [self.destination],
            "source": [self.source] if self.source else [],
            "protocol": [] if self.protocol is None else [f"={self.protocol}"],
            "destination-port": [f"={port}" for port in self.destination_ports],
            "source-port": [f"={port}" for port in self.source_ports],
            "tcp-flags": ["&".join(flags)] if flags else [],
            "packet-length": [f">={self.least_length}"] if self.least_length else [],
            "fragment": ["is-fragment"] if self.fragment else [],
        }
        return {name: values for name, values in every.items() if values}

    def __str__(self) -> str:
        if self.is_blackhole:
            return f"blackhole {self.destination}"
        return "flowspec " + ", ".join(
            " ".join([name, *values]) for name, values in self.components().items()
        )

    @staticmethod
    def from_json(fields: Mapping[str, Any]) -> Route:
        ports = {name: tuple(fields[name]) for name in ("source_ports", "destination_ports")}
        return Route(**{**fields, **ports})


@dataclass(frozen=True)
class Policy:
    """What the operator allows. The sink's parameters say what each field means."""

    networks: Sequence[Network]
    allow: Sequence[Network]
    shortest: Mapping[int, int]
    """By the version of IP."""
    methods: Sequence[str]

    def plan(self, attack: Mapping[str, Any]) -> tuple[list[Route], list[str]]:
        """The routes for an attack's `victims`, `attackers` and `match`, and why others are left out."""
        routes, objections = [], [] if attack["victims"] else ["the incident names no victim"]
        for victim in map(network, attack["victims"]):
            rules = list(_rules(victim, attack)) if "flowspec" in self.methods else []
            for route in rules or [Route(str(victim))]:
                if objection := self.objection(route):
                    objections.append(objection)
                else:
                    routes.append(route)
        return routes, list(dict.fromkeys(objections))

    def objection(self, route: Route) -> str | None:
        victim = ip_network(route.destination)
        if not any(victim.overlaps(own) and victim.prefixlen >= own.prefixlen for own in self.networks):
            return f"{victim} is not within `networks`"
        for end in filter(None, (route.destination, route.source)):
            if any(ip_network(end).overlaps(spared) for spared in self.allow):
                return f"{end} is on the list `allow`, or holds what is"
        if victim.prefixlen < self.shortest[victim.version]:
            return f"{victim} is wider than `shortest_v{victim.version}` allows"
        if (method := "blackhole" if route.is_blackhole else "flowspec") not in self.methods:
            return f"{victim} would take the method {method}, which is not in `methods`"
        return None


def network(text: str) -> Network:
    """Python takes any text after % for the name of an IPv6 zone, and would pass it on."""
    if "%" in text:
        raise ValueError(f"{text!r} has a zone")
    return ip_network(text)


def _rules(victim: Network, attack: Mapping[str, Any]) -> Iterator[Route]:
    """A rule for each attacker and each form of packet. None if nothing sets the attack apart."""
    attackers = [str(each) for each in map(network, attack["attackers"]) if each.version == victim.version]
    for form in _forms(Route(str(victim)), attack["match"]):
        for source in attackers or (None,):
            if not (rule := replace(form, source=source)).is_blackhole:
                yield rule


def _forms(route: Route, match: Mapping[str, Any]) -> Iterator[Route]:
    """Each value is made a number here, so that no text from the data reaches a daemon."""
    protocol = None if match.get("protocol") is None else int(match["protocol"])
    route = replace(route, protocol=protocol)
    if match.get("fragment"):
        yield replace(route, fragment=True)
        return
    if protocol not in (TCP, UDP):  # Exporters put other things in the ports of other protocols.
        yield route
        return
    sources, destinations = (sorted(map(int, match.get(key) or ())) for key in ("src_ports", "dst_ports"))
    # Exporters give port 0 to later fragments, which no rule with a port matches.
    if protocol == UDP and 0 in sources and len(sources) > 1:
        yield replace(route, fragment=True)
        sources = sources[1:]
    route = replace(route, source_ports=tuple(sources), destination_ports=tuple(destinations))
    if protocol == TCP and (flags := match.get("tcp_flags")):
        known = 2 ** len(TCP_FLAGS) - 1
        route = replace(route, flags_set=int(flags["set"]) & known, flags_clear=int(flags["clear"]) & known)
    if protocol == UDP and (sizes := match.get("packet_bytes")):
        # The sizes are means of flows, so the floor is at most half the lowest. As a power of two it stays
        # the same while they wander. It spares the victim's own small answers from the same port.
        floor = 2 ** int(sizes[0]).bit_length() // 4
        route = replace(route, least_length=floor if floor >= _LEAST_LENGTH else 0)
    yield route
