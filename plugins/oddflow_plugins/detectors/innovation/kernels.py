"""The kernel of `innovation`."""

import math

import numpy as np

import oddflow
from oddflow_plugins.maths.compiling import summed, where
from oddflow_plugins.maths.levels import BURST_CLIP, LEVEL, PREVIOUS, RISE, track

# Further fields of the state: the root of the offset (below 0 for a column that is taken as it is), the
# rows seen, and the share of them in which the column moved.
BASE, ROWS, ACTIVITY = range(7, 10)


@oddflow.compiled
def score_bursts(
    values: np.ndarray,
    state: np.ndarray,
    since_waking: float,
    edges: np.ndarray,
    running: np.ndarray,
    gain: float,
    patience: float,
    rate: float,
    score: np.ndarray,
    share: np.ndarray,
    expected: np.ndarray,
) -> float:
    """Fill in the last three arrays. Returns the rows since a constant column last began to move."""
    width = values.shape[1]
    roots, errors, no_swings, gates = np.empty(width), np.empty(width), np.empty(width), np.empty(width)
    for at in range(width):
        no_swings[at], gates[at] = 0.0, 28 * max(running[at], 1) / (max(running[at], 1) + 8)
    for row in range(len(values)):
        for at in range(width):
            value, level, base = values[row, at], state[LEVEL, at], state[BASE, at]
            offset, usual = (base * base) * (base * base), (abs(level) + base) * (abs(level) + base)
            root = math.copysign(math.sqrt(math.sqrt(abs(value) + offset)) - base, value)
            expected[row, at] = where(base < 0, level, math.copysign(usual * usual - offset, level))
            roots[at] = root = value if base < 0 else root
            known, moved = (1.0 if value == value else 0.0), (0.0 if root == state[PREVIOUS, at] else 1.0)
            state[ROWS, at] += known
            state[ACTIVITY, at] += (
                known * max(rate, 1 / max(state[ROWS, at], 1.0)) * (moved - state[ACTIVITY, at])
            )
        track(state, roots, no_swings, gain, 1.0, BURST_CLIP, patience, rate, errors)
        since_waking += 1
        woken = 0
        for at in range(width):
            z, rise, root = errors[at], state[RISE, at], roots[at]
            wakes = (z != z) & (rise > 0) & (root == root)
            woken += 1 if wakes else 0
            # A first move has no size. It is as strange as first moves are rare.
            first = where(wakes, min(since_waking, state[ROWS, at]), 0.0)
            square = where(z == z, z * z / math.sqrt(state[ACTIVITY, at] + 1e-4), first)
            opening = square / (square + gates[at])
            share[row, at] = square * (opening * opening) * (opening * opening) * (1 / 6)
        for node in range(len(edges) - 1):
            score[row, node] = math.log1p(summed(share[row], edges[node], edges[node + 1]))
        since_waking = 0.0 if woken else since_waking
    return since_waking
