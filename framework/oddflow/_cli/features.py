"""`oddflow features`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import click

from oddflow._api.commands import logging_journal, manifest_with, read_features
from oddflow._cli.options import manifest_option, reading_options, refuse_to_overwrite, worker_options
from oddflow._cli.summary import count_lines
from oddflow._cli.terminal import say
from oddflow._core.contract.kinds import Source
from oddflow._core.contract.messages import InputError, Journal
from oddflow._core.contract.results import write_csv
from oddflow._input.inputs import Input
from oddflow._scale.workers import open_workers
from oddflow._service.signals import stopping_on_signals

if TYPE_CHECKING:
    import polars as pl


@click.command("features")
@click.argument("inputs", metavar="INPUT...", nargs=-1)
@manifest_option
@click.option(
    "-o", "--output", metavar="FILE.csv", default="-", help="Where to write. Default: standard output."
)
@reading_options
@worker_options
def command(
    inputs: tuple[str, ...],
    manifest: str | None,
    output: str,
    warmup: int | None,
    time: str | None,
    label: str | None,
    bin: str | None,
    overrides: dict[str, Any],
    workers: int | None,
    scheduler: str | None,
) -> None:
    """Write the rows that the detectors would see, as CSV.

    With no manifest these are a table as it is understood, or the volumes and entropies of records.
    """
    loaded = manifest_with({} if manifest is None else manifest, overrides, warmup, bin)
    refuse_to_overwrite(output, manifest, *inputs)
    journal = logging_journal()
    sources = [Input.at(location) for location in inputs]
    with ExitStack() as stack:

        def stop_on_signal(source: Source) -> None:
            if any(input.url for input in sources):
                stack.enter_context(stopping_on_signals(source.stop))

        pool = stack.enter_context(open_workers(workers, scheduler))
        with _writer(output, journal) as write:
            read_features(loaded, sources, journal, write, time, label, stop_on_signal, pool)
    for line in count_lines(journal):
        say(line)


@contextmanager
def _writer(output: str, journal: Journal) -> Iterator[Callable[[pl.DataFrame], None]]:
    # Under another name until it is whole, so that a failure leaves an earlier file as it was.
    atomic = output != "-" and (Path(output).is_file() or not Path(output).exists())
    partial = Path(f"{output}.partial") if atomic else None
    file: IO[bytes] | None = None
    columns: list[str] = []
    with ExitStack() as stack:

        def write(frame: pl.DataFrame) -> None:
            nonlocal file
            header = file is None
            if file is None:
                file = _opened(output, partial)
                columns.extend(frame.columns)
                if partial is not None:
                    stack.callback(partial.unlink, missing_ok=True)
                stack.enter_context(file)
            write_csv(_under(frame, columns, journal), file, header=header)
            file.flush()

        yield write
        if partial is not None:
            partial.replace(output)


def _under(frame: pl.DataFrame, header: list[str], journal: Journal) -> pl.DataFrame:
    """A CSV file has one header, so it keeps the columns of its first rows."""
    import polars as pl

    if frame.columns == header:
        return frame
    if not set(header).issuperset(frame.columns):
        journal.notice("Series that came after the first rows are not written. oddflow.features() gives all.")
    given = frame.to_dict()
    absent = pl.Series([None] * frame.height, dtype=pl.Float64)
    return pl.DataFrame({name: given.get(name, absent) for name in header})


def _opened(output: str, partial: Path | None) -> IO[bytes]:
    try:
        if output != "-":
            Path(output).parent.mkdir(parents=True, exist_ok=True)
        return click.open_file(partial or output, "wb")
    except OSError as error:
        raise InputError(f"{output}: cannot be written ({error.strerror}).") from error
