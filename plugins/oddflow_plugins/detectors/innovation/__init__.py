"""Bursts: values far from a level that follows each column."""

import numpy as np

import oddflow
from oddflow_plugins.detectors.per_series import PerSeries
from oddflow_plugins.maths.machine import recycled

_OFFSET = 0.03
"""The share of a column's median that is added before the root, so that a dip to zero has a finite slope."""


class Innovation(PerSeries):
    """Scores sudden departures of a few columns from their recent levels: spikes, floods and outages.

    A column with no negative value in the warm-up is taken as its fourth root, which evens out the noise of
    counts. Its level follows it by clipped steps, so a burst stays visible while it lasts. The error is
    divided by the column's usual rise or fall, as the case may be, to give z. Then

        score = log(1 + Σ g(z)),   g(z) = z² (z² / (z² + k))⁴ / 6,   k = 28 columns / (columns + 8)

    In a wide table g is next to nothing for |z| below 3, so that thousands of calm columns do not drown one.
    No column's unit matters.

    >>> detector, rows = Innovation(), np.random.default_rng(0).normal(100, 1, (200, 2))
    >>> _ = detector.fit(oddflow.Chunk(rows, ("a", "b")))
    >>> verdicts = detector.detect(oddflow.Chunk(np.array([[100.0, 100], [100, 130]]), ("a", "b")))
    >>> verdicts.score.round().tolist(), verdicts.expected[1].round().tolist()
    ([0.0, 5.0], [100.0, 100.0])
    """

    by_series = ("trackers",)

    gain: float = oddflow.param(0.4, "The share of each clipped error by which a level moves.", gt=0, le=1)
    patience: int = oddflow.param(24, "Rows in a row far to one side that make a new level.", ge=1)
    memory: int = oddflow.param(1000, "Rows over which a column's noise is learned.", ge=10)

    def begin(self, warmup: oddflow.Chunk) -> oddflow.Verdicts:
        from oddflow_plugins.detectors.innovation import kernels
        from oddflow_plugins.maths import levels

        values = warmup.values
        signed = (values < 0).any(axis=0)
        offset = _OFFSET * np.nan_to_num(levels.medians(np.abs(values)))
        roots = np.sqrt(np.sqrt(np.abs(values) + offset)) - np.sqrt(np.sqrt(offset))
        self.trackers = state = levels.started(np.where(signed, values, roots), kernels.ACTIVITY)
        state[kernels.BASE] = np.where(signed, -1.0, np.sqrt(np.sqrt(offset)))
        state[kernels.ROWS] = state[kernels.ACTIVITY] = state[levels.RISE] > 0
        self.since_waking = 0.0
        return self.score(warmup)

    def score(self, chunk: oddflow.Chunk) -> oddflow.Verdicts:
        from oddflow_plugins.detectors.innovation.kernels import score_bursts

        values, (edges, running) = chunk.values, self.nodes()
        score = np.empty((len(values), len(edges) - 1))
        share, expected = recycled(2, *values.shape)
        settings = self.gain, float(self.patience), 1 / self.memory
        self.since_waking = score_bursts(
            values, self.trackers, self.since_waking, edges, running, *settings, score, share, expected
        )
        return oddflow.Verdicts(score, share=share, expected=expected)
