"""How well incidents, alarms and scores agree with the truth. There is no point adjustment."""

from __future__ import annotations

import bisect
import ipaddress
import itertools
import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import attrs
import numpy as np

from oddflow._core.columns import has_values
from oddflow._core.contract.data import Chunk, Flags, Floats
from oddflow._core.contract.messages import InputError
from oddflow._core.contract.results import Incident
from oddflow._evaluation.truth import Event, Truth, runs_of
from oddflow._evaluation.vus import vus_pr, widest_buffer

_SLACK_ROWS = 3
"""An incident may open this many rows before or after an event, and still find it."""
_EQUAL_RATE = 0.005
_NAB_FALSE_COST = 0.11

RATIOS = {
    "incident_f1": lambda sums: (2 * sums["incidents_right"], sums["incident_events"] + sums["incidents"]),
    "incident_recall": lambda sums: (sums["incidents_right"], sums["incident_events"]),
    "incident_precision": lambda sums: (sums["incidents_right"], sums["incidents"]),
    "false_incidents_per_day": lambda sums: (sums["incidents"] - sums["incidents_right"], sums["days"]),
    "nab_score": lambda sums: (100 * sums["nab_points"], 2 * sums["nab_windows"]),
}
"""Over several files these are ratios of sums, each given here as its numerator and its denominator."""
_MEANS = "false_alarm_rate mean_delay_rows incident_delay_rows average_precision roc_auc vus_pr"
"""These are means over the files that have them. All other measures add up."""


class Outcome(NamedTuple):
    """What one manifest made of the table. `score` is None if none of its detectors scores rows."""

    score: Floats | None
    alarm: Flags
    incidents: list[Incident]
    notices: list[str]


@attrs.frozen(eq=False)
class Basis:
    """What every manifest is judged by."""

    truth: Truth
    counted: Flags
    """The rows that have values and a label, from `first_row` on."""
    first_row: int
    rows_a_day: float | None
    buffer: int
    """For VUS-PR."""

    @staticmethod
    def of(rows: Chunk, truth: Truth, warmup: int) -> Basis:
        present = has_values(rows.values)
        warm = present.cumsum() > warmup
        counted = present & warm & (truth.labels >= 0)
        if not counted.any():
            raise InputError(
                f"No labelled row is left after the warm-up of {warmup:,}. Give a smaller --warmup."
            )
        rows_a_day = None
        if rows.times is not None and len(rows) > 1 and (step := np.median(np.diff(rows.times))):
            rows_a_day = float(np.timedelta64(1, "D") / step)
        return Basis(truth, counted, int(warm.argmax()), rows_a_day, widest_buffer(rows.values[:, 0]))

    def before(self, end: int) -> Basis:
        events = [event for event in self.truth.events if event[1] < end]
        truth = attrs.evolve(self.truth, labels=self.truth.labels[:end], events=events)
        return attrs.evolve(self, truth=truth, counted=self.counted[:end])

    def since(self, row: int) -> Basis:
        return attrs.evolve(self, counted=self.counted & (np.arange(len(self.counted)) >= row), first_row=row)


@attrs.frozen
class Measures:
    """One manifest's figures. None stands where the rows allow no figure.

    Detectors of records score no rows. With those alone, `detected`, `missed` and `false` are of incidents.
    """

    rows: int
    events: int
    detected: int
    """Events with an alarm on one of their rows."""
    missed: int
    false: int
    """Runs of alarms with none on an anomalous row."""
    false_alarm_rate: float | None
    """The share of normal rows that alarm."""
    mean_delay_rows: float | None
    """From a detected event's first scored row to its first alarm."""
    average_precision: float | None
    roc_auc: float | None
    vus_pr: float | None
    equal_false_alarms: int
    detected_at_equal_alarms: int | None
    """Events that the score detects if `equal_false_alarms` normal rows may alarm."""
    incidents: int
    """Those above `info` that no rule mutes."""
    incidents_right: int
    """Those that are the first to open in an event. The others are false."""
    incident_events: int
    """Events that start in the judged rows, even where values are missing."""
    incident_recall: float | None
    incident_precision: float | None
    incident_f1: float | None
    false_incidents_per_day: float | None
    nab_score: float | None
    incident_delay_rows: float | None = None
    """From an event's first row to the one that made its incident known. Hosts' incidents have none."""
    days: float | None = None
    nab_windows: int = 0
    nab_points: float = 0.0
    """Above those of a detector that never alarms. A perfect one gains 2 for each window."""


class Ranking(NamedTuple):
    """The counted rows. One with no score ranks below all others."""

    anomalous: Flags
    score: Floats
    alarm: Flags


def ranked(outcome: Outcome, basis: Basis) -> Ranking:
    assert outcome.score is not None
    score = outcome.score[basis.counted]
    lowest = np.nextafter(score[np.isfinite(score)].min(initial=0), -np.inf)
    anomalous = basis.truth.labels[basis.counted] == 1
    return Ranking(anomalous, np.nan_to_num(score, nan=lowest), outcome.alarm[basis.counted])


