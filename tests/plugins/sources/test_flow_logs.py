"""The logs of products, laid out as their manuals show, with made-up values."""

import itertools
import json
import shutil
import subprocess
import sys
from datetime import timedelta

import pytest

import oddflow
from oddflow._core.contract.messages import Journal
from oddflow._input.binning.binner import Binner
from oddflow._service.arrivals import files_under
from oddflow_plugins.formats import json_items
from oddflow_plugins.sources.nfcapd import Nfcapd
from tests.plugins.sources.test_flows import CORE, HEADER, LINE, ONE, START, ZEEK, read, source_of, text

SECONDS = 1714557600
SOURCE, TARGET = ONE[2:4]
BEGAN, ENDED, LOGGED = "2024-05-01T10:00:00Z", "2024-05-01T10:00:02.5Z", "2024-05-01T10:07:00Z"

EVE = {"timestamp": LOGGED, "flow_id": 7, "src_ip": SOURCE, "src_port": 40000, "dest_ip": TARGET}
EVE |= {"dest_port": 443, "proto": "TCP"}
COUNTS = {"pkts_toserver": 5, "pkts_toclient": 7, "bytes_toserver": 400, "bytes_toclient": 3000}
EVE_FLOW = EVE | {"event_type": "flow", "flow": COUNTS | {"start": BEGAN, "end": ENDED}}
EVE_NETFLOW = EVE | {"event_type": "netflow"}
EVE_NETFLOW["netflow"] = {"pkts": 12, "bytes": 3400, "start": BEGAN, "end": ENDED}
EVE_OTHERS = [
    {"timestamp": LOGGED, "event_type": "stats", "stats": {"uptime": 8}},
    EVE | {"event_type": "alert", "flow": COUNTS | {"start": BEGAN}},
]
ECS = {
    "@timestamp": LOGGED,
    "source": {"ip": SOURCE, "port": 40000, "bytes": 400, "packets": 5},
    "destination": {"ip": TARGET, "port": 443, "bytes": 3000, "packets": 7},
    "event": {"start": BEGAN, "end": ENDED},
    "network": {"transport": "tcp", "protocol": "tls", "bytes": 3400},
}


def gcp(reporter="SRC"):
    connection = {"src_ip": SOURCE, "dest_ip": TARGET, "src_port": 40000, "dest_port": 443, "protocol": 6}
    payload = {"bytes_sent": "3400", "packets_sent": "12", "start_time": BEGAN, "end_time": ENDED}
    return {"jsonPayload": payload | {"connection": connection, "reporter": reporter}, "timestamp": LOGGED}


def json_lines(*records):
    return "".join(json.dumps(record) + "\n" for record in records)


LOGS = {
    "suricata": json_lines(*EVE_OTHERS, EVE_NETFLOW, EVE_FLOW),
    "suricata's netflow": json_lines(*EVE_OTHERS, EVE_NETFLOW),
    "ecs": json_lines(ECS),
    "ecs, end and duration": json_lines(ECS | {"event": {"end": ENDED, "duration": 2_500_000_000}}),
    "packetbeat": json_lines(ECS | {"flow": {"final": False}}, ECS | {"flow": {"final": True}}),
    "elasticsearch": json.dumps({"took": 1, "hits": {"total": {"value": 1}, "hits": [{"_source": ECS}]}}),
    "kibana": "event.start,event.duration,source.ip,destination.ip,source.port,destination.port,"
    "network.iana_number,network.packets,network.bytes\n"
    f'"May 1, 2024 @ 10:00:00.000",2500000000,{SOURCE},{TARGET},40000,443,6,12,"3,400"\n',
    "gcp": json_lines(gcp()),
    "gcloud, both ends": json.dumps([gcp("DEST"), gcp()], indent=2),
    "cicflowmeter": "Flow ID, Source IP, Source Port, Destination IP, Destination Port, Protocol, Timestamp,"
    " Flow Duration, Total Fwd Packets, Total Backward Packets,Total Length of Fwd Packets,"
    " Total Length of Bwd Packets\n"
    f"x,{SOURCE},40000,{TARGET},443,6,01/05/2024 10:00:00 AM,2500000,5,7,400,3000\n",
    "cidds": "Date first seen,Duration,Proto,Src IP Addr,Src Pt,Dst IP Addr,Dst Pt,Packets,Bytes,Flags\n"
    f"2024-05-01 10:00:00.000,  2.500,TCP  ,{SOURCE}, 40000,{TARGET},  443,  12,  3.4 K,.AP...\n",
    "nfdump, counts twice": "ts,td,sa,da,sp,dp,pr,ipkt,ibyt,opkt,obyt\n"
    f"2024-05-01 10:00:00,2.5,{SOURCE},{TARGET},40000,443,TCP,12,3400,12,3400\n",
}


