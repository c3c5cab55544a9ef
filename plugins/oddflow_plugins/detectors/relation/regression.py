"""Ridge regression of each series on the others of its block. Arrays have the blocks on their first axis."""

from __future__ import annotations

import itertools
import warnings

import numpy as np

Moments = tuple[np.ndarray, np.ndarray, np.ndarray]
"""The rows learned from, the means and the covariances."""

_SECTION = 1024
_CLIP = 6.0
_RIDGE = 2e-4
_LARGEST = 1e100


def blocks_of_nodes(values: np.ndarray, edges: np.ndarray | None, most: int) -> np.ndarray:
    """`blocks` within each node. With no `edges` the table is one node."""
    spans = [(0, values.shape[1])] if edges is None else list(itertools.pairwise(edges.tolist()))
    each = [blocks(values[:, first:end], most) for first, end in spans]
    nodes = np.repeat(np.arange(len(each)), [len(own) for own in each])
    places = np.full((len(nodes), max(own.shape[1] for own in each)), -1)
    for at, own, (first, _) in zip(nodes.searchsorted(range(len(each))), each, spans, strict=True):
        places[at : at + len(own), : own.shape[1]] = np.where(own < 0, -1, own + first)
    return places


def blocks(values: np.ndarray, most: int) -> np.ndarray:
    """The columns in blocks of one size, padded with -1. Alike ones among each 1,024 share a block."""
    width = values.shape[1]
    order = np.arange(width)
    for first in range(0, width if width > most else 0, _SECTION):
        order[first : first + _SECTION] = first + _chain(values[:, first : first + _SECTION])
    count = -(-width // most)
    return np.concatenate((order, np.full(-width % count, -1))).reshape(count, -1)


def _chain(values: np.ndarray) -> np.ndarray:
    """An order in which each column is the one whose moves are most like those of a column before it."""
    moves = np.nan_to_num(np.diff(values, axis=0)).clip(-_LARGEST, _LARGEST)
    moves /= np.linalg.norm(moves, axis=0) + 1e-300
    alike = np.abs(moves.T @ moves)
    order, pull = np.empty(len(alike), np.intp), np.zeros(len(alike))
    for place in range(len(order)):
        order[place] = chosen = pull.argmax()
        pull = np.where(pull < 0, pull, np.maximum(pull, alike[chosen]))
        pull[chosen] = -1
    return order


def first_moments(cells: np.ndarray) -> Moments:
    """From rows that may hold a few wild values, which are clipped."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        cells = cells.clip(-_LARGEST, _LARGEST)
        middle = np.nan_to_num(
            np.nanmedian(cells, axis=1) if np.isnan(cells).any() else np.median(cells, axis=1)
        )
    centred = np.nan_to_num(cells - middle[:, None])
    most = _CLIP * np.abs(centred).mean(axis=1, keepdims=True)
    centred = centred.clip(-most, most)
    shift = centred.mean(axis=1)
    centred -= shift[:, None]
    rows = cells.shape[1]
    return np.full(len(cells), float(rows)), middle + shift, centred.transpose(0, 2, 1) @ centred / rows


def updated(moments: Moments, sums: tuple[np.ndarray, ...], scale: np.ndarray, memory: int) -> Moments:
    """With more rows: their count, sum and sum of products, about the mean and in units of `scale`."""
    (rows, mean, covariance), (count, total, products) = moments, sums
    rows = np.minimum(rows + count, np.maximum(memory, count))
    shift = total * scale / rows[:, None]
    products = products * (scale[:, :, None] * scale[:, None] / rows[:, None, None])
    kept = (1 - count / rows)[:, None, None]
    return rows, mean + shift, kept * covariance + products - shift[:, :, None] * shift[:, None]


def solved(rows: np.ndarray, mean: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, ...]:
    """The means, the scales, and the weights that predict each scaled series from the others."""
    size = mean.shape[1]
    spread = np.sqrt(np.maximum(np.einsum("bss->bs", covariance), 0))
    scale = np.maximum(spread, 1e-3 * np.abs(mean) + 1e-100)
    # With few rows for so many series, the fit would be of noise.
    ridge = _RIDGE + np.square(size / rows)[:, None] + (spread < scale / 2)
    precision = np.linalg.inv(
        covariance / scale[:, :, None] / scale[:, None] + ridge[:, :, None] * np.eye(size)
    )
    return mean, scale, np.eye(size) - precision / np.einsum("bss->bs", precision)[:, None]
