"""Runs the detectors that take records."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable
from typing import Any

import attrs
import numpy as np

from oddflow._core.blame import blaming
from oddflow._core.contract.data import Integers
from oddflow._core.contract.errors import OddflowError, StageError
from oddflow._core.contract.findings import Finding
from oddflow._core.contract.journal import Journal
from oddflow._core.contract.records import Records
from oddflow._core.contract.results import Incident, Results
from oddflow._core.contract.stateful import Stateful, restore, snapshot
from oddflow._core.hosts.folding import Folding
from oddflow._core.hosts.incidents import HostIncidents
from oddflow._core.hosts.scores import RecordThreshold
from oddflow._core.manifest import Manifest, StageSpec
from oddflow._core.parameters import to_manifest
from oddflow._input.binning.clock import NEVER, microseconds
from oddflow._input.timeline import LABEL


class RecordDetector(Stateful):
    transient = ("spec",)

    def __init__(self, spec: StageSpec, manifest: Manifest, journal: Journal) -> None:
        self.spec = spec
        self.plugin = spec.build(journal)
        with blaming(spec.key):
            self.plugin.start(setup := manifest.setup(spec))
        self.threshold = RecordThreshold(spec.name, self.plugin.subjects, setup)

    @property
    def identity(self) -> str:
        """Saved state fits only a detector of the same identity."""
        fixed = {
            key: value for key, value in self.spec.parameters.items() if key not in self.plugin.retunable
        }
        described = [self.spec.name, type(self.plugin).__name__, to_manifest(fixed)]
        return json.dumps(described, sort_keys=True, default=str)

    def findings(self, records: Records, starts: Integers) -> list[Finding]:
        with blaming(self.spec.key):
            given = self.plugin.detect(records)
            if given is None:
                return []
            if not isinstance(given, Iterable):
                raise StageError(
                    f"it gave a {type(given).__name__}, not findings or a score for each record."
                )
            given = given if hasattr(given, "__array__") else list(given)
            if not isinstance(given, list) or (given and not isinstance(given[0], Finding)):
                return list(self.threshold.findings(records, starts, np.asarray(given, float)))
            for finding in given:
                if not (finding.subjects and 0 <= finding.record < len(starts)):
                    raise StageError("a Finding needs a subject, and the position of a record in its batch.")
                if finding.severity not in Incident.SEVERITIES:
                    raise StageError(f"a Finding's severity is one of {', '.join(Incident.SEVERITIES)}.")
            return given


class HostStage(Stateful):
    """Under `watch` (`live`), a detector that fails starts afresh, and the rest go on."""

    def __init__(self, manifest: Manifest, journal: Journal, live: bool) -> None:
        self._manifest, self._journal, self._live = manifest, journal, live
        self.detectors = [RecordDetector(spec, manifest, journal) for spec in manifest.record_detectors]
        self.incidents = HostIncidents(journal)
        assert manifest.settings.bin is not None
        self.folding = Folding(manifest.settings.bin, live)

    def get_state(self) -> dict[str, Any]:
        return {
            "incidents": self.incidents,
            "folding": self.folding,
            "detectors": {one.identity: snapshot(one) for one in self.detectors},
        }

    def set_state(self, state: dict[str, Any]) -> None:
        for one in self.detectors:
            if one.identity in state["detectors"]:
                restore(one, *state["detectors"][one.identity])
            else:
                self._journal.notice(f"{one.spec.key} is new or has changed, so it learns afresh.")

    def announce(self, rows: int) -> None:
        """Say what can be detected already, after this many rows."""
        for one in self.detectors:
            with blaming(one.spec.key):
                if text := one.plugin.readiness():
                    one.plugin.notice(text)
        settings = self._manifest.settings
        if self._manifest.detectors and settings.bin and rows < settings.warmup:
            hours, minutes = divmod(
                math.ceil((settings.warmup - rows) * settings.bin.total_seconds() / 60), 60
            )
            wait = f"{hours} h " * bool(hours) + f"{minutes} min"
            self._journal.notice(f"Network-wide changes are reported after {wait} more of traffic.")

    def take(self, records: Records) -> list[Incident]:
        records = attrs.evolve(records, frame=records.frame.drop(LABEL, strict=False))
        starts = microseconds(records.frame["time"])
        found = []
        for at, one in enumerate(self.detectors):
            try:
                found += [(one.spec.name, finding) for finding in one.findings(records, starts)]
            except OddflowError as error:
                if not self._live:
                    raise
                self._journal.notice(f"{error} It starts afresh.")
                self._journal.count(one.spec.name, "failures")
                self.detectors[at] = RecordDetector(one.spec, self._manifest, self._journal)
        return self.incidents.take(starts, sorted(found, key=lambda pair: pair[1].record))

    def fold(self, results: Results | None, incidents: list[Incident], last: bool) -> list[Incident]:
        """What the sinks get. A table that is replayed without its records keeps its own incidents."""
        clock = self.incidents.clock
        return incidents if clock == NEVER else self.folding.apply(results, incidents, clock, last)

    def idle(self, seconds: float) -> list[Incident]:
        return self.incidents.idle(seconds)

    def finish(self) -> list[Incident]:
        return self.incidents.finish()
