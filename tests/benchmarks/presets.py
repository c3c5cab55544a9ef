"""Every method's preset beside the default, on all labelled suites.

    python -m tests.benchmarks.presets [--cache FOLDER] [PRESET...]

Each preset's figures are kept in the cache. Those that are named, or that it lacks, are measured again.
"""

import argparse
import json
import logging
from pathlib import Path

import numpy as np
import polars as pl
from sklearn.metrics import average_precision_score

import oddflow
from oddflow._evaluation.incident_counts import IncidentCounts, count_incidents, openings_of
from oddflow._evaluation.truth import from_labels
from oddflow._input.manifests.loading import load_manifest
from tests.benchmarks.measure import data_folder

PRESETS = ("default", "koad", "pca-q", "ocnm", "vote", "esd", "kalman-variance", "kalman-gmm-hmm")
SUITES = ("backbone", "bgp", "servers", "machines", "routers", "kpis", "nab")


def outcome(path, preset, warmup):
    """Labels, scores and the rows at which incidents open, without the rows that only mark a gap in time."""
    table = pl.read_csv(path, columns=["time", "label"], try_parse_dates=True)
    result = oddflow.run(path, preset, warmup=warmup, label="label")
    rows = np.flatnonzero(np.isin(result.scores["time"].dt.epoch(), table["time"].dt.epoch()))
    openings = np.searchsorted(rows, openings_of(result.incidents)).tolist()
    return table["label"].to_numpy(), result.scores["score"].to_numpy()[rows], openings


def measured(preset):
    """For each suite: its files' average precisions, and the sum of their incident counts."""
    manifest, folder = load_manifest(preset), data_folder() / "labelled"
    least = max(spec.build().min_warmup for spec in (*manifest.extractors, *manifest.detectors))
    precisions, counts = {suite: [] for suite in SUITES}, dict.fromkeys(SUITES, IncidentCounts())
    for suite, name, warmup in pl.read_csv(folder / "index.csv").rows():
        # A preset that needs a longer warm-up gets it, and misses the events in it.
        labels, scores, openings = outcome(folder / name, preset, max(warmup, least))
        counts[suite] += count_incidents(from_labels(labels), openings, warmup)
        scored = (labels >= 0) & (np.arange(len(labels)) >= warmup)
        if labels[scored].any():
            known = np.nan_to_num(scores[scored], nan=-1e300)
            precisions[suite].append(average_precision_score(labels[scored], known))
    return {
        "precision": [np.mean(precisions[suite]) for suite in SUITES],
        "f1": [counts[suite].f1 or 0.0 for suite in SUITES],
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("presets", nargs="*", help="measure these again")
    parser.add_argument("--cache", type=Path, default=Path.home() / ".cache" / "oddflow" / "presets")
    options = parser.parse_args()
    options.cache.mkdir(parents=True, exist_ok=True)
    logging.getLogger("oddflow").setLevel(logging.ERROR)
    print(f"| Preset | {' | '.join(SUITES)} | Mean |\n|{'---|' * (len(SUITES) + 2)}")
    for preset in dict.fromkeys((*PRESETS, *options.presets)):
        path = options.cache / f"{Path(preset).name}.json"
        if preset in options.presets or not path.exists():
            path.write_text(json.dumps(measured(preset)))
        figures = json.loads(path.read_text())
        pairs = np.column_stack([figures["precision"], figures["f1"]])
        cells = (f"{precision:.2f} / {f1:.2f}" for precision, f1 in (*pairs, pairs.mean(axis=0)))
        print(f"| `{preset}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
