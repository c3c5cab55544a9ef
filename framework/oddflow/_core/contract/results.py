"""What leaves the pipeline: results for each row, as arrays, frames and CSV, and incidents."""

from __future__ import annotations

import csv
import io
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, ClassVar, Literal, TypedDict

import attrs
import numpy as np
from numpy.typing import NDArray

from oddflow._core.contract.data import EMPTY, Catalogue, Chunk, Flags, Floats, Series, Times

if TYPE_CHECKING:
    import polars as pl


OK, WARMUP, MISSING = 0, 1, 2

Severity = Literal["info", "warning", "critical"]

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def iso_times(times: Times) -> list[str]:
    """ISO 8601 in UTC, with a fraction of a second only where there is one."""
    return [str(time).rstrip("0").rstrip(".") + "Z" for time in times.astype("datetime64[us]", copy=False)]


@attrs.define(eq=False, on_setattr=attrs.setters.NO_OP)
class Results:
    """The final results of consecutive rows. Scores and thresholds are NaN where there are none."""

    STATUSES: ClassVar = ("ok", "warmup", "missing")

    first_row: int
    times: Times | None
    status: NDArray[np.int8]
    """Positions in `STATUSES`."""
    score: Floats
    alarm: Flags
    threshold: Floats
    detectors: tuple[str, ...]
    scores: Floats
    """Rows by detectors, like `alarms` and `thresholds`."""
    alarms: Flags
    thresholds: Floats
    extras: Mapping[str, NDArray[Any]] = EMPTY
    """Detectors' levels and further figures, under `DETECTOR.NAME`."""
    labels: Floats | None = None
    table: Chunk | None = None
    """The same rows in the user's columns and units, if some sink sets `wants_table`."""
    levels: Mapping[str, tuple[str, ...]] = EMPTY
    """For each level among `extras`, the names of its values. -1 is a row with none."""
    band: tuple[Floats, Floats] | None = None
    """With `table`: the lowest and the highest value that was expected in each cell. NaN where unknown."""
    rates: Floats | None = None
    """With `table`: its values, but each counter as a rate. `band` is in these terms."""
    evidence: Floats | None = None
    """Rows by the table's columns, if incidents are made: how abnormal each cell is. 1 is worth a page."""

    def __len__(self) -> int:
        return len(self.status)

    def write_csv(self, file: IO[bytes], *, header: bool, details: bool = False) -> None:
        """Append the rows of `scores.csv`, or those of `details.csv`, to a file."""
        write_csv(details_frame(self) if details else scores_frame(self), file, header=header)


@attrs.frozen(slots=False)
class Contributor:
    """One column's part in an incident, at the incident's peak, in the user's units."""

    column: str
    observed: float
    expected: float
    share: float


class Subject(TypedDict):
    """What an incident is about, such as `{"field": "dst_ip", "value": "203.0.113.7", "role": "victim"}`.

    A column of the table has the field `series`, and one of `[nodes]` the field `node`.
    """

    field: str
    value: str
    role: str


@attrs.frozen
class Incident:
    """One event in some series or hosts, from its start until they are back to normal."""

    SEVERITIES: ClassVar = ("info", "warning", "critical")

    id: int
    """The number of the row that first made it known. It stays the same as the incident changes."""
    start: str | int
    """The time of its first row, or that row's number if the input has no times. `end` is its last."""
    end: str | int
    first_row: int
    last_row: int
    peak_row: int
    score: float
    """The score of the peak row, the highest."""
    detectors: tuple[str, ...]
    contributors: tuple[Contributor, ...]
    nodes: tuple[str, ...] = ()
    """In a manifest with `[nodes]`, those that voted."""
    details: Mapping[str, Any] = attrs.Factory(dict)
    """JSON values from the stages, each under `STAGE.NAME`."""
    state: Literal["open", "closed", "withdrawn"] = "closed"
    """`withdrawn`: announced as open, then merged into a neighbour or not confirmed."""
    severity: Severity = "warning"
    """One of `SEVERITIES`. `info` is recorded, and pages nobody."""
    kind: str = "anomaly"
    """Such as `rise`, `fall`, `outage`, `silence`, `relation`, `flood`, `scan` or `limit`."""
    summary: str = ""
    """One sentence that a person can act on."""
    subjects: tuple[Subject, ...] = ()
    """The series or hosts that it is about, the main one first."""
    importance: float = 0.0
    """Ranks incidents of one severity, by size as well as surprise. Higher comes first."""
    muted: bool = False
    """A rule of the manifest, a mute or a lesson keeps it from paging."""
    acknowledged: bool = False
    """An operator has said that it is being seen to."""
    origin: Literal["rows", "records"] = "rows"
    """`records` if it is made of findings, which bring their own wording and severity."""

    def to_dict(self) -> dict[str, Any]:
        """The object that stands in `alerts.jsonl`."""
        return attrs.asdict(self, recurse=False) | {
            "detectors": list(self.detectors),
            "nodes": list(self.nodes),
            "contributors": [vars(contributor).copy() for contributor in self.contributors],
            "details": dict(self.details),
            "subjects": [dict(subject) for subject in self.subjects],
        }

    @staticmethod
    def from_dict(fields: Mapping[str, Any]) -> Incident:
        """The inverse of `to_dict`."""
        tuples = {name: tuple(fields.get(name, ())) for name in ("detectors", "nodes", "subjects")}
        contributors = tuple(Contributor(**contributor) for contributor in fields["contributors"])
        return Incident(**{**fields, **tuples, "contributors": contributors})


