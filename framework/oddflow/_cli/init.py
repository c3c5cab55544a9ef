"""`oddflow init`."""

import click

from oddflow._input.manifests.documents import preset_path
from oddflow._input.manifests.loading import DEFAULT_PRESET


@click.command("init")
@click.argument("preset", default=DEFAULT_PRESET)
def command(preset: str) -> None:
    """Print a preset's manifest, to save and edit.

    `oddflow plugins` lists the presets.
    """
    click.echo(preset_path(preset).read_bytes(), nl=False)
