"""Work that is spread over Dask workers gives the results of one process."""

import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import oddflow
from tests.installing import install
from tests.services import flow_lines, write
from tests.toys import noise

TOYS = Path(__file__).parents[1] / "toys.py"
NODES = f"""warmup = 30
[extractors.lag]
use = "{TOYS}:Lagging"
[detectors.first]
use = "{TOYS}:FirstColumn"
[detectors.jump]
use = "{TOYS}:Jump"
input = "lag"
[fuser]
[nodes.fuser]
n = 2
"""
DYING = """
import os
from pathlib import Path
import oddflow

class Dying(oddflow.Detector):
    fuse: Path

    def start(self, setup):
        self.total = 0.0

    def score_row(self, row):
        if row[0] == 77 and self.fuse.exists():
            self.fuse.unlink()
            os.kill(os.getpid(), 9)
        self.total += row[0]
        return self.total
"""


@pytest.fixture(scope="module")
def scheduler():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1, "silence_logs": 50}
    with distributed.LocalCluster(
        n_workers=2, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}, **options
    ) as cluster:
        yield "--scheduler", cluster.scheduler_address


@pytest.fixture
def parts(cli):
    """Three files, so that the nodes take three steps."""
    values = noise(240, 10)
    values[[60, 130, 200], :6] += 12
    values[[58, 150], ::2] += 7
    values[100:140, 8:] = np.nan
    values[170, 9] = values[170, 8] = 77
    frame = pl.DataFrame(values, [f"n{node}/{name}" for node in range(5) for name in "xy"])
    for at in range(3):
        frame[80 * at : 80 * (at + 1)].write_csv(f"{at}.csv")
    Path("m.toml").write_text(NODES)
    return ["0.csv", "1.csv", "2.csv"]


def output(cli, folder, *arguments):
    result = cli("run", *arguments, "-o", folder)
    assert result.exit_code == 0, result.stderr
    return [Path(folder, name).read_text().splitlines() for name in ("scores.csv", "alerts.jsonl")]


def test_nodes_on_local_workers(cli, parts):
    alone = output(cli, "alone", *parts, "-m", "m.toml")
    assert len(alone[1]) >= 3
    assert output(cli, "spread", *parts, "-m", "m.toml", "--workers", 2) == alone


def test_saved_state_moves_between_a_cluster_and_one_process(cli, parts, scheduler):
    ways = [scheduler, (), (*scheduler, "--finish")]
    runs = [
        output(cli, part[0], part, "-m", "m.toml", "--state", "state", *way)
        for part, way in zip(parts, ways, strict=True)
    ]
    scores, alerts = output(cli, "alone", *parts, "-m", "m.toml")
    assert [line for run in runs for line in run[0][1:]] == scores[1:]
    assert [line for run in runs for line in run[1]] == alerts


def test_a_worker_killed_midway_changes_nothing(cli, parts, scheduler):
    Path("dying.py").write_text(DYING)
    Path("m.toml").write_text('warmup = 30\n[detectors.d]\nuse = "dying.py:Dying"\nfuse = "fuse"\n[nodes]')
    alone = output(cli, "alone", *parts, "-m", "m.toml")
    Path("fuse").touch()
    assert output(cli, "spread", *parts, "-m", "m.toml", *scheduler) == alone
    assert not Path("fuse").exists()


def test_a_plugin_that_a_worker_lacks_is_named(cli, parts, scheduler, monkeypatch, tmp_path):
    cli("new", "only-here", "--kind", "detector")
    install(Path("only-here"), monkeypatch, tmp_path)
    Path("m.toml").write_text("warmup = 30\n[detectors.only-here]\n[nodes]")
    result = cli("run", *parts, "-m", "m.toml", *scheduler)
    assert result.exit_code == 2
    assert "On a worker" in result.stderr
    assert "'only-here'" in result.stderr


def test_many_flow_files_are_read_on_the_workers(cli, tmp_path, scheduler, monkeypatch):
    from oddflow_plugins.sources.flows import Flows

    header, flows = flow_lines()
    files = [write(tmp_path / f"{at}.csv", header, flows[at : at + 250]) for at in range(0, len(flows), 250)]
    alone = cli("features", *files).stdout
    assert len(alone.splitlines()) == 61
    monkeypatch.delattr(Flows, "read")
    assert cli("features", *files, *scheduler).stdout == alone


def test_files_whose_reader_keeps_templates_give_the_same_rows(cli, scheduler, shared_data):
    files = [
        shared_data / f"flows/netflow/netflow9_test_cisco_asr9k_{name}.dat" for name in ("tpl260", "data260")
    ]
    alone = cli("features", *files)
    assert alone.exit_code == 0
    assert cli("features", *files, *scheduler).stdout == alone.stdout


@pytest.mark.parametrize("command", [("evaluate",), ("tune", "--trials", 7, "--max-false-alarm-rate", 0.05)])
def test_evaluate_and_tune(cli, scheduler, command):
    np.save("t.npy", 100 + noise(500, 5))
    Path("m.toml").write_text(f'warmup = 100\n[detectors.d]\nuse = "{TOYS}:Distance"\nlimit = 9')
    alone, spread = (
        cli(*command, "t.npy", "-m", "m.toml", "--inject", 8, "--json", *way) for way in ((), scheduler)
    )
    assert json.loads(spread.stdout) == json.loads(alone.stdout)


def test_benchmark(cli, scheduler):
    np.save("t.npy", 100 + noise(500, 5))
    manifest = {"detectors": {"d": {"use": f"{TOYS}:Distance", "limit": 9}}}
    alone, spread = (
        oddflow.benchmark(Path("t.npy").absolute(), [manifest], warmup=100, inject=8, **way).results
        for way in ({}, {"scheduler": scheduler[1]})
    )
    assert spread.drop("seconds").equals(alone.drop("seconds"))
    assert spread["detected"].item() > 0
