"""The evidence of a detector that gives only a score, and the series that it is put down to."""

from __future__ import annotations

import math

import numpy as np

import oddflow
from oddflow_plugins.calibrators.usual_peak import kernels
from oddflow_plugins.calibrators.usual_peak.streams import OWN, Context, Streams
from oddflow_plugins.maths.counters import for_kernels

_LAG_ROWS = 2
"""By this many a score may lag its cause, as that of a window does."""
_CLEAR_MOVE = 0.75
"""The evidence of a series' own move that noise does not reach."""


class Score(Streams):
    """A score is one series, which is expected at its mean, and is no stranger for being lower."""

    def __init__(self) -> None:
        super().__init__()
        self.moves: np.ndarray = np.zeros((_LAG_ROWS, 0))
        """Those of the table's latest rows."""
        self.last_row, self.column = -math.inf, ""
        """Its last high row, and the series behind that."""

    def evidence_in(
        self, table: Context, name: str, verdicts: oddflow.Verdicts, scored: oddflow.Scored, merge_gap: int
    ) -> np.ndarray:
        """Rows by series. `table` and `verdicts` are of the last of `scored`'s rows."""
        evidence, peak = np.zeros(table.values.shape), table.settings.scale
        fits = self.moves.shape[1:] == evidence.shape[1:]
        before = self.moves if fits else np.zeros((_LAG_ROWS, *evidence.shape[1:]))
        self.moves = np.concatenate((before, table.moves[-_LAG_ROWS:]))[-_LAG_ROWS:]
        if np.isnan(verdicts.score).all() and not self.peaks:
            return evidence
        # An alarm counts in full, so it pages if a series' own move would too.
        strength = np.maximum(self._strength(verdicts, table), np.asarray(verdicts.alarm))
        if not len(rows := np.flatnonzero(strength > peak)):
            return evidence
        places = rows + len(scored.table) - len(evidence)
        suspects = _suspects(name, scored, places) & ~np.isnan(table.values[rows])
        moves = np.where(suspects, _latest(before, table.moves, rows), 0.0)
        shares = (
            np.zeros_like(moves) if verdicts.share is None else np.nan_to_num(np.abs(verdicts.share[rows]))
        )
        likely = np.where(suspects, shares, -1), np.where(suspects, moves, -1)
        main = np.arange(len(rows)), self._main(scored.table, places, *likely, merge_gap)
        found = np.minimum(np.sqrt(strength[rows, None] * moves), moves)
        found[main] = np.sqrt(strength[rows] * np.maximum(moves[main], peak))
        evidence[rows] = found
        return evidence

    def _strength(self, verdicts: oddflow.Verdicts, table: Context) -> np.ndarray:
        if not self.peaks:
            self.rearrange(np.array([-1]))
        score, threshold, peak = verdicts.score, np.asarray(verdicts.threshold), table.settings.scale
        with np.errstate(divide="ignore", invalid="ignore"):
            # Its threshold stands in for its usual peak at first. With none, an alarm is taken at its word.
            ratio = 1 + (score - threshold) / np.abs(threshold)
        at_first = peak * np.where(np.isnan(ratio), np.asarray(verdicts.alarm) / peak**2, ratio.clip(0, 1e12))
        own = self._context(for_kernels(score[:, None]), table.ticks, table.settings, count_unit=0.0)
        self._weigh(OWN, mean := own.size(kernels.MEAN), own, own.moves, own.moves)
        return np.where(
            score > mean[:, 0], self.evidence("score", mean, own, at_first[:, None].copy())[:, 0], 0.0
        )

    def _main(
        self, table: oddflow.Chunk, places: np.ndarray, shares: np.ndarray, moves: np.ndarray, merge_gap: int
    ) -> np.ndarray:
        """The series behind each high score. A run of them stays with its series until another moves."""
        told = shares.max(axis=1) > 0
        main = np.where(told, shares.argmax(axis=1), moves.argmax(axis=1))
        is_free = told | (moves.max(axis=1) >= _CLEAR_MOVE)
        place = table.columns.index(self.column) if self.column in table.columns else -1
        for at, row in enumerate(table.rows[places].tolist()):
            if is_free[at] or place < 0 or row - self.last_row > merge_gap + 1:
                place = main.item(at)
            main[at], self.last_row = place, row
        self.column = table.columns[place]
        return main


def _latest(before: np.ndarray, moves: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Each series' largest move in these rows or just before them."""
    latest = moves[rows]
    for back in rows - np.arange(1, _LAG_ROWS + 1)[:, None]:
        earlier = np.where(back[:, None] < 0, before[np.minimum(back, -1)], moves[np.maximum(back, 0)])
        latest = np.maximum(latest, earlier)
    return latest


def _suspects(name: str, scored: oddflow.Scored, rows: np.ndarray) -> np.ndarray:
    """Rows by columns: those that the detector reads, in the nodes that alarm if any does."""
    reads = scored.reads(scored.results.detectors.index(name))
    suspects = np.ones((len(rows), len(scored.table.columns)), bool) & (True if reads is None else reads)
    if scored.node_alarms is not None:
        alarms, voting = scored.node_alarms[rows], np.zeros_like(suspects)
        places = list(scored.nodes.values())
        for at, node in zip(*np.nonzero(alarms), strict=True):
            voting[at, places[node]] = True
        suspects &= voting | ~alarms.any(axis=1, keepdims=True)
    return suspects
