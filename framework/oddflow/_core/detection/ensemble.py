"""One node's extractors, detectors and fuser: a table in, decisions out.

Stages are fitted in one way, whatever the occasion: the first warm-up, other columns that a stage cannot
follow, an edit of the manifest, or a failure. They are made anew, with all that they feed, and fitted on the
table's latest rows, while the other stages go on. Whenever a voter joins, the fuser is made anew too.
"""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Iterable, Mapping

import numpy as np

from oddflow._core.answers import as_verdicts
from oddflow._core.columns import Columns, Origins, has_values, positions, with_columns
from oddflow._core.contract.data import EMPTY, NO_ROWS, Chunk, Departure, Floats
from oddflow._core.contract.messages import Journal, OddflowError
from oddflow._core.detection.fusion import Answer, Decisions, Fusion
from oddflow._core.detection.graph import Graph, Inputs
from oddflow._core.detection.outputs import StageOutput
from oddflow._core.detection.stages import DetectorStage, Figure, RunningStage
from oddflow._core.detection.voters import DetectionOptions, Voters
from oddflow._core.detection.warmup import Patience, Warmup
from oddflow._core.manifest import Manifest
from oddflow._core.snapshots import Entries, Saved, entry

_LEAST_KEPT_ROWS = 64
"""A stage is fitted on the rows that a checkpoint has kept only if there are this many, or a warm-up."""


