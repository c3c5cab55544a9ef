"""The part of the `series` tracker that makes incidents of findings, and sets them beside the table's."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import attrs

import oddflow
from oddflow_plugins.trackers.hosts import evidence
from oddflow_plugins.trackers.hosts.folding import Folding
from oddflow_plugins.trackers.hosts.grouping import MOST_OPEN, Grouping


class Hosts(oddflow.Stateful):
    """Until it has seen records it leaves the table's incidents alone, as when a table is replayed."""

    state_version = 2
    transient = ("_tracker", "_live")

    def __init__(self, tracker: oddflow.Tracker, setup: oddflow.Setup, advisory: Sequence[str]) -> None:
        self._tracker, self._live = tracker, setup.live
        self.incidents, self.folding = Grouping(setup), Folding(setup, advisory)
        self.described: dict[int, tuple[int, evidence.Totals, dict[str, Any]]] = {}
        """For each open incident of the table: its peak row, the traffic before it, and its evidence."""

    def migrate(self, state: dict[str, Any], version: int) -> dict[str, Any]:
        """In version 1, folding gave incidents their rows."""
        self.incidents.first_bin = vars(self.folding).pop("first_bin")
        self.incidents.rows = self.folding.rows
        return state

    def take(self, findings: Sequence[tuple[str, oddflow.Finding]], records: oddflow.Records) -> bool:
        """True if any incident has changed."""
        if dropped := self.incidents.take(findings, records):
            self._tracker.count("dropped_findings", dropped)
            self._tracker.notice(f"{MOST_OPEN:,} incidents of hosts are open, and further ones are left out.")
        return self.incidents.has_changed

    def idle(self, seconds: float) -> bool:
        """True if any incident has changed."""
        self.incidents.idle(seconds)
        return self.incidents.has_changed

    def beside(
        self, of_table: list[oddflow.Incident], results: oddflow.Results | None = None
    ) -> list[oddflow.Incident]:
        """The tracker's whole answer, given the table's part of it and the rows that came with that."""
        if not self.incidents.has_begun:
            return of_table
        incidents = self.incidents.answer(results) + self._with_evidence(of_table)
        if results is not None and self.incidents.first_bin is not None:
            self._tidy(self.incidents.first_bin + self.incidents.rows)
        return self.folding.fold(incidents, results)

    def _with_evidence(self, of_table: list[oddflow.Incident]) -> list[oddflow.Incident]:
        reservoir, origin = self.incidents.reservoir, self.incidents.first_bin or 0
        earlier, self.described, incidents = self.described, {}, []
        for incident in of_table:
            if (known := earlier.get(incident.id)) is None:
                end = origin + incident.first_row - 1
                known = -1, evidence.totals(reservoir.between(end - evidence.BINS_BEFORE, end)), {}
            peak_row, before, details = known
            if peak_row != incident.peak_row:
                peak = origin + incident.peak_row
                during = reservoir.between(peak, peak + 1)
                details = details if during is None else evidence.described(before, during)
            if incident.state == "open":
                self.described[incident.id] = incident.peak_row, before, details
            incidents.append(attrs.evolve(incident, details={**incident.details, **details}))
        return incidents

    def _tidy(self, next_bin: int) -> None:
        reservoir = self.incidents.reservoir
        newest = max(next_bin, self.incidents.clock_bin)
        reservoir.keep_only(next_bin - evidence.BINS_KEPT - 1, newest + evidence.BINS_KEPT)
        if self._live and (latest := reservoir.between(next_bin - 1, next_bin)) is not None:
            self._tracker.publish("Top sources", evidence.top_sources(latest))
