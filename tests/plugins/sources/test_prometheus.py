"""Against a real Prometheus on loopback, whose history promtool makes, and a gateway that can fail."""

import contextlib
import http.server
import json
import math
import re
import shutil
import socket
import subprocess
import threading
import time
import urllib.request
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from click.testing import CliRunner

import oddflow
from oddflow._cli import main
from oddflow_plugins.sources.prometheus import Prometheus
from tests.captures import Reading

pytestmark = pytest.mark.skipif(not shutil.which("promtool"), reason="Prometheus is not installed")
MINUTES = 400


def load(link, minute):
    return 1000 * (link + 1) + minute * 7919 % 31 + 5000 * (link == 1 and 350 <= minute < 356)


def if_mib():
    """A port fills up, one fails, one is shut down and one gets errors. The first's alias is edited, and the
    second has 32-bit counters and its alias in a metric of its own."""
    minute, random = np.arange(MINUTES), np.random.default_rng(0)
    series = {'sysUpTime{instance="edge1"}': 1e8 + 6000 * minute}
    for index, name in enumerate(["xe-0/0/0", "ge-0/0/1", "ge-0/0/2", "ge-0/0/3"]):
        up = (index not in (1, 2)) | (minute < 300 + 20 * index)
        bits = random.normal(4e9 if index == 0 else 2e6, 4e7 if index == 0 else 2e4, (2, MINUTES)) * up
        bits[0, (index == 0) & (minute >= 300) & (minute < 340)] = 9.8e9
        wide, octets = "HC" * (index != 1), (60 * bits / 8).round().cumsum(axis=1)
        metrics = {
            f"if{wide}InOctets": octets[0],
            f"if{wide}OutOctets": octets[1],
            "ifInErrors": (120 * (index == 3) * (minute >= 370) + (minute == 310)).cumsum(),
            "ifOperStatus": 2 - up,
            "ifAdminStatus": 2 - (up | (index != 2)),
            "ifHighSpeed": np.full(MINUTES, 10_000 if index == 0 else 1000),
        }
        labels = f'instance="edge1",ifIndex="{index}",ifName="{name}"'
        for metric, values in metrics.items():
            if index == 0:
                series[f'{metric}{{{labels},ifAlias="new"}}'] = np.where(minute <= 50, values, np.nan)
                series[f'{metric}{{{labels},ifAlias="transit"}}'] = np.where(minute >= 49, values, np.nan)
            else:
                series[f"{metric}{{{labels}}}"] = values
    series['ifAlias{instance="edge1",ifIndex="1",ifAlias="backup"}'] = np.ones(MINUTES)
    return {
        name: {at: value for at, value in enumerate(own.tolist()) if value == value}
        for name, own in series.items()
    }


@pytest.fixture(scope="module")
def began():
    return int(time.time()) // 60 * 60 - 60 * (MINUTES + 30)


@pytest.fixture(scope="module")
def server(tmp_path_factory, began):
    folder, minutes = tmp_path_factory.mktemp("prometheus"), range(MINUTES)
    series = {
        f'load{{router="r1",link="{link}"}}': {at: load(link, at) for at in minutes} for link in range(3)
    }
    series['odd{name="gone"}'] = {at: {3: "NaN", 4: "+Inf"}.get(at, 1) for at in range(100)}
    series['odd{name="late \\"one\\""}'] = dict.fromkeys(range(200, MINUTES), 2)
    series["octets"] = {at: 600 * at for at in minutes}
    series |= if_mib()
    lines = (
        f"{name} {value} {began + 60 * at}\n" for name, own in series.items() for at, value in own.items()
    )
    (folder / "history").write_text("".join(lines) + "# EOF\n")
    (folder / "prometheus.yml").write_text("{}")
    backfill = ["promtool", "tsdb", "create-blocks-from", "openmetrics", "history", "data"]
    subprocess.run(backfill, cwd=folder, check=True, capture_output=True)
    command = ["prometheus", "--config.file=prometheus.yml", "--storage.tsdb.path=data"]
    command += ["--web.listen-address=127.0.0.1:0", "--query.max-samples=20000"]
    with subprocess.Popen(command, cwd=folder, stderr=subprocess.PIPE, text=True) as process:
        try:
            log = ""
            while "Server is ready" not in log or "Listening on" not in log:
                log += (line := process.stderr.readline())
                assert line, log
            yield "http://" + re.search(r'"Listening on" address=(\S+)', log)[1]
        finally:
            process.kill()


@pytest.fixture
def gateway(server):
    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            gate.seen.append(self.headers)
            gate.paths.append(self.path)
            status, body = gate.answers.pop(0) if gate.answers else (200, None)
            if status is None:
                return
            self.send_response(status)
            self.send_header("Location", "/elsewhere")
            self.end_headers()
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            self.wfile.write(direct.open(server + self.path).read() if body is None else body)

        def log_message(self, *_):
            pass

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as gate:
        gate.seen, gate.answers, gate.url = [], [], f"http://127.0.0.1:{gate.server_port}"
        gate.paths = []
        threading.Thread(target=gate.serve_forever, args=(0.02,), daemon=True).start()
        yield gate
        gate.shutdown()


