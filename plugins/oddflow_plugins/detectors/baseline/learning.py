"""The kernels that run for every cell: measuring it, and learning from it.

Their loops load first and then choose between values, so that they compile to vector instructions.
"""

import math

import numpy as np

import oddflow
from oddflow_plugins.detectors.baseline import fields as f
from oddflow_plugins.maths import compiling
from oddflow_plugins.maths.compiling import where
from oddflow_plugins.maths.sums import summed

GAIN = 0.32
TINY = 1e-150
DRIFT_MARGIN = 3.3
DEAD = 0.002
"""The share of its mean at which a series has stopped."""
_STEP = 1.4
_MEAN_ROWS = 800.0
_NOISE_CLIP = 7.0
_LEAST_CHANGE = 0.012
"""The share of a value below which no change counts."""
_DRIFT_ROWS = 5.0
_SHIFT_ROWS = 50.0
_SETTLING_SECONDS = 5 * f.DAY_SECONDS

_SIZE_RISE = 0.85
_SIZE_BLOCKS = 1100.0
_SIZE_DAYS = 20.0
_SIZE_YOUTH = 0.7
_EXCESS_YOUTH = 1.1
_EXCESS_GROWTH = 0.2
_SHIFT_GROWTH = 0.03
_WARY_ROWS = 200.0

_UNREST_SECONDS = 1500.0
_UNREST_CLIP = 25.0
_PRODUCT_CLIP = 20.0
_CALM_SERIES = 8.0
"""Imaginary ones, which steady the means of a narrow table."""


@compiling.inlined
def root_of(value: float, offset: float) -> float:
    root = math.sqrt(math.sqrt(abs(value) + abs(offset)))
    return where(offset < 0, value, math.copysign(root, value + 0.0))


@compiling.inlined
def value_of(root: float, offset: float) -> float:
    return where(offset < 0, root, max((root * abs(root)) * (root * root) - offset, 0.0))


@compiling.step
def set_range(state: np.ndarray, usual: np.ndarray, now: float) -> None:
    for at in range(state.shape[1]):
        low, high, offset, mean = usual[0, at], usual[1, at], state[f.OFFSET, at], state[f.MEAN, at]
        least, most = state[f.ACCEPTED_LOW, at], state[f.ACCEPTED_HIGH, at]
        known, settling = low == low, abs(now - state[f.ACCEPTED_AT, at]) < _SETTLING_SECONDS
        low, high = where(known, low, mean), where(known, high, mean)
        state[f.LOW, at] = low = where(settling, min(low, least), low)
        state[f.HIGH, at] = high = where(settling, max(high, most), high)
        state[f.ROOT_LOW, at] = where(known | settling, root_of(low, offset), math.nan)
        state[f.ROOT_HIGH, at] = where(known | settling, root_of(high, offset), math.nan)


