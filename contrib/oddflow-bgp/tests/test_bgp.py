import copy
import json
import subprocess
import sys
import time
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta

import pytest
from oddflow_bgp import cli
from oddflow_bgp.routes import Route
from oddflow_bgp.sink import Bgp

import oddflow
import oddflow.testing

NETWORKS = ("203.0.113.0/24", "2001:db8::/32")
VICTIM, OTHER = "203.0.113.7", "203.0.113.8"
NTP = {"protocol": 17, "src_ports": [123], "dst_ports": [], "packet_bytes": [440, 490]}
SYN = {"protocol": 6, "dst_ports": [80, 443], "tcp_flags": {"set": 2, "clear": 16}}
FLOWSPEC = ("ipv4-flowspec", "ipv6-flowspec")


def flood(*victims, id=1, match=None, attackers=(), certain=True, more=(), age=0, **changes):
    end = (datetime.now(UTC) - timedelta(seconds=age)).strftime("%Y-%m-%dT%H:%M:%SZ")
    own = {"match": match or {}, "victims": victims or [VICTIM], "attackers": attackers, "certain": certain}
    fields = {"state": "open", "severity": "critical", "kind": "flood"} | changes
    details = {f"hosts.{key}": value for key, value in own.items()} | dict(more)
    return oddflow.Incident(id, end, end, 0, 0, 0, 9.0, ("hosts",), (), details=details, **fields)


@pytest.fixture
def opened(tmp_path):
    """Opens a sink as `watch` would, on a saved state if there is one. Its `tables` are what it publishes."""

    def open(lab=None, state=None, live=True, **keys):
        keys = (lab.keys | {"dry_run": False} if lab else {}) | keys
        sink = Bgp(networks=NETWORKS, check_every=timedelta(seconds=0.5), **keys)
        sink.tables = {}
        sink.publish = sink.tables.__setitem__
        sink.start(oddflow.Setup(name="bgp"))
        sink.set_state(copy.deepcopy(state or {}))
        sink.open(oddflow.Run(tmp_path, ("udp://",), (), "", [], {}, live=live, state_directory=tmp_path))
        stack.callback(sink.close)
        return sink

    with ExitStack() as stack:
        yield open


def checkpoint(sink):
    sink.sync()
    return copy.deepcopy(
        {key: value for key, value in sink.get_state().items() if key not in ("tables", "publish")}
    )


def kill(sink):
    """Its thread ends and its lock is lifted, and nothing else happens."""
    sink.stopping.set()
    sink.thread.join()
    sink.keeper.close()
    sink.keeper = None


def actions(sink):
    sink.idle()
    return [
        (row["incident"], row["action"], row["route"] or row["reason"])
        for row in sink.tables.get("Actions of bgp", ())
    ]


def status(sink):
    sink.idle()
    return sink.tables.get("Mitigation by bgp", [{"status": None, "reason": ""}])[0]


def test_keeps_the_promises():
    oddflow.testing.check(Bgp)


@pytest.mark.parametrize(
    ("incident", "keys", "reason"),
    [
        (flood(certain=False), {}, "cannot tell"),
        (flood(certain=None), {}, "cannot tell"),
        (flood(muted=True), {}, "muted"),
        (flood(more={"hosts.outgoing": True}), {}, "from inside"),
        (flood(severity="warning"), {}, "min_severity"),
        (flood(age=3600), {}, "max_age"),
        (flood("198.51.100.7"), {}, "networks"),
        (flood("203.0.112.0/23"), {"shortest_v4": 16}, "networks"),
        (flood("::203.0.113.7"), {}, "networks"),
        (flood("203.0.113.0/24"), {}, "shortest_v4"),
        (flood("2001:db8::/64"), {}, "shortest_v6"),
        (flood(), {"allow": ("203.0.113.0/28",)}, "allow"),
        (flood("203.0.113.0/24"), {"allow": (VICTIM,), "shortest_v4": 24}, "allow"),
        (flood(match=SYN, attackers=["198.51.100.1"]), {"allow": ("198.51.100.0/24",)}, "allow"),
        (flood(), {"methods": ("flowspec",)}, "methods"),
        (flood(f"{VICTIM}\nannounce route 0.0.0.0/0"), {}, "cannot be read"),
        (flood("2001:db8::7%x\nannounce"), {}, "cannot be read"),
        (flood(match={"protocol": 17, "src_ports": ["1 ] discard"]}), {}, "cannot be read"),
    ],
)
def test_what_it_leaves_alone(opened, incident, keys, reason):
    sink = opened(**keys)
    sink.alert(incident)
    sink.alert(incident)
    ((_, action, said),) = actions(sink)
    assert action == "left alone" and reason in said and not sink.keeper.ledger.claims


