"""Checks a manifest's tables one by one. `wiring` then checks that they fit together."""

from __future__ import annotations

import re
from collections.abc import Mapping
from datetime import timedelta
from pathlib import Path
from typing import Any

from oddflow._core.contract.kinds import SLOTS
from oddflow._core.contract.messages import ManifestError, hide_secrets_in
from oddflow._core.manifest import SOURCE, Manifest, Nodes, Settings, StageSpec
from oddflow._core.parameters import Folders, Reader, keys_of, variable_keys
from oddflow._core.registry import Plugin, Registry, checked, load_local

Document = dict[str, Any]

EXTENDS = "extends"
TABLES = (
    "source",
    "sources",
    "extractors",
    "detectors",
    "fusers",
    "fuser",
    "sinks",
    "nodes",
    "rules",
    *SLOTS,
)


def read_settings(folders: Folders, document: Document) -> Settings:
    settings = Settings(**Reader(folders).read(Settings, document, "", also=(EXTENDS, *TABLES)))
    for key in ("bin", "accept_after", "forget_after"):
        if getattr(settings, key) == timedelta(0):
            raise ManifestError(f"{key}: must be longer than 0.")
    return settings


def read_stages(name: str, folders: Folders, document: Document, settings: Settings) -> Manifest:
    return _Parser(name, folders, document, settings).manifest()


def table_at(value: Any, key: str) -> Document:
    if not isinstance(value, dict):
        raise ManifestError(f"{key}: expected a table, written [{key}], not {value!r}.")
    return value


def stage_spec(manifest: Manifest, kind: str, key: str, name: str, table: Mapping[str, Any]) -> StageSpec:
    """Check a stage that could be named only once the input was seen."""
    try:
        return StageReader(manifest.folders, manifest.registry).read(kind, key, name, table)
    except ManifestError as error:
        raise ManifestError(f"{manifest.name}: {error}") from error


class StageReader:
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
        if not (
            isinstance(inputs, list | tuple) and inputs and all(isinstance(item, str) for item in inputs)
        ):
            wanted = "a detector's or a fuser's" if kind == "fuser" else "an extractor's"
            raise ManifestError(f"{key}.input: expected {wanted} name or a list of them, not {inputs!r}.")
        variables = {naming: table[naming] for naming in variable_keys(plugin.target) if naming in table}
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
    def __init__(self, name: str, folders: Folders, document: Document, settings: Settings) -> None:
        self._name, self._folders, self._document, self._settings = name, folders, document, settings
        self._reader = Reader(folders)
        self._registry = Registry(self._settings.disable)
        self._stages = StageReader(folders, self._registry)

    def manifest(self) -> Manifest:
        document = self._document
        source = table_at(document.get("source", {}), "source")
        nodes = self._nodes() if "nodes" in document else None
        return Manifest(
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
            nodes=nodes,
            node_fuser=self._defaulted("fuser", "nodes.fuser", document["nodes"].get("fuser", {}))
            if nodes
            else None,
        )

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
