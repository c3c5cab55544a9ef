"""Simulated flow records of a small network, with labelled attacks."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

import oddflow

if TYPE_CHECKING:
    import polars as pl

_START = np.datetime64("2024-01-01T00:00", "us")
_OWN, _OFFICE = "203.0.113.", "10.0.0."
_RESOLVER, _BACKUP = _OWN + "53", _OWN + "90"
_ICMP, _TCP, _UDP = 1, 6, 17
_SYN, _WHOLE_CONNECTION = 2, 27
_ATTACKS = ("syn flood", "port scan", "reflection", "guessing", "sweep", "spread flood", "silence")
_ATTACK_MINUTES, _MINUTES_APART = 6, 25


class FlowSimulator(oddflow.Source):
    """Simulates the flow records of a network with web servers, a busy resolver, a backup and scanning.

    After the quiet start comes a labelled event every 25 minutes: a SYN flood, a port scan, a reflection,
    SSH guessing, a sweep from inside, an ICMP flood spread over the /24, and a server that falls silent.

    >>> simulator = FlowSimulator(minutes=90)
    >>> simulator.start(oddflow.Setup())
    >>> len(list(simulator.read(oddflow.Input("none"), oddflow.Request())))
    2
    """

    gives = "records"
    default_extractor = "traffic"
    needs_input = False

    minutes: int = oddflow.param(500, "Minutes to simulate.", ge=1)
    quiet_minutes: int = oddflow.param(320, "Minutes at the start that have no event.", ge=0)

    def start(self, setup: oddflow.Setup) -> None:
        self.seed = setup.seed

    def read(self, input: oddflow.Input, request: oddflow.Request) -> Iterator[oddflow.Records]:
        import polars as pl

        random = np.random.default_rng(self.seed)
        events = list(enumerate(range(self.quiet_minutes, self.minutes, _MINUTES_APART)))
        for first in range(0, self.minutes, 60):
            hour = _Span(random, first, min(first + 60, self.minutes))
            frame = pl.concat(hour.usual()).with_columns(label=0.0)
            for number, minute in events:
                span = _Span(random, max(minute, hour.first), min(minute + _ATTACK_MINUTES, hour.end))
                if span.first < span.end:
                    frame = span.with_event(frame, _ATTACKS[number % len(_ATTACKS)])
            yield oddflow.Records(frame.sort("time", maintain_order=True))


class _Span:
    """Makes the flows of some minutes."""

    def __init__(self, random: np.random.Generator, first: int, end: int) -> None:
        self.random, self.first, self.end = random, first, end

    def usual(self) -> Iterator[pl.DataFrame]:
        import polars as pl

        packets = np.ceil(self.random.lognormal(2.6, 0.8, 4096)) + 4
        yield self._flows(240, self._outside(3000), _hosts(_OWN, 1, 7), _TCP, 443, packets, 700)
        yield self._flows(60, _hosts(_OFFICE, 10, 40), self._outside(200), _TCP, 443, packets, 900)
        yield (queries := self._flows(150, _RESOLVER, self._outside(2000), _UDP, 53, 1, 70))
        ends = {"src_ip": "dst_ip", "dst_ip": "src_ip", "src_port": "dst_port", "dst_port": "src_port"}
        yield queries.with_columns(**ends).with_columns(bytes=pl.lit(180.0))
        for minute in range(self.first + 5, self.end, 20):
            port = int(self.random.choice([22, 23, 445, 3389]))
            yield _Span(self.random, minute, minute + 1)._probes(
                400, self._outside(1), _hosts(_OWN, 1, 255), port
            )
        if self.first % 1440 == 300:
            backup = _Span(self.random, self.first, min(self.first + 12, self.end))
            yield backup._flows(4, _OWN + "2", _BACKUP, _TCP, 873, 1e6, 1500)

    def with_event(self, frame: pl.DataFrame, kind: str) -> pl.DataFrame:
        import polars as pl

        match kind:
            case "syn flood":
                flows = self._probes(6000, self._outside(30_000), _OWN + "1", 443)
            case "port scan":
                flows = self._probes(200, "198.51.100.23", _OWN + "3", np.arange(1, 1025))
            case "reflection":
                flows = self._flows(
                    2000, self._outside(1480), _OWN + "4", _UDP, np.arange(1024, 65536), 8000, 468
                )
                flows = flows.with_columns(src_port=pl.lit(123, pl.Int32))
            case "guessing":
                flows = self._flows(120, "198.51.100.77", _OWN + "5", _TCP, 22, 14, 170)
            case "sweep":
                flows = self._probes(150, _OFFICE + "17", _hosts(_OFFICE, 1, 255), 445)
            case "spread flood":
                flows = self._flows(3000, self._outside(5000), _hosts(_OWN, 1, 255), _ICMP, 0, 20, 1000)
            case _:
                first, end = _START + np.array([self.first, self.end], "m8[m]")
                during = pl.col("time").is_between(first, end, "left")
                silenced = frame.filter(~during | (pl.col("dst_ip") != _OWN + "6"))
                return silenced.with_columns(label=during.cast(pl.Float64).clip(pl.col("label")))
        return frame.vstack(flows.with_columns(label=1.0))

    def _outside(self, count: int) -> list[str]:
        """From 100.64.0.0/10, which is nobody's on the Internet."""
        numbers = self.random.integers(0, 2**22, count).tolist()
        return [f"100.{64 + (number >> 16)}.{number >> 8 & 255}.{number & 255}" for number in numbers]

    def _probes(self, rate: int, src: Any, dst: Any, port: Any) -> pl.DataFrame:
        return self._flows(rate, src, dst, _TCP, port, 1, 44, _SYN)

    def _flows(
        self, rate: int, src: Any, dst: Any, protocol: int, port: Any, packets: Any, size: int,
        flags: int = _WHOLE_CONNECTION,
    ) -> pl.DataFrame:  # fmt: skip
        """`rate` is for a minute. Where several values are given, each flow draws one."""
        import polars as pl

        count = self.random.poisson(rate * (self.end - self.first))

        def drawn(values: Any, dtype: Any) -> pl.Series:
            series = pl.Series([values] if np.isscalar(values) else values).cast(dtype)
            return series.gather(self.random.integers(0, len(series), count))

        time = _START + (self.random.uniform(self.first, self.end, count) * 6e7).astype("m8[us]")
        sent = drawn(packets, pl.Float64)
        columns = {
            "time": time,
            "end": time + (np.minimum(sent.to_numpy() - 1, 1500) * 2e4).astype("m8[us]"),
            "packets": sent,
            "bytes": sent * size,
            "src_ip": drawn(src, pl.String),
            "dst_ip": drawn(dst, pl.String),
            "src_port": drawn(0 if protocol == _ICMP else np.arange(32768, 61000), pl.Int32),
            "dst_port": drawn(port, pl.Int32),
            "protocol": drawn(protocol, pl.Int32),
            "tcp_flags": drawn([flags if protocol == _TCP else None], pl.Int32),
        }
        return pl.DataFrame(columns)


def _hosts(network: str, first: int, end: int) -> list[str]:
    return [f"{network}{number}" for number in range(first, end)]
