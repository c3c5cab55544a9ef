"""What the page is given, whether it is a file or asks a server."""

import secrets
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import attrs
import numpy as np

import oddflow
from oddflow_plugins.sinks.report.buckets import Buckets
from oddflow_plugins.sinks.report.closeups import Closeup, Closeups, rank, traces_view
from oddflow_plugins.sinks.report.desk import Desk
from oddflow_plugins.sinks.report.history import History, Trace
from oddflow_plugins.sinks.report.page import packed, packed_coarsely, pictures_of
from oddflow_plugins.sinks.report.timeline import Groups, TopHosts, positions, timeline_view, traffic_groups

# Beyond these, a file has no more pictures, only the main series of each weaker incident, and no more series.
_MOST_PICTURES, _MOST_POINTS, _MOST_CELLS = 160, 60_000, 400_000
_MOST_SAMPLE_BYTES = 1_000_000
_MOST_TABLE_ROWS, _HEAT_SERIES = 200, 24
_CHART_POINTS = 2000
"""A chart has no more pixels than this."""
_LAYERS = ("values", "least", "high", "low", "evidence")
"""Of the report's `cells`."""
SAMPLE = "flows.sample"
"""Among an incident's details: some of its flows, as CSV."""


class Gathered(Protocol):
    """What the report's sink has gathered."""

    run: oddflow.Run
    title: str | None
    control: bool
    warmup: int
    bin_seconds: float | None
    lock: threading.Lock
    lines: Buckets
    cells: Buckets
    steps: Buckets
    groups: tuple[tuple[str, ...], Groups]
    closeups: Closeups
    history: History | None
    desk: Desk
    hosts: TopHosts
    published: dict[str, tuple[Any, float]]
    statuses: np.ndarray
    alarms: int
    alerts_taken: int
    last_row_at: float | None


class View:
    """Safe in any thread: it holds the report's lock only while it copies, and works on the copies."""

    def __init__(self, report: Gathered) -> None:
        self._report = report
        self._process = secrets.token_hex(4)
        self._building = threading.Lock()
        self._built: dict[str, tuple[str, Any]] = {}

    def whole(self) -> dict[str, Any]:
        """For a file."""
        closeups, pictures, points, samples = {}, 0, 0, 0
        for closeup in self._ranked():
            closeups[closeup["incident"]["id"]] = shown = _closeup_view(closeup, pictures < _MOST_PICTURES)
            if (samples := samples + len(shown["flows"] or "")) > _MOST_SAMPLE_BYTES:
                shown["flows"] = None
            if points >= _MOST_POINTS:
                del shown["traces"][1:]
            pictures += len(shown["pictures"])
            points += sum(map(len, closeup["traces"].values()))
        parts = {"timeline": self._timeline(), "incidents": self._listed(), "closeups": closeups}
        return {
            "status": self._status(),
            "orders": self._report.desk.orders(),
            **parts,
            **self._every_series(),
        }

    def changes(self, known: Mapping[str, str]) -> dict[str, Any]:
        """The status, and each other part unless the page has its version. All viewers share the work."""
        report = self._report
        parts: dict[str, tuple[object, Callable[[], Any]]] = {
            "timeline": (report.lines.rows, self._timeline),
            "incidents": (f"{report.alerts_taken}-{report.desk.version}", self._listed),
            "orders": (report.desk.version, report.desk.orders),
            "series": (hash(report.cells.names), lambda: self._described(self.names())),
        }
        changed: dict[str, Any] = {"versions": {}}
        with self._building:
            for name, (count, build) in parts.items():
                changed["versions"][name] = version = f"{self._process}-{count}"
                if known.get(name) != version:
                    if self._built.get(name, ("",))[0] != version:
                        self._built[name] = version, build()
                    changed[name] = self._built[name][1]
        now = time.monotonic()
        present = {
            "now": time.time(),
            "idle": None if report.last_row_at is None else now - report.last_row_at,
            "ages": {title: now - since for title, (_, since) in dict(report.published).items()},
            "control": report.control,
        }
        return changed | {"status": self._status() | present}

    def incidents(self) -> list[dict[str, Any]]:
        """The open ones first, and then by severity."""
        return [self._report.desk.marked(closeup["incident"]) for closeup in self._ranked()]

    def incident(self, id: int) -> dict[str, Any] | None:
        with self._report.lock:
            found = self._report.closeups.by_id.get(id)
        return None if found is None else self._report.desk.marked(found["incident"])

    def closeup(self, id: int) -> dict[str, Any] | None:
        with self._report.lock:
            found = self._report.closeups.by_id.get(id)
        return None if found is None else _closeup_view(found, with_pictures=True)

    def names(self) -> list[str]:
        history = self._report.history
        return [] if history is None else history.names()

    def series(self, name: str, start: float, end: float) -> dict[str, Any] | None:
        """Every row, for a program."""
        history = self._report.history
        if history is None or (trace := history.trace(name, start, end)) is None:
            return None
        if history.timed:
            moments = np.round(trace.positions * 1e6).astype("datetime64[us]").astype(str).tolist()
            times = [text.rstrip("0").rstrip(".") + "Z" for text in moments]
        else:
            times = trace.positions.astype(int).tolist()
        lists = {key: _decimals(getattr(trace, key)) for key in ("value", "low", "high")}
        return {"name": name, "time": times, **lists}

    def chart(self, name: str, start: float, end: float) -> dict[str, Any] | None:
        """As many rows as a chart can show, or else the extremes of runs of them."""
        history = self._report.history
        if history is None or (trace := history.trace(name, start, end)) is None:
            return None
        return _thinned(trace)

    def _ranked(self) -> list[Closeup]:
        with self._report.lock:
            kept = list(self._report.closeups.by_id.values())
        return sorted(kept, key=lambda each: (each["incident"]["state"] != "open", rank(each["incident"])))

    def _listed(self) -> list[dict[str, Any]]:
        """Without their samples of flows, which come with the chosen incident alone."""
        return [
            fields | {"details": {key: value for key, value in fields["details"].items() if key != SAMPLE}}
            for fields in self.incidents()
        ]

    def _described(self, names: list[str]) -> list[dict[str, Any]]:
        """With the parts of each one's description that are known."""
        known = (attrs.asdict(self._report.run.series(name)).items() for name in names)
        return [
            {key: value for key, value in parts if value} | {"name": name}
            for name, parts in zip(names, known, strict=True)
        ]

    def _every_series(self) -> dict[str, Any]:
        """Of a table that is too wide for the file, those behind incidents come first."""
        cells, steps = self._report.cells, self._report.steps
        if not cells.rows:
            return {"series": [], "cells": None}
        blame = self._blame()
        leading = np.argsort([-blame.get(name, 0.0) for name in cells.names], kind="stable")
        shown = np.sort(leading[: _MOST_CELLS // len(cells)])
        layers = dict(zip(_LAYERS[:-1], range(len(cells.extremes)), strict=False))
        if cells.width == 1:
            del layers["least"]
        block = cells.extremes[list(layers.values()), : len(cells)][:, :, shown]
        facts = {"layers": list(layers), "rowsPerPoint": cells.width, "x": packed(steps.lowest[:, 0], "<f8")}
        return {
            "series": self._described([cells.names[at] for at in shown]),
            "cells": facts | packed_coarsely(block),
        }

    def _blame(self) -> dict[str, float]:
        """Each series' part in the incidents, where the first incidents count most."""
        blame: dict[str, float] = defaultdict(float)
        for place, closeup in enumerate(self._ranked()):
            for contributor in closeup["incident"]["contributors"]:
                blame[contributor["column"]] += contributor["share"] / (place + 10)
        return blame

    def _status(self) -> dict[str, Any]:
        report, run = self._report, self._report.run
        with report.lock:
            rows = dict(zip(oddflow.Results.STATUSES, report.statuses.tolist(), strict=True))
            closed, recent = dict(report.closeups.closed), report.closeups.recent
        steps = np.diff(positions(recent[-1])) if recent else np.empty(0)
        more = f" and {len(run.inputs) - 1:,} more" if len(run.inputs) > 1 else ""
        name = run.inputs[0].replace("\\", "/").rstrip("/")
        return {
            "title": report.title or (name if name.startswith("udp:") else name.rpartition("/")[2]) + more,
            "manifest": run.manifest,
            "gives": run.gives,
            "following": run.live,
            "timed": recent[-1].times is not None if recent else True,
            "step": float(np.median(steps)) if len(steps) else report.bin_seconds,
            "columns": len(recent[-1].columns) if recent else 0,
            "rows": rows,
            "warmup": report.warmup,
            "alarms": report.alarms,
            "closed": closed,
            "notices": list(run.notices),
            "counts": [[*key, count] for key, count in sorted(dict(run.counts).items()) if count],
            "tables": {title: _shortened(rows) for title, rows in dict(run.tables).items()},
            "hosts": {
                measure: {field: list(hosts.items()) for field, hosts in fields.items()}
                for measure, fields in report.hosts.items()
            },
        }

    def _timeline(self) -> dict[str, Any] | None:
        report = self._report
        with report.lock:
            lines, cells, steps = report.lines.copy(), report.cells.copy(), report.steps.copy()
            grouped, groups = report.groups
        if not lines.rows:
            return None
        heat = _heat_map(cells, self._blame()) | {"x": packed(steps.lowest[:, 0], "<f8")}
        if grouped != cells.names:
            groups = traffic_groups(cells.names, report.run.gives, report.run.series)
        return timeline_view(lines, groups) | {"heat": heat}


def _closeup_view(closeup: Closeup, with_pictures: bool) -> dict[str, Any]:
    details = closeup["incident"]["details"]
    pictures = pictures_of(details) if with_pictures else {}
    return {"traces": traces_view(closeup), "pictures": pictures, "flows": details.get(SAMPLE)}


def _heat_map(cells: Buckets, blame: Mapping[str, float]) -> dict[str, Any]:
    """The detectors' evidence against the series behind incidents, and then against those with the most.

    `sides` is 1 above the expected range, -1 below it, 0 where there is none, and NaN for no value.
    """
    layers = cells.extremes[:, : len(cells)]
    if len(layers) < len(_LAYERS):  # The state of an earlier release, and no row since.
        return {"columns": [], "values": [], "sides": []}
    strongest = np.nan_to_num(np.fmax.reduce(layers[_LAYERS.index("evidence")], axis=0))
    shown = np.lexsort((-strongest, [-blame.get(name, 0.0) for name in cells.names]))[:_HEAT_SERIES]
    highest, lowest, high, low, evidence = layers[:, :, shown].transpose(0, 2, 1).astype(float)
    with np.errstate(invalid="ignore"):
        sides = np.nan_to_num(np.sign((highest - high) - (low - lowest)))
    has_begun = np.logical_or.accumulate(~np.isnan(highest), axis=1)
    sides[np.isnan(highest) & has_begun] = np.nan
    columns = [cells.names[at] for at in shown]
    return {"columns": columns, "values": [*map(packed, evidence)], "sides": [*map(packed, sides)]}


def _shortened(rows: Sequence[Mapping[str, Any]]) -> list[Mapping[str, Any]]:
    """A table has its worst rows first, but one about incidents has its latest last."""
    return list(rows[-_MOST_TABLE_ROWS:] if rows and "incident" in rows[0] else rows[:_MOST_TABLE_ROWS])


def _thinned(trace: Trace) -> dict[str, Any]:
    width = max(1, -(-len(trace.positions) // _CHART_POINTS))
    starts = np.arange(0, len(trace.positions), width)
    layers = {"values": (np.fmax, trace.value), "high": (np.fmax, trace.high), "low": (np.fmin, trace.low)}
    layers |= {"least": (np.fmin, trace.value)} if width > 1 else {}
    extremes = {name: packed(pick.reduceat(values, starts)) for name, (pick, values) in layers.items()}
    return {"rowsPerPoint": width, "x": packed(trace.positions[starts], "<f8"), **extremes}


def _decimals(values: np.ndarray) -> list[float | None]:
    """By way of text, so that a stored 0.1 is not given as 0.10000000149."""
    known = np.isfinite(values).tolist()
    return [float(text) if ok else None for text, ok in zip(values.astype(str).tolist(), known, strict=True)]
