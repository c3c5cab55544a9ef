"""What the making of incidents may ask of the detectors, in terms of the table's columns."""

from __future__ import annotations

import itertools
from collections.abc import Mapping

import numpy as np

from oddflow._core.columns import Columns
from oddflow._core.contract.data import Departure, Flags, Floats, Verdicts, Votes
from oddflow._core.contract.kinds import Extractor
from oddflow._core.detection.ensemble import Ensemble
from oddflow._core.detection.fusion import Decisions
from oddflow._core.manifest import Manifest, StageSpec


class DetectionView:
    """Detectors go by their position in `detectors`. Rows can be asked for until they have been settled."""

    def __init__(
        self,
        manifest: Manifest,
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
        self._by_vote = _is_a_vote(manifest, tuple(self.nodes))

    def early(self) -> Decisions:
        """What is known so far of the rows that are not final yet."""
        return self._detection.early()

    def shares(self, detector: int, first: int, end: int) -> Floats | None:
        """Rows by columns: each cell's part in the score, or 0. None if the detector names no columns."""
        return self._detection.figures(detector, "share", first, end, 0.0)

    def expected(self, detector: int, first: int, end: int) -> Floats | None:
        """Rows by columns: what the detector expected, or NaN. None unless it reads the table itself."""
        return self._detection.figures(detector, "expected", first, end, np.nan)

    def band(self, first: int, end: int) -> tuple[Floats, Floats] | None:
        """Rows by columns, twice: the lowest and highest usual values, from the first detector that says."""
        for detector in range(len(self.detectors)):
            low = self._detection.figures(detector, "low", first, end, np.nan)
            high = None if low is None else self._detection.figures(detector, "high", first, end, np.nan)
            if low is not None and high is not None:
                return low, high
        return None

    def departures(self, first: int, end: int) -> dict[str, list[Departure]]:
        """The news that these rows brought, in order, for each detector that has ever given a list.

        There is none where a vote decides, so that incidents follow its alarms.
        """
        given = {} if self._by_vote else self._detection.departures()
        return {
            name: [one for one in given[name] if first <= one.row < end]
            for name in self.detectors
            if name in given
        }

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
                name: one.component for name, one in stages if one.columns and one.offered == one.columns
            }
        return {name: one for name, one in running.items() if type(one).explain is not Extractor.explain}


def _is_a_vote(manifest: Manifest, nodes: Columns) -> bool:
    """Whether the fuser raises its own alarms, or the nodes' fuser does and needs more than one node."""
    if manifest.fuser and _on_a_lone_alarm(manifest, manifest.fuser, manifest.deciding) is not None:
        return True
    across = manifest.node_fuser
    return across is not None and _on_a_lone_alarm(manifest, across, nodes) is False


def _on_a_lone_alarm(manifest: Manifest, spec: StageSpec, voters: Columns) -> bool | None:
    """Whether a new instance alarms when only its first voter does. None if it gives only a score."""
    alarm = np.arange(len(voters))[None] == 0
    votes = Votes(voters, 2.0 * alarm, alarm, np.ones(alarm.shape), np.ones(alarm.shape, bool))
    try:
        (fuser := spec.build()).start(manifest.setup(spec, voters))
        verdicts = fuser.fuse(votes)
    except Exception:  # One that must be fitted first adds scores up; it does not count votes.
        return None
    return bool(verdicts.alarm[0]) if isinstance(verdicts, Verdicts) and verdicts.alarm is not None else None
