"""A run can be repeated from the record beside its output."""

import json
import shlex
import shutil
import tomllib
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import pytest
from click.testing import CliRunner

import oddflow
from oddflow._cli import main
from oddflow.testing import _samples
from tests import toys

MANIFEST = """
seed = 7
[extractors.log]
[detectors."my own"]
use = "plugins/toys.py:Distance"
input = "log"
[sinks.report]
enabled = false
"""
OPTIONS = ["-m", "mine.toml", "--warmup", "30"]


@pytest.fixture(autouse=True)
def in_a_new_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    Path("plugins").mkdir()
    shutil.copy(toys.__file__, "plugins")
    Path("mine.toml").write_text(MANIFEST)
    times = _samples.times(np.arange(80))
    table = pl.DataFrame(toys.noise(80), ["a>b", "b>a", "-y"]).with_columns(at=times)
    table.with_columns((pl.col("-y") > 1).cast(int)).write_csv("it's here.csv")
    _samples.as_flows(_samples.calm(80), 0, 80).drop("bin").write_csv("flows.csv")


def run(*arguments):
    result = CliRunner().invoke(main, ["run", *arguments])
    assert result.exit_code == 0, result.output


def record(folder="out"):
    return json.loads(Path(folder, "run.json").read_text())


@pytest.mark.parametrize(
    "arguments",
    [
        ["it's here.csv", "--time", "at", "--label=-y", "--set", "extractors.log.scale=0.5"],
        ["it's here.csv", "--label=-y", "--set", "nodes.pattern=^(.*)>", "--bin", "10m"],
        ["flows.csv", "--bin", "5m"],
        ["--set", "source.use=simulator", "--set", "source.rows=90"],
    ],
    ids=["table", "nodes", "records", "no input"],
)
def test_the_recorded_command_gives_the_same_files_from_anywhere(arguments, monkeypatch, tmp_path):
    run(*arguments, *OPTIONS, "-o", "out")
    command = shlex.split(record()["command"])
    Path("mine.toml").unlink()
    monkeypatch.chdir("plugins")
    run(*command[2:])
    for name in ("scores.csv", "alerts.jsonl", "manifest.toml"):
        assert (tmp_path / "out-again" / name).read_bytes() == (tmp_path / "out" / name).read_bytes()
    assert "ok" in (tmp_path / "out/scores.csv").read_text()
    assert not (tmp_path / "out-again/report.html").exists()


def test_nothing_is_left_to_a_default(tmp_path):
    run("flows.csv", *OPTIONS, "-o", "out")
    manifest = tomllib.loads(Path("out/manifest.toml").read_text())
    assert (manifest["warmup"], manifest["seed"], manifest["bin"], manifest["merge_gap"]) == (30, 7, "1m", 2)
    assert manifest["source"]["use"] == "flows"
    assert manifest["extractors"]["log"] == {"use": "log", "input": "traffic", "scale": 1.0}
    assert manifest["detectors"]["my own"]["use"] == f"{tmp_path}/plugins/toys.py:Distance"
    assert record()["versions"]["numpy"] == np.__version__
    assert record()["plugins"]["extractors.log"]["version"] == metadata.version("oddflow")
    assert record()["inputs"] == [
        {"name": f"{tmp_path}/flows.csv", "bytes": Path("flows.csv").stat().st_size}
    ]


def test_a_users_own_files_are_kept_and_an_earlier_record_is_replaced():
    Path("manifest.toml").write_text(MANIFEST)
    Path("run.json").write_text("{}")
    for warmup in ("30", "40"):
        run("it's here.csv", "-m", "manifest.toml", "--warmup", warmup, "-o", ".")
    assert (Path("manifest.toml").read_text(), Path("run.json").read_text()) == (MANIFEST, "{}")
    assert sorted(path.name for path in Path().glob("*-[0-9].*")) == ["manifest-2.toml", "run-2.json"]
    assert tomllib.loads(Path("manifest-2.toml").read_text())["warmup"] == 40
    assert "manifest-2.toml" in json.loads(Path("run-2.json").read_text())["command"]


def test_a_record_that_the_user_has_edited_is_kept():
    run("it's here.csv", *OPTIONS, "-o", "out")
    edited = Path("out/manifest.toml").read_text() + "# my note\n"
    Path("out/manifest.toml").write_text(edited)
    run("it's here.csv", "-m", "out/manifest.toml", "-o", "out")
    assert Path("out/manifest.toml").read_text() == edited
    assert record()["manifest"] == "manifest-2.toml"


def test_a_class_from_python_is_recorded_by_its_file():
    manifest = {"warmup": 30, "detectors": {"d": {"use": toys.Distance}}}
    first = oddflow.run("it's here.csv", manifest, output="out")
    assert oddflow.run("it's here.csv", "out/manifest.toml").scores.equals(first.scores)


def test_a_run_that_cannot_be_repeated_says_why():
    class Inner(toys.Distance):
        weights: Any = None

    oddflow.run(
        toys.noise(), {"warmup": 30, "detectors": {"d": {"use": Inner, "weights": print}}}, output="out"
    )
    assert record()["command"] is None
    assert len(record()["not_repeatable_because"]) == 3
