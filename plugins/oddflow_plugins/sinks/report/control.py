"""What operators have said: acknowledgements, mutes and lessons, and what they do to an incident."""

from __future__ import annotations

import json
import math
import os
import re
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import attrs

import oddflow
from oddflow_plugins.sinks.report.lessons import Lessons, Move, moves_of

FORMAT = 1
MOST_ENTRIES = 1000
"""Of each sort. Every incident is held against every mute, and the whole file is written at each change."""

_MOST_NAMES, _LONGEST_TEXT = 100, 500
_LISTS, _TEXTS = ("series", "hosts", "kinds"), ("start", "end", "duration", "zone", "comment")
_CHOICES = {"only": ("rises", "falls"), "severity": oddflow.Incident.SEVERITIES, "mute": (True,)}
_UNITS = {"s": 1, "m": 60, "h": 3600, "d": 86400, "w": 604800}

Entry = dict[str, Any]
"""A JSON object, as the file and the API have it."""


class RefusedError(ValueError):
    """A request that cannot be carried out. Its message is for whoever made it."""


@attrs.frozen
class Mute:
    start: datetime
    end: datetime
    rule: oddflow.Rule
    """What it is about and what it does, with no window."""

    @staticmethod
    def of(entry: Entry) -> Mute:
        keys = {key: entry[key] for key in ("only", "min_size", "severity") if key in entry}
        names: dict[str, Any] = {key: tuple(entry.get(key, ())) for key in _LISTS}
        rule = oddflow.Rule(**names, **keys, mute=entry.get("mute", not keys))
        return Mute(datetime.fromisoformat(entry["start"]), datetime.fromisoformat(entry["end"]), rule)

    def holds(self, moment: datetime | None) -> bool:
        return moment is not None and self.start <= moment < self.end


@attrs.frozen
class Orders:
    """The content of the file, each sort by its id. It is replaced and never changed."""

    acknowledged: Mapping[int, Entry] = attrs.Factory(dict)
    """By the incident's id."""
    mutes: Mapping[int, Entry] = attrs.Factory(dict)
    expected: Mapping[int, Entry] = attrs.Factory(dict)
    next_id: int = 1


