"""A whole table in memory, and one manifest's run over it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from oddflow._api.model import Model, scoring_job
from oddflow._core.columns import Columns, Origins, with_columns
from oddflow._core.contract.data import Chunk, Flags, Floats
from oddflow._core.contract.errors import InputError
from oddflow._core.contract.journal import Journal
from oddflow._core.contract.kinds import Sink
from oddflow._core.contract.results import Incident, Results
from oddflow._core.manifest import Manifest
from oddflow._core.pipeline import Consumer, Pipeline, PipelineOptions
from oddflow._evaluation.incident_counts import openings_of
from oddflow._input.descriptions import described
from oddflow._input.driver import Driver
from oddflow._input.inputs import Input
from oddflow._input.intake import Intake
from oddflow._input.table import StoredTable
from oddflow._scale.nodes import at_scale
from oddflow._scale.portable import Portable
from oddflow._scale.read_ahead import intake_for
from oddflow._scale.workers import Workers

_CHUNK_ROWS = 4096

Layouts = dict[int, tuple[Columns, Origins]]
"""The series that a table has from each of these rows on."""


@attrs.frozen(eq=False)
class Table:
    rows: Chunk
    """With every column that it ever has."""
    layouts: Layouts
    labels: Floats | None


@attrs.frozen(eq=False)
class Outcome:
    """What one manifest made of the table, with a score and an alarm for each row."""

    score: Floats
    alarm: Flags
    openings: list[int]
    """The first row of each incident that would page."""
    notices: list[str]


class _Whole(Consumer):
    def __init__(self) -> None:
        self.parts: list[tuple[Chunk, Floats | None]] = []
        self.layouts: Layouts = {}

    def take_rows(self, table: Chunk, labels: Floats | None, origins: Origins) -> None:
        self.parts.append((table, labels))
        if next(reversed(self.layouts.values()), None) != (table.columns, origins):
            self.layouts[table.rows.item(0)] = table.columns, origins


class Tables:
    """Reads the inputs once for each way in which the manifests make a table of them."""

    def __init__(
        self,
        inputs: Sequence[Input],
        time: str | None,
        label: str | None,
        journal: Journal,
        workers: Workers | None,
    ) -> None:
        self._inputs, self._options, self.journal = inputs, (time, label), journal
        self._workers = workers
        self._latest: tuple[Any, Table] | None = None

    def read(self, manifest: Manifest) -> Table:
        """`manifest` is wired to its source."""
        settings = manifest.settings
        stages = [
            (spec.name, spec.plugin.name, spec.parameters)
            for spec in (manifest.source, *manifest.table_makers)
            if spec
        ]
        key = manifest.nodes.key if manifest.nodes else None
        way = (
            stages,
            key,
            settings.bin,
            settings.lateness,
            settings.seed,
            len(stages) > 1 and settings.warmup,
        )
        if self._latest is None or self._latest[0] != way:
            self._require_rereadable()
            self._latest = way, self._whole(manifest)
        return self._latest[1]

    def run_afresh(self, manifest: Manifest, end: int | None) -> Outcome:
        """Read the inputs again, for a manifest whose detectors take the records, which a table lacks."""
        self._require_rereadable()
        recorder, quiet = _Recorder(), Journal()
        driver = Driver.reading(
            manifest, Intake(manifest, quiet, *self._options), quiet, recorder.pipeline(manifest)
        )
        driver.run(self._inputs or [Input(manifest.name)])
        return recorder.outcome(end)

    def run_model(self, model: Model, manifest: Manifest) -> Outcome:
        self._require_rereadable()
        recorder, (time, label) = _Recorder(), self._options
        scoring_job(
            model, manifest, self._inputs, recorder.journal, time=time, label=label, listeners=[recorder]
        ).run()
        return recorder.outcome()

    def _require_rereadable(self) -> None:
        for input in self._inputs:
            if input.live or (input.stream is not None and self._latest is not None):
                raise InputError(
                    f"{input.name}: it cannot be read to its end as often as needed. Save it as a file."
                )

    def _whole(self, manifest: Manifest) -> Table:
        assert manifest.source is not None
        several = manifest.source.plugin.target.gives == "records" and len(self._inputs) > 1
        workers = self._workers if several else None
        intake = intake_for(manifest, self._inputs, self.journal, *self._options, workers)
        inputs = self._inputs or [Input(manifest.name)]
        whole = _Whole()
        Driver.reading(manifest, intake, self.journal, whole).run(inputs)
        parts = whole.parts
        labels = None
        if any(some is not None for _, some in parts):
            labels = np.concatenate(
                [np.full(len(rows), np.nan) if some is None else some for rows, some in parts]
            )
        every = tuple(dict.fromkeys(name for columns, _ in whole.layouts.values() for name in columns))
        return Table(Chunk.concat([with_columns(rows, every) for rows, _ in parts]), whole.layouts, labels)


class _Recorder(Sink):
    def validate(self) -> None:
        self.journal = Journal()
        self._parts: list[Results] = []
        self._openings: list[int] = []

    def pipeline(self, manifest: Manifest) -> Pipeline:
        """One that delivers here."""

        def deliver(results: Results | None, incidents: list[Incident]) -> None:
            self._parts += [results] if results is not None else []
            self._openings += openings_of(incidents)

        return Pipeline(manifest, self.journal, deliver, PipelineOptions(detection=at_scale()))

    def write(self, results: Results) -> None:
        self._parts.append(results)

    def alert(self, incident: Incident) -> None:
        self._openings += openings_of([incident])

    def outcome(self, end: int | None = None) -> Outcome:
        score, alarm = (
            np.concatenate([getattr(part, name) for part in self._parts])[:end] for name in ("score", "alarm")
        )
        return Outcome(
            score, alarm, [row for row in self._openings if row < len(score)], self.journal.notices
        )


def run_table(portable: Portable, rows: Chunk, layouts: Layouts) -> Outcome:
    recorder = _Recorder()
    manifest = described(portable.load())
    driver = Driver(StoredTable({}), recorder.pipeline(manifest))
    for (first, (columns, origins)), end in zip(layouts.items(), [*layouts, len(rows)][1:], strict=True):
        driver.table, span = StoredTable(origins, manifest.catalogue), rows[first:end]
        for at in range(0, len(span), _CHUNK_ROWS):
            driver.feed(with_columns(span[at : at + _CHUNK_ROWS], columns), "the table")
    driver.finish()
    return recorder.outcome()
