"""Two local workers against none, taking turns.

The workers are started, and have compiled their kernels, before the clock starts.
"""

import gzip
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

from oddflow._api.commands import read_features
from oddflow._core.contract.messages import Journal
from oddflow._input.frames import as_inputs
from oddflow._input.manifests.loading import load_manifest
from oddflow._scale.workers import open_workers
from oddflow._service.job import Job
from tests.benchmarks.measure import in_turns, peak_megabytes, report
from tests.flow_traffic import background
from tests.services import TOYS

KEYS, MEASURES, ROWS = 100, 3, 4032
FILES, RECORDS_A_FILE = 16, 250_000


def keyed_table():
    values = np.random.default_rng(0).lognormal(10, 0.1, (ROWS, KEYS * MEASURES))
    return pl.DataFrame(values, [f"key{key}/measure{at}" for key in range(KEYS) for at in range(MEASURES)])


def run_nodes(table, workers):
    manifest = {"detectors": {"nearest": {"use": f"{TOYS}:PlainPython"}}, "nodes": {"fuser": {"n": 20}}}
    Job(load_manifest(manifest), as_inputs(table), Journal(), workers=workers).run()


def read_files(paths, workers):
    frames = []
    read_features(load_manifest({}), as_inputs(paths), Journal(), frames.append, None, None, workers=workers)
    return pl.concat(frames)


def compare(what, job, target):
    with open_workers(2, None) as workers:
        alone, shared = in_turns(lambda: job(None), lambda: job(workers), turns=5)
    note = f"{shared:.1f} s against {alone:.1f} s"
    report(
        f"{what} on 2 workers", "one process", alone / shared, target, megabytes=peak_megabytes(), note=note
    )


def main():
    table = keyed_table()
    compare(
        f"A plugin in plain Python for each of {KEYS:,} keys",
        lambda pool: run_nodes(table, pool),
        1.5,
    )
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{at}.csv.gz") for at in range(FILES)]
        for at, path in enumerate(paths):
            text = background(5, RECORDS_A_FILE // 5, seed=at, first_minute=5 * at).write_csv()
            path.write_bytes(gzip.compress(text.encode(), 1))
        what = f"{FILES} gzipped files of {RECORDS_A_FILE:,} flows"
        compare(what, lambda pool: read_files(paths, pool), None)


if __name__ == "__main__":
    main()
