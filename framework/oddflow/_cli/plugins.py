"""`oddflow plugins`, and a plugin's description as it is taken from its class."""

from __future__ import annotations

import inspect
import itertools
import json
from pathlib import Path
from typing import Any

import attrs
import click

from oddflow._cli.terminal import show, show_table
from oddflow._core.contract.kinds import KINDS
from oddflow._core.contract.messages import ManifestError, is_secret, suggest
from oddflow._core.parameters import default_of, describe_bounds, describe_type, fields_of, to_manifest
from oddflow._core.registry import Plugin, Registry

_DECLARATIONS = {
    "takes": "takes",
    "gives": "gives",
    "needs": "needs channels",
    "channels": "gives channels",
    "levels": "levels",
    "waives": "does not promise to be",
}


@click.command("plugins")
@click.argument("name", required=False)
@click.option("--json", "as_json", is_flag=True, help="Print the plugins as a JSON list.")
def command(name: str | None, as_json: bool) -> None:
    """List the plugins and presets, or describe one."""
    registry = Registry()
    order = [*KINDS, "unknown", "preset"]
    found = [
        describe(plugin)
        for plugin in sorted(registry.plugins(name), key=lambda plugin: order.index(plugin.kind))
    ]
    if name is not None and not found:
        hint = suggest(name, {plugin.name for plugin in registry.plugins()})
        raise ManifestError(f"No plugin named {name!r} is installed; {hint}")
    plugins = [plugin for plugin in found if plugin["kind"] != "preset"]
    presets = [plugin for plugin in found if plugin["kind"] == "preset"]
    if as_json:
        click.echo(json.dumps(plugins or presets, indent=2, default=str))
    elif name is None:
        keys = ("name", "kind", "distribution", "status")
        rows = ([*(plugin[key] for key in keys), plugin["reason"] or plugin["summary"]] for plugin in plugins)
        show_table(("Plugin", "Kind", "Distribution", "Status", "What it does"), rows)
        show()
        show_table(
            ("Preset", "What it is for"),
            ((preset["name"], preset["reason"] or preset["summary"]) for preset in presets),
        )
    else:
        for plugin in found:
            _show_plugin(plugin)


def _show_plugin(plugin: dict[str, Any]) -> None:
    show("{name}: {kind} from {distribution} {version}, {status}".format_map(plugin))
    show()
    for line in (plugin["reason"] or plugin["description"]).splitlines():
        show(line)
    show()
    for fact, value in plugin["contract"].items():
        show(f"{fact.capitalize()}: {value}")
    if plugin["parameters"]:
        show()
        rows = (
            (field["name"], field["default"], field["type"], field["help"]) for field in plugin["parameters"]
        )
        show_table(("Parameter", "Default", "Type", "Meaning"), rows)
        show()


def describe(plugin: Plugin) -> dict[str, Any]:
    usable = plugin.status == "ok"
    text = _text(plugin) if usable else ""
    has_class = usable and plugin.kind != "preset"
    return {
        "name": plugin.name,
        "kind": plugin.kind,
        "distribution": plugin.distribution,
        "version": plugin.version,
        "status": plugin.status,
        "reason": plugin.reason,
        "summary": text.partition("\n")[0],
        "description": text,
        "contract": _contract(plugin) if has_class else {},
        "parameters": [describe_field(field) for field in fields_of(plugin.target)] if has_class else [],
    }


def describe_field(field: attrs.Attribute[Any]) -> dict[str, str]:
    default = default_of(field)
    secret = f"secret: name its environment variable with `{field.alias}_env`" * is_secret(field)
    if default is attrs.NOTHING:
        shown = "required"
    else:
        shown = "unset" if default is None else json.dumps(to_manifest(default), default=str)
    return {
        "name": str(field.alias),
        "type": ", ".join(filter(None, (describe_type(field.type), describe_bounds(field), secret))),
        "default": shown,
        "help": field.metadata.get("help", ""),
    }


def _text(plugin: Plugin) -> str:
    if plugin.kind != "preset":
        # An example is for readers of the code; a user of the plugin writes a manifest.
        return inspect.cleandoc(plugin.target.__doc__ or "").partition("\n>>>")[0].strip()
    lines = Path(plugin.target).read_text("utf-8").splitlines()
    return "\n".join(
        line.lstrip("# ") for line in itertools.takewhile(lambda line: line.startswith("#"), lines)
    )


def _contract(plugin: Plugin) -> dict[str, str]:
    """What the class declares. A declaration that depends on the parameters is left out."""
    declared = {
        words: getattr(plugin.target, name)
        for name, words in _DECLARATIONS.items()
        if hasattr(KINDS[plugin.kind], name)
    }
    return {
        words: value if isinstance(value, str) else ", ".join(value)
        for words, value in declared.items()
        if value and isinstance(value, str | tuple | list | dict)
    }
