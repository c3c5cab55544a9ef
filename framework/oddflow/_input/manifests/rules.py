"""The `[rules.NAME]` tables: which incidents a rule is about, when, and what it does to them."""

from __future__ import annotations

import ipaddress
import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime, time, timedelta
from fnmatch import fnmatchcase
from functools import cached_property
from typing import Literal, get_args
from zoneinfo import ZoneInfo

import attrs

from oddflow._core.contract.component import param
from oddflow._core.contract.messages import ManifestError
from oddflow._core.contract.results import Incident, Severity
from oddflow._core.manifest.checking import Document, table_at
from oddflow._core.parameters import Folders, Reader

Day = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
Network = ipaddress.IPv4Network | ipaddress.IPv6Network

_DAY = timedelta(days=1)
_FALLS = ("fall", "outage", "silence")


@attrs.frozen(slots=False)
class Rule:
    """A `[rules.NAME]` table. Raises `ValueError` with a message that begins with the key at fault."""

    series: tuple[str, ...] = param((), "Series or nodes that it is about, by name or with * and ?.")
    hosts: tuple[str, ...] = param((), "Addresses or prefixes that it is about.")
    kinds: tuple[str, ...] = param((), 'Kinds of incident that it is about, such as "scan".')
    start: str | None = param(None, 'When it applies: from "2026-03-01 22:00" once, or from "22:00" daily.')
    end: str | None = param(None, "When that window ends, written like `start`.")
    days: tuple[Day, ...] = param((), "The days on which a recurring window starts. Default: all.")
    zone: str = param("UTC", 'The time zone of the window, such as "Europe/Amsterdam".')
    only: Literal["rises", "falls"] | None = param(None, "Mute what goes the other way.")
    min_size: float | None = param(None, "Mute what is nearer than this to its expected value.", gt=0)
    severity: Severity | None = param(None, "Give the incidents this severity.")
    mute: bool = param(False, "Mute them all. A window with no other effect does so too.")

    def __attrs_post_init__(self) -> None:
        _ = self.networks, self._zone, self._edges
        if not (self.mutes_all or self.only or self.min_size or self.severity):
            raise ValueError("mute: this rule does nothing. Give `mute`, `only`, `min_size` or `severity`.")

    @property
    def has_window(self) -> bool:
        return bool(self.start or self.days)

    @property
    def mutes_all(self) -> bool:
        return self.mute or (self.has_window and not (self.only or self.min_size or self.severity))

    @cached_property
    def networks(self) -> list[Network]:
        try:
            return [ipaddress.ip_network(text, strict=False) for text in self.hosts]
        except ValueError as error:
            raise ValueError(f"hosts: {error}. Write addresses, or prefixes such as 192.0.2.0/24.") from None

    @staticmethod
    def apply(rules: Mapping[str, Rule], incident: Incident) -> Incident:
        """The incident with its severity and `muted` as the rules have them, and their names in its details.

        Each of its main subjects is judged alone and the worst decides, so that a link under maintenance
        cannot hide another that fails with it.
        """
        current = {name: rule for name, rule in rules.items() if _in_force(rule, incident)}
        if not current:
            return incident
        targets, *others = _subject_groups(incident)
        paging: list[Severity] = []
        used: set[str] = set()
        for target in targets:
            severity, muted = incident.severity, False
            for name, rule in current.items():
                if any(all(_is_about(rule, value) for value in group) for group in ([target], *others)):
                    mutes = _mutes(rule, incident, target)
                    severity, muted = rule.severity or severity, muted or mutes
                    if mutes or rule.severity:
                        used.add(name)
            if not muted:
                paging.append(severity)
        if not used:
            return incident
        return attrs.evolve(
            incident,
            severity=max(paging, key=Incident.SEVERITIES.index, default=incident.severity),
            muted=incident.muted or not paging,
            details={**incident.details, "rules": [name for name in rules if name in used]},
        )

    def covers(self, first: datetime, last: datetime) -> bool:
        """Whether all of this period is in its window, by the clock on the wall in its zone."""
        at, last = (moment.astimezone(self._zone).replace(tzinfo=None) for moment in (first, last))
        start, end = self._edges
        if isinstance(start, datetime) and isinstance(end, datetime):
            return start <= at and last < end
        assert isinstance(start, time) and isinstance(end, time)
        while True:  # Windows may touch, as Saturday and Sunday do.
            day = at.date() - _DAY * (at.time() < start)
            closes = datetime.combine(day + _DAY * (end <= start), end)
            if at >= closes or (self.days and get_args(Day)[day.weekday()] not in self.days):
                return False
            if last < (at := closes):
                return True

    @cached_property
    def _zone(self) -> ZoneInfo:
        try:
            return ZoneInfo(self.zone)
        except (LookupError, ValueError, OSError):
            raise ValueError(f'zone: {self.zone!r} is not a time zone such as "Europe/Amsterdam".') from None

    @cached_property
    def _edges(self) -> tuple[datetime | time, datetime | time]:
        if (self.start is None) != (self.end is None):
            raise ValueError(f"{'end' if self.end is None else 'start'}: a window needs `start` and `end`.")
        start, end = self._edge("start", self.start), self._edge("end", self.end)
        if type(start) is not type(end):
            raise ValueError("end: give a date in both `start` and `end`, or in neither.")
        if isinstance(start, datetime) and isinstance(end, datetime):
            if self.days:
                raise ValueError('days: they are for a window that recurs. Write `start` as "22:00".')
            if end <= start:
                raise ValueError("end: it must be later than `start`.")
        return start, end

    def _edge(self, key: str, text: str | None) -> datetime | time:
        if text in (None, "24:00"):
            return time()
        assert text is not None
        try:
            if re.fullmatch(r"\d\d?:\d\d(:\d\d)?", text):
                return time.fromisoformat(text.zfill(3 * text.count(":") + 2))
            moment = datetime.fromisoformat(text)
        except ValueError:
            raise ValueError(f'{key}: write "22:00" or "2026-03-01 22:00", not {text!r}.') from None
        return moment.astimezone(self._zone).replace(tzinfo=None) if moment.tzinfo else moment


