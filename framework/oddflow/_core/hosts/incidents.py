"""Joins findings into incidents, and closes them when the records have gone on without them."""

from __future__ import annotations

import bisect
import functools
import ipaddress
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from datetime import timedelta
from typing import Any

import attrs
import numpy as np

from oddflow._core.contract.data import Integers
from oddflow._core.contract.findings import Finding
from oddflow._core.contract.journal import Journal
from oddflow._core.contract.results import Incident, iso_times
from oddflow._core.contract.stateful import Stateful
from oddflow._input.binning.clock import NEVER, microsecond_of, reached

FIRST_ID = 10**9
"""Far above the numbers of rows, which the other incidents go by."""

_MOST_OPEN = 1000
_MOST_SUBJECTS = 12
_NEWS_INTERVAL = 30 * 10**6


class HostIncidents(Stateful):
    """Times are microseconds. The incidents that it gives have no row numbers yet."""

    transient = ("_journal", "_first_due")

    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self.open: dict[int, dict[str, Any]] = {}
        """By id: the fields of the incident, and under `_` names what decides its fate."""
        self.made = 0
        self.previous: Integers = np.full(2, NEVER)
        self.clock = NEVER
        self._first_due = NEVER
        """No open incident ends before this."""

    def take(self, starts: Integers, findings: Sequence[tuple[str, Finding]]) -> list[Incident]:
        """`findings` have their detectors' names, and are in the order of their records."""
        # One stray time closes nothing: two of three neighbouring records must have got there.
        times, self.previous = reached(self.previous, starts)
        closed: list[Incident] = []
        done, directory = 0, _Directory(self.open if findings else {})
        for name, finding in findings:
            if finding.record > done:
                closed += self._close(int(times[done : finding.record].max()))
                done = finding.record
            self._add(name, finding, int(starts[finding.record]), directory)
        closed += self._close(int(times[done:].max()))
        return closed + self._news()

    def idle(self, seconds: float) -> list[Incident]:
        return self._close(self.clock + round(seconds * 10**6))

    def finish(self) -> list[Incident]:
        return self._close(-NEVER)

    def _close(self, clock: int) -> list[Incident]:
        self.clock = clock
        if clock <= self._first_due:
            return []
        over = sorted((one["_until"], id) for id, one in self.open.items() if one["_until"] < clock)
        closed = [_incident(self.open.pop(id), "closed") for _, id in over]
        self._first_due = min((one["_until"] for one in self.open.values()), default=-NEVER)
        return closed

    def _news(self) -> list[Incident]:
        """Those that are new or worse, and now and then those that go on."""
        news = []
        for one in self.open.values():
            gist = [one["severity"], one["kind"], len(one["subjects"])]
            told_gist, told_score, told_end = one["_told"]
            if (
                gist != told_gist
                or one["score"] > 2 * told_score > 0
                or one["end"] >= told_end + _NEWS_INTERVAL
            ):
                one["_told"] = gist, one["score"], one["end"]
                news.append(_incident(one, "open"))
        return news

    def _add(self, name: str, finding: Finding, time: int, directory: _Directory) -> None:
        end = time if finding.end is None else microsecond_of(finding.end)
        start = end if finding.start is None else microsecond_of(finding.start)
        subjects = [dict(one) for one in finding.subjects]
        hosts = {str(one["value"]) for one in subjects if not str(one["field"]).endswith("_port")}
        if (one := directory.home(finding, hosts)) is None:
            if len(self.open) >= _MOST_OPEN:
                self._journal.count(name, "dropped_findings")
                self._journal.notice(
                    f"{name}: {_MOST_OPEN:,} incidents are open, and further ones are left out."
                )
                return
            id, self.made = FIRST_ID + self.made, self.made + 1
            one = self.open[id] = {"id": id, "start": start, "end": end, "detectors": [], "subjects": []}
            one |= {
                "details": {},
                "_main": subjects[0]["value"],
                "_until": end,
                "_rank": None,
                "_told": (None, 0.0, end),
            }
            directory.note_new(one)
        one["end"] = max(one["end"], end)
        one["_until"] = max(one["_until"], end + finding.quiet // timedelta(microseconds=1))
        self._first_due = min(self._first_due, one["_until"])
        one["detectors"] = list(dict.fromkeys([*one["detectors"], name]))
        # A limit is the user's own word. Otherwise the first kind stays, as scores differ by kind.
        rank = Incident.SEVERITIES.index(finding.severity), finding.kind == "limit", finding.kind != "anomaly"
        same = one["_rank"] == rank and (one["kind"], one["_leader"]) == (finding.kind, name)
        if one["_rank"] is None or rank > one["_rank"] or (same and finding.score >= one["score"]):
            one |= {key: getattr(finding, key) for key in ("kind", "severity", "summary")}
            one |= {"score": float(finding.score), "_peak": end, "_rank": rank, "_leader": name}
            one["contributors"] = [vars(contributor).copy() for contributor in finding.contributors]
            one["details"] = {f"{name}.{key}": value for key, value in finding.details.items()}
            one["_hosts"] = sorted(hosts)
            directory.note_hosts(one)
            one["subjects"] = _joined(subjects, one["subjects"])
        else:
            one["subjects"] = _joined(one["subjects"], subjects)


class _Directory:
    """Finds the open incident that a finding belongs to, without trying them all.

    It lasts for one batch and forgets nothing, so it checks what it finds.
    """

    def __init__(self, open: Mapping[int, dict[str, Any]]) -> None:
        self._open = open
        self._by_name: defaultdict[str | None, set[int]] = defaultdict(set)
        self._by_address = sorted((_span(one["_main"])[0], id) for id, one in open.items())
        for one in open.values():
            self.note_hosts(one)

    def note_new(self, one: dict[str, Any]) -> None:
        bisect.insort(self._by_address, (_span(one["_main"])[0], one["id"]))

    def note_hosts(self, one: dict[str, Any]) -> None:
        """A finding must name the main subject or all the hosts, so any one of those will find it."""
        self._by_name[main := one["_main"]].add(one["id"])
        if main not in one["_hosts"]:
            self._by_name[min(one["_hosts"], default=None)].add(one["id"])

    def home(self, finding: Finding, hosts: set[str]) -> dict[str, Any] | None:
        """The oldest that fits."""
        main = finding.subjects[0]["value"]
        ids = {id for name in (main, None, *hosts) for id in self._by_name.get(name, ())}
        if "/" in str(main):
            first, end = (bisect.bisect(self._by_address, (edge,)) for edge in _span(main))
            ids.update(id for _, id in self._by_address[first:end])
        candidates = (self._open[id] for id in sorted(ids) if id in self._open)
        return next((one for one in candidates if _belongs(finding, hosts, one)), None)


def _belongs(finding: Finding, hosts: set[str], one: dict[str, Any]) -> bool:
    main = finding.subjects[0]["value"]
    if main == one["_main"] or hosts == set(one["_hosts"]):
        return True
    if finding.kind != one["kind"]:
        return False
    return hosts > set(one["_hosts"]) or ("/" in main and _is_within(one["_main"], main))


def _is_within(host: str, prefix: str) -> bool:
    first, end = _span(prefix)
    return "/" not in str(host) and first <= _span(host)[0] < end


@functools.lru_cache(2 * _MOST_OPEN)
def _span(subject: str) -> tuple[int, int]:
    """The addresses of a host or prefix as a range of numbers, IPv6 above IPv4. Other text has none."""
    try:
        network = ipaddress.ip_network(subject)
    except ValueError:
        return -1, -1
    first = network.version << 128 | int(network.network_address)
    return first, first + network.num_addresses


def _joined(first: Sequence[dict[str, Any]], then: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """A host keeps the role that it has in `first`."""
    known = {one["value"] for one in first}
    return [*first, *(one for one in then if one["value"] not in known)][: max(_MOST_SUBJECTS, len(first))]


def _incident(one: dict[str, Any], state: str) -> Incident:
    start, end = iso_times(np.array([one["start"], one["end"]], "datetime64[us]"))
    fields = {key: value for key, value in one.items() if not key.startswith("_")}
    fields["importance"] = min(3 + math.log2(max(one["score"], 1)), 30)
    # Until its rows are known, these hold the times.
    rows = {"first_row": one["start"], "last_row": one["end"], "peak_row": one["_peak"]}
    return attrs.evolve(Incident.from_dict(fields | rows), start=start, end=end, state=state)  # type: ignore[arg-type]
