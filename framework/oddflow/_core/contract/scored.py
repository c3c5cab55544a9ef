"""What a tracker makes incidents of."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import attrs

from oddflow._core.contract.data import EMPTY, Chunk, Departure, Flags, Floats
from oddflow._core.contract.results import Results, iso_times


@attrs.frozen(eq=False)
class Scored:
    """Consecutive rows of the table, with all that the detectors said of them."""

    table: Chunk
    results: Results
    prompt: Flags
    """The rows that alarmed on arrival, as opposed to those whose alarm came late."""
    history: Callable[[int], Chunk]
    """Given a row's number: that row and the 288 before it, or fewer of a table with over 14,000 columns."""
    departures: Mapping[str, Sequence[Departure]] = EMPTY
    """For each detector that gives any: the news that these rows brought."""
    nodes: Mapping[str, Sequence[int]] = EMPTY
    """Under `[nodes]`, each node's columns by position."""
    node_alarms: Flags | None = None
    """Rows by nodes."""
    shares: Callable[[int, int], Floats | None] = lambda detector, row: None
    """Given a detector's position and a row's number: each column's part in its score, if it says."""
    expected: Callable[[int, int], Floats | None] = lambda detector, row: None
    """In the same way: what it expected in each column, or NaN."""
    reads: Callable[[int], Flags | None] = lambda detector: None
    """Given a detector's position: the columns that reach it. None is all."""

    def moment(self, at: int) -> str | int:
        """A row, by position, as an incident's `start` or `end`: its time, or its number if it has none."""
        times = self.table.times
        return self.results.first_row + at if times is None else iso_times(times[at : at + 1])[0]
