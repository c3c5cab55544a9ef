"""The camera preset on real stills, ordered into mostly light traffic with a few congested stretches.

The stills have no order in time, so each seed draws one: a camera's light pictures (classes Empty and Low)
once each, with three stretches of five congested ones (High and Traffic Jam) at the same frames for both.
"""

import shutil
import tempfile
import tomllib
from pathlib import Path

import numpy as np
import polars as pl
from sklearn.metrics import roc_auc_score

import oddflow
from oddflow._input.manifests.documents import preset_path
from tests.benchmarks.measure import claim, data_folder

STRETCHES, LENGTH, LIGHT, SEEDS = (62, 84, 106), 5, 106, 5
OCNM = {"use": "ocnm", "input": "unit-norm", "k": 10}


def arrange(folder, seed):
    stills, random = data_folder() / "cameras", np.random.default_rng(seed)
    congested = np.zeros(LIGHT + LENGTH * len(STRETCHES), bool)
    for first in STRETCHES:
        congested[first : first + LENGTH] = True
    classes = pl.read_csv(stills / "labels.csv").with_columns(camera=pl.col("file").str.head(5))
    for (camera,), table in classes.group_by("camera", maintain_order=True):
        light, heavy = (
            list(random.permutation(table.filter(pl.col("label").is_in(names))["file"].to_list()))
            for names in (["Empty", "Low"], ["High", "Traffic Jam"])
        )
        (folder / camera).mkdir(parents=True)
        for frame, busy in enumerate(congested):
            shutil.copyfile(stills / (heavy if busy else light).pop(), folder / camera / f"{frame}.jpg")
    return congested


def figures(runs):
    """Stretches with an alarm, the share of light frames that alarm, and the mean ROC area."""
    found = sum(
        scores["alarm"][first : first + LENGTH].sum() > 0 for scores, _ in runs for first in STRETCHES
    )
    scored = [
        (scores.filter(status="ok"), busy[(scores["status"] == "ok").to_numpy()]) for scores, busy in runs
    ]
    false = np.mean([scores["alarm"].to_numpy()[~busy].mean() for scores, busy in scored])
    return found, false, np.mean([roc_auc_score(busy, scores["score"]) for scores, busy in scored])


def main():
    preset = tomllib.loads(preset_path("cameras").read_text())
    runs = {"koad": [], "ocnm": []}
    with tempfile.TemporaryDirectory() as scratch:
        for seed in range(SEEDS):
            congested = arrange(folder := Path(scratch, str(seed)), seed)
            runs["koad"].append((oddflow.run(folder, "cameras").scores, congested))
            runs["ocnm"].append(
                (oddflow.run(folder, preset | {"detectors": {"ocnm": OCNM}}).scores, congested)
            )
    (found, false, area), (_, _, ocnms_area) = figures(runs["koad"]), figures(runs["ocnm"])
    total = SEEDS * len(STRETCHES)
    claim(
        "Wavelet energies show congestion",
        "Shown by example",
        f"The `cameras` preset alarms in {found} of {total} congested stretches "
        f"and on {false:.1%} of light frames",
        found > 0.8 * total and false < 0.05,
        "partly" if area > 0.7 else "no",
    )
    ours = f"ROC area {area:.2f} against {ocnms_area:.2f}"
    claim("KOAD beats OCNM on cameras", "ROC curves", ours, area > ocnms_area + 0.02)


if __name__ == "__main__":
    main()
