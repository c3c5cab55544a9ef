"""A group of nodes that are stepped together, in this process or on one worker."""

from __future__ import annotations

from collections.abc import Iterator

import attrs
import numpy as np

from oddflow._core.columns import Columns, Origins, Positions
from oddflow._core.contract.data import Chunk, Departure, Flags, Floats, Integers
from oddflow._core.contract.messages import Journal, OddflowError
from oddflow._core.detection.ensemble import Ensemble
from oddflow._core.detection.fusers import VoteArrays, blank_votes
from oddflow._core.detection.fusion import Decisions
from oddflow._core.detection.stages import Figure
from oddflow._core.detection.voters import DetectionOptions
from oddflow._core.manifest import Manifest
from oddflow._core.snapshots import Entries, by_node, node_key


@attrs.frozen
class Plan:
    """The columns of a shard's table, and those of each of its nodes, by position."""

    columns: Columns
    origins: Origins
    nodes: dict[str, list[int]]

    def layouts(self) -> Iterator[tuple[str, Columns, Origins]]:
        made = {origin: set(names) for origin, names in self.origins.items()}
        for node, places in self.nodes.items():
            names = tuple(self.columns[at] for at in places)
            own = {origin: tuple(name for name in names if name in made[origin]) for origin in made}
            yield node, names, {origin: names if some == names else some for origin, some in own.items()}


@attrs.frozen
class ShardResult:
    """What a shard's nodes decided in one step. Votes are rows by nodes."""

    early: VoteArrays | None
    """On the new rows."""
    first_row: int
    final: VoteArrays
    """On the rows from `first_row`; each node's part lies between its `starts` and `ends`."""
    starts: Integers
    ends: Integers
    highest: tuple[Floats, Floats, Flags]
    """Rows by detectors, from `first_row`: the highest score of any node, its threshold, and any alarm."""
    figures: dict[tuple[int, Figure], Floats]
    """By detector: rows by the shard's columns, from `first_row`. NaN where a node has said nothing new."""
    departures: dict[str, list[Departure]]
    """The new ones, by detector."""
    unread: dict[str, frozenset[str]]
    """For each node that has newly been fitted or given other columns: those that reach no detector."""


def keep_highest(
    held: tuple[Floats, Floats, Flags], scores: Floats, thresholds: Floats, alarms: Flags
) -> None:
    highest, its_threshold, any_alarm = held
    higher = ~(scores <= highest) & ~np.isnan(scores)
    # Equal scores are told apart by their thresholds, so that the order of arrival does not matter.
    higher |= (scores == highest) & (thresholds < its_threshold)
    np.copyto(highest, scores, where=higher)
    np.copyto(its_threshold, thresholds, where=higher)
    np.logical_or(any_alarm, alarms, out=any_alarm)


class Shard:
    """An ensemble for each node, which suits any plugin."""

    def __init__(self, manifest: Manifest, journal: Journal, options: DetectionOptions) -> None:
        self._manifest, self._journal, self._options = manifest, journal, options
        self._nodes: dict[str, Ensemble] = {}
        self._places: dict[str, Positions] = {}
        self._untold: set[str] = set()
        self._end = 0

    def follow(self, plan: Plan, row: int) -> None:
        """From this row on, the table and the nodes are those of `plan`."""
        old, self._nodes, self._end = self._nodes, {}, row
        self._places = {node: np.array(places, np.intp) for node, places in plan.nodes.items()}
        for node, columns, origins in plan.layouts():
            if (ensemble := old.get(node)) is None:
                ensemble = Ensemble(self._manifest, columns, origins, self._journal, self._options, row)
            elif (columns, origins) != (ensemble.columns, ensemble.graph.origins):
                ensemble.change_columns(columns, origins)
            self._nodes[node] = ensemble
        self._untold = set(self._nodes)

    def step(self, table: Chunk | None) -> ShardResult:
        ensembles = self._nodes.values()
        starts = np.array([ensemble.fusion.rows.first for ensemble in ensembles], np.int64)
        first_new, count = self._end, 0 if table is None else len(table)
        first, self._end = int(starts.min(initial=first_new)), first_new + count
        twice = any(ensemble.prompt and not ensemble.final for ensemble in ensembles)
        early = blank_votes(count, len(starts)) if twice else None
        final = blank_votes(self._end - first, len(starts))
        _, scores, alarms, thresholds = blank_votes(self._end - first, len(self._manifest.detectors))
        figures: dict[tuple[int, Figure], Floats] = {}
        departures: dict[str, list[Departure]] = {}
        for voter, (node, ensemble) in enumerate(self._nodes.items()):
            try:
                ensemble.step(table and self._part(table, node))
                if early is not None:
                    _put(early, voter, first_new, ensemble.fusion.early(first_new))
                decisions = ensemble.release()
            except OddflowError as error:
                raise type(error)(f"node {node!r}: {error}") from error
            at = _put(final, voter, first, decisions)
            held = (scores[at], thresholds[at], alarms[at])
            keep_highest(held, decisions.scores, decisions.thresholds, decisions.alarms)
            if self._end > first:
                self._add_figures(figures, node, first)
            for name, given in ensemble.departures().items():
                departures.setdefault(name, []).extend(given)
            ensemble.forget_before(self._end)
        ends = np.array([ensemble.fusion.rows.first for ensemble in ensembles], np.int64)
        if all(ensemble.final for ensemble in ensembles):
            early = final.at(slice(first_new - first, None))
        highest = scores, thresholds, alarms
        return ShardResult(
            early, first, final, starts, ends, highest, figures, departures, self._newly_unread()
        )

    def save(self) -> Entries:
        return {
            node_key(key, node): saved
            for node, ensemble in self._nodes.items()
            for key, saved in ensemble.save().items()
        }

    def load(self, entries: Entries, history: Chunk | None) -> None:
        parts = by_node(entries)
        for node, ensemble in self._nodes.items():
            ensemble.load(parts[node], history and self._part(history, node), self._end)

    def revive(self) -> None:
        for ensemble in self._nodes.values():
            ensemble.revive()

    def _part(self, table: Chunk, node: str) -> Chunk:
        values = table.values.take(self._places[node], axis=1)
        return Chunk(values, self._nodes[node].columns, table.times, table.channels, table.rows)

    def _add_figures(self, figures: dict[tuple[int, Figure], Floats], node: str, first: int) -> None:
        for detector in range(len(self._manifest.detectors)):
            for figure in self._options.figures:
                values = self._nodes[node].figures(detector, figure, first, self._end, np.nan)
                if values is not None:
                    if (detector, figure) not in figures:
                        width = 1 + max(places.max() for places in self._places.values())
                        figures[detector, figure] = np.full((self._end - first, width), np.nan)
                    figures[detector, figure][:, self._places[node]] = values

    def _newly_unread(self) -> dict[str, frozenset[str]]:
        unread = {
            node: frozenset(ensemble.columns) - ensemble.columns_behind(ensemble.detectors)
            for node in self._untold
            if (ensemble := self._nodes[node]).started
        }
        self._untold -= {node for node in unread if not self._nodes[node].is_warming}
        return unread


def _put(votes: VoteArrays, voter: int, first_row: int, decisions: Decisions) -> slice:
    at = slice(decisions.first_row - first_row, decisions.first_row - first_row + len(decisions.status))
    status, score, alarm, threshold = votes
    status[at, voter], score[at, voter] = decisions.status, decisions.score
    alarm[at, voter], threshold[at, voter] = decisions.alarm, decisions.threshold
    return at
