"""Moving values between two sets of columns, by name."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oddflow._core.contract.data import EMPTY, Chunk, Flags, Floats

Columns = tuple[str, ...]
Positions = NDArray[np.intp]
Origins = Mapping[str, Columns]
"""The table's columns, by the stage that made them: the source, or extractors of records or images."""

# Beyond this BLAS wakes its threads, which on a busy machine takes longer than the sum.
_MOST_FOR_ONE_BLAS_THREAD = 10_000


@functools.lru_cache(8)
def positions(wanted: Columns, among: Columns) -> Positions:
    """Where each of `wanted` stands in `among`, or -1."""
    places = {name: at for at, name in enumerate(among)}
    found = np.array([places.get(name, -1) for name in wanted], np.intp)
    found.setflags(write=False)
    return found


def picked(array: NDArray[Any], previous: Positions, blank: Any, axis: int = 1) -> NDArray[Any]:
    """The entries at `previous` along an axis, and `blank` where it is -1."""
    shape = (*array.shape[:axis], len(previous), *array.shape[axis + 1 :])
    result = array.take(previous, axis) if array.shape[axis] else np.empty(shape, array.dtype)
    result[(slice(None),) * axis + (previous < 0,)] = blank
    return result


def with_columns(chunk: Chunk, columns: Columns, blank: float = np.nan) -> Chunk:
    """The same rows under other columns. A channel with an entry for each cell goes along."""
    if chunk.columns == columns:
        return Chunk(chunk.values, columns, chunk.times, chunk.channels, chunk.rows)
    previous = positions(columns, chunk.columns)
    channels = {
        name: picked(array, previous, np.nan if array.dtype.kind == "f" else 0)
        if array.shape[:2] == chunk.values.shape
        else array
        for name, array in chunk.channels.items()
    }
    return Chunk(picked(chunk.values, previous, blank), columns, chunk.times, channels or EMPTY, chunk.rows)


def has_values(values: Floats) -> Flags:
    """Which rows are not missing."""
    return np.asarray(np.isfinite(values).any(axis=1))


def surely_finite(values: Floats) -> bool:
    """One pass with no temporary array. A sum that merely overflows gives False, which does no harm."""
    if values.size <= _MOST_FOR_ONE_BLAS_THREAD:
        return math.isfinite(np.vdot(values, values))
    return math.isfinite(np.einsum("ij->", values))
