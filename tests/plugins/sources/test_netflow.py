import gzip
import struct

import pytest

import oddflow
from oddflow._core.contract.stateful import restore, snapshot
from oddflow_plugins.sources.netflow import Netflow, holding
from tests.captures import EPOCH, Reading, Trickle
from tests.exports import BASIC, VARIABLE, a_set, basic, data, message, options_template, template, v5, whole

both = pytest.mark.parametrize("version", [9, 10])
KEY = ("src_ip", "dst_ip", "src_port", "dst_port", "protocol", "packets", "bytes")
MS = EPOCH * 1000


def read(*messages, **parameters):
    reading = Reading(Netflow(**parameters))
    return reading.read(b"".join(messages)), reading.counts


def sizes(*messages, **parameters):
    return [row["bytes"] for row in read(*messages, **parameters)[0].to_dicts()]


def spans(*messages):
    """Starts and ends, in seconds after EPOCH."""
    frame, _ = read(*messages)
    times = (frame[name].dt.epoch("us") for name in ("time", "end"))
    return [tuple((time - EPOCH * 10**6) / 1e6 for time in pair) for pair in zip(*times, strict=True)]


def test_version_5():
    frame, _ = read(v5(sampling=0x4000 | 100))
    assert frame.select(*KEY, "in_interface", "out_interface").rows() == [(*basic(100_000, 200), 3, 4)]
    assert spans(v5()) == [(-10, -5)]


def test_variable_enterprise_reduced_and_empty_fields():
    fields = [(1, 4, 9), (82, VARIABLE), (27, 16), (0, 0), (8, 4), (1, 3), (7, VARIABLE, 9), (11, 2)]
    records = [
        [7, b"x" * 300, "2001:db8::1", b"", "0.0.0.0", 70_000, b"", 80],
        [7, b"", "::", b"", "192.0.2.1", 5, b"abc", 443],
    ]
    frame, _ = read(message(10, template(10, fields), data(fields, *records, padding=3)))
    assert frame.select(KEY).rows() == [
        ("2001:db8::1", None, None, 80, None, None, 70_000),
        ("192.0.2.1", None, None, 443, None, None, 5),
    ]


def ntp(seconds):
    return int((EPOCH + 2_208_988_800) * 2**32 + int(seconds * 2**32))


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        ({150: EPOCH - 9, 151: EPOCH - 2}, (-9, -2)),
        ({152: MS - 9500, 153: MS - 250, 22: 1, 21: 2}, (-9.5, -0.25)),
        ({154: ntp(-9.5), 155: ntp(-0.25)}, (-9.5, -0.25)),
        ({156: ntp(-9.5), 157: ntp(-0.25)}, (-9.5, -0.25)),
        ({158: 9_500_000, 159: 250_000}, (-9.5, -0.25)),
        ({152: MS - 9000, 161: 4000}, (-9, -5)),
        ({153: MS - 1000, 162: 500_000}, (-1.5, -1)),
        ({152: MS - 9000, 323: MS - 1000}, (-9, -1)),
        ({160: MS - 60_000, 22: 10_000, 21: 20_000}, (-50, -40)),
        ({160: MS - 2**32 - 60_000, 22: 2**32 - 1000, 21: 20_000}, (-61, -40)),
        ({22: 10_000, 21: 20_000}, (-10, 0)),
        ({152: 0, 153: 0}, (0, 0)),
        ({152: MS, 153: MS - 1000}, (-1, -1)),
        ({152: MS - 1000, 153: 2**62}, (0, 0)),
        ({}, (0, 0)),
    ],
)
def test_ways_of_giving_times(times, expected):
    fields = BASIC + [(element, 8) for element in times]
    assert spans(whole(10, fields, basic() + list(times.values()))) == [expected]


def test_uptime_wraps():
    fields = [*BASIC, (22, 4), (21, 4)]
    records = [*basic(), 2**32 - 3000, 1000], [*basic(), 2**32 - 3000, 2**32 - 1000]
    assert spans(whole(9, fields, *records, uptime=2000)) == [(-5, -1), (-5, -3)]
    assert spans(v5(uptime=2000, first=2**32 - 3000, last=1000)) == [(-5, -1)]


def test_the_time_of_booting_comes_from_options_and_goes_with_a_restart():
    fields, options = [*BASIC, (22, 4), (21, 4)], [(143, 4), (160, 8)]
    boot = options_template(10, options[:1], options[1:]) + data(options, [1, MS - 60_000], number=300)
    flow = [*basic(), 1000, 2000]
    messages = (
        message(10, boot, sequence=5000),
        whole(10, fields, flow, sequence=5001),
        whole(10, fields, flow),
    )
    assert spans(*messages) == [(-59, -58), (-1, 0)]


