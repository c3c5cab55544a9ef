"""Where work runs: in threads, or on Dask workers, on local cores or behind a scheduler.

Nothing else in the framework knows of Dask.
"""

from __future__ import annotations

import functools
import itertools
import logging
import os
import signal
import threading
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import Any, TypeVar

import attrs

from oddflow._core.contract.messages import InputError, ManifestError, OddflowError
from oddflow._core.manifest import SOURCE, Manifest
from oddflow._core.parameters import Folders
from oddflow._input.intake import wired_to
from oddflow._input.manifests.loading import parse_manifest

Answer = TypeVar("Answer")

_SECONDS_TO_WAIT = 20
_SECONDS_BETWEEN_LOOKS = 1
_NONE_LEFT = "The cluster has no worker left. Start one, and run again."
_QUIET = {
    # A task carries its own data, so that the scheduler can run it again if its worker dies.
    "distributed.admin.large-graph-warning-threshold": "1 TB",
    "distributed.worker.profile.enabled": False,
}

# A worker is sent the same manifest with every step of a run.
_latest: dict[str, Manifest] = {}


_in_use = threading.Lock()


class Workers:
    def __init__(self, client: Any) -> None:
        self._client = client
        self.count: int = max(1, sum(client.nthreads().values()))
        self._last_calls: list[_Call] = []

    def slots(self) -> list[str]:
        """Each worker's address, once for each of its threads. It waits a while if there is none."""
        with suppress(TimeoutError):
            self._client.wait_for_workers(1, _SECONDS_TO_WAIT)
        if not (threads := self._client.nthreads()):
            raise OddflowError(_NONE_LEFT)
        return [address for address, count in sorted(threads.items()) for _ in range(count)]

    def submit(self, address: str, task: Callable[..., Any], *arguments: Any) -> Any:
        """Start a task on that worker and no other. `result` waits for it."""
        return self._client.submit(_Call(task, arguments), pure=False, workers=[address])

    def result(self, address: str, future: Any) -> Any:
        """None if the worker has been lost."""
        from distributed import KilledWorker

        while True:
            try:
                return _unless_error(future.result(_SECONDS_BETWEEN_LOOKS))
            except TimeoutError:
                if address not in self._client.nthreads():
                    future.cancel()
                    return None
            except KilledWorker:
                return None

    def before_closing(self, task: Callable[..., Any], *arguments: Any) -> None:
        """Have every worker run this at the end, since a cluster outlives the run."""
        self._last_calls.append(_Call(task, arguments))

    def close(self) -> None:
        for call in self._last_calls:
            with suppress(OSError, RuntimeError):
                self._client.run(call, on_error="ignore")

    def map(self, task: Callable[..., Answer], arguments: Iterable[tuple[Any, ...]]) -> Iterator[Answer]:
        """`task(*each)` in order. Only a few run ahead of the reader, which bounds the memory."""
        # Wrapped, because Dask would search the arguments for tasks and keys of its own.
        futures = (self._client.submit(_Call(task, each), pure=False) for each in arguments)
        running = deque(itertools.islice(futures, 2 * self.count))
        while running:
            answer = self._answer(running.popleft())
            running.extend(itertools.islice(futures, 1))
            yield answer

    def _answer(self, future: Any) -> Any:
        from distributed import KilledWorker

        while True:
            try:
                return _unless_error(future.result(_SECONDS_TO_WAIT))
            except TimeoutError:
                if not self._client.nthreads():
                    raise OddflowError(_NONE_LEFT) from None
            except KilledWorker as error:
                raise OddflowError(
                    "Each worker that took one of the tasks died. Check their memory."
                ) from error


def _unless_error(answer: Any) -> Any:
    if isinstance(answer, OddflowError):
        raise answer
    return answer


