"""Extractors and detectors as the runner holds them: started on time, matched to their rows, checked."""

from __future__ import annotations

from collections import deque
from typing import Any, Literal

import attrs
import numpy as np

from oddflow._core.answers import ForecastScores, as_chunk, as_verdicts, held_out_verdicts
from oddflow._core.blame import blame, blaming
from oddflow._core.buffers import RowBuffer
from oddflow._core.columns import Columns, has_values, positions, with_columns
from oddflow._core.contract.data import EMPTY, NO_ROWS, Chunk, Departure, Floats, Integers, Times, Verdicts
from oddflow._core.contract.kinds import defines_fit
from oddflow._core.contract.messages import InputError, Journal, StageError
from oddflow._core.contract.stateful import Stateful
from oddflow._core.detection.outputs import NOTHING_OPEN, frozen
from oddflow._core.manifest import Manifest, StageSpec
from oddflow._core.snapshots import Saved, entry, same

Figure = Literal["share", "expected", "low", "high"]
FIGURES: tuple[Figure, ...] = ("share", "expected", "low", "high")


class Figures:
    """What a detector says of single cells and series, kept until its rows are settled."""

    def __init__(self) -> None:
        self.cells = {figure: RowBuffer(0.0 if figure == "share" else np.nan) for figure in FIGURES}
        self.departures: list[Departure] | None = None
        """None until the detector gives a list of them."""

    def add(self, verdicts: Verdicts, rows: Integers, columns: Columns, votes_from: int) -> None:
        if verdicts.share is not None:
            self._keep("share", verdicts.share, rows, columns)
        if verdicts.expected is not None:
            self._keep("expected", verdicts.expected, rows, columns)
        if verdicts.band is not None:
            self._keep("low", verdicts.band[0], rows, columns)
            self._keep("high", verdicts.band[1], rows, columns)
        if verdicts.departures is not None:
            given = [departure for departure in verdicts.departures if departure.row >= votes_from]
            self.departures = (self.departures or []) + given

    def forget_before(self, row: int) -> None:
        for rows in self.cells.values():
            if rows.chunks:
                rows.forget_before(row)
        if self.departures:
            self.departures = [departure for departure in self.departures if departure.row >= row]

    def fields(self) -> dict[str, Any]:
        return {"cells": self.cells, "departures": self.departures and list(map(tuple, self.departures))}

    def load(self, saved: Saved) -> None:
        self.cells |= saved.into(self.cells, "cells")
        self.departures = (departures := saved["departures"]) and [
            Departure(*fields) for fields in departures
        ]

    def _keep(self, figure: Figure, values: Floats, rows: Integers, columns: Columns) -> None:
        if not len(rows):
            return
        if (values := np.asarray(values, np.float64)).shape != (len(rows), len(columns)):
            name = figure if figure in ("share", "expected") else "band"
            raise StageError(f"its `{name}` has shape {values.shape}, not one row of columns for each score.")
        self.cells[figure].add(Chunk(values, columns, None, EMPTY, rows))


