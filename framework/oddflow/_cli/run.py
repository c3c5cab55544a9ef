"""`oddflow run` and `oddflow demo`."""

from __future__ import annotations

from contextlib import nullcontext
from pathlib import Path
from typing import Any

import click

from oddflow._api.commands import logging_journal, manifest_with
from oddflow._cli.options import manifest_option, output_option, reading_options, worker_options
from oddflow._cli.rehearsal import compiling_ahead
from oddflow._cli.summary import Summary, progress_bar
from oddflow._cli.watch import state_options
from oddflow._input.inputs import Input
from oddflow._scale.workers import open_workers
from oddflow._service.job import Job
from oddflow._service.service import Service
from oddflow._service.signals import supervised


@click.command("run")
@click.argument("inputs", metavar="INPUT...", nargs=-1)
@manifest_option
@output_option
@reading_options
@state_options
@worker_options
def run(
    inputs: tuple[str, ...],
    manifest: str | None,
    output: Path,
    warmup: int | None,
    time: str | None,
    label: str | None,
    bin: str | None,
    overrides: dict[str, Any],
    state: Path | None,
    finish: bool,
    interval: float,
    workers: int | None,
    scheduler: str | None,
) -> None:
    """Detect anomalies in tables, flow records, captures or images.

    The format is recognised from the content. Give several inputs in order of time; - is standard input.
    """
    loaded = manifest_with(manifest, overrides, warmup, bin)
    summary, journal = Summary(), logging_journal()
    sources = [Input.at(location) for location in inputs]
    options: dict[str, Any] = {"directory": output, "time": time, "label": label, "listeners": [summary]}
    with (
        compiling_ahead(),
        open_workers(workers, scheduler) as options["workers"],
        progress_bar(sources) as progress,
    ):
        if state is None and not any(input.url for input in sources):
            Job(loaded, sources, journal, **options).run(progress)
        else:
            service = Service(loaded, journal, state=state, finish=finish, interval=interval, **options)
            # A read from a pipe may never return to see a stop. To be killed does the state no harm.
            piped = any(input.stream is not None for input in sources)
            with nullcontext() if piped else supervised(service):
                service.run(sources, progress)
    summary.show(journal, output)


@click.command("demo")
@output_option
@click.option("--flows", is_flag=True, help="Simulate flow records with floods, scans and guessing instead.")
@click.pass_context
def demo(context: click.Context, output: Path, flows: bool) -> None:
    """Run on a simulated backbone week. Needs no file and no network."""
    overrides = {
        "source.use": "flow-simulator" if flows else "simulator",
        "sinks.report.title": "Simulated attacks on a small network"
        if flows
        else "A simulated backbone week",
    }
    context.invoke(run, inputs=(), manifest=None, output=output, overrides=overrides)
