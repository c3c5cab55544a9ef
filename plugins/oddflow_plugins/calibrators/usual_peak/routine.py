"""Kernels that remember the lowest and highest value of each series in each half hour of the last fortnight.

A `ring` is slots by (lowest, highest) by series. It holds codes, the upper 16 bits of a float in an order
that sorts, which are exact to under 1% and keep a fortnight in 3 KB. `months` has the highest code of each
part of the last three months, as months by parts by series.
"""

import numpy as np

import oddflow
from oddflow_plugins.calibrators.usual_peak.calendar import DAY, MONTH, WEEK
from oddflow_plugins.maths import compiling

SLACK = 2
"""Slots by which a routine may be early or late: an hour, as when the clocks change."""
PROMINENCE = 1.6
"""A job is a peak of this many times what the series has without it, and its runs are within as much."""
_MARGIN = 0.1
"""The share of its width that is added to the top of a range, as no two runs of a job are of one size."""
_MOST = 4
"""Of seven days."""
_AROUND = 2 * SLACK + 3
_LONGEST_JOB = 10
"""Slots. A longer peak, such as a working day, is the traffic itself and no job."""
_NO_LOW, _NO_HIGH = 32767, -32768


def blank(width: int) -> tuple[np.ndarray, np.ndarray]:
    ring = np.empty((2 * WEEK + _AROUND + 1, 2, width), np.int16)
    ring[:, 0], ring[:, 1] = _NO_LOW, _NO_HIGH
    return ring, np.full((3, MONTH, width), _NO_HIGH, np.int16)


@compiling.inlined
def _code(value: float) -> int:
    upper = np.float32(value + 0.0).view(np.int32) >> 16
    return np.int16(upper ^ 0x7FFF if upper < 0 else upper)  # type: ignore[return-value]


@compiling.inlined
def _least(code: int) -> float:
    """The lowest value that has this code."""
    return np.int32(((code ^ 0x7FFF) << 16) | 0xFFFF if code < 0 else code << 16).view(np.float32)  # type: ignore[return-value]


@compiling.step
def _extremes(ring: np.ndarray, first: int, end: int, low: np.ndarray, high: np.ndarray) -> None:
    """Fill in the lowest and the highest codes of these slots."""
    for at in range(len(low)):
        low[at], high[at] = _NO_LOW, _NO_HIGH
    for slot in range(first, end):
        place = np.uint64(slot % len(ring))
        for at in range(len(low)):
            low[at], high[at] = min(low[at], ring[place, 0, at]), max(high[at], ring[place, 1, at])


@compiling.step
def _usual_range(
    ring: np.ndarray, months: np.ndarray, slot: int, part: int, work: np.ndarray, routine: np.ndarray
) -> None:
    """Fill in the four rows of `routine`, unless under two days are known.

    The first two are the range that two of the last seven days reached about now, or that last week's did.
    The others are the range that most of those days reached, or both of the last two weeks. Both take in a
    job that ran in both of the last two months.
    """
    width, lows, highs = ring.shape[2], work[:_MOST], work[_MOST : 2 * _MOST]
    day_low, day_high = work[2 * _MOST], work[2 * _MOST + 1]
    for rank in range(_MOST):
        for at in range(width):
            lows[rank, at], highs[rank, at] = _NO_LOW, _NO_HIGH
    for day in range(1, 8):
        _extremes(ring, slot - day * DAY - SLACK, slot - day * DAY + SLACK + 1, day_low, day_high)
        # The lowest lows and the highest highs are kept in order.
        for rank in range(_MOST - 1, 0, -1):
            for at in range(width):
                lows[rank, at] = min(lows[rank, at], max(lows[rank - 1, at], day_low[at]))
            for at in range(width):
                highs[rank, at] = max(highs[rank, at], min(highs[rank - 1, at], day_high[at]))
        for at in range(width):
            lows[0, at], highs[0, at] = min(lows[0, at], day_low[at]), max(highs[0, at], day_high[at])
    older_low, older_high = lows[0], highs[0]
    _extremes(ring, slot - 2 * WEEK - SLACK, slot - 2 * WEEK + SLACK + 1, older_low, older_high)
    for at in range(width):
        if lows[1, at] < _NO_LOW:
            lower, upper = (
                min(lows[1, at], highs[1, at], day_low[at]),
                max(lows[1, at], highs[1, at], day_high[at]),
            )
            low, high = _least(lower), _least(upper + (upper != 0))
            routine[0, at], routine[1, at] = low, high + _MARGIN * (high - low)
            rank = _MOST - 1 if lows[_MOST - 1, at] < _NO_LOW else 1
            low = _least(min(lows[rank, at], max(day_low[at], older_low[at])))
            high = _least(max(highs[rank, at], min(day_high[at], older_high[at])))
            routine[2, at], routine[3, at] = low, high + _MARGIN * (high - low)
            job = min(months[1, part, at], months[2, part, at])
            if job > 0 and _least(job) > PROMINENCE * routine[1, at]:
                high = _least(job + 1)
                routine[1, at] = routine[3, at] = high + _MARGIN * (high - low)


