import json
import tomllib
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from tests.toys import noise

TOYS = Path(__file__).parents[1] / "toys.py"


def manifest(name, detector, text="", warmup=10):
    Path(name).write_text(f'warmup = {warmup}\n[detectors.d]\nuse = "{TOYS}:{detector}"\n{text}')


@pytest.fixture
def scored(cli):
    """Events at rows 20-23, 40-41 and 60. The first is caught two rows in, and the second is missed."""
    score, label = np.zeros(100), np.zeros(100, int)
    label[[20, 21, 22, 23, 40, 41, 60]] = 1
    label[80] = -1
    score[[5, 22, 60, 70, 71, 80]] = [99, 30, 20, 25, 11, 50]
    times = np.datetime_as_string(np.datetime64("2024-01-01T00:00:00") + 60 * np.arange(100))
    frame = pl.DataFrame({"time": times, "x": score, "label": label})
    frame.write_csv("t.csv")
    frame.drop("label").write_csv("bare.csv")
    manifest("m.toml", "FirstColumn")


def figures(result):
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)["results"]


def test_the_figures_are_those_worked_out_by_hand(cli, scored):
    (got,) = figures(cli("evaluate", "t.csv", "-m", "m.toml", "-o", "out", "--json"))
    assert [got[key] for key in ("rows", "events", "detected", "missed", "false")] == [89, 3, 2, 1, 1]
    assert (got["mean_delay_rows"], got["false_alarm_rate"]) == (1, 2 / 82)
    # In order of score: a hit, a false row, a hit, a false row, and then all the rest in a tie.
    assert got["average_precision"] == pytest.approx((1 + 2 / 3 + 5 * 7 / 89) / 7)
    assert json.loads(Path("out/evaluation.json").read_text())["results"] == [got]
    assert all(Path("out", name).read_bytes().startswith(b"\x89PNG") for name in ("roc.png", "pr.png"))


def test_all_manifests_are_judged_by_the_same_rows(cli, scored):
    manifest("slow.toml", "Jump", warmup=30)
    results = figures(cli("evaluate", "t.csv", "-m", "m.toml", "-m", "slow.toml", "--json"))
    assert [(one["rows"], one["events"]) for one in results] == [(69, 2)] * 2


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("first_row,last_row,kind\n20,23,a\n40,41,b\n60,60,c\n", "utf-8"),
        (
            "Tickets\r\nStart;End\r\n2024-01-01 00:20;2024-01-01 00:23\r\n\r\n"
            "2024-01-01T01:40:30+01:00;2024-01-01T00:41Z\r\n2024-01-01 01:00;2024-01-01 01:00:59\r\n",
            "utf-16",
        ),
    ],
)
def test_ranges_mean_the_same_as_labels(cli, scored, text, encoding):
    Path("events.csv").write_text(text, encoding, newline="")
    by_ranges = cli("evaluate", "t.csv", "-m", "m.toml", "--events", "events.csv", "--json")
    assert figures(by_ranges) == figures(cli("evaluate", "t.csv", "-m", "m.toml", "--json"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("start,end\n01/02/2024,02/02/2024", "events.csv, line 2: '01/02/2024' is not a time"),
        ("start,end\n2023-01-01,2023-01-02", "none of its ranges lies within the data"),
        ("first_row,last_row\n9,3", "line 2: the range ends before it starts"),
        ("from,to\n1,2", "it needs a header"),
    ],
)
def test_bad_ranges_are_refused(cli, scored, text, message):
    Path("events.csv").write_text(text)
    result = cli("evaluate", "bare.csv", "-m", "m.toml", "--events", "events.csv")
    assert (result.exit_code, message in result.stderr) == (2, True)


def test_no_labels_is_an_error_with_the_remedy(cli, scored):
    assert "--inject N" in cli("evaluate", "bare.csv", "-m", "m.toml").stderr