@compiling.inlined
def measure(
    state: np.ndarray, values: np.ndarray, cells: np.ndarray, low: np.ndarray, high: np.ndarray
) -> None:
    """Work out one row's cells, and the range that would have been usual."""
    for at in range(len(values)):
        level, below, above = state[f.LEVEL, at], state[f.ROOT_LOW, at], state[f.ROOT_HIGH, at]
        below, above = (below if below < level else level), (above if above > level else level)
        offset, rise, fall = state[f.OFFSET, at], state[f.JUMP_SIZE, at], state[f.JUMP_SIZE + 1, at]
        low[at], high[at] = value_of(below - fall, offset), value_of(above + rise, offset)
        cells[f.ROOT, at] = root = root_of(values[at], offset)
        cells[f.JUMP, at] = root - min(max(root, below), above)
    for at in range(len(values)):
        level, jump, signed = state[f.LEVEL, at], cells[f.JUMP, at], state[f.OFFSET, at] < 0
        rise, fall, away = state[f.JUMP_SIZE, at], state[f.JUMP_SIZE + 1, at], state[f.AWAY, at]
        grain = state[f.GRAIN, at] / (1.0 if signed else 4 * abs(level) * level * level + 1)
        cells[f.LEAST_JUMP, at] = least = max(
            _LEAST_CHANGE * abs(level) * (1.0 if signed else 0.25), grain, TINY
        )
        cells[f.STEP, at] = step = cells[f.ROOT, at] - level
        cells[f.JUMPS, at] = min(abs(jump) / max(rise if step > 0 else fall, least), 30.0)
        unit = 1 / max(state[f.NOISE, at], 0.3 * least)
        cells[f.Z, at] = z = min(abs(jump) * unit, 100.0)
        energy = min(z * z, _UNREST_CLIP) + min(step * unit * step * unit, _UNREST_CLIP)
        cells[f.ENERGY, at] = (energy if away == 0 else 1.0) if step == step else 0.0
    for at in range(len(values)):
        value, step, mean = values[at], cells[f.STEP, at], state[f.MEAN, at]
        above, below = state[f.EXCESS_SIZE, at], state[f.EXCESS_SIZE + 1, at]
        upper, lower = state[f.SPREAD, at], state[f.SPREAD + 1, at]
        least = max(_LEAST_CHANGE * abs(mean), state[f.GRAIN, at], TINY)
        cells[f.EXCESS, at] = excess = value - min(max(value, state[f.LOW, at]), state[f.HIGH, at])
        cells[f.EXCESSES, at] = excess = min(
            max(excess / max(above if excess > 0 else below, least), -30), 30
        )
        cells[f.FAR, at] = (value - mean) / max(upper if value > mean else lower, 0.3 * least)
        product = cells[f.Z, at] * cells[f.JUMPS, at] * (max(excess if step > 0 else -excess, 0.0) + 0.04)
        cells[f.PRODUCT, at] = product if step == step else 0.0
    for at in range(len(values)):
        excess, far, drift, shift = (
            cells[f.EXCESSES, at],
            cells[f.FAR, at],
            state[f.DRIFT, at],
            state[f.SHIFT, at],
        )
        pull = min(max(excess, -2 * DRIFT_MARGIN), 2 * DRIFT_MARGIN) - drift
        state[f.DRIFT, at] = drift + where(far == far, pull * (1 / _DRIFT_ROWS), 0.0)
        # A value that is far from the mean, and yet usual at this hour, is a routine and no shift.
        pull = where((excess == 0) & (abs(far) > 5), 0.0, min(max(far, -1.0), 1.0)) - shift
        cells[f.SHIFTED, at] = state[f.SHIFT, at] = shift + where(far == far, pull * (1 / _SHIFT_ROWS), 0.0)


@compiling.inlined
def pool(
    state: np.ndarray,
    cells: np.ndarray,
    edges: np.ndarray,
    running: np.ndarray,
    seconds: float,
    score: np.ndarray,
) -> None:
    """Follow each node's unrest, and fill in its score."""
    for at in range(cells.shape[1]):
        cells[f.RATE, at] = min(cells[f.PRODUCT, at], _PRODUCT_CLIP)
    for node in range(len(edges) - 1):
        first, end = edges[node], edges[node + 1]
        energy, products = (
            _CALM_SERIES + summed(cells[f.ENERGY], first, end),
            summed(cells[f.RATE], first, end),
        )
        unrest, usual, mean = state[f.UNREST, first], state[f.USUAL_UNREST, first], state[f.PRODUCTS, first]
        unrest += (energy / (running[first] + _CALM_SERIES) - unrest) * min(seconds / _UNREST_SECONDS, 0.5)
        usual += (min(unrest, 2 * usual) - usual) / min(state[f.AGE, first], _MEAN_ROWS)
        mean += (products / (4 + running[first] / 4) - mean) / 3
        mean = mean if mean > 1e-3 or products > 1e-9 else 0.0
        for at in range(np.uint64(first), np.uint64(end)):
            state[f.UNREST, at], state[f.USUAL_UNREST, at], state[f.PRODUCTS, at] = unrest, usual, mean
        score[node] = math.log1p(mean)


