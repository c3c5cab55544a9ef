"""`[nodes]` with the default preset: 2,000 keys against one table, and 100,000 keys in one process.

python -m tests.benchmarks.speed.nodes [KEYS]    only the service, with this many keys
"""

import contextlib
import os
import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import polars as pl

import oddflow
from oddflow._core.contract.messages import Journal
from oddflow._input.manifests.loading import load_manifest
from oddflow._service.service import Service
from tests.benchmarks.measure import in_turns, isolated, report

MEASURES, WARMUP, ROWS = 3, 288, 420
CHECKPOINTS = WARMUP - 1, WARMUP, ROWS - 60, ROWS + 4
"""The rows after which one is due: around the fitting, later, and after a restart."""
GIGABYTE = 10**9 / 2**20
START, STEP = np.datetime64("2024-01-01", "us"), np.timedelta64(5, "m")
NODES = {"nodes": {}}


def names(keys):
    return tuple(f"key{key}/measure{at}" for key in range(keys) for at in range(MEASURES))


class Keys(oddflow.Source):
    """Gives a row at a time, as a live source does."""

    needs_input = False
    keys: int
    rows: int

    def read(self, input, request):
        columns = names(self.keys)
        first = 0 if request.after is None else (request.after - START) // STEP + 1
        for row in range(first, self.rows):
            values = np.random.default_rng(row).lognormal(10, 0.1, (1, len(columns)))
            yield oddflow.Chunk(values, columns, START + STEP * np.array([row]))


def against_one_table(keys=2000, rows=2016):
    table = pl.DataFrame(np.random.default_rng(0).lognormal(10, 0.1, (rows, keys * MEASURES)), names(keys))
    table = table.with_columns(time=START + STEP * np.arange(rows))
    return in_turns(lambda: oddflow.run(table, overrides=NODES), lambda: oddflow.run(table), turns=3)


def kilobytes(path, *fields):
    lines = map(str.split, Path(path).read_text().splitlines())
    return sum(int(line[1]) for line in lines if line[0].removesuffix(":") in fields)


def megabytes_with_writer():
    """Of this process and the one that writes its checkpoint, with the pages that they share counted once."""
    for child in Path(f"/proc/self/task/{os.getpid()}/children").read_text().split():
        with contextlib.suppress(OSError):  # It may just have ended.
            alone = kilobytes(f"/proc/{child}/smaps_rollup", "Private_Clean", "Private_Dirty")
            return (alone + kilobytes("/proc/self/status", "VmRSS")) / 1024
    return 0.0


def serve(folder, keys, rows):
    """As under `watch`. Gives each row's seconds, whether it met a checkpoint, and the most MB during one."""
    manifest = load_manifest(None, NODES | {"source": {"use": Keys, "keys": keys, "rows": rows}})
    service = Service(manifest, Journal(), state=folder / "state", directory=folder / "out", interval=1e9)
    service.live = True
    notes, megabytes = [], [0.0]

    def sample():
        while not time.sleep(0.5):
            megabytes.append(megabytes_with_writer())

    def note(read):
        notes.append((time.perf_counter(), (folder / "state" / "checkpoint.partial").exists()))
        if read in CHECKPOINTS:
            # The report is due too, as it is once a minute.
            service._ticked_at = service.job.outputs.named["sinks.report"].written_at = -np.inf

    threading.Thread(target=sample, daemon=True).start()
    service.run([], note)
    moments, writing = np.array(notes).T
    return np.diff(moments, prepend=np.nan), writing > 0, max(megabytes)


def service_costs(keys):
    """Print them, and give the usual seconds of a row and the peak MB."""
    with tempfile.TemporaryDirectory() as folder:
        (seconds, writing, with_writer), alone = isolated(serve, Path(folder), keys, ROWS)
        size = max(Path(folder, "state").glob("checkpoint-*")).stat().st_size / 2**20
        (*_, resumed_with_writer), resumed_alone = isolated(serve, Path(folder), keys, ROWS + 50)
    resumed = max(resumed_alone, resumed_with_writer)
    fitting, seconds, writing = seconds[WARMUP - 1], seconds[WARMUP:], writing[WARMUP:]
    usual, peak = np.median(seconds[~writing]), max(alone, with_writer, resumed)
    what = f"{keys:,} keys"
    print(f"{what} | a row {usual:.2f} s | fitting {fitting:.0f} s | a checkpoint {size:,.0f} MB", flush=True)
    during = seconds[writing]
    note = f"{during.mean():.2f} s over {len(during)} rows, and at most {during.max():.2f} s"
    report(f"{what}: a row in a checkpoint", "the usual", during.mean() / usual, 1.5, at_most=True, note=note)
    note = f"{alone:,.0f} MB alone, {with_writer:,.0f} MB with its writer, {resumed:,.0f} MB after a restart"
    report(f"{what}: memory", "4 GB", peak / (4 * GIGABYTE), 1, at_most=True, megabytes=peak, note=note)
    return usual, peak


def main(keys=None):
    if keys is not None:
        service_costs(int(keys))
        return
    (nodes, table), megabytes = isolated(against_one_table)
    note = f"{nodes:.1f} s against {table:.1f} s"
    report("2,000 keys: time", "one table", nodes / table, 3, at_most=True, megabytes=megabytes, note=note)
    few, many = service_costs(10_000), service_costs(100_000)
    time_ratio, memory_ratio = np.divide(many, few)
    report("10 times the keys: time", "10,000 keys", time_ratio, note=f"memory {memory_ratio:.1f}x")


if __name__ == "__main__":
    main(*sys.argv[1:])
