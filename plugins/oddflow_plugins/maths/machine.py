"""The machine's cores and memory: sharing work where BLAS does it badly, refusing a parameter whose arrays
would not fit, and using large arrays' memory again.
"""

from __future__ import annotations

import contextlib
import functools
import math
import os
import weakref
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

import oddflow

Answer = TypeVar("Answer")

_LEAST_ROWS = 4096
_MOST_PARTS = 8

_NUMBER_BYTES = 8

_LEAST_NUMBERS, _MOST_NUMBERS = 2**17, 2**21
_spare: deque[np.ndarray] = deque(maxlen=6)


def one_blas_thread() -> AbstractContextManager[Any]:
    """For small products. BLAS's threads gain nothing on them, and go on spinning where others could work."""
    return _thread_pools().limit(limits=1, user_api="blas")


@functools.cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  It brings a BLAS of its own.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def in_parts(job: Callable[[slice], Answer], rows: int) -> list[Answer]:
    """`job` on consecutive runs of the rows; it must release the GIL to gain.

    The runs depend on the rows alone, so that sums round alike on every machine.
    """
    parts = min(rows // _LEAST_ROWS, _MOST_PARTS)
    if parts < 2:
        return [job(slice(0, rows))]
    with ThreadPoolExecutor(min(parts, os.cpu_count() or 1)) as threads:
        return list(
            threads.map(job, (slice(at * rows // parts, (at + 1) * rows // parts) for at in range(parts)))
        )


def require_memory(parameter: str, what: str, numbers: int, remedy: str = "Lower it.") -> None:
    """`numbers` is how many the stage holds at its peak, working copies included."""
    needed, present = numbers * _NUMBER_BYTES, _memory()
    if needed > present:
        raise oddflow.ManifestError(
            f"{parameter}: {what} would take about {needed / 1e9:,.0f} GB of memory, and this machine has "
            f"{present / 1e9:,.1f} GB. {remedy}"
        )


def require_window(rows: int | None, width: int) -> None:
    """A sliding window is held, sorted and fitted to, which takes several copies of it."""
    if rows:
        require_memory("window", f"{rows:,} rows of {width:,} columns", 6 * rows * (width + 1))


@functools.cache
def _memory() -> float:
    """The machine's bytes, or its container's if those are fewer."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def recycled(*shape: int) -> np.ndarray:
    """As `np.empty`. Its memory is used again once the array and every view of it have gone.

    The allocator would give such memory back to the system, which clears each page before it is used again.
    That took a sixth of the default's time.
    """
    count = math.prod(shape)
    if not _LEAST_NUMBERS <= count <= _MOST_NUMBERS:
        return np.empty(shape)
    memory = None
    with contextlib.suppress(IndexError):
        memory = _spare.pop()
    if memory is None or not count <= len(memory) <= 2 * count:
        memory = np.empty(count)
    # A view of `memory` itself would not be the base of its own views, so they could outlive it.
    numbers = np.frombuffer(memory.data, count=count)
    weakref.finalize(numbers, _spare.append, memory).atexit = False
    return numbers.reshape(shape)
