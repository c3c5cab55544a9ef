"""Logs of one line an event, and aligned text, in the layouts of their manuals with made-up values."""

import json
import os
import shutil
import subprocess
import tomllib
from datetime import UTC, timedelta

import pytest

import oddflow
from oddflow._core.contract.messages import Journal
from oddflow._core.contract.stateful import restore, snapshot
from oddflow_plugins.sources.flows import Flows
from oddflow_plugins.sources.nfcapd import Nfcapd
from tests.captures import Reading, Trickle, ethernet, ipv4, ipv6, pcap, udp
from tests.plugins.sources.test_flow_logs import SECONDS, json_lines
from tests.plugins.sources.test_flows import CORE, START, read, source_of, text

END = START + timedelta(seconds=30)
ENDS = ("10.0.0.1", "192.0.2.9", 40000, 443, 6)
HEADER = "<134>1 2024-05-01T12:00:30+02:00 fw1"
FORTIGATE = (
    'date=2024-05-01 time=12:{clock} devname="fw 1" logid="0000000013" type="{kind}" tz="+0200" '
    'srcip=10.0.0.1 srcport=40000 srcintf="lan" dstip=192.0.2.9 dstport=443 sessionid=77 proto=6 '
    'msg="a \\"sentbyte=1\\" b" duration={duration} sentbyte={sent} rcvdbyte=3000 sentpkt=5 rcvdpkt=7\n'
)
CEF = "src=10.0.0.1 dst=192.0.2.9 spt=40000 dpt=443 proto=TCP"
SRX = (
    'source-address="10.0.0.1" source-port="40000" destination-address="192.0.2.9" destination-port="443" '
    'nat-source-address="198.51.100.1" protocol-id="6" session-id-32="6"'
)
AWS = f"2 123456789010 eni-1 10.0.0.1 192.0.2.9 40000 443 6 12 3400 {SECONDS} {SECONDS + 30} ACCEPT OK"

