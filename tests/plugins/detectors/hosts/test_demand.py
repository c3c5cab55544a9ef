"""Attacks are told from demand, are one incident each, and keep their evidence."""

import numpy as np
import polars as pl
import pytest

import oddflow
from tests.flow_traffic import addresses
from tests.plugins.detectors.hosts.scenes import (
    ATTACKER,
    SYN,
    VICTIM,
    WHOLE,
    among,
    anyone,
    ephemeral,
    flows,
    named,
    paging,
    reversed_,
    run,
    syn_flood,
    together,
    web,
)

NETWORK, ACK, PUSH = "203.0.113.0/24", 16, 24
SUBSCRIBERS = among("203.0", 200)


def three(rng, count):
    return rng.choice(["192.0.2.1", "192.0.2.2", "192.0.2.3"], count)


def sampled(start, seconds, per_second, size, flags=ACK, **fields):
    """One packet in 500."""
    count = round(seconds * per_second / 500)
    return flows(start, seconds, count, flags, packets=500, bytes=500 * size, **fields)


def download(start, seconds, per_second, servers=anyone, hosts=SUBSCRIBERS, protocol=6):
    """The data and its acknowledgements, which are sampled apart."""
    flags = ACK if protocol == 6 else None
    down = {"src_ip": servers, "src_port": 443, "dst_ip": hosts, "dst_port": ephemeral}
    up = {"src_ip": hosts, "dst_ip": servers, "dst_port": 443}
    return [
        sampled(start, seconds, rate, size, flags, protocol=protocol, **ends)
        for rate, size, ends in ((per_second, 1400, down), (per_second / 6, 60, up))
    ]


DOWN, UP = download(0, 900, 5000)


def only(*parts, **options):
    (incident,) = run(together(*parts), networks=[NETWORK], **options)
    return incident


@pytest.mark.parametrize("protocol", [6, 17])
def test_a_surge_of_downloads_is_a_rise_that_names_its_source(protocol):
    surge = download(600, 120, 60_000, among("198.51", 150), protocol=protocol)
    rise = only(DOWN, UP, *surge)
    assert (rise.kind, rise.severity) == ("rise", "warning")
    assert named(rise) == {"destination": NETWORK, "source": "198.51.113.0/24"}
    leader = rise.details["flows.top"]["src_prefix"][0]
    assert (leader["value"], leader["before"]) == ("198.51.113.0/24", 0)
    assert leader["during"] == pytest.approx(60_000 * 1400 * 8, rel=0.3)


def test_the_same_without_the_other_direction_says_that_it_cannot_tell():
    found = only(DOWN, download(600, 120, 60_000, three, VICTIM)[0])
    assert (found.severity, found.details["hosts.certain"]) == ("warning", False)
    assert "Only one direction is exported" in found.summary


@pytest.mark.parametrize(("flags", "size", "port"), [(ACK, 40, ephemeral), (PUSH, 1400, 443)])
def test_unanswered_tcp_from_a_few_sources_is_a_critical_flood(flags, size, port):
    junk = sampled(600, 120, 100_000, size, flags, src_ip=three, src_port=port, dst_port=8080)
    refusals = reversed_(junk, tcp_flags=4, bytes=500 * 40.0)
    flood = only(DOWN, UP, junk, refusals)
    assert (flood.kind, flood.severity, named(flood)["victim"]) == ("flood", "critical", VICTIM)
    assert sorted(flood.details["hosts.attackers"]) == ["192.0.2.1", "192.0.2.2", "192.0.2.3"]
    assert flood.details["hosts.match"] == {
        "protocol": 6,
        "src_ports": [443] if port == 443 else [],
        "dst_ports": [8080],
        "tcp_flags": {"set": flags, "clear": 63 - flags},
        "fragment": False,
        "packet_bytes": [size, size],
    }


