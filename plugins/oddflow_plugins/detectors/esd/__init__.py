"""The distance-based subspace method: residuals at the dimension that getESD finds for each window."""

from __future__ import annotations

from typing import Any

import numpy as np

import oddflow
from oddflow_plugins.detectors.esd.search import LocalSamples, Rule, Samples, SlidingSearch
from oddflow_plugins.detectors.esd.spectrum import Floats
from oddflow_plugins.maths.columns import Places
from oddflow_plugins.maths.machine import require_window
from oddflow_plugins.maths.schedule import Schedule, joined


class Esd(oddflow.Detector):
    """Scores a row by its residual outside as many components as best tell the present from the warm-up.

    With a_i and b_j the eigenvectors of the warm-up and of the latest window, P_k holds a_i · b_j up to k,
    and θ_k = arccos σ_min(P_k) is the largest angle between the two subspaces. getESD raises k until θ_k has
    dropped and σ_max(P_k) > 1 - ε, and keeps the k of the largest angle. The score is the squared residual
    outside a_1 ... a_k, divided by the warm-up's mean plus three standard deviations at that k, so that one
    threshold serves every k. `k`, `theta` (in degrees) and `residual` go to `details.csv`. From Huang, Sethu
    and Kandasamy, "A New Approach to Dimensionality Reduction for Anomaly Detection in Data Traffic".

    A row's k comes from the last search before it, so a change of order shows once it fills much of the
    window. θ alone is no alarm, because nearly equal eigenvalues put it near 90° on clean traffic. A drop in
    θ stops the search only if it exceeds `noise_margin` standard errors, or 45°: the paper's rule often stops
    before the components that changed. Large columns decide the components. `refit_every` would learn the
    paper's mild spoofing like drift, so leave it at 0 to look for that. The paper's baseline is `pca-q` with
    `components = 0.995`.

    >>> noise = np.random.default_rng(0).normal(size=(1000, 5))
    >>> before, after = noise[:500] * [16, 8, 4, 2, 1], noise[500:] * [16, 8, 2, 4, 1]
    >>> esd = Esd(window=300)
    >>> esd.start(oddflow.Setup(tuple("abcde")))
    >>> esd.fit(oddflow.Chunk(before, tuple("abcde")))
    >>> extras = esd.detect(oddflow.Chunk(after, tuple("abcde"))).extras
    >>> int(extras["k"][-1]), bool(extras["theta"][-1] > 80)
    (3, True)
    """

    window: int = oddflow.param(96, "How many of the latest rows make the observed covariance.", ge=3)
    stride: int = oddflow.param(24, "Search again after this many rows.", ge=1)
    epsilon: float = oddflow.param(0.01, "ε: the search may stop once σ_max is above 1 - ε.", gt=0, le=1)
    noise_margin: float = oddflow.param(
        3.0, "By how many standard errors θ must drop to stop the search. 0 is the paper's rule.", ge=0
    )
    max_components: int = oddflow.param(20, "The largest k to try.", ge=1, le=1000)
    refit_every: int = oddflow.param(
        0, "Renew the reference after this many rows, from as many as the warm-up had. 0 is never.", ge=0
    )

    state_version = 2

    @property
    def min_warmup(self) -> int:
        return 4

    def start(self, setup: oddflow.Setup) -> None:
        rule = Rule(self.epsilon, self.noise_margin, self.max_components)
        require_window(self.window, len(setup.columns))
        self.search = SlidingSearch(self._samples(setup), rule, self.window, self.stride)
        self.schedule = Schedule(self.refit_every, setup)

    def migrate(self, state: dict[str, Any], version: int) -> dict[str, Any]:
        samples, seen = self.search.samples, self.search.seen
        if self.refit_every and len(rows := samples.latest()):
            rows = rows[-samples.reference.rows :]
            self.schedule.begin(oddflow.Chunk(rows, ("",) * rows.shape[1]), np.full(len(rows), np.nan))
            self.schedule.until_refit = -seen % self.refit_every if seen else self.refit_every
        return state

    def fit(self, warmup: oddflow.Chunk) -> None:
        self.search.begin(warmup.values)
        if self.refit_every:
            self.search.search()
            _, residuals = self.search.samples.residuals(warmup.values, self.search.k)
            self.schedule.begin(warmup, np.sqrt(self._scores(residuals)))
        if not self.search.samples.reference.exceeds(0):
            self.notice(
                "nothing changed during the warm-up, so a row's score is its squared distance from it."
            )

    def detect(self, chunk: oddflow.Chunk) -> oddflow.Verdicts:
        parts = []
        for piece in self.schedule.pieces(chunk, self._renew):
            parts.append(self._verdicts(piece))
            self.schedule.record(piece, np.sqrt(parts[-1].score))
        return joined(parts)

    def _renew(self, normal: oddflow.Chunk, places: Places) -> None:
        self.search.samples.set_reference(normal.values)
        if self.search.seen % self.stride:  # Otherwise a search is due anyway.
            self.search.search()

    def _scores(self, residuals: Floats) -> Floats:
        return residuals / self.search.samples.reference.limits[self.search.k]

    def _verdicts(self, chunk: oddflow.Chunk) -> oddflow.Verdicts:
        search = self.search
        score, share = np.empty(len(chunk)), np.empty(chunk.values.shape)
        extras = self._blank_extras(len(chunk))
        for piece in search.pieces(chunk.values):
            rest, residual = self._residuals(chunk.values, piece, extras)
            score[piece], share[piece] = self._scores(residual), rest**2
            extras["k"][piece], extras["theta"][piece] = search.k, search.theta
            extras["residual"][piece] = residual
        return oddflow.Verdicts(score, share=share, extras=extras)

    def _samples(self, setup: oddflow.Setup) -> Samples:
        return LocalSamples(len(setup.columns))

    def _blank_extras(self, rows: int) -> dict[str, Floats]:
        return {name: np.empty(rows) for name in ("k", "theta", "residual")}

    def _residuals(self, values: Floats, piece: slice, extras: dict[str, Floats]) -> tuple[Floats, Floats]:
        return self.search.samples.residuals(values[piece], self.search.k)
