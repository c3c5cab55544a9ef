"""`oddflow init`, and `oddflow validate` with its drawing of a manifest's wiring."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import click

from oddflow._api.commands import logging_journal
from oddflow._cli.options import set_option
from oddflow._cli.terminal import show
from oddflow._core.manifest import SOURCE, Manifest, StageSpec
from oddflow._core.parameters import format_duration
from oddflow._input.descriptions import described
from oddflow._input.manifests.documents import preset_path
from oddflow._input.manifests.loading import DEFAULT_PRESET, load_manifest
from oddflow._service.job import announce, require_detectors


@click.command("init")
@click.argument("preset", default=DEFAULT_PRESET)
def init(preset: str) -> None:
    """Print a preset's manifest, to save and edit.

    `oddflow plugins` lists the presets.
    """
    click.echo(preset_path(preset).read_bytes(), nl=False)


@click.command("validate")
@click.argument("manifest")
@set_option()
def validate(manifest: str, overrides: dict[str, Any]) -> None:
    """Check a manifest without reading any data, and draw its wiring.

    A manifest that names a class in a Python file runs that file.
    """
    loaded = described(load_manifest(manifest, overrides))
    require_detectors(loaded)
    announce(loaded, logging_journal())
    show(f"{manifest} is valid.")
    show()
    for line in draw_wiring(loaded):
        show(line)


def draw_wiring(manifest: Manifest) -> list[str]:
    """A tree from the source to the sinks. A stage with several inputs is drawn under the last of them, and
    an arrow points to it from the others."""
    titles, inputs = {}, {}
    for key, title, reads in _vertices(manifest):
        titles[key], inputs[key] = title, reads
    readers = {key: [other for other in inputs if key in inputs[other]] for key in titles}
    reached: set[str] = set()

    def lines(key: str, first: str, later: str) -> Iterator[str]:
        reached.add(key)
        yield first + titles[key]
        for at, reader in enumerate(readers[key], 1):
            fork, trunk = ("└─", "   ") if at == len(readers[key]) else ("├─", "│  ")
            if reader not in reached and reached.issuperset(inputs[reader]):
                yield from lines(reader, f"{later}{fork} ", later + trunk)
            else:
                yield f"{later}{fork}▶ {reader}"

    return [line for key in titles if not inputs[key] for line in lines(key, "", "")]


def _vertices(manifest: Manifest) -> Iterator[tuple[str, str, list[str]]]:
    """Each one's key, its line, and the keys of its inputs."""
    voters = {spec.name: spec.key for spec in (*manifest.detectors, *manifest.fusers)}
    rows = {name: [key] for name, key in voters.items()}
    rows[SOURCE] = [named.key for named in manifest.sources] or [SOURCE]
    if not manifest.sources:
        yield SOURCE, _title(manifest.source) if manifest.source else f"{SOURCE} (as the input needs)", []
    for named in manifest.sources:
        source, width = named.manifest.source, named.manifest.settings.bin
        assert width is not None
        facts = [source.plugin.name] if source else []
        yield named.key, f"{named.key} ({', '.join([*facts, f'bins of {format_duration(width)}'])})", []
        rows[named.name] = [named.key]
        for spec in named.manifest.extractors:
            rows[spec.name] = [spec.key]
            yield spec.key, _title(spec), [named.key]
    extractors = [spec for spec in manifest.extractors if not spec.implied]
    rows |= {spec.name: [spec.key] for spec in extractors}
    for spec in (*extractors, *manifest.detectors):
        yield spec.key, _title(spec), [key for name in spec.inputs for key in rows[name]]
    for spec in manifest.record_detectors:
        yield spec.key, f"{_title(spec)}, if there are records: incidents of hosts", rows[SOURCE]
    for spec in manifest.unvoting_detectors:
        yield spec.key, f"{_title(spec)}, with no vote", rows[SOURCE]
    for spec in manifest.fusers:
        yield spec.key, _title(spec), [voters[name] for name in spec.inputs]
    last = [voters[name] for name in manifest.deciding]
    for stage in filter(None, (manifest.fuser, manifest.node_fuser, *manifest.slots.values())):
        yield stage.key, _title(stage), last
        last = [stage.key]
    for spec in manifest.sinks:
        yield spec.key, _title(spec), last


def _title(spec: StageSpec) -> str:
    return spec.key if spec.plugin.name == spec.name else f"{spec.key} ({spec.plugin.name})"
