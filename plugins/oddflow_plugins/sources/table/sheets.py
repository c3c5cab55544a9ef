"""What every format gives: named columns of cells, in batches. Frames, Parquet, arrays and exports do."""

from __future__ import annotations

import contextlib
import io
import itertools
import tempfile
from collections.abc import Callable, Collection, Iterator, Sequence

import attrs
import numpy as np
import polars as pl
from numpy.typing import NDArray

from oddflow_plugins.formats.files import Parquet, as_file, read_ahead
from oddflow_plugins.sources.table.arrays import Array
from oddflow_plugins.sources.table.context import Context
from oddflow_plugins.sources.table.exports import Export
from oddflow_plugins.sources.table.exports.samples import Sample

SAMPLE_ROWS = 1000
LOOK_AHEAD_BYTES = 32 * 2**20

_BATCH_CELLS = 2**20
_WINDOW_CELLS = 2**23

Frames = Callable[[Sequence[int] | None], Iterator[pl.DataFrame]]
"""Gives the rows from the start: at least the columns asked for, or all, named by position."""

_BATCH_SAMPLES = 100_000
_MOST_SAMPLES_HELD = 500_000
_SAMPLE_SCHEMA = {"line": pl.Int64, "0": pl.String, "1": pl.String, "2": pl.String}


@attrs.frozen(eq=False)
class Batch:
    frame: pl.DataFrame
    """Its columns are named by position, from "0", so that no user's text reaches a Polars expression."""
    lines: NDArray[np.int64]
    """Each row's number, for messages."""

    def __getitem__(self, column: int) -> pl.Series:
        return self.frame.get_column(str(column))

    def only(self, keep: NDArray[np.bool_]) -> Batch:
        return self if keep.all() else Batch(self.frame.filter(pl.Series(keep)), self.lines[keep])

    def joined(self, columns: Sequence[int]) -> pl.Series:
        """Columns of one type, end to end. One step on all of them costs far less than one on each."""
        return pl.concat([self[column] for column in columns], rechunk=True)


class Sheet:
    names: list[str]
    separator: str | None = None
    """Of a text file: it says something about the decimal mark."""
    whole = True
    """Whether `ahead` reaches the end. It does not on a long pipe or a live input."""

    def sample(self) -> pl.DataFrame:
        """The first `SAMPLE_ROWS` rows, or as many as have arrived."""
        raise NotImplementedError

    def ahead(self, columns: Sequence[int]) -> Iterator[Batch]:
        """At least these columns, from the first row, as often as wanted. Bad lines are passed over."""
        raise NotImplementedError

    def batches(self, numbers: Collection[int]) -> Iterator[Batch]:
        """Every row, once. The columns in `numbers` may come as floats where their text is plain."""
        raise NotImplementedError

    def wait(self) -> bool:
        """Let `ahead` reach further into a live input. False if it cannot."""
        return False

    def following(self) -> Sheet | None:
        """Once `batches` has ended: the rest of the input, if it goes on under another header."""
        return None


class TypedSheet(Sheet):
    def __init__(self, context: Context, names: Sequence[str], sample: pl.DataFrame, frames: Frames) -> None:
        context.row_word = "row"
        self.names, self._sample, self._frames = list(names), sample, frames

    def sample(self) -> pl.DataFrame:
        return _plain(self._sample)

    def ahead(self, columns: Sequence[int]) -> Iterator[Batch]:
        return _numbered(self._frames(columns))

    def batches(self, numbers: Collection[int]) -> Iterator[Batch]:
        return _numbered(self._frames(None))


def frame_sheet(context: Context) -> Sheet:
    given = context.input.data
    assert isinstance(given, pl.DataFrame)
    context.check_width(given.width)
    frame = given.rename(_positions(given.columns))

    def frames(columns: Sequence[int] | None) -> Iterator[pl.DataFrame]:
        part = frame if columns is None else frame[:, list(columns)]
        return part.iter_slices(_rows_in(_BATCH_CELLS, part.width))

    return TypedSheet(context, given.columns, frame.head(SAMPLE_ROWS), frames)


@contextlib.contextmanager
def parquet_sheet(context: Context) -> Iterator[Sheet]:
    def frames(columns: Sequence[int] | None) -> Iterator[pl.DataFrame]:
        wanted = range(len(names)) if columns is None else sorted({*columns})
        # Each slice decodes only its own rows, but starts on its row group afresh, so slices are large.
        rows = _rows_in(_WINDOW_CELLS, len(wanted) + 8)
        windows = (window(start, rows, wanted) for start in range(0, file.height, rows))
        for frame in read_ahead(windows, 1):
            yield from frame.iter_slices(_rows_in(_BATCH_CELLS, len(wanted)))

    def window(first: int, count: int, wanted: Sequence[int]) -> pl.DataFrame:
        frame = file.rows(first, count, None if len(wanted) == len(names) else wanted)
        frame.columns = list(map(str, wanted))
        return frame

    with as_file(context.input) as path:
        file = Parquet(context.input, path)
        names = file.schema.names()
        context.check_width(len(names))
        yield TypedSheet(context, names, window(0, SAMPLE_ROWS, range(len(names))), frames)


