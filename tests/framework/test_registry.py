import json
import subprocess
import sys

import pytest

import oddflow
from oddflow._core.registry import Registry
from oddflow._input.manifests.loading import load_manifest

SOURCE = """
import oddflow

class Good(oddflow.Detector):
    "Scores by the first column."
    def score_row(self, row):
        return row[0]

class Future(Good):
    api_version = 99

class Stranger: ...

@oddflow.hookimpl
def oddflow_detectors():
    return {"hooked": Good, "misfit": Stranger}
"""
ENTRY_POINTS = """[oddflow]
good = third_party:Good
bundle = third_party
future = third_party:Future
stranger = third_party:Stranger
faulty = third_party_faulty:Faulty
sqrt = third_party_twin:Twin
"""


@pytest.fixture
def third_party(tmp_path, monkeypatch):
    (tmp_path / "third_party.py").write_text(SOURCE)
    (tmp_path / "third_party_faulty.py").write_text("import no_such_library")
    (tmp_path / "third_party_twin.py").write_text("import oddflow\nclass Twin(oddflow.Extractor): ...")
    (info := tmp_path / "third_party-1.2.dist-info").mkdir()
    (info / "entry_points.txt").write_text(ENTRY_POINTS)
    monkeypatch.syspath_prepend(tmp_path)


def test_broken_plugins_are_listed_with_their_reasons(third_party, cli):
    listed = json.loads(cli("plugins", "--json").stdout)
    theirs = {one["name"]: one for one in listed if one["distribution"] == "third-party"}
    assert {name for name, one in theirs.items() if one["status"] == "ok"} == {"good", "hooked"}
    assert (theirs["good"]["kind"], theirs["good"]["version"]) == ("detector", "1.2")
    assert "no_such_library" in theirs["faulty"]["reason"]
    assert "API version 99" in theirs["future"]["reason"]
    assert "clashes between oddflow and third-party" in theirs["sqrt"]["reason"]
    assert "subclass" in theirs["misfit"]["reason"]
    assert "no_such_library" in cli("plugins").stdout


def test_a_broken_plugin_stops_only_the_manifests_that_need_it(third_party):
    for name in ("good", "hooked"):
        assert oddflow.run([[7.0]], {"warmup": 0, "detectors": {name: {}}}).scores["score"].to_list() == [7]
    with pytest.raises(oddflow.ManifestError, match=r"'faulty' is broken.*no_such_library"):
        load_manifest({"detectors": {"faulty": {}}})
    with pytest.raises(oddflow.ManifestError, match="clashes"):
        load_manifest({"extractors": {"sqrt": {}}})


def test_disabling_one_side_settles_a_clash(third_party):
    manifest = load_manifest({"disable": ["third-party:sqrt"], "extractors": {"sqrt": {}}})
    assert manifest.extractors[0].plugin.distribution == "oddflow"


def test_two_packages_cannot_both_declare_a_default(third_party, tmp_path):
    manifest = {"detectors": {"good": {}}}
    assert load_manifest(manifest).tracker.plugin.name == "series"
    hook = "import oddflow\n@oddflow.hookimpl\ndef oddflow_defaults(): return {'tracker': 'alarm-runs'}"
    (tmp_path / "third_party_defaults.py").write_text(hook)
    (tmp_path / "third_party-1.2.dist-info/entry_points.txt").write_text(
        ENTRY_POINTS + "theirs = third_party_defaults"
    )
    with pytest.raises(oddflow.ManifestError, match="oddflow and third-party declare different default"):
        load_manifest(manifest)
    assert load_manifest(manifest | {"disable": ["series"]}).tracker.plugin.name == "alarm-runs"
    with pytest.raises(oddflow.ManifestError, match="no installed package declares a default"):
        load_manifest(manifest | {"disable": ["defaults", "theirs"]})


def test_a_run_imports_only_the_sources_and_the_plugins_that_it_names():
    script = (
        "import sys, oddflow; oddflow.run([[1.0, 2.0]] * 3, {'detectors': {'ocnm': {}}}); "
        "print(*{name.split('.')[2] for name in sys.modules if name.count('ins.detectors.')})"
    )
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert output.stdout.split() == ["ocnm"]


def test_every_built_in_loads_and_explains_itself():
    built_in = [plugin for plugin in Registry().plugins() if plugin.distribution == "oddflow"]
    assert [plugin.name for plugin in built_in if plugin.status != "ok"] == []
    designed = (
        "koad ocnm pca-q esd esd-d kalman gmm hmm variance unit-norm wavelet volume entropy histogram n-of-c"
    )
    assert set(designed.split()) <= {plugin.name for plugin in built_in}
    for plugin in built_in:
        if plugin.kind == "preset":
            assert load_manifest(plugin.name).detectors
        else:
            assert plugin.target.__doc__
            assert all(field.metadata["help"] for field in plugin.target.__attrs_attrs__), plugin.name


def test_a_plugin_is_described_from_its_fields(cli):
    assert "Values well below this" in cli("plugins", "log").stdout
    assert "did you mean 'koad'?" in cli("plugins", "kaod").stderr


@pytest.mark.parametrize("argument", ["--help", "plugins"])
def test_listing_imports_no_heavy_library(argument):
    script = (
        f"import sys; from oddflow._cli import main; main(['{argument}'], standalone_mode=False); "
        "print(sorted({'numba', 'statsmodels', 'hmmlearn', 'sklearn', 'scipy', 'dask'} & set(sys.modules)))"
    )
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert output.stdout.splitlines()[-1] == "[]"