class Control:
    """Safe in any thread. A change is on disk when its method returns, and is not made if that fails."""

    def __init__(self, path: Path, margin: float) -> None:
        self._path, self._margin = path, margin
        self._writing = threading.Lock()
        self.version = 0
        try:
            self._adopt(_read(path))
        except (ValueError, LookupError, TypeError, OSError) as error:
            raise oddflow.InputError(
                f"{path}: the mutes and lessons in it cannot be read ({error}). Mend it, or remove it."
            ) from error

    def applied(self, incident: oddflow.Incident) -> oddflow.Incident:
        """A mute holds while the clock is in its window, and for rows of that time that are read later."""
        orders, mutes, lessons = self._state
        details, muted, severity = {}, incident.muted, incident.severity
        now = datetime.now(UTC)
        latest = datetime.fromisoformat(incident.end) if mutes and isinstance(incident.end, str) else None
        if rules := {
            str(id): mute.rule for id, mute in mutes.items() if mute.holds(now) or mute.holds(latest)
        }:
            ruled = oddflow.Rule.apply(rules, attrs.evolve(incident, details={}))
            if used := ruled.details.get("rules"):
                details["mutes"], muted, severity = list(map(int, used)), ruled.muted, ruled.severity
        if used := lessons.covering(incident):
            details["expected"], muted = used, True
        if (seen := orders.acknowledged.get(incident.id)) is not None:
            details["acknowledged_at"] = seen["created"]
        if not details:
            return incident
        return attrs.evolve(
            incident,
            muted=muted,
            severity=severity,
            acknowledged=seen is not None,
            details={**incident.details, **details},
        )

    @property
    def orders(self) -> Orders:
        return self._state[0]

    def mutes_in_force(self) -> list[int]:
        now = datetime.now(UTC)
        return [id for id, mute in self._state[1].items() if mute.holds(now)]

    def acknowledge(self, incident: int, body: Entry) -> None:
        entry = {"id": incident, "created": _now(), **_comment(body)}

        def added(orders: Orders) -> Orders:
            latest = list({**orders.acknowledged, incident: entry}.items())[-MOST_ENTRIES:]
            return (
                orders if incident in orders.acknowledged else attrs.evolve(orders, acknowledged=dict(latest))
            )

        self._change(added)

    def mute(self, body: Entry) -> Entry:
        entry = _checked_mute(body)

        def added(orders: Orders) -> Orders:
            now = datetime.now(UTC)
            # Those that have ended stay on view until their room is needed.
            ended = [id for id, mute in self._state[1].items() if mute.end <= now]
            room = ended[:1] if len(orders.mutes) >= MOST_ENTRIES else []
            return _with(_without(orders, "mutes", room), "mutes", entry)

        return [*self._change(added).mutes.values()][-1]

    def expect(self, incident: oddflow.Incident, body: Entry) -> None:
        """A second word on the same incident replaces the first, since it may have grown."""
        moves = [move._asdict() for move in moves_of(incident)]
        entry = {"incident": incident.id, "summary": incident.summary, "moves": moves, **_comment(body)}
        self._change(
            lambda orders: _with(
                _without(orders, "expected", self.lessons_of(incident.id)), "expected", entry
            )
        )

    def lessons_of(self, incident: int) -> list[int]:
        return [id for id, lesson in self.orders.expected.items() if lesson["incident"] == incident]

    def undo(self, sort: str, ids: list[int]) -> None:
        self._change(lambda orders: _without(orders, sort, ids))

    def forget_incidents(self) -> None:
        """A new stream numbers its incidents anew. Mutes and lessons are about the network, and stay."""
        lessons = {id: lesson | {"incident": None} for id, lesson in self.orders.expected.items()}
        self._change(lambda orders: attrs.evolve(orders, acknowledged={}, expected=lessons))

    def _change(self, changed: Callable[[Orders], Orders]) -> Orders:
        with self._writing:
            if (orders := changed(self.orders)) != self.orders:
                _write(self._path, orders)
                self._adopt(orders)
            return orders

    def _adopt(self, orders: Orders) -> None:
        lessons = Lessons(self._margin)
        for id, lesson in orders.expected.items():
            lessons.add(id, (Move(**move) for move in lesson["moves"]))
        # One assignment, so that a reader needs no lock.
        self._state = orders, {id: Mute.of(entry) for id, entry in orders.mutes.items()}, lessons
        self.version += 1


def _with(orders: Orders, sort: str, entry: Entry) -> Orders:
    entries, id = getattr(orders, sort), orders.next_id
    if len(entries) >= MOST_ENTRIES:
        raise RefusedError(f"/api/{sort} has {MOST_ENTRIES:,} entries, which is the limit. Remove some.")
    more: dict[str, Any] = {sort: {**entries, id: {"id": id, **entry, "created": _now()}}}
    return attrs.evolve(orders, next_id=id + 1, **more)


def _without(orders: Orders, sort: str, ids: list[int]) -> Orders:
    rest: dict[str, Any] = {sort: {id: entry for id, entry in getattr(orders, sort).items() if id not in ids}}
    return attrs.evolve(orders, **rest)


def _read(path: Path) -> Orders:
    if not path.exists():
        return Orders()
    saved = json.loads(path.read_bytes())
    if saved["format"] > FORMAT:
        raise oddflow.InputError(f"{path}: a later release of oddflow wrote it. Install that one.")
    sorts = ("acknowledged", "mutes", "expected")
    return Orders(
        **{sort: {row["id"]: row for row in saved[sort]} for sort in sorts}, next_id=saved["next_id"]
    )


