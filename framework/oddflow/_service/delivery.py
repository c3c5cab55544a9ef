"""The base of the sinks that send incidents away: it chooses, queues and delivers them."""

import threading
import time
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any, NotRequired, TypedDict

from oddflow._core.contract.component import Setup, param
from oddflow._core.contract.kinds import Sink
from oddflow._core.contract.messages import hide_secrets
from oddflow._core.contract.results import Incident, Results, Run, Severity
from oddflow._service.outbox import Message, Outbox

_FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 60.0
# Receivers that limit the rate allow short bursts, and two incidents often open together.
_BURST = 3
# An attacker that keeps changing its address must not be able to fill a channel.
_MOST_SPREADS = 5
_level = Incident.SEVERITIES.index


class DeliveryError(Exception):
    """`wait` is the pause that the receiver asked for, in seconds. `hopeless`: it will never take this."""

    def __init__(self, reason: str, wait: float = 0.0, hopeless: bool = False) -> None:
        super().__init__(reason)
        self.wait, self.hopeless = wait, hopeless


class _Told(TypedDict):
    """What the receiver knows of an open incident. The severity is the worst so far."""

    severity: str
    subjects: set[tuple[str, str]]
    spreads: int
    muted: NotRequired[bool]
    acknowledged: NotRequired[bool]
    lost: NotRequired[bool]
    """The message may have been in a queue that was damaged."""


class QueuedSink(Sink):
    """A sink that only has to define `deliver`. Detection never waits for it, and a kill loses no alert."""

    live = True

    min_severity: Severity = param("warning", "The least severity that is sent.")
    max_age: timedelta = param(
        timedelta(hours=1), "While watch reads what was there at its start, skip what ended this long ago."
    )
    timeout: timedelta = param(timedelta(seconds=5), "How long to wait for an answer.")
    queue: int = param(10_000, "Incidents that may wait; beyond that the oldest are dropped.", ge=1)
    max_rate: float | None = param(None, "Messages a second, at most. Critical ones then go first.", gt=0)

    def validate(self) -> None:
        if self.timeout <= timedelta(0):
            raise ValueError("`timeout` must be longer than 0.")

    @property
    def takes_everything(self) -> bool:
        """Whether it also takes incidents that are muted or old."""
        return False

    def message(self, incident: Incident, change: str) -> dict[str, Any] | None:
        """What to queue, if anything: the incident's object, to which it may add. `change` is `new`, `worse`,
        `spread`, `muted`, `unmuted`, `acknowledged`, `ended`, `withdrawn`, or `changed` for anything less."""
        return None if change == "changed" else incident.to_dict()

    def deliver(self, message: dict[str, Any]) -> None:
        """Called in a thread, and again after any exception but a hopeless `DeliveryError`."""
        raise NotImplementedError

    def reminder(self) -> dict[str, Any] | None:
        """Called in that thread when no message waits. It may give one that is due to be delivered again."""
        return None

    def start(self, setup: Setup) -> None:
        self._started_with = setup
        self.has_opened = False
        self.told: dict[int, _Told] = {}
        self.held: dict[int, dict[str, Any]] = {}
        """Open incidents of the backlog, until it is known whether they are still going on."""

    def open(self, run: Run) -> None:
        self._opened_for, folder = run, run.state_directory or run.directory
        # The seed comes from the stage's name, so two sinks of one kind keep apart.
        path = folder and folder / f"{type(self).__name__.lower()}-{self._started_with.seed:08x}.sqlite"
        self._courier = _Courier(self, path, patient=not run.live)
        if not self.has_opened:
            self._courier.outbox.forget_told()
        self.has_opened, self._has_rows, self._failing = True, False, False
        # A collector has no backlog, and a busy one is never idle.
        self._caught_up = not run.live or run.inputs[0].lower().startswith("udp:")
        self.sync()
        self._courier.start()

    def alert(self, incident: Incident) -> None:
        self.held.pop(incident.id, None)
        if not (self._opened_for.live or incident.state == "closed"):
            return
        # Whoever has heard of an incident hears the rest of it.
        if not (self.takes_everything or incident.id in self.told or self._worth_telling(incident)):
            return
        if (message := self.message(incident, self._change(incident))) is not None:
            if dropped := self._courier.outbox.put(message):
                self.count("dropped_alerts", dropped)
                self.notice(f"more than {self.queue:,} alerts are waiting, so the oldest are dropped.")
            self._courier.wake.set()

    def write(self, results: Results) -> None:
        self._has_rows = True
        self.sync()

    def idle(self) -> None:
        self.sync()
        if self._has_rows and not self._caught_up:
            self._caught_up = True
            for fields in list(self.held.values()):
                self.alert(Incident.from_dict(fields))

    def sync(self) -> None:
        # The thread leaves its reports here, since the journal is the runner's alone.
        while self._courier.troubles:
            count, text = self._courier.troubles.pop(0)
            self.count(count)
            self.notice(text)
            if count == "damaged_queues":
                for known in self.told.values():
                    known["lost"] = True
        if (failure := self._courier.failure()) or self._failing:
            row = {"status": "failing" if failure else "ok", "reason": failure}
            self.publish(f"Delivery by {self._started_with.name}", [row])
        self._failing = bool(failure)

    def close(self) -> None:
        """A service stops within `timeout`. A `run` goes on for as long as the receiver takes alerts."""
        self._courier.finish()
        self.sync()
        if left := len(self._courier.outbox):
            on_disk = self._opened_for.state_directory or self._opened_for.directory
            fate = "They wait on disk for the next run." if on_disk else "They are lost."
            self.notice(f"{left:,} alerts could not be delivered. {fate}")
        self._courier.outbox.close(remove=not (left or self._opened_for.state_directory))

    def _unsaved(self) -> Sequence[str]:
        return (
            *super()._unsaved(),
            "_started_with",
            "_opened_for",
            "_courier",
            "_has_rows",
            "_caught_up",
            "_failing",
        )

    def _worth_telling(self, incident: Incident) -> bool:
        minor = _level(incident.severity) < _level(self.min_severity)
        if minor or incident.muted or incident.state == "withdrawn":
            return False
        # Once the backlog is read, age says nothing: rows may be daily, or their clock may be wrong.
        if self._caught_up or not isinstance(incident.end, str):
            return True
        if datetime.now(UTC) - datetime.fromisoformat(incident.end) <= self.max_age:
            return True
        if incident.state == "open":
            self.held[incident.id] = incident.to_dict()
        else:
            self.count("old_incidents_skipped")
            self.notice("incidents that ended long before the start are not sent. See `max_age`.")
        return False

    def _change(self, incident: Incident) -> str:
        """How the incident differs from what the receiver has been told, which is brought up to date."""
        known = self.told.pop(incident.id, None)
        if incident.state != "open":
            return "withdrawn" if incident.state == "withdrawn" else "new" if known is None else "ended"
        subjects = {(subject["field"], subject["value"]) for subject in incident.subjects}
        if known is None or known.get("lost"):
            known, change = _Told(severity=incident.severity, subjects=subjects, spreads=0), "new"
        elif incident.muted:
            change = "changed" if known.get("muted") else "muted"
        elif _level(incident.severity) > _level(known["severity"]):
            known["severity"], change = incident.severity, "worse"
        elif known.get("muted"):
            change = "unmuted"
        elif incident.acknowledged and not known.get("acknowledged"):
            change = "acknowledged"
        elif subjects - known["subjects"] and known["spreads"] < _MOST_SPREADS:
            known["spreads"], change = known["spreads"] + 1, "spread"
        else:
            change = "changed"
        if change in ("worse", "spread"):
            known["subjects"] |= subjects
        known["muted"], known["acknowledged"] = incident.muted, incident.acknowledged
        self.told[incident.id] = known
        return change