@attrs.frozen(eq=False)
class Evidence:
    """What `Extractor.explain` works from, all in the user's columns and units."""

    peak: Chunk
    """The incident's highest-scoring row, with its channels."""
    before: Chunk
    """Rows from just before the incident, with their channels."""
    expected: Floats
    """For each column, the value expected at the peak; `scale` is its usual deviation."""
    scale: Floats
    contributors: tuple[Contributor, ...] = ()
    """The columns that the incident is put down to, the main one first."""


@attrs.frozen(eq=False)
class Run:
    """What a sink knows of the run."""

    directory: Path | None
    """The output folder, which exists. None if the caller asked for no files."""
    inputs: tuple[str, ...]
    detectors: tuple[str, ...]
    manifest: str
    """The manifest's name, for showing."""
    notices: list[str]
    """Kept up to date by the runner, as is `counts`."""
    counts: Mapping[tuple[str, str], int]
    """What the stages have counted (late records, dropped datagrams), by stage and name."""
    live: bool = False
    """True under `oddflow watch`."""
    state_directory: Path | None = None
    """The folder given with `--state`, where a sink may keep files under its own name."""
    continues: bool = False
    """True if this run takes up the output of one that was stopped or killed."""
    gives: str = "rows"
    """What the source gives: `rows`, `records` or `images`."""
    tables: Mapping[str, Sequence[Mapping[str, Any]]] = EMPTY
    """What the stages have last given to `publish`, by title. Kept up to date by the runner."""
    series: Callable[[str], Series] = Catalogue().series
    """Gives the description of a column by its name."""


def time_column(times: Times | None, first_row: int, count: int) -> pl.Series:
    import polars as pl

    if times is None:
        return pl.Series("time", np.arange(first_row, first_row + count))
    return pl.Series("time", times.view(np.int64)).cast(pl.Datetime("us", "UTC"))


def number_column(name: str, values: Any) -> pl.Series:
    import polars as pl

    return pl.Series(name, np.ascontiguousarray(values), nan_to_null=True)


def scores_frame(results: Results) -> pl.DataFrame:
    import polars as pl

    columns = [
        time_column(results.times, results.first_row, len(results)),
        pl.Series("status", results.STATUSES).gather(results.status),
        number_column("score", results.score),
        number_column("alarm", results.alarm.astype(np.int8)),
    ]
    for at, name in enumerate(results.detectors):
        columns.append(number_column(f"{name}.score", results.scores[:, at]))
        columns.append(number_column(f"{name}.alarm", results.alarms[:, at].astype(np.int8)))
    return pl.DataFrame(columns)


def details_frame(results: Results) -> pl.DataFrame:
    import polars as pl

    def column(name: str, values: Any) -> pl.Series:
        if name not in results.levels:
            return number_column(name, values)
        # Position -1, a row with no level, picks the null at the end.
        return pl.Series(name, [*results.levels[name], None]).gather(values % (len(results.levels[name]) + 1))

    time = time_column(results.times, results.first_row, len(results))
    return pl.DataFrame([time, *(column(name, values) for name, values in results.extras.items())])


def write_csv(frame: pl.DataFrame, file: IO[bytes], *, header: bool = True) -> None:
    """Append a frame to a CSV file, with times as ISO 8601 in UTC.

    A column name that a spreadsheet would run as a formula gets an apostrophe before it.
    """
    if header:
        file.write(_header(frame.columns))
    frame.write_csv(file, include_header=False, datetime_format="%Y-%m-%dT%H:%M:%S%.fZ")


def _header(names: Sequence[str]) -> bytes:
    line = io.StringIO()
    # The writer quotes a field that holds a character of its line ending.
    csv.writer(line).writerow(
        f"'{name}" if name.lstrip(" ").startswith(_FORMULA_STARTS) else name for name in names
    )
    return line.getvalue()[:-2].encode() + b"\n"
