"""The loop of `baseline` over rows."""

import numpy as np

import oddflow
from oddflow_plugins.detectors.baseline import departures, learning, routine
from oddflow_plugins.detectors.baseline import fields as f
from oddflow_plugins.maths import compiling

News = list[tuple[float, float, float, float, float, float, float, float, float]]
"""Row, series, what, and the rest of a `Departure`."""

_LEAVE = 0.88
_LEAVE_WIDTH = 0.128
_LEAVE_WARMUP = 2.2
_LEAST_PRODUCT = 1.0
"""A cell with less, at a bar of 1, cannot have the evidence."""
_RETELL = 1.2
_RETELL_ROWS = 48
_MISSED = 2.6
_MISSED_MOST = 3.0
_DRIFT_WORTH, _SHIFT_WORTH = 0.8, 0.65
"""Their strength, in bars, when they begin. A shift pages only in several series at once."""
_OUTAGE_MOST = 5.0
_HOURLY_STEP = 450.0
_UNREST_SERIES = 2


@oddflow.compiled
def _tell_missed(
    state: np.ndarray, due: np.ndarray, row: float, since: float, now: float, quiet: float, news: News
) -> None:
    """`since` is the row by which the routine was due. A series is told of once in `quiet` seconds."""
    for at in range(state.shape[1]):
        peak, seen = due[0, at] + 0.0, due[1, at] + 0.0
        if peak > 10 * state[f.GRAIN, at] and not state[f.AWAY, at]:
            strength = min((peak - seen) / (_MISSED * state[f.EXCESS_SIZE, at]), _MISSED_MOST)
            if abs(now - state[f.MISSED_AT, at]) > quiet and strength >= 1:
                news.append((row, at + 0.0, f.MISSED + 0.0, since, since, since, strength, seen, peak))
            state[f.MISSED_AT, at] = now


@compiling.step
def _judge(
    one: np.ndarray,
    cell: np.ndarray,
    value: float,
    row: float,
    clock: np.ndarray,
    bar: float,
    support: float,
    patience: float,
) -> int:
    """Take a cell that is suspicious or away. Gives what there is to tell, or -1."""
    now, seconds = clock[f.NOW], clock[f.SECONDS_A_ROW]
    jump = support * departures.jump_evidence(one, cell, seconds)
    if departures.has_stopped(one, value, seconds):
        # Each row adds to the evidence, so that one lost reading need not page.
        jump = max(jump, bar * min(1 + 0.5 * one[f.FAR_ROWS] * (one[f.AWAY] > 0), _OUTAGE_MOST))
    drift, shift = departures.slow_evidence(one, cell, seconds)
    begins = not one[f.AWAY]
    if begins:
        if jump < bar and max(drift, shift) < 1:
            return -1
        departures.leave(
            one, cell, f.BY_JUMP if jump >= bar else f.BY_DRIFT if drift >= 1 else f.BY_SHIFT, row, now
        )
    slow = _SHIFT_WORTH * shift if one[f.AWAY] == f.BY_SHIFT else _DRIFT_WORTH * drift
    if begins or jump >= bar or departures.is_far(one, cell):
        departures.stay_away(one, cell, value, max(jump, bar * slow), row, seconds)
    else:
        one[f.CALM_ROWS] += 1
    one[f.RECENT] += (0.05 if one[f.AWAY] == f.BY_SHIFT else 0.2) * (cell[f.ROOT] - one[f.RECENT])
    one[f.LEAST], one[f.MOST] = min(one[f.LEAST], value), max(one[f.MOST], value)
    if departures.is_back(one, seconds):
        departures.come_back(one, cell[f.ROOT], now)
        what = f.BACK
    elif abs(now - one[f.FIRST_CLOCK]) >= patience and not one[f.CALM_ROWS]:
        departures.accept(one, now)
        what = f.ACCEPTED
    else:
        return f.OPEN if one[f.STRENGTH] > _RETELL * one[f.TOLD] or clock[f.ROWS] % _RETELL_ROWS == 0 else -1
    cell[f.STEP] = np.nan  # Its own last row teaches nothing either.
    return what


