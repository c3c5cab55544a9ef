"""Reading and changing the routes of a BGP daemon.

Each route of ours carries the large community TAG:MARK, where the mark is a checksum of the route and its
attributes. So the daemon's own table says which routes are ours and whether they are right, whatever has
happened to either program, and other routes are never touched.
"""

from __future__ import annotations

import json
import re
import socket
import subprocess
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from ipaddress import ip_network
from typing import Any, NamedTuple

from oddflow_bgp.routes import TCP_FLAGS, Route

_ESTABLISHED = 6
_COMPONENT = re.compile(
    r"(destination|source|protocol|port|fragment|dscp|next-header)\b.*|\w+-(flags|type|code|length|class|label)"
)


class DaemonError(Exception):
    """The daemon cannot be reached, or has refused a command."""


@dataclass(frozen=True)
class Settings:
    """The sink's parameters say what each means. With no daemon, it is a dry run."""

    gobgp: str | None
    exabgp: str | None
    tag: str
    next_hop_v4: str
    next_hop_v6: str
    communities: str
    """With spaces between."""
    rate_limit: int
    timeout: float

    @property
    def place(self) -> tuple[str | None, ...]:
        return self.gobgp, self.exabgp, self.tag


class Entry(NamedTuple):
    """A route that the daemon itself originates."""

    mark: int | None
    """None if it is not ours."""
    destination: str
    components: frozenset[str]
    """The names of those of a FlowSpec rule. A plain route has none."""
    words: tuple[str, ...]
    """What names it in a withdrawal."""

    def may_be(self, route: Route) -> bool:
        components = () if route.is_blackhole else route.components()
        return (self.destination, self.components) == (route.destination, frozenset(components))


