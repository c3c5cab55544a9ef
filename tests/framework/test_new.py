"""`oddflow new`, and what a user then does with the package: require it, disable it, lose it."""

import json
import runpy
import shlex
import tomllib
from pathlib import Path

import polars as pl
import pytest
from click.testing import CliRunner

from oddflow._cli import main
from oddflow._cli.scaffold import TEMPLATE_KINDS
from tests.installing import install


def oddflow(line):
    return CliRunner().invoke(main, shlex.split(line))


@pytest.fixture(autouse=True)
def in_a_new_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def installed(monkeypatch, tmp_path):
    assert oddflow("new my-detector").exit_code == 0
    install(Path("my-detector"), monkeypatch, tmp_path)


@pytest.mark.parametrize("kind", TEMPLATE_KINDS)
def test_the_package_works_with_no_edit(kind, monkeypatch, tmp_path):
    created = oddflow(f"new my-{kind} --kind {kind}")
    install(Path(f"my-{kind}"), monkeypatch, tmp_path)
    _, *steps = created.stdout.partition("Next:\n")[2].splitlines()
    assert len(steps) == 2
    for step in steps:
        result = oddflow(step.strip().removeprefix("oddflow "))
        assert result.exit_code == 0, result.output
    assert pl.read_csv("oddflow-out/scores.csv", infer_schema_length=None)["alarm"].sum() > 0
    used = json.loads(Path("oddflow-out/run.json").read_text())["plugins"].values()
    assert {"use": f"my-{kind}", "distribution": f"my-{kind}", "version": "0.1.0"} in used

    names = runpy.run_path(f"my-{kind}/tests/test_my_{kind}.py")
    tests = [test for name, test in names.items() if name.startswith("test_")]
    assert len(tests) == 2
    for test in tests:
        test(*[tmp_path] * test.__code__.co_argcount)


def test_the_detector_is_short_and_pulls_in_no_package_named_oddflow(installed):
    assert len(Path("my-detector/src/my_detector/__init__.py").read_text().splitlines()) <= 30
    contrib = (Path(__file__).parents[2] / "contrib").glob("*/pyproject.toml")
    for path in (Path("my-detector/pyproject.toml"), *contrib):
        assert "oddflow" not in str(tomllib.loads(path.read_text())["project"]["dependencies"])


@pytest.mark.parametrize(
    ("name", "words"),
    [
        *(
            (bad, "cannot name a plugin")
            for bad in ("", "My Detector", "../up", "a/b", "2fast", "a--b", "é", "a\n")
        ),
        *((word, "reserved word") for word in ("class", "none", "source")),
        ("unit-norm", "a plugin of oddflow"),
        ("default", "a preset of oddflow"),
        ("scikit-learn", "an installed package"),
        ("json", "a Python module"),
    ],
)
def test_a_bad_name_is_refused_and_nothing_is_written(name, words, tmp_path):
    result = oddflow(f"new {shlex.quote(name)}")
    assert (result.exit_code, len(result.stderr.splitlines())) == (2, 1)
    assert words in result.stderr
    assert not list(tmp_path.iterdir())


def test_an_existing_folder_is_left_alone():
    Path("mine").mkdir()
    Path("mine/README.md").write_text("notes")
    result = oddflow("new mine")
    assert result.exit_code == 2
    assert "exists already" in result.stderr
    assert [path.read_text() for path in Path("mine").iterdir()] == ["notes"]


def test_the_manifest_names_what_to_install():
    oddflow("new my-detector")
    result = oddflow("validate my-detector/manifest.toml")
    assert result.exit_code == 2
    assert "needs my-detector, but it is not installed. Install my-detector" in result.stderr


@pytest.mark.parametrize(
    ("requirement", "words"),
    [("my-detector>=0.1", ""), ("My_Detector", ""), ("my-detector>=2", "version 0.1.0 is installed")],
)
def test_requires_compares_versions(installed, requirement, words):
    result = oddflow(f"""validate my-detector/manifest.toml --set 'requires=["{requirement}"]'""")
    assert result.exit_code == (2 if words else 0)
    assert words in result.stderr


def test_a_disabled_plugin_is_not_even_imported(installed, monkeypatch):
    Path("my-detector/src/my_detector/__init__.py").write_text("open('imported', 'w').close()")
    by_key = oddflow("""validate my-detector/manifest.toml --set 'disable=["my-detector"]'""")
    monkeypatch.setenv("ODDFLOW_DISABLE", "report, my-detector")
    for result in (by_key, oddflow("validate my-detector/manifest.toml"), oddflow("check my-detector")):
        assert result.exit_code == 2
        assert "'my-detector' is disabled" in result.stderr
    listed = {one["name"]: one["status"] for one in json.loads(oddflow("plugins --json").stdout)}
    assert listed["my-detector"] == "disabled"
    assert "my-detector" not in oddflow("schema").stdout
    assert not Path("imported").exists()
