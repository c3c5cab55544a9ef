"""Fewer columns: as many principal components as getESD finds worth keeping."""

from __future__ import annotations

import numpy as np

import oddflow
from oddflow_plugins.detectors.esd.search import LocalSamples, Rule, SlidingSearch, get_esd
from oddflow_plugins.detectors.esd.spectrum import Floats
from oddflow_plugins.maths.machine import require_window


class EsdReduce(oddflow.Extractor):
    """Reduces a row to its first k principal components and the length of the rest, with k from getESD.

    The columns are `component-i` = a_i · (x - mean), for the warm-up's eigenvectors a_i, and `residual`, so
    a row keeps its distance from the mean. k is the dimension at which the subspaces of the warm-up's two
    halves lie furthest apart (see `esd`). With a `window`, k follows the traffic instead: there are
    `max_components` components, and those beyond the present k are 0. The channels `k` and `theta` give
    the search's result. From Huang, Sethu and Kandasamy, "A New Approach to Dimensionality Reduction for
    Anomaly Detection in Data Traffic".

    >>> noise = np.random.default_rng(0).normal(size=(600, 5))
    >>> values = np.vstack([noise[:300] * [16, 8, 4, 1, 1], noise[300:] * [16, 4, 8, 1, 1]])
    >>> reducer, rows = EsdReduce(), oddflow.Chunk(values, tuple("abcde"))
    >>> reducer.start(oddflow.Setup(rows.columns))
    >>> reducer.fit(rows)
    >>> reducer.transform(rows).columns
    ('component-1', 'component-2', 'residual')
    """

    window: int | None = oddflow.param(
        None, "Let k follow this many of the latest rows. Unset, the warm-up fixes k.", ge=3
    )
    stride: int = oddflow.param(24, "With a `window`: search again after this many rows.", ge=1)
    epsilon: float = oddflow.param(0.01, "ε: the search may stop once σ_max is above 1 - ε.", gt=0, le=1)
    noise_margin: float = oddflow.param(
        3.0, "By how many standard errors θ must drop to stop the search. 0 is the paper's rule.", ge=0
    )
    max_components: int = oddflow.param(20, "The largest k to try.", ge=1, le=1000)

    channels = ("k", "theta")

    @property
    def min_warmup(self) -> int:
        return 8

    def start(self, setup: oddflow.Setup) -> None:
        require_window(self.window, len(setup.columns))
        rule = Rule(self.epsilon, self.noise_margin, self.max_components)
        self.search = SlidingSearch(LocalSamples(len(setup.columns)), rule, self.window or 0, self.stride)

    def fit(self, warmup: oddflow.Chunk) -> None:
        search, half = self.search, len(warmup) // 2
        halves = LocalSamples(len(warmup.columns))
        halves.set_reference(warmup.values[:half])
        halves.remember(warmup.values[half:], len(warmup))
        k, search.theta = get_esd(halves, len(warmup) - half, search.rule)
        search.begin(warmup.values)
        search.samples.reference.reach(k)
        search.k = min(k, len(search.samples.reference.eigenvalues))
        if not search.k:
            self.notice("the warm-up varies in too few directions to compare, so k is 0.")
        width = search.k if self.window is None else min(self.max_components, len(warmup.columns) - 1)
        self.columns = (*(f"component-{i + 1}" for i in range(width)), "residual")
        self.warmup_ahead = len(warmup)

    def transform(self, data: oddflow.Chunk) -> oddflow.Chunk:
        reduced = np.zeros((len(data), len(self.columns)))
        channels = {name: np.empty(len(data)) for name in self.channels}
        fixed = len(data) if self.window is None else min(self.warmup_ahead, len(data))
        self.warmup_ahead = max(self.warmup_ahead - len(data), 0)
        self._reduce(data.values, slice(0, fixed), reduced, channels)
        for piece in self.search.pieces(data.values[fixed:]):
            self._reduce(data.values, slice(fixed + piece.start, fixed + piece.stop), reduced, channels)
        return oddflow.Chunk(reduced, self.columns, channels=channels)

    def _reduce(self, values: Floats, piece: slice, reduced: Floats, channels: dict[str, Floats]) -> None:
        samples, k = self.search.samples, self.search.k
        assert isinstance(samples, LocalSamples)
        reduced[piece, :k] = samples.coordinates(values[piece], k)
        reduced[piece, -1] = np.sqrt(samples.residuals(values[piece], k)[1])
        channels["k"][piece], channels["theta"][piece] = k, self.search.theta