@pytest.mark.parametrize("name", LOGS)
def test_a_flow_counts_once_at_its_own_times(name, monkeypatch):
    monkeypatch.setattr(json_items, "_PIECE_BYTES", 7)
    assert source_of(text(LOGS[name])) == "flows"
    assert read(text(LOGS[name])).select(CORE).rows() == [ONE]


def test_suricata_with_no_flow_events_is_refused():
    with pytest.raises(oddflow.InputError, match="no flow events"):
        read(text(json_lines(*EVE_OTHERS)))


@pytest.mark.parametrize("prefix", ["", f"{LOGGED} "])
def test_aws_needs_no_header(prefix):
    start = f"{prefix}2 123456789010 eni-1"
    content = f"{start} - - - - - - - {SECONDS} {SECONDS + 60} - NODATA\n"
    content += f"{start} {SOURCE} {TARGET} 40000 443 6 12 3400 {SECONDS} {SECONDS + 60} ACCEPT OK\n" * 9
    assert source_of(text(content)) == "flows"
    assert read(text(content)).select(CORE).rows() == [(START, START + timedelta(minutes=1), *ONE[2:])] * 9


@pytest.mark.parametrize("network", [False, True])
def test_azure_counts_a_connection_once_and_its_bytes_since_the_last_report(network):
    def record(mac, direction):
        def one(after, state, counts):
            ends = f"{SOURCE},{TARGET},40000,443"
            if network:
                return f"{(SECONDS + after) * 1000},{ends},6,{direction},{state},NX,{counts}"
            return f"{SECONDS + after},{ends},T,{direction},A,{state},{counts}"

        tuples = [one(0, "B", ",,,"), one(300, "C", "5,400,7,3000"), one(360, "E", "1,60,0,0")]
        flows = {"flows": [{"flowGroups" if network else "flows": [{"flowTuples": tuples}]}]}
        return {"time": LOGGED, "macAddress": mac, "flowRecords" if network else "properties": flows}

    content = json.dumps({"records": [record("A1", "O"), record("B2", "I")]})
    assert source_of(text(content)) == "flows"
    frame = read(text(content))
    assert frame.select("protocol", "packets", "bytes", "flows").rows() == [
        (6, 0, 0, 1),
        (6, 12, 3400, 0),
        (6, 1, 60, 0),
    ]
    assert [(end - start).seconds for start, end in frame.select("time", "end").rows()] == [0, 300, 60]


def test_azure_s_folders_are_read_in_order_of_time_and_connections_outlast_a_file(tmp_path, monkeypatch):
    monkeypatch.setattr(sys.modules[Binner.__module__], "FILE_GRACE_RECORDS", 0)
    for group, hour in itertools.product((1, 2), range(3)):
        ends = f"10.0.0.{group},10.0.1.1,40000,443,6,O"
        times = range(SECONDS + 3600 * hour, SECONDS + 3600 * (hour + 1), 300)
        tuples = [f"{time}000,{ends},C,NX,5,500,5,1000" for time in times]
        folder = tmp_path / f"id={group}/y=2024/m=05/d=01/h={10 + hour}/m=00/macAddress=A{group}"
        folder.mkdir(parents=True)
        record = {"macAddress": group, "flowRecords": {"flows": [{"flowGroups": [{"flowTuples": tuples}]}]}}
        (folder / "PT1H.json").write_text(json.dumps({"records": [record]}))
    (tmp_path / "README").write_text("Flow logs")
    for inputs in (tmp_path, files_under(tmp_path)[1:]):
        rows = oddflow.features(inputs, bin="1m")
        assert rows["bytes"].to_list()[1:] == pytest.approx([600] * 174)
        assert rows["flows"].sum() == 2


