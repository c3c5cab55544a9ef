"""What the policy knows beside a series' size: the state of its port, and whether series come and go."""

from __future__ import annotations

import bisect
from collections import Counter
from collections.abc import Callable, Iterable

import numpy as np

import oddflow
from oddflow_plugins.maths.columns import places_in, rearranged

Port = tuple[str, str]
"""A device and a port in lower case. The port is empty for a series of the device itself."""

FAULTS = ("flapping", "down", "saturation", "errors")
"""The kinds that come from fixed limits, and not from surprise. The first that applies names an incident."""
BAD_PACKETS = ("errors", "discards")
SHORT_OF_A_PAGE = 0.9
"""The evidence that is left to a departure which is to be recorded and must not page."""

_OUTAGE = 0.02
"""The share of the expected value at which a fall is called an outage."""
_SETTLING_ROWS = 5
"""Rates are smoothed, so traffic takes some rows to follow a port that is enabled again."""
_FIRST_ROWS = 16
"""Series that begin within these were there from the start."""
_CHURN_ROWS, _CHURN_ARRIVALS, _CHURN_SHARE = 2016, 5, 0.1
"""Series come and go if, in a week of 5-minute rows, a tenth of them came, on five occasions at least."""


def is_outage(departure: oddflow.Departure) -> bool:
    return 0 <= departure.observed <= _OUTAGE * departure.expected and departure.expected > 0


def port_of(about: oddflow.Series) -> Port | None:
    if about.port or (about.device and about.measure == "uptime"):
        return about.device.casefold(), about.port.casefold()
    return None


def is_loss(departure: oddflow.Departure, about: oddflow.Series) -> bool:
    """Whether its port has stopped working or answering."""
    stopped = about.measure in ("traffic", "packets") and is_outage(departure) and departure.strength >= 1
    return stopped or departure.kind in ("down", "flapping", "silence")


class Switches(oddflow.Stateful):
    """For some columns, the latest row in which a condition held and the latest in which it did not."""

    transient = ("places", "_index", "_first", "_rows")

    def __init__(self) -> None:
        self.columns: list[str] = []
        self.latest = np.empty((2, 0))
        self._index: dict[str, int] = {}

    def arrange(self, places: dict[str, int]) -> None:
        """Take the columns, with their positions in the table."""
        previous = places_in(self.columns, places)
        self.latest = rearranged(np.hstack([self.latest, np.zeros((2, 1))]), previous, -np.inf)
        self.columns, self.places = list(places), list(places.values())
        self._index = {name: at for at, name in enumerate(places)}

    def observe(self, on: np.ndarray, off: np.ndarray, first: int) -> None:
        numbers = np.arange(first, first + len(on))[:, None, None]
        rows = np.concatenate([self.latest[None], np.where(np.stack([on, off], axis=1), numbers, -np.inf)])
        self._first, self._rows = first, np.maximum.accumulate(rows)
        self.latest = self._rows[-1].copy()

    def as_of(self, column: str, row: int) -> tuple[float, float]:
        """The row must be among those observed last."""
        if (at := self._index.get(column)) is None:
            return -np.inf, -np.inf
        on, off = self._rows[min(max(row + 1 - self._first, 0), len(self._rows) - 1), :, at].tolist()
        return on, off


