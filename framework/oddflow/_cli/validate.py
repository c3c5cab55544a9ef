"""`oddflow validate`."""

from typing import Any

import click

from oddflow._api.commands import logging_journal
from oddflow._cli.drawing import draw_wiring
from oddflow._cli.options import set_option
from oddflow._cli.terminal import show
from oddflow._input.descriptions import described
from oddflow._input.manifests.loading import load_manifest
from oddflow._service.job import announce, require_detectors


@click.command("validate")
@click.argument("manifest")
@set_option()
def command(manifest: str, overrides: dict[str, Any]) -> None:
    """Check a manifest without reading any data, and draw its wiring.

    A manifest that names a class in a Python file runs that file.
    """
    loaded = described(load_manifest(manifest, overrides))
    require_detectors(loaded)
    announce(loaded, logging_journal())
    show(f"{manifest} is valid.")
    show()
    for line in draw_wiring(loaded):
        show(line)
