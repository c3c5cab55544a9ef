"""The manifest's tracker as the runner calls it: blamed for its faults, with ids that are unique."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import attrs
import numpy as np

from oddflow._core.blame import blaming
from oddflow._core.contract.data import Chunk, Floats
from oddflow._core.contract.kinds import Policy, Tracker
from oddflow._core.contract.messages import Journal, StageError
from oddflow._core.contract.records import Finding, Records
from oddflow._core.contract.results import MISSING, OK, Incident, Results
from oddflow._core.contract.scored import Scored
from oddflow._core.contract.stateful import Stateful, restore, snapshot
from oddflow._core.manifest import Manifest, StageSpec

_ID_STRIDE = 10**10
_REMEMBERED_IDS = 2048


class Trackers(Stateful):
    """Beside a tracker that takes no findings, the default one runs for them alone."""

    def __init__(self, manifest: Manifest, journal: Journal | None, live: bool, policy: Policy) -> None:
        def started(spec: StageSpec) -> Tracker:
            tracker: Tracker = spec.build(journal)
            with blaming(spec.key):
                tracker.start(attrs.evolve(manifest.setup(spec), live=live, policy=policy))
            return tracker

        assert manifest.tracker is not None
        self._key, self._name = manifest.tracker.key, manifest.tracker.plugin.name
        self.own = self.of_findings = started(manifest.tracker)
        if manifest.record_detectors and type(self.own).take_findings is Tracker.take_findings:
            default = manifest.registry.find("tracker", manifest.registry.default("tracker"))
            self.of_findings = started(StageSpec(self._key, self._key, default, {}))
        self.replaced = False
        """Whether the state that was put back is another tracker's."""
        self._open: list[Incident] = []
        """If there are two trackers, as they last gave them."""
        self.ids = Ids()

    def track(self, scored: Scored) -> list[Incident]:
        if self.own is self.of_findings:
            return self.ids.unique(self._asked(self.own.track, scored) or [])
        bare = Scored(scored.table, unscored(scored.table), scored.prompt, scored.history)
        of_rows = self._asked(self.own.track, scored) if scored.results.detectors else None
        return self._joined(of_rows or [], self._asked(self.of_findings.track, bare) or []) or []

    def take_findings(
        self, findings: Sequence[tuple[str, Finding]], records: Records
    ) -> list[Incident] | None:
        return self._joined(None, self._asked(self.of_findings.take_findings, findings, records))

    def idle(self, seconds: float, has_rows: bool) -> list[Incident] | None:
        """A tracker that takes no findings is not called before its first rows."""
        alone = self.own is self.of_findings
        of_rows = self._asked(self.own.idle, seconds) if has_rows and not alone else None
        return self._joined(of_rows, self._asked(self.of_findings.idle, seconds))

    def accept(self, id: int) -> list[Incident] | None:
        return self._joined(
            given := self._asked(self.own.accept, id), given if self.own is self.of_findings else None
        )

    def get_state(self) -> dict[str, Any]:
        return {
            "use": self._name,
            "own": snapshot(self.own),
            "beside": None if self.own is self.of_findings else snapshot(self.of_findings),
            "open": [incident.to_dict() for incident in self._open],
            "ids": self.ids,
        }

    def set_state(self, state: dict[str, Any]) -> None:
        self.replaced = state["use"] != self._name
        if not self.replaced:
            restore(self.own, *state["own"])
            self._open = [Incident.from_dict(fields) for fields in state["open"]]
            if state.get("beside") and self.own is not self.of_findings:
                restore(self.of_findings, *state["beside"])

    def _asked(
        self, call: Callable[..., Iterable[Incident] | None], *arguments: Any
    ) -> list[Incident] | None:
        with blaming(self._key):
            if (given := call(*arguments)) is None:
                return None
            incidents = list(given)
            if not all(isinstance(incident, Incident) for incident in incidents):
                raise StageError("it gave something other than an oddflow.Incident.")
        return incidents

    def _joined(
        self, of_rows: list[Incident] | None, of_findings: list[Incident] | None
    ) -> list[Incident] | None:
        """One answer of the two trackers'. None is no change."""
        if of_rows is None and of_findings is None:
            return None
        if self.own is self.of_findings:
            return self.ids.unique(of_findings or [])
        if of_rows is None:
            of_rows = [incident for incident in self._open if incident.origin == "rows"]
        if of_findings is None:
            of_findings = [incident for incident in self._open if incident.origin == "records"]
        self._open = [incident for incident in of_rows + of_findings if incident.state == "open"]
        return self.ids.unique(of_rows + of_findings)


class Ids(Stateful):
    """The second incident that a tracker gives an id gets that plus 10^10, and so on.

    Open incidents that share an id are told apart by their first rows and subjects, or else by their order.
    """

    def __init__(self) -> None:
        self.open: dict[int, list[tuple[int, Any]]] = {}
        """By the tracker's id: each open incident's turn among those with that id, and its mark."""
        self.turns: dict[int, int] = {}
        """For the latest ids: the turns that closed incidents have used up."""

    def unique(self, incidents: list[Incident]) -> list[Incident]:
        sharing: dict[int, list[int]] = {}
        for at, incident in enumerate(incidents):
            sharing.setdefault(incident.id, []).append(at)
        before, self.open, given = self.open, {}, list(incidents)
        for id, places in sharing.items():
            marks = {at: _mark(incidents[at]) for at in places}
            for at, turn in self._turns(before.get(id, []), marks, self.turns.get(id, 0)):
                if turn:
                    given[at] = attrs.evolve(incidents[at], id=id + turn * _ID_STRIDE)
                if incidents[at].state == "open":
                    self.open.setdefault(id, []).append((turn, marks[at]))
                else:
                    self.turns[id] = max(self.turns.pop(id, 0), turn + 1)
        while len(self.turns) > _REMEMBERED_IDS:
            del self.turns[next(iter(self.turns))]
        return given

    @staticmethod
    def _turns(known: list[tuple[int, Any]], marks: dict[int, Any], used: int) -> Iterable[tuple[int, int]]:
        """Positions with their turns. New ones take theirs in the order of their marks, in any chunks."""
        free, left, unmatched = max([used, *(turn + 1 for turn, _ in known)]), list(known), []
        for at in sorted(marks, key=marks.__getitem__):
            if (same := next((pair for pair in left if pair[1] == marks[at]), None)) is None:
                unmatched.append(at)
            else:
                left.remove(same)
                yield at, same[0]
        turns = [*(turn for turn, _ in left), *range(free, free + len(unmatched))]
        yield from zip(unmatched, turns, strict=False)


def _mark(incident: Incident) -> tuple[int, str, str]:
    return (
        incident.first_row,
        incident.origin,
        str(incident.subjects[0]["value"]) if incident.subjects else "",
    )


def unscored(table: Chunk, labels: Floats | None = None) -> Results:
    """The results where all detectors take records: no scores, but sinks can still show the traffic."""
    status = np.where(np.isnan(table.values).all(axis=1), MISSING, OK).astype(np.int8)
    blank, calm, none = np.full(len(table), np.nan), np.zeros(len(table), bool), np.empty((len(table), 0))
    decided, votes = (status, blank, calm, blank), (none, none.astype(bool), none)
    return Results(int(table.rows[0]), table.times, *decided, (), *votes, labels=labels, table=table)
