"""Whether a manifest's detectors and fusers come to one decision."""

from __future__ import annotations

import graphlib
from collections.abc import Mapping

import attrs

from oddflow._core.blame import blaming
from oddflow._core.contract.errors import ManifestError, suggest
from oddflow._core.manifest.model import SOURCE, Manifest, StageSpec


def running_order(stages: Mapping[str, StageSpec]) -> list[str]:
    """Their names and those of their inputs, each after its own inputs."""
    try:
        return list(
            graphlib.TopologicalSorter({name: one.inputs for name, one in stages.items()}).static_order()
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
