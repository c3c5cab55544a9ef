"""The webhook, Alertmanager and command sinks, against receivers on loopback."""

import json
import os
import shutil
import socket
import sqlite3
import ssl
import subprocess
import sys
import time
import urllib.request
from contextlib import closing, contextmanager, suppress
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler
from pathlib import Path

import attrs
import pytest

import oddflow
from oddflow._core.contract.messages import Journal
from oddflow._core.contract.stateful import restore
from oddflow._service.outbox import Outbox
from oddflow_plugins.sinks.alertmanager import Alertmanager
from oddflow_plugins.sinks.command import Command
from oddflow_plugins.sinks.webhook import Webhook
from tests.services import Receiver, alerts, append, eventually, manifest_in, table_lines, watching, write

HEADER, ROWS = table_lines()
INCIDENT = oddflow.Incident(7, 7, 8, 7, 8, 7, 4.5, ("koad",), ())
HOOK = '[sinks.webhook]\nurl_env = "HOOK"\ntimeout = "300ms"\n'


@pytest.fixture
def receiver(monkeypatch):
    with Receiver() as receiver:
        monkeypatch.setenv("HOOK", f"{receiver.url}/hooks/s3cr3t-path")
        monkeypatch.setenv("TOKEN", "s3cr3t-token")
        yield receiver


@pytest.fixture
def table(tmp_path):
    return write(tmp_path / "all.csv", HEADER, ROWS)


def opened(sink, folder=None, state=None, input="input", paced=False):
    sink.max_rate = sink.max_rate if paced else None
    sink.journal = Journal()
    sink._voice = ("sink", sink.journal)
    sink.start(oddflow.Setup(name="pager"))
    if state is not None:
        restore(sink, state, [])
    sink.open(oddflow.Run(folder, (input,), ("koad",), "manifest", [], {}, live=True))
    return sink


def about(*names, **changes):
    subjects = tuple({"field": "series", "value": name, "role": "affected"} for name in names)
    return attrs.evolve(INCIDENT, **{"subjects": subjects, "state": "open", "summary": "It fell"} | changes)


def tell(sink, *incidents):
    """Each has left the queue before the next comes, which would take its place."""
    for incident in incidents:
        sink.alert(incident)
        eventually(lambda: not len(sink._courier.outbox))


def ago(**age):
    return (datetime.now(UTC) - timedelta(**age)).strftime("%Y-%m-%dT%H:%M:%SZ")


def test_a_run_posts_each_incident_once_with_its_token(receiver, table, tmp_path):
    manifest = manifest_in(tmp_path, '[sinks.webhook]\nurl_env = "HOOK"\ntoken_env = "TOKEN"\n')
    oddflow.run(table, manifest, output=tmp_path / "out")
    assert receiver.taken == alerts(tmp_path / "out") != []
    assert {(path, headers["Authorization"]) for path, headers, _ in receiver.requests} == {
        ("/hooks/s3cr3t-path", "Bearer s3cr3t-token")
    }
    assert not list(tmp_path.glob("out/*.sqlite"))


def test_a_watched_incident_is_posted_as_it_opens_and_closes_under_one_id(receiver, tmp_path):
    log = write(tmp_path / "log.csv", HEADER, ROWS[:41])
    with watching(log, manifest_in(tmp_path, HOOK), tmp_path / "out"):
        eventually(lambda: [one for one in receiver.taken if (one["id"], one["state"]) == (40, "open")])
        append(log, ROWS[41:55])
        eventually(lambda: [one for one in receiver.taken if (one["id"], one["state"]) == (40, "closed")])


def test_retries_back_off(receiver):
    receiver.answers = [(500, {}), (503, {}), (429, {"Retry-After": "2"})]
    sink = opened(Webhook(url=receiver.url))
    sink.alert(INCIDENT)
    eventually(lambda: receiver.taken)
    sink.close()
    times = [at for _, _, at in receiver.requests]
    assert len(times) == 4 and all(
        times[at + 1] - times[at] >= least for at, least in enumerate((0.2, 0.45, 1.9))
    )


