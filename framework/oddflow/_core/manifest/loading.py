"""From a file, a preset's name or a dict to a checked `Manifest`."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from datetime import timedelta
from pathlib import Path
from typing import Any

import attrs

from oddflow._core.contract.errors import ManifestError, suggest
from oddflow._core.contract.kinds import SLOTS, Detector
from oddflow._core.contract.secrets import hide_secrets_in
from oddflow._core.manifest.documents import (
    EXTENDS,
    copied,
    drop_removed,
    extended,
    is_other_plugin,
    manifest_path,
    override,
    preset_path,
    table_at,
)
from oddflow._core.manifest.model import SOURCE, Manifest, Nodes, Settings, StageSpec
from oddflow._core.manifest.requirements import check_requirements
from oddflow._core.manifest.rules import Rule
from oddflow._core.manifest.sources import with_named_sources
from oddflow._core.manifest.toml_text import read_toml
from oddflow._core.manifest.wiring import checked_wiring
from oddflow._core.parameters import Folders, Reader, keys_of, variable_keys
from oddflow._core.registry import Plugin, Registry, checked, kind_of, load_local

ManifestLike = str | os.PathLike[str] | Mapping[str, Any] | type[Detector] | Detector

DEFAULT_PRESET = "default"
TABLES = (
    "source",
    "sources",
    "extractors",
    "detectors",
    "fusers",
    "fuser",
    *SLOTS,
    "sinks",
    "nodes",
    "rules",
)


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
        manifest = _Parser(name, folders, document).manifest()
    except ManifestError as error:
        raise ManifestError(f"{name}: {error}") from error
    added = [
        f"{name} has no [{spec.key}], so it is added beside {', '.join(sorted(before))}. "
        "To run it alone, give another manifest."
        for spec in manifest.detectors
        if before and spec.name not in before
    ]
    return attrs.evolve(manifest, warnings=(*manifest.warnings, *added))


def default_sinks(manifest: Manifest) -> list[StageSpec]:
    """The file sinks that the manifest neither sets up itself nor switches off."""
    named = {*manifest.document.get("sinks", {}), *(sink.plugin.name for sink in manifest.sinks)}
    return [
        StageSpec(f"sinks.{name}", name, manifest.registry.find("sink", name), {})
        for name in manifest.registry.defaults("sink")
        if name not in named
        and all(plugin.status != "disabled" for plugin in manifest.registry.plugins(name))
    ]


def stage_spec(manifest: Manifest, kind: str, key: str, name: str, table: Mapping[str, Any]) -> StageSpec:
    """Check a stage that could be named only once the input was seen."""
    try:
        return _Stages(manifest.folders, manifest.registry).read(kind, key, name, table)
    except ManifestError as error:
        raise ManifestError(f"{manifest.name}: {error}") from error


class _Stages:
    """Checks the table of one stage."""

    def __init__(self, folders: Folders, registry: Registry) -> None:
        self._folders = folders
        self._registry = registry
        self._reader = Reader(folders)

    def read(self, kind: str, key: str, name: str, table: Any) -> StageSpec:
        use = table_at(table, key).get("use", name)
        try:
            plugin = self._plugin(kind, use, self._folders.of(f"{key}.use"))
        except ManifestError as error:
            raise ManifestError(f"{key}{'.use' * ('use' in table)}: {error}") from error
        reserved = {"extractor": ("input",), "detector": ("input",), "sink": ("enabled",)}.get(kind, ())
        if kind == "fuser" and key != "nodes.fuser" and "input" not in keys_of(plugin.target):
            reserved = ("input",)
        parameters = self._reader.read(plugin.target, table, key, also=("use", *reserved))
        inputs = table.get("input", SOURCE) if "input" in reserved else SOURCE
        inputs = [inputs] if isinstance(inputs, str) else inputs
        if not (isinstance(inputs, list | tuple) and inputs and all(isinstance(one, str) for one in inputs)):
            wanted = "a detector's or a fuser's" if kind == "fuser" else "an extractor's"
            raise ManifestError(f"{key}.input: expected {wanted} name or a list of them, not {inputs!r}.")
        variables = {one: table[one] for one in variable_keys(plugin.target) if one in table}
        spec = StageSpec(key, name, plugin, parameters, tuple(dict.fromkeys(inputs)), variables)
        try:
            spec.build()
        except (ValueError, TypeError, ManifestError) as error:
            hide_secrets_in(error)
            raise ManifestError(f"{key}: {error.args[0] if error.args else error}") from error
        return spec

    def _plugin(self, kind: str, use: Any, folder: Path) -> Plugin:
        if isinstance(use, type):
            plugin = checked(Plugin(use.__name__, kind, use))
        elif not isinstance(use, str):
            raise ManifestError(f"expected a plugin's name, not {use!r}.")
        elif local := re.fullmatch(r"(.+\.py):(\w+)", use):
            path = folder / local[1]
            plugin = checked(Plugin(f"{path}:{local[2]}", kind, load_local(path, local[2])))
        elif use.endswith(".py"):
            raise ManifestError(f'name the class too, as in "{use}:MyClass".')
        else:
            return self._registry.find(kind, use)
        if plugin.status != "ok":
            raise ManifestError(f"{plugin.name} cannot be used: {plugin.reason}")
        return plugin


class _Parser:
    def __init__(self, name: str, folders: Folders, document: dict[str, Any]) -> None:
        self._name, self._folders, self._document = name, folders, document
        self._reader = Reader(folders)
        if EXTENDS in document:
            raise ManifestError(f"{EXTENDS}: it cannot be overridden. Give that manifest itself instead.")
        self._settings = Settings(**self._reader.read(Settings, document, "", also=(EXTENDS, *TABLES)))
        for key in ("bin", "accept_after", "forget_after"):
            if getattr(self._settings, key) == timedelta(0):
                raise ManifestError(f"{key}: must be longer than 0.")
        check_requirements(self._settings.requires)
        self._registry = Registry(self._settings.disable)
        self._stages = _Stages(folders, self._registry)

    def manifest(self) -> Manifest:
        document = self._document
        source = table_at(document.get("source", {}), "source")
        nodes = self._nodes() if "nodes" in document else None
        manifest = Manifest(
            name=self._name,
            folders=self._folders,
            document=document,
            registry=self._registry,
            settings=self._settings,
            source=self._stages.read("source", "source", SOURCE, source) if "use" in source else None,
            extractors=self._section("extractor"),
            detectors=self._section("detector"),
            fusers=self._section("fuser"),
            fuser=self._defaulted("fuser", "fuser", document["fuser"]) if "fuser" in document else None,
            slots={
                key: self._defaulted(kind, key, document.get(key, {}))
                for key, kind in SLOTS.items()
                if document.get("detectors") or key in document
            },
            sinks=self._section("sink"),
            rules=self._rules(),
            nodes=nodes,
            node_fuser=self._defaulted("fuser", "nodes.fuser", document["nodes"].get("fuser", {}))
            if nodes
            else None,
        )
        if manifest.source is None:
            self._check_source_keys(source)
        return checked_wiring(with_named_sources(manifest, lambda *parts: _Parser(*parts).manifest()))

    def _section(self, kind: str) -> tuple[StageSpec, ...]:
        specs = []
        for name, table in table_at(self._document.get(f"{kind}s", {}), f"{kind}s").items():
            key = f"{kind}s.{name}"
            enabled = table_at(table, key).get("enabled", True) if kind == "sink" else True
            if not isinstance(enabled, bool):
                raise ManifestError(f"{key}.enabled: expected true or false, not {enabled!r}.")
            if kind == "fuser" and not self._registry.plugins(name, kind):
                table = self._with_use(kind, key, table)
            if enabled:
                specs.append(self._stages.read(kind, key, name, table))
        return tuple(specs)

    def _defaulted(self, kind: str, key: str, table: Any) -> StageSpec:
        return self._stages.read(kind, key, key, self._with_use(kind, key, table))

    def _with_use(self, kind: str, key: str, table: Any) -> dict[str, Any]:
        """A table that names no plugin is for its kind's default."""
        if "use" in table_at(table, key):
            return table
        try:
            return {"use": self._registry.default(kind)} | table
        except ManifestError as error:
            raise ManifestError(f"{key}: {error}") from error

    def _rules(self) -> dict[str, Rule]:
        rules = {}
        for name, table in table_at(self._document.get("rules", {}), "rules").items():
            key = f"rules.{name}"
            try:
                rules[name] = Rule(**self._reader.read(Rule, table_at(table, key), key))
            except ValueError as error:
                raise ManifestError(f"{key}.{error}") from error
        return rules

    def _nodes(self) -> Nodes:
        nodes = Nodes(
            **self._reader.read(Nodes, table_at(self._document["nodes"], "nodes"), "nodes", ["fuser"])
        )
        if nodes.pattern is not None:
            if nodes.groups:
                raise ManifestError("nodes.pattern: give either `pattern` or `groups`, not both.")
            try:
                groups = re.compile(nodes.pattern).groups
            except re.error as error:
                raise ManifestError(f"nodes.pattern: not a regular expression ({error}).") from error
            if not groups:
                raise ManifestError('nodes.pattern: put the node\'s name in brackets, as in "^(.*)>".')
        return nodes

    def _check_source_keys(self, table: dict[str, Any]) -> None:
        """With no `use` the input picks the source, so for now it is enough that some source fits."""
        if not table:
            return
        keys = {plugin.name: keys_of(plugin.target) for plugin in self._registry.usable("source")}
        for key in table:
            if not any(key in known for known in keys.values()):
                raise ManifestError(
                    f"source.{key}: unknown key; {suggest(key, {'use'}.union(*keys.values()))}"
                )
        failures = []
        for name in sorted(keys, key=lambda name: len(table.keys() - keys[name])):
            try:
                self._stages.read("source", "source", SOURCE, table | {"use": name})
            except ManifestError as error:
                failures.append(error)
            else:
                return
        raise failures[0]
