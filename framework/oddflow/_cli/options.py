"""The options that several commands share."""

from __future__ import annotations

import tomllib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import click

from oddflow._core.contract.messages import InputError
from oddflow._input.manifests.documents import parse_toml

Function = TypeVar("Function", bound=Callable[..., Any])


def read_value(text: str) -> Any:
    """As TOML reads it, or else as text, so that words need no quotes."""
    try:
        return parse_toml(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text


def refuse_to_overwrite(output: str | Path, *read: str | Path | None) -> None:
    """`read` are the command's inputs, which need not be files."""
    for path in read:
        if (
            path is not None
            and Path(path).is_file()
            and Path(output).is_file()
            and Path(path).samefile(output)
        ):
            raise InputError(f"{output}: the output would replace an input. Give -o another name.")


def _overrides(context: click.Context, parameter: click.Parameter, texts: Sequence[str]) -> dict[str, Any]:
    overrides = {}
    for text in texts:
        key, equals, value = text.partition("=")
        if not equals:
            raise click.BadParameter(f"write KEY=VALUE, as in detectors.koad.nu1=0.04, not {text!r}.")
        overrides[key.strip()] = read_value(value)
    return overrides


def set_option(
    what: str = "a key of the manifest, as in detectors.koad.nu1=0.04",
) -> Callable[[Function], Function]:
    return click.option(
        "--set",
        "overrides",
        metavar="KEY=VALUE",
        multiple=True,
        callback=_overrides,
        help=f"Change {what}. Repeatable.",
    )


manifest_option = click.option(
    "-m",
    "--manifest",
    metavar="MANIFEST",
    help="A manifest file or a preset; `oddflow plugins` lists the presets.",
)
output_option = click.option(
    "-o",
    "--output",
    metavar="DIR",
    type=click.Path(path_type=Path),
    default="oddflow-out",
    show_default=True,
    help="The folder for the output files.",
)


def worker_options(function: Function) -> Function:
    """`--workers` and `--scheduler`."""
    function = click.option("--scheduler", metavar="ADDRESS", help="Use the workers of this Dask scheduler.")(
        function
    )
    return click.option("--workers", type=click.IntRange(1), metavar="N", help="Use N local processes.")(
        function
    )


def reading_options(function: Function) -> Function:
    """`--warmup`, `--time`, `--label`, `--bin` and `--set`."""
    options = [
        click.option("--warmup", type=int, metavar="N", help="Rows to learn from before the first score."),
        click.option("--time", metavar="COL", help="The column of times, if it is not found by itself."),
        click.option("--label", metavar="COL", help="The column of labels, which no detector sees."),
        click.option("--bin", metavar="5m", help="The width of a bin. Records default to 1m."),
        set_option(),
    ]
    for option in reversed(options):
        function = option(function)
    return function
