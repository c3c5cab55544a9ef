"""Series that leave what is usual for them, for as long as they stay away."""

from __future__ import annotations

from typing import Any

import numpy as np

import oddflow
from oddflow_plugins.detectors.baseline import fields as f
from oddflow_plugins.detectors.per_series import PerSeries
from oddflow_plugins.maths.clock import rows_and_seconds
from oddflow_plugins.maths.columns import Places
from oddflow_plugins.maths.recycling import recycled

_STATES = ("open", "back", "accepted", "back")


class Baseline(PerSeries):
    """Follows each series against its routines and the sizes that it has had, and says when it leaves them.

    A value's excess is how far it is outside the range that the series usually has within an hour of this
    time of day. Its jump is how far it is outside both that range and the level of the last few rows. With z
    the jump in units of the noise, and J and E the jump and the excess in units of the largest that the
    series has had in calm times,

        evidence = z^0.6 · J^0.44 · E^0.55 / 5.15,   score = log(1 + moving average of Σ min(z J E, 20) / n)

    where n is 4 and a quarter of the columns. Unrest in the other series adds to the evidence. A heavy tail,
    a change that is small beside the level, a blip of under five minutes and a recent departure take from it.
    An excess or a shift that lasts is evidence too. A series that has left learns nothing until it is back,
    or until `accept_after` makes the change its new normal. A peak that came every hour, day or week and
    fails to come is a departure too. Counters that only rise are read as rates.

    >>> rows = np.random.default_rng(0).normal(100, 2, (400, 2))
    >>> rows[350:360, 1] = 0
    >>> detector, chunk = Baseline(), oddflow.Chunk(rows, ("a", "b"), rows=np.arange(400))
    >>> _ = detector.fit(chunk[:300])
    >>> last = detector.detect(chunk[300:]).departures[-1]
    >>> last.column, last.state, last.first_row, last.last_row
    ('b', 'back', 350, 359)
    """

    by_series = ("series", "usual", "days", "hours")

    def begin(self, warmup: oddflow.Chunk) -> oddflow.Verdicts:
        from oddflow_plugins.detectors.baseline import routine, start

        width, timed = warmup.values.shape[1], warmup.times is not None
        self.series = start.started(warmup.values)
        self.usual = np.full((2, width), np.nan, np.float32)
        self.days = routine.empty_ring(routine.DAY_SLOTS, 14 * timed, width)
        self.hours = routine.empty_ring(routine.HOUR_SLOTS, 7 * timed, width)
        self.cursors = np.zeros((2, routine.CURSOR), np.int64)
        self.clock = np.array([0.0, 0.0, np.inf])
        self.next_row = 0
        if count := int(self.counters[0].sum()):
            first = warmup.columns[self.counters[0].argmax()]
            which = (
                f"{first!r} and {count - 1:,} more are counters" if count > 1 else f"{first!r} is a counter"
            )
            self.notice(f"{which}, rising only, and read as rates per {'second' if timed else 'row'}.")
        return self._follow(warmup, warming=True)

    def score(self, chunk: oddflow.Chunk) -> oddflow.Verdicts:
        if len(chunk.rows) and chunk.rows[0] < self.next_row:  # A fitted model is scoring other data.
            self.series[f.AWAY] = 0
        return self._follow(chunk, warming=False)

    def blank(self, name: str, twin: PerSeries) -> Any:
        from oddflow_plugins.detectors.baseline.routine import UNSEEN

        return UNSEEN if name in ("days", "hours") else super().blank(name, twin)

    def adopt(self, twin: Any, places: Places) -> None:
        for cycle, name in enumerate(("days", "hours")):
            setattr(
                twin, name, np.roll(getattr(twin, name), self.cursors[cycle, 0] - twin.cursors[cycle, 0], 0)
            )
        super().adopt(twin, places)

    def _follow(self, chunk: oddflow.Chunk, warming: bool) -> oddflow.Verdicts:
        from oddflow_plugins.detectors.baseline.kernels import follow

        values = chunk.values
        rows, clocks = rows_and_seconds(chunk, self.next_row)
        self.next_row = rows.item(-1) + 1 if len(rows) else self.next_row
        edges, running = self.nodes()
        score = np.empty((len(values), len(edges) - 1))
        low, high = recycled(2, *values.shape)
        memory = self.series, self.usual, self.days, self.hours, self.cursors, self.clock
        settings = self.setup.sensitivity, self.setup.accept_after.total_seconds(), warming
        news = follow(values, rows + 0.0, clocks, *memory, edges, running, *settings, score, low, high)
        departures = [] if warming else [_departure(chunk.columns, *one) for one in news]
        return oddflow.Verdicts(score, departures=departures, band=(low, high))


def _departure(
    columns: tuple[str, ...], row: float, at: float, what: float, *figures: Any
) -> oddflow.Departure:
    (first, last, peak), (strength, observed, expected) = map(int, figures[:3]), figures[3:]
    news = oddflow.Departure(
        int(row), columns[int(at)], _STATES[int(what)], first, last, peak, strength, observed, expected
    )
    return news._replace(kind="fall", note="a routine did not happen") if what == f.MISSED else news
