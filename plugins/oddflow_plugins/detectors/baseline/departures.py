"""The kernels that judge one suspicious cell, and follow a series while it is away.

`one` is the series' state and `cell` its column of the cells.
"""

import math

import numpy as np

from oddflow_plugins.detectors.baseline import fields as f
from oddflow_plugins.detectors.baseline.learning import DEAD, DRIFT_MARGIN, TINY, root_of, value_of
from oddflow_plugins.maths import compiling

UNREST_FROM = 1.4
UNREST_POWER = 1.65
UNREST_MOST = 3.3
SHIFT_MARGIN = 2.1
LEAST_SHIFT = 0.3

_MARGIN = 5.15
_Z_POWER = 0.6
_JUMP_POWER = 0.44
_EXCESS_POWER = 0.55
_INSIDE_POWER = 0.2
_TAIL_POWER = 0.39
_SMALL_POWER = 0.18
_COARSE_POWER = 0.1
_NOISY_POWER = 0.18
_FIRST_MOVE = 1.3
_BLIP_SECONDS = 270.0
_BLIP_ROWS = 4.0
_BLIP = 2.3
_BLIP_NOISE_POWER = 0.5
_BRIEF_NOISE_POWER = 0.22
_WARINESS = 0.72

_ALIVE_ROWS = 200
_BACK = 2.0
_CALM_ROWS = 5.0
_CALM_SECONDS = 7200.0
_COUNT_A_DAY = 4.0
_COUNT_TO_LEARN = 5.5
_COUNT_FADES = 0.84
_SHARE = 0.02
_SPIKY_SHARE = 0.5
_BURSTY_SHARE = 0.4
_BURSTY_JUMP = 0.4
_FIRST_SIZE = 0.3


@compiling.step
def _log(factor: float) -> float:
    """Many factors are held at 1."""
    return 0.0 if factor == 1 else math.log(factor)


@compiling.step
def support_of(one: np.ndarray) -> float:
    """By how much the unrest of the series' node adds to its evidence."""
    unrest = one[f.UNREST] / (UNREST_FROM * one[f.USUAL_UNREST])
    return min(unrest, UNREST_MOST) ** UNREST_POWER if unrest > 1 else 1.0


@compiling.step
def _noisiness(one: np.ndarray) -> float:
    """From 1, for a series whose noise is under an eighth of its level, to 10."""
    return (
        min(max(one[f.NOISE] / (0.03 * abs(one[f.LEVEL]) + TINY), 1.0), 10.0) if one[f.OFFSET] >= 0 else 1.0
    )


@compiling.step
def jump_evidence(one: np.ndarray, cell: np.ndarray, seconds: float) -> float:
    if cell[f.JUMP] == 0:
        return 0.0
    falls = cell[f.STEP] < 0
    jumps, excess = cell[f.JUMPS], max(-cell[f.EXCESSES] if falls else cell[f.EXCESSES], 0.0)
    # It is a product of powers, which are slower than logarithms.
    total = _Z_POWER * _log(cell[f.Z]) + _JUMP_POWER * _log(jumps) + _EXCESS_POWER * _log(excess + 0.04)
    total += _INSIDE_POWER * _log(min(jumps / 0.8, 1.0))
    # Large jumps mean less in a series with a heavy tail, and so do those that are small beside its level.
    tail = one[f.JUMP_SIZE + falls] / (3 * max(one[f.NOISE], cell[f.LEAST_JUMP]))
    total += _NOISY_POWER * _log(_noisiness(one)) - _TAIL_POWER * _log(max(tail, 1.0))
    if one[f.OFFSET] >= 0:
        total += _SMALL_POWER * _log(min(max(5 * abs(cell[f.STEP]) / (abs(one[f.LEVEL]) + TINY), 0.1), 1.0))
    # Coarse rows give fewer chances of a false page in a day.
    evidence = math.exp(total + _COARSE_POWER * _log(min(max(seconds / 300, 1.0), 12.0))) / _MARGIN
    # A series that has only ever been zero has no sizes to go by.
    return min(evidence, _FIRST_MOVE) if cell[f.LEAST_JUMP] == TINY and one[f.EXCESS_SIZE] == 0 else evidence


@compiling.step
def has_stopped(one: np.ndarray, value: float, seconds: float) -> bool:
    """However noisy a series is, next to nothing is an outage if it has long been alive at this hour."""
    alive = one[f.ALIVE] >= _ALIVE_ROWS and one[f.ALIVE] * seconds >= f.DAY_SECONDS
    large = one[f.LOW] > max(0.1 * one[f.MEAN], 20 * one[f.GRAIN])
    return alive and large and one[f.OFFSET] >= 0 and value <= DEAD * one[f.MEAN]


