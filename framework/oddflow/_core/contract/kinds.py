"""The kinds of plugin. A plugin subclasses one of them."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.typing import ArrayLike

from oddflow._core.contract.component import Component
from oddflow._core.contract.data import Chunk, Departure, Floats, Images, Verdicts, Votes
from oddflow._core.contract.records import Finding, Records
from oddflow._core.contract.results import Evidence, Incident, Results, Run
from oddflow._core.contract.scored import Calibrated, Scored

Input = Any
Request = Any
"""`oddflow.Input` and `oddflow.Request`, which belong to the layer that calls the sources."""

Form = Literal["rows", "records", "images"]


class Source(Component):
    """Reads one input at a time. The runner joins the inputs, bins records and marks gaps in time."""

    gives: ClassVar[Form] = "rows"
    default_extractor: ClassVar[str | None] = None
    """The extractor that makes rows of its records or images when the manifest names none."""
    needs_input: ClassVar[bool] = True

    @classmethod
    def recognise(cls, input: Input) -> float:
        """How sure it is, from 0 to 1, that it can read this input. The surest source is used."""
        return 0.0

    def read(self, input: Input, request: Request) -> Iterator[Chunk | Records | Images]:
        """Yield the data in pieces of bounded size; rows and frames in order of time.

        Labels travel in a chunk's channel `label`, and the channel `no_gap` is true for a row before which
        none are missing although the time jumps. The runner removes both. When `input.live` is set, yield
        what has arrived before waiting for more.
        """
        raise NotImplementedError

    def flush(self) -> Iterable[Chunk | Records | Images]:
        """The stream has ended: give what it has kept back because of `Request.more`."""
        return ()

    def listen(self, input: Input) -> None:
        """Under `watch`, before the other stages start: begin to receive what would be lost until `read`."""

    def stop(self) -> None:
        """Ask a `read` that never ends to yield what it has and return. Called from a signal handler."""


class RowStage(Component):
    """What extractors and detectors declare about the rows that they take.

    Series come and go. A stage that defines `change_columns(columns, previous)` is told before the first
    rows with other columns, and only after the warm-up: `previous[i]` is the old position of column i, or
    -1 if it is new. It keeps its state for those that stay, warms new ones up itself, and answers rows that
    it still holds in the new columns. Any other stage goes on with its own columns, and is fitted anew once
    the new ones have a warm-up of rows.
    """

    needs: ClassVar[tuple[str, ...]] = ()
    """Channels that its input must carry."""
    accepts_missing: ClassVar[bool] = False
    """False: a missing cell arrives as the column's last value. True: as NaN. A row with no value at all
    is withheld either way."""

    @property
    def delay(self) -> int | None:
        """How many later rows a row's result may wait for. None is the whole input."""
        return 0

    @property
    def min_warmup(self) -> int:
        """The shortest warm-up that it can work with."""
        return 2 if defines_fit(self) else 0


class Extractor(RowStage):
    """Makes rows from rows, from binned records or from images."""

    takes: ClassVar[Form] = "rows"
    channels: ClassVar[tuple[str, ...]] = ()
    """Channels that its output carries, including those that it passes on."""

    def fit(self, warmup: Chunk) -> None:
        """Learn from the warm-up rows, which `transform` then gets as one chunk. Only if it takes rows."""

    def transform(self, data: Any) -> Chunk | ArrayLike | None:
        """Give the oldest unanswered rows: one for each row of a `Chunk`, closed bin of `Bins` or frame
        of `Images`.

        A bare array keeps the input's column names. A row of NaN is a missing row. None is no rows yet.
        """
        raise NotImplementedError

    def flush(self) -> Chunk | ArrayLike | None:
        """The input has ended: give the rows that still wait."""
        return None

    def explain(self, evidence: Evidence) -> Mapping[str, Any]:
        """JSON values to add to an incident's `details`. Use nothing that changes after the warm-up."""
        return {}


