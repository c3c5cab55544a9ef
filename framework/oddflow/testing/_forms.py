"""The sample traffic as records, images, votes and results. Each row's form depends on that row alone."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from oddflow._core.contract.data import Chunk, Floats, Images, Integers, Votes
from oddflow._core.contract.records import Bins
from oddflow._core.contract.results import MISSING, OK, WARMUP, Contributor, Incident, Results, iso_times
from oddflow.testing._traffic import COLUMNS, USUAL, times

if TYPE_CHECKING:
    import polars as pl

DETECTOR = "sample"

_CAMERAS = 2
_TEXTURE = np.random.default_rng(3).uniform(-1, 1, (64, 64))
THRESHOLD = 0.6


def as_rows(values: Floats, first: int, end: int) -> Chunk:
    rows = np.arange(first, end)
    return Chunk(values[first:end].copy(), COLUMNS, times(rows), rows=rows)


def as_flows(values: Floats, first: int, end: int) -> pl.DataFrame:
    """A few flows for each cell, from a network of its column's, with `bin`. A missing cell's have no
    addresses or ports, and a missing row has none. New addresses keep appearing."""
    import polars as pl

    ratio = values[first:end] / USUAL
    counts = np.where(np.isnan(ratio), 1, np.ceil(2 * ratio).clip(0, 12))
    counts[np.isnan(ratio).all(axis=1)] = 0
    at, turn, column = np.nonzero(np.arange(12)[:, None] < counts[:, None, :])
    row, size = at + first, np.nan_to_num(ratio[at, column], nan=1.0)
    chance = _scrambled((row * 12 + turn) * len(COLUMNS) + column)
    packets = np.ceil(20 * size + chance % 5)
    start = times(row) + np.timedelta64(1, "s") * (turn * len(COLUMNS) + column)
    frame = pl.DataFrame(
        {
            "time": start,
            "end": start + np.timedelta64(1, "s"),
            "packets": packets,
            "bytes": packets * np.clip(400 * size + chance % 200, 40, 1500).round(),
            "src_ip": [f"10.{c}.{n >> 8 & 255}.{n & 255}" for c, n in zip(column, chance, strict=True)],
            "dst_ip": [f"192.0.2.{n}" for n in np.where(size > 5, 1, chance >> 16 & 15)],
            "src_port": (1024 + chance % 60000).astype(np.int32),
            "dst_port": np.array([443, 80, 53, 22, 123, 25], np.int32)[column],
            "protocol": np.array([6, 6, 17, 6, 17, 6], np.int32)[column],
            "exporter": [f"198.51.100.{1 + c % 2}" for c in column],
            "in_interface": 1 + column % 3,
            "out_interface": 1 + column // 3,
            "bin": times(row),
        },
        schema_overrides=dict.fromkeys(("src_ip", "dst_ip", "exporter"), pl.String),
    )
    known = pl.Series(~np.isnan(ratio[at, column]))
    unknown = ("src_ip", "dst_ip", "src_port", "dst_port")
    return frame.with_columns(pl.when(known).then(pl.col(name)).alias(name) for name in unknown)


def as_bins(values: Floats, first: int, end: int) -> Bins:
    """The piece ends some way into the next bin, so that one is always open."""
    flows = as_flows(values, first, end + 1)
    edges = times(np.array([first, end])) + np.timedelta64(4, "s") * np.array([first > 0, 1])
    start, stop = flows["time"].to_numpy().searchsorted(edges)
    return Bins(flows[int(start) : int(stop)], times(np.arange(first, end)))


def as_images(values: Floats, first: int, end: int) -> Images:
    """The first columns are the contrast of the cameras' pictures."""

    def picture(ratio: float) -> np.ndarray | None:
        return None if np.isnan(ratio) else (128 + 30 * ratio * _TEXTURE).clip(0, 255).astype(np.uint8)

    frames = [[picture(ratio) for ratio in row[:_CAMERAS]] for row in values[first:end] / USUAL]
    return Images(COLUMNS[:_CAMERAS], frames, times(np.arange(first, end)))


def as_votes(values: Floats, first: int, end: int) -> Votes:
    """Each column is a voter, absent where its cell is missing. A row with no voter is left out."""
    score = strangeness(values[first:end])
    score = score[~np.isnan(score).all(axis=1)]
    present = ~np.isnan(score)
    return Votes(COLUMNS[: score.shape[1]], score, score > 0.3, np.where(present, 0.3, np.nan), present)


def as_results(values: Floats, first: int, end: int, warmup: int) -> Results:
    table = as_rows(values, first, end)
    status = np.select([np.isnan(table.values).all(axis=1), table.rows < warmup], [MISSING, WARMUP], OK)
    score = np.where(status == OK, np.fmax.reduce(strangeness(table.values), axis=1), np.nan)
    alarm, threshold = score > THRESHOLD, np.where(status == OK, THRESHOLD, np.nan)
    decision = (score, alarm, threshold)
    votes = (score[:, None].copy(), alarm[:, None].copy(), threshold[:, None].copy())
    return Results(first, table.times, status.astype(np.int8), *decision, (DETECTOR,), *votes, table=table)


def as_incidents(values: Floats, warmup: int) -> list[Incident]:
    results = as_results(values, 0, len(values), warmup)
    edges = np.flatnonzero(np.diff(results.alarm, prepend=False, append=False))
    incidents = []
    for first, end in edges.reshape(-1, 2).tolist():
        peak = first + int(results.score[first:end].argmax())
        column = int(np.nanargmax(strangeness(values[peak])))
        cause = Contributor(COLUMNS[column], float(values[peak, column]), float(USUAL[column]), 1.0)
        start, stop = iso_times(times(np.array([first, end - 1])))
        score = float(results.score[peak])
        incidents.append(Incident(first, start, stop, first, end - 1, peak, score, (DETECTOR,), (cause,)))
    return incidents


def strangeness(values: Floats) -> Floats:
    return np.abs(np.log(1e-3 + values / USUAL[: values.shape[-1]]))


def _scrambled(numbers: Integers) -> Integers:
    return (numbers * 2654435761 >> 7) * 40503 % 2**24
