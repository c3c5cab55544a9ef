"""What the page is given, whether it is a file or asks a server."""

from __future__ import annotations

import secrets
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

import oddflow
from oddflow_plugins.sinks.report.closeups import Closeup, rank, traces_view
from oddflow_plugins.sinks.report.heat import heat_map
from oddflow_plugins.sinks.report.page import packed
from oddflow_plugins.sinks.report.pictures import pictures_of
from oddflow_plugins.sinks.report.timeline import positions, timeline_view, traffic_groups

if TYPE_CHECKING:
    from oddflow_plugins.sinks.report.sink import Report

# Beyond these, a file has no more pictures, and only the main series of each weaker incident.
_MOST_PICTURES, _MOST_POINTS = 160, 60_000


class View:
    """Safe in any thread: it holds the report's lock only while it copies, and works on the copies."""

    def __init__(self, report: Report) -> None:
        self._report = report
        self._process = secrets.token_hex(4)
        self._building = threading.Lock()
        self._built: dict[str, tuple[str, Any]] = {}

    def whole(self) -> dict[str, Any]:
        """For a file."""
        closeups, pictures, points = {}, 0, 0
        for one in self._ranked():
            closeups[one["incident"]["id"]] = shown = _closeup_view(one, pictures < _MOST_PICTURES)
            if points >= _MOST_POINTS:
                del shown["traces"][1:]
            pictures += len(shown["pictures"])
            points += sum(map(len, one["traces"].values()))
        parts = {"timeline": self._timeline(), "incidents": self.incidents(), "closeups": closeups}
        return {"status": self._status(), **parts}

    def news(self, known: Mapping[str, str]) -> dict[str, Any]:
        """The status, and each other part unless the page has its version. All viewers share the work."""
        report = self._report
        parts: dict[str, tuple[int, Callable[[], Any]]] = {
            "timeline": (report.lines.rows, self._timeline),
            "incidents": (report.alerts_taken, self.incidents),
        }
        news: dict[str, Any] = {"versions": {}}
        with self._building:
            for name, (count, build) in parts.items():
                news["versions"][name] = version = f"{self._process}-{count}"
                if known.get(name) != version:
                    if self._built.get(name, ("",))[0] != version:
                        self._built[name] = version, build()
                    news[name] = self._built[name][1]
        idle = None if report.last_row_at is None else time.monotonic() - report.last_row_at
        return news | {"status": self._status() | {"now": time.time(), "idle": idle}}

    def incidents(self) -> list[dict[str, Any]]:
        """The open ones first, and then by severity."""
        return [one["incident"] for one in self._ranked()]

    def closeup(self, id: int) -> dict[str, Any] | None:
        with self._report.lock:
            found = self._report.closeups.by_id.get(id)
        return None if found is None else _closeup_view(found, with_pictures=True)

    def _ranked(self) -> list[Closeup]:
        with self._report.lock:
            kept = list(self._report.closeups.by_id.values())
        return sorted(kept, key=lambda one: (one["incident"]["state"] != "open", rank(one["incident"])))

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
            "tables": {title: list(rows) for title, rows in dict(run.tables).items()},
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
        blame: dict[str, float] = defaultdict(float)
        for place, incident in enumerate(self.incidents()):
            for contributor in incident["contributors"]:
                blame[contributor["column"]] += contributor["share"] / (place + 10)
        shown, deviations = heat_map(cells, blame)
        heat = {
            "columns": shown,
            "x": packed(steps.lowest[:, 0], "<f8"),
            "values": [*map(packed, deviations)],
        }
        if grouped != cells.names:
            groups = traffic_groups(cells.names, report.run.gives)
        return timeline_view(lines, groups) | {"heat": heat}


def _closeup_view(closeup: Closeup, with_pictures: bool) -> dict[str, Any]:
    pictures = pictures_of(closeup["incident"]["details"]) if with_pictures else {}
    return {"traces": traces_view(closeup), "pictures": pictures}
