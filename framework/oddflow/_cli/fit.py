"""`oddflow fit`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from oddflow._api.commands import logging_journal, manifest_with
from oddflow._api.model import fitted_model
from oddflow._cli.options import manifest_option, reading_options, refuse_to_overwrite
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
def command(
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
