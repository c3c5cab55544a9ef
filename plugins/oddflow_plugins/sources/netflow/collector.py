"""What the sources of exports share: where messages come from, and what is said about those that are lost."""

from __future__ import annotations

import contextlib
import functools
import ipaddress
import time
import weakref
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Mapping
from typing import Any, cast

import oddflow
from oddflow_plugins.sources.netflow.files import Arrival, stored
from oddflow_plugins.sources.netflow.listener import Listener
from oddflow_plugins.sources.netflow.messages import SFLOW, Malformed, Message, parse_datagram
from oddflow_plugins.sources.pcap.containers import is_capture

Received = tuple[Message, str, int, float]
"""A message, its exporter's address and port, and its time in seconds."""

_PAUSE_SECONDS = 0.1
_SMALL_BUFFER_BYTES = 4 * 2**20
_MOST_NAMED = 10
"""Exporters that are named in notices of one kind."""
_MOST_SKEW_SECONDS = 900
_YEAR_2000 = 946_684_800
"""A clock that is earlier has never been set."""
_LATE_SECONDS = 60
_MOST_AGENTS = 4096
_ADVICE = {
    "malformed_datagrams": "Some messages are not valid NetFlow v5, v9, IPFIX or sFlow v5, and were skipped.",
    "datagrams_dropped_by_kernel": "The system dropped datagrams. Raise its limit, net.core.rmem_max.",
    "datagrams_dropped_by_queue": "Datagrams come faster than they are processed, and some were dropped. "
    "For bursts, raise queue_megabytes; otherwise share the exporters among several collectors.",
    "datagrams_over_max_exporters": "New exporters are being ignored. Raise max_exporters, or set `allow`.",
    "datagrams_cut_short": "The capture's snap length cut some datagrams, and they were skipped. Capture "
    "whole packets (tcpdump -s 0).",
    "datagrams_lacking_fragments": "Some datagrams lack a fragment, and were skipped. A capture's filter for "
    "a port drops later fragments, so filter by host.",
    "truncated_captures": "A capture is cut short. The packets before the cut were read.",
    "templates_over_max_templates": "An exporter's oldest templates were forgotten. Raise max_templates.",
    "sets_with_stray_bytes": "Some data sets have stray bytes after their last record, which are ignored.",
    "flows_with_unknown_sampling": "Some flows come from a sampler whose rate is not known, and count as "
    "unsampled. Have the exporter send its sampler table and name the sampler, or set sampling_rate.",
    "flows_exported_twice": "Some traffic is exported both on its way in and on its way out (element 61). It "
    "is counted once.",
    "samples_taken_both_ways": "An sFlow agent samples some traffic both on its way in and on its way out. "
    "It is counted once.",
    "samples_of_overloaded_agents": "An sFlow agent drops samples, or takes fewer than its rate says. The "
    "others are scaled up by its sample pool. Have it sample fewer packets, or set override_sampling_rate.",
    "samples_without_packets": "Some sFlow samples have neither a packet's header nor its addresses, and "
    "were skipped.",
    "counter_samples_ignored": "sFlow's counter samples are no flows, and are ignored. To watch the "
    "interfaces' counters instead, add --set source.use=sflow-counters.",
    "samples_over_max_interfaces": "New interfaces are being ignored. Raise max_interfaces, or set `allow`.",
    "packets_of_unknown_links": "Some packets are of a link that cannot be read, and were skipped.",
}


class UptimeClock(oddflow.Stateful):
    """Times for stored sFlow, whose datagrams state only how long their agent has been up.

    An agent that is new, or whose uptime has begun again, joins at the time of the latest message.
    """

    def __init__(self) -> None:
        self.now: float | None = None
        self.agents: dict[tuple[str, int], tuple[float, float]] = {}
        """By address and sub-agent: when it booted, and its last uptime, in seconds."""

    def time_of(self, message: Message) -> float:
        agent, uptime = (message.agent, message.domain), message.uptime / 1000
        boot, before = self.agents.pop(agent, (None, 0.0))
        if boot is None or uptime < before - _LATE_SECONDS:
            boot = 0.0 if self.now is None else self.now - uptime
        if len(self.agents) >= _MOST_AGENTS:
            del self.agents[next(iter(self.agents))]
        self.agents[agent] = boot, uptime
        self.now = boot + uptime
        return self.now


