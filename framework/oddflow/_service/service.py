"""A job that can be stopped, saved and taken up again."""

from __future__ import annotations

import copy
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import attrs

from oddflow._core.contract.messages import InputError, Journal
from oddflow._core.contract.stateful import restore
from oddflow._core.manifest import Manifest, StageSpec
from oddflow._input.following import GrowingFile, Interrupted
from oddflow._input.inputs import Input
from oddflow._input.intake import source_called
from oddflow._input.position import Position, Reading
from oddflow._service.job import Job, locked, require_detectors
from oddflow._service.saving import checkpoint_of, folder_digest, resume
from oddflow._service.state.checkpoint import Checkpoint
from oddflow._service.state.store import Store

CHECKPOINT_SECONDS = 10.0


class RefusedError(InputError):
    """An input is of no use, and the pipeline is as sound as before it."""


class UnreadableError(RefusedError):
    """The source has given up on it."""


class Service:
    """Every checkpoint falls between two of the source's items, when all that was read has been taken in.

    `state` is the folder for checkpoints, one each `interval` seconds. With it, the end of the inputs is not
    the end of the stream, unless `finish` is set. `options` are the job's.
    """

    live = False
    priming = False

    def __init__(
        self,
        manifest: Manifest,
        journal: Journal,
        *,
        state: Path | None = None,
        finish: bool = False,
        interval: float = CHECKPOINT_SECONDS,
        directory: Path | None = None,
        **options: Any,
    ) -> None:
        require_detectors(manifest)
        self.manifest, self.journal, self.state, self.directory = manifest, journal, state, directory
        self.stopping = False
        self.ticks = 0
        """Grows for as long as nothing holds the service up."""
        self.flushes = finish or state is None
        self.position = Position()
        self.job: Job | None = None
        self.progress: Callable[[int], None] = lambda rows: None
        self._options = options
        self._interval = interval
        self._store = None if state is None else Store(state, journal)
        self._saved: Checkpoint | None = None
        self._facts: dict[str, Any] = {}
        """Those of the checkpoint that the run began with."""
        self._begun = self._opening_saved = self._holds_output = False
        self._changed = self._urgent = False
        self._ticked_at = time.monotonic()
        self._rows_saved = 0
        self._saving_seconds = 0.0
        self._writing_since: float | None = None
        """When the checkpoint that is being written in the background was begun."""
        self._replayable = True

    @property
    def resumes(self) -> bool:
        """Whether the session goes on with the stream of an earlier run or watch."""
        return bool(self._facts)

    def stop(self) -> None:
        """End soon, and cleanly. Safe in a signal handler and from another thread."""
        self.stopping = True
        if self.job is not None:
            self.job.intake.source.stop()

    def run(self, inputs: Sequence[Input], progress: Callable[[int], None] = lambda rows: None) -> None:
        self.progress = progress
        with self.session():
            if not inputs and self.flushes and (source := self.known_source()) is not None:
                # Only to finish the stream, unless the source makes its own data.
                self.manifest = attrs.evolve(self.manifest, source=source)
                if source.plugin.target.needs_input:
                    self.start([Input(str(self.state))])
                    return
            for input in self.start(inputs).inputs:
                if not self.stopping:
                    self.take(input)

    def known_source(self) -> StageSpec | None:
        """The source that the manifest names, or else the one of the saved state."""
        if self.manifest.source is None and self._facts:
            return source_called(self.manifest, self._facts["recipe"]["source.use"])
        return self.manifest.source

    @contextmanager
    def session(self) -> Iterator[None]:
        """Hold the folders and load the state; afterwards, save it and close the sinks."""
        with ExitStack() as stack:
            if self.state is not None and self._store is not None:
                stack.enter_context(locked(self.state, "state"))
                self._load(self._store)
            self._resumed_after = self.position.last_time
            self._stack = stack
            stack.callback(self._await_writer)
            yield
            if self.job is not None:
                self._end(self.job)

    def _load(self, store: Store) -> None:
        """Only `_saved` holds the checkpoint, so that its memory goes once the job has its state."""
        if (saved := store.load()) is not None:
            # A primed state has a past, but no source or output that this run would have to match.
            self._saved, self._facts = saved, {} if saved.facts.get("primed") else saved.facts
            restore(self.position, *saved.entries["position"])

    def start(self, inputs: Sequence[Input]) -> Job:
        """Make the job, and put the saved state into it."""
        job = Job(
            self.manifest,
            inputs,
            self.journal,
            directory=self.directory,
            live=self.live,
            state_directory=self.state,
            **self._options,
        )
        saved = self._saved
        self._saved = None if self._facts else saved
        if saved is not None and self.state is not None:
            resume(job, self.position, saved, self.state)
        if self.live:
            job.pipeline.announce()
        self._rows_saved = job.rows_read
        self.job = job
        if self.stopping:
            self.stop()
        return job

    def take(self, input: Input) -> None:
        """Feed the job what is new in one input."""
        job = self.job
        assert job is not None
        after = None if self.live else self._resumed_after
        reading = Reading(self.position, input, job.intake.source, self.journal, after)
        self._replayable = not input.live or input.path is not None or isinstance(input.stream, GrowingFile)
        # A followed stream and an endless source come to an end of their own once they are told to stop.
        drains = input.url is not None or (input.live and input.stream is not None)
        job.intake.request = attrs.evolve(job.intake.request, after=reading.after, follow=self.live)
        items = iter(()) if reading.needless else self._items(job, input)
        heard_at = time.monotonic()
        for item in items:
            new = reading.unseen(item)
            if not hasattr(new, "__len__") or len(new):
                self._prepare(job, new, input)
                job.driver.feed(new, input.name)
            elif new is item:
                self.idle(time.monotonic() - heard_at)
            reading.took(item)
            self.progress(job.rows_read)
            self.tick()
            heard_at = time.monotonic()
            if self.stopping and not drains:
                break
        reading.end(complete=not (self.stopping or reading.needless))
        self._urgent |= self.live and self._changed  # A file that has ended may soon be removed.

    def idle(self, seconds: float, *, close_bins: bool = True) -> None:
        """Nothing has arrived for this much longer."""
        if (job := self.job) is not None and self.live and not self._facts.get("finished"):
            before = job.rows_read, job.deliveries
            job.driver.idle(seconds, close_bins=close_bins)
            job.outputs.idle()
            self._changed |= (job.rows_read, job.deliveries) != before

    def tick(self) -> None:
        """Take a checkpoint if one is due."""
        self.ticks += 1
        if self.job is None:
            return
        if self._store is not None and self._writing_since is not None:
            if self._store.is_busy():
                return
            self._saving_seconds, self._writing_since = time.monotonic() - self._writing_since, None
        # However large the state, saving it takes at most a tenth of the time.
        interval = self._interval and max(self._interval, 10 * self._saving_seconds)
        if self._urgent or (not self._replayable and self.job.rows_read > self._rows_saved):
            # These rows would never come again, so save them as soon as that is cheap.
            interval = min(interval, max(1.0, 20 * self._saving_seconds))
        if time.monotonic() - self._ticked_at >= interval:
            self.checkpoint(wait=False)

    def open(self, job: Job, *, continues: bool) -> None:
        if self._begun:
            return
        self._begun = True
        output, state = self.directory, self.state and self.state.resolve()
        if output is not None and not self._holds_output and output.resolve() != state:
            self._stack.enter_context(locked(output, "output"))
            self._holds_output = True
        self._stack.callback(lambda: job.outputs.close())  # A reload replaces them.
        job.open(continues=continues and bool(self._facts))

    def _items(self, job: Job, input: Input) -> Iterator[Any]:
        try:
            yield from job.intake.items(input)
        except Interrupted as interruption:
            interruption.raise_cause()
        except InputError as error:
            if not self.stopping:
                raise UnreadableError(str(error)) from error
            self.journal.notice(str(error))

    def _prepare(self, job: Job, item: Any, input: Input) -> None:
        """Before new data goes in. Nothing on disk changes until it has proved to fit the state."""
        if self._facts.get("finished"):
            raise InputError(
                f"{input.name}: it has new data, but the stream in {self.state} was finished for good. "
                "Start with a new state folder."
            )
        try:
            job.table.check(item, input.name)
        except InputError as error:
            raise RefusedError(str(error)) from None
        if not self._opening_saved:
            # A source that asks a server keeps its own position, which is already past this item.
            self._save_opening(job, at_once=input.url is None)
        self._changed = True

    def _save_opening(self, job: Job, *, at_once: bool = True) -> None:
        """With a checkpoint before the first row, a restart always knows which files are this run's."""
        self.open(job, continues=not self._facts.get("ended"))
        self._opening_saved = self._changed = self._urgent = True
        self._saved = None
        if at_once:
            self.checkpoint()

    def checkpoint(self, *, wait: bool = True) -> None:
        """Make the sinks durable, and save the state if it has changed."""
        job, began = self.job, time.monotonic()
        assert job is not None
        self._await_writer()
        job.outputs.sync()
        if self._store is not None and self._changed:
            self._store.save(self._checkpoint_of(job), wait=wait)
            self._writing_since = began if self._store.is_busy() else None
            self._saving_seconds = time.monotonic() - began
        self._changed = self._urgent = False
        self._rows_saved, self._ticked_at = job.rows_read, time.monotonic()

    def _await_writer(self) -> None:
        """Sinks may be only one `sync` ahead of the newest checkpoint."""
        if self._store is not None:
            self._store.is_busy(wait=True)
        self._writing_since = None

    def _checkpoint_of(self, job: Job, **facts: bool) -> Checkpoint:
        return checkpoint_of(job, self.position, self.directory, primed=self.priming, **facts)

    def _end(self, job: Job) -> None:
        self._await_writer()
        finished = bool(self._facts.get("finished"))
        interrupted = self.stopping and self._replayable and not self.live
        finishing = self.flushes and not finished and not interrupted
        if finishing:
            if not self._begun:
                self._save_opening(job)
            job.driver.finish()
            if job.rows_read or not (self.live or self.stopping):
                job.account()
        elif self._opening_saved and not (self.live or interrupted):
            job.driver.pause()
        # A run with nothing new leaves the files of the one before as they are.
        same_folder = self._facts.get("output") == folder_digest(self.directory)
        self.open(job, continues=same_folder or not self._facts.get("ended"))
        job.outputs.sync()
        if self._store is None:
            return
        ended, finished = not (self.live or interrupted), finished or finishing
        last = self._checkpoint_of(job, clean=True, ended=ended, finished=finished)
        # Sinks close first: a run that is killed in between then closes them again.
        last.entries.update(copy.deepcopy(job.outputs.save()))
        job.outputs.close()
        self._store.save(last)
        if interrupted:
            self.journal.notice(f"Stopped after {job.rows_read:,} rows. Give the same command to go on.")
        elif not finished and not self.priming:
            count = job.pipeline.open_rows
            self.journal.notice(
                f"{f'{count:,} open rows and any' if count else 'Any'} open bin or incident will wait in "
                f"{self.state} for the next run. --finish ends the stream and writes them."
            )
