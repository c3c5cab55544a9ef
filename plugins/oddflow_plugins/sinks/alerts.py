"""`alerts.jsonl`."""

import json
import math
import os
import zlib
from pathlib import Path

import oddflow
from oddflow_plugins.sinks.rotation import FileSink, RotatingFile
from oddflow_plugins.sinks.wording import Severity, level


class Alerts(FileSink):
    """Writes alerts.jsonl: one JSON object for each incident.

    Under `oddflow watch` a line is also added as soon as an incident opens and whenever it changes, so the
    last line with an `id` is the one that holds. The earlier ones are dropped when the file is rotated or
    the service stops.
    """

    live = True
    transient = ("following",)

    min_severity: Severity = oddflow.param("info", "The least severity that is written.")

    def start(self, setup: oddflow.Setup) -> None:
        self.file = _IncidentFile("alerts.jsonl")
        self.unclosed: dict[int, str] = {}
        """The last line of each open incident."""

    def open(self, run: oddflow.Run) -> None:
        self.following = run.live
        self.opened(self.file, run)
        self.file.add(self._open_lines(), final=False)

    def alert(self, incident: oddflow.Incident) -> None:
        if level(incident.severity) < level(self.min_severity) and incident.id not in self.unclosed:
            return
        line = json.dumps(incident.to_dict()) + "\n"
        self.unclosed.pop(incident.id, None)
        if self.following or incident.state == "closed":
            if self.file.full:
                self.file.rotate()
                self.file.add(self._open_lines(), final=False)
            self.file.add(line.encode(), final=incident.state == "closed")
        if incident.state == "open":
            self.unclosed[incident.id] = line

    def sync(self) -> None:
        self.file.sync()

    def close(self) -> None:
        self.file.finish()
        if self.following:
            self.file.tidy(self._open_lines())

    def _open_lines(self) -> bytes:
        return "".join(self.unclosed.values()).encode() if self.following else b""


class _IncidentFile(RotatingFile):
    """Its `size` and checksum are those of the closed incidents' lines alone, which tidying keeps."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.running_checksum = 0

    @property
    def full(self) -> bool:
        return self.limit < math.inf and self.appending().tell() >= self.limit

    def add(self, lines: bytes, *, final: bool) -> None:
        self.appending().write(lines)
        self.appending().flush()
        if final:
            self.running_checksum = zlib.crc32(lines, self.running_checksum if self.size else 0)
            self.size += len(lines)

    def rotate(self) -> None:
        self.tidy()
        if self.size:
            super().rotate()

    def tidy(self, end: bytes = b"") -> None:
        """Leave the closed incidents that it has been given, and then `end`."""
        self.close()
        if self.path.exists() and self.path.stat().st_size != self.size:
            partial = self.path.with_suffix(".partial")
            with partial.open("wb") as file:
                file.write(_closed_lines(self.path)[: self.size] + end)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(self.path)

    def _cut_back(self) -> None:
        if self.undone is not None and (later := _closed_lines(self.path)[self.size :]):
            self.undone.mkdir(exist_ok=True)
            (self.undone / self.name).write_bytes(later)
        self.tidy()

    def _own_checksum(self) -> int:
        return self.running_checksum

    def _checksum_of(self, path: Path) -> int:
        return zlib.crc32(_closed_lines(path)[: self.size])


def _closed_lines(path: Path) -> bytes:
    def is_closed(line: bytes) -> bool:
        try:
            return bool(json.loads(line)["state"] == "closed")
        except (ValueError, LookupError, TypeError):  # A kill can cut the last line short.
            return False

    with path.open("rb") as file:
        return b"".join(line for line in file if is_closed(line))
