"""The routes of the live page and of its API, and who may use them."""

import base64
import hmac
import json
import math
import re
import sqlite3
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any
from urllib.parse import parse_qsl, urlsplit

import attrs

import oddflow
from oddflow_plugins.loopback import is_loopback
from oddflow_plugins.sinks.report.control import Entry, RefusedError
from oddflow_plugins.sinks.report.desk import Desk
from oddflow_plugins.sinks.report.page import as_json, render
from oddflow_plugins.sinks.report.view import SAMPLE, View
from oddflow_plugins.sinks.serving import Answer, Request

_READING = ("GET", "HEAD")
_CHALLENGE = ("WWW-Authenticate", 'Basic realm="oddflow: any name, and the token as the password"')


def split_address(address: str) -> tuple[str, int]:
    """
    >>> split_address("[::1]:8765"), split_address("8765")
    (('::1', 8765), ('127.0.0.1', 8765))
    """
    match = re.fullmatch(r"(?:(?:\[([^]]+)\]|([^:\s/]*)):)?([0-9]{1,5})", address)
    if match is None or int(match[3]) > 65535:
        raise ValueError(f"`serve` takes HOST:PORT, such as 127.0.0.1:8765, not {address!r}.")
    return match[1] or match[2] or "127.0.0.1", int(match[3])


@attrs.frozen(repr=False)
class Access:
    token: str | None
    control: bool
    control_token: str | None

    def refusal(self, request: Request) -> Answer | None:
        offered = _offered(request.get("HTTP_AUTHORIZATION", ""))
        reads, writes = (
            token is not None and hmac.compare_digest(offered, token.encode())
            for token in (self.token, self.control_token)
        )
        if self.token is not None:
            if not (reads or writes):
                return Answer(
                    401, "Give the token, as a password or a bearer token.\n", headers=(_CHALLENGE,)
                )
        # Or a site that points its own name at 127.0.0.1 could reach this one through a visitor's browser.
        elif not _names_loopback(request.get("HTTP_HOST", "")):
            return Answer(403, "Use localhost or 127.0.0.1, or set a token.\n")
        if request["REQUEST_METHOD"] in _READING:
            return None
        if not self.control:
            text = "This page is read-only. Start `oddflow watch` with --control to allow changes.\n"
            return Answer(405, text, headers=(("Allow", "GET, HEAD"),))
        if not _is_same_origin(request):
            return Answer(403, "A page of another origin may change nothing here.\n")
        if self.control_token is not None and not writes:
            return Answer(403, "Give the control token, as a bearer token.\n")
        kind = request.get("CONTENT_TYPE", "").partition(";")[0].strip().lower()
        # A form on another site can send anything but this type, and no DELETE at all.
        if kind != "application/json" and (kind or request["REQUEST_METHOD"] != "DELETE"):
            return Answer(415, "Send JSON, with Content-Type: application/json.\n")
        return None


