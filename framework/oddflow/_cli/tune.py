"""`oddflow tune`."""

from __future__ import annotations

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import attrs
import click

from oddflow._api.commands import logging_journal, manifest_with
from oddflow._cli.measures import labelling_options, show_measures
from oddflow._cli.options import (
    manifest_option,
    read_value,
    reading_options,
    refuse_to_overwrite,
    worker_options,
)
from oddflow._cli.terminal import show
from oddflow._core.contract.errors import InputError
from oddflow._evaluation.search import Choices, Range, Space, default_space
from oddflow._evaluation.study import Labelling, Study
from oddflow._evaluation.table import Tables
from oddflow._evaluation.tuning import AIMS, Goal, Tuned, tune
from oddflow._input.inputs import Input
from oddflow._input.manifests.resolved import movable_document
from oddflow._scale.workers import open_workers
from oddflow._service.job import announce, require_detectors

_USUAL_CAP = 0.01


def _space(context: click.Context, parameter: click.Parameter, texts: Sequence[str]) -> Space:
    space: dict[str, Range | Choices] = {}
    for text in texts:
        key, _, values = text.partition("=")
        ends = [read_value(end) for end in values.split(":")]
        if key.strip() in ("warmup", "bin"):
            raise click.BadParameter(
                f"{key} changes the rows that trials are judged by. Compare it with `evaluate`."
            )
        if len(ends) == 2 and all(type(end) in (int, float) and math.isfinite(end) for end in ends):
            space[key.strip()] = Range(*sorted(ends))
        elif "," in values:
            space[key.strip()] = Choices(tuple(read_value(value.strip()) for value in values.split(",")))
        else:
            raise click.BadParameter(f"write KEY=LOW:HIGH or KEY=A,B,C, not {text!r}.")
    return space


@click.command("tune")
@click.argument("inputs", metavar="INPUT...", nargs=-1)
@manifest_option
@click.option(
    "-o",
    "--output",
    metavar="FILE.toml",
    type=click.Path(path_type=Path, dir_okay=False),
    default="tuned.toml",
    show_default=True,
    help="The manifest to write.",
)
@click.option(
    "--search",
    "space",
    metavar="KEY=LOW:HIGH|KEY=A,B",
    multiple=True,
    callback=_space,
    help="A key to search. Repeatable. Default: the thresholds and the numbers that the manifest sets.",
)
@click.option(
    "--max-false-alarm-rate",
    "cap",
    type=click.FloatRange(0, 1, min_open=True),
    help="The share of normal rows that may alarm. Default: 0.01 if the aim is `detected`, else any.",
)
@click.option(
    "--max-false-incidents",
    type=click.FloatRange(0),
    metavar="N",
    help="How many false incidents a day are allowed.",
)
@click.option(
    "--aim",
    type=click.Choice([aim.replace("_", "-") for aim in AIMS]),
    default="detected",
    show_default=True,
    help="The measure to raise.",
)
@click.option(
    "--trials", type=click.IntRange(2), default=45, show_default=True, help="How many settings to try."
)
@click.option(
    "--holdout",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    default=0.4,
    show_default=True,
    help="The share of rows, at the end, that the search does not see.",
)
@labelling_options
@reading_options
@worker_options
@click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
def command(
    inputs: tuple[str, ...],
    manifest: str | None,
    output: Path,
    space: Space,
    cap: float | None,
    max_false_incidents: float | None,
    aim: str,
    trials: int,
    holdout: float,
    events: Path | None,
    inject: int,
    seed: int,
    warmup: int | None,
    time: str | None,
    label: str | None,
    bin: str | None,
    overrides: dict[str, Any],
    workers: int | None,
    scheduler: str | None,
    as_json: bool,
) -> None:
    """Search parameters against labels, and write the best manifest.

    The best has the highest value of --aim within the caps. Trust the figures for the later rows: the
    search did not see them.
    """
    import tomli_w

    loaded, journal = manifest_with(manifest, overrides, warmup, bin), logging_journal()
    require_detectors(loaded)
    announce(loaded, journal)
    refuse_to_overwrite(output, manifest, events, *inputs)
    goal = Goal(
        aim.replace("-", "_"), cap or (_USUAL_CAP if aim == "detected" else None), max_false_incidents
    )
    sources = [Input.at(location) for location in inputs]
    with open_workers(workers, scheduler) as pool:
        tables = Tables(sources, time, label, journal, pool)
        study = Study(loaded, sources, tables, Labelling(events, inject, seed), loaded.settings.warmup, pool)
        tuned = tune(
            study,
            loaded,
            space or default_space(loaded, cap or _USUAL_CAP, goal.for_incidents),
            goal,
            trials,
            holdout,
            seed,
        )
    try:
        output.parent.mkdir(parents=True, exist_ok=True)
        header = f"# Tuned by `oddflow tune` for {aim}{goal.worded() and ', with at most '}{goal.worded()}.\n"
        output.write_text(header + tomli_w.dumps(movable_document(tuned.best.manifest)), "utf-8")
    except OSError as error:
        raise InputError(f"{output}: cannot be written ({error.strerror}).") from error
    if tuned.refusals:
        journal.notice(
            f"{len(tuned.refusals)} of the settings drawn could not run, such as: {tuned.refusals[0]}"
        )
    if goal.excess(tuned.best_late):
        journal.notice(f"On the later rows the tuned manifest exceeds the cap of {goal.worded()}.")
    (_print_json if as_json else _print_tables)(tuned, output)


def _print_json(tuned: Tuned, output: Path) -> None:
    assert tuned.best.measures is not None
    result = {
        "manifest": str(output),
        "values": tuned.best.values,
        "trials": tuned.trials,
        "first_held_out_row": tuned.split,
        "tuning": {"given": attrs.asdict(tuned.given_early), "tuned": attrs.asdict(tuned.best.measures)},
        "held_out": {"given": attrs.asdict(tuned.given_late), "tuned": attrs.asdict(tuned.best_late)},
    }
    click.echo(json.dumps(result, indent=2))


def _print_tables(tuned: Tuned, output: Path) -> None:
    assert tuned.best.measures is not None
    show(f"The best of {tuned.trials} trials{':' if tuned.best.values else ' is the manifest as given.'}")
    for key, value in tuned.best.values.items():
        show(f"  {key} = {json.dumps(value)}")
    show()
    early = {"as given": tuned.given_early, "tuned": tuned.best.measures}
    late = {"as given": tuned.given_late, "tuned": tuned.best_late}
    for heading, figures in (
        (f"Tuned on: rows to {tuned.split - 1}", early),
        (f"Held out: rows from {tuned.split}", late),
    ):
        show(heading)
        show_measures(figures)
    show(f"The manifest is in {output}.")
