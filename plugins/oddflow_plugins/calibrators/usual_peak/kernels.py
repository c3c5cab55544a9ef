"""The kernels that follow each series' level, and set residuals against their usual peaks.

Their loops over series choose between values instead of branching, to compile to vector instructions.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

import oddflow
from oddflow_plugins.maths import compiling
from oddflow_plugins.maths.compiling import flushed, where

FIRST_BLOCKS = 4
"""These teach their peaks in full, since there is no usual one to clip them at."""
DEAD = 0.002
"""The share of its mean at which a series has stopped. A dead link still carries a few keep-alives."""
_LEAST_COUNT = 20
"""A count with a lower mean is zero by chance."""
_RARE_STOPS = 3
"""Within the memory. A series that stops more often does so by nature."""
_OFFSET = 0.05
"""The share of the mean that is added under the root, so that values near zero have a finite slope."""
_BAD_DAY = 0.25
"""The share of `accept_after` for which blocks that keep being clipped still teach."""
_TINY = 1e-300

MEAN, MAGNITUDE, GRAIN, SLOPE, OFFSET, OWN_PEAK, SIZES = range(7)
"""What holds of a series for a block. Residuals are over √(slope · (|value| + |expected|) + offset)."""


class Settings(NamedTuple):
    """The calibrator's parameters, and two more."""

    memory: float
    upward: float
    clip: float
    bursty_clip: float
    other_side: float
    least_change: float
    smoothing: float
    sustained: float
    routine_share: float
    routine_cap: float
    job: float
    gain: float
    patience: float
    """`accept_after`, in rows."""
    scale: float
    """The evidence of one usual peak."""


class Levels(NamedTuple):
    """The rows of a state. Each has an entry for each series."""

    level: np.ndarray
    total: np.ndarray
    """Of the values in this block, of which there are `known`."""
    known: np.ndarray
    last_mean: np.ndarray
    """That of the block before."""
    mean: np.ndarray
    blocks: np.ndarray
    depth: np.ndarray
    """The mean of how far it is below zero, of which this block has had `total_depth`."""
    total_depth: np.ndarray
    last: np.ndarray
    least_step: np.ndarray
    """The smallest change that it has made, or infinity."""
    grain: np.ndarray
    """`least_step` as it was when this block began, but at most the unit of a count."""
    dead: np.ndarray
    """0 if it is alive, 2 if it has stopped, and 1 if it is at zero as it often is."""
    stops: np.ndarray
    """A fading count of the times that it has gone to zero."""

    @staticmethod
    def blank(width: int) -> np.ndarray:
        fields = Levels(*(state := np.zeros((len(Levels._fields), width))))
        fields.level[:] = fields.last_mean[:] = fields.last[:] = np.nan
        fields.least_step[:] = np.inf
        return state


class Peaks(NamedTuple):
    """The rows of a state. The first two have four each: rises, falls, and those of the moving average."""

    usual: np.ndarray
    largest: np.ndarray
    """In this block."""
    average: np.ndarray
    known: np.ndarray
    """The residuals in this block."""
    blocks: np.ndarray
    excess: np.ndarray
    """The rows in blocks that were clipped, less those in later blocks that were not."""
    stale: np.ndarray
    """The rows without a value, less those with one since. For as long, a forecast may be out of date."""

    @staticmethod
    def blank(width: int) -> np.ndarray:
        return np.zeros((13, width))

    @staticmethod
    def of(state: np.ndarray) -> Peaks:
        return Peaks(state[:4], state[4:8], *state[8:])


@compiling.step
def _note_sizes(state: Levels, sizes: np.ndarray) -> None:
    for at in range(sizes.shape[1]):
        magnitude = abs(state.mean[at] + 2 * state.depth[at])
        # Noise grows with a load. A series that goes below zero is none, and has one unit at every value.
        is_load = state.depth[at] <= _OFFSET * magnitude
        sizes[MEAN, at], sizes[MAGNITUDE, at], sizes[GRAIN, at] = state.mean[at], magnitude, state.grain[at]
        sizes[SLOPE, at], sizes[OFFSET, at] = is_load, (_OFFSET if is_load else 2.0) * magnitude + _TINY


