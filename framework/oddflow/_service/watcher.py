"""The service that never ends."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

import attrs

from oddflow._core.contract.messages import InputError, ManifestError, OddflowError, hide_secrets
from oddflow._core.manifest import Manifest, StageSpec
from oddflow._input.descriptions import Descriptions
from oddflow._input.following import Interrupted
from oddflow._input.inputs import Input
from oddflow._input.intake import recognised, source_called, wired_to
from oddflow._service.arrivals import Folder, one_file, piped
from oddflow._service.job import Job, require_detectors
from oddflow._service.saving import resume
from oddflow._service.service import RefusedError, Service, UnreadableError
from oddflow._service.state.recipe import recipe


class Watcher(Service):
    """Reads what arrives at one location until it is stopped. It needs no thread: it ticks as it waits."""

    live = True
    _in_folder = False
    _edited: Callable[[], Manifest] | None = None

    def reload(self, load: Callable[[], Manifest]) -> None:
        """Go on under the manifest that `load` gives, once between two items. Safe in a signal handler."""
        self._edited = load

    def tick(self) -> None:
        if self._edited is not None:
            load, self._edited = self._edited, None
            self._reload(load)
        for incident in () if self.job is None else self.job.outputs.revisions():
            assert self.job is not None
            if incident.state == "open":
                self.job.outputs.write(None, [incident])
            else:
                self.job.pipeline.accept(incident.id)
            self._changed = self._urgent = True
        super().tick()

    def watch(self, location: str) -> None:
        path = Path(location)
        if not (location == "-" or "://" in location or path.exists() or path.parent.is_dir()):
            raise InputError(f"{location}: no such file or folder. Check the path.")
        with self.session():
            try:
                self._follow(location, path)
            except Interrupted as interruption:
                interruption.raise_cause()
            except RefusedError:
                if self.job is not None:
                    self.checkpoint()
                raise
            self._withdraw_guess()

    def waited(self, seconds: float) -> None:
        try:
            # Files come in bursts: the next one will hold records of the bins that are open now.
            self.idle(seconds, close_bins=not self._in_folder)
            self.tick()
        except Exception as error:
            raise Interrupted(error) from None

    def _reload(self, load: Callable[[], Manifest]) -> None:
        """A restart in all but the source, which keeps its port and its queue."""
        # The time keeps the journal from taking a second reload's notice for a repeat.
        at = f"at {datetime.now(UTC):%H:%M:%S} UTC"
        try:
            require_detectors(manifest := load())
            if self.job is None:
                self.manifest = manifest
            else:
                self._switch(self.job, manifest)
        except Exception as error:  # Whatever is wrong with it, the service must not die of an edit.
            if self.job is not None and not self.job.outputs.is_open:
                raise
            self.journal.count("manifest", "refused_reloads")
            self.journal.notice(
                f"The reload {at} is refused, and the old manifest goes on. {hide_secrets(str(error))}"
            )
        else:
            self.journal.notice(f"The manifest was reloaded {at}.")

    def _switch(self, job: Job, loaded: Manifest) -> None:
        old, catalogue = job.manifest, job.manifest.catalogue
        assert old.source is not None and isinstance(catalogue, Descriptions)
        source = loaded.source or source_called(loaded, old.source.plugin.name)
        edited = wired_to(loaded, source)
        before, after = recipe(old), recipe(edited)
        for key in sorted({*before, *after}):
            if key.startswith("source.") and before.get(key) != after.get(key):
                raise ManifestError(f"{edited.name}: {key}: a change of the source takes a restart.")
        inventory = Descriptions(edited, self.journal)
        self.checkpoint()
        saved = self._checkpoint_of(job, clean=True)
        saved.entries.update(copy.deepcopy(job.outputs.save()))
        del saved.entries["source"]
        parts, sinks = dict(vars(job)), job.outputs
        try:
            job.assemble(attrs.evolve(edited, catalogue=catalogue))
            resume(job, self.position, saved, self.state or Path("memory"))
        except Exception:
            vars(job).update(parts)
            raise
        try:
            job.outputs.succeed(sinks)
            job.open(continues=True)
        except OddflowError:
            # The old sinks that had to make way are closed by now, so they are made again.
            sinks = job.outputs
            job.assemble(old)
            job.load(saved.entries)
            job.outputs.succeed(sinks)
            job.open(continues=True)
            raise
        catalogue.take_inventory(inventory)
        for name in [name for name, what in self.journal.counts if what == "failures"]:
            del self.journal.counts[name, "failures"]  # Those detectors have another chance.
        self.manifest = attrs.evolve(loaded, source=source)
        self._changed, self._urgent = self._opening_saved, True

    def _follow(self, location: str, path: Path) -> None:
        if "://" in location:
            address = Input.at(location)
            self._begin(self.manifest.source or self._source_for(address), address)
            self.take(address)
            return
        shown = Input("standard input") if location == "-" else Input(location, path=path)
        if (source := self.known_source()) is not None:
            self._begin(source, shown)
        elif location != "-" and not path.exists():
            self.journal.notice(f"{location} does not exist yet. Waiting for it.")
        for input in self._arrivals(location, path):
            try:
                if self.job is None:
                    if self.stopping and not input.head:
                        return
                    self._begin(self._source_for(input), shown)
                elif input.head:
                    self._check_format(input, shown)
                if input.stream is None or input.head:
                    self.take(input)
            except UnreadableError as error:
                if not self._in_folder:
                    raise
                self.journal.notice(f"{error} The rest of this file is passed over, unless it changes.")
                self.journal.count("source", "unreadable_files")

    def _arrivals(self, location: str, path: Path) -> Iterable[Input]:
        if location == "-" or (path.exists() and not path.is_file() and not path.is_dir()):
            return piped(location, self)
        if not path.is_dir():
            return one_file(path, self, self.position)
        own = [folder for folder in (self.directory, self.state) if folder is not None]
        if any(folder.resolve() == path.resolve() for folder in own):
            raise InputError(
                f"{path}: the watched folder cannot also take the output or the state. Name another."
            )
        self._in_folder = True
        folder = Folder(path, self, self.position, own)
        source = self.known_source()
        if source is None:
            folder.wait_for_any()
            with suppress(InputError):
                source = self._source_for(Input(location, path=path))
        return folder.changes() if source and source.plugin.target.gives == "images" else folder.files()

    def _source_for(self, input: Input) -> StageSpec:
        try:
            name = recognised(self.manifest, input)
        except InputError as error:
            raise UnreadableError(str(error)) from error
        return source_called(self.manifest, name)

    def _check_format(self, input: Input, shown: Input) -> None:
        """A stray file in the folder must not be misread as data."""
        assert self.job is not None and self.job.manifest.source is not None
        if self._guesses:
            source = self._source_for(input)
            found, wanted = source.plugin.name, self.job.manifest.source.plugin.name
            if found != wanted:
                if not self._withdraw_guess():
                    raise UnreadableError(f"{input.name}: it is for the source {found!r}, not {wanted!r}.")
                self._begin(source, shown)

    @property
    def _guesses(self) -> bool:
        named = self.manifest.sources or "use" in self.manifest.document.get("source", {})
        return self._in_folder and not named

    def _withdraw_guess(self) -> bool:
        """Drop a job that has had no data: a stray file, such as a README, may have chosen its source."""
        if self.job is None or not self._guesses or self._opening_saved or self._facts:
            return False
        self.job.outputs.close()
        self.job, self._begun = None, False
        self.position.marks = []
        return True

    def _begin(self, source: StageSpec, shown: Input) -> None:
        self.manifest = attrs.evolve(self.manifest, source=source)
        self.open(self.start([shown]), continues=True)
