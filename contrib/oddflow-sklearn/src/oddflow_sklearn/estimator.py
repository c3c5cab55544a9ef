"""An oddflow manifest as a scikit-learn outlier detector."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, OutlierMixin
from sklearn.utils.validation import check_is_fitted, validate_data

import oddflow

EXPECTED_FAILED_CHECKS = dict.fromkeys(
    ("check_methods_sample_order_invariance", "check_methods_subset_invariance"),
    "Rows are in order of time, and a row's score depends on those before it.",
)
"""For `check_estimator`: what no model of a time series can pass."""


class OddflowDetector(OutlierMixin, BaseEstimator):
    """Finds anomalous rows of a time series with an oddflow manifest. Give the rows in order of time.

    Parameters
    ----------
    manifest : a preset's name, a file, a dict or a detector; None is the default preset
    warmup : int, default=None
        The rows of the warm-up. The rest of the training rows are learned one by one. None is all of them.
    contamination : float or "auto", default="auto"
        The share of the training rows that `predict` calls outliers. "auto" takes the threshold that the
        manifest has reached at their end, or a lower one if fewer than 0.5% of them pass that.
    overrides : dict, default=None
        Changes to the manifest, such as ``{"detectors.koad.nu1": 0.04}``.

    Attributes
    ----------
    model_ : oddflow.Model
        Its `score` also gives incidents.
    offset_ : float
        ``decision_function = score_samples - offset_``.
    """

    def __init__(
        self,
        manifest: Any = None,
        *,
        warmup: int | None = None,
        contamination: float | str = "auto",
        overrides: dict[str, Any] | None = None,
    ) -> None:
        self.manifest = manifest
        self.warmup = warmup
        self.contamination = contamination
        self.overrides = overrides

    def fit(self, X: Any, y: Any = None) -> OddflowDetector:
        share = self.contamination
        if share != "auto" and not (isinstance(share, float) and 0 < share <= 0.5):
            raise ValueError(f'contamination must be "auto" or above 0 and at most 0.5, not {share!r}.')
        rows = self._rows(X, reset=True, ensure_min_samples=2)
        warmup = int(np.isfinite(rows).any(axis=1).sum()) if self.warmup is None else self.warmup
        try:
            self.model_ = oddflow.fit(rows, self.manifest, warmup=warmup, overrides=self.overrides)
        except (oddflow.InputError, oddflow.ManifestError) as error:
            raise ValueError(f"{error} (n_samples={rows.shape[0]}, n_features={rows.shape[1]})") from error
        threshold = self.model_.score(rows[-1:]).scores["threshold"][0] if share == "auto" else None
        quantile = float(np.quantile(self._normality(rows), 0.005 if share == "auto" else share))
        self.offset_ = quantile if threshold is None else max(-threshold, quantile)
        return self

    def score_samples(self, X: Any) -> np.ndarray:
        """Minus oddflow's score: lower is stranger. A row with no score ranks as the most normal."""
        check_is_fitted(self)
        return self._normality(self._rows(X, reset=False))

    def decision_function(self, X: Any) -> np.ndarray:
        """Negative for outliers."""
        return self.score_samples(X) - self.offset_

    def predict(self, X: Any) -> np.ndarray:
        """-1 for an outlier, and 1 for any other row."""
        return np.where(self.decision_function(X) < 0, -1, 1)

    def _rows(self, X: Any, **options: Any) -> np.ndarray:
        return validate_data(self, X, dtype=np.float64, ensure_all_finite="allow-nan", **options)

    def _normality(self, rows: np.ndarray) -> np.ndarray:
        normality = -self.model_.score(rows).scores["score"].to_numpy()
        unknown = np.isnan(normality)
        return np.where(unknown, normality[~unknown].max(initial=getattr(self, "offset_", 0.0)), normality)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags
