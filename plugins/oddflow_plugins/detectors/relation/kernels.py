"""The kernels of `relation`. Scaled values are blocks by rows by series."""

import math
from typing import Any

import numpy as np

import oddflow
from oddflow_plugins.maths import compiling
from oddflow_plugins.maths.sums import summed

# For each series: the mean square of its residual and of its change from row to row, the largest residual
# that it has had in calm times, its last value, and the rows learned from. Residuals are of roots.
NOISE, CHANGE, SIZE, PREVIOUS, AGE, EXPLAINED = range(6)
# For each block: the rows for which a series has been far off, and the rest of that departure.
FAR_ROWS, CALM_ROWS, SERIES, FIRST_CLOCK, FIRST_ROW, LAST_ROW, PEAK_ROW = range(7)
STRENGTH, TOLD, OBSERVED, EXPECTED, ACCEPTED, PARTIAL_ROWS = range(7, 13)
OPEN, BACK, ACCEPT = range(3)
# What is worked out for one row of a block: each residual, each change, the residual's square in units of
# the noise, the residual in units of the bar, the series' weight, and its weighted part in the score.
RESIDUAL, MOVE, SQUARE, EXCESS, WEIGHT, PART = range(6)

_CLIP = 30.0
_FAR = 8.0
"""A series this many spreads out does not look normal, so it is another detector's to report."""
_PARTIAL_ROWS = 288
_NOISE_ROWS = 10_000.0
_SIZE_FADES = 1 / 8000
_LEAST_RESIDUAL = 0.015
_TIGHT = 0.3
"""A relation is watched if its residual is at most this share of the series' usual change."""
_MARGIN = 2.0
_ROWS_TO_TELL, _ROWS_TO_RETURN, _RETELL_ROWS = 3, 4, 48
_DULLING = 0.1
_CALM_SERIES = 8.0


