"""Series that no longer move with the others."""

from __future__ import annotations

from typing import Any

import numpy as np

import oddflow
from oddflow_plugins.detectors.relation import regression
from oddflow_plugins.maths import counters
from oddflow_plugins.maths.clock import rows_and_seconds

_LEAST_BETWEEN_FITS, _MOST_BETWEEN_FITS = 32, 1024
_STATES = ("open", "back", "accepted")


class Relation(oddflow.Detector):
    """Scores how far each series is from what the others imply, which shows even if each looks normal alone.

    This is the residual of PCA-Q, taken one series at a time. The series are put in blocks of alike ones, and
    each is regressed on the rest of its block. With z the residual in units of its noise, and w the share of
    the series' variance that the others explain,

        e ← e + ((8 + Σ w min(z², 49)) / (8 + Σ w) - e) / 3,   score = log e

    So a series counts only as far as it can be predicted. One that the others predict much better than its
    own last value does, and whose residual stays well beyond its earlier ones, is reported as a broken
    `relation`. Its block learns nothing until it is back, or until `accept_after`.

    >>> rng = np.random.default_rng(0)
    >>> rows = rng.lognormal(5, 0.4, (500, 1)) * rng.lognormal(0, 0.01, (500, 2))
    >>> rows[450:460, 1] *= 0.7
    >>> detector, chunk = Relation(), oddflow.Chunk(rows, ("in", "out"), rows=np.arange(500))
    >>> _ = detector.fit(chunk[:300])
    >>> last = detector.detect(chunk[300:]).departures[-1]
    >>> last.kind, last.first_row, last.last_row
    ('relation', 450, 459)
    """

    accepts_missing = True
    state_version = 2
    transient = ("_settings", "_series", "_edges")
    _settings = 1.0, 86400.0
    _edges = None

    block: int = oddflow.param(48, "The most series that are regressed on each other.", ge=2, le=1024)
    memory: int = oddflow.param(10_000, "Rows over which the relations are learned.", ge=100)

    def start(self, setup: oddflow.Setup) -> None:
        self._series = setup.series
        self._settings = setup.sensitivity, setup.accept_after.total_seconds()

    def split_columns(self, edges: np.ndarray) -> None:
        self._edges = edges

    def fit(self, warmup: oddflow.Chunk) -> np.ndarray:
        from oddflow_plugins.detectors.relation import kernels

        self.counters = counters.started(warmup.values, map(self._series, warmup.columns))
        values = counters.as_rates(warmup, self.counters)
        self.places, self.nodes = regression.blocks_of_nodes(values, self._edges, self.block)
        """Blocks by series: each one's column, or -1; and each block's node."""
        # The first model is fitted on the earlier rows, so that the later ones show its real errors.
        split = max(2 * len(values) // 3, 2)
        cells = np.where(self.places[:, None] < 0, np.nan, values[:, self.places].transpose(1, 0, 2))
        self.moments = regression.first_moments(cells[:, :split])
        self.mean, self.scale, self.weights = regression.solved(*self.moments)
        self.series, self.away = kernels.started(cells, split, self.mean, self.scale, self.weights)
        self.pending: list[np.ndarray] = []
        self.sums: tuple[np.ndarray, ...] | None = None
        """Of the rows since the last fit, but for the pending ones."""
        self.energy = np.ones(self.nodes[-1] + 1)
        self.seen, self.due, self.next_row = split, max(len(values) - split, 1), 0
        later = oddflow.Chunk(values, warmup.columns, warmup.times, rows=warmup.rows)[split:]
        score = self._score(later, later.values).score
        self.away[:] = 0
        return np.concatenate((np.full((len(values) - len(score), *score.shape[1:]), np.nan), score))

    def detect(self, chunk: oddflow.Chunk) -> oddflow.Verdicts:
        if len(chunk.rows) and chunk.rows[0] < self.next_row:  # A fitted model is scoring other data.
            self.away[:] = 0
        return self._score(chunk, counters.as_rates(chunk, self.counters))

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        if "counters" in state:
            self.counters = counters.resumed(state["counters"])

    def migrate(self, state: dict[str, Any], version: int) -> dict[str, Any]:
        """Version 1 kept all rows since the last fit as pending."""
        return state | {"sums": None}

    def _score(self, chunk: oddflow.Chunk, values: np.ndarray) -> oddflow.Verdicts:
        from oddflow_plugins.detectors.relation import kernels

        rows, clocks = rows_and_seconds(chunk, self.next_row)
        self.next_row = rows.item(-1) + 1 if len(rows) else self.next_row
        score, departures, done = np.zeros((len(values), len(self.energy))), [], 0
        while done < len(values) and values.shape[1] > 1:
            span = slice(done, done := min(done + self.due, len(values)))
            scaled = kernels.scaled(values[span], self.places, self.mean, self.scale)
            model = self.places, self.mean, self.scale, self.series, self.away
            news = kernels.judge(
                values[span], scaled, scaled @ self.weights, rows[span] + 0.0, clocks[span], *model,
                self.nodes, self.energy, *self._settings, score[span],
            )  # fmt: skip
            departures += [self._departure(chunk.columns, *one) for one in sorted(news)]
            self.pending.append(scaled)
            self.due -= scaled.shape[1]
            if not self.due or sum(one.shape[1] for one in self.pending) >= scaled.shape[2]:
                self._add_up()
            if not self.due:
                self._refit()
        return oddflow.Verdicts(score.ravel() if self._edges is None else score, departures=departures)

    def _add_up(self) -> None:
        """Once the pending rows take as much room as their sums, or a fit is due."""
        from oddflow_plugins.detectors.relation import kernels

        scaled = self.pending[0] if len(self.pending) == 1 else np.concatenate(self.pending, axis=1)
        sums = *kernels.totals(scaled), scaled.transpose(0, 2, 1) @ scaled
        self.sums = sums if self.sums is None else tuple(map(np.add, self.sums, sums))
        self.pending, self.seen = [], self.seen + scaled.shape[1]

    def _refit(self) -> None:
        from oddflow_plugins.detectors.relation import kernels

        assert self.sums is not None
        self.moments = regression.updated(self.moments, self.sums, self.scale, self.memory)
        self.mean, self.scale, self.weights = regression.solved(*self.moments)
        kernels.forgive(self.series, self.away, self.moments[0])
        self.sums, self.due = None, min(max(self.seen // 4, _LEAST_BETWEEN_FITS), _MOST_BETWEEN_FITS)

    def _departure(self, columns: tuple[str, ...], *news: float) -> oddflow.Departure:
        row, block, at, what, first, last, peak = map(int, news[:7])
        partner = columns[self.places[block, np.abs(self.weights[block, :, at]).argmax()]]
        strength, observed, expected = news[7:]
        note = f"it no longer moves with {partner}"
        return oddflow.Departure(
            row,
            columns[self.places[block, at]],
            _STATES[what],
            first,
            last,
            peak,
            strength,
            observed,
            expected,
            "relation",
            note,
        )
