"""Writing a checkpoint from a forked copy of this process, which sees the memory as it was at the fork.

A page that the service changes meanwhile is then held twice, so the copy gives up each array that it has
written.
"""

from __future__ import annotations

import ctypes
import errno
import gc
import mmap
import os
import signal
import sys
import warnings
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import IO, Any, NoReturn

import numpy as np
from numpy.lib.array_utils import byte_bounds
from numpy.typing import NDArray

from oddflow._service.state.checkpoint import Checkpoint, pieces


def write_durably(file: IO[bytes], content: Iterable[bytes]) -> None:
    for piece in content:
        file.write(piece)
    file.flush()
    os.fsync(file.fileno())


class BackgroundWrite:
    """The writing must need no lock and no other thread, since the copy has only the thread that forked."""

    def __init__(self, file: IO[bytes], checkpoint: Checkpoint) -> None:
        parent, advise = os.getpid(), ctypes.CDLL(None).madvise
        advise.argtypes = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            self._pid = os.fork()
        if not self._pid:
            _write_and_exit(file, checkpoint, parent, advise)

    def is_done(self, *, wait: bool) -> bool:
        """Raises the `OSError` that stopped it, if one did."""
        pid, status = os.waitpid(self._pid, 0 if wait else os.WNOHANG)
        if code := pid and os.waitstatus_to_exitcode(status):
            raise OSError(code, os.strerror(code) if code > 0 else f"its writer got signal {-code}")
        return bool(pid)


def _sole_pages(arrays: Sequence[NDArray[Any]]) -> dict[int, tuple[int, int]]:
    """By an array's id: the start and length of its whole pages, unless another array reaches into it."""
    spans = sorted((*byte_bounds(array), at) for at, array in enumerate(arrays) if array.size)
    pages, reached = {}, 0
    for (start, end, at), (next_start, *_) in pairwise([*spans, (sys.maxsize,)]):
        first, last = -(-start // mmap.PAGESIZE), end // mmap.PAGESIZE
        if reached <= start and end <= next_start and first < last and _is_plain(arrays[at]):
            pages[id(arrays[at])] = first * mmap.PAGESIZE, (last - first) * mmap.PAGESIZE
        reached = max(reached, end)
    return pages


def _is_plain(array: NDArray[Any]) -> bool:
    """Whether its memory is NumPy's own, and so holds nothing that the interpreter needs."""
    return array.flags.owndata or (isinstance(array.base, np.ndarray) and array.base.flags.owndata)


def _write_and_exit(file: IO[bytes], checkpoint: Checkpoint, parent: int, advise: Any) -> NoReturn:
    def give_up(array: NDArray[Any]) -> None:
        if id(array) in pages:
            advise(*pages[id(array)], mmap.MADV_DONTNEED)

    code = errno.EIO
    try:
        gc.disable()  # A collection writes to every object, and so would copy their pages.
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_IGN)
        # If the service is killed, its successor must find the folders unlocked and the ports free.
        os.closerange(0, file.fileno())
        os.closerange(file.fileno() + 1, os.sysconf("SC_OPEN_MAX"))
        arrays = checkpoint.arrays  # Held, so that no other array takes the id of one.
        pages = _sole_pages(arrays)
        content = pieces(checkpoint, give_up)
        write_durably(file, (piece if os.getppid() == parent else os._exit(code) for piece in content))
        code = 0
    except OSError as error:
        code = error.errno or code
    finally:
        os._exit(code)
