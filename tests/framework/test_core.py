import subprocess
import sys
import tomllib
from pathlib import Path

import oddflow

# A bare package stands in for `oddflow`, whose own `__init__` imports every layer.
SCRIPT = """
import sys, types
from pathlib import Path
import numpy as np

sys.modules["oddflow"] = types.ModuleType("oddflow")
sys.modules["oddflow"].__path__ = [sys.argv[1]]

from oddflow._core import registry
from oddflow._core.contract.data import Chunk, Verdicts
from oddflow._core.contract.messages import Journal
from oddflow._core.contract.kinds import KINDS, SLOTS, Detector
from oddflow._core.manifest.checking import read_settings, read_stages
from oddflow._core.manifest.wiring import checked_wiring
from oddflow._core.parameters import Folders
from oddflow._core.pipeline import Pipeline, PipelineOptions

registry.installed_entry_points = list

class Far(Detector):
    limit: float

    def fit(self, warmup):
        self.mean = warmup.values.mean(axis=0)

    def detect(self, chunk):
        score = np.abs(chunk.values - self.mean).max(axis=1)
        return Verdicts(score, score > self.limit)

document = {"warmup": 20, "detectors": {"far": {"use": Far, "limit": 5}}}
document |= {slot: {"use": KINDS[kind]} for slot, kind in SLOTS.items()}
folders = Folders(Path())
manifest = checked_wiring(read_stages("mine", folders, document, read_settings(folders, document)))
values = np.ones((50, 2))
values[37, 1] = 9
given = []
pipeline = Pipeline(manifest, Journal(), lambda results, _: given.append(results), PipelineOptions())
pipeline.take_rows(Chunk(values, ("a", "b"), rows=np.arange(50)), None, {"source": ("a", "b")})
pipeline.finish()
scores = np.concatenate([results.score for results in given])
alarms = np.concatenate([results.alarm for results in given])
print(len(scores), scores[19], scores[20], scores[37], np.flatnonzero(alarms))
print({".".join(name.split(".")[:2]) for name in sys.modules if name.startswith(("oddflow.", "oddflow_"))})
"""


def test_the_core_alone_runs_a_manifest_over_an_array():
    command = [sys.executable, "-c", SCRIPT, str(Path(oddflow.__file__).parent)]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.stdout.splitlines() == ["50 nan 0.0 8.0 [37]", "{'oddflow._core'}"], done.stderr


def test_import_linter_looks_at_every_contrib_package():
    root = Path(__file__).parents[2]
    listed = tomllib.loads((root / "pyproject.toml").read_text())["tool"]["importlinter"]["root_packages"]
    found = {
        ".".join(file.parent.relative_to(root).parts) for file in root.glob("contrib/*/src/*/__init__.py")
    }
    assert found and found <= set(listed)
