import ipaddress

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import oddflow
from oddflow._core.contract.stateful import snapshot
from oddflow_plugins.detectors.hosts import Hosts
from oddflow_plugins.detectors.hosts.addresses import text_of
from oddflow_plugins.detectors.hosts.packing import packed
from tests.flow_traffic import records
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
)  # fmt: skip

NETWORK = "203.0.113.0/24"
UDP = {"protocol": 17, "src_ip": anyone, "dst_port": ephemeral}


def probes(start, count, **fields):
    return flows(start, 30, count, SYN, **{"src_ip": ATTACKER, "bytes": 44} | fields)


def in_ipv6(frame):
    groups = pl.col("src_ip", "dst_ip").str.replace(r"(\d+)\.(\d+)\.(\d+)\.(\d+)", "2001:$1:$3:$2::$4")
    return frame.with_columns(groups)


@pytest.mark.parametrize(
    ("attack", "words"),
    [
        (syn_flood(5), f"SYN flood on {VICTIM} port 443: "),
        (syn_flood(5).with_columns(tcp_flags=None), f"SYN flood on {VICTIM} port 443: "),
        (
            flows(5, 10, 30_000, **UDP, src_port=123, bytes=468),
            f"NTP reflection on {VICTIM} from port 123: 11.",
        ),
        (flows(5, 10, 30_000, **UDP, src_port=53, bytes=1400), "DNS reflection"),
        (flows(5, 10, 30_000, **UDP, src_port=-1, bytes=1500), "Fragment flood"),
        (flows(5, 10, 3000, **UDP, packets=500, bytes=7e5), "UDP flood"),
        (flows(5, 10, 30_000, src_ip=anyone, protocol=1), "ICMP flood"),
        (syn_flood(5, src_ip=ATTACKER), f"from {ATTACKER}"),
    ],
)
def test_a_plain_flood_is_one_incident_from_the_first_seconds(attack, words):
    (incident,) = paging(web(1), attack)
    assert (incident.kind, named(incident)["victim"]) == ("flood", VICTIM)
    assert words in incident.summary
    assert incident.start[14:19] in ("00:05", "00:06") and incident.end[14:19] in ("00:14", "00:15")


def test_a_flood_and_the_victims_answers_are_one_incident_in_flows_packets_and_ipv6():
    flood = syn_flood(400, 300, 1500, dst_port=25565, src_port=lambda rng, n: rng.integers(1024, 65536, n))
    frame = together(web(15), flood, reversed_(flood, tcp_flags=18))
    for scene, unit, victim in (
        (frame, "flow", VICTIM),
        (frame, "packet", VICTIM),
        (in_ipv6(frame), "flow", "2001:203:113::7"),
    ):
        (incident,) = run(scene, unit=unit)
        assert (incident.kind, named(incident)["victim"], named(incident)["service"]) == (
            "flood",
            victim,
            "25565",
        )


def test_a_flood_spread_thinly_names_the_prefix():
    flood = flows(400, 20, 30_000, **UDP, dst_ip=among("203.0", 254), src_port=1900, bytes=300)
    frame = together(web(10), flood)
    assert [named(one)["victim"] for one in run(frame)] == [NETWORK]
    assert [named(one)["victim"] for one in run(in_ipv6(frame))] == ["2001:203:113::/48"]


def test_sampled_packets_show_a_flood_and_its_rate_but_no_flood_in_one_sample():
    scale = pl.col("packets", "bytes") * 4096
    usual = [web(10).with_columns(packets=pl.lit(1.0), tcp_flags=16), syn_flood(0, 600, 8)]
    assert not paging(*(part.with_columns(scale) for part in usual))
    (incident,) = paging(*(part.with_columns(scale) for part in [*usual, syn_flood(300, 120, 2400)]))
    assert incident.details["hosts.packets_per_second"] == pytest.approx(20 * 4096, rel=0.15)
    assert incident.severity == "critical"


