"""Incidents to Prometheus Alertmanager."""

import re
import time
from datetime import UTC, datetime, timedelta
from typing import Any

import oddflow
from oddflow_plugins.sinks.http_sink import HttpSink
from oddflow_plugins.sinks.wording import causes, summary


class Alertmanager(HttpSink):
    """Sends each incident to Prometheus Alertmanager, labelled with its severity, kind, subject and id.

    The alert fires while the incident is open and for `linger` after it, because Alertmanager tells nobody
    of an alert that ends within its `group_wait`. One that is withdrawn or muted is resolved at once.

    Labels are an alert's identity, so when the severity, the kind or the main subject changes, the old alert
    is resolved and a new one fires. If the service restarts in between, the old one expires after `linger`.
    A further subject changes only the annotations, which are `summary`, `description` (the contributors),
    `subjects`, `state`, `start`, `end`, `score`, `detectors`, `nodes` and, once it is so, `acknowledged`.

    >>> incident = oddflow.Incident(7, 7, 8, 7, 8, 7, 4.5, ("koad",), (), severity="critical", kind="outage")
    >>> Alertmanager(labels={"site": "ams"}).labels_of(incident)
    {'alertname': 'OddflowIncident', 'severity': 'critical', 'kind': 'outage', 'site': 'ams', 'incident': '7'}
    """

    state_version = 2
    path = "/api/v2/alerts"
    transient = (*HttpSink.transient, "firing")

    labels: dict[str, str] = oddflow.param({}, "Labels to add or replace; give each service its own.")
    linger: timedelta = oddflow.param(timedelta(minutes=5), "How long an alert fires after it was last sent.")

    def validate(self) -> None:
        super().validate()
        for name in self.labels:
            if name == "incident" or not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name):
                raise ValueError(
                    f"`labels` cannot hold {name!r}. Use letters, digits and _, and not 'incident'."
                )
        if self.linger < timedelta(seconds=1):
            raise ValueError("`linger` must be at least 1s.")

    def start(self, setup: oddflow.Setup) -> None:
        super().start(setup)
        self.unclosed: dict[int, dict[str, Any]] = {}
        self.firing: dict[int, tuple[float, dict[str, Any]]] = {}
        """When each open incident was last posted, and as which alert. The thread's alone."""

    def migrate(self, state: dict[str, Any], version: int) -> dict[str, Any]:
        return state | {"told": self.told_before(state["unclosed"])}

    def message(self, incident: oddflow.Incident, change: str) -> dict[str, Any]:
        if incident.state == "open" and not incident.muted:
            self.unclosed[incident.id] = incident.to_dict()
        else:
            self.unclosed.pop(incident.id, None)
        return incident.to_dict()

    def reminder(self) -> dict[str, Any] | None:
        now, linger = time.monotonic(), self.linger.total_seconds()
        # An alert that has run out is forgotten, since a full queue may have dropped its incident's end.
        self.firing = {id: last for id, last in self.firing.items() if last[0] > now - linger}
        fresh = {id for id, (posted, _) in self.firing.items() if posted > now - linger / 3}
        return next((fields for id, fields in self.unclosed.copy().items() if id not in fresh), None)

    def deliver(self, message: dict[str, Any]) -> None:
        alerts = self.body(message)
        try:
            self.post(alerts)
        except oddflow.DeliveryError as error:
            if error.hopeless:  # Or its reminder would be due again at once.
                self._note_posted(message, alerts[0])
            raise
        self._note_posted(message, alerts[0])

    def _note_posted(self, message: dict[str, Any], alert: dict[str, Any]) -> None:
        if message["state"] == "open" and not message.get("muted"):
            self.firing[message["id"]] = (time.monotonic(), alert)
        else:
            self.firing.pop(message["id"], None)

    def labels_of(self, incident: oddflow.Incident) -> dict[str, str]:
        own = {"alertname": "OddflowIncident", "severity": incident.severity, "kind": incident.kind}
        if incident.subjects:
            own["subject"] = incident.subjects[0]["value"]
        return own | self.labels | {"incident": str(incident.id)}

    def body(self, message: dict[str, Any]) -> list[dict[str, Any]]:
        now, incident = datetime.now(UTC), oddflow.Incident.from_dict(message)
        start = datetime.fromisoformat(incident.start) if isinstance(incident.start, str) else now
        annotations = {"summary": summary(incident), "description": "\n".join(causes(incident))}
        annotations |= {key: str(message[key]) for key in ("state", "start", "end", "score")}
        annotations |= {key: ", ".join(message[key]) for key in ("detectors", "nodes")}
        annotations["subjects"] = ", ".join(subject["value"] for subject in incident.subjects)
        annotations["acknowledged"] = "true" * incident.acknowledged
        _, earlier = self.firing.get(incident.id, (None, None))
        starts = [start, now, *([datetime.fromisoformat(earlier["startsAt"])] if earlier else [])]
        alert = {
            "labels": self.labels_of(incident),
            "annotations": {key: text for key, text in annotations.items() if text},
            "startsAt": min(starts).isoformat(),
            "endsAt": (now + self.linger).isoformat(),
        }
        alerts = [_resolved(alert) if incident.state == "withdrawn" or incident.muted else alert]
        if earlier and earlier["labels"] != alert["labels"]:
            alerts.append(_resolved(earlier))
        return alerts


def _resolved(alert: dict[str, Any]) -> dict[str, Any]:
    """Alertmanager merges an alert with the one that it overlaps, and keeps the later end unless the new one
    is past by its own clock. An alert that ends as it starts overlaps nothing, whatever the clocks say."""
    return alert | {"endsAt": alert["startsAt"]}
