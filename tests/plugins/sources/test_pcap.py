import gzip
import shutil
import struct
import subprocess
from decimal import Decimal

import pytest

import oddflow
from oddflow_plugins.sources.pcap import Pcap, containers
from tests.captures import (
    EPOCH,
    Reading,
    Trickle,
    block,
    ethernet,
    ethertype,
    interface,
    ipv4,
    ipv6,
    packet_block,
    pcap,
    section,
    udp,
)

needs_tshark = pytest.mark.skipif(not shutil.which("tshark"), reason="tshark is not installed")
COLUMNS = ("src_ip", "dst_ip", "src_port", "dst_port", "protocol", "bytes")
PACKETS = [ipv4(udp(size=2)), ipv6(udp(size=700))]
ROWS = [("192.0.2.1", "198.51.100.7", 1234, 53, 17, 30), ("2001:db8::1", "2001:db8:0:1::", 1234, 53, 17, 748)]


def ppp(packet):
    return b"\x00\x21" if packet[0] >> 4 == 4 else b"\x00\x57"


def nflog(packet, order="<"):
    attributes = [(1, b"\0\0\x03\0"), (10, b"drop\0"), (9, packet)]
    return bytes([2 if packet[0] >> 4 == 4 else 10, 0, 0, 7]) + b"".join(
        struct.pack(order + "HH", len(value) + 4, kind) + value + bytes(-len(value) % 4)
        for kind, value in attributes
    )


def tagged(tag):
    return 1, lambda p: ethernet(p, bytes.fromhex(tag) + ethertype(p))


def bridged(header):
    return 1, lambda p: ethernet(ethernet(p), bytes.fromhex(header))


def bsd_family(packet):
    return 2 if packet[0] >> 4 == 4 else 24


LINKS = {
    "ethernet": (1, ethernet),
    "vlan": (1, lambda p: ethernet(p, b"\x81\x00\x00\x05" + ethertype(p))),
    "q-in-q": (1, lambda p: ethernet(p, b"\x88\xa8\x00\x05\x81\x00\x00\x06" + ethertype(p))),
    "mpls": (1, lambda p: ethernet(p, b"\x88\x47\x00\x01\x00\x40\x00\x02\x01\x40")),
    "pppoe": (1, lambda p: ethernet(p, b"\x88\x64\x11\x00\x00\x01" + (len(p) + 2).to_bytes(2) + ppp(p))),
    "snap": (1, lambda p: ethernet(p, (len(p) + 8).to_bytes(2) + b"\xaa\xaa\x03\0\0\0" + ethertype(p))),
    "cooked": (113, lambda p: b"\0\0\0\x01\0\x06" + bytes(8) + ethertype(p) + p),
    "cooked-2": (276, lambda p: ethertype(p) + bytes(6) + b"\0\x01\0\x06" + bytes(8) + p),
    "raw": (101, lambda p: p),
    "loopback": (0, lambda p: struct.pack("<I", 2 if p[0] >> 4 == 4 else 30) + p),
    "ppp": (9, lambda p: b"\xff\x03" + ppp(p) + p),
    "hdlc": (104, lambda p: b"\x0f\x00" + ethertype(p) + p),
    "pseudowire": bridged("8847 00012040 00010140 00000000"),
    "802.1ah": bridged("88a8 0005 88e7 00000007"),
    "trill": bridged("22f3 0020 0001 0002"),
    "nsh": bridged("894f 0fc2 0203 000001ff"),
    "vn-tag": tagged("8926 00010002"),
    "802.1br": tagged("893f 000000010000"),
    "cisco-metadata": tagged("8909 010100010005"),
    "hsr": tagged("892f 00340001"),
    "mpls-over-ppp": (9, lambda p: b"\xff\x03\x02\x81\x00\x02\x01\x40" + p),
    "pppoe-alone": (51, lambda p: b"\x11\x00\x00\x01" + (len(p) + 2).to_bytes(2) + ppp(p) + p),
    "nflog": (239, nflog),
    "pflog": (117, lambda p: bytes([61, bsd_family(p)]) + bytes(62) + p),
    "enc": (109, lambda p: struct.pack("<I8x", bsd_family(p)) + p),
    "pktap": (258, lambda p: struct.pack("<III96x", 108, 1, 1) + ethernet(p)),
    "fddi": (10, lambda p: b"\x50" + b"\x02" * 12 + b"\xaa\xaa\x03\0\0\0" + ethertype(p) + p),
    "atm": (100, lambda p: b"\xaa\xaa\x03\0\0\0" + ethertype(p) + p),
    "frame-relay": (107, lambda p: b"\x18\x61\x03" + (b"\xcc" if p[0] >> 4 == 4 else b"\x8e") + p),
    "cisco-frame-relay": (107, lambda p: b"\x18\x61" + ethertype(p) + p),
    "juniper": (178, lambda p: b"MGC\x80\0\x03\x03\x01\x01" + ethernet(p)),
}
# tshark does not open these, or only when it is told to.
OTHER_LINKS = {
    "pseudowire-without-control-word": bridged("8847 00010140"),
    "pseudowire-that-looks-like-ip": (
        1,
        lambda p: ethernet(b"\x44" + ethernet(p)[1:], b"\x88\x47\0\1\1\x40"),
    ),
    "macsec": tagged("88e5 2000 00000001 0202020202020001"),
    "big-endian-nflog": (239, lambda p: nflog(p, ">")),
    "mpls-alone": (219, lambda p: b"\x00\x02\x01\x40" + p),
}


