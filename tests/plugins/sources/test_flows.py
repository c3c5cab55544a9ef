import gzip
import io
import json
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pytest

import oddflow
from oddflow._core.contract.messages import Journal
from oddflow._input.intake import with_source
from oddflow._input.manifests.loading import load_manifest
from oddflow_plugins.formats import delimited
from oddflow_plugins.sources.flows import Flows, reading
from tests.flow_traffic import background

CORE = ["time", "end", "src_ip", "dst_ip", "src_port", "dst_port", "protocol", "packets", "bytes"]
START = datetime(2024, 5, 1, 10)
ONE = (START, START + timedelta(seconds=2.5), "10.0.0.1", "2001:db8::9", 40000, 443, 6, 12, 3400)
HEADER = "time,src_ip,dst_ip,src_port,dst_port,protocol,packets,bytes\n"
LINE = "2024-05-01 10:00:00,10.0.0.1,10.0.0.9,40000,443,tcp,12,3400\n"

ZEEK = {
    "ts": 1714557600.0,
    "uid": "C1",
    "id.orig_h": "10.0.0.1",
    "id.orig_p": 40000,
    "id.resp_h": "2001:db8::9",
}
ZEEK |= {"id.resp_p": 443, "proto": "tcp", "duration": 2.5, "orig_bytes": 1, "resp_bytes": 1}
ZEEK |= {"orig_pkts": 5, "orig_ip_bytes": 400, "resp_pkts": 7, "resp_ip_bytes": 3000}
ZEEK_TSV = "#separator \\x09\n#path\tconn\n#fields\t{}\n#types\tx\n{}\n#close\tx\n".format(
    "\t".join(ZEEK), "\t".join(map(str, ZEEK.values()))
)
FORMATS = {
    "zeek tsv": ZEEK_TSV,
    "zeek json": json.dumps(ZEEK),
    "zeek json, iso": json.dumps(
        {k.replace(".", "_"): v for k, v in ZEEK.items()} | {"ts": "2024-05-01T10:00:00Z"}
    ),
    "old nfdump": "ts,te,td,sa,da,sp,dp,pr,flg,ipkt,ibyt,opkt,obyt,in,out,ra\n2024-05-01 10:00:00,"
    "2024-05-01 10:00:02.5,2.500,10.0.0.1,2001:db8::9,40000,443,TCP,.A....,5,400,7,3000,1,2,0.0.0.0\n"
    "Summary\nflows,bytes,packets,avg_bps,avg_pps,avg_bpp\n1,3400,12,0,0,0\n",
    "new nfdump": "firstSeen,duration,proto,srcAddr,srcPort,dstAddr,dstPort,packets,bytes,flows\n"
    "2024-05-01 10:00:00.000,2.500,6,10.0.0.1,40000,2001:db8::9,443,12,3400,1\n",
    "goflow2": '{"type":"IPFIX","time_received_ns":1714557699000000000,"sampling_rate":4,"bytes":850,'
    '"time_flow_start_ns":1714557600000000000,"time_flow_end_ns":1714557602500000000,"packets":3,'
    '"src_addr":"10.0.0.1","dst_addr":"2001:db8::9","proto":"TCP","src_port":40000,"dst_port":443,'
    '"as_path":[]}',
    "pmacct": '{"event_type": "purge_init", "writer_id": "a/1"}\n{"event_type": "purge", "label": "core", '
    '"ip_src": "10.0.0.1", "ip_dst": "2001:db8::9", "port_src": 40000, "port_dst": 443, "ip_proto": "tcp", '
    '"sampling_rate": 0, "timestamp_start": "2024-05-01 10:00:00.000000", "timestamp_end": '
    '"2024-05-01 10:00:02.500000", "stamp_inserted": "2024-05-01 09:55:00", "packets": 12, "bytes": 3400}\n'
    '{"event_type": "purge_close", "writer_id": "a/1"}\n',
    "nested json": '{"start":1714557600000,"duration_ms":2500,"source":{"ip":"10.0.0.1","port":40000},'
    '"destination":{"ip":"2001:DB8:0:0:0:0:0:0009","port":443},"protocol":6,"packets":"12","bytes":3400}',
    "spreadsheet": "Flows of May\n\nDate;Time;Duration;Source IP;Destination IP;Source Port;Destination Port;"
    "Protocol;Packets;Bytes\n01.05.2024;10:00:00;2,5; 10.0.0.1 ;2001:db8::9;40000;443;TCP;12;3.400\n"
    ";;;;;;;;;\n",
    "ports after addresses": "time,Duration (µs),src,dst,proto,packets,bytes\n"
    "1714557600,2500000,10.0.0.1:40000,[2001:DB8::9]:443,tcp,12,3400\n",
    "totals beside directions": "time,duration_ns,src_ip,dst_ip,sport,dport,proto,packets,in_packets,"
    "out_packets,in_bytes,out_bytes,bytes\n1714557600,2500000000,10.0.0.1,2001:db8::9,40000,443,6,12,5,7,"
    "400,3000,3400\n",
    "sent and received": "time,dur_msec,src_ip,dst_ip,sport,dport,proto,pkts_sent,pkts_received,Bytes Sent,"
    "Bytes Received\n1714557600,2500,10.0.0.1,2001:db8::9,40000,443,6,5,7,400,3000\n",
    "spaces": "end  dur  sip  dip  sport  dport  proto  pkts  bytes\n"
    "1714557602.5  00:00:02.500  10.0.0.1  2001:db8::9  40000  0x1bb  6  12  3,400\n",
}


