"""How each exporter is doing, for the live page and the metrics."""

import math
from collections import Counter
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Any

from oddflow_plugins.sources.netflow.messages import NAMES
from oddflow_plugins.sources.netflow.sessions import Session

_TROUBLES = {
    "sets_ahead_of_template": "no template",
    "sequence_gaps": "losing flows",
    "malformed_datagrams": "malformed datagrams",
}
_TROUBLE_SECONDS = 60
_LEAST_SILENCE_SECONDS, _MOST_SILENCE_SECONDS = 15, 300
_GAPS_A_SILENCE, _KNOWN_AFTER, _GAP_MEMORY_SECONDS = 3, 5, 3600
"""An exporter is silent after three of its longest gaps of about an hour, once it has left five gaps."""


class Rhythm:
    """How long one exporter usually leaves between its datagrams."""

    def __init__(self, now: float) -> None:
        self._heard, self._gaps, self._longest = now, 0, 0.0

    @property
    def silence_seconds(self) -> float:
        usual = _GAPS_A_SILENCE * self._longest if self._gaps >= _KNOWN_AFTER else _MOST_SILENCE_SECONDS
        return min(max(usual, _LEAST_SILENCE_SECONDS), _MOST_SILENCE_SECONDS)

    def hear(self, now: float) -> None:
        gap, self._heard = max(now - self._heard, 0), now
        self._gaps += gap > 0
        self._longest = max(
            self._longest * math.exp(-gap / _GAP_MEMORY_SECONDS), min(gap, self.silence_seconds)
        )


class Health:
    """Each exporter's counts since the collector started."""

    def __init__(self) -> None:
        self._totals: dict[str, Counter[str]] = {}
        self._troubles: dict[str, tuple[str, float]] = {}
        self._rhythms: dict[str, Rhythm] = {}

    def add(self, address: str, counts: Counter[str], now: float) -> None:
        self._totals.setdefault(address, Counter()).update(counts)
        self._rhythms.setdefault(address, Rhythm(now)).hear(now)
        if trouble := next((words for name, words in _TROUBLES.items() if counts[name]), None):
            self._troubles[address] = trouble, now

    def rows(self, sessions: Iterable[Session], now: float) -> list[dict[str, Any]]:
        """One for each exporter, those in trouble first. Exporters with no session are forgotten."""
        exporters: dict[str, list[Session]] = {}
        for session in sessions:
            exporters.setdefault(session.address, []).append(session)
        self._totals = {address: self._totals.get(address, Counter()) for address in exporters}
        self._rhythms = {address: self._rhythms.get(address) or Rhythm(now) for address in exporters}
        self._troubles = {
            address: (trouble, time)
            for address, (trouble, time) in self._troubles.items()
            if address in exporters and time > now - _TROUBLE_SECONDS
        }
        rows = [self._row(address, own, now) for address, own in exporters.items()]
        return sorted(rows, key=lambda row: (row["status"] == "ok", -row["flows"]))

    def _row(self, address: str, sessions: list[Session], now: float) -> dict[str, Any]:
        totals, heard = self._totals[address], max(session.heard for session in sessions)
        trouble, _ = self._troubles.get(address, ("ok", 0))
        return {
            "exporter": address,
            "protocol": ", ".join(sorted({NAMES[session.version] for session in sessions})),
            "flows": totals["records"],
            "lost flows": totals["lost_flows"],
            "lost datagrams": totals["lost_datagrams"] + totals["malformed_datagrams"],
            "sets without template": totals["sets_without_template"],
            "sampling": max(session.last_rate for session in sessions) or None,
            "last heard": f"{datetime.fromtimestamp(heard, UTC):%Y-%m-%dT%H:%M:%SZ}",
            "status": "silent" if heard < now - self._rhythms[address].silence_seconds else trouble,
        }
