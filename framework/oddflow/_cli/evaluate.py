"""`oddflow evaluate`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from oddflow._api.commands import logging_journal, manifest_with
from oddflow._api.model import load, scoring_manifest
from oddflow._cli.measures import labelling_options, show_measures
from oddflow._cli.options import output_option, reading_options, worker_options
from oddflow._cli.terminal import show
from oddflow._evaluation.comparison import compare
from oddflow._evaluation.study import Labelling
from oddflow._evaluation.table import Tables
from oddflow._input.inputs import Input
from oddflow._scale.workers import open_workers


@click.command("evaluate")
@click.argument("inputs", metavar="INPUT...", nargs=-1)
@click.option(
    "-m",
    "--manifest",
    "manifests",
    metavar="MANIFEST",
    multiple=True,
    help="A manifest file or a preset. Repeatable.",
)
@click.option(
    "--model", "model_files", metavar="FILE", multiple=True, help="A model from `oddflow fit`. Repeatable."
)
@output_option
@labelling_options
@click.option(
    "--false-alarms",
    type=click.IntRange(0),
    metavar="N",
    help="Compare the scores at N false rows each. Default: 0.5% of the normal rows.",
)
@reading_options
@worker_options
@click.option("--json", "as_json", is_flag=True, help="Print evaluation.json in place of the table.")
def command(
    inputs: tuple[str, ...],
    manifests: tuple[str, ...],
    model_files: tuple[str, ...],
    output: Path,
    events: Path | None,
    inject: int,
    seed: int,
    false_alarms: int | None,
    warmup: int | None,
    time: str | None,
    label: str | None,
    bin: str | None,
    overrides: dict[str, Any],
    workers: int | None,
    scheduler: str | None,
    as_json: bool,
) -> None:
    """Compare manifests against labels or injected events.

    All are judged by the same rows: those after the longest warm-up whose label is not -1. Writes
    evaluation.json, roc.png and pr.png.
    """
    models = {file: load(file) for file in model_files}
    names: tuple[str | None, ...] = manifests or (() if models else (None,))
    loaded = [manifest_with(name, overrides, warmup, bin) for name in names]
    named = {one.name: one for one in loaded} | {
        file: scoring_manifest(one, {}) for file, one in models.items()
    }
    sources = [Input.at(location) for location in inputs]
    with open_workers(workers, scheduler) as pool:
        tables = Tables(sources, time, label, logging_journal(), pool)
        evaluation = compare(
            named, models, sources, tables, Labelling(events, inject, seed), pool, false_alarms
        )
    evaluation.save(output)
    if as_json:
        click.echo(evaluation.to_json())
        return
    first = next(iter(evaluation.measures.values()))
    show(f"{first.events:,} events in {first.rows:,} rows. The first incident to open in an event is right.")
    show()
    show_measures(evaluation.measures)
    show(f"The figures and the curves are in {output}.")
