"""Methods from outside the default, alone and added to it, on as many files as one core soon finishes.

    python -m tests.benchmarks.rivals single|others|chronos FOLDER

`chronos` needs contrib/oddflow-chronos.
"""

import logging
import sys
from pathlib import Path

import polars as pl

import oddflow
from tests.benchmarks.measure import data_folder


def behind_lags(detector, **parameters):
    extractors = {"robust-scale": {}, "lags": {"input": "robust-scale"}}
    return {"extractors": extractors, "detectors": {detector: {"input": "lags", **parameters}}}


PROFILE = {
    "extractors": {"robust-scale": {}},
    "detectors": {"matrix-profile": {"input": "robust-scale", "window": 8}},
}
SHAPES = {"shapes": "shapes", "default + shapes": {"extends": "default", **PROFILE}}
SHAPES["lags, OCNM"] = behind_lags("ocnm")
CHRONOS = {"detectors": {"chronos": {}}}

GROUPS = {
    "single": ({"kpis": 1, "nab": 1}, SHAPES | {"lags, KOAD": behind_lags("koad", kernel="gaussian")}),
    "others": ({"backbone": 2, "bgp": 2, "servers": 3, "machines": 3, "routers": 4, "web": 12}, SHAPES),
    "chronos": (
        {"kpis": 1, "nab": 3, "web": 18, "backbone": 3},
        {"Chronos": CHRONOS, "default + Chronos": {"extends": "default", **CHRONOS}},
    ),
}
"""Each takes every nth file of these suites, from the first."""


def main(group, folder):
    logging.getLogger("oddflow").setLevel(logging.ERROR)
    (steps, methods), data, index = GROUPS[group], data_folder() / "labelled", Path(folder, "index.csv")
    listed = pl.read_csv(data / "index.csv").with_columns(file=f"{data.resolve()}/" + pl.col("file"))
    index.parent.mkdir(parents=True, exist_ok=True)
    pl.concat(listed.filter(suite=suite)[::step] for suite, step in steps.items()).write_csv(index)
    print(oddflow.benchmark(index, {"default": "default", **methods}, workers=1, output=folder))


if __name__ == "__main__":
    main(*sys.argv[1:])
