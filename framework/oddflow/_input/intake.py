"""Picks the source for a run's inputs, and reads them through it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from datetime import timedelta

import attrs

from oddflow._core.blame import blame, blaming
from oddflow._core.contract.messages import InputError, Journal, ManifestError, OddflowError
from oddflow._core.manifest import SOURCE, Manifest, StageSpec
from oddflow._core.manifest.checking import stage_spec
from oddflow._core.manifest.wiring import check_forms, reading_from, row_readers
from oddflow._core.parameters import keys_of
from oddflow._input.inputs import Input, Request

_SURE = 0.5
_DEFAULT_BIN = timedelta(minutes=1)


def with_source(manifest: Manifest, inputs: Sequence[Input]) -> Manifest:
    """The manifest, wired to the source that it names or that recognises the inputs."""
    source = manifest.source
    if not inputs and (source is None or source.plugin.target.needs_input):
        raise InputError("There is no input. Name a file, or - for standard input.")
    if source is None:
        names = [recognised(manifest, input) for input in inputs]
        for input, name in zip(inputs, names, strict=True):
            if name != names[0]:
                raise InputError(
                    f"{input.name}: it is for the source {name!r}, but {inputs[0].name} is for {names[0]!r}. "
                    "Run them apart."
                )
        source = source_called(manifest, names[0])
    elif inputs and not source.plugin.target.needs_input:
        raise ManifestError(
            f"{manifest.name}: source.use: {source.plugin.name!r} reads no input. Remove one of them."
        )
    return wired_to(manifest, source)


def wired_to(manifest: Manifest, source: StageSpec) -> Manifest:
    """The manifest joined to its source. Stages that want rows of records or images get them from the
    source's default extractor."""
    manifest = attrs.evolve(manifest, source=source)
    try:
        check_forms(manifest)
    except ManifestError as error:
        raise ManifestError(f"{manifest.name}: {error}") from error
    gives = source.plugin.target.gives
    if gives != "records":
        for spec in () if manifest.detectors else manifest.record_detectors:
            raise ManifestError(
                f"{manifest.name}: {spec.key}: it takes records of flows or packets, but the source "
                f"({source.plugin.name}) gives {gives}. Change the input or the detector."
            )
        manifest = attrs.evolve(manifest, record_detectors=())
    if gives == "records" and manifest.settings.bin is None:
        manifest = attrs.evolve(manifest, settings=attrs.evolve(manifest.settings, bin=_DEFAULT_BIN))
    if gives == "rows" or ((manifest.extractors or manifest.detectors) and not row_readers(manifest)):
        return manifest

    plugin = manifest.registry.find("extractor", source.plugin.target.default_extractor or "")
    name = plugin.name
    while name in {spec.name for spec in manifest.extractors}:
        name += "'"
    manifest = reading_from(manifest, (name,))
    maker = StageSpec(f"extractors.{name}", name, plugin, {})
    return attrs.evolve(manifest, extractors=(maker, *manifest.extractors))


def source_called(manifest: Manifest, name: str) -> StageSpec:
    """That source, with the parameters of the manifest's `[source]`."""
    return stage_spec(manifest, "source", SOURCE, SOURCE, {**manifest.document.get(SOURCE, {}), "use": name})


def recognised(manifest: Manifest, input: Input) -> str:
    """The name of the source that is surest of this input."""
    if (
        input.data is None
        and input.url is None
        and not (input.path and input.path.is_dir())
        and not input.head
    ):
        raise InputError(f"{input.name}: it is empty.")
    confidence, fitting = {}, []
    keys = manifest.document.get(SOURCE, {}).keys() - {"use"}
    for plugin in manifest.registry.usable("source"):
        try:
            confidence[plugin.name] = float(plugin.target.recognise(input))
        except OddflowError:
            raise
        except Exception:  # A faulty source stops only the manifests that name it.
            continue
        if keys and keys <= keys_of(plugin.target):
            fitting.append(plugin.name)
    # Keys that only one source has say more than a guess from the content.
    if len(fitting) == 1 and max(confidence.values()) < _SURE:
        return fitting[0]
    best = max(confidence, key=confidence.__getitem__, default=None)
    if best is None or confidence[best] <= 0:
        raise InputError(
            f"{input.name}: no installed source recognises it. Name one under [source] with `use`; "
            "`oddflow plugins` lists them."
        )
    return best


class Intake:
    """A manifest's source, and how it is asked to read."""

    def __init__(self, manifest: Manifest, journal: Journal, time: str | None, label: str | None) -> None:
        assert manifest.source is not None
        key = manifest.nodes.key if manifest.nodes else None
        self.request = Request(time, label, key, manifest.settings.bin, more=True)
        self.source = manifest.source.build(journal)
        with blaming(SOURCE):
            self.source.start(manifest.setup(manifest.source))

    def items(self, input: Input) -> Iterator[object]:
        """What the source yields for one input."""
        try:
            yield from self.source.read(input, self.request)
        except InputError:
            raise
        except Exception as error:
            raise blame(SOURCE, error) from error

    def flush(self) -> list[object]:
        """The stream has ended: what the source has kept back."""
        with blaming(SOURCE):
            return list(self.source.flush())