def rows(capture, *columns):
    return Reading(Pcap()).read(capture).select(columns or COLUMNS).rows()


def microseconds(capture):
    return Reading(Pcap()).read(capture)["time"].dt.epoch("us").to_list()


def by_tshark(path):
    """Each IP packet's time and `COLUMNS`. The ports that an ICMP error quotes are not its own."""
    names = "frame.time_epoch ip.src ip.dst ip.proto ip.len ipv6.src ipv6.dst ipv6.nxt ipv6.plen"
    names += " tcp.srcport tcp.dstport udp.srcport udp.dstport"
    command = ["tshark", "-nr", path, "-Tfields", "-Eoccurrence=f", *(f"-e{name}" for name in names.split())]
    for line in subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines():
        time, *cells = line.split("\t")
        src, dst, protocol, size = cells[:4] if cells[0] else cells[4:8]
        if src:
            ports = {"6": map(int, cells[8:10]), "17": map(int, cells[10:])}.get(protocol, (None, None))
            yield int(Decimal(time) * 10**6), src, dst, *ports, int(protocol), int(size) + 40 * (not cells[0])


def with_times(path):
    return [(time, *row) for time, row in zip(microseconds(path), rows(path), strict=True)]


@pytest.mark.parametrize(
    ("name", "packets", "size"),
    [("example.pcap", 4631, 3_673_597), ("example2.pcap", 4699, 2_785_721), ("tls2.pcapng", 7451, 2_630_315)],
)
def test_real_captures_equal_tshark(shared_data, name, packets, size):
    path = shared_data / "packets" / name
    assert Reading(Pcap()).read(path).select("packets", "bytes").sum().row(0) == (packets, size)
    if not shutil.which("tshark"):
        pytest.skip("tshark is not installed, so only the totals were compared")
    assert with_times(path) == list(by_tshark(path))


@pytest.mark.parametrize("name", LINKS | OTHER_LINKS)
def test_links(name):
    link, wrap = (LINKS | OTHER_LINKS)[name]
    assert rows(pcap(map(wrap, PACKETS), link, snap=192)) == ROWS


@needs_tshark
def test_tshark_reads_the_same_from_every_link_and_clock(tmp_path):
    clocks = [(None, 10**6), (9, 10**9), (3, 1000), (0x80 | 20, 2**20)]
    capture = section()
    for number, (link, wrap) in enumerate(LINKS.values()):
        resolution, ticks = clocks[number % len(clocks)]
        capture += interface(link, resolution)
        capture += b"".join(packet_block(wrap(each), EPOCH * ticks + 777, number) for each in PACKETS)
    (path := tmp_path / "links.pcapng").write_bytes(capture)
    assert with_times(path) == list(by_tshark(path))
    assert rows(path) == ROWS * len(LINKS)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(("magic", "fraction"), [(0xA1B2C3D4, 250), (0xA1B23C4D, 250_999), (0xA1B2CD34, 250)])
def test_byte_orders_and_resolutions(order, magic, fraction):
    capture = pcap(map(ethernet, PACKETS), 1 | 0x24 << 24, order, magic, fraction=fraction)
    assert rows(capture) == ROWS
    assert microseconds(capture) == [EPOCH * 10**6 + 250, (EPOCH + 1) * 10**6 + 250]


