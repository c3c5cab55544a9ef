"""`/metrics` and `/healthz`, as Prometheus' own tools read them."""

import http.client
import json
import shutil
import socket
import subprocess
import time
from collections import Counter
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import numpy as np
import pytest

import oddflow
from oddflow_plugins.sinks.metrics import Metrics
from oddflow_plugins.sources.netflow.health import Health
from tests.services import eventually, manifest_in, table_lines, watching, write, written

parser = pytest.importorskip("prometheus_client.parser")

AWKWARD = 'a "b"\\\nc'


def get(sink, path):
    connection = http.client.HTTPConnection(*sink.server.address, timeout=30)
    connection.request("GET", path)
    answer = connection.getresponse()
    result = answer.status, answer.read().decode()
    connection.close()
    return result


def samples(text):
    families = parser.text_string_to_metric_families(text)
    return {(one.name, *one.labels.values()): one.value for family in families for one in family.samples}


@pytest.fixture
def scraped(tmp_path):
    log = write(tmp_path / "log.csv", *table_lines())
    with watching(log, manifest_in(tmp_path, "[sinks.metrics]\nport = 0\n"), tmp_path / "out") as watcher:
        watcher.has_read(200)
        sink = watcher.job.sinks["sinks.metrics"]
        eventually(lambda: sink.closed + len(sink.unclosed) >= 7)
        watcher.journal.count("source", "late_records", 3)
        watcher.journal.count(AWKWARD, "Dropped datagrams!", 5)
        assert sink.server.address[0] == "127.0.0.1"
        assert get(sink, "/")[0] == 404
        yield get(sink, "/metrics")[1], json.loads(get(sink, "/healthz")[1]), written(tmp_path / "out")


def test_they_show_the_scores_the_lag_and_the_losses(scraped):
    text, health, lines = scraped
    found, last = samples(text), lines[-1].split(",")
    assert found["oddflow_score",] == health["score"] == float(last[2])
    assert found["oddflow_detector_score", "jump"] == float(last[6])
    assert (found["oddflow_rows_total", "warmup"], found["oddflow_rows_total", "ok"]) == (20, len(lines) - 20)
    assert found["oddflow_alarms_total",] == sum(line.split(",")[3] == "1" for line in lines)
    behind = (datetime.now(UTC) - datetime.fromisoformat(last[0])).total_seconds()
    assert found["oddflow_lag_seconds",] == pytest.approx(behind, abs=120)
    assert found["oddflow_late_records_total", "source"] == health["counts"]["late_records"] == 3
    assert found["oddflow_dropped_datagrams_total", AWKWARD] == 5
    assert health["status"] == "ok"


def test_promtool_finds_no_fault(scraped):
    if shutil.which("promtool") is None:
        pytest.skip("promtool is not installed")
    check = subprocess.run(["promtool", "check", "metrics"], input=scraped[0], text=True, capture_output=True)
    assert (check.returncode, check.stdout + check.stderr) == (0, "")


def test_health_tells_of_a_failed_detector_and_of_silence():
    sink = Metrics(port=0, stale_after=timedelta(hours=1))
    sink.start(oddflow.Setup())
    sink.open(oddflow.Run(None, ("input",), ("koad",), "manifest", [], {("koad", "failures"): 1}))
    status, body = get(sink, "/healthz")
    assert (status, json.loads(body)["status"], json.loads(body)["failed_detectors"]) == (
        200,
        "degraded",
        ["koad"],
    )
    assert ("oddflow_score",) not in samples(get(sink, "/metrics")[1])
    sink.written_at = time.monotonic() - 3601
    assert get(sink, "/healthz")[0] == 503
    sink.close()


def test_health_shows_silence_with_no_setting():
    def after(**fields):
        sink.alert(oddflow.Incident(**{"id": 1, "state": "open"} | fields, **rest))
        status, body = get(sink, "/healthz")
        return status, json.loads(body)["status"], json.loads(body)["silent"]

    rest = dict.fromkeys(("start", "end", "first_row", "last_row", "peak_row", "score"), 0)
    rest |= {"detectors": (), "contributors": (), "kind": "silence"}
    router = ({"field": "exporter", "value": "192.0.2.1", "role": "silent"},)
    sink = Metrics(port=0)
    sink.start(oddflow.Setup())
    sink.open(oddflow.Run(None, ("input",), ("koad",), "manifest", [], {}))
    assert after(subjects=router, muted=True) == (200, "ok", [])
    assert after(subjects=router) == (200, "degraded", ["192.0.2.1"])
    assert after(id=2, severity="critical") == (503, "silent", ["192.0.2.1"])
    assert samples(get(sink, "/metrics")[1])["oddflow_unmuted_incidents", "critical"] == 1
    assert after(id=2, state="closed") == (200, "degraded", ["192.0.2.1"])
    sink.close()


def test_it_tells_of_stuck_and_failing_stages_of_exporters_and_of_ranges():
    health = Health()
    for second in range(10):
        health.add("192.0.2.1", Counter(records=3), second)
    health.add("192.0.2.2", Counter(records=1), 9)
    sessions = [SimpleNamespace(address=f"192.0.2.{at}", heard=9, version=10, last_rate=0) for at in (1, 2)]
    tables = {"Exporters": health.rows(sessions, 30), "Delivery": [{"status": "failing", "reason": "503"}]}
    sink = Metrics(port=0, ranges=True)
    sink.start(oddflow.Setup())
    sink.open(oddflow.Run(None, ("input",), (), "manifest", [], {}, tables=tables))
    values = np.array([[1.0, 2], [3, np.nan]])
    blank = (np.zeros(2),) * 3, (np.zeros((2, 0)),) * 3
    table, band = oddflow.Chunk(values, (AWKWARD, "b")), (values - 1, values + 1)
    sink.write(
        oddflow.Results(0, None, np.zeros(2, np.int8), *blank[0], (), *blank[1], table=table, band=band)
    )

    found = samples(get(sink, "/metrics")[1])
    assert [
        found[f"oddflow_series_{name}", AWKWARD] for name in ("value", "expected_low", "expected_high")
    ] == [3, 2, 4]
    # Only of the first is it known that it never pauses for so long.
    assert [found["oddflow_exporter_up", f"192.0.2.{at}"] for at in (1, 2)] == [0, 1]
    assert found["oddflow_exporter_flows_total", "192.0.2.1"] == 30
    body = json.loads(get(sink, "/healthz")[1])
    assert (body["status"], body["failing"]) == ("degraded", ["Delivery: 503"])
    for seconds, status in ((19, 200), (20, 503)):
        tables["Stuck"] = [{"stage": "mine", "seconds": seconds}]
        assert get(sink, "/healthz")[0] == status
    sink.close()


def test_a_port_in_use_is_a_clear_error(cli, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        manifest = manifest_in(tmp_path, f"[sinks.metrics]\nport = {taken.getsockname()[1]}\n")
        result = cli("run", write(tmp_path / "log.csv", *table_lines()), "-m", manifest)
    assert result.exit_code == 2 and "sinks.metrics.port: cannot listen on 127.0.0.1" in result.output
