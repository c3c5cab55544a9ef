"""Gathers what the page shows, in bounded room."""

import sqlite3
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import Any

import attrs
import numpy as np

import oddflow
from oddflow_plugins.loopback import is_loopback
from oddflow_plugins.sinks.report.buckets import Buckets
from oddflow_plugins.sinks.report.closeups import Closeups
from oddflow_plugins.sinks.report.control import Control
from oddflow_plugins.sinks.report.desk import Desk
from oddflow_plugins.sinks.report.history import History, Trace
from oddflow_plugins.sinks.report.page import render
from oddflow_plugins.sinks.report.site import Access, Site, split_address
from oddflow_plugins.sinks.report.timeline import (
    VERDICT,
    Groups,
    TopHosts,
    lines_of,
    positions,
    top_hosts,
    traffic_groups,
)
from oddflow_plugins.sinks.report.view import View
from oddflow_plugins.sinks.serving import Server

# These bound the timeline and the series at about 8 MB of the file and 18 MB of the state.
_MOST_POINTS, _MOST_LINE_VALUES = 16384, 600_000
_MOST_SERIES_STEPS, _MOST_SERIES_CELLS = 4096, 400_000
_SECONDS_BETWEEN_REWRITES = 60


class Report(oddflow.Sink):
    """Writes report.html: one file that opens offline, with the incidents, a timeline and every series.

    A long run is thinned with its peaks kept, and lists its 500 strongest incidents. Under `oddflow watch`
    the file is written again about once a minute, and `serve` shows the same page live. A service keeps
    every row in history.sqlite, and what operators have said in control.json: both are in the state
    folder, or else in the output folder. Values are kept to 7 digits, in 12 bytes with their range.
    """

    state_version = 2
    live = True
    wants_table = True
    transient = (
        "run", "lock", "server", "history", "groups", "warmup", "bin_seconds", "written_at", "last_row_at",
        "alerts_taken", "published",
    )  # fmt: skip

    title: str | None = oddflow.param(None, "The heading. Default: the input's name.")
    serve: str | None = oddflow.param(None, "HOST:PORT for the live page, under watch.")
    token: str | None = oddflow.param(
        None, "The live page's password. It is needed beyond loopback.", secret=True
    )
    control: bool = oddflow.param(False, "Allow requests that acknowledge, mute and teach.")
    control_token: str | None = oddflow.param(
        None, "The password for those. It is needed wherever `token` is set.", secret=True
    )
    expected_margin: float = oddflow.param(
        1.25, "How many times the size of an expected event a later one may be, since no two are equal.", ge=1
    )
    retention: timedelta = oddflow.param(timedelta(days=30), "How long a service keeps each series' rows.")
    history_megabytes: float = oddflow.param(
        2000.0, "The most disk for them; beyond it the oldest go. 0 keeps no history.", ge=0
    )

    def validate(self) -> None:
        if self.serve is not None:
            split_address(self.serve)
        elif self.control:
            raise ValueError("`control` needs the live page. Add --serve 127.0.0.1:8765, or `serve`.")

    def start(self, setup: oddflow.Setup) -> None:
        if self.serve is not None and not (self.token or is_loopback(split_address(self.serve)[0])):
            raise oddflow.ManifestError(
                f"serve: other machines could read the page at {self.serve}. Set the environment variable "
                "ODDFLOW_REPORT_TOKEN, or the one that `token_env` names, or else serve on 127.0.0.1."
            )
        # A token on loopback means a proxy or other users, so there too it must not be enough to write.
        if self.control and self.token and self.control_token in (None, "", self.token):
            raise oddflow.ManifestError(
                "control: whoever may read the page could silence its alerts. Put a second, different token "
                "in ODDFLOW_REPORT_CONTROL_TOKEN, or in the variable that `control_token_env` names."
            )
        self.warmup, self.bin_seconds = setup.warmup, setup.bin.total_seconds() if setup.bin else None
        self.lock = threading.Lock()
        self.server: Server | None = None
        self.history: History | None = None
        self.desk = Desk()
        self.groups: tuple[tuple[str, ...], Groups] = ((), {})
        self.last_row_at: float | None = None
        self.published: dict[str, tuple[Any, float]] = {}
        """Each of the stages' tables, and when it was first seen."""
        self.alerts_taken = 0
        self._clear()

    def _clear(self) -> None:
        self.lines, self.cells, self.steps = Buckets(), Buckets(), Buckets()
        self.closeups = Closeups()
        self.hosts: TopHosts = {}
        self.statuses = np.zeros(len(oddflow.Results.STATUSES), np.int64)
        self.alarms = 0

    def migrate(self, state: dict[str, Any], version: int) -> dict[str, Any]:
        """Version 1 did not name its lines. Its detectors' are named in `open`, which knows them."""
        if recent := state["closeups"].recent:
            state["cells"].names, state["steps"].names = recent[-1].columns, ("position",)
        return state

    def open(self, run: oddflow.Run) -> None:
        if run.directory is None:
            raise oddflow.ManifestError("enabled: it writes a file, so the run needs an output folder.")
        self.run = run
        self.written_at = -np.inf
        if not run.continues:
            self._clear()
        elif self.lines.rows and not self.lines.names:
            self._name_old_lines()
        if run.live or run.state_directory is not None:
            folder = run.state_directory or run.directory
            kept = [closeup["incident"] for closeup in self.closeups.by_id.values()]
            self.desk.open(Control(folder / "control.json", self.expected_margin), run, kept)
            if self.history_megabytes:
                with self._replacing_damaged_history():
                    self._open_history()
        if self.serve is not None and run.live:
            access = Access(self.token or None, self.control, self.control_token or None)
            try:
                self.server = Server(*split_address(self.serve), Site(View(self), self.desk, access), "serve")
            except oddflow.ManifestError:
                self.close()
                raise
            self.notice(f"the live page is at {self.server.url}")

    def write(self, results: oddflow.Results) -> None:
        table = results.table
        assert table is not None
        if results.rates is not None:
            table = attrs.evolve(table, values=results.rates)
        if self.groups[0] != table.columns:
            self.groups = table.columns, traffic_groups(table.columns, self.run.gives, self.run.series)
        lines = lines_of(results, table, self.groups[1])
        values = np.column_stack(list(lines.values()))
        steps = _even(min(_MOST_SERIES_STEPS, _MOST_SERIES_CELLS // len(table.columns)))
        low, high = results.band or (None, None)
        if self.history is not None:
            band = results.band or 2 * (np.broadcast_to(np.nan, table.values.shape),)
            with self._replacing_damaged_history():
                rows = Trace(positions(table), table.values, *band)
                self.history.add(table.columns, rows, timed=table.times is not None)
        with self.lock:
            self.lines.add(values, tuple(lines), _even(min(_MOST_POINTS, _MOST_LINE_VALUES // len(lines))))
            self.cells.add(table.values, table.columns, steps, "f4", (high, low, results.evidence))
            self.steps.add(values[:, :1], ("position",), steps)
            self.statuses += np.bincount(results.status, minlength=len(self.statuses))
            self.alarms += int(results.alarm.sum())
            self.closeups.follow(table, results.band)
        self.hosts = top_hosts(table[-1:], {}) if self.run.live else top_hosts(table, self.hosts)
        self.last_row_at = time.monotonic()

    def review(self, incident: oddflow.Incident) -> oddflow.Incident:
        return self.desk.review(incident)

    def revisions(self) -> list[oddflow.Incident]:
        for title, rows in dict(self.run.tables).items():
            if title not in self.published or self.published[title][0] is not rows:
                self.published[title] = rows, time.monotonic()
        return self.desk.revisions()

    def alert(self, incident: oddflow.Incident) -> None:
        with self.lock:
            self.closeups.add(incident, keep_latest=self.run.live)
            self.alerts_taken += 1

    def sync(self) -> None:
        self._commit_history()
        if self.run.live and time.monotonic() - self.written_at > _SECONDS_BETWEEN_REWRITES:
            self._write_file()

    def close(self) -> None:
        server, self.server = self.server, None
        if server is not None:
            server.close()
        self._commit_history()
        if self.history is not None:
            self.history.close()
            self.history = None
        self._write_file()

    def _open_history(self) -> None:
        self.history = History(self._history_path, self.retention, self.history_megabytes * 1e6)

    def _commit_history(self) -> None:
        if self.history is not None:
            with self._replacing_damaged_history():
                self.history.commit()
            if self.history.is_full:
                self.notice("the history has reached `history_megabytes`, so it is shorter than `retention`.")

    @contextmanager
    def _replacing_damaged_history(self) -> Iterator[None]:
        """Detection must not stop for the sake of old charts."""
        try:
            yield
        except sqlite3.DatabaseError as error:
            if not getattr(error, "sqlite_errorname", "").startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB")):
                raise oddflow.OddflowError(f"{self._history_path}: cannot be written ({error}).") from error
            if self.history is not None:
                self.history.close()
            aside = self._history_path.replace(self._history_path.with_suffix(".damaged"))
            self.notice(f"the history is damaged ({error}). It is now {aside}, and a new one begins.")
            self._open_history()

    @property
    def _history_path(self) -> Path:
        return Path(self.run.state_directory or self.run.directory or "", "history.sqlite")

    def _write_file(self) -> None:
        if self.run.directory is None or not (self.lines.rows or self.closeups.by_id):
            return
        partial = self.run.directory / "report.html.partial"
        partial.write_text(render(View(self).whole()), "utf-8")
        partial.replace(self.run.directory / "report.html")
        self.written_at = time.monotonic()

    def _name_old_lines(self) -> None:
        """Lines of detectors that are evidently not today's get names that no later row has."""
        shared = ("position", "traffic ", "status", "label", *(f"{what} " for what in VERDICT))
        count = (self.lines.extremes.shape[2] - len(shared)) // len(VERDICT)
        heard = {
            name for closeup in self.closeups.by_id.values() for name in closeup["incident"]["detectors"]
        }
        same = count == len(self.run.detectors) and heard <= set(self.run.detectors)
        detectors = self.run.detectors if same else [f"earlier {at + 1}" for at in range(count)]
        self.lines.names = (*shared, *(f"{what} {name}" for what in VERDICT for name in detectors))


def _even(count: int) -> int:
    return max(16, count - count % 2)
