"""The code in the plugin docs runs, and the reference is current.

A block that follows a sentence ending in "`NAME`:" is saved under that name; any other is run.
"""

import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import jsonschema
import polars as pl
import pytest
from click.testing import CliRunner

import oddflow
from oddflow._cli import main
from oddflow._cli.schema import manifest_schema
from oddflow._core.registry import Registry
from oddflow.testing import _samples
from oddflow.testing._samples import stock_samples
from tests import reference
from tests.installing import install

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"(?:`([^`\n]+)`:\n\n)?^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def blocks(page):
    return BLOCK.findall((ROOT / "docs" / page).read_text("utf-8"))


def follow(page, monkeypatch, tmp_path):
    """Do what the page says. Gives each oddflow command's output."""
    outputs, manifests, names = {}, [], {"__name__": __name__}
    for name, language, text in blocks(page):
        if name:
            Path(name).write_text(text, "utf-8")
            manifests += [name] * (language == "toml")
        elif language == "python":
            exec(text, names)
        elif language == "sh":
            outputs |= {line: command(line, monkeypatch, tmp_path) for line in text.splitlines()}
    schema = jsonschema.Draft7Validator(manifest_schema(Registry()))
    for name in manifests:
        command(f"oddflow validate {name}", monkeypatch, tmp_path)
        schema.validate(tomllib.loads(Path(name).read_text("utf-8")))
    return outputs


def command(line, monkeypatch, tmp_path):
    match shlex.split(line.partition(" > ")[0], comments=True):
        case ["pip", "install", *_, folder]:
            install(Path(folder), monkeypatch, tmp_path)
        case ["pytest", folder]:
            subprocess.run([sys.executable, "-m", "pytest", "-q", folder], check=True)
        case ["oddflow", "watch", *arguments]:  # It would never end, so only its options are checked.
            main.get_command(None, "watch").make_context("watch", arguments)
        case ["oddflow", *arguments]:
            result = CliRunner().invoke(main, arguments)
            assert result.exit_code == line.endswith("# fails"), f"{line}\n{result.output}"
            assert "Nothing was scored" not in result.output, line
            return result.stdout
        case _:
            pytest.fail(f"this test cannot run {line!r}")


@pytest.fixture(autouse=True)
def in_a_new_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    # The report has its own tests, and is most of a small run's time.
    monkeypatch.setenv("ODDFLOW_DISABLE", "report")


def test_the_tutorial(monkeypatch, tmp_path):
    install(ROOT / "contrib/oddflow-midas", monkeypatch, tmp_path)
    outputs = follow("tutorial.md", monkeypatch, tmp_path)
    failed = re.findall(r"FAILED +([\w-]+)", outputs["oddflow check peek.py:Peek  # fails"])
    assert failed[:2] == ["causal", "chunk-invariant"]
    both = pl.read_csv("both-out/scores.csv", infer_schema_length=None)
    assert both["jump.alarm"].sum() > 0
    assert both["holt-winters.alarm"].sum() > 0


@pytest.mark.parametrize("name", ["oddflow_midas/__init__.py"])
def test_the_tutorial_shows_the_contrib_package_as_it_is(name):
    (source,) = (ROOT / "contrib").glob(f"*/src/{name}")
    assert source.read_text("utf-8") in [text for _, _, text in blocks("tutorial.md")]


def test_the_recipes(monkeypatch, tmp_path):
    week = oddflow.features(None, {"source": {"use": "simulator", "routers": 4, "rows": 700}})
    week.write_csv("week.csv")
    week.with_columns(pl.exclude("time").cum_sum()).write_csv("counters.csv")
    shutil.copy(next(path for path in stock_samples(tmp_path) if path.suffix == ".pcap"), "capture.pcap")
    _samples.as_flows(_samples.calm(350), 0, 350).drop("bin").write_csv("flows.csv")
    shutil.copytree(ROOT / "contrib", "contrib")
    follow("recipes.md", monkeypatch, tmp_path)
    nested, inner = (
        pl.read_csv(f"nested/{name}.csv", infer_schema_length=None) for name in ("scores", "details")
    )
    assert nested["alarm"].equals(inner["kernels.alarm"].fill_null(0).cast(int) | nested["innovation.alarm"])
    joined = pl.read_csv("joined/scores.csv", infer_schema_length=None)
    assert min(joined["links.score"].count(), joined["mix.score"].count()) > 50
    assert Path("first/scores.csv").read_bytes() == Path("second/scores.csv").read_bytes()


def test_the_researchers_path(monkeypatch, tmp_path):
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    follow("research.md", monkeypatch, tmp_path)
    summary = pl.read_csv("table/summary.csv")
    assert summary.select("method", "files", "failed").rows() == [
        (name, 6, 0) for name in ("default", "alone.toml", "added.toml")
    ]
    assert summary["incident_f1_low"].min() > 0.2
    assert "added.toml &" in Path("table/summary.tex").read_text()


def test_the_python_examples():
    names = {}
    for _, language, text in blocks("usage.md"):
        if language == "python":
            exec(text, names)
    assert names["worst"].peak_row == 700


def test_each_contrib_package_says_how_to_install_it_by_url():
    for readme in (ROOT / "contrib").glob("*/README.md"):
        assert f"git+URL#subdirectory=contrib/{readme.parent.name}" in readme.read_text("utf-8")


def test_the_manifests_page(monkeypatch, tmp_path):
    manifests = [text for _, language, text in blocks("manifests.md") if language == "toml"]
    assert len(manifests) == 3
    for text in manifests:
        Path("m.toml").write_text(text)
        command("oddflow validate m.toml", monkeypatch, tmp_path)


def test_links_between_pages_lead_somewhere():
    for page in (ROOT / "README.md", *(ROOT / "docs").rglob("*.md")):
        for target, anchor in re.findall(r"\]\((?!\w+:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            path = page.parent / target if target else page
            assert path.exists(), f"{page.name} links to {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text("utf-8").lower(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", one).replace(" ", "-") for one in headings], anchor


def test_the_plugin_api_page(monkeypatch, tmp_path):
    from oddflow.testing._suite import _CHECKS, _STAGE_CHECKS

    follow("plugin-api.md", monkeypatch, tmp_path)
    page = (ROOT / "docs/plugin-api.md").read_text("utf-8")
    for check in (*_STAGE_CHECKS, *_CHECKS["source"]):
        assert f"| `{check.__name__.replace('_', '-')}` |" in page


def test_the_reference_is_current(monkeypatch):
    monkeypatch.delenv("ODDFLOW_DISABLE")
    assert reference.PAGE.read_text("utf-8") == reference.reference(), "run `python -m tests.reference`"