@compiling.step
def leave(one: np.ndarray, cell: np.ndarray, by: int, row: float, now: float) -> None:
    rises = (cell[f.STEP] if by == f.BY_JUMP else one[f.DRIFT] if by == f.BY_DRIFT else one[f.SHIFT]) > 0
    one[f.AWAY], one[f.SIGN], one[f.FIRST_ROW], one[f.FIRST_CLOCK] = by, 1.0 if rises else -1.0, row, now
    one[f.CALM_ROWS] = one[f.FAR_ROWS] = one[f.STRENGTH] = one[f.TOLD] = 0.0
    one[f.PEAK_JUMP] = one[f.PEAK_EXCESS] = one[f.PEAK_SHIFT] = 0.0
    one[f.LEAST], one[f.MOST], one[f.RECENT] = math.inf, -math.inf, cell[f.ROOT]
    for field in range(f.THIS_BLOCK, f.LAST_BLOCK + f.SIZES):
        one[field] = 0.0
    if by == f.BY_JUMP:
        one[f.BACK_WITHIN] = min(_BACK / cell[f.JUMPS], 0.7) * abs(cell[f.JUMP])
    elif by == f.BY_DRIFT:
        one[f.BACK_WITHIN] = 0.5 * abs(cell[f.EXCESS])
        # The level has followed the drift, so it goes back to where it belongs.
        low, high = root_of(one[f.LOW], one[f.OFFSET]), root_of(one[f.HIGH], one[f.OFFSET])
        one[f.LEVEL] = min(max(one[f.LEVEL], low), high)
    else:
        one[f.BACK_WITHIN], one[f.RECENT] = 0.5 * abs(one[f.SHIFT]), one[f.LEVEL]


@compiling.step
def is_far(one: np.ndarray, cell: np.ndarray) -> bool:
    if one[f.AWAY] != f.BY_JUMP:
        return (
            one[f.SIGN] * (cell[f.EXCESS] if one[f.AWAY] == f.BY_DRIFT else one[f.SHIFT]) > one[f.BACK_WITHIN]
        )
    # With no routine to say where it should be by now, any value that is common will do.
    if one[f.FAR_ROWS] > f.BLOCK and math.isnan(one[f.ROOT_LOW]) and abs(cell[f.EXCESSES]) < 1:
        return False
    return one[f.SIGN] * cell[f.JUMP] > one[f.BACK_WITHIN]


@compiling.step
def stay_away(
    one: np.ndarray, cell: np.ndarray, value: float, evidence: float, row: float, seconds: float
) -> None:
    """Note a row that is far off. A blip counts for less, and so does a repeat soon after the last."""
    one[f.CALM_ROWS], one[f.LAST_ROW], one[f.FAR_ROWS] = 0.0, row, one[f.FAR_ROWS] + 1
    for kind in range(3):
        one[f.PEAK_JUMP + kind] = max(one[f.PEAK_JUMP + kind], one[f.SIGN] * cell[f.JUMP + kind])
    strength = evidence * math.exp(-_WARINESS * one[f.WARINESS])
    shifted = one[f.AWAY] == f.BY_SHIFT
    if one[f.FAR_ROWS] < _BLIP_ROWS and one[f.FAR_ROWS] * seconds < _BLIP_SECONDS and not shifted:
        strength /= _BLIP * _noisiness(one) ** _BLIP_NOISE_POWER
    if one[f.FAR_ROWS] < 2 * _BLIP_ROWS and _BLIP_ROWS * seconds < _BLIP_SECONDS and not shifted:
        strength /= _noisiness(one) ** _BRIEF_NOISE_POWER
    if strength > one[f.STRENGTH]:
        one[f.STRENGTH], one[f.PEAK_ROW] = strength, row
        one[f.OBSERVED] = value_of(one[f.RECENT], one[f.OFFSET]) if shifted else value
        one[f.EXPECTED] = one[f.MEAN] if shifted else value_of(one[f.LEVEL], one[f.OFFSET])
    if one[f.FAR_ROWS] > f.BLOCK and not (math.isnan(one[f.ROOT_LOW]) or shifted):
        one[f.LEVEL] = min(max(one[f.LEVEL], one[f.ROOT_LOW]), one[f.ROOT_HIGH])


@compiling.step
def is_back(one: np.ndarray, seconds: float) -> bool:
    return one[f.CALM_ROWS] >= _CALM_ROWS or one[f.CALM_ROWS] * seconds >= _CALM_SECONDS


