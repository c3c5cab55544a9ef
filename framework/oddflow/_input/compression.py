"""The compression that `Input` undoes for every source: gzip, bzip2, xz and Zstandard."""

from __future__ import annotations

import importlib
import io
import re
import sys
from typing import Any, Protocol

import attrs

from oddflow._core.contract.messages import InputError

LONGEST_BLOCK = 2**20
"""bzip2 gives nothing until it has a whole block, which may be nearly this long."""

# Traffic data shrinks 3 to 100 times. Deflate's own ceiling, about 1,030, is reached only by filler.
_MOST_EXPANSION = 800
_ALWAYS_ALLOWED_BYTES = 256 * 2**20


@attrs.frozen
class Codec:
    name: str
    magic: bytes
    """A regular expression for the first bytes."""
    module_name: str
    """It has `open` and `compress`, as `gzip` has."""

    @property
    def module(self) -> Any:
        return importlib.import_module(self.module_name)


_CODECS = (
    Codec("gzip", rb"\x1f\x8b", "gzip"),
    Codec("bzip2", rb"BZh[1-9](1AY&SY|\x17rE8P\x90)", "bz2"),
    Codec("xz", rb"\xfd7zXZ\x00", "lzma"),
    # pzstd begins with a skippable frame.
    Codec(
        "Zstandard",
        rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
        "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd",
    ),
)


def codec_of(stored: bytes) -> Codec | None:
    return next((codec for codec in _CODECS if re.match(codec.magic, stored)), None)


def unpacked_start(codec: Codec, stored: bytes, most: int, name: str) -> bytes:
    """What the first bytes of compressed data unpack to, up to `most`."""
    start = b""
    with codec.module.open(io.BytesIO(stored)) as file:
        try:
            while len(start) < most and (piece := file.read1(most - len(start))):
                start += piece
        except EOFError:
            pass
        except Exception as error:  # Each library has an error of its own.
            raise InputError(f"{name}: the {codec.name} data is damaged ({error}). Copy it again.") from error
    return start


class Counted(Protocol):
    count: int
    """How many bytes have been read."""

    def read(self, size: int, /) -> bytes | None: ...

    def close(self) -> None: ...


class Unpacked(io.RawIOBase):
    """Undoes compression, and refuses data that expands beyond all reason."""

    def __init__(self, codec: Codec, stored: Counted, name: str) -> None:
        self._codec, self._stored, self._name = codec, stored, name
        self._file = codec.module.open(stored)
        self._count = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            size = self._file.readinto1(buffer)
            # bz2 and lzma stop without a word at a later stream whose start is damaged.
            if not size and self._stored.read(1):
                raise EOFError("more follows its end")
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"{self._name}: the {self._codec.name} data is damaged or cut short ({error}). Copy it again."
            ) from error
        self._count += size
        if self._count > max(_ALWAYS_ALLOWED_BYTES, _MOST_EXPANSION * self._stored.count):
            raise InputError(
                f"{self._name}: it expands more than {_MOST_EXPANSION} times, which is the limit. "
                "If that is right, unpack it first."
            )
        return size

    def close(self) -> None:
        self._stored.close()
        super().close()
