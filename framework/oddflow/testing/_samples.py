"""The sample traffic: one matrix, and its forms as records, images, votes, results and files.

Each row's form depends on that row alone.
"""

from __future__ import annotations

import socket
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from oddflow._core.contract.data import Chunk, Floats, Images, Integers, Times, Votes
from oddflow._core.contract.records import Bins
from oddflow._core.contract.results import MISSING, OK, WARMUP, Contributor, Incident, Results, iso_times

if TYPE_CHECKING:
    import polars as pl

COLUMNS = ("a", "b", "c", "d", "e", "f")
USUAL = np.array([9000.0, 4000.0, 2500.0, 1500.0, 1000.0, 6000.0])
STEP = np.timedelta64(5, "m")
DAY = 288
EVENT_ROWS = 8

_START = np.datetime64("2024-01-01T00:00", "us")
_EVENTS = np.array([[30.0, 0.05, 12.0, 0.1, 50.0, 0.2], [0.05, 40.0, 0.1, 60.0, 0.2, 15.0]])

DETECTOR = "sample"

_CAMERAS = 2
_TEXTURE = np.random.default_rng(3).uniform(-1, 1, (64, 64))
THRESHOLD = 0.6

TABLE = "table.csv"
_ROWS = 40


def times(rows: Integers) -> Times:
    return _START + STEP * rows


def calm(rows: int) -> Floats:
    """A daily cycle, noise that the columns share, and noise of their own. A longer one starts the same."""
    noise = np.random.default_rng(1).normal(size=(rows, len(COLUMNS) + 1))
    cycle = 0.15 * np.sin(2 * np.pi * np.arange(rows)[:, None] / DAY + np.linspace(0, 0.6, len(COLUMNS)))
    return USUAL * np.exp(cycle + 0.04 * noise[:, :1] + 0.03 * noise[:, 1:])


def with_events(values: Floats, starts: tuple[int, ...] | range, rows: int = EVENT_ROWS) -> Floats:
    """In an event, half the columns rise more than tenfold and the others all but vanish."""
    values = values.copy()
    for number, start in enumerate(starts):
        values[start : start + rows] *= _EVENTS[number % len(_EVENTS)]
    return values


def with_holes(values: Floats, warmup: int) -> Floats:
    """Lone cells, whole rows and a stretch of one column go missing. The last quarter is whole."""
    missing = np.random.default_rng(2).random(values.shape) < 0.02
    missing[:3, 1] = missing[warmup + 20 : warmup + 70, 2] = missing[warmup + 90 : warmup + 95] = True
    missing[last_quarter(len(values), warmup) - 20 :] = False
    return np.where(missing, np.nan, values)


def with_constants(values: Floats) -> Floats:
    values = values.copy()
    values[:, 1], values[:, 4] = USUAL[1], 0.0
    return values


def last_quarter(rows: int, warmup: int) -> int:
    """The first row of the last quarter of those after the warm-up."""
    return rows - (rows - warmup) // 4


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


def table_values() -> np.ndarray:
    values = calm(_ROWS).round()
    values[7, 2] = np.nan
    return values


def stock_samples(folder: Path) -> Iterator[Path]:
    """Files in common formats, to offer to a source that brings no sample of its own."""
    from PIL import Image

    values = table_values()
    flows = as_flows(calm(_ROWS), 0, _ROWS).drop("bin")
    records = flows.with_columns(flows["time"].dt.epoch("s")).cast({"packets": int, "bytes": int}).to_dicts()
    lines = [
        ",".join([time, *("" if np.isnan(cell) else f"{cell:.0f}" for cell in row)])
        for time, row in zip(iso_times(times(np.arange(_ROWS))), values, strict=True)
    ]
    files = {
        TABLE: "\n".join([",".join(["time", *COLUMNS]), *lines, ""]).encode(),
        "flows.csv": flows.write_csv().encode(),
        "packets.pcap": struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 96, 1)
        + b"".join(map(_packet, records)),
        "export.netflow": b"".join(_netflow_v5(number, record) for number, record in enumerate(records)),
    }
    for name, content in files.items():
        (folder / name).write_bytes(content)
        yield folder / name
    images = as_images(values, 0, 12)
    for number, frame in enumerate(images.frames):
        for camera, picture in zip(images.cameras, frame, strict=True):
            assert picture is not None
            (folder / "cameras" / camera).mkdir(parents=True, exist_ok=True)
            Image.fromarray(picture).save(folder / "cameras" / camera / f"{number:03}.png")
    yield folder / "cameras"


def _addresses(record: dict[str, Any]) -> bytes:
    return socket.inet_aton(record["src_ip"]) + socket.inet_aton(record["dst_ip"])


def _packet(record: dict[str, Any]) -> bytes:
    length = record["bytes"] // record["packets"]
    ip = struct.pack(">BxH4xBB2x", 0x45, length, 64, record["protocol"]) + _addresses(record)
    # Read as UDP it holds a length; read as TCP, a header's size and the flag ACK.
    transport = struct.pack(">HHH6xBB6x", record["src_port"], record["dst_port"], length - 20, 0x50, 0x10)
    frame = bytes(12) + b"\x08\x00" + ip + transport
    return struct.pack("<IIII", record["time"], 0, len(frame), max(14 + length, len(frame))) + frame


def _netflow_v5(number: int, record: dict[str, Any]) -> bytes:
    uptime = 60_000
    header = struct.pack(">HHIIII4x", 5, 1, uptime, record["time"], 0, number)
    counts = struct.pack(">4xHHIIII", 1, 2, record["packets"], record["bytes"], uptime, uptime)
    ports = struct.pack(">HH2xB9x", record["src_port"], record["dst_port"], record["protocol"])
    return header + _addresses(record) + counts + ports
