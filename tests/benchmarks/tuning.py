"""Tunes the default's path from evidence to incident, and says how far the result can be trusted.

    python -m tests.benchmarks.tuning             # each number halved and doubled, and the left-out figure
    python -m tests.benchmarks.tuning calibration.bar=3.5     # incident F1 with these values

The detectors run once. Their verdicts are then replayed through the calibrator, the fuser, the follower, the
policy and the tracker, so a figure is the product's own. For the left-out figure, every number is chosen
again from half, once and twice its value, and then the bar, on seven suites; the eighth is scored.
"""

from __future__ import annotations

import copy
import logging
import os
import sys
import tomllib
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, ClassVar

import attrs
import numpy as np
import polars as pl

import oddflow
from oddflow._evaluation.measures import count_incidents
from oddflow._evaluation.truth import from_labels
from oddflow._incidents.path import EvidencePath
from oddflow._incidents.trackers import Trackers
from oddflow._input.descriptions import described
from oddflow._input.manifests.loading import load_manifest

DATA = Path(os.environ.get("ODDFLOW_TEST_DATA", "../shared/data")) / "labelled"
BAR = "calibration.bar"
NO_PART_IN_PAGES = ("fuser.min_spread", "fuser.memory", "policy.large")

Counts = dict[str, np.ndarray]
"""By suite: the events found, the events, and the incidents that page."""


class Recorder(oddflow.Calibrator):
    """Keeps what a calibrator is given, and finds no evidence in it."""

    taken: ClassVar[list[oddflow.Scored]] = []

    def calibrate(self, scored: oddflow.Scored) -> oddflow.Calibrated:
        table, none = scored.table, np.zeros(scored.table.values.shape)
        reads = [scored.reads(at) for at in range(len(scored.results.detectors))]
        lean = {
            name: said if said.expected is None else attrs.evolve(said, share=None)
            for name, said in scored.verdicts.items()
        }
        self.taken.append(
            oddflow.Scored(
                table,
                scored.results,
                scored.prompt,
                lambda row: table[: row - table.rows[0] + 1][-289:],
                reads=reads.__getitem__,
                verdicts=lean,
                departure_kinds=scored.departure_kinds,
                by_vote=scored.by_vote,
            )
        )
        return oddflow.Calibrated(dict.fromkeys(scored.verdicts, none), table.values, table.values, none)


@attrs.frozen
class Recording:
    suite: str
    name: str
    warmup: int
    labels: np.ndarray
    chunks: list[oddflow.Scored]


def recordings(manifest: Any = "default") -> Iterator[Recording]:
    for suite, name, warmup in pl.read_csv(DATA / "index.csv").iter_rows():
        Recorder.taken = []
        overrides = {"calibration.use": Recorder, "incidents.use": "alarm-runs"}
        oddflow.run(DATA / name, manifest, warmup=warmup, label="label", overrides=overrides)
        labels = np.concatenate([scored.results.labels for scored in Recorder.taken if len(scored.table)])
        yield Recording(suite, name, warmup, np.nan_to_num(labels, nan=-1), Recorder.taken)


def pages(recording: Recording, manifest: Any) -> list[oddflow.Incident]:
    manifest = attrs.evolve(manifest, settings=attrs.evolve(manifest.settings, warmup=recording.warmup))
    path = EvidencePath(manifest, None)
    trackers, latest = Trackers(manifest, None, False, path.policy), {}
    for scored in recording.chunks:
        answer = trackers.track(path.step(attrs.evolve(scored, results=copy.copy(scored.results))))
        latest |= {incident.id: incident for incident in answer}
    return [attrs.evolve(found, state="closed") for found in latest.values() if found.severity != "info"]


def counts(recorded: list[Recording], overrides: Mapping[str, Any], manifest: Any = "default") -> Counts:
    loaded, sums = described(load_manifest(manifest, overrides=overrides)), defaultdict(lambda: np.zeros(3))
    for recording in recorded:
        found = count_incidents(from_labels(recording.labels), pages(recording, loaded), recording.warmup)
        sums[recording.suite] += [found["incidents_right"], found["incident_events"], found["incidents"]]
    return sums


def f1(recorded: list[Recording], overrides: Mapping[str, Any], manifest: Any = "default") -> np.ndarray:
    """For each suite."""
    sums = counts(recorded, overrides, manifest).values()
    return np.array([2 * right / (events + incidents) for right, events, incidents in sums])


def numbers() -> dict[str, float]:
    """Every number of the default from its calibrator on, by key."""
    manifest = load_manifest("default")
    found = {f"fuser.weights.{name}": weight for name, weight in manifest.fuser.parameters["weights"].items()}
    for spec in (manifest.fuser, *manifest.slots.values()):
        values = attrs.asdict(spec.build(), recurse=False).items()
        found |= {f"{spec.key}.{name}": value for name, value in values if type(value) in (int, float)}
    return {key: value for key, value in found.items() if key not in NO_PART_IN_PAGES}


def scaled(key: str, value: float, factor: float) -> float | None:
    """None if that is out of the parameter's bounds."""
    changed = round(value * factor) if isinstance(value, int) else value * factor
    try:
        load_manifest("default", overrides={key: changed})
    except oddflow.ManifestError:
        return None
    return changed


def main() -> None:
    logging.getLogger("oddflow").setLevel(logging.ERROR)
    recorded = list(recordings())
    suites = list(dict.fromkeys(recording.suite for recording in recorded))
    given = {key: tomllib.loads(f"v={text}")["v"] for key, text in (word.split("=") for word in sys.argv[1:])}
    now = f1(recorded, given)
    print(
        *(f"{suite} {value:.2f}" for suite, value in zip(suites, now, strict=True)), f"mean {now.mean():.3f}"
    )
    if given:
        return
    tried: dict[str, dict[float, np.ndarray]] = {}
    print("\n| Number | Value | Halved | Doubled |\n|---|---|---|---|")
    for key, value in numbers().items():
        others = [scaled(key, value, factor) for factor in (0.5, 2)]
        tried[key] = {value: now} | {new: f1(recorded, {key: new}) for new in others if new is not None}
        changes = ("" if new is None else f"{tried[key][new].mean() - now.mean():+.3f}" for new in others)
        print(f"| `{key}` | {value:g} |", " | ".join(changes), "|", flush=True)
    left_out = []
    for at, suite in enumerate(suites):
        rest = np.arange(len(suites)) != at
        chosen = {key: max(own, key=lambda value: own[value][rest].mean()) for key, own in tried.items()}
        bars = (f1(recorded, chosen | {BAR: factor * numbers()[BAR]}) for factor in (0.8, 1, 1.25))
        left_out.append(max(bars, key=lambda figures: figures[rest].mean())[at])
        print(f"{suite}, left out: {left_out[-1]:.2f}", flush=True)
    print(f"mean, each suite left out: {np.mean(left_out):.3f}")


if __name__ == "__main__":
    main()
