"""How far the inputs have been read, whatever their format, so that nothing is taken twice."""

from __future__ import annotations

import hashlib
import io
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, TypedDict

import attrs
import numpy as np

from oddflow._core.contract.data import Chunk, Images
from oddflow._core.contract.kinds import Source
from oddflow._core.contract.messages import Journal
from oddflow._core.contract.records import Records
from oddflow._core.contract.stateful import Stateful, restore, snapshot
from oddflow._input.following import HEAD_BYTES, TAIL_BYTES, GrowingFile, head_size
from oddflow._input.inputs import Input
from oddflow._input.timeline import was_misdated

_MOST_MARKS = 1000
_NEVER = np.iinfo(np.int64).min
"""Also the number of a missing time."""


class Mark(TypedDict):
    """One input, known by its content, so that it may be renamed, copied, compressed or added to."""

    head: tuple[int, str]
    """The length and the digest of its first bytes, unpacked."""
    size: int | None
    tail: str | None
    """The digest of the bytes just before `size`, unless it was compressed."""
    taken: int
    """Rows, records or frames."""
    complete: bool


class Position(Stateful):
    def __init__(self) -> None:
        self.marks: list[Mark] = []
        """The latest is last."""
        self.source_before: Any = None
        """A snapshot of the source as the latest input found it, to read that input again in the same way."""
        self.last_time: int = _NEVER
        """Of the last row or frame, in microseconds."""
        self.heading = b""
        self.files: dict[str, tuple[int, int]] = {}
        """The files of a watched folder that have been read, with their sizes and modification times."""

    def change_source(self, source: Source) -> None:
        """Another source takes over. It reads the latest input again, for what the old one had kept back."""
        if self.marks:
            self.source_before, self.marks[-1]["complete"] = snapshot(source), False

    def find(self, input: Input) -> tuple[Mark | None, Mark | None]:
        """The mark that this input has left, if any, and a new one for it as it is now, if there can be."""
        with _sample(input) as sample:
            if sample is None:
                return None, None
            return next(filter(sample.continues, reversed(self.marks)), None), sample.mark()


class Reading:
    """One pass over one input. Rows and frames that have times are known by them, all else by its count.

    Those up to the time `after` are skipped; with None, any that is not later than the one before it.
    """

    def __init__(
        self, position: Position, input: Input, source: Source, journal: Journal, after: int | None
    ) -> None:
        self._position, self._input, self._journal, self._after = position, input, journal, after
        old, new = position.find(input)
        self._seen = old["taken"] if old else 0
        self._passed = self._skipped = 0
        self._unit = "rows"
        self._fresh = self._by_count = False
        self._mark, self._new = old or new, new
        self.needless = bool(old and new and is_read(old, new))
        """True if all of it has been taken."""
        if self.needless:
            self._skipped, self._unit = self._seen, {"images": "frames"}.get(source.gives, source.gives)
        elif self._mark is not None:
            if old is not None and old is position.marks[-1]:
                _rewind(source, *position.source_before)
            else:
                position.source_before = snapshot(source)
            position.marks = [*(mark for mark in position.marks if mark is not old), self._mark][
                -_MOST_MARKS:
            ]

    @property
    def after(self) -> np.datetime64 | None:
        time = self._position.last_time if self._after is None else self._after
        return None if time == _NEVER else np.datetime64(time, "us")

    def unseen(self, item: Any) -> Any:
        """The part of what the source has yielded that is new."""
        if not isinstance(item, Chunk | Records | Images) or not len(item):
            return item
        self._unit = {Chunk: "rows", Records: "records", Images: "frames"}.get(type(item), "rows")
        times = _times(item)
        keep = np.ones(len(item), bool) if times is None else self._is_later(times)
        if times is None or self._by_count:
            keep &= np.arange(self._passed, self._passed + len(item)) >= self._seen
        count = int(np.count_nonzero(keep))
        if self._fresh and count < len(item):
            self._journal.count("source", f"late_{self._unit}", len(item) - count)
            self._journal.notice(f"source: {self._unit} that are not later than the one before are left out.")
        elif not self._fresh:
            self._skipped += len(item) - count
        if count and not self._fresh:
            self._fresh = True
            self._tell()
        return item if count == len(item) else _picked(item, keep)

    def _is_later(self, times: np.ndarray) -> np.ndarray:
        position = self._position
        if was_misdated(position.last_time, times.item(0)):
            self._journal.notice(
                f"{self._input.name}: the last time seen is in the future, and is set aside."
            )
            position.last_time, self._by_count = _NEVER, True
        if self._after is None:
            return times > np.maximum.accumulate(np.r_[position.last_time, times[:-1]])
        return (times > self._after) | (times == _NEVER) | was_misdated(self._after, times.item(0))

    def took(self, item: Any) -> None:
        """Call it with each whole item, once its new part has gone through the pipeline."""
        if not len(item):
            return
        self._passed += len(item)
        if (times := _times(item)) is not None:
            self._position.last_time = max(self._position.last_time, int(times.max()))
        if self._passed > self._seen:
            self._update(complete=False)

    def end(self, *, complete: bool) -> None:
        if complete and self._passed >= self._seen:
            self._update(complete=True)
        if not self._fresh:
            self._tell()

    def _update(self, *, complete: bool) -> None:
        if self._mark is None or self._new is None:
            return
        if isinstance(stream := self._input.stream, GrowingFile):
            self._position.heading = stream.heading
            if self._new["size"] is None or self._new["size"] < stream.size:
                self._new = _Sample(stream.head, stream.size, stream.tail).mark()
        self._mark.update(self._new)
        self._mark["taken"], self._mark["complete"] = self._passed, complete

    def _tell(self) -> None:
        # A watched folder of images is read again with each new one, which is not worth a notice.
        if self._skipped and not (self._input.live and self._input.path is not None):
            unit = self._unit.removesuffix("s" * (self._skipped == 1))
            self._journal.notice(f"{self._input.name}: skipped {self._skipped:,} {unit} already seen.")


