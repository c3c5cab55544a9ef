"""One input, whatever it is: a file, a folder, standard input, an address or data in memory."""

from __future__ import annotations

import io
import sys
from collections.abc import Callable
from datetime import timedelta
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import attrs

from oddflow._core.contract.messages import InputError
from oddflow._input.compression import LONGEST_BLOCK, Unpacked, codec_of, unpacked_start

if TYPE_CHECKING:
    import numpy as np
    import polars as pl
    from numpy.typing import NDArray

_HEAD_BYTES = 65536


@attrs.frozen
class Request:
    """What the user asked of every source."""

    time: str | None = None
    """The column that holds the time. None leaves it to the source, as for `label`."""
    label: str | None = None
    key: str | None = None
    """The column whose values are the nodes. A source of rows gives columns named `VALUE/column`."""
    bin: timedelta | None = None
    """For a source of rows: put them into bins of this width. Records are binned by the runner."""
    after: np.datetime64 | None = None
    """Rows and frames up to this time have been seen. The runner drops them; a source may spare itself the
    work of making them."""
    more: bool = False
    """Another input may follow, so a source may keep an unfinished bin in its state until then or `flush`."""
    follow: bool = False
    """True under `oddflow watch`. A source that asks a server goes on until `stop`, and yields an empty item
    now and then while it has caught up. Otherwise it ends when it has read what the server holds."""


class Input:
    """Something to read. Exactly one of `path`, `url`, `data` and `stream` is set."""

    def __init__(
        self,
        name: str,
        *,
        path: Path | None = None,
        url: str | None = None,
        data: pl.DataFrame | NDArray[Any] | None = None,
        stream: io.BufferedIOBase | None = None,
        live: bool = False,
    ) -> None:
        self.name = name
        """What to call it in a message."""
        self.path = path
        """A file that can be opened again and again, or a folder."""
        self.url = url
        self.data = data
        self.stream = stream
        """Bytes that can be read once. Use `open`, which also gives those that `head` has taken."""
        self.live = live
        """True if the data is still arriving, so that a read may wait."""
        self._position: Callable[[], int] = lambda: 0

    @staticmethod
    def at(location: str | Path) -> Input:
        """The input that a command-line argument names."""
        name = str(location)
        if location == "-":
            return Input("standard input", stream=sys.stdin.buffer)  # type: ignore[arg-type]
        if isinstance(location, str) and "://" in location:
            return Input(name, url=name, live=True)
        path = Path(location)
        if not path.exists():
            raise InputError(f"{name}: no such file or folder. Check the path.")
        if path.is_file() or path.is_dir():
            return Input(name, path=path)
        return Input(name, stream=path.open("rb"))

    @cached_property
    def head(self) -> bytes:
        """Its first bytes, unpacked: up to 64 KiB, or of a live stream one line or 24 binary bytes."""
        if self.stream is None and (self.path is None or self.path.is_dir()):
            return b""
        codec = codec_of(raw := self._raw_head)
        return raw if codec is None else unpacked_start(codec, raw, _HEAD_BYTES, self.name)

    @property
    def compressed(self) -> bool:
        """With gzip, bzip2, xz or Zstandard, which `head` and `open` undo."""
        return codec_of(self._raw_head) is not None

    @property
    def position(self) -> int:
        """How many stored bytes the latest `open` has read, for showing progress."""
        return self._position()

    def open(self) -> io.BufferedReader:
        """Its bytes from the start, unpacked. On a live input use `read1`, which gives what is there."""
        if self.stream is not None:
            stored = _Stored(self._raw_head, self.stream)
        else:
            stored = _Stored(b"", self._open_file())
        self._position = lambda: stored.count
        codec = codec_of(self._raw_head)
        return io.BufferedReader(stored if codec is None else Unpacked(codec, stored, self.name), 2**16)

    def _open_file(self) -> io.BufferedReader:
        if self.path is None:
            raise InputError(f"{self.name}: this source reads files and standard input only.")
        try:
            return self.path.open("rb")
        except OSError as error:
            raise InputError(f"{self.name}: cannot be read ({error.strerror}).") from error

    @cached_property
    def _raw_head(self) -> bytes:
        if self.stream is None:
            if self.path is None or self.path.is_dir():
                return b""
            with self._open_file() as file:
                return self._with_first_block(file.read(_HEAD_BYTES), file)
        if not self.live:
            return self._with_first_block(self.stream.read(_HEAD_BYTES), self.stream)
        head = b""
        while len(head) < _HEAD_BYTES and b"\n" not in head and (b"\0" not in head or len(head) < 24):
            if not (more := self.stream.read1(_HEAD_BYTES - len(head))):
                break
            head += more
        return self._with_first_block(head, self.stream)

    def _with_first_block(self, head: bytes, rest: io.BufferedIOBase) -> bytes:
        """Enough of compressed data for some of it to unpack."""
        codec = codec_of(head)
        while codec and len(head) < LONGEST_BLOCK and not unpacked_start(codec, head, 1, self.name):
            if not (more := rest.read1(LONGEST_BLOCK)):
                break
            head += more
        return head


class _Stored(io.RawIOBase):
    """Bytes already taken from a stream, then the rest of it."""

    def __init__(self, taken: bytes, rest: io.BufferedIOBase) -> None:
        self._taken = taken
        self._rest = rest
        self.count = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if self._taken:
            size = min(len(buffer), len(self._taken))
            buffer[:size], self._taken = self._taken[:size], self._taken[size:]
        else:
            size = self._rest.readinto1(buffer)
        self.count += size
        return size

    def close(self) -> None:
        self._rest.close()
        super().close()
