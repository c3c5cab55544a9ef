"""What a series is, and where a stage looks that up."""

from __future__ import annotations

import attrs

_METADATA = frozenset({"state", "admin_state", "speed", "uptime", "info"})


@attrs.frozen
class Series:
    """What is known of one column. Text that is not known is empty."""

    device: str = ""
    port: str = ""
    measure: str = ""
    """`traffic` (bits or bytes), `packets`, `flows`, `errors`, `discards`, `failures`, `entropy`, `latency`
    or `usage`; or one of those under `is_metadata`."""
    direction: str = ""
    """`in` or `out`."""
    unit: str = ""
    """Of traffic and speed, once a counter is read as a rate: `b/s`, `kb/s`, `Mb/s`, `Gb/s` or `B/s`; or `b`
    or `B` where a value may be the sum for a bin. Of errors and discards: `/s` where they are known to be
    rates. Series are peers if measure and unit are the same."""
    capacity: float | None = None
    """Of traffic on a port: the value at which it is full, in the series' own unit."""
    description: str = ""
    group: str = ""
    """Ports of one device and group share their load, as the members of a LAG do."""

    @property
    def is_metadata(self) -> bool:
        """Whether it describes a port or the measuring, and is no traffic: `state` and `admin_state` (1 is
        up, as in IF-MIB), `speed`, `uptime`, or `info` for others such as a poller's coverage."""
        return self.measure in _METADATA


UNKNOWN = Series()


class Catalogue:
    """The descriptions of one run. This one knows nothing; the layer that reads inputs has one that does."""

    def series(self, column: str) -> Series:
        return UNKNOWN

    def describe(self, column: str, about: Series | str) -> None: ...
