"""The loop of `counters.as_rates`. `counters.Fields` says what the arrays hold."""

from __future__ import annotations

import math

import numpy as np

import oddflow

WRAP_MARGIN = 1.5
"""A fall is a wrap if that makes a rate of at most this many times the usual. A reboot makes a higher one."""
RATE_MEMORY = 0.75
"""The share of the usual rate that outlasts a lower one. A higher one replaces it."""
FALL_MEMORY, MOST_FALLS = 0.9, 4.0
"""A column that falls in more than four of about ten rows was wrongly taken for a counter."""


@oddflow.compiled
def read(
    values: np.ndarray,
    clock: np.ndarray,
    places: np.ndarray,
    proof: int,
    of_errors: int,
    is_counter: np.ndarray,
    reading: np.ndarray,
    read_at: np.ndarray,
    trusted: np.ndarray,
    trusted_at: np.ndarray,
    usual_rate: np.ndarray,
    repeats: np.ndarray,
    patience: np.ndarray,
    falls: np.ndarray,
    trial: np.ndarray,
    streak: np.ndarray,
) -> None:
    """Put rates in place of the counters' readings among the columns at `places`.

    A `trial` of 0 is settled, and `of_errors` is that of a column that is named as errors.
    """
    for row in range(len(values)):
        now = clock[row]
        for at in places:
            value, last, last_at = values[row, at], reading[at], read_at[at]
            if not math.isfinite(value):
                continue
            reading[at], read_at[at] = value, now
            if trial[at]:
                is_whole = value >= 0 and value == np.floor(value)
                if not is_whole or value < last:
                    is_counter[at], streak[at], falls[at] = 0, 0, 1
                    trial[at] = of_errors if is_whole and trial[at] == of_errors else 0
                elif trial[at] != of_errors and not value > last:
                    streak[at] = 0  # A staircase is no proof, and its rates would look like a fall.
                elif value > 0:
                    streak[at] += 1
                    if streak[at] >= (proof if trial[at] == of_errors else 2 * proof):
                        is_counter[at], trial[at], trusted[at] = 1, 0, np.nan
                    elif trial[at] == of_errors and not falls[at]:
                        is_counter[at] = 1
            if not is_counter[at]:
                continue

            rate, usual = np.nan, usual_rate[at]
            if math.isnan(last) or not now > last_at:
                trusted[at] = np.nan
            elif value == last:
                repeats[at] += 1
                if math.isnan(trusted[at]):
                    trusted[at], trusted_at[at] = last, last_at
                if repeats[at] > patience[at]:
                    rate = 0.0
                if not patience[at]:  # Standing still is no doubt, so a burst is not spread over that time.
                    trusted_at[at] = now
            else:
                rate = _rate(last, value, now - last_at, usual)
                if not math.isnan(trusted[at]):
                    across = _rate(trusted[at], value, now - trusted_at[at], usual)
                    # What stale polls hid is made up now, so that no traffic is lost or counted twice.
                    was_stale = trusted[at] == last and repeats[at] <= patience[at]
                    if across >= 0 and (was_stale or not across * rate <= usual * usual):
                        rate = across
                repeats[at] = 0
                falls[at] *= FALL_MEMORY
                if rate >= 0:
                    trusted[at] = np.nan
                    usual_rate[at] = rate + RATE_MEMORY * (usual - rate) if usual > rate else rate
                else:
                    trusted[at], trusted_at[at] = last, last_at
                    falls[at] += 1
                    if falls[at] > MOST_FALLS:
                        is_counter[at], rate = 0, value
            values[row, at] = rate


@oddflow.compiled(inline="always")
def _rate(before: float, after: float, elapsed: float, usual: float) -> float:
    """NaN for a fall that is no wrap. A reading of 0 is far likelier a failed poll than a wrap."""
    if after >= before:
        return (after - before) / elapsed
    span = 2.0**32 if before < 2.0**32 else 2.0**64
    increase = (span - before) + after
    most = span / 2 if math.isnan(usual) else WRAP_MARGIN * usual * elapsed
    return increase / elapsed if after > 0 and increase <= most else np.nan
