"""The incidents that the page lists, each with its series before, during and after it."""

import bisect
from collections import Counter, deque
from typing import Any, TypedDict

import numpy as np

import oddflow
from oddflow_plugins.sinks.report.page import packed
from oddflow_plugins.sinks.report.timeline import positions
from oddflow_plugins.sinks.wording import level

_STRONGEST, _LATEST = 500, 100
_PLOTTED_SERIES = 4
_ROWS_BEFORE, _ROWS_AFTER = 36, 18
_MOST_STEPS = 160
# An incident is told some rows after it began, so more than `_ROWS_BEFORE` are kept where there is room.
_RECENT_ROWS, _FEWEST_RECENT_ROWS, _RECENT_CELLS = 256, 8, 500_000
_ROW, _POSITION, _VALUE, _LOW, _HIGH = range(5)


class Closeup(TypedDict):
    """It is replaced and never changed, so another thread may read it."""

    incident: dict[str, Any]
    traces: dict[str, np.ndarray]
    """Each series' points: the row, its position, the value, and the band's two edges."""


def rank(incident: dict[str, Any]) -> tuple[float, ...]:
    """The lowest is listed first."""
    weights = level(incident["severity"]), incident["importance"], incident["score"]
    return incident["muted"], *(-weight for weight in weights), incident["id"]


