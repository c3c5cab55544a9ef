"""The service that never ends."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import attrs

from oddflow._core.contract.errors import InputError
from oddflow._core.manifest import StageSpec
from oddflow._input.following import Interrupted
from oddflow._input.inputs import Input
from oddflow._input.intake import recognised, source_called
from oddflow._service.arrivals import Folder, one_file, piped
from oddflow._service.service import RefusedError, Service, UnreadableError


class Watcher(Service):
    """Reads what arrives at one location until it is stopped. It needs no thread: it ticks as it waits."""

    live = True
    _in_folder = False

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