def two_sections():
    return b"".join(
        [
            section(">") + interface(101, 9, order=">") + interface(1, 12, EPOCH, ">"),
            packet_block(PACKETS[0], EPOCH * 10**9 + 1999, 0, ">"),
            block(5, bytes(12), ">"),
            packet_block(ethernet(PACKETS[1]), 25 * 10**11, 1, ">", old=True),
            section() + interface(1, 0x80 | 10),
            packet_block(ethernet(PACKETS[0]), EPOCH * 1024 + 256),
        ]
    )


def test_each_section_has_its_own_order_and_each_interface_its_own_clock():
    assert rows(two_sections()) == [*ROWS, ROWS[0]]
    assert [time - EPOCH * 10**6 for time in microseconds(two_sections())] == [1, 2_500_000, 250_000]


@pytest.mark.parametrize("capture", [two_sections(), pcap(PACKETS * 3, 101)], ids=["pcapng", "pcap"])
def test_gzip_a_slow_pipe_and_small_batches_change_nothing(capture, monkeypatch):
    expected = with_times(capture)
    assert with_times(gzip.compress(capture)) == expected
    assert rows(oddflow.Input("pipe", stream=Trickle(capture), live=True)) == [row[1:] for row in expected]
    monkeypatch.setattr(containers, "_BATCH_PACKETS", 2)
    assert max(map(len, Reading(Pcap()).batches(capture))) == 2
    assert with_times(capture) == expected


def test_fragments_take_the_ports_of_their_first():
    def fragment(offset, number, payload):
        return ipv6(b"\x2c" + bytes(7) + struct.pack(">BxHI", 17, offset, number) + payload, 0)

    packets = [
        ipv4(udp(size=8), fragment=0x2000),
        ipv4(b"\xee" * 10, fragment=2),
        ipv4(b"\xee" * 10, fragment=2, number=2),
        fragment(1, 9, udp(size=8)),
        fragment(16, 9, b"\xee" * 10),
        fragment(16, 8, b"\xee" * 10),
    ]
    found = rows(pcap(packets, 101), "dst_port", "protocol", "bytes")
    assert found == [(53, 17, 36), (53, 17, 30), (None, 17, 30), (53, 17, 72), (53, 17, 66), (None, 17, 66)]


def test_options_offload_and_protocols_without_ports():
    packets = [
        ipv4(udp(), options=b"\x01" * 8),
        ipv4(udp(size=9000), 6, length=0),
        ipv4(b"\x08\x00\xab\xcd" * 2, 1),
        ipv4(b"", 17),  # What follows it is Ethernet's padding.
    ]
    found = rows(pcap(map(ethernet, packets), snap=96), "src_port", "bytes")
    assert found == [(1234, 56), (1234, 9028), (None, 28), (None, 20)]


def test_a_snap_length_costs_only_the_fields_that_it_cuts():
    for snap in range(1, 60):
        reading = Reading(Pcap())
        frame = reading.read(pcap([ethernet(PACKETS[0])] * 2, snap=snap))
        if snap < 18:
            assert (frame.height, reading.counts) == (0, {"packets_cut_before_ip": 2})
        else:
            needs = (30, 34, 38, 38, 24, 18)
            expected = tuple(
                value if snap >= need else None for value, need in zip(ROWS[0], needs, strict=True)
            )
            assert frame.select(COLUMNS).rows() == [expected] * 2


def test_what_is_skipped_is_counted():
    good = ethernet(PACKETS[0])
    frames = [good, ethernet(bytes(28), b"\x08\x06"), ethernet(b"\x41" + PACKETS[0][1:])]
    capture = section() + interface() + interface(127) + b"".join(map(packet_block, frames))
    capture += packet_block(good, number=1) + block(3, struct.pack("<I", 60) + good)
    reading = Reading(Pcap())
    assert reading.read(capture + packet_block(good, 2**64 - 1)).height == 1
    assert reading.counts == {
        "non_ip_packets": 1,
        "malformed_packets": 1,
        "packets_of_unknown_links": 1,
        "packets_without_time": 2,
    }
    assert "link type 127" in reading.notices


@pytest.mark.parametrize(
    "capture", [two_sections(), pcap([*PACKETS, PACKETS[0]], 101)], ids=["pcapng", "pcap"]
)
@pytest.mark.parametrize("cut", [1, 20, 40])
def test_a_truncated_capture_gives_its_whole_packets(capture, cut):
    reading = Reading(Pcap())
    assert reading.read(capture[:-cut]).select(COLUMNS).rows() == ROWS
    assert reading.counts == {"truncated_captures": 1}
    assert "cut short" in reading.notices