@compiling.step
def _job(ring: np.ndarray, at: int, slot: int, top: float, least: float) -> float:
    """The peak of the three slots up to this one, if it passed `least` between lows of about `top`, or 0."""
    peak, before, after = _NO_HIGH, _NO_LOW, _NO_LOW
    for back in range(3):
        peak = max(peak, ring[(slot - back) % len(ring), 1, at])
    for back in range(_AROUND - SLACK):
        before = min(before, ring[(slot - back) % len(ring), 0, at])
    for ahead in range(_LONGEST_JOB):
        after = min(after, ring[(slot + ahead) % len(ring), 0, at])
    is_peak = peak > 0 and _least(peak) > least and _least(max(before, after)) <= PROMINENCE * top
    return _least(peak) if is_peak else 0.0


@compiling.step
def _due(ring: np.ndarray, at: int, slot: int, floor: float, top: float) -> float:
    """The peak that came by this slot at about one size on each of the last seven days, or in both of the
    last two weeks, far above what the series has now. Otherwise 0."""
    least = PROMINENCE * top + (top - floor)
    lowest = highest = _job(ring, at, slot - WEEK, top, least)
    weekly = _job(ring, at, slot - 2 * WEEK, top, least)
    for day in range(1, 2 if weekly else 7):
        peak = weekly if weekly else _job(ring, at, slot - day * DAY, top, least)
        lowest, highest = min(lowest, peak), max(highest, peak)
    return lowest if highest <= PROMINENCE * lowest else 0.0


@oddflow.compiled
def follow(
    values: np.ndarray,
    slots: np.ndarray,
    parts: np.ndarray,
    ring: np.ndarray,
    months: np.ndarray,
    routines: np.ndarray,
) -> list[tuple[int, int, float, float, float]]:
    """Fill in the routine of each span, and learn the rows. Gives the jobs that are overdue.

    A job is overdue in each slot while it would have run, and is told of in the first.
    """
    width, span = values.shape[1], 0
    work, overdue = np.empty((2 * _MOST + 2, width), np.int16), [(0, 0, 0.0, 0.0, 0.0)][:0]
    _usual_range(ring, months, slots[0], parts[0], work, routines[0])
    for row in range(len(values)):
        last, slot = slots[row], slots[row + 1]
        if slot != last:
            _extremes(ring, last - _AROUND + 1, last + 1, work[0], work[1])
            _extremes(ring, last - SLACK - 2 - WEEK, last - SLACK + 1 - WEEK, work[2], work[3])
            for at in range(width if slot - last <= 2 else 0):
                floor, top = _least(work[0, at]), _least(work[1, at])
                if 0 <= work[0, at] <= work[1, at] < work[3, at] and _least(work[3, at]) > PROMINENCE * top:
                    peak = _due(ring, at, last - SLACK, floor, top)
                    if peak and not _due(ring, at, last - SLACK - (slot - last), floor, top):
                        overdue.append((row, at, 0.0, top + 0.0, peak + 0.0))
            _open_slot(ring, months, last, slot, parts[row], parts[row + 1])
            span += 1
            _usual_range(ring, months, slot, parts[row + 1], work, routines[span])
        place = np.uint64(slot % len(ring))
        for at in range(width):
            code, known = _code(values[row, at]), abs(values[row, at]) < 1e38
            lowest, highest = ring[place, 0, at], ring[place, 1, at]
            ring[place, 0, at] = min(lowest, code if known else lowest)
            ring[place, 1, at] = max(highest, code if known else highest)
    return overdue


@compiling.step
def _open_slot(ring: np.ndarray, months: np.ndarray, last: int, slot: int, last_part: int, part: int) -> None:
    """A gap is filled from the week before."""
    size = len(ring)
    for at in range(ring.shape[2]):
        months[0, last_part, at] = max(months[0, last_part, at], ring[last % size, 1, at])
    for at in range(ring.shape[2] if part != last_part else 0):
        months[2, part, at], months[1, part, at] = months[1, part, at], months[0, part, at]
        months[0, part, at] = _NO_HIGH
    for passed in range(last + 1, slot):
        new, old = passed % size, (passed - WEEK) % size
        for at in range(ring.shape[2]):
            ring[new, 0, at], ring[new, 1, at] = ring[old, 0, at], ring[old, 1, at]
    for at in range(ring.shape[2]):
        ring[slot % size, 0, at], ring[slot % size, 1, at] = _NO_LOW, _NO_HIGH