def test_injected_events_are_seeded_and_can_be_found(cli):
    np.save("t.npy", 100 + noise(600, 5))
    manifest("m.toml", "Distance", "limit = 6", warmup=100)
    one, again, other = (
        json.loads(cli("evaluate", "t.npy", "-m", "m.toml", "--inject", 8, "--seed", seed, "--json").stdout)
        for seed in (1, 1, 2)
    )
    assert one == again
    assert one["injected"] != other["injected"]
    assert {event["kind"] for event in one["injected"]} == {"spike", "flood", "outage", "shift"}
    assert (one["results"][0]["detected"], one["results"][0]["false"]) == (8, 0)


@pytest.fixture
def tunable(cli):
    values, label = noise(1000), np.zeros(1000, int)
    label[150::50] = 1
    values[label == 1, 0] = 8
    frame = pl.DataFrame(values, list("abc")).with_columns(label=label)
    frame.write_csv("t.csv")
    manifest("m.toml", "Distance", "limit = 12", warmup=100)
    return frame


def test_tune_finds_the_events_and_writes_a_manifest_that_does(cli, tunable):
    result = json.loads(cli("tune", "t.csv", "-m", "m.toml", "-o", "sub/best.toml", "--json").stdout)
    late = result["held_out"]
    assert (late["given"]["detected"], late["tuned"]["missed"]) == (0, 0)
    assert late["tuned"]["rows"] == 1000 - result["first_held_out_row"] == 360
    assert 3.5 < tomllib.loads(Path("sub/best.toml").read_text())["detectors"]["d"]["limit"] < 8.5
    assert figures(cli("evaluate", "t.csv", "-m", "sub/best.toml", "--json"))[0]["missed"] == 0


def test_tune_does_not_see_the_later_rows(cli, tunable):
    changed = tunable.with_columns(a=pl.when(pl.int_range(1000) >= 640).then(pl.col("a") * 3).otherwise("a"))
    changed.write_csv("changed.csv")
    one, other = (
        json.loads(cli("tune", name, "-m", "m.toml", "--json").stdout) for name in ("t.csv", "changed.csv")
    )
    assert (one["values"], one["tuning"]) == (other["values"], other["tuning"])
    assert one["held_out"] != other["held_out"]


def test_tune_writes_nothing_if_the_cap_cannot_be_met(cli, tunable):
    search = ["--set", "detectors.d.limit=1", "--search", "detectors.d.limit=0.5:2.0", "--trials", 5]
    result = cli("tune", "t.csv", "-m", "m.toml", *search)
    assert (result.exit_code, "Nothing was written" in result.stderr) == (1, True)
    assert not Path("tuned.toml").exists()
    assert (
        "did you mean 'limit'?"
        in cli("tune", "t.csv", "-m", "m.toml", "--search", "detectors.d.limt=1,2").stderr
    )


def test_events_that_cannot_be_counted_are_pointed_out(cli, scored):
    Path("e.csv").write_text("first_row,last_row\n2,4\n20,23\n500,510\n600,610\n")
    result = cli("evaluate", "bare.csv", "-m", "m.toml", "--events", "e.csv", "--json")
    assert figures(result)[0]["events"] == 1
    assert "outside the data are not counted: 2" in result.stderr
    assert "missing rows are not counted: 1" in result.stderr


def test_tune_tells_of_the_settings_that_it_could_not_try(cli, scored):
    result = cli(
        "tune", "t.csv", "-m", "m.toml", "--search", "merge_gap=1,3,wide", "--max-false-alarm-rate", 0.5
    )
    assert result.exit_code == 0
    assert "could not run" in result.stderr
    assert "'wide'" in result.stderr


def test_a_gap_in_time_does_not_excuse_a_false_incident_beside_it(cli, scored):
    pl.read_csv("t.csv").filter(~pl.int_range(100).is_in([68, 69])).write_csv("gap.csv")
    options = ("-m", "m.toml", "--set", "incidents.use=alarm-runs", "--json")
    whole, gap = (figures(cli("evaluate", name, *options))[0] for name in ("t.csv", "gap.csv"))
    assert gap["incidents"] == whole["incidents"] == whole["incidents_right"] + 1