@compiling.step
def come_back(one: np.ndarray, root: float, now: float) -> None:
    """End a departure. Its size is learned only as far as the series has shown itself to be spiky."""
    side, days = int(one[f.SIGN] < 0), abs(now - one[f.DAY]) / f.DAY_SECONDS
    if days >= 1:
        one[f.COUNT], one[f.DAY], one[f.TODAY] = one[f.COUNT] * _COUNT_FADES**days, now, 0.0
    # Only a few count each day, so one bad day teaches little.
    fresh = min(max(_COUNT_A_DAY - one[f.TODAY], 0.0), 1.0)
    one[f.TODAY], one[f.COUNT] = one[f.TODAY] + 1, one[f.COUNT] + fresh
    spiky = min(max(one[f.COUNT] - _COUNT_TO_LEARN + 1, 0.0), 1.0)
    # A series that is idle, or whose jumps are as large as its level, is bursty from the start.
    level = _BURSTY_JUMP * abs(root_of(one[f.MEAN], one[f.OFFSET]))
    bursty = min((one[f.JUMP_SIZE] + TINY) / level, 1.0) ** 2 if one[f.OFFSET] >= 0 else 0.0
    share = min(fresh * (_SHARE + _SPIKY_SHARE * spiky + _BURSTY_SHARE * bursty), 1.0)
    for kind in range(3):
        field, peak = f.JUMP_SIZE + 2 * kind + side, one[f.PEAK_JUMP + kind]
        size = one[field] if one[field] > 1e-6 * peak else _FIRST_SIZE * peak
        power = 0.5 if kind == 2 and one[f.AWAY] == f.BY_SHIFT else share
        one[field] = size * (peak / size) ** power if peak > size else size
    if one[f.LEAST] <= DEAD * one[f.MEAN] and (spiky or one[f.FAR_ROWS] < 2):
        one[f.ALIVE] = 0.0
    if one[f.SPREAD + side] == 0:
        one[f.SPREAD + side] = 0.1 * one[f.PEAK_EXCESS]
    one[f.AWAY], one[f.LEVEL], one[f.DRIFT], one[f.SHIFT], one[f.WARINESS] = 0.0, root, 0.0, 0.0, 1.0


@compiling.step
def accept(one: np.ndarray, now: float) -> None:
    """End a departure by making it the normal."""
    value, expected = value_of(one[f.RECENT], one[f.OFFSET]), value_of(one[f.LEVEL], one[f.OFFSET])
    # The series is taken to keep its shape, at another scale or height.
    scales = one[f.OFFSET] >= 0 and expected > 0.1 * one[f.MEAN] > 0
    scale = value / expected if scales else 1.0
    mean = scale * one[f.MEAN] if scales else value
    lowest = max(mean - 2 * scale * one[f.SPREAD + 1], mean / 3 if one[f.OFFSET] >= 0 else -math.inf)
    one[f.ACCEPTED_LOW] = min(one[f.LEAST], one[f.LOW], lowest)
    one[f.ACCEPTED_HIGH] = max(one[f.MOST], one[f.HIGH], mean + 2 * scale * one[f.SPREAD])
    for field in range(2):
        one[f.SPREAD + field] *= max(scale, 1.0)
        one[f.EXCESS_SIZE + field] *= max(scale, 1.0)
    one[f.AWAY], one[f.LEVEL], one[f.MEAN], one[f.DRIFT], one[f.SHIFT] = 0.0, one[f.RECENT], mean, 0.0, 0.0
    one[f.ACCEPTED_AT], one[f.AGE], one[f.WARINESS] = now, 20.0, 1.0


@compiling.step
def slow_evidence(one: np.ndarray, cell: np.ndarray, seconds: float) -> tuple[float, float]:
    """Of a drift out of the usual range, and of a shift inside it. Each takes a day to know."""
    routine, day = not math.isnan(one[f.ROOT_LOW]), one[f.AGE] * seconds > f.DAY_SECONDS
    still = one[f.DRIFT] * cell[f.EXCESSES] > 0.5 * DRIFT_MARGIN * DRIFT_MARGIN
    size = max(one[f.SHIFT_SIZE + (one[f.SHIFT] < 0)], LEAST_SHIFT)
    drift = abs(one[f.DRIFT]) / DRIFT_MARGIN if still and (routine or day) else 0.0
    return drift, abs(one[f.SHIFT]) / (SHIFT_MARGIN * size) if one[f.AGE] > max(
        500, 1.5 * f.DAY_SECONDS / seconds
    ) else 0.0
