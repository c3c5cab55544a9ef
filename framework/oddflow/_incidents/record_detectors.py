"""Runs the detectors that take records, and makes findings of those that give only scores."""

from __future__ import annotations

import json
import math
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from datetime import timedelta
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from oddflow._core.blame import blaming
from oddflow._core.contract.component import Setup
from oddflow._core.contract.data import Floats, Integers
from oddflow._core.contract.messages import Journal, OddflowError, StageError
from oddflow._core.contract.records import Finding, Records
from oddflow._core.contract.results import Incident
from oddflow._core.contract.stateful import Stateful, restore, snapshot
from oddflow._core.manifest import Manifest, StageSpec
from oddflow._core.parameters import to_manifest
from oddflow._input.binning.clock import NEVER, Watermark

if TYPE_CHECKING:
    import polars as pl

_REMEMBERED_BINS = 10_080
_STRIDE = 86400 * 10**6
_ROLES = {"src_ip": "source", "dst_ip": "destination"}


class RecordThreshold(Stateful):
    """A record alarms if its score is above the highest of all but `false_alarm_rate` of the earlier bins.

    Of bins that alarm one after another only the first is learned, and only once they have ended.
    """

    transient = ("_name", "_fields", "_setup")

    def __init__(self, name: str, fields: Sequence[str], setup: Setup) -> None:
        self._name, self._fields, self._setup = name, list(fields), setup
        self.watermark = Watermark()
        self.highs: deque[float] = deque(maxlen=_REMEMBERED_BINS)
        self.bin, self.high, self.threshold = NEVER, -np.inf, np.inf
        self.alarmed: list[float] = []

    def findings(self, records: Records, starts: Integers, scores: Floats) -> Iterator[Finding]:
        if scores.shape != starts.shape:
            raise StageError(f"it gave {scores.size:,} scores for {len(starts):,} records.")
        if missing := [name for name in self._fields if name not in records.frame.columns]:
            raise StageError(f"its `subjects` has {missing[0]!r}, which is no field of these records.")
        assert self._setup.bin is not None
        bins = self.watermark.advance(starts, _STRIDE) // (self._setup.bin // timedelta(microseconds=1))
        edges = [0, *np.flatnonzero(np.diff(bins)) + 1, len(bins)]
        for first, end in pairwise(edges):
            if bins[first] != self.bin:
                self._begin(int(bins[first]))
            self.high = float(np.fmax.reduce(scores[first:end], initial=self.high))
            if len(alarms := first + np.flatnonzero(scores[first:end] > self.threshold)):
                yield from self._worded(records.frame, alarms, scores[alarms])

    def _begin(self, number: int) -> None:
        assert self._setup.bin is not None
        if self.high <= self.threshold:
            self._learn(*self.alarmed[:1], self.high)
            self.alarmed = []
        elif len(self.alarmed) * self._setup.bin < self._setup.accept_after:
            self.alarmed.append(self.high)
        else:
            self._learn(*self.alarmed)
            self.alarmed = []
        self.bin, self.high = number, -np.inf

    def _learn(self, *highs: float) -> None:
        self.highs.extend(high for high in highs if high > -np.inf)
        if (learned := len(self.highs)) >= max(min(self._setup.warmup, _REMEMBERED_BINS), 1):
            below = learned - 1 - int(learned * self._setup.false_alarm_rate)
            self.threshold = float(np.partition(np.fromiter(self.highs, float, learned), below)[below])

    def _worded(self, frame: pl.DataFrame, alarms: Integers, scores: Floats) -> Iterator[Finding]:
        """For each set of hosts, its first alarm, its strongest and its last."""
        import polars as pl

        assert self._setup.bin is not None
        hosts = frame[alarms].select(self._fields).with_columns(_record=alarms, _score=scores).drop_nulls()
        record, score = pl.col("_record"), pl.col("_score")
        telling = (
            (record == record.min()) | (record == record.max()) | (record == record.get(score.arg_max()))
        )
        usual = f"usually at most {self.threshold:.3g}"
        for *values, at, high in hosts.filter(telling.over(self._fields)).iter_rows():
            subjects: list[Any] = [
                {"field": field, "value": str(value), "role": _ROLES.get(field, "subject")}
                for field, value in zip(self._fields, values, strict=True)
            ]
            named = " and ".join(
                f"{_ROLES.get(subject['field'], subject['field'])} {subject['value']}" for subject in subjects
            )
            summary = f"Unusual traffic of {named}: {self._name} gives {high:.3g}, {usual}"
            yield Finding(
                at, subjects, summary, score=high, quiet=max(timedelta(minutes=5), 3 * self._setup.bin)
            )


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


class RecordDetectors(Stateful):
    """Under `watch` (`live`), a detector that fails starts afresh, and the rest go on."""

    def __init__(self, manifest: Manifest, journal: Journal, live: bool) -> None:
        self._manifest, self._journal, self._live = manifest, journal, live
        self.detectors = [RecordDetector(spec, manifest, journal) for spec in manifest.record_detectors]

    def get_state(self) -> dict[str, Any]:
        return {"detectors": {detector.identity: snapshot(detector) for detector in self.detectors}}

    def set_state(self, state: dict[str, Any]) -> None:
        for detector in self.detectors:
            if detector.identity in state["detectors"]:
                restore(detector, *state["detectors"][detector.identity])
            else:
                self._journal.notice(f"{detector.spec.key} is new or has changed, so it learns afresh.")

    def announce(self, rows: int) -> None:
        """Say what can be detected already, after this many rows."""
        for detector in self.detectors:
            with blaming(detector.spec.key):
                if text := detector.plugin.readiness():
                    detector.plugin.notice(text)
        settings = self._manifest.settings
        if self._manifest.detectors and settings.bin and rows < settings.warmup:
            hours, minutes = divmod(
                math.ceil((settings.warmup - rows) * settings.bin.total_seconds() / 60), 60
            )
            wait = f"{hours} h " * bool(hours) + f"{minutes} min"
            self._journal.notice(f"Network-wide changes are reported after {wait} more of traffic.")

    def take(self, records: Records) -> list[tuple[str, Finding]]:
        """The findings with their detectors' names, in the order of their records."""
        starts = records.frame["time"].dt.epoch("us").to_numpy()
        found = []
        for at, detector in enumerate(self.detectors):
            try:
                found += [(detector.spec.name, finding) for finding in detector.findings(records, starts)]
            except OddflowError as error:
                if not self._live:
                    raise
                self._journal.notice(f"{error} It starts afresh.")
                self._journal.count(detector.spec.name, "failures")
                self.detectors[at] = RecordDetector(detector.spec, self._manifest, self._journal)
        return sorted(found, key=lambda pair: pair[1].record)
