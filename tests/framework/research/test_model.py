import copy
import json
import pickle
from datetime import timedelta
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import oddflow
from oddflow.testing import _samples
from tests.flow_traffic import background, with_attacks
from tests.toys import Distance, FirstColumn, Jump, Lagging, noise

DELAYED = {
    "extractors": {"lag": {"use": Lagging}},
    "detectors": {"slow": {"use": Jump, "input": "lag"}, "late": {"use": FirstColumn}},
    "fuser": {},
}
NODES = {"detectors": {"d": {"use": Distance}}, "nodes": {"pattern": "(.)"}}


@pytest.fixture
def frame():
    values = 3 + noise(500) / 10
    values[[60, 450], 1] = 40
    times = np.datetime64("2024-01-01", "us") + np.arange(500) * np.timedelta64(5, "m")
    return pl.DataFrame(values, list("abc")).with_columns(time=times)


@pytest.mark.parametrize("manifest", ["default", "koad", DELAYED, NODES])
def test_what_follows_the_training_gets_the_scores_of_an_unbroken_run(frame, manifest):
    whole = oddflow.run(frame, manifest, warmup=300)
    scored = oddflow.fit(frame[:400], manifest, warmup=300).score(frame[400:])
    assert_frame_equal(scored.scores, whole.scores[400:])


@pytest.mark.parametrize("shift", [-400, 0, 400])
@pytest.mark.parametrize("manifest", ["default", DELAYED])
def test_data_of_any_date_is_scored_from_its_first_row(frame, manifest, shift):
    model = oddflow.fit(frame[100:440], manifest, warmup=300)
    moved = frame[:100].with_columns(pl.col("time") + timedelta(days=shift))
    result = model.score(moved)
    assert result.scores["status"].to_list() == ["ok"] * 100
    assert result.scores["time"].dt.replace_time_zone(None).equals(moved["time"])
    worst = max(result.incidents, key=lambda one: one.score)
    assert (worst.first_row, worst.start) == (60, f"{moved['time'][60].isoformat()}Z")


def test_scoring_changes_nothing_and_every_copy_agrees(frame, tmp_path):
    model = oddflow.fit(frame[100:].drop("time"), Jump, warmup=50)
    test = frame[:100].drop("time")
    first = model.score(test)
    assert (first.scores["time"][0], first.incidents[0].start) == (0, first.incidents[0].first_row)
    model.save(tmp_path / "m")
    for other in (
        model,
        copy.deepcopy(model),
        pickle.loads(pickle.dumps(model)),
        oddflow.load(tmp_path / "m"),
    ):
        again = other.score(test)
        assert again.scores.equals(first.scores) and again.incidents == first.incidents


def test_a_class_with_no_file_is_found_again_and_its_secret_is_not_saved(frame, tmp_path, monkeypatch):
    class Local(Distance):
        token: str = oddflow.param(secret=True)

    oddflow.fit(frame, Local(token="hunter2")).save(tmp_path / "m")
    with pytest.raises(oddflow.ManifestError, match="ODDFLOW_LOCAL_TOKEN"):
        oddflow.load(tmp_path / "m").score(frame)
    monkeypatch.setenv("ODDFLOW_LOCAL_TOKEN", "a-second-token")
    assert oddflow.load(tmp_path / "m").score(frame).scores["Local.score"].null_count() == 0


def test_columns_go_by_name_and_the_training_label_is_no_series(frame):
    labelled = frame.with_columns(verdict=pl.int_range(500) % 2)
    model = oddflow.fit(labelled, Distance, label="verdict")
    result = model.score(labelled.select("verdict", "c", "a", "time", "b"))
    assert result.scores.equals(model.score(frame).scores)
    assert not any("New series" in text for text in result.notices)


def test_flow_records_of_an_earlier_date():
    flows = _samples.as_flows(_samples.calm(120), 0, 120)
    early, late = (
        part.drop("bin") for _, part in flows.group_by(pl.col("bin").rank("dense") > 40, maintain_order=True)
    )
    scores = oddflow.fit(late, warmup=60, bin="5m").score(early).scores
    assert scores["status"].to_list() == ["ok"] * 40


def test_what_cannot_work_is_refused(frame, tmp_path):
    with pytest.raises(oddflow.InputError, match="`warmup` of at most 100"):
        oddflow.fit(frame[:100])
    model = oddflow.fit(frame, Distance)
    with pytest.raises(oddflow.InputError, match="none of the columns"):
        model.score(frame.select("time", x="a"))
    with pytest.raises(oddflow.ManifestError, match="warmup: the model was fitted with this"):
        model.score(frame, overrides={"warmup": 3})
    model.save(path := tmp_path / "m")
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(oddflow.InputError, match="damaged"):
        oddflow.load(path)


def test_a_model_is_evaluated_from_the_first_row(frame):
    model = oddflow.fit(frame[100:440], Distance(limit=5))
    found = oddflow.evaluate(frame[:100], model, label=np.arange(100) == 60).measures["Distance"]
    assert (found.rows, found.incident_f1, found.average_precision) == (100, 1, 1)


def test_the_command_line(cli, frame):
    frame[100:440].write_csv("train.csv")
    frame[:100].write_parquet("test.parquet")
    assert (
        cli("fit", "train.csv", "-m", "pca-q", "--set", "detectors.pca-q.components=1", "-o", "m").exit_code
        == 0
    )
    done = cli("score", "m", "test.parquet", "-o", "out")
    assert "100 rows (100 scored" in done.output, done.output
    assert 60 in [json.loads(line)["peak_row"] for line in Path("out/alerts.jsonl").read_text().splitlines()]
    Path("events.csv").write_text("first_row,last_row\n60,60")
    judged = cli("evaluate", "test.parquet", "--model", "m", "--events", "events.csv", "--json")
    assert json.loads(judged.stdout)["results"][0]["detected"] == 1
    assert json.loads(Path("out/run.json").read_text())["command"] is None


def test_an_incident_about_a_host_keeps_its_id_and_counts_its_rows_from_the_scored_data():
    flows = with_attacks(40, 1000, scan_at=10, flood_at=25)
    scored = oddflow.fit(background(30, 1000, first_minute=60), warmup=20, bin="1m").score(flows)

    def of_hosts(result):
        return [(one.id, one.start, one.first_row) for one in result.incidents if "hosts" in one.detectors]

    assert of_hosts(scored) == of_hosts(oddflow.run(flows, warmup=20, bin="1m"))
    assert min(of_hosts(scored))[0] == 1_000_000_000


def test_a_key_that_names_no_source_is_refused_as_in_a_run(frame):
    model = oddflow.fit(frame, Distance)
    message = r"a dict with the key 'links', but there is no \[sources.links\]"
    with pytest.raises(oddflow.InputError, match=message):
        model.score({"links": frame})
    with pytest.raises(oddflow.InputError, match=message):
        oddflow.evaluate({"links": frame}, model, inject=1)