def test_aws_says_when_it_has_lost_records():
    journal = Journal()
    content = f"2 123456789010 eni-1 {SOURCE} {TARGET} 40000 443 6 12 3400 {SECONDS} {SECONDS} ACCEPT OK\n"
    content += f"2 123456789010 eni-1 - - - - - - - {SECONDS} {SECONDS} - SKIPDATA\n"
    assert len(read(text(content), journal)) == 1
    assert journal.counts == {("source", "gaps_in_log"): 1}


@pytest.mark.parametrize(
    ("name", "cell"), [("SrcAS", 64500), ("source.as.number", 64500), ("as_src", "AS64500")]
)
def test_as_numbers(name, cell):
    assert read(text(with_column(name, cell)))["src_as"].to_list() == [64500]


@pytest.mark.skipif(not shutil.which("nfpcapd"), reason="needs nfdump")
def test_nfdump_s_json_equals_its_files(tmp_path):
    path = Nfcapd.for_checks(tmp_path, ())["input"]
    command = [shutil.which("nfdump"), "-r", path, "-o", "json"]
    (tmp_path / "a.json").write_bytes(subprocess.check_output(command, env={"TZ": "UTC"}))
    assert oddflow.features(tmp_path / "a.json", bin="10s").equals(oddflow.features(path, bin="10s"))


def test_json_that_is_cut_short_is_refused():
    with pytest.raises(oddflow.InputError, match=r"line \d+: the JSON is damaged or cut short"):
        read(text(LOGS["gcloud, both ends"][:-30]))


def with_column(name, cell, line=LINE):
    return f"{name},{HEADER}{cell},{line}"


AWS = "interface-id srcaddr dstaddr protocol packets bytes start end tcp-flags\neni-1 10.0.0.1 10.0.0.2 6 "


@pytest.mark.parametrize(
    ("content", "flags"),
    [
        (json.dumps(ZEEK | {"conn_state": "SF", "history": "ShADadFf"}), 27),
        (json.dumps(ZEEK | {"conn_state": "S0", "history": "S"}), 2),
        (json.dumps(ZEEK | {"conn_state": "REJ"}), 22),
        (json.dumps(ZEEK | {"conn_state": "S0", "history": "D", "proto": "udp"}), None),
        (json.dumps(EVE_FLOW | {"tcp": {"tcp_flags": "12"}}), 18),
        (with_column("flg", "...AP.SF"), 27),
        (with_column("Flags", "0x52"), 82),
        (with_column("tcp_flags", "18"), 18),
        (with_column("flags", "SYN|ACK"), 18),
        (with_column("flags", "blocked"), None),
        (with_column("State", "S_RA"), 22),
        (f"{AWS} 2 120 {SECONDS} {SECONDS} 2\n", 2),
        (f"{AWS} 9 4000 {SECONDS} {SECONDS} 2\n", 18),
    ],
)
def test_tcp_flags(content, flags):
    assert read(text(content))["tcp_flags"].to_list() == [flags]


@pytest.mark.parametrize(
    ("name", "cell", "fragment"),
    [
        ("fragment_offset", 185, True),
        ("ip_flags", 1, True),
        ("ip_flags", 2, False),
        ("FragmentOffset", 16384, False),
        ("FragmentOffset", 8192, True),
    ],
)
def test_fragments(name, cell, fragment):
    assert read(text(with_column(name, cell)))["fragment"].to_list() == [fragment]


@pytest.mark.parametrize(
    ("header", "line", "count"),
    [
        (HEADER, "Total,,,,,,24,6800\n", "summary_rows"),
        (HEADER, "Total,24,6800\n", "summary_rows"),
        (HEADER.replace("time", "firstSeen"), "0000-00-00 00:00:00.000" + LINE[19:], "records_without_time"),
        (HEADER.replace("time", "ts"), "1970-01-01 01:00:00.000" + LINE[19:], "records_without_time"),
    ],
)
def test_a_line_that_is_no_record_is_left_out_and_counted(header, line, count):
    journal = Journal()
    assert len(read(text(header + LINE * 2 + line), journal)) == 2
    assert journal.counts == {("source", count): 1}


def test_a_missing_count_is_announced():
    journal = Journal()
    assert read(text(HEADER + LINE + LINE.replace(",12,", ",,")), journal)["packets"].to_list() == [12, None]
    assert journal.counts == {("source", "records_without_packets"): 1}
    assert "packets is missing" in " ".join(journal.notices)
