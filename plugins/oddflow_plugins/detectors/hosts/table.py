"""A bounded table of series, which spoofed addresses can neither grow nor flush."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import oddflow
from oddflow_plugins.detectors.hosts import series as s

_WAYS = 8
_MOST_RAISED = 64


class Table(NamedTuple):
    """All that the kernels keep. Rows are taken in order, so only the first `used` need saving."""

    stream: NDArray[Any]
    rows: NDArray[Any]
    kinds: NDArray[np.int32]
    seen: NDArray[np.int64]
    """When each row last had a record. It is apart from `rows`, like `kinds`, to be scanned quickly."""
    keys: NDArray[np.uint64]
    places: NDArray[np.int32]
    """With `keys`, the index: buckets of eight keys and their rows."""
    door: NDArray[np.uint16]
    """Marks of keys that were seen once."""
    peers: NDArray[Any]
    levels: NDArray[np.float64]
    """By kind, window and measure, what several hosts have reached."""
    exporters: NDArray[Any]
    evidence: NDArray[Any]
    evidence_keys: NDArray[np.uint64]
    """With `evidence`, a ring of the latest records of series that are near a threshold."""
    raised: NDArray[Any]
    sent: NDArray[Any]
    """The cells of `answers`."""

    @staticmethod
    def empty(capacity: int) -> "Table":
        buckets = 1 << (capacity // 2).bit_length() - 1
        stream = np.zeros(1, s.STREAM)
        stream["resolution"] = s.MINUTE
        return Table(
            stream,
            np.zeros(capacity, s.SERIES),
            np.zeros(capacity, np.int32),
            np.zeros(capacity, np.int64),
            np.zeros(buckets * _WAYS, np.uint64),
            np.zeros(buckets * _WAYS, np.int32),
            np.zeros(buckets * _WAYS, np.uint16),
            np.zeros((*s.FLOORS.shape, s.PEERS), s.PEER),
            np.zeros(s.FLOORS.shape),
            np.zeros(s.EXPORTERS, s.EXPORTER),
            np.zeros(s.EVIDENCE, s.RECORD),
            np.zeros(s.EVIDENCE, np.uint64),
            np.zeros(_MOST_RAISED, s.RAISED),
            np.zeros(4 * buckets, s.SENT),
        )

    def saved(self) -> dict[str, NDArray[np.uint8]]:
        used, evidence = self.stream[0]["used"], self.stream[0]["evidence"]
        ends = {"rows": used, "kinds": used, "seen": used, "evidence": evidence, "evidence_keys": evidence}
        ends |= {"keys": 0, "places": 0, "raised": 0} | ({} if self.door.any() else {"door": 0})
        parts = {name: part[: ends.get(name)] for name, part in self._asdict().items()}
        recent = np.flatnonzero(self.sent["minute"] >= max(self.stream[0]["clock"] // s.MINUTE - 1, 1))
        parts |= {"sent": self.sent[recent], "sent_at": recent}
        return {name: part.ravel().view(np.uint8) for name, part in parts.items()}

    def load(self, saved: dict[str, NDArray[np.uint8]]) -> None:
        for name, part in self._asdict().items():
            if name != "sent":
                part.ravel().view(np.uint8)[: len(saved[name])] = saved[name]
        self.sent[saved["sent_at"].view(np.int64)] = saved["sent"].view(s.SENT)
        rows = self.rows[: self.stream[0]["used"]]
        self.keys[rows["place"]], self.places[rows["place"]] = rows["key"], np.arange(len(rows))


def from_version_1(saved: dict[str, NDArray[np.uint8]]) -> dict[str, NDArray[np.uint8]]:
    """Its series had no `settled`, its records nothing of routing, and there was no `sent`."""
    rows, evidence = (
        _widened(saved["rows"], s.SERIES, ["settled"]),
        _widened(saved["evidence"], s.RECORD, s.ROUTING),
    )
    rows["settled"], nothing = rows["peak"], np.zeros(0, np.uint8)
    return saved | {
        "rows": rows.view(np.uint8),
        "evidence": evidence.view(np.uint8),
        "sent": nothing,
        "sent_at": nothing,
    }


def _widened(saved: NDArray[np.uint8], dtype: Any, added: Sequence[str]) -> NDArray[Any]:
    names = [name for name in dtype.names if name not in added]
    old = saved.view(np.dtype([(name, dtype[name]) for name in names], align=True))
    new = np.zeros(len(old), dtype)
    new[names] = old
    return new


@oddflow.compiled(_nrt=False)
def mixed(first: Any, second: Any) -> Any:
    """A hash of two numbers, by SplitMix64's finaliser."""
    x = np.uint64(first) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(second)
    x = (x ^ x >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ x >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return x ^ x >> np.uint64(31)


@oddflow.compiled(_nrt=False)
def host_identity(address: Any) -> Any:
    return mixed(mixed(address[0], 0), address[1])


@oddflow.compiled(_nrt=False)
def prefix_identity(address: Any) -> Any:
    if address[0] == 0:
        return mixed(1, address[1] >> np.uint64(8))
    return mixed(address[0] >> np.uint64(16), 0)


@oddflow.compiled(_nrt=False)
def key_of(identity: Any, kind: int) -> Any:
    return mixed(identity, kind) | np.uint64(1)


@oddflow.compiled(_nrt=False)
def bucket_of(keys: NDArray[np.uint64], key: Any) -> int:
    return int(np.int64(key >> np.uint64(8)) * _WAYS & len(keys) - 1)


@oddflow.compiled(_nrt=False)
def find(keys: NDArray[np.uint64], places: NDArray[np.int32], key: Any) -> int:
    """The row of a key, or -1."""
    first = bucket_of(keys, key)
    for place in range(first, first + _WAYS):
        if keys[place] == key:
            return int(places[place])
    return -1


@oddflow.compiled(_nrt=False)
def turned_away(door: NDArray[np.uint16], key: Any) -> bool:
    """True the first time that a key comes, as nearly all spoofed ones come only once."""
    at, mark = np.int64(key >> np.uint64(20)) & len(door) - 1, np.uint16(key >> np.uint64(48) | np.uint64(1))
    first = door[at] != mark
    door[at] = mark
    return bool(first)


@oddflow.compiled(_nrt=False)
def admit(table: Table, key: Any) -> int:
    """A row for a new key: a free one, or else the least used of a few. The caller clears it."""
    stream, first = table.stream[0], bucket_of(table.keys, key)
    place = first
    while place < first + _WAYS and table.keys[place]:
        place += 1
    crowded = place == first + _WAYS
    if not crowded and stream.used < len(table.rows):
        row = stream.used
        stream.used += 1
    else:
        row, least = 0, np.inf
        for way in range(_WAYS):
            stream.hand = (stream.hand + 1) % stream.used
            other = np.int64(table.places[first + way]) if crowded else stream.hand
            worth = table.rows[other].weight / (1 + abs(stream.clock - table.seen[other]) / s.MINUTE)
            if table.rows[other].held_until > stream.clock:
                worth += 1e12
            if worth < least:
                row, least = other, worth
        table.keys[table.rows[row].place] = 0
        if crowded:
            place = table.rows[row].place
    table.keys[place], table.places[place] = key, row
    table.rows[row].key, table.rows[row].place = key, place
    return int(row)
