"""The kernel that adds up small, lasting departures from each column's long-run level."""

import math

import numpy as np

import oddflow
from oddflow_plugins.maths.compiling import summed, where
from oddflow_plugins.maths.levels import medians

# The state is fields by columns. ROWS is how many the level and spread were learned from, DRIFT the moving
# average of clipped errors, WANDER its usual square, and RUN the rows for which it has been near its bound.
LEVEL, SPREAD, ROWS, DRIFT, WANDER, RUN = range(6)

_ROUNDING = 1e-12
_QUIET_COLUMNS = 16.0
_NEAR_BOUND = 0.8
_RESTART_ROWS = 4.0


def started(warmup: np.ndarray, smoothing: float) -> np.ndarray:
    """Baselines for the columns of these rows, by Huber's estimates of level and spread."""
    state = np.zeros((RUN + 1, warmup.shape[1]))
    known = np.isfinite(warmup)
    rows = np.maximum(known.sum(axis=0), 1)
    level = medians(warmup)
    errors = np.where(known, np.abs(warmup - level), 0.0)
    spread = errors.sum(axis=0) / rows
    live = spread > _ROUNDING * np.abs(level)
    spread = np.where(live, spread, 1.0)
    typical = medians(np.where(errors > 0, errors, np.nan))
    spread = np.fmin(spread, typical)
    for _ in range(6):
        spread = spread * np.sqrt((np.minimum(errors / spread, 3) ** 2).sum(axis=0) / rows + ~live)
    for _ in range(4):
        clipped = np.where(known, np.clip((warmup - level) / spread, -1, 1), 0.0)
        level = level + live * spread * clipped.sum(axis=0) / rows
    drift = np.zeros(len(level))
    for row in clipped:
        drift += smoothing * (row - drift)
        state[WANDER] += drift**2 / rows
    state[LEVEL], state[SPREAD], state[ROWS] = level, spread * live, rows
    state[DRIFT] = drift
    return state


@oddflow.compiled
def score_shifts(
    values: np.ndarray,
    state: np.ndarray,
    edges: np.ndarray,
    smoothing: float,
    rate: float,
    patience: int,
    score: np.ndarray,
    share: np.ndarray,
    expected: np.ndarray,
) -> None:
    """Fill in the last three arrays. The loop over columns has no branch, so that it is vectorised."""
    parts, counted = np.empty(values.shape[1]), np.empty(values.shape[1])
    for row in range(len(values)):
        for at in range(values.shape[1]):
            value, level, spread = values[row, at], state[LEVEL, at], state[SPREAD, at]
            rows, drift, wander, run = state[ROWS, at], state[DRIFT, at], state[WANDER, at], state[RUN, at]
            expected[row, at] = level
            # It starts afresh when the column moves for the first time, and when its change has lasted.
            afresh = (value == value) & ((spread == 0) | (run >= patience))
            wakes = (spread == 0) & (abs(value - level) > _ROUNDING * abs(value))
            goes_on = (value == value) & (not afresh)
            counted[at] = 1.0 if goes_on else 0.0
            error = min(max((value - level) / spread, -1e12), 1e12) if goes_on else 0.0
            z = min(max(error, -4.0), 4.0)
            # A daily cycle reaches the first bound. Only values outside the column's range reach the second.
            clipped = min(max(z, -1.0), 1.0) + math.copysign(max(abs(z) - 3, 0.0), z)
            drift += smoothing * (clipped - drift) if goes_on else 0.0
            gain = max(rate, 1 / (rows + 1)) if goes_on else 0.0
            # The drift's variance: what has been seen, with room for white noise and the level's own error.
            variance = wander + smoothing / 2 + gain
            parts[at] = part = drift * drift / variance if goes_on else 0.0
            # Clipping makes columns alike, so the share also asks how far off each is now.
            share[row, at] = part * (1 + error * error)
            learned = max(spread * math.sqrt(1 + gain * (min(z * z, 9.0) - 1)), _ROUNDING * abs(level))
            state[SPREAD, at] = where(wakes, abs(value - level), where(goes_on, learned, spread))
            state[LEVEL, at] = where(afresh, value, level + gain * clipped * spread)
            state[ROWS, at] = where(afresh, _RESTART_ROWS, where(goes_on, rows + 1, rows))
            state[DRIFT, at] = 0.0 if afresh else drift
            state[WANDER, at] = wander + gain * (min(drift * drift, 2.25 * variance) - wander)
            state[RUN, at] = 0.0 if afresh | (abs(drift) <= _NEAR_BOUND) else run + 1
        for node in range(len(edges) - 1):
            first, end = edges[node], edges[node + 1]
            total, live = summed(parts, first, end), summed(counted, first, end)
            score[row, node] = math.log((_QUIET_COLUMNS + total) / (_QUIET_COLUMNS + live))
