"""Incident F1 of the default with each of the papers' methods added, and of a plain forecaster alone.

python -m tests.benchmarks.mixing [FOLDER]     # it goes on from what the folder holds
"""

from __future__ import annotations

import sys
import tomllib
from importlib import resources
from typing import Any

import numpy as np

import oddflow
from tests.benchmarks.tuning import DATA

METHODS = ("pca-q", "koad", "ocnm", "esd", "kalman-variance", "kalman-gmm-hmm")


class MovingAverage(oddflow.Detector):
    def start(self, setup: oddflow.Setup) -> None:
        self.level = np.full(len(setup.columns), np.nan)

    def detect(self, chunk: oddflow.Chunk) -> oddflow.Verdicts:
        expected = np.empty_like(chunk.values)
        for at, row in enumerate(chunk.values):
            expected[at] = self.level = np.where(np.isnan(self.level), row, self.level)
            self.level = self.level + 0.3 * np.nan_to_num(row - self.level)
        return oddflow.Verdicts(expected=expected)


def added(preset: str) -> dict[str, Any]:
    own = tomllib.loads((resources.files("oddflow_plugins.presets") / f"{preset}.toml").read_text())
    return {"extends": "default"} | {key: own[key] for key in ("extractors", "detectors") if key in own}


def main() -> None:
    manifests = {"default": "default", "average": {"detectors": {"average": {"use": MovingAverage}}}}
    manifests |= {f"+{preset}": added(preset) for preset in METHODS}
    print(oddflow.benchmark(DATA / "index.csv", manifests, workers=1, output=next(iter(sys.argv[1:]), None)))


if __name__ == "__main__":
    main()
