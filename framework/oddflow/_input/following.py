"""Byte streams that wait for more: a file that grows, and a pipe."""

from __future__ import annotations

import io
import os
import re
import select
import time
from collections.abc import Callable
from pathlib import Path
from typing import Protocol

from oddflow._core.contract.messages import InputError
from oddflow._input.compression import LONGEST_BLOCK, Codec, codec_of, unpacked_start

POLL_SECONDS = 0.05
HEAD_BYTES = 65536
TAIL_BYTES = 1024

_READ_BYTES = 2**20
_LONGEST_LINE = 2**26
_QUIET_SECONDS = 0.3
"""How long a file that has been replaced must stand still before its writer is taken to have left it."""


class Interrupted(BaseException):
    """Leaves a source's `read` without its input seeming to end. No reader's `except Exception` holds it."""

    def raise_cause(self) -> None:
        """Raise the runner's own failure, if it carries one; otherwise it is only a stop."""
        if self.args:
            raise self.args[0] from self.args[0].__cause__


class Host(Protocol):
    """The runner, as a waiting stream sees it."""

    stopping: bool
    flushes: bool
    """Whether a stop ends the stream for good."""

    def waited(self, seconds: float) -> None:
        """Nothing has come for this much longer."""


def is_text(head: bytes) -> bool:
    return b"\0" not in head and not head.startswith((b"\xff\xfe", b"\xfe\xff")) and not codec_of(head)


def head_size(start: bytes) -> int:
    """How many stored bytes it takes to know an input by."""
    return LONGEST_BLOCK if codec_of(start) else HEAD_BYTES


class Following(io.BufferedIOBase):
    """Gives text only in whole lines until it ends, so that a stop never leaves a reader with half of one."""

    replayable = False

    def __init__(self, name: str, host: Host) -> None:
        self._name = name
        self._host = host
        self._ready = memoryview(b"")
        self._held = b""
        self._over = False
        self._to_drain = _READ_BYTES
        self.head = b""
        self.tail = b""
        self.size = 0
        """The bytes fetched so far, of which `head` are the first and `tail` the last."""

    def readable(self) -> bool:
        return True

    def read1(self, size: int = -1) -> bytes:
        while not self._ready and not self._over:
            self._refill()
        size = len(self._ready) if size < 0 else size
        given, self._ready = self._ready[:size], self._ready[size:]
        return given.tobytes()

    def _fetch(self) -> bytes | None:
        """The next bytes, after a short wait if need be. None if there are none yet, and empty at the end."""
        raise NotImplementedError

    def _refill(self) -> None:
        stopping, began = self._host.stopping, time.monotonic()
        data = self._fetch() if self._to_drain > 0 else None
        if data:
            self._to_drain -= len(data) * stopping
            self._take(data)
        elif data is not None:
            self._give(self._held)
            self._over = True
        elif not stopping:
            self._host.waited(time.monotonic() - began)
        elif is_text(self.head) and (self._host.flushes or not self.replayable):
            self._over = True
        else:
            raise Interrupted

    def _take(self, data: bytes) -> None:
        self.head += data[: head_size(self.head or data) - len(self.head)]
        self.tail = (self.tail + data[-TAIL_BYTES:])[-TAIL_BYTES:]
        self.size += len(data)
        data = self._held + data
        end = (data.rfind(b"\n") + 1 or data.rfind(b"\r") + 1) if is_text(self.head) else len(data)
        if len(data) - end > _LONGEST_LINE:
            raise InputError(
                f"{self._name}: a line is longer than {_LONGEST_LINE // 2**20} MiB. Check the writer."
            )
        self._held = data[end:]
        self._give(data[:end])

    def _give(self, data: bytes) -> None:
        self._ready = memoryview(data)


