"""One instance of a sink, fed sample results and incidents. What it gives is the files that it writes."""

from __future__ import annotations

import copy
import gzip
import shutil
import sqlite3
import threading
import time
from collections import Counter
from contextlib import closing, suppress
from pathlib import Path

import attrs
import numpy as np

from oddflow._core.contract.data import Floats
from oddflow._core.contract.journal import Journal
from oddflow._core.contract.results import OK, Run
from oddflow._service.sinks import Sinks
from oddflow.testing import _forms
from oddflow.testing._sessions import Session, stored
from oddflow.testing._subject import Subject
from oddflow.testing._trace import Trace

_SCRATCH = ("-wal", "-shm", "-journal")
"""SQLite's files beside a database."""


class SinkSession(Session):
    def __init__(self, subject: Subject, values: Floats, warmup: int) -> None:
        self._threads = set(threading.enumerate())
        super().__init__(subject, values, warmup)
        self.stand_in: float | None = None
        """If set, the rows that have no score come as scored rows with this one."""
        # The same paths every time, since a sink may write them into its files.
        self._output, state = subject.folder / "output", subject.folder / "state"
        for folder in (self._output, state):
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir()
        self._run = Run(
            self._output, ("sample",), (_forms.DETECTOR,), "sample", [], Counter(), state_directory=state
        )
        self._incidents = _forms.as_incidents(values, warmup)
        self._begin()
        self._sinks.open(self._run)

    def feed(self, first: int, end: int) -> None:
        sink, results = self.component, _forms.as_results(self.values, first, end, self.warmup)
        if self.stand_in is not None:
            results.status[:] = OK
            for array in (results.score, results.scores):
                array[np.isnan(array)] = self.stand_in
        incidents = [
            attrs.evolve(incident, state=state, details={})
            for incident in self._incidents
            if first <= incident.last_row < end
            for state in ("open", "closed")
        ]
        results = results if sink.wants_table else attrs.evolve(results, table=None)
        self._sinks.write(self._handed(results), [self._handed(incident) for incident in incidents])

    def restart(self, next_piece: tuple[int, int]) -> None:
        """As after a kill: it has taken rows since its checkpoint, and its successor gets them again."""
        self._sinks.sync()
        entries = {key: stored(saved) for key, saved in copy.deepcopy(self._sinks.save()).items()}
        self.feed(*next_piece)
        self.close()
        self._begin()
        self._sinks.load(entries)
        self._sinks.open(attrs.evolve(self._run, continues=True))

    def footprint(self) -> dict[str, int]:
        """Once it stands still: a sink with a thread of its own may have a queue to work off."""
        sizes = super().footprint()
        for _ in range(200 * bool(set(threading.enumerate()) - self._threads)):
            time.sleep(0.05)
            before, sizes = sizes, super().footprint()
            if sizes == before:
                break
        return sizes

    def close(self) -> None:
        self._sinks.close()

    def trace(self) -> Trace:
        files = (path for path in self._output.rglob("*") if path.is_file())
        named = {str(path.relative_to(self._output)): path for path in files}
        return Trace(
            files={name: _content(path) for name, path in named.items() if not name.endswith(_SCRATCH)}
        )

    def _begin(self) -> None:
        self._sinks = Sinks(self.manifest, [self.subject.spec], (), Journal())
        self.component = self._sinks.named[self.subject.spec.key]


def _content(path: Path) -> bytes:
    """What a reader would get. The bytes of these formats also depend on when and how they were written."""
    data = path.read_bytes()
    with suppress(sqlite3.Error, OSError, EOFError):
        if data.startswith(b"SQLite format 3\0"):
            with closing(sqlite3.connect(path)) as database:
                return "\n".join(database.iterdump()).encode()
        if data.startswith(b"\x1f\x8b"):
            return gzip.decompress(data)
    return data
