"""`oddflow plugins`."""

from __future__ import annotations

import json
from typing import Any

import click

from oddflow._cli.describe import describe
from oddflow._cli.terminal import show, show_table
from oddflow._core.contract.errors import ManifestError, suggest
from oddflow._core.contract.kinds import KINDS
from oddflow._core.registry import Registry


@click.command("plugins")
@click.argument("name", required=False)
@click.option("--json", "as_json", is_flag=True, help="Print the plugins as a JSON list.")
def command(name: str | None, as_json: bool) -> None:
    """List the plugins and presets, or describe one."""
    registry = Registry()
    order = [*KINDS, "unknown", "preset"]
    found = [describe(one) for one in sorted(registry.plugins(name), key=lambda one: order.index(one.kind))]
    if name is not None and not found:
        hint = suggest(name, {plugin.name for plugin in registry.plugins()})
        raise ManifestError(f"No plugin named {name!r} is installed; {hint}")
    plugins = [one for one in found if one["kind"] != "preset"]
    presets = [one for one in found if one["kind"] == "preset"]
    if as_json:
        click.echo(json.dumps(plugins or presets, indent=2, default=str))
    elif name is None:
        keys = ("name", "kind", "distribution", "status")
        rows = ([*(one[key] for key in keys), one["reason"] or one["summary"]] for one in plugins)
        show_table(("Plugin", "Kind", "Distribution", "Status", "What it does"), rows)
        show()
        show_table(
            ("Preset", "What it is for"), ((one["name"], one["reason"] or one["summary"]) for one in presets)
        )
    else:
        for one in found:
            _show_one(one)


def _show_one(plugin: dict[str, Any]) -> None:
    show("{name}: {kind} from {distribution} {version}, {status}".format_map(plugin))
    show()
    for line in (plugin["reason"] or plugin["description"]).splitlines():
        show(line)
    show()
    for fact, value in plugin["contract"].items():
        show(f"{fact.capitalize()}: {value}")
    if plugin["parameters"]:
        show()
        rows = ((one["name"], one["default"], one["type"], one["help"]) for one in plugin["parameters"])
        show_table(("Parameter", "Default", "Type", "Meaning"), rows)
        show()
