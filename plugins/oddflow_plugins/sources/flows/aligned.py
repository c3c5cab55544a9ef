"""Flow records in columns that are lined up with spaces, as nfdump, Argus and `column -t` print them.

Names may hold spaces, and cells may be empty or wider than their column. The known names settle the first,
and a cell's place the second.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence

import attrs

_CELL = re.compile(
    r"(?!<?[-?]>(?!\S)|<[-?](?!\S))(?<!\S)"  # An arrow between the two ends is no cell.
    r'(?:"[^"]*"|[\d/.-]{6,10} \d\d?:\d\d\S*(?: [AP]M\b)?|[\d.]+ [KMGT](?!\S)|\d+d \d\d:\S+|\S+)'
)
_WORD = re.compile(r"\S+")
_LONGEST_NAME = 5
"""In words."""

Span = tuple[int, int]


@attrs.frozen
class Aligned:
    """
    >>> lines = ["Src IP     Src Pt Bytes", "10.0.0.1       80 1.4 M", "10.0.0.2             70"]
    >>> aligned = Aligned.of(lines[0], lines[1:], lambda name: name in ("Src IP", "Src Pt"))
    >>> aligned.names, aligned.cells(lines[1]), aligned.cells(lines[2])
    (('Src IP', 'Src Pt', 'Bytes'), ['10.0.0.1', '80', '1.4 M'], ['10.0.0.2', '', '70'])
    """

    names: tuple[str, ...]
    spans: tuple[Span, ...]

    @staticmethod
    def of(header: str, rows: Sequence[str], is_known: Callable[[str], bool]) -> Aligned:
        words = [word.span() for word in _WORD.finditer(header)]
        cells = [[cell.span() for cell in _CELL.finditer(row)] for row in rows]
        spans: list[Span] = []
        at = 0
        while at < len(words):
            # The longest known name that starts here, or else one word.
            ends = range(min(at + _LONGEST_NAME, len(words)), at + 1, -1)
            phrases = ((end, header[words[at][0] : words[end - 1][1]]) for end in ends)
            end = next((end for end, text in phrases if "  " not in text and is_known(text)), at + 1)
            span = words[at][0], words[end - 1][1]
            if spans and span[0] - spans[-1][1] == 1:
                both_known = all(is_known(header[slice(*each)]) for each in (spans[-1], span))
                if not (both_known or any(_have_own_cells(spans[-1], span, row) for row in cells)):
                    span = spans.pop()[0], span[1]
            spans.append(span)
            at = end
        return Aligned(tuple(header[slice(*span)] for span in spans), tuple(spans))

    def cells(self, line: str) -> list[str]:
        found = list(_CELL.finditer(line))
        in_order = [cell[0] for cell in found] if len(found) == len(self.spans) else []
        pairs = zip(found, self.spans, strict=False)
        if in_order and all(cell.start() < end and start < cell.end() for cell, (start, end) in pairs):
            return in_order
        cells = [""] * len(self.spans)
        for cell in found:
            overlaps = [_overlap(span, cell.span()) for span in self.spans]
            column = overlaps.index(max(overlaps))
            if overlaps[column] <= 0 and cells[column][:1].isdigit() and cell[0][0].isalpha():
                column = min(column + 1, len(cells) - 1)  # A word between two names is no part of a number.
            # Only words share a cell. So a cell that is too wide has pushed the others along.
            if in_order and cells[column] and (cell[0][0].isdigit() or cells[column][0].isdigit()):
                return in_order
            cells[column] = f"{cells[column]} {cell[0]}".lstrip()
        return cells


def _overlap(first: Span, second: Span) -> int:
    """Below 0, it is the distance between them."""
    return min(first[1], second[1]) - max(first[0], second[0])


def _have_own_cells(left: Span, right: Span, row: Sequence[Span]) -> bool:
    below = [{cell for cell in row if _overlap(cell, span) > 0} for span in (left, right)]
    return all(below) and not below[0] & below[1]
