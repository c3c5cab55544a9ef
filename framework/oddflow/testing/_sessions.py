"""One instance of a plugin, fed the sample through the engine's own stage for its kind."""

from __future__ import annotations

import copy
import gzip
import json
import shutil
import sqlite3
import threading
import time
from collections import Counter
from collections.abc import Mapping
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from oddflow._core.answers import as_chunk
from oddflow._core.contract.data import NO_ROWS, Chunk, Floats, Integers, Verdicts
from oddflow._core.contract.kinds import SLOTS, Detector, defines_fit
from oddflow._core.contract.messages import Journal, StageError
from oddflow._core.contract.results import OK, Incident, Results, Run
from oddflow._core.contract.stateful import restore, snapshot
from oddflow._core.detection.fusers import FuserStage
from oddflow._core.detection.outputs import StageOutput
from oddflow._core.detection.stages import DetectorStage, ExtractorStage
from oddflow._core.manifest import StageSpec
from oddflow._core.manifest.checking import stage_spec
from oddflow._core.pipeline import PipelineOptions
from oddflow._core.snapshots import Entry, Saved, entry, same
from oddflow._incidents.pipeline import IncidentPipeline
from oddflow._input.driver import Driver
from oddflow._input.manifests.loading import load_manifest
from oddflow._input.table import table_builder
from oddflow._service.sinks import Sinks
from oddflow.testing import _samples
from oddflow.testing._footprint import footprint
from oddflow.testing._samples import COLUMNS, STEP
from oddflow.testing._subject import Subject
from oddflow.testing._trace import Fields, Trace, joined

SEED = 20240101

_SCRATCH = ("-wal", "-shm", "-journal")
"""SQLite's files beside a database."""


def stored(saved: Entry) -> Entry:
    """State as it comes back from a file."""
    return json.loads(json.dumps(saved[0])), saved[1]


class Session:
    """Takes the rows of `values` in pieces; the first piece is the warm-up, unless that is 0."""

    def __init__(self, subject: Subject, values: Floats, warmup: int, **settings: Any) -> None:
        self.subject, self.values, self.warmup = subject, values, warmup
        own = attrs.evolve(subject.manifest.settings, warmup=warmup, seed=SEED, **settings)
        self.manifest = attrs.evolve(subject.manifest, settings=own)
        self.given: list[tuple[Any, Any]] | None = None
        """If it is a list: each thing that the plugin was given, with a copy from before."""
        self.component: Any = None
        self._rows: list[Integers] = [NO_ROWS]
        self._answers: list[Fields] = []

    def feed(self, first: int, end: int) -> None:
        raise NotImplementedError

    def restart(self, next_piece: tuple[int, int]) -> None:
        """Go on in a new instance, from saved state."""
        raise NotImplementedError

    def footprint(self) -> dict[str, int]:
        return footprint(self.component)

    def flush(self) -> None:
        """The input has ended."""

    def close(self) -> None:
        """Called however the run ends."""

    def trace(self) -> Trace:
        rows, fields = np.concatenate(self._rows), joined(self._answers)
        answered = len(next(iter(fields.values()), ()))
        if answered != len(rows):
            raise StageError(f"it answered {answered} of {len(rows)} rows. Give one result for each row.")
        return Trace(rows, fields)

    def _handed(self, data: Any) -> Any:
        if self.given is not None and data is not None:
            self.given.append((data, contents(data)))
        return data

    def _keep_rows(self, chunk: Chunk | None) -> None:
        if chunk is not None and len(chunk):
            self.columns = chunk.columns
            arrays = {"values": chunk.values} | {f"channels[{k}]": v for k, v in chunk.channels.items()}
            self._answers.append({name: np.array(array) for name, array in arrays.items()})


