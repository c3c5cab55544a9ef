"""The same stages run for each node, with a vote across the nodes."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from fnmatch import fnmatchcase
from typing import Any

import attrs
import numpy as np

from oddflow._core.buffers import OpenRows
from oddflow._core.columns import Columns, Origins, Positions, positions
from oddflow._core.contract.data import Chunk, Departure, Floats
from oddflow._core.contract.messages import Journal, ManifestError
from oddflow._core.detection.ensemble import Ensemble
from oddflow._core.detection.fusion import Decisions, Fusion
from oddflow._core.detection.stages import Figure
from oddflow._core.detection.voters import DetectionOptions
from oddflow._core.detection.warmup import Patience
from oddflow._core.manifest import Manifest, Nodes
from oddflow._core.snapshots import Entries, Saved, entry, split_key
from oddflow._incidents.pipeline import IncidentPipeline
from oddflow._input.series import some_of
from oddflow._scale.blocks import node_of_column, splits_by_node
from oddflow._scale.pool import NodePool
from oddflow._scale.remote import RemoteShards
from oddflow._scale.shards import Plan, Shard, ShardResult, keep_highest
from oddflow._scale.workers import Workers, in_threads

_BY_DETECTOR = ("detector scores", "detector thresholds", "detector alarms")
_LEAST_POOLED = 100
"""Nodes that come once there are this many go into the pool, if the stages allow it."""


def split_columns(
    nodes: Nodes, columns: Columns, journal: Journal, first: bool = True
) -> dict[str, list[int]]:
    """Each node's columns, by position. Only the `first` columns of a stream must suit every pattern."""
    split: dict[str, list[int]] = defaultdict(list)
    if nodes.groups:
        for node, patterns in nodes.groups.items():
            for pattern in patterns:
                found = [
                    at for at, name in enumerate(columns) if name == pattern or fnmatchcase(name, pattern)
                ]
                if first and not found:
                    raise ManifestError(f"nodes.groups.{node}: no column matches {pattern!r}.")
                if found:
                    split[node] = sorted({*split[node], *found})
    else:
        for at, name in enumerate(columns):
            if (owner := node_of_column(nodes, name)) is not None:
                split[owner].append(at)
    if not split:
        raise ManifestError(
            f"nodes: no column belongs to a node (the first is {columns[0]!r}). "
            "Set `key`, `pattern` or `groups`."
        )
    if left := sorted(set(range(len(columns))).difference(*split.values())):
        journal.notice(
            f"nodes: {len(left)} columns, such as {columns[left[0]]!r}, are in no node and are not watched."
        )
    return dict(split)


