"""The checks of every kind that is fed the sample: the six promises, then the rest.

Each is named for what it tests.
"""

from __future__ import annotations

import itertools
import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from oddflow._api.commands import run
from oddflow._core.columns import with_columns
from oddflow._core.contract.data import Chunk, Floats, Images
from oddflow._core.contract.kinds import SLOTS, Detector, Source, defines_fit
from oddflow._core.contract.messages import InputError
from oddflow._core.contract.records import Records
from oddflow._input.inputs import Input, Request
from oddflow.testing import _samples
from oddflow.testing._footprint import require_bounded
from oddflow.testing._sessions import (
    FuserSession,
    MakerSession,
    RowSession,
    Session,
    SinkSession,
    TrackerSession,
    contents,
)
from oddflow.testing._subject import Subject
from oddflow.testing._trace import Failure, Skip, Trace, difference

WHOLE = (10**9,)
"""Chunk sizes that give all the rows after the warm-up at once."""

NOT_DETERMINISTIC = (
    "two runs with the same seed differ: {}. Take all randomness from `np.random.default_rng(setup.seed)`, "
    "do not read the clock, and create state in `start`, not on the class."
)
NOT_RESUMABLE = (
    "a run that is resumed from saved state differs from an unbroken one: {}. Keep all that changes in "
    "attributes that are not `transient`, or rebuild it in `set_state`."
)
_NO_SCORE_YET = "Give NaN until it knows: 0 says that the row is perfectly normal."

_NEW = "a new series"
_WITHOUT_SCORES = ("sink", *SLOTS.values())

WRITES_TO_INPUT = (
    "it changes {}, which other stages share. Work on a copy, and write `x = x - y`, not `x -= y`."
)