class Detector(RowStage):
    """Scores rows. Define `score_row` to take them one by one, or `detect` to take chunks.

    Under `[nodes]`, a detector that defines `split_columns(edges)` may get many nodes in one table: node i
    has the columns from `edges[i]` up to `edges[i + 1]`. It is called after `start` and after each
    `change_columns`; keep the edges transient. `detect` then returns scores as rows by nodes, and no alarms.
    With or without `[nodes]`, such a detector may be called on another thread, though never on two at once.

    With `takes = "records"`, `detect` gets each batch of `Records` as it arrives. It gives a score for each
    record, and the runner finds a threshold and names the record's `subjects`; or it gives `Finding`s. Such a
    detector has no warm-up, no vote and no column of scores, and is left out where the input is a table.
    """

    takes: ClassVar[Literal["rows", "records"]] = "rows"
    votes: ClassVar[bool] = True
    """False: beside other detectors it has no vote and no column of scores, and only its `departures` count.
    It then gets every row of the table itself, from the first and with NaN for missing cells, so it can have
    no `fit`, `delay` or `input`. Without `change_columns` it is started anew when the columns change."""
    subjects: ClassVar[tuple[str, ...]] = ("dst_ip",)
    """If it scores records: the fields that its incidents name, the main one first."""
    retunable: ClassVar[tuple[str, ...]] = ()
    """If it takes records: the parameters that may be changed without losing its saved state."""
    departure_kind: ClassVar[str] = ""
    """The kind of an incident that it finds in a series that has not moved, such as `relation`."""
    levels: ClassVar[tuple[str, ...]] = ()
    """Names for `Verdicts.level`."""
    scores_at_once: ClassVar[bool] = False
    """Set this if its `delay` is only for late alarms (`Verdicts.late`) and each row is scored on arrival."""

    def fit(self, warmup: Chunk) -> Verdicts | ArrayLike | None:
        """Learn from the warm-up rows. If it is not defined, they go through `detect` like all others.

        The shared threshold starts from scores of the warm-up. Return them, one for each row (NaN where
        there is none), if they are like those that unseen rows will get. Otherwise return None: a second
        instance is then fitted on the earlier rows and scores the later ones. A detector that raises its
        own alarms can return any `Verdicts` for the rows, with `alarm` set.
        """
        return None

    def score_row(self, row: Floats) -> float:
        """Score one row, then learn from it. Higher is stranger; NaN says "I do not know"."""
        raise NotImplementedError

    def readiness(self) -> str:
        """If it takes records: a sentence on what it can detect by now, which `watch` shows at its start."""
        return ""

    def detect(self, chunk: Any) -> Verdicts | ArrayLike | Iterable[Finding] | None:
        """Score the oldest unanswered rows: all of `chunk`, unless it has a `delay`. None is none yet."""
        scores = np.empty(len(chunk))
        for i, row in enumerate(chunk.values):
            try:
                scores[i] = float(self.score_row(row))
            except Exception as error:
                error.__dict__["row_in_chunk"] = i
                raise
        return scores

    def flush(self) -> Verdicts | ArrayLike | None:
        """The input has ended: answer the rows that still wait."""
        return None


class Calibrator(Component):
    """Turns each detector's residuals or score into evidence on one scale. It is named in `[calibration]`.

    Like a follower and a tracker it gets every row, and the columns may differ from one call to the next.
    """

    def calibrate(self, scored: Scored) -> Calibrated:
        """Take the next rows, and give evidence for each of `scored.verdicts`."""
        raise NotImplementedError

    def fit(self, rows: Chunk) -> None:
        """It joins a stream that has saved state: learn from the latest rows."""

    def forget(self, detector: str) -> None:
        """This detector has been edited, so its past verdicts say nothing of those to come."""


class Fuser(Component):
    """Makes one decision from the votes of detectors, or of nodes: `fuse` for rows, `weigh` for series."""

    by_vote: ClassVar[bool] = True
    """True: evidence counts only in the rows in which `fuse` alarms. False: `weigh` alone decides."""

    def weigh(self, evidence: Mapping[str, Floats]) -> Floats:
        """Combine the voters' evidence, rows by series, in a new array. What reaches 1 pages.

        It is called on an instance of its own, and keeps no state. By default the strongest counts.
        """
        return np.array(functools.reduce(np.maximum, evidence.values()))

    def fit(self, warmup: Votes) -> ArrayLike | None:
        """Learn from the voters' warm-up scores, which may hold NaN, and return its own for those rows.

        If it is not defined, or returns None, they go through `fuse`. It is not called if there are none.
        """
        return None

    def fuse(self, votes: Votes) -> Verdicts | ArrayLike:
        """Decide every row. In each, at least one voter is present."""
        raise NotImplementedError