class RunningStage:
    """A component that takes rows and answers them in order, perhaps later."""

    def __init__(self, spec: StageSpec, manifest: Manifest, journal: Journal) -> None:
        self.spec = spec
        self.manifest = manifest
        self.component = spec.build(journal)
        self.delay: int | None = self.component.delay
        self.accepts_missing: bool = self.component.accepts_missing
        self.follows = getattr(self.component, "change_columns", None) is not None
        """Whether it follows series as they come and go. If not, it is given the columns that it knows."""
        self.columns: Columns | None = None
        """Those that the component has, once it has been started."""
        self.offered: Columns = ()
        """Those that its input had last."""
        self.unanswered: Integers = NO_ROWS
        self._differs = False
        self._latest: Floats | None = None
        """The last rows that it got, whose values stand in for a column that has gone."""
        self._setup = manifest.setup(spec)

    @property
    def open_from(self) -> int:
        return self.unanswered.item(0) if len(self.unanswered) else NOTHING_OPEN

    def has_enough(self, warmup: Chunk | None, least: int) -> bool:
        return (0 if warmup is None else len(warmup)) >= max(least, self.component.min_warmup)

    def is_outdated(self, left_out: frozenset[str]) -> bool:
        """Whether its input, but for the columns `left_out`, has others than the component."""
        return self._differs and set(self.offered) - left_out != set(self.columns or ())

    def fields(self) -> dict[str, Any]:
        return {
            "series": self.columns,
            "offered": self.offered if self._differs else None,
            "plugin": None if self.columns is None else self.component,
            "warmup": self._setup.warmup,
            "false_alarm_rate": self._setup.false_alarm_rate,
            "unanswered": self.unanswered,
            "latest": None if self._latest is None else self._latest[-1:],
        }

    def load(self, saved: Saved) -> None:
        if (columns := saved["series"]) is None:
            return
        self._setup = attrs.evolve(self._setup, warmup=saved["warmup"])
        self._start(columns)
        saved.into(self.component, "plugin")
        if saved["false_alarm_rate"] != self._setup.false_alarm_rate:
            old, new = self.spec.build(), self.spec.build()
            with blaming(self.spec.key):
                old.start(attrs.evolve(self._setup, false_alarm_rate=saved["false_alarm_rate"]))
                new.start(self._setup)
            _retune(self.component, old, new)
        self.offered = saved["offered"] or columns
        self._differs = self.offered != columns
        self.unanswered, self._latest = saved["unanswered"], saved["latest"]

    def _start(self, columns: Columns) -> None:
        self.columns = self.offered = columns
        self._setup = attrs.evolve(self._setup, columns=columns)
        with blaming(self.spec.key):
            self.component.start(self._setup)

    def _begin(self, warmup: Chunk | None, table_rows: int) -> None:
        if not self.has_enough(warmup, 0):
            raise InputError(
                f"{self.spec.key} needs {self.component.min_warmup} warm-up rows, but its input has "
                f"values in only {0 if warmup is None else len(warmup)}. Raise `warmup`."
            )
        if warmup is not None:
            self._setup = attrs.evolve(self._setup, warmup=table_rows)
            self._start(warmup.columns)
            self._latest = None if self.follows else warmup.values[-1:].copy()

    def _ask(self, chunk: Chunk) -> Chunk:
        """The rows as the component takes them, which may be none."""
        if chunk.columns is not self.offered:
            self._offer(chunk)
        if self._differs:
            chunk = self._in_own_columns(chunk)
        elif not self.follows:
            self._latest = chunk.values
        self.unanswered = (
            np.concatenate((self.unanswered, chunk.rows)) if len(self.unanswered) else chunk.rows
        )
        return chunk

    def _offer(self, chunk: Chunk) -> None:
        if self.columns is None:
            self._start(chunk.columns)
        elif self.follows and chunk.columns != self.columns:
            with blaming(self.spec.key, chunk.rows[:1]):
                self.component.change_columns(chunk.columns, positions(chunk.columns, self.columns))
            self.columns = chunk.columns
            self._setup = attrs.evolve(self._setup, columns=chunk.columns)
        self.offered, self._differs = chunk.columns, chunk.columns != self.columns

    def _in_own_columns(self, chunk: Chunk) -> Chunk:
        assert self.columns is not None
        gone = positions(self.columns, chunk.columns) < 0
        chunk = with_columns(chunk, self.columns)
        if self.accepts_missing:
            chunk = chunk[has_values(chunk.values)]
        else:
            chunk.values[:, gone] = 0.0 if self._latest is None else self._latest[-1, gone]
            self._latest = chunk.values
        chunk.values = frozen(chunk.values)
        return chunk

    def _answer(self, count: int, may_wait: int | None) -> Integers:
        """The numbers of the oldest unanswered rows."""
        asked = len(self.unanswered)
        if count == asked:
            rows, self.unanswered = self.unanswered, NO_ROWS
            return rows
        if count > asked or (may_wait is not None and asked - count > may_wait):
            raise StageError(
                f"it answered {count} of {asked} open rows. Give one result for each row; a stage that "
                "answers later declares its `delay` and gives the rest from `flush`."
            )
        rows, self.unanswered = self.unanswered[:count], self.unanswered[count:]
        return rows


class ExtractorStage(RunningStage):
    def __init__(self, spec: StageSpec, manifest: Manifest, journal: Journal) -> None:
        super().__init__(spec, manifest, journal)
        self.times: Times | None = None
        """Of the unanswered rows."""
        self.gives: tuple[str, ...] | None = None

    def fields(self) -> dict[str, Any]:
        return super().fields() | {"times": self.times, "gives": self.gives}

    def load(self, saved: Saved) -> None:
        super().load(saved)
        self.times, self.gives = saved["times"], saved["gives"]

    def warm(self, warmup: Chunk | None, table_rows: int) -> Chunk | None:
        self._begin(warmup, table_rows)
        if warmup is not None:
            with blaming(self.spec.key, warmup.rows):
                self.component.fit(warmup)
        return self.step(warmup)

    def step(self, chunk: Chunk | None) -> Chunk | None:
        if chunk is None or not len((chunk := self._ask(chunk)).values):
            return None
        if chunk.times is not None:
            waiting = self.times
            self.times = (
                chunk.times if waiting is None or not len(waiting) else np.concatenate((waiting, chunk.times))
            )
        try:
            return self._stamped(self.component.transform(chunk), self.delay)
        except Exception as error:
            raise blame(self.spec.key, error, chunk.rows) from error

    def flush(self) -> Chunk | None:
        if self.columns is None:
            return None
        with blaming(self.spec.key, self.unanswered):
            return self._stamped(self.component.flush(), 0)

    def _stamped(self, output: Any, may_wait: int | None) -> Chunk | None:
        chunk = None if output is None else as_chunk(output, self.columns or ())
        rows = self._answer(0 if chunk is None else len(chunk.values), may_wait)
        if chunk is None or not len(rows):
            return None
        if self.gives is not chunk.columns:
            if not self.follows and self.gives not in (None, chunk.columns):
                raise StageError("its columns changed. Give the same columns every time.")
            self.gives = chunk.columns
        chunk.rows, chunk.times = rows, None
        if self.times is not None:
            chunk.times, self.times = self.times[: len(rows)], self.times[len(rows) :]
        return chunk


