"""One event is one incident: those of hosts meet those of the table's rows."""

from __future__ import annotations

from datetime import timedelta
from typing import Any

import attrs
import numpy as np

from oddflow._core.contract.results import Incident, Results
from oddflow._core.contract.stateful import Stateful
from oddflow._core.hosts.incidents import FIRST_ID
from oddflow._input.binning.clock import NEVER, microsecond_of

_REMEMBERED = 2000
_LOSSES = ("fall", "outage", "silence")
_DEEP_FALL = 0.2
_LASTING_ROWS = 5
_ROWS_TO_CLOSE = 30
_LONGEST_LIVE_WAIT = 900 * 10**6
"""An extractor may hold back all the rows of the warm-up."""


class Folding(Stateful):
    """Gives host incidents their rows, and lets only those network-wide incidents page that add something.

    A rise in the whole network's traffic becomes part of the host incident that explains it, and is otherwise
    `info`, as no host is in trouble. A loss of traffic pages if it is deep and lasts.
    """

    state_version = 2
    transient = ("_width", "_wait")

    def __init__(self, bin: timedelta, live: bool) -> None:
        self._width = bin // timedelta(microseconds=1)
        # Live, the network-wide incident is known while it is still open.
        self._wait = 0 if live else _ROWS_TO_CLOSE
        self.spans: dict[int, tuple[int, int, str]] = {}
        """Of the latest host incidents: the first and last bin, and the kind, or "" if it pages nobody."""
        self.waiting: list[dict[str, Any]] = []
        """Closed host incidents whose rows have not been written yet."""
        self.folded: dict[int, dict[str, Any]] = {}
        """For each host incident that has not been passed on as closed, the first that became part of it."""
        self.announced: set[int] = set()
        self.risen_until = NEVER
        """The last bin of any network-wide rise."""
        self.first_bin: int | None = None
        """The bin that row 0 is, by the latest rows."""
        self.rows = 0

    def migrate(self, state: dict[str, Any], version: int) -> dict[str, Any]:
        """Version 1 had the spans in a row, each led by its id."""
        return state | {"spans": {id: tuple(span) for id, *span in state["spans"]}}

    def apply(
        self, results: Results | None, incidents: list[Incident], clock: int, last: bool
    ) -> list[Incident]:
        """What the sinks get after these results. `last`: the stream has ended."""
        if results is not None and results.times is not None:
            self.rows = results.first_row + len(results)
            self.first_bin = self._bin(results.times[-1]) - self.rows + 1
        passed = []
        for incident in incidents:
            if incident.id < FIRST_ID:
                passed += self._network_wide(incident)
                continue
            self._remember(incident)
            if incident.state == "closed":
                self.waiting.append(incident.to_dict())
            else:
                passed.append(self._completed(incident))
        while self.waiting and (
            last or len(self.waiting) > _REMEMBERED or self._is_due(self.waiting[0], clock)
        ):
            passed.append(self._completed(Incident.from_dict(self.waiting.pop(0))))
        return passed

    def _is_due(self, incident: dict[str, Any], clock: int) -> bool:
        if not self._wait and clock > incident["last_row"] + _LONGEST_LIVE_WAIT:
            return True
        if self.first_bin is None:
            return False
        return bool(incident["last_row"] // self._width + self._wait < self.first_bin + self.rows)

    def _remember(self, incident: Incident) -> None:
        self.spans.pop(incident.id, None)
        first, last = incident.first_row // self._width, incident.last_row // self._width
        self.folded.setdefault(incident.id, {})
        self.spans[incident.id] = first, last, "" if incident.severity == "info" else incident.kind
        if len(self.spans) > _REMEMBERED:
            del self.spans[next(iter(self.spans))]

    def _completed(self, incident: Incident) -> Incident:
        origin = incident.first_row // self._width if self.first_bin is None else self.first_bin
        rows = {
            name: max(getattr(incident, name) // self._width - origin, 0)
            for name in ("first_row", "last_row", "peak_row")
        }
        part = self.folded.get(incident.id)
        if incident.state == "closed":
            rows = {name: min(row, max(self.rows - 1, 0)) for name, row in rows.items()}
            self.folded.pop(incident.id, None)
        if part:
            wide = Incident.from_dict(part)
            incident = attrs.evolve(
                incident,
                detectors=incident.detectors + wide.detectors,
                contributors=incident.contributors + wide.contributors,
                nodes=wide.nodes,
                details={**incident.details, **wide.details},
            )
        return attrs.evolve(incident, **rows)  # type: ignore[arg-type]

    def _network_wide(self, incident: Incident) -> list[Incident]:
        began = self._bin(np.datetime64(str(incident.start).removesuffix("Z")))
        ended, known = began + incident.last_row - incident.first_row, incident.id in self.announced
        self.announced.discard(incident.id)
        # A fall right after a rise is the return to normal, if the detectors had got used to the rise.
        loss = _is_loss(incident) and not (incident.kind == "fall" and abs(began - self.risen_until) <= 2)
        if incident.kind == "rise":
            self.risen_until = max(self.risen_until, ended)
        pages, stopped = loss or _names_key(incident), loss and incident.kind != "fall"
        for id, (first, last, kind) in self.spans.items():
            explains = kind == "silence" if stopped else bool(kind) or not pages
            if not (explains and first - 2 <= began <= last + 2):
                continue
            over = ended <= last + _ROWS_TO_CLOSE // 2
            if over and id in self.folded and self.folded[id].get("id", incident.id) == incident.id:
                self.folded[id] = incident.to_dict()
            return [attrs.evolve(incident, state="withdrawn")] if known else []
        if incident.state == "open":
            self.announced.add(incident.id)
        return [incident if pages else attrs.evolve(incident, severity="info")]

    def _bin(self, time: np.datetime64) -> int:
        return microsecond_of(time) // self._width


def _names_key(incident: Incident) -> bool:
    """Whether it is about a node, or a series that the user has asked for by `key`."""
    return bool(incident.nodes) or any("/" in one.column for one in incident.contributors[:1])


def _is_loss(incident: Incident) -> bool:
    if incident.kind == "silence":
        return True
    deep = any(one.observed < _DEEP_FALL * one.expected for one in incident.contributors[:1])
    # An entropy falls as traffic crowds onto one address. Where traffic is lost, nothing doubles.
    deep = deep and not any(one.observed > 2 * one.expected for one in incident.contributors)
    return incident.kind in _LOSSES and deep and incident.last_row - incident.first_row + 1 >= _LASTING_ROWS
