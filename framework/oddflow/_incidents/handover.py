"""Incidents that were open under another tracker, or under the first release, which had none."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from oddflow._core.contract.data import Chunk
from oddflow._core.contract.results import Contributor, Incident, iso_times
from oddflow._core.contract.scored import Scored
from oddflow._core.contract.stateful import Stateful
from oddflow._incidents.details import Comparison

_MOST_CONTRIBUTORS = 10
_LEAST_SHARE = 0.01


class Handover(Stateful):
    """An inherited incident lasts while the alarms do. One that the tracker opens by then carries it on."""

    def __init__(self, inherited: Sequence[Incident] = ()) -> None:
        self.inherited = list(inherited)
        self.heirs: dict[int, Incident] = {}
        """By the tracker's id: the incident that it carries on."""

    def get_state(self) -> dict[str, Any]:
        heirs = {id: old.to_dict() for id, old in self.heirs.items()}
        return {"inherited": [old.to_dict() for old in self.inherited], "heirs": heirs}

    def set_state(self, state: dict[str, Any]) -> None:
        self.inherited = [Incident.from_dict(fields) for fields in state["inherited"]]
        self.heirs = {id: Incident.from_dict(fields) for id, fields in state["heirs"].items()}

    def merged(self, incidents: list[Incident], scored: Scored | None, gap: int) -> list[Incident]:
        if not (self.inherited or self.heirs):
            return incidents
        waiting, own = self.inherited, []
        for old in waiting if scored is None else (_extended(old, scored, gap) for old in waiting):
            heirs = [new for new in incidents if new.id not in self.heirs and _follows(new, old, gap)]
            alike = [new for new in heirs if any(subject in new.subjects for subject in old.subjects[:1])]
            if (heir := next(iter(alike or heirs), None)) is None:
                own.append(old)
            else:
                self.heirs[heir.id] = old
        self.inherited = [old for old in own if old.state == "open"]
        return own + [self._carried_on(new) if new.id in self.heirs else new for new in incidents]

    def _carried_on(self, heir: Incident) -> Incident:
        old = self.heirs[heir.id] if heir.state == "open" else self.heirs.pop(heir.id)
        worse = max(heir.severity, old.severity, key=Incident.SEVERITIES.index)
        return attrs.evolve(heir, id=old.id, start=old.start, first_row=old.first_row, severity=worse)


def _follows(new: Incident, old: Incident, gap: int) -> bool:
    same_host = new.origin == "rows" or new.subjects[:1] == old.subjects[:1]
    return new.origin == old.origin and same_host and bool(new.first_row <= old.last_row + gap + 1)


def _extended(old: Incident, scored: Scored, gap: int) -> Incident:
    """With the alarms that follow on, and closed if they have ended."""
    results = scored.results
    for at in np.flatnonzero(results.alarm).tolist():
        if results.first_row + at - old.last_row <= gap + 1:
            old = attrs.evolve(old, last_row=results.first_row + at, end=scored.moment(at))
    over = results.first_row + len(results) - old.last_row > gap + 1
    return attrs.evolve(old, state="closed") if over else old


def from_draft(draft: dict[str, Any], detectors: tuple[str, ...]) -> Incident:
    """The incident that format 1 kept as a run of alarms and the rows around it."""
    scene = draft["scene"]
    evidence = Comparison(scene["peak"], scene["before"], scene["expected"]).evidence()
    observed = evidence.peak.values[0]
    given = [share / share.sum() for share in scene["shares"] if share is not None and share.sum() > 0]
    parts = np.nan_to_num(sum(given) if given else np.square((observed - evidence.expected) / evidence.scale))
    parts = np.where(np.isfinite(observed + evidence.expected), parts, 0.0)
    shares = parts / max(parts.sum(), 1e-300)
    contributors = tuple(
        Contributor(evidence.peak.columns[at], observed.item(at), evidence.expected.item(at), shares.item(at))
        for at in np.argsort(-shares)[:_MOST_CONTRIBUTORS].tolist()
        if shares[at] >= _LEAST_SHARE
    )
    voted = draft["detectors"] if draft["detectors"].any() else draft["peak_detectors"]
    names = [cause.column for cause in contributors[:1]]
    return Incident(
        id=draft["first_row"] if draft["early_row"] is None else draft["early_row"],
        start=_moment(scene["first"]),
        end=_moment(scene["last"]),
        first_row=draft["first_row"],
        last_row=draft["last_row"],
        peak_row=draft["peak_row"],
        score=draft["score"],
        detectors=tuple(name for name, alarmed in zip(detectors, voted, strict=True) if alarmed),
        contributors=contributors,
        summary=f"{names[0] if names else 'The traffic'} is unusual",
        subjects=tuple({"field": "series", "value": name, "role": "affected"} for name in names),
    )


def _moment(row: Chunk) -> str | int:
    return int(row.rows[0]) if row.times is None else iso_times(row.times)[0]
