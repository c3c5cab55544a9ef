"""The lines of the timeline and the top hosts: what is kept of each row, and how the page gets it."""

import heapq
import itertools
from collections import defaultdict
from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any

import numpy as np

import oddflow
from oddflow_plugins.sinks.report.buckets import Buckets
from oddflow_plugins.sinks.report.page import packed

VOLUMES = ("bytes", "packets", "flows")
VERDICT = ("score", "threshold", "alarm")
_MOST_MEASURES, _MOST_HOSTS = 3, 6

TopHosts = dict[str, dict[str, dict[str, float]]]
"""By measure, field and address: the most that it had in one bin."""

Groups = dict[str, np.ndarray | slice]
"""The columns that add up to each line of traffic, by what they measure. "" is all of them."""


def positions(table: oddflow.Chunk) -> np.ndarray:
    """Where rows stand on the time axis: seconds since 1970, or row numbers."""
    return table.rows.astype(float) if table.times is None else table.times.astype(np.int64) / 1e6


def traffic_groups(columns: Sequence[str], gives: str, series: Callable[[str], oddflow.Series]) -> Groups:
    """Only like is added to like: where some columns are known to be traffic, no others are.

    >>> def series(name):
    ...     return oddflow.Series(measure="uptime" if name.endswith("up") else "traffic")
    >>> traffic_groups(["a/bytes", "a/src_ip_entropy", "b/bytes", "packets"], "records", series)
    {'bytes': array([0, 2]), 'packets': array([3])}
    >>> traffic_groups(["eth0/in", "eth0/out", "eth1/in", "eth1/up"], "rows", series)
    {'in': array([0, 2]), 'out': array([1])}
    """
    by_measure: dict[str, list[int]] = defaultdict(list)
    for at, name in enumerate(columns):
        by_measure[name.rpartition("/")[2]].append(at)
    if (volumes := [name for name in VOLUMES if name in by_measure]) or gives != "rows":
        # A total stands for its parts.
        return {
            name: np.array([columns.index(name)] if name in columns else by_measure[name]) for name in volumes
        }
    described = list(map(series, columns))
    counted = np.array([each.measure == "traffic" for each in described])
    counted = counted if counted.any() else np.array([not each.is_metadata for each in described])
    groups = {
        name: np.array(places)[counted[places]]
        for name, places in by_measure.items()
        if counted[places].any()
    }
    # In Gi0/1 and Gi0/2, what follows the slash is no measure.
    if 1 < len(groups) <= min(_MOST_MEASURES, counted.sum() - 1) and all(map(str.isidentifier, groups)):
        return groups
    return {"": slice(None) if counted.all() else np.flatnonzero(counted)}


def lines_of(results: oddflow.Results, table: oddflow.Chunk, groups: Groups) -> dict[str, np.ndarray]:
    labels = np.full(len(table), np.nan) if results.labels is None else results.labels
    lines: dict[str, np.ndarray] = {"position": positions(table), "status": results.status, "label": labels}
    lines |= {f"traffic {name}": _sums(table.values[:, places]) for name, places in groups.items()}
    for what in VERDICT:
        lines[f"{what} "] = getattr(results, what)
        each = getattr(results, f"{what}s").T
        lines |= {f"{what} {name}": line for name, line in zip(results.detectors, each, strict=True)}
    return lines


def timeline_view(lines: Buckets, groups: Groups) -> dict[str, Any]:
    high, low = (dict(zip(lines.names, side.T, strict=True)) for side in (lines.highest, lines.lowest))

    def traffic(name: str, places: np.ndarray | slice) -> dict[str, Any]:
        return {
            "measure": name,
            "columns": None if isinstance(places, slice) else len(places),
            "high": packed(high[f"traffic {name}"]),
            "low": packed(low[f"traffic {name}"]) if lines.width > 1 else None,
        }

    def lane(name: str) -> dict[str, Any]:
        threshold = low[f"threshold {name}"]
        return {
            "name": name,
            "score": packed(high[f"score {name}"]),
            "threshold": packed(np.where(np.isfinite(threshold), threshold, np.nan)),
            "alarms": np.flatnonzero(high[f"alarm {name}"] > 0).tolist(),
        }

    decision, *lanes = (lane(name.removeprefix("score ")) for name in high if name.startswith("score "))
    return {
        "rowsPerPoint": lines.width,
        "x": packed(low["position"], "<f8"),
        "end": float(high["position"][-1]),
        "status": packed(low["status"]),
        "label": packed(high["label"]),
        "traffic": [traffic(*group) for group in groups.items() if f"traffic {group[0]}" in high],
        "decision": decision,
        "lanes": lanes,
    }


def top_hosts(table: oddflow.Chunk, earlier: TopHosts) -> TopHosts:
    """From the channels in which extractors of records carry them."""
    found: TopHosts = {}
    for measure, field in itertools.product(VOLUMES, ("dst_ip", "src_ip")):
        if (names := table.channels.get(f"top {field} by {measure}")) is None:
            continue
        amounts = np.nan_to_num(table.channels[f"{measure} of top {field}"]).ravel()
        order = np.argsort(-amounts, kind="stable")[: np.count_nonzero(amounts > 0)]
        firsts = np.sort(np.unique(names.ravel()[order], return_index=True)[1])
        peaks = dict(earlier.get(measure, {}).get(field, {}))
        for at in order[firsts[:_MOST_HOSTS]]:
            name = names.flat[at].decode(errors="ignore")
            peaks[name] = max(peaks.get(name, 0.0), float(amounts[at]))
        found.setdefault(measure, {})[field] = dict(heapq.nlargest(_MOST_HOSTS, peaks.items(), itemgetter(1)))
    return found or earlier


def _sums(values: np.ndarray) -> np.ndarray:
    """Of each row's known values."""
    sums = np.einsum("ij->i", values)
    if (holed := ~np.isfinite(sums)).any():
        known = np.isfinite(values[holed])
        sums[holed] = np.where(known.any(axis=1), values[holed].sum(axis=1, where=known), np.nan)
    return sums