# Each is one connection of 30 seconds, with 12 packets and 3,400 bytes.
CONNECTIONS = {
    "fortigate": FORTIGATE.format(clock="00:30", kind="traffic", duration=30, sent=400)
    + FORTIGATE.format(clock="00:31", kind="utm", duration=0, sent=9),
    "sophos": '<30>device="SFW" date=2024-05-01 time=12:00:30 timezone="CEST" log_id=0101 '
    'log_type="Firewall" '
    'log_component="Firewall Rule" duration=30 ether_type=IPv4 (0x0800) src_mac=00:56:2B:8B:10:70 '
    'src_ip=10.0.0.1 src_country_code= dst_ip=192.0.2.9 protocol="TCP" src_port=40000 dst_port=443 '
    'sent_pkts=5  recv_pkts=7 sent_bytes=400 recv_bytes=3000 tran_src_ip= connid=""',
    "sonicwall": "".join(
        f'<134>id=firewall sn=C0EF time="2024-05-01 10:00:30 UTC" fw=198.51.100.1 m={kind} msg="Connection" '
        f"src=10.0.0.1:40000:X0 dst=192.0.2.9:443:X1:web proto=tcp/https {counts}\n"
        for kind, counts in ((98, "sent=52"), (537, "sent=400 rcvd=3000 spkt=5 rpkt=7 cdur=30000"))
    ),
    "check point": f'{HEADER} CheckPoint 27 - [action:"Accept"; flags:"18"; ifdir:"inbound"; '
    f'loguid:"{{0x1,0x2}}"; '
    f'origin:"198.51.100.1"; time:"{SECONDS}"; src:"10.0.0.1"; dst:"192.0.2.9"; proto:"6"; s_port:"40000"; '
    'service:"443"; bytes:"3400"; packets:"12"; client_outbound_bytes:"400"; elapsed:"0:00:30"]',
    "check point for splunk": f"time={SECONDS}|product=VPN-1 & FireWall-1|ifdir=inbound|src=10.0.0.1|"
    "dst=192.0.2.9|proto=6|s_port=40000|service=443|bytes=3400|packets=12|elapsed=30",
    "juniper": f'{HEADER} RT_FLOW - RT_FLOW_SESSION_CLOSE [junos@2636.1.1 reason="TCP FIN" {SRX} '
    'packets-from-client="5" bytes-from-client="400" packets-from-server="7" bytes-from-server="3000" '
    'elapsed-time="30"]',
    "juniper, unstructured": f"{HEADER} RT_FLOW: RT_FLOW_SESSION_CLOSE: session closed TCP FIN: "
    "10.0.0.1/40000->192.0.2.9/443 0x0 junos-https 198.51.100.1/2000->192.0.2.9/443 0x0 source rule "
    "r1 N/A N/A "
    "6 allow trust untrust 6560 5(400) 7(3000) 30 UNKNOWN UNKNOWN N/A(N/A) ge-0/0/1.0",
    "watchguard": f'{HEADER} firewall: msg_id="3000-0151" Allow Guest Net External tcp 10.0.0.1 '
    "192.0.2.9 40000 "
    '443 flags="SR" duration="30 seconds" sent_pkts="5" rcvd_pkts="7" sent_bytes="400" '
    'rcvd_bytes="3000" (Web-00)',
    "palo alto": f"{HEADER} 1,2024/05/01 10:00:30,0070,TRAFFIC,end,2562,2024/05/01 10:00:30,"
    "10.0.0.1,192.0.2.9,"
    "198.51.100.1,192.0.2.9,out,,,ssl,vsys1,trust,untrust,e1,e2,fwd,2024/05/01 10:00:30,9,1,40000,"
    "443,2000,443,"
    "0x19,tcp,allow,3400,400,3000,12,2024/05/01 10:00:00,30,any",
    "palo alto in cef": f"{HEADER} CEF:0|Palo Alto Networks|PAN-OS|10.1|end|TRAFFIC|1|rt=May 01 "
    "2024 10:00:30 GMT "
    f"{CEF} cs1Label=Rule cs1=Allow web in=400 out=3000 cn2Label=Packets cn2=12 "
    "start=May 01 2024 10:00:30 GMT cn3Label=Elapsed time in seconds cn3=30",
    "cef": f"CEF:0|A \\| B|wall|1|7|flow|3|start=May 01 2024 12:00:00 end=May 01 2024 12:00:30 "
    f"dtz=Europe/Oslo {CEF} "
    "msg=x\\=1 y in=400 out=3000 cn1=12 cn1Label=PacketsTotal",
    "leef": f"{HEADER} LEEF:2.0|A|wall|1|flow|^|src=10.0.0.1^dst=192.0.2.9^srcPort=40000^dstPort=443^proto=6^"
    "srcBytes=400^dstBytes=3000^srcPackets=5^dstPackets=7^duration=30",
    "cisco ftd": f"{HEADER} %FTD-6-430003: EventPriority: Low, SrcIP: 10.0.0.1, DstIP: 192.0.2.9, "
    "SrcPort: 40000, "
    "DstPort: 443, Protocol: tcp, ACPolicy: Main policy, ConnectionDuration: 30, InitiatorPackets: 5, "
    "ResponderPackets: 7, InitiatorBytes: 400, ResponderBytes: 3000",
    "fortianalyzer's csv": '"eventtime=1714557630","logid=""0000000013""","vd=""root""","","srcip=10.0.0.1",'
    '"srcport=40000","dstip=192.0.2.9","dstport=443","proto=6","duration=30","sentbyte=400","rcvdbyte=3000",'
    '"sentpkt=5","rcvdpkt=7"',
    "conntrack": "".join(
        f"[{SECONDS + 30}.000000]\t[{event}] tcp      6 src=10.0.0.1 dst=192.0.2.9 sport=40000 dport=443 "
        "packets=5 bytes=400 src=192.0.2.9 dst=10.0.0.1 sport=443 dport=40000 packets=7 bytes=3000 [ASSURED] "
        "delta-time=30\n"
        for event in ("UPDATE", "DESTROY")
    ),
    "akvorado": "TimeReceived,Duration,SrcAddr,DstAddr,SrcPort,DstPort,Proto,Packets,Bytes\n"
    "2024-05-01 10:00:00,30,::ffff:10.0.0.1,::ffff:c000:209,40000,443,6,12,3400",
    "argus": "                 StartTime        Dur      Flgs  Proto   SrcAddr  Sport   Dir    "
    "DstAddr  Dport TotPkts TotBytes\n"
    "2024/05/01 10:00:00.000000  30.000000  e s         tcp  10.0.0.1  40000    ->  "
    "192.0.2.9    443      12     3400",
    "silk": "     sIP|      dIP|sPort|dPort|pro|packets|bytes|                  sTime| duration|\n"
    "10.0.0.1|192.0.2.9|40000|  443|  6|     12| 3400|2024/05/01T10:00:00.000|   30.000|",
    "psql": "        start        | dur |  src_ip  |  dst_ip   | sport | dport | proto | packets | bytes\n"
    "---------------------+-----+----------+-----------+-------+-------+-------+---------+-------\n"
    " 2024-05-01 10:00:00 |  30 | 10.0.0.1 | 192.0.2.9 | 40000 |   443 |     6 |      12 |  3400\n(1 row)",
    "goflow2": f"type=IPFIX sampling_rate=4 time_flow_start_ns={SECONDS}000000000 as_path=[] "
    "bytes=850 packets=3 "
    f"time_flow_end_ns={SECONDS + 30}000000000 src_addr=10.0.0.1 dst_addr=192.0.2.9 proto=TCP src_port=40000 "
    "dst_port=443",
    "goflow": f"Type:IPFIX TimeFlowStart:{SECONDS} TimeFlowEnd:{SECONDS + 30} Bytes:3400 Packets:12 "
    "SrcAddr:10.0.0.1 DstAddr:192.0.2.9 Proto:6 SrcPort:40000 DstPort:443 SrcMac:aa:bb:cc:dd:ee:ff",
    "an unknown product": "ts=2024-05-01 10:00:00, client_ip=10.0.0.1, client_port=40000, "
    "server_ip=192.0.2.9, "
    "server_port=443, transport=tcp, pkts_tx=5, pkts_rx=7, bytes_tx=400, bytes_rx=3,000, elapsed=30",
    "cloudwatch's csv": f"timestamp,message\n{SECONDS}000,{AWS}",
    "cloudwatch's json": json.dumps({"events": [{"timestamp": 1, "message": AWS}]}, indent=1),
    "aws behind a gateway": "srcaddr dstaddr pkt-srcaddr pkt-dstaddr srcport dstport protocol "
    "packets bytes start "
    f"end\n10.0.0.220 192.0.2.9 10.0.0.1 - 40000 443 6 12 3400 {SECONDS} {SECONDS + 30}",
    "elastiflow": json.dumps(
        {
            "@timestamp": 1,
            "flow.start.timestamp": SECONDS * 1000,
            "flow.end.timestamp": SECONDS * 1000 + 30_000,
        }
        | {"flow.src.ip.addr": "10.0.0.1", "flow.dst.ip.addr": "192.0.2.9", "l4.proto.name": "TCP"}
        | {"flow.src.l4.port.id": 40000, "flow.dst.l4.port.id": 443, "flow.packets": 12, "flow.bytes": 3400}
    ),
    "aligned": "Flows of today\n\n"
    "Start Time           Elapsed  Source Zone  Source IP  Src Port  Dest IP    Dst Port  Note  "
    "Proto Packets Bytes\n"
    "-------------------  -------  -----------\n"
    "2024-05-01 10:00:00       30  Guest Net    10.0.0.1      40000  192.0.2.9       443        tcp "
    "       12 3.4 K",
}

