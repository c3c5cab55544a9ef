"""Collects votes row by row, and has the fuser decide each row once its votes are final.

Where some votes come late, a second instance of the fuser decides each row on arrival, from the votes that
are known at once. That early decision is what live sinks hear first, and it fixes an incident's id.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from oddflow._core.buffers import Fields, OpenRows, RecentRows
from oddflow._core.columns import Columns, picked, positions
from oddflow._core.contract.data import EMPTY, NO_ROWS, Chunk, Flags, Floats, Integers, Verdicts, Votes
from oddflow._core.contract.messages import Journal
from oddflow._core.contract.results import OK, WARMUP
from oddflow._core.detection.fusers import (
    BLANKS,
    FuserStage,
    FuserTree,
    Statuses,
    VoteArrays,
    blank_votes,
    enter,
)
from oddflow._core.manifest import Manifest, StageSpec
from oddflow._core.snapshots import Entries, Saved, entry

_EARLY = ("early_status", "early_score", "early_alarm", "early_threshold")
_FINAL = ("final_status", "final_score", "final_alarm", "final_threshold")
_VOTES = ("statuses", "scores", "alarms", "thresholds")

Answer = tuple[Integers, Verdicts]
"""Some rows, and a voter's verdicts on them."""


@attrs.define(eq=False, on_setattr=attrs.setters.NO_OP)
class Decisions:
    """The decisions on consecutive rows, with the votes behind them."""

    first_row: int
    status: Statuses
    score: Floats
    alarm: Flags
    threshold: Floats
    early_alarm: Flags
    scores: Floats
    alarms: Flags
    thresholds: Floats
    extras: Any = EMPTY
    node_alarms: Flags | None = None