def test_scans_sweeps_and_guessing_are_told_apart_and_their_answers_raise_nothing():
    scan = probes(400, 1000, dst_port=np.arange(1, 1001))
    sweep = probes(500, 600, src_ip="10.0.0.9", dst_ip=among("10.1", 254), dst_port=445)
    guessing = flows(600, 120, 200, WHOLE, src_ip="198.51.100.1", dst_port=22, packets=14, bytes=2400)
    answers = [reversed_(scan, tcp_flags=20), reversed_(sweep, tcp_flags=20), reversed_(guessing)]
    found = {one.kind: named(one) for one in paging(web(15), scan, sweep, guessing, *answers)}
    assert found == {
        "scan": {"attacker": ATTACKER, "victim": VICTIM},
        "sweep": {"attacker": "10.0.0.9", "victim": "10.1.113.0/24", "service": "445"},
        "guessing": {"attacker": "198.51.100.1", "victim": VICTIM, "service": "22"},
    }


@pytest.mark.parametrize("start", [0, 2400])
def test_a_resolver_a_backup_and_the_usual_scanning_page_nobody(start):
    queries = flows(
        start, 40, 60_000, src_ip="203.0.113.53", dst_ip=anyone, protocol=17, dst_port=53, bytes=70
    )
    backup = flows(start, 300, 10, WHOLE, src_ip="203.0.113.2", dst_port=873, packets=5e6, bytes=7e9)
    sweeps = [
        probes(300 * k, 500, src_ip=f"100.64.0.{k}", dst_ip=among("203.0", 254), dst_port=23 + k)
        for k in range(32)
    ]
    assert not paging(web(160, 40), queries, reversed_(queries, bytes=500.0), backup, *sweeps)


def test_the_same_flood_pages_every_time_and_a_short_small_burst_never():
    floods = [syn_flood(3600 * k, 300, 1500) for k in range(1, 6)]
    burst = syn_flood(5000, 30, 200, dst_ip="203.0.113.3")
    assert [one.start[11:16] for one in paging(web(310, 40), burst, *floods)] == [
        f"0{k}:00" for k in range(1, 6)
    ]


def test_a_silent_server_or_exporter_is_named_unless_all_is_quiet():
    usual = web(70, 500).with_columns(
        exporter=pl.when(pl.col("dst_ip") > "203.0.113.5").then(pl.lit("b")).otherwise(pl.lit("a"))
    )
    later = pl.col("time").dt.minute().is_between(45, 57)
    (server,) = paging(usual.filter(~later | (pl.col("dst_ip") != VICTIM)))
    assert (server.kind, named(server), server.start[11:16]) == ("silence", {"silent": VICTIM}, "00:45")
    (exporter,) = paging(usual.filter(~later | (pl.col("exporter") != "b")))
    assert exporter.subjects == ({"field": "exporter", "value": "b", "role": "silent"},)
    assert not paging(usual.filter(~later))


def test_with_short_bins_a_silent_exporter_is_known_in_seconds():
    usual = web(2, 3000).with_columns(exporter=pl.format("{}", pl.col("src_port") % 2))
    frame = usual.filter((pl.col("exporter") == "0") | (pl.int_range(pl.len()) < 5000))
    (incident,) = run(frame, manifest={"bin": "1s", "detectors": {"hosts": {}}})
    assert incident.summary.startswith("Exporter 1 has been silent for 1")


def test_the_busy_servers_of_a_new_exporter_page_nobody_but_a_flood_does():
    old = web(100, 40).with_columns(exporter=pl.lit("a"))
    busy = flows(2400, 3600, 90_000, WHOLE, src_ip=anyone, dst_ip="192.0.2.1", packets=12, bytes=9000)
    new = together(busy, syn_flood(2500)).with_columns(exporter=pl.lit("b"))
    assert [named(one)["victim"] for one in paging(old, new)] == [VICTIM]


