"""Joins findings into incidents, and closes them when the records have gone on without them.

Times are microseconds since the epoch.
"""

from __future__ import annotations

import functools
import ipaddress
import math
from collections.abc import Iterable, Sequence
from datetime import timedelta
from typing import Any

import attrs
import numpy as np

import oddflow
from oddflow_plugins.trackers.hosts import evidence

FIRST_ID = 10**9
"""Far above the numbers of rows, which the table's incidents go by."""
MOST_OPEN = 1000
NEVER = -(2**62)

_MICROSECOND = timedelta(microseconds=1)
_MOST_SUBJECTS = 12
_BINS_CHARTED_BEFORE, _MOST_BINS_CHARTED = 10, 1440
_UPDATE_INTERVAL = 30 * 10**6
_LONGEST_LIVE_WAIT = 900 * 10**6
"""For the rows of an incident that is over. An extractor may hold back all the rows of the warm-up."""

Rank = tuple[int, bool, bool]


@attrs.define
class Event:
    """The findings that are one incident. It is worded like the strongest of them, its leader."""

    id: int
    start: int
    end: int
    until: int
    """It closes once the records have passed this."""
    main: str
    """The first subject of its first finding, or the widest prefix that has taken that in."""
    hosts: list[str] = attrs.Factory(list)
    """Those that its leader names."""
    families: list[Any] = attrs.Factory(list)
    subjects: list[Any] = attrs.Factory(list)
    leader: str = ""
    """The detector that gave it."""
    peak: int = NEVER
    peak_score: float = 0.0
    wording: dict[str, Any] = attrs.Factory(dict)
    """The fields of the incident that come from the leader."""
    strongest: dict[str, tuple[Rank, str, float]] = attrs.Factory(dict)
    """By detector: the rank, kind and score of its strongest finding."""
    details: dict[str, dict[str, Any]] = attrs.Factory(dict)
    """By detector: those of its strongest finding."""
    before: dict[str, Any] = attrs.Factory(dict)
    """The traffic of `main` before it began."""
    first_charted: int = 0
    charted: list[list[float]] = attrs.Factory(list)
    """The traffic of `main` in each bin from `first_charted` on."""
    evidence: dict[str, Any] = attrs.Factory(dict)
    told: tuple[Any, float, int] = (None, 0.0, NEVER)
    """Its gist, score and end when it was last told."""

    def add(self, detector: str, finding: oddflow.Finding, end: int) -> bool:
        """True if the finding is its leader now."""
        main = str(finding.subjects[0]["value"])
        wider, narrower = _is_within(self.main, main), _is_within(main, self.main)
        self.end, self.until = max(self.end, end), max(self.until, end + finding.quiet // _MICROSECOND)
        self.families = _joined(self.families, [finding.family])
        # A limit is the user's own word, and any attack says more than a rise.
        severity = oddflow.Incident.SEVERITIES.index(finding.severity)
        rank = severity, finding.kind == "limit", finding.kind not in ("anomaly", "rise")
        subjects = [dict(subject) for subject in finding.subjects]
        if strongest := wider or (not narrower and self._is_strongest(detector, rank, finding)):
            self.strongest[detector] = rank, finding.kind, float(finding.score)
            self.details[detector] = dict(finding.details)
        leads = strongest and (
            wider or self.leader in ("", detector) or rank > self.strongest[self.leader][0]
        )
        if leads:
            # Along a plateau the peak stays at its beginning.
            if finding.kind != self.wording.get("kind") or not 0 < finding.score / 1.1 < self.peak_score:
                self.peak, self.peak_score = end, float(finding.score)
            self.leader, self.hosts = detector, sorted(_hosts(finding))
            self.main = main if wider else self.main
            self.wording = {
                "kind": finding.kind,
                "severity": self.wording.get("severity", "info"),
                "summary": finding.summary,
                "score": float(finding.score),
                "contributors": [vars(contributor).copy() for contributor in finding.contributors],
            }
            self.subjects = _named(subjects, self.subjects)
        else:
            self.subjects = _named(self.subjects, subjects)
        self.details.setdefault(detector, {})
        self._raise_to(finding.severity)
        return leads

    def own_part(self, records: Any) -> Any:
        """The records that have `main` in its field, such as those to a victim. None if there are none."""
        field = next((named["field"] for named in self.subjects if named["value"] == self.main), None)
        if records is None or field not in records.columns:
            return None
        values = map(str, records[field].to_list())
        own = records.filter([value == self.main or _is_within(value, self.main) for value in values])
        return own if len(own) else None

    def absorb(self, other: Event) -> None:
        self.start, self.end = min(self.start, other.start), max(self.end, other.end)
        self.until, self.families = max(self.until, other.until), _joined(self.families, other.families)
        self.subjects = _named(self.subjects, other.subjects)
        for detector, details in other.details.items():
            self.details.setdefault(detector, details)
        self._raise_to(other.wording["severity"])

    def is_like(self, finding: oddflow.Finding) -> bool:
        return finding.kind == self.wording["kind"] and finding.family in self.families

    def take_update(self) -> bool:
        """True once if it is new or worse, and now and then while it goes on."""
        gist, score = (
            [self.wording["severity"], self.wording["kind"], len(self.subjects)],
            self.wording["score"],
        )
        told_gist, told_score, told_end = self.told
        if gist == told_gist and not score > 2 * told_score > 0 and self.end < told_end + _UPDATE_INTERVAL:
            return False
        self.told = gist, score, self.end
        return True

    def _is_strongest(self, detector: str, rank: Rank, finding: oddflow.Finding) -> bool:
        """Within a rank the first kind stays, as the scores of two kinds cannot be compared."""
        if detector not in self.strongest:
            return True
        best, kind, score = self.strongest[detector]
        return rank > best or ((rank, finding.kind) == (best, kind) and finding.score >= score)

    def _raise_to(self, severity: str) -> None:
        self.wording["severity"] = max(
            self.wording["severity"], severity, key=oddflow.Incident.SEVERITIES.index
        )


class Grouping(oddflow.Stateful):
    """A finding joins the oldest open incident that has its first subject, or just the same hosts.

    It also joins one of its own kind and family whose hosts are among its own, or whose prefix holds its
    first subject. A finding about a prefix makes one incident of all such that lie within it.
    """

    state_version = 2
    transient = ("_width", "_live", "_first_due", "_named", "_prefixes", "_given", "_leaders")

    def __init__(self, setup: oddflow.Setup) -> None:
        self._width, self._live = (setup.bin or timedelta(minutes=1)) // _MICROSECOND, setup.live
        self.open: dict[int, Event] = {}
        self.over: list[Event] = []
        """They wait for their rows."""
        self.reservoir = evidence.Reservoir(setup)
        self._leaders: dict[int, tuple[Event, oddflow.Finding, int]] = {}
        """The events that have got a new leader in this batch, with that and its time."""
        self.made = 0
        self.previous = np.full(2, NEVER)
        """The starts of the last two records."""
        self.clock = NEVER
        self.binned_until = NEVER
        """The clock before the latest batch, whose rows may yet be on their way."""
        self.first_bin: int | None = None
        """The bin that row 0 is, by the latest rows."""
        self.rows = 0
        self.changed = False
        self._given: dict[int, oddflow.Incident] = {}
        """The open events that have not changed since they were made incidents."""
        self._index()

    def get_state(self) -> dict[str, Any]:
        events = {"open": self.open.values(), "over": self.over}
        return super().get_state() | {name: [*map(_fields, some)] for name, some in events.items()}

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        self.open = {fields["id"]: Event(**fields) for fields in state["open"]}
        self.over = [Event(**fields) for fields in state["over"]]
        self._index()

    def migrate(self, state: dict[str, Any], version: int) -> dict[str, Any]:
        """Version 1 kept each event as its incident's fields, and its own under names with an underscore."""
        return state | {"open": [*map(_from_version_1, state["open"].values())], "over": []}

    @property
    def has_begun(self) -> bool:
        return bool(self.previous[1] != NEVER)

    @property
    def clock_bin(self) -> int:
        return self.clock // self._width

    @property
    def has_changed(self) -> bool:
        return self.changed or bool(self.over and self._is_due(self.over[0]))

    def take(self, findings: Sequence[tuple[str, oddflow.Finding]], records: oddflow.Records) -> int:
        """Returns how many of the findings had no room."""
        self.reservoir.take(records.frame)
        starts = evidence.microseconds(records.frame["time"])
        # One stray time closes nothing: two of three neighbouring records must have got there.
        recent = np.concatenate([self.previous, starts])
        reached, self.previous = np.minimum(starts, np.maximum(recent[:-2], recent[1:-1])), recent[-2:].copy()
        self.binned_until, done, dropped, touched = self.clock, 0, 0, {}
        for detector, finding in findings:
            if finding.record > done:
                self._advance(int(reached[done : finding.record].max()))
                done = finding.record
            if (event := self._add(detector, finding, int(starts[finding.record]))) is None:
                dropped += 1
            else:
                touched[event.id] = event
        self._advance(int(reached[done:].max()))
        while self._leaders:
            self._describe(*self._leaders.popitem()[1], records)
        for event in touched.values():
            if event.take_update() or not self._live:
                self._given.pop(event.id, None)
                self.changed = True
        return dropped

    def idle(self, seconds: float) -> None:
        self._advance(self.clock + round(seconds * 10**6))
        self.binned_until = self.clock

    def answer(self, results: oddflow.Results | None) -> list[oddflow.Incident]:
        """The incidents that have closed, and all that are open. `results` are the table's next rows."""
        if results is not None and results.times is not None:
            self.rows = results.first_row + len(results)
            self.first_bin = microsecond_of(results.times[-1]) // self._width - self.rows + 1
            self._given = {}
            for event in (*self.over, *self.open.values()):
                self._chart(event, self.first_bin + self.rows)
        closed = []
        while self.over and self._is_due(self.over[0]):
            closed.append(self._incident(self.over.pop(0), "closed"))
        given, events = self._given, (*self.over, *self.open.values())
        self._given = {event.id: given.get(event.id) or self._incident(event, "open") for event in events}
        self.changed = False
        return [*closed, *self._given.values()]

    def _is_due(self, event: Event) -> bool:
        if len(self.over) > 2 * MOST_OPEN or (
            self._live and self.binned_until > event.end + _LONGEST_LIVE_WAIT
        ):
            return True
        return self.first_bin is not None and event.end // self._width < self.first_bin + self.rows

    def _advance(self, clock: int) -> None:
        self.clock = clock
        if clock > self._first_due:
            due = sorted((event.until, id) for id, event in self.open.items() if event.until < clock)
            self.over += [self.open.pop(id) for _, id in due]
            self._index()

    def _index(self) -> None:
        self._first_due = min((event.until for event in self.open.values()), default=-NEVER)
        self._named: dict[Any, set[int]] = {}
        """By a first subject, a set of hosts or one of those: the events that have had it, and may still."""
        self._prefixes: dict[int, Event] = {}
        for event in self.open.values():
            self._note(event)

    def _note(self, event: Event) -> None:
        for name in (event.main, frozenset(event.hosts), *event.hosts[:1]):
            self._named.setdefault(name, set()).add(event.id)
        if "/" in event.main:
            self._prefixes[event.id] = event

    def _add(self, detector: str, finding: oddflow.Finding, time: int) -> Event | None:
        end = time if finding.end is None else microsecond_of(finding.end)
        main = str(finding.subjects[0]["value"])
        if (event := self._home(finding, main)) is None:
            if len(self.open) >= MOST_OPEN:
                return None
            start = end if finding.start is None else microsecond_of(finding.start)
            event = Event(FIRST_ID + self.made, start, end, end, main)
            self.open[event.id], self.made = event, self.made + 1
        earlier = event.main if event.leader else None
        if event.add(detector, finding, end):
            self._leaders[event.id] = event, finding, time
        if event.main != earlier:
            first = max(
                event.start // self._width - _BINS_CHARTED_BEFORE, time // self._width - evidence.BINS_KEPT
            )
            event.first_charted, event.charted = first, []
            event.before = evidence.totals(
                self._traffic(event, event.start // self._width - 1, time, evidence.BINS_BEFORE)
            )
        self._first_due = min(self._first_due, event.until)
        self._note(event)
        return event

    def _traffic(self, event: Event, end: int, now: int, bins: int) -> Any:
        """Of the bins up to `end`, as far as they are surely complete and surely still kept."""
        latest = now // self._width
        first, end = max(end - bins, latest - evidence.BINS_KEPT), min(end, latest - 1)
        return event.own_part(self.reservoir.between(first, end))

    def _describe(self, event: Event, finding: oddflow.Finding, time: int, records: oddflow.Records) -> None:
        """A finding that brings no sample has its host's latest traffic, or at least its own record."""
        if finding.sample is not None:
            during = evidence.complete(sample := finding.sample()).with_columns(sample["weight"])
        else:
            latest = time // self._width - 1
            during = self._traffic(event, latest, time, latest - event.start // self._width)
        if during is None:
            own = evidence.complete(records.frame[finding.record]).with_columns(weight=1e6 / self._width)
            during = event.own_part(own)
        if during is not None:
            units = (main.column.rpartition("/")[2] for main in finding.contributors)
            unit = next((unit for unit in units if unit in evidence.UNITS), "flows")
            event.evidence = evidence.described(event.before, during, unit)

    def _chart(self, event: Event, next_bin: int) -> None:
        first = event.first_charted + len(event.charted)
        end = min(next_bin, event.until // self._width + 1, event.first_charted + _MOST_BINS_CHARTED)
        if first < end and event.first_charted and event.subjects[0]["field"] == "dst_ip":
            event.charted += evidence.by_bin(event.own_part(self.reservoir.ended_in(first, end)), first, end)

    def _course(self, event: Event, origin: int) -> dict[str, Any]:
        first = max(event.first_charted, origin)
        bins = event.charted[first - event.first_charted : event.end // self._width + 1 - event.first_charted]
        unit = event.evidence.get("flows.top", {}).get("unit")
        return evidence.course(bins, unit, _iso(first * self._width), self._width / 1e6) if unit else {}

    def _home(self, finding: oddflow.Finding, main: str) -> Event | None:
        hosts = _hosts(finding)
        ids = {id for name in (main, hosts, *hosts) for id in self._named.get(name, ())}
        fitting = [
            event
            for id in ids
            if (event := self.open.get(id)) is not None
            if event.main == main
            or hosts == {*event.hosts}
            or (hosts > {*event.hosts} > set() and event.is_like(finding))
        ]
        fitting += [
            event
            for event in self._prefixes.values()
            if _is_within(main, event.main) and event.is_like(finding)
        ]
        candidates = self.open.values() if "/" in main else ()
        inner = [event for event in candidates if _is_within(event.main, main) and event.is_like(finding)]
        home = min(fitting or inner, key=lambda event: event.id, default=None)
        for event in inner:
            if home is not None and event is not home:
                home.absorb(self.open.pop(event.id))
                self._prefixes.pop(event.id, None)
                self.changed = True
        return home

    def _incident(self, event: Event, state: str) -> oddflow.Incident:
        origin = event.start // self._width if self.first_bin is None else self.first_bin
        times = {"first_row": event.start, "last_row": event.end, "peak_row": event.peak}
        return oddflow.Incident.from_dict(
            {
                "id": event.id,
                "start": _iso(event.start),
                "end": _iso(event.end),
                **{name: max(time // self._width - origin, 0) for name, time in times.items()},
                **event.wording,
                "detectors": event.details,
                "details": {
                    f"{detector}.{key}": value
                    for detector, details in event.details.items()
                    for key, value in details.items()
                }
                | event.evidence
                | self._course(event, origin),
                "subjects": event.subjects,
                "importance": min(3 + math.log2(max(event.wording["score"], 1)), 30),
                "state": state,
                "origin": "records",
            }
        )


def microsecond_of(time: np.datetime64) -> int:
    return int(time.astype("datetime64[us]").astype(np.int64))


def _iso(time: int) -> str:
    return str(np.datetime64(time, "us")).rstrip("0").rstrip(".") + "Z"


def _fields(event: Event) -> dict[str, Any]:
    return attrs.asdict(event, recurse=False)


def _hosts(finding: oddflow.Finding) -> frozenset[str]:
    return frozenset(
        str(named["value"]) for named in finding.subjects if not named["field"].endswith("_port")
    )


def _joined(first: list[Any], then: Iterable[Any]) -> list[Any]:
    return [*dict.fromkeys([*first, *then])][:_MOST_SUBJECTS]


def _named(first: Sequence[Any], then: Sequence[Any]) -> list[Any]:
    """Subjects. A host keeps the role that it has in `first`."""
    known = {subject["value"] for subject in first}
    further = (subject for subject in then if subject["value"] not in known)
    return [*first, *further][: max(_MOST_SUBJECTS, len(first))]


def _is_within(subject: str, prefix: str) -> bool:
    """Whether an address or prefix is a part of another prefix."""
    if "/" not in prefix or subject == prefix:
        return False
    (first, end), (own_first, own_end) = _span(prefix), _span(subject)
    return first <= own_first < own_end <= end


@functools.lru_cache(4 * MOST_OPEN)
def _span(subject: str) -> tuple[int, int]:
    """The addresses of a host or prefix as a range of numbers, IPv6 above IPv4. Other text has none."""
    try:
        network = ipaddress.ip_network(subject)
    except ValueError:
        return -1, -1
    first = network.version << 128 | int(network.network_address)
    return first, first + network.num_addresses


def _from_version_1(old: dict[str, Any]) -> dict[str, Any]:
    leader = old["_leader"]
    details = {key.removeprefix(f"{leader}."): value for key, value in old["details"].items()}
    return {
        **{name: old[name] for name in ("id", "start", "end", "subjects")},
        **{name: old[f"_{name}"] for name in ("until", "main", "hosts", "leader", "peak", "told")},
        "families": [""],
        "wording": {name: old[name] for name in ("kind", "severity", "summary", "score", "contributors")},
        "strongest": {leader: (old["_rank"], old["kind"], old["score"])},
        "details": {name: details if name == leader else {} for name in old["detectors"]},
    }
