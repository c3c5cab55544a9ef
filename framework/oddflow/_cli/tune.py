"""`oddflow tune`."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import attrs
import click

from oddflow._api.commands import logging_journal, manifest_with
from oddflow._cli.evaluate import case_of, events_option, inject_option, seed_option, show_measures
from oddflow._cli.options import (
    manifest_option,
    read_value,
    reading_options,
    refuse_to_overwrite,
    worker_options,
)
from oddflow._cli.terminal import show
from oddflow._core.contract.messages import InputError
from oddflow._evaluation import tuning
from oddflow._evaluation.study import Case, Study, listed_cases, separate_cases
from oddflow._evaluation.tuning import Choices, Range, Space
from oddflow._input.manifests.resolved import movable_document
from oddflow._scale.workers import open_workers
from oddflow._service.job import announce, require_detectors

_USUAL_CAP = 0.01
_AIMS = "detected incident-f1 incident-recall incident-precision nab-score average-precision vus-pr"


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
@click.option("--separate", is_flag=True, help="Each input is a stream of its own, as an index's files are.")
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
@click.option("--max-false-incidents", type=click.FloatRange(0), metavar="N", help="The most in a day.")
@click.option(
    "--aim", type=click.Choice(_AIMS.split()), default="detected", show_default=True, help="What to raise."
)
@click.option("--trials", type=click.IntRange(2), default=45, show_default=True, help="Settings to try.")
@click.option(
    "--holdout",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    default=0.4,
    show_default=True,
    help="The share of the files, or of one stream's last rows, that the search does not see.",
)
@events_option
@inject_option
@seed_option
@reading_options
@worker_options
@click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
def command(inputs: list[str], output: Path, aim: str, cap: float | None, **options: Any) -> None:
    """Search parameters against labels, and write the best manifest.

    The best has the highest value of --aim within the caps. Trust the figures for the rows or files that
    were held out: the search did not see them.
    """
    import tomli_w

    manifest = manifest_with(options["manifest"], options["overrides"], options["warmup"], options["bin"])
    require_detectors(manifest)
    announce(manifest, journal := logging_journal())
    cases = _cases(case_of(inputs, options), options)
    listed = (input.path for case in cases for input in case.inputs)
    refuse_to_overwrite(output, options["manifest"], options["events"], *inputs, *listed)
    false_rows = cap or (_USUAL_CAP if aim == "detected" else None)
    goal = tuning.Goal(aim.replace("-", "_"), false_rows, options["max_false_incidents"])
    space = options["space"] or tuning.default_space(manifest, cap or _USUAL_CAP, goal.for_incidents)
    with open_workers(options["workers"], options["scheduler"]) as pool:
        studies = []
        for case in cases:
            try:
                studies.append(Study(case, manifest, manifest.settings.warmup, journal, pool))
            except InputError as error:
                raise InputError(f"{case.inputs[0].name}: {error}" if len(cases) > 1 else error) from error
        seen, unseen = tuning.split(studies, options["holdout"], options["seed"])
        trials, refusals = tuning.search(seen, manifest, space, goal, options["trials"], options["seed"])
        best = max(trials, key=goal.merit)
        given, tuned = tuning.judged(unseen, [manifest, best.manifest])
    try:
        output.parent.mkdir(parents=True, exist_ok=True)
        header = f"# Tuned by `oddflow tune` for {aim}{goal.worded() and ', with at most '}{goal.worded()}.\n"
        output.write_text(header + tomli_w.dumps(movable_document(best.manifest)), "utf-8")
    except OSError as error:
        raise InputError(f"{output}: cannot be written ({error.strerror}).") from error
    if refusals:
        journal.notice(f"{len(refusals)} of the settings drawn could not run, such as: {refusals[0]}")
    if goal.excess(tuned):
        journal.notice(f"On what was held out, the tuned manifest exceeds the cap of {goal.worded()}.")

    result = {"manifest": str(output), "values": best.values, "trials": len(trials)}
    if len(studies) > 1:
        result["held_out_files"] = [study.case.inputs[0].name for study, _ in unseen]
        headings = f"Tuned on: {len(seen)} files", f"Held out: {len(unseen)} files"
    else:
        result["first_held_out_row"] = row = unseen[0][1].first_row
        headings = f"Tuned on: rows to {row - 1}", f"Held out: rows from {row}"
    figures = {
        "tuning": {"given": trials[0].measures, "tuned": best.measures},
        "held_out": {"given": given, "tuned": tuned},
    }
    if options["as_json"]:
        click.echo(json.dumps(result | figures, indent=2, default=attrs.asdict))
        return
    show(f"The best of {len(trials)} trials{':' if best.values else ' is the manifest as given.'}")
    for key, value in best.values.items():
        show(f"  {key} = {json.dumps(value)}")
    show()
    for heading, pair in zip(headings, figures.values(), strict=True):
        show(heading)
        show_measures({"as given": pair["given"], "tuned": pair["tuned"]})
    show(f"The manifest is in {output}.")


def _cases(case: Case, options: Mapping[str, Any]) -> list[Case]:
    if options["separate"] or any(listed_cases(input, case) is not None for input in case.inputs):
        return separate_cases(attrs.evolve(case, warmup=options["warmup"]))
    return [case]
