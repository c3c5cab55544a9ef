"""Adds to each incident what the detectors and extractors have to say of its peak row."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from oddflow._core.blame import blaming
from oddflow._core.buffers import RowBuffer
from oddflow._core.contract.data import Chunk
from oddflow._core.contract.results import Incident, Results
from oddflow._core.contract.stateful import Stateful
from oddflow._core.detection.view import DetectionView
from oddflow._core.incidents.evidence import ROWS_BEFORE, Comparison


class Details(Stateful):
    """It takes what it needs while the rows are at hand, and keeps it for as long as an incident is open."""

    def __init__(self) -> None:
        self.kept: dict[int, dict[str, Any]] = {}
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
            kept = old.get(incident.id) or {"peak_row": None, "extras": {}, "peak": None, "before": None}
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


def _with_details(incident: Incident, kept: dict[str, Any], explainers: Mapping[str, Any]) -> Incident:
    details, summary, peak = dict(kept["extras"]), incident.summary, kept["peak"]
    if peak is not None and incident.kind != "silence" and peak.columns == kept["before"].columns:
        row = dict(zip(peak.columns, peak.values[0].tolist(), strict=True))
        # A contributor may have been furthest off in another row, or be given as a rate.
        given = {
            one.column: one.expected for one in incident.contributors if row.get(one.column) == one.observed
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
