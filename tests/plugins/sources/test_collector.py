import contextlib
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import time
from datetime import timedelta

import polars as pl
import pytest

import oddflow
from oddflow._core.contract.stateful import restore, snapshot
from oddflow_plugins.sources.netflow import Netflow, SflowCounters, listener
from oddflow_plugins.sources.pcap import Pcap
from tests.captures import Reading, ethernet, ipv4, udp
from tests.exports import (
    BASIC,
    basic,
    counter_sample,
    data,
    flow_sample,
    message,
    sampled_header,
    sflow,
    template,
    v5,
    whole,
)

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it needs Linux's sockets")


class Collector(Reading):
    """Listens on a free port of loopback."""

    def __init__(self, host="127.0.0.1", **parameters):
        super().__init__(Netflow(**parameters))
        self.stream = self.batches(f"udp://{host}:0")
        self.frames = [next(self.stream).frame]
        self.address = host.strip("[]"), int(re.search(r"Listening on udp://\S+:(\d+)", self.notices)[1])

    def send(self, *datagrams, host=None):
        with socket.socket(
            socket.AF_INET6 if ":" in self.address[0] else socket.AF_INET, socket.SOCK_DGRAM
        ) as out:
            out.bind((host or self.address[0], 0))
            for datagram in datagrams:
                out.sendto(datagram, self.address)

    def wait_for(self, name, amount=1):
        deadline = time.monotonic() + 60
        while self.counts.get(name, 0) < amount:
            assert time.monotonic() < deadline, self.counts
            self.frames.append(next(self.stream).frame)

    def finish(self):
        self.source.stop()
        return pl.concat([*self.frames, *(records.frame for records in self.stream)])


@pytest.fixture
def collect():
    with contextlib.ExitStack() as stack:

        def start(*host, **parameters):
            collector = Collector(*host, **parameters)
            stack.callback(collector.stream.close)
            return collector

        yield start


@pytest.mark.skipif(not shutil.which("softflowd"), reason="softflowd is not installed")
@pytest.mark.parametrize("options", ["5", "9", "10", "10 -b", "10 -A nano", "5 -s 10", "9 -s 10", "10 -s 10"])
def test_softflowd_gives_the_captures_totals(shared_data, collect, options, tmp_path):
    capture, collector = shared_data / "packets" / "example.pcap", collect()
    command = ["softflowd", "-d", "-a", "-r", capture, "-n", "{}:{}".format(*collector.address)]
    command += ["-p", "pid", "-c", "control", "-v", *options.split()]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, timeout=60)
    flows, packets = collector.finish(), Reading(Pcap()).read(capture)
    assert set(collector.counts) == {"datagrams", "flows"}
    if "-s" in options:
        assert flows["packets"].sum() == 4640  # It takes 464 of the 4,631 packets.
        assert flows["bytes"].sum() == pytest.approx(packets["bytes"].sum(), rel=0.05)
        return
    key = ["src_ip", "dst_ip", "src_port", "dst_port", "protocol"]
    got, expected = (
        each.group_by(key).agg(pl.sum("packets", "bytes")).sort(key) for each in (flows, packets)
    )
    assert got.drop("bytes").equals(expected.drop("bytes"))
    # softflowd takes a packet's size from its frame, so it counts Ethernet's padding as well.
    assert flows["bytes"].sum() == packets["bytes"].sum() + padding_in(capture)
    assert abs(flows["time"].min() - packets["time"].min()) < timedelta(seconds=1)
    assert abs(flows["end"].max() - packets["time"].max()) < timedelta(seconds=1)


def padding_in(capture):
    content, at, padding = capture.read_bytes(), 24, 0
    while at < len(content):
        captured, on_wire = (int.from_bytes(content[at + i : at + i + 4], "little") for i in (8, 12))
        padding += on_wire - 14 - int.from_bytes(content[at + 32 : at + 34])
        at += 16 + captured
    return padding


@pytest.mark.parametrize("host", ["127.0.0.1", "[::1]"])
def test_it_receives_between_yields_and_skips_what_is_malformed(collect, host):
    try:
        collector = collect(host)
    except oddflow.InputError:
        pytest.skip(f"this machine has no {host}")
    good = whole(10, BASIC, basic())
    collector.send(
        v5(), b"", b"hello", v5(2)[:-1], good[:-1], good + b"\xff", v5(1000, 1), v5(1, 1001) + good
    )
    frame = collector.finish()
    assert frame["exporter"].to_list() == [host.strip("[]")] * 1003
    assert collector.counts == {"datagrams": 8, "malformed_datagrams": 5, "flows": 1003}