def test_a_message_that_is_refused_does_not_hold_up_the_rest(receiver, table, tmp_path):
    receiver.answers = [(400, {})]
    result = oddflow.run(table, manifest_in(tmp_path, '[sinks.webhook]\nurl_env = "HOOK"\n'))
    assert receiver.taken == [one.to_dict() for one in result.incidents[1:]]
    assert any("refused an alert (HTTP 400)" in notice for notice in result.notices)


def test_a_silent_receiver_blocks_nothing_and_its_alerts_survive_a_restart(table, tmp_path, monkeypatch):
    manifest, out = manifest_in(tmp_path, HOOK), tmp_path / "out"
    with socket.create_server(("127.0.0.1", 0)) as silent:
        monkeypatch.setenv("HOOK", f"http://127.0.0.1:{silent.getsockname()[1]}")
        with watching(table, manifest, out, state=tmp_path / "state") as watcher:
            watcher.has_read(200)
    assert any("wait on disk" in notice for notice in watcher.journal.notices)
    with Receiver() as receiver:
        monkeypatch.setenv("HOOK", receiver.url)
        with watching(table, manifest, out, {"sinks.webhook.timeout": "30s"}, state=tmp_path / "state"):
            eventually(lambda: len(receiver.taken) >= len(alerts(out)))
    assert receiver.taken == alerts(out) != []


def test_the_queue_is_bounded_and_keeps_the_latest_word_on_each_incident(tmp_path):
    outbox = Outbox(tmp_path / "queue", capacity=3, on_damage=pytest.fail)
    dropped = [
        outbox.put(attrs.evolve(INCIDENT, id=id, last_row=at).to_dict())
        for at, id in enumerate([1, 2, 2, 3, 4])
    ]
    assert dropped == [0, 0, 0, 0, 1] and len(outbox) == 3
    assert (outbox.first()[1]["id"], outbox.first()[1]["last_row"]) == (2, 2)
    outbox.close()


@pytest.mark.parametrize("answer", [500, 302, 307])
def test_secrets_reach_no_file_no_message_and_no_other_address(cli, receiver, table, tmp_path, answer):
    manifest = manifest_in(tmp_path, HOOK + 'token_env = "TOKEN"\n')
    with Receiver() as elsewhere:
        receiver.usual = (answer, {"Location": elsewhere.url})
        result = cli("run", table, "-m", manifest, "--state", "state", "--set", "sinks.report.enabled=true")
    assert result.exit_code == 0 and "could not be delivered" in result.output
    assert not elsewhere.requests
    files = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert {"report.html", "run.json"} < {path.name for path in files}
    assert not any(b"s3cr3t" in text for text in (result.output.encode(), *map(Path.read_bytes, files)))


@pytest.mark.parametrize(
    ("keys", "hook", "token", "remedy"),
    [
        ("", "", "", "url_env: name the environment variable"),
        ('url_env = "HOOK"', "", "", "is not set"),
        ('url_env = "HOOK"', "file:///s3cr3t", "", "not an http"),
        ('url_env = "HOOK"', "http://127.0.0.1:s3cr3t/", "", "not an http"),
        ('url_env = "HOOK"\ntoken_env = "TOKEN"', "http://127.0.0.1/", "s3cr3t\r\nX: 1", "no header"),
        ('url_env = "http://127.0.0.1/s3cr3t"', "", "", "not its value"),
        ('url = "http://me:s3cr3t@127.0.0.1/"', "", "", "holds a secret"),
    ],
)
def test_a_bad_address_is_refused_without_being_shown(cli, table, monkeypatch, keys, hook, token, remedy):
    monkeypatch.setenv("HOOK", hook)
    monkeypatch.setenv("TOKEN", token)
    result = cli("run", table, "-m", manifest_in(table.parent, f"[sinks.webhook]\n{keys}\n"), "--debug")
    assert result.exit_code == 2 and remedy in result.output and "s3cr3t" not in result.output


def test_a_password_in_the_address_becomes_basic_authentication(receiver, monkeypatch):
    monkeypatch.setenv("HOOK", receiver.url.replace("//", "//Aladdin:open%20sesame@"))
    sink = opened(Webhook(url_env="HOOK"))
    sink.alert(INCIDENT)
    sink.close()
    assert receiver.requests[0][1]["Authorization"] == "Basic QWxhZGRpbjpvcGVuIHNlc2FtZQ=="  # RFC 7617