@pytest.mark.parametrize(
    ("version", "counters"),
    [(10, [(2, 4), (1, 4), (2, 4, 29305), (1, 4, 29305)]), (9, [(298, 4), (231, 4), (299, 4), (232, 4)])],
)
def test_a_biflow_is_a_record_for_each_direction_that_had_traffic(version, counters):
    key = basic()[:5]
    frame, _ = read(whole(version, BASIC[:5] + counters, [*key, 1, 60, 3, 900], [*key, 1, 70, 0, 0]))
    back = ("198.51.100.7", "192.0.2.1", 53, 1234, 17, 3, 900)
    assert frame.select(KEY).rows() == [(*key, 1, 60), back, (*key, 1, 70)]


def test_deltas_are_preferred_and_outgoing_counters_are_not_added():
    assert sizes(whole(9, [(85, 8), (23, 4), *BASIC], [9999, 1000, *basic()])) == [1000]
    assert sizes(whole(9, [(8, 4), (23, 4)], ["192.0.2.1", 700])) == [700]


def running_total(total, start, end):
    fields = [*BASIC[:5], (86, 8), (85, 8), (152, 8), (153, 8)]
    return whole(10, fields, [*basic()[:5], total // 100, total, MS + 1000 * start, MS + 1000 * end])


def test_running_totals_become_increases():
    messages = [running_total(*each) for each in [(500, 0, 10), (800, 0, 20), (800, 0, 20), (900, 30, 40)]]
    assert read(*messages)[0].select("packets", "bytes").rows() == [(5, 500), (3, 300), (9, 900)]
    assert spans(*messages) == [(0, 10), (10, 20), (30, 40)]


def test_a_firewalls_updates_cover_the_time_since_the_last():
    fields = [(148, 4), (8, 4), (233, 1), (231, 4), (152, 8), (323, 8)]
    events = [(5, 100, 60), (5, 100, 120), (5, 30, 130), (2, 30, 130)]
    given = whole(9, fields, *([7, "192.0.2.1", kind, size, MS, MS + 1000 * at] for kind, size, at in events))
    assert sizes(given) == [100, 100, 30]
    assert spans(given) == [(0, 60), (60, 120), (120, 130)]
    assert read(given)[1]["repeated_flows"] == 1


def announce(version, scope, fields, *records, **header):
    sets = options_template(version, [scope], fields), data([scope, *fields], *records, number=300)
    return message(version, *sets, **header)


@pytest.mark.parametrize(
    ("version", "scope", "fields", "records", "naming"),
    [
        (9, (1, 4), [(48, 2), (50, 4)], [[0, 1, 2000], [0, 2, 4000]], 48),
        (9, (2, 4), [(34, 4)], [[1, 2000], [2, 4000]], 10),
        (10, (302, 8), [(305, 4), (306, 4)], [[1, 1, 1999], [2, 2, 7998]], 302),
        (10, (302, 4), [(309, 4), (310, 4)], [[1, 1, 2000], [2, 2, 8000]], 302),
        (10, (302, 4), [(311, 8)], [[1, struct.pack(">d", 1 / 2000)], [2, struct.pack(">d", 1 / 4000)]], 302),
        (10, (10, 4), [(34, 4)], [[1, 2000], [2, 4000]], 10),
    ],
)
def test_one_exporter_has_two_rates_at_once(version, scope, fields, records, naming):
    flows = whole(version, [*BASIC, (naming, 2)], *([*basic(1, 3), each] for each in (2, 1, 3, 2)))
    frame, counts = read(announce(version, scope, fields, *records), flows)
    assert frame.select("packets", "bytes").rows() == [(12_000, 4000), (6000, 2000), (3, 1), (12_000, 4000)]
    assert counts.get("flows_with_unknown_sampling", 0) == (naming != 10)


def test_a_rate_holds_in_its_domain_from_its_announcement():
    def rate(interval):
        return announce(9, (1, 4), [(34, 4)], [0, interval])

    flow, elsewhere = whole(9, BASIC, basic(1)), whole(9, BASIC, basic(1), domain=1)
    own = whole(9, [*BASIC, (34, 4)], [*basic(1), 7], [*basic(1), 0])
    messages = flow, rate(10), flow, elsewhere, rate(20), flow, own
    assert sizes(*messages) == [1, 10, 1, 20, 7, 20]
    assert sizes(*messages, sampling_rate=5) == [5, 10, 5, 20, 7, 20]


def test_samplers_that_flows_do_not_name_or_that_another_domain_announced():
    table = announce(9, (1, 4), [(48, 1), (50, 4)], [0, 4, 100])
    named = whole(9, [*BASIC, (48, 1)], [*basic(1), 4], [*basic(1), 0], domain=256)
    assert sizes(table, whole(9, BASIC, basic(1)), named) == [100, 100, 1]


@both
def test_templates_are_per_domain_and_can_be_replaced(version):
    swapped = [*BASIC[:5], (1, 4), (2, 4)]
    flow = data(BASIC, basic(1000, 2))
    assert sizes(
        message(version, template(version, BASIC), domain=1),
        message(version, template(version, swapped), domain=2),
        message(version, flow, domain=2),
        message(version, flow, template(version, swapped), flow, domain=1),
    ) == [2, 1000, 2]


@pytest.mark.parametrize("number", [256, 2])
def test_withdrawal(number):
    withdrawal = a_set(2, struct.pack(">HH", number, 0))
    frame, counts = read(whole(10, BASIC, basic()), message(10, withdrawal, data(BASIC, basic()), sequence=1))
    assert (frame.height, counts["sets_ahead_of_template"]) == (1, 1)


@both
def test_data_waits_for_a_template_in_a_later_input_even_across_a_restore(version):
    first = Reading(Netflow())
    assert first.read(message(version, data(BASIC, basic(1)), data(BASIC, basic(2)))).is_empty()
    assert "template 256" in first.notices
    second = Reading(Netflow())
    restore(second.source, *snapshot(first.source))
    frame = second.read(message(version, template(version, BASIC), seconds=EPOCH + 99))
    assert frame["bytes"].to_list() == [1, 2]
    assert frame["end"].dt.epoch("s").to_list() == [EPOCH] * 2
    assert second.counts["sets_decoded_late"] == 2


def test_data_that_cannot_belong_to_the_known_template_waits_for_another():
    longer = [(6, 1), (27, 16), *BASIC[2:], (62, 16)]
    flow = message(10, data(longer, [1, "2001:db8::1", *basic(77)[2:], "2001:db8::1:1"]))
    assert sizes(message(10, template(10, [*BASIC, (82, 12)])), flow, message(10, template(10, longer))) == [
        77
    ]


def test_a_restart_forgets_templates_but_a_wrap_or_a_late_datagram_does_not():
    def after(before, uptime, seconds):
        later = message(9, data(BASIC, basic()), uptime=uptime, seconds=EPOCH + seconds, sequence=1)
        frame, counts = read(whole(9, BASIC, basic(), uptime=before), later)
        return frame.height, counts.get("exporter_restarts", 0)

    assert after(10**7, 5000, 200) == (1, 1)
    assert after(2**32 - 1000, 1000, 2) == (2, 0)
    assert after(10**7, 10**7 - 90_000, -90) == (2, 0)
    assert after(10**7, 10**7 + 1000, 9000) == (2, 0)


def ipfix(sequence, flows):
    return whole(10, BASIC, *[basic()] * flows, sequence=sequence)


def v9s(*sequences):
    return [whole(9, BASIC, basic(), sequence=each) for each in sequences]


@pytest.mark.parametrize(
    ("messages", "expected"),
    [
        ([v5(3, 10), v5(2, 13), v5(1, 7, engine=1), v5(1, 45)], {"sequence_gaps": 1, "lost_flows": 30}),
        (v9s(2**32 - 2, 2**32 - 1, 0, 3), {"sequence_gaps": 1, "lost_datagrams": 2}),
        (v9s(1, 3, 2, 4), {"sequence_gaps": 1, "reordered_datagrams": 1}),
        (v9s(1, 2, 3, 1, 4), {"sequence_resets": 1}),
        (v9s(3 * 2**30, 0, 1), {"sequence_resets": 1}),
        ([ipfix(0, 3), ipfix(3, 2), ipfix(12, 1), ipfix(13, 4)], {"sequence_gaps": 1, "lost_flows": 7}),
        ([ipfix(3, 3), ipfix(5, 2), ipfix(9, 4), ipfix(17, 1)], {"sequence_gaps": 1, "lost_flows": 7}),
        ([ipfix(0, 1), ipfix(1, 2), ipfix(8, 7), ipfix(15, 1)], {"sequence_gaps": 1, "lost_flows": 5}),
        ([announce(10, (1, 4), [(34, 4)], [0, 1]), ipfix(1, 2), ipfix(3, 1)], {}),
    ],
    ids=["v5", "wrap", "late", "twice", "reset", "ipfix", "inclusive", "lookalike", "options"],
)
def test_sequence_numbers(messages, expected):
    counts = read(*messages)[1]
    del counts["flows"]
    assert counts == expected


def test_caps(monkeypatch):
    frame, counts = read(*(whole(10, BASIC, basic(), domain=each) for each in range(5)), max_exporters=3)
    assert (frame.height, counts["datagrams_over_max_exporters"]) == (3, 2)

    numbers = range(256, 261)
    sets = [template(10, BASIC, each) for each in numbers] + [
        data(BASIC, basic(n), number=n) for n in numbers
    ]
    frame, counts = read(message(10, *sets), max_templates=2)
    assert (frame["bytes"].to_list(), counts["templates_over_max_templates"]) == ([259, 260], 3)

    monkeypatch.setattr(holding, "_MOST_BYTES", 1100)
    frame, counts = read(message(10, *(data(BASIC, basic(each)) for each in range(5)), template(10, BASIC)))
    assert (frame["bytes"].to_list(), counts["sets_without_template"]) == ([3, 4], 3)


def mixture():
    return [
        v5(2),
        announce(9, (1, 4), [(34, 4)], [0, 10]),
        whole(9, BASIC, basic(), sequence=1) + bytes(8),
        message(9, data(BASIC, basic(7), padding=3), sequence=5),
        running_total(500, 0, 10),
        running_total(800, 0, 20),
    ]


def test_gzip_a_slow_pipe_and_a_restore_at_any_point_change_nothing():
    messages = mixture()
    expected, counts = read(*messages)
    assert expected["bytes"].to_list() == [1000, 1000, 10_000, 70, 500, 300]
    assert read(gzip.compress(b"".join(messages)))[0].equals(expected)
    pipe = oddflow.Input("pipe", stream=Trickle(b"".join(messages)), live=True)
    assert Reading(Netflow()).read(pipe).equals(expected)
    for cut in range(1, len(messages)):
        first, second = Reading(Netflow()), Reading(Netflow())
        rows = first.read(*messages[:cut]).rows()
        restore(second.source, *snapshot(first.source))
        assert rows + second.read(*messages[cut:]).rows() == expected.rows()
        assert dict(first.journal.counts + second.journal.counts) == {
            ("source", k): v for k, v in counts.items()
        }


def test_batches_are_bounded():
    lengths = list(map(len, Reading(Netflow()).batches(v5(30) * 5000)))
    assert sum(lengths) == 150_000
    assert max(lengths) < 70_000


def test_damage_in_a_file():
    bad_template = message(10, data(BASIC, basic(2)), a_set(2, struct.pack(">HHHH", 257, 9, 8, 4)))
    reading = Reading(Netflow())
    assert reading.read(whole(10, BASIC, basic(1)) + bad_template + v5(2)[:-1])["bytes"].to_list() == [1]
    assert reading.counts["malformed_datagrams"] == 2
    assert "cut short" in reading.notices
    with pytest.raises(oddflow.InputError, match=r"given: .* at byte 72"):
        read(v5(), b"junk", v5(30) * 50)


@pytest.mark.parametrize("parameters", [{"allow": ("router",)}, {"sampling_rate": {"192.0.2.1": 0.01}}])
def test_bad_parameters_are_named(parameters):
    with pytest.raises(ValueError, match=next(iter(parameters))):
        Netflow(**parameters)


@pytest.mark.parametrize("given", [v5(), whole(9, BASIC, basic()), whole(10, BASIC, basic())], ids=[5, 9, 10])
def test_a_file_is_recognised_by_its_content(given, tmp_path):
    (path := tmp_path / "export").write_bytes(given)
    assert list(oddflow.features(path, bin="1h")["bytes"]) == [1000]


def test_tcp_flags_belong_to_tcp_and_to_one_direction():
    fields = [(4, 1), (1, 4), (1, 4, 29305), (6, 2), (6, 1, 29305)]
    frame, _ = read(whole(10, fields, [6, 60, 40, 0x50C2, 20], [17, 60, 0, 16, 0]), whole(9, BASIC, basic()))
    assert frame["tcp_flags"].to_list() == [2, 20, None, None]


def test_fragments_are_stated_or_have_no_ports():
    fields = [(4, 1), (7, 2), (11, 2), (88, 2), (197, 1), (1, 4)]
    flows = [[17, 1, 2, 0, 0x40], [17, 1, 2, 0, 0x20], [1, 0, 0, 185, 0], [17, 0, 0, 0, 0], [1, 0, 0, 0, 0]]
    frame, _ = read(whole(10, fields, *([*each, 60] for each in flows)), whole(9, [(1, 4)], [60]))
    assert frame["fragment"].to_list() == [False, True, True, True, False, None]
