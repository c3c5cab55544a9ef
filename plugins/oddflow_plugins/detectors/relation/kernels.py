"""The kernels of `relation`. Scaled values are blocks by rows by series."""

import math

import numpy as np

import oddflow
from oddflow_plugins.maths.compiling import where

FAR = 8.0
"""A series this many spreads out does not look normal, and would mislead the others' forecasts."""


@oddflow.compiled
def scaled(values: np.ndarray, places: np.ndarray, mean: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """About the mean, in units of the scale, and clipped. A missing cell is at its mean."""
    blocks, width = places.shape
    cells, inverse = np.empty((blocks, len(values), width)), np.empty((blocks, width))
    for block in range(blocks):
        for at in range(width):
            inverse[block, at] = 1 / scale[block, at] if places[block, at] >= 0 else math.nan
    for row in range(len(values)):
        for block in range(blocks):
            for at in range(width):
                cells[block, row, at] = values[row, np.uint64(max(places[block, at], 0))]
        for block in range(blocks):
            for at in range(width):
                cell = (cells[block, row, at] - mean[block, at]) * inverse[block, at]
                cells[block, row, at] = min(max(cell, -FAR), FAR) if cell == cell else 0.0
    return cells


@oddflow.compiled
def totals(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each block: how many of its scaled rows are not all zero, and their sum."""
    counts, sums = np.zeros(len(cells)), np.zeros((len(cells), cells.shape[2]))
    for block in range(len(cells)):
        for row in range(cells.shape[1]):
            used = False
            for at in range(cells.shape[2]):
                sums[block, at] += cells[block, row, at]
                used |= cells[block, row, at] != 0
            counts[block] += used
    return counts, sums


@oddflow.compiled
def forecast(
    cells: np.ndarray,
    guesses: np.ndarray,
    places: np.ndarray,
    mean: np.ndarray,
    scale: np.ndarray,
    errors: np.ndarray,
    memory: float,
    tight: float,
    every: np.ndarray,
    expected: np.ndarray,
) -> None:
    """Fill in the table's forecasts: `every` one, and in `expected` those that are tight and can be trusted.

    `errors` is blocks by fields by series: the mean absolute residual, the mean absolute step, the last value
    and the rows learned from.
    """
    blocks, rows, width = cells.shape
    trusted = np.empty(width)
    for block in range(blocks):
        state = errors[block]
        for row in range(rows):
            misled = False
            for at in range(width):
                cell, is_tight = cells[block, row, at], state[0, at] < tight * state[1, at]
                misled |= is_tight & ((cell == 0) | (abs(cell) >= FAR))
                trusted[at] = where(is_tight, 1.0, math.nan)
            for at in range(width):
                cell, spread = cells[block, row, at], scale[block, at]
                value, residual, step = mean[block, at] + spread * cell, state[0, at], state[1, at]
                learns = where((cell != 0) & (not misled), 1.0, 0.0)
                gain = learns / min(state[3, at] + 1, memory)
                # Neither learns more than the other's size, so that a break does not loosen a relation.
                latest = abs(cell - guesses[block, row, at]) * spread
                state[0, at] = residual + gain * (min(latest, where(step > 0, step, latest)) - residual)
                state[1, at] = step + gain * (abs(value - state[2, at]) - step)
                state[2, at], state[3, at] = value, state[3, at] + learns
            for at in range(width):
                column = places[block, at]
                if column >= 0:
                    every[row, column] = guess = mean[block, at] + scale[block, at] * guesses[block, row, at]
                    expected[row, column] = math.nan if misled else guess * trusted[at]
