"""Labelled data in memory, and manifests' runs over it: what `evaluate`, `benchmark` and `tune` share."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import attrs
import numpy as np

from oddflow._api.model import Model, scoring_job
from oddflow._core.columns import Columns, Origins, has_values, with_columns
from oddflow._core.contract.data import Chunk, Floats
from oddflow._core.contract.kinds import Sink
from oddflow._core.contract.messages import InputError, Journal, ManifestError, OddflowError
from oddflow._core.contract.records import Records
from oddflow._core.contract.results import Incident, Results
from oddflow._core.manifest import Manifest
from oddflow._core.pipeline import Consumer, Pipeline, PipelineOptions
from oddflow._evaluation.measures import Basis, Outcome
from oddflow._evaluation.truth import Truth, csv_records, from_labels, from_ranges, inject
from oddflow._input.descriptions import described
from oddflow._input.driver import Driver
from oddflow._input.inputs import Input
from oddflow._input.intake import Intake, with_source
from oddflow._input.manifests.loading import parse_manifest
from oddflow._input.table import StoredTable
from oddflow._scale.nodes import ScaledPipeline
from oddflow._scale.read_ahead import intake_for
from oddflow._scale.workers import Portable, Workers, spread

_CHUNK_ROWS = 4096
_INDEX_HEADERS = ({"file", "suite"}, {"file", "warmup"}, {"file", "events"})

Answer = TypeVar("Answer")
Layouts = dict[int, tuple[Columns, Origins]]
"""The series that a table has from each of these rows on."""


@attrs.frozen
class Case:
    """One stream and the source of its truth. With neither `events` nor `inject`, that is its labels."""

    inputs: Sequence[Input]
    time: str | None = None
    label: str | None = None
    events: Path | None = None
    inject: int = 0
    seed: int = 0
    warmup: int | None = None
    """In place of each manifest's own. One that needs more gets it, and misses the events in it."""
    suite: str = "all"


def listed_cases(index: Input, like: Case) -> list[Case] | None:
    """The files that an index lists, or None if the input is no index. A warm-up in `like` comes first."""
    if index.path is None or index.path.suffix.lower() not in (".csv", ".tsv", ".txt"):
        return None
    if csv_records(index.path, index.head[:1000], *_INDEX_HEADERS) is None:
        return None
    cases, folder = [], index.path.parent
    for line, fields in csv_records(index.path, index.path.read_bytes(), *_INDEX_HEADERS) or ():
        name, rows = fields["file"].replace("\\", "/"), fields.get("warmup", "").removesuffix(".0")
        if not name or not (folder / name).exists():
            raise InputError(f"{index.name}, line {line}: there is no file {name!r} in {folder}.")
        if rows and not rows.isdecimal():
            raise InputError(f"{index.name}, line {line}: the warm-up is a number of rows, not {rows!r}.")
        case = attrs.evolve(
            like,
            inputs=[Input(name, path=folder / name)],
            events=folder / fields["events"] if fields.get("events") else like.events,
            warmup=int(rows) if rows and like.warmup is None else like.warmup,
            suite=fields.get("suite") or like.suite,
        )
        cases.append(case)
    return cases


def separate_cases(like: Case, suites: Sequence[str] = ()) -> list[Case]:
    """A case for each of its inputs, or for each file that an index among them lists."""
    cases = []
    for input in like.inputs:
        if input.path is None:
            raise InputError(f"{input.name}: it must be a file, as it is read again for each run.")
        listed = listed_cases(input, like)
        cases += [attrs.evolve(like, inputs=[input])] if listed is None else listed
    if unknown := set(suites) - (known := {case.suite for case in cases}):
        raise InputError(f"There is no suite {min(unknown)!r}. There are: {', '.join(sorted(known))}.")
    paths = [os.path.realpath(str(case.inputs[0].path)) for case in cases]
    if not cases or len(set(paths)) < len(paths):
        raise InputError(f"{max(paths, key=paths.count)} is listed twice." if cases else "No file is given.")
    return [case for case in cases if not suites or case.suite in suites]


def name_of(given: Any, manifest: Manifest, taken: Container[str]) -> str:
    """What to call a manifest in a table. A dict goes by its detectors."""
    detectors = "+".join(spec.name for spec in (*manifest.detectors, *manifest.record_detectors))
    name = detectors if isinstance(given, Mapping) else manifest.name
    numbered = (f"{name} ({number})" for number in range(2, 10**6))
    return name if name not in taken else next(other for other in numbered if other not in taken)


def overridden(manifest: Manifest, values: Mapping[str, Any]) -> Manifest:
    return parse_manifest(manifest.name, manifest.folders, manifest.document, values)


@attrs.frozen
class Refusal:
    """In place of the outcome of a manifest that does not suit the data."""

    error: OddflowError


def unless_refused(result: Answer | Refusal) -> Answer:
    if isinstance(result, Refusal):
        raise result.error
    return result


