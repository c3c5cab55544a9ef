"""The pipeline that also makes incidents: of the rows' scores, and of what detectors of records find."""

from __future__ import annotations

from collections.abc import Mapping

import attrs

from oddflow._core.columns import Origins
from oddflow._core.contract.data import EMPTY, Chunk, Floats
from oddflow._core.contract.kinds import Extractor
from oddflow._core.contract.messages import Journal
from oddflow._core.contract.records import Records
from oddflow._core.contract.results import Incident, Results
from oddflow._core.contract.stateful import restore, snapshot
from oddflow._core.detection.fusion import Decisions
from oddflow._core.manifest import Manifest
from oddflow._core.pipeline import Deliver, Pipeline, PipelineOptions
from oddflow._core.snapshots import Entries
from oddflow._incidents.record_detectors import RecordDetectors
from oddflow._incidents.stage import IncidentStage
from oddflow._incidents.trackers import unscored
from oddflow._incidents.view import DetectionView
from oddflow._input.manifests.rules import Rule
from oddflow._input.timeline import LABEL


class IncidentPipeline(Pipeline):
    """`table_extractors` are the running extractors of records or images, which may explain incidents."""

    def __init__(
        self,
        manifest: Manifest,
        journal: Journal,
        deliver: Deliver,
        options: PipelineOptions,
        table_extractors: Mapping[str, Extractor] = EMPTY,
    ) -> None:
        super().__init__(manifest, journal, deliver, options)
        self._table_extractors = table_extractors
        self._incidents = IncidentStage(manifest, journal, options.open_incidents, options.live)
        self._hosts = None
        if manifest.record_detectors and manifest.source and options.incidents:
            self._hosts = RecordDetectors(manifest, journal, options.live)

    def take_records(self, records: Records) -> None:
        if self._hosts is not None:
            records = attrs.evolve(records, frame=records.frame.drop(LABEL, strict=False))
            self._emit(None, self._incidents.take_findings(self._hosts.take(records), records))

    def take_rows(self, table: Chunk, labels: Floats | None, origins: Origins) -> None:
        if self._detectors:
            super().take_rows(table, labels, origins)
        else:
            results = unscored(table, labels)
            self._emit(results, self._incidents.take_unscored(results) if self._hosts else [])

    def idle(self, seconds: float) -> None:
        if self._columns or self._hosts:
            self._emit(None, self._incidents.idle(seconds))

    def finish(self) -> None:
        super().finish()
        if self._hosts and not self._columns:
            self._emit(None, self._incidents.finish([]))

    def accept(self, incident: int) -> None:
        """Close the open incident with this id as the new normal. Any other id is passed over."""
        self._emit(None, self._incidents.accept(incident))

    def announce(self) -> None:
        """Say what can be detected already, and when the rest begins."""
        if self._hosts is not None:
            self._hosts.announce(self._open.end)

    def save(self) -> Entries:
        entries = super().save()
        if self._columns:
            entries |= self._incidents.path.save()
            for detector in self._incidents.unvoting:
                entries |= detector.save()
        if self._columns or self._hosts:
            entries["incidents"] = snapshot(self._incidents, copy=False)
        if self._hosts is not None:
            entries["hosts"] = snapshot(self._hosts)
        return entries

    def load(self, entries: Entries) -> None:
        super().load(entries)
        for detector in self._incidents.unvoting:
            detector.load(entries)
        history = self._history()
        self._incidents.load(entries, history and history[history.rows < self._open.first])
        if self._hosts is not None and "hosts" in entries:
            restore(self._hosts, *self._incidents.without_grouping(entries["hosts"]))

    def _on_columns(self) -> None:
        self._incidents.start(
            DetectionView(self.detection, self._detectors, self._levels, self._table_extractors)
        )

    def _on_rows(self, table: Chunk) -> None:
        if self._options.incidents:
            self._incidents.add_rows(table)

    def _on_final(self, decisions: Decisions, results: Results | None, last: bool) -> None:
        self._emit(
            results, self._incidents.update(decisions, results, last) if self._options.incidents else []
        )

    def _emit(self, results: Results | None, incidents: list[Incident]) -> None:
        if rules := self._manifest.rules:
            incidents = [Rule.apply(rules, incident) for incident in incidents]
            if incidents and not isinstance(incidents[0].start, str):
                for name in (name for name, rule in rules.items() if rule.has_window):
                    self._journal.notice(
                        f"rules.{name}: the input has no times, so its window never applies."
                    )
        if results is not None or incidents:
            self._deliver(results, incidents)
