"""One event is one incident: those of hosts meet those of the table's rows."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import timedelta
from typing import Any

import attrs
import numpy as np

import oddflow
from oddflow_plugins.trackers.hosts.grouping import NEVER, microsecond_of

_REMEMBERED = 2000
_LOSSES = ("fall", "outage", "silence")
_DEEP_FALL = 0.2
_LASTING_ROWS = 5
_NEAR_ROWS = 2
_ROWS_TO_CLOSE = 30
"""By then an incident of the table that ended with a host's has closed too."""


class Folding(oddflow.Stateful):
    """Lets an incident of the whole network's traffic page only if it adds something.

    One that begins during a host's incident becomes part of it. Any other that only `advisory` detectors saw
    is `info`, as no host is in trouble, unless it is a deep and lasting loss of traffic or is about a key.
    """

    state_version = 3
    transient = ("_width", "_wait", "_advisory")

    def __init__(self, setup: oddflow.Setup, advisory: Sequence[str]) -> None:
        self._width = (setup.bin or timedelta(minutes=1)) // timedelta(microseconds=1)
        self._wait = 0 if setup.live else _ROWS_TO_CLOSE
        self._advisory = frozenset(advisory)
        self.spans: dict[int, tuple[int, int, str]] = {}
        """Of the latest host incidents: the first and last bin, and the kind, or "" if it pages nobody."""
        self.waiting: list[dict[str, Any]] = []
        """Closed host incidents that the table's may yet join."""
        self.folded: dict[int, dict[str, Any]] = {}
        """For each host incident that has not been passed on as closed, the first that became part of it."""
        self.risen_until = NEVER
        """The last bin of any network-wide rise."""
        self.rows = 0

    def migrate(self, state: dict[str, Any], version: int) -> dict[str, Any]:
        """Version 1 had the spans in a row. Up to version 2, a waiting incident had times for rows."""
        if version == 1:
            state["spans"] = {id: tuple(span) for id, *span in state["spans"]}
        for fields in state["waiting"]:
            origin = fields["first_row"] // self._width if state["first_bin"] is None else state["first_bin"]
            for name in ("first_row", "last_row", "peak_row"):
                fields[name] = max(fields[name] // self._width - origin, 0)
            fields["origin"] = "records"
        del state["announced"]
        return state

    def fold(
        self, incidents: Sequence[oddflow.Incident], results: oddflow.Results | None
    ) -> list[oddflow.Incident]:
        """Takes worded incidents as a tracker gives them, and answers alike. `results` came with them."""
        if results is not None:
            self.rows = results.first_row + len(results)
        of_hosts = [incident for incident in incidents if incident.origin == "records"]
        self._remember(of_hosts)
        of_table = (self._judged(incident) for incident in incidents if incident.origin != "records")
        passed = [incident for incident in of_table if incident is not None]
        self.waiting += [incident.to_dict() for incident in of_hosts if incident.state == "closed"]
        while self.waiting and self._is_due(self.waiting[0]):
            passed.append(self._completed(closed := oddflow.Incident.from_dict(self.waiting.pop(0))))
            self.folded.pop(closed.id, None)
        held = (oddflow.Incident.from_dict(fields | {"state": "open"}) for fields in self.waiting)
        still_open = (incident for incident in of_hosts if incident.state == "open")
        return passed + [self._completed(incident) for incident in (*held, *still_open)]

    def _is_due(self, fields: dict[str, Any]) -> bool:
        return (
            not self._wait or len(self.waiting) > _REMEMBERED or fields["last_row"] + self._wait < self.rows
        )

    def _remember(self, of_hosts: list[oddflow.Incident]) -> None:
        current = {incident.id for incident in of_hosts} | {fields["id"] for fields in self.waiting}
        for id in self.folded.keys() - current:  # Another host incident has taken it in.
            del self.folded[id]
            self.spans.pop(id, None)
        for incident in of_hosts:
            self.folded.setdefault(incident.id, {})
            kind = "" if incident.severity == "info" else incident.kind
            self.spans[incident.id] = self._bin(incident.start), self._bin(incident.end), kind
        if (excess := len(self.spans) - _REMEMBERED) > 0:
            for id in [id for id in self.spans if id not in current][:excess]:
                del self.spans[id]

    def _completed(self, incident: oddflow.Incident) -> oddflow.Incident:
        """Its figures stay the host's own."""
        if not (part := self.folded.get(incident.id)):
            return incident
        return attrs.evolve(
            incident,
            detectors=(*incident.detectors, *part["detectors"]),
            nodes=tuple(part["nodes"]),
            details={**part["details"], **incident.details},
        )

    def _judged(self, incident: oddflow.Incident) -> oddflow.Incident | None:
        """None if a host's incident takes it in."""
        began = self._bin(incident.start)
        ended = began + incident.last_row - incident.first_row
        # A fall right after a rise is the return to normal, if the detectors had got used to the rise.
        recovery = incident.kind == "fall" and abs(began - self.risen_until) <= _NEAR_ROWS
        loss = _is_loss(incident) and not recovery
        if incident.kind == "rise":
            self.risen_until = max(self.risen_until, ended)
        pages = loss or _names_key(incident) or not self._advisory.issuperset(incident.detectors)
        stopped = loss and incident.kind != "fall"
        for id, (first, last, kind) in self.spans.items():
            explains = kind == "silence" if stopped else bool(kind) or not pages
            if explains and first - _NEAR_ROWS <= began <= last + _NEAR_ROWS:
                if id in self.folded and self.folded[id].get("id", incident.id) == incident.id:
                    self.folded[id] = incident.to_dict() if ended <= last + _ROWS_TO_CLOSE // 2 else {}
                return None
        return incident if pages else attrs.evolve(incident, severity="info")

    def _bin(self, moment: str | int) -> int:
        return microsecond_of(np.datetime64(str(moment).removesuffix("Z"))) // self._width


def _names_key(incident: oddflow.Incident) -> bool:
    """Whether it is about a node, or a series that the user has asked for by `key`."""
    return bool(incident.nodes) or any("/" in main.column for main in incident.contributors[:1])


def _is_loss(incident: oddflow.Incident) -> bool:
    if incident.kind == "silence":
        return True
    deep = any(main.observed < _DEEP_FALL * main.expected for main in incident.contributors[:1])
    # An entropy falls as traffic crowds onto one address. Where traffic is lost, nothing doubles.
    deep = deep and not any(part.observed > 2 * part.expected for part in incident.contributors)
    return incident.kind in _LOSSES and deep and incident.last_row - incident.first_row + 1 >= _LASTING_ROWS
