import shutil
import subprocess
from datetime import timedelta

import numpy as np
import pytest

import oddflow
from oddflow._core.contract.stateful import restore, snapshot
from oddflow_plugins.sources.netflow import Netflow, SflowCounters
from tests.captures import EPOCH, Reading, Trickle, ethernet, ipv4, ipv6, packed, udp
from tests.exports import (
    BASIC,
    basic,
    capture_of,
    counter_sample,
    flow_sample,
    opaque,
    sampled_header,
    sflow,
    v5,
    whole,
    words,
)
from tests.plugins.sources.test_netflow import KEY, read
from tests.plugins.sources.test_pcap import LINKS

needs_tshark = pytest.mark.skipif(not shutil.which("tshark"), reason="tshark is not installed")
SYN = ipv4(udp(40000, 22)[:4] + bytes(8) + b"\x50\x02" + bytes(1400), 6)
SWITCHING = opaque(1001, words(100, 0, 100, 0))


def samples():
    return [
        flow_sample(SWITCHING, sampled_header(ethernet(SYN))),
        flow_sample(sampled_header(LINKS["vlan"][1](ipv6(udp(size=700)))), rate=4096, expanded=True),
        flow_sample(sampled_header(LINKS["mpls"][1](ipv4(udp())), snap=61), SWITCHING, came=3, left=9),
        flow_sample(sampled_header(ipv4(udp(5, 6, 99)), 11), rate=1),
        flow_sample(sampled_header(ipv6(udp(7, 8, 99)), 12)),
    ]


def by_tshark(capture, tmp_path, *fields):
    (path := tmp_path / "sflow.pcap").write_bytes(capture)
    command = ["tshark", "-nr", path, "-Tfields", "-Eoccurrence=l", *(f"-e{name}" for name in fields)]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    return [line.split("\t") for line in lines]


@needs_tshark
def test_samples_equal_tsharks(tmp_path):
    capture = capture_of(*(sflow(each, sequence=at) for at, each in enumerate(samples())), to=6343)
    fields = "sflow_245.agent sflow.flow_sample.sampling_rate ip.src ip.len ipv6.src ipv6.plen"
    fields += " tcp.dstport udp.dstport tcp.flags"
    expected = []
    for agent, rate, src, size, src6, size6, tcp, port, flags in by_tshark(
        capture, tmp_path, *fields.split()
    ):
        total = int(rate) * (40 + int(size6) if src6 else int(size))
        expected += [
            (agent, src6 or src, int(tcp or port), int(rate), total, int(flags, 16) if flags else None)
        ]
    frame, counts = read(capture)
    assert frame.select("exporter", "src_ip", "dst_port", "packets", "bytes", "tcp_flags").rows() == expected
    assert frame["time"].dt.epoch("s").to_list() == list(range(EPOCH, EPOCH + 5))
    assert counts == {"flows": 5}


def test_a_sample_without_a_header_is_read_from_its_fields_and_one_with_both_counts_once():
    four = opaque(3, words(1500, 6) + packed("192.0.2.1") + packed("192.0.2.2") + words(1, 2, 18, 0))
    six = opaque(4, words(90, 17) + packed("::1") + packed("::2") + words(3, 4, 0, 0))
    given = flow_sample(four, sampled_header(ethernet(ipv4(udp())))), flow_sample(four), flow_sample(six)
    assert read(sflow(*given))[0].select(*KEY, "tcp_flags").rows() == [
        ("192.0.2.1", "198.51.100.7", 1234, 53, 17, 100, 4800, None),
        ("192.0.2.1", "192.0.2.2", 1, 2, 6, 100, 150_000, 18),
        ("::1", "::2", 3, 4, 17, 100, 9000, None),
    ]


@pytest.mark.parametrize("expanded", [False, True])
def test_discards_several_interfaces_and_the_device_itself_are_interface_0(expanded):
    header = sampled_header(ethernet(SYN))
    given = (
        flow_sample(header, left=each, expanded=expanded) for each in (4, 0x40000102, 0x80000007, 0x3FFFFFFF)
    )
    frame, _ = read(sflow(*given, agent="2001:db8::9"))
    assert frame["out_interface"].to_list() == [4, 0, 0, 0]
    assert frame.select("exporter", "in_interface").unique().rows() == [("2001:db8::9", 3)]


