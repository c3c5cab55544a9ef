"""Several exporters on one address, traffic that is exported twice, and elements that change the counts."""

import random

import pytest

import oddflow
from oddflow._core.contract.stateful import restore
from oddflow_plugins.sources.netflow import Netflow
from oddflow_plugins.sources.pcap import Pcap
from tests.captures import EPOCH, Reading, ethernet, ipv4, ipv6, pcap, udp
from tests.exports import BASIC, VARIABLE, basic, capture_of, carried, data, message, template, v5, whole
from tests.plugins.sources.test_netflow import KEY, MS, announce, both, read, sizes, spans

SWAPPED = [*BASIC[:5], (1, 4), (2, 4)]


def flushed(*inputs):
    reading = Reading(Netflow())
    rows = reading.read(*inputs).to_dicts() + reading.source.flush()[0].frame.to_dicts()
    return [row["bytes"] for row in rows], reading


def test_two_processes_have_their_own_boot_rate_and_numbers():
    fields = [*BASIC, (22, 4), (21, 4)]
    datagrams = [
        (1, announce(10, (143, 4), [(160, 8), (34, 4)], [1, MS - 60_000, 10])),
        (2, announce(10, (143, 4), [(160, 8)], [2, MS - 600_000], sequence=500)),
    ]
    for turn in (1, 2):
        datagrams += [
            (port, whole(10, fields, [*basic(1), 1000, 2000], sequence=first + turn))
            for port, first in ((1, 0), (2, 500))
        ]
    capture = capture_of(*datagrams)
    assert spans(capture) == [(-59, -58), (-599, -598)] * 2
    assert sizes(capture) == [10, 1] * 2
    assert read(capture)[1] == {"flows": 4, "flows_with_unknown_sampling": 2}


@both
def test_data_waits_for_its_own_processs_template(version):
    flow = data(BASIC, basic(1000, 2))
    capture = capture_of(
        (2, message(version, flow)),
        (1, message(version, template(version, SWAPPED), flow)),
        (2, message(version, template(version, BASIC), sequence=1)),
    )
    assert sizes(capture) == [2, 1000]


@both
def test_an_exporter_whose_port_keeps_changing_stays_one(version):
    messages = [
        message(version, data(BASIC, basic(1))),
        announce(version, (1, 4), [(34, 4)], [0, 10], sequence=1),
    ]
    messages += [whole(version, BASIC, basic(2), sequence=2)]
    messages += [
        message(version, data(BASIC, basic(3)), sequence=each) for each in range(3, 200) if each != 9
    ]
    found, reading = flushed(capture_of(*enumerate(messages, 1)))
    assert found == [10, 20] + [30] * 196
    assert reading.counts["sequence_gaps"] == 1
    assert len(list(reading.source.decoder.processes)) <= 64


def test_templates_may_come_from_a_port_of_their_own():
    flow, definition = (
        (2, message(9, data(BASIC, basic(7)), sequence=900)),
        (1, message(9, template(9, BASIC))),
    )
    assert flushed(capture_of(definition, flow))[0] == flushed(capture_of(flow, definition))[0] == [7]


def test_a_process_keeps_nothing_that_it_borrowed():
    capture = capture_of(
        (1, announce(9, (1, 4), [(34, 4)], [0, 10])),
        (1, message(9, template(9, SWAPPED, 257), sequence=1)),
        (2, message(9, data(BASIC, basic(1)), sequence=900)),
        (2, whole(9, BASIC, basic(2), sequence=901)),
    )
    assert sizes(capture) == [1, 2]


@both
def test_options_may_come_from_a_port_of_their_own(version):
    options = announce(version, (1 if version == 9 else 149, 4), [(34, 4)], [0, 500], domain=7)
    assert sizes(capture_of((1, options), (2, whole(version, BASIC, basic(3), sequence=9000)))) == [1500]


@pytest.mark.parametrize(
    ("version", "scope", "direction", "rate"),
    [(10, 14, 1, 64), (10, 14, None, 64), (10, 14, 0, 1), (9, 2, 1, 64), (9, 2, 0, 8), (9, 2, None, 8)],
)
def test_a_rate_belongs_to_the_interface_that_sampled(version, scope, direction, rate):
    fields, values = [*BASIC, (10, 4), (14, 4)], [*basic(1), 5, 6]
    if direction is not None:
        fields, values = [*fields, (61, 1)], [*values, direction]
    options = announce(version, (scope, 4), [(34, 4)], [5, 8], [6, 64])
    assert sizes(options, whole(version, fields, values)) == [rate]