def started(
    cells: np.ndarray, split: int, mean: np.ndarray, scale: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The state of the series and of the blocks, from the residuals of the rows from `split` on."""
    values = np.where(np.isfinite(cells), cells, mean[:, None]).clip(-1e100, 1e100)
    predicted = mean[:, None] + scale[:, None] * (
        ((values - mean[:, None]) / scale[:, None]).clip(-_CLIP, _CLIP) @ weights
    )
    unit = np.sqrt(np.abs(values) + np.abs(predicted) + 2 * scale[:, None])
    residuals = (np.abs(values - predicted) / unit)[:, min(split, len(unit[0]) - 1) :]
    changes = np.abs(np.diff(values, axis=1)) / unit[:, 1:]
    series = np.zeros((len(cells), EXPLAINED + 1, cells.shape[2]))
    series[:, NOISE] = np.square(1.25 * residuals.mean(axis=1))
    series[:, CHANGE] = np.square(1.25 * changes.mean(axis=1))
    series[:, SIZE] = np.minimum(residuals.max(axis=1), 8 * residuals.mean(axis=1))
    series[:, PREVIOUS], series[:, AGE] = values[:, split - 1], 20
    return series, np.zeros((len(cells), PARTIAL_ROWS + 1))


def forgive(series: np.ndarray, away: np.ndarray, rows: np.ndarray) -> None:
    """After a change has been accepted, a block forgets most of its past."""
    accepted = away[:, ACCEPTED] > 0
    rows[accepted], series[accepted, AGE], away[:, ACCEPTED] = np.minimum(rows[accepted], 64), 20, 0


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
                cells[block, row, at] = min(max(cell, -_CLIP), _CLIP) if cell == cell else 0.0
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


@compiling.inlined
def _measure(
    state: np.ndarray,
    mean: np.ndarray,
    scale: np.ndarray,
    cells: np.ndarray,
    guesses: np.ndarray,
    work: np.ndarray,
) -> None:
    for at in range(len(cells)):
        middle, spread, noise, cell, guess = mean[at], scale[at], state[NOISE, at], cells[at], guesses[at]
        # Noise grows with the load, so residuals are taken as differences of square roots.
        size = abs(middle + spread * cell) + abs(middle + spread * guess) + 2 * spread
        unit, known = 1 / math.sqrt(size), 1.0 if cell != 0 else 0.0
        work[RESIDUAL, at] = residual = known * abs(cell - guess) * spread * unit
        work[MOVE, at] = abs(middle + spread * cell - state[PREVIOUS, at]) * unit
        work[SQUARE, at] = square = residual * residual / (noise + 3e-3 * spread * spread * unit * unit)
        bar = _MARGIN * max(state[SIZE, at], _LEAST_RESIDUAL * size * unit / 2)
        watched = (noise < _TIGHT * _TIGHT * state[CHANGE, at]) & (abs(cell) < _FAR)
        work[EXCESS, at] = residual / bar if watched else 0.0
        work[WEIGHT, at] = weight = known * max(1 - noise * size / (spread * spread), 0.0)
        work[PART, at] = weight * min(square, 49.0)


@compiling.inlined
def _learn(
    state: np.ndarray, mean: np.ndarray, scale: np.ndarray, cells: np.ndarray, work: np.ndarray, partial: bool
) -> None:
    whole = 0.0 if partial else 1.0
    for at in range(len(cells)):
        known, residual, change = 1.0 if cells[at] != 0 else 0.0, work[RESIDUAL, at], work[MOVE, at]
        noise, usual, size, age = state[NOISE, at], state[CHANGE, at], state[SIZE, at], state[AGE, at]
        rate = known / min(age + 1, _NOISE_ROWS)
        state[AGE, at] = age + known
        state[NOISE, at] = noise + rate * (
            residual * residual * min(16 / (work[SQUARE, at] + 1e-300), 1.0) - noise
        )
        state[CHANGE, at] = usual + rate * (min(change * change, 16 * usual + noise) - usual)
        state[SIZE, at] = max(size * (1 - whole * (_SIZE_FADES + rate / 4)), whole * residual)
        state[PREVIOUS, at] = mean[at] + scale[at] * cells[at]
        state[EXPLAINED, at] += 8 * rate * (work[WEIGHT, at] - state[EXPLAINED, at])


@compiling.step
def _culprit(work: np.ndarray) -> int:
    """The series that is furthest over its bar. Of two that are equally far off, the one that moved more."""
    top = worst = 0
    for at in range(work.shape[1]):
        top = at if work[EXCESS, at] > work[EXCESS, top] else top
        worst = at if work[SQUARE, at] > work[SQUARE, worst] else worst
    for at in range(work.shape[1]):
        if work[SQUARE, at] > 0.6 * work[SQUARE, worst] and work[EXCESS, at] > 0.6 * work[EXCESS, top]:
            moved, least = work[MOVE, at] / work[RESIDUAL, at], work[MOVE, top] / work[RESIDUAL, top]
            top = at if moved > least else top
    return top


@compiling.step
def _news(state: np.ndarray, away: np.ndarray, work: np.ndarray, row: float, has_lasted: bool) -> int:
    """What there is to tell of a block's break after this row, or -1. A break that is over is ended."""
    told = away[FAR_ROWS] >= _ROWS_TO_TELL
    what = BACK if away[CALM_ROWS] >= (_ROWS_TO_RETURN if told else 1) else OPEN
    if what == OPEN and has_lasted:
        what, away[ACCEPTED] = ACCEPT, 1.0
    if what != OPEN:
        # A break too brief to tell of, or one that is accepted, is a size that the block has had.
        power = _DULLING if what == BACK and told else 1.0 if told else 0.3
        growth = (_MARGIN * max(away[STRENGTH], 1.0)) ** power
        for at in range(work.shape[1]):
            state[SIZE, at] *= growth if at == away[SERIES] or work[EXCESS, at] > 0.3 else 1.0
        away[FAR_ROWS] = 0.0
    again = what != OPEN or row % _RETELL_ROWS == 0
    return what if told and away[STRENGTH] > (0.0 if again else 1.2 * away[TOLD]) else -1


@oddflow.compiled
def judge(
    values: np.ndarray,
    scaled: np.ndarray,
    predicted: np.ndarray,
    rows: np.ndarray,
    clocks: np.ndarray,
    places: np.ndarray,
    means: np.ndarray,
    scales: np.ndarray,
    series: np.ndarray,
    blocks: np.ndarray,
    nodes: np.ndarray,
    energy: np.ndarray,
    sensitivity: float,
    patience: float,
    score: np.ndarray,
) -> list[Any]:
    """Fill in `score`, which comes as zeros, and set to zero the rows of `scaled` that must not be learned.

    `nodes` has each block's node, for which there is an energy and a score.
    Gives the news, block by block: row, block, series, what, and the rest of a `Departure`.
    """
    width = places.shape[1]
    news = [(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)][:0]
    work, weights = np.empty((PART + 1, width)), np.zeros(score.shape)
    for block in range(len(places)):
        state, away, mean, scale = series[block], blocks[block], means[block], scales[block]
        for index in range(len(values)):
            cells, guesses, row = scaled[block, index], predicted[block, index], rows[index]
            _measure(state, mean, scale, cells, guesses, work)
            score[index, nodes[block]] += summed(work[PART], 0, width)
            weights[index, nodes[block]] += summed(work[WEIGHT], 0, width)
            partial = breaks = False
            for at in range(width):
                # A series that is missing or far out misleads the others' predictions.
                missed = (cells[at] == 0) & (state[CHANGE, at] > 0) & (state[EXPLAINED, at] > 0.9)
                partial |= missed | (abs(cells[at]) >= _FAR)
                breaks |= work[EXCESS, at] * sensitivity > 1
            if breaks and not partial and away[FAR_ROWS] == 0:
                for field in range(ACCEPTED):
                    away[field] = 0.0
                away[SERIES], away[FAR_ROWS] = _culprit(work), 1e-9
                away[FIRST_CLOCK], away[FIRST_ROW] = clocks[index], row
            learns = away[FAR_ROWS] == 0
            if learns:
                _learn(state, mean, scale, cells, work, partial)
                away[PARTIAL_ROWS] = away[PARTIAL_ROWS] + 1 if partial else 0.0
                learns = not 0 < away[PARTIAL_ROWS] <= _PARTIAL_ROWS
            else:
                at = int(away[SERIES])
                if work[EXCESS, at] * sensitivity > 0.6 and not partial:
                    away[FAR_ROWS], away[CALM_ROWS], away[LAST_ROW] = away[FAR_ROWS] + 1, 0.0, row
                    if work[EXCESS, at] > away[STRENGTH]:
                        away[STRENGTH], away[PEAK_ROW] = work[EXCESS, at], row
                        away[OBSERVED] = values[index, places[block, at]]
                        away[EXPECTED] = mean[at] + scale[at] * guesses[at]
                else:
                    away[CALM_ROWS] += 1
                what = _news(state, away, work, row, abs(clocks[index] - away[FIRST_CLOCK]) >= patience)
                if what >= 0:
                    away[TOLD] = away[STRENGTH]
                    span = away[FIRST_ROW], away[LAST_ROW], away[PEAK_ROW]
                    figures = away[STRENGTH], away[OBSERVED], away[EXPECTED]
                    news.append((row, block + 0.0, at + 0.0, what + 0.0) + span + figures)  # noqa: RUF005
            for at in range(0 if learns else width):
                cells[at] = 0.0
    for index in range(len(values)):
        for node in range(len(energy)):
            total = score[index, node]
            energy[node] += (
                (_CALM_SERIES + total) / (_CALM_SERIES + weights[index, node]) - energy[node]
            ) / 3
            energy[node] = 1.0 if total == 0 and abs(energy[node] - 1) < 1e-3 else energy[node]
            score[index, node] = math.log(energy[node])
    return news