class Ensemble:
    """`first_row` is the number of the first row that it will get."""

    places: Mapping[str, list[int]] = EMPTY
    """Each node's columns, as `unread` has those that reach no detector. Only `_scale` has nodes."""
    unread: Mapping[str, frozenset[str]] = EMPTY

    def __init__(
        self,
        manifest: Manifest,
        columns: Columns,
        origins: Origins,
        journal: Journal,
        options: DetectionOptions,
        first_row: int = 0,
    ) -> None:
        self._manifest, self._journal, self._options = manifest, journal, options
        self.columns = columns
        self.graph = Graph(manifest, origins, [spec.inputs for spec in manifest.detectors], journal)
        self.detectors = [DetectorStage(spec, manifest, journal) for spec in manifest.detectors]
        prompt = [
            stage.scores_at_once and self.graph.is_prompt(stage.spec.inputs) for stage in self.detectors
        ]
        self.prompt = any(prompt)
        self.final = all(prompt) and all(stage.delay == 0 for stage in self.detectors)
        names = tuple(spec.name for spec in manifest.detectors)
        self.fusion = Fusion(manifest, manifest.fuser, names, prompt, self.final, journal, first_row)
        self._voters = Voters(self.detectors, self.fusion, journal, options)
        self.started = not manifest.settings.warmup
        """Whether the first warm-up is over."""
        self._voters.waiting = set() if self.started else set(range(len(self.detectors)))
        self._warmup = Warmup(manifest.settings.warmup, columns)
        self._patience = Patience(manifest.settings.accept_after)
        self._remember()
        self._set_patience()

    @property
    def is_warming(self) -> bool:
        return bool(self._warmup.wanted)

    def change_columns(self, columns: Columns, origins: Origins) -> None:
        self.columns, self.graph.origins = columns, origins
        self._plan_refit()

    def step(self, table: Chunk | None) -> None:
        """Take the next rows, missing ones included. None ends the input."""
        if table is None:
            self._advance(None, self.graph.outputs, range(len(self.detectors)))
            return
        if self.started and self._patience.watch(table):
            self._set_patience()
        while self._warmup.wanted:
            head, table = self._warmup.gather(table)
            self._advance(head)
            if not self._warmup.wanted:
                self._end_warmup()
            if not len(table):
                return
        self._advance(table)

    def release(self) -> Decisions:
        """The decisions that have become final."""
        return self.fusion.release(self._voters.final_before(self.graph.outputs))

    def early(self) -> Decisions:
        """What is known so far of the rows that are still open."""
        return self.fusion.early(self.fusion.rows.first)

    def columns_behind(self, detectors: Iterable[DetectorStage]) -> frozenset[str]:
        """The table's columns that reach any of these. Known once the warm-up is over."""
        table = frozenset(self.columns)
        return frozenset().union(*(self.graph.columns_behind(stage, table) for stage in detectors))

    def figures(self, detector: int, figure: Figure, first: int, end: int, blank: float) -> Floats | None:
        """A detector's figures, as rows by the table's columns. None if it has none in those terms."""
        stage = self.detectors[detector]
        if figure != "share" and not all(name in self.graph.origins for name in stage.spec.inputs):
            return None
        if (chunk := stage.figures.cells[figure].between(first, end)) is None:
            return None
        if chunk.columns == self.columns and len(chunk.rows) == end - first:
            return chunk.values
        if (positions(stage.offered, self.columns) < 0).any():
            return None
        spread = np.full((end - first, len(self.columns)), blank)
        spread[chunk.rows - first] = with_columns(chunk, self.columns, blank).values
        return spread

    def departures(self) -> dict[str, list[Departure]]:
        """Those that have not been forgotten, for each detector that gives any."""
        given = ((stage.spec.name, stage.figures.departures) for stage in self.detectors)
        return {name: departures for name, departures in given if departures is not None}

    def forget_before(self, row: int) -> None:
        for stage in self.detectors:
            stage.figures.forget_before(row)

    def revive(self) -> None:
        """Start each failed detector afresh. It abstains until it has had a warm-up of its own."""
        for voter, stage in enumerate(self.detectors):
            if stage.failed:
                self.detectors[voter] = DetectorStage(stage.spec, self._manifest, self._journal)
                self._wait({voter})
                self._journal.notice(f"{stage.spec.key} failed before. It votes again after a new warm-up.")

    def save(self) -> Entries:
        entries = self.graph.save() | self.fusion.save("fuser", "votes")
        waiting = [self.graph.key(vertex) for vertex in self.graph.waiting]
        for voter, stage in enumerate(self.detectors):
            if voter in self._voters.waiting:
                waiting.append(stage.spec.key)
            else:
                entries[stage.spec.key] = entry(**stage.fields())
        own = entry(
            step=self._patience.step,
            started=self.started,
            series=self.columns,
            waiting=sorted(waiting),
            **self._warmup.fields(),
        )
        return entries | {"warmup": own}

    def load(self, entries: Entries, history: Chunk | None, end: int) -> None:
        """A stage with no entry is new, and is fitted at once on `history`, the rows before `end`."""
        own = Saved(entries["warmup"]) if "warmup" in entries else None
        if own is not None:
            self._warmup.load(own)
            self._patience.step = own["step"]
        if own is not None and not own["started"]:
            self.started, self._voters.waiting = False, set(range(len(self.detectors)))
            self.graph.load({})
            self._warmup.resize(self._manifest.settings.warmup)
            self.fusion.load(entries, "fuser", "votes", end)
            return
        if own is None:
            self._warmup = Warmup()
        self.started = True
        self.graph.load(entries)
        self._voters.waiting = {
            voter
            for voter, stage in enumerate(self.detectors)
            if stage.spec.key not in entries or stage.spec.inputs in self.graph.waiting
        }
        for voter, stage in enumerate(self.detectors):
            if voter not in self._voters.waiting:
                stage.load(Saved(entries[stage.spec.key]))
        waited = set(own["waiting"] if own else ())
        new = {voter for voter in self._voters.waiting if self.detectors[voter].spec.key not in waited}
        vertices = frozenset(vertex for vertex in self.graph.waiting if self.graph.key(vertex) not in waited)
        self.fusion.load(entries, "fuser", "votes", end, [self.detectors[voter].spec.name for voter in new])
        if new or vertices or not self.fusion.warmed:
            self._take_up(vertices, new, history)
        if own is not None and own["series"] not in (None, self.columns):
            self._plan_refit()
        self._patience.watch(history)
        self._remember()
        self._set_patience()

    def _advance(
        self, table: Chunk | None, ending: Collection[Inputs] = (), ending_voters: Collection[int] = ()
    ) -> None:
        self.graph.step(table, ending)
        self._voters.step(table, self.graph.outputs, ending_voters)

    def _stages(self) -> list[RunningStage]:
        return [*self.graph.extractors.values(), *self.detectors]

    def _remember(self) -> None:
        """Stages keep their latest output only while something may have to be fitted on it."""
        rows = self._options.refit_rows(self._manifest)
        kept = self._options.kept(self._manifest)
        self.graph.remember(*((rows, None) if self.started and self._warmup.wanted else kept))
        self.fusion.recent.limit(*kept)

    def _set_patience(self) -> None:
        for stage in self.detectors:
            stage.threshold.patience = self._patience.rows
        self.fusion.set_patience(self._patience.rows)

    def _wait(self, voters: set[int]) -> None:
        self._voters.waiting |= voters
        self._warmup = Warmup(max(self._manifest.settings.warmup, 1), self.columns)
        self._remember()

    def _plan_refit(self) -> None:
        if not self._warmup.wanted and not all(stage.follows for stage in self._stages()):
            self._warmup = Warmup(self._options.refit_rows(self._manifest), self.columns)
            self._remember()

    def _end_warmup(self) -> None:
        table, left_out = self._warmup.hand_over()
        assert table is not None
        if self.graph.waiting or self._voters.waiting:
            self._fit(self.graph.waiting, set(self._voters.waiting), table, left_out)
        if not self.started:
            self.started = True
            self._tell_of_empty_columns(table)
        elif outdated := [stage for stage in self._stages() if stage.is_outdated(left_out)]:
            self._refit(outdated, table, left_out)
        if left_out:
            self._plan_refit()
        self._remember()
        self._set_patience()

    def _refit(self, outdated: list[RunningStage], table: Chunk, left_out: frozenset[str]) -> None:
        vertices = self.graph.downstream(
            (name,) for name, stage in self.graph.extractors.items() if stage in outdated
        )
        voters = {
            voter
            for voter, stage in enumerate(self.detectors)
            if not stage.failed and (stage in outdated or stage.spec.inputs in vertices)
        }
        names = self._named(vertices, voters)
        try:
            self._fit(vertices, voters, table, left_out, replacing=True)
        except OddflowError as error:
            self._journal.notice(f"Still on their old series, as the new ones do not suit: {names}. {error}")
        else:
            self._journal.notice(f"Fitted anew on today's series: {names}.")

    def _take_up(self, vertices: frozenset[Inputs], voters: set[int], history: Chunk | None) -> None:
        """Fit the stages that an edit has brought, as far as the history reaches."""
        if history is not None and len(history := history[has_values(history.values)]):
            least = min(self._manifest.settings.warmup, _LEAST_KEPT_ROWS)
            self._fit(vertices, voters, history, frozenset(), least=least)
        elif not self.fusion.warmed:
            self._warm_fuser({})
        if names := self._named(vertices - self.graph.waiting, voters - self._voters.waiting):
            self._journal.notice(f"New or changed, and fitted on the latest rows: {names}.")
        if names := self._named(vertices & self.graph.waiting, voters & self._voters.waiting):
            self._journal.notice(f"New or changed, and warming up: {names}.")
            self._wait(set())

    def _named(self, vertices: Collection[Inputs], voters: set[int]) -> str:
        extractors = [stage for name, stage in self.graph.extractors.items() if (name,) in vertices]
        stages = [*extractors, *(self.detectors[voter] for voter in sorted(voters))]
        return ", ".join(stage.spec.key for stage in stages)

    def _fit(
        self,
        vertices: frozenset[Inputs],
        voters: set[int],
        table: Chunk,
        left_out: frozenset[str],
        *,
        least: int | None = None,
        replacing: bool = False,
    ) -> None:
        """With `replacing`, the stages are running, and stay as they are unless all can be fitted."""
        graph, warm = self.graph.fitted(vertices, table, left_out, least)
        fitted: dict[int, DetectorStage] = {}
        votes: dict[int, Answer] = {}
        for voter in sorted(voters):
            stage = DetectorStage(self.detectors[voter].spec, self._manifest, self._journal)
            rows = warm[stage.spec.inputs].take(stage.accepts_missing)
            if stage.spec.inputs in graph.waiting or (
                least is not None and not stage.has_enough(rows, least)
            ):
                continue
            fitted[voter] = stage
            try:
                votes[voter] = stage.warm(rows, len(table))
            except OddflowError as error:
                if replacing:
                    raise
                self.detectors[voter] = stage
                self._voters.drop(stage, error)
        if replacing:
            self._advance(None, vertices, voters)
        relearns = not self.fusion.warmed or not self._voters.waiting.isdisjoint(fitted)
        if relearns and self.started and self.fusion.fuser is not None:
            self.fusion.settle(self._voters.final_before(self.graph.outputs))
            votes |= self._stand_in_votes(warm, len(table))
        self.graph = graph
        self._patience.fit(table)
        for voter, stage in fitted.items():
            stage.succeed(self.detectors[voter], self.fusion.rows.end)
            self.detectors[voter] = stage
        self._voters.waiting -= fitted.keys()
        if relearns:
            self._warm_fuser(votes)

    def _stand_in_votes(self, warm: Mapping[Inputs, StageOutput], table_rows: int) -> dict[int, Answer]:
        """For each running detector whose votes on these rows were not kept: those of a twin."""
        votes = {}
        for voter, stage in self._voters.voting().items():
            rows = warm[stage.spec.inputs].take(stage.accepts_missing)
            if rows is not None and self.fusion.lacks(voter, rows.rows):
                twin = DetectorStage(stage.spec, self._manifest, Journal())
                with contextlib.suppress(OddflowError):  # The fuser can do without, as if there were no rows.
                    votes[voter] = twin.warm(rows, table_rows)
        return votes

    def _warm_fuser(self, votes: Mapping[int, Answer]) -> None:
        answers = [votes.get(voter, (NO_ROWS, as_verdicts(None))) for voter in range(len(self.detectors))]
        if not self.started:
            self.fusion.warm(answers)
        elif voting := self._voters.voting():
            self.fusion.warm_anew(answers, len(voting))

    def _tell_of_empty_columns(self, warmup: Chunk) -> None:
        if all(stage.accepts_missing for stage in self._stages()):
            return
        empty = {warmup.columns[at] for at in np.flatnonzero(~np.isfinite(warmup.values).any(axis=0))}
        if empty := empty & self.columns_behind(self.detectors):
            more = f" and {len(empty) - 1:,} more" * (len(empty) > 1)
            self._journal.notice(
                f"The warm-up has no value for {min(empty)!r}{more}. Such a column is learned as 0, so its "
                "later values may alarm. Raise `warmup`, or have an extractor leave it out."
            )