@pytest.mark.parametrize("kind", ["rise", "scan", "limit"])
def test_other_kinds_get_no_route(opened, kind):
    sink = opened()
    sink.alert(flood(kind=kind))
    assert not sink.keeper.ledger.claims


@pytest.mark.parametrize(
    ("match", "attackers", "rules"),
    [
        (NTP, [], [{"protocol": 17, "source_ports": (123,), "least_length": 128}]),
        (NTP | {"packet_bytes": [90, 490]}, [], [{"protocol": 17, "source_ports": (123,)}]),
        ({"protocol": 1, "dst_ports": [2048]}, [], [{"protocol": 1}]),
        (NTP | {"fragment": True}, [], [{"protocol": 17, "fragment": True}]),
        (
            {"protocol": 17, "src_ports": [53, 0]},
            [],
            [{"protocol": 17, "fragment": True}, {"protocol": 17, "source_ports": (53,)}],
        ),
        (
            {},
            ["192.0.2.1", "2001:db8::1", "192.0.2.2"],
            [{"source": "192.0.2.1/32"}, {"source": "192.0.2.2/32"}],
        ),
        ({}, [], [{}]),
    ],
)
def test_the_narrowest_routes(opened, match, attackers, rules):
    sink = opened()
    sink.alert(flood(match=match, attackers=attackers))
    assert [claim.route for claim in sink.keeper.ledger.claims] == [
        Route(f"{VICTIM}/32", **rule) for rule in rules
    ]


def test_a_route_is_held_and_others_wait_for_its_place(opened, eventually):
    sink = opened(hold=timedelta(seconds=1), max_routes=1)
    began = time.monotonic()
    sink.alert(flood())
    eventually(lambda: actions(sink))
    sink.alert(flood(state="closed"))
    sink.alert(flood(OTHER, id=2))
    eventually(lambda: "max_routes" in status(sink)["reason"])
    eventually(lambda: len(actions(sink)) == 3)
    assert time.monotonic() - began >= 1
    assert actions(sink) == [
        (1, "would announce", f"blackhole {VICTIM}/32"),
        (1, "would withdraw", f"blackhole {VICTIM}/32"),
        (2, "would announce", f"blackhole {OTHER}/32"),
    ]


@pytest.mark.parametrize(
    "change",
    [{"muted": True}, {"kind": "rise"}, {"certain": False}, {"state": "closed", "more": {"expected": 1}}],
)
def test_what_overrides_the_hold(opened, eventually, change):
    sink = opened()
    sink.alert(flood())
    eventually(lambda: actions(sink))
    sink.alert(flood(**change))
    eventually(lambda: (1, "would withdraw", f"blackhole {VICTIM}/32") in actions(sink))


def test_an_old_checkpoint_brings_back_only_what_is_still_going_on(opened):
    def needed():
        return [claim.incident for claim in sink.keeper.ledger.claims if claim.needed]

    sink = opened()
    for id in (1, 2, 3, 4):
        sink.alert(flood(f"203.0.113.{id}", id=id))
    state = checkpoint(sink)
    sink.alert(flood("203.0.113.2", id=2, muted=True))
    sink.alert(flood("203.0.113.3", id=3, state="closed"))
    sink.close()
    sink = opened(state=state, allow=("203.0.113.4",))
    assert needed() == [1]
    sink.close()
    sink = opened(state=state | {"alive_at": time.time() - 3600})
    assert needed() == []


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"dry_run": False}, "give the daemon"),
        ({"networks": ()}, "cannot be empty"),
        ({"allow": ("203.0.113.7/24",)}, "allow: .*host bits"),
        ({"communities": ("65535:666 ]",)}, "communities"),
        ({"tag": "4294967296:1"}, "tag"),
        ({"next_hop_v4": "100::1"}, "next_hop_v4"),
        ({"gobgp": "--help"}, "HOST:PORT"),
    ],
)
def test_faults_in_the_manifest(keys, words):
    with pytest.raises(ValueError, match=words):
        Bgp(**{"networks": NETWORKS} | keys)


