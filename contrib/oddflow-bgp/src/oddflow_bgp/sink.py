"""The `bgp` sink."""

from __future__ import annotations

import re
import shutil
import threading
import time
from datetime import UTC, datetime, timedelta
from ipaddress import IPv4Address, IPv6Address, ip_network
from pathlib import Path
from typing import Any, Literal

import oddflow
from oddflow_bgp.daemons import Settings
from oddflow_bgp.keeper import Keeper, describe
from oddflow_bgp.routes import Policy

_GLANCE_SECONDS = 0.1
_level = oddflow.Incident.SEVERITIES.index


class Bgp(oddflow.Sink):
    """Announces FlowSpec rules and blackhole routes (RTBH) against floods, through GoBGP or ExaBGP.

    It is a dry run until `dry_run` is false, and always under `oddflow run`. It acts only on an attack that
    the detector is certain of, so never on a plain rise. A route is withdrawn when its incident has ended and
    `hold` is over. It goes at once if the incident is muted, on `oddflow-bgp withdraw`, and when the service
    stops. Every action is logged, and shown on the incident.
    """

    live = True
    transient = ("name", "policy", "keeper", "thread", "stopping", "shown", "actions")

    networks: tuple[str, ...] = oddflow.param(help="Your own prefixes. It acts only on victims within them.")
    dry_run: bool = oddflow.param(True, "Only log what it would do.")
    gobgp: str | None = oddflow.param(None, "The address of GoBGP's API, as HOST:PORT.")
    exabgp: Path | None = oddflow.param(None, "The socket of `oddflow-bgp relay`, which ExaBGP runs.")
    allow: tuple[str, ...] = oddflow.param((), "Addresses and prefixes that no route may name or cover.")
    methods: tuple[Literal["flowspec", "blackhole"], ...] = oddflow.param(
        ("flowspec", "blackhole"), "With both, it blackholes only if nothing sets the attack's packets apart."
    )
    shortest_v4: int = oddflow.param(32, "The shortest IPv4 prefix that it acts on.", ge=8, le=32)
    shortest_v6: int = oddflow.param(128, "The shortest IPv6 prefix that it acts on.", ge=16, le=128)
    max_routes: int = oddflow.param(20, "Routes and rules at once. Further ones wait for a place.", ge=1)
    hold: timedelta = oddflow.param(
        timedelta(minutes=10), "The least time for which a route stays, since it hides the attack."
    )
    kinds: tuple[Literal["flood", "limit"], ...] = oddflow.param(("flood",), "The kinds that it acts on.")
    min_severity: Literal["warning", "critical"] = oddflow.param("critical", "The least that it acts on.")
    max_age: timedelta = oddflow.param(
        timedelta(minutes=15), "An attack last seen longer ago, in a backlog or before a stop, gets no route."
    )
    rate_limit: int = oddflow.param(0, "Bytes a second that a FlowSpec rule lets pass. 0 discards.", ge=0)
    communities: tuple[str, ...] = oddflow.param(("65535:666",), "Of blackhole routes. This is RFC 7999's.")
    next_hop_v4: str = oddflow.param("192.0.2.1", "Of IPv4 blackhole routes: one that your routers discard.")
    next_hop_v6: str = oddflow.param(
        "100::1", "The same for IPv6. This is in RFC 6666's prefix for discarding."
    )
    tag: str = oddflow.param(
        "4200000666:1",
        "How the large community on its routes begins. Sinks that share a daemon need their own.",
    )
    check_every: timedelta = oddflow.param(timedelta(seconds=5), "How often it reads the daemon's table.")
    timeout: timedelta = oddflow.param(timedelta(seconds=5), "How long to wait for the daemon.")

    def validate(self) -> None:
        if not (self.networks and self.methods):
            raise ValueError("`networks` and `methods` cannot be empty.")
        if self.gobgp and self.exabgp:
            raise ValueError("give either `gobgp` or `exabgp`, not both.")
        if not (self.dry_run or self.gobgp or self.exabgp):
            raise ValueError("with `dry_run = false`, give the daemon in `gobgp` or `exabgp`.")
        if self.gobgp and not re.fullmatch(r"(\w[\w.-]*|\[[\da-fA-F:]+\]):\d{1,5}", self.gobgp):
            raise ValueError("gobgp: write HOST:PORT, with an IPv6 address in brackets.")
        if min(self.check_every, self.timeout) <= timedelta(0):
            raise ValueError("`check_every` and `timeout` must be longer than 0.")
        for key, texts, bits in (("communities", self.communities, 16), ("tag", [self.tag], 32)):
            for text in texts:
                pair = re.fullmatch(r"(0|[1-9][0-9]*):(0|[1-9][0-9]*)", text)
                if not pair or max(map(int, pair.groups())) >> bits:
                    raise ValueError(f"{key}: {text!r} is not ASN:NUMBER, each below {2**bits:,}.")
        for key, texts, parse in (
            ("networks", self.networks, ip_network),
            ("allow", self.allow, ip_network),
            ("next_hop_v4", [self.next_hop_v4], IPv4Address),
            ("next_hop_v6", [self.next_hop_v6], IPv6Address),
        ):
            try:
                list(map(parse, texts))
            except ValueError as error:
                raise ValueError(f"{key}: {error}.") from None

    @classmethod
    def for_checks(cls, folder: Path, columns: tuple[str, ...]) -> dict[str, Any]:
        return {"networks": ["203.0.113.0/24"]}

    def start(self, setup: oddflow.Setup) -> None:
        self.name = setup.name or "bgp"
        networks, allow = (list(map(ip_network, texts)) for texts in (self.networks, self.allow))
        self.policy = Policy(networks, allow, {4: self.shortest_v4, 6: self.shortest_v6}, self.methods)
        self.attacks: dict[int, dict[str, Any]] = {}
        """The open incidents that call for routes. It is saved with the tracker, so each will be closed."""
        self.explained: dict[int, set[str]] = {}
        """For open floods and limits, the reasons that have been logged for doing nothing."""
        self.alive_at = 0.0

    def open(self, run: oddflow.Run) -> None:
        self.keeper: Keeper | None = None
        self.actions: list[dict[str, Any]] = []
        self.shown: dict[str, Any] = {}
        if self.dry_run or not run.live:
            remedy = "Set `dry_run = false` to announce." if run.live else "Only `oddflow watch` announces."
            self.notice(f"this is a dry run. {remedy}")
        if not run.live:
            return
        if (parent := run.state_directory or run.directory) is None:
            raise oddflow.ManifestError(
                "enabled: it keeps a ledger, so it needs a state or an output folder."
            )
        (folder := parent / f"{self.name}.routes").mkdir(exist_ok=True)
        try:
            keeper = Keeper(folder, self._settings(), self.hold.total_seconds(), self.max_routes)
        except BlockingIOError:
            raise oddflow.InputError(
                f"{folder}: another process is using it. Start again when it is done."
            ) from None
        keeper.drop(lambda claim: self.policy.objection(claim.route), "the manifest no longer allows it")
        keeper.keep_only(self.explained)
        is_recent = time.time() - self.alive_at <= self.max_age.total_seconds()
        for id, attack in list(self.attacks.items()):
            if is_recent and id not in keeper.ledger.over:
                keeper.claim(id, self.policy.plan(attack)[0])
            else:
                del self.attacks[id]
                keeper.release(id)
        self.keeper, self.actions = keeper, keeper.ledger.actions
        self.stopping = threading.Event()
        self.thread = threading.Thread(target=self._work, args=(keeper,), name=self.name, daemon=True)
        self.thread.start()

    def alert(self, incident: oddflow.Incident) -> None:
        if self.keeper is None:
            self._rehearse(incident)
            return
        if incident.kind not in self.kinds and incident.id not in self.explained:
            return
        attack, objection, at_once = self._judge(incident)
        explained = self.explained.setdefault(incident.id, set())
        if incident.state == "open":
            routes, objections = self.policy.plan(attack) if attack else ([], [objection])
            # An attacker that keeps changing its address must not be able to fill the log.
            for reason in [text for text in objections if text not in explained][
                : max(20 - len(explained), 0)
            ]:
                explained.add(reason)
                self.keeper.log(incident.id, "left alone", reason=reason)
        if attack and incident.state == "open":
            self.attacks[incident.id] = attack
            self.keeper.claim(incident.id, routes)
        else:
            self.attacks.pop(incident.id, None)
            self.keeper.release(incident.id, at_once=objection if at_once else "")
        if incident.state != "open":
            del self.explained[incident.id]
            self.keeper.keep_only(self.explained)

    def write(self, results: oddflow.Results) -> None:
        self.idle()

    def idle(self) -> None:
        """The thread leaves its reports with the keeper, since the journal is the runner's alone."""
        if self.keeper is None:
            return
        while self.keeper.unread:
            self._show(self.keeper.unread.pop(0))
        if (status := self.keeper.status) != self.shown:
            self.shown, self.actions = status, self.keeper.ledger.actions
            self.publish(f"Mitigation by {self.name}", [{"dry run": self.dry_run} | status])
            self.publish(f"Actions of {self.name}", self.actions)
            if status["reason"]:
                self.notice(f"{status['reason']}. It goes on trying.")

    def sync(self) -> None:
        if self.keeper is not None:
            self.alive_at = time.time()
            self.keeper.save()
            self.idle()

    def close(self) -> None:
        """With the service gone, nothing would ever withdraw its routes."""
        if (keeper := self.keeper) is None:
            return
        self.stopping.set()
        self.thread.join()
        try:
            keeper.settle(announce=False, clear="the service is stopping")
            self.shown = keeper.status
            self.idle()
            if reason := keeper.status["reason"]:
                self.notice(f"routes may be left in the daemon ({reason}). Run `oddflow-bgp clear`.")
        finally:
            self.keeper = None
            keeper.close()

    def _settings(self) -> Settings:
        gobgp, exabgp = (
            (None, None)
            if self.dry_run
            else (self.gobgp, str(self.exabgp.absolute()) if self.exabgp else None)
        )
        if gobgp and not shutil.which("gobgp"):
            raise oddflow.ManifestError("gobgp: the command `gobgp` is not on the PATH. It comes with GoBGP.")
        return Settings(
            gobgp=gobgp,
            exabgp=exabgp,
            tag=self.tag,
            next_hop_v4=self.next_hop_v4,
            next_hop_v6=self.next_hop_v6,
            communities=" ".join(self.communities),
            rate_limit=self.rate_limit,
            timeout=self.timeout.total_seconds(),
        )

    def _judge(self, incident: oddflow.Incident) -> tuple[dict[str, Any] | None, str, bool]:
        """The attack to act on. Or else why there is none, and whether that overrides the hold."""
        details = incident.details
        stage = next((key.removesuffix(".match") for key in details if key.endswith(".match")), None)
        if incident.muted or details.get("expected"):
            return None, "the incident is muted" if incident.muted else "the incident is expected", True
        if incident.kind not in self.kinds:
            return None, f"the incident is a {incident.kind}", True
        if (certain := details.get(f"{stage}.certain")) is not True:
            return None, "the detector cannot tell it from demand", certain is False
        if details.get(f"{stage}.outgoing"):
            return None, "the attack comes from inside", True
        if _level(incident.severity) < _level(self.min_severity):
            return None, "it is below `min_severity`", False
        if self.keeper is not None and incident.id not in self.attacks and not self._is_recent(incident):
            return None, "its traffic is older than `max_age`, or the exporter's clock is wrong", False
        attack = {key: details.get(f"{stage}.{key}") or [] for key in ("victims", "attackers")}
        attack["match"] = details[f"{stage}.match"] or {}
        if details.get(f"{stage}.spoofed"):
            attack["attackers"] = []
        try:
            self.policy.plan(attack)
        except (ValueError, TypeError, LookupError, AttributeError):
            return None, "its description cannot be read", False
        return attack, "", False

    def _is_recent(self, incident: oddflow.Incident) -> bool:
        end = datetime.fromisoformat(incident.end) if isinstance(incident.end, str) else None
        return end is not None and datetime.now(UTC) - end <= self.max_age

    def _rehearse(self, incident: oddflow.Incident) -> None:
        """Over recorded flows: what a service would have done, had it known the whole incident."""
        if incident.state != "closed" or incident.kind not in self.kinds:
            return
        attack, objection, _ = self._judge(incident)
        routes, objections = self.policy.plan(attack) if attack else ([], [objection])
        line = {"incident": incident.id, "time": incident.start}
        for route in routes:
            self._show(line | {"action": "would announce", "route": str(route), "reason": ""})
        for reason in objections:
            self._show(line | {"action": "left alone", "route": "", "reason": reason})

    def _show(self, line: dict[str, Any]) -> None:
        self.actions = [*self.actions[-199:], line] if self.keeper is None else self.keeper.ledger.actions
        self.publish(f"Actions of {self.name}", self.actions)
        if line["action"] in ("announced", "withdrew"):
            self.count("routes_announced" if line["action"] == "announced" else "routes_withdrawn")
        self.notice(describe(line))

    def _work(self, keeper: Keeper) -> None:
        due = 0.0
        while not self.stopping.wait(_GLANCE_SECONDS):
            if time.monotonic() >= due or keeper.is_due():
                try:
                    keeper.settle()
                except Exception as error:  # Whatever went wrong, routes must still be withdrawn later.
                    keeper.status = {"status": "failing", "reason": f"{type(error).__name__}: {error}"}
                due = time.monotonic() + self.check_every.total_seconds()
