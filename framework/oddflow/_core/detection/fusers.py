"""Fusers as the runner holds them: one alone, or nested below the one that decides."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from oddflow._core.answers import as_verdicts
from oddflow._core.blame import blame, blaming
from oddflow._core.columns import Columns, has_values, picked, positions
from oddflow._core.contract.data import Flags, Verdicts, Votes
from oddflow._core.contract.messages import Journal, ManifestError, StageError
from oddflow._core.contract.results import MISSING, OK, WARMUP
from oddflow._core.manifest import Manifest, StageSpec
from oddflow._core.snapshots import Saved

Statuses = NDArray[np.int8]


class VoteArrays(NamedTuple):
    """Of some rows, or of rows by voters."""

    status: NDArray[Any]
    score: NDArray[Any]
    alarm: NDArray[Any]
    threshold: NDArray[Any]

    def at(self, index: Any) -> VoteArrays:
        return VoteArrays(*(array[index] for array in self))


BLANKS = VoteArrays(np.array(MISSING, np.int8), np.array(np.nan), np.array(False), np.array(np.nan))


def blank_votes(*shape: int) -> VoteArrays:
    return VoteArrays(*(np.full(shape, blank, blank.dtype) for blank in BLANKS))


class FuserStage:
    def __init__(self, spec: StageSpec, manifest: Manifest, voters: Columns, journal: Journal) -> None:
        self._spec, self._manifest, self._journal = spec, manifest, journal
        self.key = spec.key
        self.voters: Columns = voters
        self.threshold = manifest.threshold(manifest.settings.false_alarm_rate)
        self._start(voters)

    def change_voters(self, voters: Columns) -> None:
        """Nodes have come or gone. A fuser that cannot follow them starts afresh, if it accepts them."""
        if (follow := getattr(self.component, "change_columns", None)) is not None:
            with blaming(self.key):
                follow(voters, positions(voters, self.voters))
            self.voters = voters
            return
        try:
            self._start(voters)
        except ManifestError as error:
            self._journal.notice(f"{error} It goes on with the nodes that it had.")

    def restart(self) -> None:
        self._start(self.voters)
        self.forget_threshold()

    def forget_threshold(self) -> None:
        self.threshold = self._manifest.threshold(self.threshold.false_alarm_rate, self.threshold.patience)

    def fields(self) -> dict[str, Any]:
        return {"series": self.voters, "plugin": self.component, "threshold": self.threshold}

    def load(self, saved: Saved) -> None:
        self._start(saved["series"])
        saved.into(self.component, "plugin")
        saved.into(self.threshold, "threshold")

    def _start(self, voters: Columns) -> None:
        component = self._spec.build(self._journal)
        with blaming(self.key):
            component.start(self._manifest.setup(self._spec, voters))
        self.component, self.voters = component, voters

    def warm(self, votes: Votes) -> Verdicts:
        with blaming(self.key):
            fitted = self.component.fit(votes)
            verdicts = as_verdicts(self.component.fuse(votes) if fitted is None else fitted)
            return self.threshold.with_alarms(verdicts, warmup=True)

    def decide(self, first_row: int, status: Statuses, votes: Votes) -> VoteArrays:
        """`status` is the best among each row's voters."""
        count = len(status)
        decided = VoteArrays(status, np.full(count, np.nan), np.zeros(count, bool), np.full(count, np.nan))
        chosen: Any = slice(None)
        if votes.voters is not self.voters and votes.voters != self.voters:
            votes = _among(votes, self.voters)
        if np.count_nonzero(status):
            chosen = status == OK
            votes = _rows(votes, chosen)
        if len(votes.score):
            try:
                verdicts = self.threshold.with_alarms(as_verdicts(self.component.fuse(votes)))
                if len(verdicts.score) != len(votes.score):
                    raise StageError(f"it decided {len(verdicts.score)} of {len(votes.score)} rows.")
                enter(decided, chosen, verdicts)
            except Exception as error:
                raise blame(self.key, error, np.arange(first_row, first_row + count)[chosen]) from error
        return decided


