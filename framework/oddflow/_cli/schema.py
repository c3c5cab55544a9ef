"""`oddflow schema`: a JSON Schema of manifests, built from the installed plugins.

It keeps to draft 7 and to `anyOf`, which are what TOML editors complete from.
"""

from __future__ import annotations

import json
import typing
from collections.abc import Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any, Literal

import attrs
import click

from oddflow._cli.plugins import describe
from oddflow._core.contract.kinds import KINDS, SLOTS
from oddflow._core.manifest import Nodes, Settings
from oddflow._core.parameters import (
    choices_of,
    default_of,
    fields_of,
    public_fields,
    to_manifest,
    variable_keys,
)
from oddflow._core.registry import Plugin, Registry
from oddflow._input.manifests.rules import Rule
from oddflow._input.manifests.sources import SourceKeys

Schema = dict[str, Any]

_TYPES: dict[Any, Schema] = {
    bool: {"type": "boolean"},
    int: {"type": "integer"},
    float: {"type": "number"},
    str: {"type": "string"},
    Path: {"type": "string"},
    timedelta: {"type": "string", "pattern": r"^\s*\d+(\.\d+)?\s*(min|ms|us|[wdhms])\s*$"},
}
_BOUNDS = {"ge": "minimum", "gt": "exclusiveMinimum", "le": "maximum", "lt": "exclusiveMaximum"}
_INPUT = {
    "description": "The stage to read, or several side by side. The default is the source.",
    "anyOf": [{"type": "string"}, {"type": "array", "items": {"type": "string"}, "minItems": 1}],
}
_RUNNERS_KEYS: dict[str, Schema] = {
    "extractor": {"input": _INPUT},
    "detector": {"input": _INPUT},
    "fuser": {"input": _INPUT | {"description": "The detectors and fusers that it hears."}},
    "sink": {"enabled": {"type": "boolean", "default": True, "description": "False leaves this sink out."}},
}
_VARIABLE = {"type": "string", "description": "The environment variable that holds the secret."}
_EXTENDS = {"type": "string", "description": "A preset or a file to start from."}
_REMOVED = {"const": False, "description": "Leaves out a table of the manifest that this one extends."}
_LOCAL_CLASS = {"type": "string", "pattern": r"^.+\.py:\w+$", "description": "A class in a Python file."}
_SWITCHED_OFF = {"type": "object", "properties": {"enabled": {"const": False}}, "required": ["enabled"]}


@click.command("schema")
def command() -> None:
    """Print a JSON Schema of manifests, for completion in editors.

    It covers the plugins that are installed now. Save it as oddflow.schema.json, and begin a manifest with
    the line `#:schema ./oddflow.schema.json`.
    """
    click.echo(json.dumps(manifest_schema(Registry()), indent=2))


def manifest_schema(registry: Registry) -> Schema:
    usable = [plugin for plugin in registry.plugins() if plugin.status == "ok" and plugin.kind in KINDS]
    definitions = {f"{plugin.kind}.{plugin.name}": _stage(plugin) for plugin in usable}
    names = {kind: [plugin.name for plugin in usable if plugin.kind == kind] for kind in KINDS}
    for kind in KINDS:
        local = {"properties": {"use": _LOCAL_CLASS, **_RUNNERS_KEYS.get(kind, {})}}
        choices = [*(_reference(kind, name) for name in names[kind]), local]
        with_use = {"type": "object", "required": ["use"], "anyOf": choices}
        definitions[kind] = {"anyOf": [with_use, _SWITCHED_OFF]} if kind == "sink" else with_use

    def table(kind: str, defaults: Sequence[str]) -> Schema:
        """A stage that names its plugin with `use`, or else is one of `defaults`."""
        implied = [_reference(kind, name) for name in defaults if name in names[kind]]
        return {"anyOf": [*implied, {"$ref": f"#/definitions/{kind}"}, _REMOVED]}

    schema, nodes = _object(Settings), _object(Nodes)
    nodes["properties"]["fuser"] = fuser = table("fuser", registry.defaults("fuser"))
    schema["properties"] |= {"source": table("source", names["source"]), "fuser": fuser, "nodes": nodes}
    schema["properties"]["extends"] = _EXTENDS
    schema["properties"] |= {key: table(kind, registry.defaults(kind)) for key, kind in SLOTS.items()}
    schema["properties"]["rules"] = {"type": "object", "additionalProperties": _object(Rule)}
    for kind in ("extractor", "detector", "sink"):
        schema["properties"][f"{kind}s"] = {
            "type": "object",
            "properties": {name: table(kind, [name]) for name in names[kind]},
            "additionalProperties": table(kind, []),
        }
    schema["properties"]["fusers"] = {
        "type": "object",
        "additionalProperties": table("fuser", names["fuser"]),
    }
    # Beside these keys stand those of a source that may be known only from the input.
    named_source = _object(SourceKeys) | {"additionalProperties": True}
    schema["properties"]["sources"] = {
        "type": "object",
        "additionalProperties": {"anyOf": [named_source, _REMOVED]},
    }
    heading = {"$schema": "http://json-schema.org/draft-07/schema#", "title": "oddflow manifest"}
    return heading | schema | {"definitions": definitions}


def _reference(kind: str, name: str) -> Schema:
    from urllib.parse import quote

    return {"$ref": f"#/definitions/{kind}.{quote(name.replace('~', '~0').replace('/', '~1'))}"}


def _stage(plugin: Plugin) -> Schema:
    schema, summary = _object(plugin.target), describe(plugin)["summary"]
    use = {"const": plugin.name, "description": summary}
    schema["properties"] = {"use": use, **_RUNNERS_KEYS.get(plugin.kind, {}), **schema["properties"]}
    return {"description": summary, **schema}


def _object(cls: type) -> Schema:
    fields = fields_of(cls)
    required = [field.alias for field in public_fields(cls) if field.default is attrs.NOTHING]
    variables = dict.fromkeys(variable_keys(cls), _VARIABLE)
    return {
        "type": "object",
        "properties": {field.alias: _parameter(field) for field in fields} | variables,
        "additionalProperties": False,
        **({"required": required} if required else {}),
    }


def _parameter(field: attrs.Attribute[Any]) -> Schema:
    bounds = {_BOUNDS[name]: at for name, at in field.metadata.get("bounds", {}).items()}
    schema = {"description": field.metadata.get("help", ""), **_type(field.type), **bounds}
    default = to_manifest(default_of(field))
    try:
        json.dumps(default, allow_nan=False)
    except (TypeError, ValueError):
        return schema
    return schema if default is None or default is attrs.NOTHING else schema | {"default": default}


def _type(annotation: Any) -> Schema:
    if (members := choices_of(annotation)) != [annotation]:
        return _type(members[0]) if len(members) == 1 else {"anyOf": [_type(member) for member in members]}
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is Literal:
        return {"enum": list(arguments)}
    if origin is dict:
        return {"type": "object", "additionalProperties": _type(arguments[1])}
    if origin is list or (origin is tuple and arguments[-1] is Ellipsis):
        return {"type": "array", "items": _type(arguments[0])}
    if origin is tuple:
        items = [_type(argument) for argument in arguments]
        return {"type": "array", "items": items, "minItems": len(items), "maxItems": len(items)}
    return _TYPES.get(annotation, {})