class Study:
    """The first manifest's table fixes the rows and the truth. `warmup` is the longest in play.

    The inputs are read once for each way in which the manifests make a table of them.
    """

    def __init__(
        self, case: Case, first: Manifest, warmup: int, journal: Journal, workers: Workers | None = None
    ) -> None:
        self.case, self._journal, self._workers = case, journal, workers
        self._latest: tuple[Any, _Table] | None = None
        self._first = table = self._read(self._wired(first))
        self._rows, self.injected = table.rows, list[dict[str, Any]]()
        warmup = warmup if case.warmup is None else case.warmup
        if case.events is not None and case.inject:
            raise InputError("Give --events or --inject, not both.")
        if case.inject:
            self._rows, truth, self.injected = inject(
                table.rows, table.labels, case.inject, warmup, case.seed
            )
        elif case.events is not None:
            truth = from_ranges(case.events, table.rows, table.labels)
        elif table.labels is not None:
            truth = table.truth()
        else:
            raise InputError("There are no labels. Give --label COL, --events FILE, or --inject N.")
        self.basis = Basis.of(self._rows, truth, warmup)
        unscored = sum(not self.basis.counted[first : last + 1].any() for first, last in truth.events)
        if truth.outside:
            journal.notice(f"Events that lie outside the data are not counted: {truth.outside:,}.")
        if unscored:
            journal.notice(f"Events that lie in the warm-up or on missing rows are not counted: {unscored}.")

    def attempts(self, manifests: Sequence[Manifest], end: int | None = None) -> Iterator[Outcome | Refusal]:
        """Run each manifest on the rows before `end`."""
        wired = [self._wired(manifest) for manifest in manifests]
        if any(manifest.record_detectors for manifest in wired):
            if not self.injected and all(input.stream is None for input in self.case.inputs):
                return (_attempt(self.run_afresh, manifest, end) for manifest in wired)
            self._journal.notice("Detectors of records are not judged: that needs files, and no --inject.")
            wired = [_without_record_detectors(manifest) for manifest in wired]
        tasks = ((_replay, Portable.of(manifest), *self._stored(manifest, end)) for manifest in wired)
        return spread(self._workers, _attempt, tasks)

    def run_afresh(self, manifest: Manifest, end: int | None, model: Model | None = None) -> Outcome:
        """Read the inputs again: for a fitted model, or for detectors of the records, which a table lacks."""
        case, recorder, quiet = self.case, _Recorder(), Journal()
        self._stored(manifest if model is None else with_source(manifest, case.inputs), end)
        self._require_rereadable()
        if model is None:
            intake = Intake(manifest, quiet, case.time, case.label)
            driver = Driver.reading(manifest, intake, quiet, recorder.pipeline(manifest))
            driver.run(case.inputs or [Input(manifest.name)])
        else:
            options = {"time": case.time, "label": case.label, "listeners": [recorder]}
            scoring_job(model, manifest, case.inputs, recorder.journal, **options).run()
        outcome = recorder.outcome(manifest, end)
        if len(outcome.alarm) != len(self._rows[:end]):
            raise InputError(f"{manifest.name}: it was fitted on rows with another step. Give all one --bin.")
        return outcome

    def _wired(self, manifest: Manifest) -> Manifest:
        if self.case.warmup is not None:
            needs = [spec.build().min_warmup for spec in (*manifest.extractors, *manifest.detectors)]
            manifest = overridden(manifest, {"warmup": max([self.case.warmup, *needs])})
        return with_source(manifest, self.case.inputs)

    def _stored(self, manifest: Manifest, end: int | None) -> tuple[Chunk, Layouts]:
        """The rows that this manifest makes of the inputs, which must be at the first one's times."""
        table, first, name = self._read(manifest), self._first.rows, manifest.name
        if len(table.rows) != len(first) or not np.array_equal(table.rows.times, first.times):  # type: ignore[arg-type]
            raise InputError(f"{name}: its rows have other times than the first one's. Give all one --bin.")
        if self.injected and table.rows.columns != first.columns:
            raise InputError(f"{name}: --inject needs every manifest to make the same columns of the input.")
        return (self._rows if self.injected else table.rows)[:end], table.layouts

    def _read(self, manifest: Manifest) -> _Table:
        case, settings, makers = self.case, manifest.settings, manifest.table_makers
        stages = [
            (spec.name, spec.plugin.name, spec.parameters) for spec in (manifest.source, *makers) if spec
        ]
        key = manifest.nodes.key if manifest.nodes else None
        way = (stages, key, settings.bin, settings.lateness, settings.seed, makers and settings.warmup)
        if self._latest is None or self._latest[0] != way:
            self._require_rereadable()
            assert manifest.source is not None
            several = manifest.source.plugin.target.gives == "records" and len(case.inputs) > 1
            workers, reader = self._workers if several else None, _Reader(manifest)
            intake = intake_for(manifest, case.inputs, self._journal, case.time, case.label, workers)
            Driver.reading(manifest, intake, self._journal, reader).run(case.inputs or [Input(manifest.name)])
            self._latest = way, reader.table()
        return self._latest[1]

    def _require_rereadable(self) -> None:
        for input in self.case.inputs:
            if input.live or (input.stream is not None and self._latest is not None):
                raise InputError(f"{input.name}: it cannot be read as often as needed. Save it as a file.")