# Each is one SYN of 60 bytes.
PACKETS = {
    "iptables": f"{HEADER} kernel: [12.5] [UFW BLOCK]IN=eth0 OUT= MAC=08:00:27:d5:33:1e "
    "SRC=10.0.0.1 DST=192.0.2.9 "
    "LEN=60 TOS=0x00 TTL=50 ID=623 DF PROTO=TCP SPT=40000 DPT=443 WINDOW=29200 RES=0x00 SYN URGP=0 ",
    "pfsense": f"{HEADER} filterlog[41]: 4,,,1000103,igb0,match,block,in,4,0x0,,50,1,0,DF,6,tcp,60,10.0.0.1,"
    "192.0.2.9,40000,443,0,S,123,,64240,,mss;nop",
    "watchguard": f'{HEADER} firewall: msg_id="3000-0148" Deny 0-External Firebox 60 tcp 20 51 '
    "10.0.0.1 192.0.2.9 "
    "40000 443 offset 10 S 123 win 64240 (Unhandled-00)",
    "mikrotik": f"{HEADER} firewall,info input: in:ether1 out:(unknown 0), src-mac aa:bb:cc:dd:ee:ff, "
    "proto TCP (SYN), 10.0.0.1:40000->192.0.2.9:443, len 60",
    "wireshark": '"No.","Time","Source","Destination","Protocol","Length","Info"\n'
    '"1","2024-05-01 10:00:30","Cisco_aa:bb:cc","Broadcast","ARP","42","Who has 10.0.0.7?"\n'
    '"2","2024-05-01 10:00:30","10.0.0.1","192.0.2.9","TCP","60","40000  >  443 [SYN] Seq=0 Win=1 Len=0"',
}
NOISE = f"{HEADER} sshd[7]: Accepted publickey for root\n{HEADER} audit: pid=1 uid=0 res=success\n"


