"""The search itself: the best value of one measure under caps on what is false, judged on later rows."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from oddflow._core.contract.errors import InputError, ManifestError, OddflowError
from oddflow._core.manifest import Manifest
from oddflow._evaluation.measures import Basis, Measures, measure
from oddflow._evaluation.search import Space, proposals
from oddflow._evaluation.study import Study
from oddflow._input.manifests.loading import parse_manifest

_DRAWS_FOR_A_TRIAL = 20
"""A draw is wasted if it repeats another or makes a manifest that is not valid."""


AIMS = (
    "detected", "incident_f1", "incident_recall", "incident_precision", "nab_score",
    "average_precision", "vus_pr",
)  # fmt: skip


@attrs.frozen
class Goal:
    aim: str
    """One of `AIMS`: the measure to raise."""
    false_rows: float | None
    """The most that is allowed, as a share of the normal rows."""
    false_incidents: float | None
    """The most that are allowed in a day."""

    @property
    def for_incidents(self) -> bool:
        return self.aim.startswith(("incident", "nab")) or self.false_incidents is not None

    def excess(self, measures: Measures) -> float:
        """How far the caps are exceeded. 0 if they hold."""
        pairs = (
            (measures.false_alarm_rate, self.false_rows),
            (measures.false_incidents_per_day, self.false_incidents),
        )
        return sum(max((value or 0) - cap, 0) for value, cap in pairs if cap is not None)

    def merit(self, trial: Trial) -> tuple[float, ...]:
        one = trial.measures
        assert one is not None
        false = one.false if self.aim == "detected" else one.incidents - one.incidents_right
        value = getattr(one, self.aim) or 0
        return -self.excess(one), value, -false, one.average_precision or 0, -(one.false_alarm_rate or 0)

    def worded(self, measures: Measures | None = None) -> str:
        """The caps, or the values that `measures` has for them."""
        parts = []
        if (rows := self.false_rows) is not None:
            parts.append(f"{rows if measures is None else measures.false_alarm_rate or 0:.2%} false alarms")
        if (count := self.false_incidents) is not None:
            parts.append(
                f"{count if measures is None else measures.false_incidents_per_day:.3g} false incidents a day"
            )
        return " and ".join(parts)


@attrs.frozen(eq=False)
class Trial:
    values: dict[str, Any]
    point: np.ndarray | None
    manifest: Manifest
    measures: Measures | None = None


@attrs.frozen(eq=False)
class Tuned:
    best: Trial
    trials: int
    split: int
    """The first row that the search did not see."""
    given_early: Measures
    given_late: Measures
    best_late: Measures
    refusals: list[str]
    """Why each of the settings that could not run was refused."""


def tune(
    study: Study, manifest: Manifest, space: Space, goal: Goal, trials: int, holdout: float, seed: int
) -> Tuned:
    """Random search: two thirds of the trials anywhere, the rest near the best so far."""
    if goal.false_incidents is not None and study.basis.rows_a_day is None:
        raise InputError("--max-false-incidents is for each day, but the rows have no times.")
    split = _split(study.basis, holdout)
    random = np.random.default_rng(seed)
    tried, refusals = _judged(study, [Trial({}, None, manifest)], split)
    if not tried:
        raise InputError(refusals[0])
    for count, refine in ((trials - 1 - trials // 3, False), (trials // 3, True)):
        near = max(tried, key=goal.merit).point if refine else None
        batch, invalid = _candidates(manifest, proposals(space, random, near), count, tried)
        judged, unfit = _judged(study, batch, split)
        tried += judged
        refusals += unfit + invalid
        if refusals and len(tried) == 1:
            raise (InputError if unfit else ManifestError)(refusals[0])
    best = max(tried, key=goal.merit)
    assert best.measures is not None and tried[0].measures is not None
    if goal.excess(best.measures):
        raise OddflowError(
            f"None of {len(tried)} trials kept within {goal.worded()}; the best had "
            f"{goal.worded(best.measures)}. Widen --search or raise the cap. Nothing was written."
        )
    later, gap = study.basis.since(split), manifest.settings.merge_gap
    given, chosen = (measure(one, later, gap) for one in study.outcomes([manifest, best.manifest]))
    return Tuned(best, len(tried), split, tried[0].measures, given, chosen, refusals)


def _split(basis: Basis, holdout: float) -> int:
    counted = np.flatnonzero(basis.counted)
    split = int(counted[min(round(len(counted) * (1 - holdout)), len(counted) - 1)])
    for first, last in basis.truth.events:
        if first < split <= last:
            split = last + 1
    if not (basis.truth.labels[:split][basis.counted[:split]] == 1).any():
        raise InputError(f"No event lies between the warm-up and row {split:,}, to tune on. Lower --holdout.")
    if not basis.counted[split:].any():
        raise InputError("No row is left to judge the result by. Raise --holdout.")
    return split


def _candidates(
    manifest: Manifest, draws: Iterator[tuple[np.ndarray, dict[str, Any]]], count: int, tried: list[Trial]
) -> tuple[list[Trial], list[str]]:
    """New trials, and what was wrong with the draws that made no valid manifest."""
    batch: list[Trial] = []
    seen = [trial.values for trial in tried]
    refusals = []
    for point, values in itertools.islice(draws, count * _DRAWS_FOR_A_TRIAL):
        if len(batch) < count and values not in seen:
            seen.append(values)
            try:
                batch.append(
                    Trial(
                        values,
                        point,
                        parse_manifest(manifest.name, manifest.folders, manifest.document, values),
                    )
                )
            except ManifestError as error:
                refusals.append(str(error))
    return batch, refusals


def _judged(study: Study, batch: list[Trial], split: int) -> tuple[list[Trial], list[str]]:
    """The trials that ran, with their measures on the rows before `split`, and why the others did not."""
    basis = study.basis.before(split)
    judged, refusals = [], []
    for trial, outcome in zip(batch, study.attempts([trial.manifest for trial in batch], split), strict=True):
        if isinstance(outcome, str):
            refusals.append(outcome)
        else:
            measures = measure(outcome, basis, trial.manifest.settings.merge_gap)
            judged.append(attrs.evolve(trial, measures=measures))
    return judged, refusals