def measure(outcome: Outcome, basis: Basis, merge_gap: int, false_alarms: int | None = None) -> Measures:
    """`false_alarms` is for the comparison at equal false alarms: by default, 0.5% of the normal rows."""
    from sklearn.metrics import average_precision_score, roc_auc_score

    truth, counted = basis.truth, basis.counted
    events = [first + np.flatnonzero(counted[first : last + 1]) for first, last in truth.events]
    events = [rows for rows in events if len(rows)]
    allowed = int(_EQUAL_RATE * (truth.labels[counted] == 0).sum()) if false_alarms is None else false_alarms
    figures: dict[str, Any] = dict.fromkeys(attrs.fields_dict(Measures))
    figures |= count_incidents(truth, outcome.incidents, basis.first_row)
    figures.update(rows=(judged := int(counted.sum())), events=len(events), equal_false_alarms=allowed)
    figures["days"] = basis.rows_a_day and judged / basis.rows_a_day
    if outcome.score is None:
        right, opened, known = (figures[name] for name in ("incidents_right", "incidents", "incident_events"))
        return _with_ratios(figures | {"detected": right, "missed": known - right, "false": opened - right})

    anomalous, score, counted_alarm = ranked(outcome, basis)
    alarm = outcome.alarm & counted
    delays = [rows[alarm[rows].argmax()] - rows[0] for rows in events if alarm[rows].any()]
    hit = alarm & (truth.labels == 1)
    normal = np.sort(score[~anomalous])[::-1]
    level = normal[allowed] if allowed < len(normal) else -np.inf
    figures.update(
        detected=len(delays),
        missed=len(events) - len(delays),
        false=sum(not hit[first : last + 1].any() for first, last in runs_of(alarm, merge_gap)),
        false_alarm_rate=_mean(counted_alarm[~anomalous]),
        mean_delay_rows=_mean(delays),
        detected_at_equal_alarms=sum(bool((outcome.score[rows] > level).any()) for rows in events),
    )
    if 0 < anomalous.sum() < len(anomalous):
        figures["average_precision"] = float(average_precision_score(anomalous, score))
        figures["roc_auc"] = float(roc_auc_score(anomalous, score))
        figures["vus_pr"] = vus_pr(anomalous, score, basis.buffer)
    return _with_ratios(figures)


def pooled(files: Sequence[Measures]) -> Measures:
    figures = {}
    for name in attrs.fields_dict(Measures):
        known = [value for measures in files if (value := getattr(measures, name)) is not None]
        figures[name] = sum(known) if known and name not in _MEANS.split() else _mean(known)
    return _with_ratios(figures)


def count_incidents(truth: Truth, incidents: Sequence[Incident], first_row: int) -> dict[str, Any]:
    """Judge those that would page somebody, from `first_row` on, by the rows at which they open.

    Each incident finds at most one event, so a second one for the same event is false. One that finds
    nothing and opens beside rows that are not scored is left out.
    """
    events = [event for event in truth.events if event[0] >= first_row]
    unfound, judged, misnamed, delays = list(events), [], 0, []
    for incident in sorted(incidents, key=lambda incident: incident.first_row):
        pages = incident.state == "closed" and incident.severity != "info" and not incident.muted
        if (row := incident.first_row) < first_row or not pages:
            continue
        near = [(first, last) for first, last in events if first - _SLACK_ROWS <= row <= last + _SLACK_ROWS]
        fitting = [event for event in near if _names_fit(incident, truth.hosts.get(event))]
        if near and not fitting:
            misnamed += 1
        elif near or not (truth.labels[max(row - _SLACK_ROWS, 0) : row + _SLACK_ROWS + 1] < 0).any():
            judged.append(row)
        if new := [event for event in fitting if event in unfound]:
            unfound.remove(new[0])
            if row <= incident.id < len(truth.labels):  # The ids of hosts' incidents are not rows.
                delays.append(max(incident.id - new[0][0], 0))
    windows = [event for event in truth.events if event[1] >= first_row]
    return {
        "incidents": len(judged) + misnamed,
        "incidents_right": len(events) - len(unfound),
        "incident_events": len(events),
        "incident_delay_rows": _mean(delays),
        "nab_windows": len(windows),
        "nab_points": _nab_points(windows, judged) - _NAB_FALSE_COST * misnamed,
    }


def _names_fit(incident: Incident, hosts: set[str] | None) -> bool:
    """If it names hosts or networks, one must be or hold one of the event's. Series name nobody."""
    named = {subject["value"] for subject in incident.subjects if subject["field"].endswith("_ip")}
    if not hosts or not named or named & hosts:
        return True
    for name, host in itertools.product(named, hosts):
        with suppress(ValueError):
            if ipaddress.ip_network(name, False).overlaps(ipaddress.ip_network(host, False)):
                return True
    return False


def _nab_points(windows: list[Event], rows: list[int]) -> float:
    """By the standard profile of the Numenta Anomaly Benchmark (Lavin and Ahmad, 2015).

    The first opening in a window earns more the earlier it is. Others cost less just after a window.
    """
    points, credited = 0.0, set()
    for row in sorted(set(rows)):
        at = bisect.bisect(windows, (row, math.inf)) - 1
        first, last = windows[at] if at >= 0 else (-1, -1)
        if row > last:
            points += _NAB_FALSE_COST * _nab_weight(
                (row - last) / (last - first) if last > first else math.inf
            )
        elif at not in credited:
            credited.add(at)
            points += 1 + _nab_weight((row - last - 1) / (last - first + 1)) / _nab_weight(-1)
    return points


def _nab_weight(position: float) -> float:
    """`position` is in lengths of a window, from its end."""
    return -1.0 if position > 3 else -math.tanh(2.5 * position)


def _with_ratios(figures: dict[str, Any]) -> Measures:
    for name, ratio in RATIOS.items():
        part, whole = ratio(figures)
        figures[name] = part / whole if whole else None
    return Measures(**figures)


def _mean(values: Any) -> float | None:
    return float(np.mean(values)) if len(values) else None