def chunks_of(url, request=None, **parameters):
    reading = Reading(Prometheus(**{"since": timedelta(hours=8)} | parameters))
    return reading.source.read(oddflow.Input.at(url), request or oddflow.Request()), reading


def table(url, request=None, **parameters):
    """Each column's values by time in seconds, without the missing ones."""
    chunks, reading = chunks_of(url, request, **parameters)
    columns = {}
    for chunk in chunks:
        for name, values in zip(chunk.columns, chunk.values.T.tolist(), strict=True):
            pairs = zip((chunk.times.astype(np.int64) / 1e6).tolist(), values, strict=True)
            columns.setdefault(name, {}).update(pair for pair in pairs if not math.isnan(pair[1]))
    return columns, reading


def iso(seconds):
    return datetime.fromtimestamp(seconds, UTC).isoformat()


def test_history_is_read_exactly_within_the_servers_limits(server, began):
    # 24,000 points of three series: over the limit on points, and over the one on samples.
    request = oddflow.Request(bin=timedelta(seconds=1))
    end = began + 60 * MINUTES - 1
    columns, _ = table(f"{server}/graph", request, query="load", since=iso(began), until=iso(end))
    assert columns == {
        f'load{{link="{link}",router="r1"}}': {began + at: load(link, at // 60) for at in range(60 * MINUTES)}
        for link in range(3)
    }


def test_series_come_and_go_and_samples_without_a_number_are_missing(server, began):
    columns, reading = table(server, query="last_over_time(odd[30s])", labels=("name",))
    assert columns == {
        "gone": {began + 60 * at: 1 for at in range(100) if at not in (3, 4)},
        'late "one"': {began + 60 * at: 2 for at in range(200, MINUTES)},
    }
    assert reading.counts == {"samples_without_number": 2}
    joined = next(chunk for chunk in chunks_of(server, query="odd")[0] if len(chunk.columns) == 2)
    assert joined.times[0] == np.datetime64(began + 60 * 200, "s")


def test_several_queries_nodes_and_a_long_query(server):
    queries = {"in": "load", "out": "2 * load" + " " * 5000}
    columns, _ = table(server, oddflow.Request(key="router"), query=queries, labels=("link",))
    assert list(columns) == [f"r1/{link}/{way}" for link in range(3) for way in queries]
    assert list(table(server, query="sum(load)")[0]) == ["value"]
    assert "rate(octets[5m])" in table(server, query="octets")[1].notices


def test_python_and_the_command_line_name_the_link_and_resume(server, began, tmp_path):
    settings = {"source.query": "load", "source.since": "8h", "source.labels": ["link"]}
    result = oddflow.run(server, overrides=settings, warmup=200)
    assert result.scores.height >= MINUTES
    assert max(result.incidents, key=lambda each: each.score).contributors[0].column == "1"
    command = ["run", server, "--set", "source.query=load", "--warmup", "200", "-o", str(tmp_path / "out")]
    for _ in range(2):
        done = CliRunner().invoke(main, [*command, "--state", str(tmp_path / "state")])
        assert done.exit_code == 0, done.output
    assert abs((tmp_path / "out" / "scores.csv").read_text().count("\n") - result.scores.height) <= 30


def test_a_watch_reads_the_past_then_polls_and_outlasts_an_outage(gateway):
    request = oddflow.Request(bin=timedelta(seconds=0.2), follow=True)
    chunks, reading = chunks_of(gateway.url, request, query="time()", since=timedelta(seconds=30))
    rows = []
    with contextlib.closing(chunks):
        while len(chunk := next(chunks)):
            rows += chunk.values[:, 0].tolist()
        assert len(rows) >= 148
        gateway.answers = [(None, b""), (401, b"")]
        while gateway.answers or rows[-1] < time.time() - 1:
            rows += next(chunks).values.ravel().tolist()
        reading.source.stop()
        assert not list(chunks)
    np.testing.assert_allclose(np.diff(rows), 0.2, atol=1e-3)
    assert reading.counts == {"failed_requests": 2}


def test_a_watch_loses_only_the_row_for_which_its_query_fails(server, began):
    # Two series on the right side are an error, and there are two at one moment.
    second = f"load{{link='1'}} and on() vector(time()) == {began + 60 * 300}"
    query = f"sum(load) * on() (load{{link='0'}} or {second})"
    request = oddflow.Request(follow=True)
    columns, reading = table(server, request, query=query, until=iso(began + 60 * 399))
    assert list(columns["value"]) == [began + 60 * at for at in range(MINUTES) if at != 300]
    assert reading.counts == {"failed_rows": 1}
    with pytest.raises(oddflow.InputError, match="duplicate series"):
        table(server, query=query)


def test_a_token_is_sent_and_is_written_nowhere(gateway, tmp_path):
    settings = {"source.query": "load", "source.since": "8h", "source.token": "s3cret"}
    oddflow.run(gateway.url, overrides=settings, output=tmp_path / "out", state=tmp_path / "state")
    assert {headers["Authorization"] for headers in gateway.seen} == {"Bearer s3cret"}
    assert not [path for path in tmp_path.rglob("*") if path.is_file() and b"s3cret" in path.read_bytes()]
    table(gateway.url, query="load", user="a", token="b", headers={"X-Scope-OrgID": "7"})
    assert (gateway.seen[-1]["Authorization"], gateway.seen[-1]["X-Scope-OrgID"]) == ("Basic YTpi", "7")
    with pytest.raises(oddflow.InputError, match="holds a secret") as refusal:
        oddflow.run(gateway.url.replace("//", "//a:s3cret@"), overrides=settings)
    assert "s3cret" not in str(refusal.value)


@pytest.mark.parametrize(
    ("parameters", "words"),
    [
        ({}, "give a query"),
        ({"query": "load{"}, "parse error"),
        ({"query": "load[5m]"}, "range vector"),
        ({"query": "absent_metric"}, "no samples"),
        ({"query": "load", "labels": ("router",)}, "both called 'r1'"),
        ({"query": "load", "max_series": 2}, "3 series"),
    ],
)
def test_a_bad_query_is_an_error_that_says_why(server, parameters, words):
    with pytest.raises(oddflow.InputError, match=words):
        table(server, **parameters)


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        ((401, b""), "Check `token`"),
        ((302, b""), "redirect"),
        ((404, b"not found"), "HTTP 404"),
        ((200, b"<html>"), "not that of Prometheus"),
        ((None, b""), "does not answer"),
    ],
)
def test_a_bad_server_is_an_error_that_says_why(gateway, answer, words):
    gateway.answers = [answer] * 20
    with pytest.raises(oddflow.InputError, match=words):
        table(gateway.url, query="load")