class DetectorStage(RunningStage):
    def __init__(self, spec: StageSpec, manifest: Manifest, journal: Journal) -> None:
        super().__init__(spec, manifest, journal)
        self.scores_at_once: bool = self.delay == 0 or self.component.scores_at_once
        self.threshold = manifest.threshold(manifest.settings.false_alarm_rate)
        self.revisable: deque[int] = deque(maxlen=self.delay if self.scores_at_once else 0)
        """Scored rows that may still become late alarms."""
        self.figures, self.forecasts = Figures(), ForecastScores()
        self.votes_from = 0
        """The first row after its warm-up."""
        self.failed = False

    def fields(self) -> dict[str, Any]:
        return super().fields() | {
            "threshold": self.threshold,
            "revisable": self.revisable,
            "forecasts": self.forecasts,
            **self.figures.fields(),
            "votes_from": self.votes_from,
            "failed": self.failed,
        }

    def load(self, saved: Saved) -> None:
        super().load(saved)
        saved.into(self.threshold, "threshold")
        if "forecasts" in saved:
            saved.into(self.forecasts, "forecasts")
        self.figures.load(saved)
        self.revisable, self.votes_from, self.failed = (
            saved["revisable"],
            saved["votes_from"],
            saved["failed"],
        )

    def succeed(self, old: DetectorStage, row: int) -> None:
        """Vote in place of `old` from this row on."""
        self.figures, self.votes_from = old.figures, row

    @property
    def open_from(self) -> int:
        return self.revisable[0] if self.revisable else super().open_from

    def warm(self, warmup: Chunk | None, table_rows: int) -> tuple[Integers, Verdicts]:
        """Learn the warm-up. Gives verdicts on some of its rows, for the fuser to learn from."""
        self._begin(warmup, table_rows)
        if warmup is None:
            return NO_ROWS, as_verdicts(None)
        self.forecasts = ForecastScores(warmup)
        with blaming(self.spec.key, warmup.rows):
            if not defines_fit(self.component):
                self._ask(warmup)
                verdicts = self.forecasts.completed(warmup, self.component.detect(warmup))
                rows = self._answer(len(verdicts.score), self.delay)
            elif (fitted := self.component.fit(warmup)) is None:
                rows, verdicts = held_out_verdicts(self.spec.build, self._setup, warmup)
            else:
                rows, verdicts = warmup.rows, self.forecasts.completed(warmup, fitted)
                if len(verdicts.score) != len(rows):
                    raise StageError(f"`fit` returned {len(verdicts.score)} scores for {len(rows)} rows.")
            return rows, self.threshold.with_alarms(verdicts, warmup=True)

    def step(self, chunk: Chunk) -> tuple[Integers, Verdicts]:
        if not len((chunk := self._ask(chunk)).values):
            return NO_ROWS, as_verdicts(None)
        try:
            verdicts = self.forecasts.completed(chunk, self.component.detect(chunk))
            return self._matched(verdicts, 0 if self.scores_at_once else self.delay)
        except Exception as error:
            raise blame(self.spec.key, error, chunk.rows) from error

    def flush(self) -> tuple[Integers, Verdicts]:
        with blaming(self.spec.key, self.unanswered):
            answer = self._matched(as_verdicts(None if self.columns is None else self.component.flush()), 0)
        self.revisable.clear()
        return answer

    def abandon(self) -> None:
        """Give up on the rows that it holds, after a failure."""
        self.unanswered, self.failed = NO_ROWS, True
        self.revisable.clear()

    def _matched(self, verdicts: Verdicts, may_wait: int | None) -> tuple[Integers, Verdicts]:
        if verdicts.alarm is None:
            self.threshold.with_alarms(verdicts)
        rows = self._answer(len(verdicts.score), may_wait)
        if not self.component.scores_at_once and len(verdicts.late):
            raise StageError("it gave late alarms. Declare its `delay` and set `scores_at_once`.")
        if (most := self.revisable.maxlen) != 0:
            self.revisable.extend((rows if most is None or len(rows) <= most else rows[-most:]).tolist())
        self.figures.add(verdicts, rows, self.columns or (), self.votes_from)
        return rows, verdicts


def _retune(running: Stateful, old: Stateful, new: Stateful) -> None:
    """Bring a new `false_alarm_rate` into a plugin whose state was saved under another.

    `old` and `new` have only been started, each with its rate. An attribute in which they differ comes from
    the rate. It takes the new value if it still has the old one.
    """
    for name in running.get_state().keys() & vars(running).keys() & vars(old).keys() & vars(new).keys():
        now, before, after = (getattr(plugin, name) for plugin in (running, old, new))
        if isinstance(now, Stateful) and type(now) is type(before) is type(after):
            _retune(now, before, after)
        elif not _equal(before, after) and _equal(now, before):
            setattr(running, name, after)


def _equal(value: Any, other: Any) -> bool:
    return same(entry(value=value), entry(value=other))
