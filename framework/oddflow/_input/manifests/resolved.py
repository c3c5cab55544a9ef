"""A checked manifest as tables again, to be written down: paths are absolute, and secrets are left out."""

from __future__ import annotations

import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import attrs

from oddflow._core.manifest import SOURCE, Manifest, NamedSource, Nodes, Settings, StageSpec
from oddflow._core.manifest.checking import Document
from oddflow._core.parameters import default_of, public_fields, to_manifest, variable_keys
from oddflow._input.manifests.documents import copied, fits_toml
from oddflow._input.manifests.rules import Rule


def resolved_document(manifest: Manifest) -> Document:
    """With nothing left to a default, so that it means the same to a later release.

    `use` is a class where a Python caller gave one. `manifest` is wired to its source.
    """
    document = _keys(Settings, attrs.asdict(manifest.settings))
    disabled = (*document["disable"], *os.environ.get("ODDFLOW_DISABLE", "").split(","))
    document["disable"] = sorted({word.strip() for word in disabled} - {""})
    # The default sinks stay unnamed, so that the manifest also serves a run with no output folder.
    switched_off = {name: {"enabled": False} for name in manifest.document.get("sinks", {})}
    makers = {
        spec.name: _stage(spec) | {"input": named.name}
        for named in manifest.sources
        for spec in named.manifest.extractors
    }
    detectors = (*manifest.detectors, *manifest.record_detectors, *manifest.unvoting_detectors)
    tables = {
        SOURCE: manifest.source and not manifest.sources and _stage(manifest.source),
        "sources": {named.name: _named_source(named) for named in manifest.sources},
        "extractors": makers | {spec.name: _stage(spec) for spec in manifest.extractors if not spec.implied},
        "detectors": {spec.name: _stage(spec) for spec in detectors},
        "fusers": {spec.name: _stage(spec) for spec in manifest.fusers},
        "fuser": manifest.fuser and _stage(manifest.fuser),
        **{key: _stage(spec) for key, spec in manifest.slots.items()},
        "rules": {name: _keys(Rule, attrs.asdict(rule)) for name, rule in manifest.rules.items()},
        "sinks": switched_off | {spec.name: _stage(spec) for spec in manifest.sinks},
    }
    if manifest.nodes is not None and manifest.node_fuser is not None:
        tables["nodes"] = _keys(Nodes, attrs.asdict(manifest.nodes)) | {"fuser": _stage(manifest.node_fuser)}
    return document | {name: table for name, table in tables.items() if table}


def movable_document(manifest: Manifest) -> Document:
    """With only the keys that were given."""
    document: Document = copied(manifest.document)
    for spec in (
        *manifest.stages(),
        *(spec for named in manifest.sources for spec in named.manifest.extractors),
    ):
        section, _, name = spec.key.partition(".")
        holder = document.get(section, {}) if name else document
        if not spec.implied and (name or section) in holder:
            holder[name or section] = _movable(holder[name or section], spec)
    if manifest.settings.inventory is not None:
        document["inventory"] = to_manifest(manifest.settings.inventory)
    if SOURCE in document:
        document[SOURCE] = source_table(manifest)
    for named in manifest.sources:
        document["sources"][named.name] = _named_source(named)
    return document


def source_table(manifest: Manifest) -> Document:
    """`[source]` as it was given. With no `use` any source may get it, so all their secrets are left out."""
    table = manifest.document.get(SOURCE, {})
    if "use" in table and manifest.source is not None:
        return _movable(table, manifest.source)
    classes = [plugin.target for plugin in manifest.registry.usable("source")] if table else []
    secret = {field.alias for cls in classes for field in variable_keys(cls).values()}
    return {key: value for key, value in table.items() if key not in secret}


def nameable(cls: type) -> str | None:
    """What a manifest can call a class that is not installed."""
    # To load a class from the script that is running would be to run the script again.
    module = None if cls.__module__ == "__main__" else sys.modules.get(cls.__module__)
    file = getattr(module, "__file__", None)
    return f"{file}:{cls.__name__}" if file and getattr(module, cls.__name__, None) is cls else None


def _named_source(source: NamedSource) -> Document:
    settings = source.manifest.settings
    keys = {
        "input": source.input,
        "bin": settings.bin,
        "lateness": settings.lateness,
        "time": source.time,
        "label": source.label,
    }
    return {key: to_manifest(value) for key, value in keys.items() if value is not None} | source_table(
        source.manifest
    )


def _movable(table: Mapping[str, Any], spec: StageSpec) -> Document:
    moved = dict(table) if spec.plugin.distribution else {**table, "use": _use(spec)}
    for name, value in spec.parameters.items():
        if any(isinstance(item, Path) for item in (value if isinstance(value, list | tuple) else [value])):
            moved[name] = to_manifest(value)
    secret = {field.alias for field in variable_keys(spec.plugin.target).values()}
    return {key: value for key, value in moved.items() if key not in secret}


def _stage(spec: StageSpec) -> Document:
    table = {"use": _use(spec)}
    if spec.plugin.kind in ("extractor", "detector") or spec.inputs != (SOURCE,):
        table["input"] = spec.inputs[0] if len(spec.inputs) == 1 else list(spec.inputs)
    return table | _keys(spec.plugin.target, spec.parameters) | dict(spec.variables)


def _use(spec: StageSpec) -> Any:
    plugin = spec.plugin
    return plugin.name if plugin.distribution or plugin.name != plugin.target.__name__ else plugin.target


def _keys(cls: type, given: Mapping[str, Any]) -> Document:
    """A default that TOML cannot hold, such as None, stays a default."""
    table = {}
    for field in public_fields(cls):
        name, default = str(field.alias), default_of(field)
        value = given.get(name, default)
        written = to_manifest(value.absolute() if isinstance(value, Path) else value)
        if fits_toml(written) or value is not default:
            table[name] = written
    return table
