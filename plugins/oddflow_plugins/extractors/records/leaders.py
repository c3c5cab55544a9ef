"""Each bin's leading addresses and ports, carried as channels, and how they changed at an incident."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

import oddflow

if TYPE_CHECKING:
    import polars as pl

    from oddflow_plugins.extractors.records.grouping import Groups

Bins = NDArray[np.int64]
Channels = dict[str, NDArray[Any]]

LEADERS = 6
_TEXT_BYTES = 40
_USUAL_ROWS = 24
_LEAST_DEVIATIONS = 5.0
_LEAST_SHARE = 0.02
_MOST_CHANGES = 10


def channels(sums: pl.DataFrame, groups: Groups, bins: Bins, field: str) -> Channels:
    """For each amount after `bin` and `value`: each bin's leading values, and what they had."""
    import polars as pl

    rows = bins.searchsorted(groups.keys["bin"].to_numpy())
    made: Channels = {}
    for measure in sums.columns[2:]:
        places, largest = groups.largest(sums[measure].to_numpy(), LEADERS)
        values = sums["value"].gather(places.ravel()).cast(pl.String).cast(pl.Binary)
        names = made[f"top {field} by {measure}"] = np.zeros((len(bins), LEADERS), f"S{_TEXT_BYTES}")
        amounts = made[f"{measure} of top {field}"] = np.zeros((len(bins), LEADERS), np.float32)
        names[rows] = np.where(largest > 0, np.array(values.to_list(), names.dtype).reshape(-1, LEADERS), b"")
        amounts[rows] = largest
    return made


def changes(evidence: oddflow.Evidence, fields: tuple[str, ...]) -> list[dict[str, Any]]:
    """The values that moved most between the bins before and the peak, each by its most telling measure."""
    before = evidence.before[np.asarray(np.isfinite(evidence.before.values).any(axis=1))][-_USUAL_ROWS:]
    found = []
    for field, measure in itertools.product(fields, ("packets", "flows", "bytes")):
        pair = f"top {field} by {measure}", f"{measure} of top {field}"
        if len(before) and pair[0] in evidence.peak.channels:
            names, amounts = (
                np.concatenate([before.channels[channel], evidence.peak.channels[channel]])
                for channel in pair
            )
            for strength, value, observed, expected in _moves(names, amounts.astype(np.float64)):
                change = {"field": field, "value": value, "measure": measure}
                figures = {"observed": float(f"{observed:.7g}"), "expected": float(f"{expected:.7g}")}
                found.append((strength, change | figures))
    strongest: dict[tuple[Any, Any], dict[str, Any]] = {}
    for _, entry in sorted(found, key=lambda pair: -pair[0]):
        strongest.setdefault((entry["field"], entry["value"]), entry)
    return list(strongest.values())[:_MOST_CHANGES]


def _moves(names: NDArray[Any], amounts: NDArray[np.float64]) -> Iterator[tuple[float, str, float, float]]:
    """Both are bins by leaders, the peak last. Gives each unusual move's strength, value, and two figures.

    A value that is not among a bin's leaders had at most what the last of them had. That bound stands in
    for it, so that no change is overstated.
    """
    values = np.unique(names[amounts > 0])
    if not len(values):
        return
    listed = names == values[:, None, None]
    series = np.where(listed, amounts, amounts[:, -1:]).max(axis=2)
    expected = np.median(series[:, :-1], axis=1, keepdims=True)
    spread = 1.5 * np.median(np.abs(series[:, :-1] - expected), axis=1, keepdims=True)
    least = max(_LEAST_SHARE * np.median(amounts[:-1].sum(axis=1)), 1.0)
    # A rise is known only where the value leads, and a fall only if it usually does.
    leads = listed.any(axis=2)
    known = np.where(series > expected, leads, leads[:, :-1].mean(axis=1, keepdims=True) > 0.5)
    deviations = known * np.abs(series - expected) / np.maximum(np.maximum(spread, np.sqrt(expected)), least)
    # Some large flow comes and goes in every bin, so a move must stand out from those.
    bar = max(_LEAST_DEVIATIONS, 2 * np.quantile(deviations[:, :-1].max(axis=0), 0.8))
    for at in np.flatnonzero(deviations[:, -1] >= bar):
        yield deviations[at, -1] / bar, values[at].decode(errors="ignore"), series[at, -1], expected[at, 0]
