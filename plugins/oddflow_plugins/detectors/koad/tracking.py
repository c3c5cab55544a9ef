"""Keeps ν1, ν2, d and σ in step with the traffic, by stochastic approximation (Robbins and Monro).

A level that steps up when a row passes it and creeps down otherwise settles where it is passed at a chosen
rate. The median and the spread of log δ are followed quickly in this way. ν1 and ν2 stand a number of spreads
above the median, and those numbers are followed slowly. So is d, in gaps between nearby rows.
"""

import math
from typing import Any

from oddflow_plugins.detectors.koad.projection import from_python, step
from oddflow_plugins.detectors.koad.records import GAUSSIAN, IMMEDIATE

LEAST_SPREAD, MOST_SPREAD = 0.005, 3.0

_RED2_PART = 0.2
"""The part of the false alarms that is left to Red2."""
_QUICK_STEP, _SPREAD_STEP, _HEIGHT_STEP, _REACH_STEP = 0.1, 0.01, 0.3, 0.1
_COUNTED_RUN = 2
"""Longer runs of alarms are events, which must not raise the levels."""
_EVIDENT = 1.5
"""Nor must a δ so many spreads above ν2. Chance puts few false alarms there."""
_LOST_RUN = 12
"""Chance seldom puts so many rows on end below the median."""
_WIDE_GAP = 0.5
_FARTHEST = 30.0


@from_python
def log_level(kernel: int, delta: float) -> float:
    """log δ. The Gaussian kernel's δ ends at 1, so it is first stretched to grow like a squared distance."""
    return math.log(-math.log1p(-min(delta, 1 - 1e-15)) if kernel == GAUSSIAN else delta)


@from_python
def set_thresholds(model: Any) -> None:
    nu1 = math.exp(model.median + model.spread * model.height1)
    nu2 = math.exp(model.median + model.spread * model.height2)
    reach = max(model.reach * model.gap, 1e-12)
    if model.kernel == GAUSSIAN:
        nu1, nu2 = -math.expm1(-min(nu1, _FARTHEST)), -math.expm1(-min(nu2, _FARTHEST))
    if model.tracks_nu2:
        model.nu2 = nu2 if model.tracks_nu1 else max(nu2, model.nu1)
    if model.tracks_nu1:
        model.nu1 = min(nu1, model.nu2)
    if model.tracks_closeness:
        model.closeness = math.exp(-reach) if model.kernel == GAUSSIAN else 1 - reach


@step
def follow_delta(model: Any, delta: float) -> None:
    level = log_level(model.kernel, delta)
    if model.median == -math.inf:  # Every δ so far was 0.
        model.median = level
        return
    height = (level - model.median) / model.spread
    alarm, evident = height > model.height2, height > model.height2 + _EVIDENT
    model.alarm_run = model.alarm_run + 1 if alarm else 0
    model.low_run = model.low_run + 1 if height < 0 else 0
    if model.alarm_run > 2 * model.patience + _COUNTED_RUN:
        # The dictionary has had its chance to learn this, so the noise itself has grown.
        model.median += (level - model.median) / 2
    elif model.low_run > _LOST_RUN:
        model.median += (level - model.median) * _QUICK_STEP
    elif model.alarm_run <= _COUNTED_RUN or not evident:
        model.median += math.copysign(_QUICK_STEP * model.spread, height)
        spread = model.spread * (1 + math.copysign(_SPREAD_STEP, abs(height) - 1))
        model.spread = min(max(spread, LEAST_SPREAD), MOST_SPREAD)
        if model.alarm_run <= _COUNTED_RUN and not (evident or model.warming):
            _follow_heights(model, height)


@step
def _follow_heights(model: Any, height: float) -> None:
    rate = model.rate * (1 - _RED2_PART * (model.admission != IMMEDIATE))
    # The warm-up is too short to show so rare a level, so the first steps are longer.
    model.height2 += (_HEIGHT_STEP + 1 / (2 + rate * model.now)) * ((height > model.height2) - rate)
    model.height1 += _QUICK_STEP * ((height > model.height1) - model.orange_rate)
    model.height1 = min(model.height1, model.height2)


@step
def follow_gap(model: Any, closeness: float, red2: bool) -> None:
    """`closeness` is that of two nearby rows. `red2` says that an earlier row has just become an alarm."""
    gap = -math.log(max(closeness, 1e-300)) if model.kernel == GAUSSIAN else 1 - closeness
    if gap > 1e-14:
        factor = 1 + _QUICK_STEP if gap > model.gap else 1 / (1 + _QUICK_STEP)
        model.gap = model.gap * factor if model.gap else gap
    if not model.warming:
        model.reach = max(model.reach * (1 + _REACH_STEP * (red2 - _RED2_PART * model.rate)), 1.0)


@step
def follow_sigma(model: Any) -> bool:
    """Double σ when nearby rows lose sight of each other, halve it when they merge. True if it changed."""
    if model.gap > _WIDE_GAP:
        factor = 2.0
    elif 0 < model.gap < model.least_gap:
        factor = 0.5
    else:
        return False
    model.sigma *= factor
    model.gap /= factor**2
    model.median -= math.log(factor**2)
    return True
