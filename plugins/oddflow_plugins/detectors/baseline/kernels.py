"""The kernel of `baseline`."""

import math

import numpy as np

import oddflow
from oddflow_plugins.maths.compiling import flushed, where


@oddflow.compiled
def forecast(
    values: np.ndarray,
    slots: np.ndarray,
    gain: float,
    level: np.ndarray,
    jumps: np.ndarray,
    expected: np.ndarray,
) -> None:
    """Fill in `expected`. `slots` are the rows' places in the hour."""
    for row in range(len(values)):
        for at in range(len(level)):
            value = values[row, at]
            expected[row, at] = before = where(level[at] == level[at], level[at], value)
            level[at] = flushed(before + where(abs(value) < math.inf, gain * (value - before), 0.0))
        slot = np.uint64(slots[row])
        for at in range(len(level) if jumps.shape[1] else 0):
            last, second, third = jumps[0, slot, at], jumps[1, slot, at], jumps[2, slot, at]
            before = expected[row, at]
            # The smallest of the three, if they agree in sign. Noise seldom does, and then by little.
            jump = max(min(last, second, third), 0.0) + min(max(last, second, third), 0.0)
            expected[row, at] = before + jump * abs(before)
            latest = (values[row, at] - before) / abs(before)
            jumps[0, slot, at] = where(abs(latest) < 1e6, latest, 0.0)
            jumps[1, slot, at], jumps[2, slot, at] = last, second
