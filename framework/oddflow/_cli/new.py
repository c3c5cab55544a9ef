"""`oddflow new`."""

from pathlib import Path

import click

from oddflow._cli.scaffold import create_package, first_steps
from oddflow._cli.terminal import show
from oddflow._core.contract.kinds import KINDS


@click.command("new")
@click.argument("name")
@click.option(
    "--kind",
    type=click.Choice(list(KINDS)),
    default="detector",
    show_default=True,
    help="The kind of plugin.",
)
def command(name: str, kind: str) -> None:
    """Create a plugin package in the folder NAME.

    It holds a working plugin named NAME, a manifest that uses it, and tests.
    """
    files = create_package(Path(), name, kind)
    show(f"Created the {kind} {name}:")
    for file in files:
        show(f"  {file}")
    show("Next:")
    for step in first_steps(name, kind, folder=f"./{name}"):
        show(f"  {step}")
