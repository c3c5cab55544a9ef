"""What KOAD, PCA-Q and OCNM must all do, in each of their modes."""

import json

import numpy as np
import polars as pl
import pytest

import oddflow
from oddflow._core.contract.stateful import restore, snapshot
from tests.toys import column, pushed

VARIANTS = [
    {"use": "koad"},
    {"use": "koad", "nu1": 30.0, "nu2": 70.0},
    {"use": "koad", "nu1": 30.0, "nu2": 70.0, "admission": "provisional", "predictor": True},
    {"use": "koad", "kernel": "gaussian"},
    {"use": "koad", "kernel": "polynomial", "admission": "immediate"},
    {"use": "koad", "first_dictionary": "pca", "predictor": True},
    {"use": "koad", "first_dictionary": "ocnm", "kernel": "gaussian"},
    {"use": "pca-q"},
    {"use": "pca-q", "limit": "q", "components": 0.9},
    {"use": "pca-q", "mode": "trained", "components": 4},
    {"use": "pca-q", "mode": "block", "components": 1},
    {"use": "ocnm"},
    {"use": "ocnm", "mu": 0.98, "sparsity": "mean"},
    {"use": "ocnm", "mode": "block"},
]
every_variant = pytest.mark.parametrize(
    "detector", VARIANTS, ids=lambda one: "-".join(map(str, one.values()))
)


def manifest(detector, warmup=40):
    return {"warmup": warmup, "detectors": {"it": detector}}


def traffic(count=200, width=8):
    random = np.random.default_rng(0)
    return random.normal(100, 1, (count, width)) + random.normal(0, 20, (count, 1))


def changed(at, value):
    rows = traffic()
    rows[at] = value
    return rows


DEGENERATE = {
    "a constant column": changed(np.s_[:, 2], 7),
    "all constant": changed(np.s_[:], 0.1),
    "all zero": changed(np.s_[:], 0),
    "a constant warm-up": changed(np.s_[:60], 3),
    "a zero warm-up": changed(np.s_[:60], 0),
    "zero rows": changed([0, 20, 100], 0),
    "empty cells": changed(([0, 100], [1, 3]), np.nan),
    "a huge cell": changed((100, 3), 1e200),
    "more columns than warm-up rows": traffic(width=90),
    "one column": traffic(width=1),
}


@every_variant
@pytest.mark.parametrize("case", DEGENERATE)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_degenerate_input_gives_finite_scores(detector, case):
    scores = oddflow.run(DEGENERATE[case], manifest(detector)).scores[40:]
    assert np.isfinite(scores["score"].to_numpy()).all()
    if case.startswith("all"):
        assert scores["alarm"].sum() == 0
    if case == "a huge cell":
        assert scores["alarm"][60] == 1 or detector.get("mode") == "block"


@every_variant
def test_a_file_shorter_than_the_warmup_is_explained(detector):
    try:
        said = " ".join(oddflow.run(traffic(10), manifest(detector)).notices)
    except oddflow.InputError as error:
        said = str(error)
    assert "warm" in said


@pytest.mark.parametrize("admission", ["deferred", "immediate", "provisional"])
def test_koad_starts_from_its_first_row_that_is_not_zero(admission):
    rows = np.vstack([np.zeros((2, 3)), np.ones((30, 3))])
    detector = {"use": "koad", "nu1": 0.03, "nu2": 0.07, "admission": admission}
    assert oddflow.run(rows, manifest(detector, 0)).scores["score"][1:].to_list() == [0, 3] + [0] * 29


@every_variant
def test_chunking_and_resuming_change_nothing(detector):
    rows = changed(([70, 150], [1, 2]), 400)
    whole = pushed(oddflow.Stream(manifest(detector)), rows, [1000])[0]
    first, second = oddflow.Stream(manifest(detector)), oddflow.Stream(manifest(detector))
    parts = pushed(first, rows[:77], [1, 13], finish=False)[0]
    tree, arrays = snapshot(first)
    restore(second, json.loads(json.dumps(tree, allow_nan=False)), arrays)
    parts += pushed(second, rows[77:], [1, 30])[0]
    assert column(whole, "alarm").any()
    for name in ("score", "alarm", "threshold"):
        np.testing.assert_allclose(column(parts, name), column(whole, name), rtol=1e-9)


@every_variant
def test_a_spike_is_blamed_on_its_column(detector):
    rows = traffic(600)
    rows[500, 5] += 150
    (incident,) = (
        one
        for one in oddflow.run(rows, manifest(detector, 200)).incidents
        if one.first_row <= 500 <= one.last_row
    )
    assert incident.contributors[0].column == "5"


@pytest.mark.parametrize("name", ["pca-q", "ocnm"])
def test_only_block_mode_says_that_it_is_not_causal(name):
    for mode, waived in (("block", True), ("sliding", False)):
        notices = oddflow.run(traffic(), manifest({"use": name, "mode": mode})).notices
        assert any("causal" in notice for notice in notices) == waived


@pytest.mark.parametrize("preset", ["koad", "pca-q", "ocnm", "vote"])
def test_presets_raise_few_alarms_on_a_real_week(cli, shared_data, preset):
    assert cli("run", shared_data / "abilene/week.csv", "-m", preset, "-o", "out").exit_code == 0
    scores = pl.read_csv("out/scores.csv", infer_schema_length=None)
    assert scores.height == 2016
    assert 0 < scores["alarm"].mean() < 0.04
