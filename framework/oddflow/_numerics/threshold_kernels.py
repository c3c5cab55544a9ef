"""What the shared threshold does at every step: it learns from the normal scores, and moves. Now and then it
fits their tail, by peaks over threshold, in a way that anomalies among them do not move.

`recent` and `residuals` are those of `SharedThreshold`, with `spare` places at their ends for what it learns.
"""

from __future__ import annotations

import math

import numpy as np

from oddflow._core.contract.data import Floats
from oddflow._numerics.compile import compiled

BASELINE_SCORES = 288
EVENT_MARGINS = 2.5
_SETTLED_SCORES = 512
_GROWTH = 1.15
_RECENT_ALARMS = 4
_ROUNDING = 1e-12

brief = compiled(nogil=False)
"""For a kernel that is done sooner than another thread could take over."""

_BULK = 0.8
"""The lowest scores, up to this share, are taken to be normal."""
_TAIL_SHARE = 0.1
_LEAST_PEAKS, _MOST_PEAKS = 24, 256
_THETAS = 2 ** np.array([-0.5, -0.25, -0.1, 0.01, 0.1, 0.2, 0.35, 0.5, 0.7, 1.0, 1.4, 2.0]) - 1
"""Shape over scale, for a range of shapes, of peaks whose median is 1."""
_PRIOR_SHAPE, _PRIOR_WIDTH = 0.1, 0.3
_REACH = 8
"""A score is out of a fit's reach if the fit makes it this many times rarer than an alarm."""
_MOST_ROUNDS = 30


@brief
def _ranked(values: Floats, rank: int) -> float:
    """What sorting the values would put `rank` places in, by Hoare's selection."""
    work = np.empty(len(values))
    for at in range(len(work)):
        work[at] = values[at]
    first, end = 0, len(work)
    while True:
        pivot, below = work[rank], first
        # Swapping always, and counting only sometimes, leaves the processor no branch to guess.
        for at in range(first, end):
            work[at], work[below], below = work[below], work[at], below + (work[at] < pivot)
        if rank < below:
            end = below
            continue
        first = below
        for at in range(below, end):
            work[at], work[first], first = work[first], work[at], first + (not work[at] > pivot)
        if rank < first:
            return pivot


