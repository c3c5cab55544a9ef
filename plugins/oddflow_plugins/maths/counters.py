"""Counters that only rise, recognised and read as rates."""

from __future__ import annotations

import numpy as np

import oddflow

_LEAST_RISES = 12
_SPANS = (2.0**32, 2.0**64)


def are_counters(values: np.ndarray) -> np.ndarray:
    """The columns that rise in a quarter of these rows or more, and fall only as resets and wraps do."""
    found = np.count_nonzero(values[1:] < values[:-1], axis=0) <= len(values) // 4
    found &= np.count_nonzero(values[1:] > values[:-1], axis=0) >= _LEAST_RISES
    for at in np.flatnonzero(found):
        readings = values[np.isfinite(values[:, at]), at]
        before, after = readings[:-1], readings[1:]
        fell, rises = after < before, np.count_nonzero(after > before)
        wrapped = fell & (before > _SPANS[0] / 2) & (before < _SPANS[0])
        reset = fell & ~wrapped & (after < before / 2)
        found[at] = (
            readings.min() >= 0
            and 4 * rises >= len(after)
            and not (fell & ~wrapped & ~reset).any()
            and np.count_nonzero(reset) <= 1 + rises // 200
        )
    return found


def started(warmup: np.ndarray) -> np.ndarray:
    """For each column: 1 if it is a counter, its last reading, and the clock at that reading."""
    state = np.full((3, warmup.shape[1]), np.nan)
    state[0] = are_counters(warmup)
    return state


def as_rates(chunk: oddflow.Chunk, state: np.ndarray) -> np.ndarray:
    """The chunk's values, with each counter's increase per second, or per row if there are no times.

    A first reading has no rate, and neither has one after a reset. A fall from the upper half of 32 or 64
    bits is a wrap.
    """
    return for_kernels(_with_rates(chunk, state))


def for_kernels(values: np.ndarray) -> np.ndarray:
    """Contiguous and read-only, as Numba compiles a kernel anew for each other form."""
    values = np.ascontiguousarray(values).view()
    values.flags.writeable = False
    return values


def _with_rates(chunk: oddflow.Chunk, state: np.ndarray) -> np.ndarray:
    if not len(counters := state[0].nonzero()[0]):
        return chunk.values
    clock = chunk.rows if chunk.times is None else chunk.times.astype("datetime64[us]").view(np.int64) / 1e6
    readings = np.vstack([state[1, counters], chunk.values[:, counters]])
    clocks = np.vstack([state[2, counters], np.broadcast_to(clock[:, None], readings[1:].shape)])
    # For each cell, the latest row up to it in which its column was read.
    latest = np.maximum.accumulate(np.where(np.isfinite(readings), np.arange(len(readings))[:, None], 0))
    known, known_at = np.take_along_axis(readings, latest, 0), np.take_along_axis(clocks, latest, 0)
    state[1, counters], state[2, counters] = known[-1], known_at[-1]
    increase, elapsed = readings[1:] - known[:-1], clocks[1:] - known_at[:-1]
    for span in _SPANS:
        increase[(increase < -span / 4) & (known[:-1] > span / 2) & (known[:-1] < span)] += span
    values = chunk.values.copy()
    values[:, counters] = np.where(increase >= 0, increase, np.nan) / np.where(elapsed > 0, elapsed, np.nan)
    return values
