"""Holds each incident against what operators have said, and tells the open ones again when that changes."""

import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime, timedelta
from typing import Any

import attrs

import oddflow
from oddflow_plugins.sinks.report.control import Control

_SECONDS_BETWEEN_LOOKS = 0.2
"""At the clock, for mutes that begin or end."""
_PATIENCE_SECONDS = 2.0
_MOST_EXPORTERS_NAMED = 3
_LOSSES = ("silence", "outage", "fall")
_LONGEST_EXPORT_DELAY = timedelta(minutes=10)
"""An exporter that fell silent earlier than this before an incident began is not its cause."""


class Desk(oddflow.Stateful):
    """It does nothing until it is opened, which only a service does."""

    transient = ("_control", "_run", "_reviewed", "_looked_at", "_circumstances", "_told", "_telling")

    def __init__(self) -> None:
        self.has_opened = False
        self.unreviewed: dict[int, dict[str, Any]] = {}
        """The open incidents, as the pipeline last gave them."""
        self.exporters: dict[int, list[str]] = {}
        """Those that were silent during each open incident."""
        self.accepted: set[int] = set()
        """The lessons whose open incidents the tracker has been asked to accept."""
        self._control: Control | None = None
        self._reviewed: dict[int, oddflow.Incident] = {}
        self._looked_at = 0.0
        self._circumstances: tuple[Any, ...] = (0,)
        self._told, self._telling = 0, threading.Condition()
        """The version of the orders that the sinks have heard of."""

    def open(self, control: Control, run: oddflow.Run, kept: Sequence[dict[str, Any]]) -> None:
        """`kept` are the page's incidents, which in the state of an earlier release nothing has amended."""
        self._control, self._run = control, run
        if not self.has_opened:
            control.forget_incidents()
            self.unreviewed = {fields["id"]: fields for fields in kept if fields["state"] == "open"}
        self.has_opened = True

    @property
    def version(self) -> int:
        return 0 if self._control is None else self._control.version

    def orders(self) -> dict[str, list[dict[str, Any]]]:
        orders = self._control and self._control.orders
        sorts = ("acknowledged", "mutes", "expected")
        return {sort: [*getattr(orders, sort).values()] if orders else [] for sort in sorts}

    def marked(self, fields: dict[str, Any]) -> dict[str, Any]:
        """An incident may be acknowledged after it has closed, when no sink hears of it any more."""
        seen = self._control and self._control.orders.acknowledged.get(fields["id"])
        if bool(seen) == fields.get("acknowledged") or self._control is None:
            return fields
        details = {key: value for key, value in fields["details"].items() if key != "acknowledged_at"}
        details |= {"acknowledged_at": seen["created"]} if seen else {}
        return fields | {"acknowledged": bool(seen), "details": details}

    @contextmanager
    def changing(self) -> Iterator[Control]:
        """For another thread. It then waits until the sinks have been told, unless the service is busy."""
        assert self._control is not None
        yield self._control
        version = self.version
        with self._telling:
            self._telling.wait_for(lambda: self._told >= version, _PATIENCE_SECONDS)

    def review(self, incident: oddflow.Incident) -> oddflow.Incident:
        if self._control is None:
            return incident
        reviewed = self._amended(incident)
        if incident.state == "open":
            self.unreviewed[incident.id], self._reviewed[incident.id] = incident.to_dict(), reviewed
        else:
            for by_id in (self.unreviewed, self._reviewed, self.exporters):
                by_id.pop(incident.id, None)
        return reviewed

    def revisions(self) -> list[oddflow.Incident]:
        control, now = self._control, time.monotonic()
        if control is None:
            return []
        if self._told < self._circumstances[0]:  # The last answer has been delivered by now.
            with self._telling:
                self._told = self._circumstances[0]
                self._telling.notify_all()
        if control.version == self._told and now - self._looked_at < _SECONDS_BETWEEN_LOOKS:
            return []
        before, self._looked_at = self._circumstances, now
        self._circumstances = control.version, control.mutes_in_force(), self._silent_exporters()
        if self._circumstances == before:
            return []
        current = {id: oddflow.Incident.from_dict(fields) for id, fields in self.unreviewed.items()}
        changed = [each for id, each in current.items() if self._amended(each) != self._reviewed.get(id)]
        taught = {
            id: current[lesson["incident"]]
            for id, lesson in control.orders.expected.items()
            if lesson["incident"] in current
        }
        lasting = [
            attrs.evolve(each, state="closed") for id, each in taught.items() if id not in self.accepted
        ]
        self.accepted = set(taught)
        return changed + lasting

    def _amended(self, incident: oddflow.Incident) -> oddflow.Incident:
        assert self._control is not None
        return self._control.applied(self._with_exporters(incident))

    def _with_exporters(self, incident: oddflow.Incident) -> oddflow.Incident:
        """When flows are missing from the table, only the collector knows whose they are."""
        if incident.kind not in _LOSSES or incident.origin != "rows" or not isinstance(incident.start, str):
            return incident
        since = datetime.fromisoformat(incident.start) - _LONGEST_EXPORT_DELAY
        silent = (name for name, heard in self._silent_exporters() if datetime.fromisoformat(heard) >= since)
        names = sorted({*self.exporters.get(incident.id, ()), *silent})
        if not names:
            return incident
        self.exporters[incident.id], others = names, len(names) - _MOST_EXPORTERS_NAMED
        named = ", ".join(names[:_MOST_EXPORTERS_NAMED]) + f" and {others:,} more" * (others > 0)
        return attrs.evolve(
            incident,
            summary=f"{incident.summary}; silent exporter{'s' * (len(names) > 1)}: {named}",
            details={**incident.details, "silent_exporters": names},
        )

    def _silent_exporters(self) -> list[tuple[str, str]]:
        rows = self._run.tables.get("Exporters", ())
        return [(row["exporter"], row["last heard"]) for row in rows if row.get("status") == "silent"]