@compiling.inlined
def learn(state: np.ndarray, values: np.ndarray, cells: np.ndarray) -> None:
    """Learn from the series that are not away."""
    for at in range(len(values)):
        step, jump, noise, age = cells[f.STEP, at], cells[f.JUMP, at], state[f.NOISE, at], state[f.AGE, at]
        learns = (step == step) & (state[f.AWAY, at] == 0)
        most = _STEP * max(noise, cells[f.LEAST_JUMP, at])
        moves = step if abs(jump) <= most else min(max(step, -most), most)
        state[f.LEVEL, at] += GAIN * moves if learns else 0.0
        state[f.AGE, at] = age + (1.0 if learns else 0.0)
        cells[f.RATE, at] = rate = (1.0 if learns else 0.0) / min(age + 1, _MEAN_ROWS)
        # Rows that repeat a value say nothing of the size of a move.
        size = min(abs(step) / noise, _NOISE_CLIP)
        learned = noise * (1 + 0.5 * rate * (size * size - 1)) if noise > 0 else abs(step)
        state[f.NOISE, at] = learned if learns & (abs(step) > 1e-3 * noise) else noise
    for at in range(len(values)):
        mean, rate = state[f.MEAN, at], cells[f.RATE, at]
        upper, lower, far = state[f.SPREAD, at], state[f.SPREAD + 1, at], values[at] - mean
        alive = state[f.ALIVE, at]
        state[f.ALIVE, at] = where(rate > 0, where(values[at] > DEAD * mean, alive + 1, 0.0), alive) + 0.0
        spread, size = (upper if far > 0 else lower), min(abs(cells[f.FAR, at]), _NOISE_CLIP)
        learned = spread * (1 + rate * (size * size - 1)) if spread > 0 else abs(far)
        state[f.SPREAD, at] = where((rate > 0) & (far > 0), learned, upper) + 0.0
        state[f.SPREAD + 1, at] = where((rate > 0) & (far < 0), learned, lower) + 0.0
        state[f.MEAN, at] = mean + (rate * min(max(far, -4 * learned), 4 * learned) if rate > 0 else 0.0)
    for kind in range(3):
        for at in range(len(values)):
            seen = where(cells[f.RATE, at] > 0, cells[f.JUMP + kind, at], 0.0)
            rise, fall = state[f.THIS_BLOCK + 2 * kind, at], state[f.THIS_BLOCK + 2 * kind + 1, at]
            state[f.THIS_BLOCK + 2 * kind, at] = max(rise, seen) + 0.0
            state[f.THIS_BLOCK + 2 * kind + 1, at] = max(fall, -seen) + 0.0


@oddflow.compiled
def close_block(state: np.ndarray, seconds: float) -> None:
    """Move each size towards the peak of the block before last: quickly up, and slowly down.

    The delay lets a departure take its own first rows out of the lesson.
    """
    slowest = max(1 / _SIZE_BLOCKS, min(f.BLOCK * seconds / (_SIZE_DAYS * f.DAY_SECONDS), 0.1))
    # For each kind of size: the share by which it falls, and the most by which it rises, if that is not 0.
    fades, growth = np.empty((3, state.shape[1])), np.zeros((3, state.shape[1]))
    for at in range(state.shape[1]):
        blocks, age = state[f.ROUTINE_BLOCKS, at], state[f.AGE, at]
        fades[0, at] = fades[2, at] = fade = max(slowest, _SIZE_YOUTH / (age / f.BLOCK + 20))
        # Excesses over a routine are much smaller than those over the mean, which came before it.
        fades[1, at] = max(fade, (_EXCESS_YOUTH if blocks > 0 else 0.0) / (blocks + 10))
    for at in range(state.shape[1]):
        # What only creeps up is a fade or a shift, and is not to be learned as it goes.
        grown = (state[f.AGE, at] * seconds > 1.2 * f.DAY_SECONDS) & (state[f.AGE, at] > 500)
        growth[1, at] = _EXCESS_GROWTH if state[f.ROUTINE_BLOCKS, at] > 0 else 0.0
        growth[2, at] = _SHIFT_GROWTH if grown else 0.0
    for which in range(f.SIZES):
        sizes, last, this = (
            state[f.JUMP_SIZE + which],
            state[f.LAST_BLOCK + which],
            state[f.THIS_BLOCK + which],
        )
        kind, least = np.uint64(which // 2), 0.0 if which // 2 == 1 else -1.0
        for at in range(len(sizes)):
            size, peak, fade, share = sizes[at], last[at], fades[kind, at], growth[kind, at]
            change = _SIZE_RISE * (peak - size) * (1.0 if peak > size else fade)
            most = share * size if (share > 0) & (size > least) else math.inf
            here = 1.0 if state[f.AWAY, at] == 0 else 0.0
            sizes[at], last[at], this[at] = size + here * min(change, most), here * this[at], 0.0
    fading = math.exp(-f.BLOCK * max(1 / _WARY_ROWS, seconds / f.DAY_SECONDS))
    for at in range(state.shape[1]):
        state[f.ROUTINE_BLOCKS, at] += 1.0 if state[f.ROOT_LOW, at] == state[f.ROOT_LOW, at] else 0.0
        state[f.WARINESS, at] *= fading if state[f.AWAY, at] == 0 else 1.0
