"""Event time as the records show it, in a way that neither stray timestamps nor wrong clocks can move."""

from __future__ import annotations

import statistics
from datetime import timedelta

import numpy as np
import polars as pl

from oddflow._core.contract.data import Integers
from oddflow._core.contract.messages import Journal
from oddflow._core.contract.stateful import Stateful

NEVER = -(2**62)
"""Before every time, and still far from overflow."""
_LEAP_WITNESSES = 100  # More than the records of one datagram, which share a header and so its faults.

_SECOND = 10**6
_MOST_SKEW = 30 * _SECOND
_LEAP = 900 * _SECOND
_RECENT = 60 * _SECOND
_MOST_EXPORTERS = 4096


def microsecond_of(time: np.datetime64) -> int:
    return int(time.astype("datetime64[us]").astype(np.int64))


def reached(previous: Integers, starts: Integers) -> tuple[Integers, Integers]:
    """For each start, the time that it and one of the two before it have reached; and the last two starts."""
    recent = np.concatenate([previous, starts])
    return np.minimum(starts, np.maximum(recent[:-2], recent[1:-1])), recent[-2:].copy()


class Watermark(Stateful):
    """The latest start that two of three neighbouring records have reached, in microseconds.

    It leaps by more than `stride` only when many records have, with none near the old time among them.
    """

    def __init__(self) -> None:
        self.time = NEVER
        self.previous = np.full(2, NEVER)
        self.witnesses: list[int] = []
        self.waited = 0
        """Wall time spent idle since it last moved, by which the records' time may have gone on."""

    def advance(self, starts: Integers, stride: int) -> Integers:
        """Its value after each of these records."""
        times, self.previous = reached(self.previous, starts)
        marks = np.maximum.accumulate(np.concatenate([[self.time], times]))
        if self.witnesses or ((np.diff(marks) > stride) & (marks[:-1] > NEVER)).any():
            return np.array([self._step(time, stride) for time in times.tolist()])
        if marks[-1] > self.time:
            self.time, self.waited = int(marks[-1]), 0
        return marks[1:]

    def _step(self, time: int, stride: int) -> int:
        if self.time > NEVER and time > self.time + stride + self.waited:
            self.witnesses.append(time)
            if len(self.witnesses) < _LEAP_WITNESSES:
                return self.time
            time = statistics.median_low(self.witnesses)
        if time >= self.time - stride:
            self.witnesses = []
        if time > self.time:
            self.time, self.waited = time, 0
        return self.time


class Delay(Stateful):
    """Gives a rising series back some records later. It keeps only the points at which the series rose."""

    def __init__(self) -> None:
        self.due = np.zeros(1, np.int64)
        """From which of the coming records on each of `values` holds."""
        self.values = np.full(1, NEVER)

    def shifted(self, series: Integers, records: int) -> Integers:
        series = np.maximum(series, self.values[-1])
        rises = np.flatnonzero(np.diff(series, prepend=self.values[-1]))
        due = np.concatenate([np.minimum(self.due, records), rises + records])
        values = np.concatenate([self.values, series[rises]])
        count = int(due.searchsorted(len(series), "right"))
        self.due, self.values = np.maximum(due[count - 1 :] - len(series), 0), values[count - 1 :]
        return np.repeat(values[:count], np.diff(due[:count], append=len(series)))


class ExporterClocks(Stateful):
    """Re-dates the records of an exporter that is ahead of the collector's clock, or far from the others.

    Exporters that agree with each other may be behind the collector's clock by any amount, as in a replay.
    """

    transient = ("_journal",)

    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self.time = NEVER
        """The latest end of any record, as corrected."""
        self.moved_at = NEVER
        """When that was, by the collector's clock."""
        self.exporters: dict[str | None, tuple[int, int]] = {}
        """What is added to each one's times, and when it was last in step."""

    def corrected(self, frame: pl.DataFrame, now: int, lateness: int, watermark: int) -> pl.DataFrame:
        if self.time == NEVER and NEVER < watermark <= now:
            self.time, self.moved_at = watermark, now
        ends = microseconds(frame["time"])
        if "end" in frame.columns:
            ends = np.maximum(ends, microseconds(frame["end"].fill_null(frame["time"])))
        names = frame["exporter"] if "exporter" in frame.columns else pl.repeat("", len(ends), eager=True)
        groups = names.to_frame("name").with_row_index().group_by("name", maintain_order=True).agg("index")
        shifts = np.zeros(len(ends), np.int64)
        for name, positions in zip(groups["name"], groups["index"], strict=True):
            at = positions.to_numpy()
            shifts[at] = self._shifts(name, ends[at], now, lateness)
        if not shifts.any():
            return frame
        self._journal.count("source", "redated_records", int(np.count_nonzero(shifts)))
        by = pl.Series(shifts).cast(pl.Duration("us"))
        return frame.with_columns(pl.col(name) + by for name in ("time", "end") if name in frame.columns)

    def _shifts(self, name: str | None, ends: Integers, now: int, lateness: int) -> Integers:
        skew = min(_MOST_SKEW, max(lateness // 2, _SECOND))
        offset, in_step_at = self.exporters.pop(name, (0, NEVER))
        expected = now if self.time == NEVER else min(self.time + max(now - self.moved_at, 0), now)
        ahead = ends > now + skew
        if ends.max() > expected + _LEAP and any(now - at < _RECENT for _, at in self.exporters.values()):
            ahead |= (ends > expected + _LEAP) & (ends < now - _LEAP)
        if ahead.any():
            self._tell(name, int(ends.max()) - expected)
        if not ahead.all():
            newest = int(ends[~ahead].max())
            offset = min(offset, max(expected - newest, 0))
            lag = self.time - newest - offset
            if lag > max(lateness - skew, skew) and (
                lag > max(_LEAP, lateness) or now - in_step_at > _RECENT
            ):
                offset, lag = self.time - newest, 0
                self._tell(name, -offset)
            if lag <= lateness:
                in_step_at = now
            if newest + offset > self.time:
                self.time, self.moved_at = newest + offset, now
        self.exporters[name] = offset, in_step_at
        if len(self.exporters) > _MOST_EXPORTERS:
            del self.exporters[next(iter(self.exporters))]
        return np.where(ahead, expected - ends, offset)

    def _tell(self, name: str | None, error: int) -> None:
        self._journal.notice(
            f"The clock of {f'exporter {name}' if name else 'an exporter'} is about {_roughly(abs(error))} "
            f"{'ahead' if error > 0 else 'behind'}, so its records are dated by their arrival "
            "(redated_records). Set its clock."
        )


def _roughly(span: int) -> str:
    """So that the notice stays the same while the error does."""
    seconds = timedelta(microseconds=span).total_seconds()
    for unit, size in (("year", 365 * 86400), ("day", 86400), ("hour", 3600)):
        if seconds > 0.9 * size:
            return f"{round(seconds / size)} {unit}{'s' * (round(seconds / size) > 1)}"
    return "some minutes" if seconds > 90 else "a minute"


def microseconds(times: pl.Series) -> Integers:
    if times.dtype != pl.Datetime("us"):
        times = times.cast(pl.Datetime("us"))
    return times.to_physical().to_numpy()