@pytest.mark.parametrize("name", CONNECTIONS)
def test_a_connection_needs_no_options(name):
    content = CONNECTIONS[name].rstrip("\n") + "\n"
    assert source_of(text(content)) == "flows"
    assert read(text(content)).select(CORE).rows() == [(START, END, *ENDS, 12, 3400)]


@pytest.mark.parametrize("name", PACKETS)
def test_a_logged_packet_needs_no_options(name):
    content = ("" if name == "wireshark" else NOISE * 40) + PACKETS[name] + "\n"
    assert source_of(text(content)) == "flows"
    frame = read(text(content))
    assert frame.select("time", *CORE[2:], "tcp_flags").rows() == [(END, *ENDS, 1, 60, 2)]


def test_pfsense_states_the_payload_of_ipv6():
    line = "5,,,1000,igb0,match,block,in,6,0x00,0x00000,64,ICMPv6,58,32,fe80::1,ff02::1,1,2"
    frame = read(text(f"{HEADER} filterlog: {line}\n"))
    assert frame.select(CORE[2:]).rows() == [("fe80::1", "ff02::1", None, None, 58, 1, 72)]


def test_a_live_log_may_begin_with_other_events():
    content = (NOISE + PACKETS["iptables"] + "\n" + NOISE + PACKETS["iptables"] + "\n").encode()
    reading = Reading(Flows())
    batches = reading.batches(oddflow.Input("pipe", stream=Trickle(content), live=True))
    assert [size for records in batches for size in records.frame["bytes"]] == [60, 60]
    assert reading.counts == {"other_events": 4}


def test_lines_of_a_second_product_are_left_out_with_a_notice():
    journal = Journal()
    assert len(read(text(CONNECTIONS["sonicwall"] + CONNECTIONS["juniper"] + "\n"), journal)) == 1
    assert "lines of juniper-srx are left out" in " ".join(journal.notices)


def test_a_time_with_no_year_is_the_latest_before_the_file_was_written(tmp_path):
    line = PACKETS["iptables"].removeprefix(HEADER)
    (path := tmp_path / "kern.log").write_text(f"Dec 31 23:59:59 gw{line}\nJan  1 00:00:01 gw{line}\n")
    os.utime(path, (SECONDS, SECONDS))
    assert [time.year for time in read(oddflow.Input.at(path))["time"]] == [2023, 2024]


