"""A series that has passed a threshold, with a sample of the records that took it there."""

from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from oddflow_plugins.detectors.hosts import answers
from oddflow_plugins.detectors.hosts import series as s
from oddflow_plugins.detectors.hosts.addresses import prefix_of, text_of
from oddflow_plugins.detectors.hosts.counting import Rules, listed
from oddflow_plugins.detectors.hosts.table import Table, find, host_identity, key_of, mixed, prefix_identity

_MOST_RECORDS = 256
_MAIN, _NEARLY_ALL = 0.7, 0.9
_FEW = 8
_LEAST_ACKNOWLEDGED = 1 / 50
"""Packets back for each one of data. Receivers that merge segments acknowledge 64 kB at a time."""
_LEAST_ANSWERED = 1 / 2
"""The same for small packets, as an acknowledgement or a question comes with at least one the other way."""


class Sample:
    """Records, the latest last. Shares are of their packets, or with `by_flows` of their flows."""

    def __init__(self, records: Any, table: Table, by_flows: bool = False) -> None:
        self.records, self.table = records, table
        weights = records["flows" if by_flows else "packets"] + 1e-9
        self.shares = weights / weights.sum()
        self._ranked: dict[str, list[tuple[Any, float]]] = {}

    def ranked(self, field: str) -> list[tuple[Any, float]]:
        """The field's values with their shares, the largest first. An address is a pair of numbers."""
        if field not in self._ranked:
            totals: dict[Hashable, float] = {}
            for value, share in zip(self._values(field), self.shares.tolist(), strict=True):
                totals[value] = totals.get(value, 0.0) + share
            self._ranked[field] = sorted(totals.items(), key=lambda pair: -pair[1])
        return self._ranked[field]

    def main(self, field: str) -> Any:
        """The value that most of the traffic has, or None. An address is text."""
        value, share = self.ranked(field)[0]
        if share < _MAIN or value in (-1, (0, 0)) or self.is_too_thin:
            return None
        return text_of(value) if isinstance(value, tuple) else value

    def few(self, field: str) -> list[Any]:
        """The few values that nearly all of the traffic has. None, unless they recur."""
        values, covered = [], 0.0
        for value, share in self.ranked(field)[:_FEW]:
            values.append(text_of(value) if isinstance(value, tuple) else value)
            if value in (-1, (0, 0)) or self.is_too_thin:
                break
            if (covered := covered + share) >= _NEARLY_ALL:
                return values if self.samples.sum() >= 3 * len(values) else []
        return []

    def has_many(self, field: str) -> bool:
        return len(self.ranked(field)) > len(self.records) / 4 > 2

    def mostly(self, chosen: Any) -> bool:
        return bool(self.shares[chosen].sum() > 1 / 2)

    @property
    def is_too_thin(self) -> bool:
        return False

    @cached_property
    def samples(self) -> Any:
        """Each record's packets before any scaling."""
        return self.records["packets"] / np.maximum(
            self.table.exporters["sampling"][self.records["exporter"]], 1
        )

    @cached_property
    def sizes(self) -> Any:
        """Each record's bytes for a packet."""
        return self.records["bytes"] / np.maximum(self.records["packets"], 1e-9)

    @property
    def packet_bytes(self) -> float:
        return float(self.sizes @ self.shares)

    def frame(self, packets_per_second: float) -> pl.DataFrame:
        """As `Finding.sample` gives them."""
        records = self.records
        numbers = ("src_port", "dst_port", "protocol")
        optional = {"tcp_flags": "flags"} | {name: name for name in s.ROUTING}
        return pl.DataFrame(
            {
                "time": records["start"].astype("datetime64[us]"),
                "end": records["end"].astype("datetime64[us]"),
                **{
                    f"{side}_ip": pl.Series(
                        [text_of(at) if any(at) else None for at in self._values(side)], dtype=pl.String
                    )
                    for side in ("src", "dst")
                },
                **{name: pl.Series(records[name].astype(int)).replace(-1, None) for name in numbers},
                **{name: records[name].copy() for name in ("packets", "bytes", "flows", "fragment")},
                **{name: records[own].astype(int) for name, own in optional.items() if records[own].any()},
                "weight": np.full(len(records), packets_per_second / max(records["packets"].sum(), 1e-9)),
            }
        )

    def _values(self, field: str) -> list[Any]:
        if field == "src_prefix":
            return [
                (high >> 16 << 16, 0) if high else (0, low >> 8 << 8) for high, low in self._values("src")
            ]
        values = self.records[field].tolist()
        return list(map(tuple, values)) if field in ("src", "dst") else list(values)


def latest_records(table: Table, chosen: Any) -> Any:
    """Of the places in the ring of evidence that are `chosen`, the latest last."""
    at = np.flatnonzero(chosen)
    at = np.roll(at, -int(at.searchsorted(table.stream[0]["evidence"] % s.EVIDENCE)))
    return table.evidence[at[-_MOST_RECORDS:]]


