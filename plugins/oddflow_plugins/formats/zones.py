"""Local times to UTC, across changes of the clock."""

from __future__ import annotations

import zoneinfo

import numpy as np
import polars as pl
from numpy.typing import NDArray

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
