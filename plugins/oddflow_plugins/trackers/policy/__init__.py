"""The default policy: surprise decides what pages, and size how much it matters."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from typing import Literal

import attrs
import numpy as np

import oddflow
from oddflow_plugins.maths.clock import UNTIMED_STEP
from oddflow_plugins.trackers.policy import wording
from oddflow_plugins.trackers.policy.ports import (
    BAD_PACKETS,
    FAULTS,
    SHORT_OF_A_PAGE,
    Arrivals,
    Ports,
    is_loss,
    is_outage,
)

_MOST_NAMED = 10
_LEAST_SHARE, _SUBJECT_SHARE = 0.01, 0.1
"""The shares of an incident that make a series a contributor, and a subject."""
_SURVEY_ROWS = 1024
"""Rows between surveys of the peers' sizes, and before that at each power of two."""
_LEAST_UNDESCRIBED = 4
"""Series of no known measure are taken for peers only as far as this many are of one size."""
_LARGEST_SIZE = 10.0
"""That of a broken limit, which so ranks above any surprise."""
_CAUSES = ("errors", "saturation", "loss", "down", "flapping", "state down", "state flapping", "restart")
"""The last of these among an incident's departures names it."""
_LEAST_PORTS = 3
"""A device is named in place of its ports if most of them fall together, and this many."""

Measure = tuple[str, str]


