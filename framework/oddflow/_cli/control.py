"""`oddflow control`: the live page's buttons, by way of its API."""

from __future__ import annotations

import json
import os
from typing import Any
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

import click

from oddflow._cli.terminal import show, show_table
from oddflow._core.contract.messages import InputError

_comment = click.option("--comment", help="Why, for whoever reads it later.")
_undo = click.option("--undo", is_flag=True, help="Take it back.")


@click.group("control")
@click.option("--url", default="http://127.0.0.1:8765", envvar="ODDFLOW_URL", show_default=True)
def command(url: str) -> None:
    """Acknowledge, mute and teach a service that runs with --serve and --control.

    Its token, if it has one, is taken from ODDFLOW_REPORT_CONTROL_TOKEN.
    """


@command.command("list")
def list_() -> None:
    """Show the open incidents, the mutes and what is expected."""
    incidents = [each for each in _ask("GET", "incidents") if each["state"] == "open"]
    marks = [" ".join(mark for mark in ("muted", "acknowledged") if each.get(mark)) for each in incidents]
    tables: dict[tuple[str, ...], list[tuple[Any, ...]]] = {
        ("Open incident", "Severity", "Since", "What happened"): [
            (each["id"], f"{each['severity']} {mark}", each["start"], each["summary"])
            for each, mark in zip(incidents, marks, strict=True)
        ],
        ("Mute", "Made", "Until", "Of"): [
            (each["id"], each["created"], each["end"], _scope(each)) for each in _ask("GET", "mutes")
        ],
        ("Lesson", "Made", "Expected"): [
            (each["id"], each["created"], each["summary"]) for each in _ask("GET", "expected")
        ],
    }
    for headings, rows in tables.items():
        if rows:
            show_table(headings, [tuple(map(str, row)) for row in rows], whole_first=True)
        show("" if rows else f"No {headings[0].lower()}s.")


@command.command()
@click.argument("incident", type=int)
@_comment
@_undo
def acknowledge(incident: int, comment: str | None, undo: bool) -> None:
    """Say that an incident is being seen to."""
    _ask("DELETE" if undo else "POST", f"incidents/{incident}/acknowledge", {"comment": comment})
    show(f"Incident {incident} is {'no longer ' * undo}acknowledged.")


@command.command()
@click.argument("incident", type=int)
@_comment
@_undo
def expected(incident: int, comment: str | None, undo: bool) -> None:
    """Teach that the like of an incident, at its size or less, is no reason to page."""
    _ask("DELETE" if undo else "POST", f"incidents/{incident}/expected", {"comment": comment})
    show(f"Incident {incident} is {'no longer ' * undo}marked as expected.")


@command.command()
@click.argument("series", nargs=-1)
@click.option("--host", "hosts", multiple=True, help="An address or a prefix. Repeatable.")
@click.option("--kind", "kinds", multiple=True, help="A kind of incident, such as scan. Repeatable.")
@click.option("--for", "duration", help="How long, as in 2h.")
@click.option("--start", help='From when, as in "2026-03-01 22:00" in UTC. Default: now.')
@click.option("--end", help="Until when, in place of --for.")
@_comment
def mute(**keys: Any) -> None:
    """Keep SERIES (names, with * and ?) from paging for a while. With no names or hosts: all."""
    made = _ask("POST", "mutes", {key: value for key, value in keys.items() if value})
    show(f"Mute {made['id']}: {_scope(made)}, from {made['start']} until {made['end']}.")


@command.command()
@click.argument("mute", type=int)
def unmute(mute: int) -> None:
    """Remove a mute."""
    show(f"Mute {mute} of {_scope(_ask('DELETE', f'mutes/{mute}'))} is removed.")


@command.command()
@click.argument("lesson", type=int)
def forget(lesson: int) -> None:
    """Remove a lesson that `expected` taught."""
    show(f"No longer expected: {_ask('DELETE', f'expected/{lesson}')['summary']}")


def _scope(mute: dict[str, Any]) -> str:
    return (
        ", ".join(name for key in ("series", "hosts", "kinds") for name in mute.get(key, ())) or "everything"
    )


def _ask(method: str, path: str, body: Any = None) -> Any:
    parent = click.get_current_context().parent
    assert parent is not None
    url = parent.params["url"].rstrip("/")
    url = url if "://" in url else f"http://{url}"
    try:
        request = Request(f"{url}/api/{path}", json.dumps(body or {}).encode(), method=method)
        request.add_header("Content-Type", "application/json")
        if token := os.environ.get("ODDFLOW_REPORT_CONTROL_TOKEN") or os.environ.get("ODDFLOW_REPORT_TOKEN"):
            request.add_unredirected_header("Authorization", f"Bearer {token}")
        # A proxy for the internet has no business seeing the token.
        with build_opener(ProxyHandler({})).open(request, timeout=30) as answer:
            return json.load(answer)
    except HTTPError as error:
        raise InputError(f"{url}: {error.read(1000).decode(errors='replace').strip()}") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "reason", error)
        raise InputError(f"{url}: no service answers there ({reason}). Name its page with --url.") from None
