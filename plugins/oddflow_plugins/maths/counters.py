"""Counters as pollers store them, recognised and read as rates.

A poll may time out and be stored as 0, or return an older or a repeated value. None of that can be told from
a reset or an outage until the next poll. So a doubtful reading has no rate, and the one before it is kept.
The next reading follows on whichever of the two gives a rate nearer the usual one.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

import oddflow
from oddflow_plugins.formats.dates import over_skipped_hours

PROOF = 12
"""This many rises with no fall show a counter: noise almost never does that."""
SETTLED, UNNAMED, ERRORS = 0, 1, 2
"""Trials of a column of whole numbers that the warm-up has not shown to be a counter or a gauge. One that is
named as errors is read as a counter until it falls, and any other as a gauge until it has risen in twice
`PROOF` rows running."""

_WRAP = 2.0**32
_RISES_TO_A_BAD_POLL = 25
_RISES_TO_A_RESET = 200
_MOST_CACHED_POLLS = 4
"""A device may update its counters only once a minute, and be polled every 15 seconds."""


class Fields(NamedTuple):
    """The rows of the state, each with an entry for each column. A column of zeros is a gauge."""

    is_counter: np.ndarray
    reading: np.ndarray
    read_at: np.ndarray
    trusted: np.ndarray
    """The reading before a fall or a repeat that is not explained yet, or NaN."""
    trusted_at: np.ndarray
    usual_rate: np.ndarray
    repeats: np.ndarray
    """Of the last reading."""
    patience: np.ndarray
    """How many repeats may be stale polls. 0 for a counter that often stands still."""
    falls: np.ndarray
    """A fading count of those that were no wrap."""
    trial: np.ndarray
    streak: np.ndarray
    """Readings since the last fall that speak for a counter."""


def started(warmup: np.ndarray, series: Iterable[oddflow.Series] = ()) -> np.ndarray:
    """The state for `as_rates`, as `Fields` by columns. `series` are the columns' descriptions."""
    state = resumed(np.zeros((1, warmup.shape[1])))
    fields = Fields(*state)
    rises = np.count_nonzero(warmup[1:] > warmup[:-1], axis=0)
    falls = np.count_nonzero(warmup[1:] < warmup[:-1], axis=0)
    highest = np.fmax.reduce(warmup, axis=0, initial=0)
    # Noise falls in half of the rows. So may a 32-bit counter, which then covers its whole range.
    may_fall = np.where((highest > 0.9 * _WRAP) & (highest < _WRAP), 0.45, 0.25) * len(warmup)
    if len(likely := np.flatnonzero((rises >= PROOF) & (falls <= may_fall))):
        fields.is_counter[likely], fields.patience[likely] = _recognised(warmup[:, likely])

    of_errors, eligible = np.zeros(warmup.shape[1], bool), np.ones(warmup.shape[1], bool)
    for at, about in enumerate(series):
        of_errors[at] = about.measure in ("errors", "discards")
        eligible[at] = about.unit != "/s" and (about.measure == "uptime" or not about.is_metadata)
    fields.is_counter[~eligible] = 0
    unproved = np.flatnonzero(((falls == 0) | of_errors) & eligible & (fields.is_counter == 0))
    values = np.where(np.isfinite(warmup[:, unproved]), warmup[:, unproved], np.nan)
    whole = ~((values > np.floor(values)) | (values < 0)).any(axis=0)
    fell = (values < _previous(values)).any(axis=0)
    named, often = of_errors[unproved], rises[unproved] >= PROOF
    fields.is_counter[unproved] = whole & ~fell & (often | (named & (highest[unproved] > 0)))
    fields.trial[unproved] = whole * np.where(named, ERRORS, UNNAMED * ~(fell | often))
    fields.falls[unproved] = fell
    return state


def resumed(state: np.ndarray) -> np.ndarray:
    """A saved state with all of today's fields. Earlier ones had only the first three."""
    if len(state) == len(Fields._fields):
        return state
    fields = Fields(*(whole := np.zeros((len(Fields._fields), state.shape[1]))))
    fields.reading[:] = fields.trusted[:] = fields.usual_rate[:] = np.nan
    whole[: len(state)] = state
    fields.patience[:] = fields.is_counter
    return whole


def as_rates(chunk: oddflow.Chunk, state: np.ndarray) -> np.ndarray:
    """The chunk's values, with each counter's increase per second, or per row if there are no times.

    `state` is changed in place; `state[0]` says which columns are read as counters by now. A first reading
    has no rate, and neither has one that is lower than the last or, on a busy counter, the same.
    """
    fields = Fields(*(whole := resumed(state)))
    if not len(places := np.flatnonzero(fields.is_counter + fields.trial)):
        return for_kernels(chunk.values)
    from oddflow_plugins.maths.counter_kernels import read

    clock = chunk.rows if chunk.times is None else chunk.times.astype("datetime64[us]").view(np.int64) / 1e6
    values = np.array(chunk.values, np.float64, order="C")
    previous = round(fields.read_at[places].max() * 1e6)
    read(values, clock + 0.0 if len(clock) else np.arange(len(values)) + 0.0, places, PROOF, ERRORS, *fields)
    # Times with no zone may have skipped an hour for summer time, which would look like a fall.
    for row in () if chunk.times is None else over_skipped_hours((clock * 1e6).astype(np.int64), previous):
        values[row, fields.is_counter > 0] = np.nan
    if whole is not state:
        state[:] = whole[: len(state)]
    return for_kernels(values)


def for_kernels(values: np.ndarray) -> np.ndarray:
    """Contiguous and read-only, as Numba compiles a kernel anew for each other form."""
    values = np.ascontiguousarray(values).view()
    values.flags.writeable = False
    return values


def _recognised(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The columns that often rise, and fall only as bad polls, wraps and resets do; and their patience."""
    values = np.where(np.isfinite(values), values, np.nan)
    before = _previous(values)
    zero = (values == 0) & (np.fmax.accumulate(values, axis=0) > 0)
    dip = (values > 0) & (values < before) & (_previous(values[::-1])[::-1] >= before)
    values[zero | dip] = np.nan
    before = _previous(values)
    steps = values - before
    rises, repeats = np.count_nonzero(steps > 0, axis=0), np.count_nonzero(steps == 0, axis=0)
    longest_wrap = np.minimum(2 * np.fmax.reduce(steps, axis=0, initial=0), 0.75 * _WRAP)
    reset = (steps < 0) & ~((before < _WRAP) & (steps + _WRAP <= longest_wrap))
    found = (
        (rises >= PROOF)
        & (repeats <= _MOST_CACHED_POLLS * rises)
        & ~((values < 0) | (reset & (values >= before / 2))).any(axis=0)
        & (np.count_nonzero(reset, axis=0) <= 1 + rises // _RISES_TO_A_RESET)
        & (np.count_nonzero(dip, axis=0) <= rises // _RISES_TO_A_BAD_POLL)
        & (np.count_nonzero(zero[1:] & ~zero[:-1], axis=0) <= 1 + rises // _RISES_TO_A_BAD_POLL)
    )
    return found, found * np.maximum(np.ceil(repeats / np.maximum(rises, 1)), 1)


def _previous(values: np.ndarray) -> np.ndarray:
    """For each cell, the latest value above it in its column."""
    above = np.vstack([np.full(values.shape[1], np.nan), values[:-1]])
    if np.isnan(values).any():
        latest = np.maximum.accumulate(np.where(np.isnan(above), 0, np.arange(len(above))[:, None]))
        return np.take_along_axis(above, latest, 0)
    return above
