"""Keeps the daemon's routes equal to those that incidents claim.

Nothing is sent because something happened. Incidents only change the claims, and each pass compares those
with the daemon's table and mends the difference. The same pass mends what a kill or a lost daemon has left.
"""

from __future__ import annotations

import fcntl
import json
import os
import threading
import time
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from ipaddress import ip_network
from pathlib import Path
from typing import Any

from oddflow_bgp.daemons import DaemonError, Entry, Settings, daemon_for
from oddflow_bgp.routes import Route

LEDGER, LOG, REQUEST = "routes.json", "actions.jsonl", ".request"
_REMEMBERED = 200


@dataclass
class Claim:
    incident: int
    route: Route
    needed: bool = True
    """False once the incident has ended or has moved on, while the route is only held."""
    since: float | None = None
    """When the daemon took it, in seconds since 1970."""


@dataclass
class Ledger:
    """It is written before the daemon is told, and so is ahead of oddflow's checkpoint."""

    settings: Settings
    claims: list[Claim] = field(default_factory=list)
    vetoes: list[tuple[int, str]] = field(default_factory=list)
    """An open incident, and the destination for which the operator wants no route. Empty text is any."""
    over: list[int] = field(default_factory=list)
    """The latest incidents that have ended or been muted, which an older checkpoint must not bring back."""
    actions: list[dict[str, Any]] = field(default_factory=list)
    """The latest lines of the log."""

    @staticmethod
    def read(folder: Path) -> Ledger:
        fields = json.loads((folder / LEDGER).read_bytes())
        claims = [Claim(**claim | {"route": Route.from_json(claim["route"])}) for claim in fields["claims"]]
        vetoes = [(incident, destination) for incident, destination in fields["vetoes"]]
        return Ledger(Settings(**fields["settings"]), claims, vetoes, fields["over"], fields["actions"])


