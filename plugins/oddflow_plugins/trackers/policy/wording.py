"""An incident's kind and summary."""

from __future__ import annotations

from collections.abc import Sequence

import oddflow
from oddflow_plugins.trackers.policy.ports import FAULTS, is_outage, port_of

EVERYTHING = ""
"""Stands for the series in a departure of the whole table."""

_PREFIXES = ((1e15, "P"), (1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k"))
_UNITS = ((172800, 86400, "days"), (5400, 3600, "h"), (90, 60, "min"), (0, 1, "s"))
_NAMED = 2
_LONGEST_DESCRIPTION = 64
_BITS_A_SECOND = {"b/s": 1.0, "kb/s": 1e3, "Mb/s": 1e6, "Gb/s": 1e9, "B/s": 8.0}
_VERBS = {
    "silence": "went silent",
    "saturation": "is full",
    "down": "is down",
    "flapping": "is flapping",
    "errors": "has errors",
}


def kind_of(departure: oddflow.Departure) -> str:
    if departure.kind or departure.observed == departure.expected:
        return departure.kind or "anomaly"
    return "rise" if departure.observed > departure.expected else "outage" if is_outage(departure) else "fall"


def amount(value: float, digits: int = 3) -> str:
    """
    >>> amount(81_234_000_000), amount(999_999), amount(0.012345), amount(1500)
    ('81.2G', '1M', '0.0123', '1.5k')
    """
    value = float(f"{value:.{digits}g}")
    for size, prefix in _PREFIXES:
        if size <= abs(value) < 1000 * size:
            return f"{value / size:.{digits}g}{prefix}"
    return f"{value + 0.0:.{digits}g}"


def duration(seconds: float) -> str:
    _, length, unit = next(scale for scale in _UNITS if seconds >= scale[0])
    return f"{float(f'{seconds / length:.2g}'):g} {unit}"


def summary(
    members: Sequence[tuple[oddflow.Departure, oddflow.Series]], whole: str | None, lasted: str | None
) -> str:
    """`members` come in order of importance. `whole` says what befell more than a series, if anything did."""
    (lead, about), others = members[0], members[1:]
    if whole:
        others = [other for other in others if other[0].kind in FAULTS and other[1].port]
    if about.port and lead.kind in ("down", "flapping"):  # That its traffic fell goes without saying.
        others = [
            other for other in others if port_of(other[1]) != port_of(about) or other[0].kind == "errors"
        ]
    text = whole or _clause(lead, about)
    text += f" for {lasted}" if lasted and about.measure != "uptime" else ""
    if others:
        # One that moved the other way is always named, since it says where the traffic went.
        rose = lead.observed > lead.expected
        rest = sorted(others[1:], key=lambda other: (other[0].observed > other[0].expected) == rose)
        moves = [f"{_name(*other)} {_verb(*other)}" for other in [others[0], *rest][:_NAMED]]
        more = len(others) - len(moves)
        text += f"; {', '.join(moves)}" + (f" and {more:,} more series changed" if more else "")
    text += f" ({lead.note})" if lead.note else ""
    return text + ("; accepted as the new normal" if lead.state == "accepted" else "")


def _name(member: oddflow.Departure, about: oddflow.Series) -> str:
    """Such as `edge1 xe-0/0/0 (transit) in`."""
    if about.measure == "uptime" and member.kind == "down":
        return about.device
    if not about.port:
        return member.column
    described = about.description and f"({about.description[:_LONGEST_DESCRIPTION]})"
    measure = "" if about.measure == "traffic" or member.kind in FAULTS else about.measure
    way = "" if member.kind in ("errors", "flapping") else about.direction
    rest = (way, measure) if about.measure else (member.column.rpartition("/")[2],)
    return " ".join(filter(None, (about.device, about.port, described, *rest)))


def _verb(member: oddflow.Departure, about: oddflow.Series) -> str:
    if about.measure == "uptime" and member.kind == "down":
        return "restarted"
    return _VERBS.get(member.kind) or ("rose" if member.observed > member.expected else "fell")


def _clause(member: oddflow.Departure, about: oddflow.Series) -> str:
    name, observed, expected = _name(member, about), member.observed, member.expected
    if member.kind == "silence":
        return f"No data from {name}"
    if member.kind == "saturation" and about.capacity:
        return f"{name} is at {observed / about.capacity:.0%} of {_quantity(about.capacity, about, 3)}"
    if member.kind == "errors" and about.port:
        way = f"{about.direction}put " * bool(about.direction)
        return f"{name} has {amount(observed)} {way}errors a second"
    if member.kind in FAULTS:
        return f"{name} {_verb(member, about)}"
    expected = expected if abs(expected) > 1e-6 * abs(observed) else 0.0  # What is left of a level.
    observed = observed if abs(observed) > 1e-12 * abs(expected) else 0.0  # And of a running mean.
    if observed == expected:
        return "The traffic is unusual, in no series in particular"
    digits = next(
        (digits for digits in range(3, 9) if amount(observed, digits) != amount(expected, digits)), 3
    )
    before, now = _quantity(expected, about, digits), _quantity(observed, about, digits)
    if about.capacity and expected < observed <= about.capacity:
        now += f", {observed / about.capacity:.0%} of its capacity"
    if member.kind == "relation":
        return f"{name} no longer moves with the other series, at {now} instead of {before}"
    return f"{name} {_verb(member, about)} from {before} to {now}"


def _quantity(value: float, about: oddflow.Series, digits: int) -> str:
    """Traffic is in bits a second, as capacities are, wherever its unit is known.

    >>> _quantity(1.25e9, oddflow.Series(unit="B/s"), 3), _quantity(1.25e9, oddflow.Series(), 3)
    ('10 Gb/s', '1.25G')
    """
    if not value or about.unit not in _BITS_A_SECOND:
        return amount(value, digits) + "/s" * bool(value and about.unit == "/s")
    text = amount(value * _BITS_A_SECOND[about.unit], digits)
    return f"{text[:-1]} {text[-1]}b/s" if text[-1].isalpha() else f"{text} b/s"
