"""Runs of the plugin under test on the sample, in the ways that the checks compare."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from contextlib import closing
from functools import cached_property

from oddflow._core.contract.data import Chunk, Floats
from oddflow.testing import _forms, _traffic
from oddflow.testing._sessions import FuserSession, MakerSession, RowSession, Session
from oddflow.testing._sink_session import SinkSession
from oddflow.testing._subject import Subject
from oddflow.testing._trace import Trace
from oddflow.testing._tracker_session import TrackerSession

WHOLE = (10**9,)
"""Chunk sizes that give all the rows after the warm-up at once."""


class Rig:
    def __init__(self, subject: Subject) -> None:
        self.subject = subject
        self.plugin = subject.spec.build()
        """An instance to read declarations from. It is never started."""
        self.takes: str = getattr(self.plugin, "takes", "rows")
        stages = [stage.spec.build() for stage in (*subject.upstream, subject)]
        delays = [getattr(stage, "delay", 0) for stage in stages]
        self.delay: int | None = delays[-1]
        self.upstream_delay: int = sum(delay or 0 for delay in delays[:-1])
        # Long enough for a window to fill and roll over. Records and images cost more, and have no warm-up.
        warmup, after = _traffic.DAY, min(max(subject.longest_window + 100, 600), 2400)
        if self.takes != "rows":
            warmup, after = 32, 160
        self.warmup: int = max(warmup, *(getattr(stage, "min_warmup", 0) for stage in stages))
        after += 4 * ((self.delay or 0) + self.upstream_delay)
        self.rows = self.warmup + after
        self.events = (self.warmup + after // 4, self.warmup + after // 2)
        self.calm = _traffic.calm(self.rows)
        self.eventful = _traffic.with_events(self.calm, self.events)
        self.holed = _traffic.with_holes(self.eventful, self.warmup)
        self._tables: dict[bytes, Chunk] = {}

    @cached_property
    def baseline(self) -> Trace:
        return self.play(self.eventful)

    @cached_property
    def holed_baseline(self) -> Trace:
        return self.play(self.holed)

    def session(self, values: Floats, warmup: int | None = None) -> Session:
        warmup = self.warmup if warmup is None else warmup
        if self.subject.kind == "sink":
            return SinkSession(self.subject, values, warmup)
        if self.subject.kind == "tracker":
            return TrackerSession(self.subject, values, warmup)
        if self.subject.kind == "fuser":
            return FuserSession(self.subject, values, warmup)
        if self.takes != "rows":
            return MakerSession(self.subject, values, warmup)
        return RowSession(self.subject, self._table(values), warmup)

    def play(self, values: Floats, sizes: Sequence[int] = WHOLE, *, restarts: bool = False) -> Trace:
        return drive(self.session(values), len(values), sizes, restarts=restarts)

    def _table(self, values: Floats) -> Chunk:
        if (key := values.tobytes()) not in self._tables:
            table = _forms.as_rows(values, 0, len(values))
            for stage in self.subject.upstream:
                session = RowSession(stage, table, self.warmup)
                drive(session, len(values))
                table = session.output()
            self._tables[key] = table
        return self._tables[key]


def pieces(warmup: int, rows: int, sizes: Sequence[int]) -> list[tuple[int, int]]:
    """The warm-up, then chunks of these sizes in turn."""
    edges = [0, warmup] if warmup else [0]
    turns = itertools.cycle(sizes)
    while edges[-1] < rows:
        edges.append(min(edges[-1] + next(turns), rows))
    return list(itertools.pairwise(edges))


def drive(session: Session, rows: int, sizes: Sequence[int] = WHOLE, *, restarts: bool = False) -> Trace:
    with closing(session):
        for piece in pieces(session.warmup, rows, sizes):
            if restarts:
                session.restart(piece)
            session.feed(*piece)
        session.flush()
    return session.trace()
