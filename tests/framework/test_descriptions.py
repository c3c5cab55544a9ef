"""What stages are told of each series."""

import pickle

import numpy as np
import polars as pl
import pytest

import oddflow
from oddflow import Series
from oddflow._input.names import series_named

NAMES = {
    "r1/xe0/in": ("r1", "xe0", "traffic", "in", ""),
    "edge1/xe-0/0/0/ifHCOutOctets": ("edge1", "xe-0/0/0", "traffic", "out", "B/s"),
    "Gi0/1/ifInErrors": ("", "Gi0/1", "errors", "in", ""),
    "192.0.2.1/7/in_discards": ("192.0.2.1", "7", "discards", "in", ""),
    "r1/xe0/ifHCInUcastPkts": ("r1", "xe0", "packets", "in", ""),
    "r1/xe0/ifOperStatus": ("r1", "xe0", "state", "", ""),
    "r1/xe0/admin_status": ("r1", "xe0", "admin_state", "", ""),
    "r1/xe0/status": ("r1", "xe0", "state", "", ""),
    "r1/xe0/ifHighSpeed": ("r1", "xe0", "speed", "", "Mb/s"),
    "xe0/ifSpeed": ("", "xe0", "speed", "", "b/s"),
    "r1/xe0/rx Mbit/s": ("r1", "xe0", "traffic", "in", "Mb/s"),
    "HundredGigE0/0/0/16input-drops": ("", "HundredGigE0/0/0/16", "discards", "in", ""),
    "r1/Gi0/1 out": ("r1", "Gi0/1", "traffic", "out", ""),
    "0/RP0/CPU0no-route-packets": ("", "", "packets", "", ""),
    "r1/eth0_tx_bytes": ("r1", "eth0", "traffic", "out", "B"),
    "r1/sysUpTime": ("r1", "", "uptime", "", ""),
    "eth0_rx_bytes": ("", "eth0", "traffic", "in", "B"),
    "eth0.error_packets": ("", "eth0", "errors", "", ""),
    "Traffic In (Speed)": ("", "", "traffic", "in", ""),
    "Coverage": ("", "", "info", "", ""),
    "oslo>rome/bytes": ("", "", "traffic", "", "B"),
    "dnsErrors": ("", "", "errors", "", ""),
    'ifHCInOctets{ifName="xe-0/0/0",instance="r1"}': ("r1", "xe-0/0/0", "traffic", "in", "B/s"),
    'node_network_transmit_bytes_total{device="eth0",instance="a"}': ("a", "eth0", "traffic", "out", "B/s"),
    'node_network_speed_bytes{device="eth0",instance="a"}': ("a", "eth0", "speed", "", "B/s"),
    "uptime_check_failures": ("", "", "failures", "", ""),
}


@pytest.mark.parametrize("name", NAMES)
def test_names_are_read_in_any_letter_case(name):
    assert series_named(name) == Series(*NAMES[name])
    for spelled in (name.upper(), name.lower()):
        assert series_named(spelled).measure == NAMES[name][2]
        assert series_named(spelled).port.lower() == NAMES[name][1].lower()


@pytest.mark.parametrize(
    "name",
    [
        "osl",
        "link5",
        "BEUK",
        "value",
        "speed",
        "state",
        "logged_in",
        "a/b/c",
        "rabbit",
        "uptime_checks",
        "",
        "/",
        "{}",
    ],
)
def test_other_names_say_nothing(name):
    assert series_named(name) == Series()


class Asks(oddflow.Detector):
    """Scores a row with the capacity of the first column."""

    transient = ("series",)

    def start(self, setup):
        self.series = setup.series

    def detect(self, chunk):
        return np.full(len(chunk), self.series(chunk.columns[0]).capacity or 0.0)


def test_a_row_is_judged_by_the_speed_of_its_time():
    speeds = [np.nan, 1000, 0, 1000, 10_000, np.nan]
    table = pl.DataFrame({"r1/e0/ifHCInOctets": np.ones(6), "R1/E0/ifHighSpeed": speeds})
    scores = oddflow.run(table, Asks, warmup=0).scores["Asks.score"]
    assert scores.to_list() == [0, 1.25e8, 1.25e8, 1.25e8, 1.25e9, 1.25e9]


