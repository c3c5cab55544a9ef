"""The state folder and its numbered checkpoints."""

from __future__ import annotations

import contextlib
import mmap
import os
import re
from collections.abc import Iterator
from pathlib import Path

from oddflow._core.contract.messages import InputError, Journal, OddflowError
from oddflow._service.state.background import BackgroundWrite, write_durably
from oddflow._service.state.checkpoint import Checkpoint, DamagedError, decode, pieces

_NAME = re.compile(r"checkpoint-(\d+)")
_LARGE_BYTES = 2**24


class Store:
    """Keeps the newest checkpoint and the sound one before it. The caller holds the folder's lock."""

    def __init__(self, folder: Path, journal: Journal) -> None:
        self._folder = folder
        self._journal = journal
        self._sound: int | None = None
        self._partial = folder / "checkpoint.partial"
        self._writing: BackgroundWrite | None = None

    def load(self) -> Checkpoint | None:
        """The newest checkpoint that is whole. None if the folder is new."""
        damaged: list[Path] = []
        for number, path in sorted(self._found().items(), reverse=True):
            try:
                checkpoint = decode(_mapped(path), str(path))
            except DamagedError:
                damaged.append(path)
                continue
            except OSError as error:
                raise InputError(f"{path}: cannot be read ({error.strerror}).") from error
            if damaged:
                self._journal.notice(
                    f"{damaged[0]} is damaged, so the run goes on from the one before, {path.name}. "
                    "Input that came after that one has to be read again."
                )
            self._sound = number
            return checkpoint
        if damaged:
            raise InputError(
                f"{self._folder}: every checkpoint in it is damaged. Restore it from a backup, or start "
                "with a new state folder."
            )
        return None

    def save(self, checkpoint: Checkpoint, *, wait: bool = True) -> None:
        """Unless told to `wait`, it has a large one written in the background. `is_busy` completes that."""
        self.is_busy(wait=True)
        size = sum(array.nbytes for array in checkpoint.arrays)
        with self._explaining():
            self._partial.unlink(missing_ok=True)  # The writer of a killed service may still have it open.
            with self._partial.open("wb") as file:
                if not wait and size >= _LARGE_BYTES:
                    with contextlib.suppress(OSError):  # The system may refuse to fork a large process.
                        self._writing = BackgroundWrite(file, checkpoint)
                        return
                write_durably(file, pieces(checkpoint))
            self._commit()

    def is_busy(self, *, wait: bool = False) -> bool:
        if (writing := self._writing) is not None:
            with self._explaining():
                self._writing = None
                if writing.is_done(wait=wait):
                    self._commit()
                else:
                    self._writing = writing
        return self._writing is not None

    def _commit(self) -> None:
        found = self._found()
        number = max(found, default=0) + 1
        self._partial.replace(self._folder / f"checkpoint-{number:010d}")
        self._sync_folder()
        for older, path in found.items():
            if older != self._sound:
                path.unlink()
        self._sound = number

    @contextlib.contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            with contextlib.suppress(OSError):
                self._partial.unlink()
            raise OddflowError(
                f"{self._folder}: cannot write a checkpoint ({error.strerror}). The earlier ones are whole: "
                "make room and start again."
            ) from error

    def _found(self) -> dict[int, Path]:
        return {
            int(match[1]): path for path in self._folder.iterdir() if (match := _NAME.fullmatch(path.name))
        }

    def _sync_folder(self) -> None:
        descriptor = os.open(self._folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _mapped(path: Path) -> bytes | mmap.mmap:
    with path.open("rb") as file:
        if path.stat().st_size < _LARGE_BYTES:
            return file.read()
        return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
