"""How well incidents agree with events, judged by the rows at which they open."""

from __future__ import annotations

import bisect
import math
from collections.abc import Iterable

import attrs

from oddflow._core.contract.results import Incident
from oddflow._evaluation.truth import Truth

SLACK_ROWS = 3
"""An incident may open this many rows before or after an event, and still find it."""
_NAB_FALSE_COST = 0.11


@attrs.frozen
class IncidentCounts:
    """Those of several files add up: `sum(counts, IncidentCounts())`. None is a figure with no basis."""

    events: int = 0
    found: int = 0
    incidents: int = 0
    nab_windows: int = 0
    nab_points: float = 0.0
    """Above those of a detector that never alarms. A perfect one gains 2 for each window."""

    def __add__(self, other: IncidentCounts) -> IncidentCounts:
        return IncidentCounts(
            *(a + b for a, b in zip(attrs.astuple(self), attrs.astuple(other), strict=True))
        )

    @property
    def recall(self) -> float | None:
        return _ratio(self.found, self.events)

    @property
    def precision(self) -> float | None:
        return _ratio(self.found, self.incidents)

    @property
    def f1(self) -> float | None:
        return _ratio(2 * self.found, self.events + self.incidents)

    @property
    def nab_score(self) -> float | None:
        """By the standard profile of the Numenta Anomaly Benchmark (Lavin and Ahmad, 2015)."""
        return _ratio(100 * self.nab_points, 2 * self.nab_windows)


def openings_of(incidents: Iterable[Incident]) -> list[int]:
    """The first rows of those that would page somebody."""
    return [
        one.first_row
        for one in incidents
        if one.state == "closed" and one.severity != "info" and not one.muted
    ]


def count_incidents(truth: Truth, openings: Iterable[int], first_row: int = 0) -> IncidentCounts:
    """Judge the rows from `first_row` on.

    Each incident finds at most one event, so a second one for the same event is false. One that finds
    nothing and opens beside rows that are not scored is left out.
    """
    events = [event for event in truth.events if event[0] >= first_row]
    unfound, judged = list(events), []
    for row in sorted(row for row in openings if row >= first_row):
        near = [(first, last) for first, last in events if first - SLACK_ROWS <= row <= last + SLACK_ROWS]
        if near or not (truth.labels[max(row - SLACK_ROWS, 0) : row + SLACK_ROWS + 1] < 0).any():
            judged.append(row)
        if new := [event for event in near if event in unfound]:
            unfound.remove(new[0])
    windows = [event for event in truth.events if event[1] >= first_row]
    found = len(events) - len(unfound)
    return IncidentCounts(len(events), found, len(judged), len(windows), _nab_points(windows, judged))


def _nab_points(windows: list[tuple[int, int]], rows: list[int]) -> float:
    """The first opening in a window earns more the earlier it is. Others cost less just after a window."""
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


def _ratio(part: float, whole: float) -> float | None:
    return part / whole if whole else None
