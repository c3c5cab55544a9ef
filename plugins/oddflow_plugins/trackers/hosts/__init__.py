"""The part of the `series` tracker that makes incidents of findings, and sets them beside the table's."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import oddflow
from oddflow_plugins.trackers.hosts.folding import Folding
from oddflow_plugins.trackers.hosts.grouping import MOST_OPEN, Grouping


class Hosts(oddflow.Stateful):
    """Until it has seen records it leaves the table's incidents alone, as when a table is replayed."""

    state_version = 2
    transient = ("_tracker",)

    def __init__(self, tracker: oddflow.Tracker, setup: oddflow.Setup, advisory: Sequence[str]) -> None:
        self._tracker = tracker
        self.incidents, self.folding = Grouping(setup), Folding(setup, advisory)

    def migrate(self, state: dict[str, Any], version: int) -> dict[str, Any]:
        """In version 1, folding gave incidents their rows."""
        self.incidents.first_bin = vars(self.folding).pop("first_bin")
        self.incidents.rows = self.folding.rows
        return state

    def take(self, findings: Sequence[tuple[str, oddflow.Finding]], records: oddflow.Records) -> bool:
        """True if there is news."""
        if dropped := self.incidents.take(findings, records):
            self._tracker.count("dropped_findings", dropped)
            self._tracker.notice(f"{MOST_OPEN:,} incidents of hosts are open, and further ones are left out.")
        return self.incidents.has_news

    def idle(self, seconds: float) -> bool:
        """True if there is news."""
        self.incidents.idle(seconds)
        return self.incidents.has_news

    def beside(
        self, of_table: list[oddflow.Incident], results: oddflow.Results | None = None
    ) -> list[oddflow.Incident]:
        """The tracker's whole answer, given the table's part of it and the rows that came with that."""
        if not self.incidents.has_begun:
            return of_table
        return self.folding.fold(self.incidents.answer(results) + of_table, results)