class Site:
    def __init__(self, view: View, desk: Desk, access: Access) -> None:
        self._view, self._desk, self._access = view, desk, access

    def __call__(self, request: Request) -> Answer:
        if (refusal := self._access.refusal(request)) is not None:
            return refusal
        method, path = request["REQUEST_METHOD"], request["PATH_INFO"].split("/")[1:]
        if method in _READING and path == [""]:
            return Answer(200, render(None), "text/html; charset=utf-8")
        try:
            if method in _READING:
                found = self._read(path, dict(parse_qsl(request.get("QUERY_STRING", ""))))
            else:
                found = self._change(method, path, _body(request))
        except RefusedError as error:
            return Answer(400, f"{error}\n")
        except (OSError, sqlite3.Error) as error:
            return Answer(500, f"The service cannot use its disk ({error}). Nothing was changed.\n")
        if found is None:
            return Answer(404, "There is no such thing. See /api/incidents, /api/series and /api/mutes.\n")
        if isinstance(found, Answer):
            return found
        return Answer(200, as_json(found), "application/json; charset=utf-8")

    def _read(self, path: list[str], query: Mapping[str, str]) -> Any:
        match path:
            case ["api", "incidents"]:
                return self._view.incidents()
            case ["api", "incidents", id] if _is_id(id):
                return self._view.incident(int(id))
            case ["api", "incidents", id, "flows.csv"] if _is_id(id) and (
                own := self._view.incident(int(id))
            ):
                saving = ("Content-Disposition", f'attachment; filename="flows-{int(id)}.csv"')
                sample = own["details"].get(SAMPLE)
                return None if sample is None else Answer(200, sample, "text/csv; charset=utf-8", (saving,))
            case ["api", "mutes" | "expected" as sort]:
                return self._desk.orders()[sort]
            case ["api", "series"] if "name" in query:
                return self._view.series(query["name"], *_period(query))
            case ["api", "series"]:
                return self._view.names()
            case ["page", "chart"]:
                return self._view.chart(query.get("name", ""), *_period(query))
            case ["page", "news"]:
                return self._view.changes(query)
            case ["page", "closeups", id] if _is_id(id):
                return self._view.closeup(int(id))
        return None

    def _change(self, method: str, path: list[str], body: Entry) -> Any:
        """Gives what it has made, changed or removed."""
        with self._desk.changing() as control:
            match method, path:
                case "POST", ["api", "mutes"]:
                    return control.mute(body)
                case "DELETE", ["api", "mutes" | "expected" as sort, id] if _is_id(id):
                    entry = getattr(control.orders, sort).get(int(id))
                    control.undo(sort, [int(id)])
                    return entry
                case (
                    "POST" | "DELETE",
                    ["api", "incidents", id, "acknowledge" | "expected" as action],
                ) if _is_id(id) and (fields := self._view.incident(int(id))):
                    incident = oddflow.Incident.from_dict(fields)
                case _:
                    return None
            match method, action:
                case "POST", "acknowledge":
                    control.acknowledge(incident.id, body)
                case "POST", "expected":
                    control.expect(incident, body)
                case "DELETE", "acknowledge":
                    control.undo("acknowledged", [incident.id])
                case "DELETE", "expected":
                    control.undo("expected", control.lessons_of(incident.id))
        return self._view.incident(incident.id) or fields


def _body(request: Request) -> Entry:
    try:
        body = json.loads(request["wsgi.input"].read() or b"{}")
    except (ValueError, RecursionError):
        body = None
    if not isinstance(body, dict):
        raise RefusedError("The body must be a JSON object, such as {}.")
    return body


def _is_id(text: str) -> bool:
    return re.fullmatch(r"-?[0-9]{1,20}", text) is not None


def _period(query: Mapping[str, str]) -> tuple[float, float]:
    return _position("start", query.get("start", "-inf")), _position("end", query.get("end", "inf"))


def _position(key: str, text: str) -> float:
    """
    >>> _position("start", "1970-01-02T01:00:00 01:00"), _position("end", "1970-01-02"), _position("end", "7")
    (86400.0, 86400.0, 7.0)
    """
    with suppress(ValueError):
        if not math.isnan(number := float(text)):
            return number
    with suppress(ValueError):
        # In an address, the plus of a zone that was not escaped has become a space.
        moment = datetime.fromisoformat(re.sub(r"(:\d\d(?:\.\d+)?) (\d\d:?\d\d)$", r"\1+\2", text))
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    raise RefusedError(f"{key}: write a time such as 2026-03-01T22:00:00Z, seconds since 1970, or a row.")


def _is_same_origin(request: Request) -> bool:
    """A browser says where a request comes from. Its own word holds behind a proxy that changes the host."""
    if (site := request.get("HTTP_SEC_FETCH_SITE")) is not None:
        return site in ("same-origin", "none")
    origin = request.get("HTTP_ORIGIN")
    return origin is None or origin.lower().partition("://")[2] == request.get("HTTP_HOST", "?").lower()


def _names_loopback(header: str) -> bool:
    with suppress(ValueError):
        return "@" not in header and is_loopback(urlsplit(f"//{header}").hostname or "")
    return False


def _offered(header: str) -> bytes:
    scheme, _, value = header.partition(" ")
    if scheme.lower() == "basic":
        with suppress(ValueError):
            return base64.b64decode(value).partition(b":")[2]
    return value.strip().encode("latin-1") if scheme.lower() == "bearer" else b""
