"""The state of some series, and of each detector's residuals in them."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

import oddflow
from oddflow_plugins.calibrators.usual_peak import kernels, routine
from oddflow_plugins.calibrators.usual_peak.calendar import BLOCKS_IN_WARMUP, Ticks
from oddflow_plugins.maths.columns import Places, rearranged
from oddflow_plugins.maths.counters import for_kernels
from oddflow_plugins.maths.machine import recycled

OWN = ""
"""In place of a detector's name: the residuals from a series' own level."""


class Context(NamedTuple):
    """What is known of the series in one chunk, whatever the detectors say."""

    values: np.ndarray
    ticks: Ticks
    settings: kernels.Settings
    routines: np.ndarray
    """Spans by four by series: the usual low and high, and those that most days reach."""
    sizes: np.ndarray
    """Blocks by `kernels.SIZES` by series."""
    level: np.ndarray
    """Rows by series, like `stopped` and `moves`."""
    stopped: np.ndarray
    moves: np.ndarray
    overdue: list[tuple[int, int, float, float, float]]
    """Jobs that did not run: position, series, evidence, the highest value, and the peak that was due."""

    def size(self, which: int) -> np.ndarray:
        """Rows by series."""
        return self.sizes[np.cumsum(self.ticks.ends_block) - self.ticks.ends_block, which]

    def routine(self) -> tuple[np.ndarray, np.ndarray]:
        return self.routines[self.ticks.span, 0], self.routines[self.ticks.span, 1]

    def band(self) -> tuple[np.ndarray, np.ndarray]:
        """The routine, or else the level, with a usual peak on either side."""
        band = recycled(2, *self.level.shape)
        kernels.draw_band(self.level, self.ticks.ends_block, self.ticks.span, self.routines, self.sizes, band)
        return band[0], band[1]


class Streams(oddflow.Stateful):
    """Every array has the series on its last axis."""

    def __init__(self) -> None:
        self.levels = kernels.Levels.blank(0)
        self.ring, self.months = routine.blank(0)
        self.peaks: dict[str, np.ndarray] = {}

    def rearrange(self, previous: Places) -> None:
        def moved(array: np.ndarray, blank: np.ndarray) -> np.ndarray:
            if not array.shape[-1]:
                return blank.repeat(len(previous), axis=-1)
            array = rearranged(array, previous, 0)
            array[..., previous < 0] = blank
            return array

        self.levels = moved(self.levels, kernels.Levels.blank(1))
        self.ring, self.months = map(moved, (self.ring, self.months), routine.blank(1))
        self.peaks = {name: moved(state, kernels.Peaks.blank(1)) for name, state in self.peaks.items()}

    def observe(self, values: np.ndarray, ticks: Ticks, settings: kernels.Settings) -> Context:
        context = self._context(values, ticks, settings, 1.0)
        self._weigh(OWN, context.level, context, context.moves, context.moves)
        if not context.overdue:
            return context
        peaks = context.size(kernels.OWN_PEAK)
        overdue = [
            (
                at,
                place,
                settings.scale * (due - seen) / math.sqrt(due + seen) / peaks.item(at, place),
                seen,
                due,
            )
            for at, place, _, seen, due in context.overdue
        ]
        return context._replace(overdue=[found for found in overdue if found[2] >= 1])

    def evidence(self, name: str, expected: np.ndarray, context: Context, at_first: np.ndarray) -> np.ndarray:
        """`at_first` is the evidence where the residuals are too few to have a usual peak."""
        self._weigh(name, expected, context, at_first, evidence := recycled(*expected.shape))
        return evidence

    def _context(
        self, values: np.ndarray, ticks: Ticks, settings: kernels.Settings, count_unit: float
    ) -> Context:
        routines = np.full((ticks.span.item(-1) + 1, 4, values.shape[1]), np.nan, np.float32)
        overdue = []
        if ticks.slot.item(-1) >= 0:
            overdue = routine.follow(values, ticks.slot, ticks.part, self.ring, self.months, routines)
        sizes = np.empty((np.count_nonzero(ticks.ends_block) + 1, kernels.SIZES, values.shape[1]))
        (level, moves), stopped = recycled(2, *values.shape), np.empty(values.shape, bool)
        state = kernels.Levels(*self.levels)
        kernels.follow_levels(
            values, ticks.ends_block, ticks.span, routines, state, settings, count_unit, level, sizes, stopped
        )
        return Context(values, ticks, settings, routines, sizes, level, stopped, moves, overdue)

    def _weigh(
        self, name: str, expected: np.ndarray, context: Context, at_first: np.ndarray, evidence: np.ndarray
    ) -> None:
        if name not in self.peaks:
            self.peaks[name] = kernels.Peaks.blank(expected.shape[1])
        ticks, own = context.ticks, name == OWN
        kernels.weigh_residuals(
            context.values,
            for_kernels(expected),
            context.level,
            ticks.ends_block,
            ticks.span,
            context.routines,
            context.sizes,
            kernels.Peaks.of(self.peaks[name]),
            context.settings,
            own,
            kernels.FIRST_BLOCKS if own else BLOCKS_IN_WARMUP,
            at_first,
            evidence,
        )
