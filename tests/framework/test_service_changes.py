"""A watch goes on through changes of the network and of its manifest, and can start warm."""

import json
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from oddflow._core.contract.messages import Journal
from oddflow._input.manifests.loading import load_manifest
from oddflow._service.priming import Primer
from tests.framework.test_service_kills import status_of
from tests.services import TOYS, alerts, flow_lines, manifest_in, table_lines, watching, write, written

ONE = f'warmup = 40\n[detectors.own]\nuse = "{TOYS}:Following"\n[sinks.report]\nenabled = false\n'
TWO = f'false_alarm_rate = 0.02\n{ONE}[detectors.far]\nuse = "{TOYS}:Distance"\nlimit = 9\n[fuser]\nn = 1\n'


def scores(folder):
    files = sorted(Path(folder).glob("scores*.csv"))
    return pl.concat([pl.read_csv(file, infer_schema=False) for file in files], how="diagonal")


def test_links_and_the_manifest_change_between_kills(cli, tmp_path):
    values = np.random.default_rng(0).normal(size=(300, 4))
    values[270:273, 3] += 40
    table = pl.DataFrame(values, ["a", "b", "old", "new"]).with_columns(
        time=np.datetime64("2024-01-01T00:00", "us") + np.timedelta64(5, "m") * np.arange(300)
    )
    phases = [
        (table[:100].drop("new"), ONE),
        (table[100:150], ONE),
        (table[150:200].drop("old"), ONE),
        (table[200:].drop("old"), TWO),
    ]
    command = ["watch", "in", "-m", "pipeline.toml", "-o", "out", "--state", "state", "--checkpoint", "0s"]
    for folder in (tmp_path / "spared", tmp_path / "killed"):
        (folder / "in").mkdir(parents=True)
    for at, (rows, manifest) in enumerate(phases):
        for folder in (tmp_path / "spared", tmp_path / "killed"):
            rows.write_csv(folder / "in" / f"{at}.csv")
            manifest_in(folder, text=manifest)
        assert status_of(tmp_path / "spared", command) == 0
        calls = int((tmp_path / "spared" / "calls").read_text())
        assert status_of(tmp_path / "killed", command, calls * (at + 2) // 7) == -signal.SIGKILL
        assert status_of(tmp_path / "killed", command) == 0

    found = scores(tmp_path / "killed" / "out")
    assert found.equals(scores(tmp_path / "spared" / "out"))
    assert found["status"].to_list() == ["warmup"] * 40 + ["ok"] * 260
    assert found["far.score"].count() == 100
    distances = np.abs(values - np.r_[values[:10, :3].mean(axis=0), values[100:110, 3].mean()])
    distances[150:, 2] = distances[:110, 3] = 0
    np.testing.assert_allclose(found["own.score"][40:].cast(float), distances[40:].max(axis=1), rtol=1e-5)
    [flood] = [one for one in alerts(tmp_path / "killed" / "out") if one["first_row"] == 270]
    assert flood["contributors"][0]["column"] == "new"


@pytest.mark.parametrize("state", [("--state", "state"), ()])
def test_stored_tables_prime_a_watch(cli, tmp_path, monkeypatch, state):
    monkeypatch.setattr("oddflow._service.watcher.Watcher.waited", lambda self, seconds: self.stop())
    header, rows = table_lines()
    manifest = manifest_in(tmp_path)
    cli("run", write(tmp_path / "all.csv", header, rows), "-m", manifest, "-o", "unbroken")
    for at in (0, 50):
        write(tmp_path / "stored" / f"{at}.csv", header, rows[at : at + 50])
    command = ("watch", write(tmp_path / "live.csv", header, rows[100:]), "-m", manifest, "--prime", "stored")
    result = cli(*command, "-o", "out", "--finish", *state)
    assert "Primed with 100 rows" in result.stderr, result.output
    assert written("out") == written("unbroken")[97:]
    # Those of rows 40 and 65 ended in the stored rows. The next was still open.
    assert [alert["first_row"] for alert in alerts("out")[:2]] == [90, 115]
    assert ("passed over" in cli(*command, "-o", "again", *state).stderr) == bool(state)


def test_flow_files_prime_a_watch_of_another_format(tmp_path):
    header, flows = flow_lines()
    (tmp_path / "live.py").write_text(
        "from oddflow_plugins.sources.flows import Flows\n\nclass Live(Flows):\n    port: int = 0\n"
    )
    manifest = manifest_in(tmp_path, '[source]\nuse = "live.py:Live"\nport = 9\n')
    stored, state = write(tmp_path / "stored.csv", header, flows[:800]), tmp_path / "state"
    Primer(load_manifest(manifest), Journal(), state=state).prime([str(stored)])
    live = write(tmp_path / "live.csv", header, flows[800:])
    with watching(live, manifest, tmp_path / "out", state=state, finish=True) as watcher:
        watcher.has_read(55)
    found = scores(tmp_path / "out")
    assert set(found["status"]) == {"ok"} and found["time"][-1] == "2024-01-01T00:59:00Z"
    assert json.loads((tmp_path / "out" / "run.json").read_text())["plugins"]["source"]["use"] != "flows"


DURING_A_QUERY = """
import os, signal, time
from oddflow._service.signals import stopping_on_signals

def interrupt(column):
    os.kill(os.getpid(), signal.SIGINT)
    time.sleep(0.2)
    return column

with stopping_on_signals(lambda: print("stopping")):
    import polars as pl
    print(pl.LazyFrame({"a": [1]}).select(pl.col("a").map_batches(interrupt, pl.Int64)).collect().item())
"""


def test_ctrl_c_during_a_query_is_a_clean_stop():
    done = subprocess.run([sys.executable, "-c", DURING_A_QUERY], capture_output=True, text=True, check=False)
    assert done.stdout.split() == ["stopping", "1"], done.stderr