def test_limits_hold_from_the_first_second_and_the_narrowest_counts():
    steady = flows(0, 5, 500, WHOLE, src_ip=ATTACKER, packets=10, bytes=12_500)  # 10 Mb/s
    (incident,) = paging(steady, limits={"any": {"bits": 5e6}})
    assert (incident.kind, incident.severity, incident.start[14:19]) == ("limit", "critical", "00:00")
    assert incident.summary.startswith(f"{VICTIM} is over its limit of 5 Mb/s: it receives 1")
    assert not paging(steady, limits={"any": {"bits": 5e6}, VICTIM: {"bits": 1.5e7}})
    assert named(*paging(steady, limits={ATTACKER: {"packets_out": 500}}))["attacker"] == ATTACKER
    spread = flows(0, 5, 500, WHOLE, dst_ip=among("203.0", 254))
    assert not paging(spread, limits={NETWORK: {"flows": 50}})
    assert named(*paging(spread, prefix_limits={NETWORK: {"flows": 50}}))["victim"] == NETWORK


def test_a_long_flow_is_held_to_a_limit_by_its_rate():
    download = records([0.0], 100, packets=1e5, bytes=1.25e8)  # 10 Mb/s
    assert [len(paging(download, limits={"any": {"bits": bits}})) for bits in (9e6, 11e6)] == [1, 0]


def test_ignored_addresses_and_other_networks_are_left_alone():
    flood = syn_flood(0, 3, 9000)
    assert len(paging(flood, networks=[NETWORK])) == 1
    assert not paging(flood, networks=["192.0.2.0/24", "2001:db8::/32"])
    assert not paging(flood, ignore=[VICTIM])


@pytest.mark.parametrize(
    ("parameters", "words"),
    [
        ({"ignore": ["me"]}, "'me' is not an address"),
        ({"limits": {"any": {"bytes": 1}}}, "Choose from flows"),
    ],
)
def test_a_wrong_setting_is_named(parameters, words):
    with pytest.raises(oddflow.ManifestError, match=words):
        run(web(1), **parameters)


def test_spoofed_sources_neither_grow_the_state_nor_hide_a_second_victim():
    (hosts := Hosts(capacity=1024)).start(oddflow.Setup())
    flood, sizes, victims = syn_flood(0, 1, 100_000), [], set()
    other = flows(0, 1, 2000, **UDP, dst_ip="192.0.2.1", src_port=123)
    for turn in range(4):
        frame = together(flood, *[other] * (turn == 3)).with_columns(
            pl.col("src_ip").str.replace("100", str(turn + 1)),
            pl.col("time", "end") + pl.duration(seconds=turn),
        )
        victims |= {one.subjects[0]["value"] for one in hosts.detect(oddflow.Records(frame))}
        sizes.append(sum(array.nbytes for array in snapshot(hosts)[1]))
    assert victims == {VICTIM, "192.0.2.1"}
    assert max(sizes) < 3e6


def test_batches_change_nothing():
    frame = together(web(20), syn_flood(400, 200, 900), probes(700, 300, dst_port=np.arange(300)))
    whole = run(frame)
    assert len(whole) == 2
    assert run(frame, size=37) == whole


@given(
    st.lists(
        st.ip_addresses() | st.integers(0, 2**16).map(lambda n: ipaddress.IPv6Address((n + 1) << 70)),
        min_size=1,
    )
)
def test_addresses_are_read_as_the_standard_library_reads_them(given):
    texts = [*map(str, given), *(one.exploded.upper() for one in given), "::ffff:1.2.3.4"]
    read = packed(oddflow.Records(records(np.zeros(len(texts)), src_ip=texts)), {})["src"]
    expected = [getattr(one, "ipv4_mapped", None) or one for one in map(ipaddress.ip_address, texts)]
    assert [ipaddress.ip_address(text_of(one)) for one in read] == expected


def test_what_is_no_address_is_unknown():
    texts = ["", None, "EXT_SERVER", "1.2.3", "1.2.3.256", "1:2:3", "12345::1", "1:2:3:4:5:6:7:8:9", "é"]
    assert not packed(oddflow.Records(records(np.zeros(len(texts)), src_ip=texts)), {})["src"].any()
