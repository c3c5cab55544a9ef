"""The checks of a source. Each is named for what it tests."""

from __future__ import annotations

import io
import itertools
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from oddflow._core.contract.component import Setup
from oddflow._core.contract.data import Chunk, Images
from oddflow._core.contract.messages import InputError, Journal
from oddflow._core.contract.records import Records
from oddflow._core.contract.stateful import restore, snapshot
from oddflow._core.manifest import Settings
from oddflow._input.inputs import Input, Request
from oddflow._input.timeline import Timeline
from oddflow.testing._footprint import footprint, require_bounded
from oddflow.testing._samples import TABLE, stock_samples, table_values
from oddflow.testing._sessions import SEED, stored
from oddflow.testing._stages import NOT_DETERMINISTIC, NOT_RESUMABLE
from oddflow.testing._subject import Subject
from oddflow.testing._trace import Failure, Fields, Skip, Trace, difference, joined

_FORMS: dict[str, Any] = {"rows": Chunk, "records": Records, "images": Images}
_MOST_PIECES = 256
"""A source that needs no input may never end."""


class SourceRig:
    def __init__(self, subject: Subject) -> None:
        self.subject = subject
        self.plugin = subject.spec.build()
        self.sample = subject.input
        if self.sample is not None:
            Input.at(self.sample)  # Raises if there is no such file.
        elif self.plugin.needs_input:
            self.sample = self._stock_sample()

    @cached_property
    def baseline(self) -> Trace:
        return self.trace(self.source())

    def source(self) -> Any:
        source = self.subject.spec.build()
        source.start(Setup(seed=SEED))
        return source

    def items(self, source: Any, input: Input | None = None) -> Iterator[Any]:
        input = input or (Input(self.subject.name) if self.sample is None else Input.at(self.sample))
        reading = source.read(input, Request())
        return reading if self.plugin.needs_input else itertools.islice(reading, _MOST_PIECES)

    def trace(self, source: Any, input: Input | None = None) -> Trace:
        fields = joined([_fields(item) for item in self.items(source, input) if len(item)])
        return Trace(np.arange(len(next(iter(fields.values()), ()))), fields)

    def _stock_sample(self) -> Path:
        def confidence(path: Path) -> float:
            try:
                return float(self.plugin.recognise(Input.at(path)))
            except Exception:  # `refuses_bad_input` reports it.
                return 0.0

        best = max(stock_samples(self.subject.folder), key=confidence)
        if confidence(best) <= 0:
            raise InputError(
                f"{self.subject.name}: it recognises none of the stock samples. Pass a file for it to read "
                '(--input FILE), or return one under "input" from the class\'s `for_checks`.'
            )
        return best


def runs(rig: SourceRig) -> None:
    form, timeline, count = _FORMS[rig.plugin.gives], Timeline(Settings(), Journal()), 0
    for item in rig.items(rig.source()):
        if not isinstance(item, form):
            raise Failure(
                f'it yielded a {type(item).__name__}, but `gives` is "{rig.plugin.gives}". Yield '
                f"oddflow.{form.__name__}."
            )
        count += len(item)
        if isinstance(item, Chunk):
            if np.shape(item.values) != (len(item), len(item.columns)):
                raise Failure(f"its values have the shape {np.shape(item.values)}. Give rows by columns.")
            list(timeline.admit(item, "its rows"))
        elif isinstance(item, Records) and len(item):
            time = item.frame.get_column("time", default=None)
            if time is None or time.null_count() or time.dtype != _time_type():
                raise Failure('its records need a column `time`, of Datetime("us") with no zone and no null.')
    if not count:
        raise Failure(
            f"it read nothing from {rig.sample or 'no input'}. Yield the data, or raise InputError."
        )


def deterministic(rig: SourceRig) -> None:
    if found := difference(rig.baseline, rig.trace(rig.source())):
        raise Failure(NOT_DETERMINISTIC.format(found))


def chunk_invariant(rig: SourceRig) -> None:
    if rig.sample is None or rig.sample.is_dir():
        raise Skip("it reads no stream of bytes")
    stream = io.BufferedReader(_Trickle(rig.sample.read_bytes()))
    input = Input(str(rig.sample), stream=stream, live=True)
    try:
        live = rig.trace(rig.source(), input)
    except InputError as error:
        raise Skip(f"it refuses a stream ({error})") from error
    if found := difference(rig.baseline, live):
        raise Failure(
            f"a file, and its bytes as they trickle in, give different data: {found}. Keep the unfinished "
            "line or record at the end of a read for the next one."
        )


def bounded(rig: SourceRig) -> None:
    def footprints() -> Iterator[tuple[int, dict[str, int]]]:
        source, count = rig.source(), 0
        for _ in range(32):
            count += sum(len(item) for item in rig.items(source))
            yield count, footprint(source)

    require_bounded(footprints(), rig.plugin.gives.removesuffix("s"))


def resumable(rig: SourceRig) -> None:
    unbroken, resumed = rig.source(), rig.source()
    rig.trace(unbroken)
    restore(resumed, *stored(snapshot(unbroken)))
    if found := difference(rig.trace(unbroken), rig.trace(resumed)):
        raise Failure(NOT_RESUMABLE.format(found))


def honest(rig: SourceRig) -> None:
    values = rig.baseline.main
    if rig.sample != rig.subject.folder / TABLE or values.shape != table_values().shape:
        raise Skip("it is not known which cells of this sample are empty")
    if not np.isnan(values[np.isnan(table_values())]).all():
        raise Failure("it gives a number for an empty cell. Give NaN.")


def refuses_bad_input(rig: SourceRig) -> None:
    if rig.sample is None:
        raise Skip("it reads no input")
    noise = rig.subject.folder / f"noise{rig.sample.suffix}"
    noise.write_bytes(np.random.default_rng(0).bytes(3000))
    remedy = "Raise oddflow.InputError, naming the input, the place and the remedy."
    try:
        rig.plugin.recognise(Input.at(noise))
        trace = rig.trace(rig.source(), Input.at(noise))
    except InputError:
        return
    except Exception as error:
        raise Failure(f"a file of random bytes makes it raise {type(error).__name__}. {remedy}") from error
    if len(trace.rows):
        raise Failure(f"it reads data from a file of random bytes. {remedy}")


class _Trickle(io.RawIOBase):
    """Bytes that arrive in uneven pieces, which end anywhere."""

    def __init__(self, content: bytes) -> None:
        self._content = io.BytesIO(content)
        self._sizes = itertools.cycle([size * (1 + len(content) // 2**14) for size in (211, 7, 523)])

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        return self._content.readinto(memoryview(buffer)[: next(self._sizes)])


def _fields(item: Chunk | Records | Images) -> Fields:
    if isinstance(item, Records):
        return {column.name: column.to_numpy() for column in item.frame}
    times = {} if item.times is None else {"times": np.array(item.times, "datetime64[us]")}
    if isinstance(item, Chunk):
        return {"values": np.array(item.values, float), **times, **item.channels}
    means = [[np.nan if picture is None else picture.mean() for picture in frame] for frame in item.frames]
    return {"brightness": np.array(means, float), **times}


def _time_type() -> Any:
    import polars as pl

    return pl.Datetime("us")
