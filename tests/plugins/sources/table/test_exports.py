"""The exports of monitoring tools, laid out as the tools write them, with made-up values."""

import json
import shutil
import subprocess
from datetime import datetime, timedelta

import numpy as np
import pytest

import oddflow
from tests.plugins.sources.table.saved import Read, encoded
from tests.plugins.sources.table.test_live_tables import live

SECONDS = [1710287700 + 300 * at for at in range(4)]
TIMES = [datetime(2024, 3, 12, 23, 55) + timedelta(minutes=5 * at) for at in range(4)]
ROWS = [
    (seconds, time, 1000 + at, 2000 + at)
    for at, (seconds, time) in enumerate(zip(SECONDS, TIMES, strict=True))
]
FIELDS = (("in", 2), ("out", 3))


def prtg(time):
    """The user is an hour ahead of UTC, and the raw time is the end, in UTC."""
    start, end = time + timedelta(hours=1), time + timedelta(minutes=65)
    days = (time + timedelta(minutes=5) - datetime(1899, 12, 30)) / timedelta(days=1)
    return f"{start:%m/%d/%Y %I:%M:%S %p} - {end:%I:%M:%S %p}", f"{days:.10f}"


EXPORTS = {
    "rrdtool fetch": (["      in     out", "", *(f"{s}: {a:e} {b:e}" for s, _, a, b in ROWS)], "{}"),
    "rrdtool xport": (
        json.dumps(
            {
                "about": "RRDtool graph JSON output",
                "meta": {"start": SECONDS[0], "step": 300, "legend": ["in", "out"]},
                "data": [row[2:] for row in ROWS],
            }
        ),
        "{}",
    ),
    "cacti": (
        [
            *('"Titel","r1 - Traffic"', '"Label",""', f'"Start","{TIMES[0]}"', f'"Ende","{TIMES[-1]}"'),
            *('"Schritt","300"', '"Zeilen","4"', '"Summe","1.2 GB","|sum:auto:current:2:auto|"', '""'),
            '"Datum","in","out"',
            *(f'"{time}","{a:.10e}","{b:.10e}"' for _, time, a, b in ROWS),
        ],
        "{}",
    ),
    "prtg": (
        [
            '"Date Time","Date Time(RAW)","in","in(RAW)","out","out(RAW)"',
            *(
                '"{}","{}",'.format(*prtg(time)) + f'"1 KB","{a}.0000","2 KB","{b}.0000"'
                for _, time, a, b in ROWS
            ),
            '"Sums (of 4 values)","","4 KB","4006","8 KB","8006"',
        ],
        "{}",
    ),
    "prtg xml": (
        "<histdata>"
        + "".join(
            "<item><datetime>{}</datetime><datetime_raw>{}</datetime_raw>".format(*prtg(time))
            + f'<value_raw channel="in">{a}</value_raw><value_raw channel="out">{b}</value_raw></item>'
            for _, time, a, b in ROWS
        )
        + "</histdata>",
        "{}",
    ),
    "sar": (
        [
            "Linux 6.1.0 (r1) \t03/12/2024 \t_x86_64_\t(2 CPU)",
            "",
            "11:50:00 PM  LINUX RESTART\t(2 CPU)",
            *(
                line
                for name, at in FIELDS
                for line in (
                    f"11:50:00 PM  IFACE  {name}",
                    *(f"{row[1]:%I:%M:%S %p}  eth0  {row[at]},00" for row in ROWS),
                    "Average:  eth0  1,00",
                )
            ),
        ],
        "r1/eth0/{}",
    ),
    "sadf -d": (
        [
            "# hostname;interval;timestamp;IFACE;in;out",
            *(f"r1;300;{t} UTC;eth0;{a};{b}" for _, t, a, b in ROWS),
        ],
        "r1/eth0/{}",
    ),
    "line protocol": (
        [
            *(rf'net,if=Gi\ 0\,1,host=r1 in={a}i,note="a, b=1",out={b} {s}000000000' for s, _, a, b in ROWS),
        ],
        "r1/Gi 0,1/net/{}",
    ),
    "annotated csv": (
        [
            line
            for name, at in FIELDS
            for line in (
                "#datatype,string,long,dateTime:RFC3339,double,string,string,string",
                "#default,_result,,,,,,",
                ",result,table,_time,_value,_field,_measurement,port",
                *(f",,{at},{row[1].isoformat()}Z,{row[at]},{name},net,7" for row in ROWS),
                "",
            )
        ],
        "7/net/{}",
    ),
    "pivoted, with no annotations": (
        [
            ",result,table,_time,host,in,out",
            *(f",_result,0,{t.isoformat()}Z,r1,{a},{b}" for _, t, a, b in ROWS),
        ],
        "r1/{}",
    ),
    "prometheus": (
        json.dumps(
            {
                "status": "success",
                "data": {
                    "resultType": "matrix",
                    "result": [
                        {
                            "metric": {"__name__": name, "src": "10.0.0.1", "dst": "10.0.0.2"},
                            "values": [[row[0], str(row[at])] for row in ROWS],
                        }
                        for name, at in FIELDS
                    ],
                },
            }
        ),
        '{}{{dst="10.0.0.2",src="10.0.0.1"}}',
    ),
    "zabbix": (
        [
            json.dumps(
                {
                    "host": {"host": "r1"},
                    "itemid": at,
                    "name": name,
                    "clock": row[0] + at,
                    "ns": 9,
                    "value": row[at],
                }
            )
            for row in ROWS
            for name, at in FIELDS
        ],
        "r1/{}",
    ),
    "ranges of time": (
        ["time,in,out", *(f"{t} - {t + timedelta(minutes=5):%X},{a},{b}" for _, t, a, b in ROWS)],
        "{}",
    ),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_an_export_needs_no_options(name, tmp_path):
    content, column = EXPORTS[name]
    (path := tmp_path / "export").write_bytes(encoded(content))
    rows = oddflow.features(path)
    assert rows.columns == ["time", column.format("in"), column.format("out")]
    assert rows.with_columns(rows["time"].dt.replace_time_zone(None)).rows() == [row[1:] for row in ROWS]


@pytest.mark.parametrize("name", ["line protocol", "zabbix", "sadf -d"])
def test_an_export_may_arrive_line_by_line(name):
    read = Read(live(EXPORTS[name][0]))
    assert read.times == TIMES and read.values.tolist() == [list(row[2:]) for row in ROWS]


@pytest.mark.parametrize("name", ["prtg", "annotated csv"])
def test_an_export_may_have_been_through_a_spreadsheet(name):
    read = Read(["Link loads;;", "", *(line.replace(",", ";") for line in EXPORTS[name][0])])
    assert read.times == TIMES and read.values.tolist() == [list(row[2:]) for row in ROWS]


def test_a_raw_column_with_no_twin_is_not_prtg_s():
    assert Read(["time,a (RAW),b", f"{SECONDS[0]},1,2"]).columns == ("a (RAW)", "b")


def test_cacti_s_legend_may_repeat_a_name():
    lines = [line.replace('"out"', '"in"') for line in EXPORTS["cacti"][0]]
    assert Read(lines).columns == ("in", "in 2")


def test_prtg_s_coverage_is_no_traffic():
    lines = [line.replace("out", "Abdeckung") for line in EXPORTS["prtg"][0]]
    assert (read := Read(lines)).columns == ("in",) and "describes the polling" in read.said
    assert Read(lines, keep=("Abdeckung",)).columns == ("in", "Abdeckung")


def test_the_node_comes_first():
    assert Read(EXPORTS["line protocol"][0], {"key": "if"}).columns[0] == "Gi 0,1/r1/net/in"


def test_mrtg_is_read_as_far_back_as_its_step_holds():
    now = 1710288000
    times = [now + 148, now - 152, *range(now, now - 3600, -300), *range(now - 3600, now - 18000, -1800)]
    lines = [f"{now + 148} 123456 654321", *(f"{time} 1 2 3 4" for time in times), f"{now - 18000} 0 0 0 0"]
    read = Read(lines)
    assert read.columns == ("in", "out", "max_in", "max_out") and "oldest rows are left out" in read.said
    assert {*np.diff(read.times)} == {timedelta(minutes=5)} and len(read.times) == 12
    assert len(Read(lines, {"bin": timedelta(minutes=30)}).times) == 10


@pytest.mark.skipif(not shutil.which("rrdtool"), reason="needs rrdtool")
@pytest.mark.parametrize("form", ["fetch", "xport", "xport --json", "xport --showtime --enumds"])
def test_rrdtool_s_own_output(form, tmp_path):
    def rrdtool(command):
        return subprocess.check_output(["rrdtool", *command.split()], cwd=tmp_path)

    rrdtool(f"create a.rrd -b {SECONDS[0] - 300} -s 300 DS:in:GAUGE:600:U:U RRA:AVERAGE:0.5:1:9")
    rrdtool("update a.rrd " + " ".join(f"{seconds}:{value}" for seconds, _, value, _ in ROWS))
    what = "a.rrd AVERAGE" if form == "fetch" else "DEF:a=a.rrd:in:AVERAGE XPORT:a:in"
    read = Read(rrdtool(f"{form} -s {SECONDS[0] - 300} -e {SECONDS[-1] - 1} {what}"))
    assert (read.columns, read.times, read.values[:, 0].tolist()) == (
        ("in",),
        TIMES,
        [row[2] for row in ROWS],
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (["net in=1 1710288000", "net in=2"], "line 2 has no timestamp"),
        (["net in=1 1710288000", "net in=x 1710288300"], "line 2, .*'x' is not a number"),
        ('{"status":"error","errorType":"bad_data","error":"no such function"}', "no such function"),
        ('{"data":{"resultType":"scalar","result":[1,"2"]}}', "begins like Prometheus's JSON"),
        (EXPORTS["prometheus"][0][:-9], "JSON is damaged or cut short"),
        (EXPORTS["prtg xml"][0][:-9], "XML is damaged or cut short"),
    ],
)
def test_a_faulty_export_is_refused_with_its_cause(content, message):
    with pytest.raises(oddflow.InputError, match=message):
        Read(content)
