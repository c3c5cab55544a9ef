"""A reload of the manifest while the service runs, and a plugin that hangs."""

import os
import select
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager

import pytest

from oddflow._input.manifests.loading import load_manifest
from tests.plugins.sinks.browsing import SERVED, api, port_in
from tests.plugins.sinks.router import Router
from tests.services import (
    MANIFEST,
    alerts,
    append,
    eventually,
    manifest_in,
    outputs,
    table_lines,
    watching,
    write,
)

HEAD, LINES = table_lines()


def reloaded(watcher, folder, more="", text=MANIFEST, overrides=None):
    """The notice that says how it went."""
    watcher.journal.notices[:] = [each for each in watcher.journal.notices if "reload" not in each]
    watcher.reload(lambda: load_manifest(manifest_in(folder, more, text), overrides))
    return eventually(lambda: [each for each in watcher.journal.notices if "reload" in each])[0]


@contextmanager
def halfway(folder, overrides=None, **options):
    folder.mkdir(exist_ok=True)
    log = write(folder / "log.csv", HEAD, LINES[:67])
    with watching(log, manifest_in(folder), folder / "out", overrides, **options) as watcher:
        watcher.has_read(67)
        yield watcher
        append(log, LINES[67:])
        watcher.has_read(200)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    with halfway(folder := tmp_path_factory.mktemp("unbroken")):
        pass
    return outputs(folder / "out")


def test_rules_and_sinks_change_and_nothing_is_unlearned(tmp_path, unbroken):
    with halfway(tmp_path, SERVED) as watcher:
        port = port_in(watcher, "http")
        more = '[rules.quiet]\nseries = ["a"]\nmute = true\n[sinks.alerts]\nkeep = 5\n'
        for name in ("alerts", "scores"):
            watcher.job.sinks[f"sinks.{name}"].publish(name, [{"status": "failing"}])
        assert "was reloaded" in reloaded(watcher, tmp_path, more, overrides=SERVED)
        assert list(watcher.journal.tables) == ["scores"]
        assert api(port, "GET", "series") == ["a", "b", "c"]
    assert outputs(tmp_path / "out")["scores.csv"] == unbroken["scores.csv"]
    muted = {each["id"]: each["muted"] for each in alerts(tmp_path / "out")}
    assert (muted[40], muted[65], muted[90]) == (False, True, True)
    assert len(alerts(tmp_path / "out")) == len(unbroken["alerts.jsonl"])


def test_a_new_detector_votes_at_once_and_the_state_goes_on_from_there(tmp_path):
    more = MANIFEST[MANIFEST.index("[detectors.first]") : MANIFEST.index("[detectors.jump]")]
    with halfway(tmp_path, state=tmp_path / "state") as watcher:
        assert "was reloaded" in reloaded(watcher, tmp_path, more.replace("first", "second"))
    head, *rows = (tmp_path / "out" / "scores.csv").read_text().splitlines()
    assert rows[5].split(",")[head.split(",").index("second.score")]
    with watching(
        tmp_path / "log.csv", tmp_path / "pipeline.toml", tmp_path / "out", state=tmp_path / "state"
    ) as again:
        again.has_read(200)
    assert not any("changed" in each for each in again.journal.notices)


def test_a_bad_manifest_is_refused_and_the_old_one_goes_on(tmp_path, unbroken):
    with halfway(tmp_path) as watcher, socket.create_server(("127.0.0.1", 0)) as taken:
        busy = f"[sinks.scores]\nkeep = 3\n[sinks.metrics]\nport = {taken.getsockname()[1]}\n"
        for more, text, fault in [
            ("[rules", MANIFEST, "pipeline.toml"),
            ("[detectors.nothing]\n", MANIFEST, "nothing"),
            ("", "seed = 5\n" + MANIFEST, "seed"),
            ('[source]\nuse = "flows"\n', MANIFEST, "takes a restart"),
            (busy, MANIFEST, "cannot listen"),
        ]:
            notice = reloaded(watcher, tmp_path, more, text)
            assert "is refused" in notice and fault in notice
    assert outputs(tmp_path / "out") == unbroken


def test_a_collector_loses_no_datagram(tmp_path):
    settings = {"bin": "1m", "warmup": 16}
    with (
        watching("udp://127.0.0.1:0", manifest_in(tmp_path), tmp_path / "out", settings) as watcher,
        Router(port_in(watcher, "udp"), speed=200),
    ):
        for _ in range(3):
            watcher.has_read((watcher.job.rows_read if watcher.job else 0) + 1)
            assert "was reloaded" in reloaded(watcher, tmp_path, overrides=settings)
        watcher.has_read(watcher.job.rows_read + 1)
    assert watcher.journal.tables["Exporters"][0]["lost flows"] == 0
    assert not any(",missing" in line for line in outputs(tmp_path / "out")["scores.csv"])


HANGING = """
import os, signal, sys, time
import oddflow
from oddflow._cli import main
from oddflow._service import signals

class Hangs(oddflow.Sink):
    transient = ("run",)
    def open(self, run):
        self.run = run
        os.kill(os.getpid(), signal.SIGHUP)
    def idle(self):
        while any("reloaded" in each for each in self.run.notices):
            if stuck := self.run.tables.get("Stuck"):
                print(stuck[0]["stage"], flush=True)
                time.sleep(1000)
            time.sleep(0.05)

if __name__ == "__main__":
    signals._SLOW_SECONDS, signals._HUNG_SECONDS = 0.5, 1
    main(sys.argv[1:])
"""


def test_sighup_reloads_and_a_hung_plugin_is_named_and_does_not_block_a_stop(tmp_path):
    script, log = write(tmp_path / "hangs.py", HANGING), write(tmp_path / "log.csv", HEAD, LINES[:5])
    manifest = manifest_in(tmp_path, '[sinks.mine]\nuse = "hangs.py:Hangs"\n')
    command = [sys.executable, script, "watch", log, "-m", manifest, "-o", tmp_path / "out"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as child:
        try:
            assert select.select([child.stdout], [], [], 100)[0] and child.stdout.readline() == "mine\n"
            os.kill(child.pid, signal.SIGTERM)
            assert "mine has hung" in child.communicate(timeout=60)[1] and child.returncode == 1
        finally:
            child.kill()
