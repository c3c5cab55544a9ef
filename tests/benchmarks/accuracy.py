"""The accuracy of the presets and of their peers, and how well incidents are explained.

    python -m tests.benchmarks.accuracy [--methods | --peers] [-o FOLDER]

With no option: the default. With --methods: each paper's preset. With --peers: PyOD's and River's
detectors, through the contrib packages, which must be installed.
"""

import argparse
import logging
from pathlib import Path

import numpy as np
import polars as pl

import oddflow
from tests.benchmarks.measure import data_folder

METHODS = ("koad", "pca-q", "ocnm", "vote", "esd", "kalman-variance", "kalman-gmm-hmm")
PEERS = {
    f"PyOD {model}": {"detectors": {"pyod": {"model": model}}}
    for model in ("IForest", "KNN", "LOF", "PCA", "ECOD")
} | {"River HalfSpaceTrees": {"detectors": {"river": {"model": "HalfSpaceTrees"}}}}


def row(name, cells, form="{:.2f}"):
    print(f"| {name} | {' | '.join(map(form.format, cells))} |", flush=True)


def heading(title, columns):
    print(f"\n| {title} | {' | '.join(columns)} |\n|{'---|' * (len(columns) + 1)}")


def backbone(folder):
    """Each file's table, warm-up and injected events."""
    index = pl.read_csv(folder / "labelled" / "index.csv").filter(suite="backbone")
    for name, warmup in index.select("file", "warmup").rows():
        path = folder / "labelled" / name
        table = pl.read_csv(path, infer_schema_length=None).drop("label")
        yield table, warmup, pl.read_csv(path.with_suffix(".events.csv")).rows()


def detected(events, incidents):
    """Each injected event that raised an incident: its flows, and the strongest such incident."""
    for first, last, _, flows in events:
        if hits := [hit for hit in incidents if first - 3 <= hit.first_row <= last and hit.last_row >= first]:
            yield flows.split(), max(hits, key=lambda hit: hit.score)


def explanations():
    matrix = data_folder() / "abilene" / "routing.csv"
    routes, clean = pl.read_csv(matrix), pl.read_csv(data_folder() / "abilene" / "week.csv")
    routing = {"extractors.routing.matrix": str(matrix)}
    contributor, flow, errors = [], [], []
    for table, warmup, events in backbone(data_folder()):
        for flows, incident in detected(events, oddflow.run(table, warmup=warmup).incidents):
            contributor.append(incident.contributors[0].column in flows)
        loads = table.drop("time").to_numpy() @ routes.drop("link").to_numpy().T
        counts = pl.DataFrame(loads, routes["link"].to_list()).with_columns(table["time"])
        result = oddflow.run(counts, warmup=warmup, overrides=routing)
        for flows, incident in detected(events, result.incidents):
            name, at = incident.details["routing.flow"], incident.peak_row
            flow.append(name in flows)
            if injected := table[at, name] - clean[at, name]:
                errors.append(abs(incident.details["routing.size"] / injected - 1))
    heading("Detected backbone events", ["`default`"])
    row("The first contributor is an injected flow", [f"{sum(contributor)} of {len(contributor)}"], "{}")
    row("From link counts alone, `routing` names an injected flow", [f"{sum(flow)} of {len(flow)}"], "{}")
    row("Median error of that flow's size", [np.median(errors)], "{:.0%}")


def noise(widths=(1, 8, 144), rows=5000, seeds=5):
    """The default's realised rate over the one asked for: the mean of the seeds, and their range."""
    heading("Realised over set rate, by columns", list(map(str, widths)))
    draws = {
        "Gaussian": lambda random, shape: random.normal(size=shape),
        "Student's t, 3 degrees": lambda random, shape: random.standard_t(3, shape),
        "Log-normal": lambda random, shape: random.lognormal(size=shape),
    }
    for name, draw in draws.items():
        cells = []
        for width in widths:
            tables = (draw(np.random.default_rng(100 + seed), (288 + rows, width)) for seed in range(seeds))
            ratios = [oddflow.run(table).scores["alarm"].sum() / rows / 0.005 for table in tables]
            cells.append(f"{np.mean(ratios):.1f} ({min(ratios):.1f} to {max(ratios):.1f})")
        row(name, cells, "{}")


def geant():
    result = oddflow.run(data_folder() / "links" / "geant-2020.csv.gz")
    scored = result.scores.filter(pl.col("status") == "ok")
    print(
        f"\nGÉANT: {len(result.incidents)} incidents in {scored.height:,} scored bins, "
        f"{scored['alarm'].mean():.1%} of which alarm."
    )
    paging = [one for one in result.incidents if one.severity != "info"]
    print(f"{len(paging)} page. By severity and importance:")
    for one in sorted(paging, key=lambda one: (one.severity != "critical", -one.importance)):
        print(f"  {one.start} {one.severity:8} {one.summary}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--methods", action="store_true")
    parser.add_argument("--peers", action="store_true")
    parser.add_argument("-o", type=Path, default=Path.home() / ".cache" / "oddflow" / "accuracy")
    options = parser.parse_args()
    logging.getLogger("oddflow").setLevel(logging.ERROR)
    presets = ("default", *(METHODS if options.methods else ("bursts", "sustained")))
    methods = {name: name for name in presets} | (PEERS if options.peers else {})
    compared = oddflow.benchmark(data_folder() / "labelled" / "index.csv", methods, output=options.o)
    print(compared.to_markdown())
    nab = compared.suites.filter(suite="nab", method="default")["nab_score"].item()
    print(f"NAB's standard score of the default: {nab:.1f}")
    if not (options.methods or options.peers):
        explanations()
        noise()
        geant()


if __name__ == "__main__":
    main()