class Counts:
    """The figures of a series that was raised in some window and measure."""

    def __init__(self, table: Table, row: int, window: int, measure: int) -> None:
        self.table, self.window, self.measure = table, window, measure
        self.clock = int(table.stream[0]["clock"])
        self.series = table.rows[row]
        self.kind = int(table.kinds[row])
        self.vector = self.kind % s.PREFIX
        """Only for what a host or prefix receives."""

    @property
    def host(self) -> str:
        return text_of(self.series["address"])

    @property
    def victim(self) -> str:
        return prefix_of(self.series["address"]) if s.PREFIX <= self.kind < s.SCAN else self.host

    def count(self, measure: int, window: int | None = None) -> float:
        """The most that a window has held in this event."""
        window = self.window if window is None else window
        earlier = self.series["recent"][window, measure] if self.series["reported"] else 0.0
        return float(max(self.series["counts"][window, measure], earlier))

    def total(self, measure: int) -> float:
        """The same for its window, or for the minute if that is longer."""
        window = max(self.window, 1)
        return (
            float(self.series["counts"][window, measure])
            if measure == s.SAMPLES
            else self.count(measure, window)
        )

    def rate(self, measure: int) -> float:
        """For each second. The fullest second counts only if it is well sampled and far above the rest."""
        second, *longer = (self.count(measure, at) * s.SECOND / width for at, width in enumerate(s.WINDOWS))
        packets, samples = self.series["counts"][2, [s.PACKETS, s.SAMPLES]]
        if self.kind < s.LIMIT and self.count(s.PACKETS, 0) * samples < s.LEAST_SAMPLES * packets:
            return max(longer)
        lasted = self.series["reported"] and self.clock - self.series["held_since"] > s.MINUTE
        noise = 1 if self.kind >= s.LIMIT else 3 if lasted else 1.5
        return second if second > noise * max(longer) else max(longer)

    @property
    def score(self) -> float:
        return self.count(self.measure) / float(self.series["thresholds"][self.window, self.measure])

    @property
    def is_unsettled(self) -> bool:
        """Whether its peak has lately grown in steps that were each small enough to be learned."""
        peak, settled = (self.series[name][self.window, self.measure] for name in ("peak", "settled"))
        return bool(peak > 2 * settled)

    def usual(self, window: int, measure: int) -> float:
        """The most that a window held before the event."""
        return float(self.series["settled" if self.is_unsettled else "peak"][window, measure])

    def usual_rate(self, measure: int) -> float:
        """For each second, in its fullest minute before the event."""
        return self.usual(1, measure) / 60

    @property
    def distinct(self) -> float:
        return min(self.total(s.DISTINCT), self.total(s.PACKETS))