@oddflow.compiled
def follow_levels(
    values: np.ndarray,
    ends_block: np.ndarray,
    span: np.ndarray,
    routines: np.ndarray,
    state: Levels,
    settings: Settings,
    count_unit: float,
    levels: np.ndarray,
    sizes: np.ndarray,
    stopped: np.ndarray,
) -> None:
    """Fill in the last three arrays, from earlier rows alone. `sizes` is blocks by `SIZES` by series."""
    level, total, known, last_mean, mean, blocks, depth, total_depth, last, least_step, grain, dead, stops = (
        state
    )
    width, block = values.shape[1], 0
    _note_sizes(state, sizes[0])
    for row in range(len(values)):
        zeros = 0
        for at in range(width):
            value, before = values[row, at], level[at]
            levels[row, at] = before = where(before == before, before, value)
            level[at] = flushed(before + where(abs(value) < math.inf, settings.gain * (value - before), 0.0))
        for at in range(width):
            value = values[row, at]
            total[at] += where(abs(value) < math.inf, value, 0.0)
            known[at] += where(abs(value) < math.inf, 1.0, 0.0)
            total_depth[at] += where((value < 0) & (value > -math.inf), -value, 0.0)
        for at in range(width):
            value, step = values[row, at], abs(values[row, at] - last[at])
            least_step[at] = min(least_step[at], where(step > 0, step, math.inf))
            last[at] = where(value == value, value, last[at])
        for at in range(width):
            stopped[row, at] = False
            zeros += (dead[at] > 0) | ((abs(values[row, at]) <= DEAD * mean[at]) & (mean[at] > 0))
        for at in range(width if zeros else 0):
            if abs(values[row, at]) > DEAD * mean[at]:
                dead[at] = 0
            elif values[row, at] == values[row, at] and mean[at] > 0:
                if not dead[at]:
                    rare = stops[at] == 0 or (
                        stops[at] < _RARE_STOPS and routines[span[row], 0, at] > DEAD * mean[at]
                    )
                    steady = blocks[at] >= FIRST_BLOCKS and mean[at] > _LEAST_COUNT * grain[at]
                    dead[at], stops[at] = 2 if rare and steady else 1, stops[at] + 1
                stopped[row, at] = dead[at] == 2
        if ends_block[row]:
            block += 1
            for at in range(width):
                if known[at] and dead[at] < 2:
                    # Of two blocks the smaller counts, so that one absurd value is not learned.
                    latest = total[at] / known[at]
                    lesson = last_mean[at] if abs(last_mean[at]) < abs(latest) else latest
                    blocks[at] += 1
                    mean[at] += (lesson - mean[at]) / min(blocks[at], settings.memory)
                    below = min(
                        total_depth[at] / known[at], settings.clip * (abs(mean[at]) + depth[at]) or math.inf
                    )
                    depth[at] += (below - depth[at]) / min(blocks[at], settings.memory)
                    last_mean[at], stops[at] = latest, stops[at] * (1 - 1 / settings.memory)
                    is_count = last[at] == np.floor(last[at]) or least_step[at] < math.inf
                    grain[at] = min(least_step[at], count_unit * is_count)
                total[at] = total_depth[at] = known[at] = 0.0
            _note_sizes(state, sizes[block])


@compiling.step
def _open_block(
    sizes: np.ndarray, state: Peaks, settings: Settings, bounds: np.ndarray, limits: np.ndarray
) -> None:
    """Fill in the four peaks that residuals are set against, and the most that each may learn."""
    usual = state.usual
    for at in range(sizes.shape[1]):
        magnitude, grain = sizes[MAGNITUDE, at], sizes[GRAIN, at]
        size = math.sqrt(2 * magnitude + grain + _TINY)
        floor = max(settings.least_change * magnitude, grain, _TINY) / size
        burstiness = min(max(usual[0, at], usual[1, at], floor) / size, 1.0) * sizes[SLOPE, at]
        clips = (state.blocks[at] >= FIRST_BLOCKS) & (state.excess[at] < settings.patience)
        # Only the first hours of a bad day teach, until it has lasted and is the new normal.
        clip = where(
            state.excess[at] < _BAD_DAY * settings.patience,
            settings.clip + settings.bursty_clip * burstiness,
            1.0,
        )
        for kind in range(4):
            bounds[kind, at] = bound = max(usual[kind, at], settings.other_side * usual[kind ^ 1, at], floor)
            limits[kind, at] = where(clips, clip * bound, math.inf)


@compiling.step
def _close_block(state: Peaks, settings: Settings, bounds: np.ndarray, limits: np.ndarray) -> None:
    usual, largest, _, known, blocks, excess, _ = state
    for at in range(len(known)):
        if known[at]:
            blocks[at] += 1
            beyond = max(largest[0, at] / bounds[0, at], largest[1, at] / bounds[1, at]) > settings.clip
            excess[at] = max(excess[at] + (known[at] if beyond else -known[at]), 0.0)
            excess[at] = excess[at] if beyond else min(excess[at], settings.patience - 1)
            for kind in range(4):
                step = min(largest[kind, at], limits[kind, at]) - usual[kind, at]
                weight = settings.upward if step > 0 else 1.0
                usual[kind, at] += min(weight / min(blocks[at], settings.memory), 1.0) * step
                largest[kind, at] = 0.0
            known[at] = 0.0


@compiling.inlined
def _within(value: float, forecast: float, low: float, high: float) -> float:
    """The part of the way from the forecast to the value that this range accounts for. With NaN, none."""
    low, high = where(low < forecast, low + 0.0, forecast), where(high > forecast, high + 0.0, forecast)
    return min(max(value, low), high) - forecast


