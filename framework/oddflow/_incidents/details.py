"""Adds to each incident what the detectors and extractors have to say of its peak row."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any, TypedDict

import attrs
import numpy as np

from oddflow._core.blame import blaming
from oddflow._core.buffers import RowBuffer
from oddflow._core.contract.data import Chunk, Floats
from oddflow._core.contract.results import Evidence, Incident, Results
from oddflow._core.contract.stateful import Stateful
from oddflow._incidents.view import DetectionView

ROWS_BEFORE = 96
"""How many rows before an incident show what is usual."""
_LEVEL_ROWS = 12
_ROWS_TO_KNOW_A_COUNTER = 24
_TINY = 1e-300


class _Kept(TypedDict):
    """Of one open incident."""

    peak_row: int | None
    extras: dict[str, Any]
    peak: Any
    """The `Chunk` of that row, as `before` is of the rows before the incident. None until there is one."""
    before: Any


class Details(Stateful):
    """It takes what it needs while the rows are at hand, and keeps it for as long as an incident is open."""

    def __init__(self) -> None:
        self.kept: dict[int, _Kept] = {}
        """By the incident's id."""

    def added(
        self, incidents: list[Incident], results: Results | None, history: RowBuffer, view: DetectionView
    ) -> list[Incident]:
        """`incidents` are those that have closed and all that are open."""
        explainers = view.explainers() if incidents else {}
        if not (explainers or self.kept or (results is not None and results.extras)):
            return incidents
        old, self.kept, told = self.kept, {}, []
        for incident in incidents:
            # One of findings is explained only once the detectors of rows have seen it too.
            if incident.origin == "records" and {*incident.detectors}.isdisjoint(view.detectors):
                told.append(incident)
                continue
            kept = old.get(incident.id) or _Kept(peak_row=None, extras={}, peak=None, before=None)
            if kept["peak_row"] != incident.peak_row or (
                incident.origin == "records" and kept["peak"] is None
            ):
                kept = kept | {"peak_row": incident.peak_row, "extras": _extras(incident, results)}
                if explainers and (peak := history.row(incident.peak_row)) is not None:
                    before = kept["before"] or history.between(
                        incident.first_row - ROWS_BEFORE, incident.first_row
                    )
                    kept |= {"peak": Chunk.concat([peak]), "before": Chunk.concat([before or peak[:0]])}
            if incident.state == "open":
                self.kept[incident.id] = kept
            told.append(_with_details(incident, kept, explainers))
        return told


def _extras(incident: Incident, results: Results | None) -> dict[str, Any]:
    if results is None or not 0 <= (at := incident.peak_row - results.first_row) < len(results):
        return {}
    if incident.kind == "silence" or results.score.item(at) != incident.score:
        return {}  # It is dated from a row that may or may not be among these.
    extras = {}
    for name, values in results.extras.items():
        value, levels = values.item(at), results.levels.get(name)
        if value >= 0 if levels else math.isfinite(value):
            extras[name] = levels[value] if levels else value
    return extras


def _with_details(incident: Incident, kept: _Kept, explainers: Mapping[str, Any]) -> Incident:
    details, summary, peak = dict(kept["extras"]), incident.summary, kept["peak"]
    if peak is not None and incident.kind != "silence" and peak.columns == kept["before"].columns:
        row = dict(zip(peak.columns, peak.values[0].tolist(), strict=True))
        # A contributor may have been furthest off in another row, or be given as a rate.
        given = {
            cause.column: cause.expected
            for cause in incident.contributors
            if row.get(cause.column) == cause.observed
        }
        expected = np.array([given.get(column, np.nan) for column in peak.columns])
        evidence = Comparison(peak, kept["before"], expected).evidence()
        evidence = attrs.evolve(evidence, contributors=incident.contributors)
        for name, explainer in explainers.items():
            with blaming(f"extractors.{name}", peak.rows):
                found = dict(explainer.explain(evidence))
            summary = str(found.pop("summary", summary))
            details |= {f"{name}.{key}": value for key, value in found.items()}
    summary = incident.summary if incident.origin == "records" else summary
    return attrs.evolve(incident, summary=summary, details=details | dict(incident.details))