class Ports(oddflow.Stateful):
    """Knows each device's ports, when a port was shut down on purpose, and when it had errors or discards.

    `floor` is the rate of those that counts.
    """

    transient = ("_series", "_floor", "_columns", "_sizes", "_admin_of", "_unitless")

    def __init__(self, series: Callable[[str], oddflow.Series], floor: float) -> None:
        self._series, self._floor = series, floor
        self._columns: tuple[str, ...] | None = None
        self._sizes: Counter[str] = Counter()
        self._admin_of: dict[Port | None, str] = {}
        self.shut, self.erring = Switches(), Switches()

    def observe(self, table: oddflow.Chunk, rates: np.ndarray, first: int, step: float) -> None:
        if table.columns is not self._columns and table.columns != self._columns:
            self._arrange(table.columns)
        if self.shut.columns:
            states = table.values[:, self.shut.places]
            self.shut.observe(np.abs(states - 1) > 0, states == 1, first)
        if self.erring.columns:
            errors = rates[:, self.erring.places]
            are_counts = self._unitless & (errors == table.values[:, self.erring.places]) & (errors % 1 == 0)
            over = errors >= self._floor * np.where(are_counts, step, 1.0)
            self.erring.observe(over, ~over, first)

    def is_meant(self, departure: oddflow.Departure, about: oddflow.Series) -> bool:
        """Whether its port has been shut down at any time since it began."""
        if (admin := self._admin_of.get(port_of(about))) is None:
            return False
        shut, enabled = self.shut.as_of(admin, departure.row)
        settling = 0 if departure.kind in FAULTS else _SETTLING_ROWS
        return shut > enabled or shut >= departure.first_row - settling

    def whole_devices(self, series: Iterable[oddflow.Series], least: int) -> list[str]:
        """The devices of which most ports, and at least `least`, are among these."""
        spelled = {port: about.device for about in series if about.port and (port := port_of(about))}
        counts = Counter(device for device, _ in spelled if device)
        names = {device: name for (device, _), name in spelled.items()}
        return [
            names[key] for key, count in counts.items() if count >= least and 2 * count > self._sizes[key]
        ]

    @property
    def devices(self) -> int:
        return len(self._sizes)

    def _arrange(self, columns: tuple[str, ...]) -> None:
        self._columns = columns
        every = {at: about for at, about in enumerate(map(self._series, columns)) if about.port}
        self._sizes = Counter(port[0] for port in set(map(port_of, every.values())) if port)
        admins = [at for at, about in every.items() if about.measure == "admin_state"]
        self._admin_of = {port_of(every[at]): columns[at] for at in admins}
        self.shut.arrange({columns[at]: at for at in admins})
        self.erring.arrange({columns[at]: at for at, about in every.items() if about.measure in BAD_PACKETS})
        self._unitless = np.array([not every[at].unit for at in self.erring.places], bool)


class Arrivals(oddflow.Stateful):
    """Knows whether series come and go all the time, as customers, sessions or containers do."""

    def __init__(self) -> None:
        self.columns: tuple[str, ...] = ()
        self.first_row = np.empty(0)
        """Of each series' first value other than 0, or infinity."""
        self.rows: list[int] = []
        """Of the recent arrivals, in order."""
        self.began = -1

    def observe(self, table: oddflow.Chunk, first: int, series: Callable[[str], oddflow.Series]) -> None:
        self.began = first if self.began < 0 else self.began
        if table.columns is not self.columns and table.columns != self.columns:
            previous = places_in(self.columns, table.columns)
            self.first_row = rearranged(np.append(self.first_row, 0.0), previous, np.inf)
            for at in np.flatnonzero(previous < 0).tolist():
                about = series(table.columns[at])
                if about.is_metadata or about.measure in (*BAD_PACKETS, "failures"):
                    self.first_row[at] = -np.inf  # These are often 0 for long.
        self.columns = table.columns
        del self.rows[: bisect.bisect(self.rows, first - _CHURN_ROWS)]
        if len(awaited := np.flatnonzero(self.first_row == np.inf)):
            alive = np.abs(table.values[:, awaited]) > 0
            come = alive.any(axis=0)
            self.first_row[awaited[come]] = rows = first + alive.argmax(axis=0)[come]
            self.rows += sorted(rows[rows > self.began + _FIRST_ROWS].tolist())

    def are_frequent(self, row: int) -> bool:
        recent = self.rows[bisect.bisect(self.rows, row - _CHURN_ROWS) : bisect.bisect(self.rows, row)]
        if len(set(recent)) < _CHURN_ARRIVALS:
            return False
        return bool(len(recent) >= _CHURN_SHARE * np.count_nonzero(np.abs(self.first_row) <= row))

    def is_newcomer(self, column: str, row: int) -> bool:
        came = self.first_row[self.columns.index(column)] if column in self.columns else -np.inf
        return bool(max(self.began + _FIRST_ROWS, row - _CHURN_ROWS) < came <= row)
