"""`oddflow watch --serve`, on loopback."""

import base64
import json
import socket
from contextlib import contextmanager

import pytest

import oddflow
from oddflow_plugins.sinks.report import Report
from tests.plugins.sinks.browsing import (
    CONTROLLED,
    NAMES,
    SERVED,
    api,
    ask,
    chromium,
    drag,
    port_in,
    visiting,
    zooms,
)
from tests.plugins.sinks.router import VICTIM, Router
from tests.services import append, eventually, manifest_in, table_lines, watching, write


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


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


def test_the_page_follows_a_flood_from_its_start_to_its_end(browser, tmp_path):
    settings = SERVED | {"bin": "1m", "warmup": 16}
    with watching("udp://127.0.0.1:0", None, tmp_path, settings) as watcher:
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
                page.wait_for_selector(f"#talkers td:text-is('{VICTIM}')")
                with page.expect_download() as download:
                    page.click("text=Download a sample")
                sample = ask(port, f"/api/incidents/{page.evaluate('chosenIncident().id')}/flows.csv")[1]
                assert VICTIM in sample and VICTIM in download.value.path().read_text()
                page.click("#incidents a")

                router.flooding = False
                page.wait_for_selector("#state:has-text('All quiet')")
                page.wait_for_selector("#story:not(:has-text('open since'))")
                assert page.evaluate("page.timeline.x.length") > rows and zooms(page) == zoom
                assert page.evaluate("window.sameLoad")
            page.evaluate(
                "page.status.ages[TOP_HOSTS] = 540; showHosts(); window.said = byId('hosts').innerText"
            )
            assert "no traffic for 9 min" in page.evaluate("said") and "198.51" not in page.evaluate("said")
            watcher.stop()
            page.wait_for_selector("#lost")


def test_every_row_of_every_series_can_be_asked_for_and_outlasts_a_restart(tmp_path):
    head, lines = table_lines()
    log, state = write(tmp_path / "log.csv", head, lines[:100]), tmp_path / "state"
    for rows in (100, 200):
        with watching(log, manifest_in(tmp_path), tmp_path / "out", SERVED, state=state) as watcher:
            watcher.has_read(rows)
            port = port_in(watcher, "http")
            eventually(lambda port=port, rows=rows: ask(port, "/api/series?name=b")[1].count("Z") > rows - 5)
            whole = api(port, "GET", "series?name=b")
            part = api(port, "GET", "series?name=b&start=2024-01-01T01:10:00%2B01:00&end=1704067920")
            assert [ask(port, f"/api/series?name={query}")[0] for query in ("z", "b&start=soon")] == [
                404,
                400,
            ]
        append(log, lines[rows:])
    cells = [line.split(",") for line in lines[: len(whole["time"])]]
    assert (whole["time"], whole["value"]) == ([row[0] for row in cells], [float(row[2]) for row in cells])
    assert part["value"] == whole["value"][10:13] and len(part["low"]) == len(part["high"]) == 3


def test_a_damaged_history_is_set_aside(tmp_path):
    write(tmp_path / "out" / "history.sqlite", "not a database" * 99)
    with serving(tmp_path) as port:
        assert eventually(lambda: api(port, "GET", "series")) == ["a", "b", "c"]
    assert (tmp_path / "out" / "history.damaged").read_text().startswith("not a")


def test_the_console_by_keyboard_while_rows_arrive(browser, tmp_path, monkeypatch):
    monkeypatch.setenv("ODDFLOW_REPORT_CONTROL_TOKEN", "writer")
    head, lines = table_lines()
    name = NAMES[1].replace('"', "'")
    log = write(tmp_path / "log.csv", head.replace(",a,", f",{name},"), lines[:67])
    with watching(log, manifest_in(tmp_path), tmp_path / "out", CONTROLLED) as watcher:
        port = port_in(watcher, "http")
        with visiting(browser, f"http://127.0.0.1:{port}/") as page:

            def press(*keys):
                for key in keys:
                    page.keyboard.press(key)

            page.focus("#incidents a[data-key='65']")
            press("ArrowDown", "ArrowUp", "Enter", "Enter")
            page.fill("#token-dialog input", "writer")
            press("Enter")
            page.wait_for_selector("#actions :text('Acknowledged at')")
            press("Tab", "Enter", "Tab")
            page.keyboard.type(NAMES[0])
            press("Enter")
            page.wait_for_selector("#story .badge:has-text('muted')")
            (mute,) = api(port, "GET", "mutes")
            assert (mute["series"], mute["comment"]) == ([name], NAMES[0])
            assert NAMES[0] in page.inner_text("#actions")

            page.evaluate("getSelection().selectAllChildren(byId('actions').firstChild)")
            before = page.evaluate("[document.activeElement.textContent, String(getSelection())]")
            append(log, lines[67:], "a bad line\n", lines[-1].replace("03:19", "03:20"))
            page.wait_for_selector("#incidents a[data-key='190']")
            page.wait_for_selector("#dropped td:text('Bad lines')")
            assert page.evaluate("[document.activeElement.textContent, String(getSelection())]") == before
            assert before[0] == "Mute…" and page.evaluate("chosenIncident().id") == 65
            press("Escape")
            assert page.evaluate("document.activeElement.dataset.key") == "65"

            page.fill("#series-search", "onerror")
            press("Enter")
            page.wait_for_selector("#series-charts canvas")
            assert page.inner_text("#series-charts b") == name and page.locator("#series-incidents a").count()
            page.focus("#series-charts")
            press("+", "+")
            eventually(lambda: page.evaluate("byId('series-charts').charts[0].data[0].length") < 60)
            page.click("#orders button:text('Unmute')")
            page.wait_for_selector("#orders :text('none so far')")