class Daemon:
    """This one is the dry run's: a table in memory."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self._table: list[Entry] = []

    def entries(self) -> list[Entry]:
        return list(self._table)

    def announce(self, route: Route) -> None:
        self._table.append(Entry(self.mark(route), route.destination, frozenset(), (str(route),)))

    def withdraw(self, entry: Entry) -> None:
        self._table.remove(entry)

    def has_session(self) -> bool:
        return True

    def mark(self, route: Route) -> int:
        attributes = (self.next_hop(route), self.settings.communities)
        return zlib.crc32(
            f"{route} {attributes if route.is_blackhole else self.settings.rate_limit}".encode()
        )

    def next_hop(self, route: Route) -> str:
        return self.settings.next_hop_v4 if route.version == 4 else self.settings.next_hop_v6

    def action(self) -> list[str]:
        return ["rate-limit", str(self.settings.rate_limit)] if self.settings.rate_limit else ["discard"]


class GoBgp(Daemon):
    """Through the `gobgp` command, whose words have outlasted several versions of the gRPC interface."""

    def entries(self) -> list[Entry]:
        return [
            entry
            for family in ("ipv4", "ipv6", "ipv4-flowspec", "ipv6-flowspec")
            for name, paths in self._read("global", "rib", "-a", family).items()
            for entry in self._entries(family, name, paths)
        ]

    def announce(self, route: Route) -> None:
        if route.is_blackhole:
            words = [f"ipv{route.version}", route.destination, "nexthop", self.next_hop(route)]
            if communities := self.settings.communities.split():
                words += ["community", ",".join(communities)]
        else:
            words = [f"ipv{route.version}-flowspec", "match"]
            for name, values in route.components().items():
                text = " ".join(values)
                if name == "tcp-flags":
                    text = re.sub("|".join(TCP_FLAGS), lambda flag: flag[0][0].upper(), text)
                words += [name, re.sub(r"(?<!\S)=(?=\d)", "==", text)]
            words += ["then", *self.action()]
        tag = f"{self.settings.tag}:{self.mark(route)}"
        self._run("global", "rib", "add", "-a", *words, "origin", "igp", "large-community", tag)

    def withdraw(self, entry: Entry) -> None:
        self._run("global", "rib", "del", "-a", *entry.words)

    def has_session(self) -> bool:
        return any(peer["state"].get("session_state") == _ESTABLISHED for peer in self._read("neighbor"))

    def _entries(self, family: str, name: str, paths: list[Any]) -> Iterator[Entry]:
        components = dict(re.findall(r"\[([\w-]+): (.*?)\]", name))
        words = [family, "match"] if components else [family, name]
        for component, text in components.items():
            # An IPv6 prefix is shown with its offset after a second slash, and is given with a space.
            words += [component, *(text.rsplit("/", 1) if text.count("/") == 2 else [text])]
        for path in (path for path in paths if not path.get("neighbor-ip")):
            large = [
                each for attribute in path["attrs"] if attribute["type"] == 32 for each in attribute["value"]
            ]
            marks = {f"{each['ASN']}:{each['LocalData1']}": each["LocalData2"] for each in large}
            destination = _prefix(components.get("destination", "") if components else name)
            yield Entry(marks.get(self.settings.tag), destination, frozenset(components), tuple(words))

    def _read(self, *words: str) -> Any:
        try:
            return json.loads(self._run("--json", *words)) or {}
        except ValueError:
            raise DaemonError("gobgp does not answer in JSON") from None

    def _run(self, *words: str) -> str:
        host, _, port = str(self.settings.gobgp).rpartition(":")
        command = ["gobgp", "--host", host.strip("[]"), "--port", port, *words]
        try:
            # In a session of its own, so that Ctrl-C cannot cut a withdrawal short.
            done = subprocess.run(
                command, capture_output=True, text=True, timeout=self.settings.timeout, start_new_session=True
            )
        except (OSError, subprocess.TimeoutExpired) as error:
            raise DaemonError(f"gobgp: {getattr(error, 'strerror', 'no answer')}") from None
        if done.returncode:
            said = (done.stdout + done.stderr).strip().partition("\n")[0][:200]
            raise DaemonError(f"GoBGP at {self.settings.gobgp}: {said}")
        return done.stdout


class ExaBgp(Daemon):
    """Through the socket of `oddflow-bgp relay`, which ExaBGP runs."""

    def entries(self) -> list[Entry]:
        lines = self._ask("show adj-rib out extensive")
        return list(dict.fromkeys(filter(None, map(self._entry, lines))))  # It has a line for each neighbour.

    def announce(self, route: Route) -> None:
        if route.is_blackhole:
            words = ["route", route.destination, "next-hop", self.next_hop(route)]
            if self.settings.communities:
                words += ["community", "[", self.settings.communities, "]"]
        else:
            words = ["flow", "route"]
            for name, values in route.components().items():
                is_prefix = name in ("destination", "source")
                words += ["next-header" if (name, route.version) == ("protocol", 6) else name]
                words += values if is_prefix else ["[", *values, "]"]
            words += self.action()
        self._ask(f"announce {' '.join(words)} large-community [ {self.settings.tag}:{self.mark(route)} ]")

    def withdraw(self, entry: Entry) -> None:
        self._ask(f"withdraw {' '.join(entry.words)}")

    def has_session(self) -> bool:
        return any("established" in line.split() for line in self._ask("show neighbor summary"))

    def _entry(self, line: str) -> Entry | None:
        tagged = re.search(rf"large-community .*?(?<![\d:]){self.settings.tag}:(\d+)", line)
        mark = int(tagged[1]) if tagged else None
        if plain := re.search(r" ipv[46] unicast (\S+/\d+) (?:path-information \S+ )?next-hop (\S+)", line):
            return Entry(mark, _prefix(plain[1]), frozenset(), ("route", plain[1], "next-hop", plain[2]))
        if not (flow := re.search(r" ipv[46] flow flow (.*)", line)):
            return None
        components: dict[str, str] = {}
        for name, text in re.findall(r"(\S+) (\[.*?\]|\S+)", flow[1]):
            if not _COMPONENT.fullmatch(name):  # The attributes follow.
                break
            components[name] = text
        names = {
            re.sub(r"-ipv[46]", "", name).replace("next-header", "protocol"): name for name in components
        }
        words = ("flow", "route", *(word for pair in components.items() for word in pair))
        return Entry(mark, _prefix(components.get(names.get("destination", ""), "")), frozenset(names), words)

    def _ask(self, command: str) -> list[str]:
        lines = []
        try:
            with socket.socket(socket.AF_UNIX) as relay:
                relay.settimeout(self.settings.timeout)
                relay.connect(str(self.settings.exabgp))
                relay.sendall(f"{command}\n".encode())
                with relay.makefile(errors="replace") as answer:
                    lines = answer.read().splitlines()
        except OSError as error:
            raise DaemonError(f"ExaBGP at {self.settings.exabgp}: {error.strerror or 'no answer'}") from None
        if lines[-1:] != ["done"]:
            raise DaemonError(f"ExaBGP did not carry out `{command}`. See its log")
        return lines[:-1]


def daemon_for(settings: Settings) -> Daemon:
    return (GoBgp if settings.gobgp else ExaBgp if settings.exabgp else Daemon)(settings)


def _prefix(text: str) -> str:
    return text and str(ip_network("/".join(text.split("/")[:2]), strict=False))
