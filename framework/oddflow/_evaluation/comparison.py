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
from oddflow._api.figures import legend, new_figure
from oddflow._api.model import Model, scoring_manifest_and_inputs
from oddflow._core.contract.messages import InputError
from oddflow._core.manifest import Manifest
from oddflow._evaluation.measures import Measures, Ranking, measure, ranked
from oddflow._evaluation.study import Case, Study, name_of, unless_refused
from oddflow._input.frames import as_matrix
from oddflow._input.inputs import Input
from oddflow._input.manifests.loading import ManifestLike
from oddflow._scale.workers import Workers
from oddflow._service.job import announce, require_detectors

if TYPE_CHECKING:
    import polars as pl

_GIVEN_LABELS = "labels given beside the data"
_NO_CURVES = "There are no curves to draw: that needs scores of both normal and anomalous rows."
_HEADLINE = ("^incident_(recall|precision|f1)$", "false_incidents_per_day", "average_precision", "vus_pr")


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
            raise InputError(_NO_CURVES)
        return _curves(new_figure(11, 4.2), self._rankings, ("roc", "pr"))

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
            for kind in ("roc", "pr"):
                (folder / f"{kind}.png").unlink(missing_ok=True)
                if self._rankings:
                    _curves(new_figure(8, 5), self._rankings, [kind]).savefig(folder / f"{kind}.png", dpi=120)
        except OSError as error:
            raise InputError(f"{folder}: cannot be the output folder ({error.strerror}).") from error

    def __repr__(self) -> str:
        return repr(self.table.select("manifest", *_HEADLINE))

    def _repr_html_(self) -> str:
        return self.table.select("manifest", *_HEADLINE)._repr_html_()

    def _results(self) -> list[dict[str, Any]]:
        return [{"manifest": name, **attrs.asdict(measures)} for name, measures in self.measures.items()]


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
    methods: Sequence[Any] = manifests if isinstance(manifests, list | tuple) else [manifests]
    loaded: dict[str, tuple[Manifest, Model | None]] = {}
    inputs, named = named_inputs(data)
    for method in methods or [None]:
        model = method if isinstance(method, Model) else None
        if model is not None:
            manifest, _ = scoring_manifest_and_inputs(model, data if named else None, {})
        else:
            manifest, _ = manifest_and_inputs(data if named else None, method, overrides, warmup, bin)
        loaded[name_of(method, manifest, loaded)] = manifest, model
    if not (label is None or isinstance(label, str)):
        inputs, label = [_labelled(inputs, label)], _GIVEN_LABELS
    case = Case(inputs, time, label, None if events is None else Path(events), inject, seed)
    return compare(loaded, case, None, false_alarms)


def compare(
    methods: Mapping[str, tuple[Manifest, Model | None]],
    case: Case,
    workers: Workers | None,
    false_alarms: int | None,
) -> Evaluation:
    """A manifest that has a model is fitted already, and so has no warm-up."""
    every, journal = [manifest for manifest, _ in methods.values()], logging_journal()
    unfitted = [manifest for manifest, model in methods.values() if model is None]
    if len(unfitted) < len(every) and case.inject:
        raise InputError("A fitted model reads the input itself, so it needs labels and no --inject.")
    for manifest in every:
        require_detectors(manifest)
        announce(manifest, journal)
    longest = max((manifest.settings.warmup for manifest in unfitted), default=0)
    study = Study(case, every[0], longest, journal, workers)
    figures, rankings, attempts = {}, {}, study.attempts(unfitted)
    for name, (manifest, model) in methods.items():
        outcome = unless_refused(next(attempts)) if model is None else study.run_afresh(manifest, None, model)
        journal.take_over((f"{name}: {text}" for text in outcome.notices), {})
        figures[name] = measure(outcome, study.basis, manifest.settings.merge_gap, false_alarms)
        if figures[name].average_precision is not None:
            rankings[name] = ranked(outcome, study.basis)
    if not rankings:
        journal.notice(_NO_CURVES)
    return Evaluation(figures, study.injected, [input.name for input in case.inputs], rankings)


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


def _curves(figure: Any, rankings: Mapping[str, Ranking], kinds: Sequence[str]) -> Any:
    """A panel for each of "roc" and "pr". A dot on each curve is where the manifest's own alarms put it."""
    from sklearn.metrics import precision_recall_curve, roc_curve

    for axes, kind in zip(figure.subplots(1, len(kinds), squeeze=False)[0], kinds, strict=True):
        for anomalous, score, alarm in rankings.values():
            if kind == "roc":
                (line,) = axes.plot(*roc_curve(anomalous, score)[:2])
                own = alarm[~anomalous].mean(), alarm[anomalous].mean()
            else:
                precision, recall, _ = precision_recall_curve(anomalous, score, drop_intermediate=True)
                (line,) = axes.plot(recall, precision, drawstyle="steps-post")
                own = alarm[anomalous].mean(), anomalous[alarm].mean() if alarm.any() else np.nan
            axes.scatter(*own, s=60, color=line.get_color(), edgecolor="black", zorder=3, clip_on=False)
        if kind == "roc":
            # The rates that an operator can live with would be squeezed against a linear axis.
            axes.set_xscale("symlog", linthresh=1e-3, linscale=0.4)
            axes.set_xticks([0, 0.001, 0.01, 0.1, 1], ["0", "0.1%", "1%", "10%", "100%"])
            axes.set(title="ROC curve", xlabel="False-alarm rate", ylabel="Anomalous rows found")
        else:
            axes.set(title="Precision and recall", xlabel="Recall", ylabel="Precision")
        axes.set(xlim=(0, 1), ylim=(0, 1.02))
        axes.grid(alpha=0.3)
    dot = axes.scatter([], [], s=60, color="white", edgecolor="black")
    legend(figure, [*axes.lines, dot], [*rankings, "its own alarms"], loc="outside right upper")
    return figure
