"""What "expected" teaches: the series or hosts of an incident, and which way and how far each moved.

It reads only the finished incident, in the table's own units, so it works whatever detector raised it.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import oddflow

_PLAIN_KINDS = ("rise", "fall", "relation", "anomaly")
"""These say only that something moved. Any other, such as an outage or a scan, has to be taught as such."""


class Move(NamedTuple):
    subject: str
    measure: str
    """The column that `change` is in: the subject itself, if that is a series."""
    kind: str
    change: float
    """What was observed less what was expected, at the peak."""


def moves_of(incident: oddflow.Incident) -> list[Move]:
    """One for each of its main subjects: its series, or its victims but not their attackers."""
    changes = {part.column: part.observed - part.expected for part in incident.contributors}
    # A silence has no size, and a detector that scores records gives only its score.
    changes = {name: change if math.isfinite(change) else 0.0 for name, change in changes.items()}
    changes = changes or {"score": 0.0 if incident.kind == "silence" else incident.score}
    leading, subjects = next(iter(changes)), incident.subjects
    main = [
        subject["value"]
        for subject in subjects
        if (subject["field"], subject["role"]) == (subjects[0]["field"], subjects[0]["role"])
    ]
    measures = {name: name if name in changes else leading for name in main or [leading]}
    return [Move(name, measure, incident.kind, changes[measure]) for name, measure in measures.items()]


class Lessons:
    """`margin` is how many times its lesson's size an event may be, since no event comes twice exactly.

    >>> def rise(to):
    ...     part = oddflow.Contributor("backup", to, 100.0, 1.0)
    ...     return oddflow.Incident(1, 0, 0, 0, 0, 0, 9.0, (), (part,), kind="rise")
    >>> lessons = Lessons(margin=1.25)
    >>> lessons.add(7, moves_of(rise(500)))
    >>> lessons.covering(rise(520)), lessons.covering(rise(900)), lessons.covering(rise(0))
    ([7], [], [])
    """

    def __init__(self, margin: float) -> None:
        self._margin = margin
        self._taught: dict[tuple[str, str], list[tuple[int, Move]]] = {}

    def add(self, lesson: int, moves: Iterable[Move]) -> None:
        for move in moves:
            self._taught.setdefault((move.subject, move.measure), []).append((lesson, move))

    def covering(self, incident: oddflow.Incident) -> list[int]:
        """The lessons that excuse it. None does unless every one of its main subjects is excused."""
        found = [next(self._excusing(move), None) for move in moves_of(incident)] if self._taught else []
        return [] if None in found else sorted({lesson for lesson in found if lesson is not None})

    def _excusing(self, move: Move) -> Iterator[int]:
        for lesson, taught in self._taught.get((move.subject, move.measure), ()):
            alike = move.kind in (taught.kind, *_PLAIN_KINDS) and move.change * taught.change >= 0
            if alike and abs(move.change) <= self._margin * abs(taught.change):
                yield lesson
