"""Series that no longer move with the others."""

from __future__ import annotations

from typing import Any

import numpy as np

import oddflow
from oddflow_plugins.detectors.relation import regression
from oddflow_plugins.maths import counters
from oddflow_plugins.maths.machine import recycled

_LEAST_BETWEEN_FITS, _MOST_BETWEEN_FITS = 32, 1024


class Relation(oddflow.Detector):
    """Expects each series where the others imply, which shows a fault even if each looks normal alone.

    This is the residual of PCA-Q, taken one series at a time. The series are put in blocks of alike ones, and
    each is regressed on the rest of its block. It says what it expected only of a series that the others
    predict much better than its own last value does, and only while none of those is missing or far out. The
    score is the logarithm of all the columns' root mean square residual, each in units of its usual one.

    >>> rng = np.random.default_rng(0)
    >>> rows = rng.lognormal(5, 0.4, (500, 1)) * rng.lognormal(0, 0.01, (500, 2))
    >>> rows[450, 1] *= 0.7
    >>> detector, chunk = Relation(), oddflow.Chunk(rows, ("in", "out"), rows=np.arange(500))
    >>> _ = detector.fit(chunk[:300])
    >>> round(rows[450, 1] / detector.detect(chunk[300:]).expected[150, 1].item(), 1).item()
    0.7
    """

    accepts_missing = True
    departure_kind = "relation"
    state_version = 3
    transient = ("_setup", "_edges")
    _setup = oddflow.Setup()
    _edges = None

    block: int = oddflow.param(48, "The most series that are regressed on each other.", ge=2, le=1024)
    memory: int = oddflow.param(10_000, "Rows over which the relations are learned.", ge=100)
    tight: float = oddflow.param(
        0.3, "The residual, as a share of a series' usual step, under which its relation is watched.", gt=0
    )

    def start(self, setup: oddflow.Setup) -> None:
        self._setup = setup

    def split_columns(self, edges: np.ndarray) -> None:
        self._edges = edges

    def fit(self, warmup: oddflow.Chunk) -> np.ndarray:
        self.counters = counters.started(warmup.values, map(self._setup.series, warmup.columns))
        values = counters.as_rates(warmup, self.counters)
        self.places = regression.blocks_of_nodes(values, self._edges, self.block)
        """Blocks by series: each one's column, or -1."""
        # The first model is fitted on the earlier rows, so that the later ones show its real errors.
        split = max(2 * len(values) // 3, 2)
        cells = np.where(self.places[:, None] < 0, np.nan, values[:split, self.places].transpose(1, 0, 2))
        self.moments = regression.first_moments(cells)
        self.mean, self.scale, self.weights = regression.solved(*self.moments)
        self._prepare(values.shape[1])
        self.pending: list[np.ndarray] = []
        self.sums: tuple[np.ndarray, ...] | None = None
        """Of the rows since the last fit, but for the pending ones."""
        self.seen, self.due = split, max(len(values) - split, 1)
        score = self._score(values[split:]).score
        return np.concatenate((np.full((len(values) - len(score), *score.shape[1:]), np.nan), score))

    def detect(self, chunk: oddflow.Chunk) -> oddflow.Verdicts:
        return self._score(counters.as_rates(chunk, self.counters))

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        if "counters" in state:
            self.counters = counters.resumed(state["counters"])

    def migrate(self, state: dict[str, Any], version: int) -> dict[str, Any]:
        """Version 1 kept all rows since the last fit as pending. Up to 2 it made departures itself."""
        self.mean = state["mean"]
        self._prepare(state["counters"].shape[1])
        dropped = ("series", "away", "energy", "nodes", "next_row")
        return {"sums": None} | {name: part for name, part in state.items() if name not in dropped}

    def _prepare(self, width: int) -> None:
        from oddflow_plugins.maths.residuals import blank_scales

        self.scales, self.errors = blank_scales(width), np.zeros((len(self.mean), 4, self.mean.shape[1]))
        self.errors[:, 2] = self.mean

    def _score(self, values: np.ndarray) -> oddflow.Verdicts:
        from oddflow_plugins.detectors.relation import kernels
        from oddflow_plugins.maths.residuals import score_residuals

        (every, expected), done = recycled(2, *values.shape), 0
        if values.shape[1] == 1:
            every[:], expected[:], done = np.nan, np.nan, len(values)
        while done < len(values):
            span = slice(done, done := min(done + self.due, len(values)))
            scaled = kernels.scaled(values[span], self.places, self.mean, self.scale)
            model = self.places, self.mean, self.scale, self.errors, float(self.memory), self.tight
            kernels.forecast(scaled, scaled @ self.weights, *model, every[span], expected[span])
            self.pending.append(scaled)
            self.due -= scaled.shape[1]
            if not self.due or sum(part.shape[1] for part in self.pending) >= scaled.shape[2]:
                self._add_up()
            if not self.due:
                self._refit()
        edges = np.array([0, values.shape[1]]) if self._edges is None else self._edges
        score = score_residuals(values, every, self.scales, edges)
        return oddflow.Verdicts(score.ravel() if self._edges is None else score, expected=expected)

    def _add_up(self) -> None:
        """Once the pending rows take as much room as their sums, or a fit is due."""
        from oddflow_plugins.detectors.relation import kernels

        scaled = self.pending[0] if len(self.pending) == 1 else np.concatenate(self.pending, axis=1)
        sums = *kernels.totals(scaled), scaled.transpose(0, 2, 1) @ scaled
        self.sums = sums if self.sums is None else tuple(map(np.add, self.sums, sums))
        self.pending, self.seen = [], self.seen + scaled.shape[1]

    def _refit(self) -> None:
        assert self.sums is not None
        self.moments = regression.updated(self.moments, self.sums, self.scale, self.memory)
        self.mean, self.scale, self.weights = regression.solved(*self.moments)
        self.sums, self.due = None, min(max(self.seen // 4, _LEAST_BETWEEN_FITS), _MOST_BETWEEN_FITS)