@on_linux
def test_exporters_have_their_own_templates_and_rates_and_strangers_are_ignored(collect):
    collector = collect(allow=("127.0.0.2/31",), sampling_rate={"127.0.0.0/8": 10, "127.0.0.3": 100})
    collector.send(message(9, template(9, BASIC)), host="127.0.0.2")
    collector.send(message(9, template(9, [*BASIC[:5], (1, 4), (2, 4)])), host="127.0.0.3")
    for host in ("127.0.0.2", "127.0.0.3", "127.0.0.4"):
        collector.send(message(9, data(BASIC, basic(1000, 2)), sequence=1), host=host)
    assert collector.finish().select("exporter", "bytes").rows() == [
        ("127.0.0.2", 10_000),
        ("127.0.0.3", 200),
    ]
    assert collector.counts["datagrams_not_allowed"] == 1
    assert "Ignoring 127.0.0.4" in collector.notices


def test_two_processes_on_one_host_may_use_one_number(collect):
    collector = collect()
    with socket.socket(type=socket.SOCK_DGRAM) as one, socket.socket(type=socket.SOCK_DGRAM) as other:
        for _ in range(2):
            one.sendto(message(10, template(10, BASIC)), collector.address)
            other.sendto(message(10, template(10, [*BASIC[:5], (1, 4), (2, 4)])), collector.address)
            for sender in (one, other):
                sender.sendto(message(10, data(BASIC, basic(1000, 2))), collector.address)
    assert collector.finish()["bytes"].to_list() == [1000, 2] * 2


@pytest.mark.parametrize(("wait", "event", "flows"), [(600, "ahead_of", 1), (0.01, "without", 0)])
def test_data_is_held_for_a_bounded_time(collect, wait, event, flows):
    collector = collect(template_wait=timedelta(seconds=wait))
    collector.send(message(9, data(BASIC, basic())))
    collector.wait_for(f"sets_{event}_template")
    collector.send(message(9, template(9, BASIC), data(BASIC, basic(), number=999), sequence=1))
    assert collector.finish().height == flows
    assert collector.counts["sets_without_template"] == 2 - flows


def test_templates_and_sequence_numbers_outlive_the_process(collect):
    first, second = collect(), collect()
    first.send(whole(9, BASIC, basic()))
    first.wait_for("flows")
    restore(second.source, *snapshot(first.source))
    second.send(message(9, data(BASIC, basic(7)), sequence=4))
    assert second.finish()["bytes"].to_list() == [7]
    assert second.counts["lost_datagrams"] == 3


@on_linux
@pytest.mark.parametrize("place", ["queue", "kernel"])
def test_every_datagram_lost_to_overload_is_counted(collect, place, monkeypatch):
    if place == "kernel":
        monkeypatch.setattr(listener, "_BUFFER_BYTES", 4096)
    collector = collect(queue_megabytes=0.01 if place == "queue" else 100)
    collector.send(*(v5(30, 30 * each) for each in range(3000)))
    received = collector.finish().height // 30
    dropped = {each: collector.counts.get(f"datagrams_dropped_by_{each}", 0) for each in ("queue", "kernel")}
    assert dropped[place] > 0
    assert received + sum(dropped.values()) == 3000


def test_what_overflows_while_the_runner_stands_still_waits_on_disk(collect, monkeypatch):
    monkeypatch.setattr(listener, "_CHANNEL_BYTES", 2**16)
    collector = collect(queue_megabytes=1)
    for first in range(0, 4000, 50):
        collector.send(*(v5(30, 30 * each) for each in range(first, first + 50)))
        time.sleep(1.1 if first == 450 else 0.003)
    collector.finish()
    assert "datagrams_dropped_by_queue" not in collector.counts
    assert collector.counts["flows"] == 30 * (4000 - collector.counts.get("datagrams_dropped_by_kernel", 0))
    assert "reordered_datagrams" not in collector.counts


def test_a_signal_to_the_whole_service_loses_nothing_and_a_dead_receiver_is_an_error():
    with contextlib.closing(listener.Listener("udp://127.0.0.1:0", (), 2**20)) as listening:
        os.kill(listening._process.pid, signal.SIGTERM)
        with socket.socket(type=socket.SOCK_DGRAM) as sender:
            sender.sendto(b"still there", ("127.0.0.1", int(listening.url.rpartition(":")[2])))
        assert next(filter(None, (listening.take(1) for _ in range(60))))[0] == b"still there"
        listening._process.kill()
        with pytest.raises(oddflow.OddflowError, match="the receiving process ended"):
            listening.take(60)


