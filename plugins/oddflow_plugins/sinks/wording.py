"""What sinks share about an incident: its rank, and its words."""

from typing import Literal

import oddflow

Severity = Literal["info", "warning", "critical"]


def level(severity: str) -> int:
    """Higher is worse.

    >>> level("critical") > level("warning") > level("info")
    True
    """
    return oddflow.Incident.SEVERITIES.index(severity)


def summary(incident: oddflow.Incident) -> str:
    """Its own, on one line. An incident from a release that gave none is told by its main contributor."""
    fallback = next(iter(causes(incident)), f"Anomaly with score {_figure(incident.score)}")
    return " ".join((incident.summary or fallback).split())


def causes(incident: oddflow.Incident) -> list[str]:
    """A line for each of its main contributors."""
    return [
        f"{' '.join(part.column[:200].split())}: {_figure(part.observed)}, expected {_figure(part.expected)}"
        for part in incident.contributors[:5]
    ]


def period(incident: oddflow.Incident) -> str:
    """
    >>> period(oddflow.Incident(7, "2024-05-01T10:00:00Z", "2024-05-01T10:05:30Z", 7, 8, 7, 4.5, (), ()))
    '2024-05-01 10:00 to 10:05:30 UTC'
    """
    start, end = _moment(incident.start), _moment(incident.end)
    zone = " UTC" * isinstance(incident.start, str)
    if incident.state == "open":
        return f"since {start}{zone}"
    if start == end:
        return f"at {start}{zone}"
    return f"{start} to {end.removeprefix(start[:11]) if zone else end}{zone}"


def _moment(moment: str | int) -> str:
    if isinstance(moment, int):
        return f"row {moment:,}"
    return moment[:19].replace("T", " ").removesuffix(":00")


def _figure(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value:.4g}"
