"""`oddflow score`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from oddflow._api.commands import logging_journal
from oddflow._api.model import load, scoring_job, scoring_manifest
from oddflow._cli.options import output_option, set_option
from oddflow._cli.summary import Summary, progress_bar
from oddflow._input.inputs import Input


@click.command("score")
@click.argument("model", metavar="MODEL", type=click.Path(path_type=Path))
@click.argument("inputs", metavar="INPUT...", nargs=-1)
@output_option
@click.option("--time", metavar="COL", help="The column of times, if it is not found by itself.")
@click.option("--label", metavar="COL", help="The column of labels, which no detector sees.")
@set_option("the source, [incidents], a rule, a sink or the sensitivity")
def command(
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