def test_a_flood_from_inside_names_the_host_and_an_upload_does_not():
    ends = {"src_ip": VICTIM, "dst_ip": ATTACKER, "dst_port": 27015, "protocol": 17}
    stream = sampled(600, 120, 80_000, 900, None, **ends)
    flood = only(DOWN, UP, stream)
    assert (named(flood)["attacker"], flood.severity, flood.details["hosts.outgoing"]) == (
        VICTIM,
        "critical",
        True,
    )
    assert not run(together(DOWN, UP, stream, reversed_(stream[::8], bytes=3e4)), networks=[NETWORK])


def test_a_long_download_waits_for_its_acknowledgements():
    usual = web(15)
    data = flows(
        600, 1, 1, src_ip=ATTACKER, src_port=443, dst_port=50_000, protocol=17, packets=4e6, bytes=5e9
    )
    data = data.with_columns(end=pl.col("time") + pl.duration(seconds=59))
    acks = reversed_(data, packets=3e5, bytes=2e7).with_columns(pl.col("time") + pl.duration(seconds=8))
    assert [(one.kind, one.severity) for one in run(together(usual, reversed_(usual), data, acks))] == [
        ("rise", "info")
    ]
    assert [(one.kind, one.severity) for one in run(together(usual, reversed_(usual), data))] == [
        ("flood", "critical")
    ]


@pytest.mark.parametrize(("clients", "kind"), [(anyone, "rise"), (three, "flood")])
def test_a_crowd_is_demand_and_a_few_clients_that_hammer_are_not(clients, kind):
    requests = together(web(15), flows(600, 120, 12_000, WHOLE, src_ip=clients, packets=8, bytes=900))
    assert only(requests, reversed_(requests, bytes=12_000.0)).kind == kind


@pytest.mark.parametrize(("clients", "count"), [(ATTACKER, 4000), (among("198.51", 25), 15_000)])
def test_clients_that_retry_are_no_attack(clients, count):
    tries = flows(300, 600, count, SYN, src_ip=clients, dst_port=5432, bytes=60)
    usual = web(15)
    frame = together(usual, reversed_(usual), tries, reversed_(tries, tcp_flags=20, bytes=40.0))
    assert not run(frame)
    assert not run(frame, unit="packet")


@pytest.mark.parametrize("flags", [19, None])
def test_connections_that_fetch_data_from_many_ports_are_no_scan(flags):
    calls = flows(400, 60, 250, flags, src_ip=ATTACKER, dst_port=ephemeral, packets=4, bytes=216)
    assert not run(together(web(10), calls, reversed_(calls, packets=8.0, bytes=8000.0)))


def test_a_flood_that_grows_too_slowly_to_leap_is_found():
    steps = [syn_flood(2400 + 600 * k, 600, round(30 * 1.25**k)) for k in range(20)]
    (flood,) = paging(web(240, 10), *steps)
    assert named(flood)["victim"] == VICTIM and "until it began to grow" in flood.summary


def test_pulses_are_one_incident():
    (flood,) = paging(web(40), *(syn_flood(300 + 420 * k, 5, 8000) for k in range(4)))
    assert (flood.first_row, flood.last_row) == (5, 26)


def reflection(victims, count, packets):
    ends = {"src_ip": anyone, "src_port": 123, "dst_ip": victims, "dst_port": ephemeral}
    return flows(400, 60, count, protocol=17, packets=packets, bytes=468 * packets, **ends)


@pytest.mark.parametrize(
    ("numbers", "cover", "role"),
    [(np.arange(4096, 8192), "10.7.16.0/20", "victim"), (np.arange(120) * 512 + 9, "10.7.0.0/16", "range")],
)
def test_a_carpet_is_one_incident_with_the_rate_of_the_whole(numbers, cover, role):
    attack = reflection(lambda rng, count: addresses("10.7", rng.choice(numbers, count)), 12_000, 1000)
    frame = together(web(10), attack)
    (flood,) = run(frame)
    assert flood.subjects[0] == {"field": "dst_ip", "value": cover, "role": role}
    assert flood.details["hosts.packets_per_second"] == pytest.approx(200_000, rel=0.3)
    assert flood.severity == "critical" and len(flood.details["hosts.victims"]) == 16
    assert run(frame, size=1500) == [flood]


