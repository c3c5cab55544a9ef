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
from oddflow._core.contract.journal import Journal
from oddflow._core.contract.kinds import Detector, Tracker
from oddflow._core.contract.results import Incident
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

class EachAlarm(Tracker):
    def track(self, scored):
        for row in scored.table.rows[scored.results.alarm].tolist():
            yield Incident(row, row, row, row, row, row, 1.0, ("far",), ())

document = {"warmup": 20, "detectors": {"far": {"use": Far, "limit": 5}}, "incidents": {"use": EachAlarm}}
folders = Folders(Path())
manifest = checked_wiring(read_stages("mine", folders, document, read_settings(folders, document)))
values = np.ones((50, 2))
values[37, 1] = 9
scores, incidents = [], []

def deliver(results, new):
    scores.extend(() if results is None else results.score.tolist())
    incidents.extend(new)

pipeline = Pipeline(manifest, Journal(), deliver, PipelineOptions())
pipeline.take_rows(Chunk(values, ("a", "b"), rows=np.arange(50)), None, {"source": ("a", "b")})
pipeline.finish()
print(len(scores), scores[19], scores[20], scores[37], [incident.id for incident in incidents])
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
