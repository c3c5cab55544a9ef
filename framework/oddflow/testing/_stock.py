"""The sample traffic in common formats, to offer to a source that brings no sample of its own."""

from __future__ import annotations

import socket
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from oddflow._core.contract.results import iso_times
from oddflow.testing import _forms, _traffic

TABLE = "table.csv"
_ROWS = 40


def table_values() -> np.ndarray:
    values = _traffic.calm(_ROWS).round()
    values[7, 2] = np.nan
    return values


def stock_samples(folder: Path) -> Iterator[Path]:
    values = table_values()
    flows = _forms.as_flows(_traffic.calm(_ROWS), 0, _ROWS).drop("bin")
    records = flows.with_columns(flows["time"].dt.epoch("s")).cast({"packets": int, "bytes": int}).to_dicts()
    lines = [
        ",".join([time, *("" if np.isnan(cell) else f"{cell:.0f}" for cell in row)])
        for time, row in zip(iso_times(_traffic.times(np.arange(_ROWS))), values, strict=True)
    ]
    files = {
        TABLE: "\n".join([",".join(["time", *_traffic.COLUMNS]), *lines, ""]).encode(),
        "flows.csv": flows.write_csv().encode(),
        "packets.pcap": struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 96, 1)
        + b"".join(map(_packet, records)),
        "export.netflow": b"".join(_netflow_v5(number, record) for number, record in enumerate(records)),
    }
    for name, content in files.items():
        (folder / name).write_bytes(content)
        yield folder / name
    images = _forms.as_images(values, 0, 12)
    for number, frame in enumerate(images.frames):
        for camera, picture in zip(images.cameras, frame, strict=True):
            (folder / "cameras" / camera).mkdir(parents=True, exist_ok=True)
            (folder / "cameras" / camera / f"{number:03}.png").write_bytes(_png(picture))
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


def _png(picture: Any) -> bytes:
    def block(kind: bytes, data: bytes) -> bytes:
        return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))

    header = block(b"IHDR", struct.pack(">IIB4x", picture.shape[1], picture.shape[0], 8))
    pixels = zlib.compress(np.pad(picture, ((0, 0), (1, 0))).tobytes())
    return b"\x89PNG\r\n\x1a\n" + header + block(b"IDAT", pixels) + block(b"IEND", b"")
