"""Seeded events, added to a user's own traffic so that it can be evaluated without labels."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from oddflow._core.columns import has_values
from oddflow._core.contract.data import Chunk, Floats
from oddflow._core.contract.errors import InputError
from oddflow._evaluation.truth import Truth

_KINDS = ("spike", "flood", "outage", "shift")
_LONGEST = 6
_LEAST_ROOM = 16
_SIZES = (8, 16)
"""What a spike or a flood adds, in usual steps of the column."""


def inject(
    rows: Chunk, labels: Floats | None, count: int, warmup: int, seed: int
) -> tuple[Chunk, Truth, list[dict[str, Any]]]:
    """Spread `count` events over the rows after the warm-up. Rows that were labelled are not scored."""
    values = rows.values.copy()
    present = np.flatnonzero(has_values(values))[warmup:]
    room = len(present) // count
    if room < _LEAST_ROOM:
        raise InputError(
            f"--inject {count}: the {len(present):,} rows after the warm-up "
            f"have room for {len(present) // _LEAST_ROOM:,} events."
        )
    moves = np.abs(np.diff(np.where(np.isfinite(values), values, np.nan), axis=0))
    steps = np.nansum(moves, axis=0) / np.maximum(np.isfinite(moves).sum(axis=0), 1)
    random = np.random.default_rng(seed)
    marked = np.zeros(len(rows)) if labels is None else np.where(np.nan_to_num(labels) != 0, -1.0, 0.0)
    events = []
    for slot in range(count):
        kind = _KINDS[slot % len(_KINDS)]
        length = int(random.integers(1, 3) if kind == "spike" else random.integers(3, _LONGEST + 1))
        start = slot * room + int(random.integers(4, room - length - 3))
        span = present[start : start + length]
        block = values[span]
        kind, columns = _disturb(block, steps, kind, random)
        values[span], marked[span] = block, 1
        names = [rows.columns[at] for at in columns]
        events.append({"first_row": int(span[0]), "last_row": int(span[-1]), "kind": kind, "columns": names})
    truth = Truth(marked, [(event["first_row"], event["last_row"]) for event in events])  # type: ignore[misc]
    return attrs.evolve(rows, values=values), truth, events


def _disturb(block: Floats, steps: Floats, kind: str, random: np.random.Generator) -> tuple[str, list[int]]:
    """Change the rows of one event. Gives the kind that it became, and its columns."""
    alive = np.flatnonzero(np.isfinite(block).all(axis=0) & (steps > 0))
    if not len(alive):
        raise InputError("--inject: no column varies, so there is nothing to size an event by.")
    # Taking traffic away shows only in a column that stands well above its own noise.
    busy = alive[block[:, alive].min(axis=0) > _SIZES[0] * steps[alive]]
    if kind == "outage" and len(busy):
        columns = random.choice(busy, min(3, len(busy)), replace=False)
        block[:, columns] = 0
    elif kind == "shift" and len(busy) and len(alive) > 1:
        origin = random.choice(busy)
        columns = np.array([origin, random.choice(alive[alive != origin])])
        block[:, columns] += block[:, [origin]] * [-0.8, 0.8]
    else:
        kind = kind if kind == "spike" else "flood"
        columns = random.choice(alive, 1 if kind == "spike" else min(4, len(alive)), replace=False)
        block[:, columns] += random.uniform(*_SIZES, len(columns)) * steps[columns]
    return kind, columns.tolist()
