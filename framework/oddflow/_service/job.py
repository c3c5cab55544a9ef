"""One run: inputs through the pipeline to the sinks."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import attrs

from oddflow._core.contract.kinds import Sink
from oddflow._core.contract.messages import InputError, Journal, ManifestError, OddflowError
from oddflow._core.contract.results import Incident, Results, Run
from oddflow._core.manifest import Manifest
from oddflow._core.pipeline import PipelineOptions
from oddflow._core.snapshots import Entries, Saved, entry
from oddflow._input.descriptions import described
from oddflow._input.driver import Driver
from oddflow._input.inputs import Input
from oddflow._input.intake import with_source
from oddflow._input.table import table_builder
from oddflow._scale.nodes import ScaledPipeline
from oddflow._scale.read_ahead import intake_for
from oddflow._scale.workers import Workers
from oddflow._service.run_record import write_record
from oddflow._service.sinks import Sinks, default_sinks


def require_detectors(manifest: Manifest) -> None:
    if not (manifest.detectors or manifest.record_detectors):
        raise ManifestError(
            f"{manifest.name}: detectors: there are none, so only `oddflow features` can use this manifest. "
            "Add one: `oddflow plugins` lists them."
        )


def announce(manifest: Manifest, journal: Journal) -> None:
    """Say what the user should know before trusting this manifest's results."""
    for warning in manifest.warnings:
        journal.notice(warning)
    for spec in manifest.stages():
        for promise, reason in spec.build().waives.items():
            journal.notice(f"{spec.name}: it does not promise to be {promise}: {reason}")


class Job:
    """A manifest's source, pipeline and sinks, put together around the driver."""

    _obstacles: tuple[str, ...] = ()
    """Reasons why no command repeats a run of this kind."""

    def __init__(
        self,
        manifest: Manifest,
        inputs: Sequence[Input],
        journal: Journal,
        *,
        directory: Path | None = None,
        time: str | None = None,
        label: str | None = None,
        listeners: Sequence[Sink] = (),
        live: bool = False,
        state_directory: Path | None = None,
        workers: Workers | None = None,
    ) -> None:
        require_detectors(manifest)
        manifest = with_source(manifest, inputs)
        if not live and state_directory is None and manifest.table_makers:
            from oddflow._input.binning.choice import fitted_to_inputs

            manifest = fitted_to_inputs(manifest, inputs, journal, time, label)
        manifest = described(manifest, journal)
        self.inputs = list(inputs) or [Input(manifest.name)]
        self.journal, self._listeners, self._workers = journal, listeners, workers
        self.intake = intake_for(manifest, inputs, journal, time, label, workers)
        if live and self.inputs[0].url is not None:
            self.intake.source.listen(self.inputs[0])
        self._run = Run(
            directory,
            tuple(input.name for input in self.inputs),
            (),
            manifest.name,
            journal.notices,
            journal.counts,
            live,
            state_directory,
            gives=self.intake.source.gives,
            tables=journal.tables,
            series=manifest.catalogue.series,
        )
        self._locks: ExitStack | None = None
        """Those of `run`. A service holds its own, which outlast the job."""
        self._rows_written = 0
        self.rows_scored = 0
        self.deliveries = 0
        """How often the sinks have been given anything."""
        self.assemble(manifest)

    def assemble(self, manifest: Manifest) -> None:
        """Make all that comes after the source, with no state. The sinks are not open."""
        run, journal = self._run, self.journal
        announce(manifest, journal)
        self.manifest = manifest
        self.table = table_builder(manifest, journal, run.live)
        specs = (*(default_sinks(manifest) if run.directory is not None else ()), *manifest.sinks)
        self.outputs = Sinks(manifest, specs, self._listeners, journal)
        self.sinks = self.outputs.named
        every = self.outputs.every.values()
        resumable = run.live or run.state_directory is not None
        options = PipelineOptions(
            incidents=resumable or any(type(sink).alert is not Sink.alert for sink in every),
            open_incidents=any(sink.live for sink in every),
            table=any(sink.wants_table for sink in every),
            live=run.live,
            resumable=resumable,
        )
        self.pipeline = ScaledPipeline(
            manifest, journal, self._deliver, options, self.table.extractors, workers=self._workers
        )
        self.driver = Driver(self.table, self.pipeline, self.intake)
        self._run = attrs.evolve(run, detectors=tuple(spec.name for spec in manifest.detectors))

    @property
    def rows_read(self) -> int:
        return self.driver.rows_read

    def run(self, progress: Callable[[int], None] = lambda rows: None) -> None:
        """Read all the inputs and finish. `progress` hears how many rows have been read."""
        self._locks = ExitStack()
        try:
            self.driver.run(self.inputs, progress)
        except (OddflowError, KeyboardInterrupt):
            if self._rows_written and self._run.directory is not None:
                self.journal.notice(
                    f"The files in {self._run.directory} cover only the first {self._rows_written:,} rows."
                )
            raise
        else:
            self.account()
        finally:
            with self._locks:
                self.outputs.close()

    def open(self, *, continues: bool = False) -> None:
        """Sinks open as late as they can, so that an unreadable input leaves an earlier run's files alone."""
        if self.outputs.is_open:
            return
        if (directory := self._run.directory) is not None:
            make_folder(directory, "output")
            if self._locks is not None and os.name == "posix":
                with suppress(OSError):  # Where folders cannot be locked, no service can be running.
                    self._locks.enter_context(locked(directory, "output"))
            request = self.intake.request
            write_record(
                self.manifest,
                directory,
                self.inputs,
                request.time,
                request.label,
                self._run.live,
                self._obstacles,
            )
        self.outputs.open(attrs.evolve(self._run, continues=continues))

    def account(self) -> None:
        """Explain a stream that has ended with no score."""
        self.driver.require_rows(self.inputs[0].name)
        if not self.rows_scored and self.manifest.detectors:
            finer = " or a shorter --bin" if self.manifest.settings.bin else ""
            self.journal.notice(
                f"Nothing was scored: the input has {self.rows_read:,} rows and the warm-up takes "
                f"{self.manifest.settings.warmup:,} with values. Give more data or a smaller --warmup{finer}."
            )

    def save(self) -> Entries:
        return {
            "run": entry(rows_read=self.rows_read, rows_scored=self.rows_scored),
            "source": entry(plugin=self.intake.source),
            **self.table.save(),
            **self.pipeline.save(),
            **self.outputs.save(),
        }

    def load(self, entries: Entries) -> None:
        """A stage that has no entry is new."""
        run = Saved(entries["run"])
        self.driver.rows_read, self.rows_scored = run["rows_read"], run["rows_scored"]
        if "source" in entries:
            Saved(entries["source"]).into(self.intake.source, "plugin")
        for part in (self.table, self.pipeline, self.outputs):
            part.load(entries)

    def _deliver(self, results: Results | None, incidents: list[Incident]) -> None:
        self.open()
        self.outputs.write(results, incidents)
        self.deliveries += 1
        if results is not None:
            self.rows_scored += int((results.status == 0).sum())
            self._rows_written += len(results)


@contextmanager
def locked(folder: Path, role: str) -> Iterator[None]:
    """Make a folder and keep other runs out of it. The system lifts the lock however the process ends."""
    make_folder(folder, role)
    if os.name != "posix":
        raise OddflowError("`watch` and --state need a POSIX system, such as Linux, macOS or WSL.")
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"{folder}: another oddflow process is using this {role} folder. Stop it, or name another."
            ) from None
        yield
    finally:
        os.close(descriptor)


def make_folder(path: Path, role: str) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot be the {role} folder ({error.strerror}).") from error