@pytest.mark.parametrize(
    ("stated", "parameters", "rate", "notice"),
    [
        (0xD0070000, {}, 2000, "bytes reversed"),
        (0xD0070000, {"sampling_rate": 50}, 50, "bytes reversed"),
        (0xD0070101, {}, 1, "count as unsampled"),
        (0x00040000, {}, 0x00040000, "override_sampling_rate"),
        (0x00040000, {"override_sampling_rate": {"192.0.2.0/24": 1024}}, 1024, ""),
        (16, {"override_sampling_rate": 1}, 1, ""),
        (16, {"sampling_rate": 50}, 16, ""),
    ],
)
def test_a_doubtful_rate_gets_a_notice_and_can_be_overruled(stated, parameters, rate, notice):
    reading = Reading(Netflow(**parameters))
    assert reading.read(capture_of(whole(9, [*BASIC, (34, 4)], [*basic(1), stated])))["bytes"][0] == rate
    assert notice in reading.notices and ("rate" in reading.notices) == bool(notice)


@pytest.mark.parametrize(("clock", "dated"), [(5000, EPOCH), (EPOCH - 7200, EPOCH - 7200)])
def test_a_wrong_clock_gets_a_notice_and_one_that_was_never_set_gives_way(clock, dated):
    reading = Reading(Netflow())
    given = whole(10, [*BASIC, (150, 4), (151, 4)], [*basic(), clock - 4, clock], seconds=clock)
    frame = reading.read(capture_of(given))
    assert [frame[name].dt.epoch("s")[0] for name in ("time", "end")] == [dated - 4, dated]
    assert "The clock of exporter 192.0.2.1" in reading.notices


def test_a_withdrawal_that_came_by_udp_is_ignored():
    given = (
        message(10, template(10, BASIC)),
        message(10, template(10, [])),
        message(10, data(BASIC, basic(7))),
    )
    assert (sizes(capture_of(*given)), sizes(*given)) == ([7], [])


def test_an_uptime_that_steps_back_is_no_restart():
    later = message(9, data(BASIC, basic()), uptime=10**9 - 120_000, seconds=EPOCH + 16, sequence=17)
    frame, counts = read(whole(9, BASIC, basic(), uptime=10**9), later)
    assert (frame.height, "exporter_restarts" in counts) == (2, False)


def test_stray_bytes_are_passed_over_once_the_template_is_certain():
    def untidy(size):
        return message(9, data([*BASIC, (0, 9)], [*basic(size), b"\xee" * 9]))

    definition = message(9, template(9, BASIC))
    assert sizes(definition + untidy(1)[20:], untidy(2)) == [1, 2]
    assert sizes(definition, untidy(1)) == []
    assert sizes(definition, untidy(1), definition, untidy(2)) == [1, 2]
    found, reading = flushed(definition, untidy(1))
    assert (found, reading.counts["sets_with_stray_bytes"]) == ([1], 1)


def seen(direction, came=1, left=2, port=1234, size=1000, **header):
    fields = [*BASIC, (10, 4), (14, 4), (61, 1)]
    return whole(10, fields, [*basic(size, port=port), came, left, direction], **header)


@pytest.mark.parametrize(
    ("messages", "counted"),
    [
        ([seen(0), seen(1)], 1),
        ([seen(1, domain=1), seen(0, domain=2)], 1),
        ([seen(0, left=0), seen(1), seen(0, left=0), seen(1)], 2),
        ([seen(0, 0, 0), seen(0, 0, 0), seen(1, 0, 0), seen(1, 0, 0)], 2),
        ([seen(0), seen(1), seen(1, port=1), seen(0, port=2)], 2),
        ([seen(0), seen(1), seen(1, 3, 2, port=1)], 2),
        ([seen(0, 1, 2, port=1), seen(1, 2, 1, port=2)], 2),
        ([seen(0, port=1), seen(1, port=2)], 2),
        ([seen(0), seen(1), seen(1, seconds=EPOCH + 900)], 2),
    ],
    ids=[
        "in and out",
        "two line cards",
        "one interface unknown",
        "no interfaces",
        "sampled apart",
        "seen only going out",
        "one interface both ways",
        "no proof",
        "ingress turned off",
    ],
)
def test_traffic_exported_in_and_out_counts_once(messages, counted):
    frame, counts = read(*messages)
    assert (frame.height, counts.get("flows_exported_twice", 0)) == (counted, len(messages) - counted)