class Comparison:
    """An incident's peak against the rows before it. Only what the tracker did not say is worked out.

    `given` is what it expected, or NaN. There the recent median stands in, unless the column has never
    fallen: then it is a counter, and is expected to go on at its recent pace.
    """

    def __init__(self, peak: Chunk, before: Chunk, given: Floats) -> None:
        self._peak, self._before = peak, before
        unknown = np.isnan(given)
        self.expected = np.where(unknown, self._levels[0], given) if np.count_nonzero(unknown) else given

    def evidence(self) -> Evidence:
        return Evidence(self._peak, self._before, self.expected, self._scale)

    @cached_property
    def _levels(self) -> tuple[Floats, dict[int, float]]:
        """Each column's level at the peak, and for each counter how much its pace varies."""
        history = self._before.values
        ordered = np.sort(latest := history[-_LEVEL_ROWS:], axis=0)
        if len(latest) and np.isfinite(ordered[[0, -1]]).all():
            level = (ordered[(len(latest) - 1) // 2] + ordered[len(latest) // 2]) / 2
            rising = np.logical_and.reduce(ordered == latest) & (latest[-1] > latest[0])
        else:
            history = _without_missing_rows(history)
            level = _median(history[-_LEVEL_ROWS:])
            if np.isnan(level).any():
                level = np.where(np.isnan(level), _median(history), level)
            steps = np.diff(history, axis=0)
            rising = ~(steps < 0).any(axis=0) & (steps > 0).any(axis=0)
        unsteadiness = {}
        for at in rising.nonzero()[0].tolist():
            if counted := self._counted_on(at):
                level[at], unsteadiness[at] = counted
        return level, unsteadiness

    def _counted_on(self, at: int) -> tuple[float, float] | None:
        """The column's reading at the peak and how much its pace varies, if it is a counter."""
        known = np.isfinite(readings := self._before.values[:, at])
        readings = readings[known]
        if len(readings) <= _ROWS_TO_KNOW_A_COUNTER or (readings[1:] < readings[:-1]).any():
            return None
        rows = self._before.rows[known]
        paces = np.diff(readings) / np.diff(rows)
        if (pace := np.median(paces[-_LEVEL_ROWS:])) <= 0:
            return None
        reading = readings[-1] + pace * (self._peak.rows.item() - rows[-1])
        return reading, np.abs(np.diff(paces)).mean() + 1e-3 * pace

    @cached_property
    def _scale(self) -> Floats:
        level, unsteadiness = self._levels
        usual = _mean_step(self._before.values)
        for at, value in unsteadiness.items():
            usual[at] = value
        # The floor keeps a column that has stood still from owning an incident by a tiny move.
        size = np.fmax(np.fmax(np.abs(level), np.abs(self._peak.values[0])), _TINY)
        return np.where(usual > 0, usual + 1e-12 * size, 1e-3 * size)


def _mean_step(values: Floats) -> Floats:
    if (count := len(values) - 1) > 0 and np.isfinite(values).all():
        steps = values[1:] - values[:-1]
        return np.full(count, 1 / count) @ np.abs(steps, out=steps)
    steps = np.abs(np.diff(_without_missing_rows(values), axis=0))
    return np.nansum(steps, axis=0) / np.maximum(np.isfinite(steps).sum(axis=0), 1)


def _without_missing_rows(values: Floats) -> Floats:
    known = np.isfinite(values)
    return np.where(known, values, np.nan)[known.any(axis=1)]


def _median(values: Floats) -> Floats:
    """Of each column's known values; much faster than `np.nanmedian`."""
    if not len(values):
        return np.full(values.shape[1], np.nan)
    ordered = np.sort(values, axis=0)
    count = np.maximum((~np.isnan(values)).sum(axis=0), 1)
    columns = np.arange(values.shape[1])
    return (ordered[(count - 1) // 2, columns] + ordered[count // 2, columns]) / 2
