"""What the making of incidents may ask of the detectors, in terms of the table's columns."""

from __future__ import annotations

import itertools
from collections.abc import Mapping

import numpy as np

from oddflow._core.columns import Columns
from oddflow._core.contract.data import Departure, Flags, Verdicts
from oddflow._core.contract.kinds import Extractor
from oddflow._core.contract.results import Results
from oddflow._core.detection.ensemble import Ensemble
from oddflow._core.detection.fusion import Decisions


class DetectionView:
    """Detectors go by their position in `detectors`. Rows can be asked for until they have been settled."""

    def __init__(
        self,
        detection: Ensemble,
        detectors: tuple[str, ...],
        levels: Mapping[str, tuple[str, ...]],
        table_extractors: Mapping[str, Extractor],
    ) -> None:
        self._detection, self._table_extractors = detection, table_extractors
        self.detectors = detectors
        self.levels = levels
        """For each level among `Decisions.extras`, the names of its values."""
        self.columns: Columns = detection.columns
        self.nodes: Mapping[str, list[int]] = detection.places
        """Each node's columns by position, in the order of `Decisions.node_alarms`."""

    def early(self) -> Decisions:
        """What is known so far of the rows that are not final yet."""
        return self._detection.early()

    def verdicts(self, detector: int, results: Results) -> Verdicts:
        """On these rows, in the table's columns. It has no `expected` or `band` behind an extractor."""
        span = results.first_row, results.first_row + len(results)
        share = self._detection.figures(detector, "share", *span, 0.0)
        expected, low, high = (
            self._detection.figures(detector, figure, *span, np.nan) for figure in ("expected", "low", "high")
        )
        return Verdicts(
            results.scores[:, detector],
            results.alarms[:, detector],
            results.thresholds[:, detector],
            share=share,
            expected=expected,
            band=None if low is None or high is None else (low, high),
        )

    def departures(self, first: int, end: int) -> dict[str, list[Departure]]:
        """The updates that these rows brought, in order, for each detector that has ever given a list."""
        given = self._detection.departures().items()
        return {name: [update for update in updates if first <= update.row < end] for name, updates in given}

    def read_by(self, detectors: Flags) -> Flags:
        """The columns that reach any of these detectors. Known once the warm-up is over."""
        if (detection := self._detection).places:
            read = np.zeros(len(self.columns), bool)
            for node, places in detection.places.items():
                unread = detection.unread.get(node, ())
                read[[at for at in places if self.columns[at] not in unread]] = True
            return read
        names = detection.columns_behind(itertools.compress(detection.detectors, detectors))
        if len(names) == len(self.columns):
            return np.ones(len(names), bool)
        return np.array([column in names for column in self.columns])

    def explainers(self) -> dict[str, Extractor]:
        """The running extractors that define `explain`, by name."""
        running = dict(self._table_extractors)
        if not self.nodes:
            stages = self._detection.graph.extractors.items()
            running |= {
                name: stage.component
                for name, stage in stages
                if stage.columns and stage.offered == stage.columns
            }
        return {
            name: extractor
            for name, extractor in running.items()
            if type(extractor).explain is not Extractor.explain
        }
