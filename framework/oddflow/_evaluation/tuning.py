"""The search for a manifest's best parameters, judged on rows or files that it did not see."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from oddflow._core.contract.messages import InputError, ManifestError, OddflowError
from oddflow._core.manifest import Manifest
from oddflow._core.parameters import fields_of
from oddflow._evaluation.measures import Basis, Measures, measure, pooled
from oddflow._evaluation.study import Refusal, Study, overridden, unless_refused

_REACH = 4
"""With no range given, a number is tried from a quarter to four times its value."""
_DRAWS_FOR_A_TRIAL = 20
"""A draw is wasted if it repeats another or makes a manifest that is not valid."""
_NEAR = 0.12
"""How far the last trials stray from the best, as a share of each range."""

Parts = list[tuple[Study, Basis]]
"""Files, each with the rows of it that are judged."""


@attrs.frozen
class Range:
    """Numbers from `low` to `high`: whole if both are, and spread evenly in the logarithm if positive."""

    low: float
    high: float

    def at(self, fraction: float) -> float:
        if self.low > 0:
            value = self.low * (self.high / self.low) ** fraction
        else:
            value = self.low + fraction * (self.high - self.low)
        if isinstance(self.low, int) and isinstance(self.high, int):
            return round(value)
        return min(max(float(f"{value:.3g}"), float(self.low)), float(self.high))


@attrs.frozen
class Choices:
    values: tuple[Any, ...]

    def at(self, fraction: float) -> Any:
        return self.values[min(int(fraction * len(self.values)), len(self.values) - 1)]


Space = Mapping[str, Range | Choices]
"""By the manifest's dotted key."""


def default_space(manifest: Manifest, cap: float, for_incidents: bool) -> Space:
    """The false-alarm rate, and each positive number that the manifest gives to a stage after the table.

    The sensitivity is added if the search is `for_incidents`.
    """
    space: dict[str, Range | Choices] = {"false_alarm_rate": Range(cap / 20, min(cap * 2, 0.5))}
    if for_incidents:
        sensitivity = manifest.settings.sensitivity
        space["sensitivity"] = Range(sensitivity / _REACH, sensitivity * _REACH)
    for spec in manifest.stages():
        fixed = spec.plugin.kind in ("source", "sink") or spec.implied or spec in manifest.table_makers
        if fixed or "." in spec.name.removeprefix("nodes."):
            continue
        for field in fields_of(spec.plugin.target):
            value = spec.parameters.get(str(field.alias), 0)
            if type(value) in (int, float) and value > 0:
                bounds = field.metadata.get("bounds", {})
                low = float(max(value / _REACH, bounds.get("ge", bounds.get("gt", 0))))
                high = float(min(value * _REACH, bounds.get("le", bounds.get("lt", math.inf))))
                ends = (math.ceil(low), math.floor(high)) if isinstance(value, int) else (low, high)
                space[f"{spec.key}.{field.alias}"] = Range(*ends)
    return space


@attrs.frozen
class Goal:
    aim: str
    """The measure to raise."""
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
        got = trial.measures
        false = got.false if self.aim == "detected" else got.incidents - got.incidents_right
        value = getattr(got, self.aim) or 0
        return -self.excess(got), value, -false, got.average_precision or 0, -(got.false_alarm_rate or 0)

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


class Trial(NamedTuple):
    values: dict[str, Any]
    point: np.ndarray | None
    """Where the values lie in their ranges, from 0 to 1."""
    manifest: Manifest
    measures: Measures


def split(studies: Sequence[Study], holdout: float, seed: int) -> tuple[Parts, Parts]:
    """What to tune on, and what to hold out: files drawn at random, from each suite in proportion."""
    if len(studies) == 1:
        return _split_rows(studies[0], holdout)
    shuffled = np.random.default_rng(seed).permutation(len(studies))
    order = sorted(shuffled, key=lambda at: studies[at].case.suite)
    count = min(max(round(holdout * len(studies)), 1), len(studies) - 1)
    held = {order[int((at + 0.5) * len(order) / count)] for at in range(count)}
    seen = [(study, study.basis) for at, study in enumerate(studies) if at not in held]
    if not any((basis.truth.labels[basis.counted] == 1).any() for _, basis in seen):
        raise InputError("The files to tune on have no event. Lower --holdout, or give another --seed.")
    return seen, [(studies[at], studies[at].basis) for at in sorted(held)]


