"""Many nodes in one instance of each detector, which scores them all in one call."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import attrs
import numpy as np

from oddflow._core.columns import Columns, Positions, picked, positions
from oddflow._core.contract.component import Setup
from oddflow._core.contract.data import Chunk, Flags, Floats, Integers, Verdicts
from oddflow._core.contract.kinds import Detector, defines_fit
from oddflow._core.contract.messages import Journal, StageError
from oddflow._core.detection.ensemble import Ensemble
from oddflow._core.detection.voters import DetectionOptions
from oddflow._core.manifest import SOURCE, Manifest, Nodes, StageSpec


def node_of_column(nodes: Nodes, column: str) -> str | None:
    """Unless the nodes are given as `groups`."""
    match = re.search(nodes.pattern or r"(?s)^(.*)/", column)
    return match[1] if match else None


def splits_by_node(manifest: Manifest) -> bool:
    """Whether every detector reads the table itself, can keep the nodes in it apart, and votes directly."""
    origins = [(spec.name,) for spec in manifest.table_makers] or [(SOURCE,)]

    def splits(spec: StageSpec) -> bool:
        plugin = spec.build()
        able = getattr(plugin, "split_columns", None) is not None
        return able and plugin.accepts_missing and plugin.delay == 0 and [spec.inputs] == origins

    names = tuple(spec.name for spec in manifest.detectors)
    if manifest.nodes is None or manifest.nodes.groups or manifest.fusers or manifest.deciding != names:
        return False
    return len(manifest.extractors) == len(manifest.table_makers) and all(map(splits, manifest.detectors))


class _ByNode(Detector):
    """Stands between an ensemble, which takes one score a row, and a detector that gives one a node."""

    accepts_missing = True
    transient = ("node_of", "answers", "_nodes")

    def wrap(self, detector: Any, node_of: Callable[[str], Any]) -> _ByNode:
        self.detector, self.node_of = detector, node_of
        self.answers: list[tuple[Integers, Columns, Floats]] = []
        """The rows, the nodes and their scores, until the block takes them."""
        return self

    @property
    def min_warmup(self) -> int:
        return int(self.detector.min_warmup)

    def start(self, setup: Setup) -> None:
        self.detector.start(setup)
        self._split(setup.columns)

    @property
    def change_columns(self) -> Callable[[Columns, Positions], None] | None:
        return None if getattr(self.detector, "change_columns", None) is None else self._follow

    def _follow(self, columns: Columns, previous: Positions) -> None:
        self.detector.change_columns(columns, previous)
        self._split(columns)

    def fit(self, warmup: Chunk) -> Verdicts:
        (self.detector.fit if defines_fit(self.detector) else self.detector.detect)(warmup)
        return Verdicts(np.full(len(warmup), np.nan), np.zeros(len(warmup), bool))

    def detect(self, chunk: Chunk) -> Verdicts:
        given = self.detector.detect(chunk)
        verdicts = given if isinstance(given, Verdicts) else Verdicts(given)
        if np.shape(verdicts.score) != (len(chunk), len(self._nodes)):
            raise StageError(
                f"it returned scores of shape {np.shape(verdicts.score)} after `split_columns`. Return one "
                "for each row and node."
            )
        self.answers.append((chunk.rows, self._nodes, verdicts.score))
        figures = {name: getattr(verdicts, name) for name in ("share", "expected", "band", "departures")}
        return Verdicts(np.zeros(len(chunk)), np.zeros(len(chunk), bool), **figures)

    def _split(self, columns: Columns) -> None:
        sizes = Counter(map(self.node_of, columns))
        self._nodes = tuple(sizes)
        self.detector.split_columns(np.cumsum([0, *sizes.values()], dtype=np.intp))


class Block:
    """Its columns are those of its first node, then those of the second, and so on."""

    def __init__(self, manifest: Manifest, options: DetectionOptions) -> None:
        self.journal = Journal()
        """Its own, since blocks are stepped in threads."""
        self.nodes: list[str] = []
        assert manifest.nodes is not None
        node_of = partial(node_of_column, manifest.nodes)

        class ByNodeSpec(StageSpec):
            def build(self, journal: Journal | None = None) -> Any:
                return _ByNode().wrap(super().build(journal), node_of)

        detectors = tuple(ByNodeSpec(**attrs.asdict(spec, recurse=False)) for spec in manifest.detectors)
        self._manifest = attrs.evolve(manifest, detectors=detectors, fuser=None)
        self._origin, self._options = manifest.detectors[0].inputs[0], options
        self._columns: Columns = ()

    def follow(self, table: Columns, places: Mapping[str, list[int]], row: int) -> None:
        """From this row on the table has these columns, and each of its `nodes` those at `places`."""
        self.pick = np.array([at for node in self.nodes for at in places[node]], np.intp)
        self._edges = np.cumsum([0, *(len(places[node]) for node in self.nodes[:-1])])
        if (columns := tuple(table[at] for at in self.pick.tolist())) == self._columns:
            return
        origins = {self._origin: columns}
        if self._columns:
            self.ensemble.change_columns(columns, origins)
        else:
            self.ensemble: Ensemble = Ensemble(
                self._manifest, columns, origins, self.journal, self._options, row
            )
        self._columns = columns

    def part(self, table: Chunk) -> Chunk:
        return Chunk(
            table.values.take(self.pick, axis=1), self._columns, table.times, table.channels, table.rows
        )

    def step(self, table: Chunk, scores: Floats, present: Flags) -> None:
        """Fill in `scores`, detectors by rows by its nodes, and which nodes have a value in each row."""
        part = self.part(table)
        known = np.isfinite(part.values)
        present[:] = True if known.all() else np.logical_or.reduceat(known, self._edges, axis=1)
        self.ensemble.step(part)
        self.ensemble.release()
        for own, stage in zip(scores, self.ensemble.detectors, strict=True):
            answers, stage.component.answers = stage.component.answers, []
            for rows, nodes, given in answers:
                if nodes != (
                    wanted := tuple(self.nodes)
                ):  # It does not follow series, and has yet to be refitted.
                    given = picked(given, positions(wanted, nodes), np.nan)
                own[slice(None) if len(rows) == len(own) else rows - table.rows[0]] = given
