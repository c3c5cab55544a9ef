"""One chunk of evidence as the follower reads it, and the words for why a cell counts."""

from __future__ import annotations

import math

import numpy as np

import oddflow
from oddflow_plugins.maths.clock import rows_and_seconds
from oddflow_plugins.trackers.hysteresis.excursion import Cell, Excursion, distance

_AGREEING_SHARE = 0.25
"""Of the strongest detector's evidence."""
_MOST_TIMES = 1000


class Rows:
    """Cells go by their position in the chunk, and their column's."""

    def __init__(self, scored: oddflow.Scored, calibrated: oddflow.Calibrated, leave: float) -> None:
        results = scored.results
        assert results.evidence is not None
        self._scored, self._calibrated, self._leave = scored, calibrated, leave
        self.first, self.voters = results.first_row, list(scored.verdicts)
        self._clock, self._evidence = rows_and_seconds(scored.table, self.first)[1], results.evidence
        if scored.by_vote:  # Each alarm is recorded, however weak.
            alarms = np.flatnonzero(results.alarm)
            main = alarms, (self._evidence[alarms] + 1e-9 * calibrated.moves[alarms]).argmax(axis=1)
            self._evidence[main] = np.maximum(self._evidence[main], leave)
        starts = self._evidence >= leave
        if scored.by_vote:  # The cause of an alarm may lie a few rows before it.
            starts |= calibrated.moves >= 1
        self._stopped = None
        if calibrated.stopped is not None and calibrated.stopped.any():
            read = np.zeros(len(scored.table.columns), bool)
            for name in self.voters:
                reads = scored.reads(results.detectors.index(name))
                read |= True if reads is None else reads
            self._stopped = calibrated.stopped & read & ~np.isnan(results.score)[:, None]
            starts |= self._stopped
        self.starts: dict[int, list[int]] = {}
        """By column, the positions at which an excursion may begin."""
        for cell in np.flatnonzero(starts).tolist():
            at, place = divmod(cell, starts.shape[1])
            self.starts.setdefault(place, []).append(at)

    def __len__(self) -> int:
        return len(self._clock)

    def cell(self, at: int, place: int) -> Cell:
        return Cell(
            self.first + at,
            self._clock.item(at),
            self._calibrated.values.item(at, place),
            self._evidence.item(at, place),
            self._calibrated.moves.item(at, place),
            self._stopped is not None and self._stopped.item(at, place),
            self._scored.results.score.item(at),
        )

    def routine(self, at: int, place: int) -> tuple[float, float]:
        if (routine := self._calibrated.routine) is None:
            return math.nan, math.nan
        return routine[0].item(at, place), routine[1].item(at, place)

    def excursion(self, at: int, place: int) -> Excursion:
        """One that begins here, from the series' level if that explains the evidence."""
        cell, level = self.cell(at, place), self._calibrated.level.item(at, place)
        before = level if cell.move >= cell.evidence / 2 else self.expected(at, place)
        before = before if before == before else 0.0
        value = cell.value if cell.value == cell.value else before
        figures = value, before, distance(value, before), cell.move >= self._leave
        return Excursion(cell.row, cell.time, before, cell.row, cell.row, *figures)

    def expected(self, at: int, place: int) -> float:
        """By the detector with the most evidence, if it says; else the series' level."""
        each, level = self._each(at, place), self._calibrated.level.item(at, place)
        if (cells := self._scored.verdicts[max(each, key=each.__getitem__)].expected) is None:
            return float(level)
        expected, reading = cells.item(at, place), self._scored.table.values.item(at, place)
        is_of_rate = abs(expected - self._calibrated.values.item(at, place)) <= abs(expected - reading)
        return float(expected if is_of_rate else level)

    def explain(self, excursion: Excursion, at: int, place: int) -> None:
        """Say who agrees on this cell, and why it counts."""
        each = self._each(at, place)
        leader = max(each, key=each.__getitem__)
        least = min(each[leader], max(self._leave, _AGREEING_SHARE * each[leader]))
        agree = [name for name, evidence in each.items() if evidence >= least and evidence > 0]
        excursion.detectors = [name for name in self.voters if name in agree or name in excursion.detectors]
        excursion.kind = "" if excursion.moved else self._scored.departure_kinds.get(leader, "")
        forecasts = self._scored.verdicts[leader].expected is not None
        times = self._calibrated.peaks * (
            each[leader] if forecasts else self._calibrated.moves.item(at, place)
        )
        if excursion.stopped_rows:
            reason = "it is hardly ever at zero"
        elif times > _MOST_TIMES:
            reason = f"over {_MOST_TIMES:,} times its usual peak deviation"
        elif forecasts or excursion.moved:
            reason = f"{float(f'{times:.2g}'):,g} times its usual peak deviation"
        else:
            reason = "the score is unusual"
        who = f"{', '.join(agree[:-1])} and {agree[-1]} agree" if len(agree) > 1 else f"seen by {leader}"
        excursion.note = f"{reason}; {who}" if agree else reason

    def draw(self, at: int, place: int, evidence: float, around: float | None = None) -> None:
        """Correct a cell's evidence, and keep its band from following a series that is away."""
        self._evidence[at, place] = evidence
        band = self._scored.results.band
        if around is not None and band is not None and band[0].flags.writeable:
            half = (band[1].item(at, place) - band[0].item(at, place)) / 2
            band[0][at, place], band[1][at, place] = around - half, around + half

    def _each(self, at: int, place: int) -> dict[str, float]:
        return {name: self._calibrated.evidence[name].item(at, place) for name in self.voters}