class FuserTree:
    """The fuser that decides, and below it those of `[fusers.NAME]`, each of which adds a voter."""

    def __init__(self, spec: StageSpec, manifest: Manifest, voters: Columns, journal: Journal) -> None:
        of_detectors = spec is manifest.fuser
        self._inner = {
            inner.name: FuserStage(inner, manifest, inner.inputs, journal)
            for inner in manifest.fusers
            if of_detectors
        }
        self.root = FuserStage(spec, manifest, manifest.deciding if of_detectors else voters, journal)
        self._plain = not self._inner and self.root.voters == voters
        self.extras: dict[str, NDArray[Any]] = {}
        """What the inner fusers said of the rows that were decided last."""

    def stages(self, root_key: str) -> dict[str, FuserStage]:
        return {stage.key: stage for stage in self._inner.values()} | {root_key: self.root}

    def warm(self, votes: Votes) -> None:
        for name, stage in self._inner.items():
            votes = _with_voter(votes, name, stage, _warmed(stage, votes))
        _warmed(self.root, votes)

    def decide(self, first_row: int, status: Statuses, votes: Votes) -> VoteArrays:
        """`status` is the best among each row's voters."""
        if self._plain:
            return self.root.decide(first_row, status, votes)
        for name, stage in self._inner.items():
            decided = stage.decide(first_row, _heard(stage, status, votes), votes)
            self.extras |= {f"{name}.score": decided.score, f"{name}.alarm": decided.alarm.astype(float)}
            votes = _with_voter(votes, name, stage, decided)
        return self.root.decide(first_row, _heard(self.root, status, votes), votes)


def _heard(stage: FuserStage, status: Statuses, votes: Votes) -> Statuses:
    """Each row's status, if only this stage's own voters count."""
    scored = has_values(_among(votes, stage.voters).score)
    return np.where(scored, status, np.maximum(status, WARMUP))


def _warmed(stage: FuserStage, votes: Votes) -> VoteArrays:
    own, decided = _among(votes, stage.voters), blank_votes(len(votes))
    if (heard := has_values(own.score)).any():
        verdicts = stage.warm(_rows(own, heard))
        with blaming(stage.key):
            enter(decided, heard, verdicts)
    return decided


def _with_voter(votes: Votes, name: str, stage: FuserStage, decided: VoteArrays) -> Votes:
    """A fuser that waits for a voter that answers later counts, like that voter, as present and calm."""
    status, score, alarm, threshold = decided
    own = _among(votes, stage.voters)
    present = (status == OK) | (own.present & np.isnan(own.score)).any(axis=1)
    old: Any = votes.score, votes.alarm, votes.threshold, votes.present
    new = score, alarm, threshold, present
    return Votes((*votes.voters, name), *map(np.column_stack, zip(old, new, strict=True)))


def _rows(votes: Votes, chosen: Flags) -> Votes:
    return Votes(
        votes.voters, votes.score[chosen], votes.alarm[chosen], votes.threshold[chosen], votes.present[chosen]
    )


def _among(votes: Votes, voters: Columns) -> Votes:
    previous = positions(voters, votes.voters)
    parts = (votes.score, np.nan), (votes.alarm, False), (votes.threshold, np.nan), (votes.present, False)
    return Votes(voters, *(picked(part, previous, blank) for part, blank in parts))


def enter(decided: Any, at: Any, verdicts: Verdicts) -> None:
    status, score, alarm, threshold = decided
    score[at] = given = verdicts.score
    if math.isnan(given.item() if len(given) == 1 else given.sum()):
        unknown = np.isnan(given)
        status[at] = np.where(unknown, WARMUP, OK)
        alarm[at] = np.asarray(verdicts.alarm, bool) & ~unknown
    else:
        status[at] = OK
        alarm[at] = verdicts.alarm
    if verdicts.threshold is not None:
        threshold[at] = verdicts.threshold