@oddflow.compiled
def follow(
    values: np.ndarray,
    rows: np.ndarray,
    times: np.ndarray,
    state: np.ndarray,
    usual: np.ndarray,
    days: np.ndarray,
    hours: np.ndarray,
    cursors: np.ndarray,
    clock: np.ndarray,
    edges: np.ndarray,
    running: np.ndarray,
    sensitivity: float,
    patience: float,
    warming: bool,
    score: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
) -> News:
    """Fill in the last three arrays. `running` has, for each series, how many of its node's are running."""
    width = values.shape[1]
    cells, work, due = (
        np.empty((f.CELLS, width)),
        np.empty((8, width), np.int16),
        np.empty((2, width), np.float32),
    )
    news = [(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)][:0]
    # Among more series, more stray by chance.
    bars = _LEAVE * np.maximum(running, 1) ** _LEAVE_WIDTH * (_LEAVE_WARMUP if warming else 1 / sensitivity)
    for index in range(len(values)):
        row, now, stale = rows[index], times[index], clock[f.ROWS] % f.BLOCK == 0
        seconds = clock[f.SECONDS_A_ROW] = min(abs(now - clock[f.NOW]), 2 * clock[f.SECONDS_A_ROW])
        clock[f.ROWS], clock[f.NOW] = clock[f.ROWS] + 1, now
        for cycle in range(0 if not len(days) else 2 if seconds <= _HOURLY_STEP else 1):
            ring, cursor = (hours if cycle else days), cursors[cycle]
            slots, period = (routine.HOUR_SLOTS, 3600.0) if cycle else (routine.DAY_SLOTS, f.DAY_SECONDS)
            slot = int(now * slots // period)
            if slot + cursor[routine.SHIFT] != cursor[routine.SLOT]:
                if routine.missed_peaks(ring, cursor, slots, work, due):
                    _tell_missed(
                        state, due, row, routine.due_row(cursor) + 0.0, now, 15 * period / slots, news
                    )
                routine.open_slot(ring, cursor, slot, slots, int(row))
                if not cycle:
                    routine.usual_range(ring, cursor[routine.SLOT], work, usual)
                    stale = True
            routine.note_row(ring, cursor[routine.SLOT], values[index])
        if stale:
            learning.set_range(state, usual, now)
        learning.measure(state, values[index], cells, low[index], high[index])
        learning.pool(state, cells, edges, running, seconds, score[index])
        count = 0
        for at in range(width):
            unrest = (
                max(state[f.UNREST, at] / (departures.UNREST_FROM * state[f.USUAL_UNREST, at]), 1.0)
                / bars[at]
            )
            size = max(min(state[f.SHIFT_SIZE, at], state[f.SHIFT_SIZE + 1, at]), departures.LEAST_SHIFT)
            suspicious = (
                (cells[f.PRODUCT, at] * unrest * unrest * unrest >= _LEAST_PRODUCT)
                | (abs(state[f.DRIFT, at]) > learning.DRIFT_MARGIN)
                | (abs(state[f.SHIFT, at]) > departures.SHIFT_MARGIN * size)
                | (state[f.AWAY, at] != 0)
                | ((values[index, at] <= learning.DEAD * state[f.MEAN, at]) & (state[f.ALIVE, at] > f.BLOCK))
            ) & (cells[f.STEP, at] == cells[f.STEP, at])
            cells[f.RATE, at], count = suspicious, count + suspicious
        for at in range(width if count else 0):
            if not cells[f.RATE, at]:
                continue
            one = state[:, at]
            support = departures.support_of(one) if running[at] >= _UNREST_SERIES else 1.0
            what = _judge(one, cells[:, at], values[index, at], row, clock, bars[at], support, patience)
            if what >= 0 and one[f.STRENGTH] > 0:
                one[f.TOLD] = strength = one[f.STRENGTH]
                first, last, peak = one[f.FIRST_ROW], one[f.LAST_ROW], one[f.PEAK_ROW]
                news.append(
                    (row, at + 0.0, what + 0.0, first, last, peak, strength, one[f.OBSERVED], one[f.EXPECTED])
                )
            if what == f.ACCEPTED:
                learning.set_range(state, usual, now)
        learning.learn(state, values[index], cells)
        if clock[f.ROWS] % f.BLOCK == 0:
            learning.close_block(state, seconds)
    if warming:
        for at in range(width):
            # A change that has lasted to the end of the warm-up is where the series starts from.
            one = state[:, at]
            if one[f.AWAY] and one[f.FAR_ROWS] > 2 * f.BLOCK:
                departures.accept(one, clock[f.NOW])
            one[f.FIRST_ROW], one[f.STRENGTH], one[f.TOLD], one[f.FAR_ROWS] = rows[-1] + 1, 0.0, 0.0, 0.0
        learning.set_range(state, usual, clock[f.NOW])
    return news
