"""The default tracker: incidents that are about some series or hosts, and last until those are back."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, Literal

import attrs

import oddflow
from oddflow_plugins.maths.columns import places_in
from oddflow_plugins.trackers.hosts import Hosts
from oddflow_plugins.trackers.policy.wording import EVERYTHING
from oddflow_plugins.trackers.series.grouping import Episode, Grouping
from oddflow_plugins.trackers.series.silence import Silences
from oddflow_plugins.trackers.series.timing import Timing, rows_in

_LAPSE_ROWS = 100
_LONGEST_LINGER = 3 * 3600.0
_SILENCE = "(silence)"
"""The source of the departures that it finds itself."""


class SeriesTracker(oddflow.Tracker):
    """Groups departures, series that fall silent and hosts' findings into incidents, for the policy to judge.

    Departures that begin together are one incident. One that has several series also spreads to those that
    soon follow, unless they are far worse or are its first outage. All others are open side by side.

    Descriptions come before timing. A port's series are one incident, as are a device that is silent or
    restarts, the two ends of a link, and a lost port with those that take its load, which ends when that port
    is back. Other devices stay apart, unless `several` move the same way together.
    """

    state_version = 2
    transient = ("_setup", "alarms", "peers")

    together: int = oddflow.param(3, "Rows within which departures begin together.", ge=0)
    several: int = oddflow.param(3, "Series that make an incident broad enough to spread.", ge=1)
    spread: int = oddflow.param(15, "Rows after its latest series within which another is its effect.", ge=0)
    worse: float = oddflow.param(
        3.5, "Times its evidence at which a later series is an event of its own.", ge=1
    )
    linger: int = oddflow.param(
        24,
        "Rows, but at most three hours, for which it waits once it is over, so a flap is one incident.",
        ge=0,
    )
    ignore: tuple[str, ...] = oddflow.param((), "Detectors that make no incident unless another agrees.")
    silence: bool = oddflow.param(
        True, "Whether missing values, beyond a series' usual gaps, make incidents."
    )
    advisory: tuple[str, ...] = oddflow.param(
        ("burst", "seasonal", "shift", "baseline", "relation"),
        "Beside a detector of records, these page only for a loss of traffic or for the series of a key.",
    )

    def start(self, setup: oddflow.Setup) -> None:
        self._setup = setup
        self.grouping, self.timing, self.silences = (
            Grouping(self, setup.merge_gap, setup.series),
            Timing(),
            Silences(),
        )
        self.hosts = Hosts(self, setup, self.advisory)
        self.columns: tuple[str, ...] = ()
        self.detectors: tuple[str, ...] = ()
        self.last_id = -1
        self.accepted: set[tuple[str, str]] = set()
        """Departures, by series and source, that an operator has accepted and that have not ended yet."""
        self.alarms = self.peers = oddflow.Stateful()
        """Version 1 had these two parts, and saved state is read into what stands in its place."""

    def migrate(self, state: dict[str, Any], version: int) -> dict[str, Any]:
        """Version 1 also followed alarms and kept the sizes of peers."""
        return state

    def take_findings(
        self, findings: Sequence[tuple[str, oddflow.Finding]], records: oddflow.Records
    ) -> list[oddflow.Incident] | None:
        return self.hosts.beside(self._open()) if self.hosts.take(findings, records) else None

    def track(self, scored: oddflow.Scored) -> list[oddflow.Incident]:
        if not scored.results.detectors:
            return self.hosts.beside([], scored.results)
        self._survey(scored)
        closed: list[Episode] = []
        updates = sorted(
            self._updates(scored), key=lambda pair: (pair[1].row, pair[1].state == "open", -pair[1].strength)
        )
        for row, pairs in itertools.groupby(updates, lambda pair: pair[1].row):
            closed += self.grouping.close_before(row)
            linger = min(self.linger, round(rows_in(_LONGEST_LINGER, self.timing.step_at(row, scored))))
            for source, update in pairs:
                self._add(source, update, linger, scored)
        closed += self.grouping.close_before(self.timing.next_row)
        closed.sort(key=lambda episode: (episode.last_row + episode.linger, episode.id))
        of_table = [self._incident(episode, "closed") for episode in closed] + self._open()
        return self.hosts.beside(of_table, scored.results)

    def idle(self, seconds: float) -> list[oddflow.Incident] | None:
        update = self.silences.idle(seconds, self.timing) if self.silence and self.columns else None
        if update is not None:
            self._add(_SILENCE, update, self.linger, None)
        return self.hosts.beside(self._open()) if self.hosts.idle(seconds) or update is not None else None

    def accept(self, id: int) -> list[oddflow.Incident] | None:
        key = next((key for key, episode in self.grouping.episodes.items() if episode.id == id), None)
        if key is None:
            return None
        episode = self._until_now(self.grouping.close(key))
        self.accepted.update(episode.away)
        episode.members = {
            name: member._replace(state="accepted") for name, member in episode.members.items()
        }
        return self.hosts.beside([self._incident(episode, "closed"), *self._open()])

    def _survey(self, scored: oddflow.Scored) -> None:
        columns = scored.table.columns
        if columns is not self.columns and columns != self.columns:
            self.silences.rearrange(places_in(self.columns, columns))
            self.grouping.drop(gone := set(self.columns) - set(columns))
            self.accepted = {key for key in self.accepted if key[0] not in gone}
        self.columns, self.detectors = columns, scored.results.detectors
        self.timing.advance(scored)

    def _updates(self, scored: oddflow.Scored) -> Iterator[tuple[str, oddflow.Departure]]:
        ignored = set(self.ignore)
        for name, updates in scored.departures.items():
            heard = (
                update for update in updates if not update.detectors or not ignored >= set(update.detectors)
            )
            yield from ((name, update) for update in heard)
        if self.silence:
            patience = self._setup.accept_after.total_seconds()
            for update in self.silences.departures(scored, self.timing.step, patience):
                yield _SILENCE, self._setup.policy.weigh(update)

    def _add(
        self, source: str, update: oddflow.Departure, linger: int, scored: oddflow.Scored | None
    ) -> None:
        row, silent = update.row, source == _SILENCE
        if (key := (update.column, source)) in self.accepted:
            begins = update.first_row >= row - self.together and not silent
            if begins or update.state != "open":
                self.accepted.remove(key)
            if not begins:
                return
        hour = (
            round(rows_in(3600, self.timing.step_at(row, scored)))
            if self._setup.series(update.column).port
            else 0
        )
        episode = self.grouping.add(source, update, linger, hour, math.inf if silent else row + _LAPSE_ROWS)
        if episode is None:
            return
        if episode.start_row < 0 or (episode.first_row == update.first_row != episode.start_row):
            episode.start_row, episode.start = (
                episode.first_row,
                self.timing.moment(episode.first_row, scored),
            )
        if episode.end_row != episode.last_row:
            episode.end_row, episode.end = episode.last_row, self.timing.moment(episode.last_row, scored)
        # An id is the row that first made the incident known, so an alarm that came late gives way.
        at = -1 if scored is None else row - scored.results.first_row
        prompt = scored is None or bool(scored.prompt[at] or not scored.results.alarm[at])
        if episode.id < 0 or (prompt and not episode.prompt and update.last_row == row):
            episode.id = self.last_id = max(update.first_row if silent else row, self.last_id + 1)
            episode.prompt = prompt
        episode.detectors.update(update.detectors)
        if scored is not None and not silent and row == update.last_row:
            _note_row(episode, scored, at)

    def _open(self) -> list[oddflow.Incident]:
        return [
            self._incident(self._until_now(episode), "open") for episode in self.grouping.episodes.values()
        ]

    def _until_now(self, episode: Episode) -> Episode:
        """One whose series are still away reaches to the latest row, or a silence to the clock."""
        row = self.timing.next_row - 1
        waited = math.floor(self.silences.clock.told) if EVERYTHING in episode.members else 0
        if episode.away and (waited or row > episode.last_row):
            end = self.timing.moment(row, None, waited)
            return attrs.evolve(episode, last_row=max(episode.last_row, row), end=end)
        return episode

    def _incident(self, episode: Episode, state: Literal["open", "closed"]) -> oddflow.Incident:
        voters = [name for name in self.detectors if name in episode.detectors]
        incident = oddflow.Incident(
            id=episode.id,
            start=episode.start,
            end=episode.end,
            first_row=episode.first_row,
            last_row=episode.last_row,
            peak_row=min(max(episode.peak_row, episode.first_row), episode.last_row),
            score=episode.score or 0.0,
            detectors=(*voters, *sorted(episode.detectors.difference(voters))),
            contributors=(),
            nodes=tuple(episode.nodes),
            details={"recovering": True} if state == "open" and episode.pages and not episode.away else {},
            state=state,
        )
        judged: oddflow.Incident = self._setup.policy.judge(incident, list(episode.members.values()))
        return judged


def _note_row(episode: Episode, scored: oddflow.Scored, at: int) -> None:
    """Keep an abnormal row's score if it is the highest, and who alarmed in it."""
    results = scored.results
    score = results.score.item(at)
    if score == score and (episode.score is None or score > episode.score):
        episode.peak_row, episode.score = results.first_row + at, score
    if scored.by_vote:
        episode.detectors.update(itertools.compress(results.detectors, results.alarms[at].tolist()))
        if scored.node_alarms is not None:
            episode.nodes.update(itertools.compress(scored.nodes, scored.node_alarms[at].tolist()))
