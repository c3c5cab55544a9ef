"""`oddflow benchmark`."""

from typing import Any

import click

from oddflow._cli.evaluate import inject_option, manifests_option, seed_option
from oddflow._cli.options import output_option, reading_options, worker_options
from oddflow._cli.terminal import show, show_table
from oddflow._core.contract.messages import InputError
from oddflow._evaluation.benchmark import benchmark


@click.command("benchmark")
@click.argument("files", metavar="FILE...", nargs=-1, required=True)
@manifests_option
@click.option("--against", metavar="MANIFEST", help="The one to test the others against. Default: the first.")
@click.option("--suite", "suites", metavar="NAME", multiple=True, help="Only this of the index. Repeatable.")
@output_option
@inject_option
@seed_option
@reading_options
@worker_options
def command(files: tuple[str, ...], manifests: tuple[str, ...], **options: Any) -> None:
    """Compare manifests on many labelled files, or on those of an index.

    Each file is a stream of its own. It uses all cores, and goes on where it stopped if it is given the same
    output folder. Writes tables as CSV, Markdown and LaTeX, and a plot of ranks.
    """
    compared = benchmark(files, manifests or ["default"], **options)
    if compared.results["error"].null_count() == 0:
        raise InputError(f"Every run failed. The first: {compared.results['error'][0]}")
    for heading, *rows in compared.tables():
        show_table(heading, rows, right=heading[1:])
        show()
    show(f"Intervals are 95%, and p is against {compared.record['against']}. All is in {options['output']}.")
