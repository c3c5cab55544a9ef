"""Manifests side by side on the same rows: `oddflow evaluate` and `oddflow.evaluate`."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping, Sequence
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from oddflow._api.commands import logging_journal, manifest_and_inputs, named_inputs
from oddflow._api.model import Model, scoring_manifest_and_inputs
from oddflow._core.contract.errors import InputError
from oddflow._core.manifest import Manifest
from oddflow._evaluation.curves import both_curves, save_curves
from oddflow._evaluation.measures import Measures, Ranking, measure, ranked
from oddflow._evaluation.study import Labelling, Study
from oddflow._evaluation.table import Tables
from oddflow._input.frames import as_matrix
from oddflow._input.inputs import Input
from oddflow._input.manifests.loading import ManifestLike
from oddflow._scale.workers import Workers
from oddflow._service.job import announce, require_detectors

if TYPE_CHECKING:
    import polars as pl

_GIVEN_LABELS = "labels given beside the data"
_HEADLINE = (
    "incident_recall",
    "incident_precision",
    "incident_f1",
    "false_incidents_per_day",
    "average_precision",
    "vus_pr",
)


@attrs.frozen(eq=False, repr=False)
class Evaluation:
    """The figures of some manifests on the same rows."""

    measures: Mapping[str, Measures]
    """By the manifest's name."""
    injected: list[dict[str, Any]]
    """The events that `inject` added."""
    _inputs: Sequence[str]
    _rankings: Mapping[str, Ranking]

    @property
    def table(self) -> pl.DataFrame:
        """A row for each manifest, and a column for each measure."""
        import polars as pl

        return pl.DataFrame(self._results())

    def plot(self) -> Any:
        """A Matplotlib figure of the ROC and precision-recall curves."""
        if not self._rankings:
            raise InputError("The rows are all normal or all anomalous, so there are no curves to draw.")
        return both_curves(self._rankings)

    def to_json(self) -> str:
        """The text of `evaluation.json`."""
        return json.dumps(
            {"inputs": self._inputs, "results": self._results(), "injected": self.injected}, indent=2
        )

    def save(self, directory: str | os.PathLike[str]) -> None:
        """Write `evaluation.json`, `roc.png` and `pr.png`."""
        folder = Path(directory)
        try:
            folder.mkdir(parents=True, exist_ok=True)
            (folder / "evaluation.json").write_text(self.to_json() + "\n", "utf-8")
            for name in ("roc.png", "pr.png"):
                (folder / name).unlink(missing_ok=True)
            if self._rankings:
                save_curves(self._rankings, folder)
        except OSError as error:
            raise InputError(f"{folder}: cannot be the output folder ({error.strerror}).") from error

    def __repr__(self) -> str:
        return repr(self.table.select("manifest", *_HEADLINE))

    def _repr_html_(self) -> str:
        return self.table.select("manifest", *_HEADLINE)._repr_html_()

    def _results(self) -> list[dict[str, Any]]:
        return [{"manifest": name, **attrs.asdict(one)} for name, one in self.measures.items()]


def evaluate(
    data: Any,
    manifests: ManifestLike | Model | Sequence[ManifestLike | Model | None] | None = None,
    *,
    label: str | ArrayLike | None = None,
    events: str | os.PathLike[str] | None = None,
    inject: int = 0,
    seed: int = 0,
    false_alarms: int | None = None,
    warmup: int | None = None,
    time: str | None = None,
    bin: str | timedelta | None = None,
    overrides: Mapping[str, Any] | None = None,
) -> Evaluation:
    """Compare manifests, detectors or fitted models on labelled data. The arguments are those of `run`.

    The truth is `label`, which is a column's name or one label for each row of an array or a frame; or
    `events`, a CSV file of ranges; or `inject` events that are added to the data. `false_alarms` is how many
    normal rows may alarm in the comparison at equal false alarms: by default, 0.5% of them.
    `warmup`, `bin` and `overrides` do not change a model.
    """
    if min(inject, seed, false_alarms or 0) < 0:
        raise InputError("`inject`, `seed` and `false_alarms` cannot be negative.")
    given: Sequence[Any] = manifests if isinstance(manifests, list | tuple) else [manifests]
    loaded: dict[str, Manifest] = {}
    models: dict[str, Model] = {}
    inputs, named = named_inputs(data)
    for one in given or [None]:
        if isinstance(one, Model):
            manifest, _ = scoring_manifest_and_inputs(one, data if named else None, {})
        else:
            manifest, _ = manifest_and_inputs(data if named else None, one, overrides, warmup, bin)
        name = (
            "+".join(spec.name for spec in manifest.detectors) if isinstance(one, Mapping) else manifest.name
        )
        name += f" ({len(loaded) + 1})" * (name in loaded)
        loaded[name] = manifest
        if isinstance(one, Model):
            models[name] = one
    if not (label is None or isinstance(label, str)):
        inputs, label = [_labelled(inputs, label)], _GIVEN_LABELS
    labelling = Labelling(None if events is None else Path(events), inject, seed)
    tables = Tables(inputs, time, label, logging_journal(), None)
    return compare(loaded, models, inputs, tables, labelling, None, false_alarms)


def compare(
    manifests: Mapping[str, Manifest],
    models: Mapping[str, Model],
    inputs: Sequence[Input],
    tables: Tables,
    labelling: Labelling,
    workers: Workers | None,
    false_alarms: int | None,
) -> Evaluation:
    """`models` has those of `manifests` that are fitted already, and so have no warm-up."""
    if models and labelling.inject:
        raise InputError(
            "A fitted model reads the input itself, so it needs labels and cannot take --inject."
        )
    every, journal = list(manifests.values()), tables.journal
    for manifest in every:
        require_detectors(manifest)
        announce(manifest, journal)
    unfitted = [manifest for name, manifest in manifests.items() if name not in models]
    longest = max((manifest.settings.warmup for manifest in unfitted), default=0)
    study = Study(every[0], inputs, tables, labelling, longest, workers)
    figures, rankings = {}, {}
    outcomes = study.outcomes(unfitted)
    for name, manifest in manifests.items():
        outcome = study.outcome_of_model(models[name], manifest) if name in models else next(outcomes)
        journal.take_over((f"{name}: {text}" for text in outcome.notices), {})
        figures[name] = measure(outcome, study.basis, manifest.settings.merge_gap, false_alarms)
        if figures[name].average_precision is not None:
            rankings[name] = ranked(outcome, study.basis)
    if not rankings:
        journal.notice("The rows are all normal or all anomalous, so there are no curves to draw.")
    return Evaluation(figures, study.injected, [input.name for input in inputs], rankings)


def _labelled(inputs: Sequence[Input], labels: ArrayLike) -> Input:
    """The labels become a column, so that each stays with its row if the rows are sorted or binned."""
    import polars as pl

    if len(inputs) != 1 or (data := inputs[0].data) is None:
        raise InputError("label: for a file, give the name of one of its columns, or give `events`.")
    column = as_matrix(labels, "label", single="column")
    if column.shape != (len(data), 1):
        raise InputError(f"label: expected one for each of the {len(data):,} rows, not {column.size:,}.")
    if isinstance(data, np.ndarray):
        data = pl.DataFrame(data, [str(at) for at in range(data.shape[1])], orient="row")
    return Input(inputs[0].name, data=data.with_columns(pl.Series(_GIVEN_LABELS, column[:, 0])))
