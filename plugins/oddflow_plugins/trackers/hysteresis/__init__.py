"""The default follower: a series leaves on evidence, and is back when its value is."""

from __future__ import annotations

import bisect
import math
from collections.abc import Iterator, Sequence
from typing import Any, Literal

import attrs
import numpy as np

import oddflow
from oddflow_plugins.trackers.hysteresis.excursion import Cell, Excursion, distance
from oddflow_plugins.trackers.hysteresis.rows import Rows

_DAY = 86400.0
_SLOT = 1800.0
"""The seconds for which a series' routine holds."""
_REMINDER_ROWS = 48
"""A tracker lets a departure lapse that it has not heard of for 100."""
_NOISE = 0.25
"""A series that only had some share in an inherited incident is followed if it moved by more than this."""
_JUST_SHORT = 0.99
_MOST_FOR_A_STOP = 4.0

Outcome = Literal["", "open", "back", "accepted", "over", "anew"]
"""What there is to tell after a cell. `over` forgets the series, and with `anew` it leaves again."""


class Hysteresis(oddflow.Follower):
    """Follows a series from the evidence that it has left its normal until its value is back.

    Most detectors soon take an outage for normal, and its recovery for an event. So a series that has paged
    stays away while it is outside its routine and `hold` of the way from where it was, whatever they say, and
    evidence that only undoes its move counts for nothing. A series that stops gains evidence with each row.

    After `accept_after` the change is its new normal. A series that has stopped is accepted only if
    `accept_after` is set to something other than its default, or by an operator.

    Detectors also take time to forget. So a series that is back or accepted leaves again only by a move of
    its own out of its routine, until they have been calm for as long as it was away, or for a day.
    """

    transient = ("_setup",)

    leave: float = oddflow.param(0.7, "The evidence at which a series is followed, as `info`.", gt=0, le=1)
    hold: float = oddflow.param(0.5, "The share of its move that keeps a series away.", gt=0, le=1)
    calm_rows: int = oddflow.param(3, "Calm rows after which it is back; one alone may be noise.", ge=1)
    onset_rows: int = oddflow.param(3, "Rows of weak evidence that may lead up to a page and date it.", ge=0)
    stop_rows: int = oddflow.param(2, "Rows at zero that are worth a page; one may be a lost reading.", ge=1)

    def start(self, setup: oddflow.Setup) -> None:
        self._setup = setup
        self.away: dict[str, Excursion] = {}
        self.last_alarm = self.last_refusal = -1
        """The latest rows in which the decision was an alarm, and in which it refused a node's."""

    def get_state(self) -> dict[str, Any]:
        away = {name: attrs.asdict(excursion, recurse=False) for name, excursion in self.away.items()}
        return {"away": away, "last_alarm": self.last_alarm, "last_refusal": self.last_refusal}

    def set_state(self, state: dict[str, Any]) -> None:
        self.away = {name: Excursion(**fields) for name, fields in state["away"].items()}
        self.last_alarm, self.last_refusal = state["last_alarm"], state["last_refusal"]

    def resume(self, incidents: Sequence[oddflow.Incident]) -> None:
        for incident in incidents:
            if incident.origin != "rows" or incident.severity == "info" or incident.kind == "silence":
                continue
            timed = isinstance(incident.start, str)
            began = float(np.datetime64(str(incident.start)[:-1], "s").astype(np.int64)) if timed else None
            named = {subject["value"] for subject in incident.subjects}
            for part in incident.contributors:
                if part.column not in named and math.isclose(part.observed, part.expected, rel_tol=_NOISE):
                    continue
                self.away[part.column] = Excursion(
                    first_row=incident.first_row,
                    began=began,
                    before=part.expected,
                    last_row=incident.last_row,
                    peak_row=incident.peak_row,
                    observed=part.observed,
                    expected=part.expected,
                    size=distance(part.observed, part.expected),
                    moved=incident.kind != "relation",
                    strength=1.0,
                    source=incident.detectors[-1] if incident.detectors else "",
                    detectors=list(incident.detectors),
                )

    def accept(self, series: Sequence[str]) -> None:
        for name in self.away.keys() & set(series):
            self.away[name].state, self.away[name].settling = "accepted", _DAY

    def follow(
        self, scored: oddflow.Scored, calibrated: oddflow.Calibrated
    ) -> dict[str, list[oddflow.Departure]]:
        rows = Rows(scored, calibrated, self.leave)
        columns = scored.table.columns
        places = set(rows.starts)
        if self.away:
            followed = {name: at for at, name in enumerate(columns) if name in self.away}
            self.away = {name: self.away[name] for name in followed}
            places.update(followed.values())
        found: dict[str, list[oddflow.Departure]] = {name: [] for name in scored.verdicts}
        for place in sorted(places):
            for source, update in self._walk(rows, place, columns[place]):
                found.setdefault(source, []).append(update)
        for update in calibrated.departures:
            if scored.results.status[update.row - rows.first] == 0:
                found[rows.voters[-1]].append(update)
        alarms = _rows_since(self.last_alarm, rows.first, scored.results.alarm)
        refusals = [self.last_refusal]
        if scored.node_alarms is not None:
            refused = scored.node_alarms.any(axis=1) & ~scored.results.alarm
            refusals = _rows_since(self.last_refusal, rows.first, refused)
        self.last_alarm, self.last_refusal = alarms[-1], refusals[-1]
        for name, updates in scored.departures.items():
            own = (self._of_detector(update, name, scored, alarms, refusals) for update in updates)
            found.setdefault(name, []).extend(own)
        return {name: sorted(updates, key=lambda update: update.row) for name, updates in found.items()}

    def _of_detector(
        self,
        update: oddflow.Departure,
        name: str,
        scored: oddflow.Scored,
        alarms: list[int],
        refusals: list[int],
    ) -> oddflow.Departure:
        """One that follows series itself has said what its evidence is worth, unless a vote overrules it."""
        strength = update.strength
        if name in scored.verdicts:
            strength *= self._setup.sensitivity
            voted_on = (scored.by_vote and len(scored.verdicts) > 1) or _any_within(refusals, update)
            if voted_on and not _any_within(alarms, update):
                strength = min(strength, _JUST_SHORT)
        return update._replace(strength=strength, detectors=update.detectors or (name,))

    def _walk(self, rows: Rows, place: int, name: str) -> Iterator[tuple[str, oddflow.Departure]]:
        """One series' updates, with the detectors that they are listed under."""
        starts, at, end = rows.starts.get(place, ()), 0, len(rows)
        while at < end:
            if (excursion := self.away.get(name)) is None:
                if (index := bisect.bisect_left(starts, at)) == len(starts):
                    return
                excursion = self.away[name] = rows.excursion(at := starts[index], place)
            step = self._step if excursion.state == "open" else self._settle
            outcome = step(excursion, rows, at, place)
            if outcome == "open" and not excursion.source and excursion.strength >= self.leave:
                excursion.source = (excursion.detectors or rows.voters)[-1]
            if outcome and excursion.source:
                state = outcome if outcome in ("open", "accepted") else "back"
                yield excursion.source, excursion.departure(rows.first + at, name, state)
            if excursion.state != "open":
                excursion.source = ""
            if outcome in ("over", "anew"):
                del self.away[name]
            at += outcome != "anew"

    def _step(self, excursion: Excursion, rows: Rows, at: int, place: int) -> Outcome:
        """Take a cell of a series that is away."""
        cell = rows.cell(at, place)
        excursion.began = began = cell.time if excursion.began is None else excursion.began
        patience, reminder = self._setup.accept_after, cell.row % _REMINDER_ROWS == 0
        is_overdue = cell.time - began >= patience.total_seconds()
        if cell.value != cell.value and cell.evidence < self.leave:  # Nothing is known until it has a value.
            return "over" if is_overdue or not excursion.pages else "open" if reminder else ""
        routine = rows.routine(at, place)
        expected, is_outside = self._reference(excursion, cell, routine)
        progress = excursion.progress(cell.value, expected)
        is_undone = excursion.moved and -1 <= progress < self.hold
        excursion.stopped_rows = excursion.stopped_rows + 1 if cell.stopped else 0
        strength = max(cell.evidence, min(excursion.stopped_rows / self.stop_rows, _MOST_FOR_A_STOP))
        # A window's score may peak after the series is back, and is then evidence of that same move.
        is_late = is_undone and excursion.strength < min(strength, 1)
        follows_on = cell.row - excursion.first_row <= self.onset_rows and (
            is_late or not excursion.calm_rows
        )
        if not excursion.pages and strength >= 1 and not follows_on:
            return "anew"  # A real event is not dated by a slight one that it happens to follow.
        is_held = excursion.pages and is_outside and progress >= self.hold
        if not (is_held or cell.stopped or is_late or (strength >= self.leave and not is_undone)):
            rows.draw(at, place, 0.0 if is_undone else cell.evidence)
            excursion.calm_rows = 1 if cell.move >= self.leave else excursion.calm_rows + 1
            if excursion.calm_rows < self.calm_rows:
                return "open" if reminder else ""
            excursion.state, excursion.settling = "back", min(cell.time - began, _DAY)
            return "back" if excursion.pages else "over"
        is_worse = self._note(excursion, rows, cell, place, strength, None if is_late else expected)
        has_routine = not math.isnan(routine[0])
        rows.draw(at, place, max(strength, min(excursion.strength, 1.0)), None if has_routine else expected)
        if is_overdue and not (cell.stopped and patience == oddflow.Setup().accept_after):
            excursion.state, excursion.settling = "accepted", _DAY
            return "accepted"
        return "open" if is_worse or reminder else ""

    def _reference(
        self, excursion: Excursion, cell: Cell, routine: tuple[float, float]
    ) -> tuple[float, bool]:
        """Where the series would be by now had it stayed, and whether it is outside what is usual."""
        low, high = excursion.routine.setdefault(int(cell.time % _DAY // _SLOT), routine)
        if math.isnan(low):
            return excursion.before, excursion.moved
        return min(max(excursion.before, low), high), not low <= cell.value <= high

    def _note(
        self,
        excursion: Excursion,
        rows: Rows,
        cell: Cell,
        place: int,
        strength: float,
        expected: float | None,
    ) -> bool:
        """Keep an abnormal cell's figures if it is the worst in some way, and say whether it is."""
        at, is_worse = cell.row - rows.first, strength > excursion.strength
        excursion.last_row, excursion.calm_rows = cell.row, 0
        if is_strongest := is_worse:
            excursion.moved |= not excursion.pages and (cell.move >= self.leave or cell.stopped)
            rows.explain(excursion, at, place)
        if expected is not None and cell.value == cell.value:
            expected = rows.expected(at, place) if is_strongest and not excursion.moved else expected
            is_worse |= excursion.take(cell.value, expected, is_strongest)
        if is_strongest:
            excursion.strength, excursion.peak_row = strength, cell.row
        if cell.score > excursion.score:
            excursion.score, is_worse = cell.score, True
        return is_worse

    def _settle(self, excursion: Excursion, rows: Rows, at: int, place: int) -> Outcome:
        """Take a cell of a series that is back or accepted, and that the detectors may not have forgotten."""
        cell, least = rows.cell(at, place), (self.leave + 1) / 2
        excursion.source = ""
        expected, is_outside = self._reference(excursion, cell, routine := rows.routine(at, place))
        if excursion.state == "back" and not is_outside and not math.isnan(routine[0]):
            least = math.inf
        elif excursion.state == "accepted":
            # Its noise has grown with it, and its usual peak has yet to. Going back is no event.
            least = max(math.sqrt(abs(cell.value / (expected or math.inf))), 1.0)
            least = math.inf if -1 <= excursion.progress(cell.value, expected) < self.hold else least
        stops = cell.stopped and not (excursion.state == "accepted" and excursion.size < 0)
        if stops or min(cell.evidence, cell.move) >= least:
            return "anew"
        rows.draw(at, place, 0.0)
        if cell.stopped or cell.evidence >= self.leave or excursion.calm_since > cell.time:
            excursion.calm_since = cell.time
        return "over" if cell.time - excursion.calm_since >= excursion.settling else ""


def _rows_since(latest: int, first: int, flags: np.ndarray) -> list[int]:
    return [latest, *(first + np.flatnonzero(flags)).tolist()]


def _any_within(rows: list[int], update: oddflow.Departure) -> bool:
    return bisect.bisect_left(rows, update.first_row) < bisect.bisect_right(rows, update.row)
