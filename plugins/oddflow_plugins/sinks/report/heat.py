"""The heat map: how far each column stands from its recent level."""

from collections.abc import Mapping

import numpy as np

from oddflow_plugins.sinks.report.buckets import Buckets

SHOWN_COLUMNS = 24
_COLUMNS_AT_ONCE = 4096
"""So that the working copies of a wide table stay small."""
_STRIDE = 8
_WINDOW = 4
"""The recent level is the median of this many strides' medians."""


def heat_map(buckets: Buckets, blame: Mapping[str, float]) -> tuple[list[str], np.ndarray]:
    """The columns worth showing, and their deviations as columns by buckets.

    Those to which incidents were put down come first; `blame` has their weights.
    """
    parts = (
        slice(first, first + _COLUMNS_AT_ONCE) for first in range(0, len(buckets.names), _COLUMNS_AT_ONCE)
    )
    strongest = np.concatenate(
        [np.nan_to_num(np.abs(_furthest(buckets, part))).max(axis=0) for part in parts]
    )
    blamed = np.array([blame.get(name, 0.0) for name in buckets.names])
    shown = np.lexsort((-strongest, -blamed))[:SHOWN_COLUMNS]
    return [buckets.names[at] for at in shown], _furthest(buckets, shown).T


def _furthest(buckets: Buckets, columns: slice | np.ndarray) -> np.ndarray:
    """The deviation of each bucket's highest or lowest value, whichever is further off."""
    with np.errstate(all="ignore"):
        high = _deviation(buckets.highest[:, columns])
        if buckets.width == 1:
            return high
        low = _deviation(buckets.lowest[:, columns])
        return np.where(-low > high, np.minimum(low, 0), np.maximum(high, 0))


def _deviation(values: np.ndarray) -> np.ndarray:
    """In units of the column's usual deviation."""
    count, width = values.shape
    padded = np.pad(values, ((0, -count % _STRIDE), (0, 0)), constant_values=np.nan)
    strides = _median(padded.reshape(-1, _STRIDE, width))
    earlier = np.maximum(np.arange(len(strides))[:, None] - np.arange(1, _WINDOW + 1), 0)
    residual = values - np.repeat(_median(strides[earlier]), _STRIDE, axis=0)[:count]
    size = np.abs(residual)
    # The mean keeps a column that mostly stands still from lighting up at every move.
    mean = np.nansum(size, axis=0) / np.maximum(np.isfinite(size).sum(axis=0), 1)
    scale = np.maximum(1.48 * _median(size[None])[0], mean)
    return residual / np.where(scale > 0, scale, 1)


def _median(values: np.ndarray) -> np.ndarray:
    """Of the known values along the middle axis of three."""
    middle = np.maximum((~np.isnan(values)).sum(axis=1, keepdims=True) - 1, 0) // 2
    return np.take_along_axis(np.sort(values, axis=1), middle, axis=1)[:, 0]
