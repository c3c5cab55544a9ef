"""The stages, parameters and settings that a state was saved under, and how a manifest differs from them."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import attrs

from oddflow._core.contract.messages import Journal, ManifestError
from oddflow._core.manifest import Manifest, Nodes, Settings
from oddflow._core.parameters import default_of, public_fields, to_manifest

_NO_EFFECT = ("requires", "disable")
_FIXED = ("bin", "seed", "nodes.key")
"""With another value of these, nothing that was learned would hold."""
_NO_DEFAULT = object()


def recipe(manifest: Manifest) -> dict[str, Any]:
    """JSON values by dotted key. `manifest` is wired to its source."""
    return {key: value for key, value, _ in _entries(manifest)}


def edited_stages(saved: Mapping[str, Any], manifest: Manifest, folder: Path, journal: Journal) -> set[str]:
    """The keys of the stages that are new or changed. The user is told of every difference.

    A key that the state has not heard of is one that a later release added: it may have its default.
    """
    stages = sorted((spec.key for spec in manifest.stages()), key=len, reverse=True)
    edited, changes = set(), []
    for key, value, default in _entries(manifest):
        if (before := saved.get(key, default)) == value:
            continue
        was = "not set" if before is _NO_DEFAULT else _shown(before)
        if key in _FIXED:
            raise ManifestError(
                f"{manifest.name}: {key}: it is {_shown(value)}, but it was {was} when the state in {folder} "
                "was made. Put the manifest back as it was, or start with a new state folder."
            )
        stage = next((table for table in stages if key.startswith(f"{table}.")), None)
        if stage is None or (f"{stage}.use" in saved and stage not in edited):
            changes.append(f"{key} is {_shown(value)} (was {was})")
        elif stage not in edited:
            changes.append(f"{stage} is new")
        if stage is not None:
            edited.add(stage)
    gone = [key.removesuffix(".use") for key in saved if key.endswith(".use")]
    if changes := changes + [f"{stage} is gone" for stage in gone if stage not in stages]:
        journal.notice(f"The manifest has changed: {'; '.join(changes)}. The other stages keep their state.")
    return edited


def _entries(manifest: Manifest) -> Iterator[tuple[str, Any, Any]]:
    """Keys with their values and defaults. Sinks and the slots keep their state through any edit."""
    stages = [spec for spec in manifest.stages() if spec not in (*manifest.sinks, *manifest.slots.values())]
    yield from _fields("", Settings, attrs.asdict(manifest.settings))
    if manifest.nodes is not None:
        yield from _fields("nodes.", Nodes, attrs.asdict(manifest.nodes))
    for spec in stages:
        if spec in manifest.unvoting_detectors:  # One that a preset has gained disturbs no other stage.
            yield f"{spec.key}.use", _file_name(spec.plugin.name), _file_name(spec.plugin.name)
        else:
            yield f"{spec.key}.use", _file_name(spec.plugin.name), _NO_DEFAULT
            yield f"{spec.key}.input", list(spec.inputs), _NO_DEFAULT
        yield from _fields(f"{spec.key}.", spec.plugin.target, spec.parameters)


def _fields(prefix: str, cls: type, given: Mapping[str, Any]) -> Iterator[tuple[str, Any, Any]]:
    for field in public_fields(cls):
        key, default = f"{prefix}{field.alias}", default_of(field)
        if key not in _NO_EFFECT:
            value = _plain(given.get(str(field.alias), default))
            yield key, value, _NO_DEFAULT if default is attrs.NOTHING else _plain(default)


def _plain(value: Any) -> Any:
    """Files go by their names alone, so that a deployment can be moved."""
    written = value.name if isinstance(value, Path) else to_manifest(value)
    return json.loads(json.dumps(written, default=_stand_in), parse_constant=str)


def _stand_in(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else type(value).__name__


def _file_name(use: str) -> str:
    return Path(use).name


def _shown(value: Any) -> str:
    text = "not set" if value is None else json.dumps(value, ensure_ascii=False)
    return text if len(text) <= 100 else f"{text[:97]}..."
