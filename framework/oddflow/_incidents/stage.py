"""Runs the manifest's tracker on the table's rows and the decisions on them, and tells what has changed."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np

from oddflow._core.buffers import RowBuffer
from oddflow._core.contract.data import Chunk, Departure, Floats
from oddflow._core.contract.messages import Journal
from oddflow._core.contract.records import Finding, Records
from oddflow._core.contract.results import Incident, Results
from oddflow._core.contract.scored import Scored
from oddflow._core.contract.stateful import Stateful, restore, snapshot
from oddflow._core.detection.fusion import Decisions
from oddflow._core.manifest import Manifest
from oddflow._core.snapshots import Entries, Entry
from oddflow._incidents.details import Details
from oddflow._incidents.handover import Handover, from_draft
from oddflow._incidents.path import EvidencePath
from oddflow._incidents.trackers import Trackers
from oddflow._incidents.unvoting import UnvotingDetector
from oddflow._incidents.view import DetectionView

_HISTORY_ROWS, _LEAST_HISTORY_ROWS, _HISTORY_CELLS = 288, 32, 2**22
_ROWS = ("first_row", "last_row", "peak_row")


class IncidentStage(Stateful):
    """Its state is the checkpoint's entry `incidents`. With `live`, it tells of open incidents too."""

    state_version = 3

    def __init__(self, manifest: Manifest, journal: Journal, live: bool, watching: bool = False) -> None:
        self._manifest, self._live, self._watching = manifest, live, watching
        self.path = EvidencePath(manifest, journal)
        self.trackers = Trackers(manifest, journal, watching, self.path.policy)
        self._voters = manifest.voting_detectors
        self.unvoting = [
            UnvotingDetector(spec, manifest, journal, watching) for spec in manifest.unvoting_detectors
        ]
        """The pipeline saves these, each under its own key."""
        self._kinds = {spec.name: spec.build().departure_kind for spec in manifest.detectors}
        self._view: DetectionView | None = None
        self.history = RowBuffer()
        self.details, self.handover = Details(), Handover()
        self._rows_seen = 0
        self._open: list[Incident] = []
        self._announced: dict[int, Incident] = {}
        """The open incidents, as they were last told."""

    def start(self, view: DetectionView) -> None:
        """Before the first rows, before saved state is put back, and whenever the columns change."""
        self._view = view
        self._depth = min(max(_HISTORY_CELLS // len(view.columns), _LEAST_HISTORY_ROWS), _HISTORY_ROWS)

    def add_rows(self, table: Chunk) -> None:
        """The table's next rows, before the detectors get them."""
        self.history.add(table)
        for detector in self.unvoting:
            detector.step(table)

    def update(self, decisions: Decisions, results: Results | None, last: bool) -> list[Incident]:
        """Take the rows that have become final, perhaps none. The sinks get `results` afterwards."""
        assert self._view is not None
        told = []
        if results is not None:
            end = results.first_row + len(results)
            scored = self.path.step(self._scored(decisions, results))
            told = self._settled(self.trackers.track(scored), scored)
            self.history.forget_before(end - self._depth - 1)
            for detector in self.unvoting:
                detector.forget_before(end)
        return self.finish(told) if last else self._told(told)

    def take_unscored(self, results: Results) -> list[Incident]:
        """The next rows of a manifest whose detectors all take records."""
        table = results.table
        assert table is not None
        scored = Scored(table, results, results.alarm, lambda row: table[: row - results.first_row + 1])
        return self._told(self._settled(self.trackers.track(scored), scored))

    def take_findings(self, findings: Sequence[tuple[str, Finding]], records: Records) -> list[Incident]:
        """Like `idle`, it may come before `start`."""
        given = self.trackers.take_findings(findings, records)
        return [] if given is None else self._told(self._settled(given, None))

    def idle(self, seconds: float) -> list[Incident]:
        """Under `watch`: nothing has arrived for this much longer."""
        given = self.trackers.idle(seconds, has_rows=self._view is not None)
        return [] if given is None else self._told(self._settled(given, None))

    def accept(self, id: int) -> list[Incident]:
        """Close an open incident as the new normal, if the tracker can."""
        series = [part.column for known in self._open if known.id == id for part in known.contributors]
        if (given := self.trackers.accept(id)) is None:
            return []
        self.path.follower.accept(series)
        return self._told(self._settled(given, None))

    def load(self, entries: Entries, history: Chunk | None) -> None:
        if "incidents" in entries:
            restore(self, *entries["incidents"])
        self.path.load(entries, history, self._open)
        self.path.forget_edited(entries)

    def finish(self, closed: list[Incident]) -> list[Incident]:
        """The stream has ended. A flow may have ended after its last row, but no incident does."""
        for incident in self._open:
            rows: Any = {name: min(getattr(incident, name), max(self._rows_seen - 1, 0)) for name in _ROWS}
            closed.append(
                attrs.evolve(incident, state="closed", **rows if incident.origin == "records" else {})
            )
        self._open = []
        return closed + self._changes(closed, []) if self._live else closed

    def get_state(self) -> dict[str, Any]:
        return {
            "trackers": self.trackers,
            "history": self.history,
            "details": self.details,
            "handover": self.handover,
            "rows_seen": self._rows_seen,
            "open": [incident.to_dict() for incident in self._open],
            "announced": [incident.to_dict() for incident in self._announced.values()],
        }

    def set_state(self, state: dict[str, Any]) -> None:
        self._open = [Incident.from_dict(fields) for fields in state["open"]]
        self._announced = {fields["id"]: Incident.from_dict(fields) for fields in state["announced"]}
        self._rows_seen = state.get("rows_seen", 2**62)
        if self.trackers.replaced:
            self.handover = Handover(self._open)

    def migrate(self, state: dict[str, Any], version: int) -> dict[str, Any]:
        """Version 2 had one tracker. Version 1 had one run of alarms, `draft`, in its place."""
        if version == 1:
            draft = state["draft"]
            held = (
                [] if draft is None else [from_draft(draft, state["detectors"]).to_dict() | {"state": "open"}]
            )
            state = {"use": None, "tracker": None, "open": held, "announced": [*state["announced"].values()]}
        self.trackers.set_state({"use": state["use"], "own": state["tracker"], "open": state["open"]})
        return state

    def without_grouping(self, entry: Entry) -> Entry:
        """The entry of the detectors of records once held their incidents too: pass those to the tracker."""
        tree, arrays = entry
        grouping = {name: part for name, part in tree["state"].items() if name != "detectors"}
        if grouping and isinstance(heir := getattr(self.trackers.of_findings, "hosts", None), Stateful):
            restore(heir, tree | {"state": grouping}, arrays)
        return tree | {"state": {"detectors": tree["state"]["detectors"]}}, arrays

    def _told(self, closed: list[Incident]) -> list[Incident]:
        return closed + self._changes(closed, self._foreseen()) if self._live else closed

    def _settled(self, incidents: list[Incident], scored: Scored | None) -> list[Incident]:
        """Keep the open ones of the tracker's answer, and give the rest."""
        if scored is not None:
            self._rows_seen = scored.results.first_row + len(scored.results)
        incidents = self._completed(incidents, scored, self.details, self.handover)
        self._open = [incident for incident in incidents if incident.state == "open"]
        return [incident for incident in incidents if incident.state == "closed"]

    def _completed(
        self, incidents: list[Incident], scored: Scored | None, details: Details, handover: Handover
    ) -> list[Incident]:
        if self._view is not None:
            results = None if scored is None else scored.results
            incidents = details.added(incidents, results, self.history, self._view)
        return handover.merged(incidents, scored, self._manifest.settings.merge_gap)

    def _foreseen(self) -> list[Incident]:
        """The incidents that are open if the rows that are not final yet stay as they were on arrival."""
        if self._view is None:
            return self._open
        early = self._view.early()
        end = early.first_row + len(early.status)
        if not (
            early.alarm.any()
            or self._unvoted(end)
            or any(self._view.departures(early.first_row, end).values())
        ):
            # A silence that the clock has raised is among them, and rows that wait do not end it yet.
            return self._open
        path = EvidencePath(self._manifest, None)
        path.load(self.path.save())
        twin = Trackers(self._manifest, None, self._watching, path.policy)
        restore(twin, *snapshot(self.trackers))
        table = self.history.between(early.first_row, end)
        assert table is not None
        votes = (early.scores, early.alarms, early.thresholds, early.extras)
        decided = (early.status, early.score, early.alarm, early.threshold)
        results = Results(
            early.first_row, table.times, *decided, self._view.detectors, *votes, levels=self._view.levels
        )
        scored = path.step(self._scored(early, results))
        parts = copy.copy(self.details), copy.deepcopy(self.handover)
        incidents = self._completed(twin.track(scored), scored, *parts)
        return [attrs.evolve(incident, state="open") for incident in incidents]

    def _changes(self, closed: list[Incident], now_open: list[Incident]) -> list[Incident]:
        """The open incidents that are new or have changed, and those that have ceased to be."""
        before, self._announced = self._announced, {incident.id: incident for incident in now_open}
        gone = before.keys() - self._announced.keys() - {incident.id for incident in closed}
        withdrawn = [attrs.evolve(before[id], state="withdrawn") for id in sorted(gone)]
        return withdrawn + [incident for incident in now_open if before.get(incident.id) != incident]

    def _rows(self, first: int, results: Results) -> Chunk:
        """A fitted model may still decide its last training rows, which it has not kept: they are missing."""
        assert self._view is not None
        end = first + len(results)
        kept = results.table or self.history.between(first, end)
        if kept is not None and len(kept) == end - first:
            return kept
        values = np.full((end - first, len(self._view.columns)), np.nan)
        if kept is not None:
            values[kept.rows - first] = kept.values
        return Chunk(values, self._view.columns, results.times, rows=np.arange(first, end))

    def _unvoted(self, end: int) -> dict[str, list[Departure]]:
        return {detector.name: found for detector in self.unvoting if (found := detector.departures(end))}

    def _scored(self, decisions: Decisions, results: Results) -> Scored:
        view, history, first = self._view, self.history, results.first_row
        assert view is not None
        table = self._rows(first, results)
        given = view.departures(first, first + len(results))
        unvoted = self._unvoted(first + len(results))
        verdicts = {name: view.verdicts(at, results) for at, name in enumerate(view.detectors)}

        def at_row(figure: str) -> Callable[[int, int], Floats | None]:
            cells = [getattr(said, figure) for said in verdicts.values()]
            return lambda detector, row: None if cells[detector] is None else cells[detector][row - first]

        for name in given.keys() & verdicts.keys():
            verdicts[name].departures = given[name]
        return Scored(
            table,
            results,
            decisions.early_alarm,
            lambda row: history.between(row - self._depth, row + 1) or table[row - first :][:1],
            {name: updates for name, updates in given.items() if name in self._voters} | unvoted,
            view.nodes,
            decisions.node_alarms,
            at_row("share"),
            at_row("expected"),
            functools.cache(lambda detector: view.read_by(np.arange(len(view.detectors)) == detector)),
            {name: verdicts[name] for name in self._voters},
            self._kinds,
            self.path.by_vote,
        )