def _write(path: Path, orders: Orders) -> None:
    sorts = {sort: [*getattr(orders, sort).values()] for sort in ("acknowledged", "mutes", "expected")}
    partial = path.with_suffix(".partial")
    with partial.open("w", encoding="ascii") as file:
        file.write(json.dumps({"format": FORMAT, "next_id": orders.next_id, **sorts}))
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


def _checked_mute(body: Entry) -> Entry:
    """A rule's keys, with `start` and `end` as moments in UTC.

    >>> _checked_mute({"series": "r1/*", "start": "2026-03-01 22:00", "duration": "90m", "zone": "CET"})
    {'series': ['r1/*'], 'start': '2026-03-01T21:00:00Z', 'end': '2026-03-01T22:30:00Z'}
    """
    entry = {key: _checked(key, value) for key, value in body.items() if value is not None}
    try:
        zone = ZoneInfo(entry.pop("zone", "UTC"))
    except (LookupError, ValueError, OSError):
        raise RefusedError('zone: write a time zone such as "Europe/Amsterdam".') from None
    if ("end" in entry) == ("duration" in entry):
        raise RefusedError('end: a mute has an end. Give either `end` or a `duration` such as "2h".')
    start = _moment("start", entry.get("start", _now()), zone)
    end = _moment("end", entry["end"], zone) if "end" in entry else _after(start, entry.pop("duration"))
    if end <= start:
        raise RefusedError(f"end: it must be later than {'`start`' if 'start' in entry else 'now'}.")
    entry |= {"start": _text(start), "end": _text(end)}
    try:
        Mute.of(entry)
    except ValueError as error:
        raise RefusedError(str(error)) from None
    return entry


def _checked(key: str, value: Any) -> Any:
    def is_text(text: Any) -> bool:
        return isinstance(text, str) and len(text) <= _LONGEST_TEXT

    if key in _LISTS:
        value = [value] if isinstance(value, str) else value
        # An empty list is refused, because it would mute everything.
        valid = isinstance(value, list) and 0 < len(value) <= _MOST_NAMES and all(map(is_text, value))
        wanted = f"a list of 1 to {_MOST_NAMES} texts, each of at most {_LONGEST_TEXT} characters"
    elif key in _TEXTS:
        valid, wanted = is_text(value), f"a text of at most {_LONGEST_TEXT} characters"
    elif key in _CHOICES:
        valid, wanted = value in _CHOICES[key], " or ".join(map(json.dumps, _CHOICES[key]))
    elif key == "min_size":
        valid, wanted = type(value) in (int, float) and 0 < value < math.inf, "a number above 0"
    else:
        keys = ", ".join((*_LISTS, *_TEXTS, *_CHOICES, "min_size"))
        raise RefusedError(f"{key[:50]}: a mute has no such key. It has {keys}.")
    if not valid:
        raise RefusedError(f"{key}: give {wanted}.")
    return value


def _comment(body: Entry) -> Entry:
    return {"comment": _checked("comment", body["comment"])} if body.get("comment") else {}


def _moment(key: str, text: str, zone: ZoneInfo) -> datetime:
    try:
        moment = datetime.fromisoformat(text)
        moment = (moment if moment.tzinfo else moment.replace(tzinfo=zone)).astimezone(UTC)
    except (ValueError, OverflowError):
        raise RefusedError(
            f'{key}: write a date and a time, as in "2026-03-01 22:00". A window that recurs is a rule of '
            "the manifest."
        ) from None
    return moment


def _after(start: datetime, duration: str) -> datetime:
    if match := re.fullmatch(r"([0-9]{1,4}(?:\.[0-9]+)?) ?([smhdw])", duration):
        with suppress(OverflowError):
            return start + timedelta(seconds=float(match[1]) * _UNITS[match[2]])
    raise RefusedError('duration: write it as in "30m", "2h" or "7d".')


def _text(moment: datetime) -> str:
    return moment.isoformat().replace("+00:00", "Z")


def _now() -> str:
    return _text(datetime.now(UTC).replace(microsecond=0))
