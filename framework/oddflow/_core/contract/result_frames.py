"""Results as Polars frames, and frames as CSV that a spreadsheet opens safely."""

from __future__ import annotations

from collections.abc import Sequence
from typing import IO, TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import polars as pl

    from oddflow._core.contract.data import Chunk, Times
    from oddflow._core.contract.results import Results

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def _time_column(times: Times | None, first_row: int, count: int) -> pl.Series:
    import polars as pl

    if times is None:
        return pl.Series("time", np.arange(first_row, first_row + count))
    return pl.Series("time", times.view(np.int64)).cast(pl.Datetime("us", "UTC"))


def _numbers(name: str, values: Any) -> pl.Series:
    import polars as pl

    return pl.Series(name, np.ascontiguousarray(values), nan_to_null=True)


def scores_frame(results: Results) -> pl.DataFrame:
    import polars as pl

    columns = [
        _time_column(results.times, results.first_row, len(results)),
        pl.Series("status", results.STATUSES).gather(results.status),
        _numbers("score", results.score),
        _numbers("alarm", results.alarm.astype(np.int8)),
    ]
    for at, name in enumerate(results.detectors):
        columns.append(_numbers(f"{name}.score", results.scores[:, at]))
        columns.append(_numbers(f"{name}.alarm", results.alarms[:, at].astype(np.int8)))
    return pl.DataFrame(columns)


def details_frame(results: Results) -> pl.DataFrame:
    import polars as pl

    def column(name: str, values: Any) -> pl.Series:
        if name not in results.levels:
            return _numbers(name, values)
        # Position -1, a row with no level, picks the null at the end.
        return pl.Series(name, [*results.levels[name], None]).gather(values % (len(results.levels[name]) + 1))

    time = _time_column(results.times, results.first_row, len(results))
    return pl.DataFrame([time, *(column(name, values) for name, values in results.extras.items())])


def features_frame(chunk: Chunk) -> pl.DataFrame:
    import polars as pl

    time = _time_column(chunk.times, int(chunk.rows[0]), len(chunk))
    names = [f"{name}.value" if name == "time" else name for name in chunk.columns]
    return pl.DataFrame(
        [time, *(_numbers(name, values) for name, values in zip(names, chunk.values.T, strict=True))]
    )


def write_csv(frame: pl.DataFrame, file: IO[bytes], *, header: bool = True) -> None:
    """Append a frame to a CSV file, with times as ISO 8601 in UTC.

    A column name that a spreadsheet would run as a formula gets an apostrophe before it.
    """
    if header:
        file.write(_header(frame.columns))
    frame.write_csv(file, include_header=False, datetime_format="%Y-%m-%dT%H:%M:%S%.fZ")


def _header(names: Sequence[str]) -> bytes:
    import csv
    import io

    line = io.StringIO()
    # The writer quotes a field that holds a character of its line ending.
    csv.writer(line).writerow(
        f"'{name}" if name.lstrip(" ").startswith(_FORMULA_STARTS) else name for name in names
    )
    return line.getvalue()[:-2].encode() + b"\n"
