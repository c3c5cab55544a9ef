"""The detectors of an ensemble at work: stepped over the new rows, with their votes entered."""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Mapping
from typing import Any

import attrs
import numpy as np

from oddflow._core.blame import blame
from oddflow._core.columns import has_values
from oddflow._core.contract.data import Chunk, Verdicts
from oddflow._core.contract.messages import Journal, OddflowError, StageError
from oddflow._core.contract.results import OK
from oddflow._core.detection.fusion import Answer, Fusion
from oddflow._core.detection.graph import Inputs
from oddflow._core.detection.outputs import StageOutput
from oddflow._core.detection.stages import FIGURES, DetectorStage, Figure
from oddflow._core.manifest import Manifest

Outputs = Mapping[Inputs, StageOutput]

_CELLS_WORTH_THREADS = 2**16
"""A smaller chunk is scored sooner than threads are woken."""
_NO_LEVEL = np.int8(-1)
_REFIT_ROWS = 288
_MOST_KEPT_CELLS = 2**22


@attrs.frozen
class DetectionOptions:
    tolerant: bool = False
    """Go on without a detector that fails."""
    resumable: bool = False
    """Its state will be saved, and may be loaded under an edited manifest."""
    figures: tuple[Figure, ...] = FIGURES
    """Those that somebody will ask for."""
    side_by_side: Callable[[list[Any]], list[Any]] = list
    """Starts jobs, and gives for each the function that returns its answer: by default, the job itself."""

    @staticmethod
    def refit_rows(manifest: Manifest) -> int:
        """How many rows a stage is fitted on when it is made anew."""
        return manifest.settings.warmup or _REFIT_ROWS

    def kept(self, manifest: Manifest) -> tuple[int, int]:
        """The most rows, and cells, of each stream that a checkpoint holds for fitting edited stages."""
        return self.refit_rows(manifest) * self.resumable, _MOST_KEPT_CELLS


class Voters:
    """A detector's position among `detectors` is its position among the votes of `fusion`."""

    def __init__(
        self, detectors: list[DetectorStage], fusion: Fusion, journal: Journal, options: DetectionOptions
    ) -> None:
        self.detectors, self.fusion, self._journal, self._options = detectors, fusion, journal, options
        self.waiting: set[int] = set()
        """The detectors that have yet to be fitted."""
        for stage in detectors:
            if stage.component.levels:
                fusion.extra(f"{stage.spec.name}.level", _NO_LEVEL)

    def voting(self) -> dict[int, DetectorStage]:
        stages = enumerate(self.detectors)
        return {voter: stage for voter, stage in stages if not stage.failed and voter not in self.waiting}

    def step(self, table: Chunk | None, outputs: Outputs, ending: Collection[int]) -> None:
        """`outputs` are what the extractors made of `table`. Voters in `ending` give all that they hold."""
        new = self.fusion.rows.extend(0 if table is None else len(table.values))
        if self.waiting and table is not None:
            self.fusion.mark_warming(new, has_values(table.values), sorted(self.waiting))
        late: list[tuple[int, Verdicts]] = []
        large = table is not None and table.values.size >= _CELLS_WORTH_THREADS
        stepped = self._step_together(outputs) if large else {}
        for voter, stage in enumerate(self.detectors):
            if stage.failed or voter in self.waiting:
                continue
            try:
                if (chunk := outputs[stage.spec.inputs].take(stage.accepts_missing)) is not None:
                    self._cast(voter, stepped[stage]() if stage in stepped else stage.step(chunk), late)
                if voter in ending:
                    self._cast(voter, stage.flush(), late)
            except OddflowError as error:
                self.drop(stage, error)
        self.fusion.decide_early(new)
        for voter, verdicts in late:
            self._cast_late(voter, verdicts)

    def final_before(self, outputs: Outputs) -> int:
        """The first row on which a vote may still come or change."""
        end = self.fusion.rows.end
        for stage in self.voting().values():
            end = min(end, max(min(stage.open_from, outputs[stage.spec.inputs].open_from), stage.votes_from))
        return max(end, self.fusion.rows.first)

    def _step_together(self, outputs: Outputs) -> dict[DetectorStage, Callable[[], Answer]]:
        """Step those that may leave the caller's thread, which are the ones with `split_columns`."""
        steps = {
            stage: functools.partial(stage.step, chunk)
            for stage in self.voting().values()
            if getattr(stage.component, "split_columns", None) is not None
            and (chunk := outputs[stage.spec.inputs].take(stage.accepts_missing)) is not None
        }
        return dict(zip(steps, self._options.side_by_side(list(steps.values())), strict=True))

    def _cast(self, voter: int, answer: Answer, late: list[tuple[int, Verdicts]]) -> None:
        """Late alarms are put on `late`, to wait for the early decision."""
        (rows, verdicts), stage = answer, self.detectors[voter]
        if len(verdicts.late):
            late.append((voter, verdicts))
        if not len(rows) or rows.item(-1) < stage.votes_from:
            return
        if rows.item(0) < stage.votes_from:
            # A stage with a delay answers the last warm-up rows only now.
            skip = int(rows.searchsorted(stage.votes_from))
            rows, verdicts = rows[skip:], _after(verdicts, skip)
        spec = stage.spec
        try:
            at = self.fusion.cast(voter, rows, verdicts)
            if verdicts.level is not None:
                self.fusion.extra(spec.name + ".level", _NO_LEVEL)[at] = verdicts.level
            if verdicts.extras:
                for name, values in verdicts.extras.items():
                    self.fusion.extra(f"{spec.name}.{name}", np.nan)[at] = values
        except (ValueError, TypeError) as error:
            raise blame(spec.key, StageError(f"its verdicts do not fit its rows ({error})."), rows) from error

    def _cast_late(self, voter: int, verdicts: Verdicts) -> None:
        open_rows, stage = self.fusion.rows, self.detectors[voter]
        rows = np.asarray(verdicts.late)
        rows = rows[rows >= stage.votes_from]
        if len(rows) and (rows.min() < open_rows.first or rows.max() >= open_rows.end):
            raise blame(
                stage.spec.key, StageError("it gave a late alarm outside its `delay`."), np.sort(rows)
            )
        status, _, alarm, _ = self.fusion.column(voter)
        at = rows - open_rows.origin
        at = at[status[at] == OK]
        alarm[at] = True
        if stage.component.levels:
            open_rows.arrays[f"{stage.spec.name}.level"][at] = verdicts.late_level

    def drop(self, stage: DetectorStage, error: OddflowError) -> None:
        """Under `watch`, a detector that fails is reported, and abstains while another is left."""
        if not self._options.tolerant or all(other.failed or other is stage for other in self.detectors):
            raise error
        stage.abandon()
        self._journal.notice(f"{error} It is left out of the vote.")
        self._journal.count(stage.spec.name, "failures")


def _after(verdicts: Verdicts, skip: int) -> Verdicts:
    def cut(values: Any) -> Any:
        return values[skip:] if isinstance(values, np.ndarray | list) else values

    score, alarm, threshold, level = map(
        cut, (verdicts.score, verdicts.alarm, verdicts.threshold, verdicts.level)
    )
    return Verdicts(
        score, alarm, threshold, level, extras={name: cut(v) for name, v in verdicts.extras.items()}
    )
