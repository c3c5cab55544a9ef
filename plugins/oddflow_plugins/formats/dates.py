"""The ways in which people spell a date and a time of day, and the nights on which clocks change.

dateutil is not used for the spellings. It takes `12.5` and `May` for dates, reads `GMT+0100` as an hour
behind, and drops zones that it does not know. Polars infers few of them. See docs/results.md.
"""

from __future__ import annotations

import functools
import itertools
import re
import zoneinfo
from datetime import date, datetime, timedelta
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

Order = Literal["dmy", "mdy", "ymd"]
ORDERS: tuple[Order, ...] = ("dmy", "mdy", "ymd")
HOUR, DAY = 3_600_000_000, 86_400_000_000

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {name[:size]: at for at, name in enumerate(_MONTHS.split(), 1) for size in (3, 4, 9)}
# Only the abbreviations that mean one thing everywhere. CST, IST and BST do not.
_ZONE_HOURS = {"z": 0, "ut": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "eet": 2}
_ZONE_HOURS |= {"eest": 3, "jst": 9, "est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}

_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?"
_CLOCK = (
    r"(?P<hour>\d\d?)[:.](?P<minute>\d\d)(?:[:.](?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?"
    r"(?: ?(?P<half>[ap])\.?m\.?)?"
)
_ZONE = (
    r"(?: ?(?P<zone>[a-z]{1,5})?(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?)"
    r"(?: [a-z]{3,5}| ?\([^)]*\)|\[[^]]*\])?"
)
_THEN_CLOCK = rf"(?:(?:[t_:]|,? +(?:(?:at|@) +)?){_CLOCK}{_ZONE})?"
_YEAR, _NAME, _DAY = r"(?P<year>\d{4}|\d\d)", r"(?P<name>[a-z]{3,9})\.?", r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
_SHAPES = [
    re.compile(shape, re.ASCII)
    for shape in (
        rf"(?P<year>\d{{4}})(?:[-/.]|年)(?P<month>\d\d?)(?:[-/.]|月)(?P<day>\d\d?)(?:日)?{_THEN_CLOCK}",
        rf"{_WEEKDAY}(?P<a>\d\d?)(?P<mark>[-/.]) ?(?P<b>\d\d?)(?P=mark) ?(?P<c>\d{{4}}|\d\d){_THEN_CLOCK}",
        r"(?P<year>(?:19|20)\d\d)(?P<month>\d\d)(?P<day>\d\d)"
        r"(?:[-t_ ]?(?P<hour>\d\d):?(?P<minute>\d\d)"
        rf"(?::?(?P<second>\d\d)(?:\.(?P<fraction>\d+))?)?{_ZONE})?",
        rf"{_WEEKDAY}{_DAY}[-/ ]?{_NAME},?[-/ ]?{_YEAR}{_THEN_CLOCK}",
        rf"{_WEEKDAY}{_NAME} +{_DAY},? +(?P<year>\d{{4}}){_THEN_CLOCK}",
        rf"{_WEEKDAY}{_NAME} +{_DAY} +{_CLOCK}{_ZONE} (?P<year>\d{{4}})",
        rf"(?P<year>\d{{4}})[-/ ]{_NAME}[-/ ](?P<day>\d\d?){_THEN_CLOCK}",
    )
]
_END_OF_RANGE = re.compile(r"(?<=[\dm]) [-–] (?:[\d/.-]{6,10},? )?\d\d?:\d\d(?::\d\d)?(?: ?[ap]m)?$")
# One zone for each rule of summer time, in force or lately ended.
_ZONES = (
    *("Europe/Berlin", "Europe/London", "Europe/Athens", "Atlantic/Azores", "Asia/Jerusalem", "Africa/Cairo"),
    *("America/New_York", "America/Mexico_City", "America/Havana", "America/Santiago", "America/Sao_Paulo"),
    *("Australia/Sydney", "Pacific/Auckland", "Asia/Beirut", "Asia/Tehran"),
)
_EPOCH = date(1970, 1, 1).toordinal()


class Spelling(NamedTuple):
    days: dict[Order, int]
    """Days since 1970, for each order in which the date can be read. All three, if its order is plain."""
    clock: int
    """Microseconds since midnight."""
    offset: int | None
    """Microseconds ahead of UTC, if it says."""
    unknown_zone: bool
    """It names a zone whose offset cannot be told from the name."""
    mark: str | None
    """What stands between the parts of a date such as 01/02/2024, whose order is not plain."""

    @property
    def plain(self) -> bool:
        return self.mark is None


def spelling(text: str) -> Spelling | None:
    """What a cell says, or None if it is no date. Of a range of times, it is the start.

    >>> spelling("2 Jan 1970, 1:00 pm").days["ymd"], spelling("01/02/1970").days
    (1, {'dmy': 31, 'mdy': 1})
    """
    if len(text) > 80:
        return None
    text = _END_OF_RANGE.sub("", " ".join(text.lower().split()))
    match = next(filter(None, (shape.fullmatch(text) for shape in _SHAPES)), None)
    if match is None:
        return None
    parts = match.groupdict()
    days, clock = _days(parts), _clock(parts)
    if not days or clock is None:
        return None
    zone, offset = parts["zone"], None
    if parts["sign"]:
        if int(parts["hours"]) > 14:
            return None
        offset = (
            int(parts["sign"] + "1") * (int(parts["hours"]) * 60 + int(parts["minutes"] or 0)) * 60 * 10**6
        )
    elif zone in _ZONE_HOURS:
        offset = _ZONE_HOURS[zone] * 3600 * 10**6
    return Spelling(days, clock, offset, bool(zone) and offset is None, parts.get("mark"))


def _days(parts: dict[str, str]) -> dict[Order, int]:
    if "a" not in parts:
        month = parts.get("month") or _MONTH_NUMBERS.get(parts["name"], 0)
        day = _day(parts["year"], int(month), int(parts["day"]))
        return {} if day is None else dict.fromkeys(ORDERS, day)
    a, b, c = parts["a"], parts["b"], parts["c"]
    readings: dict[Order, int | None] = {"dmy": _day(c, int(b), int(a)), "mdy": _day(c, int(a), int(b))}
    if len(a) == len(c) == 2:
        readings["ymd"] = _day(a, int(b), int(c))
    return {order: day for order, day in readings.items() if day is not None}


def _day(year: str, month: int, day: int) -> int | None:
    century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
    try:
        return date(century + int(year), month, day).toordinal() - _EPOCH
    except ValueError:
        return None


def _clock(parts: dict[str, str]) -> int | None:
    hour, minute, second = (int(parts[name] or 0) for name in ("hour", "minute", "second"))
    if half := parts.get("half"):
        if hour > 12:
            return None
        hour = hour % 12 + 12 * (half == "p")
    clock = ((hour * 60 + minute) * 60 + second) * 10**6 + int((parts["fraction"] or "")[:6].ljust(6, "0"))
    return clock if minute < 60 and second <= 60 and clock <= DAY else None


class Change(NamedTuple):
    hour: int
    """The start of the local hour that is skipped or repeated."""
    repeated: bool
    zone: str
    """One in which that happens."""


@functools.cache
def _changes_in(year: int) -> list[Change]:
    changes: dict[int, Change] = {}
    days = [datetime(year, 1, 1, 12) + timedelta(days=day) for day in range(365)]
    for zone in map(zoneinfo.ZoneInfo, _ZONES):
        for day, next_day in itertools.pairwise(days):
            if zone.utcoffset(day) == zone.utcoffset(next_day):
                continue
            for local in (day + timedelta(hours=hours) for hours in range(24)):
                first, second = (local.replace(tzinfo=zone, fold=fold).timestamp() for fold in (0, 1))
                if abs(second - first) == 3600:
                    hour = (local - datetime(1970, 1, 1)) // timedelta(microseconds=1)
                    changes.setdefault(hour, Change(hour, second > first, zone.key))
    return sorted(changes.values())


def changes_between(first: int, last: int) -> list[Change]:
    """The changes of the clock, anywhere, whose hours touch these local times.

    >>> night = int(np.datetime64("2024-10-27T02:30", "us").astype(int))
    >>> [(change.repeated, change.zone) for change in changes_between(night, night)]
    [(True, 'Europe/Berlin')]
    """
    since, until = (
        1970 + int(np.datetime64(time, "us").astype("M8[Y]").astype(int)) for time in (first, last)
    )
    years = range(max(since, 1971), min(until, 2100) + 1)
    return [change for year in years for change in _changes_in(year) if first - HOUR < change.hour <= last]


def over_skipped_hours(times: NDArray[np.int64], previous: int) -> list[int]:
    """The positions of the times that may be an hour further from the one before than they truly are."""
    steps = np.diff(times, prepend=previous)
    return [
        at
        for at in np.flatnonzero((steps > HOUR) & (steps <= 2 * HOUR)).tolist()
        for change in changes_between(int(times[at] - steps[at]) + HOUR, int(times[at]) - HOUR)
        if not change.repeated
    ]
