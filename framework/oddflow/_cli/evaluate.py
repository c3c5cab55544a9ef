"""`oddflow evaluate`, and what `benchmark` and `tune` share with it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import click

from oddflow._api.commands import manifest_with
from oddflow._api.model import load, scoring_manifest
from oddflow._cli.options import output_option, reading_options, worker_options
from oddflow._cli.terminal import show, show_table
from oddflow._evaluation.comparison import compare
from oddflow._evaluation.measures import Measures
from oddflow._evaluation.study import Case
from oddflow._input.inputs import Input
from oddflow._scale.workers import open_workers

_TABLES = {
    "Incidents": {
        "Opened": ("incidents", "d"),
        "Right": ("incidents_right", "d"),
        "Recall": ("incident_recall", ".2f"),
        "Precision": ("incident_precision", ".2f"),
        "F1": ("incident_f1", ".2f"),
        "False a day": ("false_incidents_per_day", ".2f"),
        "NAB": ("nab_score", ".1f"),
        "Delay": ("incident_delay_rows", ".1f"),
    },
    "Alarms": {
        "Detected": ("detected", "d"),
        "Missed": ("missed", "d"),
        "False": ("false", "d"),
        "False rows": ("false_alarm_rate", ".2%"),
        "Delay": ("mean_delay_rows", ".1f"),
    },
    "Scores": {
        "Avg. precision": ("average_precision", ".3f"),
        "VUS-PR": ("vus_pr", ".3f"),
        "ROC AUC": ("roc_auc", ".3f"),
        "Detected at {0.equal_false_alarms:,} false rows": ("detected_at_equal_alarms", "d"),
    },
}
_COUNT = click.IntRange(0)

manifests_option = click.option(
    "-m", "--manifest", "manifests", metavar="MANIFEST", multiple=True, help="A file or a preset. Repeatable."
)
events_option = click.option(
    "--events", type=Path, metavar="FILE", help="A CSV of anomalous ranges: start,end or first_row,last_row."
)
inject_option = click.option(
    "--inject", type=_COUNT, default=0, metavar="N", help="Add N events to unlabelled traffic."
)
seed_option = click.option(
    "--seed", type=_COUNT, default=0, metavar="N", help="The seed of the injected events and of the search."
)


def case_of(inputs: Sequence[str], options: Mapping[str, Any]) -> Case:
    truth = (options[name] for name in ("time", "label", "events", "inject", "seed"))
    return Case([Input.at(location) for location in inputs], *truth)


def show_measures(figures: Mapping[str, Measures]) -> None:
    def cell(measures: Measures, name: str, form: str) -> str:
        return "-" if (value := getattr(measures, name)) is None else format(value, form)

    for heading, columns in _TABLES.items():
        titles = [title.format(*figures.values()) for title in columns]
        rows = ([name, *(cell(row, *column) for column in columns.values())] for name, row in figures.items())
        show_table([heading, *titles], rows, right=titles)
        show()


@click.command("evaluate")
@click.argument("inputs", metavar="INPUT...", nargs=-1)
@manifests_option
@click.option("--model", "models", metavar="FILE", multiple=True, help="From `oddflow fit`. Repeatable.")
@output_option
@events_option
@inject_option
@seed_option
@click.option(
    "--false-alarms", type=_COUNT, metavar="N", help="Compare scores at N false rows. Default: 0.5% of rows."
)
@reading_options
@worker_options
@click.option("--json", "as_json", is_flag=True, help="Print evaluation.json in place of the table.")
def command(inputs: list[str], manifests: list[str], models: list[str], output: Path, **options: Any) -> None:
    """Compare manifests against labels or injected events.

    All are judged by the same rows: those after the longest warm-up whose label is not -1. Writes
    evaluation.json, roc.png and pr.png.
    """
    methods: dict[str, Any] = {}
    for name in manifests or ([] if models else [None]):  # type: ignore[list-item]
        manifest = manifest_with(name, options["overrides"], options["warmup"], options["bin"])
        methods[manifest.name] = manifest, None
    for file in models:
        methods[file] = scoring_manifest(model := load(file), {}), model
    with open_workers(options["workers"], options["scheduler"]) as pool:
        evaluation = compare(methods, case_of(inputs, options), pool, options["false_alarms"])
    evaluation.save(output)
    if options["as_json"]:
        click.echo(evaluation.to_json())
        return
    first = next(iter(evaluation.measures.values()))
    show(f"{first.events:,} events in {first.rows:,} rows. The first incident to open in an event is right.")
    show()
    show_measures(evaluation.measures)
    show(f"The figures and the curves are in {output}.")
