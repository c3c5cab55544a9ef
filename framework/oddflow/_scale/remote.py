"""Shards that live on workers, and are made again elsewhere when a worker is lost."""

from __future__ import annotations

import uuid
from collections import Counter
from collections.abc import Sequence
from typing import Any

from oddflow._core.contract.messages import Journal, OddflowError
from oddflow._core.detection.voters import DetectionOptions
from oddflow._core.manifest import Manifest
from oddflow._input.descriptions import described
from oddflow._scale.shards import Shard
from oddflow._scale.workers import Portable, Workers

Call = tuple[str, tuple[Any, ...]]
"""A method of `Shard`, and its arguments."""
Answer = tuple[Any, list[str], Counter[tuple[str, str]]]

_MOST_ATTEMPTS = 3
_MOST_LOGGED_CELLS = 2**24
_MOST_LOGGED_STEPS = 1024


class RemoteShard:
    """The calls that made a shard what it is: one that loads its last saved state, and those since."""

    def __init__(self, address: str) -> None:
        self.name = uuid.uuid4().hex
        self.address = address
        self.log: list[Call] = []
        self.calls = 0
        """How many calls the worker's copy must have had."""
        self.cells = 0
        self.plan: Any = None
        self.end = 0

    def note(self, method: str, arguments: tuple[Any, ...], result: Any) -> None:
        self.calls += 1
        if method == "save":
            self.log, self.cells = [("follow", (self.plan, self.end)), ("load", (result, None))], 0
            return
        self.log.append((method, arguments))
        if method == "follow":
            self.plan, self.end = arguments
        elif method == "step" and (table := arguments[0]) is not None:
            self.end += len(table)
            self.cells += table.values.size


class RemoteShards:
    """State stays on the workers, and only rows and votes travel. A lost shard is rebuilt from its log."""

    def __init__(
        self, manifest: Manifest, journal: Journal, options: DetectionOptions, workers: Workers
    ) -> None:
        self._journal, self._workers = journal, workers
        self._setting = Portable.of(manifest), options
        self._shards = [RemoteShard(address) for address in workers.slots()]
        self.count = len(self._shards)
        workers.before_closing(_forget_on_worker, [shard.name for shard in self._shards])

    def call(self, method: str, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Call one method of all shards at once, each with its own arguments."""
        calls = [(shard, (method, each)) for shard, each in zip(self._shards, arguments, strict=True)]
        running = [self._submit(shard, [call], shard.calls) for shard, call in calls]
        results = [self._result(*call, task) for call, task in zip(calls, running, strict=True)]
        if any(
            shard.cells > _MOST_LOGGED_CELLS or len(shard.log) > _MOST_LOGGED_STEPS for shard in self._shards
        ):
            self.call("save", [()] * self.count)
        return results

    def _submit(self, shard: RemoteShard, calls: list[Call], had: int) -> Any:
        setting = None if had else self._setting
        return self._workers.submit(shard.address, _call_on_worker, shard.name, had, setting, calls)

    def _result(self, shard: RemoteShard, call: Call, task: Any) -> Any:
        answer: Answer | None = self._workers.result(shard.address, task)
        for _ in range(_MOST_ATTEMPTS):
            if answer is not None:
                break
            self._journal.notice("A worker was lost. Its nodes go on from their saved state on another.")
            busy = Counter(other.address for other in self._shards if other is not shard)
            shard.address = min(self._workers.slots(), key=busy.__getitem__)
            shard.calls = len(shard.log)
            answer = self._workers.result(shard.address, self._submit(shard, [*shard.log, call], 0))
        if answer is None:
            raise OddflowError("Each worker that took one of the tasks died. Check their memory.")
        result, notices, counts = answer
        self._journal.take_over(notices, counts)
        shard.note(*call, result)
        return result


# On a worker: its shards by name, each with its journal and the count of its calls.
_held: dict[str, tuple[Shard, Journal, int]] = {}


def _call_on_worker(
    name: str, had: int, setting: tuple[Portable, DetectionOptions] | None, calls: list[Call]
) -> Answer | None:
    """What the last call gave, said and counted. None if the shard is not here as it should be."""
    if setting is not None:
        journal = Journal()
        _held[name] = Shard(described(setting[0].load()), journal, setting[1]), journal, 0
    if name not in _held or _held[name][2] != had:
        return None
    shard, journal, _ = _held.pop(name)
    for method, arguments in calls:
        journal.notices, journal.counts = [], Counter()
        result = getattr(shard, method)(*arguments)
    _held[name] = shard, journal, had + len(calls)
    return result, journal.notices, journal.counts


def _forget_on_worker(names: list[str]) -> None:
    for name in names:
        _held.pop(name, None)
