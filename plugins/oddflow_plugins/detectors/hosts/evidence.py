"""A series that has passed a threshold, with the records that took it there."""

from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np

from oddflow_plugins.detectors.hosts import series as s
from oddflow_plugins.detectors.hosts.addresses import prefix_of, text_of
from oddflow_plugins.detectors.hosts.counting import host_identity, prefix_identity
from oddflow_plugins.detectors.hosts.table import Table, find, key_of, mixed

_MOST_RECORDS = 256
_MAIN = 0.7


class Evidence:
    def __init__(
        self, table: Table, packets: bool, row: int, window: int, measure: int, ratio: float
    ) -> None:
        self.packets = packets
        """Whether the records are packets, and not flows."""
        self.table, self.window, self.measure, self.ratio = table, window, measure, ratio
        self.clock = int(table.stream[0]["clock"])
        self.series = table.rows[row]
        self.kind = int(table.kinds[row])
        self.vector = self.kind % s.PREFIX
        """Only for what a host or prefix receives."""
        self.host = text_of(self.series["address"])
        self._ranked: dict[str, list[tuple[Any, float]]] = {}

    @property
    def prefix(self) -> str:
        return prefix_of(self.series["address"])

    @cached_property
    def records(self) -> Any:
        """A sample of its records, the latest last. One that was just raised has at least one."""
        at = np.flatnonzero(self.table.evidence_keys == self.series["key"])
        if not len(at):
            return self.table.evidence[:0]
        at = np.roll(at, -int(at.searchsorted(self.table.stream[0]["evidence"] % s.EVIDENCE)))
        records = self.table.evidence[at[-_MOST_RECORDS:]]
        since = self.series["opened"][self.window] - s.WINDOWS[self.window] // 2
        within = records["end"] >= (min(since, self.series["onset"]) if self.series["reported"] else since)
        within[-1] = True
        return records[within]

    @cached_property
    def joined(self) -> int:
        """The stream's age when the exporter of this traffic was first heard."""
        return int(self.table.exporters["joined"][self.ranked("exporter")[0][0]])

    @property
    def age(self) -> int:
        """For how long such traffic could have been seen."""
        return int(self.table.stream[0]["age"]) - self.joined

    @property
    def onset(self) -> int:
        """About when it began. A series with a past may have opened its window before that."""
        if self.series["held_until"] and not self.series["reported"]:
            return int(self.series["onset"])
        opened = int(self.series["opened"][self.window])
        fresh = self.kind >= s.SCAN and not self.series["peak"].any()
        return opened if fresh else max(opened, int(self.records["start"].min()))

    def count(self, measure: int, window: int | None = None) -> float:
        """The most that a window has held in this event."""
        window = self.window if window is None else window
        earlier = self.series["recent"][window, measure] if self.series["reported"] else 0.0
        return float(max(self.series["counts"][window, measure], earlier))

    def rate(self, measure: int) -> float:
        """For each second. The fullest second counts only where it stands well above the longer windows."""
        second, *longer = (self.count(measure, at) * s.SECOND / width for at, width in enumerate(s.WINDOWS))
        lasted = self.series["reported"] and self.clock - self.series["held_since"] > s.MINUTE
        noise = 1 if self.kind >= s.LIMIT else 3 if lasted else 1.5
        return second if second > noise * max(longer) else max(longer)

    @property
    def distinct(self) -> float:
        window = max(self.window, 1)
        return min(self.count(s.DISTINCT, window), self.count(s.PACKETS, window))

    def ranked(self, field: str) -> list[tuple[Any, float]]:
        """The field's values with their shares of the measure, the largest first. Addresses are text."""
        if field not in self._ranked:
            self._ranked[field] = self._rank(field)
        return self._ranked[field]

    def _rank(self, field: str) -> list[tuple[Any, float]]:
        weights = self.records["packets" if self.measure in (s.PACKETS, s.BYTES) else "flows"] + 1e-9
        values, totals = self.records[field].tolist(), dict[Hashable, float]()
        for value, share in zip(values, (weights / weights.sum()).tolist(), strict=True):
            key = tuple(value) if isinstance(value, list) else value
            totals[key] = totals.get(key, 0.0) + share
        return sorted(totals.items(), key=lambda pair: -pair[1])

    def main(self, field: str) -> Any:
        """The value that most of the traffic has, or None."""
        value, share = self.ranked(field)[0]
        if share < _MAIN or value in (-1, (0, 0)):
            return None
        if len(self.records) < 8 and self.series["counts"][self.window, s.SAMPLES] > 8 * self._samples_seen:
            return None
        return text_of(value) if isinstance(value, tuple) else value

    def has_many(self, field: str) -> bool:
        return len(self.ranked(field)) > len(self.records) / 4 > 2

    @property
    def _samples_seen(self) -> float:
        sampling = self.table.exporters["sampling"][self.records["exporter"]]
        return float((self.records["packets"] / np.maximum(sampling, 1)).sum())

    def sibling(self, kind: int, port: int | None = None, address: Any = None) -> Any:
        """The same host's series of another kind, or its prefix's. None if it has had no recent traffic."""
        address = self.series["address"] if address is None else address
        pooled = s.PREFIX <= kind < s.SCAN or kind == s.ASKED
        identity = (prefix_identity if pooled else host_identity)(address)
        identity = identity if port is None else mixed(np.uint64(identity), port)
        row = find(self.table.keys, self.table.places, np.uint64(key_of(np.uint64(identity), kind)))
        recent = self.clock - s.WINDOWS[max(self.window, 1)]
        return self.table.rows[row] if row >= 0 and self.table.seen[row] >= recent else None

    def beside(self, kind: int, measure: int, port: int | None = None) -> float:
        """What a sibling has counted in about the same time."""
        if (other := self.sibling(kind, port)) is None:
            return 0.0
        window = max(self.window, 1)
        return float(max(other[part][window, measure] for part in ("counts", "recent", "pending")))
