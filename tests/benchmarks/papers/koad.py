"""The claims of the KOAD paper, on the Abilene week with injected events.

An event is detected if one of its rows alarms. A false alarm is a row labelled 0 that alarms, after
the warm-up. In each file, every method is allowed the same number of them.
"""

import time

import numpy as np
import polars as pl

import oddflow
from oddflow._core.contract.stateful import snapshot
from oddflow_plugins.detectors.koad import Koad
from tests.benchmarks.measure import claim, data_folder
from tests.benchmarks.papers.ranking import alarms_at, events_of, found
from tests.benchmarks.speed.peers import abilene, unit_length

WARMUP = 576
BLOCK_PCA = {"use": "pca-q", "mode": "block", "components": 4}
BLOCK_OCNM = {"use": "ocnm", "mode": "block", "k": 50, "mu": 0.98}
KOADS = {
    "the paper's ν1 and ν2": ({"use": "koad", "nu1": 0.04, "nu2": 0.09, "closeness": 0.9}, 0.005),
    "thresholds from the data, for 0.5%": ({"use": "koad"}, 0.005),
    "thresholds from the data, for 2%": ({"use": "koad"}, 0.02),
}


def results(path, detector, rate=0.005):
    manifest = {
        "warmup": WARMUP,
        "false_alarm_rate": rate,
        "extractors": {"unit-norm": {}},
        "detectors": {"it": detector | {"input": "unit-norm"}},
    }
    return oddflow.run(path, manifest, label="label").scores[WARMUP:]


def compare(what, paper, files, koads):
    """`koads` has KOAD's alarms in each file."""
    counts = np.zeros(5, int)
    for (labels, peers), alarms in zip(files, koads, strict=True):
        events, false = events_of(labels), alarms[labels == 0].sum()
        rivals = (alarms_at(scores, labels == 0, false) for scores in peers)
        counts += len(events), false, *(sum(found(one, events)) for one in (alarms, *rivals))
    events, false, koad, pca, ocnm = counts
    # The paper calls 26 and 25 of 34 alike, so one event in 34 is a tie.
    ahead = [name for name, count in (("PCA", pca), ("OCNM", ocnm)) if count > koad + events / 34]
    ours = f"KOAD {koad}, PCA {pca}, OCNM {ocnm} of {events}, with {false} false"
    claim(f"KOAD detects as well: {what}", paper, ours, not ahead, f"no: behind {' and '.join(ahead)}")


def detection(paths):
    files = [
        (
            pl.read_csv(path, columns=["label"])["label"].to_numpy()[WARMUP:],
            [results(path, peer)["score"].to_numpy() for peer in (BLOCK_PCA, BLOCK_OCNM)],
        )
        for path in paths
    ]
    paper = "Of 34 events: KOAD 26 with 1 false, PCA 25 with 0, OCNM 26 with 14"
    for name, setting in KOADS.items():
        compare(name, paper, files, [results(path, *setting)["alarm"].to_numpy() == 1 for path in paths])
    deltas = [results(path, {"use": "koad"})["score"].to_numpy() for path in paths]
    fixed = [alarms_at(delta, labels == 0, 6) for delta, (labels, _) in zip(deltas, files, strict=True)]
    compare("δ alone, at a fixed threshold", paper, files, fixed)


def cost(weeks=500):
    values = unit_length(abilene())
    week = oddflow.Chunk(values, tuple(map(str, range(values.shape[1]))))
    koad = Koad(nu1=0.03, nu2=0.07)
    koad.start(oddflow.Setup(week.columns))
    seconds, sizes, stored = [], [], []
    for _ in range(weeks):
        began = time.process_time()
        koad.detect(week)
        seconds.append(time.process_time() - began)
        sizes.append(len(koad.machine.members))
        stored.append(sum(array.nbytes for array in snapshot(koad)[1]))
    tenth = weeks // 10
    ratio = np.median(seconds[-tenth:]) / np.median(seconds[:tenth])
    claim(
        "KOAD's cost does not grow with time",
        "O(m²) a row",
        f"Over {weeks * len(week):,} rows, a row of the last tenth takes {ratio:.2f} times as long as one "
        f"of the first; m is {sizes[tenth]} and then {sizes[-1]}, the state {stored[tenth] / 1000:.0f} KB "
        f"and then {stored[-1] / 1000:.0f} KB",
        ratio < 1.25 and stored[-1] <= stored[tenth],
    )


def main():
    detection(sorted(data_folder().glob("labelled/backbone/abilene-?.csv")))
    cost()


if __name__ == "__main__":
    main()
