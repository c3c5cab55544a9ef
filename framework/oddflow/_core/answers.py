"""What plugins return, in its one proper form, and a detector's scores as the input of other stages."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from oddflow._core.contract.component import Setup
from oddflow._core.contract.data import NO_ROWS, NO_SCORE, Chunk, Floats, Integers, Verdicts
from oddflow._core.contract.kinds import Extractor, defines_fit
from oddflow._core.contract.messages import StageError
from oddflow._core.contract.stateful import Stateful

# Infinity has no place in JSON, and a fuser must be able to add and divide scores.
_LARGEST_SCORE = 1e150
_PRIOR_ROWS, _SCALE_ROWS, _CLIP = 32, 1000, 100


def as_chunk(output: Any, columns: tuple[str, ...]) -> Chunk:
    """An extractor's output in its one proper form. `columns` name a bare array."""
    if not isinstance(output, Chunk):
        values = np.asarray(output, np.float64)
        if values.ndim == 2 and values.shape[1] == len(columns):
            return Chunk(values, columns)
        raise StageError(
            f"it returned an array of shape {values.shape} for {len(columns)} columns. To change them, "
            "return oddflow.Chunk(values, names)."
        )
    values = np.asarray(output.values, np.float64)
    if values.ndim != 2 or values.shape[1] != len(output.columns):
        raise StageError(
            f"it returned values of shape {values.shape} with {len(output.columns)} column names."
        )
    for name, channel in output.channels.items():
        if len(channel) != len(values):
            raise StageError(f"its channel {name!r} has {len(channel)} entries for {len(values)} rows.")
    return Chunk(values, tuple(output.columns), output.times, output.channels)


def as_verdicts(output: Any) -> Verdicts:
    """A detector's or a fuser's output in its one proper form."""
    verdicts = output if isinstance(output, Verdicts) else Verdicts(() if output is None else output)  # type: ignore[arg-type]
    verdicts.score = score = np.asarray(verdicts.score, np.float64)
    if score.ndim != 1:
        raise StageError(f"it returned scores of shape {score.shape}. Return one score for each row.")
    if not abs(score.item() if len(score) == 1 else np.abs(score).max(initial=0)) < _LARGEST_SCORE:
        verdicts.score = np.clip(score, -_LARGEST_SCORE, _LARGEST_SCORE)
    if verdicts.alarm is not None and len(verdicts.alarm) != len(score):
        raise StageError(f"it returned {len(score)} scores and {len(verdicts.alarm)} alarms.")
    return verdicts


class Threshold(Stateful):
    """Gives alarms to a stage that has only scores. The core holds no method, so this one raises none."""

    def __init__(self, false_alarm_rate: float, patience: int = 288) -> None:
        self.false_alarm_rate, self.patience = false_alarm_rate, patience
        self.level = math.inf
        """The threshold of the next score."""

    def fit(self, scores: Floats) -> None:
        """Start from the warm-up's scores, which may be few, none or NaN."""

    def follow(self, scores: Floats) -> Floats:
        """The threshold in force at each score, set from earlier scores alone."""
        return np.full(len(scores), self.level)

    def with_alarms(self, verdicts: Verdicts, *, warmup: bool = False) -> Verdicts:
        """The verdicts with its alarms, unless they bring their own. It starts from those of a `warmup`."""
        if verdicts.alarm is None and (warmup or len(verdicts.score)):
            if warmup:
                self.fit(verdicts.score)
            verdicts.threshold = self.level if warmup else self.follow(verdicts.score)
            verdicts.alarm = verdicts.score > verdicts.threshold
        return verdicts


