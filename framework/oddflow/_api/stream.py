"""A pipeline that a program feeds itself, a row or a chunk at a time."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from oddflow._api.commands import logging_journal, manifest_with
from oddflow._core.columns import Origins
from oddflow._core.contract.data import Chunk, Flags, Floats, Times
from oddflow._core.contract.messages import InputError, Journal, ManifestError, suggest
from oddflow._core.contract.results import Incident, Results
from oddflow._core.contract.stateful import Stateful
from oddflow._core.manifest import Manifest
from oddflow._core.pipeline import Consumer, PipelineOptions
from oddflow._input.descriptions import described
from oddflow._input.driver import Driver
from oddflow._input.frames import as_matrix, by_name
from oddflow._input.manifests.loading import ManifestLike
from oddflow._input.table import TableBuilder
from oddflow._input.timeline import LABEL, Timeline
from oddflow._scale.nodes import ScaledPipeline
from oddflow._service.job import announce, require_detectors

_NAME = "the stream"
_BATCH_ROWS = 64


@attrs.define(eq=False, on_setattr=attrs.setters.NO_OP)
class Step:
    """What one call to a `Stream` gives."""

    score: Floats
    """One for each row just pushed, as far as it is known on arrival: NaN in the warm-up, for a missing
    row, and where every detector answers later."""
    alarm: Flags
    results: list[Results]
    """Consecutive rows that have become final, late verdicts included."""
    incidents: list[Incident]


class _Steps(Consumer):
    """Feeds a pipeline, and gathers what it gives during one call to the stream."""

    def __init__(self, manifest: Manifest, journal: Journal, live: bool) -> None:
        options = PipelineOptions(open_incidents=live, batch_rows=1 if live else _BATCH_ROWS)
        self.pipeline = ScaledPipeline(manifest, journal, self._keep, options)
        self.begin()

    def begin(self) -> None:
        self._results: list[Results] = []
        self._incidents: list[Incident] = []
        self._arrivals: list[tuple[Floats, Flags, Times | None]] = []

    def take_rows(self, table: Chunk, labels: Floats | None, origins: Origins) -> None:
        self.pipeline.take_rows(table, labels, origins)
        score, alarm = self.pipeline.detection.fusion.newest(len(table.values))
        self._arrivals.append((score, alarm, table.times))

    def finish(self) -> None:
        self.pipeline.finish()

    def step(self, pushed: Times | None = None) -> Step:
        if len(self._arrivals) == 1:
            score, alarm, _ = self._arrivals[0]
            return Step(score, alarm, self._results, self._incidents)
        scores, alarms, times = zip((np.empty(0), np.empty(0, bool), None), *self._arrivals, strict=True)
        score, alarm = np.concatenate(scores), np.concatenate(alarms)
        if pushed is not None and len(score):
            # The other rows are the missing ones of a gap in time.
            own = np.isin(np.concatenate(times[1:]), pushed)
            score, alarm = score[own], alarm[own]
        return Step(score, alarm, self._results, self._incidents)

    def _keep(self, results: Results | None, incidents: list[Incident]) -> None:
        if results is not None:
            self._results.append(results)
        self._incidents += incidents


class Stream(Stateful):
    """Runs a manifest's extractors, detectors and fuser on the rows that you push; not its source or sinks.

    Each row's score and alarm come at once. Final results and closed incidents follow in batches, every 64
    rows or so. With `live` they come as soon as they can, and an incident also comes when it opens and
    whenever it changes; that takes about twice as long for single rows.
    """

    def __init__(
        self,
        manifest: ManifestLike | None = None,
        *,
        columns: Sequence[str] | None = None,
        warmup: int | None = None,
        overrides: Mapping[str, Any] | None = None,
        live: bool = False,
    ) -> None:
        loaded = described(manifest_with(manifest, overrides, warmup), journal := logging_journal())
        require_detectors(loaded)
        for spec in (*loaded.table_makers, *(() if loaded.detectors else loaded.record_detectors)):
            raise ManifestError(
                f"{loaded.name}: {spec.key}: it takes {spec.plugin.target.takes}; a Stream gives rows."
            )
        if columns is not None and len(set(columns)) < len(columns):
            raise InputError(f"{_NAME}: a column's name is there twice.")
        announce(loaded, journal)
        self._columns = None if columns is None else tuple(map(str, columns))
        self._steps = _Steps(loaded, journal, live)
        self._driver = Driver(
            TableBuilder(Timeline(attrs.evolve(loaded.settings, bin=None), journal), loaded.catalogue),
            self._steps,
        )
        self._finished = False

    def push(self, values: ArrayLike | Mapping[str, Any], times: Any = None) -> Step:
        """Take one row, or rows by columns, with a time for each if you have them. NaN is a missing cell.

        A dict, a pandas row or a frame is taken by name: `time` or a column of datetimes gives the times,
        `label` is left out, and a column that it lacks is missing.
        """
        if self._finished:
            raise InputError(f"{_NAME}: it has been finished. Make a new one.")
        if type(values) is not np.ndarray and (named := by_name(values)) is not None:
            values, times = self._in_order(named, times)
        # A copy, since rows are kept and the caller may use its array again.
        matrix = as_matrix(values, _NAME, single="row").copy()
        matrix.setflags(write=False)
        count, width = matrix.shape
        if self._columns is None:
            self._columns = tuple(map(str, range(width)))
        if width != len(self._columns):
            raise InputError(f"{_NAME}: a row has {width} values, not {len(self._columns)}.")
        chunk = Chunk(matrix, self._columns, None if times is None else _as_times(times, count))
        self._steps.begin()
        self._driver.feed(chunk, _NAME)
        return self._steps.step(chunk.times)

    def finish(self) -> Step:
        """End the stream, and get the rows and incidents that were still open."""
        self._steps.begin()
        if not self._finished:
            self._driver.finish()
        self._finished = True
        return self._steps.step()

    def get_state(self) -> dict[str, Any]:
        entries = self._driver.table.save() | self._steps.pipeline.save()
        return {"columns": self._columns, "finished": self._finished, "entries": copy.deepcopy(entries)}

    def set_state(self, state: dict[str, Any]) -> None:
        self._columns, self._finished = state["columns"], state["finished"]
        self._driver.table.load(state["entries"])
        self._steps.pipeline.load(state["entries"])

    def _in_order(self, named: dict[str, Any], times: Any) -> tuple[Floats, Any]:
        """Named values as a matrix in the stream's order of columns, and their times."""
        cells, known = {}, set(self._columns or ())
        for name, value in named.items():
            if name not in known and (name == "time" or _is_time(value)):
                times = value if times is None else times
            elif name in known or name != LABEL:
                cells[name] = as_matrix(np.atleast_1d(value), f"{_NAME}: {name!r}", single="column")
        if len(shapes := {cell.shape for cell in cells.values()}) != 1 or (shape := shapes.pop())[1] != 1:
            raise InputError(f"{_NAME}: give one number for each name, or equally many for each.")
        if self._columns is None:
            self._columns = tuple(cells)
        elif unknown := cells.keys() - known:
            raise InputError(f"{_NAME}: it has no column {min(unknown)!r}; {suggest(min(unknown), known)}")
        absent = np.full(shape, np.nan)
        return np.hstack([cells.get(name, absent) for name in self._columns]), times


def _is_time(value: Any) -> bool:
    return isinstance(value, datetime) or np.asarray(value).dtype.kind == "M"


def _as_times(times: Any, count: int) -> Times:
    given = np.atleast_1d(times)
    if given.dtype.kind not in "MOU" or given.shape != (count,):
        raise InputError(
            f"{_NAME}: give one datetime, datetime64 or ISO 8601 text for each of the {count} rows."
        )
    if given.dtype.kind == "M":
        return given.astype("datetime64[us]")
    try:
        moments = [datetime.fromisoformat(time) if isinstance(time, str) else time for time in given.tolist()]
        return np.array(
            [moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment for moment in moments],
            "datetime64[us]",
        )
    except (ValueError, AttributeError) as error:
        raise InputError(f"{_NAME}: a time cannot be read ({error}).") from error
