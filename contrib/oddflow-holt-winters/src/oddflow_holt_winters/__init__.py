"""The forecaster, with Brutlag's own decision as an option."""

import numpy as np

import oddflow
from oddflow_holt_winters.forecaster import Forecaster


class HoltWinters(Forecaster):
    """Expects of each series its level, its trend and its place in a cycle.

    With `window` or `violations` it follows Brutlag's decision too, and scores a row by how far some column
    has kept straying. oddflow's threshold then stands in for the width of his band.
    """

    window: int | None = oddflow.param(None, "How many recent rows count. Brutlag's is 9.", ge=1)
    violations: int | None = oddflow.param(None, "How many of those must stray. Brutlag's is 7.", ge=1)

    def validate(self):
        if (self.violations or 7) > (self.window or 9):
            raise ValueError(f"`violations` cannot exceed `window`, which is {self.window or 9}.")

    def fit(self, warmup):
        super().fit(warmup)
        self.floor = 0.01 * self.deviation[0].mean() + 1e-12
        self.recent = np.empty((0, len(warmup.columns)))

    def detect(self, chunk):
        forecast = super().detect(chunk)
        if self.window is None and self.violations is None:
            return forecast
        window, violations = self.window or 9, self.violations or 7
        deviation = (forecast.band[1] - forecast.expected) / 3
        share = np.full_like(chunk.values, np.nan)
        for i, strayed in enumerate(np.abs(chunk.values - forecast.expected) / (deviation + self.floor)):
            self.recent = np.vstack([self.recent, strayed])[-window:]
            if len(self.recent) >= violations:
                share[i] = np.sort(self.recent, axis=0)[-violations]
        return oddflow.Verdicts(
            share.max(axis=1), share=np.nan_to_num(share) ** 2, expected=forecast.expected
        )
