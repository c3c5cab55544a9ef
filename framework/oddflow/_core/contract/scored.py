"""What incidents are made of: the rows with their verdicts, and the evidence in them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import attrs

from oddflow._core.contract.data import EMPTY, Chunk, Departure, Flags, Floats, Verdicts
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
    """By detector: the updates that these rows brought. A tracker gets the follower's, after the policy."""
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
    verdicts: Mapping[str, Verdicts] = EMPTY
    """Of each detector that has a vote, for all these rows and in the table's columns."""
    departure_kinds: Mapping[str, str] = EMPTY
    """Each detector's `departure_kind`."""
    by_vote: bool = False
    """Whether the detectors' alarms decide, as those of a lone one or of a fuser with `by_vote` do."""

    def moment(self, at: int) -> str | int:
        """A row, by position, as an incident's `start` or `end`: its time, or its number if it has none."""
        times = self.table.times
        return self.results.first_row + at if times is None else iso_times(times[at : at + 1])[0]


@attrs.frozen(eq=False)
class Calibrated:
    """A calibrator's answer. Every array is rows by the table's columns."""

    evidence: Mapping[str, Floats]
    """By detector, never below 0. 1 is just worth a page."""
    values: Floats
    """The table's, but each counter as a rate. The other arrays are in these terms."""
    level: Floats
    """Where each series stood before each row."""
    moves: Floats
    """The evidence of each series' own move from that level."""
    peaks: float = 1.0
    """How many times its usual peak a residual is at an evidence of 1."""
    routine: tuple[Floats, Floats] | None = None
    """The lowest and the highest value that is usual at that time. NaN where none is known."""
    band: tuple[Floats, Floats] | None = None
    """For drawing, so needed only where the results have a `table`."""
    stopped: Flags | None = None
    """Where a series that is hardly ever at zero is."""
    departures: Sequence[Departure] = ()
    """What no residual shows, such as a routine that did not happen."""
