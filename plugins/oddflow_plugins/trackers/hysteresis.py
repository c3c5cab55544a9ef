"""The default follower: a series leaves on evidence, and is back when its value is."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import attrs
import numpy as np

import oddflow
from oddflow_plugins.maths.clock import rows_and_seconds

_DAY = 86400.0
_SLOT = 1800.0
"""The seconds for which a series' routine holds."""
_REMINDER_ROWS = 48
"""A tracker lets a departure lapse that it has not heard of for 100."""
_JUST_SHORT = 0.99
_NO_DOUBT = 4.0


@attrs.define
class Excursion:
    """One series while it is away. Distances are between square roots, as noise grows with the load."""

    first_row: int
    began: float | None
    before: float
    """The value that was expected when it left."""
    last_row: int
    peak_row: int
    observed: float
    expected: float
    side: float
    size: float = 0.0
    """Its distance when it became worth a page, or its greatest until then."""
    moved: bool = False
    """Whether the series itself jumped, and not only what a detector makes of it."""
    strength: float = 0.0
    score: float = -math.inf
    source: str = ""
    """The detector that it is listed under, once it has been told of."""
    detectors: list[str] = attrs.Factory(list)
    kind: str = ""
    note: str = ""
    calm_rows: int = 0
    stopped_rows: int = 0
    calm_since: float | None = None
    """Set once it has been accepted: the time of its last evidence."""
    routine: dict[int, tuple[float, float]] = attrs.Factory(dict)
    """By slot of the day, as it was before it could learn the change."""