class _Table(NamedTuple):
    rows: Chunk
    """With every column that it ever has."""
    layouts: Layouts
    labels: Floats | None
    hosts: Mapping[int, set[str]]
    """The addresses in the records that are labelled anomalous, by their bin's start in microseconds."""

    def truth(self) -> Truth:
        assert self.labels is not None
        truth = from_labels(self.labels)
        # A row that only marks a gap in time is not one that the labels leave open, so it excuses nothing.
        truth.labels[np.isnan(self.labels) & ~has_values(self.rows.values)] = 0
        if self.hosts and self.rows.times is not None:
            for first, last in truth.events:
                starts = self.rows.times[first : last + 1].view(np.int64).tolist()
                truth.hosts[first, last] = {host for start in starts for host in self.hosts.get(start, ())}
        return truth


class _Reader(Consumer):
    def __init__(self, manifest: Manifest) -> None:
        self._bin = manifest.settings.bin
        self._parts: list[tuple[Chunk, Floats | None]] = []
        self._layouts: Layouts = {}
        self._hosts: dict[int, set[str]] = defaultdict(set)

    def take_records(self, records: Records) -> None:
        if self._bin and "label" in records.frame.columns:
            marked = records.frame.filter(records.frame["label"].fill_nan(None) > 0)
            marked = marked.with_columns(marked["time"].dt.truncate(self._bin).dt.epoch())
            for field in {"src_ip", "dst_ip"} & set(marked.columns):
                for start, host in marked.select("time", field).drop_nulls().unique().iter_rows():
                    self._hosts[start].add(host)

    def take_rows(self, table: Chunk, labels: Floats | None, origins: Origins) -> None:
        self._parts.append((table, labels))
        if next(reversed(self._layouts.values()), None) != (table.columns, origins):
            self._layouts[table.rows.item(0)] = table.columns, origins

    def table(self) -> _Table:
        every = tuple(dict.fromkeys(name for columns, _ in self._layouts.values() for name in columns))
        rows = Chunk.concat([with_columns(rows, every) for rows, _ in self._parts])
        labels = [np.full(len(rows), np.nan) if some is None else some for rows, some in self._parts]
        labelled = any(some is not None for _, some in self._parts)
        return _Table(rows, self._layouts, np.concatenate(labels) if labelled else None, self._hosts)


class _Recorder(Sink):
    def validate(self) -> None:
        self.journal = Journal()
        self._parts: list[Results] = []
        self._incidents: list[Incident] = []

    def pipeline(self, manifest: Manifest) -> Pipeline:
        def deliver(results: Results | None, incidents: list[Incident]) -> None:
            self._parts += [results] if results is not None else []
            self._incidents += incidents

        return ScaledPipeline(manifest, self.journal, deliver, PipelineOptions())

    def write(self, results: Results) -> None:
        self._parts.append(results)

    def alert(self, incident: Incident) -> None:
        self._incidents.append(incident)

    def outcome(self, manifest: Manifest, end: int | None = None) -> Outcome:
        alarm = np.concatenate([part.alarm for part in self._parts])[:end]
        score = np.concatenate([part.score for part in self._parts])[:end] if manifest.detectors else None
        incidents = [incident for incident in self._incidents if incident.first_row < len(alarm)]
        return Outcome(score, alarm, incidents, self.journal.notices)


def _replay(portable: Portable, rows: Chunk, layouts: Layouts) -> Outcome:
    recorder, manifest = _Recorder(), described(portable.load())
    driver = Driver(StoredTable({}), recorder.pipeline(manifest))
    for (first, (columns, origins)), end in zip(layouts.items(), [*layouts, len(rows)][1:], strict=True):
        driver.table, span = StoredTable(origins, manifest.catalogue), rows[first:end]
        for at in range(0, len(span), _CHUNK_ROWS):
            driver.feed(with_columns(span[at : at + _CHUNK_ROWS], columns), "the table")
    driver.finish()
    return recorder.outcome(manifest)


def _attempt(run: Callable[..., Outcome], manifest: Portable | Manifest, *rest: Any) -> Outcome | Refusal:
    if isinstance(manifest, Portable):
        manifest.load()  # A plugin that a worker lacks is no fault of the manifest's.
    try:
        return run(manifest, *rest)
    except (InputError, ManifestError) as error:
        return Refusal(error)


def _without_record_detectors(manifest: Manifest) -> Manifest:
    if not manifest.detectors:
        raise InputError(f"{manifest.name}: its detectors all take records. Give it a labelled file.")
    of_rows = (*manifest.detectors, *manifest.unvoting_detectors)
    kept = {spec.name: manifest.document["detectors"][spec.name] for spec in of_rows}
    return attrs.evolve(manifest, document={**manifest.document, "detectors": kept})
