"""A bounded queue of incidents on disk, from which a receiver gets each change once."""

import json
import sqlite3
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from oddflow._core.contract.messages import OddflowError

Message = dict[str, Any]
"""An incident, as in `alerts.jsonl`."""

_REMEMBERED = 10_000
_CRITICAL = """WHERE message LIKE '%"severity": "critical"%'"""
_SCHEMA = """
CREATE TABLE IF NOT EXISTS waiting (number INTEGER PRIMARY KEY AUTOINCREMENT, id INTEGER, message TEXT);
CREATE TABLE IF NOT EXISTS told (
    number INTEGER PRIMARY KEY AUTOINCREMENT, id INTEGER UNIQUE, last_row INTEGER, state TEXT, gist TEXT
);
CREATE INDEX IF NOT EXISTS waiting_id ON waiting (id);
"""


class Outbox:
    """Holds at most `capacity` incidents, each as it was last told. Safe to share between threads.

    It is not part of any checkpoint, so that it knows what was sent after the last one. A file that proves
    damaged is set aside, and `on_damage` is given its new path.
    """

    def __init__(self, path: Path | None, capacity: int, on_damage: Callable[[Path], None]) -> None:
        self._path, self._capacity, self._on_damage = path, capacity, on_damage
        self._lock = threading.Lock()
        self._connection: sqlite3.Connection | None = None
        told = self._transact(("SELECT id, last_row, state, gist FROM told",))
        self._earlier = {id: tuple(rest) for id, *rest in told}

    def __len__(self) -> int:
        return int(self._transact(("SELECT count(*) FROM waiting",))[0][0])

    def forget_told(self) -> None:
        """A new stream numbers its incidents from 0 again."""
        self._earlier = {}
        self._transact(("DELETE FROM told",), ("UPDATE waiting SET id = NULL",))

    def put(self, message: Message) -> int:
        """Gives how many of the oldest messages had to make room."""
        id, gist = message["id"], _gist(message)
        if self._repeats(message, gist):
            return 0
        told = (id, message["last_row"], message["state"], gist)
        oldest = "SELECT number FROM waiting ORDER BY number DESC LIMIT -1 OFFSET ?"
        ((dropped,),) = self._transact(
            ("DELETE FROM waiting WHERE id = ?", id),
            ("INSERT INTO waiting (id, message) VALUES (?, ?)", id, json.dumps(message)),
            ("REPLACE INTO told (id, last_row, state, gist) VALUES (?, ?, ?, ?)", *told),
            ("DELETE FROM told WHERE number <= last_insert_rowid() - ?", _REMEMBERED),
            (f"DELETE FROM waiting WHERE number IN ({oldest})", self._capacity),
            ("SELECT changes()",),
        )
        return int(dropped)

    def first(self, *, critical: bool = False) -> tuple[int, Message] | None:
        query = f"SELECT number, message FROM waiting {_CRITICAL * critical} ORDER BY number LIMIT 1"
        rows = self._transact((query,), read=lambda row: (row[0], json.loads(row[1])))
        return rows[0] if rows else None

    def remove(self, number: int) -> None:
        self._transact(("DELETE FROM waiting WHERE number = ?", number))

    def close(self, *, remove: bool = False) -> None:
        with self._lock:
            self._database().close()
        if remove and self._path is not None:
            self._path.unlink(missing_ok=True)

    def _transact(self, *statements: tuple[Any, ...], read: Callable[[Any], Any] = tuple) -> list[Any]:
        """Run each, with its values, all or none. Gives the rows of the last."""

        def attempt() -> list[Any]:
            with self._database() as database:
                return [list(map(read, database.execute(text, values))) for text, *values in statements][-1]

        with self._lock:
            try:
                return attempt()
            except (sqlite3.DatabaseError, ValueError) as error:
                if self._path is None or isinstance(error, sqlite3.ProgrammingError):  # It has been closed.
                    raise
                # SQLITE_ERROR is what a damaged table's name gives. The others are faults of the disk.
                if isinstance(error, sqlite3.OperationalError) and error.sqlite_errorname != "SQLITE_ERROR":
                    raise OddflowError(
                        f"{self._path}: the queue of alerts cannot be used ({error})."
                    ) from error
            self._set_aside(self._path)
            return attempt()

    def _database(self) -> sqlite3.Connection:
        if self._connection is None:
            self._connection = sqlite3.connect(self._path or ":memory:", check_same_thread=False)
            self._connection.text_factory = bytes.decode
            self._connection.executescript(_SCHEMA)
        return self._connection

    def _set_aside(self, path: Path) -> None:
        """Begin a new file, with the messages that can still be read."""
        whole = []
        with suppress(sqlite3.Error):
            rows = self._database().execute("SELECT number, id, CAST(message AS BLOB) FROM waiting")
            for number, id, text in rows:
                with suppress(ValueError, TypeError):
                    whole.append((number, id, json.dumps(json.loads(text))))
        self._database().close()
        self._connection, self._earlier = None, {}
        self._on_damage(path.replace(path.with_suffix(".damaged")))
        with self._database() as database:
            database.executemany("REPLACE INTO waiting VALUES (?, ?, ?)", whole)

    def _repeats(self, message: Message, gist: str) -> bool:
        """Whether a run that was killed had got this far with the incident."""
        if (earlier := self._earlier.get(message["id"])) is None:
            return False
        last_row, state, told = earlier
        # A queue from before incidents had a severity holds only the beginning of a gist.
        if gist.startswith(told.removesuffix("]")) or (
            message["state"] == "open" and (state != "open" or message["last_row"] < last_row)
        ):
            return True
        del self._earlier[message["id"]]
        return False


def _gist(message: Message) -> str:
    """What tells one change from another, free of the rounding that differs between two passes."""
    keys = ("state", "start", "end", "peak_row", "detectors", "nodes", "severity", "subjects", "muted")
    return json.dumps([*(message[key] for key in keys), message.get("acknowledged")])