class SizePolicy(oddflow.Policy):
    """Weighs a departure by its size among its peers, the series with the same measure and unit.

    The peers' size is what an eighth of them reach. A series under `small` of that needs more evidence, by
    the root of its size. No evidence counts for more than twice `no_doubt`, so one under about a thousandth
    never pages. Series that have no description are all peers, if at least four of them are large.

    An incident is `info` until a series has an evidence of 1, and then a `warning`. It is `critical` if a
    series is lost, or rises with no doubt, and its change is at least `large`. A fall that leaves traffic, as
    on a holiday, is never critical.

    A port that is full, down or flapping is critical whatever its size, as is a device that gives no data. A
    rise that stays within a known capacity is not. Nothing pages on a port that is shut down, and a rise in a
    port's errors or discards must reach `errors` and last. Where series come and go all the time, one that
    ends is not critical, and is only `info` if it came lately.
    """

    transient = ("_setup", "_columns", "_groups", "_nodes", "_nodes_of")

    small: float = oddflow.param(0.05, "The share of its peers' size under which a series counts less.", ge=0)
    large: float = oddflow.param(0.02, "The change, as a share of that size, that can be critical.", ge=0)
    no_doubt: float = oddflow.param(
        4.0, "The evidence beyond which size, not surprise, ranks a series.", ge=1
    )
    errors: float = oddflow.param(
        0.1, "The errors or discards a second under which a port never pages.", ge=0
    )
    lasting: timedelta = oddflow.param(
        timedelta(minutes=10), "How long they must last to be more than strays."
    )

    def start(self, setup: oddflow.Setup) -> None:
        self._setup = setup
        self._columns: tuple[str, ...] = ()
        self._nodes: Mapping[str, Sequence[int]] = {}
        self._nodes_of: dict[str, list[str]] = {}
        self.surveys: list[tuple[int, dict[Measure, float]]] = []
        """The latest, each with its row and the peers' sizes."""
        self.ports, self.arrivals = Ports(setup.series, self.errors), Arrivals()
        self.step = 0.0
        """The usual seconds between rows, or 0 if there are no times."""

    def observe(self, scored: oddflow.Scored, calibrated: oddflow.Calibrated) -> None:
        columns, first = scored.table.columns, scored.results.first_row
        if columns is not self._columns and columns != self._columns:
            self._columns, self._groups = columns, defaultdict(list)
            for at, name in enumerate(columns):
                if not self._setup.series(name).is_metadata:
                    self._groups[self._measure(name)].append(at)
        if scored.nodes is not self._nodes:
            self._nodes, self._nodes_of = scored.nodes, defaultdict(list)
            for node, places in scored.nodes.items():
                for at in places:
                    self._nodes_of[columns[at]].append(node)
        self.arrivals.observe(scored.table, first, self._setup.series)
        del self.surveys[:-2]
        end = first + len(scored.table)
        early = (row for row in (2**power for power in range(3, 10)) if first <= row < end)
        if first > 8 and not self.surveys:  # It has joined a running stream.
            self.surveys.append((first, self._sizes(calibrated.level[0])))
        for row in (*early, *range(max(first + -first % _SURVEY_ROWS, _SURVEY_ROWS), end, _SURVEY_ROWS)):
            self.surveys.append((row, self._sizes(calibrated.level[row - first])))
        if not self.step and scored.table.times is not None and end > 8:
            times = scored.history(max(first, 8)).times
            self.step = (
                0.0
                if times is None or len(times) < 2
                else float(np.median(np.diff(times) / np.timedelta64(1, "s")))
            )
        self.ports.observe(scored.table, calibrated.values, first, self.step or UNTIMED_STEP)

    def weigh(self, departure: oddflow.Departure) -> oddflow.Departure:
        about = self._setup.series(departure.column)
        if self.ports.is_meant(departure, about):
            return departure._replace(state="accepted", strength=0.0, size=0.0)
        if departure.kind in FAULTS:
            return departure._replace(size=_LARGEST_SIZE)
        departure = self._among_peers(departure)
        if about.port and about.measure in BAD_PACKETS:
            return self._unless_stray(departure)
        if about.port and about.is_metadata:
            return departure._replace(strength=min(departure.strength, SHORT_OF_A_PAGE), size=0.0)
        if departure.column and is_outage(departure) and self.arrivals.are_frequent(departure.first_row):
            newcomer = self.arrivals.is_newcomer(departure.column, departure.first_row)
            strength = min(departure.strength, SHORT_OF_A_PAGE) if newcomer else departure.strength
            return departure._replace(strength=strength, size=min(departure.size, self.large / 2))
        return departure

    def _unless_stray(self, departure: oddflow.Departure) -> oddflow.Departure:
        """Beside a past of zeros one error is a great surprise, so what counts is their rate now."""
        erring, sound = self.ports.erring.as_of(departure.column, departure.row)
        rows = erring - sound
        if rows >= 2 and rows * (self.step or UNTIMED_STEP) >= self.lasting.total_seconds():
            return departure
        last_row = int(min(max(erring, departure.first_row), departure.last_row))
        return departure._replace(state="back", strength=0.0, size=0.0, last_row=last_row)

    def _among_peers(self, departure: oddflow.Departure) -> oddflow.Departure:
        measure, strength = self._measure(departure.column), departure.strength
        # Of two surveys the smaller counts, so that one flood does not dwarf the rest.
        latest = [sizes.get(measure, 0.0) for row, sizes in self.surveys if row <= departure.row][-2:]
        larger = max(abs(departure.observed), abs(departure.expected))
        peers = min(latest, default=0.0) if departure.column else 0.0
        if larger < self.small * peers:
            strength = min(strength, 2 * self.no_doubt) * math.sqrt(larger / (self.small * peers))
        change = abs(departure.observed - departure.expected)
        return departure._replace(strength=strength, size=change / (peers or larger) if larger else 1.0)

    def judge(self, incident: oddflow.Incident, departures: Sequence[oddflow.Departure]) -> oddflow.Incident:
        ranked = sorted(
            departures, key=lambda member: (self._rank(member), self._weight(member)), reverse=True
        )
        silent_ports = [member for member in ranked if member.kind == "silence" and self._rank(member) >= 0]
        if (
            silent_ports
            and self._setup.series(ranked[0].column).measure != "uptime"
            and self.ports.whole_devices((self._setup.series(member.column) for member in silent_ports), 2)
        ):  # A device that gives no data comes before the faults that its ports have afterwards.
            ranked.insert(0, ranked.pop(ranked.index(silent_ports[0])))
        lead, total = ranked[0], sum(map(self._weight, ranked)) or 1.0
        named = [(member, self._weight(member) / total) for member in ranked if _names_a_series(member)]
        if lead.column == wording.EVERYTHING:  # Its last bin was cut short, and its forecasts are stale.
            named = []
        main = [
            member
            for member, share in named
            if member is lead or member.strength >= 1 or share >= _SUBJECT_SHARE
        ]
        nodes = list(dict.fromkeys(node for member in main for node in self._nodes_of.get(member.column, ())))
        silent = self._what_is_silent(ranked, nodes)
        devices, of_devices = self._devices(ranked)
        whole = f"No data from {silent}" if silent else of_devices
        severity = max(map(self._severity, ranked), key=oddflow.Incident.SEVERITIES.index)
        series = [("series", member.column) for member in main[:_MOST_NAMED]]
        of_nodes = [("node", node) for node in nodes[:_MOST_NAMED]]
        voted = {*nodes, *incident.nodes}
        importance = math.hypot(
            *(min(member.strength, self.no_doubt) * min(member.size, _LARGEST_SIZE) for member in ranked)
        )
        importance += lead.strength >= 1 and is_outage(lead)  # Even a small loss matters more than a burst.
        return attrs.evolve(
            incident,
            contributors=tuple(
                oddflow.Contributor(member.column, member.observed, member.expected, share)
                for member, share in named[:_MOST_NAMED]
                if share >= _LEAST_SHARE or member in main
            ),
            nodes=tuple(node for node in self._nodes if node in voted) if voted else (),
            details={**incident.details, "accepted": True} if lead.state == "accepted" else incident.details,
            importance=float(f"{importance:.4g}"),
            severity="critical" if devices and lead.kind == "silence" else severity,
            kind=wording.kind_of(lead),
            summary=wording.summary(
                [(m, self._setup.series(m.column)) for m in (lead, *(m for m in main if m is not lead))],
                whole,
                self._lasted(incident, lead),
            ),
            subjects=tuple(
                {"field": field, "value": value, "role": "affected"}
                for field, value in (of_nodes + devices + series if silent else devices + series + of_nodes)
            ),
        )

    def _measure(self, column: str) -> Measure:
        about = self._setup.series(column)
        return about.measure, about.unit

    def _sizes(self, levels: np.ndarray) -> dict[Measure, float]:
        sizes = {}
        for measure, places in self._groups.items():
            ordered = -np.sort(-np.nan_to_num(np.abs(levels[places])))
            rank = max(len(ordered) // 8, 0 if measure[0] else _LEAST_UNDESCRIBED - 1)
            if len(ordered) > max(rank, 1):
                sizes[measure] = ordered.item(rank)
        return sizes

    def _rank(self, member: oddflow.Departure) -> int:
        """Causes come before their effects: a restart, a port's state, its loss, then its other faults."""
        if member.column == wording.EVERYTHING and member.kind == "silence":
            return len(_CAUSES)
        about = self._setup.series(member.column)
        if member.kind in FAULTS:
            by_state = about.measure in ("state", "uptime")
            cause = "restart" if about.measure == "uptime" else "state " * by_state + member.kind
        else:
            carries = about.port and about.measure in ("traffic", "packets")
            cause = "loss" if carries and is_loss(member, about) else ""
        return _CAUSES.index(cause) if cause in _CAUSES else -1

    def _devices(self, ranked: Sequence[oddflow.Departure]) -> tuple[list[tuple[str, str]], str | None]:
        """The devices that an incident befalls as a whole, as subjects; and the words for that, if any."""
        lead, about = ranked[0], self._setup.series(ranked[0].column)
        if about.measure == "uptime" and lead.kind == "down":
            restarted = (self._setup.series(member.column) for member in ranked if member.kind == "down")
            names, words = [each.device for each in restarted if each.measure == "uptime"], "{} restarted"
        elif about.port and lead.kind == "silence":
            silent = (self._setup.series(member.column) for member in ranked if member.kind == "silence")
            names, words = self.ports.whole_devices(silent, 2), "No data from {}"
        elif about.port and lead.kind not in FAULTS and self.ports.devices > 1:
            falls = (
                member for member in ranked if member.observed < member.expected and member.strength >= 1
            )
            fallen = (self._setup.series(member.column) for member in falls)
            names = self.ports.whole_devices(fallen, _LEAST_PORTS) if lead.observed < lead.expected else []
            words = f"Traffic {'stopped' if is_outage(lead) else 'fell'} on most ports of {{}}"
        else:
            return [], None
        listed = ", ".join(names[:_MOST_NAMED]) + f" and {len(names) - _MOST_NAMED:,} more" * (
            len(names) > _MOST_NAMED
        )
        return [("device", name) for name in names[:_MOST_NAMED]], words.format(listed) if names else None

    def _weight(self, member: oddflow.Departure) -> float:
        """Surprise decides among mild departures, and size among those that leave no doubt."""
        surprise = min(member.strength, self.no_doubt * (member.strength / self.no_doubt) ** 0.25)
        # A series that has stopped is the cause, and those that take up its load are effects.
        cause = 4 if member.strength >= 1 and is_outage(member) else 1
        return float(cause * surprise * (member.size + 1e-9) ** (min(member.strength, 1.0) / 2))

    def _severity(self, member: oddflow.Departure) -> Literal["info", "warning", "critical"]:
        if member.strength < 1:
            return "info"
        kind, about = wording.kind_of(member), self._setup.series(member.column)
        if kind in FAULTS:  # Errors are critical once they leave no doubt. A restart is over already.
            mild = about.measure == "uptime" or (kind == "errors" and member.strength < self.no_doubt)
            return "warning" if mild else "critical"
        has_room = member.expected < member.observed <= (about.capacity or -math.inf)
        if has_room or (about.port and about.measure in BAD_PACKETS):
            return "warning"
        grave = kind in ("outage", "silence") or (kind != "fall" and member.strength >= self.no_doubt)
        return "critical" if grave and member.size >= self.large else "warning"

    def _lasted(self, incident: oddflow.Incident, lead: oddflow.Departure) -> str | None:
        if incident.state == "open":
            return None
        rows = lead.last_row - lead.first_row + 1
        if lead.kind in FAULTS or wording.kind_of(lead) == "outage":  # Others may have been away for longer.
            return wording.duration(rows * self.step) if self.step else f"{rows:,} row{'s' * (rows != 1)}"
        if isinstance(incident.start, str) and isinstance(incident.end, str):
            span = datetime.fromisoformat(incident.end) - datetime.fromisoformat(incident.start)
            return wording.duration(max(span.total_seconds(), 0) + self.step)
        rows = incident.last_row - incident.first_row + 1
        return f"{rows:,} row{'s' * (rows != 1)}"

    def _what_is_silent(self, members: Sequence[oddflow.Departure], nodes: Sequence[str]) -> str | None:
        if members[0].kind != "silence":
            return None
        if members[0].column == wording.EVERYTHING:
            return "any series"
        silent = Counter(
            node
            for member in members
            if member.kind == "silence"
            for node in self._nodes_of.get(member.column, ())
        )
        whole = [node for node in nodes[:_MOST_NAMED] if silent[node] == len(self._nodes[node])]
        more = f" and {len(nodes) - len(whole):,} more" * (len(nodes) > len(whole))
        return f"node{'s' * (len(whole) > 1)} {', '.join(whole)}{more}" if whole else None


def _names_a_series(member: oddflow.Departure) -> bool:
    """An alarm is recorded under some series even where none has moved."""
    return bool(member.column and (member.kind or member.observed != member.expected or not member.observed))