def _in_force(rule: Rule, incident: Incident) -> bool:
    if rule.kinds and incident.kind not in rule.kinds:
        return False
    if not rule.has_window:
        return True
    if isinstance(incident.start, str) and isinstance(incident.end, str):
        return rule.covers(datetime.fromisoformat(incident.start), datetime.fromisoformat(incident.end))
    return False


def _subject_groups(incident: Incident) -> list[list[str]]:
    """Their values by field and role, such as the victims and the attackers. The main group comes first."""
    groups: dict[tuple[str, str], list[str]] = {}
    for subject in incident.subjects:
        groups.setdefault((subject["field"], subject["role"]), []).append(subject["value"])
    return list(groups.values()) or [[cause.column for cause in incident.contributors[:1]] or [""]]


def _is_about(rule: Rule, value: str) -> bool:
    if not (rule.series or rule.hosts):
        return True
    # Only * and ? are special: brackets are common in the names of interfaces.
    if value and any(fnmatchcase(value, pattern.replace("[", "[[]")) for pattern in rule.series):
        return True
    # A subject is an address or a prefix, or a series that is named after one, as 192.0.2.7/bytes is.
    for text in (value, value.rpartition("/")[0], value.partition("/")[0]) if rule.hosts else ():
        with suppress(ValueError):
            own = ipaddress.ip_network(text, strict=False)
            return any(own[0] in network and own[-1] in network for network in rule.networks)
    return False


def _mutes(rule: Rule, incident: Incident, target: str) -> bool:
    if rule.mutes_all:
        return True
    own = [cause for cause in incident.contributors if cause.column == target]
    change = next((cause.observed - cause.expected for cause in own or incident.contributors), None)
    if rule.min_size and change is not None and abs(change) < rule.min_size:
        return True
    falls = change < 0 if change else incident.kind in _FALLS
    return rule.only == ("rises" if falls else "falls")


def read_rules(folders: Folders, document: Document) -> dict[str, Rule]:
    rules = {}
    for name, table in table_at(document.get("rules", {}), "rules").items():
        key = f"rules.{name}"
        try:
            rules[name] = Rule(**Reader(folders).read(Rule, table_at(table, key), key))
        except ValueError as error:
            raise ManifestError(f"{key}.{error}") from error
    return rules