def source_of(input):
    return with_source(load_manifest({}), [input]).source.plugin.name


def text(content, name="flows.csv", live=False):
    return oddflow.Input(name, stream=io.BytesIO(content.encode()), live=live)


def read(input, journal=None, request=None, **parameters):
    source = Flows(**parameters)
    source._voice = ("source", journal or Journal())
    return pl.concat([one.frame for one in source.read(input, request or oddflow.Request())], how="diagonal")


@pytest.mark.parametrize("name", FORMATS)
def test_known_formats_need_no_mapping(name):
    assert source_of(text(FORMATS[name])) == "flows"
    frame = read(text(FORMATS[name]))
    assert frame.select(CORE).rows() == [ONE]
    assert "label" not in frame.columns


class Trickle(io.BytesIO):
    def read1(self, size=-1):
        return self.readline(size)

    def readinto1(self, buffer):
        line = self.readline(len(buffer))
        buffer[: len(line)] = line
        return len(line)


@pytest.mark.parametrize("name", ["zeek tsv", "zeek json", "old nfdump", "pmacct"])
def test_a_live_input_may_come_a_line_at_a_time(name):
    input = oddflow.Input("live", stream=Trickle(FORMATS[name].encode()), live=True)
    assert source_of(input) == "flows"
    assert read(input).select(CORE).rows() == [ONE]


def test_a_time_of_zero_gives_way_to_the_next_best():
    lines = [
        '{"timestamp_start":"0000-00-00 00:00:00.000000","timestamp_end":"1970-01-01 05:30:00.0",'
        '"stamp_inserted":"2024-05-01 10:00:00","ip_src":"10.0.0.1","ip_dst":"10.0.0.2"}',
        '{"Type":"SFLOW_5","TimeReceived":1714557600,"TimeFlowStart":0,"TimeFlowEnd":0,'
        '"SrcAddr":"10.0.0.1","DstAddr":"10.0.0.2"}',
    ]
    assert [read(text(line)).select("time", "end").row(0) for line in lines] == [(START, None)] * 2


@pytest.mark.parametrize(("last", "protocol"), [("udp", 17), ("2.5", None)])
def test_kyoto_takes_its_date_from_the_name_and_has_attacks_below_zero(last, protocol):
    lines = [
        f"2.5 dns 58 107 {'0 ' * 9}SF 0 0 0 {label} fd00:0001:2:3:4:5:6:0007 999 fd00::9 53 10:00:00 {last}\n"
        for label in (1, -1, -2)
    ]
    content = "".join(lines).replace(" ", "\t")
    assert source_of(text(content)) == "flows"
    frame = read(text(content, "20240501.txt"))
    assert frame.select(CORE).row(0) == (
        *ONE[:2],
        "fd00:1:2:3:4:5:6:7",
        "fd00::9",
        999,
        53,
        protocol,
        None,
        165,
    )
    assert frame["label"].to_list() == [0, 1, 1]


