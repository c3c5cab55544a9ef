"""The `sflow-counters` source."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Iterator
from datetime import timedelta
from pathlib import Path
from typing import Any

import oddflow
from oddflow_plugins.sources.netflow.collector import Collector
from oddflow_plugins.sources.netflow.files import sample
from oddflow_plugins.sources.netflow.interfaces import Interfaces, polls_in
from oddflow_plugins.sources.netflow.messages import SFLOW

_DEFAULT_BIN = timedelta(minutes=1)


class SflowCounters(Collector):
    """Makes a series of each interface counter that sFlow agents send, on udp://HOST:PORT or in files.

    Columns are named `AGENT/INDEX/in_octets` and so on, for octets, packets, errors and discards both ways.
    A value is the mean rate per second in a bin, which is a minute unless `--bin` is given. The increase
    between two polls is shared among the bins that it spans. Flow samples, NetFlow and IPFIX are ignored.
    The speed that an agent gives for an interface is its capacity.

    A bin closes two polls after its end. A restart, a cleared counter or 15 minutes of silence gives missing
    cells. An interface joins at its second poll, and leaves after a day with none.
    """

    transient = (*Collector.transient, "_describe", "_capacities")

    max_interfaces: int = oddflow.param(10_000, "The most interfaces, of all agents together.", ge=1)
    states: bool = oddflow.param(
        False, "Add `state` and `admin_state`, so that an idle port that fails pages."
    )

    @classmethod
    def recognise(cls, input: oddflow.Input) -> float:
        messages, confidence = sample(input)
        only_counters = all(message.version == SFLOW and not message.sets for message in messages)
        return confidence * (only_counters and any(message.counters for message in messages))

    @classmethod
    def for_checks(cls, folder: Path, columns: tuple[str, ...]) -> dict[str, Any]:
        """Ten minutes of one interface, polled every 30 seconds."""
        words = (
            (5, 1, 0xC0000201, 0, poll, 30_000 * poll, 1, 2, 108, poll, 7, 1, 1, 88, 7, *[poll] * 21)
            for poll in range(20)
        )
        (path := folder / "counters.sflow").write_bytes(
            b"".join(w.to_bytes(4) for part in words for w in part)
        )
        return {"input": path}

    def start(self, setup: oddflow.Setup) -> None:
        self.interfaces = Interfaces(self.max_interfaces, self.states)
        self._describe = setup.describe
        self._capacities: dict[str, int] = {}

    def get_state(self) -> dict[str, Any]:
        return super().get_state() | {"interfaces": self.interfaces}

    def read(self, input: oddflow.Input, request: oddflow.Request) -> Iterator[oddflow.Chunk]:
        interfaces, counts = self.interfaces, Counter[str]()
        interfaces.width = (request.bin or _DEFAULT_BIN).total_seconds()
        heard, latest = 0.0, None
        for received in self._messages(input):
            if received is not None:
                message, agent, _, latest = received
                heard = time.monotonic()
                for poll in polls_in(message):
                    counts["counter_samples"] += 1
                    interfaces.add(agent, poll, latest, counts)
                yield from self._described(interfaces.close(latest))
                continue
            self._report(counts)
            if input.url is not None:
                # The clock runs on from the last arrival, so a queue of datagrams does not make them late.
                if latest is not None:
                    yield from self._described(interfaces.close(latest + time.monotonic() - heard))
                yield interfaces.no_rows()
        if not request.more:
            yield from self.flush()

    def flush(self) -> list[oddflow.Chunk]:
        if self.interfaces.polls and not self.interfaces.columns:
            self.notice("No interface was polled twice, and a rate needs two polls.")
        return list(self._described(self.interfaces.finish()))

    def _described(self, rows: Iterator[oddflow.Chunk]) -> Iterator[oddflow.Chunk]:
        for row in rows:
            for name, speed in self.interfaces.speeds.items() - self._capacities.items():
                agent, _, index = name.rpartition("/")
                for way in ("in", "out"):
                    about = oddflow.Series(agent, index, "traffic", way, "B/s", speed / 8)
                    self._describe(f"{name}/{way}_octets", about)
                    for measure in ("errors", "discards"):
                        self._describe(
                            f"{name}/{way}_{measure}", oddflow.Series(agent, index, measure, way, "/s")
                        )
            self._capacities = dict(self.interfaces.speeds)
            yield row
