"""Checkpoints that earlier releases wrote still resume."""

import tomllib
import tracemalloc
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import oddflow
from oddflow._service.state import checkpoint
from oddflow._service.state.checkpoint import FORMAT

EVERY = sorted(Path(__file__).parents[1].glob("fixtures/format-*/*.checkpoint"))
FIXTURES = [path for path in EVERY if path.with_suffix(".toml").exists()]
STOPPED = [path for path in EVERY if path not in FIXTURES]
"""INPUT-WHEN.checkpoint has read the first part of format-1/INPUT.csv.gz, under INPUT.toml beside it."""
FLOODED = {150: ("c", "r2/in"), 220: ("a", "r1/in")}


def test_every_format_has_a_fixture():
    assert {path.parent.name for path in FIXTURES} == {f"format-{at + 1}" for at in range(FORMAT)}


def own_scores(scores):
    """The detectors' own. Thresholds, and the two detectors that are tuned for incidents, may improve."""
    return scores.select("time", "status", pl.col(r"^.+\.score$").exclude("baseline.score", "relation.score"))


@pytest.mark.parametrize("fixture", FIXTURES, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_it_goes_on_as_an_unbroken_run_would(fixture, tmp_path):
    manifest = fixture.with_suffix(".toml")
    (tmp_path / "checkpoint-1").write_bytes(fixture.read_bytes())
    resumed = oddflow.run(None, manifest, state=tmp_path, output=tmp_path / "out", finish=True)
    if (released := fixture.with_suffix(".scores.csv")).exists():
        # The method fits another model today, so the saved one is compared with what the release made of it.
        assert_frame_equal(resumed.scores.select("score"), pl.read_csv(released), rel_tol=1e-5, abs_tol=1e-6)
        return
    unbroken = oddflow.run(None, manifest, output=tmp_path / "unbroken")

    first = unbroken.scores.height - resumed.scores.height
    assert first > 288 and resumed.scores["score"].count() > 288
    assert_frame_equal(own_scores(resumed.scores), own_scores(unbroken.scores[first:]), rel_tol=1e-5)
    assert resumed.scores["alarm"].sum() and resumed.incidents


@pytest.mark.parametrize("fixture", STOPPED, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_state_from_the_warmup_or_an_incident_goes_on_whole(fixture, tmp_path):
    name, when = fixture.stem.split("-")
    data, manifest = EVERY[0].with_name(f"{name}.csv.gz"), fixture.with_name(f"{name}.toml")
    (tmp_path / "checkpoint-1").write_bytes(fixture.read_bytes())
    resumed = oddflow.run(data, manifest, state=tmp_path, output=tmp_path / "out", finish=True)
    unbroken = oddflow.run(data, manifest)

    first = unbroken.scores.height - resumed.scores.height
    assert first in {"warmup": (39, 40), "incident": (153, 154, 155)}[when]
    assert_frame_equal(own_scores(resumed.scores), own_scores(unbroken.scores[first:]), rel_tol=1e-5)
    for row in (150, 220):
        [found] = [one for one in resumed.incidents if one.first_row <= row + 1 <= one.last_row]
        assert found.first_row >= row - 3  # A chance alarm just before may have joined it.
        assert name == "flows" or found.contributors[0].column in FLOODED[row]
    assert when == "warmup" or resumed.incidents[0].id == 150


@pytest.mark.parametrize("name", ["table", "flows", "nodes"])
def test_state_saved_under_a_presets_name_goes_on_under_todays_preset(name, tmp_path):
    folder = EVERY[0].parent
    (tmp_path / "checkpoint-1").write_bytes((folder / f"{name}-incident.checkpoint").read_bytes())
    overrides = {"flows": {"lateness": "1m"}, "nodes": {"nodes.fuser.n": 1}}.get(name)
    data = folder / f"{name}.csv.gz"
    resumed = oddflow.run(data, warmup=100, overrides=overrides, state=tmp_path, finish=True)
    kept = own_scores(oddflow.run(data, folder / f"{name}.toml").scores[-resumed.scores.height :])
    assert_frame_equal(resumed.scores.select(kept.columns), kept, rel_tol=1e-5)
    assert not resumed.scores.null_count().sum_horizontal().item()
    assert any("fitted on the latest rows: detectors.baseline" in one for one in resumed.notices)
    assert [one.first_row for one in resumed.incidents if one.id == 150] == [150]
    assert any(one.first_row <= 221 <= one.last_row for one in resumed.incidents)


def test_the_fuser_of_todays_preset_hears_the_old_detectors_though_their_votes_were_not_saved(tmp_path):
    fixture = EVERY[0].with_name("default.checkpoint")
    (tmp_path / "checkpoint-1").write_bytes(fixture.read_bytes())
    source = tomllib.loads(fixture.with_suffix(".toml").read_text())["source"]
    overrides = {f"source.{key}": value for key, value in source.items()}
    # The new detectors weigh little, so a threshold that was fitted on their votes alone is far too low.
    overrides |= {"fuser.weights.baseline": 0.1, "fuser.weights.relation": 0.1}
    resumed = oddflow.run(None, overrides=overrides, state=tmp_path, finish=True).scores
    unbroken = oddflow.run(None, overrides=overrides).scores[-resumed.height :]
    assert 0.2 < resumed["alarm"].sum() / unbroken["alarm"].sum() < 2


@pytest.mark.parametrize("most", [2, 2**15], ids=["deflated", "plain"])
def test_a_large_array_is_written_without_a_copy(most, monkeypatch):
    monkeypatch.setattr(checkpoint, "_PIECE_BYTES", 2**16)
    large = np.random.default_rng(0).integers(0, most, (3, 500_001), np.int16)
    arrays = [large, large[:, :50_000].T, np.arange(20_000).astype("datetime64[us]")]
    tracemalloc.start()
    sum(map(len, checkpoint.pieces(checkpoint.Checkpoint({}, {"stage": (None, [large])}))))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < large.nbytes / 3
    stored = checkpoint.encode(checkpoint.Checkpoint({}, {"stage": (None, arrays)}))
    for read, array in zip(checkpoint.decode(stored, "file").arrays, arrays, strict=True):
        np.testing.assert_array_equal(read, array, strict=True)