def _split_rows(study: Study, holdout: float) -> tuple[Parts, Parts]:
    """The earlier rows, to tune on, and the later ones. No event is cut in two."""
    basis = study.basis
    counted = np.flatnonzero(basis.counted)
    split = int(counted[min(round(len(counted) * (1 - holdout)), len(counted) - 1)])
    for first, last in basis.truth.events:
        if first < split <= last:
            split = last + 1
    if not (basis.truth.labels[:split][basis.counted[:split]] == 1).any():
        raise InputError(f"No event lies between the warm-up and row {split:,}, to tune on. Lower --holdout.")
    if not basis.counted[split:].any():
        raise InputError("No row is left to judge the result by. Raise --holdout.")
    return [(study, basis.before(split))], [(study, basis.since(split))]


def search(
    parts: Parts, manifest: Manifest, space: Space, goal: Goal, count: int, seed: int
) -> tuple[list[Trial], list[str]]:
    """Random search: the manifest as given, then two thirds of the trials anywhere, the rest near the best.

    Gives the trials that ran, and why the others did not.
    """
    if goal.false_incidents is not None and any(basis.rows_a_day is None for _, basis in parts):
        raise InputError("--max-false-incidents is for each day, but the rows have no times.")
    random, refusals = np.random.default_rng(seed), list[Refusal]()
    trials = [Trial({}, None, manifest, *judged(parts, [manifest]))]
    for wanted, refine in ((count - 1 - count // 3, False), (count // 3, True)):
        near = max(trials, key=goal.merit).point if refine else None
        seen, batch = [trial.values for trial in trials], list[tuple[Any, Any, Manifest]]()
        for _ in range(wanted * _DRAWS_FOR_A_TRIAL):
            point = random.random(len(space)) if near is None else np.clip(random.normal(near, _NEAR), 0, 1)
            values = {key: axis.at(float(at)) for (key, axis), at in zip(space.items(), point, strict=True)}
            if len(batch) < wanted and values not in seen:
                seen.append(values)
                try:
                    batch.append((values, point, overridden(manifest, values)))
                except ManifestError as error:
                    refusals.append(Refusal(error))
        for drawn, result in zip(batch, _attempts(parts, [drawn[2] for drawn in batch]), strict=True):
            if isinstance(result, Measures):
                trials.append(Trial(*drawn, result))
            else:
                refusals.append(result)
        if refusals and len(trials) == 1:
            raise refusals[0].error
    if goal.excess(best := max(trials, key=goal.merit).measures):
        raise OddflowError(
            f"None of {len(trials)} trials kept within {goal.worded()}; the best had "
            f"{goal.worded(best)}. Widen --search or raise the cap. Nothing was written."
        )
    return trials, [str(refusal.error) for refusal in refusals]


def judged(parts: Parts, manifests: Sequence[Manifest]) -> list[Measures]:
    """Each manifest's measures, pooled over the parts."""
    return [unless_refused(result) for result in _attempts(parts, manifests)]


def _attempts(parts: Parts, manifests: Sequence[Manifest]) -> list[Measures | Refusal]:
    results: list[list[Any]] = [[] for _ in manifests]
    for study, basis in parts:
        for at, outcome in enumerate(study.attempts(manifests, len(basis.counted))):
            gap = manifests[at].settings.merge_gap
            results[at].append(outcome if isinstance(outcome, Refusal) else measure(outcome, basis, gap))
    return [next((each for each in row if isinstance(each, Refusal)), None) or pooled(row) for row in results]
