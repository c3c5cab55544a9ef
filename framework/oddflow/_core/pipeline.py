"""The runner: the table's rows in, and their results out."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from oddflow._core.buffers import OpenRows, RecentRows, RowBuffer
from oddflow._core.columns import Columns, Origins, has_values, with_columns
from oddflow._core.contract.data import Chunk, Floats
from oddflow._core.contract.messages import Journal
from oddflow._core.contract.records import Records
from oddflow._core.contract.results import Incident, Results
from oddflow._core.detection.ensemble import Ensemble
from oddflow._core.detection.fusion import Decisions
from oddflow._core.detection.stages import FIGURES
from oddflow._core.detection.voters import DetectionOptions
from oddflow._core.manifest import SOURCE, Manifest
from oddflow._core.snapshots import Entries, Saved, entry

Deliver = Callable[[Results | None, list[Incident]], None]


class Consumer:
    """What the loop feeds."""

    def take_records(self, records: Records) -> None:
        """A batch of records as it arrives, before it is binned."""

    def take_rows(self, table: Chunk, labels: Floats | None, origins: Origins) -> None:
        """The table's next rows, numbered, with NaN for the missing ones."""
        raise NotImplementedError

    def idle(self, seconds: float) -> None:
        """Under `watch`: nothing has arrived for this much longer."""

    def finish(self) -> None:
        """The stream has ended."""


@attrs.frozen
class PipelineOptions:
    """What the pipeline's readers need. Work that nobody wants is left undone."""

    incidents: bool = True
    open_incidents: bool = False
    table: bool = False
    live: bool = False
    """Under `watch`, which goes on without a detector that fails."""
    resumable: bool = False
    """Its state will be saved, and may be loaded under an edited manifest."""
    batch_rows: int = 1
    """Results and incidents are put together only once this many rows have come, which costs less."""


class Pipeline(Consumer):
    """Scores rows. A subclass makes incidents of them, in the three methods whose names begin with `_on`."""

    def __init__(
        self, manifest: Manifest, journal: Journal, deliver: Deliver, options: PipelineOptions
    ) -> None:
        self._manifest, self._journal, self._deliver, self._options = manifest, journal, deliver, options
        self._detectors = tuple(spec.name for spec in manifest.detectors)
        self._levels = {
            f"{spec.name}.level": tuple(names)
            for spec in manifest.detectors
            if (names := spec.build().levels)
        }
        self._columns: Columns = ()
        self._origins: Origins = {}
        self._open = OpenRows()
        """The times and labels of the rows that are not final yet."""
        self._table = RowBuffer()
        """Its open rows."""
        self._recent = RecentRows()
        """Its latest rows with values, which a checkpoint keeps for fitting edited stages."""
        figures = FIGURES if options.incidents else ()
        self._detecting = DetectionOptions(options.live, options.resumable, figures)
        self._recent.limit(*self._detecting.kept(manifest))
        self._unsettled = 0

    @property
    def open_rows(self) -> int:
        return self._open.end - self._open.first

    def take_rows(self, table: Chunk, labels: Floats | None, origins: Origins) -> None:
        if not self._columns:
            self._begin(table.columns, origins, table.rows.item(0))
        elif table.columns is not self._columns or origins is not self._origins:
            self._follow(table.columns, origins)
        self._unsettled += (count := len(table.values))
        new = self._open.extend(count)
        if table.times is not None:
            self._note("times", np.datetime64("NaT", "us"), new, table.times)
        if labels is not None:
            self._note("labels", np.nan, new, labels)
        if self._options.table or self._options.resumable:
            self._table.add(table)
        if self._options.resumable and (present := has_values(table.values)).any():
            self._recent.add(table if present.all() else table[present])
        self._on_rows(table)
        self.detection.step(table)
        if self._unsettled >= self._options.batch_rows:
            self._settle(last=False)

    def finish(self) -> None:
        if self._columns:
            self.detection.step(None)
            self._settle(last=True)

    def revive(self) -> None:
        """Give the detectors that have failed another chance."""
        if self._columns:
            self.detection.revive()

    def save(self) -> Entries:
        if not self._columns:
            return {}
        rows = entry(
            series=self._columns,
            origins=self._origins,
            open=self._open,
            table=self._table,
            recent=self._recent,
        )
        return {"rows": rows} | self.detection.save()

    def load(self, entries: Entries) -> None:
        if "rows" not in entries:
            return
        rows = Saved(entries["rows"])
        rows.into(self._open, "open")
        rows.into(self._table, "table").forget_before(self._open.first)
        rows.into(self._recent, "recent")
        names, origins = [spec.name for spec in self._manifest.table_makers] or [SOURCE], rows["origins"]
        self._begin(rows["series"], {name: origins.get(name, ()) for name in names}, self._open.first)
        self.detection.load(entries, self._history(), self._open.end)

    def _on_columns(self) -> None:
        """Before the first rows, before saved state is put back, and whenever the columns have changed."""

    def _on_rows(self, table: Chunk) -> None:
        """The table's next rows, before the detectors get them."""

    def _on_final(self, decisions: Decisions, results: Results | None, last: bool) -> None:
        """The rows that have become final, perhaps none. What the detectors said of them is still at hand."""
        if results is not None:
            self._deliver(results, [])

    def _history(self) -> Chunk | None:
        rows = self._recent.whole()
        return rows and with_columns(rows, self._columns)

    def _begin(self, columns: Columns, origins: Origins, first_row: int) -> None:
        self._columns, self._origins = columns, origins
        self.detection = self._new_detection(columns, origins, first_row)
        self._on_columns()

    def _new_detection(self, columns: Columns, origins: Origins, first_row: int) -> Ensemble:
        assert self._manifest.nodes is None, "nodes need the pipeline of `_scale`"
        return Ensemble(self._manifest, columns, origins, self._journal, self._detecting, first_row)

    def _follow(self, columns: Columns, origins: Origins) -> None:
        """The next rows may have other series."""
        if columns != self._columns or origins != self._origins:
            if self._unsettled:
                self._settle(last=False)
            self.detection.change_columns(columns, origins)
            self._on_columns()
        self._columns, self._origins = columns, origins

    def _note(self, name: str, blank: Any, new: slice, values: Any) -> None:
        if name not in self._open.arrays:
            self._open.add_field(name, np.array(blank))
        self._open.arrays[name][new] = values

    def _settle(self, last: bool) -> None:
        self._unsettled = 0
        decisions = self.detection.release()
        end = decisions.first_row + len(decisions.status)
        results = self._results(decisions, end) if end > decisions.first_row else None
        self._on_final(decisions, results, last)
        self._table.forget_before(end)
        self.detection.forget_before(end)

    def _results(self, decisions: Decisions, end: int) -> Results:
        noted = self._open.release(end)
        return Results(
            decisions.first_row,
            noted.get("times"),
            decisions.status,
            decisions.score,
            decisions.alarm,
            decisions.threshold,
            self._detectors,
            decisions.scores,
            decisions.alarms,
            decisions.thresholds,
            decisions.extras,
            noted.get("labels"),
            self._table.between(decisions.first_row, end) if self._options.table else None,
            self._levels,
        )