def test_slack_hears_when_an_incident_opens_spreads_gets_worse_and_ends(receiver):
    sink = opened(Webhook(url=receiver.url, format="slack"))
    tell(sink, about("x", severity="info"), about("x"), about("x", last_row=9), about("x", "y"))
    tell(sink, about("y"), about("x", "y", severity="critical"), about("x", severity="warning"))
    tell(sink, about("x", severity="critical"), about("x", severity="info", state="closed"))
    sink.close()
    assert [one["text"] for one in receiver.taken] == [
        "It fell\nWarning, since row 7. Incident 7, open.\n• also: x",
        "Spreading: It fell\nWarning, since row 7. Incident 7, open.\n• also: x, y",
        "Worse: It fell\nCritical, since row 7. Incident 7, open.\n• also: x, y",
        "Ended: It fell\nInfo, row 7 to row 8. Incident 7, closed.\n• also: x",
    ]


def test_slack_hears_of_mutes_and_acknowledgements_and_of_nothing_while_muted(receiver):
    sink = opened(Webhook(url=receiver.url, format="slack"))
    tell(sink, about("x"), about("x", acknowledged=True), about("x", acknowledged=True, muted=True))
    tell(sink, about("x", "y", muted=True), about("x"), about("x", muted=True))
    tell(sink, about("x", severity="critical", muted=True), about("x", severity="critical"))
    sink.close()
    leads = [one["text"].partition("It fell")[0] for one in receiver.taken]
    assert leads == ["", "Acknowledged: ", "Muted: ", "No longer muted: ", "Muted: ", "Worse: "]


def test_slack_is_paced_and_what_is_critical_goes_first(receiver):
    assert (Webhook(format="slack").max_rate, Webhook().max_rate) == (1, None)
    sink = opened(Webhook(url=receiver.url, format="slack", max_rate=10), paced=True)
    began = time.monotonic()
    for id in range(12):
        sink.alert(about(id=id, summary=f"{id} fell", severity="critical" if id == 11 else "warning"))
    sink.close()
    order = [int(one["text"].split()[0]) for one in receiver.taken]
    assert sorted(order) == list(range(12)) and order[-1] == 10
    assert all(at - began >= (count - 2) / 10 for count, (*_, at) in enumerate(receiver.requests))


