"""The kernels of `calibrated-sum`."""

import math

import numpy as np

import oddflow


@oddflow.compiled
def add_fourth_power(evidence: np.ndarray, weight: float, total: np.ndarray) -> None:
    for row in range(len(total)):
        for at in range(total.shape[1]):
            square = (weight * evidence[row, at]) * (weight * evidence[row, at])
            total[row, at] += square * square


@oddflow.compiled(fastmath={"reassoc"})
def take_root(total: np.ndarray, crowd: float, stray: float) -> None:
    """Make evidence of the sums. A series strays in full at twice `stray`, and the first is no crowd."""
    width = total.shape[1]
    for row in range(len(total)):
        strayed = 0.0
        for at in range(width):
            total[row, at] = evidence = math.sqrt(math.sqrt(total[row, at]))
            strayed += min(max(evidence * (1 / stray) - 1, 0.0), 1.0)
        for at in range(width if strayed > 1 else 0):
            total[row, at] *= 1 + crowd * (strayed - 1) / width
