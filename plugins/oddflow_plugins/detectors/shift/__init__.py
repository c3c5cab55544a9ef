"""Lasting shifts: small departures that add up."""

import numpy as np

import oddflow
from oddflow_plugins.detectors.per_series import PerSeries
from oddflow_plugins.maths.machine import recycled


class Shift(PerSeries):
    """Scores lasting departures from each column's long-run level, however small each row's is.

    This is Roberts's EWMA chart, a kin of CUSUM that also forgets. An error z, in standard deviations, is
    clipped at 1, or at 2 if it is beyond 4, so that no spike can move the chart. Each column's drift d is set
    against the variance v that its drift usually has, so that a column that always wanders counts for little:

        d ← d + (clip(z) - d) / span,   score = log((16 + Σ d² / v) / (16 + columns))

    The sixteen imaginary calm columns steady the score of a narrow table.

    >>> rows = np.random.default_rng(0).normal(size=(900, 4))
    >>> rows[700:] += 1
    >>> detector, chunk = Shift(), oddflow.Chunk(rows, ("a", "b", "c", "d"))
    >>> detector.fit(chunk[:500])
    >>> (detector.detect(chunk[500:]).score[[199, 399]] > 1).tolist()
    [False, True]
    """

    by_series = ("baselines",)

    span: int = oddflow.param(50, "Rows over which departures add up.", ge=1)
    patience: int = oddflow.param(1000, "Rows after which a clear shift is the column's new level.", ge=1)
    memory: int = oddflow.param(5000, "Rows over which a column's level and spread are learned.", ge=10)

    def begin(self, warmup: oddflow.Chunk) -> None:
        from oddflow_plugins.detectors.shift.kernels import started

        self.baselines = started(warmup.values, 1 / self.span)

    def score(self, chunk: oddflow.Chunk) -> oddflow.Verdicts:
        from oddflow_plugins.detectors.shift.kernels import score_shifts

        values, (edges, _) = chunk.values, self.nodes()
        score = np.empty((len(values), len(edges) - 1))
        share, expected = recycled(2, *values.shape)
        settings = 1 / self.span, 1 / self.memory, self.patience
        score_shifts(values, self.baselines, edges, *settings, score, share, expected)
        return oddflow.Verdicts(score, share=share, expected=expected)
