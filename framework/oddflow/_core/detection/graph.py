"""The row extractors of a manifest, each run once however many stages read it."""

from __future__ import annotations

import copy
import json
from collections.abc import Collection, Iterable

from oddflow._core.columns import Columns, Origins, with_columns
from oddflow._core.contract.data import Chunk
from oddflow._core.contract.messages import Journal
from oddflow._core.detection.outputs import Join, StageOutput
from oddflow._core.detection.stages import ExtractorStage, RunningStage
from oddflow._core.manifest import Manifest
from oddflow._core.snapshots import Entries, Saved, entry

Inputs = tuple[str, ...]
"""What a stage reads. One name is an origin of the table or an extractor; several are their join."""


class Graph:
    """After a `step`, `outputs[inputs]` holds the new rows for any stage with those inputs.

    Its vertices go by the `Inputs` that read them. Those in `waiting` have yet to be fitted, and do not run.
    """

    def __init__(
        self, manifest: Manifest, origins: Origins, read: Iterable[Inputs], journal: Journal
    ) -> None:
        self._manifest, self._journal = manifest, journal
        self.origins = origins
        self.extractors: dict[str, ExtractorStage] = {}
        self._joins: dict[Inputs, Join] = {}
        self._feeds: dict[Inputs, tuple[Inputs, ...]] = {(name,): () for name in origins}
        """What each vertex reads, in running order."""
        for spec in manifest.extractors:
            if spec.name not in origins:
                self._add_join(spec.inputs)
                self.extractors[spec.name] = ExtractorStage(spec, manifest, journal)
                self._feeds[spec.name,] = (spec.inputs,)
        for inputs in read:
            self._add_join(inputs)
        self.outputs = {vertex: StageOutput() for vertex in self._feeds}
        self.waiting: frozenset[Inputs] = frozenset(self._feeds if manifest.settings.warmup else ())

    def is_prompt(self, inputs: Inputs) -> bool:
        """Whether these inputs give each row as it arrives."""
        stages = [self.extractors[name] for name in inputs if name in self.extractors]
        return all(stage.delay == 0 and self.is_prompt(stage.spec.inputs) for stage in stages)

    def columns_behind(self, stage: RunningStage, table: frozenset[str]) -> frozenset[str]:
        """The table's columns that a stage reads, under their own names or through extractors."""
        if stage.columns is not None and table.issuperset(stage.offered):
            return table.intersection(stage.columns)
        return frozenset().union(
            *(
                self.columns_behind(self.extractors[name], table)
                if name in self.extractors
                else self.origins[name]
                for name in stage.spec.inputs
            )
        )

    def downstream(self, vertices: Iterable[Inputs]) -> frozenset[Inputs]:
        """These, and all that they feed."""
        found = set(vertices)
        for vertex, feeds in self._feeds.items():
            if not found.isdisjoint(feeds):
                found.add(vertex)
        return frozenset(found)

    def remember(self, rows: int, cells: int | None = None) -> None:
        """Have the stages keep this much of their latest output, for fitting those that read it."""
        for vertex, output in self.outputs.items():
            if self._feeds[vertex]:
                output.recent.limit(rows, cells)

    def step(self, table: Chunk | None, ending: Collection[Inputs] = ()) -> None:
        """The vertices in `ending` give all that they hold."""
        outputs = self.outputs
        for vertex, feeds in self._feeds.items():
            if vertex in self.waiting:
                continue
            if not feeds:
                outputs[vertex].put(table and _part(table, self.origins[vertex[0]]))
            elif len(vertex) > 1:
                self._joins[vertex].step(outputs, outputs[vertex], warming=False)
            else:
                stage, source = self.extractors[vertex[0]], outputs[feeds[0]]
                given = stage.step(source.take(stage.accepts_missing))
                if vertex in ending and (rest := stage.flush()) is not None:
                    given = rest if given is None else Chunk.concat([given, rest])
                outputs[vertex].put(given)
                outputs[vertex].open_from = min(source.open_from, stage.open_from)

    def fitted(
        self, stale: frozenset[Inputs], table: Chunk, left_out: frozenset[str], least: int | None = None
    ) -> tuple[Graph, dict[Inputs, StageOutput]]:
        """A graph whose `stale` vertices are made anew and fitted on the table's latest rows, and what each
        vertex gives for those rows. This graph stays as it is, and shares its other vertices with that one.

        With `least`, a stage that has fewer rows than that, or than it needs, is left waiting.
        """
        graph, waiting = copy.copy(self), set(self.waiting - stale)
        graph.extractors, graph._joins = dict(self.extractors), dict(self._joins)
        warm: dict[Inputs, StageOutput] = {}
        for vertex, feeds in self._feeds.items():
            output = warm[vertex] = StageOutput()
            if vertex in waiting or not waiting.isdisjoint(feeds):
                waiting.add(vertex)
                continue
            output.recent.limit(*self.outputs[vertex].recent.limits)
            if not feeds:
                output.put(_part(table, _without(self.origins[vertex[0]], left_out)), warming=True)
            elif vertex not in stale:
                rows = self.outputs[vertex].recent.between(table.rows.item(0), table.rows.item(-1) + 1)
                output.put(rows and with_columns(rows, _without(rows.columns, left_out)), warming=True)
                output.open_from = self.outputs[vertex].open_from
            elif len(vertex) > 1:
                graph._joins[vertex] = Join(vertex)
                graph._joins[vertex].step(warm, output, warming=True)
            else:
                stage = ExtractorStage(self.extractors[vertex[0]].spec, self._manifest, self._journal)
                rows = warm[feeds[0]].take(stage.accepts_missing)
                if least is not None and not stage.has_enough(rows, least):
                    waiting.add(vertex)
                    continue
                graph.extractors[vertex[0]] = stage
                output.put(stage.warm(rows, len(table)), warming=True)
                output.open_from = min(warm[feeds[0]].open_from, stage.open_from)
        graph.outputs = self.outputs | {vertex: warm[vertex].emptied() for vertex in stale - waiting}
        graph.waiting = frozenset(waiting)
        return graph, warm

    def save(self) -> Entries:
        entries = {}
        for vertex in self._feeds.keys() - self.waiting:
            fields = self.outputs[vertex].fields()
            if len(vertex) > 1:
                fields |= self._joins[vertex].fields()
            elif vertex[0] in self.extractors:
                fields |= self.extractors[vertex[0]].fields()
            entries[self.key(vertex)] = entry(**fields)
        return dict(sorted(entries.items()))

    def load(self, entries: Entries) -> None:
        """A vertex that has no entry waits to be fitted, as do all that it feeds."""
        self.waiting = self.downstream(vertex for vertex in self._feeds if self.key(vertex) not in entries)
        for vertex in self._feeds.keys() - self.waiting:
            saved = Saved(entries[self.key(vertex)])
            self.outputs[vertex].load(saved)
            if len(vertex) > 1:
                self._joins[vertex].load(saved)
            elif vertex[0] in self.extractors:
                self.extractors[vertex[0]].load(saved)

    def key(self, vertex: Inputs) -> str:
        """Of its entry in a checkpoint."""
        if len(vertex) == 1 and vertex[0] in self.extractors:
            return self.extractors[vertex[0]].spec.key
        return f"input {json.dumps(vertex)}"

    def _add_join(self, inputs: Inputs) -> None:
        if len(inputs) > 1 and inputs not in self._joins:
            self._joins[inputs] = Join(inputs)
            self._feeds[inputs] = tuple((name,) for name in inputs)


def _part(table: Chunk, columns: Columns) -> Chunk | None:
    if columns is table.columns:
        return table
    return with_columns(table, columns) if columns else None


def _without(columns: Columns, left_out: frozenset[str]) -> Columns:
    return tuple(name for name in columns if name not in left_out) or columns