@compiling.inlined
def _clipped(value: float, most: float) -> float:
    return min(max(value, -most), most)


@oddflow.compiled
def weigh_residuals(
    values: np.ndarray,
    expected: np.ndarray,
    levels: np.ndarray,
    ends_block: np.ndarray,
    span: np.ndarray,
    routines: np.ndarray,
    sizes: np.ndarray,
    state: Peaks,
    settings: Settings,
    is_own: bool,
    least_blocks: int,
    at_first: np.ndarray,
    evidence: np.ndarray,
) -> None:
    """Fill in `evidence`. With `is_own` the residuals are from the series' level, and fill in `OWN_PEAK`."""
    width, block, opens = values.shape[1], 0, True
    bounds, limits, factors = np.empty((4, width)), np.empty((4, width)), np.empty((4, width))
    residuals, lessons = np.empty(width), np.empty(width)
    _, largest, average, known, blocks, _, stale = state
    young = 0
    for row in range(len(values)):
        if opens:
            _open_block(sizes[block], state, settings, bounds, limits)
            young = 0
            for at in range(width):
                if is_own:
                    sizes[block, OWN_PEAK, at] = max(bounds[0, at], bounds[1, at])
                young += blocks[at] < least_blocks
                for kind in range(4):
                    factors[kind, at] = (
                        settings.scale * (settings.sustained if kind > 1 else 1.0) / bounds[kind, at]
                    )
        routine, size = routines[span[row]], sizes[block]
        for at in range(width):
            value, forecast = values[row, at], expected[row, at]
            unit = 1 / math.sqrt(size[SLOPE, at] * (abs(value) + abs(forecast)) + size[OFFSET, at])
            usual = _within(value, forecast, routine[0, at], routine[1, at]) * unit
            daily = _within(value, forecast, routine[2, at], routine[3, at]) * unit
            outside = (value - forecast) * unit - usual
            share = where(stale[at] > 0, 0.0, settings.routine_share)
            peak = size[OWN_PEAK, at]
            is_job = (routine[3, at] - routine[2, at]) * unit > settings.job * peak
            inside = share * (usual - where(is_job, daily, 0.0))
            residuals[at] = outside + _clipped(inside, settings.routine_cap * peak)
            # A jump that comes most days teaches no higher peak, or a nightly job would dull the whole day.
            most = where(share * abs(value - levels[row, at]) * unit > peak, peak, math.inf)
            lessons[at] = outside + share * (usual - daily) + _clipped(share * daily, most)
        for at in range(width):
            is_known = lessons[at] == lessons[at]
            known[at] += where(is_known, 1.0, 0.0)
            gap = where(values[row, at] == values[row, at], -1.0, 1.0)
            stale[at] = min(max(stale[at] + gap, 0.0), _BAD_DAY * settings.patience)
            step = where(is_known, settings.smoothing * (lessons[at] - average[at]), 0.0)
            average[at] = flushed(average[at] + step)
        for at in range(width):
            lesson, lasting = where(lessons[at] == lessons[at], lessons[at], 0.0), average[at]
            largest[0, at], largest[1, at] = max(largest[0, at], lesson), max(largest[1, at], -lesson)
            largest[2, at], largest[3, at] = max(largest[2, at], lasting), max(largest[3, at], -lasting)
        for at in range(width):
            residual, lasting = where(residuals[at] == residuals[at], residuals[at], 0.0), average[at]
            # The average counts only as far as this row bears it out, so evidence ends with its cause.
            rise = max(residual * factors[0, at], min(lasting, residual) * factors[2, at])
            fall = max(-residual * factors[1, at], -max(lasting, residual) * factors[3, at])
            evidence[row, at] = min(max(rise, fall), 1e12)
        for at in range(width if young else 0):
            if blocks[at] < least_blocks:
                evidence[row, at] = 0.0 if is_own or residuals[at] != residuals[at] else at_first[row, at]
        opens = ends_block[row]
        if opens:
            _close_block(state, settings, bounds, limits)
            block += 1


@oddflow.compiled
def draw_band(
    levels: np.ndarray,
    ends_block: np.ndarray,
    span: np.ndarray,
    routines: np.ndarray,
    sizes: np.ndarray,
    band: np.ndarray,
) -> None:
    """Fill in `band`, which is (low, high) by rows by series. That of a load stops at zero."""
    block = 0
    for row in range(len(levels)):
        for side in range(2):
            routine, size, edges = routines[span[row], side], sizes[block], band[side, row]
            for at in range(len(edges)):
                usual, slope = np.float64(routine[at]), size[SLOPE, at]
                edge = where(usual == usual, usual, levels[row, at])
                edge += (
                    (2 * side - 1) * size[OWN_PEAK, at] * math.sqrt(2 * slope * abs(edge) + size[OFFSET, at])
                )
                edges[at] = where((side == 0) & (slope > 0) & (edge < 0), 0.0, edge)
        block += ends_block[row]
