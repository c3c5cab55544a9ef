"""Nodes by the thousand: scored in blocks on all cores, with thresholds and a fuser that they share.

A threshold and a fuser for each node would hold far more than its detectors do, and need a call each.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from oddflow._core.answers import Threshold, as_verdicts
from oddflow._core.blame import blaming
from oddflow._core.columns import Columns, Positions
from oddflow._core.contract.data import Chunk, Departure, Flags, Floats, Integers, Verdicts, Votes
from oddflow._core.contract.messages import Journal
from oddflow._core.contract.results import MISSING, OK, WARMUP
from oddflow._core.detection.fusers import FuserStage, VoteArrays, blank_votes, enter
from oddflow._core.detection.stages import Figure
from oddflow._core.detection.voters import DetectionOptions
from oddflow._core.manifest import Manifest
from oddflow._core.snapshots import Entries, Saved, by_node, entry, node_key
from oddflow._scale.blocks import Block
from oddflow._scale.shards import ShardResult
from oddflow._scale.workers import in_threads

_BLOCK_COLUMNS = 2048
"""Few enough for a block's state to stay in the cache, and its warm-up's working copies to be small."""
_FIRST_SAMPLES = 512
_SAMPLES_A_ROW = 4
_SHARED = "\n"
"""In the keys of entries, in place of a node. A block has its number after it."""


class NodePool:
    def __init__(self, manifest: Manifest, journal: Journal, options: DetectionOptions) -> None:
        self._manifest, self._journal, self._options = manifest, journal, options
        self._names = tuple(spec.name for spec in manifest.detectors)
        self._keys = tuple(spec.key for spec in manifest.detectors)
        self._blocks: list[Block] = []
        self._thresholds: dict[str, Threshold] = {}
        """By the key of a detector or the fuser, once it has given scores."""
        self._fuser = (
            None if manifest.fuser is None else FuserStage(manifest.fuser, manifest, self._names, journal)
        )
        self._fuser_warmed = False
        self._patience = 0
        """That of its thresholds, in scores. `set_patience` comes before the first row."""
        self._width = 0
        self._numbers: dict[Block, int] = {}
        """Those under which the blocks were saved."""

    @property
    def nodes(self) -> list[str]:
        """In the order of its votes."""
        return [node for block in self._blocks for node in block.nodes]

    def follow(self, columns: Columns, places: Mapping[str, list[int]], row: int) -> None:
        """From this row on it has these nodes. Each stays in its block, and new ones join the last."""
        known, self._width = set(self.nodes), len(columns)
        for block in self._blocks:
            block.nodes = [node for node in block.nodes if node in places]
        blocks = self._blocks = [block for block in self._blocks if block.nodes]
        room = _BLOCK_COLUMNS - sum(len(places[node]) for node in blocks[-1].nodes) if blocks else 0
        for node, own in places.items():
            if node not in known:
                if room < len(own):
                    blocks.append(Block(self._manifest, self._options))
                    room = _BLOCK_COLUMNS
                blocks[-1].nodes.append(node)
                room -= len(own)
        for block in blocks:
            block.follow(columns, places, row)

    def set_patience(self, rows: int) -> None:
        self._patience = rows * _SAMPLES_A_ROW
        for threshold in self._thresholds.values():
            threshold.patience = self._patience

    def step(self, table: Chunk) -> ShardResult:
        edges = np.cumsum([0, *(len(block.nodes) for block in self._blocks)]).tolist()
        scores = np.full((len(self._names), len(table), edges[-1]), np.nan)
        present = np.empty(scores.shape[1:], bool)

        def step(at: int) -> None:
            own = slice(edges[at], edges[at + 1])
            self._blocks[at].step(table, scores[:, :, own], present[:, own])

        self._in_threads(step)
        if not present.all():
            scores[:, ~present] = np.nan
        joins = self._joins(scores)
        levels = np.array([self._levels(*pair, table.rows) for pair in zip(self._keys, scores, strict=True)])
        highest = np.fmax.reduce(scores, axis=2)
        parts = []
        for start, end in pairwise(sorted({0, *joins, len(table)})):
            if start in joins:
                self._fuser_warmed = False
            span = slice(start, end)
            parts.append(self._fused(scores[:, span], levels[:, span], present[span], table.rows[span]))
        votes = parts[0] if len(parts) == 1 else VoteArrays(*map(np.concatenate, zip(*parts, strict=True)))
        first, count = table.rows.item(0), edges[-1]
        starts, ends = np.full(count, first), np.full(count, first + len(table))
        by_detector = highest.T, np.where(np.isnan(highest), np.nan, levels).T, (highest > levels).T
        return ShardResult(votes, first, votes, starts, ends, by_detector, {}, {}, {})

    def figures(self, detector: int, figure: Figure, first: int, end: int, blank: float) -> Floats | None:
        whole = None
        for block in self._blocks:
            if (values := block.ensemble.figures(detector, figure, first, end, blank)) is not None:
                if whole is None:
                    whole = np.full((end - first, self._width), blank)
                whole[:, block.pick] = values
        return whole

    def departures(self) -> list[dict[str, list[Departure]]]:
        return [block.ensemble.departures() for block in self._blocks]

    def forget_before(self, row: int) -> None:
        for block in self._blocks:
            block.ensemble.forget_before(row)

    def revive(self) -> None:
        self._in_threads(lambda at: self._blocks[at].ensemble.revive())

    def save(self) -> Entries:
        entries = {"pool": entry(blocks=[block.nodes for block in self._blocks])}
        fields: dict[str, Any] = {key: {"shared": threshold} for key, threshold in self._thresholds.items()}
        if self._fuser is not None and self._fuser_warmed:
            fields["fuser"] = {"shared": self._thresholds.get("fuser"), **self._fuser.fields()}
        entries |= {node_key(key, _SHARED): entry(**own) for key, own in fields.items()}
        for at, block in enumerate(self._blocks):
            entries |= {
                node_key(key, f"{_SHARED}{at}"): saved for key, saved in block.ensemble.save().items()
            }
        return entries

    def arrange(self, entries: Entries, places: Mapping[str, list[int]]) -> None:
        """Have the blocks that were saved, less the nodes that are not in `places`. `follow` comes next."""
        self._blocks = []
        for at, nodes in enumerate(Saved(entries["pool"])["blocks"] if "pool" in entries else ()):
            self._blocks.append(block := Block(self._manifest, self._options))
            block.nodes, self._numbers[block] = [node for node in nodes if node in places], at

    def load(self, entries: Entries, history: Chunk | None, end: int) -> None:
        parts = by_node(entries)
        for block in self._blocks:
            own = parts[f"{_SHARED}{self._numbers.get(block)}"]
            block.ensemble.load(own, history and block.part(history), end)
        self._pass_on_notices()
        shared = {key: Saved(saved) for key, saved in parts[_SHARED].items()}
        same_voters = "fuser" in shared and shared["fuser"]["series"] == self._names
        if self._fuser is not None and same_voters and shared.keys() >= set(self._keys):
            self._fuser.load(shared["fuser"])
            self._fuser_warmed = True
        for key in shared.keys() & {*self._keys, *["fuser"] * self._fuser_warmed}:
            if (threshold := shared[key].into(self._new_threshold(), "shared")) is not None:
                self._thresholds[key] = threshold

    def _new_threshold(self) -> Threshold:
        return self._manifest.threshold(self._manifest.settings.false_alarm_rate, self._patience)

    def _in_threads(self, job: Callable[[int], None]) -> None:
        try:
            for answer in in_threads([partial(job, at) for at in range(len(self._blocks))]):
                answer()
        finally:
            self._pass_on_notices()

    def _pass_on_notices(self) -> None:
        for journal in (block.journal for block in self._blocks):
            self._journal.take_over(journal.notices, journal.counts)
            journal.notices.clear()
            journal.counts.clear()

    def _joins(self, scores: Floats) -> set[int]:
        """The rows in which a detector gives its first score. There the fuser has to learn anew."""
        new = (own for key, own in zip(self._keys, scores, strict=True) if key not in self._thresholds)
        return {int(scored.argmax()) for own in new if (scored := ~np.isnan(own).all(axis=1)).any()}

    def _levels(self, key: str, scores: Floats, rows: Integers) -> Floats:
        """A stage's threshold in each row. It starts from one row's nodes, then samples them in turn."""
        levels, start = np.full(len(scores), np.nan), 0
        if key not in self._thresholds:
            if not (scored := ~np.isnan(scores).all(axis=1)).any():
                return levels
            start = int(scored.argmax())
            self._thresholds[key] = self._new_threshold()
            self._thresholds[key].fit(_sample(scores[start]))
        sampled = np.take_along_axis(scores[start:], _turns(rows[start:, None], scores.shape[1]), axis=1)
        levels[start:] = self._thresholds[key].follow(sampled.ravel())[::_SAMPLES_A_ROW]
        return levels

    def _fused(self, scores: Floats, levels: Floats, present: Flags, rows: Integers) -> VoteArrays:
        """Rows by nodes. To the fuser, each node that has a score in a row is a row."""
        votes = status, score, alarm, threshold = blank_votes(*present.shape)
        scored = np.asarray(~np.isnan(scores).all(axis=0))
        status[:] = np.where(scored, OK, np.where(present, WARMUP, MISSING))
        if self._fuser is None:
            score[:], level = scores[0], levels[0]
        elif not scored.any():
            return votes
        else:
            flat = np.flatnonzero(scored)
            if not self._fuser_warmed:
                first_row = flat[: np.count_nonzero(scored[flat[0] // scored.shape[1]])]
                self._fuser.restart()
                self._thresholds.pop("fuser", None)
                self._fuser.warm(self._as_votes(scores, levels, first_row))
                self._fuser_warmed = True
            with blaming(self._fuser.key, rows):
                for part, verdicts in self._verdicts(self._fuser.component, scores, levels, flat, rows):
                    enter(
                        (status.ravel(), score.ravel(), alarm.ravel(), threshold.ravel()),
                        part,
                        _decided(verdicts),
                    )
            if verdicts.alarm is not None:
                return votes
            level = self._levels("fuser", score, rows)
        threshold[:] = np.where(scored, level[:, None], np.nan)
        np.greater(score, threshold, out=alarm)
        return votes

    def _verdicts(
        self, fuser: Any, scores: Floats, levels: Floats, flat: Positions, rows: Integers
    ) -> Iterator[tuple[Positions, Verdicts]]:
        """A fuser that can `preview` learns from only a few nodes of each row, which is far quicker."""
        if getattr(fuser, "preview", None) is None:
            yield flat, as_verdicts(fuser.fuse(self._as_votes(scores, levels, flat)))
            return
        ends = flat.searchsorted(scores.shape[2] * np.arange(1, len(rows)))
        for row, part in zip(rows.tolist(), np.split(flat, ends), strict=True):
            if len(part):
                yield part, as_verdicts(fuser.preview(self._as_votes(scores, levels, part)))
                fuser.fuse(self._as_votes(scores, levels, part[_turns(row, len(part))]))

    def _as_votes(self, scores: Floats, levels: Floats, flat: Positions) -> Votes:
        """`flat` are positions among the rows by nodes."""
        score = scores.reshape(len(scores), -1).take(flat, axis=1).T
        threshold = levels.take(flat // scores.shape[2], axis=1).T
        return Votes(self._names, score, score > threshold, threshold, ~np.isnan(score))


def _decided(verdicts: Verdicts) -> Verdicts:
    """With no alarms yet, unless it has its own."""
    return (
        Verdicts(verdicts.score, np.zeros(len(verdicts.score), bool)) if verdicts.alarm is None else verdicts
    )


def _turns(row: Any, nodes: int) -> Positions:
    """The nodes that are sampled in a row."""
    return (row + np.arange(_SAMPLES_A_ROW) * nodes // _SAMPLES_A_ROW) % nodes


def _sample(scores: Floats) -> Floats:
    known = scores[~np.isnan(scores)]
    return known[:: -(-len(known) // _FIRST_SAMPLES)]
