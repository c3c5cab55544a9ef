import gzip
import shutil
import socket
import struct
import subprocess
import time
from datetime import UTC, datetime

import pytest

import oddflow
from oddflow_plugins.sources.netflow import Netflow
from oddflow_plugins.sources.nfcapd import Nfcapd
from tests.captures import Reading
from tests.exports import BASIC, basic, v5, whole
from tests.plugins.sources.test_netflow import KEY, MS

pytestmark = pytest.mark.skipif(not shutil.which("nfpcapd"), reason="nfdump is not installed")


@pytest.fixture
def sample(tmp_path):
    """60 packets of 32 bytes, one a second, each from another address."""
    return Nfcapd.for_checks(tmp_path, ())["input"]


def totals(data, **options):
    return oddflow.features(data, **options).select("packets", "bytes", "flows").sum().row(0)


def test_a_file_a_packed_file_and_a_folder_read_alike_in_any_zone(sample, monkeypatch):
    monkeypatch.setenv("TZ", "Asia/Tokyo")
    (packed := sample.with_name("copy.gz")).write_bytes(gzip.compress(sample.read_bytes()))
    for data in (sample, packed, sample.parent):
        (row,) = oddflow.features(data).select("time", "packets", "bytes", "src_ip_distinct").rows()
        assert row == (datetime(2024, 5, 1, tzinfo=UTC), 60, 1920, 60)


def test_a_real_capture_keeps_its_totals_through_nfcapd_and_csv(shared_data, tmp_path):
    subprocess.run(
        ["nfpcapd", "-r", shared_data / "packets/tls2.pcapng", "-w", tmp_path],
        capture_output=True,
        check=True,
    )
    (path,) = tmp_path.iterdir()
    (csv := tmp_path / "flows.csv").write_bytes(subprocess.check_output(["nfdump", "-r", path, "-o", "csv"]))
    # tshark's packets and IP bytes.
    assert totals(path, bin="10s")[:2] == pytest.approx((7451, 2_630_315))
    assert totals(csv) == pytest.approx(totals(path))


def test_a_legacy_file_that_nfdump_skips_is_an_error(tmp_path):
    header = struct.pack("<HHII128s", 0xA50C, 1, 0, 1, b"old")
    statistics = struct.pack("<3Q112x", 1, 100, 1)
    block_of_nfdump_1_5 = struct.pack("<IIHH", 1, 52, 1, 0) + bytes(52)
    (path := tmp_path / "nfcapd.200801010000").write_bytes(header + statistics + block_of_nfdump_1_5)
    with pytest.raises(oddflow.InputError, match=r"nfcapd\.200801010000: nfdump cannot read all of it"):
        oddflow.features(path)


def test_a_cut_file_and_a_missing_program_are_errors(sample, monkeypatch):
    sample.write_bytes(sample.read_bytes()[:500])
    with pytest.raises(oddflow.InputError, match="nfdump cannot read all of it"):
        oddflow.features(sample)
    monkeypatch.setenv("PATH", "")
    with pytest.raises(oddflow.InputError, match="Install it"):
        oddflow.features(sample)


def through_nfcapd(folder, datagrams):
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        address = probe.getsockname()
    command = ["nfcapd", "-b", address[0], "-p", str(address[1]), "-w", folder]
    with (
        subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as nfcapd,
        socket.socket(type=socket.SOCK_DGRAM) as sender,
    ):
        try:
            assert any("Startup" in line for line in nfcapd.stderr)
            # It announces a new exporter, and so shows that it has come to the last datagram.
            for datagram in (*datagrams, v5(0)):
                sender.sendto(datagram, address)
            assert any("Process_v5" in line for line in nfcapd.stderr)
        finally:
            nfcapd.terminate()
            nfcapd.communicate()
    return Reading(Nfcapd()).read(folder)


def flows(version, counters, *records):
    fields = [*BASIC[:5], (6, 1), (152, 8), (153, 8), *counters]
    key = ["192.0.2.1", "198.51.100.7", 1234, 443, 6, 18, MS - 5500, MS - 1250]
    return whole(version, fields, *(key + each for each in records))


FIREWALL = [*BASIC[:5], (148, 4), (233, 1), (231, 4), (232, 4), (152, 8), (323, 8)]
EVENTS = [(5, 100, 100, 60), (5, 100, 0, 120), (5, 30, 9, 130), (2, 30, 9, 130)]
EXPORTS = {
    "outgoing counters": flows(9, [*BASIC[5:], (24, 4), (23, 4)], [6, 748, 6, 748], [1, 60, 1, 60]),
    "outgoing counters alone": flows(9, [(24, 4), (23, 4)], [6, 748]),
    "biflows": flows(10, [*BASIC[5:], (2, 4, 29305), (1, 4, 29305)], [1, 60, 3, 900], [1, 84, 1, 84]),
    "in and out": flows(10, [*BASIC[5:], (10, 4), (14, 4), (61, 1)], [1, 60, 1, 2, 0], [1, 60, 1, 2, 1]),
    "firewall": whole(9, FIREWALL, *([*basic()[:5], 7, *event, MS, MS + 1000 * at] for *event, at in EVENTS)),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_files_give_what_the_datagrams_give_directly(name, tmp_path):
    columns = ["time", "end", *KEY, "fragment"]
    direct, stored = Reading(Netflow()).read(EXPORTS[name]), through_nfcapd(tmp_path, [EXPORTS[name]])
    assert stored.select(columns).rows() == direct.select(columns).rows()
    assert stored["tcp_flags"].to_list() == direct["tcp_flags"].to_list() or name == "biflows"


def test_a_flow_with_no_time_or_one_far_ahead_is_placed_at_its_arrival(tmp_path):
    ahead = whole(9, [*BASIC, (152, 8), (153, 8)], basic() + [int(time.time() + 10**6) * 1000] * 2)
    began = time.time()
    frame = through_nfcapd(tmp_path, [whole(9, BASIC, basic()), ahead])
    assert frame["time"].dt.epoch("s").to_list() == [pytest.approx(began, abs=120)] * 2


def test_names_with_zones_are_in_order_of_time_and_strays_are_pointed_out(sample, tmp_path):
    (folder := tmp_path / "autumn").mkdir()
    through_nfcapd(folder, [whole(9, BASIC, basic(7))])
    next(folder.iterdir()).rename(folder / "nfcapd.202410270255+0200")
    for name in ("nfcapd.202410270200+0100", "nfcapd.current.77", "nfcapd.202410270200.bak"):
        shutil.copy(sample, folder / name)
    reading = Reading(Nfcapd())
    assert reading.read(folder)["bytes"].to_list() == [7] + [32] * 60
    assert "nfcapd.202410270200.bak (1 in all)" in reading.notices