class _Call:
    def __init__(self, task: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self._call = functools.partial(task, *arguments)

    def __call__(self) -> Any:
        try:
            return self._call()
        except OddflowError as error:  # Returned, or the worker would log it with a traceback.
            return error


def spread(
    workers: Workers | None, task: Callable[..., Answer], arguments: Iterable[tuple[Any, ...]]
) -> Iterator[Answer]:
    """`Workers.map`, or the same in this process if there are no workers."""
    return itertools.starmap(task, arguments) if workers is None else workers.map(task, arguments)


@contextmanager
def open_workers(count: int | None, scheduler: str | None) -> Iterator[Workers | None]:
    if count is None and scheduler is None:
        yield None
        return
    if count is not None and scheduler is not None:
        raise InputError("Give --workers for local cores or --scheduler for a cluster, not both.")
    try:
        import dask
        from distributed import Client, LocalCluster
    except ImportError as error:
        raise InputError(
            "--workers and --scheduler need the `cluster` extra: pip install '.[cluster]'."
        ) from error
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(_QUIET))
        if scheduler is None:
            cluster = LocalCluster(
                n_workers=count,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                memory_limit=0,
                preload=[__name__],
                silence_logs=logging.CRITICAL,
            )
            client = stack.enter_context(Client(stack.enter_context(cluster), set_as_default=False))
        else:
            try:
                client = stack.enter_context(Client(scheduler, timeout=10, set_as_default=False))
                client.wait_for_workers(1, _SECONDS_TO_WAIT)
            except (OSError, ValueError) as error:
                raise InputError(
                    f"--scheduler {scheduler}: no Dask scheduler with a worker answers there."
                ) from error
            _check_installed(client)
        yield stack.enter_context(closing(Workers(client)))


def dask_setup(worker: object) -> None:
    """Dask calls this in each local worker. Ctrl-C reaches them all, but only the command should heed it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _check_installed(client: Any) -> None:
    def lacks_oddflow() -> bool:  # Local, so that it is sent whole and needs no oddflow to arrive.
        from importlib.util import find_spec

        return find_spec("oddflow") is None

    for address, lacks in client.run(lacks_oddflow).items():
        if lacks:
            raise InputError(
                f"The worker {address} has no oddflow. Install it and the plugins on every worker."
            )


@attrs.frozen
class Portable:
    """A manifest in a form that can be sent to another process and checked again there."""

    name: str
    folders: Folders
    document: Mapping[str, Any]
    versions: Mapping[str, str]
    token: str

    @staticmethod
    def of(manifest: Manifest) -> Portable:
        """Sinks stay behind: they run where the command does."""
        document = {key: value for key, value in manifest.document.items() if key != "sinks"}
        if manifest.source is not None and not manifest.sources:
            document[SOURCE] = {"use": manifest.source.plugin.name, **document.get(SOURCE, {})}
        versions = {spec.key: spec.plugin.version for spec in manifest.stages()}
        return Portable(manifest.name, manifest.folders, document, versions, uuid.uuid4().hex)

    def load(self) -> Manifest:
        if (manifest := _latest.get(self.token)) is not None:
            return manifest
        try:
            manifest = parse_manifest(self.name, self.folders, self.document)
            if manifest.source is not None:
                manifest = wired_to(manifest, manifest.source)
            for spec in manifest.stages():
                if (sent := self.versions.get(spec.key, spec.plugin.version)) != spec.plugin.version:
                    raise ManifestError(
                        f"{spec.key}: {spec.plugin.distribution} is at {spec.plugin.version}, not {sent}."
                    )
        except ManifestError as error:
            raise ManifestError(
                f"On a worker: {error} Every worker needs the same plugins and files."
            ) from error
        _latest.clear()
        _latest[self.token] = manifest
        return manifest


def in_threads(jobs: Sequence[Callable[[], Answer]]) -> list[Callable[[], Answer]]:
    """Call each of the results once, for its job's answer or error.

    Where there is no core to spare, the jobs themselves are given back.
    """
    if len(jobs) < 2 or (os.cpu_count() or 1) < 2 or not _in_use.acquire(blocking=False):
        return list(jobs)
    try:
        threads, libraries = _threads(os.getpid())
        # The threads of BLAS would spin on the same cores.
        with libraries.limit(limits=1, user_api="blas"):
            running = [threads.submit(job) for job in jobs]
            wait(running)
    finally:
        _in_use.release()
    return [future.result for future in running]


@functools.cache
def _threads(process: int) -> tuple[ThreadPoolExecutor, Any]:
    """They are kept, since new threads tend to start on one core. A forked process needs its own."""
    from threadpoolctl import ThreadpoolController

    return ThreadPoolExecutor(os.cpu_count(), "oddflow-detecting"), ThreadpoolController()
