"""Scoring on all cores: several detectors at a time, or several blocks of nodes."""

from __future__ import annotations

import functools
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

Answer = TypeVar("Answer")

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


@functools.cache
def _threads(process: int) -> tuple[ThreadPoolExecutor, Any]:
    """They are kept, since new threads tend to start on one core. A forked process needs its own."""
    from threadpoolctl import ThreadpoolController

    return ThreadPoolExecutor(os.cpu_count(), "oddflow-detecting"), ThreadpoolController()
