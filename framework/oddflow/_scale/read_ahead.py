"""Files of records, read by workers ahead of the binner. It takes them in order, so nothing changes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import attrs

from oddflow._core.blame import blame
from oddflow._core.contract.data import Chunk
from oddflow._core.contract.messages import InputError, Journal, OddflowError
from oddflow._core.contract.stateful import restore, snapshot
from oddflow._core.manifest import SOURCE, Manifest
from oddflow._core.snapshots import Entry, same
from oddflow._input.inputs import Input, Request
from oddflow._input.intake import Intake
from oddflow._scale.workers import Portable, Workers

# A worker returns a whole file's records, so a large file is streamed in this process instead.
_LARGEST_FILE = 256 * 2**20
_CELLS_FOR_A_STEP = 4_000_000


@attrs.frozen
class Read:
    """What a source made of one file, up to the error that stopped it, if one did."""

    items: list[Any]
    journal: Journal
    error: OddflowError | None

    def replay(self, journal: Journal) -> Iterator[Any]:
        journal.take_over(self.journal.notices, self.journal.counts)
        yield from self.items
        if self.error is not None:
            raise self.error


def intake_for(
    manifest: Manifest,
    inputs: Sequence[Input],
    journal: Journal,
    time: str | None,
    label: str | None,
    workers: Workers | None,
) -> Intake:
    if workers is None:
        return Intake(manifest, journal, time, label)
    return _IntakeWithWorkers(manifest, inputs, journal, time, label, workers)


class _IntakeWithWorkers(Intake):
    """Has workers read the files of records, and makes the chunks large if they run the nodes.

    Files are read ahead only while the source learns nothing from them, as NetFlow's does its templates.
    """

    def __init__(
        self,
        manifest: Manifest,
        inputs: Sequence[Input],
        journal: Journal,
        time: str | None,
        label: str | None,
        workers: Workers,
    ) -> None:
        super().__init__(manifest, journal, time, label)
        self._manifest, self._journal, self._workers = manifest, journal, workers
        self._waiting: dict[Input, Path] = {}
        self._reads: Iterator[tuple[Input, Read | None]] | None = None
        self._state: Entry = (None, [])
        if self.source.gives == "records" and len(inputs) > 1:
            self._waiting = {input: path for input in inputs if (path := _small_file(input)) is not None}
        elif manifest.nodes is None:
            journal.notice("The workers are idle: they take several files of records, or [nodes].")

    def items(self, input: Input) -> Iterator[object]:
        if input in self._waiting and (read := self._take(input)):
            return read.replay(self._journal)
        items = super().items(input)
        return items if self._manifest.nodes is None or input.live else in_large_chunks(items)

    def _take(self, input: Input) -> Read | None:
        """None if this process must read the input itself. Inputs may be left out, but not reordered."""
        if self._reads is None:
            self._state, portable = snapshot(self.source), Portable.of(self._manifest)
            due = list(self._waiting.items())[list(self._waiting).index(input) :]
            request = self.request
            tasks = ((portable, self._state, file.name, path, request) for file, path in due)
            self._reads = zip(dict(due), self._workers.map(_read_on_worker, tasks), strict=True)
        read = next(read for file, read in self._reads if file is input)
        if read is None or not same(snapshot(self.source), self._state):
            self._waiting = {}
            return None
        return read


def _small_file(input: Input) -> Path | None:
    path = input.path
    small = path is not None and not input.live and path.is_file() and path.stat().st_size <= _LARGEST_FILE
    return path.absolute() if path is not None and small else None


def _read_on_worker(portable: Portable, state: Entry, name: str, path: Path, request: Request) -> Read | None:
    manifest, journal = portable.load(), Journal()
    if not path.is_file():
        raise InputError(f"On a worker: there is no {path}. Every worker needs the inputs at the same path.")
    assert manifest.source is not None
    source = manifest.source.build(journal)
    items: list[Any] = []
    error: OddflowError | None = None
    try:
        source.start(manifest.setup(manifest.source))
        restore(source, *state)
        for item in source.read(Input(name, path=path), request):
            items.append(item)
    except InputError as raised:
        error = raised
    except Exception as raised:
        error = blame(SOURCE, raised)
    else:
        if not same(snapshot(source), state):
            return None
    return Read(items, journal, error)


def in_large_chunks(items: Iterator[Any]) -> Iterator[Any]:
    """Joins chunks of rows, so that a round trip to the workers is worth its cost."""
    held: list[Chunk] = []
    try:
        for item in items:
            if not isinstance(item, Chunk):
                yield item
                continue
            if held and (item.columns != held[0].columns or item.channels.keys() != held[0].channels.keys()):
                joined, held = Chunk.concat(held), []
                yield joined
            held.append(item)
            if sum(chunk.values.size for chunk in held) >= _CELLS_FOR_A_STEP:
                joined, held = Chunk.concat(held), []
                yield joined
    except OddflowError:
        if held:  # The rows before a fault are still good.
            yield Chunk.concat(held)
        raise
    if held:
        yield Chunk.concat(held)
