from pathlib import Path

import numpy as np
import pytest

import oddflow
from oddflow._input.manifests.documents import parse_toml
from oddflow._input.manifests.loading import load_manifest
from tests.toys import noise


class Reads(oddflow.Detector):
    first: Path | None = None
    second: Path | None = None
    window: int = 10

    def start(self, setup):
        self.rows = np.empty((self.window, 10**6))


def test_a_manifest_changes_only_what_it_names_of_a_preset():
    loaded = load_manifest({"extends": "vote", "seed": 4, "detectors": {"koad": {"nu1": 0.04}}})
    koad = loaded.detectors[0]
    assert (loaded.settings.warmup, loaded.settings.seed, len(loaded.detectors)) == (300, 4, 3)
    assert (koad.parameters["nu1"], koad.parameters["nu2"], koad.inputs) == (0.04, 0.07, ("unit-norm",))


def test_another_plugin_starts_anew_and_false_removes_a_voter_with_its_weight(tmp_path):
    base = tmp_path / "base.toml"
    base.write_text('extends = "vote"\n[fuser]\nuse = "weighted-vote"\nweights = {koad = 2, pca-q = 1}')
    loaded = load_manifest({"extends": base, "detectors": {"koad": False}})
    assert [spec.name for spec in loaded.detectors] == ["pca-q", "neighbours"]
    assert loaded.fuser.parameters == {"weights": {"pca-q": 1.0}}


def test_another_tracker_inherits_no_key_of_the_default_one():
    for loaded in (
        load_manifest({"extends": "default", "incidents": {"use": "alarm-runs"}}),
        load_manifest("default", {"incidents.use": "alarm-runs"}),
    ):
        assert (loaded.tracker.plugin.name, loaded.tracker.parameters) == ("alarm-runs", {})
    ignoring = {"extends": "default", "incidents": {"ignore": ["burst", "shift"]}}
    assert load_manifest(ignoring, {"incidents.use": "alarm-runs"}).tracker.parameters == {}
    assert [*load_manifest(ignoring, {"detectors.shift": False}).tracker.parameters["ignore"]] == ["burst"]


def test_each_path_is_relative_to_the_file_that_gives_it(cli, tmp_path):
    for folder in "abc":
        Path(folder).mkdir()
    Path("a/m.toml").write_text(f'[detectors.x]\nuse = "{__file__}:Reads"\nfirst = "1"\nsecond = "2"')
    Path("b/m.toml").write_text('extends = "../a/m.toml"\ndetectors.x.second = "2"')
    Path("c/m.toml").write_text('extends = "../b/m.toml"')
    assert load_manifest("c/m.toml").detectors[0].parameters == {
        "first": tmp_path / "a/1",
        "second": tmp_path / "b/2",
    }
    overridden = load_manifest("c/m.toml", {"detectors.x.first": "1"})
    assert overridden.detectors[0].parameters["first"] == tmp_path / "1"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('extends = "m.toml"', "form a cycle: m.toml -> m.toml"),
        ('extends = "defualt"', "did you mean 'default'?"),
        ("extends = 3", "extends: expected a preset's name or a file"),
        ("a" + ".a" * 30_000 + " = 1", "more than 32 parts"),
        ("[" + '"a" . ' * 10_000 + "a]", "more than 32 parts"),
        ("a = " + "[" * 5000 + "]" * 5000, "nested more than 32 deep"),
        ("a = " + "{a = " * 5000, "nested more than 32 deep"),
        ("a = " + ("{" + "a." * 30 + "a = ") * 30 + "1" + "}" * 30, "nested more than 32 deep"),
        ("seed = " + "9" * 5000, "too many digits"),
        ('"\\' * 100_000, "not valid TOML"),
        ("#" * 2**24, "larger than 8 MB"),
    ],
    ids=lambda text: text[:20],
)
def test_a_manifest_beyond_the_limits_is_refused(cli, text, cause):
    Path("m.toml").write_text(text)
    done = cli("validate", "m.toml")
    assert (done.exit_code, cause in done.output) == (2, True), done.output[:300]


def test_text_comments_and_numbers_do_not_count_towards_the_limits():
    noisy = ".[" * 100
    text = f"a = \"\\\"{noisy}\" # {noisy}\nb = '''\n'{noisy}''''\nc = [{'1.5, ' * 100}]"
    assert parse_toml(text) == {"a": f'"{noisy}', "b": f"'{noisy}'", "c": [1.5] * 100}


def test_a_size_that_memory_cannot_hold_is_named():
    with pytest.raises(oddflow.ManifestError, match=r"detectors\.x\.window: 1000000000 needs more memory"):
        oddflow.run(noise(), {"warmup": 10, "detectors": {"x": {"use": Reads, "window": 10**9}}})
