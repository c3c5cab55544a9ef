"""Every series' values and expected ranges, in SQLite.

Rows arrive with all series side by side, and are asked for one series at a time. So they are stored in
tiles: a block of consecutive rows of 16 series, each series in one piece. A lookup reads one tile of each
block. A live stream leaves a small block at each checkpoint, and those are merged once they make a full one.
"""

import itertools
import sqlite3
import threading
import time
from collections.abc import Sequence
from datetime import timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np

import oddflow

FORMAT = 1
_SCHEMA = f"""
    PRAGMA page_size = 16384;
    PRAGMA auto_vacuum = INCREMENTAL;
    BEGIN;
    CREATE TABLE series (slot INTEGER PRIMARY KEY, name BLOB UNIQUE, last_block INTEGER);
    CREATE TABLE blocks (id INTEGER PRIMARY KEY AUTOINCREMENT, timed, first, last, rows, positions BLOB);
    CREATE TABLE tiles (block INTEGER, tile INTEGER, cells BLOB, PRIMARY KEY (block, tile));
    PRAGMA user_version = {FORMAT};
    COMMIT;
"""
"""`cells` are float32: series by (value, low, high) by rows. `last_block` is null while a series lasts."""

_TILE_SERIES = 16
_BLOCK_ROWS, _LONGEST_BLOCK = 256, 1024
"""A tile then has 48 to 192 kB: a month takes few reads, and little of what is read is not wanted."""
_MOST_WAITING_CELLS = 2**22
_ROW_SECONDS = 300
"""What a row stands for where the input has no times, as everywhere in oddflow."""


class Trace(NamedTuple):
    """One series over time. NaN is unknown."""

    positions: np.ndarray
    """Seconds since 1970, or row numbers."""
    value: np.ndarray
    low: np.ndarray
    high: np.ndarray


