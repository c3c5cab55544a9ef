"""Many columns straying from their daily or weekly course."""

import functools
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

import oddflow
from oddflow_plugins.detectors.per_series import PerSeries
from oddflow_plugins.maths.machine import recycled

_MICROSECOND = timedelta(microseconds=1)
_QUARTER_HOUR = 900_000_000
"""In microseconds. Clocks change only on the quarter hour."""


class Seasonal(PerSeries):
    """Scores how far the columns together stray from their usual course through the day or the week.

    A column is expected at its recent level plus its profile: the median, over the last cycles, of each slot
    of the cycle in local time. The profile is used from the fourth cycle on, and only as far as it has
    foretold the column. With z the error and j the change since the last row, each in units of its noise and
    clipped at 5 (less in a table of under ten columns),

        e ← e + ((z² + j²) / 2 - e) / span,   score = log((20 + Σ e) / (20 + columns))

    The twenty imaginary calm columns steady the score of a narrow table. An input with no times has no
    profile, unless `period` is a number of rows.

    >>> rows = 10 * np.sin(np.arange(400) * np.pi / 12) + np.random.default_rng(0).normal(0, 0.1, 400)
    >>> detector, chunk = Seasonal(period=24), oddflow.Chunk(rows[:, None], ("a",), rows=np.arange(400))
    >>> _ = detector.fit(chunk[:390])
    >>> detector.detect(chunk[390:]).expected[[0, 4, 8], 0].round().tolist()
    [10.0, 5.0, -5.0]
    """

    by_series = ("slow", "fast", "sums", "latest", "past", "usual")

    period: timedelta | int = oddflow.param(timedelta(days=1), 'The cycle: a duration such as "7d", or rows.')
    zone: str = oddflow.param("UTC", 'The time zone whose clocks the cycle follows, such as "Europe/Paris".')
    slots: int = oddflow.param(24, "Equal parts of the cycle, each with its own usual value.", ge=2, le=10080)
    cycles: int = oddflow.param(7, "Past cycles of which the profile is the median.", ge=3, le=100)
    gain: float = oddflow.param(0.05, "The share of each clipped error by which a level moves.", gt=0, le=1)
    span: int = oddflow.param(7, "Rows over which the squared errors are averaged.", ge=1)
    memory: int = oddflow.param(1000, "Rows over which a column's noise is learned.", ge=10)

    def validate(self) -> None:
        if self._length() < 2:
            raise ValueError("period must be a duration above zero, or at least 2 rows")
        try:
            ZoneInfo(self.zone)
        except (KeyError, ValueError, OSError):
            raise ValueError(f'zone {self.zone!r} is unknown; give a name such as "Europe/Paris"') from None

    def begin(self, warmup: oddflow.Chunk) -> oddflow.Verdicts:
        from oddflow_plugins.detectors.seasonal import kernels
        from oddflow_plugins.maths import levels

        width = warmup.values.shape[1]
        self.slow = levels.started(warmup.values, kernels.ENERGY)
        self.slow[kernels.PROFILE], self.slow[kernels.ENERGY] = np.nan, self.slow[levels.RISE] > 0
        self.fast = levels.started(warmup.values, levels.RUN)
        self.current, self.centres = np.zeros(3), np.full(self.slots, 0.5)
        self.sums = np.zeros((2, width))
        self.latest = np.full((self.slots, width), np.nan)
        self.past = np.full((self.slots, self.cycles, width), np.nan)
        self.usual = np.full((self.slots, width), np.nan)
        return self.score(warmup)

    def score(self, chunk: oddflow.Chunk) -> oddflow.Verdicts:
        from oddflow_plugins.detectors.seasonal.cycle import follow_cycle
        from oddflow_plugins.detectors.seasonal.kernels import score_seasons

        values = chunk.values
        share, expected = recycled(2, *values.shape)
        profile = expected  # The kernel reads each cell's profile before it writes what it expects there.
        if (places := self._places(chunk)) is None:
            profile.fill(np.nan)
        else:
            cycle = self.current, self.centres, self.sums, self.latest, self.past, self.usual
            follow_cycle(values, places, *cycle, profile)
        edges, running = self.nodes()
        score = np.empty((len(values), len(edges) - 1))
        settings = edges, running, self.gain, 1 / self.span, 1 / self.memory
        score_seasons(values, profile, self.slow, self.fast, *settings, score, share, expected)
        return oddflow.Verdicts(score, share=share, expected=expected)

    def _length(self) -> int:
        return self.period if isinstance(self.period, int) else self.period // _MICROSECOND

    def _places(self, chunk: oddflow.Chunk) -> np.ndarray | None:
        """Each row's position in the cycle, from 0 up to `slots`."""
        if isinstance(self.period, int):
            clock = chunk.rows
        elif chunk.times is None:
            return None
        else:
            clock = chunk.times.astype("datetime64[us]", copy=False).view(np.int64)
            if self.zone != "UTC":
                quarters, of_row = np.unique(clock // _QUARTER_HOUR, return_inverse=True)
                clock = clock + np.array([_utc_offset(self.zone, at) for at in quarters.tolist()])[of_row]
        length = self._length()
        return clock % length * float(self.slots) / length


@functools.lru_cache(64)
def _utc_offset(zone: str, quarter_hour: int) -> int:
    offset = datetime.fromtimestamp(quarter_hour * 900, ZoneInfo(zone)).utcoffset()
    return (offset or timedelta()) // _MICROSECOND
