"""Detectors that score the same rows at the same time."""

from __future__ import annotations

import functools
import os
from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor, wait

from oddflow._contract.data import Chunk, Integers, Verdicts
from oddflow._engine.detection.stages import DetectorStage

_LEAST_CELLS = 2**16
"""A smaller chunk is scored sooner than threads are started."""


def step_together(
    work: Mapping[DetectorStage, Chunk | None],
) -> dict[DetectorStage, Future[tuple[Integers, Verdicts]]]:
    """Step those that may leave the caller's thread, if that pays. Gives their steps, all finished.

    They are the ones with `split_columns`, which the pool of nodes runs in threads too.
    """
    large = {
        stage: chunk
        for stage, chunk in work.items()
        if chunk is not None
        and chunk.values.size >= _LEAST_CELLS
        and hasattr(stage.component, "split_columns")
    }
    if len(large) < 2 or (os.cpu_count() or 1) < 2:
        return {}
    steps = {stage: _threads(os.getpid()).submit(stage.step, chunk) for stage, chunk in large.items()}
    wait(steps.values())
    return steps


@functools.cache
def _threads(process: int) -> ThreadPoolExecutor:
    """They are kept, since new threads tend to start on one core. A forked process needs its own."""
    return ThreadPoolExecutor(os.cpu_count(), "oddflow-detecting")
