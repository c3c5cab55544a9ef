"""Kernels that learn what each column usually does at each point of a cycle."""

import math

import numpy as np

import oddflow

_LEAST_CYCLES = 3
"""The fewest of which a median can set one aside."""


@oddflow.compiled(no_cpython_wrapper=True, no_cfunc_wrapper=True)
def close_slot(sums: np.ndarray, latest: np.ndarray, past: np.ndarray, usual: np.ndarray, slot: int) -> None:
    """Enter a slot's mean in `past`, and make `usual` the median of `past`.

    It is entered less the mean of the last whole cycle, so that a lasting change leaves the shape alone.
    """
    cycles, width = past.shape[1:]
    total, count, ordered = np.empty(width), np.empty(width), np.empty((cycles, width))
    for at in range(width):
        latest[slot, at] = sums[0, at] / sums[1, at]
        total[at] = count[at] = sums[0, at] = sums[1, at] = 0.0
    for other in range(len(latest)):
        for at in range(width):
            mean = latest[other, at]
            total[at] += mean if mean == mean else 0.0
            count[at] += 1.0 if mean == mean else 0.0
    for age in range(cycles - 1, 0, -1):
        for at in range(width):
            past[slot, age, at] = past[slot, age - 1, at]
    for at in range(width):
        past[slot, 0, at], count[at] = latest[slot, at] - total[at] / count[at], 0.0
    # An insertion sort of all columns at once, with the unknown last.
    for age in range(cycles):
        for at in range(width):
            entry = past[slot, age, at]
            ordered[age, at] = entry if entry == entry else math.inf
            count[at] += 1.0 if entry == entry else 0.0
        for place in range(age, 0, -1):
            for at in range(width):
                lower, upper = ordered[place - 1, at], ordered[place, at]
                ordered[place - 1, at], ordered[place, at] = min(lower, upper), max(lower, upper)
    for at in range(width):
        known = int(count[at])
        middle = (ordered[max(known - 1, 0) // 2, at] + ordered[known // 2, at]) / 2
        usual[slot, at] = middle if known >= _LEAST_CYCLES else math.nan


@oddflow.compiled
def follow_cycle(
    values: np.ndarray,
    places: np.ndarray,
    current: np.ndarray,
    centres: np.ndarray,
    sums: np.ndarray,
    latest: np.ndarray,
    past: np.ndarray,
    usual: np.ndarray,
    profile: np.ndarray,
) -> None:
    """Fill in `profile`, interpolated between the centres of slots, from earlier rows alone.

    `places` are the rows' positions in the cycle, in slots. `current` is the open slot, its number of rows
    and the sum of their positions within it.
    """
    slots = len(centres)
    for row in range(values.shape[0]):
        slot, open_slot = int(places[row]), int(current[0])
        if slot != open_slot and current[1] > 0:
            close_slot(sums, latest, past, usual, open_slot)
            centres[open_slot] = current[2] / current[1]
            current[1] = current[2] = 0.0
        within = places[row] - slot
        current[0] = slot
        current[1] += 1
        current[2] += within
        side = 1 if within > centres[slot] else -1
        other = (slot + side) % slots
        part = (within - centres[slot]) / (side + centres[other] - centres[slot])
        for at in range(values.shape[1]):
            slope = usual[other, at] - usual[slot, at]
            profile[row, at] = usual[slot, at] + (0.0 if math.isnan(slope) else part * slope)
            value = values[row, at]
            sums[0, at] += value if value == value else 0.0
            sums[1, at] += 1.0 if value == value else 0.0