class Fusion:
    """`prompt` says of each voter whether it scores a row on arrival; `final`, that no vote comes late."""

    def __init__(
        self,
        manifest: Manifest,
        fuser: StageSpec | None,
        voters: tuple[str, ...],
        prompt: Sequence[bool],
        final: bool,
        journal: Journal,
        first_row: int = 0,
    ) -> None:
        self.voters = voters
        self._prompt = np.array(prompt)
        self._any_prompt = any(prompt)
        self._final = final
        self.fuser = None if fuser is None else FuserTree(fuser, manifest, voters, journal)
        # Its notices would only repeat the other's.
        self.early_fuser = None if fuser is None or final else FuserTree(fuser, manifest, voters, Journal())
        self.rows = OpenRows(first_row)
        for name, blank in zip(_VOTES, BLANKS, strict=True):
            self.rows.add_field(name, np.full(len(voters), blank, blank.dtype))
        for name, blank in zip(_EARLY, BLANKS, strict=True):
            if fuser is not None or (name == "early_alarm" and not final):
                self.rows.add_field(name, blank)
        if self.early_fuser is not None:
            for name, blank in zip(_FINAL, BLANKS, strict=True):
                self.rows.add_field(name, blank)
        self._settled = first_row
        self.extras: list[str] = []
        for spec in manifest.fusers if fuser is not None and fuser is manifest.fuser else ():
            self.extra(f"{spec.name}.score", np.nan)
            self.extra(f"{spec.name}.alarm", np.nan)
        self._columns: list[VoteArrays] = []
        self._of: Any = None
        self.warmed = fuser is None or not manifest.settings.warmup
        self.recent = RecentRows()
        """The latest final votes, from which another fuser can learn."""

    def warm(self, verdicts: Sequence[Answer]) -> None:
        """Have the fuser learn from each voter's verdicts on the first warm-up."""
        votes = self._gathered(verdicts)
        self._learn(votes, (votes.status == OK).any(axis=1))

    def warm_anew(self, verdicts: Sequence[Answer], voting: int) -> None:
        """Have a new fuser learn from the latest votes, and from `verdicts` where those lack.

        A row that lacks a voter has a lower fused score than those to come, so only the fullest rows count.
        If even they lack some of the `voting` voters, the thresholds start from the rows to come.
        """
        votes = self._gathered(verdicts)
        heard = (votes.status == OK).sum(axis=1)
        most = heard.max(initial=1)
        for stage in self._stages("").values():
            stage.restart()
        self._learn(votes, heard == most)
        if most < voting:
            for stage in self._stages("").values():
                stage.forget_threshold()

    def lacks(self, voter: int, rows: Integers) -> bool:
        """Whether the latest votes have none of this voter's for most of these rows."""
        kept = self.recent.whole()
        voted = NO_ROWS if kept is None else kept.rows[_unpacked(kept).status[:, voter] == OK]
        return bool(np.isin(rows, voted).mean() < 0.5)

    def _gathered(self, verdicts: Sequence[Answer]) -> VoteArrays:
        kept = self.recent.whole()
        rows = np.unique(np.concatenate([kept.rows if kept else NO_ROWS, *(rows for rows, _ in verdicts)]))
        votes = blank_votes(len(rows), len(self.voters))
        for voter, (answered, verdict) in enumerate(verdicts):
            if len(answered):
                enter(votes.at(np.s_[:, voter]), rows.searchsorted(answered), verdict)
        if kept is not None:
            at, given = rows.searchsorted(kept.rows), _unpacked(kept)
            for array, values in zip(votes, given, strict=True):
                array[at] = np.where(given.status == OK, values, array[at])
        return votes

    def _learn(self, votes: VoteArrays, chosen: Flags) -> None:
        self.warmed = True
        if chosen.any() and self.fuser is not None:
            parts = votes.at(chosen)
            self.fuser.warm(self._all_known(*parts)[1])
            if self.early_fuser is not None and self._any_prompt:
                self.early_fuser.warm(self._known_at_once(*parts)[1])

    def change_voters(self, voters: Columns) -> None:
        """For nodes, which are all equally prompt."""
        for name, blank in zip(_VOTES, BLANKS, strict=True):
            self.rows.rearrange(name, positions(voters, self.voters), blank)
        self.voters, self._prompt = voters, np.full(len(voters), self._any_prompt)
        for fuser in (self.fuser, self.early_fuser):
            if fuser is not None:
                fuser.root.change_voters(voters)

    def save(self, fuser_key: str, key: str) -> Entries:
        entries = {
            key: entry(voters=self.voters, open=self.rows, extras=self.extras, recent=self.recent),
        }
        if self.warmed:
            entries |= {name: entry(**stage.fields()) for name, stage in self._stages(fuser_key).items()}
        return entries

    def load(self, entries: Entries, fuser_key: str, key: str, end: int, new: Sequence[str] = ()) -> None:
        """Votes, up to the row `end`, go by name. With other voters or `new` ones, it must warm again."""
        self.rows.extend(end - self.rows.end)
        voters = self._load_votes(Saved(entries[key]), new) if key in entries else ()
        running = self._stages(fuser_key)
        same = not new and voters == self.voters and running.keys() <= entries.keys()
        self.warmed = not running or same
        if self.warmed:
            for name, fuser in running.items():
                fuser.load(Saved(entries[name]))

    def set_patience(self, rows: int) -> None:
        for stage in self._stages("").values():
            stage.threshold.patience = rows

    def _stages(self, fuser_key: str) -> dict[str, FuserStage]:
        """By the keys of their entries."""
        trees = {"": self.fuser, " early": self.early_fuser}
        return {
            key + suffix: stage
            for suffix, tree in trees.items()
            if tree is not None
            for key, stage in tree.stages(fuser_key).items()
        }

    def _load_votes(self, saved: Saved, new: Sequence[str]) -> Columns:
        old, voters = saved.into(OpenRows(), "open"), saved["voters"]
        previous = positions(self.voters, voters)
        blanks, self.rows = self.rows.blanks, OpenRows(old.first)
        for name, blank in blanks.items():
            self.rows.add_field(name, old.blanks.get(name, blank) if name in self.extras else blank)
        self.rows.extend(old.end - old.first)
        gone = tuple(f"{name}." for name in set(voters).difference(self.voters).union(new))
        for name, values in old.view(old.first, old.end).items():
            if name in _VOTES:
                values = picked(values, previous, BLANKS[_VOTES.index(name)])
            elif name in saved["extras"] and not name.startswith(gone):
                self.extra(name, old.blanks[name])
            elif name not in _EARLY:
                continue
            if name in self.rows.arrays:
                self.rows.arrays[name][: len(values)] = values
        if (kept := saved.into(RecentRows(), "recent").chunks) and self.recent.limits[0]:
            previous = np.where(np.isin(self.voters, new), -1, previous)
            pairs = zip(_unpacked(kept[0]), BLANKS, strict=True)
            votes = VoteArrays(*(picked(array, previous, blank) for array, blank in pairs))
            self.recent.add(_packed(self.voters, votes, kept[0].rows))
        return voters

    def mark_warming(self, new: slice, present: Flags, voters: list[int]) -> None:
        self.rows.arrays["statuses"][new][np.flatnonzero(present)[:, None], voters] = WARMUP

    def votes(self) -> VoteArrays:
        """Those of the open rows, to write to."""
        return VoteArrays(*(self.rows.arrays[name] for name in _VOTES))

    def column(self, voter: int) -> VoteArrays:
        """One voter's entries in the open rows, to write to."""
        arrays = self.rows.arrays
        if self._of is not arrays["scores"]:
            self._of = arrays["scores"]
            self._columns = [self.votes().at(np.s_[:, at]) for at in range(len(self.voters))]
        return self._columns[voter]

    def cast(self, voter: int, rows: Integers, verdicts: Verdicts) -> slice | Integers:
        at = self.rows.positions(rows)
        enter(self.column(voter), at, verdicts)
        return at

    def extra(self, name: str, blank: Any) -> NDArray[Any]:
        """A further field of the open rows, released among `Decisions.extras`."""
        if name not in self.rows.arrays:
            self.rows.add_field(name, np.array(blank))
            self.extras.append(name)
        return self.rows.arrays[name]

    def decide_early(self, new: slice) -> None:
        """Decide the newest rows from the votes known at once. Call it before entering late ones."""
        arrays = self.rows.arrays
        if self.fuser is None:
            if not self._final and self._any_prompt:
                arrays["early_alarm"][new] = self.column(0).alarm[new]
        elif self._any_prompt and new.stop > new.start:
            votes, first_row = [arrays[name][new] for name in _VOTES], self.rows.origin + new.start
            if self.early_fuser is None:
                decided = self.fuser.decide(first_row, *self._all_known(*votes))
                for name, values in self.fuser.extras.items():
                    self.extra(name, np.nan)[new] = values
            else:
                decided = self.early_fuser.decide(first_row, *self._known_at_once(*votes))
            for name, values in zip(_EARLY, decided, strict=True):
                arrays[name][new] = values

    def newest(self, count: int) -> tuple[Floats, Flags]:
        """The early scores and alarms of the last rows. They may have been released."""
        arrays, end = self.rows.arrays, self.rows.end - self.rows.origin
        if self.fuser is not None:
            return arrays["early_score"][end - count : end], arrays["early_alarm"][end - count : end]
        if not self._any_prompt:
            return np.full(count, np.nan), np.zeros(count, bool)
        _, score, alarm, _ = self.column(0)
        return score[end - count : end], arrays.get("early_alarm", alarm)[end - count : end]

    def early(self, first_row: int) -> Decisions:
        """The early decisions on the open rows from `first_row` on."""
        fields = self.rows.view(first_row, self.rows.end)
        if self.fuser is not None:
            status, score, alarm, threshold = (fields[name] for name in _EARLY)
        else:
            status, score, alarm, threshold = (fields[name][:, 0] for name in _VOTES)
            alarm = fields.get("early_alarm", alarm)
        return self._decisions(first_row, VoteArrays(status, score, alarm, threshold), fields)

    def settle(self, end: int) -> None:
        """The votes on the rows before `end` are final: keep them, and decide those that have waited."""
        first = max(self._settled, self.rows.first)
        if end <= first:
            return
        self._settled, span = end, slice(first - self.rows.origin, end - self.rows.origin)
        if self.recent.limits[0]:
            self.recent.add(_packed(self.voters, self.votes().at(span), np.arange(first, end)))
        if self.fuser is not None and not self._final:
            decided = self.fuser.decide(first, *self._all_known(*self.votes().at(span)))
            for name, values in (*zip(_FINAL, decided, strict=True), *self.fuser.extras.items()):
                self.rows.arrays[name][span] = values

    def release(self, end: int) -> Decisions:
        self.settle(end)
        first = self.rows.first
        fields = self.rows.release(end)
        statuses, scores, alarms, thresholds = (fields[name] for name in _VOTES)
        if self.fuser is None:
            decided = VoteArrays(statuses[:, 0], scores[:, 0], alarms[:, 0], thresholds[:, 0])
        elif self._final:
            # Rows of the warm-up were never put to the fuser, so their status is the voters' alone.
            status = np.minimum(fields["early_status"], np.maximum(_best(statuses), WARMUP))
            decided = VoteArrays(
                status, fields["early_score"], fields["early_alarm"], fields["early_threshold"]
            )
        else:
            decided = VoteArrays(*(fields[name] for name in _FINAL))
        return self._decisions(first, decided, fields)

    def _all_known(self, statuses: Statuses, *votes: Any) -> tuple[Statuses, Votes]:
        scores, alarms, thresholds = votes
        return _best(statuses), Votes(self.voters, scores, alarms, thresholds, statuses == OK)

    def _decisions(self, first_row: int, decided: VoteArrays, fields: Fields) -> Decisions:
        extras = {name: fields[name] for name in self.extras} if self.extras else EMPTY
        early = fields.get("early_alarm", decided.alarm)
        return Decisions(
            first_row, *decided, early, fields["scores"], fields["alarms"], fields["thresholds"], extras
        )

    def _known_at_once(self, *votes: Any) -> tuple[Statuses, Votes]:
        """A voter that answers later counts as present and calm, so that "all" cannot alarm without it."""
        statuses, scores, alarms, thresholds = votes
        prompt = self._prompt
        scores, thresholds = np.where(prompt, scores, np.nan), np.where(prompt, thresholds, np.nan)
        return _best(statuses[:, prompt]), Votes(
            self.voters, scores, alarms & prompt, thresholds, (statuses == OK) | ~prompt
        )


def _packed(voters: Columns, votes: VoteArrays, rows: Integers) -> Chunk:
    channels = {"status": votes.status, "alarm": votes.alarm, "threshold": votes.threshold}
    return Chunk(votes.score, voters, None, channels, rows)


def _unpacked(votes: Chunk) -> VoteArrays:
    return VoteArrays(score=votes.values, **votes.channels)


def _best(statuses: Statuses) -> Statuses:
    # NumPy reduces slowly along a short last axis.
    return np.minimum.reduce(np.ascontiguousarray(statuses.T), axis=0)
