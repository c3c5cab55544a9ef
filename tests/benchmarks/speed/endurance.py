"""Memory, time per row and checkpoint size of `oddflow watch`, early and late in one long stream.

    python -m tests.benchmarks.speed.endurance [SHORT LONG] [-m PRESET] [--columns N]

The service reads CSV from a pipe, with checkpoints and the three default sinks. Its first SHORT rows are
compared with its last SHORT of LONG. Start-up and compiling fall in a first stretch that is not timed.
A shared machine's speed drifts, so a fixed job is run between chunks, and times are compared in its units.
"""

import argparse
import multiprocessing
import os
import tempfile
import time
from pathlib import Path

import numpy as np

from tests.benchmarks.measure import peak_megabytes, report

_BLOCK = 20_000
_ROWS_BETWEEN_FIXED_JOBS = 5000


def produce(pipe, rows, columns):
    import polars as pl

    random = np.random.default_rng(0)
    size = random.lognormal(10, 1, columns)
    with Path(pipe).open("wb") as file:
        for first in range(0, rows, _BLOCK):
            minutes = np.arange(first, min(first + _BLOCK, rows))
            cycle = 1 + 0.3 * np.sin(2 * np.pi * minutes / 1440)[:, None]
            values = size * cycle * random.lognormal(0, 0.05, (len(minutes), columns))
            values[minutes % 1000 == 999, random.integers(columns)] *= 5
            times = pl.Series("time", (minutes * 60_000 + 1_700_000_000_000).astype("datetime64[ms]"))
            pl.DataFrame(values.astype(np.int64)).insert_column(0, times).write_csv(
                file, include_header=not first
            )


def fixed_job():
    began = time.thread_time()
    for _ in range(300):
        np.sort(np.sin(np.arange(100.0)))
    return time.thread_time() - began


def serve(folder, manifest, marks):
    """At each of the `marks`, in rows: the rows read, CPU seconds, peak MB, the checkpoint's bytes, and the
    fixed job's seconds so far."""
    from oddflow._core.contract.messages import Journal
    from oddflow._input.manifests.loading import load_manifest
    from oddflow._service.watcher import Watcher

    readings, fixed = [], []

    def note(rows):
        if rows >= len(fixed) * _ROWS_BETWEEN_FIXED_JOBS:
            fixed.append(fixed_job())
        while len(readings) < len(marks) and rows >= marks[len(readings)]:
            seconds = time.process_time() - sum(fixed)
            watcher.checkpoint()
            saved = max((folder / "state").glob("checkpoint-*")).stat().st_size
            readings.append((rows, seconds, peak_megabytes(), saved, fixed.copy()))

    loaded = load_manifest(manifest, {"sinks.scores.keep": 1})
    watcher = Watcher(loaded, Journal(), directory=folder / "out", state=folder / "state")
    watcher.progress = note
    watcher.watch(str(folder / "pipe"))
    return readings


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("short", type=int, nargs="?", default=1_000_000)
    parser.add_argument("long", type=int, nargs="?", default=10_000_000)
    parser.add_argument("-m", "--manifest", default="default")
    parser.add_argument("--columns", type=int, default=16)
    given = parser.parse_args()
    if given.long < 2 * given.short:
        parser.error("LONG must be at least twice SHORT")
    marks = [given.short // 10, given.short, given.long - given.short, given.long]
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        os.mkfifo(folder / "pipe")
        arguments = (folder / "pipe", given.long, given.columns)
        multiprocessing.get_context("spawn").Process(target=produce, args=arguments, daemon=True).start()
        began, early, before_end, end = serve(folder, given.manifest, marks)

    def microseconds(first, last):
        return 1e6 * (last[1] - first[1]) / (last[0] - first[0])

    what, against = f"watch, {given.manifest}, {given.long:,} rows", f"at {given.short:,} rows"
    first, last = microseconds(began, early), microseconds(before_end, end)
    drift = np.mean(end[4][len(before_end[4]) :]) / np.mean(early[4][len(began[4]) :])
    note = f"{last:.1f} µs a row against {first:.1f}; the fixed job's time changed {drift:.2f}x"
    report(f"{what}: CPU per row", against, last / first / drift, 1.2, at_most=True, note=note)
    report(f"{what}: peak memory", against, end[2] / early[2], 1.1, at_most=True, megabytes=end[2])
    report(f"{what}: checkpoint size", against, end[3] / early[3], note=f"{end[3] / 1e6:.1f} MB")


if __name__ == "__main__":
    main()
