"""The bytes of a checkpoint. Every later release must read each format that was ever written.

In every format the first line is `oddflow checkpoint FORMAT` and the last 32 bytes are the SHA-256 of all
before them. Between them:

- Format 2 has each array in NPY form, deflated if that pays; then an index, which is deflated JSON with the
  facts and each entry's tree and places; then the index's length, in 8 bytes. So it can be written and read
  an array at a time, and a large state is never in memory twice.
- Format 1 has one zlib stream: a line of JSON, then all arrays in NPY form.
"""

from __future__ import annotations

import hashlib
import io
import json
import mmap
import zlib
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, islice
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from oddflow._core.contract.messages import InputError
from oddflow._core.snapshots import Entries
from oddflow._service.state.migrations import from_format_1, from_format_2

FORMAT = 3

_MAGIC = b"oddflow checkpoint "
_DIGEST_BYTES = 32
_LENGTH_BYTES = 8
_TRIAL_BYTES = 2**14
_PIECE_BYTES = 2**24

Stored = bytes | mmap.mmap
Done = Callable[[NDArray[Any]], None]


class DamagedError(Exception):
    """The bytes are not those that were written."""


@attrs.frozen(eq=False)
class Checkpoint:
    facts: dict[str, Any]
    """JSON values about the run that wrote it."""
    entries: Entries

    @property
    def arrays(self) -> list[NDArray[Any]]:
        return [array for _, arrays in self.entries.values() for array in arrays]


class _StoredArrays(Sequence[NDArray[Any]]):
    """An entry's arrays, each read when it is asked for."""

    def __init__(self, data: Stored, places: list[tuple[int, int, bool]]) -> None:
        self._data, self._places = data, places

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, at: Any) -> Any:
        start, end, deflated = self._places[at]
        stored = _read(self._data, start, end)
        return np.lib.format.read_array(io.BytesIO(zlib.decompress(stored) if deflated else stored), False)

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (list(self),)


def pieces(checkpoint: Checkpoint, done_with: Done = lambda array: None) -> Iterator[bytes]:
    """Its bytes, in order. `done_with` hears of each array once it has been read."""
    digest = hashlib.sha256()
    for piece in _body(checkpoint, done_with):
        digest.update(piece)
        yield piece
    yield digest.digest()


def encode(checkpoint: Checkpoint) -> bytes:
    return b"".join(pieces(checkpoint))


def decode(data: Stored, name: str) -> Checkpoint:
    """`name` is the file's, for messages."""
    end, digest = len(data) - _DIGEST_BYTES, hashlib.sha256()
    for start in range(0, end, _PIECE_BYTES):
        digest.update(_read(data, start, min(start + _PIECE_BYTES, end)))
    if data[: len(_MAGIC)] != _MAGIC or digest.digest() != data[end:]:
        raise DamagedError(name)
    start = data.find(b"\n", 0) + 1
    if (found := int(data[len(_MAGIC) : start])) > FORMAT:
        raise InputError(
            f"{name}: it has checkpoint format {found}; this release reads up to {FORMAT}. Upgrade oddflow."
        )
    if found == 1:
        return _format_1(data[start:end])
    end -= _LENGTH_BYTES
    index = json.loads(zlib.decompress(data[end - int.from_bytes(data[end : end + _LENGTH_BYTES]) : end]))
    entries: Any = {key: (tree, _StoredArrays(data, at)) for key, (tree, at) in index["entries"].items()}
    return Checkpoint(index["facts"], from_format_2(entries, index["facts"]) if found == 2 else entries)


def _body(checkpoint: Checkpoint, done_with: Done) -> Iterator[bytes]:
    yield (first_line := b"%s%d\n" % (_MAGIC, FORMAT))
    size, arrays, places = len(first_line), checkpoint.arrays, {}
    # Small arrays go first. Every row changes them, while large ones are mostly the past.
    for at, array in sorted(enumerate(arrays), key=lambda pair: pair[1].nbytes):
        head, body = _npy(array)
        trial = body[len(body) // 2 :][:_TRIAL_BYTES] if len(body) > _TRIAL_BYTES else b""
        deflated = not trial or 2 * len(zlib.compress(trial, 1)) < len(trial)
        start, parts = size, (body[cut : cut + _PIECE_BYTES] for cut in range(0, len(body), _PIECE_BYTES))
        for piece in (_deflate if deflated else iter)(map(bytes, chain([head], parts))):
            size += len(piece)
            yield piece
        done_with(array)
        places[at] = start, size, deflated
    in_order = map(places.get, range(len(arrays)))
    entries = {
        key: (tree, list(islice(in_order, len(own)))) for key, (tree, own) in checkpoint.entries.items()
    }
    text = json.dumps({"facts": checkpoint.facts, "entries": entries}, separators=(",", ":"))
    yield (index := zlib.compress(text.encode(), 1))
    yield len(index).to_bytes(_LENGTH_BYTES)


def _npy(array: NDArray[Any]) -> tuple[bytes, memoryview]:
    """Its NPY form in two parts. Of a large array the second is no copy, as it may be most of the state."""
    file = io.BytesIO()
    if array.nbytes > _PIECE_BYTES and array.flags.c_contiguous:
        np.lib.format.write_array_header_1_0(file, np.lib.format.header_data_from_array_1_0(array))
        return file.getvalue(), array.reshape(-1).view(np.uint8).data
    np.lib.format.write_array(file, array, allow_pickle=False)
    return b"", file.getbuffer()


def _deflate(parts: Iterator[bytes]) -> Iterator[bytes]:
    deflater = zlib.compressobj(1)
    yield from filter(None, map(deflater.compress, parts))
    yield deflater.flush()


def _read(data: Stored, start: int, end: int) -> bytes:
    """The pages of a mapped file are let go again, or they would count as this process's memory."""
    piece = data[start:end]
    if isinstance(data, mmap.mmap) and end - start > mmap.PAGESIZE:
        first = start - start % mmap.PAGESIZE
        data.madvise(mmap.MADV_DONTNEED, first, end - first)
    return piece


def _format_1(packed: bytes) -> Checkpoint:
    body = io.BytesIO(zlib.decompress(packed))
    index = json.loads(body.readline())
    parts = {
        key: (part["tree"], [np.lib.format.read_array(body, False) for _ in range(part["arrays"])])
        for key, part in index["parts"].items()
    }
    return Checkpoint(index["facts"], from_format_1(parts, index["facts"]))
