"""Event time as the records show it, in a way that stray timestamps cannot move."""

from __future__ import annotations

import statistics

import numpy as np

from oddflow._core.contract.data import Integers
from oddflow._core.contract.stateful import Stateful

NEVER = -(2**62)
"""Before every time, and still far from overflow."""
_LEAP_WITNESSES = 100  # More than the records of one datagram, which share a header and so its faults.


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
