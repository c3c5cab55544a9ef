"""Drives the kernels, and turns what they raise into findings."""

from __future__ import annotations

from collections.abc import Iterator
from datetime import timedelta
from typing import TYPE_CHECKING, Any

import numpy as np

import oddflow
from oddflow_plugins.detectors.hosts import series as s
from oddflow_plugins.detectors.hosts import wording
from oddflow_plugins.detectors.hosts.addresses import masks_of, network_of, text_of
from oddflow_plugins.detectors.hosts.counting import Rules, count
from oddflow_plugins.detectors.hosts.evidence import Evidence
from oddflow_plugins.detectors.hosts.judging import Verdict, judge
from oddflow_plugins.detectors.hosts.learning import end_holds, end_period
from oddflow_plugins.detectors.hosts.packing import packed
from oddflow_plugins.detectors.hosts.silence import Silences
from oddflow_plugins.detectors.hosts.table import Table

if TYPE_CHECKING:
    from oddflow_plugins.detectors.hosts.detector import Hosts

_WORDINGS = {
    s.SCAN: wording.scan,
    s.SWEEP: wording.sweep,
    s.INNER_SWEEP: wording.sweep,
    s.GUESSING: wording.guessing,
    s.CALLS: wording.calls,
}
_CRITICAL_PACKETS, _CRITICAL_BYTES = 1e4, 1e8 / 8
_TOP = 10
_PRIVATE = ("10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "fc00::/7", "fe80::/10")


class Monitor(oddflow.Stateful):
    transient = ("_limits", "_rules", "_work", "_accept_after", "_shown_at")

    def __init__(self, hosts: Hosts, setup: oddflow.Setup) -> None:
        self._limits = limits = hosts.all_limits()
        self._rules = Rules(
            masks_of(map(network_of, hosts.networks)),
            masks_of(map(network_of, hosts.networks or _PRIVATE)),
            masks_of(map(network_of, hosts.ignore)),
            masks_of(one.network for one in limits),
            np.array([one.rates for one in limits], float).reshape(-1, 3),
            np.array([one.outgoing for one in limits], bool),
            np.array([one.pooled for one in limits], bool),
            max(hosts.margin / setup.sensitivity, 1.2),
        )
        self._work = np.zeros((len(limits) + 16, 4), np.uint64)
        self._accept_after = setup.accept_after // timedelta(microseconds=1)
        self._shown_at = 0
        self.table = Table.empty(hosts.capacity)
        self.exporters = {"": 0}
        self.held: set[int] = set()
        self.silences = Silences(setup.bin)
        self.ticked_at = 0
        self.period_starts = [0, 0, 0]
        """Of the last three periods, by the clock."""
        self.period_age = 0
        """The stream's age when the latest began."""

    def get_state(self) -> dict[str, Any]:
        return super().get_state() | {"table": self.table.saved(), "held": sorted(self.held)}

    def set_state(self, state: dict[str, Any]) -> None:
        self.table.load(state["table"])
        super().set_state(state | {"table": self.table, "held": set(state["held"])})

    @property
    def _stream(self) -> Any:
        return self.table.stream[0]

    def readiness(self) -> str:
        minutes = [-(-(age - int(self._stream["age"])) // s.MINUTE) for age in s.LEARNING[1:]]
        if minutes[1] <= 0:
            return "Floods, scans, guessing, silence and limits are reported from now on."
        smaller = f"Smaller ones follow in {minutes[0]} min. " if minutes[0] > 0 else ""
        return (
            "Plain floods, fast scans and guessing, and limits are reported from now on. "
            f"{smaller}Slow ones and silent servers follow in {minutes[1]} min."
        )

    def take(self, records: oddflow.Records) -> Iterator[oddflow.Finding]:
        array, packets, at = packed(records, self.exporters), records.unit == "packet", 0
        while at < len(array):
            at = count(self.table, self._rules, array, at, packets, self._work)
            for raised in self.table.raised[: self._stream["raised"]].tolist():
                yield from self._judged(Evidence(self.table, packets, *raised), raised[0], at - 1)
            if self._stream["clock"] >= self._stream["next_tick"]:
                yield from self._tick(at - 1, packets)

    def top_hosts(self) -> list[dict[str, Any]] | None:
        """Those that receive the most, in about the last minute. None if the last list is still fresh."""
        clock, used = int(self._stream["clock"]), self._stream["used"]
        if abs(clock - self._shown_at) < 2 * s.SECOND:
            return None
        self._shown_at = clock
        rows = np.flatnonzero(
            (self.table.kinds[:used] < s.PREFIX) & (self.table.seen[:used] > clock - s.MINUTE)
        )
        seconds = np.clip((clock - self.table.rows["opened"][rows, 1]) / s.SECOND, 10, 60)
        rates = self.table.rows["counts"][rows, 1, :3] / seconds[:, None] * (1, 1, 8)
        if len(rows) > (most := s.PREFIX * _TOP):  # Only the leaders are worth sorting.
            leading = rates[:, 2] >= np.partition(rates[:, 2], -most)[-most]
            rows, rates = rows[leading], rates[leading]
        totals: dict[str, Any] = {}
        for at in np.lexsort(-rates.T)[:most]:
            host = text_of(self.table.rows["address"][rows[at]])
            totals[host] = totals.get(host, 0) + rates[at]
        return [
            {
                "destination": host,
                "bits/s": round(bits),
                "packets/s": round(packets, 1),
                "flows/s": round(flows, 1),
            }
            for host, (flows, packets, bits) in [(host, total.tolist()) for host, total in totals.items()][
                :_TOP
            ]
        ]

    def _judged(self, evidence: Evidence, row: int, record: int) -> Iterator[oddflow.Finding]:
        verdict, one, clock = judge(evidence, self._rules), evidence.series, int(self._stream["clock"])
        if verdict is Verdict.NORMAL:
            return
        quiet = 70 * s.SECOND if verdict is Verdict.EARLY else _quiet(evidence)
        if verdict in (Verdict.NOISE, Verdict.EVENT):
            yield self._finding(evidence, record, clock, noise=verdict is Verdict.NOISE)
        if verdict is not Verdict.NOISE:
            if not one["held_until"]:
                one["onset"] = evidence.onset
                one["held_since"], one["recent"], one["raised_ratio"] = clock, 0, evidence.ratio
            one["held_until"] = max(clock + quiet, one["held_until"])
            one["reported"] |= verdict is Verdict.EVENT
            one["window"] = min(one["window"], evidence.window)
            self.held.add(row)

    def _finding(self, evidence: Evidence, record: int, now: int, noise: bool = False) -> oddflow.Finding:
        flows, packets, octets = (evidence.rate(measure) for measure in range(3))
        critical = evidence.kind < s.SCAN and (packets >= _CRITICAL_PACKETS or octets >= _CRITICAL_BYTES)
        if evidence.kind >= s.LIMIT:
            limit, critical = self._limits[evidence.kind - s.LIMIT], True
            host = str(limit.network) if limit.pooled else evidence.host
            words = wording.limit(evidence, host, limit.outgoing, limit.rates[evidence.measure])
        else:
            words = _WORDINGS.get(evidence.kind, wording.flood)(evidence)
        details = {
            "bits_per_second": round(8 * octets),
            "packets_per_second": round(packets, 2),
            "flows_per_second": round(flows, 2),
            **words.traffic.filters(),
        }
        window, measure = evidence.window, evidence.measure
        column = f"{words.subjects[0]['value']}/{wording.measure_name(evidence)}"
        end = min(int(evidence.records["start"][-1]), int(self._stream["clock"]) + s.MINUTE)
        return oddflow.Finding(
            record,
            words.subjects,
            words.summary,
            words.kind,
            score=evidence.count(measure) / float(evidence.series["thresholds"][window, measure]),
            severity="info" if noise else "critical" if critical else "warning",
            start=np.datetime64(min(evidence.onset, end), "us"),
            end=np.datetime64(max(end, now), "us"),
            quiet=timedelta(microseconds=_quiet(evidence)),
            contributors=[
                oddflow.Contributor(
                    column, evidence.count(measure), float(evidence.series["peak"][window, measure]), 1.0
                )
            ],
            details=details | ({"vector": words.vector} if words.vector else {}),
        )

    def _tick(self, record: int, packets: bool) -> Iterator[oddflow.Finding]:
        clock, age = int(self._stream["clock"]), int(self._stream["age"])
        step = 5 * s.SECOND if age < s.MINUTE else s.MINUTE
        beat = min(step, self.silences.beat)
        self._stream["next_tick"] = (clock // beat + 1) * beat
        yield from self.silences.findings(self.table, list(self.exporters), record)
        if clock // step == self.ticked_at // step:
            return
        self.ticked_at = clock
        for row in sorted(self.held):
            when, window, measure = (one := self.table.rows[row])["untold"].tolist()
            if when and one["reported"]:
                one["untold"], evidence = 0, Evidence(self.table, packets, row, window, measure, 1.0)
                if len(evidence.records) and evidence.kind < s.LIMIT + len(self._limits):
                    yield self._finding(evidence, record, when)
        if self.held:
            end_holds(self.table, np.array(sorted(self.held)), self._accept_after)
            self.held = {row for row in self.held if self.table.rows["held_until"][row]}
        # Periods grow with the stream, so that a young one learns soon.
        if age - self.period_age >= (10 * s.MINUTE if age > s.LEARNING[2] else step) - step // 2:
            end_period(self.table, min(self.period_starts), age - self.period_age)
            self.period_starts, self.period_age = [*self.period_starts[1:], clock], age


def _quiet(evidence: Evidence) -> int:
    """How long an event may pause. Exporters report a lasting flow only once a minute."""
    if evidence.kind >= s.LIMIT:
        return 3 * s.MINUTE
    return 10 * s.MINUTE if evidence.kind >= s.SCAN or evidence.window == 2 else 3 * s.MINUTE