class _LocalShard:
    count = 1

    def __init__(self, shard: Shard) -> None:
        self._shard = shard

    def call(self, method: str, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        return [getattr(self._shard, method)(*arguments[0])]


class NodeEnsembles:
    """Acts as an `Ensemble`. A detector's score is its highest over the nodes, its alarm any node's.

    A node is in a shard, with an ensemble of its own, or else in the pool. It stays where it began.
    """

    def __init__(
        self,
        manifest: Manifest,
        columns: Columns,
        origins: Origins,
        journal: Journal,
        options: DetectionOptions,
        first_row: int = 0,
        workers: Workers | None = None,
    ) -> None:
        assert manifest.nodes is not None
        self._nodes, self._journal = manifest.nodes, journal
        self._shards = (
            _LocalShard(Shard(manifest, journal, options))
            if workers is None
            else RemoteShards(manifest, journal, options, workers)
        )
        self._pool = NodePool(manifest, journal, options) if splits_by_node(manifest) else None
        self.columns, self._origins = columns, origins
        self.places = split_columns(self._nodes, columns, journal, first=not first_row)
        """Each node's columns, by position."""
        self.unread: dict[str, frozenset[str]] = {}
        """Each node's columns that reach no detector."""
        sample = Ensemble(manifest, columns, origins, Journal(), options)
        prompt = [sample.prompt] * len(self.places)
        self.fusion = Fusion(
            manifest, manifest.node_fuser, tuple(self.places), prompt, sample.final, journal, first_row
        )
        self.fusion.warmed = True  # Nodes warm up one by one, so there are no common rows to fit it on.
        self._detectors = tuple(spec.name for spec in manifest.detectors)
        for name, blank in zip(_BY_DETECTOR, (np.nan, np.nan, False), strict=True):
            self.fusion.extra(name, [blank] * len(self._detectors))
        self._figures = OpenRows(first_row)
        self._departures: dict[str, list[Departure]] = {}
        self._decided = first_row
        """Every node has decided the rows before this one."""
        self._homes: dict[str, int] = {}
        """Each node's shard."""
        self._patience = Patience(manifest.settings.accept_after)
        self._distribute(first_row)
        self._set_patience()

    def change_columns(self, columns: Columns, origins: Origins) -> None:
        old, self.places = self.places, split_columns(self._nodes, columns, self._journal, first=False)
        if new := [node for node in self.places if node not in old]:
            self._journal.notice(f"nodes: new, and watched once it has warmed up: {some_of(new)}.")
        if tuple(self.places) != self.fusion.voters:
            self.fusion.change_voters(tuple(self.places))
        for name in self._figures.arrays:
            self._figures.rearrange(name, positions(columns, self.columns), np.nan)
        self.columns, self._origins = columns, origins
        self.unread = {node: unread for node, unread in self.unread.items() if node in self.places}
        self._distribute(self.fusion.rows.end)

    def step(self, table: Chunk | None) -> None:
        if self._patience.watch(table):
            self._set_patience()
        rows = self.fusion.rows
        new = rows.extend(count := 0 if table is None else len(table))
        self._figures.extend(count)
        steps: list[tuple[ShardResult, Positions, Positions | None]] = []
        if self._homes:
            results = self._shards.call("step", [(_part(table, pick),) for pick in self._picks])
            steps += zip(results, self._voters, self._picks, strict=True)
        if self._pool is not None and len(self._pooled) and table is not None:
            steps.append((self._pool.step(table), self._pooled, None))
        for result, voters, _ in steps:
            self.unread |= result.unread
            for held, values in zip(self.fusion.votes(), result.early or (), strict=False):
                held[new, _as_slice(voters)] = values
        self.fusion.decide_early(new)
        for step in steps:
            self._enter(*step)
        self._decided = min(
            (int(result.ends.min(initial=rows.end)) for result, _, _ in steps), default=rows.end
        )

    def release(self) -> Decisions:
        return self._by_detector(self.fusion.release(max(self._decided, self.fusion.rows.first)))

    def early(self) -> Decisions:
        return self._by_detector(self.fusion.early(self.fusion.rows.first))

    def figures(self, detector: int, figure: Figure, first: int, end: int, blank: float) -> Floats | None:
        values = self._figures.view(first, end).get(f"{self._detectors[detector]} {figure}")
        if (
            self._pool is not None
            and (pooled := self._pool.figures(detector, figure, first, end, blank)) is not None
        ):
            return pooled if values is None else np.where(np.isnan(values), pooled, values)
        return values if values is None or np.isnan(blank) else np.where(np.isnan(values), blank, values)

    def departures(self) -> dict[str, list[Departure]]:
        """Within a row they go by column, so that it does not matter how the nodes are grouped."""
        every: dict[str, list[Departure]] = defaultdict(list)
        for part in (self._departures, *(self._pool.departures() if self._pool else ())):
            for name, given in part.items():
                every[name] += given
        return {
            name: sorted(given, key=lambda departure: (departure.row, departure.column))
            for name, given in every.items()
        }

    def forget_before(self, row: int) -> None:
        self._figures.release(row)
        if self._pool is not None:
            self._pool.forget_before(row)
        for given in self._departures.values():
            given[:] = [departure for departure in given if departure.row >= row]

    def revive(self) -> None:
        self._shards.call("revive", [()] * self._shards.count)
        if self._pool is not None:
            self._pool.revive()

    def save(self) -> Entries:
        entries = self.fusion.save("nodes.fuser", "nodes.votes")
        departures = {name: list(map(tuple, given)) for name, given in self._departures.items()}
        entries["nodes"] = entry(figures=self._figures, detectors=self._detectors, departures=departures)
        entries["nodes.step"] = entry(step=self._patience.step)
        for part in self._shards.call("save", [()] * self._shards.count):
            entries |= part
        return entries | (self._pool.save() if self._pool else {})

    def load(self, entries: Entries, history: Chunk | None, end: int) -> None:
        self.fusion.load(entries, "nodes.fuser", "nodes.votes", end)
        self.fusion.warmed = True
        if "nodes" in entries:
            own = Saved(entries["nodes"])
            for name, blank in zip(_BY_DETECTOR, (np.nan, np.nan, False), strict=True):
                self.fusion.rows.rearrange(name, positions(self._detectors, own["detectors"]), blank)
            own.into(self._figures, "figures")
            for name, given in own["departures"].items():
                if name in self._detectors:
                    self._departures[name] = [Departure(*fields) for fields in given]
        self._figures.extend(end - self._figures.end)
        keys = {key: node for key in entries if (node := split_key(key)[1]) in self.places}
        self._homes = {node: at % self._shards.count for at, node in enumerate(dict.fromkeys(keys.values()))}
        if self._pool is not None:
            self._pool.arrange(entries, self.places)
        self._distribute(end)
        parts: list[Entries] = [{} for _ in self._picks]
        for key, node in keys.items():
            parts[self._homes[node]][key] = entries[key]
        self._shards.call(
            "load", [(part, _part(history, pick)) for part, pick in zip(parts, self._picks, strict=True)]
        )
        if self._pool is not None:
            self._pool.load(entries, history, end)
        if "nodes.step" in entries:
            self._patience.step = Saved(entries["nodes.step"])["step"]
        self._patience.watch(history)
        self._set_patience()

    def _set_patience(self) -> None:
        self.fusion.set_patience(self._patience.rows)
        if self._pool is not None:
            self._pool.set_patience(self._patience.rows)

    def _distribute(self, row: int) -> None:
        """From this row on. A new node goes to the pool, or else to the smallest shard."""
        voters = {node: at for at, node in enumerate(self.places)}
        self._pooled = np.empty(0, np.intp)
        """The voters that are in the pool, in its order."""
        if self._pool is not None:
            takes = len(voters) >= _LEAST_POOLED
            pooled = voters.keys() - self._homes.keys() if takes else set(self._pool.nodes)
            self._pool.follow(
                self.columns, {node: at for node, at in self.places.items() if node in pooled}, row
            )
            self._pooled = np.array([voters.pop(node) for node in self._pool.nodes], np.intp)
        groups: list[dict[str, int]] = [{} for _ in range(self._shards.count)]
        for node in sorted(voters, key=lambda node: node not in self._homes):
            group = groups[self._homes[node]] if node in self._homes else min(groups, key=len)
            group[node] = voters[node]
        self._homes = {node: at for at, group in enumerate(groups) for node in group}
        self._voters = [np.array(list(group.values()), np.intp) for group in groups]
        plans = []
        self._picks: list[Positions | None] = []
        for group in groups:
            pick = sorted({at for node in group for at in self.places[node]})
            moved = {at: place for place, at in enumerate(pick)}
            columns = tuple(self.columns[at] for at in pick)
            nodes = {node: [moved[at] for at in self.places[node]] for node in group}
            plans.append(Plan(columns, self._origins, nodes))
            self._picks.append(None if len(pick) == len(self.columns) else np.array(pick, np.intp))
        self._shards.call("follow", [(plan, row) for plan in plans])

    def _enter(self, result: ShardResult, voters: Positions, pick: Positions | None) -> None:
        rows = self.fusion.rows
        open_rows = rows.view(result.first_row, rows.end)
        numbers = np.arange(result.first_row, rows.end)[:, None]
        decided = (numbers >= result.starts) & (numbers < result.ends)
        own = _as_slice(voters)
        span = slice(result.first_row - rows.origin, rows.end - rows.origin)
        for held, values in zip(self.fusion.votes(), result.final, strict=True):
            held[span, own] = values if decided.all() else np.where(decided, values, held[span, own])
        scores, thresholds, alarms = (open_rows[name] for name in _BY_DETECTOR)
        keep_highest((scores, thresholds, alarms), *result.highest)
        for name, given in result.departures.items():
            self._departures.setdefault(name, []).extend(given)
        for (detector, figure), values in result.figures.items():
            if (name := f"{self._detectors[detector]} {figure}") not in self._figures.arrays:
                self._figures.add_field(name, np.full(len(self.columns), np.nan))
            held, where = (
                self._figures.view(result.first_row, rows.end)[name],
                slice(None) if pick is None else pick,
            )
            held[:, where] = np.where(np.isnan(values), held[:, where], values)

    def _by_detector(self, decisions: Decisions) -> Decisions:
        decisions.node_alarms = decisions.alarms
        decisions.scores, decisions.thresholds, decisions.alarms = (
            decisions.extras[name] for name in _BY_DETECTOR
        )
        decisions.extras = {}
        return decisions


def _as_slice(voters: Positions) -> Any:
    """A run of voters is written to far faster as a slice."""
    return slice(voters[0], voters[-1] + 1) if len(voters) and (np.diff(voters) == 1).all() else voters


def _part(table: Chunk | None, pick: Positions | None) -> Chunk | None:
    """A shard knows its columns, so their names need not travel."""
    if table is None:
        return None
    values = table.values if pick is None else table.values.take(pick, axis=1)
    return Chunk(values, (), table.times, dict(table.channels), table.rows)


class ScaledPipeline(IncidentPipeline):
    """The pipeline of every command: detectors run in threads, and nodes on `workers` if there are any."""

    def __init__(self, *arguments: Any, workers: Workers | None = None) -> None:
        super().__init__(*arguments)
        self._workers = workers
        self._detecting = attrs.evolve(self._detecting, side_by_side=in_threads)

    def _new_detection(self, columns: Columns, origins: Origins, first_row: int) -> Any:
        parts = self._manifest, columns, origins, self._journal, self._detecting, first_row
        return Ensemble(*parts) if self._manifest.nodes is None else NodeEnsembles(*parts, self._workers)