class History:
    """Safe in any thread. What was added before `commit` survives a kill. Raises `sqlite3.Error`."""

    def __init__(self, path: Path, retention: timedelta, most_bytes: float) -> None:
        self._retention, self._most_bytes = retention.total_seconds(), most_bytes
        self._lock = threading.Lock()
        self._db = sqlite3.connect(path, check_same_thread=False)
        try:
            if not (version := self._number("PRAGMA user_version")):
                self._db.executescript(_SCHEMA)
            elif version > FORMAT:
                raise oddflow.InputError(f"{path}: a later release of oddflow wrote it. Install that one.")
            self.timed = bool(self._number("SELECT coalesce((SELECT timed FROM blocks ORDER BY -id), 1)"))
        except Exception:
            self._db.close()
            raise
        self.is_full = False
        """Whether the bound on disk has cut the history short."""
        self._columns: tuple[str, ...] = ()
        self._slots: np.ndarray | None = None
        self._waiting: list[Trace] = []
        """Rows of all the columns that have yet to be written."""
        self._waiting_rows = 0

    def add(self, columns: tuple[str, ...], rows: Trace, *, timed: bool) -> None:
        """`rows` has all the columns side by side."""
        with np.errstate(over="ignore"):
            rows = Trace(rows.positions, *(part.astype("<f4") for part in rows[1:]))
        with self._lock:
            if (columns is not self._columns and columns != self._columns) or timed != self.timed:
                self._flush()
                self._slots = None
            self._columns, self.timed = columns, timed
            self._waiting.append(rows)
            self._waiting_rows += len(rows.positions)
            if self._waiting_rows >= min(_BLOCK_ROWS, _MOST_WAITING_CELLS // len(columns)):
                self._flush()

    def commit(self) -> None:
        with self._lock:
            self._flush()
            self._db.commit()
            if self._size("page_count") > 1.25 * self._most_bytes:  # The bound has been lowered.
                self._db.executescript("PRAGMA incremental_vacuum")

    def close(self) -> None:
        with self._lock:
            self._db.close()

    def names(self) -> list[str]:
        with self._lock:
            self._flush()
            return [_decoded(name) for (name,) in self._db.execute("SELECT name FROM series ORDER BY slot")]

    def trace(self, name: str, start: float = -np.inf, end: float = np.inf) -> Trace | None:
        """From `start` to `end`, both included. None if there is no such series."""
        with self._lock:
            self._flush()
            found = self._db.execute("SELECT slot FROM series WHERE name = ?", (_encoded(name),)).fetchone()
            if found is None:
                return None
            tile, place = divmod(found[0], _TILE_SERIES)
            pieces = self._db.execute(
                "SELECT positions, substr(cells, 1 + :place * 12 * rows, 12 * rows) FROM blocks "
                "CROSS JOIN tiles ON block = id AND tile = :tile WHERE last >= :start AND first <= :end "
                "AND timed = :timed AND length(cells) > :place * 12 * rows ORDER BY id DESC",
                {"tile": tile, "place": place, "start": start, "end": end, "timed": self.timed},
            ).fetchall()
        positions = np.frombuffer(b"".join(piece[0] for piece in pieces), "<f8")
        parts = [np.frombuffer(piece[1], "<f4").reshape(3, -1) for piece in pieces]
        cells = np.concatenate([np.empty((3, 0), "<f4"), *parts], axis=1)
        # Rows that were read again after a kill are there twice. The newer block comes first, and holds.
        _, firsts = np.unique(positions, return_index=True)
        wanted = firsts[(positions[firsts] >= start) & (positions[firsts] <= end)]
        return Trace(positions[wanted], *cells[:, wanted])

    def _flush(self) -> None:
        waiting, self._waiting, self._waiting_rows = self._waiting, [], 0
        if not waiting:
            return
        if self._slots is None:
            self._slots = self._slots_of(self._columns)
        rows = waiting[0] if len(waiting) == 1 else Trace(*map(np.concatenate, zip(*waiting, strict=True)))
        count = len(rows.positions)
        edges = np.linspace(0, count, 1 + -(-count // _LONGEST_BLOCK)).astype(int)
        for first, end in itertools.pairwise(edges):
            self._write_block(Trace(*(part[first:end] for part in rows)), self._slots)
            self._merge_small_blocks()
            self._forget_old(float(rows.positions[end - 1]))

    def _slots_of(self, columns: Sequence[str]) -> np.ndarray:
        """A series keeps its slot until its last row has been forgotten. Then another may have it."""
        names = list(map(_encoded, columns))
        slots: dict[bytes, int] = dict(self._db.execute("SELECT name, slot FROM series"))
        free = itertools.filterfalse(set(slots.values()).__contains__, itertools.count())
        own = [slots[name] if name in slots else next(free) for name in names]
        self._db.execute(
            "UPDATE series SET last_block = (SELECT coalesce(max(id), 0) FROM blocks) "
            "WHERE last_block IS NULL"
        )
        self._db.executemany("REPLACE INTO series VALUES (?, ?, NULL)", zip(own, names, strict=True))
        return np.array(own)

    def _write_block(self, rows: Trace, slots: np.ndarray) -> None:
        block = self._new_block(rows.positions)
        in_order = bool((slots == np.arange(len(slots))).all())
        cells = np.empty((slots.max() + 1, 3, len(rows.positions)), "<f4")
        if not in_order:
            cells.fill(np.nan)
        for at, part in enumerate(rows[1:]):
            cells[slice(None) if in_order else slots, at] = part.T
        tiles = np.unique(slots // _TILE_SERIES).tolist()
        self._db.executemany(
            "INSERT INTO tiles VALUES (?, ?, ?)",
            ((block, tile, cells[tile * _TILE_SERIES :][:_TILE_SERIES].data) for tile in tiles),
        )

    def _new_block(self, positions: np.ndarray) -> int | None:
        facts = self.timed, positions.min(), positions.max(), len(positions), positions.astype("<f8").data
        return self._db.execute("INSERT INTO blocks VALUES (NULL, ?, ?, ?, ?, ?)", facts).lastrowid

    def _merge_small_blocks(self) -> None:
        newest_first = self._db.execute("SELECT id, rows, timed FROM blocks ORDER BY id DESC")
        small = itertools.takewhile(lambda row: row[1] < _BLOCK_ROWS and row[2] == self.timed, newest_first)
        lengths = {id: rows for id, rows, _ in reversed(list(small))}
        newest_first.close()
        if sum(lengths.values()) < _BLOCK_ROWS:
            return
        span = min(lengths), max(lengths)
        starts = dict(zip(lengths, itertools.accumulate(lengths.values(), initial=0), strict=False))
        stored = self._db.execute("SELECT positions FROM blocks WHERE id BETWEEN ? AND ? ORDER BY id", span)
        positions = np.frombuffer(b"".join(row[0] for row in stored), "<f8")
        merged = self._new_block(positions)
        tiles = self._db.execute("SELECT DISTINCT tile FROM tiles WHERE block BETWEEN ? AND ?", span)
        for (tile,) in tiles.fetchall():
            cells, width = np.full((_TILE_SERIES, 3, len(positions)), np.nan, "<f4"), 0
            for block, blob in self._db.execute(
                "SELECT id, cells FROM blocks CROSS JOIN tiles ON block = id AND tile = ? "
                "WHERE id BETWEEN ? AND ?",
                (tile, *span),
            ):
                part = np.frombuffer(blob, "<f4").reshape(-1, 3, lengths[block])
                cells[: len(part), :, starts[block] : starts[block] + lengths[block]] = part
                width = max(width, len(part))
            self._db.execute("INSERT INTO tiles VALUES (?, ?, ?)", (merged, tile, cells[:width].data))
        self._db.execute("UPDATE series SET last_block = ? WHERE last_block >= ?", (merged, span[0]))
        self._delete(*span)

    def _forget_old(self, latest: float) -> None:
        # A row from the future must not make everything old.
        now = min(latest, time.time()) if self.timed else latest
        horizon = now - self._retention / (1 if self.timed else _ROW_SECONDS)
        while True:
            blocks = self._db.execute("SELECT id, last, timed FROM blocks ORDER BY id LIMIT 2").fetchall()
            (oldest, last, timed), *others = blocks
            expired = last < horizon and timed == self.timed
            crowded = self._size("page_count") - self._size("freelist_count") > self._most_bytes
            if not (others and (expired or crowded)):
                return
            self.is_full |= not expired
            self._delete(oldest, oldest)
            self._db.execute("DELETE FROM series WHERE last_block <= ?", (oldest,))

    def _delete(self, first: int, last: int) -> None:
        # Some builds of SQLite would write zeros over all that is deleted.
        self._db.execute("PRAGMA secure_delete = OFF")
        self._db.execute("DELETE FROM tiles WHERE block BETWEEN ? AND ?", (first, last))
        self._db.execute("DELETE FROM blocks WHERE id BETWEEN ? AND ?", (first, last))

    def _size(self, pages: str) -> int:
        return self._number(f"PRAGMA {pages}") * self._number("PRAGMA page_size")

    def _number(self, query: str) -> int:
        return int(self._db.execute(query).fetchone()[0])


def _encoded(name: str) -> bytes:
    """SQLite's text takes no lone surrogate, which a file's name or a Python caller's column may hold."""
    return name.encode("utf-8", "surrogatepass")


def _decoded(name: bytes) -> str:
    return name.decode("utf-8", "surrogatepass")
