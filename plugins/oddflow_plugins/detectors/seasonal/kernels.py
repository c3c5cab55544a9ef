"""The kernel of `seasonal`."""

import math

import numpy as np

import oddflow
from oddflow_plugins.maths.compiling import summed, where
from oddflow_plugins.maths.levels import FALL, LARGEST_ERROR, LEVEL, RISE, track

# Further fields of the state: the profile's own level, the sums of a regression on it, and the result.
PROFILE, PRODUCT, SQUARE, ENERGY = range(7, 11)

_QUIET_COLUMNS = 20.0


@oddflow.compiled
def score_seasons(
    values: np.ndarray,
    profile: np.ndarray,
    slow: np.ndarray,
    fast: np.ndarray,
    edges: np.ndarray,
    running: np.ndarray,
    gain: float,
    smoothing: float,
    rate: float,
    score: np.ndarray,
    share: np.ndarray,
    expected: np.ndarray,
) -> None:
    """Fill in the last three arrays. `profile` is each cell's usual place in its cycle, or NaN."""
    width = values.shape[1]
    cells, swings, no_swings = np.empty(width), np.empty(width), np.empty(width)
    errors, jolts, limits = np.empty(width), np.empty(width), np.empty(width)
    rates, parts, counted = np.empty(width), np.empty(width), np.empty(width)
    for at in range(width):
        no_swings[at] = 0.0
        # In a narrow table one spike would otherwise pass for a broad change.
        limits[at] = min(25.0, 6.0 + 2 * running[at])
    for row in range(len(values)):
        for at in range(width):
            cells[at] = value = values[row, at]
            usual, before = profile[row, at], slow[PROFILE, at]
            lead = usual - before
            leads = (lead == lead) & (value == value) & (slow[RISE, at] + slow[FALL, at] > 0)
            swings[at] = lead if leads else 0.0
            rates[at] = rate if leads else 0.0
            slow[PROFILE, at] = (usual if value == value else before) - (1 - gain) * swings[at]
        for at in range(width):
            level, product, square = slow[LEVEL, at], slow[PRODUCT, at], slow[SQUARE, at]
            lead, inverse = swings[at], 1 / max(slow[RISE, at] + slow[FALL, at], 1e-300)
            # The profile counts in full if the errors' slope on it is above a half, where it starts to pay.
            swings[at] = swing = lead * min(2 * product / square, 1.0) if product > 0 else 0.0
            expected[row, at] = level + swing
            lead *= inverse
            seen = min(max((cells[at] - level) * inverse, -1.5 - abs(lead)), 1.5 + abs(lead))
            slow[PRODUCT, at] = product + rates[at] * ((seen * lead if rates[at] else 0.0) - product)
            slow[SQUARE, at] = square + rates[at] * (lead * lead - square)
        track(slow, cells, swings, gain, 3.0, 3.0, 100.0, rate, errors)
        track(fast, cells, no_swings, 1.0, LARGEST_ERROR, 3.0, 100.0, rate, jolts)
        for at in range(width):
            z, jolt, energy, most = errors[at], jolts[at], slow[ENERGY, at], limits[at]
            latest = (min(z * z, most) + (min(jolt * jolt, most) if jolt == jolt else 0.0)) / 2
            slow[ENERGY, at] = energy = energy + where(z == z, smoothing * (latest - energy), 0.0)
            # Clipping makes columns alike, so the share also asks how far off each is now.
            share[row, at] = where(z == z, energy * (1 + z * z), 0.0)
            parts[at], counted[at] = where(z == z, energy, 0.0), where(z == z, 1.0, 0.0)
        for node in range(len(edges) - 1):
            first, end = edges[node], edges[node + 1]
            total, live = summed(parts, first, end), summed(counted, first, end)
            score[row, node] = math.log((_QUIET_COLUMNS + total) / (_QUIET_COLUMNS + live))
