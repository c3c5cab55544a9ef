"""Incidents to a program of the user's."""

import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import suppress
from datetime import timedelta
from pathlib import Path
from typing import Any

import oddflow

_SHOWN_BYTES = 200


class Command(oddflow.QueuedSink):
    """Runs a program for each incident, with the object of alerts.jsonl on its standard input.

    Under `oddflow watch` it runs when an incident opens, gets worse, gains a subject, is muted, unmuted or
    acknowledged, and ends. It may run more than once for an open incident, and for a short one only with
    `closed`. There is no shell, and nothing from the data reaches the arguments or the environment.

    It runs as the service's user, with its environment and working folder, one at a time, from a queue on
    disk. After `timeout` it is killed with whatever it has started. If that happens or its status is not 0,
    the last line of its standard error is shown. After `attempts` runs the alert is dropped and counted in
    `refused_alerts`.
    """

    transient = ("failures",)

    program: Path = oddflow.param(help="The file to run.")
    arguments: tuple[str, ...] = oddflow.param((), "Its arguments, passed as they are.")
    timeout: timedelta = oddflow.param(timedelta(seconds=30), "How long it may run before it is killed.")
    attempts: int = oddflow.param(3, "How often to run it for one alert, while it fails.", ge=1)

    @classmethod
    def for_checks(cls, folder: Path, columns: tuple[str, ...]) -> dict[str, Any]:
        return {"program": shutil.which("true") or sys.executable, "arguments": ["-c", ""]}

    def start(self, setup: oddflow.Setup) -> None:
        if not self.program.is_file():
            found = shutil.which(self.program.name)
            remedy = f"Write {found} if you mean that one." if found else "Give its path from the manifest."
            raise oddflow.ManifestError(f"program: there is no file {self.program}. {remedy}")
        if not os.access(self.program, os.X_OK):
            raise oddflow.ManifestError(f"program: {self.program} may not be run. Try chmod +x.")
        super().start(setup)
        self.failures: tuple[int | None, int] = (None, 0)
        """The id of the incident for which it last failed, and how often."""

    def deliver(self, message: dict[str, Any]) -> None:
        earlier = self.failures[1] if self.failures[0] == message["id"] else 0
        self.failures = (None, 0)
        if (fault := self._run(json.dumps(message).encode() + b"\n")) is None:
            return
        # A program that always fails for one incident must not keep the others from their turn.
        if earlier + 1 < self.attempts:
            self.failures = (message["id"], earlier + 1)
        raise oddflow.DeliveryError(f"{self.program.name} {fault}", hopeless=earlier + 1 >= self.attempts)

    def _run(self, text: bytes) -> str | None:
        """Gives what went wrong, if anything."""
        # Files, not pipes: a child that the program leaves behind would hold a pipe open.
        with tempfile.TemporaryFile() as given, tempfile.TemporaryFile() as errors:
            given.write(text)
            given.seek(0)
            streams: dict[str, Any] = {"stdin": given, "stdout": subprocess.DEVNULL, "stderr": errors}
            try:
                process = subprocess.Popen([self.program, *self.arguments], start_new_session=True, **streams)
            except OSError as error:
                return f"cannot be started: {error.strerror}"
            try:
                status = process.wait(self.timeout.total_seconds())
            except subprocess.TimeoutExpired:
                _kill(process)
                return "did not finish in time"
            errors.seek(max(errors.seek(0, os.SEEK_END) - _SHOWN_BYTES, 0))
            last_words = errors.read().decode(errors="replace").strip().splitlines()[-1:]
        return ": ".join([f"ended with status {status}", *last_words]) if status else None


def _kill(process: subprocess.Popen[bytes]) -> None:
    """With whatever it has started, where the system has process groups."""
    with suppress(AttributeError, OSError):
        os.killpg(process.pid, signal.SIGKILL)
    process.kill()
    process.wait()