def test_the_router_gets_rules_and_blackholes_for_both_versions(lab, opened, eventually):
    sink = opened(lab, hold=timedelta(0), communities=("65535:666", "64512:9"), shortest_v6=64)
    incidents = [
        {"id": 1, "match": NTP},
        {"id": 2, "match": SYN, "attackers": ["198.51.100.1", "2001:db8:bad::1"]},
        {"id": 3, "match": {"protocol": 17, "fragment": True}},
        {"id": 4},
    ]
    for fields in incidents:
        sink.alert(flood(VICTIM, "2001:db8::/64", **fields))
    eventually(lambda: len(lab.router.table("ipv4", "ipv6", *FLOWSPEC)) == 8)
    rules = lab.router.table(*FLOWSPEC)
    assert set(rules) == {
        f"[destination: {victim}]{rest}"
        for victim, source in (
            (f"{VICTIM}/32", "198.51.100.1/32"),
            ("2001:db8::/64/0", "2001:db8:bad::1/128/0"),
        )
        for rest in (
            "[protocol: ==udp][source-port: ==123][packet-length: >=128]",
            f"[source: {source}][protocol: ==tcp][destination-port: ==80 ==443][tcp-flags: =S&!A]",
            "[protocol: ==udp][fragment: is-fragment]",
        )
    }
    assert all(
        rule[16]["value"] == [{"type": 128, "subtype": 6, "as": 0, "rate": 0}] for rule in rules.values()
    )
    routes = lab.router.table("ipv4", "ipv6")
    assert (routes[f"{VICTIM}/32"][3]["nexthop"], routes["2001:db8::/64"][14]["nexthop"]) == (
        "192.0.2.1",
        "100::1",
    )
    assert all(
        set(route[8]["communities"]) == {65535 << 16 | 666, 64512 << 16 | 9} for route in routes.values()
    )
    eventually(lambda: status(sink)["status"] == "ok")
    for fields in incidents:
        sink.alert(flood(VICTIM, "2001:db8::/64", state="closed", **fields))
    eventually(lambda: not lab.router.table("ipv4", "ipv6", *FLOWSPEC))
    eventually(lambda: [action for _, action, _ in actions(sink)] == ["announced"] * 8 + ["withdrew"] * 8)


def test_a_dry_run_and_a_run_over_files_announce_nothing(lab, opened, eventually):
    dry, past = opened(lab, dry_run=True), opened(lab, live=False)
    dry.alert(flood())
    past.alert(flood(state="closed", age=10**6))
    assert (
        eventually(lambda: actions(dry)) == actions(past) == [(1, "would announce", f"blackhole {VICTIM}/32")]
    )
    assert not lab.router.table()


def test_after_a_kill_the_routes_match_the_open_incidents(lab, opened, eventually, tmp_path):
    sink = opened(lab)
    sink.alert(flood(match=NTP))
    state = checkpoint(sink)
    sink.alert(flood(OTHER, id=2))
    eventually(lambda: len(lab.router.table("ipv4", "ipv4-flowspec")) == 2)
    kill(sink)
    (tmp_path / "bgp.routes/routes.json").write_text('{"settings": ')
    sink = opened(lab, state, rate_limit=12_500)
    eventually(lambda: not lab.router.table())
    eventually(
        lambda: [rule[16]["value"][0]["rate"] for rule in lab.router.table(FLOWSPEC[0]).values()] == [12_500]
    )
    kill(sink)
    opened(lab, state, dry_run=True)
    eventually(lambda: not lab.router.table(FLOWSPEC[0]))


def test_the_operator_withdraws_with_or_without_the_service(lab, opened, eventually, tmp_path, capsys):
    def has(*hosts):
        eventually(lambda: set(lab.router.table()) == {f"203.0.113.{host}/32" for host in hosts})

    sink = opened(lab)
    sink.alert(both := flood("203.0.113.1", "203.0.113.2"))
    sink.alert(third := flood("203.0.113.3", id=3))
    has(1, 2, 3)
    assert cli.main(["clear", str(tmp_path)]) == 1
    assert cli.main(["withdraw", str(tmp_path), "203.0.113.1"]) == 0
    assert "incident 1: blackhole 203.0.113.2/32 (announced since" in capsys.readouterr().out
    has(2, 3)
    state = checkpoint(sink)
    kill(sink)
    assert cli.main(["withdraw", str(tmp_path), "3"]) == 0
    has(2)
    assert cli.main(["clear", str(tmp_path)]) == 0
    has()
    sink = opened(lab, state)
    for incident in (both, third, flood("203.0.113.4", id=4)):
        sink.alert(incident)
    has(2, 4)
    sink.close()
    has()
    log = [json.loads(line) for line in (tmp_path / "bgp.routes/actions.jsonl").read_text().splitlines()]
    reasons = [line["reason"] for line in log if line["action"] == "withdrew"]
    assert reasons == ["the operator's command"] * 3 + ["the service is stopping"] * 2


