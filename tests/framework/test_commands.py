import csv
import gzip
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from tests.toys import noise

MANIFEST = (
    f'warmup = 50\n[detectors.far]\nuse = "{Path(__file__).parents[1] / "toys.py"}:Distance"\nlimit = 6\n'
)


@pytest.fixture
def table(cli):
    values = noise()
    values[120, 1] = 30
    times = np.datetime_as_string(np.datetime64("2024-01-01T00:00:00") + 300 * np.arange(200))
    frame = pl.DataFrame({"time": times, "a": values[:, 0], "=cmd()": values[:, 1], "c": values[:, 2]})
    frame.write_csv("t.csv")
    Path("m.toml").write_text(MANIFEST)
    return frame


def rows(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def test_run_writes_the_designed_files(cli, table):
    result = cli("run", "t.csv", "-m", "m.toml", "-o", "out")
    assert result.exit_code == 0
    assert "1 alarm and 1 incident" in result.stdout
    scores = rows("out/scores.csv")
    assert list(scores[0].items()) == [
        ("time", "2024-01-01T00:00:00Z"), ("status", "warmup"), ("score", ""), ("alarm", "0"),
        ("far.score", ""), ("far.alarm", "0"),
    ]  # fmt: skip
    assert [at for at, row in enumerate(scores) if row["alarm"] == "1"] == [120]
    (alert,) = map(json.loads, Path("out/alerts.jsonl").read_text().splitlines())
    assert (alert["start"], alert["end"]) == (scores[120]["time"],) * 2
    assert (alert["first_row"], alert["last_row"], alert["detectors"]) == (120, 120, ["far"])
    assert alert["score"] == float(scores[120]["score"])
    assert list(alert["contributors"][0]) == ["column", "observed", "expected", "share"]
    assert Path("out/report.html").exists()


def test_several_inputs_and_standard_input_give_the_same_rows(cli, table):
    table[:77].write_csv("1.csv")
    Path("2.csv.gz").write_bytes(
        gzip.compress(table[77:].select(reversed(table.columns)).write_csv().encode())
    )
    cli("run", "t.csv", "-m", "m.toml", "-o", "whole")
    cli("run", "1.csv", "2.csv.gz", "-m", "m.toml", "-o", "parts")
    command = [sys.executable, "-m", "oddflow", "run", "-", "-m", "m.toml", "-o", "piped"]
    subprocess.run(command, input=Path("t.csv").read_bytes(), check=True, capture_output=True)
    assert rows("whole/scores.csv") == rows("parts/scores.csv") == rows("piped/scores.csv")


def test_inputs_that_do_not_continue_each_other_are_refused(cli, table):
    table[:77].write_csv("1.csv")
    table[77:].rename({"a": "x", "=cmd()": "y", "c": "z"}).write_csv("2.csv")
    result = cli("run", "1.csv", "2.csv", "-m", "m.toml")
    assert (result.exit_code, "it has none of the columns" in result.stderr) == (2, True)


def test_options_change_the_manifest(cli, table):
    cli("run", "t.csv", "-m", "m.toml", "-o", "out", "--warmup", 10, "--set", "detectors.far.limit=0")
    assert [row["alarm"] for row in rows("out/scores.csv")] == ["0"] * 10 + ["1"] * 190


def test_users_text_stays_text(cli, table):
    assert cli("features", "t.csv", "-o", "f.csv").exit_code == 0
    assert list(rows("f.csv")[0])[:3] == ["time", "a", "'=cmd()"]
    table.rename({"=cmd()": "[red]x\x1b[2J"}).write_csv("t.csv")
    shown = cli("run", "t.csv", "-m", "m.toml").stdout
    assert "\x1b" not in shown
    assert "[red]x\\x1b[2J" in shown


@pytest.mark.parametrize(
    "content", [None, b"", b"time,a\n", bytes(range(256)) * 9, b"\x1f\x8b\x08junk-junk-junk"]
)
def test_bad_input_exits_with_2_and_leaves_earlier_results(cli, table, content):
    cli("run", "t.csv", "-m", "m.toml", "-o", "out")
    before = Path("out/scores.csv").read_bytes()
    if content is not None:
        Path("bad.csv").write_bytes(content)
    result = cli("run", "bad.csv", "-m", "m.toml", "-o", "out")
    assert result.exit_code == 2
    assert "bad.csv" in result.stderr
    assert "Traceback" not in result.stderr
    assert Path("out/scores.csv").read_bytes() == before


def test_a_plugins_fault_exits_with_1_and_debug_adds_the_traceback(cli, table):
    Path("bad.py").write_text(
        "import oddflow\nclass Bad(oddflow.Detector):\n    def score_row(self, row): 1 / 0"
    )
    Path("m.toml").write_text('warmup = 5\n[detectors.mine]\nuse = "bad.py:Bad"')
    plain, debug = cli("run", "t.csv", "-m", "m.toml"), cli("run", "t.csv", "-m", "m.toml", "--debug")
    assert (plain.exit_code, len(plain.stderr.splitlines())) == (1, 1)
    assert "detectors.mine failed at row 0: ZeroDivisionError" in plain.stderr
    assert 'bad.py", line 3' in debug.stderr


def test_the_demo_finds_its_events(cli):
    assert cli("demo", "-o", "demo").exit_code == 0
    assert len(rows("demo/scores.csv")) == 2016
    result = cli("evaluate", "--set", "source.use=simulator", "--json")
    (figures,) = json.loads(result.stdout)["results"]
    assert (figures["events"], figures["missed"]) == (10, 0)
    assert figures["false_alarm_rate"] < 0.015


def test_the_designs_manifest_runs_on_the_backbone_week(cli, shared_data):
    assert cli("run", shared_data / "abilene" / "week.csv", "-m", "vote", "-o", "out").exit_code == 0
    scores = pl.read_csv("out/scores.csv", infer_schema_length=None)
    assert scores.height == 2016
    votes = pl.sum_horizontal("koad.alarm", "pca-q.alarm", "neighbours.alarm")
    assert scores.select((votes >= 2) == (pl.col("alarm") == 1)).to_series().all()
    alerts = [json.loads(line) for line in Path("out/alerts.jsonl").read_text().splitlines()]
    # The rows that lead up to a page, and the return from it, may alarm without being part of it.
    spans = [range(alert["first_row"] - 3, alert["last_row"] + 6) for alert in alerts]
    alarms = scores["alarm"].eq(1).arg_true().to_list()
    assert alarms and all(any(row in span for span in spans) for row in alarms)


@pytest.mark.parametrize(
    ("name", "command", "output"),
    [
        ("scores.csv", "run", "."),
        ("details.csv", "run", "."),
        ("x.csv", "features", "./x.csv"),
        ("x.csv", "tune", "x.csv"),
    ],
)
def test_an_input_is_never_written_over(cli, table, name, command, output):
    saved = Path("t.csv").rename(name).read_bytes()
    result = cli(command, name, "-m", "m.toml", "-o", output)
    assert (result.exit_code, "would replace an input" in result.stderr) == (2, True)
    assert Path(name).read_bytes() == saved


def test_a_users_own_details_file_is_kept(cli, table):
    Path("details.csv").write_text("mine")
    assert "details.000001.csv" in cli("run", "t.csv", "-m", "m.toml", "-o", ".").stderr
    assert Path("details.000001.csv").read_text() == "mine"


def test_an_earlier_runs_report_is_not_offered(cli, table):
    assert "report.html" in cli("run", "t.csv", "-m", "m.toml").stdout
    assert "report.html" in cli("run", "t.csv", "-m", "m.toml").stdout
    assert (
        "report.html" not in cli("run", "t.csv", "-m", "m.toml", "--set", "sinks.report.enabled=false").stdout
    )


def test_a_run_that_fails_midway_says_what_its_files_cover(cli, table):
    result = cli("run", "t.csv", "t.csv", "-m", "m.toml", "-o", "out")
    assert result.exit_code == 2
    assert f"cover only the first {len(rows('out/scores.csv'))} rows" in result.stderr
