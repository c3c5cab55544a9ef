"""`oddflow watch --serve`, on loopback."""

import base64
import json
import socket
from contextlib import contextmanager

import pytest

import oddflow
from oddflow_plugins.sinks.report import Report
from tests.plugins.sinks.browsing import SERVED, ask, chromium, drag, port_in, visiting, zooms
from tests.plugins.sinks.router import VICTIM, Router
from tests.services import eventually, manifest_in, table_lines, watching, write


@contextmanager
def serving(tmp_path):
    log = write(tmp_path / "log.csv", *table_lines())
    with watching(log, manifest_in(tmp_path), tmp_path / "out", SERVED) as watcher:
        watcher.has_read(200)
        yield port_in(watcher, "http")


def test_it_is_read_only_and_answers_only_under_its_own_name(tmp_path):
    with serving(tmp_path) as port:
        eventually(lambda: 40 in [one["id"] for one in json.loads(ask(port, "/api/incidents")[1])])
        assert ask(port, "/")[1].startswith("<!doctype html>") and ask(port, "/", "HEAD") == (200, "")
        hosts = (
            "localhost",
            "localhost:1",
            "[::1]:1",
            "example.org",
            "127.0.0.1.example.org",
            "a@localhost",
            "[",
        )
        assert [ask(port, "/api/incidents", Host=host)[0] for host in hosts] == [200] * 3 + [403] * 4
        assert [ask(port, "/", method)[0] for method in ("POST", "PUT", "DELETE")] == [405] * 3
        assert [ask(port, path)[0] for path in ("/scores.csv", "/page/closeups/x", "/page/closeups/1")] == [
            404
        ] * 3
        news = json.loads(ask(port, "/page/news")[1])
        again = json.loads(ask(port, f"/page/news?timeline={news['versions']['timeline']}")[1])
        assert "timeline" in news and "timeline" not in again
    with pytest.raises(ConnectionError):
        ask(port, "/")


def test_with_a_token_every_request_needs_it(tmp_path, monkeypatch):
    monkeypatch.setenv("ODDFLOW_REPORT_TOKEN", "s3cr3t")
    right = ["Bearer s3cr3t", f"Basic {base64.b64encode(b'anyone:s3cr3t').decode()}"]
    wrong = ["", "Bearer", "Bearer s3cr3", "Basic s3cr3t", "Basic é", "s3cr3t"]
    with serving(tmp_path) as port:
        answers = [
            ask(port, "/api/incidents", Authorization=one, Host="noc.example")[0] for one in right + wrong
        ]
        assert answers == [200] * 2 + [401] * 6 and ask(port, "/")[0] == 401
    assert not any(b"s3cr3t" in path.read_bytes() for path in (tmp_path / "out").iterdir())


@pytest.mark.parametrize("address", ["0.0.0.0:8765", "[::]:8765", "noc.example:8765"])
def test_any_other_address_needs_a_token(address):
    with pytest.raises(oddflow.ManifestError, match="ODDFLOW_REPORT_TOKEN"):
        Report(serve=address).start(oddflow.Setup())  # It would listen only in `open`.


def test_a_bad_or_taken_address_is_a_clear_error(cli, tmp_path):
    arguments = ("watch", write(tmp_path / "log.csv", *table_lines()), "-m", manifest_in(tmp_path), "--serve")
    assert "takes HOST:PORT" in cli(*arguments, "localhost").output
    with socket.create_server(("127.0.0.1", 0)) as taken:
        result = cli(*arguments, f"127.0.0.1:{taken.getsockname()[1]}")
    assert result.exit_code == 2 and "cannot listen on 127.0.0.1" in result.output


def test_the_page_follows_a_flood_from_its_start_to_its_end(tmp_path):
    settings = SERVED | {"bin": "1m", "warmup": 16}
    with chromium() as browser, watching("udp://127.0.0.1:0", None, tmp_path, settings) as watcher:
        port = port_in(watcher, "http")
        with visiting(browser, f"http://127.0.0.1:{port}/") as page:
            page.wait_for_selector("#warmup:has-text('0 of 16 rows')")
            page.evaluate("window.sameLoad = true")
            with Router(port_in(watcher, "udp"), speed=200) as router:
                page.wait_for_selector("#state:has-text('All quiet')")
                drag(page, 0.2, 0.6)
                zoom, rows = zooms(page), page.evaluate("page.timeline.x.length")

                router.flooding = True
                page.wait_for_selector("#state:has-text('Open:')")
                assert page.locator("#incidents h3").first.inner_text().startswith("Open")
                page.wait_for_selector(f"#hosts tbody tr:first-child:has-text('{VICTIM}')")
                page.wait_for_selector(f"#story:has-text('open since'):has-text('victim {VICTIM}')")
                assert VICTIM in page.inner_text(".filter:has-text('tcpdump') code")
                assert page.inner_text("#tables td") == "127.0.0.1"
                assert json.loads(ask(port, "/api/incidents")[1])[0]["state"] == "open"
                page.click("#incidents a")

                router.flooding = False
                page.wait_for_selector("#state:has-text('All quiet')")
                page.wait_for_selector("#story:not(:has-text('open since'))")
                assert page.evaluate("page.timeline.x.length") > rows and zooms(page) == zoom
                assert page.evaluate("window.sameLoad")
            watcher.stop()
            page.wait_for_selector("#lost")
