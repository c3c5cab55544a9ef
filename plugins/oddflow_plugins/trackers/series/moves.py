"""Kernels that set the last few rows of some columns against their level before the alarms began.

`values` are the rows up to an alarm, `places` the columns, and `age` the rows since its run began.
"""

import math

import numpy as np

import oddflow
from oddflow_plugins.trackers.series.suspects import LOOK_BACK, SCALE_ROWS

_FADING = 0.8 ** np.arange(LOOK_BACK + 1.0)
_LEVEL_ROWS = 12
_MOST_SERIES, _LEAST_PART = 10, 0.01
_JUMP_QUANTILE, _JUMP_MARGIN = 0.97, 2.2
_LEAST_CHANGE = 0.01


@oddflow.compiled
def likeliest(parts: np.ndarray) -> np.ndarray:
    """The places of the greatest of these parts of 1, in order. There is at least one."""
    chosen, count = np.empty(_MOST_SERIES + 1, np.intp), 0
    for place in range(len(parts)):
        at = count
        while at and parts[chosen[at - 1]] < parts[place]:
            chosen[at], at = chosen[at - 1], at - 1
        chosen[at], count = place, min(count + 1, _MOST_SERIES)
    while count > 1 and parts[chosen[count - 1]] < _LEAST_PART:
        count -= 1
    return chosen[:count]


@oddflow.compiled
def any_only_rises(values: np.ndarray, places: np.ndarray) -> bool:
    """Whether one of them has lately behaved like a counter."""
    first = max(len(values) - _LEVEL_ROWS - LOOK_BACK, 0)
    for at in places:
        rises = not values[-1, at] <= values[first, at]
        for row in range(first + 1, len(values)):
            rises &= not values[row, at] < values[row - 1, at]
        if rises:
            return True
    return False


@oddflow.compiled
def _quantile(values: np.ndarray, first: int, end: int, share: float, work: np.ndarray) -> float:
    """Of the known values from `first` up to `end`, or NaN. Only those beyond it are put in order."""
    known = 0
    for at in range(first, end):
        known += values[at] == values[at]
    rank = int(share * (known - 1) + 0.5)
    sign, last = (1.0, rank) if share < 0.5 else (-1.0, known - 1 - rank)
    for at in range(last + 1):
        work[at] = math.inf
    for row in range(first, end):
        value = sign * values[row]
        if value < work[last]:
            at = last
            while at and work[at - 1] > value:
                work[at], at = work[at - 1], at - 1
            work[at] = value
    return sign * work[last] if known else math.nan


@oddflow.compiled
def _spans(rows: int, age: int) -> tuple[int, int, int]:
    """Where the rows before the alarms begin and end, and where the last few begin."""
    split = max(rows - 1 - LOOK_BACK, min(2, rows - 1))
    end = max(split - min(age, SCALE_ROWS), min(split, _LEVEL_ROWS))
    return max(end - SCALE_ROWS, 0), end, split


@oddflow.compiled
def _move(column: np.ndarray, age: int, work: np.ndarray) -> tuple[float, float, float]:
    """Its level, the value that is furthest from it with older ones fading, and how far that is."""
    first, end, split = _spans(len(column), age)
    level = _quantile(column, max(end - _LEVEL_ROWS, 0), end, 0.5, work)
    level = level if level == level else _quantile(column, first, end, 0.5, work)
    furthest, size = column[-1], 0.0
    for back in range(len(column) - split):
        move = abs(column[-1 - back] - level) * _FADING[back]
        if move > size:
            furthest, size = column[-1 - back], move
    return level, furthest, size


@oddflow.compiled
def surprises(values: np.ndarray, age: int) -> np.ndarray:
    """The square of each column's move, in units of its usual step."""
    found, column, work = np.empty(values.shape[1]), np.empty(len(values)), np.empty(len(values))
    first, end, _ = _spans(len(values), age)
    for at in range(values.shape[1]):
        for row in range(first, len(values)):
            column[row] = values[row, at]
        level, furthest, size = _move(column, age, work)
        total, count = 0.0, 0
        for row in range(first + 1, end):
            step = abs(column[row] - column[row - 1])
            if step == step:
                total, count = total + step, count + 1
        # The floor keeps a column that has stood still from owning an incident by a trifling move.
        scale = max(total / max(count, 1), 1e-3 * max(abs(level), abs(furthest))) + 1e-300
        found[at] = min(size / scale, 1e100) ** 2 if size else 0.0
    return found


@oddflow.compiled
def described(values: np.ndarray, places: np.ndarray, age: int, given: np.ndarray) -> np.ndarray:
    """A row for each: observed, expected, the strength of its own move, and the range that it has left.

    `given` is what a detector expected of each, or NaN. The range is NaN unless the move is strong and clear.
    """
    found, work, steps = np.empty((len(places), 5)), np.empty(len(values)), np.empty(len(values))
    column, split = np.empty(len(values)), _spans(len(values), age)[2]
    for index, at in enumerate(places):
        for row in range(len(values)):
            column[row] = values[row, at]
        level, furthest, _ = _move(column, age, work)
        told = math.isfinite(given[index] + column[-1])
        observed, expected = (column[-1], given[index]) if told else (furthest, level)
        for row in range(1, split):
            steps[row] = abs(column[row] - column[row - 1])
        jump = _quantile(steps, 1, split, _JUMP_QUANTILE, work)
        level = level if level == level else expected
        jump = max(jump if jump == jump else 0.0, _LEAST_CHANGE * max(abs(level), abs(observed)), 1e-300)
        strength, low, high = abs(observed - level) / (_JUMP_MARGIN * jump), math.nan, math.nan
        if strength >= 1:
            low, high = _quantile(column, 0, split, 0.05, work), _quantile(column, 0, split, 0.95, work)
            room = min(max(jump, (high - low) / 4), max(low - observed, observed - high) / 2)
            low, high = (low - room, high + room) if room > 0 and low == low else (math.nan, math.nan)
        for field, figure in enumerate((observed, expected, strength, low, high)):
            found[index, field] = figure
    return found
