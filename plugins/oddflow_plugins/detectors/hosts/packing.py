"""From a frame of records to the array that the kernels read."""

from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

import oddflow
from oddflow_plugins.detectors.hosts.series import EXPORTERS, RECORD, ROUTING

_DOT, _COLON, _ZERO, _A = b".:0a"
_LONGEST_FLOW = 7 * 86400 * 10**6


def packed(records: oddflow.Records, exporters: dict[str, int]) -> NDArray[Any]:
    """New exporters are numbered in `exporters`. Those beyond its room share 0 with the unnamed."""
    frame, array = records.frame, np.zeros(len(records), RECORD)

    def column(name: str, blank: Any) -> Any:
        if name not in frame.columns:
            return blank
        values = frame[name]
        return (values.fill_null(blank) if values.has_nulls() else values).to_numpy()

    start = end = array["start"] = _microseconds(frame["time"])
    if "end" in frame.columns:
        end = _microseconds(frame["end"])
    array["end"] = np.where((end < start) | (end > start + _LONGEST_FLOW), start, end)
    for name, blank in (("flows", 1.0), ("packets", 1.0), ("bytes", 0.0)):
        amounts = column(name, blank)
        array[name] = np.where(np.isfinite(amounts) & (amounts >= 0), amounts, blank)
    for name in ("src_port", "dst_port", "protocol"):
        array[name] = column(name, -1)
    for name in ROUTING:
        if name in frame.columns and frame[name].dtype.is_integer():
            array[name] = column(name, 0)
    array["flags"], array["fragment"] = column("tcp_flags", 0), column("fragment", False)
    # Later fragments have no ports, and most logs show them only so.
    array["fragment"] |= (array["protocol"] == 17) & (array["src_port"] == 0) & (array["dst_port"] == 0)
    if "exporter" in frame.columns:
        names = frame["exporter"].cast(pl.String).fill_null("")
        for name in names.unique(maintain_order=True):
            if len(exporters) < EXPORTERS:
                exporters.setdefault(name, len(exporters))
        array["exporter"] = names.replace_strict(exporters, default=0, return_dtype=pl.UInt16).to_numpy()
    for side in ("src", "dst"):
        if f"{side}_ip" in frame.columns:
            texts = frame[f"{side}_ip"].cast(pl.String).fill_null("")
            joined = np.frombuffer(texts.str.join("").cast(pl.Binary).item(), np.uint8)
            halves = np.zeros((len(array), 2), np.uint64)
            _parse(joined, texts.str.len_bytes().to_numpy().astype(np.int64), halves)
            array[side] = halves
    return array


def _microseconds(times: pl.Series) -> NDArray[np.int64]:
    """A missing time is before every other."""
    return times.to_numpy().astype("datetime64[us]", copy=False).view(np.int64)


@oddflow.compiled
def _parse(text: NDArray[np.uint8], lengths: NDArray[np.int64], halves: NDArray[np.uint64]) -> None:
    """What is not an address stays 0."""
    groups, end = np.zeros(8, np.int64), 0
    for row in range(len(lengths)):
        start, end = end, end + lengths[row]
        number = _ipv4(text, start, end)
        if number >= 0:
            halves[row, 1] = number | 0xFFFF << 32
        elif _ipv6(text, start, end, groups):
            for half in range(2):
                for group in range(4 * half, 4 * half + 4):
                    halves[row, half] = halves[row, half] << np.uint64(16) | np.uint64(groups[group])


@oddflow.compiled(_nrt=False)
def _ipv4(text: NDArray[np.uint8], start: int, end: int) -> int:
    number, part, dots = 0, -1, 0
    for at in range(start, end):
        if _ZERO <= text[at] <= _ZERO + 9 and part < 256:
            part = max(part, 0) * 10 + text[at] - _ZERO
        elif text[at] == _DOT and 0 <= part < 256:
            number, part, dots = number << 8 | part, -1, dots + 1
        else:
            return -1
    return number << 8 | part if dots == 3 and 0 <= part < 256 else -1


@oddflow.compiled(_nrt=False)
def _ipv6(text: NDArray[np.uint8], start: int, end: int, groups: NDArray[np.int64]) -> bool:
    count, gap, value, began = 0, -1, 0, start
    for at in range(start, end + 1):
        if at == end or text[at] == _COLON:
            if at > began:
                if count == 8 or at - began > 4:
                    return False
                groups[count] = value
                count += 1
            elif start < at < end:
                gap = count
            value, began = 0, at + 1
        elif text[at] == _DOT:
            tail = _ipv4(text, began, end)
            if count > 6 or tail < 0:
                return False
            groups[count], groups[count + 1] = tail >> 16, tail & 0xFFFF
            count += 2
            break
        elif _ZERO <= text[at] <= _ZERO + 9:
            value = value * 16 + text[at] - _ZERO
        elif _A <= text[at] | 32 <= _A + 5:
            value = value * 16 + (text[at] | 32) - _A + 10
        else:
            return False
    if gap < 0:
        return count == 8
    for at in range(7, gap - 1, -1):
        groups[at] = groups[at - 8 + count] if at - 8 + count >= gap else 0
    return True
