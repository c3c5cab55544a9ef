"""From a file, a preset's name or a dict to a checked `Manifest`."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import attrs

from oddflow._core.contract.kinds import SLOTS, Detector
from oddflow._core.contract.messages import ManifestError, suggest
from oddflow._core.manifest import SOURCE, Manifest
from oddflow._core.manifest.checking import (
    EXTENDS,
    Document,
    StageReader,
    read_settings,
    read_stages,
    table_at,
)
from oddflow._core.manifest.wiring import checked_wiring
from oddflow._core.parameters import Folders, keys_of
from oddflow._core.registry import kind_of
from oddflow._input.manifests.documents import (
    copied,
    drop_removed,
    extended,
    is_other_plugin,
    manifest_path,
    override,
    preset_path,
    read_toml,
)
from oddflow._input.manifests.rules import read_rules
from oddflow._input.manifests.sources import with_named_sources
from oddflow._numerics.threshold import SharedThreshold

ManifestLike = str | os.PathLike[str] | Mapping[str, Any] | type[Detector] | Detector

DEFAULT_PRESET = "default"


def load_manifest(manifest: ManifestLike | None, overrides: Mapping[str, Any] | None = None) -> Manifest:
    """Read and check a manifest. `overrides` maps dotted keys, such as `detectors.koad.nu1`, to values."""
    if isinstance(manifest, Mapping):
        name, folder, document = "manifest", Path.cwd(), dict(manifest)
    elif kind_of(cls := manifest if isinstance(manifest, type) else type(manifest)) == "detector":
        name, folder, document = cls.__name__, Path.cwd(), {"detectors": {cls.__name__: {"use": manifest}}}
    elif not isinstance(manifest, str | os.PathLike | None):
        raise ManifestError(
            f"The manifest must be a file, a preset, a dict or an oddflow.Detector, not {cls.__name__}."
        )
    else:
        name = os.fspath(DEFAULT_PRESET if manifest is None else manifest)
        path = preset_path(name) if manifest is None else manifest_path(name)
        folder, document = path.absolute().parent, read_toml(path)
    return parse_manifest(name, Folders(folder), document, overrides)


def parse_manifest(
    name: str, folders: Folders, document: Mapping[str, Any], overrides: Mapping[str, Any] | None = None
) -> Manifest:
    try:
        document, inherited = extended(copied(document), folders.manifest)
        before = set(table_at(drop_removed(document).get("detectors", {}), "detectors"))
        for slot in SLOTS:
            use = (overrides or {}).get(f"{slot}.use")
            if use is not None and is_other_plugin(
                table_at(document.get(slot, {}), slot), {"use": use}, slot
            ):
                document.pop(slot, None)  # Its keys are the other plugin's.
        for key, value in (overrides or {}).items():
            override(document, key, value)
        by_key = dict.fromkeys(overrides or (), Path.cwd())
        by_key |= {key: at for key, at in {**folders.by_key, **inherited}.items() if key not in by_key}
        folders, document = Folders(folders.manifest, by_key), drop_removed(document)
        manifest = _checked(name, folders, document)
    except ManifestError as error:
        raise ManifestError(f"{name}: {error}") from error
    added = [
        f"{name} has no [{spec.key}], so it is added beside {', '.join(sorted(before))}. "
        "To run it alone, give another manifest."
        for spec in manifest.detectors
        if before and spec.name not in before
    ]
    return attrs.evolve(manifest, warnings=(*manifest.warnings, *added))


def _checked(name: str, folders: Folders, document: Document) -> Manifest:
    if EXTENDS in document:
        raise ManifestError(f"{EXTENDS}: it cannot be overridden. Give that manifest itself instead.")
    settings = read_settings(folders, document)
    _check_requirements(settings.requires)
    manifest = read_stages(name, folders, document, settings)
    manifest = attrs.evolve(manifest, rules=read_rules(folders, document), threshold=SharedThreshold)
    if manifest.source is None and document.get(SOURCE):
        _check_source_keys(manifest, document[SOURCE])
    return checked_wiring(with_named_sources(manifest, _checked))


def _check_source_keys(manifest: Manifest, table: Document) -> None:
    """With no `use` the input picks the source, so for now it is enough that some source fits."""
    keys = {plugin.name: keys_of(plugin.target) for plugin in manifest.registry.usable("source")}
    for key in table:
        if not any(key in known for known in keys.values()):
            raise ManifestError(f"source.{key}: unknown key; {suggest(key, {'use'}.union(*keys.values()))}")
    failures, reader = [], StageReader(manifest.folders, manifest.registry)
    for name in sorted(keys, key=lambda name: len(table.keys() - keys[name])):
        try:
            reader.read("source", "source", SOURCE, table | {"use": name})
        except ManifestError as error:
            failures.append(error)
        else:
            return
    raise failures[0]


def _check_requirements(requirements: Iterable[str]) -> None:
    for text in requirements:
        from importlib import metadata

        from packaging.requirements import InvalidRequirement, Requirement

        try:
            requirement = Requirement(text)
        except InvalidRequirement as error:
            raise ManifestError(
                f'requires: {text!r} is not a requirement like "oddflow-pyod>=0.3".'
            ) from error
        if requirement.marker is not None and not requirement.marker.evaluate():
            continue
        try:
            version = metadata.version(requirement.name)
        except metadata.PackageNotFoundError:
            found = "it is not installed"
        else:
            if requirement.specifier.contains(version, prereleases=True):
                continue
            found = f"version {version} is installed"
        raise ManifestError(
            f"requires: this manifest needs {text}, but {found}. Install {requirement.name} with pip, "
            "from its folder or its git URL."
        )