def test_like_traffic_that_came_in_elsewhere_is_not_the_same():
    assert sizes(seen(0), seen(1, came=3, left=4)) == [1000, 1000]


def test_records_without_addresses_are_matched_only_by_their_interfaces():
    fields = [(1, 4), (10, 4), (14, 4), (61, 1)]
    records = [1, 0, 0, 0], [2, 0, 0, 1], [3, 1, 2, 0], [4, 2, 1, 1], [5, 1, 2, 1]
    assert sizes(whole(9, fields, *records)) == [1, 2, 3, 4]


def test_each_flow_counts_once_in_any_order():
    dice = random.Random(0)
    flows = [(dice.randint(1, 2), dice.randint(3, 4), port, port + 1) for port in range(300)]
    messages = []
    for _ in range(3):
        messages += dice.sample([seen(way, *flow) for flow in flows for way in (0, 1)], 2 * len(flows))
    assert sorted(sizes(*messages)) == sorted([flow[3] for flow in flows] * 3)


@pytest.mark.parametrize(
    ("elements", "rate"),
    [
        ({307: 100, 308: 9900}, 100),
        ({396: 1, 397: 9}, 10),
        ({398: 2, 399: 8}, 5),
        ({34: 4, 396: 1, 397: 9}, 40),
    ],
)
def test_sampling_by_time_and_of_flows(elements, rate):
    fields, values = [(each, 4) for each in elements], list(elements.values())
    assert sizes(announce(10, (149, 4), fields, [1, *values]), whole(10, BASIC, basic(1))) == [rate]
    assert sizes(whole(10, BASIC + fields, basic(1) + values)) == [rate]


@pytest.mark.parametrize(
    ("elements", "expected"),
    [
        ({352: 1000, 2: 10}, [(10, 1000)] * 2),
        ({352: 1140, 1: 1000, 430: 10}, [(10, 1000)] * 2),
        ({417: 1000, 24: 10}, [(10, 1000)] * 2),
        ({401: 1000, 402: 10}, [(10, 1000)] * 2),
        ({353: 1000, 431: 10}, [(10, 1000)]),
        ({171: 1000, 172: 10}, [(10, 1000)]),
        ({224: 1000, 312: 1014}, [(1, 1000)] * 2),
    ],
)
def test_other_counters_and_totals(elements, expected):
    fields = [(8, 4), (152, 8), *((each, 4) for each in elements)]
    record = ["192.0.2.1", MS, *elements.values()]
    assert read(whole(10, fields, record, record))[0].select("packets", "bytes").rows() == expected


def test_a_record_may_stand_for_several_flows():
    rate = announce(10, (1, 4), [(34, 4)], [0, 10])
    frame, _ = read(
        whole(10, [*BASIC, (3, 4)], [*basic(), 7], [*basic(), 0]), rate, whole(10, BASIC, basic())
    )
    assert frame["flows"].to_list() == [7, 1, 1]


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (announce(10, (302, 4), [(331, 4), (332, 4)], [1, 0, 99]), "329 to 332"),
        (announce(10, (301, 4), [(302, 4), (302, 4)], [1, 1, 2]), "chains its selectors"),
        (announce(10, (301, 4), [(318, 8), (319, 8)], [1, 1000, 10]), "318 and 319"),
        (announce(10, (149, 4), [(167, 8)], [1, 5]), "164 to 168"),
        (whole(9, [*BASIC, (23, 4)], [*basic(), 77]), "23 and 24"),
        (whole(9, BASIC[:6], basic()[:6]), "no count of bytes"),
        (
            announce(9, (1, 4), [(48, 1), (50, 4)], [0, 1, 10], [0, 2, 20]) + whole(9, BASIC, basic()),
            "sampler",
        ),
    ],
    ids=range(7),
)
def test_what_is_not_applied_is_named(given, words):
    assert words in flushed(given)[1].notices


