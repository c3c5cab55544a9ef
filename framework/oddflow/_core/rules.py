"""The manifest's rules, applied to each incident on its way to the sinks. They keep no state."""

from __future__ import annotations

import ipaddress
from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime
from fnmatch import fnmatchcase

import attrs

from oddflow._core.contract.journal import Journal
from oddflow._core.contract.results import Incident, Severity
from oddflow._core.manifest.rules import Rule

_FALLS = ("fall", "outage", "silence")


def apply_rules(incident: Incident, rules: Mapping[str, Rule], journal: Journal) -> Incident:
    """The incident with its severity and `muted` as the rules have them, and their names in its details.

    Each of its main subjects is judged alone and the worst decides, so that a link under maintenance
    cannot hide another that fails with it.
    """
    current = {name: rule for name, rule in rules.items() if _in_force(name, rule, incident, journal)}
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


def _in_force(name: str, rule: Rule, incident: Incident, journal: Journal) -> bool:
    if rule.kinds and incident.kind not in rule.kinds:
        return False
    if not rule.has_window:
        return True
    if isinstance(incident.start, str) and isinstance(incident.end, str):
        return rule.covers(datetime.fromisoformat(incident.start), datetime.fromisoformat(incident.end))
    journal.notice(f"rules.{name}: the input has no times, so its window never applies.")
    return False


def _subject_groups(incident: Incident) -> list[list[str]]:
    """Their values by field and role, such as the victims and the attackers. The main group comes first."""
    groups: dict[tuple[str, str], list[str]] = {}
    for subject in incident.subjects:
        groups.setdefault((subject["field"], subject["role"]), []).append(subject["value"])
    return list(groups.values()) or [[one.column for one in incident.contributors[:1]] or [""]]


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
    own = [one for one in incident.contributors if one.column == target]
    change = next((one.observed - one.expected for one in own or incident.contributors), None)
    if rule.min_size and change is not None and abs(change) < rule.min_size:
        return True
    falls = change < 0 if change else incident.kind in _FALLS
    return rule.only == ("rises" if falls else "falls")
