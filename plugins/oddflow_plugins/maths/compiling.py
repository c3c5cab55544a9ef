"""Kernels that only other kernels call, and that allocate nothing. Python must never call one.

With no wrappers they compile sooner, and Numba need not count references to their arrays at every call.
"""

from __future__ import annotations

import numpy as np

import oddflow

STEP = {"_nrt": False, "no_cfunc_wrapper": True, "no_cpython_wrapper": True}

step = oddflow.compiled(**STEP)
inlined = oddflow.compiled(**STEP, forceinline=True)
"""For one that runs for every row."""


@inlined
def where(condition: bool, chosen: float, other: float) -> float:
    """For loops over columns, where nested conditionals compile to masked stores, which are slow on AMD.

    Storing a value that may be unchanged can be masked too. Adding 0.0 to it prevents that.
    Both values are always worked out, so neither may raise when the kernels run as Python.
    """
    return chosen if condition else other


@inlined
def flushed(average: float) -> float:
    """A moving average that fades reaches zero, and not the subnormal numbers, which are very slow."""
    return (average + 1e-200) - 1e-200


@oddflow.compiled(**STEP, forceinline=True, fastmath={"reassoc"})
def summed(values: np.ndarray, first: int, end: int) -> float:
    """Of the values from `first` up to `end`. Being free to add in any order, it adds several at a time."""
    total = 0.0
    for at in range(np.uint64(first), np.uint64(end)):
        total += values[at]
    return total
