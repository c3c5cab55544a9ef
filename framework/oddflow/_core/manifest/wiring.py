"""Whether a manifest's stages fit together, come to one decision, and fit the source."""

from __future__ import annotations

import graphlib
from collections.abc import Mapping
from pathlib import Path

import attrs

from oddflow._core.answers import ScoreInput
from oddflow._core.blame import blaming
from oddflow._core.contract.kinds import Extractor, defines_fit
from oddflow._core.contract.messages import ManifestError, suggest
from oddflow._core.manifest import SOURCE, Manifest, StageSpec
from oddflow._core.parameters import public_fields
from oddflow._core.registry import Plugin


def checked_wiring(manifest: Manifest) -> Manifest:
    """The manifest with its extractors in running order, less those that serve nothing."""
    manifest = _with_makers_read(_with_record_detectors_apart(_with_unvoting_apart(manifest)))
    extractors = {spec.name: spec for spec in manifest.extractors}
    if SOURCE in extractors:
        raise ManifestError(f"extractors.{SOURCE}: that name is the source's. Choose another and set `use`.")
    extractors |= _score_inputs(manifest)
    for spec in (*manifest.extractors, *manifest.detectors, *manifest.record_detectors):
        _check_inputs(spec, extractors, manifest)
    order = running_order(extractors)

    read = {name for spec in manifest.detectors for name in spec.inputs} or set(extractors)
    read |= {name for name, spec in extractors.items() if _takes(spec) == "rows" and _explains(spec)}
    for name in reversed(order):
        if name in read and name != SOURCE:
            read.update(extractors[name].inputs)
    warnings = [
        f'{spec.key} is not run, because nothing reads it. Give a detector input = "{name}".'
        for name, spec in extractors.items()
        if name not in read and not spec.implied
    ] + [
        f"{spec.key} adds nothing to incidents here, because with [nodes] each node has its own."
        for spec in extractors.values()
        if manifest.nodes is not None and _takes(spec) == "rows" and _explains(spec)
    ]
    running = tuple(extractors[name] for name in order if name in read and name != SOURCE)
    manifest = attrs.evolve(manifest, extractors=running, warnings=tuple(warnings))
    check_forms(manifest)
    _check_warmup(manifest)
    return checked_voting(manifest)


def _with_unvoting_apart(manifest: Manifest) -> Manifest:
    """Where there are only such detectors, they vote after all: something must score the rows."""
    voters = tuple(spec for spec in manifest.detectors if spec.plugin.target.votes or _takes(spec) != "rows")
    if not voters:
        return manifest
    apart = tuple(spec for spec in manifest.detectors if spec not in voters)
    for spec in apart:
        if defines_fit(plugin := spec.build()) or plugin.delay != 0 or spec.inputs != (SOURCE,):
            raise ManifestError(f"{spec.key}: it has no vote, so it can have no `fit`, `delay` or `input`.")
    return attrs.evolve(manifest, detectors=voters, unvoting_detectors=manifest.unvoting_detectors + apart)


def _with_record_detectors_apart(manifest: Manifest) -> Manifest:
    apart = tuple(spec for spec in manifest.detectors if _takes(spec) == "records")
    voters = tuple(spec for spec in manifest.detectors if spec not in apart)
    return attrs.evolve(manifest, detectors=voters, record_detectors=manifest.record_detectors + apart)


def _with_makers_read(manifest: Manifest) -> Manifest:
    """Extractors of records or images that no stage names take the place of the source's default one."""
    named = {name for spec in (*manifest.extractors, *manifest.detectors) for name in spec.inputs}
    unread = tuple(spec.name for spec in manifest.table_makers if spec.name not in named)
    return reading_from(manifest, unread) if unread else manifest


def reading_from(manifest: Manifest, makers: tuple[str, ...]) -> Manifest:
    """The manifest in which the stages that want rows of the source read these extractors."""
    readers = row_readers(manifest)

    def rewired(spec: StageSpec) -> StageSpec:
        inputs = tuple(name for read in spec.inputs for name in (makers if read == SOURCE else (read,)))
        return attrs.evolve(spec, inputs=inputs) if spec in readers else spec

    return attrs.evolve(
        manifest,
        extractors=tuple(map(rewired, manifest.extractors)),
        detectors=tuple(map(rewired, manifest.detectors)),
    )


def _score_inputs(manifest: Manifest) -> dict[str, StageSpec]:
    """A stage for each detector that another reads. Where an extractor has the same name, that is meant."""
    read = {name for spec in (*manifest.extractors, *manifest.detectors) for name in spec.inputs}
    read -= {SOURCE, *(spec.name for spec in manifest.extractors)}
    specs = {}
    for spec in manifest.detectors:
        if spec.name in read:
            public = {field.alias for field in public_fields(spec.plugin.target)}
            identity = {key: value for key, value in spec.parameters.items() if key in public}
            parameters = {"spec": spec, "identity": identity | {"use": Path(spec.plugin.name).name}}
            plugin = Plugin("score", "extractor", ScoreInput)
            specs[spec.name] = StageSpec(
                f"score of {spec.key}", spec.name, plugin, parameters, spec.inputs, implied=True
            )
    return specs


def _takes(spec: StageSpec) -> str:
    return getattr(spec.plugin.target, "takes", "rows")


def _explains(spec: StageSpec) -> bool:
    return spec.plugin.target.explain is not Extractor.explain