class Hysteresis(oddflow.Follower):
    """Follows a series from the evidence that it has left its normal until its value is back.

    Most detectors soon take an outage for normal, and its recovery for an event. So a series that has paged
    stays away while it is outside its routine and `hold` of the way from where it was, whatever they say, and
    evidence that only undoes its move counts for nothing. A series that stops gains evidence with each row.

    After `accept_after` the change is its new normal: it leaves again only by a jump of its own, until the
    detectors have been calm for a day. A series that has stopped is accepted only if `accept_after` is set to
    something other than its default, or by an operator.
    """

    transient = ("_setup",)

    leave: float = oddflow.param(0.5, "The evidence at which a series is followed, as `info`.", gt=0, le=1)
    hold: float = oddflow.param(0.5, "The share of its move that keeps a series away.", gt=0, le=1)
    calm_rows: int = oddflow.param(3, "Calm rows after which it is back; one alone may be noise.", ge=1)
    onset_rows: int = oddflow.param(3, "Rows of weak evidence that may lead up to a page and date it.", ge=0)
    stop_rows: int = oddflow.param(2, "Rows at zero that are worth a page; one may be a lost reading.", ge=1)

    def start(self, setup: oddflow.Setup) -> None:
        self._setup = setup
        self.away: dict[str, Excursion] = {}
        self.last_alarm = -1

    def get_state(self) -> dict[str, Any]:
        away = {name: attrs.asdict(excursion, recurse=False) for name, excursion in self.away.items()}
        return {"away": away, "last_alarm": self.last_alarm}

    def set_state(self, state: dict[str, Any]) -> None:
        self.away = {name: Excursion(**fields) for name, fields in state["away"].items()}
        self.last_alarm = state["last_alarm"]

    def resume(self, incidents: Sequence[oddflow.Incident]) -> None:
        for incident in incidents:
            if incident.origin != "rows" or incident.severity == "info" or incident.kind == "silence":
                continue
            timed = isinstance(incident.start, str)
            began = float(np.datetime64(str(incident.start)[:-1], "s").astype(np.int64)) if timed else None
            named = {subject["value"] for subject in incident.subjects}
            # The other contributors only had some share in it, and may be noise.
            for part in (part for part in incident.contributors if part.column in named):
                distance = _root(part.observed) - _root(part.expected)
                self.away[part.column] = Excursion(
                    first_row=incident.first_row,
                    began=began,
                    before=part.expected,
                    last_row=incident.last_row,
                    peak_row=incident.peak_row,
                    observed=part.observed,
                    expected=part.expected,
                    side=math.copysign(1, distance),
                    size=abs(distance),
                    moved=incident.kind != "relation",
                    strength=1.0,
                    detectors=list(incident.detectors),
                )

    def accept(self, series: Sequence[str]) -> None:
        for name in self.away.keys() & set(series):
            self.away[name].calm_since = math.inf

    def follow(
        self, scored: oddflow.Scored, calibrated: oddflow.Calibrated
    ) -> dict[str, list[oddflow.Departure]]:
        rows = _Rows(scored, calibrated, self.leave)
        columns = scored.table.columns
        places = set(np.flatnonzero(rows.starts.any(axis=0)).tolist())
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
        for name, updates in scored.departures.items():
            found.setdefault(name, []).extend(self._of_detector(update, name, scored) for update in updates)
        if (alarms := np.flatnonzero(scored.results.alarm)).size:
            self.last_alarm = rows.first + alarms.item(-1)
        return {name: sorted(updates, key=lambda update: update.row) for name, updates in found.items()}

    def _of_detector(self, update: oddflow.Departure, name: str, scored: oddflow.Scored) -> oddflow.Departure:
        """One that follows series itself has said what its evidence is worth, unless a vote overrules it."""
        strength, results = (
            update.strength * (self._setup.sensitivity if name in scored.verdicts else 1),
            scored.results,
        )
        if scored.by_vote and name in scored.verdicts and len(scored.verdicts) > 1:
            span = slice(max(update.first_row - results.first_row, 0), update.row - results.first_row + 1)
            if self.last_alarm < update.first_row and not results.alarm[span].any():
                strength = min(strength, _JUST_SHORT)
        return update._replace(strength=strength, detectors=update.detectors or (name,))

    def _walk(self, rows: _Rows, place: int, name: str) -> Iterator[tuple[str, oddflow.Departure]]:
        """One series' updates, with the detectors that they are listed under."""
        starts, at = np.flatnonzero(rows.starts[:, place]), 0
        while at < len(rows.clock):
            if (excursion := self.away.get(name)) is None:
                if (index := starts.searchsorted(at)) == len(starts):
                    return
                excursion = self.away[name] = rows.excursion(at := starts.item(index), place)
            row, state = rows.first + at, self._step(excursion, rows, at, place)
            if state not in ("", "anew") and excursion.strength >= self.leave:
                excursion.source = excursion.source or (excursion.detectors or rows.voters)[-1]
            if state and excursion.source:
                yield excursion.source, _departure(excursion, row, name, "back" if state == "anew" else state)
            if state == "accepted":
                excursion.source, excursion.strength = "", 0.0
            elif state in ("back", "anew"):
                del self.away[name]
            at += state != "anew"

    def _step(self, excursion: Excursion, rows: _Rows, at: int, place: int) -> str:
        """Take one cell. Gives the state to tell of, if any, or `anew` if another excursion begins here."""
        row, now = rows.first + at, rows.clock.item(at)
        value, evidence = rows.values.item(at, place), rows.evidence.item(at, place)
        stopped = rows.stopped is not None and rows.stopped.item(at, place)
        low, high = excursion.routine.setdefault(int(now % _DAY // _SLOT), rows.routine(at, place))
        expected = min(max(excursion.before, low), high) if low == low else excursion.before
        distance = excursion.side * (_root(value) - _root(expected))
        undone = excursion.moved and -excursion.size <= distance < self.hold * excursion.size
        if excursion.calm_since is not None:
            return self._settle(excursion, rows, at, place, stopped, undone)
        excursion.stopped_rows = excursion.stopped_rows + 1 if stopped else 0
        strength = max(evidence, min(excursion.stopped_rows / self.stop_rows, _NO_DOUBT))
        if excursion.strength < 1 <= strength and row - excursion.first_row > self.onset_rows:
            return "anew"  # A real event is not dated by a slight one that it happens to follow.
        outside = not low <= value <= high if low == low else excursion.moved
        held = excursion.strength >= 1 and outside and distance >= self.hold * excursion.size
        # A window's score may peak after the series is back, and is then evidence of that same move.
        late = undone and excursion.strength < min(strength, 1)
        if not (held or stopped or late or (strength >= self.leave and not undone)):
            rows.correct(at, place, 0.0 if undone else evidence, None)
            is_calm = strength < self.leave
            excursion.calm_rows = excursion.calm_rows + 1 if is_calm else 0
            if excursion.calm_rows >= self.calm_rows + (row == excursion.first_row + self.calm_rows - 1):
                return "back"
            return "open" if row % _REMINDER_ROWS == 0 else ""
        excursion.last_row, excursion.calm_rows = row, 0
        worse = self._note(excursion, rows, at, place, strength, None if late else expected)
        rows.correct(
            at, place, max(strength, min(excursion.strength, 1.0)), excursion if low != low else None
        )
        excursion.began = now if excursion.began is None else excursion.began
        patience = self._setup.accept_after
        if now - excursion.began >= patience.total_seconds() and not (
            stopped and patience == oddflow.Setup().accept_after
        ):
            excursion.calm_since = now
            return "accepted"
        return "open" if worse or row % _REMINDER_ROWS == 0 else ""

    def _note(
        self, excursion: Excursion, rows: _Rows, at: int, place: int, strength: float, expected: float | None
    ) -> bool:
        """Keep an abnormal cell's figures if it is the worst in some way, and say whether it is."""
        value, score, worse = rows.values.item(at, place), rows.scores.item(at), strength > excursion.strength
        if worse:
            if excursion.strength < 1:
                excursion.moved |= rows.moves.item(at, place) >= self.leave or excursion.stopped_rows > 0
            rows.explain(excursion, at, place, self.leave)
        if expected is not None and value == value:
            if not excursion.moved:
                expected = rows.expected(at, place) if worse else excursion.expected
            distance = _root(value) - _root(expected)
            if worse and (excursion.strength < 1 or distance * excursion.side < 0):
                if distance * excursion.side < 0 or not excursion.moved:
                    excursion.side, excursion.size, excursion.observed = (
                        math.copysign(1, distance),
                        0.0,
                        expected,
                    )
                excursion.size = max(excursion.size, abs(distance))
            if excursion.side * (value - excursion.observed) > 0 if excursion.moved else worse:
                excursion.observed, excursion.expected, worse = value, expected, True
        if strength > excursion.strength:
            excursion.strength, excursion.peak_row = strength, rows.first + at
        if score > excursion.score:
            excursion.score, worse = score, True
        return worse

    def _settle(
        self, excursion: Excursion, rows: _Rows, at: int, place: int, stopped: bool, undone: bool
    ) -> str:
        """A cell of a series whose change has been accepted."""
        assert excursion.calm_since is not None
        now, evidence = rows.clock.item(at), rows.evidence.item(at, place)
        excursion.source = ""
        # Its noise has grown with it, and its usual peak has yet to.
        growth = max(_root(rows.values.item(at, place)) / (_root(excursion.expected) or math.inf), 1.0)
        jumps = min(evidence, rows.moves.item(at, place)) >= growth and not undone
        was_lost = _root(excursion.observed) < self.hold * _root(excursion.expected)
        if not was_lost if stopped else jumps:
            return "anew"
        rows.correct(at, place, 0.0, None)
        if stopped or evidence >= self.leave or excursion.calm_since > now:
            excursion.calm_since = now
        return "back" if now - excursion.calm_since >= _DAY else ""


class _Rows:
    """One chunk, as the follower reads it."""

    def __init__(self, scored: oddflow.Scored, calibrated: oddflow.Calibrated, leave: float) -> None:
        results = scored.results
        assert results.evidence is not None
        self._scored, self._calibrated, self._band = scored, calibrated, results.band
        self.first, self.voters, self.scores = results.first_row, list(scored.verdicts), results.score
        self.clock = rows_and_seconds(scored.table, self.first)[1]
        self.values, self.moves, self.evidence = calibrated.values, calibrated.moves, results.evidence
        if scored.by_vote:  # Each alarm is recorded, however weak.
            alarms = np.flatnonzero(results.alarm)
            main = alarms, (self.evidence[alarms] + 1e-9 * self.moves[alarms]).argmax(axis=1)
            self.evidence[main] = np.maximum(self.evidence[main], leave)
        self.starts = self.evidence >= leave
        if scored.by_vote:  # The cause of an alarm may lie a few rows before it.
            self.starts |= self.moves >= 1
        self.stopped = calibrated.stopped
        if self.stopped is not None and self.stopped.any():
            read = np.zeros(len(scored.table.columns), bool)
            for name in self.voters:
                reads = scored.reads(results.detectors.index(name))
                read |= True if reads is None else reads
            self.stopped = self.stopped & read & (results.status != 1)[:, None]
            self.starts |= self.stopped

    def routine(self, at: int, place: int) -> tuple[float, float]:
        if (routine := self._calibrated.routine) is None:
            return math.nan, math.nan
        return routine[0].item(at, place), routine[1].item(at, place)

    def excursion(self, at: int, place: int) -> Excursion:
        value, row = self.values.item(at, place), self.first + at
        moved = self.moves.item(at, place) >= self.evidence.item(at, place) / 2
        before = self._calibrated.level.item(at, place) if moved else self.expected(at, place)
        before = before if before == before else 0.0
        value = value if value == value else before
        distance = _root(value) - _root(before)
        figures = value, before, math.copysign(1, distance), abs(distance), self.moves.item(at, place) >= 1
        return Excursion(row, self.clock.item(at), before, row, row, *figures)

    def expected(self, at: int, place: int) -> float:
        """By the detector with the most evidence, if it says; else the series' level."""
        evidence, level = self._calibrated.evidence, self._calibrated.level.item(at, place)
        leader = max(self.voters, key=lambda name: evidence[name].item(at, place))
        if (cells := self._scored.verdicts[leader].expected) is None:
            return float(level)
        expected, value = cells.item(at, place), self.values.item(at, place)
        # Of a counter it may have expected a reading.
        return float(
            expected
            if abs(expected - value) <= abs(expected - self._scored.table.values.item(at, place))
            else level
        )

    def explain(self, excursion: Excursion, at: int, place: int, leave: float) -> None:
        """Say who agrees on this cell, and why it counts."""
        each = {name: self._calibrated.evidence[name].item(at, place) for name in self.voters}
        leader = max(each, key=each.__getitem__)
        agree = [
            name
            for name, own in each.items()
            if own > 0 and own >= min(each[leader], max(leave, each[leader] / 4))
        ]
        excursion.detectors = [name for name in self.voters if name in agree or name in excursion.detectors]
        excursion.kind = "" if excursion.moved else self._scored.departure_kinds.get(leader, "")
        own = self._scored.verdicts[leader].expected is not None
        times = self._calibrated.peaks * (each[leader] if own else self.moves.item(at, place))
        if excursion.stopped_rows:
            reason = "it is hardly ever at zero"
        elif own or times >= 1:
            reason = f"{float(f'{times:.2g}'):,g} times its usual peak deviation"
        else:
            reason = "the score is unusual" if excursion.strength else excursion.note.partition(";")[0]
        who = f"{', '.join(agree[:-1])} and {agree[-1]} agree" if len(agree) > 1 else f"seen by {leader}"
        excursion.note = f"{reason or 'the score is unusual'}; {who}" if agree else reason

    def correct(self, at: int, place: int, evidence: float, holding: Excursion | None) -> None:
        """What is drawn: a series that is away is abnormal, and its band does not follow it."""
        self.evidence[at, place] = evidence
        if holding is not None and self._band is not None and self._band[0].flags.writeable:
            low, high = self._band
            half = (high.item(at, place) - low.item(at, place)) / 2
            low[at, place], high[at, place] = holding.before - half, holding.before + half


def _root(value: float) -> float:
    return math.copysign(math.sqrt(abs(value)), value)


def _departure(excursion: Excursion, row: int, name: str, state: str) -> oddflow.Departure:
    rows = excursion.first_row, excursion.last_row, excursion.peak_row
    figures = excursion.strength, excursion.observed, excursion.expected
    return oddflow.Departure(
        row, name, state, *rows, *figures, excursion.kind, excursion.note, tuple(excursion.detectors)
    )
