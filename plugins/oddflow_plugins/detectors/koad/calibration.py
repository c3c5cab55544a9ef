"""What KOAD takes from the warm-up: σ, d, the starting levels of ν1 and ν2, and a first dictionary."""

from __future__ import annotations

import copy
import math
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from oddflow_plugins.detectors.koad import tracking
from oddflow_plugins.detectors.koad.machine import Floats, Machine
from oddflow_plugins.detectors.koad.records import GAUSSIAN, LINEAR, NEVER
from oddflow_plugins.detectors.ocnm import neighbours
from oddflow_plugins.detectors.pca_q.subspace import principal_axes

_MOST_MEMBERS = 32
_SIGMAS = 2.0
_NORMAL_SET = 0.9
_NORMAL_HEIGHT = 1.4826


def learn(
    machine: Machine,
    values: Floats,
    rows: NDArray[np.int64],
    targets: Floats | None,
    unset: set[str],
    first: str,
) -> Floats:
    """Set the parameters named in `unset`, and build the dictionary by the method `first`.

    Gives each row's δ from a dictionary that had not seen it, and NaN for the first third.
    """
    machine.set(warming=True)
    _set_scales(machine, values, unset)
    head, calibrates = len(values) // 3, bool(unset & {"nu1", "nu2"})

    def run(part: slice) -> Floats:
        return machine.run(values[part], rows[part], None if targets is None else targets[part]).score

    def seed(count: int) -> None:
        known = np.zeros(count) if targets is None else targets[:count]
        points, at_points = first_members(first, values[:count], known, machine["max_size"])
        machine.seed(points, None if targets is None else at_points)

    if first == "stream" and "nu1" not in unset:
        run(slice(head))
    else:
        seed(head)
    if calibrates:
        machine.set(tracks_nu1="nu1" in unset, tracks_nu2="nu2" in unset)
        start_levels(machine, unseen_deltas(machine, values[head:]))
    scores = np.concatenate((np.full(head, np.nan), run(slice(head, None))))
    if calibrates:
        start_levels(machine, scores[head:])
    elif first != "stream":  # No threshold rests on the present dictionary, so all rows can go into it.
        seed(len(values))
    machine.set(warming=False)
    return scores


def _set_scales(machine: Machine, values: Floats, unset: set[str]) -> None:
    finds_sigma = "sigma" in unset and machine["kernel"] == GAUSSIAN
    if finds_sigma:
        machine.set(sigma=kernel_width(values))
    if {"nu1", "max_size"} <= unset:
        machine.set(max_size=dictionary_size(machine, values))
    if finds_sigma or "closeness" in unset:
        start_gap(machine, values)
        machine.set(tracks_closeness="closeness" in unset)
        tracking.set_thresholds(machine.record[0])
    # A given threshold means something only while σ stays as it is.
    if finds_sigma and {"nu1", "nu2"} <= unset:
        machine.set(least_gap=min(machine["gap"], 1.0) / 64 or 1e-6)


def kernel_width(values: Floats) -> float:
    """Twice the median distance between rows, so that normal rows are all within each other's sight."""
    lags = np.unique(np.linspace(1, len(values) - 1, 9).astype(int)[:-1])
    distances = np.concatenate([_lengths(values - np.roll(values, lag, axis=0)) for lag in lags])
    distances = distances[distances > 0]
    width = _SIGMAS * np.median(distances) if len(distances) else 0.1 * _lengths(values[:1])[0] or 1.0
    return float(np.clip(width, 1e-150, 1e150))


