"""An incident's kind and summary."""

from __future__ import annotations

from collections.abc import Sequence

import oddflow

EVERYTHING = ""
"""Stands for the series in a departure of the whole table."""

_OUTAGE = 0.02
"""The share of the expected value at which a fall is called an outage."""
_PREFIXES = ((1e15, "P"), (1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k"))
_UNITS = ((172800, 86400, "days"), (5400, 3600, "h"), (90, 60, "min"), (0, 1, "s"))
_NAMED = 2


def is_outage(departure: oddflow.Departure) -> bool:
    return 0 <= departure.observed <= _OUTAGE * departure.expected and departure.expected > 0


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


def summary(members: Sequence[oddflow.Departure], whole: str | None, lasted: str | None) -> str:
    """`members` come in order of importance. `whole` names what is silent, if that is more than a series."""
    lead, others = members[0], [] if whole else members[1:]
    text = f"No data from {whole}" if whole else _clause(lead)
    text += f" for {lasted}" if lasted else ""
    if others:
        moves = [f"{member.column} {_verb(member)}" for member in others[:_NAMED]]
        more = len(others) - len(moves)
        text += f"; {', '.join(moves)}" + (f" and {more:,} more series changed" if more else "")
    text += f" ({lead.note})" if lead.note else ""
    return text + ("; accepted as the new normal" if lead.state == "accepted" else "")


def _verb(member: oddflow.Departure) -> str:
    if member.kind == "silence":
        return "went silent"
    return "rose" if member.observed > member.expected else "fell"


def _clause(member: oddflow.Departure) -> str:
    name, observed, expected = member.column, member.observed, member.expected
    if member.kind == "silence":
        return f"No data from {name}"
    expected = expected if abs(expected) > 1e-6 * abs(observed) else 0.0  # What is left of a level.
    if observed == expected:
        return "The traffic is unusual, in no series in particular"
    digits = next(
        (digits for digits in range(3, 9) if amount(observed, digits) != amount(expected, digits)), 3
    )
    before, now = amount(expected, digits), amount(observed, digits)
    if member.kind == "relation":
        return f"{name} no longer moves with the other series, at {now} instead of {before}"
    return f"{name} {_verb(member)} from {before} to {now}"
