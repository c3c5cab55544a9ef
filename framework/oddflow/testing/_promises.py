"""The checks of the six promises, for all kinds but sources. Each is named for what it tests."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing

import numpy as np

from oddflow._core.contract.data import Floats
from oddflow._core.contract.kinds import defines_fit
from oddflow.testing import _traffic
from oddflow.testing._behaviour import in_the_runner
from oddflow.testing._footprint import require_bounded
from oddflow.testing._outcome import Failure, Skip
from oddflow.testing._rig import WHOLE, Rig, drive, pieces
from oddflow.testing._sink_session import SinkSession
from oddflow.testing._trace import Trace, difference

NOT_DETERMINISTIC = (
    "two runs with the same seed differ: {}. Take all randomness from `np.random.default_rng(setup.seed)`, "
    "do not read the clock, and create state in `start`, not on the class."
)
NOT_RESUMABLE = (
    "a run that is resumed from saved state differs from an unbroken one: {}. Keep all that changes in "
    "attributes that are not `transient`, or rebuild it in `set_state`."
)
_NO_SCORE_YET = "Give NaN until it knows: 0 says that the row is perfectly normal."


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
        other[cut:] = _traffic.with_events(3 * other[::-1][: rig.rows - cut], (0,))
        changed, settled = rig.play(other), cut - rig.upstream_delay
        found = difference(*(trace.between(0, settled - rig.delay) for trace in (rig.baseline, changed)))
        if not found and getattr(rig.plugin, "scores_at_once", False):
            found = difference(*(one.between(0, settled).only("score") for one in (rig.baseline, changed)))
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
    apart = 16 if rig.subject.kind in ("sink", "tracker") else 128  # Lists of incidents must fill too.
    values = _traffic.with_events(_traffic.calm(rows), range(rig.warmup + 50, rows, apart))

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
    values = _traffic.with_events(rig.calm[: start + 64], (start,))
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