def dictionary_size(machine: Machine, values: Floats) -> int:
    """ν1 at a fixed rate admits rows for ever, so only a limit keeps the members from spanning everything."""
    sample = values[:: 1 + len(values) // 256]
    rank = int(np.linalg.matrix_rank(sample / (np.abs(sample).max() or 1.0))) or values.shape[1]
    return max(
        min(rank // 2 if machine["kernel"] == LINEAR else 2 * rank, len(values) // 6, _MOST_MEMBERS), 1
    )


def start_gap(machine: Machine, values: Floats) -> None:
    """Set the usual gap between nearby rows, and the reach at which few normal rows fail equation 5."""
    ahead = min(machine["patience"], len(values) // 2)
    first, lag = values[:-ahead], max(ahead // 4, 1)
    gaps = np.array([_gaps(machine, first, values[step:][: len(first)]) for step in range(1, ahead + 1)])
    needed = np.sort(gaps, axis=0)[min(int(machine["quorum"] * ahead / machine["patience"]), ahead - 1)]
    usual, _, _ = _summary(np.log(gaps[lag - 1][gaps[lag - 1] > 1e-14]))
    median, spread, height = _summary(np.log(needed[needed > 1e-14]))
    reach = median - usual + spread * height * _deviations(machine["rate"]) if median + usual > -np.inf else 1
    machine.set(lag=lag, gap=math.exp(usual), reach=math.exp(np.clip(reach, 0, 5)))


def unseen_deltas(machine: Machine, values: Floats) -> Floats:
    """δ of each row against the dictionary as it stands."""
    held = copy.deepcopy(machine)
    held.matrices = machine.matrices[:1].copy()
    held.set(nu1=math.inf, obsolete_after=NEVER, tracks_nu1=False, tracks_nu2=False, least_gap=0)
    return held.run(values, np.zeros(len(values), np.int64)).score


def start_levels(machine: Machine, deltas: Floats) -> None:
    """Set ν1 and ν2 from the δ of warm-up rows."""
    kernel = machine["kernel"]
    logs = np.array([tracking.log_level(kernel, delta) for delta in deltas[deltas > 0]])
    median, spread, height = _summary(logs)
    height1, height2 = (height * _deviations(machine[name]) for name in ("orange_rate", "rate"))
    machine.set(median=median, spread=spread, height1=height1, height2=height2)
    tracking.set_thresholds(machine.record[0])


def first_members(method: str, values: Floats, targets: Floats, most: int) -> tuple[Floats, Floats]:
    """Candidates for the first dictionary, best first, with a target of the predictor for each."""
    if method == "pca":
        # Axes are unlike any row, and would soon be obsolete. The mean, and points three standard deviations
        # from it along each axis, span the same space and suit every kernel.
        mean, variances, axes = principal_axes(values, most - 1)
        points = mean + np.vstack((np.zeros_like(mean), 3 * np.sqrt(variances[: len(axes), None]) * axes))
        slopes = np.linalg.lstsq((values - mean) @ axes.T, targets - targets.mean(), rcond=None)[0]
        return points, targets.mean() + (points - mean) @ axes.T @ slopes
    chosen = np.arange(len(values))
    if method == "ocnm":
        sparsity, _ = neighbours.block_sparsity(values, max(min(50, len(values) // 6), 1), mean=False)
        chosen = np.flatnonzero(sparsity <= np.quantile(sparsity, _NORMAL_SET))
    # Steps of the golden ratio spread any number of first picks evenly over time.
    chosen = chosen[np.argsort(np.arange(len(chosen)) * (math.sqrt(5) - 1) / 2 % 1)]
    return values[chosen], targets[chosen]


def _lengths(values: Floats) -> Floats:
    return np.hypot.reduce(values, axis=1, initial=0.0)


def _gaps(machine: Machine, these: Floats, those: Floats) -> Floats:
    def dots(first: Floats, other: Floats) -> Floats:
        return np.einsum("ij,ij->i", first, other)

    with np.errstate(all="ignore"):
        if machine["kernel"] == GAUSSIAN:
            return dots(these - those, these - those) / (2 * machine["sigma"] ** 2)
        offset, degree = (0, 1) if machine["kernel"] == LINEAR else (machine["offset"], machine["degree"])
        lengths = np.sqrt(dots(these, these) + offset) * np.sqrt(dots(those, those) + offset)
        return 1 - ((dots(these, those) + offset) / lengths) ** degree


def _summary(logs: Floats) -> tuple[float, float, float]:
    """The median, the median absolute deviation, and how many of those make a normal deviate in the tail.

    The last is held near its value for normal data, so that anomalies in the warm-up do not move it far.
    """
    logs = logs[np.isfinite(logs)]
    if not len(logs):
        return -math.inf, 1.0, _NORMAL_HEIGHT
    median, high = np.quantile(logs, [0.5, 0.95])
    spread = float(np.clip(np.median(np.abs(logs - median)), tracking.LEAST_SPREAD, tracking.MOST_SPREAD))
    height = (high - median) / spread / _deviations(0.05)
    return float(median), spread, float(np.clip(height, _NORMAL_HEIGHT / 1.5, _NORMAL_HEIGHT * 1.25))


def _deviations(rate: float) -> float:
    return -NormalDist().inv_cdf(rate)
