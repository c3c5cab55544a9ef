"""What moves between stages: rows, images, verdicts and votes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import attrs
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Integers = NDArray[np.int64]
Times = NDArray[np.datetime64]

EMPTY: Mapping[str, Any] = MappingProxyType({})
NO_ROWS: Integers = np.empty(0, np.int64)
NO_SCORE: Floats = np.empty(0)

_METADATA = frozenset({"state", "admin_state", "speed", "uptime", "info"})


@attrs.define(eq=False, on_setattr=attrs.setters.NO_OP)
class Chunk:
    """Consecutive rows of a table. Treat its arrays as read-only: other stages share them.

    The runner fills in `rows`, and an extractor's `times`, so `Chunk(values, columns)` is enough to
    return from an extractor.
    """

    values: Floats
    """Rows by columns, float64. NaN is a missing cell."""
    columns: tuple[str, ...]
    times: Times | None = None
    """Each row's time as `datetime64[us]` in UTC, or None if the input has no times."""
    channels: Mapping[str, NDArray[Any]] = EMPTY
    """Named arrays beside the values, each with one entry (of any shape) for each row."""
    rows: Integers = NO_ROWS
    """Each row's number in the stream, from 0. Missing rows are withheld, so the numbers can jump."""

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, index: slice | NDArray[Any]) -> Chunk:
        """The rows picked by a slice, a mask or an array of positions."""
        return Chunk(
            self.values[index],
            self.columns,
            None if self.times is None else self.times[index],
            {name: array[index] for name, array in self.channels.items()} if self.channels else EMPTY,
            self.rows[index] if len(self.rows) else NO_ROWS,
        )

    @staticmethod
    def concat(chunks: Sequence[Chunk]) -> Chunk:
        """A copy of one or more chunks with the same columns, end to end."""
        first = chunks[0]
        times = [chunk.times for chunk in chunks if chunk.times is not None]
        return Chunk(
            np.concatenate([chunk.values for chunk in chunks]),
            first.columns,
            np.concatenate(times) if times else None,
            {name: np.concatenate([chunk.channels[name] for chunk in chunks]) for name in first.channels},
            np.concatenate([chunk.rows for chunk in chunks]),
        )


@attrs.define(eq=False)
class Images:
    """Consecutive frames from a fixed set of cameras. Each frame becomes one row."""

    cameras: tuple[str, ...]
    frames: Sequence[Sequence[NDArray[Any] | None]]
    """`frames[i][c]` is camera c's grey picture in frame i, or None if it gave none."""
    times: Times | None = None
    files: Sequence[Sequence[str]] | None = None
    """`files[i][c]` is the path of that picture, or "" if there is none."""

    def __len__(self) -> int:
        return len(self.frames)


class Departure(NamedTuple):
    """An update on one series that has left its normal.

    Give one when it leaves, when it gets worse and when it is back, and at least every 100 rows in between.
    """

    row: int
    """The row (from `Chunk.rows`) that brought the update."""
    column: str
    state: str
    """`open`, then `back`, or `accepted` if the change has become the new normal."""
    first_row: int
    last_row: int
    """Its latest abnormal row."""
    peak_row: int
    strength: float
    """The evidence at the peak, as a ratio: 1 is just worth a page, and 3 leaves no doubt."""
    observed: float
    expected: float
    kind: str = ""
    """Such as `relation`. Left empty, it is `rise`, `fall` or `outage`, by the values."""
    note: str = ""
    """A few words for the incident's summary."""
    detectors: tuple[str, ...] = ()
    """Those that agree on it, if more did than the one that it is listed under."""
    size: float = 1.0
    """Set by the policy: the change, as a share of what large series of this measure carry."""


@attrs.define(eq=False, on_setattr=attrs.setters.NO_OP)
class Verdicts:
    """A detector's or a fuser's results for its oldest unanswered rows, in order."""

    score: Floats = NO_SCORE
    """Higher is stranger. NaN says "I do not know". A detector that gives `expected` or `band` at once may
    leave it out, and is scored by its residuals."""
    alarm: Flags | None = None
    """Leave it out to get alarms from the shared threshold, at the manifest's `false_alarm_rate`."""
    threshold: Floats | float | None = None
    """With `alarm`: the score above which it is raised, for fusers and for the report."""
    level: NDArray[np.integer[Any]] | None = None
    """Positions in the detector's `levels`."""
    share: Floats | None = None
    """Rows by columns: each column's part in the score, on any scale. A row of zeros says nothing."""
    expected: Floats | None = None
    """Rows by columns: what the detector expected, or NaN. If it reads the input with no extractor, incidents
    are made of these residuals and not of its score."""
    extras: Mapping[str, Floats] = EMPTY
    """Further figures, one for each row, with the same names every time. They go to `details.csv`."""
    late: Integers = NO_ROWS
    """Numbers (from `Chunk.rows`) of rows that are already scored and turn out to be alarms."""
    late_level: int = 0
    """The level that the `late` rows take."""
    departures: Sequence[Departure] | None = None
    """From a detector that follows each series itself, in order of `row`. Incidents are then made of these
    and not of its alarms, so give an empty list where there is no update."""
    band: tuple[Floats, Floats] | None = None
    """Rows by columns, twice: the lowest and the highest value that it would have found usual."""


@attrs.define(eq=False, on_setattr=attrs.setters.NO_OP)
class Votes:
    """What a fuser decides from. Every array is rows by voters; a voter is a detector or a node."""

    voters: tuple[str, ...]
    score: Floats
    """NaN where the voter abstains or has not answered yet."""
    alarm: Flags
    threshold: Floats
    """The score above which the voter alarms. NaN where it has not said."""
    present: Flags
    """False where the voter abstains: it is silent, warming up or has failed."""

    def __len__(self) -> int:
        return len(self.score)


@attrs.frozen
class Series:
    """What is known of one column. Text that is not known is empty."""

    device: str = ""
    port: str = ""
    measure: str = ""
    """`traffic` (bits or bytes), `packets`, `flows`, `errors`, `discards`, `failures`, `entropy`, `latency`
    or `usage`; or one of those under `is_metadata`."""
    direction: str = ""
    """`in` or `out`."""
    unit: str = ""
    """Of traffic and speed, once a counter is read as a rate: `b/s`, `kb/s`, `Mb/s`, `Gb/s` or `B/s`; or `b`
    or `B` where a value may be the sum for a bin. Of errors and discards: `/s` where they are known to be
    rates. Series are peers if measure and unit are the same."""
    capacity: float | None = None
    """Of traffic on a port: the value at which it is full, in the series' own unit."""
    description: str = ""
    group: str = ""
    """Ports of one device and group share their load, as the members of a LAG do."""

    @property
    def is_metadata(self) -> bool:
        """Whether it describes a port or the measuring, and is no traffic: `state` and `admin_state` (1 is
        up, as in IF-MIB), `speed`, `uptime`, or `info` for others such as a poller's coverage."""
        return self.measure in _METADATA


UNKNOWN = Series()


class Catalogue:
    """The descriptions of one run. This one knows nothing; the layer that reads inputs has one that does."""

    def series(self, column: str) -> Series:
        return UNKNOWN

    def describe(self, column: str, about: Series | str) -> None: ...