class Follower(Component):
    """Says when a series leaves its normal, gets worse and is back. It is named in `[following]`."""

    def follow(self, scored: Scored, calibrated: Calibrated) -> Mapping[str, Sequence[Departure]]:
        """Give the tracker's `departures`, with those that detectors gave themselves.

        The fuser's evidence is in `scored.results.evidence`, which it may correct in place.
        """
        raise NotImplementedError

    def resume(self, incidents: Sequence[Incident]) -> None:
        """It joins a stream in which these are open."""

    def accept(self, series: Sequence[str]) -> None:
        """An operator says that these are now at their new normal."""


class Policy(Component):
    """Says what matters: the one place of severity and wording. It is named in `[policy]`."""

    def observe(self, scored: Scored, calibrated: Calibrated) -> None:
        """Take the next rows, before their departures."""

    def weigh(self, departure: Departure) -> Departure:
        """With the strength and size that it has for an operator. Trackers get departures so."""
        return departure

    def judge(self, incident: Incident, departures: Sequence[Departure]) -> Incident:
        """Fill in an incident's severity, kind, summary, subjects, contributors and importance.

        A tracker calls it as `setup.policy.judge`, with the strongest departure of each series.
        """
        raise NotImplementedError


class Tracker(Component):
    """Makes incidents of the table's rows and their scores. A manifest names one under `[incidents]`.

    It gets every row, those of the warm-up and the missing ones too, and the columns may differ from one
    call to the next.
    """

    def track(self, scored: Scored) -> Iterable[Incident]:
        """Take the next rows. Give the incidents that have closed, and all that are open.

        The runner tells the sinks what has changed, and closes the open ones when the stream ends. An
        id that was given before to another incident is raised by a multiple of 10^10.
        """
        raise NotImplementedError

    def take_findings(
        self, findings: Sequence[tuple[str, Finding]], records: Records
    ) -> Iterable[Incident] | None:
        """Take what detectors found in a batch of records, perhaps nothing, each with its finder's name.

        It comes before the batch's rows. Answer as `track` does, or None if nothing has changed, and give
        these incidents the `origin` "records". If this is not defined, the default tracker makes them.
        """
        return None

    def accept(self, id: int) -> Iterable[Incident] | None:
        """An operator says that this open incident is the new normal. Answer as `idle` does."""
        return None

    def idle(self, seconds: float) -> Iterable[Incident] | None:
        """Under `oddflow watch`: nothing has arrived for this much longer. Answer as `track` does, or None
        if nothing has changed."""
        return None


class Sink(Component):
    """Takes results and incidents. Saved state is put back between `start` and `open`."""

    live: ClassVar[bool] = False
    """Set this to hear of an incident as soon as it is known and whenever it changes, not only closed."""
    wants_table: ClassVar[bool] = False
    """Set this to get `Results.table`."""

    def open(self, run: Run) -> None:
        """Called once, when the input has proved readable."""

    def write(self, results: Results) -> None:
        """Take the final results of the next rows."""

    def review(self, incident: Incident) -> Incident:
        """Amend an incident, as a mute does, before any sink is given it."""
        return incident

    def revisions(self) -> Iterable[Incident]:
        """Under `oddflow watch`: open incidents that are to be reviewed and told again. Called often.

        One that is given as `closed` is for the tracker to accept as the new normal.
        """
        return ()

    def alert(self, incident: Incident) -> None:
        """Take an incident. The results of its rows have been written, unless it is still open."""

    def idle(self) -> None:
        """Under `oddflow watch`: all that has arrived has been read. Called often, so keep it cheap."""

    def sync(self) -> None:
        """Make all that it has taken durable: a checkpoint of its state follows."""

    def close(self) -> None:
        """Finish. Also called when the run fails after `open`."""


KINDS: dict[str, type[Component]] = {
    "source": Source,
    "extractor": Extractor,
    "detector": Detector,
    "calibrator": Calibrator,
    "fuser": Fuser,
    "follower": Follower,
    "policy": Policy,
    "tracker": Tracker,
    "sink": Sink,
}

SLOTS = {"calibration": "calibrator", "following": "follower", "incidents": "tracker", "policy": "policy"}
"""The tables of which a manifest has exactly one, in running order, each with the kind that fills it. Where
the manifest names no plugin, the kind's default does."""


def plural(kind: str) -> str:
    return f"{kind[:-1]}ies" if kind.endswith("y") else f"{kind}s"


def defines_fit(component: Component) -> bool:
    return getattr(type(component), "fit", None) not in (None, Extractor.fit, Detector.fit, Fuser.fit)
