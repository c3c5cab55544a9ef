"""Cuts flows into one part for each bin that they touch. Nothing here keeps state.

Times are microseconds since the epoch, and a bin's number is its start divided by its width.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import polars as pl

from oddflow._core.contract.data import Integers

AMOUNTS = ("packets", "bytes", "flows")
_PARTS_AT_ONCE = 250_000


def microseconds(times: pl.Series) -> Integers:
    if times.dtype != pl.Datetime("us"):
        times = times.cast(pl.Datetime("us"))
    return times.to_physical().to_numpy()


def last_bins(start: Integers, end: Integers, width: int) -> Integers:
    """A flow that ends on a boundary has nothing in the bin that begins there."""
    return np.maximum(end - 1, start) // width


def spread(frame: pl.DataFrame, start: Integers, end: Integers, width: int) -> Iterator[pl.DataFrame]:
    """The records' parts, in the records' order, with `bin` and with amounts in proportion to time."""
    frame, first = frame.rechunk(), start // width
    counts = last_bins(start, end, width) - first + 1
    ends = np.cumsum(counts)
    at = 0
    while at < len(counts):
        done = ends[at] - counts[at]
        stop = max(at + 1, int(ends.searchsorted(done + _PARTS_AT_ONCE, "right")))
        some = slice(at, stop)
        yield _parts(frame[some], start[some], end[some], first[some], counts[some], width)
        at = stop


def _parts(
    frame: pl.DataFrame, start: Integers, end: Integers, first: Integers, counts: Integers, width: int
) -> pl.DataFrame:
    if counts.max() == 1:
        return frame.with_columns(_bin_column(first * width))
    record = np.repeat(np.arange(len(counts), dtype=np.uint32), counts)
    edge = (np.arange(len(record)) + np.repeat(first - (np.cumsum(counts) - counts), counts)) * width
    start, end = np.repeat(start, counts), np.repeat(np.maximum(end, start + 1), counts)
    share = pl.Series((np.minimum(end, edge + width) - np.maximum(start, edge)) / (end - start))
    amounts = (pl.col(name) * share for name in AMOUNTS if name in frame.columns)
    return frame[record].with_columns(_bin_column(edge), *amounts)


def _bin_column(starts: Integers) -> pl.Series:
    return pl.Series("bin", starts).cast(pl.Datetime("us"))
