"""A manifest's tables before they are checked: finding and reading them, `extends`, and overrides.

TOML is read within limits, since the standard parser's memory grows with the square of a key's parts.
"""

from __future__ import annotations

import itertools
import math
import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from oddflow._core.contract.component import Component
from oddflow._core.contract.kinds import SLOTS
from oddflow._core.contract.messages import ManifestError, suggest
from oddflow._core.manifest.checking import EXTENDS, Document, table_at
from oddflow._core.parameters import fields_of
from oddflow._core.registry import Registry

_SINGLE = ("source", "fuser", *SLOTS)
"""The tables that each set up one plugin."""
_NAMED = ("sources", "extractors", "detectors", "fusers", "sinks", "rules")

DEEPEST = 32
_MOST_BYTES = 8 * 2**20

# Text that is never closed runs to the end, so that nothing is scanned twice.
_TEXT_OR_COMMENT = re.compile(
    r'''"""(?:[^"\\]++|\\.|"(?!""))*+"{0,5}|"(?:[^"\\\n]++|\\.)*+"?|'''
    r"""'''(?:[^']++|'(?!''))*+'{0,5}|'[^'\n]*+'?|#[^\n]*+""",
    re.DOTALL,
)
_LONG_KEY = re.compile(rf"(?:\.[^.=,\n]*+){{{DEEPEST}}}")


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
            given = {
                field.alias: at
                for field in fields
                if (at := getattr(plugin, field.name)) is not field.default
            }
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
            names = " -> ".join(file.name for file in (*chain[chain.index(path) :], path))
            raise ManifestError(f"the files form a cycle: {names}.")
        if len(chain) == DEEPEST:
            raise ManifestError(f"more than {DEEPEST} files extend one another.")
        base = copied(read_toml(path))
    except ManifestError as error:
        raise ManifestError(f"{EXTENDS}: {error}") from error
    base, older = extended(base, path.parent, (*chain, path))
    inherited = _lay_over(drop_removed(base), document, "")
    folders = {key: at for key, at in older.items() if any(_within(key, kept) for kept in inherited)}
    for key in inherited:
        folders.setdefault(key, next((at for table, at in older.items() if _within(key, table)), path.parent))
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
            value[:] = [voter for voter in value if voter != name]


def _within(key: str, table: str) -> bool:
    return f"{key}.".startswith(f"{table}.")


def parse_toml(text: str) -> dict[str, Any]:
    """Raises `TOMLDecodeError` if it is not TOML, and `ManifestError` if it is beyond the limits."""
    bare = _TEXT_OR_COMMENT.sub("", text)
    if _LONG_KEY.search(bare):
        raise ManifestError(f"a dotted key has more than {DEEPEST} parts.")
    depths = itertools.accumulate(1 if bracket in "[{" else -1 for bracket in re.findall(r"[\[\]{}]", bare))
    if max(depths, default=0) > DEEPEST:
        raise ManifestError(f"lists or tables are nested more than {DEEPEST} deep.")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        raise
    except ValueError as error:
        raise ManifestError("a number has too many digits.") from error


def read_toml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            raw = file.read(_MOST_BYTES + 1)
        if len(raw) > _MOST_BYTES:
            raise ManifestError(f"it is larger than {_MOST_BYTES >> 20} MB. Is this the data?")
        return parse_toml(raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except ManifestError as error:
        raise ManifestError(f"{path}: {error}") from error
    except OSError as error:
        raise ManifestError(f"{path}: cannot be read ({error.strerror}).") from error
    except UnicodeDecodeError as error:
        raise ManifestError(f"{path}: this is not UTF-8 text. Save it as UTF-8.") from error
    except tomllib.TOMLDecodeError as error:
        raise ManifestError(f"{path}: this is not valid TOML: {error}.") from error


def fits_toml(value: Any) -> bool:
    if isinstance(value, dict):
        return all(isinstance(key, str) and fits_toml(item) for key, item in value.items())
    if isinstance(value, list):
        return all(map(fits_toml, value))
    return math.isfinite(value) if isinstance(value, float) else isinstance(value, int | str)