def test_a_route_that_is_not_its_own_is_never_replaced_or_withdrawn(lab, opened, eventually, tmp_path):
    sink, other = opened(lab), Bgp(networks=NETWORKS, dry_run=False, tag="64512:2", **lab.keys)
    (tmp_path / "other").mkdir()
    other.start(oddflow.Setup())
    other.open(oddflow.Run(tmp_path / "other", ("udp://",), (), "", [], {}, live=True))
    try:
        for id, match in enumerate((None, NTP)):
            other.alert(flood(id=id, match=match))
        theirs = eventually(lambda: len(table := lab.router.table("ipv4", FLOWSPEC[0])) == 2 and table)
        for id, match in enumerate((None, NTP)):
            sink.alert(flood(id=id, match=match))
        eventually(lambda: status(sink)["reason"].count("not oddflow's") == 2)
        sink.close()
        assert lab.router.table("ipv4", FLOWSPEC[0]) == theirs
    finally:
        other.close()
    eventually(lambda: not lab.router.table("ipv4", FLOWSPEC[0]))


def test_a_lost_daemon_is_reported_and_gets_its_routes_back(lab, opened, eventually):
    sink = opened(lab, hold=timedelta(0))
    sink.alert(flood())
    sink.alert(flood(OTHER, id=2))
    eventually(lambda: len(lab.router.table()) == 2)
    lab.speaker.kill()
    try:
        eventually(lambda: status(sink)["status"] == "failing" and not lab.router.table())
        sink.alert(flood(OTHER, id=2, state="closed"))
    finally:
        lab.speaker.start()
    assert list(eventually(lab.router.table)) == [f"{VICTIM}/32"]
    eventually(lambda: status(sink)["status"] == "ok")


STAND_IN = """
import oddflow

class Hosts(oddflow.Detector):
    takes = "records"

    def detect(self, records):
        victim = records.frame["dst_ip"][0]
        subjects = [{"field": "dst_ip", "value": victim, "role": "victim"}]
        details = {"match": {}, "victims": [victim], "certain": True}
        return [oddflow.Finding(0, subjects, "A flood", "flood", severity="critical", details=details)]
"""


def test_a_service_through_a_real_kill(labs, eventually, tmp_path):
    """The built-in detector would first have to be compiled. oddflow's own tests run it with this sink."""

    def watch():
        command = [
            "oddflow",
            "watch",
            "flows.csv",
            "-m",
            "m.toml",
            "--state",
            "state",
            "--checkpoint",
            "0.2s",
        ]
        service = subprocess.Popen([sys.executable, "-m", *command], cwd=tmp_path)
        stack.callback(service.wait)
        stack.callback(service.kill)
        assert eventually(lambda: service.poll() or list(lab.router.table())) == [f"{VICTIM}/32"]
        return service

    lab, flow = labs["gobgp"], f"{time.time():.0f},198.51.100.1,{VICTIM},17,9,900\n"
    keys = {"networks": NETWORKS, "dry_run": False} | lab.keys
    sink = "".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items())
    (tmp_path / "m.toml").write_text(f'[detectors.own]\nuse = "own.py:Hosts"\n[sinks.bgp]\n{sink}')
    (tmp_path / "own.py").write_text(STAND_IN)
    (tmp_path / "flows.csv").write_text("time,src_ip,dst_ip,protocol,packets,bytes\n" + 5 * flow)
    with ExitStack() as stack:
        service = watch()
        service.kill()
        service.wait()
        assert lab.router.table() and cli.main(["clear", str(tmp_path / "state")]) == 0
        eventually(lambda: not lab.router.table())
        service = watch()
        service.terminate()
        assert service.wait(60) == 0
    eventually(lambda: not lab.router.table())
