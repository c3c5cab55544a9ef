"""The plainest forecast: a series' recent level, and what it does at this minute of every hour."""

from __future__ import annotations

from typing import Any

import numpy as np

import oddflow
from oddflow_plugins.detectors.per_series import PerSeries
from oddflow_plugins.maths.clock import rows_and_seconds
from oddflow_plugins.maths.columns import Places
from oddflow_plugins.maths.machine import recycled

_HOURS = 3
_FEWEST_SLOTS, _MOST_SLOTS = 6, 240
"""Rows in an hour. With fewer no job can be told from the level, and more would take too much memory."""


class Baseline(PerSeries):
    """Expects each series at its moving average, plus a jump that came at this minute three hours running.

        level ← level + gain · (value - level)

    So an hourly job is expected, and the same rise at another minute is not. That needs times, and bins from
    15 seconds to 10 minutes. The score is the logarithm of the columns' root mean square residual, each in
    units of its usual one.

    >>> rows = np.random.default_rng(0).normal(100, 1, (400, 2))
    >>> rows[350, 1] = 0
    >>> detector, chunk = Baseline(), oddflow.Chunk(rows, ("a", "b"))
    >>> _ = detector.fit(chunk[:300])
    >>> verdicts = detector.detect(chunk[300:])
    >>> bool(verdicts.score[50] > 2 * verdicts.score[:50].max()), round(verdicts.expected[50, 1])
    (True, 100)
    """

    state_version = 3
    by_series = ("level", "jumps", "scales")

    gain: float = oddflow.param(0.33, "The share of each residual by which the level moves.", gt=0, le=1)

    def begin(self, warmup: oddflow.Chunk) -> oddflow.Verdicts:
        rows, seconds = rows_and_seconds(warmup, 0)
        timed = warmup.times is not None and len(warmup) > 1
        self._prepare(
            np.full(len(warmup.columns), np.nan), np.median(np.diff(seconds) / np.diff(rows)) if timed else 0
        )
        return self.score(warmup)

    def score(self, chunk: oddflow.Chunk) -> oddflow.Verdicts:
        from oddflow_plugins.detectors.baseline.kernels import forecast
        from oddflow_plugins.maths.residuals import score_residuals

        slots = self.jumps.shape[1]
        places = np.rint(rows_and_seconds(chunk, 0)[1] % 3600 * slots / 3600).astype(np.int64) % max(slots, 1)
        forecast(
            chunk.values, places, self.gain, self.level, self.jumps, expected := recycled(*chunk.values.shape)
        )
        score = score_residuals(chunk.values, expected, self.scales, self.nodes()[0])
        return oddflow.Verdicts(score, expected=expected)

    def adopt(self, twin: Any, places: Places) -> None:
        twin.jumps = np.zeros((*self.jumps.shape[:2], len(places)), np.float32)
        super().adopt(twin, places)

    def blank(self, name: str, twin: PerSeries) -> Any:
        return 0 if name == "jumps" else super().blank(name, twin)

    def migrate(self, state: dict[str, Any], version: int) -> dict[str, Any]:
        """Version 2 kept levels as fourth roots. Its routines have gone to the calibrator."""
        (offset, _, root), step = state["series"][:3], state["clock"][2] * bool(len(state["days"]))
        self._prepare(np.where(offset < 0, root, root * np.abs(root) ** 3 - offset), step)
        return {name: state[name] for name in ("counters", "waiting", "running", "lacking", "gathered")}

    def _prepare(self, level: np.ndarray, step: float) -> None:
        from oddflow_plugins.maths.residuals import blank_scales

        slots = round(3600 / step) if step > 0 else 0
        self.level, self.scales = level, blank_scales(len(level))
        self.jumps = np.zeros(
            (_HOURS, slots * (_FEWEST_SLOTS <= slots <= _MOST_SLOTS), len(level)), np.float32
        )
        """For each of the last hours and each row of the hour, the residual as a share of the level."""
