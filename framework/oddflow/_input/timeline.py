"""Joins the rows of all inputs into one table: columns matched by name, rising times, gaps marked."""

from __future__ import annotations

import statistics
import time
from collections.abc import Iterable, Iterator
from datetime import timedelta
from typing import Any

import numpy as np

from oddflow._core.columns import positions
from oddflow._core.contract.data import EMPTY, Chunk, Integers
from oddflow._core.contract.messages import InputError, Journal
from oddflow._core.contract.results import iso_times
from oddflow._core.manifest import Settings
from oddflow._core.snapshots import Entries, Saved, entry
from oddflow._input.series import Rows, SeriesSet

LABEL, NO_GAP = "label", "no_gap"
LONGEST_MARKED_GAP = 10_000
_STEPS_TO_LEARN = 8
_DAY = 86_400 * 10**6


class Timeline:
    """The usual step between rows is `bin` or else is learned from the first few, if they are regular.

    A learned step gives way to another that comes several times running, as when polling is slowed down.
    """

    def __init__(self, settings: Settings, journal: Journal) -> None:
        self._journal, bin = journal, settings.bin
        self.series = SeriesSet(settings, journal)
        self.timed = False
        self.next_row = 0
        self.last_time: int | None = None
        """In microseconds, like the steps."""
        self.first_steps: list[int] = []
        self.step: int | None = None if bin is None else bin // timedelta(microseconds=1)
        """0 once the times have proved irregular."""
        self.other_steps: list[int] = []
        """The latest steps, while they are like each other and unlike the usual one."""
        self._fixed = bin is not None

    def admit(self, chunk: Chunk, name: str) -> Iterable[Rows]:
        """`name` is the input's, for messages."""
        if not len(chunk.values):
            return ()
        if chunk.columns is not self.series.columns or self.timed != (chunk.times is not None):
            self.check(chunk, name)
            self.timed = chunk.times is not None
        if chunk.times is None:
            return self._numbered(chunk)
        times = chunk.times.astype("datetime64[us]", copy=False).view(np.int64)
        gaps = self._absent_before(times, name, chunk.channels.get(NO_GAP))
        return self._numbered(chunk) if gaps is None else self._with_gaps(chunk, times, *gaps)

    def save(self) -> Entries:
        own = entry(
            timed=self.timed,
            next_row=self.next_row,
            last_time=self.last_time,
            first_steps=self.first_steps,
            step=self.step,
            other_steps=self.other_steps,
        )
        return {"timeline": own, "series": self.series.save()}

    def load(self, entries: Entries) -> None:
        self.series.load(Saved(entries["series"]))
        saved = Saved(entries["timeline"])
        self.timed, self.next_row = saved["timed"], saved["next_row"]
        self.last_time, self.step = saved["last_time"], saved["step"]
        self.first_steps, self.other_steps = saved["first_steps"], saved["other_steps"]

    def _with_gaps(self, chunk: Chunk, times: Integers, absent: Integers, usual: Integers) -> Iterator[Rows]:
        start = 0
        for at in np.flatnonzero(absent).tolist():
            if at > start:
                yield from self._numbered(chunk[start:at])
            start = at
            yield from self._numbered(_missing(chunk, times[at] - usual[at] * np.arange(absent[at], 0, -1)))
        yield from self._numbered(chunk[start:] if start else chunk)

    def check(self, chunk: Chunk, name: str) -> None:
        """Raise the error that `admit` would for these columns, and change nothing."""
        if not len(chunk.values):
            return
        if not chunk.columns:
            raise InputError(f"{name}: it has no column of numbers.")
        if not (known := self.series.columns):
            return
        if self.timed != (chunk.times is not None):
            raise InputError(f"{name}: it has {'no ' * self.timed}times, unlike the rows before it.")
        if chunk.columns != known and (positions(chunk.columns, known) < 0).all():
            raise InputError(
                f"{name}: it has none of the columns of the rows before it: it lacks {min(known)!r} and adds "
                f"{min(chunk.columns)!r}. Check that it is the right input, or start with a new state folder."
            )

    def _numbered(self, chunk: Chunk) -> Iterable[Rows]:
        first, self.next_row = self.next_row, self.next_row + len(chunk.values)
        channels, labels = chunk.channels, None
        if channels is not EMPTY and (LABEL in channels or NO_GAP in channels):
            labels = channels.get(LABEL)
            channels = {
                name: array for name, array in channels.items() if name not in (LABEL, NO_GAP)
            } or EMPTY
        times = None if chunk.times is None else chunk.times.astype("datetime64[us]", copy=False)
        rows = np.arange(first, self.next_row)
        return self.series.follow(Chunk(chunk.values, chunk.columns, times, channels, rows), labels)

    def _absent_before(self, times: Integers, name: str, no_gap: Any) -> tuple[Integers, Integers] | None:
        """For each time, how many rows are missing just before it, and the usual step. None if none are."""
        previous = self.last_time
        if len(times) == 1 and previous is not None and self.step and times.item(0) - previous == self.step:
            self.last_time = times.item(0)
            self.other_steps.clear()
            return None
        if np.isnat(times.view("datetime64[us]")).any():
            raise InputError(f"{name}: a row has no time.")
        if previous is not None and was_misdated(previous, times.item(0)):
            previous = None
        steps = np.diff(times, prepend=times[0] - 1 if previous is None else previous)
        if (steps <= 0).any():
            at = int((steps <= 0).argmax())
            this, before = iso_times(np.array([times[at], times[at] - steps[at]], "datetime64[us]"))
            raise InputError(
                f"{name}: the time {this} does not come after {before}. Give the inputs in order of time."
            )
        self.last_time = times.item(-1)
        usual = np.zeros(len(steps), np.int64)
        at = int(previous is None)
        while self.step is None and at < len(steps):
            self._learn(int(steps[at]))
            at += 1
        usual[at:] = self.step or 0
        if self.step and not self._fixed:
            self._relearn(steps[at:], usual[at:], name)
        absent = np.where(usual > 0, (steps + usual // 2) // np.maximum(usual, 1) - 1, 0).clip(min=0)
        if no_gap is not None:
            absent[no_gap] = 0
        for at in np.flatnonzero(absent > LONGEST_MARKED_GAP).tolist():
            moment = iso_times(times[at : at + 1].view("datetime64[us]"))[0]
            self._journal.notice(
                f"{name}: the gap before {moment} is too long to mark its {absent[at]:,} rows."
            )
            absent[at] = 0
        if not absent.any():
            return None
        self._journal.count("source", "rows_absent_from_gaps", int(absent.sum()))
        return absent, usual

    def _relearn(self, steps: Integers, usual: Integers, name: str) -> None:
        """Changes `usual` from wherever the step has changed."""
        others = self.other_steps
        if len(steps) and _alike(steps, self.step).all():
            others.clear()
            return
        for at, step in enumerate(steps.tolist()):
            if _alike(step, self.step):
                others.clear()
            elif others and _alike(step, others[0]):
                others.append(step)
            else:
                others[:] = [step]
            if len(others) == _STEPS_TO_LEARN:
                old, self.step = usual[at], statistics.median_low(others)
                self._journal.notice(
                    f"{name}: the step between rows changes from {old / 1e6:g} s to {self.step / 1e6:g} s."
                )
                others.clear()
                usual[at:] = self.step

    def _learn(self, step: int) -> None:
        steps = self.first_steps
        steps.append(step)
        if len(steps) == 2 and steps[0] == steps[1] and step >= 10**7:
            self.step = step  # Two equal steps of ten seconds or more are no coincidence.
        elif len(steps) == _STEPS_TO_LEARN:
            median = statistics.median_low(steps)
            regular = sum(_alike(step, median) for step in steps) >= 0.75 * len(steps)
            self.step = median if regular else 0


def was_misdated(last: int, following: int) -> bool:
    """Whether a stream's last time came from a wrong clock: it is over a month ahead, unlike the next."""
    now = time.time_ns() // 1000
    return last > now + 30 * _DAY and following < now + _DAY


def _alike(steps: Any, step: Any) -> Any:
    return abs(steps - step) <= step / 10


def _missing(like: Chunk, times: Integers) -> Chunk:
    count = len(times)
    channels = {
        name: np.zeros((count, *array.shape[1:]), array.dtype) for name, array in like.channels.items()
    }
    if LABEL in channels:
        channels[LABEL] = np.full(count, np.nan)
    return Chunk(
        np.full((count, len(like.columns)), np.nan), like.columns, times.view("datetime64[us]"), channels
    )
