"""The default tracker: incidents that are about some series, and last until those are back."""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

import oddflow
from oddflow_plugins.trackers.hosts import Hosts
from oddflow_plugins.trackers.series.alarms import FLICKER_GAP, Alarms
from oddflow_plugins.trackers.series.describing import Nodes, incident_of, size_of
from oddflow_plugins.trackers.series.grouping import EVERYTHING, Episode, Grouping
from oddflow_plugins.trackers.series.peers import Peers
from oddflow_plugins.trackers.series.silence import Silences
from oddflow_plugins.trackers.series.timing import Timing, rows_in

_BAR, _BAR_GROWTH = 1.03, 0.128
_LINGER_ROWS, _LONGEST_LINGER_ROWS = 14, 60
_LAPSE_ROWS = 100
_SMALL_SIZE, _TRIFLING_SIZE, _TRIFLING_CHANGE = 0.05, 1e-3, 0.005
_OWN = _ALARMS, _FLICKERING, _SILENCE = "(alarms)", "(flickering alarms)", "(silence)"
"""The sources of departures other than detectors."""


class SeriesTracker(oddflow.Tracker):
    """Makes incidents that name their series, last until those are back, and page only on strong evidence.

    It works from departures: those that detectors report, those that it finds behind other detectors'
    alarms, and series that fall silent. Departures that begin together are one incident, and others are open
    side by side. An incident pages once

        (Σ strength^1.3)^(1/1.3) ≥ 1.03 · columns^0.128 / sensitivity

    and is `info` until then. Soon after other pages it needs up to 1.8 times as much. A series under a
    twentieth of the large ones that measure the same thing adds less, by the root of its size, and one under
    a thousandth next to nothing. It is `critical` if one series is lost or is at four times the bar, and its
    change is at least a fiftieth of those large ones.
    """

    transient = ("_setup", "_nodes")

    ignore: tuple[str, ...] = oddflow.param((), "Detectors whose alarms make no incident.")
    silence: bool = oddflow.param(
        True, "Whether missing values, beyond a series' usual gaps, make incidents."
    )
    advisory: tuple[str, ...] = oddflow.param(
        ("burst", "seasonal", "shift", "baseline", "relation"),
        "Beside a detector of records, these page only for a loss of traffic or for the series of a key.",
    )

    def start(self, setup: oddflow.Setup) -> None:
        self._setup, self._nodes = setup, Nodes({}, ())
        self.grouping, self.alarms, self.peers, self.timing = Grouping(), Alarms(), Peers(), Timing()
        self.silences = Silences()
        self.columns: tuple[str, ...] = ()
        self.last_id = -1
        self.hosts = Hosts(self, setup, self.advisory)

    def take_findings(
        self, findings: Sequence[tuple[str, oddflow.Finding]], records: oddflow.Records
    ) -> list[oddflow.Incident] | None:
        return self.hosts.beside(self._open()) if self.hosts.take(findings, records) else None

    def track(self, scored: oddflow.Scored) -> list[oddflow.Incident]:
        if not scored.results.detectors:
            return self.hosts.beside([], scored.results)
        self._survey(scored)
        closed: list[Episode] = []
        for row, news in itertools.groupby(sorted(self._news(scored), key=_row), _row):
            closed += self.grouping.close_before(row)
            for source, told in itertools.groupby(news, operator.itemgetter(0)):
                self._add(source, row, (one for _, one in told), scored)
        closed += self.grouping.close_before(self.timing.next_row)
        closed.sort(key=lambda one: (one["last_row"] + one["gap"], one["facts"]["id"]))
        of_table = [incident_of(one, self._nodes, "closed") for one in closed] + self._open()
        return self.hosts.beside(of_table, scored.results)

    def idle(self, seconds: float) -> list[oddflow.Incident] | None:
        news = self.silences.idle(seconds, self.timing) if self.silence and self.columns else None
        if news is not None:
            self._add(_SILENCE, news.row, [news], None)
        return self.hosts.beside(self._open()) if self.hosts.idle(seconds) or news is not None else None

    def _survey(self, scored: oddflow.Scored) -> None:
        columns = scored.table.columns
        if columns is not self.columns and columns != self.columns:
            places = {name: at for at, name in enumerate(self.columns)}
            self.silences.rearrange(np.array([places.get(name, -1) for name in columns], np.intp))
            self.grouping.drop(places.keys() - set(columns))
        if self._nodes.places is not scored.nodes:
            self._nodes = Nodes(scored.nodes, columns)
        self.columns = columns
        self.timing.advance(scored)
        self.peers.survey(scored)

    def _news(self, scored: oddflow.Scored) -> Iterator[tuple[str, oddflow.Departure]]:
        setup = self._setup
        patience = rows_in(setup.accept_after.total_seconds(), self.timing.step)
        for name, news in scored.departures.items():
            yield from ((name, one) for one in news)
        passed = {*self.ignore, *scored.departures}
        if (voters := np.array([name not in passed for name in scored.results.detectors])).any():
            bar = self._bar * setup.sensitivity
            for one, flickers in self.alarms.departures(scored, voters, setup.merge_gap, patience, bar):
                yield _FLICKERING if flickers else _ALARMS, one
        if self.silence:
            yield from ((_SILENCE, one) for one in self.silences.departures(scored, patience))

    @property
    def _bar(self) -> float:
        return float(_BAR * len(self.columns) ** _BAR_GROWTH / self._setup.sensitivity)

    def _add(
        self, source: str, row: int, told: Iterable[oddflow.Departure], scored: oddflow.Scored | None
    ) -> None:
        """Take what one source tells in one row."""
        gaps, lapses = self._gaps(source, row, scored), math.inf if source in _OWN else row + _LAPSE_ROWS
        # An id is the row that first made the incident known, so an alarm that came late gives way.
        of_alarm = scored is not None and source in (_ALARMS, _FLICKERING)
        prompt = scored is None or not of_alarm or bool(scored.prompt[row - scored.results.first_row])
        bar, noted = self._bar, None
        for news in told:
            peers = self.peers.level(news.column, row)
            news = _weighed(news, peers, None if source == _SILENCE else bar)
            episode = self.grouping.add(source, news, *gaps, lapses)
            if not (facts := episode["facts"]):
                start, step = (
                    self.timing.moment(episode["first_row"], scored),
                    self.timing.step_at(row, scored),
                )
                facts |= {"start": start, "step": step, "detectors": (), "nodes": (), "sizes": {}}
                facts |= {"peak_row": news.peak_row, "score": None, "prompt": None, "end_row": None}
            member = episode["members"][news.column]
            facts["sizes"][news.column] = (
                size_of(member["observed"], member["expected"], peers)
                if news.observed or news.expected
                else 1.0
            )
            if facts["end_row"] != episode["last_row"]:
                facts |= {
                    "end_row": episode["last_row"],
                    "end": self.timing.moment(episode["last_row"], scored),
                }
            if facts["prompt"] is None or (prompt and not facts["prompt"]):
                self.last_id = max(news.first_row if source == _SILENCE else row, self.last_id + 1)
                facts |= {"id": self.last_id, "prompt": prompt}
            if source not in _OWN and source not in facts["detectors"]:
                facts["detectors"] += (source,)
            if scored is not None and source != _SILENCE and row == news.last_row and facts is not noted:
                _note_row(noted := facts, scored, row, of_alarm)

    def _gaps(self, source: str, row: int, scored: oddflow.Scored | None) -> tuple[int, int]:
        """The rows for which an episode lingers with this news, and the most if it spreads for long."""
        least = self._setup.merge_gap
        if source in (_ALARMS, _FLICKERING):
            return max(least, FLICKER_GAP * (source == _FLICKERING)), 0
        hour = rows_in(3600, self.timing.step_at(row, scored))
        return max(least, min(_LINGER_ROWS, round(3 * hour))), min(_LONGEST_LINGER_ROWS, round(hour))

    def _open(self) -> list[oddflow.Incident]:
        """One whose series are still away reaches to the latest row, or a silence to the clock."""
        incidents, row = [], self.timing.next_row - 1
        for one in self.grouping.episodes.values():
            waited = math.floor(self.silences.clock.told) if EVERYTHING in one["members"] else 0
            if one["away"] and (waited or row > one["last_row"]):
                facts = one["facts"] | {"end": self.timing.moment(row, None, waited)}
                one = Episode(**{**one, "last_row": max(one["last_row"], row), "facts": facts})
            incidents.append(incident_of(one, self._nodes, "open"))
        return incidents