class Rig:
    def __init__(self, subject: Subject) -> None:
        self.subject = subject
        self.plugin = subject.spec.build()
        """An instance to read declarations from. It is never started."""
        self.takes: str = getattr(self.plugin, "takes", "rows")
        stages = [stage.spec.build() for stage in (*subject.upstream, subject)]
        delays = [getattr(stage, "delay", 0) for stage in stages]
        self.delay: int | None = delays[-1]
        self.upstream_delay: int = sum(delay or 0 for delay in delays[:-1])
        # Long enough for a window to fill and roll over. Records and images cost more, and have no warm-up.
        warmup, after = _samples.DAY, min(max(subject.longest_window + 100, 600), 2400)
        if self.takes != "rows":
            warmup, after = 32, 160
        self.warmup: int = max(warmup, *(getattr(stage, "min_warmup", 0) for stage in stages))
        after += 4 * ((self.delay or 0) + self.upstream_delay)
        self.rows = self.warmup + after
        self.events = (self.warmup + after // 4, self.warmup + after // 2)
        self.calm = _samples.calm(self.rows)
        self.eventful = _samples.with_events(self.calm, self.events)
        self.holed = _samples.with_holes(self.eventful, self.warmup)
        self._tables: dict[bytes, Chunk] = {}

    @cached_property
    def baseline(self) -> Trace:
        return self.play(self.eventful)

    @cached_property
    def holed_baseline(self) -> Trace:
        return self.play(self.holed)

    def session(self, values: Floats, warmup: int | None = None) -> Session:
        warmup = self.warmup if warmup is None else warmup
        if self.subject.kind == "sink":
            return SinkSession(self.subject, values, warmup)
        if self.subject.kind in SLOTS.values():
            return TrackerSession(self.subject, values, warmup)
        if self.subject.kind == "fuser":
            return FuserSession(self.subject, values, warmup)
        if self.takes != "rows":
            return MakerSession(self.subject, values, warmup)
        return RowSession(self.subject, self._table(values), warmup)

    def play(self, values: Floats, sizes: Sequence[int] = WHOLE, *, restarts: bool = False) -> Trace:
        return drive(self.session(values), len(values), sizes, restarts=restarts)

    def _table(self, values: Floats) -> Chunk:
        if (key := values.tobytes()) not in self._tables:
            table = _samples.as_rows(values, 0, len(values))
            for stage in self.subject.upstream:
                session = RowSession(stage, table, self.warmup)
                drive(session, len(values))
                table = session.output()
            self._tables[key] = table
        return self._tables[key]


def pieces(warmup: int, rows: int, sizes: Sequence[int]) -> list[tuple[int, int]]:
    """The warm-up, then chunks of these sizes in turn."""
    edges = [0, warmup] if warmup else [0]
    turns = itertools.cycle(sizes)
    while edges[-1] < rows:
        edges.append(min(edges[-1] + next(turns), rows))
    return list(itertools.pairwise(edges))


def drive(session: Session, rows: int, sizes: Sequence[int] = WHOLE, *, restarts: bool = False) -> Trace:
    with closing(session):
        for piece in pieces(session.warmup, rows, sizes):
            if restarts:
                session.restart(piece)
            session.feed(*piece)
        session.flush()
    return session.trace()


def deterministic(rig: Rig) -> None:
    if found := difference(_comparable(rig.baseline, rig), rig.play(rig.eventful)):
        raise Failure(NOT_DETERMINISTIC.format(found))


def causal(rig: Rig) -> None:
    if rig.delay is None:
        raise Failure(
            "its `delay` is None, so a result may depend on the whole input. Declare a number of rows, or "
            'name "causal" in `waives`.'
        )
    for cut in (rig.warmup + rig.delay + rig.upstream_delay + 37, rig.events[1] + 3):
        other = rig.eventful.copy()
        other[cut:] = _samples.with_events(3 * other[::-1][: rig.rows - cut], (0,))
        changed, settled = rig.play(other), cut - rig.upstream_delay
        found = difference(*(trace.between(0, settled - rig.delay) for trace in (rig.baseline, changed)))
        if not found and getattr(rig.plugin, "scores_at_once", False):
            found = difference(
                *(trace.between(0, settled).only("score") for trace in (rig.baseline, changed))
            )
        if found:
            raise Failure(
                f"a change to the rows from {cut} on changed an earlier result: {found}. A row's result must "
                f"not use a later row, even through a chunk's mean, beyond its `delay` ({rig.delay})."
            )


def chunk_invariant(rig: Rig) -> None:
    whole = _comparable(rig.holed_baseline, rig)
    # Single rows after the warm-up, and again into the first event.
    sizes = (*[1] * 8, 2, 3, 7, rig.events[0] - rig.warmup - 22, *[1] * 12, 64, 5, 31, 257, *WHOLE)
    if found := difference(whole, rig.play(rig.holed, sizes)):
        raise Failure(
            f"one long chunk and many short ones give different results: {found}. Carry over from one chunk "
            "to the next all that a row needs, and update by the count of rows, never once a call."
        )


def bounded(rig: Rig) -> None:
    most = min(max(4 * rig.subject.longest_window, 2**11 if rig.takes == "images" else 2**15), 2**18)
    rows = rig.warmup + 2 ** (most - 1).bit_length()
    apart = 16 if rig.subject.kind in _WITHOUT_SCORES else 128  # Lists of incidents must fill too.
    values = _samples.with_events(_samples.calm(rows), range(rig.warmup + 50, rows, apart))

    def footprints() -> Iterator[tuple[int, dict[str, int]]]:
        for first, end in pieces(rig.warmup, rows, (128,)):
            session.feed(first, end)
            count = end - rig.warmup
            if count and not count % 2 ** max(count.bit_length() - 3, 0):  # Four times a doubling.
                yield count, session.footprint()

    with closing(rig.session(values)) as session:
        require_bounded(footprints(), "row")


def resumable(rig: Rig) -> None:
    # One stop falls within each event, so that what is open then must be saved too.
    first, second = (event - rig.warmup + 3 for event in rig.events)
    sizes = (1, first - 1, second - first, (rig.rows - rig.warmup) // 3, *WHOLE)
    resumed = rig.play(rig.holed, sizes, restarts=True)
    if difference(_comparable(rig.holed_baseline, rig), resumed) and (
        found := difference(rig.play(rig.holed, sizes), resumed)
    ):
        if rig.subject.kind == "sink":
            raise Failure(
                f"a run that is killed and resumed leaves other files than an unbroken one: {found}. Keep in "
                "an attribute how much is written; if `run.continues`, cut the file back to that and append."
            )
        raise Failure(NOT_RESUMABLE.format(found))
    # The runner alone decides what is saved of a stage that has not been started yet.
    state, stop = rig.subject.folder / "stopped", rig.warmup // 3
    in_the_runner(rig, 0, stop, state=state)
    in_the_runner(rig, stop, rig.warmup + 8, state=state)


def honest(rig: Rig) -> None:
    if rig.subject.kind == "sink":
        _shows_no_score_as_none(rig)
    elif rig.subject.kind == "fuser":
        _lets_absent_voters_abstain(rig)
    elif rig.takes == "images":
        _gives_nan_for_no_picture(rig)
    elif rig.takes == "rows":
        _gives_no_zero_for_unknown(rig)
    else:
        raise Skip("0 is a true count for a bin with no record")


def _gives_no_zero_for_unknown(rig: Rig) -> None:
    def zero(values: Floats) -> np.ndarray:
        return (values == 0).all(axis=1)

    usual, fits = rig.baseline, defines_fit(rig.plugin)
    seldom_zero = zero(usual.between(rig.warmup).main).mean() < 0.02
    if seldom_zero and usual.fitted is not None and (usual.fitted[:1] == 0).all():
        raise Failure(f"`fit` scores the first warm-up row 0. {_NO_SCORE_YET}")
    # With the least that it may be given to learn from, the next row is a glaring anomaly.
    start = rig.warmup if rig.subject.upstream else rig.plugin.min_warmup
    values = _samples.with_events(rig.calm[: start + 64], (start,))
    try:
        early = drive(rig.session(values, start), len(values)).between(start if fits else 0)
    except Exception:  # To stop when given too few rows is no false answer.
        start, early = rig.warmup, usual
    known = np.flatnonzero(~np.isnan(early.main).all(axis=1))[:1]
    if len(known) and zero(early.main[known]).all():
        row, event = early.rows[known[0]], usual.between(rig.events[0], rig.events[0] + 1)
        if seldom_zero or (row == start and not zero(event.main).any()):
            raise Failure(f"its first result, after {row} rows to learn from, is 0. {_NO_SCORE_YET}")


def _gives_nan_for_no_picture(rig: Rig) -> None:
    blank = rig.holed_baseline.main[np.isnan(rig.holed[rig.holed_baseline.rows]).all(axis=1)]
    if (blank == 0).any():
        raise Failure("it gives 0 for a frame in which no camera gave a picture. Give NaN.")


def _lets_absent_voters_abstain(rig: Rig) -> None:
    silent = rig.eventful.copy()
    silent[:, -1] = np.nan
    with_absent = rig.play(silent)
    try:
        without = rig.session(rig.eventful[:, :-1])
    except Exception as error:
        raise Skip("its parameters need every voter") from error
    if found := difference(drive(without, rig.rows).only("score"), with_absent.only("score")):
        raise Failure(
            f"one more voter, who is never present, changes its results: {found}. Leave out the votes "
            "where `votes.present` is False; do not count them as 0."
        )


def _shows_no_score_as_none(rig: Rig) -> None:
    def shown_as(score: float) -> Trace:
        session = rig.session(rig.holed)
        assert isinstance(session, SinkSession)
        session.stand_in = score
        return drive(session, rig.rows)

    unknown, zero = _comparable(rig.holed_baseline, rig), shown_as(0.0)
    if not difference(unknown, zero) and difference(zero, shown_as(0.5)):
        raise Failure(
            "it writes warm-up and missing rows just as it writes a score of 0. Show `results.status`, or "
            "leave a NaN score empty."
        )


def _comparable(trace: Trace, rig: Rig) -> Trace:
    if rig.subject.kind == "sink" and not trace.files:
        raise Skip("it writes no file to compare")
    return trace


class _Size(Detector):
    """Something for a pipeline to detect with, when another kind is under test."""

    def detect(self, chunk: Chunk) -> np.ndarray:
        return np.abs(chunk.values).max(axis=1)


def runs(rig: Rig) -> None:
    """In the real runner, which holds a plugin to its contract: shapes, columns, one answer a row, delay."""
    in_the_runner(rig, 0, rig.events[0] + 50)
    if rig.subject.kind not in _WITHOUT_SCORES and np.isnan(rig.baseline.between(rig.warmup).main).all():
        raise Failure(
            f"it gave nothing but NaN for {rig.rows:,} rows. If it needs more, say so in `min_warmup`."
        )


def in_the_runner(rig: Rig, start: int, stop: int, **options: Any) -> None:
    """A whole run around the plugin, on these rows of the sample. `options` are those of `oddflow.run`."""
    subject, values = rig.subject, rig.eventful[:stop]

    class Sample(Source):
        gives = rig.takes  # type: ignore[assignment]
        needs_input = False

        def read(self, input: Input, request: Request) -> Iterator[Chunk | Records | Images]:
            for first, end in pieces(0, stop, (100, 1, 57)):
                if (first := max(first, start)) >= end:
                    continue
                if rig.takes == "records":
                    yield Records(_samples.as_flows(values, first, end).drop("bin"))
                else:
                    yield (_samples.as_rows if rig.takes == "rows" else _samples.as_images)(
                        values, first, end
                    )

    manifest: dict[str, Any] = {"warmup": rig.warmup, "bin": "5m", "source": {"use": Sample}}
    extractors, reads = manifest.setdefault("extractors", {}), "source"
    for stage in (*subject.upstream, *[subject] * (subject.kind == "extractor")):
        name = stage.name if stage.name not in (*extractors, "source") else f"{stage.name}'"
        extractors[name], reads = {**stage.table, "input": reads}, name
    if subject.kind == "detector":
        manifest["detectors"] = {subject.name: {**subject.table, "input": reads}}
    else:
        voters = _samples.COLUMNS if subject.kind == "fuser" else (_samples.DETECTOR,)
        manifest["detectors"] = {name: {"use": _Size, "input": reads} for name in voters}
    tables = SLOTS | {"fuser": "fuser"}
    manifest |= {key: dict(subject.table) for key, kind in tables.items() if kind == subject.kind}
    if subject.kind == "sink":
        manifest["sinks"] = {name: {"enabled": False} for name in subject.manifest.registry.defaults("sink")}
        manifest["sinks"][subject.name] = dict(subject.table)

    def quiet(record: logging.LogRecord) -> bool:
        return False

    logging.getLogger("oddflow").addFilter(quiet)
    try:
        run(None, manifest, output=subject.folder / "run" if subject.kind == "sink" else None, **options)
    finally:
        logging.getLogger("oddflow").removeFilter(quiet)


def leaves_input_unchanged(rig: Rig) -> None:
    session = rig.session(rig.eventful)
    session.given = []
    drive(session, rig.events[0] + 50, (100,))
    for data, before in session.given:
        for name, value in contents(data).items():
            if repr(value) != repr(before[name]):
                raise Failure(
                    WRITES_TO_INPUT.format(f"`{name}` of the {type(data).__name__} that it is given")
                )


def takes_constant_columns(rig: Rig) -> None:
    trace = rig.play(_samples.with_constants(rig.eventful))
    if found := _lost(trace, rig):
        raise Failure(
            f"with one column constant and one all zero, {found}. Put a floor under whatever it divides by, "
            "and a small ridge on a matrix that it inverts."
        )
    try:
        rig.play(np.tile(_samples.USUAL, (rig.warmup + 64, 1)))
    except InputError:
        return  # To refuse data in which nothing ever varies is fair.


def takes_missing_values(rig: Rig) -> None:
    trace = rig.holed_baseline
    if rig.subject.kind == "fuser" and np.isnan(trace.main).sum() > np.isnan(rig.baseline.main).sum() + 10:
        raise Failure("an absent voter's NaN becomes its own score. Use only votes where `votes.present`.")
    if found := _lost(trace, rig):
        raise Failure(
            f"well after the last missing cell, {found}. Keep NaN out of its state, or leave "
            "`accepts_missing` off so that the runner fills the cells."
        )


def follows_series(rig: Rig) -> None:
    """Only for a stage that defines `change_columns`. It is restarted after each change."""

    def play(*layouts: tuple[str, ...]) -> RowSession:
        session = rig.session(rig.eventful)
        assert isinstance(session, RowSession)
        table, cut = session.table, rig.events[0] - 20
        session.feed(0, rig.warmup)
        for (first, end), columns in zip(pieces(cut, cut + 200, (100,))[1:], layouts, strict=True):
            session.feed(rig.warmup, first) if first == cut else session.restart((first, end))
            session.table = _renamed(table, columns)
            session.feed(first, end)
        session.flush()
        return session

    columns = rig.session(rig.eventful).table.columns  # type: ignore[attr-defined]
    shuffled = (*columns[1:], columns[0])
    if rig.subject.kind == "detector":
        usual, other = (play(*order).trace().only("score") for order in ((columns,) * 2, (shuffled, columns)))
        if found := difference(usual, other):
            raise Failure(
                f"the same columns in another order change its scores: {found}. In `change_columns`, move "
                "all that it keeps for column `previous[i]` to position i."
            )
    play((*columns, _NEW), (*columns[1:], _NEW))


def _renamed(table: Chunk, columns: tuple[str, ...]) -> Chunk:
    """The new column, if it is among them, has the values of the first."""
    twins = tuple(table.columns[0] if name == _NEW else name for name in columns)
    return attrs.evolve(with_columns(table, twins), columns=columns)


def finds_obvious_anomaly(rig: Rig) -> None:
    """A short one or, since some methods look only for lasting change, one that goes on to the end."""
    if not getattr(rig.subject.spec.plugin.target, "votes", True):
        raise Skip("it has no vote, so its scores need not show one.")
    start, calm = rig.events[0], rig.play(rig.calm)
    short = rig.baseline.between(start, start + _samples.EVENT_ROWS)
    if _missed(short, calm, rig, np.nanmax) is None:
        return
    lasting = _samples.with_events(rig.calm, (start,), rows=rig.rows)
    if fault := _missed(rig.play(lasting).between(start), calm, rig, np.nanmedian):
        raise Failure(f"the rows from {start} on, where every column has leapt or dived, {fault}")


def reports_obvious_anomaly(rig: Rig) -> None:
    """For a stage that helps to make incidents."""
    session, start = rig.session(rig.eventful), rig.events[0]
    assert isinstance(session, TrackerSession)
    drive(session, rig.rows)
    if not any(
        incident.first_row < start + _samples.EVENT_ROWS and start <= incident.last_row
        for incident in session.closed
    ):
        raise Failure(f"the rows from {start} on, where every column has leapt or dived, are in no incident.")


def _missed(event: Trace, calm: Trace, rig: Rig, summary: Callable[[Floats], Any]) -> str | None:
    if not len(event.rows) or not difference(calm.between(event.rows[0], event.rows[-1] + 1), event):
        return "come out just as calm rows do. Its results must depend on its input."
    if rig.subject.kind == "extractor":
        return None
    score, bar = summary(event.main), np.nanquantile(calm.between(rig.warmup, rig.events[1]).main, 0.98)
    if not score > bar:
        return (
            f"score about {score:.4g}, and calm rows reach {bar:.4g}. Higher must mean stranger, and a row "
            "must be scored before it is learned from."
        )
    if "alarm" in event.fields and not (event.fields["alarm"] == 1).any():
        return "raise no alarm. Lower its threshold, or leave `alarm` out and get the shared one."
    return None


def _lost(trace: Trace, rig: Rig) -> str | None:
    """In words, if the last rows' results are not numbers where the baseline's are."""
    first = _samples.last_quarter(rig.rows, rig.warmup)
    usual, values = rig.baseline.between(first).main, trace.between(first).main
    if not usual.size:
        return None
    share, before = ((np.abs(array) < 1e100).mean() if array.size else 0 for array in (values, usual))
    return f"{1 - share:.0%} of its results are NaN or infinite" if share < before - 0.1 else None