class Collector(oddflow.Source):
    """A source that takes export messages from udp://HOST:PORT, or from files."""

    _stopping = False
    _listener = cast("Listener | None", None)  # An annotation would make it a parameter.

    allow: tuple[str, ...] = oddflow.param((), "Addresses or prefixes of the exporters; empty allows all.")
    queue_megabytes: float = oddflow.param(
        256.0, "Memory for datagrams that wait to be decoded.", gt=0, le=2**20
    )

    def validate(self) -> None:
        by_prefix("allow", dict.fromkeys(self.allow, 1.0))

    def listen(self, input: oddflow.Input) -> None:
        if self._listener is None and input.url is not None:
            self._listener = Listener(input.url, self.allow, int(self.queue_megabytes * 2**20))
            weakref.finalize(self, self._listener.close)

    def stop(self) -> None:
        self._stopping = True

    def get_state(self) -> dict[str, Any]:
        return {"clock": self.clock}

    @functools.cached_property
    def clock(self) -> UptimeClock:
        return UptimeClock()

    def _messages(self, input: oddflow.Input) -> Iterator[Received | None]:
        """Each message, and None whenever what has come should be passed on, which includes the end."""
        counts: Counter[str] = Counter()
        arrivals = self._stored(input, counts) if input.url is None else self._live(input, counts)
        skewed: set[str] = set()
        with contextlib.closing(arrivals):
            for arrival in arrivals:
                if arrival is None:
                    self._report(counts)
                    yield None
                    continue
                message, address, port, now = arrival
                if now is None and message.version == SFLOW:
                    now = self.clock.time_of(message)
                    self.notice(
                        "sFlow states no time, so stored samples are dated by their agent's uptime, from "
                        "1970. For true times, store a capture of the datagrams."
                    )
                elif now is None:
                    now = self.clock.now = message.exported / 1e6
                if message.version == SFLOW:
                    message.exported, address = round(now * 1e6), message.agent or address
                elif abs(message.exported / 1e6 - now) > _MOST_SKEW_SECONDS:
                    self._wrong_clock(message, address, now, skewed)
                yield message, address, port, now

    def _wrong_clock(self, message: Message, address: str, now: float, told: set[str]) -> None:
        """A clock that was never set gives way to the arrival. Any other may be right, as in a replay."""
        unset = message.exported / 1e6 < _YEAR_2000 < now
        if address not in told and len(told) < _MOST_NAMED:
            told.add(address)
            said, came = (f"{time.strftime('%F %R', time.gmtime(t))}" for t in (message.exported / 1e6, now))
            self.notice(
                f"The clock of exporter {address} said {said} at {came} UTC. "
                + ("Its flows are dated by their arrival." if unset else "Unless this is a replay, set it.")
            )
        if unset:
            message.exported = round(now * 1e6)

    def _report(self, counts: Counter[str]) -> None:
        for name, amount in (+counts).items():
            self.count(name, amount)
            if name in _ADVICE:
                self.notice(_ADVICE[name])
        counts.clear()

    def _stored(self, input: oddflow.Input, counts: Counter[str]) -> Generator[Arrival | None]:
        allowed = by_prefix("allow", dict.fromkeys(self.allow, 1.0))
        if is_capture(input.head):
            self.notice(
                f"{input.name}: the exports in this capture are read. To count its own packets instead, add "
                "--set source.use=pcap."
            )
        try:
            for arrival in stored(input, counts):
                if arrival is not None and self.allow and arrival[1] and not allowed(arrival[1]):
                    counts["datagrams_not_allowed"] += 1
                else:
                    yield arrival
        except Malformed as error:
            self.count("malformed_datagrams")
            self.notice(f"{input.name}: {error}. It and all after it were skipped.")
        yield None

    def _live(self, input: oddflow.Input, counts: Counter[str]) -> Generator[Arrival | None]:
        self.listen(input)
        listener = self._listener
        assert listener is not None
        with contextlib.ExitStack() as stack:
            stack.callback(setattr, self, "_listener", None)
            stack.callback(listener.close)
            self.notice(f"Listening on {listener.url} for NetFlow v5 and v9, IPFIX and sFlow.")
            if listener.buffer_bytes < _SMALL_BUFFER_BYTES:
                self.notice(
                    f"The system allows a receive buffer of only {listener.buffer_bytes // 1024:,} KiB, so "
                    "bursts may be lost. On Linux: sysctl -w net.core.rmem_max=33554432"
                )
            refusals = 0
            while not listener.ended:
                if self._stopping:
                    listener.finish()
                yield from _awhile(listener, counts)
                if listener.counts["datagrams_not_allowed"] and (refusals := refusals + 1) <= _MOST_NAMED:
                    self.notice(f"Ignoring {listener.last_refused}, which is not in `allow`.")
                counts.update(listener.counts)
                listener.counts.clear()
                yield None
            self._stopping = False


def _awhile(listener: Listener, counts: Counter[str]) -> Iterator[Arrival]:
    deadline = time.monotonic() + _PAUSE_SECONDS
    while not listener.ended and (left := deadline - time.monotonic()) > 0:
        if (datagram := listener.take(left)) is None:
            continue
        data, address, port, arrived = datagram
        try:
            messages = parse_datagram(data)
        except Malformed:
            counts["malformed_datagrams"] += 1
            continue
        for message in messages:
            yield message, address, port, arrived


def by_prefix(parameter: str, values: Mapping[str, float]) -> Callable[[str], float | None]:
    """A function from an address to the value of the longest prefix that holds it."""
    networks = {}
    for text, value in values.items():
        try:
            networks[ipaddress.ip_network(text, strict=False)] = value
        except ValueError:
            raise ValueError(
                f"{parameter}: {text!r} is not an address or a prefix such as 192.0.2.0/24."
            ) from None
    longest_first = sorted(networks, key=lambda network: -network.prefixlen)

    @functools.lru_cache(maxsize=8192)
    def lookup(address: str) -> float | None:
        holding = (each for each in longest_first if address and ipaddress.ip_address(address) in each)
        return next((networks[network] for network in holding), None)

    return lookup
