"""Train once, score anywhere: a model is the state of a manifest's stages at the end of some data.

Training leaves the stages open. They hold row numbers, so scoring goes on with those of the training, and
renumbers what it delivers.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Mapping, Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from oddflow._api.commands import logging_journal, manifest_and_inputs, named_inputs, require_sources
from oddflow._api.result import Collector, Result
from oddflow._core.columns import Origins, has_values
from oddflow._core.contract.component import Component
from oddflow._core.contract.data import Chunk, Floats
from oddflow._core.contract.kinds import Sink
from oddflow._core.contract.messages import InputError, Journal, ManifestError
from oddflow._core.contract.results import Incident, Results, iso_times
from oddflow._core.manifest import SOURCE, Manifest
from oddflow._core.manifest.checking import Document
from oddflow._core.parameters import Folders
from oddflow._core.pipeline import Consumer, Pipeline
from oddflow._core.snapshots import Entries, Saved, entry
from oddflow._input.inputs import Input
from oddflow._input.manifests.documents import copied, stage_tables
from oddflow._input.manifests.loading import ManifestLike, parse_manifest
from oddflow._input.manifests.resolved import nameable, resolved_document, source_table
from oddflow._service.job import Job
from oddflow._service.state.checkpoint import Checkpoint, DamagedError, decode, encode

_MODEL = "model"
_NOT_LEARNED = (
    "source",
    "sources",
    "incidents",
    "rules",
    "sinks",
    "sensitivity",
    "merge_gap",
    "inventory",
    "lateness",
)

_OF_ONE_STREAM = ("source", "following", "incidents")


def _own_copy(entries: Entries) -> Entries:
    """Saved arrays may be views of the caller's data, or be read from a file only when they are asked for."""
    return {key: (tree, [np.array(array) for array in arrays]) for key, (tree, arrays) in entries.items()}


