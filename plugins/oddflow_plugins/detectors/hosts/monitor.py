"""Drives the kernels, and turns what they raise into findings."""

from __future__ import annotations

from collections.abc import Iterator
from datetime import timedelta
from typing import Any

import numpy as np

import oddflow
from oddflow_plugins.detectors.hosts import reporting, wording
from oddflow_plugins.detectors.hosts import series as s
from oddflow_plugins.detectors.hosts.addresses import masks_of, network_of, text_of
from oddflow_plugins.detectors.hosts.carpets import Carpet, Carpets, Likeness, Victim, block_of
from oddflow_plugins.detectors.hosts.counting import Rules, count
from oddflow_plugins.detectors.hosts.evidence import Counts, Evidence
from oddflow_plugins.detectors.hosts.judging import Verdict, doubt, judge
from oddflow_plugins.detectors.hosts.learning import end_holds, end_period
from oddflow_plugins.detectors.hosts.packing import packed
from oddflow_plugins.detectors.hosts.settings import Settings
from oddflow_plugins.detectors.hosts.silence import Silences
from oddflow_plugins.detectors.hosts.table import Table, from_version_1

Raised = tuple[int, int, int, float]
"""A series' row, and the window and measure in which it is this many times its threshold."""

_TOP = 10
_PRIVATE = ("10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "fc00::/7", "fe80::/10")
_ANSWER_WAIT = 15 * s.SECOND
"""The two directions of a flow time out together, but may be in batches of different routers."""
_MICROSECOND = timedelta(microseconds=1)


class Monitor(oddflow.Stateful):
    state_version = 2
    transient = ("_settings", "_rules", "_work", "_accept_after", "_shown_at", "_packets")

    def __init__(self, settings: Settings, setup: oddflow.Setup) -> None:
        self._settings, limits = settings, settings.limits
        self._rules = Rules(
            masks_of(settings.networks),
            masks_of(settings.networks or map(network_of, _PRIVATE)),
            masks_of(settings.ignored),
            masks_of(limit.network for limit in limits),
            np.array([limit.rates for limit in limits], float).reshape(-1, 3),
            np.array([limit.outgoing for limit in limits], bool),
            np.array([limit.pooled for limit in limits], bool),
            max(settings.margin / setup.sensitivity, 1.2),
        )
        self._work = np.zeros((len(limits) + 16, 4), np.uint64)
        self._accept_after = setup.accept_after // _MICROSECOND
        self._shown_at, self._packets = 0, False
        self.table = Table.empty(settings.capacity)
        self.carpets = Carpets()
        self.pending: dict[int, tuple[int, int, Raised]] = {}
        """By row: when it is judged again, the series' key, and how it was last raised."""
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

    def migrate(self, state: dict[str, Any], version: int) -> dict[str, Any]:
        return state | {"table": from_version_1(state["table"])}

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
        array, self._packets, at = packed(records, self.exporters), records.unit == "packet", 0
        while at < len(array):
            at = count(self.table, self._rules, array, at, self._packets, self._work)
            for raised in self.table.raised[: self._stream["raised"]].tolist():
                yield from self._judged(raised, at - 1)
            if self._stream["clock"] >= self._stream["next_tick"]:
                yield from self._tick(at - 1)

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

    def _judged(self, raised: Raised, record: int, has_waited: bool = False) -> Iterator[oddflow.Finding]:
        row, clock = raised[0], int(self._stream["clock"])
        counts = Counts(self.table, *raised[:3])
        if (carpet := self._carpet_holding(counts)) is not None:
            yield from self._add_victim(carpet, counts, clock, clock, record)
            self._hold(counts, row, Verdict.EVENT, clock)
            _snooze(counts.series, clock, 2 * raised[3])
            return
        evidence = Evidence(self.table, self._rules, self._packets, raised, has_waited)
        if not len(evidence.records):
            return
        verdict, series = judge(evidence), evidence.series
        due = self.pending.pop(row, (clock + _ANSWER_WAIT,))[0]
        if verdict is Verdict.PENDING:
            if not has_waited:
                self.pending[row] = due, int(series["key"]), raised
                self._wake_at(due)
            return
        if verdict in (Verdict.NOISE, Verdict.DEMAND, Verdict.EVENT):
            yield from self._reported(evidence, verdict, record, clock)
        if verdict in (Verdict.NORMAL, Verdict.NOISE, Verdict.DEMAND):
            series["settled"] = np.maximum(series["settled"], series["peak"])
        else:
            if not series["held_until"]:
                series["onset"] = evidence.onset
                series["held_since"], series["recent"], series["raised_ratio"] = clock, 0, evidence.ratio
            self._hold(evidence, row, verdict, clock)
            if verdict is Verdict.EXPLAINED and s.PREFIX <= evidence.kind < s.SCAN:
                _snooze(series, clock, 4 * raised[3])

    def _hold(self, counts: Counts, row: int, verdict: Verdict, clock: int) -> None:
        """Learn nothing from a series while its event may go on. A lasting flow is exported once a minute."""
        slow = counts.kind < s.LIMIT and (counts.kind >= s.SCAN or counts.window == 2)
        pause = 70 * s.SECOND if verdict is Verdict.EARLY else 10 * s.MINUTE if slow else 3 * s.MINUTE
        series = counts.series
        series["held_until"] = max(clock + pause, series["held_until"])
        series["reported"] |= verdict is Verdict.EVENT
        series["window"] = min(series["window"], counts.window)
        self.held.add(row)

    def _reported(
        self, evidence: Evidence, verdict: Verdict, record: int, now: int
    ) -> Iterator[oddflow.Finding]:
        """As a finding of its own, unless it is one of many like it."""
        demand = verdict is Verdict.DEMAND
        if evidence.kind < s.SCAN and (evidence.kind >= s.PREFIX or not demand):
            why = "" if demand else doubt(evidence)
            carpet = self.carpets.of(
                Likeness(
                    evidence.vector,
                    "rise" if demand else "flood",
                    why,
                    not why and evidence.vector != s.UNKNOWN,
                    evidence.is_outgoing,
                    block_of(evidence.victim),
                )
            )
            carpet.labels = sorted({*carpet.labels, wording.vector_name(evidence) or ""})
            carpet.spoofed |= evidence.looks_spoofed
            yield from self._add_victim(carpet, evidence, evidence.onset, now, record)
            if carpet.is_wide:
                return
        yield reporting.of_series(evidence, verdict, self._settings, record, now)

    def _carpet_holding(self, counts: Counts) -> Carpet | None:
        """A series that is reported as a part of one needs no further judging."""
        if counts.kind >= s.SCAN or not counts.series["reported"]:
            return None
        return self.carpets.holding(counts.vector, counts.victim)

    def _add_victim(
        self, carpet: Carpet, counts: Counts, onset: int, now: int, record: int
    ) -> Iterator[oddflow.Finding]:
        measures = s.FLOWS, s.PACKETS, s.BYTES
        minute = tuple(counts.count(measure, 1) for measure in measures)
        usual = tuple(map(counts.usual_rate, measures))
        victim = Victim(int(counts.series["key"]), min(onset, now), now, counts.score, minute, usual)
        self.carpets.add(carpet, counts.victim, victim)
        yield from self._told(carpet, record)

    def _told(self, carpet: Carpet, record: int) -> Iterator[oddflow.Finding]:
        if carpet.is_due(clock := int(self._stream["clock"])):
            carpet.told_packets, carpet.told_at, carpet.untold = carpet.packets, clock, False
            if (finding := reporting.of_carpet(carpet, self.table, self._settings, record)) is not None:
                yield finding
        elif carpet.untold:
            self._wake_at(clock + s.SECOND)

    def _wake_at(self, time: int) -> None:
        self._stream["next_tick"] = min(self._stream["next_tick"], time)

    def _catch_up(self, record: int) -> Iterator[oddflow.Finding]:
        """Tell of the series that have been over their thresholds since they were last raised."""
        for row in sorted(self.held):
            series = self.table.rows[row]
            when, window, measure = series["untold"].tolist()
            if not (when and series["reported"]) or self.table.kinds[row] >= s.LIMIT + len(
                self._rules.limits
            ):
                continue
            series["untold"], counts = 0, Counts(self.table, row, window, measure)
            if (carpet := self._carpet_holding(counts)) is not None:
                yield from self._add_victim(carpet, counts, when, when, record)
                continue
            evidence = Evidence(
                self.table, self._rules, self._packets, (row, window, measure, 1.0), True, when
            )
            if len(evidence.records):
                yield from self._reported(evidence, Verdict.EVENT, record, when)

    def _tick(self, record: int) -> Iterator[oddflow.Finding]:
        clock, age = int(self._stream["clock"]), int(self._stream["age"])
        step = 5 * s.SECOND if age < s.MINUTE else s.MINUTE
        beat = min(step, self.silences.beat)
        self._stream["next_tick"] = (clock // beat + 1) * beat
        for row, (due, key, raised) in list(self.pending.items()):
            if clock < due <= clock + _ANSWER_WAIT:
                self._wake_at(due)
                continue
            del self.pending[row]
            if self.table.rows["key"][row] == key:
                yield from self._judged(raised, record, has_waited=True)
        for carpet in self.carpets.open.values():
            yield from self._told(carpet, record)
        yield from self.silences.findings(self.table, list(self.exporters), record)
        if clock // step == self.ticked_at // step:
            return
        self.ticked_at = clock
        yield from self._catch_up(record)
        self.carpets.forget(clock, self._settings.quiet // _MICROSECOND)
        if self.held:
            end_holds(self.table, np.array(sorted(self.held)), self._accept_after)
            self.held = {row for row in self.held if self.table.rows["held_until"][row]}
        # Periods grow with the stream, so that a young one learns soon.
        if age - self.period_age >= (10 * s.MINUTE if age > s.LEARNING[2] else step) - step // 2:
            end_period(self.table, min(self.period_starts), age - self.period_age)
            self.period_starts, self.period_age = [*self.period_starts[1:], clock], age


def _snooze(series: Any, clock: int, ratio: float) -> None:
    """Hear less often of a series that is told through another, as there may be thousands."""
    series["raised_at"] = clock + 40 * s.SECOND
    series["raised_ratio"] = ratio
