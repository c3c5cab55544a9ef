"""A manifest's tables before they are checked: finding them, `extends`, and overrides."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from oddflow._core.contract.component import Component
from oddflow._core.contract.errors import ManifestError, suggest
from oddflow._core.contract.kinds import SLOTS
from oddflow._core.manifest.checking import EXTENDS, Document, table_at
from oddflow._core.parameters import fields_of
from oddflow._core.registry import Registry
from oddflow._input.manifests.toml_text import DEEPEST, read_toml

_SINGLE = ("source", "fuser", *SLOTS)
"""The tables that each set up one plugin."""
_NAMED = ("sources", "extractors", "detectors", "fusers", "sinks", "rules")


def manifest_path(name: str, folder: Path = Path()) -> Path:
    """The file of that name, or else the preset."""
    try:
        is_file = (folder / name).is_file()
    except OSError:
        is_file = False
    return folder / name if is_file else preset_path(name)


def preset_path(name: str) -> Path:
    registry = Registry()
    if registry.plugins(name, "preset"):
        return Path(registry.find("preset", name).target)
    if name.endswith(".toml") or os.sep in name:
        raise ManifestError(f"{name}: no such manifest file. Check the path.")
    known = [plugin.name for plugin in registry.plugins(kind="preset")]
    raise ManifestError(f"{name}: no such manifest file or preset; {suggest(name, known)}")


def copied(value: Any, depth: int = 0) -> Any:
    """The tables and lists are copied, and what they hold is shared.

    Where `use` is an instance of a plugin, it stands for its class and its parameters.
    """
    if isinstance(value, Mapping | list) and depth > DEEPEST:
        raise ManifestError(f"lists or tables are nested more than {DEEPEST} deep.")
    if isinstance(value, Mapping):
        if isinstance(plugin := value.get("use"), Component):
            fields = fields_of(type(plugin))
            given = {one.alias: at for one in fields if (at := getattr(plugin, one.name)) is not one.default}
            value = {**given, **value, "use": type(plugin)}
        return {key: copied(item, depth + 1) for key, item in value.items()}
    return [copied(item, depth + 1) for item in value] if isinstance(value, list) else value


def extended(
    document: Document, folder: Path, chain: tuple[Path, ...] = ()
) -> tuple[Document, dict[str, Path]]:
    """The document laid over the one that it `extends`, and for each inherited key the folder it came from.

    `chain` holds the files that extend this one.
    """
    if EXTENDS not in document:
        return document, {}
    name = document.pop(EXTENDS)
    try:
        if not isinstance(name, str | os.PathLike):
            raise ManifestError(f"expected a preset's name or a file, not {name!r}.")
        path = manifest_path(os.fspath(name), folder).resolve()
        if path in chain:
            names = " -> ".join(one.name for one in (*chain[chain.index(path) :], path))
            raise ManifestError(f"the files form a cycle: {names}.")
        if len(chain) == DEEPEST:
            raise ManifestError(f"more than {DEEPEST} files extend one another.")
        base = copied(read_toml(path))
    except ManifestError as error:
        raise ManifestError(f"{EXTENDS}: {error}") from error
    base, older = extended(base, path.parent, (*chain, path))
    inherited = _lay_over(drop_removed(base), document, "")
    folders = {key: at for key, at in older.items() if any(_within(key, one) for one in inherited)}
    for key in inherited:
        folders.setdefault(key, next((at for one, at in older.items() if _within(key, one)), path.parent))
    return base, folders


def override(document: Document, key: str, value: Any) -> None:
    *parents, last = key.split(".")
    if len(parents) >= DEEPEST:
        raise ManifestError(f"a dotted key has more than {DEEPEST} parts.")
    for depth, parent in enumerate(parents):
        document = table_at(document.setdefault(parent, {}), ".".join(parents[: depth + 1]))
    document[last] = copied(value)


def drop_removed(document: Document) -> Document:
    """A table that is set to `false` is taken out, and a voter also from the stages that hear it."""
    for key in (*_SINGLE, "nodes"):
        if document.get(key) is False:
            del document[key]
    sections = {key: document[key] for key in _NAMED if isinstance(document.get(key), dict)}
    for key, section in sections.items():
        for name in [name for name, table in section.items() if table is False]:
            if key == "sinks":
                section[name] = {"enabled": False}
            else:
                del section[name]
            if key in ("detectors", "fusers"):
                hearing = [document.get(single) for single in ("fuser", *SLOTS)]
                for table in (*hearing, *sections.get("fusers", {}).values()):
                    _drop_voter(table, name)
    return document


def stage_tables(document: Document) -> Iterator[tuple[str, Document]]:
    """Each table that may set up a plugin, with its key."""
    yield from ((key, document[key]) for key in _SINGLE if key in document)
    if "fuser" in document.get("nodes", {}):
        yield "nodes.fuser", document["nodes"]["fuser"]
    for section in _NAMED:
        yield from ((f"{section}.{name}", table) for name, table in document.get(section, {}).items())


def _lay_over(base: Document, changes: Document, prefix: str) -> list[str]:
    """Changes `base`, and gives the keys that stay as they were. A table with another `use` starts anew."""
    kept = [f"{prefix}{name}" for name in base if name not in changes]
    for name, value in changes.items():
        old = base.get(name)
        if isinstance(old, dict) and isinstance(value, dict) and not is_other_plugin(old, value, name):
            kept += _lay_over(old, value, f"{prefix}{name}.")
        else:
            base[name] = value
    return kept


def is_other_plugin(old: Document, new: Document, name: str) -> bool:
    """Of two tables with this name. Where `[source]` names no plugin, its keys are for whichever comes."""
    if "use" not in new or ("use" not in old and name == "source"):
        return False
    if "use" not in old and name in _SINGLE:
        return new["use"] not in Registry().defaults(SLOTS.get(name, name))
    return bool(new["use"] != old.get("use", name))


def _drop_voter(table: Any, name: str) -> None:
    for value in table.values() if isinstance(table, dict) else ():
        if isinstance(value, dict):
            value.pop(name, None)
        elif isinstance(value, list):
            value[:] = [one for one in value if one != name]


def _within(key: str, table: str) -> bool:
    return f"{key}.".startswith(f"{table}.")