def test_running_totals_become_increases_across_files_and_restarts():
    def report(minutes, sent):
        line = FORTIGATE.format(clock=f"{minutes:02}:00", kind="traffic", duration=60 * minutes, sent=sent)
        return line.encode()

    first, second = Reading(Flows()), Reading(Flows())
    rows = first.read(report(2, 1000) + report(4, 5000)).to_dicts()
    restore(second.source, *snapshot(first.source))
    rows += second.read(report(5, 5500) + report(5, 5500)).to_dicts()
    assert [(row["time"].minute, row["end"].minute, row["bytes"], row["flows"]) for row in rows] == [
        (0, 2, 4000, 1),
        (2, 4, 4000, 0),
        (4, 5, 500, 0),
        (5, 5, 0, 0),
    ]


@pytest.mark.parametrize("duration", [0, 2])
def test_counts_of_a_session_that_follow_each_other_are_no_totals(duration):
    lines = (f"{SECONDS + 2 * at},{duration},7,10.0.0.1,10.0.0.2,{100 + at}\n" for at in range(3))
    frame = read(text("start,duration,session_id,src_ip,dst_ip,bytes\n" + "".join(lines)))
    assert frame["bytes"].to_list() == [100, 101, 102]


def test_the_refusal_of_unknown_names_is_a_manifest_that_reads_the_file(tmp_path):
    line = f'{HEADER} wall: a_adr=10.0.0.1 b_adr=192.0.2.9 a_pt=40000 b_pt=443 l4=tcp volume=3400 "x"=1\n'
    (path := tmp_path / "a.log").write_text(NOISE + line * 3)
    with pytest.raises(oddflow.InputError, match='src_ip = "a_adr"') as refusal:
        oddflow.features(path)
    manifest = tomllib.loads(str(refusal.value).partition("\n\n")[2])
    assert oddflow.features(path, manifest)["bytes"].to_list() == [10200]
    assert (
        read(oddflow.Input.at(path), columns=manifest["source"]["columns"]).select(CORE[2:7]).row(0) == ENDS
    )


def test_cef_that_is_no_traffic_is_refused():
    content = "CEF:0|A|B|2.0|login|Login|3|rt=1714557600000 suser=ann cnt=4\n" * 3
    assert source_of(text(content)) == "flows"
    with pytest.raises(oddflow.InputError, match="which column of these flow records is each address"):
        read(text(content))


@pytest.mark.parametrize(
    "line",
    [
        "ping,src=10.0.0.1,dst=10.0.0.2,proto=icmp rtt=3,lost=0 1714557600000000000",
        "time,client_ip,server_ip,rtt\n2024-05-01,10.0.0.1,10.0.0.2,3",
    ],
)
def test_measurements_between_two_addresses_are_no_flows(line):
    assert source_of(text(line + "\n")) == "table"


def test_a_manifest_can_add_a_product():
    wall = {
        "when": "verdict",
        "patterns": r"(?P<verdict>\w+) (?P<a>\S+) => (?P<b>\S+)",
        "skip": "verdict=open",
    }
    wall |= {"src_ip": "a", "dst_ip": "b", "bytes": ("up+down",), "duration": "took", "duration_unit": "ms"}
    lines = (
        f"{HEADER} {kind} 10.0.0.1:40000 => 192.0.2.9:443 up=400 down=3000 took=30000\n"
        for kind in ("open", "end")
    )
    frame = read(text("".join(lines)), vendors={"wall": wall})
    assert frame.select(CORE).rows() == [(START, END, *ENDS[:4], None, None, 3400)]


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        ({"src_ip": "a"}, "wall: say which columns"),
        ({"when": "a", "scr_ip": "a"}, "wall.scr_ip: no such key. Try src_ip"),
        ({"when": "a", "patterns": ["("]}, "wall.patterns: missing"),
    ],
)
def test_a_faulty_product_is_named(entry, words):
    with pytest.raises(oddflow.ManifestError, match=words):
        oddflow.features("-", {"source": {"use": "flows", "vendors": {"wall": entry}}})


