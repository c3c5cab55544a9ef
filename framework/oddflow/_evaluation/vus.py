"""VUS-PR: average precision that forgives a near miss (Paparrizos et al., VLDB 2022), as in TSB-AD."""

from __future__ import annotations

import numpy as np

from oddflow._core.contract.data import Flags, Floats
from oddflow._evaluation.truth import runs_of

_THRESHOLDS = 250
_BUFFER_WITH_NO_CYCLE = 125


def widest_buffer(column: Floats) -> int:
    """TSB-AD's choice: the lag of the highest peak of the column's autocorrelation, up to 300 rows."""
    values = column[:20_000]
    known = np.isfinite(values)
    if not known.any():
        return _BUFFER_WITH_NO_CYCLE
    centred = np.where(known, values - values[known].mean(), 0)
    lags = np.arange(3, min(401, len(centred)))
    strength = np.array([centred[lag:] @ centred[:-lag] for lag in lags])
    peaks = 1 + np.flatnonzero((np.diff(strength)[:-1] > 0) & (np.diff(strength)[1:] < 0))
    best = int(lags[peaks[strength[peaks].argmax()]]) if len(peaks) else 0
    return best if 0 < best <= 303 else _BUFFER_WITH_NO_CYCLE


def vus_pr(anomalous: Flags, score: Floats, buffer: int) -> float:
    """The mean, over buffers of 0 to `buffer` rows around each event, of the area under the PR curve.

    Rows in a buffer count as partly anomalous, and recall is scaled by the share of events that are touched.
    """
    count = len(score)
    thresholds = np.sort(score)[::-1][np.linspace(0, count - 1, _THRESHOLDS).astype(int)]
    rank = np.searchsorted(-thresholds, -score)  # The highest threshold that each row reaches.

    def reached(ranks: np.ndarray, weights: Floats | None = None) -> Floats:
        return np.bincount(ranks, weights, _THRESHOLDS).cumsum()

    starts, ends = np.array(runs_of(anomalous)).T
    best = np.array([rank[start : end + 1].min() for start, end in zip(starts, ends, strict=True)])
    flagged, hits, total = reached(rank), reached(rank[anomalous]), 0.0
    for width in range(buffer + 1):
        reach = width // 2
        edges = np.clip([starts - reach, ends + reach], 0, count - 1)
        best = np.minimum(best, rank[edges].min(axis=0))
        # Events whose buffers meet count as one.
        groups = np.minimum.reduceat(best, np.flatnonzero(np.r_[True, starts[1:] - ends[:-1] > 2 * reach]))
        rows, credit = _buffered(anomalous, starts, ends, width)
        near_hits = reached(rank[rows], credit)
        recall = (
            np.minimum((hits + near_hits) / (hits[-1] + near_hits / 2), 1) * reached(groups) / len(groups)
        )
        total += np.diff(recall, prepend=0) @ ((hits + near_hits) / flagged)
    return float(total / (buffer + 1))


def _buffered(
    anomalous: Flags, starts: np.ndarray, ends: np.ndarray, width: int
) -> tuple[np.ndarray, Floats]:
    """The normal rows within half of `width` of an event, and how anomalous each is taken to be."""
    distance = np.arange(1, width // 2 + 1)
    rows = np.concatenate([starts[:, None] - distance, ends[:, None] + distance])
    credit = np.broadcast_to(np.sqrt(1 - distance / max(width, 1)), rows.shape)
    kept = (rows >= 0) & (rows < len(anomalous)) & ~anomalous.take(rows, mode="clip")
    rows, which = np.unique(rows[kept], return_inverse=True)
    return rows, np.minimum(np.bincount(which, credit[kept]), 1)