def test_as_numbers_come_from_the_gateway_record():
    def gateway(*path):
        return opaque(1003, words(1) + packed("192.0.2.254") + words(64496, 4_200_000_001, 64498, *path))

    header = sampled_header(ethernet(SYN))
    far, own, cut = gateway(2, 2, 1, 64500, 2, 2, 64501, 64502, 0, 0), gateway(0, 0, 0), gateway(1, 2, 9, 1)
    given = flow_sample(far, header), flow_sample(header, own), flow_sample(header, cut), flow_sample(header)
    assert read(sflow(*given))[0].select("src_as", "dst_as").rows() == [
        (4_200_000_001, 64502),
        (4_200_000_001, 64496),
        (4_200_000_001, None),
        (None, None),
    ]


def test_what_is_skipped_or_lost_is_counted():
    header = sampled_header(ethernet(SYN))
    others = [
        flow_sample(sampled_header(ethernet(bytes(28), b"\x08\x06"))),
        flow_sample(sampled_header(bytes(60), 9)),
        flow_sample(SWITCHING),
        counter_sample(1, 7, [0] * 6, [0] * 6),
        opaque(4300 << 12 | 1, bytes(9)),
    ]
    both_ways = flow_sample(header, drops=1), flow_sample(header, source=4)
    assert read(sflow(*others), sflow(*both_ways, sequence=3))[1] == {
        "flows": 1,
        "non_ip_packets": 1,
        "packets_of_unknown_links": 1,
        "samples_without_packets": 1,
        "counter_samples_ignored": 1,
        "samples_taken_both_ways": 1,
        "sequence_gaps": 1,
        "lost_datagrams": 2,
    }


def estimate(pools, drops, numbers=None):
    header = sampled_header(ethernet(SYN))
    states = zip(numbers or range(1, len(pools) + 1), pools, drops, strict=True)
    given = (sflow(flow_sample(header, number=n, pool=int(p) % 2**32, drops=int(d))) for n, p, d in states)
    return read(*given)[0]["packets"].to_numpy()


def test_an_agent_that_drops_samples_is_scaled_up_by_its_pool():
    random = np.random.default_rng(3)
    dropped = np.r_[np.zeros(200, int), random.poisson(6, 400)]
    grown = np.array([random.geometric(1 / 100, lost + 1).sum() for lost in dropped])
    pools, drops, none = 2**32 - 30_000 + grown.cumsum(), dropped.cumsum(), np.zeros(600)
    for said in ((pools, drops), (pools, none), (none, drops), (pools, 20 * drops)):
        packets = estimate(*said)
        assert set(packets[:200]) == {100}
        assert packets.sum() == pytest.approx(grown.sum(), rel=0.03)


