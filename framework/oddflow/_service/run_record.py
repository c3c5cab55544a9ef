"""The record of a run, beside its output: the resolved manifest, the versions, and how to repeat it."""

from __future__ import annotations

import contextlib
import hashlib
import itertools
import json
import os
import platform
import re
import shlex
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from oddflow._core.contract.messages import InputError
from oddflow._core.manifest import Manifest, StageSpec
from oddflow._core.manifest.checking import Document
from oddflow._core.registry import kind_of
from oddflow._input.inputs import Input
from oddflow._input.manifests.documents import fits_toml, stage_tables
from oddflow._input.manifests.resolved import nameable, resolved_document

_HEADER = "# The resolved manifest of the run in this folder. The next run replaces it unless you edit it.\n"
_FORMAT = "oddflow-run-1"
_LIBRARIES = ("numpy", "scipy", "numba", "polars", "scikit-learn", "statsmodels", "hmmlearn")


def write_record(
    manifest: Manifest,
    directory: Path,
    inputs: Sequence[Input],
    time: str | None,
    label: str | None,
    follow: bool = False,
    obstacles: Sequence[str] = (),
) -> None:
    """Write `manifest.toml` and `run.json`. `manifest` is wired to its source.

    A file of either name that the user wrote or edited is kept, and the record takes a numbered name.
    `obstacles` are reasons why no command repeats the run.
    """
    import tomli_w

    assert manifest.source is not None
    inputs = inputs if manifest.source.plugin.target.needs_input else ()
    obstacles = [*obstacles, *(f"{input.name} was in memory" for input in inputs if input.data is not None)]
    body = tomli_w.dumps(_written(manifest, obstacles)).encode("utf-8", "backslashreplace")
    try:
        path = _place(directory / "manifest.toml", _is_sealed)
        path.write_bytes(_seal(body) + body)
        record = {
            "format": _FORMAT,
            "command": None if obstacles else _command(path, inputs, time, label, follow),
            "not_repeatable_because": obstacles,
            "manifest": path.name,
            "resolved_from": manifest.name,
            "inputs": [_describe_input(input) for input in inputs],
            "options": {"time": time, "label": label},
            "plugins": {spec.key: _describe_plugin(spec) for spec in manifest.stages() if not spec.implied},
            "versions": versions_of(manifest),
        }
        _place(directory / "run.json", _is_record).write_text(json.dumps(record, indent=2) + "\n", "utf-8")
    except OSError as error:
        raise InputError(f"{directory}: the run's record cannot be written ({error.strerror}).") from error


def _written(manifest: Manifest, obstacles: list[str]) -> Document:
    """The resolved manifest as TOML can hold it. What it cannot joins `obstacles`."""
    document = resolved_document(manifest)
    for key, table in stage_tables(document):
        if isinstance(cls := table.get("use"), type):
            installed = (
                plugin.name for plugin in manifest.registry.usable(kind_of(cls)) if plugin.target is cls
            )
            if (use := next(installed, None) or nameable(cls)) is None:
                obstacles.append(f"{key} is a class that a manifest cannot name")
            table["use"] = use or cls.__name__
        for name in [name for name, value in table.items() if not fits_toml(value)]:
            obstacles.append(f"{key}.{name} has a value that a manifest cannot hold")
            del table[name]
    return document


def _command(
    manifest: Path, inputs: Sequence[Input], time: str | None, label: str | None, follow: bool
) -> str:
    verb = (
        "watch" if any(input.url and (follow or input.url.startswith("udp:")) for input in inputs) else "run"
    )
    options = [f"--{name}={value}" for name, value in (("time", time), ("label", label)) if value is not None]
    folder = manifest.parent.resolve()
    files = ["-m", str(folder / manifest.name), "-o", f"{folder}-again"]
    return shlex.join(["oddflow", verb, *map(_argument, inputs), *options, *files])


def _argument(input: Input) -> str:
    return input.url or ("-" if input.path is None else str(input.path.absolute()))


def _describe_input(input: Input) -> dict[str, Any]:
    if input.path is None:
        return {"name": input.name}
    size = {"bytes": input.path.stat().st_size} if input.path.is_file() else {}
    return {"name": _argument(input), **size}


def _describe_plugin(spec: StageSpec) -> dict[str, str]:
    plugin = spec.plugin
    if plugin.distribution:
        return {"use": plugin.name, "distribution": plugin.distribution, "version": plugin.version}
    file = getattr(sys.modules.get(plugin.target.__module__), "__file__", None)
    if file is None or not Path(file).is_file():
        return {"use": plugin.name}
    return {"use": plugin.name, "sha256": hashlib.sha256(Path(file).read_bytes()).hexdigest()}


def versions_of(manifest: Manifest) -> dict[str, str]:
    """Of oddflow, of the libraries that compute, and of other packages' plugins with what they require."""
    from importlib import metadata

    def names() -> Iterator[str]:
        yield from ("oddflow", *_LIBRARIES)
        for other in sorted({spec.plugin.distribution for spec in manifest.stages()} - {"", "oddflow"}):
            yield other
            with contextlib.suppress(metadata.PackageNotFoundError):
                needs = [text for text in metadata.requires(other) or () if "extra" not in text.split()]
                yield from (re.split(r"[^\w.-]", text)[0] for text in needs)

    versions = {"python": platform.python_version()}
    for name in dict.fromkeys(names()):
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions


def _place(wanted: Path, is_ours: Callable[[bytes], bool]) -> Path:
    """The first of `wanted` and its numbered variants that is free or holds an earlier record."""
    numbered = (wanted.with_stem(f"{wanted.stem}-{number}") for number in itertools.count(2))
    return next(
        path
        for path in itertools.chain([wanted], numbered)
        if not os.path.lexists(path) or (path.is_file() and is_ours(path.read_bytes()))
    )


def _seal(body: bytes) -> bytes:
    return f"{_HEADER}# checksum {hashlib.sha256(body).hexdigest()[:16]}\n\n".encode()


def _is_sealed(text: bytes) -> bool:
    head, gap, body = text.partition(b"\n\n")
    return head + gap == _seal(body)


def _is_record(text: bytes) -> bool:
    return f'"format": "{_FORMAT}"'.encode() in text[:100]
