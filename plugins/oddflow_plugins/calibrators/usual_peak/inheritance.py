"""What `baseline` knew in checkpoint format 2, where it kept routines and sizes itself."""

from __future__ import annotations

from typing import Any

import numpy as np

from oddflow_plugins.calibrators.usual_peak.calendar import BLOCKS_IN_WARMUP
from oddflow_plugins.calibrators.usual_peak.kernels import Levels, Peaks
from oddflow_plugins.calibrators.usual_peak.streams import OWN
from oddflow_plugins.maths import counters

_OFFSET, _GRAIN, _LEVEL, _MEAN, _SPREAD, _ALIVE, _RISE, _FALL, _AWAY = 0, 1, 2, 4, 5, 13, 19, 20, 37
"""Rows of its array `series`. Levels and jumps were fourth roots, unless the offset is below 0."""
_STEADY_ROWS = 200
"""It took a zero for an outage only after this many calm rows with traffic, which `_ALIVE` counts."""
_AVERAGE_SHARE = 0.5
"""The peak of a residual's moving average is about this share of its own."""


def inherit(calibrator: Any, baselines: list[dict[str, Any]], step: int | None) -> None:
    """`baselines` has the attributes and `columns` of each instance: one, or several under `[nodes]`.

    `step` is the microseconds between rows, if they have times.
    """
    columns = tuple(dict.fromkeys(name for saved in baselines for name in saved["columns"]))
    streams, calendar = calibrator.series, calibrator.calendar
    streams.peaks[OWN] = Peaks.blank(0)
    streams.rearrange(np.full(len(columns), -1))
    calibrator.columns, calibrator.counters = columns, counters.resumed(np.zeros((1, len(columns))))
    levels, peaks = Levels(*streams.levels), Peaks.of(streams.peaks[OWN])
    slot, shift = max(saved["cursors"][0, :2].tolist() for saved in baselines)
    calendar.step = step / 1e6 if step else calendar.step
    calendar.slot, calendar.clock_slot = slot, slot - shift
    place_of = {name: at for at, name in enumerate(columns)}
    for saved in baselines:
        places, old = [place_of[name] for name in saved["columns"]], saved["series"]
        calibrator.counters[:, places] = counters.resumed(saved["counters"])
        if len(saved["days"]):
            streams.ring[..., places] = np.roll(saved["days"], shift - saved["cursors"][0, 1], axis=0)
        level, above, below = (
            np.where(old[_OFFSET] < 0, root, root * np.abs(root) ** 3 - old[_OFFSET])
            for root in (old[_LEVEL], old[_LEVEL] + old[_RISE], old[_LEVEL] - old[_FALL])
        )
        signed = old[_OFFSET] < 0
        magnitude = np.where(signed, np.hypot(old[_MEAN], old[_SPREAD]), level + old[_OFFSET])
        jumps = np.abs([above - level, below - level]) / np.sqrt(2 * np.abs(magnitude) + 1e-300)
        levels.depth[places] = np.where(signed, (magnitude - old[_MEAN]) / 2, 0.0)
        peaks.usual[:, places] = np.concatenate((jumps, _AVERAGE_SHARE * jumps))
        levels.level[places], levels.mean[places] = level, old[_MEAN]
        levels.grain[places] = old[_GRAIN]
        calm = old[_AWAY] == 0
        levels.dead[places] = calm & (old[_ALIVE] == 0)  # Its loss has been accepted, and is not told again.
        levels.stops[places] = np.where(calm & (old[_ALIVE] < _STEADY_ROWS), 1, 0)
        running = np.delete(places, saved["waiting"])
        levels.blocks[running] = peaks.blocks[running] = BLOCKS_IN_WARMUP