def test_a_pool_that_moves_in_steps_a_restart_and_lost_samples_change_no_rate():
    assert set(estimate([at // 50 * 5000 for at in range(200)], [0] * 200)) == {100}
    assert set(estimate([9000, 9100, 100, 90_000], [7, 7, 0, 0], [90, 91, 1, 900])) == {100}


def test_a_file_is_dated_by_uptimes_and_may_mix_protocols():
    def at(uptime, agent="192.0.2.9"):
        return sflow(samples()[0], uptime=1000 * uptime, agent=agent)

    given = at(5000) + at(5010) + at(70, "192.0.2.8") + at(75, "192.0.2.8") + at(3) + at(4)
    assert read(given)[0]["time"].dt.epoch("s").to_list() == [5000, 5010, 5010, 5015, 5015, 5016]
    mixed = whole(9, BASIC, basic()) + at(5000) + v5()
    frame = Reading(Netflow()).read(oddflow.Input("pipe", stream=Trickle(mixed), live=True))
    assert frame["end"].dt.epoch("s").to_list() == [EPOCH, EPOCH, EPOCH - 5]


def poll(number, octets, interface=7, packets=0, uptime=None):
    """The poll of every 20 seconds."""
    came = [octets % 2**64, packets % 2**32, number, 2**32 - 1, 0, 3 * number]
    sample = counter_sample(number, interface, came, [0, 0, 0, 0, 2**32 - 1, 0], expanded=interface > 7)
    return sflow(sample, uptime=10_000 + 20_000 * number if uptime is None else uptime)


def series(*inputs, source=None):
    reading = Reading(source or SflowCounters())
    chunks = [chunk for given in inputs for chunk in reading.batches(given)]
    return [dict(zip(chunk.columns, chunk.values[0].tolist(), strict=True)) for chunk in chunks], reading


def test_counters_become_rates_shared_among_bins():
    # 100 octets a second until 70 s, then 400. The packets wrap.
    totals = [0, 2000, 4000, 6000, 14_000, 22_000, 30_000]
    rows, _ = series(b"".join(poll(at, total, packets=40 * at - 50) for at, total in enumerate(totals)))
    assert [row["192.0.2.9/7/in_octets"] for row in rows] == [100, 350, 400]
    assert [row["192.0.2.9/7/in_packets"] for row in rows] == pytest.approx([2.05] * 3)
    assert rows[0]["192.0.2.9/7/in_errors"] == pytest.approx(0.15)
    assert np.isnan(rows[0]["192.0.2.9/7/out_discards"])


def test_an_agent_gives_the_capacity_and_the_state(tmp_path):
    # The port has 1 Gb/s, and is full from the 100th minute.
    octets = np.cumsum([20 * (1.24e8 if at > 300 else 1e7) for at in range(360)]).astype(int).tolist()
    (path := tmp_path / "polls.sflow").write_bytes(b"".join(poll(at, each) for at, each in enumerate(octets)))
    manifest = {"source": {"use": "sflow-counters", "states": True}, "detectors": {"limits": {}}}
    assert "saturation" in {each.kind for each in oddflow.run(path, manifest, warmup=0).incidents}
    rows, _ = series(path, source=SflowCounters(states=True))
    assert (rows[1]["192.0.2.9/7/state"], rows[1]["192.0.2.9/7/admin_state"]) == (1, 1)


def test_a_restart_a_duplicate_and_a_lost_poll_make_no_spike():
    polls = [poll(at, 2000 * at + 10**9, uptime=10**7 + 20_000 * at) for at in (50, 51, 51, 52, 55)]
    rows, reading = series(b"".join([*polls, poll(0, 0), poll(1, 2000), poll(2, 4000)]))
    assert {row["192.0.2.9/7/in_octets"] for row in rows} == {100}
    assert reading.counts["counter_resets"] == 1


def test_an_interface_that_joins_adds_columns_and_a_restore_changes_nothing():
    polls = [poll(at, 2000 * at, each) for at in range(12) for each in (7, 8) if each == 7 or at > 5]
    expected, _ = series(b"".join(polls))
    assert [len(row) for row in expected] == [8, 8, 16, 16]
    first, second = Reading(SflowCounters()), Reading(SflowCounters())
    half = oddflow.Input("half", stream=Trickle(b"".join(polls[:9])))
    early = list(first.source.read(half, oddflow.Request(more=True)))
    restore(second.source, *snapshot(first.source))
    chunks = [*early, *second.batches(b"".join(polls[9:]))]
    np.testing.assert_equal(
        [chunk.values[0].tolist() for chunk in chunks], [[*row.values()] for row in expected]
    )


@needs_tshark
def test_a_capture_of_counters_is_recognised_and_equals_tshark(tmp_path):
    given = (
        sflow(
            counter_sample(
                at, 7, [at**2 + 5, 2 * at, 3 * at, 4 * at, 5 * at, 6 * at], [7 * at, *range(4), 9 * at]
            ),
            uptime=1000 * at,
        )
        for at in range(3)
    )
    names = {"in_octets": "ifinoct", "in_discards": "ifindisc", "in_errors": "ifinerr"}
    names |= {"out_octets": "ifoutoct", "out_errors": "ifouterr"}
    shown = by_tshark(
        capture_of(*given, to=6343), tmp_path, *(f"sflow_245.{name}" for name in names.values())
    )
    table = oddflow.features(tmp_path / "sflow.pcap", bin=timedelta(seconds=1))
    found = table.select(f"192.0.2.9/7/{name}" for name in names).to_numpy()
    np.testing.assert_allclose(found[[0, -1]], np.diff(np.array(shown, float), axis=0), rtol=1e-3)
