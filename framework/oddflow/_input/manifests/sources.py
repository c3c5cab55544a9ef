"""`[sources.NAME]`: each is checked as a small manifest of its own, and one source joins them."""

from __future__ import annotations

import os
from collections.abc import Callable
from datetime import timedelta
from pathlib import Path
from typing import Any

import attrs

from oddflow._core.contract.component import param
from oddflow._core.contract.messages import ManifestError
from oddflow._core.manifest import SOURCE, Manifest, NamedSource, StageSpec
from oddflow._core.manifest.checking import Document, table_at
from oddflow._core.parameters import Folders, Reader, format_duration, keys_of
from oddflow._core.registry import Plugin
from oddflow._input.joined import ColumnsOf, JoinedOwnInputs, JoinedSources
from oddflow._input.manifests.resolved import source_table

Parse = Callable[[str, Folders, Document], Manifest]

_INHERITED = ("warmup", "seed", "bin", "lateness", "max_series", "forget_after", "disable", "nodes")


@attrs.frozen
class SourceKeys:
    """The keys of `[sources.NAME]`, beside `use` and the source's own parameters."""

    input: Any = param(None, "A path or a URL, or a list of paths. Default: the command's input.")
    bin: timedelta | None = param(None, "The width of its bins. Default: the manifest's `bin`.")
    lateness: timedelta | None = param(None, "Default: the manifest's `lateness`.")
    time: str | None = param(None, "The column of times, if it is not found by itself.")
    label: str | None = param(None, "The column of labels.")


def with_named_sources(manifest: Manifest, parse: Parse) -> Manifest:
    """The extractors of records or images move into their sources, and a source's name becomes an input."""
    tables = table_at(manifest.document.get("sources", {}), "sources")
    if not tables:
        return manifest
    if manifest.document.get(SOURCE):
        raise ManifestError("sources: give either [source] or [sources.NAME], not both.")
    for spec in manifest.table_makers:
        if len(spec.inputs) != 1 or spec.inputs[0] not in tables:
            raise ManifestError(
                f"{spec.key}.input: name the one source that it reads: {' or '.join(tables)}."
            )
    taken = {SOURCE, *(spec.name for spec in (*manifest.extractors, *manifest.detectors))}
    for name in tables:
        if name in taken or "@" in name:
            raise ManifestError(f"sources.{name}: choose a name that no stage has, with no @ in it.")
    sources = tuple(_named(manifest, name, parse) for name in tables)
    widths = {named.key: named.manifest.settings.bin or timedelta(0) for named in sources}
    narrowest = min(widths.values())
    for key, width in widths.items():
        if width % narrowest:
            raise ManifestError(
                f"{key}.bin: it must be a multiple of the narrowest, {format_duration(narrowest)}."
            )

    read = {
        name
        for spec in (*manifest.extractors, *manifest.detectors)
        if spec not in manifest.table_makers
        for name in spec.inputs
    }
    parts = {suffix: (suffix,) for named in sources for suffix in named.suffixes} | {
        named.name: named.suffixes for named in sources
    }
    selections = [
        StageSpec(
            f"columns of {name}",
            name,
            Plugin("columns", "extractor", ColumnsOf),
            {"suffixes": suffixes},
            implied=True,
        )
        for name, suffixes in parts.items()
        if name in read
    ]
    unserved = tuple(
        spec.key for spec in manifest.detectors if getattr(spec.plugin.target, "takes", "") == "records"
    )
    identity = {
        named.name: [
            named.manifest.settings.bin,
            source_table(named.manifest),
            named.manifest.document["extractors"],
        ]
        for named in sources
    }
    joining = JoinedSources if any(named.takes_given_input for named in sources) else JoinedOwnInputs
    return attrs.evolve(
        manifest,
        sources=sources,
        source=StageSpec(
            SOURCE,
            SOURCE,
            Plugin("sources", "source", joining),
            {"sources": sources, "identity": identity, "unserved": unserved},
            implied=True,
        ),
        settings=attrs.evolve(manifest.settings, bin=narrowest),
        extractors=(
            *selections,
            *(spec for spec in manifest.extractors if spec not in manifest.table_makers),
        ),
    )


def _named(manifest: Manifest, name: str, parse: Parse) -> NamedSource:
    key, whole, folders = f"sources.{name}", manifest.document, manifest.folders
    table = table_at(whole["sources"][name], key)
    given = {setting: value for setting, value in table.items() if setting in keys_of(SourceKeys)}
    keys = SourceKeys(**Reader(folders).read(SourceKeys, given, key))
    document = {setting: whole[setting] for setting in _INHERITED if setting in whole}
    document |= {setting: given[setting] for setting in _INHERITED if setting in given}
    if document.get("bin") is None:
        raise ManifestError(
            f'{key}.bin: sources are joined bin by bin. Give one here or at the top, such as "5m".'
        )
    document[SOURCE] = {setting: value for setting, value in table.items() if setting not in given}
    document["extractors"] = {
        spec.name: {**whole["extractors"][spec.name], "input": SOURCE}
        for spec in manifest.table_makers
        if spec.inputs == (name,)
    }
    moved = {f"{SOURCE}.{setting}": folders.of(f"{key}.{setting}") for setting in table}
    try:
        own = parse(
            f"{manifest.name}, {key}", Folders(folders.manifest, moved | dict(folders.by_key)), document
        )
    except ManifestError as error:
        text = str(error)
        raise ManifestError(
            key + text.removeprefix(SOURCE) if text.startswith(SOURCE) else f"{key}: {text}"
        ) from error
    return NamedSource(name, own, _located(keys.input, folders.of(f"{key}.input")), keys.time, keys.label)


def _located(given: Any, folder: Path) -> Any:
    """Paths become absolute. A URL, or data from Python, stays as it is."""
    if isinstance(given, list | tuple):
        return [_located(item, folder) for item in given]
    if isinstance(given, str | os.PathLike) and given != "-" and "://" not in os.fspath(given):
        return str((folder / Path(given).expanduser()).absolute())
    return given
