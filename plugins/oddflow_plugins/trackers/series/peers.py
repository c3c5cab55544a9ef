"""How large a series is among those that measure the same thing."""

from __future__ import annotations

import functools
import re
from collections import defaultdict

import numpy as np

import oddflow
from oddflow_plugins.maths import counters

# Trouble comes first, since `error_packets` counts errors and not packets.
_MEASURES = (
    "err|crc|fcs",
    "drop|discard",
    "fail|reject|denied|timeout|retrans|loss|lost|collision|reset",
    "entropy",
    "latency|delay|rtt|jitter",
    "packet|pkt|pps|frame",
    "flow|session|conn",
    "octet|byte",
    "bit|bps",
    "cpu|percent|pct|util|temp|mem",
)
_WORDS = re.compile(
    "|".join(f"(?:.*?(?<![a-z])((?:if|in|out|hc|rx|tx|[kmg])*(?:{words})))" for words in _MEASURES)
)
_LEAST_ALIKE = 4
_ROWS = 32
_EVERY = 1024


@functools.lru_cache(4096)
def measure_of(column: str) -> str:
    """What a name says is measured: by a known word, by the part after its last `/`, or by its form.

    >>> [measure_of(name) for name in ("r1/ifInErrors", "eth0_rx_bytes", "r1/load5", "link12", "port3")]
    ['err|crc|fcs', 'octet|byte', '/load', '~a9', '~a9']
    >>> measure_of("ams-2>LON") == measure_of("Paris>Rome")
    True
    """
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", column).lower()
    if (found := _WORDS.match(spaced.rpartition("/")[2]) or _WORDS.match(spaced)) and found.lastindex:
        return _MEASURES[found.lastindex - 1]
    if "/" in column:
        return "/" + re.sub(r"\d+", "", column.rpartition("/")[2])
    if ">" in column or "→" in column:  # From one place to another, however the places are spelled.
        return "~>"
    form = re.sub(r"\d+", "9", re.sub(r"[A-Z]+", "A", re.sub(r"[a-z]+", "a", column)))
    # Plain words are likely to be the names of different measures.
    return column if re.fullmatch(r"(A?a[_ .]?)+", form) else "~" + form


class Peers(oddflow.Stateful):
    """Knows, for each measure, the usual value of its large series: the mean of the top quarter."""

    transient = ("_columns", "_measures", "_groups")

    def __init__(self) -> None:
        self.levels: list[tuple[int, dict[str, float]]] = []
        """The rows at which they were taken, and the levels."""
        self._columns: tuple[str, ...] = ()

    def survey(self, scored: oddflow.Scored) -> None:
        """Take the levels at those of these rows that are due: every 1,024th, and more often at first."""
        first, end = scored.results.first_row, scored.results.first_row + len(scored.table)
        if self._columns is not scored.table.columns and self._columns != scored.table.columns:
            self._group(scored.table.columns)
        del self.levels[:-1]
        early = (row for row in (8, 32, 128, 256, 512) if first <= row < end)
        for row in (*early, *range(max(first + -first % _EVERY, _EVERY), end, _EVERY)):
            recent = scored.history(row)[-_ROWS:]
            values = np.abs(counters.as_rates(recent, counters.started(recent.values)))
            known = np.count_nonzero(values == values, axis=0)
            medians = np.sort(values, axis=0)[np.maximum(known - 1, 0) // 2, np.arange(len(known))]
            levels = dict(self.levels[-1][1]) if self.levels else {}
            for measure, places in self._groups.items():
                if len(usual := np.sort(medians[places][known[places] > 0])):
                    levels[measure] = float(usual[3 * len(usual) // 4 :].mean())
            self.levels.append((row, levels))

    def level(self, column: str, row: int) -> float:
        """Of the series' peers before this row, or 0 if it has none."""
        for taken, levels in reversed(self.levels):
            if taken <= row and column in self._measures:
                return levels.get(self._measures[column], 0.0)
        return 0.0

    def _group(self, columns: tuple[str, ...]) -> None:
        known = self._measures if self._columns else {}
        self._columns = columns
        self._measures: dict[str, str] = {name: known.get(name) or measure_of(name) for name in columns}
        places = defaultdict(list)
        for at, measure in enumerate(self._measures.values()):
            places[measure].append(at)
        self._groups = {
            measure: np.array(members)
            for measure, members in places.items()
            if len(members) >= (_LEAST_ALIKE if measure.startswith("~") else 2)
        }
