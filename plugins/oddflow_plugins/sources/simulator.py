"""Simulated backbone traffic with labelled events."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import oddflow

_CITIES = ("AMS", "BER", "DUB", "LIS", "LON", "MAD", "MIL", "OSL", "PAR", "PRG", "VIE", "WAW")
_START = np.datetime64("2024-01-01T00:00", "us")
_STEP = np.timedelta64(5, "m")
_DAY = 288
_MEAN_BYTES = 2e9
_MEMORY = 0.9
"""How much of a flow's slow noise lasts from one bin to the next."""


class Simulator(oddflow.Source):
    """Simulates the bytes between each pair of a backbone's routers, in 5-minute bins.

    A flow's size is the product of its two routers' weights (a gravity model). It follows a daily cycle, with
    slow noise of its own and heavy-tailed jitter. After the quiet start come labelled events: a spike in one
    flow, a flood towards one router, an outage of one router, or traffic that shifts between two flows.

    >>> simulator = Simulator(routers=3, rows=600)
    >>> simulator.start(oddflow.Setup())
    >>> days = list(simulator.read(oddflow.Input("none"), oddflow.Request()))
    >>> [day.values.shape for day in days]
    [(288, 9), (288, 9), (24, 9)]
    """

    needs_input = False

    routers: int = oddflow.param(12, "Routers; there is a column for each ordered pair.", ge=2, le=200)
    rows: int = oddflow.param(2016, "Bins to simulate; 2016 is a week.", ge=1)
    events_per_day: int = oddflow.param(2, "Labelled events in each day after the quiet start.", ge=0, le=12)
    quiet_days: int = oddflow.param(2, "Days at the start that have no event.", ge=0)

    def start(self, setup: oddflow.Setup) -> None:
        self.seed = setup.seed

    def read(self, input: oddflow.Input, request: oddflow.Request) -> Iterator[oddflow.Chunk]:
        from scipy.signal import lfilter

        random = np.random.default_rng(self.seed)
        names = [_CITIES[at] if at < len(_CITIES) else f"R{at}" for at in range(self.routers)]
        columns = tuple(f"{origin}>{destination}" for origin in names for destination in names)
        weights = random.lognormal(0, 0.6, self.routers)
        size = _MEAN_BYTES * np.outer(weights, weights).ravel() / weights.mean() ** 2
        phase = np.repeat(random.uniform(-0.3, 0.3, self.routers), self.routers)
        cycle = 1 - 0.35 * np.cos(2 * np.pi * (np.arange(_DAY)[:, None] / _DAY - 1 / 6) + phase)
        carried = np.zeros((1, len(columns)))
        for day, first in enumerate(range(0, self.rows, _DAY)):
            slow, carried = lfilter(
                [0.02], [1, -_MEMORY], random.normal(size=cycle.shape), axis=0, zi=carried
            )
            values = size * cycle * np.exp(slow + 0.025 * random.standard_t(5, cycle.shape))
            labels = np.zeros(_DAY)
            if day >= self.quiet_days:
                self._add_events(values, labels, random)
            times = _START + _STEP * np.arange(first, first + _DAY)
            yield oddflow.Chunk(values.round(), columns, times, {"label": labels})[: self.rows - first]

    def _add_events(self, values: np.ndarray, labels: np.ndarray, random: Any) -> None:
        flows = values.reshape(_DAY, self.routers, self.routers)
        for slot in range(self.events_per_day):
            kind = random.choice(["spike", "flood", "outage", "shift"])
            length = int(random.integers(1, 3) if kind == "spike" else random.integers(3, 9))
            room = _DAY // self.events_per_day
            first = slot * room + int(random.integers(4, room - length - 4))
            rows = slice(first, first + length)
            origin, other = random.choice(self.routers, 2, replace=False)
            if kind == "spike":
                flows[rows, origin, other] += random.uniform(4, 10) * np.maximum(
                    flows[rows, origin, other], _MEAN_BYTES
                )
            elif kind == "flood":
                flows[rows, :, origin] += random.uniform(1, 3) * _MEAN_BYTES * random.random(self.routers)
            elif kind == "outage":
                flows[rows, origin, :] *= 0.02
            else:
                flows[rows, origin, origin] += 0.9 * flows[rows, origin, other]
                flows[rows, origin, other] *= 0.1
            labels[rows] = 1
