"""Incidents to any HTTP receiver, or to Slack."""

import html
from typing import Any, Literal

import oddflow
from oddflow_plugins.sinks.http_sink import HttpSink
from oddflow_plugins.sinks.wording import Severity, causes, period, summary

_LEADS = {"worse": "Worse: ", "spread": "Spreading: ", "ended": "Ended: ", "withdrawn": "Withdrawn: "}
_LEADS |= {"muted": "Muted: ", "unmuted": "No longer muted: ", "acknowledged": "Acknowledged: "}
_NAMED_SUBJECTS = 10


class Webhook(HttpSink):
    """Posts each incident to a URL, as the object of alerts.jsonl or as a Slack message.

    Under `oddflow watch` it posts when an incident opens, when it changes and when it closes, all under one
    `id`. Slack hears of a change only if the incident gets worse, gains a subject (five times at most),
    or is muted, unmuted or acknowledged. What the receiver has not taken waits on disk and is tried again.

    >>> incident = oddflow.Incident(7, 7, 8, 7, 8, 7, 4.5, ("koad",), (), summary="ams-lon fell to 0")
    >>> print(Webhook(format="slack").body(incident.to_dict())["text"])
    ams-lon fell to 0
    Warning, row 7 to row 8. Incident 7, closed.
    """

    state_version = 2

    format: Literal["json", "slack"] = oddflow.param("json", "The incident itself, or a message for Slack.")
    min_severity: Severity | None = oddflow.param(  # type: ignore[assignment]
        None, "The least severity that is sent. Default: warning for Slack, and everything as JSON."
    )
    max_rate: float | None = oddflow.param(
        None,
        "Messages a second, at most. Critical ones then go first. Default: 1 for Slack, its limit.",
        gt=0,
    )

    def validate(self) -> None:
        super().validate()
        self.min_severity = self.min_severity or ("info" if self.format == "json" else "warning")
        self.max_rate = self.max_rate or (1.0 if self.format == "slack" else None)

    @property
    def takes_everything(self) -> bool:
        return (self.format, self.min_severity) == ("json", "info")

    def migrate(self, state: dict[str, Any], version: int) -> dict[str, Any]:
        return {"has_opened": state["has_opened"], "told": self.told_before(state["announced"])}

    def message(self, incident: oddflow.Incident, change: str) -> dict[str, Any] | None:
        if self.format == "json":
            return incident.to_dict()
        return None if change == "changed" else incident.to_dict() | {"news": change}

    def body(self, message: dict[str, Any]) -> dict[str, Any]:
        fields = dict(message)
        lead = _LEADS.get(fields.pop("news", ""), "")
        if self.format == "json":
            return fields
        text = lead + "\n".join(_lines(oddflow.Incident.from_dict(fields)))
        # Slack takes <...> as a link or a mention even with its markup off.
        return {"text": html.escape(text, quote=False), "mrkdwn": False, "unfurl_links": False}


def _lines(incident: oddflow.Incident) -> list[str]:
    headline = summary(incident)
    facts = f"{incident.severity.capitalize()}, {period(incident)}. Incident {incident.id}, {incident.state}."
    points = causes(incident) if len(incident.contributors) > 1 else []
    named = " ".join([headline, *points])
    names = [subject["value"] for subject in incident.subjects]
    others = [" ".join(name[:200].split()) for name in names if name not in named]
    if others:
        more = f" and {len(others) - _NAMED_SUBJECTS:,} more" * (len(others) > _NAMED_SUBJECTS)
        points.append(f"also: {', '.join(others[:_NAMED_SUBJECTS])}{more}")
    return [headline, facts, *(f"• {point}" for point in points)]
