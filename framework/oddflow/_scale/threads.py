"""Scoring on all cores: several detectors at a time, or several blocks of nodes."""

from __future__ import annotations

import functools
import os
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

from oddflow._core.contract.data import Integers, Verdicts
from oddflow._core.detection.graph import Inputs
from oddflow._core.detection.outputs import StageOutput
from oddflow._core.detection.stages import DetectorStage

Answer = TypeVar("Answer")

CELLS_WORTH_THREADS = 2**16
"""A smaller chunk is scored sooner than threads are woken."""
_in_use = threading.Lock()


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
    return [one.result for one in running]


def step_together(
    stages: Iterable[DetectorStage], outputs: Mapping[Inputs, StageOutput]
) -> dict[DetectorStage, Callable[[], tuple[Integers, Verdicts]]]:
    """Step those that may leave the caller's thread, which are the ones with `split_columns`."""
    steps = {
        stage: functools.partial(stage.step, chunk)
        for stage in stages
        if getattr(stage.component, "split_columns", None) is not None
        and (chunk := outputs[stage.spec.inputs].take(stage.accepts_missing)) is not None
    }
    return dict(zip(steps, in_threads(list(steps.values())), strict=True))


@functools.cache
def _threads(process: int) -> tuple[ThreadPoolExecutor, Any]:
    """They are kept, since new threads tend to start on one core. A forked process needs its own."""
    from threadpoolctl import ThreadpoolController

    return ThreadPoolExecutor(os.cpu_count(), "oddflow-detecting"), ThreadpoolController()