class Pipe(Following):
    """Standard input or a named pipe. It ends when its writers have gone."""

    def __init__(self, name: str, host: Host, descriptor: int) -> None:
        super().__init__(name, host)
        self._descriptor = descriptor

    def _fetch(self) -> bytes | None:
        if select.select([self._descriptor], [], [], POLL_SECONDS)[0]:
            return os.read(self._descriptor, _READ_BYTES)
        return None


class GrowingFile(Following):
    """A file from its start. It ends when it is cut short, replaced or removed, or once it is `superseded`.

    `superseded` is told whether the file stands at the end of a line.
    `heading` is the line of column names of the file before it, which it gets too if it has lost its own.
    """

    replayable = True

    def __init__(self, path: Path, host: Host, heading: bytes, superseded: Callable[[bool], bool]) -> None:
        super().__init__(str(path), host)
        self.file = path.open("rb", buffering=0)
        self.heading = heading
        self.stamp = (0, 0)
        """The size and modification time of what it has read, or zeros if that has been overwritten."""
        self._path = path
        self._superseded = superseded
        self._begun = False
        self._grew_at = time.monotonic()

    def close(self) -> None:
        self.file.close()
        super().close()

    def _fetch(self) -> bytes | None:
        descriptor = self.file.fileno()
        status = os.fstat(descriptor)
        self.stamp = status.st_size, status.st_mtime_ns
        # Reading the last bytes again shows a truncation even if the file has since grown past them.
        data = os.pread(descriptor, len(self.tail) + _READ_BYTES, self.size - len(self.tail))
        if not data.startswith(self.tail) or not self.head.startswith(
            os.pread(descriptor, min(len(self.head), TAIL_BYTES), 0)
        ):
            self._held, self.stamp = b"", (0, 0)
            return b""
        if len(data) > len(self.tail):
            self._grew_at = time.monotonic()
            return data[len(self.tail) :]
        quiet = max(time.time() - status.st_mtime, time.monotonic() - self._grew_at)
        if status.st_size == self.size and quiet > _QUIET_SECONDS and self._left(status):
            return b""
        time.sleep(POLL_SECONDS)
        return None

    def _left(self, own: os.stat_result) -> bool:
        if self._superseded(not self._held):
            return True
        try:
            now = self._path.stat()
        except OSError:
            return False
        # After a rename the writer goes on in the old file until it is told, so wait for its first new byte.
        return now.st_size > 0 and not os.path.samestat(own, now)

    def _give(self, data: bytes) -> None:
        if data and not self._begun:
            self._begun = True
            if is_text(self.head):
                data = self._lost_heading(data) + data
            elif (codec := codec_of(data)) and (heading := self._lost_heading(_unpacked_text(codec, data))):
                data = codec.module.compress(heading) + data  # Compressed streams end to end are read as one.
        super()._give(data)

    def _lost_heading(self, text: bytes) -> bytes:
        """What to put before a file that begins with this text. A heading of its own is kept for the next."""
        first = text[: text.find(b"\n") + 1]
        if not first or first.lstrip().startswith(b"{"):
            return b""
        fields = _fields(first)
        if not any(_NUMBER.match(field) for field in fields):
            self.heading = first
            return b""
        return self.heading if len(fields) == len(_fields(self.heading)) else b""


_NUMBER = re.compile(rb'\s*"?[-+]?\.?\d[-+\d.:/ TZeE]*"?\s*$')
_SPACES = re.compile(rb" +(?! |\d\d?:\d\d\b[\d:.]*\s)")
"""Those between fields, and not between a date and its time of day."""


def _fields(line: bytes) -> list[bytes]:
    fields = re.split(rb"[,;|\t]", line)
    return fields if len(fields) > 1 else _SPACES.split(line.strip())


def _unpacked_text(codec: Codec, data: bytes) -> bytes:
    """The start of the text in compressed data. Empty if it is anything else."""
    try:
        text = unpacked_start(codec, data, _READ_BYTES, "")
    except InputError:
        return b""
    return text if is_text(text[:HEAD_BYTES]) else b""
