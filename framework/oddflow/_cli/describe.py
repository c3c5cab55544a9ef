"""A plugin's description, taken from its class, for `oddflow plugins` and the reference."""

from __future__ import annotations

import inspect
import itertools
import json
from pathlib import Path
from typing import Any

import attrs

from oddflow._core.contract.kinds import KINDS
from oddflow._core.contract.secrets import is_secret
from oddflow._core.parameters import default_of, describe_bounds, describe_type, fields_of, to_manifest
from oddflow._core.registry import Plugin

_DECLARATIONS = {
    "takes": "takes",
    "gives": "gives",
    "needs": "needs channels",
    "channels": "gives channels",
    "levels": "levels",
    "waives": "does not promise to be",
}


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
