"""The operator's pages work as they are written, with mocks on loopback for the router and the receivers."""

import json
import re
import shlex
import subprocess
import sys
import urllib.request
from pathlib import Path

import oddflow
from oddflow._input.manifests.loading import load_manifest
from tests.installing import install
from tests.plugins.sinks.router import VICTIM, Router
from tests.services import Receiver, eventually

DOCS = Path(__file__).parents[3] / "docs"


def follow(page):
    """Saves the files that the page says to save, and gives its commands."""
    text = (DOCS / page).read_text("utf-8")
    for name, content in re.findall(r"`([^`\n]+)`:\n\n```\w+\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        Path(name).write_text(content, "utf-8")
    return "".join(re.findall(r"^```sh\n(.*?)^```", text, re.MULTILINE | re.DOTALL)).splitlines()


def test_from_a_router_to_slack(cli, monkeypatch):
    *_, export, run, watch = follow("getting-started.md")
    with Receiver() as slack:
        monkeypatch.setenv(re.fullmatch(r"export (\w+)=\S+", export)[1], slack.url)
        assert cli(*shlex.split(run)[1:]).exit_code == 0
        assert VICTIM in slack.taken.pop()["text"].splitlines()[0] and not slack.taken

        local, replaced = re.subn(r"[\d.]+:\d+", "127.0.0.1:0", watch)
        assert replaced == 2
        log = Path("log")
        with (
            log.open("w") as said,
            subprocess.Popen([sys.executable, "-m", *shlex.split(local)], stderr=said) as service,
        ):
            try:
                udp, http = (
                    eventually(
                        lambda scheme=scheme: re.search(rf"{scheme}://127.0.0.1:([1-9]\d*)", log.read_text())
                    )
                    for scheme in ("udp", "http")
                )
                with Router(int(udp[1])) as router:
                    eventually(lambda: all(map(status(http[0])["tables"].get, ("Exporters", "Top hosts"))))
                    assert status(http[0])["tables"]["Exporters"][0]["status"] == "ok"
                    router.flooding = True
                    headline = eventually(lambda: slack.taken)[0]["text"].splitlines()[0]
            finally:
                service.terminate()
    assert f"NTP reflection on {VICTIM}" in headline and service.returncode == 0


def status(url):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"{url}/page/news") as answer:
        return json.load(answer)["status"]


def test_the_examples_of_alerts_and_rules(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    install(DOCS.parent / "contrib/oddflow-bgp", monkeypatch, tmp_path)
    follow("alerting.md")
    assert [len(load_manifest(name).rules) for name in ("alerts.toml", "rules.toml")] == [1, 4]
    lines = ["time,src_ip,dst_ip,src_port,dst_port,protocol,tcp_flags,packets,bytes"]
    for at in range(600):
        when, peer, port = 1_714_521_600 + at / 20, f"198.51.100.{at % 200}", 1024 + at
        lines += [f"{when},{peer},203.0.113.{host},123,{port},17,0,50000,23400000" for host in (7, 53)]
        # These are larger still, but the host asked for them.
        lines.append(f"{when},{peer},203.0.113.200,443,{port},6,27,50000,70000000")
        lines.append(f"{when},203.0.113.200,{peer},{port},443,6,27,25000,1300000")
    Path("flows.csv").write_text("\n".join(lines) + "\n")
    said = [text for text in oddflow.run("flows.csv", "mitigate.toml").notices if "would announce" in text]
    assert [text.partition("would announce ")[2] for text in said] == [
        "flowspec destination 203.0.113.7/32, protocol =17, source-port =123, packet-length >=128."
    ]
