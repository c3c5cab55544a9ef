"""The two halves of a model's run: training, which leaves the stages open, and scoring, which goes on.

Stages hold row numbers, so scoring goes on with those of the training and renumbers what it delivers.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from oddflow._core.columns import Origins, has_values
from oddflow._core.contract.data import Chunk, Floats
from oddflow._core.contract.errors import InputError
from oddflow._core.contract.journal import Journal
from oddflow._core.contract.results import Incident, Results, iso_times
from oddflow._core.manifest import Manifest
from oddflow._core.pipeline import Consumer, Pipeline
from oddflow._core.snapshots import Entries
from oddflow._input.inputs import Input
from oddflow._service.job import Job

_OF_ONE_STREAM = ("source", "incidents")


class _Training(Consumer):
    """Gives the pipeline the rows, but not their end. Detectors of records start afresh in each scoring."""

    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline = pipeline
        self.rows_with_values = 0

    def take_rows(self, table: Chunk, labels: Floats | None, origins: Origins) -> None:
        self.rows_with_values += int(has_values(table.values).sum())
        self._pipeline.take_rows(table, None, origins)


def train(
    manifest: Manifest, inputs: Sequence[Input], journal: Journal, time: str | None, label: str | None
) -> tuple[Manifest, Entries]:
    """The manifest as it was wired to its source, and what its stages have learned."""
    job = Job(manifest, inputs, journal, time=time, label=label)
    job.driver.consumer = training = _Training(job.pipeline)
    job.driver.run(job.inputs)
    if (count := training.rows_with_values) < (warmup := job.manifest.settings.warmup):
        raise InputError(
            f"{job.inputs[0].name}: it has {count:,} rows with values, but the warm-up takes "
            f"{warmup:,}. Give more data, or a `warmup` of at most {count:,}."
        )
    return job.manifest, {key: saved for key, saved in job.save().items() if key not in _OF_ONE_STREAM}


class ScoringJob(Job):
    """Its results and incidents count their rows from the first of its own inputs."""

    _obstacles = ("it went on from a fitted model",)

    def start_from(self, entries: Entries, label: str | None) -> None:
        """`label` names a column that is to be left out, if the inputs have it."""
        self.load(entries)
        self.table.begin_anew(left_out=label)
        self._offset, self.driver.rows_read, self.rows_scored = self.rows_read, 0, 0
        self._first_moment: str | int = 0

    def _deliver(self, results: Results | None, incidents: list[Incident]) -> None:
        if results is not None:
            results = _renumbered(results, self._offset)
        if results is not None and results.first_row == 0 and results.times is not None:
            self._first_moment = iso_times(results.times[:1])[0]
        own = [self._moved(one) for one in incidents if _is_of_hosts(one) or one.last_row >= self._offset]
        if results is not None or own:
            super()._deliver(results, own)

    def _moved(self, incident: Incident) -> Incident:
        by_rows = () if _is_of_hosts(incident) else ("id", "start", "end")
        fields = {name: getattr(incident, name) for name in (*by_rows, "first_row", "last_row", "peak_row")}
        moved: dict[str, Any] = {
            name: max(at - self._offset, 0) for name, at in fields.items() if isinstance(at, int)
        }
        if by_rows and incident.first_row < self._offset:
            moved["start"] = self._first_moment
        return attrs.evolve(incident, **moved)


def _is_of_hosts(incident: Incident) -> bool:
    """Such an incident is never from the training, and its id and times do not come from rows."""
    return incident.origin == "records"


def _renumbered(results: Results, offset: int) -> Results | None:
    """Without the last training rows, which a stage with a delay answers only now."""
    skip = max(offset - results.first_row, 0)
    if skip >= len(results):
        return None

    def cut(value: Any) -> Any:
        if isinstance(value, Chunk):
            return attrs.evolve(value[skip:], rows=value.rows[skip:] - offset)
        return value[skip:] if isinstance(value, np.ndarray) else value

    fields = {name: cut(value) for name, value in attrs.asdict(results, recurse=False).items()}
    fields["first_row"] += skip - offset
    fields["extras"] = {name: cut(values) for name, values in results.extras.items()}
    fields["band"] = results.band and tuple(map(cut, results.band))
    return Results(**fields)
