"""The search for a window's nearest earlier one."""

import numpy as np
from numpy.typing import NDArray

import oddflow

Floats = NDArray[np.float64]


@oddflow.compiled(fastmath=True)
def left_profile(series: Floats, count: int, window: int, history: int, normalise: bool) -> Floats:
    """For the windows that end at the last `count` values, the squared distance to the nearest one that ends
    from `window` to `history` values earlier. 0 where there is none."""
    # Reversed, the earlier windows lie in the order of their lags, which lets the loops use vectors.
    past = series[::-1].copy()
    means, deviations = _moments(past, window) if normalise else (past, past)
    profile, squares, kept = np.zeros(count), np.zeros(history - window + 1), 0
    for at in range(count - 1, -1, -1):
        first = at + window
        lags = min(len(squares), len(past) - first - window + 1)
        if lags < 1:
            continue
        # Each sum follows from the last row's. Once in a window it starts afresh, lest rounding pile up.
        kept = kept if at % window else 0
        entering, leaving = past[first:], past[first + window :]
        for lag in range(kept):
            squares[lag] += (past[at] - entering[lag]) ** 2 - (past[first] - leaving[lag]) ** 2
        fresh = squares[kept:lags]
        fresh[:] = 0
        for step in range(window):
            others = past[first + kept + step :]
            for lag in range(len(fresh)):
                fresh[lag] += (past[at + step] - others[lag]) ** 2
        kept = lags
        if normalise:
            nearest = _least_normalised(squares[:lags], means[at:], deviations[at:], window)
        else:
            nearest = squares[0]
            for lag in range(lags):
                nearest = min(nearest, squares[lag])
        profile[count - 1 - at] = max(nearest, 0.0)
    return profile


@oddflow.compiled
def _moments(past: Floats, window: int) -> tuple[Floats, Floats]:
    means, deviations = np.zeros(len(past)), np.zeros(len(past))
    for at in range(len(past) - window + 1):
        # Less its first value, a constant window has a deviation of exactly 0.
        values = past[at : at + window] - past[at]
        means[at], deviations[at] = past[at] + values.mean(), values.std()
    return means, deviations


@oddflow.compiled
def _least_normalised(squares: Floats, means: Floats, deviations: Floats, window: int) -> float:
    """The moments start at the latest window's. A constant window normalises to zeros."""
    nearest = 4.0
    for lag, square in enumerate(squares):
        mean, deviation = means[window + lag], deviations[window + lag]
        if deviation * deviations[0] > 0:
            apart = square / window - (mean - means[0]) ** 2 - (deviation - deviations[0]) ** 2
            nearest = min(nearest, apart / (deviation * deviations[0]))
        else:
            nearest = min(nearest, 1.0 if deviation + deviations[0] > 0 else 0.0)
    return window * nearest