def test_the_receiver_does_not_outlive_a_killed_runner():
    script = f"""
import os
from {listener.__name__} import Listener
listening = Listener("udp://127.0.0.1:0", (), 2**20)
print(listening.url, flush=True)
os.kill(os.getpid(), 9)
"""
    # The output ends only when every process that holds it has ended.
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=60)
    assert (done.returncode, done.stderr) == (-9, "")
    listener.Listener(done.stdout.strip(), (), 2**20).close()


def test_a_port_in_use_is_an_error_until_the_reader_is_closed(collect):
    collector = collect()
    assert len(next(collector.stream)) == 0
    url = "udp://{}:{}".format(*collector.address)
    with pytest.raises(oddflow.InputError, match=f"{url}: cannot listen there .* choose another"):
        next(Reading(Netflow()).batches(url))
    collector.stream.close()
    with contextlib.closing(Reading(Netflow()).batches(url)) as again:
        assert len(next(again)) == 0


@pytest.mark.parametrize(
    "url", ["udp://127.0.0.1", "udp://:0", "udp://127.0.0.1:70000", "udp://[::1:0", "tcp://127.0.0.1:0"]
)
def test_a_bad_address_is_an_error(url):
    with pytest.raises(oddflow.InputError, match="Write udp://HOST:PORT"):
        next(Reading(Netflow()).batches(url))


def test_sflow_shares_the_port_and_is_timed_by_its_arrival(collect):
    collector, sent = collect(), time.time()
    collector.send(v5(), sflow(flow_sample(sampled_header(ethernet(ipv4(udp()))))))
    time.sleep(0.5)
    frame = collector.finish()
    assert frame.select("exporter", "bytes").rows() == [("127.0.0.1", 1000), ("192.0.2.9", 4800)]
    assert sent - 1 < frame["time"].dt.epoch("us")[1] / 1e6 < time.time() - 0.2


def test_live_counters_close_their_bins_by_the_clock():
    reading = Reading(SflowCounters())
    request = oddflow.Request(bin=timedelta(seconds=0.2))
    with contextlib.closing(reading.source.read(oddflow.Input.at("udp://127.0.0.1:0"), request)) as chunks:
        next(chunks)
        address = "127.0.0.1", int(re.search(r"127.0.0.1:(\d+)", reading.notices)[1])
        with socket.socket(type=socket.SOCK_DGRAM) as sender:
            for at in range(3):
                counters = counter_sample(at, 7, [100 * at] * 6, [0] * 6)
                sender.sendto(sflow(counters, uptime=100 * at), address)
                time.sleep(0.1)
        row = next(chunk for chunk, _ in zip(chunks, range(600), strict=False) if len(chunk))
    assert (row.columns[0], row.values[0, 0]) == ("192.0.2.9/7/in_octets", pytest.approx(1000))


@on_linux
def test_each_exporters_health_is_published(collect, monkeypatch):
    tables = {}
    monkeypatch.setattr(Netflow, "publish", lambda _, title, rows: tables.update({title: rows}))
    collector = collect()
    collector.send(v5(2, sampling=100), host="127.0.0.2")
    collector.send(v5(2), v5(1, 30), host="127.0.0.3")
    collector.send(message(9, data(BASIC, basic())), host="127.0.0.4")
    while len(tables["Exporters"]) < 3:
        next(collector.stream)
    names = "exporter", "flows", "lost flows", "sampling", "status"
    assert [tuple(row[name] for name in names) for row in tables["Exporters"]] == [
        ("127.0.0.3", 3, 28, 1, "losing flows"),
        ("127.0.0.4", 0, 0, None, "no template"),
        ("127.0.0.2", 2, 0, 100, "ok"),
    ]


PLUGIN = """
import socket, oddflow
class Slow(oddflow.Detector):
    takes = "records"
    def start(self, setup):
        with socket.socket(type=socket.SOCK_DGRAM) as sender:
            sender.sendto({datagram}, ("127.0.0.1", {port}))
    def detect(self, records):
        return [0.0] * len(records)
"""


def test_the_port_is_bound_before_the_detectors_start(tmp_path):
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    (tmp_path / "slow.py").write_text(PLUGIN.format(datagram=v5(), port=port))
    (tmp_path / "m.toml").write_text('[detectors.slow]\nuse = "slow.py:Slow"\n')
    command = [sys.executable, "-m", "oddflow", "watch", f"udp://127.0.0.1:{port}", "-m", "m.toml"]
    with subprocess.Popen(
        command, cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as service:
        next(line for line in service.stdout if "Listening" in line)
        service.terminate()
        assert re.search(r"source: flows: [1-9]", service.stdout.read())