def refusal(status, text):
    return status, json.dumps({"status": "error", "error": text}).encode()


@pytest.mark.parametrize(
    "answer",
    [
        (504, b"<html>Gateway Time-out</html>"),
        refusal(503, "query timed out in query queue"),
        refusal(422, "proxy Series(): rpc error: code = Unavailable desc = connection refused"),
        (200, b'{"status": "success", "isPartial": true, "data": {"result": []}}'),
        (200, b'{"status": "success", "warnings": ["store-1 is unavailable"], "data": {"result": []}}'),
    ],
)
def test_a_watch_loses_no_row_to_a_busy_server_or_a_partial_answer(gateway, began, answer):
    # The first page has 128 rows. The other two are asked for together, and then one of them alone.
    gateway.answers = [(200, None), answer, answer]
    span = {"since": iso(began), "until": iso(began + 60 * 129)}
    columns, reading = table(gateway.url, oddflow.Request(follow=True), query="sum(load)", **span)
    assert list(columns["value"]) == [began + 60 * at for at in range(130)]
    assert reading.counts.keys() == {"failed_requests"}
    assert "partial_response=false&deny_partial_response=1" in gateway.paths[0]


@pytest.mark.parametrize(
    "text",
    [
        "the query exceeded the maximum number of chunks (limit: 2 chunks) (err-mimir-max-chunks-per-query)",
        'error when executing query="timeout": cannot select more than -search.maxSamplesPerQuery=100',
    ],
)
def test_a_range_that_is_refused_for_its_size_is_split(gateway, began, text):
    gateway.answers = [refusal(422, text)] * 3
    columns, _ = table(gateway.url, query="sum(load)", since=iso(began), until=iso(began + 60 * 129))
    assert len(columns["value"]) == 130


@pytest.mark.skipif(not shutil.which("victoria-metrics"), reason="VictoriaMetrics is not installed")
def test_victoriametrics_is_not_asked_for_the_seconds_that_it_hides(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = ["victoria-metrics", "-httpListenAddr", address, "-search.maxPointsPerTimeseries=50"]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        try:
            while "starting http server" not in (line := process.stderr.readline()):
                assert line
            columns, _ = table(
                f"http://{address}",
                oddflow.Request(bin=timedelta(seconds=1)),
                query="time()",
                since=timedelta(minutes=3),
            )
        finally:
            process.kill()
    # In those seconds it repeats its last value.
    assert len(columns["value"]) >= 140 and all(moment == value for moment, value in columns["value"].items())


def test_the_snmp_preset_needs_only_the_address(server, began):
    result = oddflow.run(
        server, "snmp", overrides={"source.since": iso(began), "source.until": iso(began + 60 * 399)}
    )
    pages = [each.summary.partition(" for ")[0] for each in result.incidents if each.severity != "info"]
    assert sorted(pages) == [
        "edge1 ge-0/0/1 (backup) is down",
        "edge1 ge-0/0/3 has 2 input errors a second",
        "edge1 xe-0/0/0 (transit) in is at 98% of 10 Gb/s",
    ]
