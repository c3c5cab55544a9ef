"""Symbols: each value's most probable component of a Gaussian mixture."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

import oddflow
from oddflow_plugins.maths.columns import Floats, Places, centre_and_spread, rearranged, replaced, some_of
from oddflow_plugins.maths.schedule import Schedule

# Added to each variance, in standard units, so that no component collapses on a repeated value.
_LEAST_VARIANCE = 1e-3
_ROWS_PER_COMPONENT = 4
_ORDINARY_SHARE = 0.8
_OUTLIER_WEIGHT, _OUTLIER_VARIANCE = math.exp(-5), 100.0


class Gmm(oddflow.Extractor):
    """Passes the values on, with the channel `symbol`: each one's component of a Gaussian mixture.

    Innovations are seldom Gaussian, so they are modelled as a mixture, and a value x gets the symbol
    argmax_m π_m N(x; μ_m, σ_m²). Symbols are numbered outwards from the column's median, which for
    innovations is zero. Symbol 0 takes the ordinary values, the last one those that no component explains,
    and -1 is a missing cell. The channel has a symbol for each column, or with `scope = "all"` one for the
    row. From Ndong and Salamatian, "A Robust Anomaly Detection Technique using Combined Statistical Methods".

    Three things differ from the paper. Symbol 0 is the component of least mean square about the median, since
    a wide one can have its mean at zero too. Overlapping components are joined into it until it holds 80% of
    the values, or a single bell would get two symbols that alternate at random, which the HMM would take for
    its states. The last symbol is added.

    >>> noise = np.random.default_rng(0).normal(size=(200, 1))
    >>> noise[::10] *= 20
    >>> gmm = Gmm(max_components=2)
    >>> gmm.start(oddflow.Setup(("link",)))
    >>> gmm.fit(oddflow.Chunk(noise, ("link",)))
    >>> gmm.transform(oddflow.Chunk(np.array([[0.3], [-25.0]]), ("link",))).channels["symbol"].tolist()
    [[0], [1]]
    """

    scope: Literal["column", "all"] = oddflow.param(
        "column", "A mixture for each column, or one of whole rows, which gives one symbol for each row."
    )
    min_components: int = oddflow.param(2, "The fewest components to try.", ge=2, le=16)
    max_components: int = oddflow.param(5, "The most components to try.", ge=2, le=16)
    selection: Literal["bic", "variance"] = oddflow.param(
        "bic", "Keep the mixture of lowest BIC, or of lowest variance: the paper's rule, which favours many."
    )
    refit_every: int = oddflow.param(
        0, "Fit again after this many rows, on as many as the warm-up had. 0 is never.", ge=0
    )

    channels = ("symbol",)
    accepts_missing = True

    @property
    def min_warmup(self) -> int:
        return 8

    def validate(self) -> None:
        if self.min_components > self.max_components:
            raise ValueError("`min_components` must not be above `max_components`.")

    def start(self, setup: oddflow.Setup) -> None:
        width = len(setup.columns)
        self.schedule = Schedule(self.refit_every, setup, by_column=self.scope == "column")
        self.centre, self.spread = np.full((2, width), np.nan)
        self.log_weights = np.zeros((1, width if self.scope == "column" else 1))
        self.means, self.variances = np.zeros((1, width)), np.ones((1, width))

    def fit(self, warmup: oddflow.Chunk) -> None:
        self._learn(warmup, np.arange(len(warmup.columns)))
        self.schedule.begin(warmup, np.abs(self._standard(warmup)), comes_again=True)

    @property
    def change_columns(self) -> Callable[[tuple[str, ...], Places], None] | None:
        return self._rearrange if self.scope == "column" else None

    def transform(self, data: oddflow.Chunk) -> oddflow.Chunk:
        return oddflow.Chunk.concat(
            [self._labelled(piece) for piece in self.schedule.pieces(data, self._learn)]
        )

    def _standard(self, rows: oddflow.Chunk) -> Floats:
        return (rows.values - self.centre) / self.spread

    def _labelled(self, rows: oddflow.Chunk) -> oddflow.Chunk:
        standard = self._standard(rows)
        self.schedule.record(rows, np.abs(standard))
        symbols = most_probable(
            standard, self.log_weights, self.means, self.variances, together=self.scope == "all"
        )
        # A new column is held back until it has symbols, so that later stages learn the two together.
        values = np.where(self.schedule.new, np.nan, rows.values)
        return oddflow.Chunk(values, rows.columns, channels={"symbol": symbols})

    def _rearrange(self, columns: tuple[str, ...], previous: Places) -> None:
        self.schedule.change_columns(columns, previous)
        self.centre = rearranged(self.centre, previous, np.nan)
        for name in ("spread", "log_weights", "means", "variances"):
            setattr(self, name, rearranged(getattr(self, name), previous, 1.0))

    def _learn(self, rows: oddflow.Chunk, places: Places) -> None:
        centre, spread, _ = centre_and_spread(rows.values)
        standard = (rows.values - centre) / spread
        if self.scope == "all":
            samples = [np.nan_to_num(standard)]
        else:
            samples = [column[~np.isnan(column), None] for column in standard.T]
        sizes = range(self.min_components, self.max_components + 1)
        log_weights = np.full((self.max_components + 1, len(samples)), -np.inf)
        means, variances = np.zeros((len(log_weights), len(places))), np.ones((len(log_weights), len(places)))
        alone, unconverged = np.zeros((2, len(places)), np.bool_)
        for at, points in enumerate(samples):
            fitted, converged = choose_mixture(points, sizes, self.selection)
            mixture = with_outliers(fitted)
            size, columns = len(mixture.weights), slice(at, at + points.shape[1])
            log_weights[:size, at] = np.log(mixture.weights)
            means[:size, columns], variances[:size, columns] = mixture.means, mixture.variances
            alone[columns], unconverged[columns] = len(fitted.weights) == 1, not converged
        self.centre[places], self.spread[places] = centre, spread
        self.log_weights = replaced(self.log_weights, places[: len(samples)], log_weights)
        self.means = replaced(self.means, places, means)
        self.variances = replaced(self.variances, places, variances)
        if alone.any():
            self.notice(f"too few different values for a mixture in {some_of(rows.columns, alone)}.")
        if unconverged.any():
            self.notice(
                f"EM did not converge for {some_of(rows.columns, unconverged)}; its last step is used."
            )


class Mixture(NamedTuple):
    """The components are in order of their distance from zero."""

    weights: Floats
    means: Floats
    variances: Floats


def choose_mixture(points: Floats, sizes: range, rule: Literal["bic", "variance"]) -> tuple[Mixture, bool]:
    """The best mixture for standardised points, and whether EM converged.

    Points that are too few or too alike for the smallest size get as many components as they can bear.
    """
    most = min(len(points) // _ROWS_PER_COMPONENT, len(np.unique(points, axis=0)))
    if most < 2:
        return Mixture(np.ones(1), np.zeros((1, points.shape[1])), np.ones((1, points.shape[1]))), True
    best, least = None, np.inf
    for size in range(min(sizes.start, most), min(sizes.stop, most + 1)):
        mixture = _fitted(points, size)
        cost = mixture.bic(points) if rule == "bic" else mixture.weights_ @ mixture.covariances_.sum(axis=1)
        if best is None or cost < least:
            best, least = mixture, cost
    assert best is not None
    # By the mean square: a wide component can have its mean at zero, yet its values are not near zero.
    order = np.argsort((best.means_**2 + best.covariances_).sum(axis=1), kind="stable")
    return Mixture(best.weights_[order], best.means_[order], best.covariances_[order]), bool(best.converged_)


def with_outliers(mixture: Mixture) -> Mixture:
    """The mixture with all ordinary values in its first component, and with a last one for outliers.

    EM fits a single bell with several components that lie on top of each other. Their symbols would then
    alternate at random, and an HMM would take that for two states. So they are joined.
    """
    weights, means, variances = mixture
    while len(weights) > 1 and weights[0] < _ORDINARY_SHARE:
        if ((means[1] - means[0]) ** 2 / variances[:2].max(axis=0)).mean() > 2**2:
            break  # Two peaks.
        parts = weights[:2] / weights[:2].sum()
        mean = parts @ means[:2]
        variances = np.vstack([parts @ (variances[:2] + (means[:2] - mean) ** 2), variances[2:]])
        weights, means = np.r_[weights[:2].sum(), weights[2:]], np.vstack([mean, means[2:]])
    width = means.shape[1]
    # An outlier may be far out in one column only, so the columns share the variance between them.
    wide = np.full(width, 1 + (_OUTLIER_VARIANCE - 1) / width)
    return Mixture(
        np.r_[weights, _OUTLIER_WEIGHT], np.vstack([means, np.zeros(width)]), np.vstack([variances, wide])
    )


def _fitted(points: Floats, size: int) -> Any:
    """EM from shells around zero, each half as full as the one inside it: no random start is needed."""
    import sklearn
    from sklearn.mixture import GaussianMixture

    outward = points[np.argsort((points**2).sum(axis=1), kind="stable")]
    inner = np.arange(1, size)
    shells = np.split(outward, np.minimum(len(points) - (len(points) >> inner), len(points) - size + inner))
    mixture = GaussianMixture(
        size,
        covariance_type="diag",
        reg_covar=_LEAST_VARIANCE,
        tol=3e-3,
        weights_init=np.array([len(shell) / len(points) for shell in shells]),
        means_init=np.array([shell.mean(axis=0) for shell in shells]),
        precisions_init=np.array([1 / (shell.var(axis=0) + _LEAST_VARIANCE) for shell in shells]),
        init_params="random",
        random_state=0,
    )
    with (
        warnings.catch_warnings(),
        sklearn.config_context(assume_finite=True, skip_parameter_validation=True),
    ):
        warnings.simplefilter("ignore")  # The caller reports `converged_` once for all columns.
        return mixture.fit(points)


def most_probable(
    values: Floats, log_weights: Floats, means: Floats, variances: Floats, *, together: bool
) -> NDArray[np.int8]:
    """The MAP component of each cell, or with `together` of each row; -1 where there is no value.

    The parameters are components by columns. With `together`, `log_weights` has one column.
    """
    missing = np.isnan(values)
    best = np.full((len(values), log_weights.shape[1]), -np.inf)
    symbols = np.zeros(best.shape, np.int8)
    for symbol, (log_weight, mean, variance) in enumerate(zip(log_weights, means, variances, strict=True)):
        # The clip keeps the square finite, so that the widest component still wins a wild value.
        density = -(np.clip(values - mean, -1e100, 1e100) ** 2 / variance + np.log(variance)) / 2
        posterior = log_weight + (np.nansum(density, axis=1, keepdims=True) if together else density)
        better = posterior > best
        best[better], symbols[better] = posterior[better], symbol
    symbols[missing.all(axis=1, keepdims=True) if together else missing] = -1
    return symbols
