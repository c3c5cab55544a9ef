"""Busy servers and exporters that stop, while the rest of the network goes on."""

from collections.abc import Iterator, Sequence
from datetime import timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray

import oddflow
from oddflow_plugins.detectors.hosts import series as s
from oddflow_plugins.detectors.hosts import wording
from oddflow_plugins.detectors.hosts.addresses import text_of
from oddflow_plugins.detectors.hosts.table import Table

_LEAST_CLIENTS = 5
"""In ten minutes."""
_MOST_NAMED = 10


class Silences(oddflow.Stateful):
    """Servers are looked at once a minute. So are exporters, or once a bin if that is shorter."""

    transient = ("beat",)

    def __init__(self, bin: timedelta | None) -> None:
        seconds = 60 if bin is None else int(bin.total_seconds())
        self.beat = next((beat for beat in (60, 30, 10, 5) if beat <= seconds), 1) * s.SECOND
        self.looked_at = 0
        self.records = 0
        """How many there had been when the servers were last looked at."""
        self.exporter_silent_at = 0

    def findings(self, table: Table, exporters: Sequence[str], record: int) -> Iterator[oddflow.Finding]:
        before, clock, records = (
            self.looked_at,
            int(table.stream[0]["clock"]),
            int(table.stream[0]["records"]),
        )
        self.looked_at = clock
        if clock // self.beat != before // self.beat:
            steady, least = (5, 2) if self.beat == s.MINUTE else (10, 10)
            silent = _silent_exporters(table.exporters[: len(exporters)], steady, least, s.DAY // self.beat)
            if len(silent):
                self.exporter_silent_at, names = clock, [exporters[at] for at in silent]
                yield from _worded("exporter", names, table.exporters[silent], clock, self.beat, record)
        if clock // s.MINUTE != before // s.MINUTE:
            senders = table.rows[_silent_servers(table, float(records - self.records))]
            self.records = records
            if len(senders) and clock - self.exporter_silent_at > 2 * s.MINUTE:  # Else they only seem so.
                names = [text_of(address) for address in senders["address"]]
                yield from _worded("src_ip", names, senders, clock, s.MINUTE, record)


def _worded(
    field: str, names: list[str], senders: Any, clock: int, beat: int, record: int
) -> Iterator[oddflow.Finding]:
    """Those that fell silent together are one finding."""
    for missed in np.unique(senders["missed"]).tolist():
        together = np.flatnonzero(senders["missed"] == missed)
        group, usual = (
            [names[at] for at in together],
            float(senders["usual"][together].sum()) * s.MINUTE / beat,
        )
        yield oddflow.Finding(
            record,
            [wording.subject(field, name, "silent") for name in group[:_MOST_NAMED]],
            wording.silence("Server" if field == "src_ip" else "Exporter", group, missed * beat, usual),
            "silence",
            score=float(missed),
            start=np.datetime64((clock // beat - missed) * beat, "us"),
            end=np.datetime64(clock // beat * beat, "us"),
            quiet=timedelta(microseconds=max(2.5 * beat, 10 * s.SECOND)),
            contributors=[oddflow.Contributor(f"{group[0]}/records", 0.0, usual, 1.0)],
        )


@oddflow.compiled
def _silent_exporters(exporters: NDArray[Any], steady: int, least: int, most: int) -> NDArray[np.int64]:
    total, silent = 0.0, np.zeros(len(exporters), np.bool_)
    for sender in exporters:
        total += sender.served
    for at in range(len(exporters)):
        silent[at] = _is_silent(exporters[at], total, steady, least, most, 30) and at > 0
    return np.flatnonzero(silent)


@oddflow.compiled
def _silent_servers(table: Table, total: float) -> NDArray[np.int64]:
    silent = np.zeros(table.stream[0].used, np.bool_)
    for row in range(len(silent)):
        if table.kinds[row] == s.SERVING:
            sender = table.rows[row]
            clients = max(sender.recent[2, s.DISTINCT], sender.counts[2, s.DISTINCT])
            silent[row] = (
                _is_silent(sender, total, 30, 3, s.DAY // s.MINUTE, 200) and clients >= _LEAST_CLIENTS
            )
    return np.flatnonzero(silent)


@oddflow.compiled(_nrt=False)
def _is_silent(sender: Any, total: float, steady: int, least: int, most: int, records: int) -> bool:
    """Whether one with records in `steady` beats running has now missed both `least` beats and `records`.

    After `most` beats it is taken to be gone for good.
    """
    if sender.served:
        if sender.missed and (sender.missed < least or sender.missed * sender.usual < records):
            sender.streak = 0  # Gaps are usual for it.
        sender.streak, sender.missed = sender.streak + 1, 0
        weight = 1 / min(sender.streak, steady)
        sender.usual += weight * (sender.served - sender.usual)
        sender.usual_total += weight * (total - sender.usual_total)
        sender.served = 0.0
        return False
    others_go_on = total >= (sender.usual_total - sender.usual) / 4
    if sender.streak < steady or sender.missed >= most or not (others_go_on or sender.missed >= least):
        sender.streak = sender.missed = 0
        return False
    sender.missed += 1
    return bool(sender.missed >= least and sender.missed * sender.usual >= records)