def test_every_container_gives_the_same_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "BLOCK_BYTES", 30_000)
    monkeypatch.setattr(reading, "_ROWS", 300)
    monkeypatch.setattr(delimited, "_MOST_LINES_ONE_BY_ONE", 50)
    flows = background(5, 200)
    flows.write_parquet(tmp_path / "a[1].parquet")
    flows.write_ndjson(tmp_path / "a.jsonl")
    (tmp_path / "joined.csv.gz").write_bytes(
        gzip.compress((flows[:555].write_csv() + flows[555:].write_csv()).encode())
    )
    (tmp_path / "quoted.csv").write_text(flows.with_columns(note=pl.lit('a,"b"')).write_csv(), "utf-16")
    expected = oddflow.features(flows).drop("time").to_numpy()
    assert expected[:, 1].sum() == pytest.approx(flows["bytes"].sum())
    for data in (*tmp_path.iterdir(), pd.DataFrame(flows.to_dict(as_series=False))):
        np.testing.assert_allclose(oddflow.features(data).drop("time").to_numpy(), expected)


def test_strange_names_ask_for_a_mapping_and_then_read(tmp_path):
    (path := tmp_path / "a.csv").write_text(
        "when,took,from,to,up,down,site\n1714557600,2500,10.0.0.1,10.0.0.2,3,4,x\n"
    )
    with pytest.raises(oddflow.InputError, match=r"source\.columns\.time=NAME"):
        oddflow.features(path)
    columns = {"time": "when", "duration": "took", "src_ip": "from", "dst_ip": "to", "bytes": ["up", "down"]}
    source = {"columns": columns, "duration_unit": "ms"}
    rows = oddflow.features(path, {"source": source, "extractors": {"volume": {"key": "site"}}}, bin="1s")
    assert rows["x/bytes"].to_list() == pytest.approx([2.8, 2.8, 1.4])


def test_columns_with_no_header_go_by_number():
    frame = read(text(LINE * 2), columns={"time": 1, "src_ip": 2, "bytes": 8})
    assert frame.select("time", "src_ip", "bytes").rows() == [(START, "10.0.0.1", 3400)] * 2


@pytest.mark.parametrize(
    "content",
    [
        "time,packets,bytes,flows,src_ip_entropy\n2024-05-01,1,2,3,4\n",
        "time,source,destination,bytes\n2024-05-01,oslo,rome,3\n",
        "time,host,bytes\n2024-05-01,10.0.0.1,3\n",
        "time,10.0.0.1,10.0.0.2\n2024-05-01,1,3\n2024-05-02,1,3\n",
        "time,10.0.0.1,10.0.0.2\n",
        "time,router,peer,updates\n2024-05-01,10.0.0.1,10.0.0.2,3\n",
    ],
)
def test_a_table_is_not_taken_for_flow_records(content):
    assert Flows.recognise(text(content)) < 0.2


def test_zeek_may_change_its_fields_midway():
    later = "#fields\tts\tid.resp_h\tid.orig_h\torig_ip_bytes\n1714557600\t10.0.0.7\t10.0.0.8\t-\n"
    assert read(text(ZEEK_TSV + later)).select("src_ip", "bytes").rows() == [
        ("10.0.0.1", 3400),
        ("10.0.0.8", None),
    ]


def test_nfdump_s_icmp_ports_local_times_and_labels():
    content = (
        HEADER.replace("\n", ",Attack\n") + "2024-05-01 12:00:00,10.0.0.1,10.0.0.9,0,3.3,ICMP,1,70,BENIGN\n"
    )
    frame = read(text(content), request=oddflow.Request(label="Attack"), timezone="Europe/Berlin")
    assert frame.select("time", "dst_port", "protocol", "label").row(0) == (START, 771, 1, 0)
    assert "Attack" not in frame.columns


@pytest.mark.parametrize("order", ["start", "end"])
@pytest.mark.parametrize("longest", [60, 1830])
def test_long_flows_keep_their_times_in_the_hour_that_comes_twice(order, longest, monkeypatch):
    monkeypatch.setattr(reading, "BLOCK_BYTES", 30_000)
    random = np.random.default_rng(0)
    ends = int(datetime(2024, 10, 26, 23, tzinfo=UTC).timestamp()) + random.integers(0, 4 * 3600, 4000)
    starts = ends - np.where(random.random(4000) < 0.1, longest, random.integers(0, 20, 4000))
    spans = sorted(zip(starts.tolist(), ends.tolist(), strict=True), key=lambda span: span[order == "end"])
    lines = [
        ",".join(f"{datetime.fromtimestamp(time, ZoneInfo('Europe/Berlin')):%F %T}" for time in span)
        + ",10.0.0.1,10.0.0.2\n"
        for span in spans
    ]
    frame = read(text("ts,te,sa,da\n" + "".join(lines)), timezone="Europe/Berlin")
    assert frame.select(pl.col("time", "end").dt.epoch("s")).rows() == spans