@pytest.mark.parametrize(
    ("version", "field", "wrap"),
    [(10, (315, VARIABLE), ethernet), (10, (313, VARIABLE), bytes), (9, (104, 64), ethernet)],
)
def test_quoted_packets_are_read(version, field, wrap):
    packets = [ipv4(udp(size=900)), ipv6(udp(size=900)), bytes(60)]
    records = [[7, wrap(each)[:64].ljust(64, b"\0")] for each in packets[:2]] + [[7, bytes(64)]]
    frame, counts = read(
        announce(version, (1, 4), [(34, 4)], [0, 10]), whole(version, [(10, 4), field], *records)
    )
    assert frame.select(*KEY, "in_interface").rows() == [
        ("192.0.2.1", "198.51.100.7", 1234, 53, 17, 10, 9280, 7),
        ("2001:db8::1", "2001:db8:0:1::", 1234, 53, 17, 10, 9480, 7),
    ]
    assert counts["non_ip_packets"] == 1


def test_a_capture_of_an_export_is_read_as_flows_and_any_other_as_packets(tmp_path):
    export, query = ipv4(carried(v5(3), to=7777)), ipv4(udp())
    refusal = ipv4(b"\x03\x03" + bytes(6) + export[:28], 1)
    for packets, size in (([export, refusal, export, refusal, query], 6000), ([export, query, query], 292)):
        (path := tmp_path / "capture").write_bytes(pcap(packets, 101))
        assert oddflow.features(path, bin="1h")["bytes"].to_list() == [size]
    as_packets = Reading(Pcap())
    assert as_packets.read(capture_of(v5(3))).height == 1
    assert "source.use=netflow" in as_packets.notices


def test_captured_datagrams_are_put_together_and_those_that_cannot_be_are_counted():
    large = carried(v5(30))
    over_ipv4 = [ipv4(large[800:], fragment=100), ipv4(large[:800], fragment=0x2000)]
    over_ipv6 = [
        ipv6(bytes([17, 0, *at.to_bytes(2), 0, 0, 0, 9]) + part, 44)
        for at, part in ((1, large[:800]), (800, large[800:]))
    ]
    lone, cut = ipv4(large[:800], fragment=0x2000, number=2), ipv4(large)
    frame, counts = read(pcap([*over_ipv4, *over_ipv6, lone, cut], 101, snap=1000))
    assert frame["exporter"].to_list() == ["192.0.2.1"] * 30 + ["2001:db8::1"] * 30
    assert counts == {"flows": 60, "datagrams_lacking_fragments": 1, "datagrams_cut_short": 1}
    assert read(capture_of(v5()), allow=("192.0.2.2",))[1] == {"datagrams_not_allowed": 1}


def test_datagrams_in_hexadecimal(tmp_path):
    (path := tmp_path / "payloads").write_text(f"{v5(2).hex()}\r\n\nzz\n{v5(1, 2).hex().upper()}")
    assert oddflow.features(path, bin="1h")["bytes"].to_list() == [3000]


def test_state_of_version_1_keeps_each_ports_templates_and_the_rate():
    def templates(*entries):
        return {"dict": [[key, {"tuple": [text, port]}] for key, text, port in entries]}

    session = {"address": "192.0.2.1", "version": 9, "domain": 0, "heard": 1.7e9, "boot": MS - 10**6}
    session |= {"uptime": 10**6, "expected": 3, "former": None, "inclusive": 0, "last_sequence": 2}
    session |= {"last_size": 1, "gaps": [], "rates": {"dict": [["domain", 10.0]]}}
    session["templates"] = templates((256 + (1 << 16), "flows 1:4 2:4", 1), (256, "flows 2:4 1:4", 2))
    decoder = {
        "sessions": [{"dict": [list(pair) for pair in session.items()]}],
        "long_flows": {"state": {"memory": None}, "version": 1},
    }
    reading = Reading(Netflow())
    restore(reading.source, {"state": {"decoder": {"state": decoder, "version": 1}}, "version": 1}, [])
    flow = message(9, data([(0, 4), (0, 4)], [5, 7]), sequence=3)
    assert reading.read(capture_of((1, flow), (2, flow)))["bytes"].to_list() == [50, 70]
    assert reading.counts == {"flows": 2}
