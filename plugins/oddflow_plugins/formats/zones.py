"""Local times to UTC, across changes of the clock."""

from __future__ import annotations

import zoneinfo
from collections.abc import Callable

import numpy as np
import polars as pl
from numpy.typing import NDArray

from oddflow_plugins.formats.dates import HOUR, Change, changes_between

_AROUND = 3 * HOUR
"""The rows this near a change of the clock show how long a step is."""
_ROWS_REMEMBERED = 2**15
_NEIGHBOURS = 15
_CLOSE = 300 * 10**6


class LocalClock:
    """Converts one input's local times, in the order of its rows.

    The hour that comes twice in autumn is told apart by that order: each of its times is taken as the
    instant that best continues the rows before it. `scattered` times are only roughly in order, as those of
    flow records are.
    """

    def __init__(self, timezone: str, scattered: bool = False) -> None:
        self._scattered = scattered
        self._timezone = zoneinfo.ZoneInfo(timezone).key
        self._recent: NDArray[np.int64] = np.empty(0, np.int64)
        self.met_repeated_hour = False

    def to_utc(self, local: pl.Series) -> pl.Series:
        """Microseconds to microseconds. A time that the clock skipped becomes null."""
        early, late = (
            local.cast(pl.Datetime("us"))
            .dt.replace_time_zone(self._timezone, ambiguous=which, non_existent="null")
            .dt.epoch("us")
            for which in ("earliest", "latest")
        )
        first, second = (
            np.concatenate([self._recent, times.drop_nulls().to_numpy()]) for times in (early, late)
        )
        if (first != second).any():
            self.met_repeated_hour = True
            first = np.array(_continued(first.tolist(), second.tolist(), self._scattered), np.int64)
            early = early.scatter(early.is_not_null().arg_true(), first[len(self._recent) :])
        self._recent = first[-_ROWS_REMEMBERED:]
        return early


class UnnamedClock:
    """Keeps times whose zone nobody gave in order, where they show a change of summer time.

    They show one if they skip or repeat exactly an hour at which some zone does. Times stay as they are
    written wherever they can. Only after a repeated hour are they an hour later, until an hour is skipped.

    `changes` holds the hours found so far, with True for a repeated one, and outlives the input. `after` is
    the last time of the input before.
    """

    def __init__(self, changes: dict[int, bool], after: int | None, notice: Callable[[str], None]) -> None:
        self._changes, self._notice = changes, notice
        self._recent: NDArray[np.int64] = np.array([] if after is None else [after], np.int64)

    def to_utc(self, local: pl.Series) -> pl.Series:
        written = local.drop_nulls().to_numpy()
        if not len(written):
            return local
        for change in changes_between(int(written.min()) - 2 * HOUR, int(written.max())):
            if change.hour not in self._changes and self._shows(change, written):
                self._changes[change.hour] = change.repeated
                self._notice(
                    f"its times have no zone, and {'repeat' if change.repeated else 'skip'} the hour from "
                    f"{_local(change.hour)}. That is taken as a change of summer time, as in {change.zone}, "
                    "and no row is lost or missing. Set `source.timezone` to have times in UTC."
                )
        times = np.concatenate([self._recent, self._shifted(written)])
        for hour in (hour for hour, repeated in self._changes.items() if repeated):
            inside = np.append(np.zeros(len(self._recent), bool), (written >= hour) & (written < hour + HOUR))
            if inside.any():
                near = np.abs(times - self._shifted(np.array([hour]))) <= _AROUND
                times[near] = _continued(times[near].tolist(), (times + HOUR * inside)[near].tolist(), False)
        self._recent, times = times[-_ROWS_REMEMBERED:], times[len(self._recent) :]
        if (times == written).all():
            return local
        self._notice("its times are read as an hour later than written, from the hour that came twice on.")
        return local.clone().scatter(local.is_not_null().arg_true(), times)

    def _shifted(self, written: NDArray[np.int64]) -> NDArray[np.int64]:
        """A time in a repeated hour is taken as in its first pass."""
        if not any(self._changes.values()):
            return written
        hours, shifts = sorted(self._changes), [0]
        for hour in hours:
            shifts.append(shifts[-1] + HOUR if self._changes[hour] else max(0, shifts[-1] - HOUR))
        return written + np.array(shifts)[np.searchsorted(np.array(hours, np.int64) + HOUR, written, "right")]

    def _shows(self, change: Change, written: NDArray[np.int64]) -> bool:
        start = self._shifted(np.array([change.hour]))[0]
        recent = self._recent[np.abs(self._recent - start) <= _AROUND]
        near = written[(written >= change.hour - _AROUND) & (written <= change.hour + _AROUND)]
        times = np.concatenate([recent, self._shifted(near)]) - start
        return _repeats_hour(times) if change.repeated else _skips_hour(times)


