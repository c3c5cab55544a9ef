"""Every manifest, command and example in the manual runs, and its links lead somewhere."""

import gzip
import json
import re
import shutil
from pathlib import Path

import polars as pl
import pytest

from tests import reference
from tests.installing import install
from tests.manual import ROOT, Reader, assert_shows, blocks, write_inputs
from tests.services import Receiver

PAGES = ["README.md", *(f"docs/{page.name}" for page in sorted(ROOT.glob("docs/*.md")))]
PAGES.remove("docs/reference.md")
WITH_A_TEST_OF_THEIR_OWN = {f"docs/{name}.md" for name in ("tutorial", "recipes", "research")}


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    write_inputs(folder := tmp_path_factory.mktemp("inputs"))
    return folder


@pytest.fixture
def reader(monkeypatch, tmp_path, inputs):
    monkeypatch.chdir(shutil.copytree(inputs, tmp_path / "work"))
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    # The report has its own tests, and is most of a small run's time.
    monkeypatch.setenv("ODDFLOW_DISABLE", "report")
    with Receiver() as receiver:
        yield Reader(monkeypatch, tmp_path, receiver)


def incidents(folder):
    return [json.loads(line) for line in Path(folder, "alerts.jsonl").read_text().splitlines()]


def table(path):
    return pl.read_csv(path, infer_schema_length=None)


@pytest.mark.parametrize("page", [page for page in PAGES if page not in WITH_A_TEST_OF_THEIR_OWN])
def test_a_page_can_be_followed(page, reader, monkeypatch, tmp_path):
    if page == "docs/alerting.md":
        install(ROOT / "contrib/oddflow-bgp", monkeypatch, tmp_path)
    reader.follow(page)


@pytest.mark.parametrize("name", ["holt-winters", "midas", "sklearn"])
def test_a_contrib_packages_page_can_be_followed(name, reader):
    """The others need libraries of their own, so `.ci/plugin-walkthrough` checks their manifests."""
    reader.follow(f"contrib/oddflow-{name}/README.md")


def test_the_readmes_plugin_gives_the_incident_that_it_shows(reader, shared_data):
    Path("geant.csv").write_bytes(gzip.decompress((shared_data / "links/geant-2020.csv.gz").read_bytes()))
    (_, _, plugin), (_, _, manifest), (_, _, shown), *_ = blocks("README.md")
    Path("average.py").write_text(plugin)
    Path("mine.toml").write_text(manifest)
    assert_shows(reader.command("oddflow run geant.csv -m mine.toml"), shown)
    assert "average" in next(i for i in incidents("oddflow-out") if "ATIT fell" in i["summary"])["detectors"]


def test_the_tutorial(reader):
    reader.follow("docs/tutorial.md")
    failed = re.findall(r"FAILED +([\w-]+)", reader.outputs["oddflow check peek.py:Peek  # fails"])
    assert failed[:2] == ["causal", "chunk-invariant"]
    assert any(i["severity"] != "info" and "jump" in i["detectors"] for i in incidents("jump-out"))
    assert {i["severity"] for i in incidents("calm-out") if i["kind"] == "rise"} == {"info"}


def test_the_recipes(reader):
    reader.follow("docs/recipes.md")
    manifests = [text for _, language, text in blocks("docs/recipes.md") if language == "toml"]
    assert {text.splitlines()[0] for text in manifests} == {'extends = "default"'}
    voters, pair = table("nested/scores.csv"), table("nested/details.csv")["kernels.alarm"]
    assert pair.fill_null(0).cast(int).equals(voters["koad.alarm"] & voters["ocnm.alarm"]) and pair.sum() > 0
    assert table("joined/scores.csv")["score"].count() > 50
    assert "A>C" in {incident["details"].get("routing.flow") for incident in incidents("routed")}
    assert Path("first/scores.csv").read_bytes() == Path("second/scores.csv").read_bytes()


def test_the_researchers_path(reader):
    reader.follow("docs/research.md")
    summary = pl.read_csv("table/summary.csv")
    assert summary.select("method", "files", "failed").rows() == [
        (name, 6, 0) for name in ("default", "alone.toml", "added.toml")
    ]
    assert summary["incident_f1_low"].min() > 0.2
    assert "added.toml &" in Path("table/summary.tex").read_text()


def test_the_plugin_api_lists_every_check():
    from oddflow.testing._suite import _CHECKS, _STAGE_CHECKS

    page = (ROOT / "docs/plugin-api.md").read_text("utf-8")
    for check in (*_STAGE_CHECKS, *_CHECKS["source"], *_CHECKS["tracker"]):
        assert f"| `{check.__name__.replace('_', '-')}` |" in page


def test_each_contrib_package_says_how_to_install_it_by_url():
    for readme in (ROOT / "contrib").glob("*/README.md"):
        assert f"git+URL#subdirectory=contrib/{readme.parent.name}" in readme.read_text("utf-8")


def test_links_between_pages_lead_somewhere():
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("contrib/*/README.md")):
        for target, anchor in re.findall(r"\]\((?!\w+:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            path = page.parent / target if target else page
            assert path.exists(), f"{page} links to {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text("utf-8").lower(), re.MULTILINE)
                anchors = [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]
                assert anchor in anchors, f"{page} links to {target}#{anchor}"


def test_the_readme_leads_to_every_page():
    readme = (ROOT / "README.md").read_text("utf-8")
    assert [page for page in PAGES[1:] if f"({page})" not in readme] == []


def test_the_reference_is_current():
    assert reference.PAGE.read_text("utf-8") == reference.reference(), "run `python -m tests.reference`"
