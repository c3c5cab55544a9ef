"""Arrays with an entry for each column, as columns come and go, and each column's centre and spread."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

import oddflow

Places = NDArray[np.intp]

Floats = NDArray[np.float64]


def places_in(before: Sequence[str], names: Iterable[str]) -> Places:
    """Where each name was in `before`, and -1 for a new one."""
    places = {name: at for at, name in enumerate(before)}
    return np.array([places.get(name, -1) for name in names], np.intp)


def rearranged(array: NDArray[Any], previous: Places, fill: Any, axis: int = -1) -> NDArray[Any]:
    """The entries at `previous` along the axis, and `fill` where that is -1."""
    taken = np.take(array, np.maximum(previous, 0), axis)
    np.moveaxis(taken, axis, 0)[previous < 0] = fill
    return taken


def rearranged_rows(rows: oddflow.Chunk, columns: tuple[str, ...], previous: Places) -> oddflow.Chunk:
    """Rows in new columns. Each channel has an entry for each cell."""
    channels = {name: rearranged(array, previous, missing(array)) for name, array in rows.channels.items()}
    return oddflow.Chunk(rearranged(rows.values, previous, np.nan), columns, channels=channels)


def replaced(
    array: NDArray[Any], places: Places, part: NDArray[Any], axis: int = -1, padding: Any = "edge"
) -> NDArray[Any]:
    """With `part` at these places along the axis. Along the other axes the shorter of the two is padded."""
    array, part = np.moveaxis(array, axis, 0), np.moveaxis(part, axis, 0)
    shape = np.maximum(array.shape[1:], part.shape[1:]).astype(int)
    array, part = (
        np.pad(block, [(0, 0), *((0, more) for more in shape - block.shape[1:])], padding)
        for block in (array, part)
    )
    array[places] = part
    return np.ascontiguousarray(np.moveaxis(array, 0, axis))


def missing(array: NDArray[Any]) -> float:
    """What stands for a missing value, or for a missing symbol."""
    return np.nan if array.dtype.kind == "f" else -1


def centre_and_spread(values: Floats) -> tuple[Floats, Floats, NDArray[np.bool_]]:
    """The median, the root mean square about it, and which columns are constant or have no values.

    Those take the median spread of the others, or else their own size, so that a move can be measured.
    """
    known = ~np.isnan(values)
    centre = np.nanmedian(np.where(known.any(axis=0), values, 0.0), axis=0)
    deviations = np.where(known, values - centre, 0.0)
    spread = np.sqrt((deviations**2).sum(axis=0) / np.maximum(known.sum(axis=0), 1))
    still = spread <= 1e-12 * np.abs(centre)
    stand_in = np.maximum(np.abs(centre), 1.0) if still.all() else np.median(spread[~still])
    return centre, np.where(still, stand_in, spread), still


def some_of(columns: Sequence[str], picked: NDArray[np.bool_]) -> str:
    """The picked columns, short enough for a notice."""
    names = [repr(columns[at]) for at in np.flatnonzero(picked).tolist()]
    return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")