class _StageSession(Session):
    """For the kinds whose stage saves itself as `fields`."""

    def __init__(self, subject: Subject, values: Floats, warmup: int) -> None:
        super().__init__(subject, values, warmup)
        self._begin()
        self._unused = snapshot(self.stage.threshold) if subject.kind != "extractor" else None

    def restart(self, next_piece: tuple[int, int]) -> None:
        saved = stored(entry(**self.stage.fields()))
        self._begin()
        self.stage.load(Saved(saved))
        self.component = self.stage.component

    def trace(self) -> Trace:
        """Alarms from the shared threshold are not the plugin's, and are left out."""
        trace = super().trace()
        if self._unused is None or same(self._unused, snapshot(self.stage.threshold)):
            return trace
        return Trace(trace.rows, {k: v for k, v in trace.fields.items() if k not in ("alarm", "threshold")})

    def _begin(self) -> None:
        self.stage: Any = self._new_stage()
        self.component = self.stage.component

    def _new_stage(self) -> Any:
        raise NotImplementedError

    def _keep_verdicts(self, rows: Integers, verdicts: Verdicts) -> None:
        named = {name: getattr(verdicts, name) for name in ("score", "alarm", "threshold", "level")}
        fields = {**named, **{f"extras[{name}]": array for name, array in verdicts.extras.items()}}
        if len(rows):
            self._rows.append(rows.copy())
            self._answers.append(
                {
                    name: np.full(len(rows), array, float)
                    for name, array in fields.items()
                    if array is not None
                }
            )


class RowSession(_StageSession):
    """For a detector, or an extractor of rows. `table` is what its upstream made of the sample."""

    def __init__(self, subject: Subject, table: Chunk, warmup: int) -> None:
        super().__init__(subject, table.values, warmup)
        self.table, self._input = table, StageOutput()
        self._late: list[tuple[Integers, int]] = []
        self._fitted: Floats | None = None

    def feed(self, first: int, end: int) -> None:
        stage, warming = self.stage, first < self.warmup
        self._input.put(self.table[np.arange(*self.table.rows.searchsorted([first, end]))], warming)
        if (chunk := self._handed(self._input.take(stage.accepts_missing))) is None:
            return
        answer = stage.warm(chunk, self.warmup) if warming else stage.step(chunk)
        if not (warming and self.subject.kind == "detector" and defines_fit(self.component)):
            self._keep(answer)
        elif len(answer[0]) == len(chunk):
            self._fitted = np.array(answer[1].score)

    def flush(self) -> None:
        self._keep(self.stage.flush())

    def trace(self) -> Trace:
        trace = super().trace()
        for late, level in self._late:
            for name, value in (("alarm", 1), ("level", level)):
                if name in trace.fields:
                    trace.fields[name][np.isin(trace.rows, late)] = value
        return attrs.evolve(trace, fitted=self._fitted)

    def output(self) -> Chunk:
        """An extractor's rows, for the next stage."""
        trace = self.trace()
        channels = {name[9:-1]: array for name, array in trace.fields.items() if name != "values"}
        assert self.table.times is not None
        times = self.table.times[self.table.rows.searchsorted(trace.rows)]
        return Chunk(trace.main, self.columns, times, channels, trace.rows)

    def _new_stage(self) -> Any:
        kind = DetectorStage if self.subject.kind == "detector" else ExtractorStage
        return kind(self.subject.spec, self.manifest, Journal())

    def _keep(self, answer: Any) -> None:
        if isinstance(answer, Chunk):
            self._rows.append(answer.rows.copy())
            self._keep_rows(answer)
        elif answer is not None:
            rows, verdicts = answer
            self._keep_verdicts(rows, verdicts)
            if len(verdicts.late):
                self._late.append((np.array(verdicts.late), verdicts.late_level))


class FuserSession(_StageSession):
    def feed(self, first: int, end: int) -> None:
        if not len(votes := self._handed(_samples.as_votes(self.values, first, end))):
            return
        if first < self.warmup:
            self.stage.warm(votes)
            return
        _, score, alarm, threshold = self.stage.decide(first, np.zeros(len(votes), np.int8), votes)
        rows = first + np.flatnonzero(~np.isnan(self.values[first:end]).all(axis=1))
        self._keep_verdicts(rows, Verdicts(score, alarm, threshold))

    def _new_stage(self) -> Any:
        return FuserStage(self.subject.spec, self.manifest, COLUMNS[: self.values.shape[1]], Journal())