def array_sheet(context: Context, array: Array) -> Sheet:
    def frames(columns: Sequence[int] | None) -> Iterator[pl.DataFrame]:
        again = context.input.stream is None
        for piece in array.pieces() if again else itertools.chain(held, rest if columns is None else ()):
            cells = [piece[name][:, 0] for name in array.names] if array.has_fields else piece.T
            wanted = range(len(array.names)) if columns is None else columns
            yield pl.DataFrame([_series(str(at), cells[at]) for at in wanted])

    held, rest, whole = [], array.pieces(), True
    if context.input.stream is not None:
        for piece in rest:
            held.append(piece)
            if not (whole := sum(part.nbytes for part in held) < LOOK_AHEAD_BYTES):
                break
    sheet = TypedSheet(context, array.names, next(frames(None)).head(SAMPLE_ROWS), frames)
    sheet.whole = whole
    return sheet


def _series(name: str, cells: np.ndarray) -> pl.Series:
    plain = {"M": "datetime64[us]", "S": "U", "f": "f8"}.get(cells.dtype.kind, cells.dtype.newbyteorder("="))
    return pl.Series(name, cells.astype(plain), nan_to_null=True)


def _positions(names: Sequence[str]) -> dict[str, str]:
    return {name: str(at) for at, name in enumerate(names)}


def _rows_in(cells: int, width: int) -> int:
    return max(256, cells // max(width, 1))


def _plain(frame: pl.DataFrame) -> pl.DataFrame:
    kinds = (pl.Categorical, pl.Enum, pl.Null, pl.Time)
    named = [
        name for name, dtype in zip(frame.columns, frame.dtypes, strict=True) if isinstance(dtype, kinds)
    ]
    return frame.with_columns(pl.col(named).cast(pl.String)) if named else frame


def _numbered(frames: Iterator[pl.DataFrame]) -> Iterator[Batch]:
    first = 0
    for frame in frames:
        yield Batch(_plain(frame), np.arange(first, first + frame.height))
        first += frame.height


class ExportSheet(Sheet):
    """A file is parsed once, into a temporary file that the survey and the reading then go through."""

    separator = ","

    def __init__(self, context: Context, export: Export) -> None:
        self._context = context
        self.names, context.export = ["time", "series", "value"], export.name
        self._rest = self._frames(export)
        self._held: list[pl.DataFrame] = []
        self._sizes: list[int] = []
        self._file = tempfile.TemporaryFile(prefix="oddflow-")  # noqa: SIM115
        self.whole = not context.input.live
        for frame in self._rest if self.whole else ():
            self._sizes.append(self._file.write(frame.write_ipc(None).getvalue()))

    def close(self) -> None:
        self._file.close()

    def sample(self) -> pl.DataFrame:
        return next(self._seen(), pl.DataFrame(schema=_SAMPLE_SCHEMA)).drop("line").head(SAMPLE_ROWS)

    def ahead(self, columns: Sequence[int]) -> Iterator[Batch]:
        return map(_samples_batch, self._seen())

    def batches(self, numbers: Collection[int]) -> Iterator[Batch]:
        return map(_samples_batch, itertools.chain(self._seen(), self._rest))

    def wait(self) -> bool:
        if sum(map(len, self._held)) > _MOST_SAMPLES_HELD or (frame := next(self._rest, None)) is None:
            return False
        self._held = [pl.concat([*self._held, frame], rechunk=True)]
        return True

    def _seen(self) -> Iterator[pl.DataFrame]:
        for start, size in zip(itertools.accumulate([0, *self._sizes]), self._sizes, strict=False):
            self._file.seek(start)
            yield pl.read_ipc(io.BytesIO(self._file.read(size)))
        yield from self._held

    def _frames(self, export: Export) -> Iterator[pl.DataFrame]:
        context = self._context
        gathered: list[Sample] = []
        try:
            for samples in export.read(context):
                gathered += (
                    (sample for sample in samples if not self._is_ignored(sample[2]))
                    if context.options.ignore
                    else samples
                )
                if len(gathered) >= (1 if context.input.live else _BATCH_SAMPLES):
                    yield _samples_frame(gathered)
                    gathered = []
        except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
            reason = f"{type(error).__name__}: {str(error)[:80]}"
            raise context.error(f"it begins like {export.name}, but does not go on so ({reason}).") from error
        if gathered:
            yield _samples_frame(gathered)

    def _is_ignored(self, series: str) -> bool:
        return any(f"/{name}/" in f"/{series}/" for name in self._context.options.ignore)


def _samples_frame(samples: list[Sample]) -> pl.DataFrame:
    return pl.DataFrame(dict(zip(_SAMPLE_SCHEMA, zip(*samples, strict=True), strict=True)), _SAMPLE_SCHEMA)


def _samples_batch(frame: pl.DataFrame) -> Batch:
    return Batch(frame.drop("line"), frame["line"].to_numpy())
