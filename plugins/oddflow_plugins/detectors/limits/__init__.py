"""Faults of ports that no amount of learning may excuse."""

from __future__ import annotations

import operator
from datetime import timedelta
from typing import Any

import attrs
import numpy as np

import oddflow
from oddflow_plugins.detectors.limits.faults import Fault, Level, Rows, State, restarts
from oddflow_plugins.detectors.limits.readings import Readings
from oddflow_plugins.maths.clock import rows_and_seconds
from oddflow_plugins.maths.columns import Places

_JUDGED = ("traffic", "errors", "state", "admin_state", "uptime")


class Limits(oddflow.Detector):
    """Holds ports to fixed limits, by their descriptions: full, down, flapping, errors, and restarts.

    | Kind | When |
    |---|---|
    | `saturation` | Traffic is at `full` of the capacity for `lasting` |
    | `errors` | Errors come at `errors` a second for `lasting`, and in two rows at least |
    | `down` | A port that was up is down, from its first row; or a device's uptime begins anew |
    | `flapping` | A port has gone down `flaps` times, each within `flap_window` of the last |

    A port whose admin state is down is meant to be down. Traffic that stays well over the capacity shows that
    the capacity is wrong, as it often is on tunnels, and gets a notice instead. Whole numbers of errors that
    are neither counters nor named as rates are taken as counts for a row.

    A port that stays down is accepted only if `accept_after` is set to something other than its default.
    It has no vote beside other detectors, and does nothing for columns of which no port is known.
    """

    votes = False
    accepts_missing = True
    transient = ("_series", "_patience", "_columns", "_places", "_of_measure", "_admin_of")

    full: float = oddflow.param(0.9, "The share of its capacity at which a port is full.", gt=0, le=1)
    errors: float = oddflow.param(0.1, "The errors a second that a sound port stays under.", gt=0)
    lasting: timedelta = oddflow.param(
        timedelta(minutes=10), "How long a port must be full, or have errors, to page."
    )
    calm: timedelta = oddflow.param(timedelta(minutes=15), "How long a fault must be gone to be over.")
    flaps: int = oddflow.param(3, "How many drops make a port flapping.", ge=2)
    flap_window: timedelta = oddflow.param(timedelta(hours=1), "Drops this close together belong together.")

    def start(self, setup: oddflow.Setup) -> None:
        self._series = setup.series
        is_set = setup.accept_after != oddflow.Setup().accept_after
        self._patience = setup.accept_after.total_seconds() if is_set else np.inf
        self.readings = Readings()
        self.faults: dict[str, Fault] = {}
        """By column: those that are open, beginning, or lately over."""
        self.next_row, self.clock = 0, np.nan
        self.change_columns(setup.columns, None)

    def change_columns(self, columns: tuple[str, ...], previous: Places | None) -> None:
        self._columns = columns
        judged = {
            at: about
            for at, about in enumerate(map(self._series, columns))
            if about.measure in _JUDGED and (about.port or (about.measure == "uptime" and about.device))
        }
        self._places, about = np.array(list(judged), np.intp), list(judged.values())
        self.readings.keep(tuple(columns[at] for at in judged), about)
        self.faults = {name: self.faults[name] for name in self.readings.columns if name in self.faults}
        measures = np.array([each.measure for each in about], str)
        self._of_measure = {measure: np.flatnonzero(measures == measure) for measure in _JUDGED}
        ports = [(each.device.casefold(), each.port.casefold()) for each in about]
        admins = {ports[at]: at for at in self._of_measure["admin_state"]}
        self._admin_of = np.array([admins.get(ports[at], -1) for at in self._of_measure["state"]], np.intp)

    def get_state(self) -> dict[str, Any]:
        faults = {name: attrs.asdict(fault) for name, fault in self.faults.items()}
        return super().get_state() | {"faults": faults}

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state | {"faults": {name: Fault(**kept) for name, kept in state["faults"].items()}})
        self.change_columns(self._columns, None)  # The inventory may have changed.

    def detect(self, chunk: oddflow.Chunk) -> oddflow.Verdicts:
        score = np.zeros(len(chunk))
        if not len(self._places) or not len(chunk):
            return oddflow.Verdicts(score, score > 0, 1.0, departures=[])
        numbers, clock = rows_and_seconds(chunk, self.next_row)
        steps = np.nan_to_num(np.diff(clock, prepend=self.clock))
        if numbers[0] < self.next_row or steps[0] < 0:  # A fitted model is scoring other data.
            self.faults, self.readings.latest[:] = {}, np.nan
        self.next_row, self.clock = int(numbers[-1]) + 1, float(clock[-1])
        rows = Rows(numbers.tolist(), clock.tolist(), steps.clip(0).tolist(), score, [])
        values, before = self.readings.read(chunk.values[:, self._places], numbers, clock, steps)
        self._levels(values, rows)
        self._states(values, before, rows)
        for at in self._of_measure["uptime"]:
            restarts(self.readings.columns[at], values[:, at], before[:, at], rows)
        return oddflow.Verdicts(
            score,
            score >= 1,
            1.0,
            departures=sorted(rows.departures, key=operator.attrgetter("row", "column")),
        )

    def _levels(self, values: np.ndarray, rows: Rows) -> None:
        columns, traffic = self.readings.columns, self._of_measure["traffic"]
        places = np.concatenate([traffic, self._of_measure["errors"]])
        capacities = np.full(len(places), np.nan)
        capacities[: len(traffic)] = [self._series(columns[at]).capacity or np.nan for at in traffic]
        limits = np.where(np.arange(len(places)) < len(traffic), self.full * capacities, self.errors)
        over = values[:, places] >= limits
        timing = self.lasting.total_seconds(), self.calm.total_seconds()
        for at in self._stirring(places, over):
            column = columns[places[at]]
            level = Level(
                column, float(limits[at]), float(capacities[at]), *timing, is_load=at < len(traffic)
            )
            self._follow(level, values[:, places[at]], over[:, at], rows)
            if (fault := self.faults.get(column)) and fault.doubted_capacity:
                self.notice(
                    "some ports carry more than their capacity, so they are not checked for being full. "
                    "Give the right capacity in an `inventory`."
                )

    def _states(self, values: np.ndarray, before: np.ndarray, rows: Rows) -> None:
        places = self._of_measure["state"]
        cells, meant = values[:, places], np.where(np.isnan(values), before, values)[:, self._admin_of]
        shut = (self._admin_of >= 0) & (meant != 1) & ~np.isnan(meant)
        drops = (before[:, places] == 1) & (cells != 1) & ~np.isnan(cells) & ~shut
        rules = self.calm.total_seconds(), self.flaps, self.flap_window.total_seconds(), self._patience
        for at in self._stirring(places, drops):
            state = State(
                self.readings.columns[places[at]], *rules, drops[:, at].tolist(), shut[:, at].tolist()
            )
            self._follow(state, cells[:, at], drops[:, at], rows)

    def _stirring(self, places: np.ndarray, begins: np.ndarray) -> list[int]:
        """Positions among `places` of the few columns that need to be gone through row by row."""
        found = begins.any(axis=0)
        if self.faults:
            found |= np.isin(places, [self.readings.places[name] for name in self.faults])
        return np.flatnonzero(found).tolist()

    def _follow(self, rule: Level | State, values: np.ndarray, begins: np.ndarray, rows: Rows) -> None:
        fault = self.faults.pop(rule.column, None)
        for at, (value, may_begin) in enumerate(zip(values.tolist(), begins.tolist(), strict=True)):
            if fault is not None or may_begin:
                fault = rule.step(fault, value, at, rows)
        if fault is not None:
            self.faults[rule.column] = fault
