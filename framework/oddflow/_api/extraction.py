"""The rows that a manifest's detectors would see."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from oddflow._core.buffers import RowBuffer
from oddflow._core.columns import Columns, Origins
from oddflow._core.contract.data import Chunk, Floats
from oddflow._core.contract.messages import Journal
from oddflow._core.contract.results import number_column, time_column
from oddflow._core.detection.graph import Graph, Inputs
from oddflow._core.detection.outputs import StageOutput
from oddflow._core.detection.warmup import Warmup
from oddflow._core.manifest import SOURCE, Manifest
from oddflow._core.pipeline import Consumer
from oddflow._scale.nodes import split_columns
from oddflow._scale.shards import Plan

if TYPE_CHECKING:
    import polars as pl


class Features(Consumer):
    """Gives `deliver` every row in order, NaN where it is missing. `manifest` is wired to its source."""

    def __init__(self, manifest: Manifest, journal: Journal, deliver: Callable[[Chunk], None]) -> None:
        self._manifest, self._journal, self._deliver = manifest, journal, deliver
        self._branches: dict[str, _Branch] = {}
        self._columns: Columns = ()
        self._stamps = RowBuffer()
        self._given = self._end = 0

    def take_rows(self, table: Chunk, labels: Floats | None, origins: Origins) -> None:
        if table.columns != self._columns:
            self._follow(table.columns, origins)
        self._stamps.add(Chunk(table.values[:, :0], (), table.times, rows=table.rows))
        self._end += len(table)
        for branch in self._branches.values():
            branch.step(table)
        self._give(min(self._end, *(branch.open_from for branch in self._branches.values())))

    def finish(self) -> None:
        for branch in self._branches.values():
            branch.finish()
        self._give(self._end)

    def _follow(self, columns: Columns, origins: Origins) -> None:
        split = {"": list(range(len(columns)))}
        if self._manifest.nodes is not None:
            split = split_columns(self._manifest.nodes, columns, self._journal, first=not self._columns)
        overlapping = sum(map(len, split.values())) > len(set().union(*split.values()))
        old, self._branches, self._columns = self._branches, {}, columns
        for node, names, own in Plan(columns, origins, split).layouts():
            branch = old.get(node) or _Branch(self._manifest, node, names, own, self._journal, self._end)
            branch.follow(split[node], names, own, overlapping)
            self._branches[node] = branch

    def _give(self, end: int) -> None:
        if end <= self._given or (stamp := self._stamps.between(self._given, end)) is None:
            return
        branches = self._branches.values()
        values = np.hstack([branch.take(self._given, end) for branch in branches])
        columns = tuple(name for branch in branches for name in branch.columns)
        self._stamps.forget_before(end)
        self._given = end
        self._deliver(Chunk(values, columns, stamp.times, rows=stamp.rows))


class _Branch:
    """The extractors of one node, or of the whole table."""

    def __init__(
        self, manifest: Manifest, node: str, names: Columns, own: Origins, journal: Journal, first_row: int
    ) -> None:
        self._node, self._first_row = node, first_row
        read = [name for spec in manifest.extractors for name in spec.inputs]
        leaves = [spec.name for spec in manifest.extractors if spec.name not in read]
        wanted = [name for spec in manifest.detectors for name in spec.inputs] or leaves or [SOURCE]
        self._output = tuple(dict.fromkeys(wanted))
        self._graph = Graph(manifest, own, [self._output], journal)
        if not self._graph.extractors:
            self._graph.waiting = frozenset()
        self._warmup = Warmup(manifest.settings.warmup if self._graph.waiting else 0, names)
        self._rows = RowBuffer()
        self.columns: Columns = ()

    @property
    def open_from(self) -> int:
        if self._warmup.wanted or not self.columns:
            return self._first_row
        return self._graph.outputs[self._output].open_from

    def follow(self, places: list[int], names: Columns, own: Origins, overlapping: bool) -> None:
        self._places, self._names, self._graph.origins = places, names, own
        self._bare = frozenset(() if overlapping else names)
        """Names that no other node has, and which need no node's name before them."""

    def step(self, table: Chunk) -> None:
        table = Chunk(table.values[:, self._places], self._names, table.times, table.channels, table.rows)
        if self._warmup.wanted:
            _, table = self._warmup.gather(table)
            if self._warmup.wanted:
                return
            self._fit()
        self._graph.step(table)
        self._keep(self._graph.outputs)

    def finish(self) -> None:
        if self._warmup.wanted:
            self._fit()
        self._graph.step(None, self._graph.outputs)
        self._keep(self._graph.outputs)
        if not self.columns and set(self._output) == set(self._graph.origins):
            self.columns = self._titled(self._names)

    def take(self, first: int, end: int) -> Floats:
        values = np.full((end - first, len(self.columns)), np.nan)
        if (chunk := self._rows.between(first, end)) is not None:
            values[chunk.rows - first] = chunk.values
        self._rows.forget_before(end)
        return values

    def _fit(self) -> None:
        rows, left_out = self._warmup.hand_over()
        if rows is not None:
            self._graph, warm = self._graph.fitted(self._graph.waiting, rows, left_out)
            self._keep(warm)

    def _keep(self, outputs: Mapping[Inputs, StageOutput]) -> None:
        if (chunk := outputs[self._output].given) is not None:
            self._rows.add(chunk)
            self.columns = self._titled(chunk.columns)

    def _titled(self, names: Columns) -> Columns:
        if not self._node:
            return names
        return tuple(name if name in self._bare else f"{self._node}/{name}" for name in names)


def features_frame(chunk: Chunk) -> pl.DataFrame:
    import polars as pl

    time = time_column(chunk.times, int(chunk.rows[0]), len(chunk))
    names = [f"{name}.value" if name == "time" else name for name in chunk.columns]
    return pl.DataFrame(
        [time, *(number_column(name, values) for name, values in zip(names, chunk.values.T, strict=True))]
    )