class MakerSession(Session):
    """For an extractor of records or of images. It gets bins that end within the next one."""

    def __init__(self, subject: Subject, values: Floats, warmup: int) -> None:
        self._binned = subject.spec.plugin.target.takes == "records"
        super().__init__(subject, values, warmup, bin=STEP.item() if self._binned else None)
        self._begin()

    def feed(self, first: int, end: int) -> None:
        self._rows.append(np.arange(first, end))
        data = (_samples.as_bins if self._binned else _samples.as_images)(self.values, first, end)
        self._keep(self.component.transform(self._handed(data)))

    def restart(self, next_piece: tuple[int, int]) -> None:
        saved = stored(snapshot(self.component))
        self._begin()
        restore(self.component, *saved)

    def flush(self) -> None:
        self._keep(self.component.flush())

    def _begin(self) -> None:
        self.component = self.subject.spec.build()
        self.component.start(self.manifest.setup(self.subject.spec))

    def _keep(self, output: Any) -> None:
        self._keep_rows(None if output is None else as_chunk(output, ()))


def contents(data: Any) -> Any:
    """A copy of a plugin's input, in a form that `==` compares."""
    if isinstance(data, np.ndarray):
        return data.shape, data.tobytes()
    if attrs.has(type(data)):
        return {field.name: contents(getattr(data, field.name)) for field in attrs.fields(type(data))}
    if isinstance(data, Mapping):
        return {name: contents(item) for name, item in data.items()}
    if isinstance(data, list | tuple):
        return [contents(item) for item in data]
    if hasattr(data, "hash_rows"):
        return data.columns, data.hash_rows().to_list()
    return copy.copy(data)


class SinkSession(Session):
    """It is fed sample results and incidents. What it gives is the files that it writes."""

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
            self._output, ("sample",), (_samples.DETECTOR,), "sample", [], Counter(), state_directory=state
        )
        self._incidents = _samples.as_incidents(values, warmup)
        self._begin()
        self._sinks.open(self._run)

    def feed(self, first: int, end: int) -> None:
        sink, results = self.component, _samples.as_results(self.values, first, end, self.warmup)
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


class _Strangest(Detector):
    accepts_missing = True

    def detect(self, chunk: Chunk) -> Verdicts:
        share = np.nan_to_num(_samples.strangeness(chunk.values))
        score = share.max(axis=1)
        return Verdicts(score, score > _samples.THRESHOLD, _samples.THRESHOLD, share=share)


class TrackerSession(Session):
    """For a tracker, a calibrator, a follower or a policy: in its slot of a real pipeline, behind a simple
    detector. It gives the closed incidents."""

    def __init__(self, subject: Subject, values: Floats, warmup: int) -> None:
        super().__init__(subject, values, warmup)
        session = self

        class Observed(StageSpec):
            def build(self, journal: Journal | None = None) -> Any:
                session.component = super().build(journal)
                return session.component

        name = _samples.DETECTOR
        detector = stage_spec(self.manifest, "detector", f"detectors.{name}", name, {"use": _Strangest})
        [slot] = [key for key, kind in SLOTS.items() if kind == subject.kind]
        observed = Observed(**attrs.asdict(subject.spec, recurse=False))
        slots = {**load_manifest({key: {} for key in SLOTS}).slots, slot: observed}
        self.manifest = attrs.evolve(self.manifest, detectors=(detector,), slots=slots)
        self.closed: list[Incident] = []
        self._begin()

    def feed(self, first: int, end: int) -> None:
        self._driver.feed(_samples.as_rows(self.values, first, end), "the sample")

    def restart(self, next_piece: tuple[int, int]) -> None:
        entries = {
            key: stored(saved) for key, saved in (self._driver.table.save() | self._pipeline.save()).items()
        }
        self._begin()
        self._driver.table.load(entries)
        self._pipeline.load(entries)

    def flush(self) -> None:
        self._driver.finish()

    def trace(self) -> Trace:
        told = json.loads(json.dumps([incident.to_dict() for incident in self.closed]), parse_float=_rounded)
        return Trace(
            files={"alerts.jsonl": json.dumps(sorted(told, key=lambda fields: fields["id"])).encode()}
        )

    def _begin(self) -> None:
        self._pipeline = IncidentPipeline(self.manifest, Journal(), self._keep, PipelineOptions())
        self._driver = Driver(table_builder(self.manifest, Journal()), self._pipeline)

    def _keep(self, results: Results | None, incidents: list[Incident]) -> None:
        self.closed += [incident for incident in incidents if incident.state == "closed"]


def _rounded(number: str) -> str:
    return f"{float(number):.5g}"
