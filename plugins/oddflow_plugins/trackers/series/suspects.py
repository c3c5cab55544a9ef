"""Which columns are behind an alarm."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

import oddflow
from oddflow_plugins.maths import counters

LOOK_BACK = 6
"""Rows before an alarm in which its cause may lie, as with a detector that scores a window."""
SCALE_ROWS = 96


class Suspect(NamedTuple):
    column: str
    part: float
    observed: float
    expected: float
    strength: float
    """Of its own move, whatever the score."""
    usual: tuple[float, float] | None
    """The range that it has clearly left, if it has."""
    counter: bool


def suspects_of(scored: oddflow.Scored, at: int, voters: np.ndarray, age: int) -> list[Suspect]:
    """The likeliest first. `age` is the rows since the alarm's run began.

    Each alarming detector has an equal say: by its shares, or else by how far each column that it reads has
    moved, in units of its usual step.
    """
    from oddflow_plugins.trackers.series import moves

    row = scored.results.first_row + at
    history, among = scored.history(row), _in_voting_nodes(scored, at)
    width = len(history.columns)
    parts, given = np.zeros(width), np.full(width, np.nan)
    for detector in _answering(scored.results, at, voters):
        reads = scored.reads(detector)
        usable = among if reads is None else among & reads
        if (share := scored.shares(detector, row)) is not None:
            share = np.where(usable & np.isfinite(share + history.values[-1]), np.abs(share), 0.0)
        if share is None or not (total := share.sum()):
            share = np.where(usable, moves.surprises(_readings(history, np.arange(width))[0], age), 0.0)
            total = share.sum()
        parts += share / max(total, 1e-300)
        if (expected := scored.expected(detector, row)) is not None:
            np.copyto(given, expected, where=np.isnan(given))
    if not (total := parts.sum()):
        return []
    parts /= total
    chosen = moves.likeliest(parts)
    values, places, are_counters = _readings(history, chosen)
    figures = moves.described(values, places, age, np.where(are_counters, np.nan, given[chosen]))
    found = zip(chosen.tolist(), figures.tolist(), are_counters.tolist(), strict=True)
    return [
        Suspect(
            history.columns[place], parts.item(place), observed, expected, strength,
            (low, high) if low == low else None, counter,
        )
        for place, (observed, expected, strength, low, high), counter in found
        if observed == observed and expected == expected
    ]  # fmt: skip


def _readings(history: oddflow.Chunk, places: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Values in which the counters are rates, where these columns are among them, and which are counters."""
    from oddflow_plugins.trackers.series.moves import any_only_rises

    if not any_only_rises(values := counters.for_kernels(history.values), places):
        return values, places, np.zeros(len(places), bool)
    rows = oddflow.Chunk(values[:, places], (), history.times, rows=history.rows)
    kinds = counters.started(rows.values[-SCALE_ROWS:])
    return counters.as_rates(rows, kinds), np.arange(len(places)), kinds[0] > 0


def _answering(results: oddflow.Results, at: int, voters: np.ndarray) -> list[int]:
    if alarmed := (results.alarms[at] & voters).nonzero()[0].tolist():
        return alarmed
    # A fuser of scores can alarm where no detector does. The one nearest its threshold answers for it.
    with np.errstate(divide="ignore", invalid="ignore"):
        margins = (results.scores[at] - results.thresholds[at]) / np.abs(results.thresholds[at])
    return [int(np.where(np.isnan(margins), -np.inf, margins).argmax())]


def _in_voting_nodes(scored: oddflow.Scored, at: int) -> np.ndarray | bool:
    if scored.node_alarms is None:
        return True
    among = np.zeros(len(scored.table.columns), bool)
    for places in itertools.compress(scored.nodes.values(), scored.node_alarms[at]):
        among[list(places)] = True
    return among if among.any() else True
