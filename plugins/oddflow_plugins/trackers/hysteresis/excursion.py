"""One series while it is away, and the cells that it is made of."""

from __future__ import annotations

import math

import attrs

import oddflow


@attrs.define
class Cell:
    """One series in one row."""

    row: int
    time: float
    value: float
    evidence: float
    move: float
    """The evidence of the series' own move from its level."""
    stopped: bool
    score: float
    """Of the whole row."""


@attrs.define
class Excursion:
    first_row: int
    began: float | None
    before: float
    """The value that was expected when it left."""
    last_row: int
    peak_row: int
    observed: float
    """Its furthest value, at which `expected` was expected."""
    expected: float
    size: float
    """The `distance` that made it worth a page, or its greatest until then. Below 0 for a fall."""
    moved: bool
    """Whether the series itself jumped, and not only what a detector makes of it."""
    strength: float = 0.0
    score: float = -math.inf
    source: str = ""
    """The detector that it is listed under, once it has been told of."""
    detectors: list[str] = attrs.Factory(list)
    kind: str = ""
    note: str = ""
    calm_rows: int = 0
    stopped_rows: int = 0
    routine: dict[int, tuple[float, float]] = attrs.Factory(dict)
    """By slot of the day, as it was before it could learn the change."""
    state: str = "open"
    settling: float = 0.0
    """Once it is `back` or `accepted`: the seconds for which the detectors must be calm about it."""
    calm_since: float = math.inf

    @property
    def pages(self) -> bool:
        return self.strength >= 1

    def progress(self, value: float, expected: float) -> float:
        """1 where the series is as far off as it went, 0 where it was expected, and less beyond that."""
        return distance(value, expected) / (self.size or math.inf)

    def take(self, value: float, expected: float, is_strongest: bool) -> bool:
        """Keep an abnormal value if it is the furthest, and say whether it is."""
        off = distance(value, expected)
        if is_strongest and (off * self.size <= 0 or not self.moved):
            self.size, is_furthest = off, True
        else:
            is_furthest = self.moved and (value - self.observed) * self.size > 0
            if is_strongest and not self.pages:
                self.size = max(self.size, off, key=abs)
        if is_furthest:
            self.observed, self.expected = value, expected
        return is_furthest

    def departure(self, row: int, column: str, state: str) -> oddflow.Departure:
        rows = self.first_row, self.last_row, self.peak_row
        figures = self.strength, self.observed, self.expected
        words = self.kind, self.note, tuple(self.detectors)
        return oddflow.Departure(row, column, state, *rows, *figures, *words)


def distance(value: float, expected: float) -> float:
    """Between their square roots, as noise grows with the load."""
    return math.copysign(math.sqrt(abs(value)), value) - math.copysign(math.sqrt(abs(expected)), expected)
