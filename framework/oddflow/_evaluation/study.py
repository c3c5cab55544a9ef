"""What `evaluate` and `tune` share: the inputs, where the truth comes from, and the workers."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from oddflow._api.model import Model
from oddflow._core.contract.data import Chunk
from oddflow._core.contract.errors import InputError, ManifestError
from oddflow._core.manifest import Manifest
from oddflow._evaluation.injection import inject
from oddflow._evaluation.measures import Basis
from oddflow._evaluation.table import Layouts, Outcome, Table, Tables, run_table
from oddflow._evaluation.truth import from_labels, from_ranges
from oddflow._input.inputs import Input
from oddflow._input.intake import with_source
from oddflow._scale.portable import Portable
from oddflow._scale.workers import Workers, spread


@attrs.frozen
class Labelling:
    """Where the truth comes from. With neither `events` nor `inject`, it is the label column."""

    events: Path | None = None
    inject: int = 0
    seed: int = 0


class Study:
    """The first manifest's table fixes the rows and the truth; `warmup` is the longest in play."""

    def __init__(
        self,
        first: Manifest,
        inputs: Sequence[Input],
        tables: Tables,
        labelling: Labelling,
        warmup: int,
        workers: Workers | None,
    ) -> None:
        self._inputs, self._tables, self._workers = inputs, tables, workers
        self._table = table = tables.read(with_source(first, inputs))
        self.rows = table.rows
        self.injected: list[dict[str, Any]] = []
        if labelling.events is not None and labelling.inject:
            raise InputError("Give --events or --inject, not both.")
        if labelling.inject:
            self.rows, truth, self.injected = inject(
                table.rows, table.labels, labelling.inject, warmup, labelling.seed
            )
        elif labelling.events is not None:
            truth = from_ranges(labelling.events, table.rows, table.labels)
        elif table.labels is not None:
            truth = from_labels(table.labels)
        else:
            raise InputError(
                "There are no labels. Give --label COL, --events FILE, or --inject N to add events."
            )
        self.basis = Basis.of(self.rows, truth, warmup)
        unscored = sum(not self.basis.counted[first : last + 1].any() for first, last in truth.events)
        for count, where in (
            (truth.outside, "outside the data"),
            (unscored, "in the warm-up or on missing rows"),
        ):
            if count:
                tables.journal.notice(f"Events that lie {where} are not counted: {count:,}.")

    def outcomes(self, manifests: Iterable[Manifest]) -> Iterator[Outcome]:
        return self._each(manifests, None, operator.call)

    def attempts(self, manifests: Iterable[Manifest], end: int) -> Iterator[Outcome | str]:
        """Run each manifest on the rows before `end`. One that does not suit the data gives the reason."""
        return self._each(manifests, end, _attempt)

    def outcome_of_model(self, model: Model, manifest: Manifest) -> Outcome:
        """`manifest` is the model's."""
        self._require_same_rows(with_source(manifest, self._inputs))
        outcome = self._tables.run_model(model, manifest)
        if len(outcome.score) != len(self.rows):
            raise InputError(
                f"{manifest.name}: the model was fitted on rows with another step. Give all one --bin."
            )
        return outcome

    def _each(
        self, manifests: Iterable[Manifest], end: int | None, call: Callable[..., Any]
    ) -> Iterator[Any]:
        wired = [with_source(manifest, self._inputs) for manifest in manifests]
        if any(manifest.record_detectors for manifest in wired):
            if not self.injected and all(input.stream is None for input in self._inputs):
                for manifest in wired:
                    self._require_same_rows(manifest)
                    yield call(self._tables.run_afresh, manifest, end)
                return
            self._tables.journal.notice(
                "Detectors of records are not judged: that needs labelled files, and no --inject."
            )
            wired = [attrs.evolve(one, document=_without_record_detectors(one)) for one in wired]
        yield from spread(
            self._workers, call, ((run_table, *self._task(manifest, end)) for manifest in wired)
        )

    def _task(self, manifest: Manifest, end: int | None) -> tuple[Portable, Chunk, Layouts]:
        table = self._tables.read(manifest)
        return Portable.of(manifest), self._rows_of(table, manifest.name)[:end], table.layouts

    def _require_same_rows(self, manifest: Manifest) -> None:
        self._rows_of(self._tables.read(manifest), manifest.name)

    def _rows_of(self, table: Table, name: str) -> Chunk:
        if table is self._table:
            return self.rows
        first = self._table.rows
        if len(table.rows) != len(first) or not np.array_equal(table.rows.times, first.times):  # type: ignore[arg-type]
            raise InputError(
                f"{name}: its rows have other times than the first manifest's. Give all one --bin."
            )
        if self.injected and table.rows.columns != first.columns:
            raise InputError(f"{name}: --inject needs every manifest to make the same columns of the input.")
        return self.rows if self.injected else table.rows


def _without_record_detectors(manifest: Manifest) -> dict[str, Any]:
    if not manifest.detectors:
        raise InputError(f"{manifest.name}: its detectors all take records. Give it a labelled file.")
    return {
        **manifest.document,
        "detectors": {one.name: manifest.document["detectors"][one.name] for one in manifest.detectors},
    }


def _attempt(run: Callable[..., Outcome], manifest: Portable | Manifest, *arguments: Any) -> Outcome | str:
    if isinstance(manifest, Portable):
        manifest.load()  # A plugin that a worker lacks is no fault of the trial's.
    try:
        return run(manifest, *arguments)
    except (InputError, ManifestError) as error:
        return str(error)
