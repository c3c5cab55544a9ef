"""Exact nearest neighbours, among all rows or in a sliding window, in memory that is linear in the rows."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

import oddflow

Floats = NDArray[np.float64]

_TILE = 512
_FARTHEST = 1e300


def block_sparsity(values: Floats, k: int, *, mean: bool) -> tuple[Floats, Floats]:
    """Each row's distance to its k-th neighbour (or the `mean` of the first k), and each column's share.

    Matrix products of tiles pick the neighbours, each product serving both of its tiles. They lose digits,
    so the distances to the chosen rows are then computed directly.
    """
    values = np.require(values, np.float64, ["C", "W"])
    centred = values - np.median(values[:: 1 + len(values) // _TILE], axis=0)
    np.clip(centred, -1e140, 1e140, out=centred)
    squares = np.einsum("ij,ij->i", centred, centred)
    heaps, ids = np.full((len(values), k), np.inf), np.zeros((len(values), k), np.int32)
    worst = np.full(len(values), np.inf)
    for top in range(0, len(values), _TILE):
        for left in range(top, -1, -_TILE):  # Rows near in time first: few others then get into the heaps.
            products = centred[top : top + _TILE] @ centred[left : left + _TILE].T
            _offer_tile(products, top, left, squares, worst, heaps, ids)
    return _describe_all(values, ids, mean, centred), centred


@oddflow.compiled
def slide(
    values: Any, window: Any, past: Any, seen: int, k: int, mean: bool, outside: float, far: float, share: Any
) -> tuple[Floats, Floats, int]:
    """Score each row against the ring `window`, which has taken `seen` rows, and then put it there unless its
    score is above `far`.

    Also gives, if `outside` is not 0, the level that this share of the window's `past` scores is above; and
    the new `seen`.
    """
    scores, levels = np.empty(len(values)), np.empty(len(values))
    heap, ids, row = np.empty(len(window)), np.empty(len(window), np.int32), np.empty(values.shape[1])
    for t in range(len(values)):
        for c in range(len(row)):
            row[c] = values[t, c]
        held, place = min(seen, len(window)), seen % len(window)
        scores[t], levels[t] = np.nan, np.inf
        if held >= k:
            _fill(heap, k, math.inf)
            for back in range(1, held + 1):
                j = place - back if back <= place else place - back + held
                distance = _squared_distance(row, window, j)
                if distance < heap[0]:
                    _replace_largest(heap, ids, k, distance, j)
            scores[t] = _describe(row, window, ids[:k], mean, share[t])
        if outside:
            levels[t] = _upper_level(past, outside, heap, ids)
        if not scores[t] > far:
            past[place], seen = scores[t], seen + 1
            for c in range(len(row)):
                window[place, c] = row[c]
    return scores, levels, seen


@oddflow.compiled
def _upper_level(past: Any, outside: float, heap: Any, ids: Any) -> float:
    known = 0
    for score in past:
        known += score == score
    rank = min(max(round(outside * (known + 1)), 1), len(past))
    _fill(heap, rank, math.inf)
    for score in past:
        if -score < heap[0]:
            _replace_largest(heap, ids, rank, -score, rank)
    return -heap[0] if rank <= known else math.inf


@oddflow.compiled
def _offer_tile(products: Any, top: int, left: int, squares: Any, worst: Any, heaps: Any, ids: Any) -> None:
    k = heaps.shape[1]
    their_squares, their_worst = squares[left:], worst[left:]
    for i in range(len(products)):
        query, own, own_worst = top + i, squares[top + i], worst[top + i]
        for j in range(i if top == left else products.shape[1]):
            distance = own + their_squares[j] - 2 * products[i, j]
            if distance < own_worst:
                own_worst = _replace_largest(heaps[query], ids[query], k, distance, left + j)
            if distance < their_worst[j]:
                their_worst[j] = _replace_largest(heaps[left + j], ids[left + j], k, distance, query)
        worst[query] = own_worst


@oddflow.compiled
def _describe_all(values: Any, ids: Any, mean: bool, share: Any) -> Floats:
    scores = np.empty(len(values))
    for t in range(len(values)):
        scores[t] = _describe(values[t], values, ids[t], mean, share[t])
    return scores


@oddflow.compiled
def _describe(row: Any, others: Any, ids: Any, mean: bool, share: Any) -> float:
    """The row's sparsity. `share` takes the squares of its difference from its neighbours' centre."""
    total = largest = 0.0
    _fill(share, len(share), 0.0)
    for j in ids:
        distance = math.sqrt(_squared_distance(row, others, j))
        total, largest = total + distance, max(largest, distance)
        other = others[j]
        for c in range(len(row)):
            share[c] += other[c]
    for c in range(len(row)):
        share[c] = min((row[c] - share[c] / len(ids)) ** 2, _FARTHEST)
    return total / len(ids) if mean else largest


@oddflow.compiled(fastmath={"reassoc", "contract"}, forceinline=True)
def _squared_distance(row: Any, others: Any, j: int) -> float:
    total = 0.0
    for c in range(len(row)):
        total += (row[c] - others[j, c]) ** 2
    return min(total, _FARTHEST)


@oddflow.compiled
def _fill(array: Any, count: int, value: float) -> None:
    for i in range(count):
        array[i] = value


@oddflow.compiled(forceinline=True)
def _replace_largest(heap: Any, ids: Any, size: int, value: float, id: int) -> float:
    """Put a value in place of the top of a max-heap. Gives the new top."""
    at = 0
    while 2 * at + 1 < size:
        child = 2 * at + 1
        if child + 1 < size:
            child += heap[child + 1] > heap[child]
        if heap[child] <= value:
            break
        heap[at], ids[at], at = heap[child], ids[child], child
    heap[at], ids[at] = value, id
    return heap[0]
