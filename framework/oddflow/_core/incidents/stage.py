"""Runs the manifest's tracker on the table's rows and the decisions on them, and tells what has changed."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Iterable
from typing import Any

import attrs
import numpy as np

from oddflow._core.blame import blaming
from oddflow._core.buffers import RowBuffer
from oddflow._core.contract.data import Chunk, Floats
from oddflow._core.contract.errors import StageError
from oddflow._core.contract.journal import Journal
from oddflow._core.contract.kinds import Tracker
from oddflow._core.contract.results import Incident, Results
from oddflow._core.contract.scored import Scored
from oddflow._core.contract.stateful import Stateful, restore, snapshot
from oddflow._core.detection.fusion import Decisions
from oddflow._core.detection.view import DetectionView
from oddflow._core.incidents.details import Details
from oddflow._core.incidents.handover import Handover, from_draft
from oddflow._core.manifest import Manifest

_HISTORY_ROWS, _LEAST_HISTORY_ROWS, _HISTORY_CELLS = 288, 32, 2**22


class IncidentStage(Stateful):
    """Its state is the checkpoint's entry `incidents`. With `live`, it tells of open incidents too."""

    state_version = 2

    def __init__(self, manifest: Manifest, journal: Journal, live: bool) -> None:
        assert manifest.tracker is not None
        self._manifest, self._spec, self._live = manifest, manifest.tracker, live
        self._tracker = self._new_tracker(journal)
        self._voters = manifest.voting_detectors
        self._view: DetectionView | None = None
        self.history = RowBuffer()
        self.details, self.handover = Details(), Handover()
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

    def update(self, decisions: Decisions, results: Results | None, last: bool) -> list[Incident]:
        """Take the rows that have become final, perhaps none. The sinks get `results` afterwards."""
        assert self._view is not None
        told = []
        if results is not None:
            end = results.first_row + len(results)
            if results.table is not None:
                results.band = self._view.band(results.first_row, end)
            scored = self._scored(decisions, results)
            told = self._settled(self._asked(self._tracker.track, scored), scored)
            self.history.forget_before(end - self._depth - 1)
        if last:
            told, self._open = told + [attrs.evolve(one, state="closed") for one in self._open], []
        return told + self._changes(told, self._open if last else self._foreseen()) if self._live else told

    def idle(self, seconds: float) -> list[Incident]:
        """Under `watch`: nothing has arrived for this much longer. It may come before `start`."""
        with blaming(self._spec.key):
            given = None if self._view is None else self._tracker.idle(seconds)
        if given is None:
            return []
        told = self._settled(self._asked(list, given), None)
        return told + self._changes(told, self._foreseen()) if self._live else told

    def get_state(self) -> dict[str, Any]:
        return {
            "use": self._spec.plugin.name,
            "tracker": snapshot(self._tracker),
            "history": self.history,
            "details": self.details,
            "handover": self.handover,
            "open": [one.to_dict() for one in self._open],
            "announced": [one.to_dict() for one in self._announced.values()],
        }

    def set_state(self, state: dict[str, Any]) -> None:
        self._open = [Incident.from_dict(one) for one in state["open"]]
        self._announced = {one["id"]: Incident.from_dict(one) for one in state["announced"]}
        if state["use"] == self._spec.plugin.name:
            restore(self._tracker, *state["tracker"])
        else:
            self.handover.inherited, self.handover.heirs = state["open"], {}

    def migrate(self, state: dict[str, Any], version: int) -> dict[str, Any]:
        """Version 1 had one run of alarms, `draft`, in the place of a tracker."""
        draft = state["draft"]
        held = [] if draft is None else [attrs.evolve(from_draft(draft, state["detectors"]), state="open")]
        return {
            "use": None,
            "open": [one.to_dict() for one in held],
            "announced": [*state["announced"].values()],
        }

    def _new_tracker(self, journal: Journal | None) -> Tracker:
        tracker: Tracker = self._spec.build(journal)
        with blaming(self._spec.key):
            tracker.start(self._manifest.setup(self._spec))
        return tracker

    def _asked(self, call: Callable[[Any], Iterable[Incident]], argument: Any) -> list[Incident]:
        with blaming(self._spec.key):
            incidents = list(call(argument))
            if not all(isinstance(one, Incident) for one in incidents):
                raise StageError("it gave something other than an oddflow.Incident.")
        return incidents

    def _settled(self, incidents: list[Incident], scored: Scored | None) -> list[Incident]:
        """Keep the open ones of the tracker's answer, and give the rest."""
        incidents = self._completed(incidents, scored, self.details, self.handover)
        self._open = [one for one in incidents if one.state == "open"]
        return [one for one in incidents if one.state == "closed"]

    def _completed(
        self, incidents: list[Incident], scored: Scored | None, details: Details, handover: Handover
    ) -> list[Incident]:
        assert self._view is not None
        incidents = details.added(
            incidents, None if scored is None else scored.results, self.history, self._view
        )
        return handover.merged(incidents, scored, self._manifest.settings.merge_gap)

    def _foreseen(self) -> list[Incident]:
        """The incidents that are open if the rows that are not final yet stay as they were on arrival."""
        assert self._view is not None
        early = self._view.early()
        end = early.first_row + len(early.status)
        if not (early.alarm.any() or any(self._view.departures(early.first_row, end).values())):
            # A silence that the clock has raised is among them, and rows that wait do not end it yet.
            return self._open
        twin = self._new_tracker(None)
        restore(twin, *snapshot(self._tracker))
        table = self.history.between(early.first_row, end)
        assert table is not None
        votes = (early.scores, early.alarms, early.thresholds, early.extras)
        decided = (early.status, early.score, early.alarm, early.threshold)
        results = Results(
            early.first_row, table.times, *decided, self._view.detectors, *votes, levels=self._view.levels
        )
        scored, parts = self._scored(early, results), (copy.copy(self.details), copy.deepcopy(self.handover))
        incidents = self._completed(self._asked(twin.track, scored), scored, *parts)
        return [attrs.evolve(one, state="open") for one in incidents]

    def _changes(self, closed: list[Incident], now_open: list[Incident]) -> list[Incident]:
        """The open incidents that are new or have changed, and those that have ceased to be."""
        before, self._announced = self._announced, {one.id: one for one in now_open}
        gone = before.keys() - self._announced.keys() - {one.id for one in closed}
        withdrawn = [attrs.evolve(before[id], state="withdrawn") for id in sorted(gone)]
        return withdrawn + [one for one in now_open if before.get(one.id) != one]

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

    def _scored(self, decisions: Decisions, results: Results) -> Scored:
        view, history, first = self._view, self.history, results.first_row
        assert view is not None
        table = self._rows(first, results)
        given = view.departures(first, first + len(results))

        def at_row(figures: Callable[[int, int, int], Floats | None]) -> Callable[[int, int], Floats | None]:
            return lambda detector, row: (
                None if (found := figures(detector, row, row + 1)) is None else found[0]
            )

        return Scored(
            table,
            results,
            decisions.early_alarm,
            lambda row: history.between(row - self._depth, row + 1) or table[row - first :][:1],
            {name: news for name, news in given.items() if name in self._voters},
            view.nodes,
            decisions.node_alarms,
            at_row(view.shares),
            at_row(view.expected),
            functools.cache(lambda detector: view.read_by(np.arange(len(view.detectors)) == detector)),
        )