def test_an_end_with_no_date_of_its_own_may_be_past_midnight():
    content = "date,start,end,src_ip,dst_ip\n2024-05-01,23:59:00,00:01:00,10.0.0.1,10.0.0.2\n"
    assert read(text(content))["end"].to_list() == [datetime(2024, 5, 2, 0, 1)]


def test_a_line_that_reports_no_traffic_is_no_flow():
    journal = Journal()
    content = "srcaddr dstaddr packets bytes start log-status\n10.0.0.1 10.0.0.2 2 90 1714557600 OK\n"
    assert read(text(content + "- - - - 1714557660 NODATA\n"), journal)["bytes"].to_list() == [90]
    assert journal.counts == {("source", "records_without_flows"): 1}


@pytest.mark.parametrize(
    ("content", "notice"),
    [
        (HEADER + LINE + LINE[:-2], "the last line (3) has no line end"),
        (HEADER + LINE.replace("3400", "3.400"), "some bytes are not whole numbers"),
        ("Flow Duration," + HEADER + "7," + LINE, "If the column 'Flow Duration' is how long it lasted"),
        (HEADER + LINE, None),
    ],
)
def test_a_doubtful_reading_gets_a_notice(content, notice):
    journal = Journal()
    read(text(content), journal)
    assert [notice in one for one in journal.notices] == ([True] if notice else [])


FAULTS = [
    (LINE.replace("3400", "1.2 X"), "line 3002, column 'bytes': '1.2 X'"),
    (LINE.replace("3400", "-5"), "line 3002, column 'bytes'"),
    (LINE.replace("443", "70000"), "line 3002, column 'dst_port'"),
    (LINE.replace("2024-05-01", "soon"), "line 3002, column 'time'"),
    (LINE.replace(",3400", ""), "line 3002: it has 7 fields, not 8"),
    (LINE.replace("3400", "3400,1"), "line 3002: it has 9 fields, not 8"),
    (LINE.replace("tcp", '"tcp'), "line 3002: a quote is never closed"),
]


@pytest.mark.parametrize(("line", "message"), FAULTS)
def test_a_bad_line_stops_a_file_and_is_counted_on_a_live_input(line, message):
    content = HEADER + LINE * 3000 + line + LINE * 5
    with pytest.raises(oddflow.InputError, match=f"flows.csv: {message}"):
        read(text(content))
    journal = Journal()
    assert read(text(content, live=True), journal)["bytes"].to_list() == [3400] * 3005
    assert journal.counts == {("source", "malformed_records"): 1}


@pytest.mark.parametrize("stray", ["0", "4102444800", "99999999999999999"])
def test_a_stray_time_does_not_stop_a_file(tmp_path, stray):
    lines = [f"{time}{LINE[19:]}" for time in (stray, *range(1714557600, 1714557900, 30))]
    (path := tmp_path / "a.csv").write_text(HEADER + "".join(lines))
    assert oddflow.features(path)["flows"].to_list()[:5] == [2] * 5


def test_a_bad_json_line_is_named():
    with pytest.raises(oddflow.InputError, match="line 3 is not a JSON object"):
        read(text(f"{json.dumps(ZEEK)}\n\n[1]\n"))


def test_records_with_no_time_and_a_cut_last_line_are_counted():
    journal = Journal()
    assert len(read(text(HEADER + LINE + LINE[19:] + LINE[:30]), journal)) == 1
    assert journal.counts == {("source", "records_without_time"): 1, ("source", "malformed_records"): 1}


@pytest.mark.parametrize("name", ["zeek-conn.log", "zeek-conn.json.log"])
def test_real_zeek_logs_keep_their_totals(shared_data, name):
    lines = (shared_data / "flows" / name).read_text().splitlines()
    if "json" in name:
        connections = [json.loads(line) for line in lines]
    else:
        names = lines[6].split("\t")[1:]
        connections = [dict(zip(names, line.split("\t"), strict=True)) for line in lines if line[0] != "#"]
    totals = [
        sum(int(one[f"orig_{what}"]) + int(one[f"resp_{what}"]) for one in connections)
        for what in ("pkts", "ip_bytes")
    ]
    rows = oddflow.features(shared_data / "flows" / name, bin="10s")
    assert rows.select("packets", "bytes", "flows").sum().row(0) == pytest.approx((*totals, len(connections)))
