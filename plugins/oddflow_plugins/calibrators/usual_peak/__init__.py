"""The default calibrator: each residual over the peak that it usually has."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

import oddflow
from oddflow_plugins.calibrators.usual_peak.calendar import Calendar
from oddflow_plugins.maths import counters
from oddflow_plugins.maths.clock import rows_and_seconds
from oddflow_plugins.maths.columns import places_in, rearranged

if TYPE_CHECKING:
    from oddflow_plugins.calibrators.usual_peak.streams import Context

_MOST_KEPT_CELLS, _LEAST_KEPT_ROWS = 2**22, 64
"""Of the warm-up, from which it learns the step between rows and which columns are counters."""
_FIRST_DAY_LEAD = 3.0
"""In the first day a detector's evidence is at most this many times that of the series' own move. Until then
no usual peak has met the daily swing, which a slow forecast takes for a change."""


class UsualPeak(oddflow.Calibrator):
    """Measures each detector's residual in each series against the peak that this residual usually has.

    Noise grows with the load, so the residual is (value - expected) / √(|value| + |expected|). Its usual peak
    is an upper expectile of its maxima in earlier blocks of rows, kept for rises and for falls, and likewise
    for its moving average. The evidence is the largest of the four ratios, over

        bar · columns^width_power / sensitivity

    The part of a residual that stays within the series' routine, the range that it usually has within an
    hour of this time, counts for less: for nothing if that holds a job, or just after a gap. Counters are
    read as rates. Until a detector's residuals have had a warm-up, and where it forecasts a counter's
    reading, the series' own level stands in for its forecast.

    A detector with only a score is measured in the same way against its usual score, and an alarm counts as 1
    at least. That evidence goes to the series with the largest share, or else the largest move of its own, as
    the geometric mean with that move.
    """

    transient = ("_setup", "_judged")

    bar: float = oddflow.param(3.9, "Usual peaks that are worth a page, in a table of one series.", gt=0)
    width_power: float = oddflow.param(
        0.07, "The bar grows as this power of the columns, since more of them stray by chance.", ge=0
    )
    block: int = oddflow.param(
        40,
        "Rows whose maximum is one peak, in five-minute bins and at a `false_alarm_rate` of 0.005. It grows "
        "as the root of finer bins and of a lower rate, since chance then has more tries.",
        ge=2,
    )
    memory: int = oddflow.param(28, "Blocks over which a usual peak fades: some days.", ge=2)
    upward: float = oddflow.param(3.5, "Times the weight of a higher peak, so that few lie above.", ge=1)
    clip: float = oddflow.param(
        2.0, "Usual peaks that one block teaches at most, so events do not dull.", gt=1
    )
    bursty_clip: float = oddflow.param(
        8.0,
        "Usual peaks added to `clip` where they are as large as the level, as bursts are then normal.",
        ge=0,
    )
    other_side: float = oddflow.param(
        0.5, "The share of the usual rise below which no usual fall lies, and the reverse.", ge=0, le=1
    )
    least_change: float = oddflow.param(
        0.02, "The share of a series' mean below which no usual peak lies, as nobody acts on less.", ge=0
    )
    smoothing: float = oddflow.param(0.22, "The gain of the residual's moving average.", gt=0, le=1)
    sustained: float = oddflow.param(1.3, "The weight of that average, as what lasts matters more.", ge=0)
    routine_share: float = oddflow.param(0.6, "What is left of a residual within the routine.", ge=0, le=1)
    routine_cap: float = oddflow.param(
        1.5, "And the most that is left, in the series' own usual peaks, so that no routine pages.", ge=0
    )
    job: float = oddflow.param(
        8.0, "Usual peaks that a routine spans if it holds a job, which counts for nothing.", gt=0
    )
    gain: float = oddflow.param(
        0.33, "The share of each step by which a series' own level moves.", gt=0, le=1
    )

    def start(self, setup: oddflow.Setup) -> None:
        from oddflow_plugins.calibrators.usual_peak.scores import Score
        from oddflow_plugins.calibrators.usual_peak.streams import Streams

        self._setup = setup
        self._judged: np.ndarray | None = None
        self.columns: tuple[str, ...] = ()
        self.warmup: oddflow.Chunk | None = None
        """The rows so far, until it has begun."""
        self.counters: np.ndarray | None = None
        self.calendar, self.series = Calendar(), Streams()
        self.scores = {name: Score() for name in setup.columns}

    def get_state(self) -> dict[str, Any]:
        """The scores' streams go by name, since an edit may add or remove detectors."""
        return super().get_state() | {"scores": {name: vars(own) for name, own in self.scores.items()}}

    def set_state(self, state: dict[str, Any]) -> None:
        for name, saved in state.pop("scores", {}).items():
            if name in self.scores:
                self.scores[name].set_state(saved)
        super().set_state(state)
        self.series.peaks = {
            name: kept for name, kept in self.series.peaks.items() if name in ("", *self.scores)
        }

    def migrate(self, state: dict[str, Any], version: int) -> dict[str, Any]:
        """Version 0 is what `baseline` knew while it made incidents itself."""
        from oddflow_plugins.calibrators.usual_peak.inheritance import inherit

        inherit(self, state["baselines"], state["step"])
        return {}

    def fit(self, rows: oddflow.Chunk) -> None:
        """It begins at the next row that is scored, since the stream may still be in its warm-up."""
        self._follow_columns(rows.columns)
        self.warmup = oddflow.Chunk(rows.values, rows.columns, rows.times, rows=rows.rows)

    def forget(self, detector: str) -> None:
        self.series.peaks.pop(detector, None)
        if detector in self.scores:
            self.scores[detector] = type(self.scores[detector])()

    def calibrate(self, scored: oddflow.Scored) -> oddflow.Calibrated:
        table = scored.table
        self._follow_columns(table.columns)
        skipped = 0 if self.counters is not None else self._gather(scored)
        if skipped == len(table):
            none = np.zeros(table.values.shape)
            return oddflow.Calibrated(dict.fromkeys(scored.verdicts, none), table.values, table.values, none)
        rest = table[skipped:] if skipped else table
        context = self._observe(rest)
        evidence = {
            name: self._evidence(name, _after(verdicts, skipped), rest.values, context, scored)
            for name, verdicts in scored.verdicts.items()
        }

        def whole(cells: np.ndarray, blank: Any) -> np.ndarray:
            if not skipped:
                return cells
            return np.concatenate((np.full((skipped, cells.shape[1]), blank, cells.dtype), cells))

        lowest, highest = context.routine()
        head, band = table.values[:skipped], None
        if scored.results.table is not None:
            band = next((said.band for said in scored.verdicts.values() if said.band is not None), None)
            if band is None:
                low, high = context.band()
                band = whole(low, np.nan), whole(high, np.nan)
        return oddflow.Calibrated(
            {name: whole(cells, 0) for name, cells in evidence.items()},
            whole(context.values, head),
            whole(context.level, head),
            whole(context.moves, 0),
            self._bar,
            (whole(lowest, np.nan), whole(highest, np.nan)),
            band,
            whole(context.stopped, False),
            [self._overdue(rest, *found) for found in context.overdue],
        )

    @property
    def _bar(self) -> float:
        return float(self.bar * len(self.columns) ** self.width_power / self._setup.sensitivity)

    def _follow_columns(self, columns: tuple[str, ...]) -> None:
        if columns is not self.columns and columns != self.columns:
            previous = places_in(self.columns, columns)
            self.series.rearrange(previous)
            if self.counters is not None:
                new = np.flatnonzero(previous < 0)
                self.counters = rearranged(self.counters, previous, 0.0)
                about = (self._setup.series(columns[at]) for at in new)
                self.counters[:, new] = counters.started(np.full((2, len(new)), np.nan), about)
            if self.warmup is not None:
                values = rearranged(self.warmup.values, previous, np.nan)
                self.warmup = attrs.evolve(self.warmup, values=values, columns=columns)
            self._judged = None
        self.columns = columns
        if self._judged is None:
            self._judged = np.array([not self._setup.series(name).is_metadata for name in columns])

    def _gather(self, scored: oddflow.Scored) -> int:
        """Keep the rows before the first that is scored, and begin once that has come. Gives their number."""
        table, is_scored = scored.table, scored.results.status == 0
        room = min(max(_MOST_KEPT_CELLS // len(self.columns), _LEAST_KEPT_ROWS), self._setup.warmup)
        room -= len(self.warmup or ())
        count = max(min(int(is_scored.argmax()) if is_scored.any() else len(table), room), 0)
        rows = oddflow.Chunk(table.values, table.columns, table.times, rows=table.rows)[:count]
        self.warmup = oddflow.Chunk.concat([rows] if self.warmup is None else [self.warmup, rows])
        if count < len(table):
            self._begin(self.warmup)
        return count

    def _begin(self, rows: oddflow.Chunk) -> None:
        self.warmup = None
        self.counters = counters.started(rows.values, map(self._setup.series, rows.columns))
        if count := int(self.counters[0].sum()):
            first = rows.columns[self.counters[0].argmax()]
            which = (
                f"{first!r} and {count - 1:,} more are counters" if count > 1 else f"{first!r} is a counter"
            )
            self.notice(
                f"{which}, rising only, and read as rates per {'row' if rows.times is None else 'second'}."
            )
        self.calendar.learn_step(*rows_and_seconds(rows, 0))
        if len(rows):
            self._observe(rows)

    def _observe(self, rows: oddflow.Chunk) -> Context:
        from oddflow_plugins.calibrators.usual_peak.kernels import Settings

        assert self.counters is not None and self._judged is not None
        values, setup = counters.as_rates(rows, self.counters), self._setup
        if not self._judged.all():
            values = counters.for_kernels(np.where(self._judged, values, np.nan))
        block = self.block * math.sqrt(300 / self.calendar.step * 0.005 / setup.false_alarm_rate)
        ticks = self.calendar.advance(rows, round(block), setup.warmup)
        settings = Settings(
            **{name: float(getattr(self, name)) for name in Settings._fields[:-2]},
            patience=setup.accept_after.total_seconds() / self.calendar.step,
            scale=1 / self._bar,
        )
        return self.series.observe(values, ticks, settings)

    def _evidence(
        self,
        name: str,
        verdicts: oddflow.Verdicts,
        readings: np.ndarray,
        context: Context,
        scored: oddflow.Scored,
    ) -> np.ndarray:
        if verdicts.departures is not None:  # It has judged its series itself.
            return np.zeros(readings.shape)
        expected = verdicts.expected
        if expected is None and verdicts.band is not None:
            expected = np.clip(readings, *verdicts.band)
        if expected is None and name in self.series.peaks:  # It has answered none of these rows.
            expected = np.full(readings.shape, np.nan)
        if expected is None:
            return self.scores[name].evidence_in(context, name, verdicts, scored, self._setup.merge_gap)
        assert self.counters is not None
        if self.counters[0].any():
            # Nearer the reading than the rate, it says nothing of the traffic.
            of_reading = np.abs(expected - readings) < np.abs(expected - context.values)
            expected = np.where(of_reading, context.level, expected)
        evidence = self.series.evidence(name, expected, context, context.moves)
        if early := context.ticks.in_first_day:
            evidence[:early] = np.minimum(evidence[:early], _FIRST_DAY_LEAD * context.moves[:early])
        return evidence

    def _overdue(
        self, rows: oddflow.Chunk, at: int, place: int, strength: float, seen: float, peak: float
    ) -> oddflow.Departure:
        row = rows.rows.item(at)
        due = row - 1 - round(3600 / self.calendar.step)
        figures = strength, seen, peak, "fall", "a routine did not happen"
        return oddflow.Departure(row, self.columns[place], "back", due, due, due, *figures)


def _after(verdicts: oddflow.Verdicts, skipped: int) -> oddflow.Verdicts:
    if not skipped:
        return verdicts
    fields = attrs.asdict(verdicts, recurse=False)
    cut: dict[str, Any] = {name: own[skipped:] for name, own in fields.items() if isinstance(own, np.ndarray)}
    band = verdicts.band and (verdicts.band[0][skipped:], verdicts.band[1][skipped:])
    return attrs.evolve(verdicts, **cut, band=band)