def _skips_hour(times: NDArray[np.int64]) -> bool:
    """Whether the only rows that are absent are those of the hour from time 0."""
    times = np.unique(times)
    steps, at = np.diff(times), int(np.searchsorted(times, 0))
    if not 0 < at < len(times) or times[at] < HOUR:
        return False
    return _is_a_step(steps[at - 1] - HOUR, np.delete(steps, at - 1))


def _repeats_hour(times: NDArray[np.int64]) -> bool:
    """Whether rows that are otherwise in order, either way, go through the hour from time 0 twice."""
    times = times[::-1] if np.sign(np.diff(times)).sum() < 0 else times
    steps, inside = np.diff(times), (times >= 0) & (times < HOUR)
    if not (turns := inside[1:] & inside[:-1] & (steps <= 0)).any():
        return False
    steady = np.diff(_continued(times.tolist(), (times + HOUR * inside).tolist(), False))
    if not (turns := turns & (steady > steps)).any():
        return False
    others = np.delete(steps, turns.argmax())
    return bool((others < 0).sum() <= len(others) / 10) and _is_a_step(steady[turns.argmax()], others)


def _is_a_step(length: int, others: NDArray[np.int64]) -> bool:
    """It is measured by the longest of the others, since a poller's rows come in bursts."""
    longest = others.max(initial=0, where=others <= 1.5 * HOUR)
    return bool(0 < length <= 1.5 * longest)


def _local(time: int) -> str:
    return str(np.datetime64(time, "us").astype("M8[m]")).replace("T", " ")


def _continued(early: list[int], late: list[int], scattered: bool) -> list[int]:
    chosen = [early[0]]
    step, run, run_before = 0, 1, 1
    for first, second in zip(early[1:], late[1:], strict=True):
        previous = chosen[-1]
        # Several rows may share a time. Only when as many have come as last time is the next one due.
        due = previous if run < run_before and previous in (first, second) else previous + step
        time = first if abs(first - due) <= abs(second - due) else second
        if scattered and first != second and (now := _present(chosen[-_NEIGHBOURS:])) is not None:
            # A long flow began well before its neighbours, but none is from their future.
            time = first if now - first < 0.75 * (second - first) else second
        if time == previous:
            run += 1
        else:
            step, run, run_before = time - previous, 1, run
        chosen.append(time)
    return chosen


def _present(times: list[int]) -> int | None:
    """The latest of these times that three others come close to. None if they are too sparse for that."""
    falling = sorted(times, reverse=True)
    return next(
        (time for time, fourth in zip(falling, falling[3:], strict=False) if time - fourth < _CLOSE), None
    )


def latest_reading(times: pl.Series, timezone: str) -> pl.Series:
    """Each instant in UTC, or the later one at which the zone's clock showed the same."""
    local = times.dt.replace_time_zone("UTC").dt.convert_time_zone(timezone).dt.replace_time_zone(None)
    return local.dt.replace_time_zone(timezone, ambiguous="latest").dt.epoch("us").cast(pl.Datetime("us"))
