"""`oddflow schema`."""

import json

import click

from oddflow._cli.json_schema import manifest_schema
from oddflow._core.registry import Registry


@click.command("schema")
def command() -> None:
    """Print a JSON Schema of manifests, for completion in editors.

    It covers the plugins that are installed now. Save it as oddflow.schema.json, and begin a manifest with
    the line `#:schema ./oddflow.schema.json`.
    """
    click.echo(json.dumps(manifest_schema(Registry()), indent=2))
