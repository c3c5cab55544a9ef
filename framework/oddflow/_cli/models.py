"""`oddflow fit` and `oddflow score`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from oddflow._api.commands import logging_journal, manifest_with
from oddflow._api.model import fitted_model, load, scoring_job, scoring_manifest
from oddflow._cli.options import (
    manifest_option,
    output_option,
    reading_options,
    refuse_to_overwrite,
    set_option,
)
from oddflow._cli.summary import Summary, progress_bar
from oddflow._cli.terminal import show
from oddflow._input.inputs import Input


@click.command("fit")
@click.argument("inputs", metavar="INPUT...", nargs=-1)
@manifest_option
@click.option(
    "-o",
    "--output",
    metavar="FILE",
    type=click.Path(path_type=Path, dir_okay=False),
    default="model.oddflow",
    show_default=True,
    help="The model to write.",
)
@reading_options
def fit(
    inputs: tuple[str, ...],
    manifest: str | None,
    output: Path,
    warmup: int | None,
    time: str | None,
    label: str | None,
    bin: str | None,
    overrides: dict[str, Any],
) -> None:
    """Learn from data, and save a model for `oddflow score`."""
    loaded = manifest_with(manifest, overrides, warmup, bin)
    refuse_to_overwrite(output, manifest, *inputs)
    fitted_model(loaded, [Input.at(location) for location in inputs], logging_journal(), time, label).save(
        output
    )
    show(f"The model is in {output}.")


@click.command("score")
@click.argument("model", metavar="MODEL", type=click.Path(path_type=Path))
@click.argument("inputs", metavar="INPUT...", nargs=-1)
@output_option
@click.option("--time", metavar="COL", help="The column of times, if it is not found by itself.")
@click.option("--label", metavar="COL", help="The column of labels, which no detector sees.")
@set_option("the source, [incidents], a rule, a sink or the sensitivity")
def score(
    model: Path,
    inputs: tuple[str, ...],
    output: Path,
    time: str | None,
    label: str | None,
    overrides: dict[str, Any],
) -> None:
    """Score data of any date with a model from `oddflow fit`.

    It writes the files of `oddflow run`, with no warm-up. The model does not change.
    """
    loaded, summary, journal = load(model), Summary(), logging_journal()
    sources = [Input.at(location) for location in inputs]
    options = {"directory": output, "time": time, "label": label, "listeners": [summary]}
    with progress_bar(sources) as progress:
        scoring_job(loaded, scoring_manifest(loaded, overrides), sources, journal, **options).run(progress)
    summary.show(journal, output)
