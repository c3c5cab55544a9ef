import tomllib
from datetime import timedelta
from pathlib import Path
from typing import Literal

import pytest

import oddflow
from oddflow._core.parameters import format_duration, parse_duration
from oddflow._input.manifests.loading import load_manifest
from tests.toys import Distance, Lagging

KOAD = "[detectors.koad]\n"
TWO = KOAD + "[detectors.ocnm]\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[detectors.kaod]", "detectors.kaod: no detector named 'kaod' is installed; did you mean 'koad'?"),
        (KOAD + "kernal = 1", "detectors.koad.kernal: unknown key; did you mean 'kernel'?"),
        (KOAD + 'kernel = "gausian"', "did you mean 'gaussian'?"),
        (KOAD + 'nu1 = "low"', "detectors.koad.nu1: expected a number"),
        (KOAD + "nu1 = true", "detectors.koad.nu1: expected a number"),
        (KOAD + "nu1 = nan", "detectors.koad.nu1: expected a number"),
        (KOAD + "nu1 = -1", "detectors.koad.nu1: must be"),
        (KOAD + "nu1 = 0.5\nnu2 = 0.1", "nu1"),
        ("warmup = 1.5\n" + KOAD, "warmup: expected a whole number, not 1.5."),
        ("warmup = -1\n" + KOAD, "warmup: must be at least 0, not -1."),
        ("warm_up = 1\n" + KOAD, "warm_up: unknown key; did you mean 'warmup'?"),
        ("[detector.koad]", "detector: unknown key; did you mean 'detectors'?"),
        ("detectors = 3", "detectors: expected a table"),
        ('bin = "5 parsecs"\n' + KOAD, "bin: expected a duration"),
        ("[detectors.unit-norm]", "'unit-norm' is among the extractors, not the detectors"),
        (
            "[extractors.log]\n" + KOAD + 'input = "lg"',
            "detectors.koad.input: there is no [extractors.lg]; did",
        ),
        (KOAD + "input = 3", "detectors.koad.input: expected an extractor's name"),
        ('[extractors.log]\ninput = "sqrt"\n[extractors.sqrt]\ninput = "log"', "form a cycle"),
        ('[extractors.log]\ninput = "log"', "extractors.log.input: the inputs form a cycle: log -> log."),
        (
            '[extractors.log]\n[extractors.wavelet]\ninput = "log"',
            "extractors.wavelet.input: it takes images",
        ),
        (
            '[source]\nuse = "table"\n[extractors.wavelet]',
            "it takes images, but the source (table) gives rows",
        ),
        ("[source]\nrouter = 3\n" + KOAD, "source.router: unknown key; did you mean 'routers'?"),
        ('[extractors.select]\ncolumns = "abc"', "extractors.select.columns: expected a list (each text)"),
        ("warmup = 0\n[extractors.robust-scale]", "warmup: extractors.robust-scale needs at least 2"),
        (TWO, "fuser: 2 detectors need a [fuser]"),
        (TWO + "[fuser]\nn = 3", "fuser.n: 3 votes are needed, but there are only 2"),
        (TWO + '[fuser]\nuse = "weighted-vote"\nweights = {knn = 2}', "fuser.weights.knn: no such voter"),
        (KOAD + '[nodes]\npattern = "abc"', "nodes.pattern: put the node's name in brackets"),
        (KOAD + 'use = "absent.py:Mine"', "absent.py cannot be read"),
        ("[detectors.koad", "not valid TOML"),
    ],
)
def test_a_fault_is_named_before_any_data_is_read(cli, text, message):
    Path("m.toml").write_text(text)
    result = cli("run", "no-such-input.csv", "-m", "m.toml", "-o", "out")
    assert result.exit_code == 2
    assert message in result.stderr
    assert "m.toml" in result.stderr
    assert len(result.stderr.splitlines()) == 1
    assert not Path("out").exists()


class Typed(oddflow.Detector):
    file: Path
    every: timedelta = timedelta(hours=1)
    size: int | float = 1
    pair: tuple[int, str] | None = None
    mode: Literal["a", "b"] = "a"


def typed(**table):
    return load_manifest({"detectors": {"d": {"use": Typed, **table}}}).detectors[0].build()


def test_values_take_their_declared_types():
    made = typed(file="x.csv", every="90s", size=0.5, pair=[1, "a"])
    assert (made.file, made.every) == (Path.cwd() / "x.csv", timedelta(seconds=90))
    assert (made.size, made.pair) == (0.5, (1, "a"))
    assert type(typed(file="x", size=2).size) is int


def test_a_parameter_with_no_default_is_required():
    with pytest.raises(oddflow.ManifestError, match=r"detectors\.d\.file: this key is required"):
        typed()


@pytest.mark.parametrize("text", ["25ms", "90s", "5m", "36h", "2d", "0s"])
def test_a_duration_is_written_as_it_was_read(text):
    assert format_duration(parse_duration(text)) == text


def test_a_needed_channel_must_come_from_the_input():
    class Needy(Distance):
        needs = ("sign",)

    manifest = {"extractors": {"lag": {"use": Lagging}, "log": {"input": "lag"}}}
    load_manifest(manifest | {"detectors": {"d": {"use": Needy, "input": "lag"}}})
    with pytest.raises(oddflow.ManifestError, match=r"detectors\.d\.input: it needs the channel 'sign'"):
        load_manifest(manifest | {"detectors": {"d": {"use": Needy, "input": "log"}}})


def test_an_extractor_that_nothing_reads_is_pointed_out(cli):
    Path("m.toml").write_text("[extractors.log]\n" + KOAD, "utf-8-sig")
    result = cli("validate", "m.toml")
    assert result.exit_code == 0
    assert "extractors.log is not run" in result.stderr


def test_a_local_class_is_found_beside_the_manifest(tmp_path):
    (tmp_path / "mine.py").write_text(
        "from __future__ import annotations\nimport oddflow\n"
        "class Mine(oddflow.Detector):\n    gain: float = 1\n"
        "    def score_row(self, row):\n        return self.gain * row[0]\n"
    )
    (tmp_path / "m.toml").write_text('warmup = 0\n[detectors.mine]\nuse = "mine.py:Mine"\ngain = 3')
    assert oddflow.run([[1.0], [2.0]], tmp_path / "m.toml").scores["score"].to_list() == [3, 6]


def test_a_path_in_an_override_is_relative_to_the_current_folder(tmp_path):
    (tmp_path / "m.toml").write_text(f'[detectors.d]\nuse = "{__file__}:Typed"\nfile = "x.csv"')
    for overrides, folder in (({}, tmp_path), ({"detectors.d.file": "x.csv"}, Path.cwd())):
        assert (
            load_manifest(tmp_path / "m.toml", overrides).detectors[0].parameters["file"] == folder / "x.csv"
        )


def test_a_local_file_that_fails_is_named_with_its_line(tmp_path):
    (tmp_path / "mine.py").write_text("\nimport no_such_module\n")
    with pytest.raises(oddflow.ManifestError, match=r"mine\.py, line 2.*no_such_module"):
        load_manifest({"detectors": {"d": {"use": f"{tmp_path}/mine.py:Mine"}}})


def test_init_prints_a_manifest_that_is_valid(cli):
    Path("mine.toml").write_text(cli("init").stdout)
    assert tomllib.loads(Path("mine.toml").read_text())["detectors"]
    assert cli("validate", "mine.toml").exit_code == 0
    assert "did you mean 'default'?" in cli("init", "defualt").stderr