def row_readers(manifest: Manifest) -> list[StageSpec]:
    stages = (*manifest.extractors, *manifest.detectors)
    return [spec for spec in stages if SOURCE in spec.inputs and _takes(spec) == "rows"]


def _check_inputs(spec: StageSpec, extractors: dict[str, StageSpec], manifest: Manifest) -> None:
    known = {SOURCE, *extractors, *(spec.name for spec in manifest.detectors)}
    known.update(source.name for source in manifest.sources)
    for name in spec.inputs:
        if name != SOURCE and name not in extractors:
            raise ManifestError(
                f"{spec.key}.input: there is no [extractors.{name}]; {suggest(name, known - {spec.name})}"
            )
    if _takes(spec) != "rows" and spec.inputs != (SOURCE,):
        raise ManifestError(
            f"{spec.key}.input: it takes {_takes(spec)}, but an extractor gives rows. Remove this key."
        )
    only = extractors.get(spec.inputs[0]) if len(spec.inputs) == 1 else None
    carried = only.build().channels if only else ()
    for channel in spec.build().needs:
        if channel not in carried:
            raise ManifestError(
                f"{spec.key}.input: it needs the channel {channel!r}, which {' + '.join(spec.inputs)} "
                "does not give. Name one extractor that does; `oddflow plugins NAME` shows what each gives."
            )


def check_forms(manifest: Manifest) -> None:
    makers = manifest.table_makers
    source = manifest.source
    for spec in makers:
        if source is not None and _takes(spec) != source.plugin.target.gives:
            other = f"the source ({source.plugin.name}) gives {source.plugin.target.gives}"
        elif _takes(spec) != _takes(makers[0]):
            other = f"{makers[0].key} takes {_takes(makers[0])} from the same source"
        else:
            continue
        raise ManifestError(
            f"{spec.key}: it takes {_takes(spec)}, but {other}. Change the input or the stage."
        )
    if (
        source is not None
        and source.plugin.target.gives != "rows"
        and not source.plugin.target.default_extractor
    ):
        for spec in row_readers(manifest):
            raise ManifestError(
                f"{spec.key}.input: it takes rows, but the source gives {source.plugin.target.gives}. "
                "Put an extractor between them."
            )


def _check_warmup(manifest: Manifest) -> None:
    for spec in (*manifest.extractors, *manifest.detectors):
        if (least := spec.build().min_warmup) > manifest.settings.warmup:
            raise ManifestError(
                f"warmup: {spec.key} needs at least {least} warm-up rows, not {manifest.settings.warmup}."
            )


def running_order(stages: Mapping[str, StageSpec]) -> list[str]:
    """Their names and those of their inputs, each after its own inputs."""
    try:
        return list(
            graphlib.TopologicalSorter({name: spec.inputs for name, spec in stages.items()}).static_order()
        )
    except graphlib.CycleError as error:
        cycle = error.args[1]
        key = stages[cycle[0]].key.removeprefix("score of ")
        raise ManifestError(f"{key}.input: the inputs form a cycle: {' -> '.join(cycle)}.") from None


def checked_voting(manifest: Manifest) -> Manifest:
    """The manifest with its fusers in running order."""
    detectors, fusers = (
        [spec.name for spec in manifest.detectors],
        {spec.name: spec for spec in manifest.fusers},
    )
    for spec in manifest.fusers:
        if spec.name in (SOURCE, *detectors):
            raise ManifestError(f"{spec.key}: a detector or the source has that name. Choose another.")
        if spec.inputs == (SOURCE,):
            raise ManifestError(
                f"{spec.key}.input: this key is required. List the detectors or fusers that it hears."
            )
    for spec in filter(None, (*manifest.fusers, manifest.fuser)):
        for name in () if spec.inputs == (SOURCE,) else spec.inputs:
            if name not in (*detectors, *fusers):
                hint = suggest(name, {*detectors, *fusers} - {spec.name})
                raise ManifestError(f"{spec.key}.input: there is no detector or fuser {name!r}; {hint}")
    ordered = tuple(fusers[name] for name in running_order(fusers) if name in fusers)
    manifest = attrs.evolve(manifest, fusers=ordered)
    deciding = manifest.deciding
    if manifest.fuser is None:
        if len(deciding) > 1 or fusers:
            which = "the fusers" if fusers else f"{len(deciding)} detectors"
            usual = "".join(f', such as use = "{name}"' for name in manifest.registry.defaults("fuser"))
            raise ManifestError(f"fuser: {which} need a [fuser]. Add one{usual}.")
        # With no fuser, the runner takes the first detector's word.
        ranked = sorted(manifest.detectors, key=lambda spec: spec.name not in deciding)
        return attrs.evolve(manifest, detectors=tuple(ranked))
    for spec in (*ordered, manifest.fuser) if detectors else ():
        with blaming(spec.key):
            spec.build().start(manifest.setup(spec, deciding if spec is manifest.fuser else spec.inputs))
    heard = {*manifest.voting_detectors, *(spec.name for spec in manifest.extractors if spec.implied)}
    unheard = [
        f"{spec.key} is run and shown, but has no part in the decision. Add it to the `input` of a fuser."
        for spec in manifest.detectors
        if spec.name not in heard
    ]
    return attrs.evolve(manifest, warnings=(*manifest.warnings, *unheard))
