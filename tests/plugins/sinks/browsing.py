"""Clients of the page: plain HTTP, and a real browser, whose pages must neither fail nor reach out."""

import http.client
import json
import re
import shutil
from contextlib import closing, contextmanager

import pytest

from tests.services import eventually

NAMES = [
    "</script><script>window.ran = 1</script>",
    '<img src=x onerror="window.ran = 1"><!--',
    "{{data}} $(id)",
]
SERVED = {"sinks.report.serve": "127.0.0.1:0", "sinks.report.enabled": True}
CONTROLLED = SERVED | {"sinks.report.control": True}


def port_in(watcher, scheme):
    """From the notice that says where it listens."""
    pattern = rf"{scheme}://127\.0\.0\.1:(\d+)"
    return int(eventually(lambda: re.search(pattern, " ".join(watcher.journal.notices)))[1])


def ask(port, path, method="GET", body=None, **headers):
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
        connection.request(method, path, body, headers=headers)
        answer = connection.getresponse()
        return answer.status, answer.read().decode()


def api(port, method, path, **body):
    status, text = ask(port, f"/api/{path}", method, json.dumps(body), **{"Content-Type": "application/json"})
    assert status == 200, text
    return json.loads(text)


@contextmanager
def chromium():
    playwright = pytest.importorskip("playwright.sync_api")
    if not (path := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("no Chromium on PATH")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=path)


@contextmanager
def visiting(browser, url, **options):
    faults, own = [], (url.split("#")[0], "data:", "blob:")
    page = browser.new_page(**{"viewport": {"width": 1500, "height": 1000}} | options)
    page.set_default_timeout(60_000)
    page.on("pageerror", faults.append)
    page.on(
        "console",
        lambda said: re.search("ERR_CONNECTION|status of 403", said.text) or faults.append(said.text),
    )
    page.on("request", lambda request: request.url.startswith(own) or faults.append(request.url))
    page.goto(url)
    yield page
    assert page.evaluate("window.ran") is None
    page.close()
    assert faults == []


def zooms(page):
    return page.evaluate("timelineCharts().map((chart) => [chart.scales.x.min, chart.scales.x.max])")


def drag(page, start, end):
    box = page.locator("#charts .u-over").first.bounding_box()
    page.mouse.move(box["x"] + box["width"] * start, box["y"] + 20)
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] * end, box["y"] + 20, steps=3)
    page.mouse.up()