class ForecastScores(Stateful):
    """Scores a detector that says only what it expected: the log of its largest residual, each in units of
    its column's mean absolute residual."""

    def __init__(self, warmup: Chunk | None = None) -> None:
        self.columns: tuple[str, ...] = ()
        self.scale, self.rows = np.empty(0), np.empty(0)
        if warmup is not None and len(warmup) > 1:  # Until residuals are known, steps stand in for them.
            steps = np.abs(np.diff(warmup.values[-_PRIOR_ROWS - 1 :], axis=0))
            self.columns, self.rows = warmup.columns, np.isfinite(steps).sum(axis=0, dtype=float)
            self.scale = np.nansum(steps, axis=0) / np.maximum(self.rows, 1)

    def completed(self, chunk: Chunk, output: Any) -> Verdicts:
        if isinstance(output, Verdicts) and output.score is NO_SCORE:
            if output.expected is None and output.band is None:
                raise StageError("its verdicts have no `score`, `expected` or `band`.")
            low, high = output.band if output.expected is None else (output.expected,) * 2  # type: ignore[misc]
            if np.shape(low) != chunk.values.shape:
                raise StageError(f"it expected an array of shape {np.shape(low)}, not {chunk.values.shape}.")
            output.score = self._scores(chunk, np.abs(chunk.values - np.clip(chunk.values, low, high)))
        return as_verdicts(output)

    def _scores(self, chunk: Chunk, residuals: Floats) -> Floats:
        if chunk.columns != self.columns:
            old = {name: at for at, name in enumerate(self.columns)}
            previous = [old.get(name, -1) for name in chunk.columns]
            self.scale, self.rows = np.append(self.scale, 0)[previous], np.append(self.rows, 0)[previous]
            self.columns = chunk.columns
        scores, floors = np.empty(len(residuals)), 1e-6 * abs(chunk.values) + 1e-100
        for at, (residual, floor) in enumerate(zip(residuals, floors, strict=True)):
            # A column's first residual has nothing to be measured by, so it stands for its own scale.
            scale = np.maximum(np.where(self.rows > 0, self.scale, residual), floor)
            scores[at] = np.fmax.reduce(residual / scale)
            self.rows += np.isfinite(residual)
            lesson = np.nan_to_num(np.minimum(residual, _CLIP * scale) - self.scale)
            self.scale += lesson / np.clip(self.rows, 1, _SCALE_ROWS)
        return np.log1p(scores)


def held_out_verdicts(build: Callable[[], Any], setup: Setup, warmup: Chunk) -> tuple[Integers, Verdicts]:
    """Scores of rows that a model was fitted on run low, so a twin scores rows that it has not seen."""
    twin = build()
    split = max(2 * len(warmup) // 3, twin.min_warmup)
    if split >= len(warmup):
        return NO_ROWS, as_verdicts(None)
    twin.start(attrs.evolve(setup, warmup=split))
    twin.fit(warmup[:split])
    try:
        verdicts = ForecastScores(warmup[:split]).completed(warmup[split:], twin.detect(warmup[split:]))
    except Exception as error:
        if "row_in_chunk" in error.__dict__:
            error.__dict__["row_in_chunk"] += split
        raise
    return warmup.rows[split : split + len(verdicts.score)], verdicts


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
        self.forecasts = ForecastScores()
        self.detector.start(setup)

    def fit(self, warmup: Chunk) -> None:
        self.forecasts = ForecastScores(warmup)
        if not defines_fit(self.detector):
            return
        if (fitted := self.detector.fit(warmup)) is not None:
            self.of_warmup = self.forecasts.completed(warmup, fitted).score
            return
        rows, verdicts = held_out_verdicts(self.spec.build, self.setup, warmup)
        self.of_warmup = np.full(len(warmup), np.nan)
        self.of_warmup[warmup.rows.searchsorted(rows)] = verdicts.score

    def transform(self, data: Chunk) -> Chunk:
        known, self.of_warmup = self.of_warmup, None
        if known is None:
            known = self.forecasts.completed(data, self.detector.detect(data)).score
        return self._column(known)

    def flush(self) -> Chunk:
        return self._column(self.detector.flush())

    def _column(self, output: Any) -> Chunk:
        return Chunk(as_verdicts(output).score[:, None], (self.spec.name,))
