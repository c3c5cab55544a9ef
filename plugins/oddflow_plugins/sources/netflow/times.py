"""The start and end of flows, from whichever clock a template uses."""

from collections.abc import Sequence

import numpy as np

from oddflow_plugins.sources.netflow.fields import DataSet, Fields
from oddflow_plugins.sources.netflow.layouts import Clock, Integers, Slot, Trait

_NONE = -(2**62)
_YEAR_10000 = 253_402_300_800 * 10**6
_YEAR_2000 = 946_684_800 * 10**6
_DAY = 86_400 * 10**6
_LONGEST_FLOW = 3650 * _DAY
_NTP_TO_UNIX = 2_208_988_800
_MICROSECONDS = {Clock.SECONDS: 10**6, Clock.MILLISECONDS: 1000, Clock.MICROSECONDS: 1}


def flow_times(sets: Sequence[DataSet], fields: Fields) -> tuple[Integers, Integers, int]:
    """Starts and ends in microseconds, and how many flows had times that cannot be right."""
    exported = fields.spread([each.exported for each in sets])
    clocks = fields.traits[:, Trait.START : Trait.DURATION + 1]
    by_uptime = fields.spread(clocks[:, 1]) == Clock.UPTIME
    uptime = _uptime(sets, fields, exported) if (clocks == Clock.UPTIME).any() else exported

    def read(slot: Slot, of_sets: Integers) -> Integers:
        times = np.full(len(exported), _NONE)
        for clock in map(Clock, np.unique(of_sets[of_sets != Clock.NONE])):
            converted = _convert(clock, fields.numbers[slot], exported, uptime)
            if (of_sets == clock).all():
                return converted
            np.copyto(times, converted, where=fields.spread(of_sets) == clock)
        return times

    start, end = read(Slot.START, clocks[:, 0]), read(Slot.END, clocks[:, 1])
    duration = np.maximum(read(Slot.DURATION, clocks[:, 2]), 0)
    end = np.where(end != _NONE, end, np.where(start != _NONE, start + duration, exported))
    start = np.where(start != _NONE, start, end - duration)

    # No flow ends long after its export: the device's two counts of uptime disagree.
    astray = by_uptime & (end > exported + _DAY)
    # Nor does one end before 2000: the device's clock was not set.
    astray |= (end < _YEAR_2000) & (exported > _YEAR_2000)
    if astray.any():
        start, end = np.where(astray, exported - (end - start), start), np.where(astray, exported, end)
    wrong = (start > end) | (end >= _YEAR_10000) | (end - start > _LONGEST_FLOW)
    end = np.where(end < _YEAR_10000, end, exported)
    return np.where(wrong, end, start), end, int(np.count_nonzero(wrong | astray))


def _uptime(sets: Sequence[DataSet], fields: Fields, exported: Integers) -> Integers:
    """The exporter's uptime in milliseconds, at the time of export."""
    uptime = fields.spread([each.uptime for each in sets])
    if (uptime >= 0).all():
        return uptime
    boot = fields.numbers[Slot.BOOT]
    boot = np.where(boot > 0, boot, fields.spread([each.boot for each in sets]))
    # An IPFIX header has no uptime. With no time of booting either, a set's last flow ended at its export.
    firsts = np.cumsum(fields.records) - fields.records
    ends = np.where(fields.numbers[Slot.END] >= 0, fields.numbers[Slot.END], fields.numbers[Slot.START])
    ahead_of_first = _wrapped(ends - fields.spread(ends[firsts]))
    latest = fields.spread(ends[firsts] + np.maximum.reduceat(ahead_of_first, firsts))
    return np.where(uptime >= 0, uptime, np.where(boot > 0, exported // 1000 - boot, latest))


def _wrapped(difference: Integers) -> Integers:
    """The difference of two 32-bit counters, of which either may have wrapped."""
    return difference.astype(np.int32).astype(np.int64)


def _convert(clock: Clock, values: Integers, exported: Integers, uptime: Integers) -> Integers:
    if clock == Clock.UPTIME:
        return exported - 1000 * _wrapped(uptime - values)
    if clock == Clock.BEFORE_EXPORT:
        return exported - (values & 0xFFFFFFFF)
    if clock == Clock.NTP:  # Seconds from 1900, which wrap in 2036, and a binary fraction.
        seconds = ((values >> 32) - _NTP_TO_UNIX) & 0xFFFFFFFF
        return np.where(values != 0, seconds * 10**6 + (((values & 0xFFFFFFFF) * 10**6 + 2**31) >> 32), _NONE)
    scale = _MICROSECONDS[clock]
    return np.where(values > 0, np.minimum(values, _YEAR_10000 // scale) * scale, _NONE)