def _rewind(source: Source, tree: Any, arrays: Any) -> None:
    for name in source.get_state().keys() - tree["state"].keys():
        vars(source).pop(name, None)
    restore(source, tree, arrays)


def is_read(old: Mark, new: Mark) -> bool:
    """Whether the input that left `old` was read to its end, and has not grown since."""
    return old["complete"] and old["size"] is not None and old["size"] == new["size"]


class _Sample:
    """Enough of an input to know it by. `file` shows what lies between its `stored` head and its `tail`."""

    def __init__(self, stored: bytes, size: int | None, tail: bytes | None, file: IO[bytes] | None = None):
        unpacked = Input("the input", stream=io.BytesIO(stored))
        self._head = unpacked.head
        self._size = size
        self._tail, self._file = (None, None) if unpacked.compressed else (tail, file)

    def mark(self) -> Mark:
        tail = None if self._tail is None else _digest(self._tail)
        head = len(self._head), _digest(self._head)
        return Mark(head=head, size=self._size, tail=tail, taken=0, complete=False)

    def continues(self, mark: Mark) -> bool:
        """Whether it begins with the input that left this mark."""
        (length, digest), size = mark["head"], mark["size"]
        if not length or length > len(self._head) or _digest(self._head[:length]) != digest:
            return False
        if length < HEAD_BYTES:
            return True
        if self._file is not None and self._size and size and mark["tail"] and self._size >= size:
            # An input that was left midway may have been mended past the place where it failed.
            if _digest(_before(self._file, size)) == mark["tail"]:
                return True
            if mark["complete"]:
                return False
        # The head of a very wide table is only its column names, which prove nothing.
        return self._head.count(b"\n") > 1


@contextmanager
def _sample(input: Input) -> Iterator[_Sample | None]:
    def of(file: IO[bytes]) -> _Sample:
        file.seek(0)
        head = file.read(HEAD_BYTES)
        head += file.read(head_size(head) - HEAD_BYTES)
        size = file.seek(0, io.SEEK_END)
        return _Sample(head, size, _before(file, size), file)

    if isinstance(input.stream, GrowingFile):
        yield of(input.stream.file)
    elif input.path is not None and input.path.is_file() and input.head:
        with input.path.open("rb") as file:
            yield of(file)
    elif input.path is not None and input.path.is_dir():
        yield _Sample(_first_file(input.path), None, None)
    elif input.stream is not None and not input.live:
        yield _Sample(input.head, None, None)
    else:
        yield None


def _first_file(folder: Path) -> bytes:
    """A folder stands for the same data, perhaps with more, for as long as its first file is the same."""
    for parent, folders, names in os.walk(folder):
        folders.sort()
        for name in sorted(name for name in names if name[0] != "."):
            with suppress(OSError), Path(parent, name).open("rb") as file:
                return b"\0".join([b"folder", os.fsencode(name), file.read(TAIL_BYTES), b""])
    return b""


def _before(file: IO[bytes], offset: int) -> bytes:
    file.seek(max(offset - TAIL_BYTES, 0))
    return file.read(min(offset, TAIL_BYTES))


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:24]


def _times(item: Any) -> np.ndarray | None:
    times = getattr(item, "times", None)
    return None if times is None else times.astype("datetime64[us]", copy=False).view(np.int64)


def _picked(item: Chunk | Records | Images, keep: np.ndarray) -> Chunk | Records | Images:
    if isinstance(item, Chunk):
        return item[keep]
    if isinstance(item, Records):
        return attrs.evolve(item, frame=item.frame.slice(len(item) - int(np.count_nonzero(keep))))
    frames = [item.frames[at] for at in np.flatnonzero(keep).tolist()]
    return attrs.evolve(item, frames=frames, times=None if item.times is None else item.times[keep])