@brief
def learn(
    scores: Floats, level: float, far: float, baseline: float, recent: Floats, residuals: Floats, spare: int
) -> tuple[float, int]:
    """Gives the new baseline, and the places that are still spare.

    Noise, however heavy its tail, peaks in single rows. So a run of alarms that goes `far` is left out.
    """
    first = end = len(recent) - spare
    run, goes_far = 0, False
    for at in range(len(scores)):
        recent[end], end = scores[at], end + 1
        if scores[at] > level:
            run, goes_far = run + 1, goes_far or scores[at] > far
            if at + 1 == len(scores) or scores[at + 1] <= level:
                end, run, goes_far = end - (run if goes_far and run > 1 else 0), 0, False
    oldest = max(end - BASELINE_SCORES, 0)
    median = _ranked(recent[oldest:end], (end - oldest - 1) // 2)
    for at in range(first - len(recent), end - len(recent)):
        residuals[at] = recent[at] - (median if math.isnan(baseline) else baseline)
    return median, len(recent) - end


@brief
def is_settled(margin: float, residuals: int) -> bool:
    return margin < math.inf and residuals > _SETTLED_SCORES


@brief
def needs_fit(margin: float, residuals: int, unfitted: int) -> bool:
    return not is_settled(margin, residuals) or unfitted >= residuals // 3


@brief
def moved(
    residuals: Floats, baseline: float, margin: float, step: int, most_step: int, rate: float, settled: bool
) -> tuple[float, float, int]:
    """The next level, margin and step."""
    # Noise that is growing shows first in the latest scores, as many that are only just above it.
    latest = residuals[-round(_RECENT_ALARMS / rate) :]
    above, count = np.empty(len(latest)), 0
    for residual in latest:
        if residual > margin:
            above[count], count = residual, count + 1
    if settled and count > 1.5 * _RECENT_ALARMS and _ranked(above[:count], count // 2) < _GROWTH * margin:
        margin = min(_ranked(above[:count], count - _RECENT_ALARMS - 1), _GROWTH * margin)
    level = baseline + _ROUNDING * abs(baseline) + margin
    return level, margin, min(max(len(residuals) // 4, step), most_step)


@brief
def follow_calm(
    scores: Floats,
    levels: Floats,
    recent: Floats,
    residuals: Floats,
    level: float,
    baseline: float,
    margin: float,
    step: int,
    most_step: int,
    unfitted: int,
    memory: int,
    rate: float,
    crowded: float,
) -> tuple[int, int, float, float, int]:
    """Learn one step of the scores, and go on until a fit is due or the share `crowded` of a step alarms.

    Gives the scores taken, the spare places, and the baseline, margin and step before the last move.
    """
    done, spare = 0, len(scores)
    while True:
        for at in range(done, done + step):
            levels[at] = level
        far, taken = baseline + EVENT_MARGINS * margin, scores[done : done + step]
        baseline, spare = learn(taken, level, far, baseline, recent, residuals, spare)
        done, held = done + step, residuals[: len(residuals) - spare][-memory:]
        settled = is_settled(margin, len(held))
        level, next_margin, next_step = moved(held, baseline, margin, step, most_step, rate, settled)
        alarms = 0
        for score in scores[done : done + next_step]:
            alarms += score > level
        due = needs_fit(margin, len(held), unfitted + len(scores) - spare)
        if due or done + next_step > len(scores) or alarms >= next_step * crowded:
            return done, spare, baseline, margin, step
        margin, step = next_margin, next_step


def tail_level(ordered: Floats, rate: float, guess: float = -math.inf) -> float:
    """The level that a share `rate` of the normal ones among these sorted scores would pass.

    A search climbs from the bulk of the scores, or from `guess`. Each round fits the scores that the last fit
    could reach. Those that stay out of reach are anomalies: neither their number nor their size moves it.
    """
    count = len(ordered)
    floor = max(int(count * min(_BULK, 1 - 2 * rate)), min(count, 2))
    if floor < count and ordered[floor - 1] == ordered[count // 4]:
        # The bulk is one value, which says nothing of the tail. If others are common, start among them.
        others = count - int(ordered.searchsorted(ordered[floor - 1], "right"))
        floor = count - (others // 2 if others > 2 + 2 * rate * count else others)
    normal = max(floor, int(ordered.searchsorted(guess, "right")))
    levels: dict[int, float] = {}
    while normal not in levels and len(levels) < _MOST_ROUNDS:
        beyond = min(count - normal, 0.5 + 2 * rate * count / _REACH)
        level, reach = _fit(ordered[:normal], beyond, rate)
        # Where the model fits badly, as on whole numbers, the scores themselves bound the rate.
        levels[normal] = level = max(level, ordered.item(max(normal - 2 - int(1.25 * rate * count), 0)))
        normal = max(floor, int(ordered.searchsorted(reach, "right")))
    return max(level, levels.get(normal, level))


def without_plateaus(scores: Floats, rate: float) -> Floats:
    """Consecutive scores less those of events that last, sorted.

    Noise, however heavy its tail, peaks in single rows. A plateau is a score beyond what an exponential tail
    of the bulk would give, beside another at least half as high. The mildest stay, as many as may alarm.
    """
    ordered = np.sort(scores)
    middle, high = ordered.item(len(ordered) // 2), ordered.item(int(len(ordered) * _BULK))
    limit = high + 0.85 * (high - middle) * math.log((1 - _BULK) / min(rate, 0.05), 0.5 / (1 - _BULK))
    far = np.flatnonzero(scores > limit)
    padded = np.concatenate(([-math.inf], scores, [-math.inf]))
    plateau = far[2 * np.maximum(padded[far], padded[far + 2]) > scores[far] + middle]
    if len(plateau) <= (spared := int(rate * len(scores))):
        return ordered
    kept = np.delete(scores[far], far.searchsorted(plateau[scores[plateau].argsort()[spared:]]))
    return np.concatenate((ordered[: len(scores) - len(far)], np.sort(kept)))


def _fit(ordered: Floats, beyond: float, rate: float) -> tuple[float, float]:
    """The level and the reach of a generalised Pareto tail, with `beyond` more scores that are censored."""
    count = len(ordered)
    wanted = max(min(_TAIL_SHARE * count, _MOST_PEAKS), _LEAST_PEAKS, 4 * rate * count)
    base = ordered.item(max(count - 1 - int(wanted), count // 4))
    if base == ordered[-1]:
        base = ordered.item(max(int(ordered.searchsorted(base)) - 1, 0))
    peaks = ordered[ordered.searchsorted(base, "right") :] - base
    if not len(peaks):
        return base, base
    # Only a clear gap ends the search.
    next_peak = base + 1.5 * peaks.item(-1) + peaks.item(0)
    ratio = (len(peaks) + beyond) / ((count + beyond) * rate)
    if ratio <= 1:
        return base, next_peak
    # Not knowing the scale thickens the tail of what is to come, and the first few scores are seldom typical.
    level, reach = _excesses(peaks, float(beyond), ratio, 1 / (len(peaks) + 3) + 6 / (count + 10))
    return base + level, max(base + reach, next_peak)


@brief
def _excesses(peaks: Floats, beyond: float, ratio: float, thickening: float) -> tuple[float, float]:
    """The heights that one in `ratio` of these sorted peaks passes, and one in `_REACH` times as many.

    The likelihood is profiled over θ (Grimshaw), and θ is averaged over a grid (Zhang and Stephens).
    """
    count, middle = len(peaks), peaks[len(peaks) // 2]
    highest, best = min(peaks[-1] / middle, 1e100), -math.inf
    weights = level = reach = 0.0
    for theta in _THETAS:
        theta, logs, product = max(theta, -0.9 / highest), 0.0, 1.0
        for peak in peaks:
            product *= 1 + theta * min(peak / middle, 1e100)
            if not 1e-150 < product < 1e150:
                logs, product = logs + math.log(product), 1.0
        logs += math.log(product)
        shape = (logs + beyond * math.log1p(theta * highest)) / count
        scale = shape / theta
        support = -count * math.log(scale) - logs - ((shape - _PRIOR_SHAPE) / _PRIOR_WIDTH) ** 2 / 2
        # The sums are kept in units of the greatest weight so far.
        fading, weight = math.exp(min(best - support, 0.0)), math.exp(min(support - best, 0.0))
        best, weights, shape = max(best, support), fading * weights + weight, shape + thickening
        level = fading * level + weight * _log_excess(scale, shape or 1e-9, ratio)
        reach = fading * reach + weight * _log_excess(scale, max(shape, 0.01), ratio * _REACH)
    return middle * math.exp(level / weights), middle * math.exp(reach / weights)


@brief
def _log_excess(scale: float, shape: float, ratio: float) -> float:
    return math.log(scale * math.expm1(min(shape * math.log(ratio), 50.0)) / shape)