class Closeups(oddflow.Stateful):
    """Keeps all open incidents, the strongest closed ones and, for a service, the latest."""

    state_version = 2
    transient = ("_at_hand", "_places")

    def __init__(self) -> None:
        self.closed: Counter[str] = Counter()
        """By severity, or as `muted`."""
        self.by_id: dict[int, Closeup] = {}
        self.strongest: list[int] = []
        self.latest: deque[int] = deque()
        self.growing: set[int] = set()
        """Those that want more rows."""
        self.recent: list[oddflow.Chunk] = []
        """The last rows, in one chunk for each set of columns."""
        self._at_hand: list[oddflow.Chunk] = []
        self._places: tuple[tuple[str, ...], dict[str, int]] = ((), {})

    def migrate(self, state: dict[str, Any], version: int) -> dict[str, Any]:
        by_id = {}
        for old in state["kept"]:
            points, incident = old["points"], oddflow.Incident.from_dict(old["incident"])
            rows = max(old["first_row"], 0) + np.arange(len(points))
            unknown = np.full((len(points), 2), np.nan)
            names = (part.column for part in incident.contributors)
            traces = {
                name: np.column_stack([rows, points[:, 0], values, unknown])
                for name, values in zip(names, points.T[1:], strict=False)
            }
            by_id[incident.id] = Closeup(incident=incident.to_dict(), traces=traces)
        return {
            "closed": Counter(warning=state["count"]),
            "by_id": by_id,
            "strongest": list(by_id),
            "growing": by_id.keys() & state["unfinished"],
            "recent": [] if state["tail"] is None else [state["tail"]],
        }

    def follow(self, table: oddflow.Chunk, band: tuple[np.ndarray, np.ndarray] | None) -> None:
        edges = {} if band is None else {"low": band[0], "high": band[1]}
        table = oddflow.Chunk(table.values, table.columns, table.times, edges, table.rows)
        self._at_hand = [*self.recent, table]
        self._remember(table)
        for id in list(self.growing):
            closeup = self.by_id[id]
            self._extend(closeup["incident"], closeup["traces"], closeup["incident"]["state"] == "open")

    def add(self, incident: oddflow.Incident, keep_latest: bool) -> None:
        if incident.state == "withdrawn":
            return self._forget(incident.id)
        known = self.by_id[incident.id]["traces"] if incident.id in self.by_id else {}
        self._forget(incident.id)
        fields = incident.to_dict()
        if incident.state == "closed":
            self.closed["muted" if incident.muted else incident.severity] += 1
            full = not keep_latest and len(self.strongest) >= _STRONGEST
            if full and rank(fields) > self._rank(self.strongest[-1]):
                return None
        names = [part.column for part in incident.contributors]
        names += [subject["value"] for subject in incident.subjects if subject["field"] == "series"]
        plotted = list(dict.fromkeys(names))[:_PLOTTED_SERIES]
        self._extend(fields, {name: known.get(name, np.empty((0, 5))) for name in plotted}, False)
        if incident.state == "closed":
            self.latest.append(incident.id)
            while len(self.latest) > _LATEST * keep_latest:
                bisect.insort(self.strongest, self.latest.popleft(), key=self._rank)
            while len(self.strongest) > _STRONGEST:
                self._forget(self.strongest.pop())

    def _rank(self, id: int) -> tuple[Any, ...]:
        return rank(self.by_id[id]["incident"])

    def _forget(self, id: int) -> None:
        self.growing.discard(id)
        if self.by_id.pop(id, None) is not None:
            for ids in (self.strongest, self.latest):
                if id in ids:
                    ids.remove(id)

    def _remember(self, table: oddflow.Chunk) -> None:
        count = min(_RECENT_ROWS, max(_FEWEST_RECENT_ROWS, _RECENT_CELLS // len(table.columns)))
        first = table.rows[-1] + 1 - count
        *older, last = [chunk[chunk.rows.searchsorted(first) :] for chunk in (*self.recent, table)]
        older = [chunk for chunk in older if len(chunk)]
        alike = older and (older[-1].columns, list(older[-1].channels)) == (last.columns, list(last.channels))
        joined = oddflow.Chunk.concat([older.pop(), last] if alike else [last])
        self.recent = [*older, joined]

    def _extend(self, incident: dict[str, Any], traces: dict[str, np.ndarray], to_now: bool) -> None:
        """Give the traces the rows at hand that they lack."""
        tables = self._at_hand or self.recent
        now = int(tables[-1].rows[-1]) + 1 if tables else 0
        end = now if to_now else incident["last_row"] + _ROWS_AFTER + 1
        traces = dict(traces)
        for name, points in traces.items():
            first = int(points[-1, _ROW]) + 1 if len(points) else incident["first_row"] - _ROWS_BEFORE
            more = [self._points(table, name, first, end) for table in tables if table.rows[-1] >= first]
            traces[name] = _thinned(np.concatenate([points, *more]))
        self.by_id[incident["id"]] = Closeup(incident=incident, traces=traces)
        if incident["state"] == "open" or now < end:
            self.growing.add(incident["id"])
        else:
            self.growing.discard(incident["id"])

    def _points(self, table: oddflow.Chunk, name: str, first: int, end: int) -> np.ndarray:
        if self._places[0] is not table.columns and self._places[0] != table.columns:
            self._places = table.columns, {column: at for at, column in enumerate(table.columns)}
        if (at := self._places[1].get(name)) is None:
            return np.empty((0, 5))
        part = table[slice(*table.rows.searchsorted((first, end)))]
        points = np.full((len(part), 5), np.nan)
        points[:, _ROW], points[:, _POSITION], points[:, _VALUE] = (
            part.rows,
            positions(part),
            part.values[:, at],
        )
        if part.channels:
            points[:, _LOW], points[:, _HIGH] = part.channels["low"][:, at], part.channels["high"][:, at]
        return points


def traces_view(closeup: Closeup) -> list[dict[str, Any]]:
    return [
        {"name": name, "x": packed(points[:, _POSITION], "<f8"), "values": packed(points[:, _VALUE])}
        | ({"low": packed(points[:, _LOW]), "high": packed(points[:, _HIGH])} if _has_band(points) else {})
        for name, points in closeup["traces"].items()
        if len(points)
    ]


def _has_band(points: np.ndarray) -> bool:
    return bool(np.isfinite(points[:, _LOW:]).any())


def _thinned(points: np.ndarray) -> np.ndarray:
    """The first and the last point, and the highest and the lowest of each of at most `_MOST_STEPS` runs."""
    if len(points) <= 2 * _MOST_STEPS:
        return points
    offsets = (points[:, _ROW] - points[0, _ROW]).astype(np.int64)
    runs = offsets >> int(offsets[-1] // _MOST_STEPS).bit_length()
    starts = np.flatnonzero(np.diff(runs, prepend=-1))
    extremes = [np.lexsort((sign * points[:, _VALUE], runs))[starts] for sign in (1, -1)]
    return points[np.unique(np.concatenate([[0, len(points) - 1], *extremes]))]
