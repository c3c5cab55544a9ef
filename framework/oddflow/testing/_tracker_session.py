"""One instance of a tracker, in a real pipeline behind a simple detector. It gives its closed incidents."""

from __future__ import annotations

import json
from typing import Any

import attrs
import numpy as np

from oddflow._core.contract.data import Chunk, Floats, Verdicts
from oddflow._core.contract.journal import Journal
from oddflow._core.contract.kinds import Detector
from oddflow._core.contract.results import Incident, Results
from oddflow._core.manifest import StageSpec
from oddflow._core.manifest.checking import stage_spec
from oddflow._core.pipeline import Pipeline, PipelineOptions
from oddflow._input.driver import Driver
from oddflow._input.table import table_builder
from oddflow.testing import _forms
from oddflow.testing._sessions import Session, stored
from oddflow.testing._subject import Subject
from oddflow.testing._trace import Trace


class _Strangest(Detector):
    accepts_missing = True

    def detect(self, chunk: Chunk) -> Verdicts:
        share = np.nan_to_num(_forms.strangeness(chunk.values))
        score = share.max(axis=1)
        return Verdicts(score, score > _forms.THRESHOLD, _forms.THRESHOLD, share=share)


class TrackerSession(Session):
    def __init__(self, subject: Subject, values: Floats, warmup: int) -> None:
        super().__init__(subject, values, warmup)
        session = self

        class Observed(StageSpec):
            def build(self, journal: Journal | None = None) -> Any:
                session.component = super().build(journal)
                return session.component

        name = _forms.DETECTOR
        detector = stage_spec(self.manifest, "detector", f"detectors.{name}", name, {"use": _Strangest})
        tracker = Observed(**attrs.asdict(subject.spec, recurse=False))
        self.manifest = attrs.evolve(
            self.manifest, detectors=(detector,), slots={**self.manifest.slots, "incidents": tracker}
        )
        self.closed: list[Incident] = []
        self._begin()

    def feed(self, first: int, end: int) -> None:
        self._driver.feed(_forms.as_rows(self.values, first, end), "the sample")

    def restart(self, next_piece: tuple[int, int]) -> None:
        entries = {
            key: stored(one) for key, one in (self._driver.table.save() | self._pipeline.save()).items()
        }
        self._begin()
        self._driver.table.load(entries)
        self._pipeline.load(entries)

    def flush(self) -> None:
        self._driver.finish()

    def trace(self) -> Trace:
        told = json.loads(json.dumps([one.to_dict() for one in self.closed]), parse_float=_rounded)
        return Trace(files={"alerts.jsonl": json.dumps(sorted(told, key=lambda one: one["id"])).encode()})

    def _begin(self) -> None:
        self._pipeline = Pipeline(self.manifest, Journal(), self._keep, PipelineOptions())
        self._driver = Driver(table_builder(self.manifest, Journal()), self._pipeline)

    def _keep(self, results: Results | None, incidents: list[Incident]) -> None:
        self.closed += [one for one in incidents if one.state == "closed"]


def _rounded(number: str) -> str:
    return f"{float(number):.5g}"
