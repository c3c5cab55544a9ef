"""Kernels that remember the lowest and highest value of each series in each slot of the last cycles.

A `ring` is slots by (lowest, highest) by series. It holds codes, the upper 16 bits of a float in an order
that sorts, which are exact to under 1% and keep a fortnight in 3 KB.
"""

import numpy as np

from oddflow_plugins.maths import compiling

DAY_SLOTS, HOUR_SLOTS = 48, 12
SLACK = 2
"""Slots by which a routine may be early or late: an hour of a day, as when the clocks change."""
# A cursor: the open slot, what is added to the clock's slot to give it, the first slot since the last gap,
# and the first rows of the latest slots.
SLOT, SHIFT, WHOLE_FROM, FIRST_ROWS = range(4)
CURSOR = FIRST_ROWS + SLACK
UNSEEN = np.array([[32767], [-32768]], np.int16)

_LOOK_BACK = 2 * SLACK + 3
_PROMINENCE = 1.6
_PROMINENT_CODES = 80
"""The fewest codes between a number and `_PROMINENCE` times as much."""
_ALIKE = 1.7


def empty_ring(slots: int, cycles: int, width: int) -> np.ndarray:
    ring = np.empty((slots * cycles + _LOOK_BACK + 1 if cycles else 0, 2, width), np.int16)
    ring[:] = UNSEEN
    return ring


@compiling.inlined
def _code(value: float) -> int:
    upper = np.float32(value + 0.0).view(np.int32) >> 16
    return np.int16(upper ^ 0x7FFF if upper < 0 else upper)  # type: ignore[return-value]


@compiling.inlined
def _least(code: int) -> float:
    """The lowest value that has this code."""
    return np.int32(((code ^ 0x7FFF) << 16) | 0xFFFF if code < 0 else code << 16).view(np.float32)  # type: ignore[return-value]


@compiling.step
def due_row(cursor: np.ndarray) -> int:
    """The last row of the slot `SLACK` before the open one."""
    return cursor[FIRST_ROWS + SLACK - 1] - 1


@compiling.step
def open_slot(ring: np.ndarray, cursor: np.ndarray, slot: int, slots: int, row: int) -> None:
    """Move on to this slot of the clock. A gap is filled from seven cycles before."""
    week, size = 7 * slots, len(ring)
    # Whole weeks are left out of a jump, so a model fitted on other dates keeps its weekdays.
    ahead = (slot + cursor[SHIFT] - cursor[SLOT] - 1) % week + 1
    for passed in range(cursor[SLOT] + 1, cursor[SLOT] + ahead):
        new, old = np.uint64(passed % size), np.uint64((passed - week) % size)
        for at in range(ring.shape[2]):
            ring[new, 0, at], ring[new, 1, at] = ring[old, 0, at], ring[old, 1, at]
    cursor[SLOT] += ahead
    cursor[SHIFT] = cursor[SLOT] - slot
    cursor[WHOLE_FROM] = cursor[SLOT] if ahead > 2 else cursor[WHOLE_FROM]
    cursor[FIRST_ROWS + 1], cursor[FIRST_ROWS] = (cursor[FIRST_ROWS] if ahead == 1 else row), row
    new = np.uint64(cursor[SLOT] % size)
    for at in range(ring.shape[2]):
        ring[new, 0, at], ring[new, 1, at] = 32767, -32768


@compiling.inlined
def note_row(ring: np.ndarray, slot: int, values: np.ndarray) -> None:
    place = np.uint64(slot % len(ring))
    for at in range(len(values)):
        code, known = _code(values[at]), abs(values[at]) < 1e38
        lowest, highest = ring[place, 0, at], ring[place, 1, at]
        ring[place, 0, at] = min(lowest, code) if known else lowest
        ring[place, 1, at] = max(highest, code) if known else highest


@compiling.step
def _extremes(ring: np.ndarray, first: int, count: int, work: np.ndarray, into: int) -> None:
    """Fill in two rows of `work` with the lowest and the highest codes of these slots."""
    low, high, place = np.uint64(into), np.uint64(into + 1), np.uint64(first % len(ring))
    for at in range(ring.shape[2]):
        work[low, at], work[high, at] = 32767, -32768
    for _ in range(count):
        for at in range(ring.shape[2]):
            work[low, at] = min(work[low, at], ring[place, 0, at])
        for at in range(ring.shape[2]):
            work[high, at] = max(work[high, at], ring[place, 1, at])
        place = np.uint64(0) if place + np.uint64(1) == len(ring) else place + np.uint64(1)


