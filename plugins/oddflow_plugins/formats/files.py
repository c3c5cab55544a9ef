"""Help with files: a real one for formats that need to seek, the faults of Parquet, and reading ahead."""

from __future__ import annotations

import contextlib
import os
import re
import shutil
import tempfile
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import oddflow

if TYPE_CHECKING:
    import polars as pl

_STANDARD_ERROR = 2
_PANIC = re.compile(rb"\n?thread .[^\n]* panicked at .*", re.DOTALL)
_diverting = threading.Lock()

Batch = TypeVar("Batch")


@contextlib.contextmanager
def as_file(input: oddflow.Input) -> Iterator[Path]:
    """The absolute path of a plain file with the input's bytes: the file itself, or an unpacked copy."""
    if input.path is not None and not input.compressed:
        yield input.path.absolute()
        return
    with tempfile.TemporaryDirectory(prefix="oddflow-") as folder:
        path = Path(folder) / "input"
        with input.open() as stored, path.open("wb") as copy:
            shutil.copyfileobj(stored, copy)
        yield path


class Parquet:
    """A Parquet file, read in slices. Polars' errors are put down to the input."""

    def __init__(self, input: oddflow.Input, path: Path) -> None:
        import polars as pl

        self._name = input.name
        with self._decoding():
            self._scan = pl.scan_parquet(path, glob=False, hive_partitioning=False)
            self.schema = self._scan.collect_schema()
            self.height: int = self._scan.select(pl.len()).collect().item()

    def rows(self, first: int, count: int, columns: Sequence[int] | None = None) -> pl.DataFrame:
        import polars as pl

        scan = self._scan if columns is None else self._scan.select(pl.nth(columns))
        with self._decoding():
            return scan.slice(first, count).collect()

    @contextlib.contextmanager
    def _decoding(self) -> Iterator[None]:
        import polars as pl

        try:
            with _without_panic_text():
                yield
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
            reason = str(error).partition("\n")[0][:120]
            raise oddflow.InputError(
                f"{self._name}: the Parquet data is damaged or cut short ({reason}). Copy it again."
            ) from error


@contextlib.contextmanager
def _without_panic_text() -> Iterator[None]:
    """Rust prints a panic before Python can catch it, so standard error is held back meanwhile."""
    with _diverting, tempfile.TemporaryFile() as held:
        original = os.dup(_STANDARD_ERROR)
        os.dup2(held.fileno(), _STANDARD_ERROR)
        try:
            yield
        finally:
            os.dup2(original, _STANDARD_ERROR)
            os.close(original)
            held.seek(0)
            if said := _PANIC.sub(b"", held.read()):
                os.write(_STANDARD_ERROR, said)


def read_ahead(batches: Iterator[Batch], count: int) -> Iterator[Batch]:
    """The same batches, with the next `count` in the making. It gains where that work releases the GIL."""
    pool = ThreadPoolExecutor(1, "oddflow-reading")
    try:
        coming = deque(pool.submit(next, batches, None) for _ in range(count))
        while (batch := coming.popleft().result()) is not None:
            coming.append(pool.submit(next, batches, None))
            yield batch
    finally:
        pool.shutdown(cancel_futures=True)