class Evidence(Counts, Sample):
    """One that was just raised has at least one record."""

    def __init__(
        self,
        table: Table,
        rules: Rules,
        packets: bool,
        raised: tuple[int, int, int, float],
        has_waited: bool,
        last_over: int | None = None,
    ) -> None:
        """`last_over` is when it was last over its threshold, if that is not now."""
        row, window, measure, self.ratio = raised
        Counts.__init__(self, table, row, window, measure)
        self.rules, self.has_waited = rules, has_waited
        self.packets = packets
        """Whether the records are packets, and not flows."""
        records = latest_records(table, table.evidence_keys == self.series["key"])
        since = self.series["opened"][window] - s.WINDOWS[window] // 2
        within = records["end"] >= (min(since, self.series["onset"]) if self.series["reported"] else since)
        self._now = self.clock if last_over is None else last_over
        if last_over is not None:
            within &= records["start"] <= last_over
        within[-1:] |= last_over is None or not within.any()
        Sample.__init__(self, records[within], table, by_flows=measure not in (s.PACKETS, s.BYTES))

    @property
    def is_too_thin(self) -> bool:
        counted = self.series["counts"][self.window, s.SAMPLES]
        return bool(len(self.records) < 8 and counted > 8 * self.samples.sum())

    @property
    def present_score(self) -> float:
        """Less if the event wanes or its sample is thin, so that its peak is what words it."""
        counted, width = float(self.series["counts"][self.window, self.measure]), s.WINDOWS[self.window]
        elapsed, most = self._now - int(self.series["opened"][self.window]), self.count(self.measure)
        waning = elapsed > 0 and counted < most * min(elapsed / width, 1) / 2
        return self.score * (counted / most if waning else 1) / (1 + self.is_too_thin)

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

    @property
    def has_crept(self) -> bool:
        """Whether it was raised only for its slow growth."""
        leap = self.rules.margin * self.series["peak"][self.window, self.measure]
        return bool(self.is_unsettled and self.count(self.measure) < leap)

    @property
    def is_inside(self) -> bool:
        return listed(self.rules.inside, self.series["address"])

    @property
    def is_outgoing(self) -> bool:
        return (
            self.kind < s.SCAN and not self.is_inside and listed(self.rules.inside, self.records["src"][-1])
        )

    def sibling(self, kind: int, port: int | None = None, address: Any = None, recent: bool = True) -> Any:
        """The same host's series of another kind, or its prefix's. None if it has had no `recent` traffic."""
        address = self.series["address"] if address is None else address
        pooled = s.PREFIX <= kind < s.SCAN or kind == s.ASKED
        identity = (prefix_identity if pooled else host_identity)(address)
        identity = identity if port is None else mixed(np.uint64(identity), port)
        row = find(self.table.keys, self.table.places, np.uint64(key_of(np.uint64(identity), kind)))
        since = self.clock - s.WINDOWS[max(self.window, 1)]
        return self.table.rows[row] if row >= 0 and (self.table.seen[row] >= since or not recent) else None

    def beside(self, kind: int, measure: int, port: int | None = None) -> float:
        """What a sibling has counted in about the same time."""
        if (other := self.sibling(kind, port)) is None:
            return 0.0
        window = max(self.window, 1)
        return float(max(other[part][window, measure] for part in ("counts", "recent", "pending")))

    # What the traffic is

    @property
    def is_quic(self) -> bool:
        return self.vector == s.UDP and self.mostly(
            (self.records["src_port"] == 443) | (self.records["dst_port"] == 443)
        )

    @property
    def is_from_servers(self) -> bool:
        """From a service's port to a client's, as a download is."""
        source, destination = self.records["src_port"], self.records["dst_port"]
        return self.mostly(
            (source > 0) & (source < np.where(destination < 32768, 1024, 32768)) & (destination >= 1024)
        )

    @property
    def opens_connections(self) -> bool:
        flags = self.records["flags"]
        return self.vector == s.TCP and self.mostly(
            (flags & s.SYN_FLAG > 0) | ((flags == 0) & (self.samples > 1))
        )

    @property
    def is_established(self) -> bool:
        """Flows with a handshake and data. Where a log has no flags, long flows of full packets."""
        flags, handshake = self.records["flags"], s.SYN_FLAG | s.ACK_FLAG
        whole = (flags & (handshake | s.URG_FLAG) == handshake) & (flags & (s.PSH_FLAG | s.FIN_FLAG) > 0)
        whole |= (flags == 0) & (self.sizes >= s.FULL_BYTES)
        several = self.records["packets"] > 2 if self._is_unsampled else self.samples > 2
        return self.vector == s.TCP and not self.packets and self.mostly(whole & several)

    @property
    def looks_like_a_session(self) -> bool:
        """Whether ordinary traffic could look so, seen from one side: ACKs, QUIC, or UDP of a few peers."""
        if self._is_unsampled and self.looks_spoofed:
            return False
        if self.vector != s.TCP:
            return self.is_quic or bool(self.few("src"))
        flags = self.records["flags"]
        acknowledging = flags & (s.ACK_FLAG | s.RST_FLAG | s.URG_FLAG) == s.ACK_FLAG
        return self.mostly((acknowledging & (flags != s.SYN_FLAG | s.ACK_FLAG)) | (flags == 0))

    @property
    def looks_spoofed(self) -> bool:
        """Nearly every packet has a source of its own. Reflectors and the ends of connections are real."""
        counts = self.series["counts"][1 if self.series["counts"][1, s.SAMPLES] >= 100 else 2]
        return bool(self.vector != s.REFLECTION and counts[s.DISTINCT] >= max(50, 0.7 * counts[s.SAMPLES]))

    @property
    def least_answers(self) -> float:
        """The packets that must come back for each of these, if they are wanted."""
        return float(self._needs @ self.shares)

    @cached_property
    def is_answered(self) -> bool:
        """Whether enough is sent back for most of the traffic."""
        minute = self.count(s.PACKETS, 1)
        return sum(share for share, need, packets, _ in self._answers if packets >= need * minute > 0) > 1 / 2

    @property
    def is_refused(self) -> bool:
        return self.is_two_way and not any(packets for _, _, packets, _ in self._answers)

    @property
    def answer_bytes(self) -> float:
        """The mean size of the packets that are sent back."""
        return sum(share * octets / packets for share, _, packets, octets in self._answers if packets)

    @property
    def is_two_way(self) -> bool:
        """Whether the export would show an answer, if there were one."""
        return any(
            answers.is_two_way(self.table.sent, self.records[side][-1], self.clock) for side in ("src", "dst")
        )

    @property
    def _is_unsampled(self) -> bool:
        """An export of whole connections may have none of a single packet."""
        return bool(self.table.exporters["sampling"][self.records["exporter"]].max() < 32)

    @property
    def _needs(self) -> Any:
        return np.where(self.sizes < s.SMALL_BYTES, _LEAST_ANSWERED, _LEAST_ACKNOWLEDGED)

    @cached_property
    def _answers(self) -> list[tuple[float, float, float, float]]:
        """For each part of the traffic: its share, the share that must come back, and the packets and bytes
        that did. A part is one source's if they are few, and otherwise one service's."""
        pooled = s.PREFIX <= self.kind < s.SCAN
        keys = answers.keys_back(self.records, pooled, not pooled and bool(self.few("src")))
        distinct, parts = np.unique(keys, return_inverse=True)
        shares, needs = (np.bincount(parts, self.shares * factor).tolist() for factor in (1, self._needs))
        back = (answers.sent(self.table.sent, key, self.clock) for key in distinct)
        return [(share, need, *amounts) for share, need, amounts in zip(shares, needs, back, strict=True)]