@compiling.step
def usual_range(ring: np.ndarray, slot: int, work: np.ndarray, usual: np.ndarray) -> None:
    """Fill in the range that three of the last seven days reached about now, or that last week's did.

    With under five days it takes two of them, and with one it is NaN. `work` is 8 by series.
    """
    for at in range(ring.shape[2]):
        work[0, at] = work[1, at] = work[2, at] = 32767
        work[3, at] = work[4, at] = work[5, at] = -32768
        usual[0, at] = 0
    for day in range(1, 8):
        _extremes(ring, slot - day * DAY_SLOTS - SLACK, 2 * SLACK + 1, work, 6)
        # The three lowest and the three highest are kept in order.
        for at in range(ring.shape[2]):
            first, second, third, new = work[0, at], work[1, at], work[2, at], work[6, at]
            work[0, at], work[1, at] = min(first, new), min(second, max(first, new))
            work[2, at] = min(third, max(second, new))
            usual[0, at] += np.float32(new < 32767)
        for at in range(ring.shape[2]):
            first, second, third, new = work[3, at], work[4, at], work[5, at], work[7, at]
            work[3, at], work[4, at] = max(first, new), max(second, min(first, new))
            work[5, at] = max(third, min(second, new))
    for at in range(ring.shape[2]):
        days, second, third = usual[0, at], (work[1, at], work[4, at]), (work[2, at], work[5, at])
        lower, upper = third if days > 4 else second
        low, high = min(lower, upper, work[6, at]), max(lower, upper, work[7, at])
        usual[0, at] = _least(low) if days > 1 else np.nan
        usual[1, at] = _least(high + (high != 0)) if days > 1 else np.nan


@compiling.step
def _peak_from_floor(ring: np.ndarray, at: int, slot: int, top: float, least: float) -> float:
    """The series' peak in the three slots up to this one, if it passed `least` from about `top`, or 0."""
    peak, low = -32768, 32767
    for back in range(3):
        peak = max(peak, ring[(slot - back) % len(ring), 1, at])
    if peak <= 0 or _least(peak) <= least:
        return 0.0
    for back in range(-SLACK, _LOOK_BACK - SLACK):
        low = min(low, ring[(slot - back) % len(ring), 0, at])
    return _least(peak) if _least(low) <= _PROMINENCE * top else 0.0


@compiling.step
def missed_peaks(ring: np.ndarray, cursor: np.ndarray, slots: int, work: np.ndarray, due: np.ndarray) -> bool:
    """Whether any peak is overdue. Then `due` has each series' peak or 0, and the highest value instead.

    It was due in the slot `SLACK` before the open one, which is complete. A peak is a routine if it came at
    about one size in each of the last seven cycles, or in both of the last two weeks, from the same floor.
    """
    slot, count = cursor[SLOT] - SLACK, 0
    if cursor[SLOT] - cursor[WHOLE_FROM] < _LOOK_BACK:
        return False
    _extremes(ring, cursor[SLOT] - _LOOK_BACK + 1, _LOOK_BACK, work, 0)
    _extremes(ring, slot - 2 - 7 * slots, 3, work, 2)
    for at in range(ring.shape[2]):
        count += work[3, at] > work[1, at] + _PROMINENT_CODES
    for at in range(ring.shape[2] if count else 0):
        due[0, at] = 0
        if work[3, at] <= work[1, at] + _PROMINENT_CODES or not 0 <= work[0, at] <= work[1, at]:
            continue
        floor, top = _least(work[0, at]), _least(work[1, at])
        least = _PROMINENCE * top + (top - floor)
        lowest = highest = _peak_from_floor(ring, at, slot - 7 * slots, top, least)
        weekly = _peak_from_floor(ring, at, slot - 14 * slots, top, least) if len(ring) > 14 * slots else 0.0
        for cycle in range(1, 2 if weekly else 7):
            if lowest > 0:
                peak = weekly if weekly else _peak_from_floor(ring, at, slot - cycle * slots, top, least)
                lowest, highest = min(lowest, peak), max(highest, peak)
        due[0, at], due[1, at] = (lowest if highest <= _ALIKE * lowest else 0.0), top
    return count > 0
