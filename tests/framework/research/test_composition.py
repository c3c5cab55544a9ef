import pydoc
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import oddflow
from oddflow._input.manifests.loading import load_manifest
from tests.toys import Distance, FirstColumn, Jump, Lagging, column, noise, pushed


class Above(oddflow.Detector):
    column: int = 0

    def detect(self, chunk):
        return oddflow.Verdicts(score := chunk.values[:, self.column], score > 1, 1.0)


def nested(lagging=False, **more):
    """(a and b) or c."""
    detectors = {name: {"use": Above, "column": at} for at, name in enumerate("abc")}
    if lagging:
        detectors["b"]["input"] = "lag"
    return {
        "warmup": 20,
        "extractors": {"lag": {"use": Lagging}} if lagging else {},
        "detectors": detectors,
        "fusers": {"both": {"input": ["a", "b"], "n": "all"}},
        "fuser": {"n": "any"},
    } | more


STACKED = {"warmup": 60, "detectors": {"far": {"use": Distance}, "change": {"use": Jump, "input": "far"}}}


@pytest.mark.parametrize("lagging", [False, True])
def test_nested_fusers_decide_by_their_logic(lagging):
    values = noise(300) + 0.5
    a, b, c = (values[20:] > 1).T
    result = oddflow.run(values, nested(lagging))
    assert np.array_equal(result.scores["alarm"][20:], (a & b) | c)
    assert np.array_equal(result.details["both.alarm"][20:], a & b)


def test_all_does_not_alarm_early_while_an_inner_fuser_waits():
    values = noise(200) + 0.5
    manifest = nested(True, fusers={"slow": {"input": "b"}}, fuser={"input": ["a", "slow"], "n": "all"})
    stream = oddflow.Stream(manifest, live=True)
    assert not any(stream.push(row).alarm.any() for row in values)
    assert "detectors.c is run and shown, but has no part" in load_manifest(manifest).warnings[0]


def test_a_detector_reads_the_score_of_another_and_decides_alone():
    scores = oddflow.run(noise(), STACKED).scores[60:]
    assert scores["change.score"][1:].to_numpy() == pytest.approx(np.abs(np.diff(scores["far.score"])))
    assert scores["score"].equals(scores["change.score"], check_names=False)


def test_an_extractor_reads_a_score_beside_the_table():
    manifest = {
        "warmup": 20,
        "extractors": {"lag": {"use": Lagging, "input": ["source", "first"]}},
        "detectors": {"first": {"use": FirstColumn}, "last": {"use": Above, "column": 3, "input": "lag"}},
    }
    assert np.array_equal(oddflow.run(noise(), manifest).scores["score"][20:], noise()[20:, 0])


@pytest.mark.parametrize("manifest", [nested(fuser={"use": "calibrated-sum"}), nested(True), STACKED])
def test_chunks_and_stops_make_no_difference(manifest, tmp_path):
    values = noise(200)
    whole = oddflow.run(values, manifest, output=tmp_path / "out")
    results, _ = pushed(oddflow.Stream(manifest), values, (1, 7))
    np.testing.assert_allclose(column(results, "score"), whole.scores["score"].to_numpy())
    parts = [
        oddflow.run(values[start:end], manifest, state=tmp_path / "state", finish=end == 200)
        for start, end in ((0, 10), (10, 130), (130, 200))
    ]
    assert_frame_equal(pl.concat(part.scores for part in parts if part.scores.height), whole.scores)
    assert oddflow.run(values, tmp_path / "out/manifest.toml").scores.equals(whole.scores)


def test_an_edit_of_a_detector_reaches_those_that_read_it(tmp_path):
    manifest = {"warmup": 70, "detectors": {"a": {"use": Above}, "b": {"use": Above, "input": "a"}}}
    oddflow.run(noise(100), manifest, state=tmp_path)
    later = noise(100, seed=1)
    scores = oddflow.run(later, manifest, state=tmp_path, overrides={"detectors.a.column": 2}).scores
    assert np.array_equal(scores["score"][-20:], later[-20:, 2])


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"fusers.both.input": ["a", "both"]}, "fusers.both.input: the inputs form a cycle"),
        ({"fusers.both.input": ["a", "bb"]}, "there is no detector or fuser 'bb'; did you mean 'b'"),
        ({"fusers.both.n": 3}, "fusers.both.n: 3 votes are needed, but there are only 2"),
        ({"fusers.other": {}}, "fusers.other.input: this key is required"),
        ({"fusers.a": {"input": "b"}}, "fusers.a: a detector or the source has that name"),
        ({"fuser": False}, "the fusers need a \\[fuser\\]"),
        (
            {"detectors.a.input": "b", "detectors.b.input": "a"},
            r": detectors\.\w\.input: the inputs form a cycle",
        ),
    ],
)
def test_bad_wiring_is_named(overrides, message):
    with pytest.raises(oddflow.ManifestError, match=message):
        load_manifest(nested(), overrides)


def test_validate_draws_the_wiring(cli):
    Path("m.toml").write_text(
        'extends = "vote"\nfuser.n = 1\nincidents.use = "alarm-runs"\n'
        '[fusers.kernels]\ninput = ["koad", "neighbours"]\n[detectors.shift]\ninput = "pca-q"'
    )
    assert cli("validate", "m.toml").stdout.splitlines()[2:] == [
        "source (as the input needs)",
        "├─ extractors.unit-norm",
        "│  ├─ detectors.koad",
        "│  │  └─▶ fusers.kernels",
        "│  └─ detectors.neighbours (ocnm)",
        "│     └─ fusers.kernels (n-of-c)",
        "│        └─▶ fuser",
        "└─ detectors.pca-q",
        "   └─ detectors.shift",
        "      └─ fuser (n-of-c)",
        "         └─ calibration (usual-peak)",
        "            └─ following (hysteresis)",
        "               └─ incidents (alarm-runs)",
        "                  └─ policy (size)",
    ]


@pytest.mark.parametrize(
    ("cls", "words"),
    [
        (oddflow.Detector, "Set this if its `delay` is only for late alarms"),
        (oddflow.Detector, "Promises that it cannot keep"),
        (oddflow.Source, "The extractor that makes rows of its records"),
        (oddflow.Chunk, "Missing rows are withheld"),
    ],
)
def test_help_shows_the_attributes(cls, words):
    assert words in pydoc.render_doc(cls)
