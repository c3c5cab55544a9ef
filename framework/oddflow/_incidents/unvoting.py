"""Detectors of rows that have no vote. They read the table itself, and only their departures count."""

from __future__ import annotations

from typing import Any

from oddflow._core.blame import blaming
from oddflow._core.columns import Columns, positions
from oddflow._core.contract.data import Chunk, Departure, Verdicts
from oddflow._core.contract.messages import Journal, StageError
from oddflow._core.manifest import Manifest, StageSpec
from oddflow._core.snapshots import Entries, Saved, entry


class UnvotingDetector:
    """With `live`, as under `watch`, the run goes on without it if it fails."""

    def __init__(self, spec: StageSpec, manifest: Manifest, journal: Journal, live: bool) -> None:
        self.name, self._spec, self._manifest = spec.name, spec, manifest
        self._journal, self._live = journal, live
        self._columns: Columns | None = None
        self._plugin: Any = None
        self._failed = False
        self._waiting: list[Departure] = []
        """Those of rows that are not final yet."""

    def step(self, table: Chunk) -> None:
        if self._failed:
            return
        try:
            with blaming(self._spec.key, table.rows):
                if table.columns is not self._columns:
                    self._follow(table.columns)
                if isinstance(verdicts := self._plugin.detect(table), Verdicts):
                    self._waiting += verdicts.departures or ()
        except StageError as error:
            if not self._live:
                raise
            self._failed = True
            self._journal.count(self.name, "failures")
            self._journal.notice(f"{error} It is left out until the next start.")

    def departures(self, end: int) -> list[Departure]:
        """Of the rows before this one that are not forgotten yet."""
        return [departure for departure in self._waiting if departure.row < end]

    def forget_before(self, row: int) -> None:
        self._waiting = [departure for departure in self._waiting if departure.row >= row]

    def save(self) -> Entries:
        if self._columns is None or self._failed:
            return {}
        waiting = list(map(tuple, self._waiting))
        return {self._spec.key: entry(series=self._columns, plugin=self._plugin, waiting=waiting)}

    def load(self, entries: Entries) -> None:
        if self._spec.key in entries:
            saved = Saved(entries[self._spec.key])
            with blaming(self._spec.key):
                self._follow(saved["series"])
            saved.into(self._plugin, "plugin")
            self._waiting = [Departure(*fields) for fields in saved["waiting"]]

    def _follow(self, columns: Columns) -> None:
        known, self._columns = self._columns, columns
        if known == columns:
            return
        if known is not None and hasattr(self._plugin, "change_columns"):
            self._plugin.change_columns(columns, positions(columns, known))
        else:
            self._plugin = self._spec.build(self._journal)
            self._plugin.start(self._manifest.setup(self._spec, columns))