def test_hubble_has_protocols_and_flags_as_members():
    flow = {"time": "2024-05-01T10:00:30Z", "verdict": "DROPPED", "source": {"pod_name": "web"}}
    flow["IP"] = {"source": "10.0.0.1", "destination": "192.0.2.9"}
    layers = (
        {"TCP": {"source_port": 40000, "destination_port": 443, "flags": {"SYN": True, "ACK": True}}},
        {"UDP": {"source_port": 5, "destination_port": 53}},
    )
    frame = read(
        text(json_lines(*({"flow": flow | {"l4": layer}} for layer in layers), {"lost_events": {"n": 1}}))
    )
    assert frame.select(*CORE[2:7], "tcp_flags").rows() == [(*ENDS, 18), (*ENDS[:2], 5, 53, 17, None)]


@pytest.mark.skipif(not shutil.which("tshark"), reason="tshark is not installed")
@pytest.mark.parametrize("form", ["fields", "json", "text"])
def test_what_tshark_prints_equals_the_capture(form, tmp_path):
    (path := tmp_path / "a.pcap").write_bytes(
        pcap([ethernet(ipv4(udp(40000, 999, 90))), ethernet(ipv6(udp(7001, 7002)))])
    )
    names = (
        "frame.time_epoch ip.src ip.dst ipv6.src ipv6.dst ip.proto ipv6.nxt udp.srcport udp.dstport frame.len"
    )
    options = {
        "fields": ["-Tfields", "-Eheader=y", *(f"-e{name}" for name in names.split())],
        "json": ["-Tjson"],
    }
    shown = subprocess.run(
        ["tshark", "-nr", path, *options.get(form, ["-tud"])], capture_output=True, check=True
    )
    assert source_of(text(shown.stdout.decode())) == "flows"
    frame = read(text(shown.stdout.decode()))
    assert frame.select(CORE[2:8]).rows() == [
        ("192.0.2.1", "198.51.100.7", 40000, 999, 17, 1),
        ("2001:db8::1", "2001:db8:0:1::", 7001, 7002, 17, 1),
    ]
    assert frame["time"][0].replace(tzinfo=UTC).timestamp() == pytest.approx(1_700_000_000, abs=0.01)


@pytest.mark.skipif(not shutil.which("nfpcapd"), reason="needs nfdump")
@pytest.mark.parametrize("form", ["line", "long", "extended"])
def test_what_nfdump_prints_equals_its_files(form, tmp_path):
    path = Nfcapd.for_checks(tmp_path, ())["input"]
    command = [shutil.which("nfdump"), "-r", path, "-o", form]
    (tmp_path / "a.txt").write_bytes(subprocess.check_output(command, env={"TZ": "UTC"}))
    assert oddflow.features(tmp_path / "a.txt", bin="10s").equals(oddflow.features(path, bin="10s"))


def test_a_cell_that_is_too_wide_for_its_column_moves_no_other():
    lines = [f"{'time':<19} {'src ip':<9} {'dst ip':<9} {'sport':>6} {'dport':>6} {'bytes':>6}"]
    for source in ("10.0.0.1", "2001:db8::1234", "2001:db8:1:2:3:4:5:6"):
        lines.append(f"2024-05-01 10:00:00 {source:<9} {'10.0.0.2':<9} {7:>6} {53:>6} {99:>6}")
    frame = read(text("\n".join(lines) + "\n"))
    assert frame.select("dst_ip", "src_port", "dst_port", "bytes").rows() == [("10.0.0.2", 7, 53, 99)] * 3


def test_a_named_key_that_a_log_lacks_loses_no_line():
    journal = Journal()
    frame = read(
        text(f"{HEADER} src=10.0.0.1 dst=10.0.0.2 up=7\n"), journal, columns={"bytes": ("up", "down")}
    )
    assert frame["bytes"].to_list() == [7]
    assert "no line so far has the key 'down'" in " ".join(journal.notices)
