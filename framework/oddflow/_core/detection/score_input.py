"""A detector's score as one column, for the stages that name the detector as their `input`."""

from __future__ import annotations

from typing import Any

import numpy as np

from oddflow._core.contract.component import Setup
from oddflow._core.contract.data import Chunk
from oddflow._core.contract.kinds import Extractor, defines_fit
from oddflow._core.detection.stages import as_verdicts, held_out_verdicts


class ScoreInput(Extractor):
    """Runs an instance of the detector apart from the one that votes, with the same seed and the same rows.

    So the graph can fit, save and replace it like any extractor.
    """

    spec: Any
    """The detector's `StageSpec`."""
    identity: dict[str, Any]
    """Its plugin and parameters as plain values, by which an edit of the manifest is noticed."""

    transient = ("needs", "accepts_missing", "change_columns", "setup")

    def validate(self) -> None:
        self.detector = detector = self.spec.build()
        vars(self).update(
            needs=detector.needs,
            accepts_missing=detector.accepts_missing,
            change_columns=getattr(detector, "change_columns", None),
        )

    @property
    def delay(self) -> int | None:
        return 0 if self.detector.scores_at_once else self.detector.delay

    @property
    def min_warmup(self) -> int:
        return self.detector.min_warmup

    def start(self, setup: Setup) -> None:
        self.setup = setup
        self.of_warmup: np.ndarray | None = None
        self.detector.start(setup)

    def fit(self, warmup: Chunk) -> None:
        if not defines_fit(self.detector):
            return
        if (fitted := self.detector.fit(warmup)) is not None:
            self.of_warmup = as_verdicts(fitted).score
            return
        rows, verdicts = held_out_verdicts(self.spec, self.setup, warmup)
        self.of_warmup = np.full(len(warmup), np.nan)
        self.of_warmup[warmup.rows.searchsorted(rows)] = verdicts.score

    def transform(self, data: Chunk) -> Chunk:
        known, self.of_warmup = self.of_warmup, None
        return self._column(self.detector.detect(data) if known is None else known)

    def flush(self) -> Chunk:
        return self._column(self.detector.flush())

    def _column(self, output: Any) -> Chunk:
        return Chunk(as_verdicts(output).score[:, None], (self.spec.name,))
