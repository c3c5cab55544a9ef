"""`oddflow new`."""

from pathlib import Path

import click

from oddflow._cli.scaffold import TEMPLATE_KINDS, create_package, first_steps
from oddflow._cli.terminal import show


@click.command("new")
@click.argument("name")
@click.option(
    "--kind",
    type=click.Choice(TEMPLATE_KINDS),
    default="detector",
    show_default=True,
    help="The kind of plugin. A forecaster is a detector that only says what it expects.",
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