class Keeper:
    """Holds the folder's lock until `close`, and raises `BlockingIOError` if another process has it.

    With no `settings` it takes those of the ledger. One thread may call `settle` while another makes claims.
    """

    def __init__(self, folder: Path, settings: Settings | None, hold: float, max_routes: int) -> None:
        self._folder, self._hold, self._max_routes = folder, hold, max_routes
        self._descriptor = os.open(folder, os.O_RDONLY)
        try:
            fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            self.close()
            raise
        self._lock, self._saved = threading.RLock(), ""
        self._reasons: dict[int, tuple[Claim, str]] = {}
        """By mark, for routes that have lost a claim and are still to be withdrawn."""
        self._settled: list[Claim] = []
        """The claims that the last pass saw."""
        self.unread: list[dict[str, Any]] = []
        """Actions that the caller has not yet shown."""
        self.status: dict[str, Any] = {}
        self._load(settings)

    def claim(self, incident: int, routes: Sequence[Route]) -> None:
        """These are now the routes that an open incident needs."""
        with self._lock:
            own = {claim.route: claim for claim in self.ledger.claims if claim.incident == incident}
            for route, claim in own.items():
                claim.needed = route in routes
            self.ledger.claims += [
                Claim(incident, route)
                for route in dict.fromkeys(routes)
                if route not in own
                and {(incident, ""), (incident, route.destination)}.isdisjoint(self.ledger.vetoes)
            ]
            self.ledger.over = [other for other in self.ledger.over if other != incident]

    def release(self, incident: int, *, at_once: str = "") -> None:
        """Its routes go when their hold is over, unless there is a reason to withdraw them `at_once`."""
        with self._lock:
            self.claim(incident, ())
            self.ledger.over = [*self.ledger.over[-_REMEMBERED:], incident]
            if at_once:
                self.drop(lambda claim: claim.incident == incident, at_once)

    def keep_only(self, incidents: Collection[int]) -> None:
        """Every other incident has ended."""
        with self._lock:
            self.ledger.vetoes = [veto for veto in self.ledger.vetoes if veto[0] in incidents]
            for claim in self.ledger.claims:
                claim.needed &= claim.incident in incidents

    def drop(self, chosen: Callable[[Claim], Any], reason: str) -> list[Claim]:
        with self._lock:
            dropped = [claim for claim in self.ledger.claims if chosen(claim)]
            self.ledger.claims = [claim for claim in self.ledger.claims if not chosen(claim)]
            self._reasons |= {
                self.daemon.mark(claim.route): (claim, reason) for claim in dropped if claim.since
            }
        return dropped

    def veto(self, target: str) -> None:
        """The operator's command: `all`, an incident's id, or an address or prefix."""
        prefix = None if target == "all" or target.isdecimal() else ip_network(target)

        def is_meant(claim: Claim) -> bool:
            if prefix is None:
                return target in ("all", str(claim.incident))
            return prefix.overlaps(ip_network(claim.route.destination))

        with self._lock:
            dropped = self.drop(is_meant, "the operator's command")
            vetoes = {(claim.incident, claim.route.destination if prefix else "") for claim in dropped}
            self.ledger.vetoes = sorted({*self.ledger.vetoes, *vetoes})

    def requests(self) -> list[Path]:
        """Files in which `oddflow-bgp withdraw` has left a target."""
        return sorted(self._folder.glob(f"*{REQUEST}"))

    def is_due(self) -> bool:
        """Whether a pass would do something, even if the daemon's table is as the last one left it."""
        with self._lock:
            claims = self.ledger.claims
            return bool(claims != self._settled or any(map(self._has_expired, claims)) or self.requests())

    def settle(self, *, announce: bool = True, clear: str = "") -> None:
        """One pass. With a reason to `clear`, all routes go, and the claims stay for the next start."""
        requests = self.requests()
        for request in requests:
            with suppress(OSError, ValueError):
                self.veto(request.read_text().strip())
        with self._lock:
            self.drop(self._has_expired, "it is no longer needed, and its hold is over")
            self._settled = list(self.ledger.claims)
            # Routes that are out keep their places. The rest come in the order in which they were claimed.
            claims = sorted(self.ledger.claims, key=lambda claim: claim.since is None)
            if clear:
                self._reasons |= {self.daemon.mark(claim.route): (claim, clear) for claim in claims}
        routes = [] if clear else list(dict.fromkeys(claim.route for claim in claims))
        wanted, faults = routes[: self._max_routes], self.save()
        if waiting := len(routes) - len(wanted):
            faults.append(f"{waiting} more routes are needed than `max_routes` allows")
        try:
            faults += self._mend(wanted, announce)
        except DaemonError as error:
            faults.append(str(error))
        self.status = {
            "status": "failing" if faults else "ok",
            "routes": len(wanted),
            "reason": "; ".join(faults),
        }
        self.save()
        for request in requests:
            request.unlink(missing_ok=True)

    def save(self) -> list[str]:
        """Gives what went wrong: a full disk must not keep a route from being withdrawn."""
        with self._lock:
            if (text := json.dumps(asdict(self.ledger))) != self._saved:
                try:
                    with (partial := self._folder / f"{LEDGER}.partial").open("w") as file:
                        file.write(text)
                        file.flush()
                        os.fsync(file.fileno())
                    partial.replace(self._folder / LEDGER)
                except OSError as error:
                    return [f"{self._folder / LEDGER} cannot be written ({error.strerror})"]
                self._saved = text
        return []

    def log(self, incident: int | None, action: str, route: object = "", reason: str = "") -> None:
        time = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
        line = {"incident": incident, "time": time, "action": action, "route": str(route), "reason": reason}
        with self._lock:
            self.ledger.actions = [*self.ledger.actions[1 - _REMEMBERED :], line]
            self.unread.append(line)
            with suppress(OSError), (self._folder / LOG).open("a") as file:  # `save` reports a full disk.
                file.write(json.dumps(line) + "\n")

    def close(self) -> None:
        os.close(self._descriptor)

    def _load(self, settings: Settings | None) -> None:
        try:
            self.ledger = Ledger.read(self._folder)
        except (OSError, ValueError, LookupError, TypeError) as error:
            if settings is None:
                self.close()
                raise ValueError(f"{self._folder / LEDGER} cannot be read") from error
            self.ledger = Ledger(settings)
            if not isinstance(error, FileNotFoundError):
                self.log(None, "began anew", reason=f"{self._folder / LEDGER} was damaged")
        self.daemon = daemon_for(self.ledger.settings)
        if settings is not None:
            if settings.place != self.ledger.settings.place:
                self.settle(clear="the daemon or the tag has changed")
                if self.status["reason"]:
                    self.log(None, "could not clear the earlier daemon", reason=self.status["reason"])
                self.ledger.claims, self.status = [], {}
            self.ledger.settings, self.daemon = settings, daemon_for(settings)

    def _has_expired(self, claim: Claim) -> bool:
        return not claim.needed and (claim.since is None or time.time() >= claim.since + self._hold)

    def _mend(self, routes: Sequence[Route], announce: bool) -> list[str]:
        """Withdrawals come first, so that the daemon never has more than `max_routes`."""
        wanted, entries, faults = (
            {self.daemon.mark(route): route for route in routes},
            self.daemon.entries(),
            [],
        )
        stale = [entry for entry in entries if entry.mark is not None and entry.mark not in wanted]
        before = {entry.mark for entry in entries}
        missing = [route for mark, route in wanted.items() if mark not in before and announce]
        for entry in stale:
            try:
                self.daemon.withdraw(entry)
            except DaemonError as error:
                faults.append(str(error))
        for route in missing:
            try:
                # Ours would replace it, and its withdrawal would then remove it.
                if any(entry.mark is None and entry.may_be(route) for entry in entries):
                    raise DaemonError(f"the daemon has a route like {route} that is not oddflow's")
                self.daemon.announce(route)
            except DaemonError as error:
                faults.append(str(error))
        after = {entry.mark for entry in self.daemon.entries()} if stale or missing else before
        self._record(wanted, stale, before, after)
        if not faults:
            faults += [
                f"the daemon still has {' '.join(entry.words)}" for entry in stale if entry.mark in after
            ]
            faults += [
                f"the daemon did not take {route}"
                for route in missing
                if self.daemon.mark(route) not in after
            ]
        if announce and not self.daemon.has_session():
            faults.append("the daemon has no established BGP session")
        return faults

    def _record(
        self, wanted: dict[int, Route], stale: list[Entry], before: set[int | None], after: set[int | None]
    ) -> None:
        """Only what the daemon's table shows counts as done."""
        is_real = bool(self.ledger.settings.gobgp or self.ledger.settings.exabgp)
        announced, withdrew = ("announced", "withdrew") if is_real else ("would announce", "would withdraw")
        with self._lock:
            for entry in (entry for entry in stale if entry.mark not in after):
                if entry.mark in self._reasons:
                    claim, reason = self._reasons[entry.mark]
                    self.log(claim.incident, withdrew, claim.route, reason)
                else:
                    self.log(None, withdrew, " ".join(entry.words), "no incident claims it")
            self._reasons = {mark: why for mark, why in self._reasons.items() if mark in after}
            for claim in self.ledger.claims:
                mark = self.daemon.mark(claim.route)
                if mark in wanted and mark in after and not (claim.since and mark in before):
                    self.log(
                        claim.incident, announced, claim.route, "the daemon lacked it" if claim.since else ""
                    )
                    claim.since = claim.since or time.time()


def describe(line: dict[str, Any]) -> str:
    """A line of the log in words."""
    incident = "" if line["incident"] is None else f"incident {line['incident']}: "
    reason = f" ({line['reason']})" if line["reason"] else ""
    return f"{line['time']} {incident}{line['action']} {line['route']}".rstrip() + f"{reason}."
