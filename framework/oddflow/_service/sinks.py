"""A run's sinks: opened late, written in order, and blamed for their own failures."""

from __future__ import annotations

import errno
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from oddflow._core.blame import blame, blaming
from oddflow._core.contract.kinds import Sink
from oddflow._core.contract.messages import Journal, OddflowError
from oddflow._core.contract.results import Incident, Results, Run
from oddflow._core.contract.stateful import restore, snapshot
from oddflow._core.manifest import Manifest, StageSpec
from oddflow._core.snapshots import Entries

_LISTENER = "listener"


def default_sinks(manifest: Manifest) -> list[StageSpec]:
    """The file sinks that the manifest neither sets up itself nor switches off."""
    named = {*manifest.document.get("sinks", {}), *(sink.plugin.name for sink in manifest.sinks)}
    return [
        StageSpec(f"sinks.{name}", name, manifest.registry.find("sink", name), {})
        for name in manifest.registry.defaults("sink")
        if name not in named
        and all(plugin.status != "disabled" for plugin in manifest.registry.plugins(name))
    ]


class Sinks:
    """`listeners` are the caller's own sinks: they hear everything, and their state is not saved."""

    def __init__(
        self, manifest: Manifest, specs: Sequence[StageSpec], listeners: Sequence[Sink], journal: Journal
    ) -> None:
        self.named: dict[str, Sink] = {}
        for spec in specs:
            self.named[spec.key] = spec.build(journal)
            with blaming(spec.key):
                self.named[spec.key].start(manifest.setup(spec))
        self.every = self.named | {f"{_LISTENER} {at}": sink for at, sink in enumerate(listeners)}
        self.is_open, self._journal = False, journal
        self._running: dict[str, Sink] = {}
        """Those that it has to close."""
        self._settings = {spec.key: (spec.plugin.name, spec.parameters) for spec in specs}
        self._detectors = [spec.name for spec in manifest.detectors]

    def succeed(self, earlier: Sinks) -> None:
        """Take over the open sinks that an edit of the manifest leaves as they are, and close the others."""
        for key in [*earlier._running]:
            same = self._settings.get(key) == earlier._settings.get(key)
            if key.startswith(_LISTENER) or (same and self._detectors == earlier._detectors):
                self.every[key] = self._running[key] = earlier._running.pop(key)
        self.named.update({key: self.every[key] for key in self.named})
        closing = {key.partition(".")[2] for key in earlier._running}
        earlier.close()
        # Or a receiver whose address has just been mended would go on showing as failing.
        for title in [title for title, stage in self._journal.publishers.items() if stage in closing]:
            self._journal.tables.pop(title, None)

    def open(self, run: Run) -> None:
        for key, sink in self.every.items():
            if key not in self._running:
                with _writing(key):
                    sink.open(run)
                self._running[key] = sink
        self.is_open = True

    def write(self, results: Results | None, incidents: Sequence[Incident]) -> None:
        for key, sink in self.every.items() if incidents else ():
            with _writing(key):
                incidents = [sink.review(incident) for incident in incidents]
        for key, sink in self.every.items():
            with _writing(key):
                if results is not None:
                    sink.write(results)
                for incident in incidents:
                    if sink.live or incident.state == "closed":
                        sink.alert(incident)

    def revisions(self) -> list[Incident]:
        revised: list[Incident] = []
        for key, sink in self._opened():
            with _writing(key):
                revised += sink.revisions()
        return revised

    def idle(self) -> None:
        for key, sink in self._opened():
            with _writing(key):
                sink.idle()

    def sync(self) -> None:
        for key, sink in self._opened():
            with _writing(key):
                sink.sync()

    def close(self) -> None:
        running, self._running = self._running, {}
        with ExitStack() as closing:
            for key, sink in running.items():
                closing.callback(_close, key, sink)

    def save(self) -> Entries:
        """Its arrays are not copies, and hold only until a sink is next called."""
        return {_entry_key(key, sink): snapshot(sink, copy=False) for key, sink in self.named.items()}

    def load(self, entries: Entries) -> None:
        """A sink that the checkpoint does not know starts afresh."""
        for key, sink in self.named.items():
            if (saved := entries.get(_entry_key(key, sink))) is not None:
                restore(sink, *saved)

    def _opened(self) -> list[tuple[str, Sink]]:
        return list(self.every.items()) if self.is_open else []


def _entry_key(key: str, sink: Sink) -> str:
    return f"{key} {type(sink).__name__}"


@contextmanager
def _writing(key: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if isinstance(error, BrokenPipeError) and key.startswith(_LISTENER):
            raise  # The command's own standard output has been closed.
        # Polars gives the system's message, but not its number.
        for reason in map(os.strerror, (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)):
            if reason in str(error):
                raise OddflowError(
                    f"{key}: cannot write ({reason}). Free some space and start again."
                ) from error
        raise blame(key, error) from error


def _close(key: str, sink: Sink) -> None:
    with _writing(key):
        sink.close()
