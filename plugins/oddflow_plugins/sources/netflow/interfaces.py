"""sFlow's generic interface counters, as rates in bins of time."""

import math
import struct
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

import oddflow
from oddflow_plugins.sources.netflow.messages import Message

MEASURES = tuple(
    f"{way}_{what}" for way in ("in", "out") for what in ("octets", "packets", "discards", "errors")
)

_STATES = ("state", "admin_state")
_IS_ADMIN_UP, _IS_UP = 1, 2
"""The bits of a status."""
_GENERIC = 1
_WORDS = struct.Struct(">II")
# The index, speed and status. Then each way's octets, unicast, multicast and broadcast packets, discards
# and errors.
_COUNTERS = struct.Struct(">I4xQ4xIQ5I4xQ5I")
_RANGES = (2**64, *[2**32] * 5) * 2
_PARTS = ((0,), (1, 2, 3), (4,), (5,), (6,), (7, 8, 9), (10,), (11,))
"""The counters that add up to each measure."""
_LONGEST_INTERVAL = 900.0
_FIRST_WAIT = 60.0
_MOST_OPEN_BINS = 1024
_IDLE_SECONDS = 86_400


class Poll(NamedTuple):
    interface: int
    sequence: int
    uptime: int
    counters: tuple[int, ...]
    speed: int
    """In bits a second."""
    status: int


def polls_in(message: Message) -> Iterator[Poll]:
    for sequence, records in message.counters:
        at = 0
        while at + _WORDS.size <= len(records):
            kind, length = _WORDS.unpack_from(records, at)
            at += _WORDS.size
            if kind == _GENERIC and _COUNTERS.size <= length <= len(records) - at:
                interface, speed, status, *counters = _COUNTERS.unpack_from(records, at)
                yield Poll(interface, sequence, message.uptime, tuple(counters), speed, status)
            at += length + -length % 4


class Interfaces(oddflow.Stateful):
    """A bin closes when the next poll of every interface is due twice over."""

    transient = ("_most", "_measures")

    def __init__(self, most: int, with_states: bool = False) -> None:
        self._most, self._measures = most, MEASURES + _STATES * with_states
        self.width = 60.0
        """Of a bin, in seconds like all times here."""
        self.polls: dict[str, tuple[float, int, int, tuple[int, ...]]] = {}
        """Each interface's last: its time, sequence number, uptime and counters."""
        self.bins: dict[int, dict[str, list[float]]] = {}
        """By number and interface: the increase of each measure, then the seconds that each covers."""
        self.statuses: dict[int, dict[str, int]] = {}
        """By a bin's number and interface: the bits that all its polls had."""
        self.speeds: dict[str, int] = {}
        self.open_from: int | None = None
        self.interval = 0.0
        """The longest between two consecutive polls of one interface."""
        self.names: list[str] = []
        self.columns: tuple[str, ...] = ()

    def add(self, agent: str, poll: Poll, now: float, counts: Counter[str]) -> None:
        name = f"{agent}/{poll.interface}"
        if name not in self.polls and len(self.polls) >= self._most:
            counts["samples_over_max_interfaces"] += 1
            return
        last = self.polls.get(name)
        if last is not None and 0 <= last[1] - poll.sequence < 4 and 0 <= last[2] - poll.uptime < 120_000:
            return  # A duplicate, or one that was overtaken.
        self.polls[name] = now, poll.sequence, poll.uptime, poll.counters
        if poll.speed:  # A port that is down may have none, but keeps its capacity.
            self.speeds[name] = poll.speed
        if last is None:
            return
        then, sequence, uptime, counters = last
        # The agent's clock measures the interval free of the network's delays. It wraps after 49 days.
        seconds, step = (poll.uptime - uptime) % 2**32 / 1000, (poll.sequence - sequence) % 2**32
        if step >= 2**31 or seconds >= 2**31 / 1000:
            counts["counter_resets"] += 1
        elif 0 < seconds <= _LONGEST_INTERVAL and 0 < now - then <= 2 * _LONGEST_INTERVAL:
            self.interval = max(self.interval, seconds * (step == 1))
            statuses = self.statuses.setdefault(math.ceil(now / self.width) - 1, {})
            statuses[name] = statuses.get(name, poll.status) & poll.status
            self._share(name, [each / seconds for each in _increases(counters, poll.counters)], then, now)

    def close(self, now: float) -> Iterator[oddflow.Chunk]:
        wait = 2 * self.interval or _FIRST_WAIT
        return self._rows_before(math.floor((now - wait) / self.width))

    def finish(self) -> Iterator[oddflow.Chunk]:
        return self._rows_before(max(self.bins, default=0) + 1)

    def no_rows(self) -> oddflow.Chunk:
        return oddflow.Chunk(np.empty((0, len(self.columns))), self.columns, np.empty(0, "datetime64[us]"))

    def _share(self, name: str, rates: list[float], start: float, end: float) -> None:
        last = math.ceil(end / self.width) - 1
        first = max(math.floor(start / self.width), last - _MOST_OPEN_BINS)
        for number in range(first if self.open_from is None else max(first, self.open_from), last + 1):
            seconds = min(end, (number + 1) * self.width) - max(start, number * self.width)
            sums = self.bins.setdefault(number, {}).setdefault(name, [0.0] * 2 * len(MEASURES))
            for at, rate in enumerate(rates):
                if not math.isnan(rate):
                    sums[at] += rate * seconds
                    sums[at + len(MEASURES)] += seconds

    def _rows_before(self, end: int) -> Iterator[oddflow.Chunk]:
        while self.bins and (number := min(self.bins)) < end:
            sums, self.open_from = self.bins.pop(number), number + 1
            oldest = number * self.width - _IDLE_SECONDS
            self.polls = {name: poll for name, poll in self.polls.items() if poll[0] > oldest}
            names = [name for name in dict.fromkeys([*self.names, *sums]) if name in self.polls]
            if names != self.names or len(self.columns) != len(names) * len(self._measures):
                self.names = names
                self.columns = tuple(f"{name}/{measure}" for name in names for measure in self._measures)
                self.speeds = {name: speed for name, speed in self.speeds.items() if name in self.polls}
            table = np.array([sums.get(name) or [0.0] * 2 * len(MEASURES) for name in names])
            increases, seconds = np.hsplit(table, 2)
            rates = increases / np.where(seconds > 0, seconds, np.nan)
            statuses = self.statuses.get(number, {})
            self.statuses = {later: each for later, each in self.statuses.items() if later > number}
            if self._measures != MEASURES:
                rates = np.hstack([rates, [_states(statuses.get(name)) for name in names]])
            times = np.array([number * round(self.width * 1e6)], "datetime64[us]")
            yield oddflow.Chunk(rates.reshape(1, -1), self.columns, times)


def _states(status: int | None) -> list[float]:
    """As IF-MIB has them: 1 is up, and 2 down."""
    return [math.nan if status is None else 1 if status & bit else 2 for bit in (_IS_UP, _IS_ADMIN_UP)]


def _increases(before: tuple[int, ...], after: tuple[int, ...]) -> Iterator[float]:
    """Each measure's. An agent gives a counter that it does not have the highest value."""
    steps: list[float | None] = []
    for old, new, span in zip(before, after, _RANGES, strict=True):
        step = (new - old) % span
        # A counter that fell has wrapped if that takes less than half its range; otherwise it was cleared.
        steps.append(
            None if span - 1 in (old, new) else math.nan if new < old and step >= span // 2 else step
        )
    for parts in _PARTS:
        known = [each for at in parts if (each := steps[at]) is not None]
        yield sum(known) if known else math.nan