@contextmanager
def answering(*pieces):
    """A server that sends these for every request, 50 ms apart. Gives its address."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            self.rfile.read(int(self.headers["Content-Length"]))
            with suppress(OSError):
                for piece in pieces:
                    self.wfile.write(piece)
                    time.sleep(0.05)

    with Receiver() as server:
        server.RequestHandlerClass = Handler
        yield server.url


def first_notice(sink):
    sink.alert(about())
    eventually(lambda: sink.sync() or sink.journal.notices)
    sink.close()
    return sink.journal.notices[0]


@pytest.mark.parametrize(
    ("pieces", "reason"),
    [
        ([b"HTTP/1.1 200 OK\r\nServer: ", *[b"x"] * 10_000], "no answer in time"),
        ([b"HTTP/1.1 503 No\r\n\r\n", *[b"x"] * 10_000], "HTTP 503"),
        ([b"HTTP/1.1 410 Gone\r\n\r\nchannel_is_archived"], "HTTP 410: channel_is_archived"),
        ([b"HTTP/1.1 404 No\r\n\r\nno /T01/s3cr3t\nfor t0k3n\x1b"], "HTTP 404: no /T01/*** for ***"),
        ([b"HTTP/1.1 502 No\r\n\r\n<html>"], "HTTP 502"),
    ],
)
def test_a_failure_gives_its_reason_within_the_timeout(monkeypatch, pieces, reason):
    with answering(*pieces) as url:
        monkeypatch.setenv("HOOK", f"{url}/T01/s3cr3t")
        monkeypatch.setenv("TOKEN", "t0k3n")
        sink = opened(Webhook(url_env="HOOK", token_env="TOKEN", timeout=timedelta(seconds=0.4)))
        assert f"({reason})" in first_notice(sink)


def test_a_critical_alert_that_does_not_get_through_is_published_as_failing(receiver):
    def status():
        sink.idle()
        return sink.journal.tables.get("Delivery by pager")

    receiver.usual = (503, {})
    sink = opened(Webhook(url=receiver.url, timeout=timedelta(seconds=0.5)))
    sink.alert(about(id=1))
    eventually(lambda: len(receiver.requests) > 2)
    assert status() is None
    sink.alert(about(id=2, severity="critical"))
    eventually(lambda: status() == [{"status": "failing", "reason": "HTTP 503"}])
    receiver.answers, receiver.usual = [(200, {}), (400, {})], (200, {})
    eventually(lambda: status() == [{"status": "failing", "reason": "HTTP 400"}])
    sink.alert(about(id=3))
    eventually(lambda: status()[0]["status"] == "ok")
    sink.close()


@pytest.mark.parametrize(
    ("damage", "saved"),
    [
        (lambda content: content[:5000], []),
        (lambda content: b"no database" * 99, []),
        (lambda content: content.replace(b'{"id": 1,', b'{"id\xff: 1,'), [2]),
    ],
)
def test_a_damaged_queue_is_set_aside_and_what_is_open_is_told_again(receiver, tmp_path, damage, saved):
    path = tmp_path / "webhook-00000000.sqlite"
    with closing(Outbox(path, 9, pytest.fail)) as outbox:
        for id in (1, 2):
            outbox.put(about(id=id, summary=f"{id} fell").to_dict())
    path.write_bytes(damaged := damage(path.read_bytes()))
    sink = Webhook(url=receiver.url, format="slack")
    opened(sink, tmp_path, {"version": 1, "state": {"has_opened": True, "announced": {"set": [1]}}})
    eventually(lambda: sink.sync() or (sink.journal.notices and len(receiver.taken) == len(saved)))
    tell(sink, about(id=1, summary="1 fell"))
    sink.close()
    assert [int(one["text"][0]) for one in receiver.taken] == [*saved, 1]
    assert str(path.with_suffix(".damaged")) in sink.journal.notices[0]
    assert path.with_suffix(".damaged").read_bytes() == damaged


@pytest.mark.skipif(not shutil.which("openssl"), reason="it needs openssl")
def test_a_client_certificate_with_a_password(tmp_path):
    cert, key = tmp_path / "cert.pem", tmp_path / "key.pem"
    command = "openssl req -x509 -newkey ed25519 -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    files = ["-out", cert, "-keyout", key, "-passout", "pass:open-sesame"]
    subprocess.run([*command.split(), *files], check=True, capture_output=True)
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=cert)
    context.load_cert_chain(cert, key, "open-sesame")
    context.verify_mode = ssl.CERT_REQUIRED
    server = Receiver()
    server.socket = context.wrap_socket(server.socket, server_side=True)
    keys = {"url": server.url.replace("http", "https"), "timeout": timedelta(seconds=0.5)}
    own = {"ca_file": cert, "cert_file": cert, "key_file": key}
    with server:
        assert "certificate verify failed" in first_notice(opened(Webhook(**keys)))
        assert "not delivered" in first_notice(opened(Webhook(**keys, ca_file=cert)))
        with pytest.raises(oddflow.ManifestError, match="key_password_env"):
            opened(Webhook(**keys, **own))
        assert not server.taken
        tell(sink := opened(Webhook(**keys, **own, key_password="open-sesame")), INCIDENT)
        sink.close()
    assert server.taken == [INCIDENT.to_dict()]


def test_ever_new_subjects_do_not_fill_a_channel(receiver):
    sink = opened(Webhook(url=receiver.url, format="slack"))
    tell(sink, *(about(str(number)) for number in range(20)), about("x", severity="critical"))
    sink.close()
    assert len(receiver.taken) == 7 and receiver.taken[-1]["text"].startswith("Worse")


def test_names_reach_slack_as_text(receiver):
    sink = opened(Webhook(url=receiver.url, format="slack"))
    tell(sink, about("<@U1>", summary="<!channel> a&b\n*c*"))
    sink.close()
    (body,) = receiver.taken
    lines = body["text"].splitlines()
    assert (lines[0], lines[2]) == ("&lt;!channel&gt; a&amp;b *c*", "• also: &lt;@U1&gt;")
    assert body["mrkdwn"] is False


@pytest.mark.parametrize(
    ("kind", "keys", "heard"),
    [
        (Webhook, {}, 6),
        (Webhook, {"min_severity": "critical"}, 1),
        (Webhook, {"format": "slack"}, 2),
        (Webhook, {"format": "slack", "min_severity": "info"}, 3),
        (Alertmanager, {}, 2),
    ],
)
def test_only_plain_json_gets_what_is_minor_muted_old_or_was_never_told(receiver, kind, keys, heard):
    sink = opened(kind(url=receiver.url, **keys))
    tell(sink, *(about(id=at, severity=one, state="closed") for at, one in enumerate(INCIDENT.SEVERITIES)))
    tell(sink, about(id=3, severity="critical", muted=True), about(id=4, state="withdrawn"))
    tell(sink, about(id=5, severity="critical", state="closed", start=ago(hours=4), end=ago(hours=3)))
    sink.close()
    assert len(receiver.taken) == heard


def test_a_backlog_pages_only_for_what_is_recent_or_still_open(receiver):
    def old(id, state):
        return about(id=id, state=state, summary=str(id), start=ago(days=9), end=ago(days=8))

    sink = opened(Webhook(url=receiver.url, format="slack"))
    sink.idle()  # The file is not there yet.
    sink.write(None)
    tell(sink, old(1, "open"), old(1, "closed"), old(2, "open"))
    tell(sink, attrs.evolve(old(3, "closed"), end=ago(minutes=50)))
    sink.idle()
    tell(sink, old(4, "closed"))
    sink.close()
    assert [one["text"][0] for one in receiver.taken] == ["3", "2", "4"]
    assert sink.journal.counts == {("sink", "old_incidents_skipped"): 1}


def test_a_collector_pages_even_if_its_exporters_clock_is_behind(receiver):
    sink = opened(Webhook(url=receiver.url, format="slack"), input="udp://127.0.0.1:0")
    tell(sink, about(start=ago(hours=9), end=ago(hours=8)))
    sink.close()
    assert len(receiver.taken) == 1


@pytest.mark.parametrize("in_folder", [False, True])
def test_a_first_watch_over_old_data_pages_only_for_what_comes_next(receiver, tmp_path, in_folder):
    files = [write(tmp_path / "in" / "1.csv", HEADER, ROWS[: 80 if in_folder else 160])]
    if in_folder:
        files.append(write(tmp_path / "in" / "2.csv", HEADER, ROWS[80:160]))
    manifest = manifest_in(tmp_path, HOOK + 'format = "slack"\nmin_severity = "info"\n')
    with watching(files[0].parent if in_folder else files[0], manifest, tmp_path / "out") as watcher:
        eventually(
            lambda: (
                watcher.job and watcher.job.rows_read == 160 and watcher.job.sinks["sinks.webhook"]._caught_up
            )
        )
        append(files[-1], ROWS[160:180])
        eventually(lambda: receiver.taken)
    assert all("2024-01-01 02:45" in one["text"] for one in receiver.taken)
    assert watcher.journal.counts["webhook", "old_incidents_skipped"] >= 5


def test_the_state_and_the_queue_of_format_1_go_on(receiver, tmp_path):
    old = {
        key: value
        for key, value in INCIDENT.to_dict().items()
        if key not in ("severity", "kind", "importance")
    }
    old = {key: value for key, value in old.items() if key not in ("summary", "subjects", "muted")}
    Outbox(tmp_path / "webhook-00000000.sqlite", 9, pytest.fail).close()
    with closing(sqlite3.connect(tmp_path / "webhook-00000000.sqlite")) as database, database:
        database.execute("INSERT INTO waiting VALUES (1, 7, ?)", (json.dumps(old),))
        database.execute(
            """INSERT INTO told VALUES (1, 7, 8, 'closed', '["closed", 7, 8, 7, ["koad"], []]')"""
        )
    state = {"version": 1, "state": {"has_opened": True, "announced": {"set": [9]}}}
    sink = opened(Webhook(url=receiver.url, format="slack"), tmp_path, state)
    tell(sink, INCIDENT, about(id=9), about(id=9, state="closed"))
    sink.close()
    assert [one["text"].splitlines()[0] for one in receiver.taken] == [
        "Anomaly with score 4.5",
        "Ended: It fell",
    ]


def script(folder, text, **keys):
    return opened(Command(program=Path(sys.executable), arguments=("-Sc", text, str(folder / "log")), **keys))


def test_a_command_gets_the_incident_on_standard_input_and_no_shell(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sink = script(tmp_path, "import sys; open(sys.argv[1], 'a').write(sys.stdin.read())  # $(touch ran)")
    incidents = [about("$(touch ran)"), about("$(touch ran)", last_row=9), about("`id`", state="closed")]
    tell(sink, *incidents)
    sink.close()
    lines = (tmp_path / "log").read_text().splitlines()
    assert list(map(json.loads, lines)) == [incidents[0].to_dict(), incidents[2].to_dict()]
    assert [path.name for path in tmp_path.iterdir()] == ["log"]


def test_a_command_that_fails_is_tried_again_and_then_passed_over(tmp_path):
    sink = script(tmp_path, "import sys; open(sys.argv[1], 'a').write('x'); sys.exit('no route')", attempts=2)
    tell(sink, about(id=1), about(id=2))
    sink.close()
    assert (tmp_path / "log").read_text() == "xxxx" and sink.journal.counts["sink", "refused_alerts"] == 2
    assert "ended with status 1: no route" in sink.journal.notices[-1]


@pytest.mark.skipif(sys.platform == "win32", reason="it needs process groups")
def test_a_command_that_hangs_is_killed_with_its_children(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    arguments = ("-c", 'sleep 600 > "$0" & wait', str(tmp_path / "pipe"))
    sink = opened(
        Command(program=Path("/bin/sh"), arguments=arguments, timeout=timedelta(seconds=2), attempts=1)
    )
    sink.alert(about())
    assert (tmp_path / "pipe").read_text() == ""  # It returns once the child is gone.
    eventually(lambda: not len(sink._courier.outbox))
    sink.close()
    assert "did not finish in time" in sink.journal.notices[0]


def test_a_program_that_cannot_run_is_refused_at_the_start(tmp_path):
    with pytest.raises(oddflow.ManifestError, match="there is no file"):
        opened(Command(program=tmp_path / "block"))
    (tmp_path / "block").touch()
    with pytest.raises(oddflow.ManifestError, match="chmod"):
        opened(Command(program=tmp_path / "block"))


@pytest.fixture
def alertmanager(tmp_path, receiver):
    """The real one, which notifies `receiver`. Gives its address and a function that lists its alerts."""
    if (program := shutil.which("prometheus-alertmanager") or shutil.which("alertmanager")) is None:
        pytest.skip("Prometheus Alertmanager is not installed")
    urgent = {"receiver": "pager", "matchers": ['severity="critical"']}
    settings = {
        "route": {"receiver": "mail", "group_by": ["incident"], "group_wait": "1s", "routes": [urgent]},
        "receivers": [
            {"name": name, "webhook_configs": [{"url": receiver.url}]} for name in ("mail", "pager")
        ],
    }
    (tmp_path / "settings.yml").write_text(json.dumps(settings))
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    flags = [f"--config.file={tmp_path}/settings.yml", f"--storage.path={tmp_path}/storage"]
    flags += [f"--web.listen-address={address}", "--cluster.listen-address="]
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def ask(path, body=None):
        request = urllib.request.Request(
            f"http://{address}/api/v2/{path}",
            body and json.dumps(body).encode(),
            {"Content-Type": "application/json"},
        )
        with suppress(OSError), opener.open(request, timeout=10) as answer:
            return json.load(answer)

    def firing():
        found = ask("alerts")
        return None if found is None else {int(one["labels"]["incident"]): one for one in found}

    firing.ask = ask

    with subprocess.Popen([program, *flags], stderr=subprocess.DEVNULL) as process:
        try:
            yield f"http://{address}", firing
        finally:
            process.kill()


def test_alertmanager_notifies_of_every_incident(alertmanager, receiver, tmp_path):
    url, firing = alertmanager
    log = write(tmp_path / "log.csv", 'time,"a ""é"" {x}\\",b,c\n', ROWS)
    more = f'[sinks.alertmanager]\nurl = "{url}"\nlabels = {{site = "ams"}}\n'
    more += 'min_severity = "info"\nmax_age = "9000w"\n'
    with watching(log, manifest_in(tmp_path, more), tmp_path / "out", finish=True) as watcher:
        watcher.has_read(200)
        eventually(firing)
    ids = {one["id"] for one in alerts(tmp_path / "out")}
    eventually(lambda: {int(one["groupLabels"]["incident"]) for one in receiver.taken} == ids)
    alert = firing()[40]
    assert alert["labels"].items() > {"alertname": "OddflowIncident", "incident": "40", "site": "ams"}.items()
    assert alert["startsAt"].startswith("2024-01-01T00:40:00") and alert["annotations"]["state"] == "closed"
    assert alert["annotations"]["description"].startswith('a "é" {x}\\: ')


def test_an_open_alert_is_kept_firing_and_a_withdrawn_one_is_resolved(alertmanager):
    url, firing = alertmanager
    sink = opened(Alertmanager(url=url, linger=timedelta(seconds=3)))
    sink.alert(attrs.evolve(INCIDENT, state="open"))
    first = eventually(firing)[7]["endsAt"]
    eventually(lambda: (firing() or {}).get(7, {}).get("endsAt", first) > first)
    sink.linger = timedelta(hours=1)
    sink.alert(attrs.evolve(INCIDENT, state="withdrawn"))
    eventually(lambda: firing() == {})
    sink.close()


def test_alertmanager_resolves_what_is_muted_or_replaced_though_our_clock_is_ahead(alertmanager, monkeypatch):
    class Ahead(datetime):
        @classmethod
        def now(cls, zone):
            return datetime.now(zone) + timedelta(minutes=20)

    monkeypatch.setattr("oddflow_plugins.sinks.alertmanager.datetime", Ahead)
    url, firing = alertmanager
    sink = opened(Alertmanager(url=url))
    times = {"start": ago(minutes=1), "end": ago(minutes=0)}
    tell(sink, *(about(id=id, **times) for id in (1, 2, 3, 4)))
    tell(sink, about(id=1, state="withdrawn", **times), about(id=2, severity="critical", **times))
    tell(sink, about(id=3, muted=True, **times), about(id=4, muted=True, **times), about(id=4, **times))
    sink.close()
    left = sorted((one["labels"]["incident"], one["labels"]["severity"]) for one in firing.ask("alerts"))
    assert left == [("2", "critical"), ("4", "warning")]


def test_alertmanager_routes_by_severity_and_silences_by_subject(alertmanager, receiver):
    url, firing = alertmanager
    awkward = '</script> "$(id)"'
    silence = {"matchers": [{"name": "subject", "value": awkward, "isRegex": False}], "comment": "work"}
    silence |= {"startsAt": ago(hours=1), "endsAt": ago(hours=-1), "createdBy": "test"}
    eventually(lambda: firing.ask("silences", silence))
    sink = opened(Alertmanager(url=url))
    tell(sink, about(awkward, id=1, severity="critical"), about("ams>lon", id=2, kind="fall"))
    eventually(lambda: receiver.taken)
    tell(sink, about("ams>lon", id=2, kind="outage", severity="critical"))
    eventually(lambda: len(receiver.taken) > 1)
    sink.close()
    routed = [
        (one["receiver"], one["commonLabels"]["subject"], one["commonLabels"]["kind"])
        for one in receiver.taken
    ]
    assert routed == [("mail", "ams>lon", "fall"), ("pager", "ams>lon", "outage")]
    states = sorted((one["labels"]["severity"], one["status"]["state"]) for one in firing.ask("alerts"))
    assert states == [("critical", "active"), ("critical", "suppressed")]


@pytest.mark.parametrize("state", ["closed", "withdrawn"])
def test_alertmanager_forgets_an_incident_whose_end_is_refused(receiver, state):
    receiver.usual = (400, {})
    sink = opened(Alertmanager(url=receiver.url))
    tell(sink, about("x", id=1), about("x", id=2), about("x", id=1, state=state))
    sink.close()
    assert list(sink.firing) == [2]


def test_alertmanager_forgets_an_incident_whose_end_a_full_queue_has_dropped(receiver):
    sink = opened(Alertmanager(url=receiver.url, queue=1))
    tell(sink, about("x", id=1))
    receiver.usual = (503, {})
    sink.alert(about("x", id=1, state="closed"))
    sink.alert(about("x", id=2, state="closed"))
    sink.linger, receiver.usual = timedelta(0), (200, {})
    eventually(lambda: not len(sink._courier.outbox))
    sink.close()
    assert sink.firing == {}
