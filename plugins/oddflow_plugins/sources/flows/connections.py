"""What is remembered of connections that are logged more than once: by both ends, or as they go on."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

import oddflow

if TYPE_CHECKING:
    import polars as pl

_GENERATION = 2**17
_ENDS = ("src_ip", "dst_ip", "src_port", "dst_port", "protocol")
_SAME_START = 5 * 10**6
"""In microseconds. A start that is worked out from a duration in whole seconds wanders a little."""


def _key(parts: Iterable[object]) -> int:
    digest = hashlib.blake2b(" ".join(map(str, parts)).encode(errors="replace"), digest_size=8).digest()
    return int.from_bytes(digest, signed=True)


class Recent(oddflow.Stateful):
    """Some whole numbers for each of the latest keys: `_GENERATION` of them, or up to twice that."""

    def __init__(self) -> None:
        self._newer: dict[int, tuple[int, ...]] = {}
        self._older: dict[int, tuple[int, ...]] = {}

    def get(self, key: int) -> tuple[int, ...] | None:
        return self._newer.get(key) or self._older.get(key)

    def put(self, key: int, *numbers: int) -> None:
        if len(self._newer) >= _GENERATION:
            self._older, self._newer = self._newer, {}
        self._newer[key] = numbers

    def get_state(self) -> dict[str, Any]:
        # Copied at a stroke, since a thread that reads ahead may be adding to them.
        tables = self._newer.copy(), self._older.copy()
        arrays = ([np.array(list(part), np.int64) for part in (each, each.values())] for each in tables)
        return dict(zip(("newer", "older"), arrays, strict=True))

    def set_state(self, state: dict[str, Any]) -> None:
        self._newer, self._older = (
            dict(zip(keys.tolist(), map(tuple, numbers.tolist()), strict=True))
            for keys, numbers in (state["newer"], state["older"])
        )


class Connections(oddflow.Stateful):
    """It lasts from one input to the next, since a connection does not end with an hour's file."""

    NOTICE = "a connection that several reporters log is counted from the first of them"

    def __init__(self) -> None:
        self.reporters, self.reports, self.totals = Recent(), Recent(), Recent()

    def is_own(self, connection: Iterable[object], reporter: Iterable[object]) -> bool:
        """Whether this is the reporter that told of the connection first."""
        key, own = _key(connection), _key(reporter)
        (first,) = self.reporters.get(key) or (own,)
        self.reporters.put(key, first)
        return first == own

    def last_report(self, connection: Iterable[object], time: int, *, goes_on: bool) -> int | None:
        """Note a report at `time`, and give the time of the one before it, if the connection was open."""
        key = _key(connection)
        (before,) = self.reports.get(key) or (0,)
        self.reports.put(key, time * goes_on)
        return before if 0 < before <= time else None

    def increases(self, frame: pl.DataFrame, sessions: pl.Series) -> tuple[pl.DataFrame, int]:
        """Turn running totals into what is new since the session's last record, and say how many there were.

        A record holds totals if the session's last one began when it did, or had no counts. Such a record
        is no new flow. It stays even if it adds nothing, so that an input always gives as many records.
        """
        import polars as pl

        numbers = frame.select(
            pl.col("time").to_physical(),
            pl.coalesce(pl.col("^end$"), "time").to_physical().alias("end"),
            pl.col("packets", "bytes").fill_null(0).clip(0, 2**62).cast(pl.Int64),
        )
        before = np.zeros((frame.height, 3), np.int64)
        follows = np.zeros(frame.height, bool)
        names = zip(sessions, *(frame[name] for name in _ENDS), strict=True)
        for row, (name, (start, end, packets, size)) in enumerate(
            zip(names, numbers.iter_rows(), strict=True)
        ):
            if name[0] in (None, "0", 0):
                continue
            if last := self.totals.get(key := _key(name)):
                last_start, last_end, last_packets, last_size = last
                spans_it = start < last_end if last_start < last_end else start < end
                overlaps = abs(start - last_start) <= _SAME_START and spans_it
                grew = end >= last_end and packets >= last_packets and size >= last_size
                if grew and (overlaps or not (last_packets or last_size)):
                    before[row], follows[row] = last[1:], True
            self.totals.put(key, start, end, packets, size)
        if not follows.any():
            return frame, 0
        later, since = pl.Series(follows), pl.Series(before[:, 0]).cast(pl.Datetime("us"))
        return frame.with_columns(
            time=pl.when(later).then(pl.max_horizontal("time", since)).otherwise("time"),
            packets=pl.col("packets") - pl.Series(before[:, 1]),
            bytes=pl.col("bytes") - pl.Series(before[:, 2]),
            flows=pl.when(later).then(0.0).otherwise("flows"),
        ), int(follows.sum())
