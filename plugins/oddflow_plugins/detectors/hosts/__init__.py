"""The plugin."""

from __future__ import annotations

from collections.abc import Iterator
from datetime import timedelta
from typing import TYPE_CHECKING, Any

import oddflow
from oddflow_plugins.detectors.hosts.addresses import network_of
from oddflow_plugins.detectors.hosts.settings import Settings, limits_of

if TYPE_CHECKING:
    from oddflow_plugins.detectors.hosts.monitor import Monitor


class Hosts(oddflow.Detector):
    """Names the victims and attackers of floods, scans, sweeps and password guessing, and silent servers.

    It counts each address as a destination and as a source, and each /24 or /48 as a destination, over a
    second, a minute and ten minutes. A count is reported when it is `margin` times the host's own peak and
    well above what its peers reach. Plain floods and fixed limits need no past. It reads records as they
    arrive, so it waits for neither a bin nor the warm-up. Traffic that the host asked for is a `rise`.

    A peak halves in a week, and `sensitivity` divides `margin`. A newcomer is held only to its peers, and a
    known host to at most ten times its own threshold. A new exporter has 30 minutes in which only plain
    attacks count. The sampling rate is that of an exporter's smallest record. Where a log has no TCP flags, a
    flow of a few bare headers is a SYN; with no protocol either, it tells only floods from sweeps. Among
    packets, a flow is a SYN. A long flow is held to a limit by its mean rate.

    Sweeps and guessing of a size that five sources have reached within 6 hours are usual, as are port scans
    that eight have. From outside, these are `info`: scans of under 80 ports, a scanner that is known, under
    200 logins in ten minutes, and sweeps (without `networks`, only those of one port in the first 2 hours).
    Without `networks`, every address that is not private is outside.

    Once a quarter of `capacity` is in use, a new series must be seen twice and replaces one of the least
    used. So spoofed sources push no victim out, but a slow new scanner may be missed meanwhile.

    >>> import polars as pl
    >>> probe = {"time": 1e9, "src_ip": "10.0.0.9", "dst_ip": "10.0.0.1", "protocol": 6, "bytes": 44}
    >>> scan = pl.DataFrame(probe | {"packets": 1, "dst_port": range(1, 200)})
    >>> [(one.kind, one.subjects[0]["value"]) for one in oddflow.run(scan).incidents]
    [('scan', '10.0.0.9')]
    """

    takes = "records"
    retunable = (
        "networks",
        "ignore",
        "limits",
        "prefix_limits",
        "margin",
        "critical_packets",
        "critical_bits",
        "quiet",
    )

    networks: tuple[str, ...] = oddflow.param(
        (), 'Your own prefixes, such as "203.0.113.0/24". With none, every address is watched.'
    )
    ignore: tuple[str, ...] = oddflow.param((), "Addresses or prefixes whose traffic is left out.")
    limits: dict[str, dict[str, float]] = oddflow.param(
        {}, "By address, prefix or `any`: the most `packets`, `bits` or `flows` a second for each host."
    )
    prefix_limits: dict[str, dict[str, float]] = oddflow.param({}, "The same for each prefix as a whole.")
    margin: float = oddflow.param(3.0, "How many times its own peak a host's count must be.", gt=1)
    critical_packets: float = oddflow.param(
        1e4, "A flood of this many packets a second is critical, unless it may be demand.", gt=0
    )
    critical_bits: float = oddflow.param(1e8, "The same in bits a second.", gt=0)
    quiet: timedelta = oddflow.param(
        timedelta(minutes=10), "An incident closes after this long, so that an attack's pulses are one."
    )
    capacity: int = oddflow.param(100_000, "The most series that it keeps, at about 850 bytes each.", ge=256)

    def validate(self) -> None:
        self._settings()

    def _settings(self) -> Settings:
        return Settings(
            [*map(network_of, self.networks)],
            [*map(network_of, self.ignore)],
            limits_of(self.limits, pooled=False) + limits_of(self.prefix_limits, pooled=True),
            self.margin,
            self.capacity,
            self.critical_packets,
            self.critical_bits,
            self.quiet,
        )

    def start(self, setup: oddflow.Setup) -> None:
        from oddflow_plugins.detectors.hosts.monitor import Monitor

        self.monitor: Monitor = Monitor(self._settings(), setup)

    def readiness(self) -> str:
        _rehearse()
        return self.monitor.readiness()

    def detect(self, records: Any) -> Iterator[oddflow.Finding]:
        yield from self.monitor.take(records)
        if (top := self.monitor.top_hosts()) is not None:
            self.publish("Top hosts", top)


def _rehearse() -> None:
    """Load or compile every kernel, so that the first flood need not wait for that."""
    import polars as pl

    number = pl.int_range(6000, eager=True)
    flood = {"src_ip": "192.0.2.9", "dst_ip": "192.0.2.1", "protocol": 17, "packets": 1.0, "dst_port": number}
    frame = pl.DataFrame(
        flood | {"time": (number * 20_000).cast(pl.Datetime("us")), "src_port": number % 2 * 123}
    )
    (hosts := Hosts(capacity=256)).start(oddflow.Setup())
    stream = frame.with_columns(pl.col("time") + pl.duration(minutes=2), src_port=5000, packets=1e3)
    list(hosts.detect(oddflow.Records(pl.concat([frame, stream], how="vertical_relaxed"))))
