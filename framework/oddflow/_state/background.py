"""Writing a file from a forked copy of this process, which sees the memory as it was at the fork."""

from __future__ import annotations

import errno
import gc
import os
import signal
import warnings
from collections.abc import Iterable
from typing import IO, NoReturn


def write_durably(file: IO[bytes], pieces: Iterable[bytes]) -> None:
    for piece in pieces:
        file.write(piece)
    file.flush()
    os.fsync(file.fileno())


class BackgroundWrite:
    """`pieces` must need no lock and no other thread, since the copy has only the thread that forked."""

    def __init__(self, file: IO[bytes], pieces: Iterable[bytes]) -> None:
        parent = os.getpid()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            self._pid = os.fork()
        if not self._pid:
            _write_and_exit(file, pieces, parent)

    def is_done(self, *, wait: bool) -> bool:
        """Raises the `OSError` that stopped it, if one did."""
        pid, status = os.waitpid(self._pid, 0 if wait else os.WNOHANG)
        if code := pid and os.waitstatus_to_exitcode(status):
            raise OSError(code, os.strerror(code) if code > 0 else f"its writer got signal {-code}")
        return bool(pid)


def _write_and_exit(file: IO[bytes], pieces: Iterable[bytes], parent: int) -> NoReturn:
    code = errno.EIO
    try:
        gc.disable()  # A collection writes to every object, and so would copy their pages.
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_IGN)
        # If the service is killed, its successor must find the folders unlocked and the ports free.
        os.closerange(0, file.fileno())
        os.closerange(file.fileno() + 1, os.sysconf("SC_OPEN_MAX"))
        write_durably(file, (piece if os.getppid() == parent else os._exit(code) for piece in pieces))
        code = 0
    except OSError as error:
        code = error.errno or code
    finally:
        os._exit(code)