class _Courier(threading.Thread):
    """Takes messages from the queue to `deliver`. If `patient`, it finishes only once none is taken."""

    def __init__(self, sink: QueuedSink, path: Path | None, *, patient: bool) -> None:
        super().__init__(name="delivery", daemon=True)
        self._sink, self._patient, self._timeout = sink, patient, sink.timeout.total_seconds()
        self.troubles: list[tuple[str, str]] = []
        """What to count, and what to say."""
        self.outbox = Outbox(path, sink.queue, self._note_damage)
        self.wake = threading.Event()
        self._deadline = self._stalled_since = float("inf")
        self._reason = self._refusal = ""
        self._critical = False
        """Whether a critical alert is among those that the present stall holds up."""

    def failure(self) -> str:
        """Why a critical alert is not getting through, if that is so. One quick retry is no failure."""
        stalled = self._critical and time.monotonic() - self._stalled_since > self._timeout
        return (self._reason or "no answer in time") if stalled else self._refusal

    def finish(self) -> None:
        self._deadline = time.monotonic() + self._timeout
        self.wake.set()
        while self.is_alive() and time.monotonic() < self._deadline + 1:
            self.join(0.1)

    def run(self) -> None:
        spacing = 1 / self._sink.max_rate if self._sink.max_rate else 0.0
        pause, due, paced, closing = _FIRST_PAUSE, 0.0, 0.0, False
        while (now := time.monotonic()) < self._deadline:
            self.wake.clear()
            if not closing and self._deadline < float("inf"):
                closing, pause, due = True, _FIRST_PAUSE, min(due, now + _FIRST_PAUSE)
            try:
                if self._stalled_since < now:
                    self._critical |= self.outbox.first(critical=True) is not None
                if due > now and not (closing and not len(self.outbox)):
                    self.wake.wait(min(due, self._deadline) - now)
                elif self._deliver_one():
                    paced = max(paced, now) + spacing
                    pause, due = _FIRST_PAUSE, paced - (_BURST - 1) * spacing
                    if closing and self._patient:
                        self._deadline = max(due, time.monotonic()) + self._timeout
                elif closing:
                    return
                else:
                    self.wake.wait(1.0)
            except Exception as error:  # Whatever went wrong, the alerts still have to leave.
                due = time.monotonic() + max(pause, spacing, getattr(error, "wait", 0.0))
                pause, self._reason = min(2 * pause, _LONGEST_PAUSE), hide_secrets(str(error))
                self.troubles.append(("failed_attempts", f"an alert was not delivered ({error}). It waits."))
                self.wake.wait(_FIRST_PAUSE)  # The queue itself may be what fails.

    def _deliver_one(self) -> bool:
        urgent = self.outbox.first(critical=True) if self._sink.max_rate else None
        number, message = urgent or self.outbox.first() or (None, self._sink.reminder())
        if message is not None:
            self._attempt(message)
        if number is not None:
            self.outbox.remove(number)
        self._stalled_since, self._critical, self._reason = float("inf"), False, ""
        return message is not None

    def _attempt(self, message: Message) -> None:
        critical = message.get("severity") == "critical"
        self._stalled_since = min(self._stalled_since, time.monotonic())
        self._critical |= critical
        try:
            self._sink.deliver(message)
            self._refusal = ""
        except DeliveryError as error:
            if not error.hopeless:
                raise
            self._refusal = hide_secrets(str(error)) if critical else self._refusal
            self.troubles.append(
                ("refused_alerts", f"the receiver refused an alert ({error}). It is dropped.")
            )

    def _note_damage(self, path: Path) -> None:
        text = f"its queue was damaged, and is now {path}. Alerts in it that could not be read are not sent."
        self.troubles.append(("damaged_queues", text))
