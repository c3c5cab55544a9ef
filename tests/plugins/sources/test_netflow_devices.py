"""Exports of real devices, flow by flow against tshark."""

import os
import shutil
import subprocess
from datetime import UTC, datetime
from xml.etree import ElementTree

import pytest

from oddflow_plugins.sources.netflow import Netflow
from tests.captures import Reading
from tests.exports import capture_of

DEVICES = {
    "ipfix.": 12,
    "ipfix_test_mikrotik": 46,
    "ipfix_test_openbsd": 26,
    "ipfix_test_yaf": 4,
    "netflow5.": 30,
    "netflow5_test_microtik": 30,
    "netflow9_test_0length": 10,
    "netflow9_test_cisco_asa": 14,
    "netflow9_test_cisco_asr9k": 21,
    "netflow9_test_fortigate": 1,
    "netflow9_test_paloalto": 8,
    "netflow9_test_softflowd": 7,
    "netflow9_test_ubnt": 16,
}
NUMBERS = {
    "src_port": "srcport",
    "dst_port": "dstport",
    "protocol": "protocol",
    "in_interface": "inputint",
    "out_interface": "outputint",
    "src_as": "srcas",
    "dst_as": "dstas",
}


def files_of(shared_data, device):
    return sorted((shared_data / "flows" / "netflow").glob(f"{device}*"))


def datagrams_in(path):
    """tshark reads one message from a datagram, and two of the files hold several."""
    rest = path.read_bytes()
    while rest:
        second = int.from_bytes(rest[2:4])
        size = {5: 24 + 48 * second, 9: len(rest), 10: second}[rest[1]]
        yield rest[:size]
        rest = rest[size:]


def shown(element):
    values = {}
    for field in element.iter("field"):
        values.setdefault(field.get("name").removeprefix("cflow."), []).append(field.get("show"))
    return values


def moment(text):
    whole, fraction = text.removesuffix(" UTC").split(".")
    return datetime.strptime(whole, "%b %d, %Y %H:%M:%S").replace(tzinfo=UTC).timestamp() + float(
        f".{fraction}"
    )


def times(flow, header, neighbours, boot):
    if "timeend" not in flow:
        end = flow.get("abstimeend") or flow["observation_time_milliseconds"]
        return moment(flow["abstimestart"][0]), moment(end[0])
    # tshark shows uptimes. They become times through the header's uptime, or the announced time of booting.
    # It mistakes a start at uptime 0 for the start of 1970.
    start, end = float(flow.get("timestart", [0])[0]), float(flow["timeend"][0])
    start -= 2**32 / 1000 * (start > end)
    exported = moment(header["timestamp"][0])
    if "sysuptime" in header:
        boot = exported - float(header["sysuptime"][0])
        # The FortiGate's flow would end a week after it was exported. It is moved back to its export.
        boot = exported - end if boot + end > exported + 86_400 else boot
    elif boot is None:  # MikroTik's IPFIX gives neither, so the last flow of a set ends at the export.
        boot = exported - max(float(each["timeend"][0]) for each in neighbours)
    return boot + start, boot + end


def by_tshark(paths, capture):
    datagrams = [each for path in paths for each in datagrams_in(path)]
    capture.write_bytes(capture_of(*datagrams))
    command = ["tshark", "-nr", capture, "-dudp.port==2055,cflow", "-Tpdml"]
    output = subprocess.run(command, capture_output=True, check=True, env=os.environ | {"TZ": "UTC"}).stdout
    boot = None
    for message in ElementTree.fromstring(output).iterfind("packet/proto[@name='cflow']"):
        header = shown(message)
        boot = moment(header["sys_init_time"][0]) if "sys_init_time" in header else boot
        flows = [
            shown(each)
            for each in message.iter("field")
            if each.find("*[@name='cflow.protocol']") is not None
        ]
        for flow in flows:
            row = {name: int(flow[field][0]) if field in flow else None for name, field in NUMBERS.items()}
            row["src_ip"], row["dst_ip"] = (
                (flow.get(f"{s}addr") or flow[f"{s}addrv6"])[0] for s in ("src", "dst")
            )
            span = times(flow, header, flows, boot)
            sizes = flow.get("octets") or flow["permanent_octets"]
            packets = flow.get("packets") or flow.get("permanent_packets") or [None]
            # YAF's biflows are one flow with two pairs of counters to tshark, and two records here.
            for size, count in zip(sizes, packets, strict=True):
                yield row | {"bytes": int(size), "packets": count and int(count)}, span
                row |= {"src_ip": row["dst_ip"], "dst_ip": row["src_ip"]}
                row |= {"src_port": row["dst_port"], "dst_port": row["src_port"]}


@pytest.mark.skipif(not shutil.which("tshark"), reason="tshark is not installed")
@pytest.mark.parametrize("device", DEVICES)
def test_flows_equal_tsharks(shared_data, device, tmp_path):
    paths = sorted(files_of(shared_data, device), key=lambda path: "tpl" not in path.name)
    rows, spans = zip(*by_tshark(paths, tmp_path / "export.pcap"), strict=True)
    frame = Reading(Netflow()).read(*paths)
    assert frame.drop("time", "end", "exporter", "tcp_flags", "fragment").to_dicts() == list(rows)
    for name, expected in zip(("time", "end"), zip(*spans, strict=True), strict=True):
        assert (frame[name].dt.epoch("us") / 1e6).to_list() == pytest.approx(expected, rel=0, abs=1e-5)


@pytest.mark.parametrize("device", DEVICES)
def test_templates_may_follow_their_data(shared_data, device):
    reading = Reading(Netflow())
    assert reading.read(*files_of(shared_data, device)).height == DEVICES[device]
    assert reading.counts.get("sets_ahead_of_template") == reading.counts.get("sets_decoded_late")
    assert "malformed_datagrams" not in reading.counts


def test_all_devices_in_one_run_are_not_read_with_each_others_templates(shared_data):
    apart = [Reading(Netflow()).read(*files_of(shared_data, device)).rows() for device in DEVICES]
    together = Reading(Netflow()).read(*files_of(shared_data, ""))
    assert together.rows() == [row for rows in apart for row in rows]
