"""A kernel that follows each column's level and noise, for the detectors that score what it did not expect.

The state is an array of fields by columns. The loops over columns choose between values instead of
branching, so that they compile to vector instructions.
"""

import math

import numpy as np

from oddflow_plugins.maths import compiling
from oddflow_plugins.maths.compiling import where

# RISE and FALL are the root mean squares of the errors above and below the level, and RISES and FALLS how
# many each was learned from. RUN counts successive far errors on one side, with the sign of that side.
LEVEL, PREVIOUS, RISE, FALL, RISES, FALLS, RUN = range(7)

_FAR = 3.0
_PRIOR_MOVES = 10.0
_ROUNDING = 1e-12
LARGEST_ERROR = 1e12
BURST_CLIP = 6.0
_GROSS = 15.0
"""A lone error beyond this is a glitch, and counts as just far. Runs count in full: a link may flap."""


def started(warmup: np.ndarray, last_field: int) -> np.ndarray:
    """The state for the columns of these rows, with a first guess that a few anomalies do not spoil."""
    state = np.zeros((last_field + 1, warmup.shape[1]))
    state[LEVEL] = state[PREVIOUS] = medians(warmup[:5])
    moves = np.abs(np.diff(warmup, axis=0))
    moves[~(moves > _ROUNDING * np.abs(warmup[1:]))] = np.nan
    count, noise = np.isfinite(moves).sum(axis=0), np.nan_to_num(medians(moves), nan=1.0)
    np.nan_to_num(moves, copy=False)
    for _ in range(4):
        clipped = np.where(moves < _GROSS * noise, np.minimum(moves, BURST_CLIP * noise) / noise, _FAR)
        noise = noise * np.sqrt((clipped**2).sum(axis=0) / np.maximum(count, 1) + (count == 0))
    state[RISE] = state[FALL] = noise * (count > 0)
    state[RISES] = state[FALLS] = np.minimum(count, _PRIOR_MOVES)
    return state


def medians(values: np.ndarray) -> np.ndarray:
    """The lower median of each column's known values, or NaN."""
    middle = np.maximum(np.isfinite(values).sum(axis=0) - 1, 0) // 2
    return np.sort(values, axis=0)[middle, np.arange(values.shape[1])]


@compiling.inlined
def track(
    state: np.ndarray,
    values: np.ndarray,
    swings: np.ndarray,
    gain: float,
    step: float,
    clip: float,
    patience: float,
    rate: float,
    errors: np.ndarray,
) -> None:
    """Fill in one row's errors of `level + swing`, in units of the noise, and learn from them.

    An error is NaN for a missing cell and while no noise is known. The level moves by `gain` of an error
    clipped at `step`, and the noise by `rate` of one clipped at `clip`.
    """
    for at in range(len(values)):
        value, swing, run = values[at], swings[at], state[RUN, at]
        level, previous = state[LEVEL, at], state[PREVIOUS, at]
        rise, fall, rises, falls = state[RISE, at], state[FALL, at], state[RISES, at], state[FALLS, at]
        known = value == value
        live = known & (rise > 0)
        moved = abs(value - previous) > _ROUNDING * abs(value)
        # A column's first value is its level. So is the one at which it stays after its first move.
        settled = (level != level) | (live & (not moved) & (rises + falls == 2))
        level = where(settled, value - swing, level)
        error = value - level - swing
        up = error > 0
        noise, count, side = where(up, rise, fall), where(up, rises, falls) + 1, where(up, 1.0, -1.0)
        z = min(max(error / noise, -LARGEST_ERROR), LARGEST_ERROR)
        longer = where(abs(z) > _FAR, where(run * side > 0, run + side, side), 0.0)
        lasted = live & (abs(longer) >= patience)
        most = step * (rise + fall) / 2
        followed = where(lasted, value - swing, level + gain * (swing + min(max(error, -most), most)))
        # Rows that repeat a value say nothing of the size of a move, and a lasting change is not noise.
        learns = moved & live & (4 * abs(longer) <= patience + 3)
        size = where((abs(z) >= _GROSS) & (abs(longer) == 1), _FAR, min(abs(z), clip))
        noise *= math.sqrt(1 + max(2 * rate, 1 / count) * (size * size - 1))
        wakes = moved & (rise == 0)
        noise, count = where(wakes, abs(error), noise), where(wakes, 1.0, count)
        above, below = wakes | (learns & up), wakes | (learns & (not up))
        state[RISE, at], state[FALL, at] = where(above, noise, rise) + 0.0, where(below, noise, fall) + 0.0
        state[RISES, at] = where(lasted, _PRIOR_MOVES, where(above, count, rises))
        state[FALLS, at] = where(lasted, _PRIOR_MOVES, where(below, count, falls))
        state[LEVEL, at], state[PREVIOUS, at] = where(live, followed, level), where(known, value, previous)
        state[RUN, at] = where(lasted, 0.0, where(live, longer, run))
        errors[at] = where(live, z, math.nan)
