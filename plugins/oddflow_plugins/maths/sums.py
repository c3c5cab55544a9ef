"""A sum for kernels."""

import numpy as np

import oddflow
from oddflow_plugins.maths.compiling import STEP


@oddflow.compiled(**STEP, forceinline=True, fastmath={"reassoc"})
def summed(values: np.ndarray, first: int, end: int) -> float:
    """Of the values from `first` up to `end`. Being free to add in any order, it adds several at a time."""
    total = 0.0
    for at in range(np.uint64(first), np.uint64(end)):
        total += values[at]
    return total