@pytest.mark.parametrize(
    ("capture", "complaint"),
    [
        (pcap([]) + b"\xff" * 40, "damaged at byte 24"),
        (section() + packet_block(PACKETS[0]), "damaged at byte 28"),
        (section() + interface()[:-4] + bytes(4), "damaged at byte 28"),
        (pcap(PACKETS, 127), "link type 127"),
        (pcap([])[:10], "too short"),
        (b"time,bytes\n" * 9, "neither pcap nor pcapng"),
    ],
    ids=range(6),
)
def test_errors_name_the_input_and_the_cause(capture, complaint):
    with pytest.raises(oddflow.InputError, match=f"given: .*{complaint}"):
        rows(capture)


def test_a_capture_is_recognised_by_its_content(tmp_path):
    (path := tmp_path / "traffic.csv").write_bytes(gzip.compress(pcap(PACKETS, 101)))
    table = oddflow.features(path, bin="1m")
    assert (list(table["packets"]), list(table["bytes"])) == ([2], [778])


def test_tcp_flags_and_fragments():
    syn_with_ecn = struct.pack(">HH8xBB6x", 1234, 80, 0x50, 0xC2)
    packets = [
        ipv4(syn_with_ecn, 6),
        ipv6(syn_with_ecn, 6),
        ipv4(syn_with_ecn[:13], 6),
        ipv4(syn_with_ecn, 6, fragment=0x2000),
        ipv4(syn_with_ecn, 6, fragment=3),
        ipv4(udp(), fragment=0x4000),
    ]
    found = rows(pcap(packets, 101), "tcp_flags", "fragment")
    assert found == [(2, False), (2, False), (None, False), (2, True), (None, True), (None, False)]


INSIDE = ipv6(udp(5000, 123, 300))
FRAME = ethernet(INSIDE)


def gre(header, content):
    return ipv4(bytes.fromhex(header) + content, 47)


def over_udp(port, header, content):
    content = bytes.fromhex(header) + content
    return ipv4(udp(9, port, len(content))[:8] + content)


MIRRORS = [
    gre("000088be", FRAME),
    gre("100088be 00000007 10010001 00000000", FRAME),
    gre("100022eb 00000007 20010001 00000000 00000000", FRAME),
    gre("100022eb 00000007 20010001 00000000 00000001 0c000000 00000000", FRAME),
    over_udp(37008, "01000001 01", FRAME),
]
TUNNELS = [
    gre("a00086dd 00000000 00000005", INSIDE),
    gre("00006558", FRAME),
    ipv4(INSIDE, 41),
    over_udp(4789, "08000000 00000100", FRAME),
    over_udp(6081, "01006558 00000100 01020300", FRAME),
    gre("000088be", ethernet(over_udp(4789, "08000000 00000100", FRAME))),
]


def test_mirrors_are_unwrapped_and_tunnels_on_request():
    def seen(packets, **parameters):
        reading = Reading(Pcap(**parameters))
        frame = reading.read(pcap(packets, 101, snap=200))
        return frame.select("src_ip", "dst_port", "bytes").rows(), "open_tunnels" in reading.notices

    inside = ("2001:db8::1", 123, len(INSIDE))
    assert seen(MIRRORS) == ([inside] * 5, False)
    assert seen(TUNNELS, open_tunnels=True) == ([inside] * 6, False)
    rows, told = seen(TUNNELS)
    assert ({row[0] for row in rows}, told) == ({"192.0.2.1"}, True)
    whole = MIRRORS[1][20:]
    assert seen([ipv4(whole[:160], 47, fragment=0x2000), ipv4(whole[160:], 47, fragment=20)])[0] == [inside]


@pytest.mark.skipif(not shutil.which("tshark"), reason="tshark is not installed")
def test_tshark_finds_the_same_packet_in_mirrors_and_tunnels(tmp_path):
    (path := tmp_path / "a.pcap").write_bytes(pcap(MIRRORS + TUNNELS, 101))
    command = ["tshark", "-nr", path, "-Tfields", "-eipv6.src", "-eipv6.plen"]
    shown = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert shown.splitlines() == [f"2001:db8::1\t{len(INSIDE) - 40}"] * 11
