"""The commands `run` and `features`, from Python."""

from __future__ import annotations

import logging
import math
import os
from collections.abc import Callable, Mapping, Sequence
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

from oddflow._api.extraction import Features, features_frame
from oddflow._api.result import Collector, Result
from oddflow._core.contract.kinds import Source
from oddflow._core.contract.messages import InputError, Journal
from oddflow._core.manifest import Manifest
from oddflow._input.descriptions import described
from oddflow._input.driver import Driver
from oddflow._input.frames import as_inputs
from oddflow._input.inputs import Input
from oddflow._input.intake import with_source
from oddflow._input.manifests.loading import ManifestLike, load_manifest
from oddflow._scale.read_ahead import intake_for
from oddflow._scale.workers import Workers
from oddflow._service.job import Job
from oddflow._service.service import CHECKPOINT_SECONDS, Service

if TYPE_CHECKING:
    import polars as pl


def logging_journal() -> Journal:
    return Journal(logging.getLogger("oddflow").warning)


def manifest_with(
    manifest: ManifestLike | None,
    overrides: Mapping[str, Any] | None,
    warmup: int | None = None,
    bin: str | timedelta | None = None,
) -> Manifest:
    shortcuts = {key: value for key, value in (("warmup", warmup), ("bin", bin)) if value is not None}
    return load_manifest(manifest, {**(overrides or {}), **shortcuts})


def named_inputs(data: Any) -> tuple[list[Input], dict[str, Any]]:
    """The inputs; or, for a dict of data by the name of its source, overrides that give each its own."""
    if isinstance(data, Mapping):
        return [], {f"sources.{name}.input": given for name, given in data.items()}
    return as_inputs(data), {}


def require_sources(data: Mapping[str, Any], manifest: Manifest) -> None:
    for name in data.keys() - {source.name for source in manifest.sources}:
        raise InputError(f"The data is a dict with the key {name!r}, but there is no [sources.{name}].")


def manifest_and_inputs(
    data: Any,
    manifest: ManifestLike | None,
    overrides: Mapping[str, Any] | None,
    warmup: int | None,
    bin: str | timedelta | None,
) -> tuple[Manifest, list[Input]]:
    inputs, named = named_inputs(data)
    if named:
        require_sources(data, manifest_with(manifest, overrides, warmup, bin))
    return manifest_with(manifest, {**(overrides or {}), **named}, warmup, bin), inputs


def run(
    data: Any,
    manifest: ManifestLike | None = None,
    *,
    output: str | os.PathLike[str] | None = None,
    warmup: int | None = None,
    time: str | None = None,
    label: str | None = None,
    bin: str | timedelta | None = None,
    overrides: Mapping[str, Any] | None = None,
    state: str | os.PathLike[str] | None = None,
    finish: bool = False,
) -> Result:
    """Detect anomalies in a path or a list of paths, a NumPy array, or a pandas or Polars frame.

    For a manifest with `[sources.NAME]`, `data` may be a dict of these by the source's name.

    `manifest` is a file, a preset, a detector's class or instance, or a dict in which `use` may be one.
    `overrides` changes its keys, as in `{"detectors.koad.nu1": 0.04}`. With `output`, the output files are
    written there too.

    With `state`, a folder, the stream goes on from the last call that named it. Rows and incidents that are
    open at the end of `data` then wait for the next call, unless `finish` ends the stream for good.
    """
    collector, journal = Collector(), logging_journal()
    loaded, inputs = manifest_and_inputs(data, manifest, overrides, warmup, bin)
    directory = None if output is None else Path(output)
    options: dict[str, Any] = {"directory": directory, "time": time, "label": label, "listeners": [collector]}
    if state is None:
        Job(loaded, inputs, journal, **options).run()
    else:
        # With no files, a checkpoint midway would cover results that an interrupted call never returns.
        interval = math.inf if directory is None else CHECKPOINT_SECONDS
        Service(loaded, journal, state=Path(state), finish=finish, interval=interval, **options).run(inputs)
    return collector.result(journal.notices, loaded)


def features(
    data: Any,
    manifest: ManifestLike | None = None,
    *,
    warmup: int | None = None,
    time: str | None = None,
    label: str | None = None,
    bin: str | timedelta | None = None,
    overrides: Mapping[str, Any] | None = None,
) -> pl.DataFrame:
    """The rows that the manifest's detectors would see; with no manifest, the input as it is understood."""
    import polars as pl

    loaded, inputs = manifest_and_inputs(data, {} if manifest is None else manifest, overrides, warmup, bin)
    frames: list[pl.DataFrame] = []
    read_features(loaded, inputs, logging_journal(), frames.append, time, label)
    return pl.concat(frames, how="diagonal", rechunk=True)


def read_features(
    manifest: Manifest,
    inputs: Sequence[Input],
    journal: Journal,
    deliver: Callable[[pl.DataFrame], None],
    time: str | None,
    label: str | None,
    on_source: Callable[[Source], None] = lambda source: None,
    workers: Workers | None = None,
) -> None:
    """`on_source` gets the source before it reads, for a caller that may have to stop it."""
    manifest = described(with_source(manifest, inputs))
    intake = intake_for(manifest, inputs, journal, time, label, workers)
    on_source(intake.source)
    consumer = Features(manifest, journal, lambda rows: deliver(features_frame(rows)))
    Driver.reading(manifest, intake, journal, consumer).run(inputs or [Input(manifest.name)])
