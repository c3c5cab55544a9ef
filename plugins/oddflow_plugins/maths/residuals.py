"""A score for the rows of a forecaster, from its residuals."""

import math

import numpy as np

import oddflow
from oddflow_plugins.maths.compiling import summed, where

_MEMORY = 1000.0
"""Rows over which a scale is learned."""
_CLIP = 49.0
"""The most that one squared residual counts, so that it neither owns a score nor spoils a scale."""
_CALM_SERIES = 8.0
"""Imaginary ones, which steady the score of a narrow table."""
_SPAN = 2.0
"""Rows over which the squares are averaged. With more, the rows after a spike would alarm too."""
_ROUNDING, _FADED = 1e-4, 1e-3
"""These count as nothing, so that a constant series has a constant score."""


def blank_scales(width: int) -> np.ndarray:
    """For each series: its mean squared residual, the rows behind that, and the recent one in its units."""
    return np.zeros((3, width))


@oddflow.compiled
def score_residuals(
    values: np.ndarray, expected: np.ndarray, scales: np.ndarray, edges: np.ndarray
) -> np.ndarray:
    """Rows by nodes: the log of the root mean square of the recent residuals, in units of their scales."""
    width, score = values.shape[1], np.empty((len(values), len(edges) - 1))
    squares, parts, counted = np.empty(width), np.empty(width), np.empty(width)
    for row in range(len(values)):
        for at in range(width):
            value, forecast = values[row, at], expected[row, at]
            # Noise grows with the load.
            share = (value - forecast) / (abs(value) + abs(forecast) + 1e-300)
            squares[at] = where(abs(share) < _ROUNDING, 0.0, (value - forecast) * share)
        for at in range(width):
            square, scale, rows, recent = squares[at], scales[0, at], scales[1, at], scales[2, at]
            known = square < math.inf
            ratio = where(scale > 0, min(square / scale, _CLIP), where(square > 0, 1.0, 0.0))
            lesson = where(scale > 0, ratio * scale, square)
            scales[0, at] = scale + where(known, (lesson - scale) / min(rows + 1, _MEMORY), 0.0)
            scales[1, at] = rows + where(known, 1.0, 0.0)
            recent += where(known, (ratio - recent) / _SPAN, 0.0)
            scales[2, at] = recent = where(recent < _FADED, 0.0, recent)
            parts[at], counted[at] = where(known, recent, 0.0), where(known, 1.0, 0.0)
        for node in range(len(edges) - 1):
            total, live = (
                summed(parts, edges[node], edges[node + 1]),
                summed(counted, edges[node], edges[node + 1]),
            )
            score[row, node] = math.log((_CALM_SERIES + total) / (_CALM_SERIES + live)) / 2
    return score