def test_the_speed_is_saved():
    first, second = (oddflow.Stream(Asks, columns=["r1/e0/in", "r1/e0/speed"], warmup=0) for _ in "12")
    first.push([1.0, 1e9])
    second.set_state(first.get_state())
    (results,) = [*second.push([1.0, np.nan]).results, *second.finish().results]
    assert results.scores[:, 0].tolist() == [1e9, 1e9]


class Hears(oddflow.Sink):
    def open(self, run):
        type(self).series = staticmethod(run.series)


def run_with(tmp_path, inventory, data, **more):
    (tmp_path / "ports.csv").write_bytes(inventory if isinstance(inventory, bytes) else inventory.encode())
    manifest = {"detectors": {"asks": {"use": Asks}}, "sinks": {"hears": {"use": Hears}}}
    return oddflow.run(data, manifest | {"inventory": str(tmp_path / "ports.csv")} | more, warmup=0)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("comma", ",;\t")
def test_the_inventory_overrides(tmp_path, encoding, comma):
    text = (
        "Device,Port,Capacity,Description,Group,Rack\r\nR1,xe0,2.5G,Zürich,ae0,4\r\n\r\n,uplink,100 Mb/s\r\n"
    )
    table = pl.DataFrame({"r1/xe0/in": [1.0], "r1/xe0/ifHighSpeed": [10_000.0], "uplink": [1.0]})
    result = run_with(tmp_path, text.replace(",", comma).encode(encoding), table)
    assert Hears.series("r1/xe0/in") == Series("R1", "xe0", "traffic", "in", "b/s", 2.5e9, "Zürich", "ae0")
    assert Hears.series("uplink").capacity == 1e8
    assert not [notice for notice in result.notices if "inventory" in notice]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("device,port,capacity\nr1,a,1G\nr1,b,fast\n", "line 3: the capacity 'fast'"),
        ("device,port,capacity\nr1,a,10GB\n", "line 2: the capacity '10GB'"),
        ("device,port,capacity\nr1,a,0\n", "line 2: the capacity '0'"),
        ("device,port,capacity\nr1,a,1G\n\nR1,a,2G\n", "line 4: R1 a is there already"),
        ("device,port\nr1,a,b\n", "line 2: it has 3 cells"),
        ("Our ports\n\ndevice,port,capacity\nr1,a,?\n", "line 4: the capacity"),
        ("device,port\nr1,\n", "line 2: it names no port"),
        ('device,port\nr1,"a\n', "line 2"),
        ("router,port\nr1,a\n", "line 1: there is no column 'device'"),
        ("device,port,capacty\nr1,a,1G\n", "line 1: .*did you mean 'capacity'"),
        ("", "lists no port"),
    ],
)
def test_a_bad_inventory_names_the_line(tmp_path, text, words):
    with pytest.raises(oddflow.ManifestError, match=words):
        run_with(tmp_path, text, np.ones((2, 1)))


def test_an_inventory_that_matches_nothing_gets_a_notice(tmp_path):
    result = run_with(tmp_path, "device,port\nr9,a\n", pl.DataFrame({"r1/a/in": [1.0]}))
    assert any("none of its ports" in notice for notice in result.notices)
    assert pickle.loads(pickle.dumps(result)).notices == result.notices


def test_exporters_interfaces_are_ports_and_prefixes_are_not(tmp_path):
    flows = pl.DataFrame(
        {"time": "2024-05-01 10:00:05", "src_ip": "10.1.0.7", "dst_ip": "10.2.0.9", "bytes": [700]}
    ).with_columns(exporter=pl.lit("192.0.2.1"), in_interface=3)
    inventory = "device,port,capacity\n192.0.2.1,3,8M\n"
    run_with(tmp_path, inventory, flows, extractors={"volume": {"key": "interface"}})
    assert Hears.series("192.0.2.1|3/bytes") == Series("192.0.2.1", "3", "traffic", "in", "B", 60e6)
    run_with(
        tmp_path,
        inventory,
        flows,
        extractors={"volume": {"key": "src_net", "prefixes": {"10.0.0.0/8": "10.0.0.0/8"}}},
    )
    assert Hears.series("10.0.0.0/8/bytes") == Series(measure="traffic", unit="B")
