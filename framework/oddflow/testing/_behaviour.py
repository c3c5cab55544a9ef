"""The checks beyond the six promises, for all kinds but sources. Each is named for what it tests."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from typing import Any

import attrs
import numpy as np

from oddflow._api.commands import run
from oddflow._core.columns import with_columns
from oddflow._core.contract.data import Chunk, Floats, Images
from oddflow._core.contract.errors import InputError
from oddflow._core.contract.kinds import Detector, Source
from oddflow._core.contract.records import Records
from oddflow._input.inputs import Input, Request
from oddflow.testing import _forms, _traffic
from oddflow.testing._outcome import Failure
from oddflow.testing._rig import Rig, drive, pieces
from oddflow.testing._sessions import RowSession, contents
from oddflow.testing._trace import Trace, difference
from oddflow.testing._tracker_session import TrackerSession

_NEW = "a new series"

WRITES_TO_INPUT = (
    "it changes {}, which other stages share. Work on a copy, and write `x = x - y`, not `x -= y`."
)


class _Size(Detector):
    """Something for a pipeline to detect with, when another kind is under test."""

    def detect(self, chunk: Chunk) -> np.ndarray:
        return np.abs(chunk.values).max(axis=1)


def runs(rig: Rig) -> None:
    """In the real runner, which holds a plugin to its contract: shapes, columns, one answer a row, delay."""
    in_the_runner(rig, 0, rig.events[0] + 50)
    if rig.subject.kind not in ("sink", "tracker") and np.isnan(rig.baseline.between(rig.warmup).main).all():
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
                    yield Records(_forms.as_flows(values, first, end).drop("bin"))
                else:
                    yield (_forms.as_rows if rig.takes == "rows" else _forms.as_images)(values, first, end)

    manifest: dict[str, Any] = {"warmup": rig.warmup, "bin": "5m", "source": {"use": Sample}}
    extractors, reads = manifest.setdefault("extractors", {}), "source"
    for stage in (*subject.upstream, *[subject] * (subject.kind == "extractor")):
        name = stage.name if stage.name not in (*extractors, "source") else f"{stage.name}'"
        extractors[name], reads = {**stage.table, "input": reads}, name
    if subject.kind == "detector":
        manifest["detectors"] = {subject.name: {**subject.table, "input": reads}}
    else:
        voters = _traffic.COLUMNS if subject.kind == "fuser" else (_forms.DETECTOR,)
        manifest["detectors"] = {name: {"use": _Size, "input": reads} for name in voters}
    if subject.kind in ("fuser", "tracker"):
        manifest["fuser" if subject.kind == "fuser" else "incidents"] = dict(subject.table)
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
    trace = rig.play(_traffic.with_constants(rig.eventful))
    if found := _lost(trace, rig):
        raise Failure(
            f"with one column constant and one all zero, {found}. Put a floor under whatever it divides by, "
            "and a small ridge on a matrix that it inverts."
        )
    try:
        rig.play(np.tile(_traffic.USUAL, (rig.warmup + 64, 1)))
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
    start, calm = rig.events[0], rig.play(rig.calm)
    short = rig.baseline.between(start, start + _traffic.EVENT_ROWS)
    if _missed(short, calm, rig, np.nanmax) is None:
        return
    lasting = _traffic.with_events(rig.calm, (start,), rows=rig.rows)
    if fault := _missed(rig.play(lasting).between(start), calm, rig, np.nanmedian):
        raise Failure(f"the rows from {start} on, where every column has leapt or dived, {fault}")


def reports_obvious_anomaly(rig: Rig) -> None:
    """For a tracker."""
    session, start = rig.session(rig.eventful), rig.events[0]
    assert isinstance(session, TrackerSession)
    drive(session, rig.rows)
    if not any(
        one.first_row < start + _traffic.EVENT_ROWS and start <= one.last_row for one in session.closed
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
    first = _traffic.last_quarter(rig.rows, rig.warmup)
    usual, values = rig.baseline.between(first).main, trace.between(first).main
    if not usual.size:
        return None
    share, before = ((np.abs(array) < 1e100).mean() if array.size else 0 for array in (values, usual))
    return f"{1 - share:.0%} of its results are NaN or infinite" if share < before - 0.1 else None
