"""Chronos-Bolt as an oddflow forecaster."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

import oddflow

Floats = NDArray[np.float64]

_QUANTILES = [0.1, 0.5, 0.9]
"""The outer two are the widest band that the models were trained to give."""
_BATCH = 128
"""Series in one call of the model, which bounds its memory."""
_LEAST_VALUES = 16
"""One of the model's patches. A series with fewer values in its context gets no forecast."""


class Chronos(oddflow.Detector):
    """Expects of each series what a pretrained Chronos-Bolt model forecasts from its past.

    Ansari et al., "Chronos: Learning the Language of Time Series", 2024. A forecast is made at each row
    whose number is a multiple of `horizon`, from the `context` rows before it, and serves until the next.
    """

    model: str = oddflow.param("amazon/chronos-bolt-tiny", "A name on Hugging Face, or a folder.")
    context: int = oddflow.param(512, "Rows that a forecast is made from.", ge=_LEAST_VALUES, le=2048)
    horizon: int = oddflow.param(32, "Rows that a forecast serves. Half as many cost twice.", ge=1, le=64)

    accepts_missing = True

    def start(self, setup: oddflow.Setup) -> None:
        _load(self.model)
        self.rows, self.values = np.empty(0, np.int64), np.empty((0, len(setup.columns)))
        self.origin = -1
        self.forecast = np.full((self.horizon, len(setup.columns), len(_QUANTILES)), np.nan)

    def change_columns(self, columns: tuple[str, ...], previous: NDArray[np.intp]) -> None:
        self.values = np.where(previous >= 0, self.values[:, previous], np.nan)
        self.forecast = np.where(previous[:, None] >= 0, self.forecast[:, previous], np.nan)

    def detect(self, chunk: oddflow.Chunk) -> oddflow.Verdicts:
        self.rows, self.values = np.r_[self.rows, chunk.rows], np.r_[self.values, chunk.values]
        ahead = chunk.rows % self.horizon
        origins, which = np.unique(chunk.rows - ahead, return_inverse=True)
        forecasts = [self.forecast] if origins[0] == self.origin else []
        # Few series leave room in a batch for several origins.
        together = max(_BATCH // len(chunk.columns), 1)
        for at in range(len(forecasts), len(origins), together):
            forecasts.extend(self._forecasts(origins[at : at + together]))
        self.origin, self.forecast = int(origins[-1]), forecasts[-1].copy()
        self.rows, self.values = self.rows[-self.context :].copy(), self.values[-self.context :].copy()
        low, expected, high = np.moveaxis(np.stack(forecasts)[which, ahead], -1, 0)
        return oddflow.Verdicts(expected=expected, band=(low, high))

    def _forecasts(self, origins: NDArray[np.int64]) -> Floats:
        """Origins by rows ahead by columns by quantiles. A missing row is NaN, so a cycle keeps its phase."""
        contexts = np.full((len(origins), self.values.shape[1], self.context), np.nan)
        for context, origin in zip(contexts, origins, strict=True):
            known = slice(*self.rows.searchsorted([origin - self.context, origin]))
            context[:, self.rows[known] - origin] = self.values[known].T
        quantiles = _predict(_load(self.model), contexts.reshape(-1, self.context), self.horizon)
        return quantiles.reshape(*contexts.shape[:2], *quantiles.shape[1:]).swapaxes(1, 2)


def _predict(pipeline: Any, contexts: Floats, horizon: int) -> Floats:
    """Series by rows ahead by quantiles."""
    import torch

    quantiles = np.full((len(contexts), horizon, len(_QUANTILES)), np.nan)
    usable = np.flatnonzero(np.isfinite(contexts).sum(axis=1) >= _LEAST_VALUES)
    for start in range(0, len(usable), _BATCH):
        batch = usable[start : start + _BATCH]
        # The model works in single precision, which would lose a small change of a large value.
        centre = np.nanmean(contexts[batch], axis=1, keepdims=True)
        scale = np.nanstd(contexts[batch], axis=1, keepdims=True)
        scaled = torch.from_numpy((contexts[batch] - centre) / np.where(scale > 0, scale, 1))
        given, _ = pipeline.predict_quantiles(scaled, horizon, _QUANTILES)
        # Nothing in the model keeps its quantiles from crossing.
        quantiles[batch] = centre[..., None] + scale[..., None] * np.sort(given.numpy(), axis=-1)
    return quantiles


@functools.cache
def _load(model: str) -> Any:
    from chronos import ChronosBoltPipeline

    try:
        return ChronosBoltPipeline.from_pretrained(model)
    except (OSError, ValueError, AssertionError, TypeError) as error:
        raise oddflow.ManifestError(f"model: {model!r} gave no Chronos-Bolt model ({error})") from error
