"""What the shared threshold does at every step: it learns from the normal scores, and moves.

`recent` and `residuals` are those of `Threshold`, with `spare` places at their ends for what is learned.
"""

import math

import numpy as np

from oddflow._core.contract.compile import compiled
from oddflow._core.contract.data import Floats
from oddflow._core.detection.threshold import BASELINE_SCORES, EVENT_MARGINS, MOST_STEP

_SETTLED_SCORES = 512
_GROWTH = 1.15
_RECENT_ALARMS = 4
_ROUNDING = 1e-12

brief = compiled(nogil=False)
"""For a kernel that is done sooner than another thread could take over."""


@brief
def _ranked(values: Floats, first: int, end: int, rank: int) -> float:
    """What sorting the values from `first` up to `end` would put `rank` places in, by Hoare's selection."""
    work = np.empty(end - first)
    for at in range(len(work)):
        work[at] = values[first + at]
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
    median = _ranked(recent, oldest, end, (end - oldest - 1) // 2)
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
    residuals: Floats, baseline: float, margin: float, step: int, rate: float, settled: bool
) -> tuple[float, float, int]:
    """The next level, margin and step."""
    # Noise that is growing shows first in the latest scores, as many that are only just above it.
    latest = residuals[-round(_RECENT_ALARMS / rate) :]
    above, count = np.empty(len(latest)), 0
    for residual in latest:
        if residual > margin:
            above[count], count = residual, count + 1
    if settled and count > 1.5 * _RECENT_ALARMS and _ranked(above, 0, count, count // 2) < _GROWTH * margin:
        margin = min(_ranked(above, 0, count, count - _RECENT_ALARMS - 1), _GROWTH * margin)
    level = baseline + _ROUNDING * abs(baseline) + margin
    return level, margin, min(max(len(residuals) // 4, step), MOST_STEP)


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
        level, next_margin, next_step = moved(held, baseline, margin, step, rate, settled)
        alarms = 0
        for score in scores[done : done + next_step]:
            alarms += score > level
        due = needs_fit(margin, len(held), unfitted + len(scores) - spare)
        if due or done + next_step > len(scores) or alarms >= next_step * crowded:
            return done, spare, baseline, margin, step
        margin, step = next_margin, next_step