@attrs.frozen(eq=False, repr=False)
class Model:
    """What a manifest has learned from some data. `oddflow.fit` and `oddflow.load` make one.

    Nothing changes it, so it can be shared, copied and pickled.
    """

    _name: str
    _document: Document
    _entries: Entries = attrs.field(converter=_own_copy)
    _label: str | None
    """The training data's column of labels, which is no series wherever it turns up."""

    def score(
        self,
        data: Any,
        *,
        output: str | os.PathLike[str] | None = None,
        time: str | None = None,
        label: str | None = None,
        overrides: Mapping[str, Any] | None = None,
    ) -> Result:
        """Score data of any date from its first row. The arguments are those of `oddflow.run`.

        Each call starts from the model as it was fitted, and within the call the stages go on learning as
        they do in a run. `overrides` may change what is not learned: the source, `[incidents]`, rules, sinks
        and `sensitivity`.

        The first rows are held against the last training rows, so a change in between is found at row 0.
        Columns are matched by name: one that the model lacks warms up by itself, and one that the data lacks
        is missing. If the training data had times, this must too. Rows count from 0, no incident carries
        over, and detectors of records start afresh.
        """
        manifest, inputs = scoring_manifest_and_inputs(self, data, overrides or {})
        collector, journal = Collector(), logging_journal()
        directory = None if output is None else Path(output)
        options = {"directory": directory, "time": time, "label": label, "listeners": [collector]}
        job = scoring_job(self, manifest, inputs, journal, **options)
        job.run()
        return collector.result(journal.notices, job.manifest)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, which holds numbers and the names of plugins, and no code."""
        document, classes = copied(self._document), {}
        for key, table in stage_tables(document):
            if isinstance(cls := table.get("use"), type):
                classes[key], table["use"] = (cls.__module__, cls.__qualname__), nameable(cls)
        own = entry(name=self._name, document=document, classes=classes, label=self._label)
        file = Path(path)
        partial = file.with_name(f"{file.name}.partial")
        try:
            file.parent.mkdir(parents=True, exist_ok=True)
            partial.write_bytes(encode(Checkpoint({_MODEL: True}, self._entries | {_MODEL: own})))
            partial.replace(file)
        except OSError as error:
            with contextlib.suppress(OSError):
                partial.unlink()
            raise InputError(f"{file}: cannot be written ({error.strerror}).") from error

    def __repr__(self) -> str:
        return f"<Model: {self._name}, fitted on {Saved(self._entries['run'])['rows_read']:,} rows>"


def fit(
    data: Any,
    manifest: ManifestLike | None = None,
    *,
    warmup: int | None = None,
    time: str | None = None,
    label: str | None = None,
    bin: str | timedelta | None = None,
    overrides: Mapping[str, Any] | None = None,
) -> Model:
    """Learn from `data`, as a run would. The arguments are those of `oddflow.run`.

    A detector that learns only in `fit` sees the warm-up, so give `warmup=len(data)` to fit it on all rows.
    """
    loaded, inputs = manifest_and_inputs(data, manifest, overrides, warmup, bin)
    return fitted_model(loaded, inputs, logging_journal(), time, label)


def load(path: str | os.PathLike[str]) -> Model:
    """Read a model that `Model.save` wrote. It needs the plugins that it was fitted with."""
    try:
        saved = decode(Path(path).read_bytes(), str(path))
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from error
    except DamagedError:
        raise InputError(f"{path}: it is damaged, or it is not a model that `fit` made.") from None
    if _MODEL not in saved.facts:
        raise InputError(f"{path}: it is a checkpoint of a run, not a model. Give its folder to --state.")
    own = Saved(saved.entries.pop(_MODEL))
    document, classes = own["document"], own["classes"]
    for key, table in stage_tables(document):
        if key in classes:
            table["use"] = _defined_class(*classes[key]) or table["use"]
            if table["use"] is None:
                raise InputError(f"{path}: {key} is the class {classes[key][1]}. Define it before loading.")
    return Model(own["name"], document, saved.entries, own["label"])


def fitted_model(
    manifest: Manifest, inputs: Sequence[Input], journal: Journal, time: str | None, label: str | None
) -> Model:
    wired, entries = train(attrs.evolve(manifest, sinks=()), inputs, journal, time, label)
    # The data to score may come from elsewhere, and its results go where its caller says.
    document = {key: value for key, value in resolved_document(wired).items() if key not in (SOURCE, "sinks")}
    if not manifest.sources and inputs and (table := source_table(manifest)):
        document[SOURCE] = table
    for table in document.get("sources", {}).values():
        table.pop("input", None)
    return Model(manifest.name, document, entries, label)


def scoring_manifest(model: Model, overrides: Mapping[str, Any]) -> Manifest:
    for key in overrides:
        if key.partition(".")[0] not in _NOT_LEARNED or key.endswith(".bin"):
            raise ManifestError(
                f"{key}: the model was fitted with this, so it cannot be changed. Fit another."
            )
    return parse_manifest(model._name, Folders(Path.cwd()), model._document, overrides)


def scoring_manifest_and_inputs(
    model: Model, data: Any, overrides: Mapping[str, Any]
) -> tuple[Manifest, list[Input]]:
    inputs, named = named_inputs(data)
    if named:
        require_sources(data, scoring_manifest(model, overrides))
    return scoring_manifest(model, named | dict(overrides)), inputs


def scoring_job(
    model: Model, manifest: Manifest, inputs: Sequence[Input], journal: Journal, **options: Any
) -> ScoringJob:
    """`manifest` is the model's, and `options` are those of a `Job`."""
    job = ScoringJob(manifest, inputs, journal, **options)
    job.start_from(model._entries, model._label)
    return job


def _defined_class(module: str, name: str) -> type | None:
    """The latest plugin class of that name that this process has defined. Nothing is imported."""
    found, classes = None, Component.__subclasses__()
    for cls in classes:
        classes += cls.__subclasses__()
        if (cls.__module__, cls.__qualname__) == (module, name):
            found = cls
    return found


class _Training(Consumer):
    """Gives the pipeline the rows, but not their end. Detectors of records start afresh in each scoring."""

    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline = pipeline
        self.rows_with_values = 0

    def take_rows(self, table: Chunk, labels: Floats | None, origins: Origins) -> None:
        self.rows_with_values += int(has_values(table.values).sum())
        self._pipeline.take_rows(table, None, origins)


class _Deaf(Sink):
    """Calibration learns only where somebody asks for incidents."""

    def alert(self, incident: Incident) -> None: ...


def train(
    manifest: Manifest, inputs: Sequence[Input], journal: Journal, time: str | None, label: str | None
) -> tuple[Manifest, Entries]:
    """The manifest as it was wired to its source, and what its stages have learned."""
    job = Job(manifest, inputs, journal, time=time, label=label, listeners=[_Deaf()])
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
        own = [
            self._moved(incident)
            for incident in incidents
            if _is_of_hosts(incident) or incident.last_row >= self._offset
        ]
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