def _row(item: tuple[str, oddflow.Departure]) -> int:
    return item[1].row


def _weighed(news: oddflow.Departure, peers: float, bar: float | None) -> oddflow.Departure:
    """With its strength in units of `bar`, and less if it is small. A silence has no bar, and no size."""
    row, column, state, first_row, last_row, peak_row, strength, observed, expected, *words = news
    strength, larger = strength / (bar or 1.0), max(abs(observed), abs(expected))
    if (bar and abs(observed - expected) < _TRIFLING_CHANGE * larger) or larger < _TRIFLING_SIZE * peers:
        strength = 0.02 * strength / (1 + strength)
    elif bar and larger < _SMALL_SIZE * peers:
        strength *= math.sqrt(larger / (_SMALL_SIZE * peers))
    span = min(first_row, row), last_row, peak_row
    return oddflow.Departure(row, column, state, *span, strength, observed, expected, *words)


def _note_row(facts: dict[str, Any], scored: oddflow.Scored, row: int, of_alarm: bool) -> None:
    """Keep an abnormal row's score if it is the highest, and who alarmed in it."""
    results = scored.results
    at = row - results.first_row
    score = results.score.item(at)
    if score == score and (facts["score"] is None or score > facts["score"]):
        facts |= {"peak_row": row, "score": score}
    voted = {*facts["detectors"], *itertools.compress(results.detectors, results.alarms[at].tolist())}
    facts["detectors"] = tuple(name for name in results.detectors if name in voted) or results.detectors
    if of_alarm and scored.node_alarms is not None:
        voting = itertools.compress(scored.nodes, scored.node_alarms[at].tolist())
        facts["nodes"] = tuple(dict.fromkeys((*facts["nodes"], *voting)))