def test_a_long_flood_among_other_traffic_is_described_by_its_own():
    junk = sampled(400, 130, 200_000, 40, src_ip=anyone, dst_ip=SUBSCRIBERS, dst_port=80)
    flood = only(DOWN, UP, junk)
    assert flood.summary.startswith(f"ACK flood on {NETWORK} port 80: ")
    assert flood.details["flows.sample"].count(",80,6,") > 90


def test_a_host_that_bears_the_brunt_of_a_carpet_is_its_first_victim():
    thin, aimed = reflection(SUBSCRIBERS, 3000, 100), reflection(VICTIM, 1000, 100)
    assert only(web(10), thin, aimed).details["hosts.victims"] == [VICTIM, NETWORK]


def test_two_victims_are_two_incidents():
    attack = reflection(lambda rng, count: rng.choice(["10.7.0.1", "10.7.9.1"], count), 2000, 1000)
    assert sorted(named(one)["victim"] for one in run(together(web(10), attack))) == ["10.7.0.1", "10.7.9.1"]


def test_a_flood_keeps_its_own_figures_and_flows_that_can_be_read_again(tmp_path):
    frame = together(web(10).with_columns(src_as=64496), syn_flood(400).with_columns(src_as=64511))
    (flood,) = run(frame)
    (figure,), top = flood.contributors, flood.details["flows.top"]
    assert (figure.column, figure.observed) == (f"{VICTIM}/packets", pytest.approx(3000, rel=0.1))
    assert flood.details["hosts.spoofed"] and not flood.details["hosts.attackers"]
    assert top["src_as"][0] == {"value": "64511", "before": 0, "during": pytest.approx(3000, rel=0.1)}
    assert top["src_as"][1]["before"] == pytest.approx(80 / 8 * 12 / 60, rel=0.4)
    course = flood.details["flows.course"]
    assert (course["start"][11:19], course["step"], len(course["values"])) == ("00:00:00", 60, 7)
    assert course["values"][6] == pytest.approx(500, rel=0.2) and max(course["values"][:6]) < 5
    (path := tmp_path / "sample.csv").write_text(flood.details["flows.sample"])
    assert oddflow.features(path)["bytes"].sum() == 100 * 40


def test_a_rise_of_the_whole_network_says_who_caused_it():
    class Rise(oddflow.Detector):
        def detect(self, chunk):
            return oddflow.Verdicts(1e3 * (hit := chunk.rows == 20), alarm=hit, threshold=1.0)

    backup = flows(1205, 50, 20, WHOLE, src_ip=ATTACKER, packets=1e4, bytes=1.5e7)
    manifest = {"warmup": 10, "detectors": {"hosts": {}, "rise": {"use": Rise}}}
    frame = together(web(30, 1000), backup)
    (rise,) = (one for one in run(frame, manifest=manifest) if one.origin == "rows")
    top = rise.details["flows.top"]
    assert top["unit"] == "bits/s"
    assert top["src_ip"][0] == {"value": ATTACKER, "before": 0, "during": pytest.approx(20 * 1.5e7 * 8 / 60)}
    assert top["protocol"][0]["before"] == pytest.approx(1000 * 9000 * 8 / 60, rel=0.1)
    assert rise in run(frame, manifest=manifest, size=700)


def test_a_carpet_goes_on_through_a_restart_with_its_evidence(tmp_path):
    frame = together(
        web(10), reflection(lambda rng, count: addresses("10.7", rng.integers(0, 1024, count)), 4000, 1000)
    )
    manifest = {"bin": "1m", "detectors": {"hosts": {}}}
    for name, part in (("a", frame[:2500]), ("b", frame[2500:])):
        part.write_parquet(path := tmp_path / f"{name}.parquet")
        resumed = oddflow.run(path, manifest, state=tmp_path / "state", finish=name == "b").incidents
    assert resumed == oddflow.run(frame, manifest).incidents and named(*resumed)["victim"] == "10.7.0.0/22"
