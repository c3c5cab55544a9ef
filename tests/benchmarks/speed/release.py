"""This tree against an installed release and River's HalfSpaceTrees, by processor time and by the clock.

    python -m tests.benchmarks.speed.release PYTHON [JOB...]

PYTHON is the interpreter of an environment that has the release. Each job runs in a process of its own, so
the jobs use only what every release has.
"""

import contextlib
import io
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl

import oddflow
from oddflow._cli import main as command
from tests.benchmarks.measure import data_folder
from tests.benchmarks.speed.peers import abilene, river_week

ROWS, WEEK = 100_800, 2016


def seconds(job):
    """Those of the processor, with the processes that it has waited for, and those of the clock."""

    def now():
        return np.array([time.process_time() + sum(os.times()[2:4]), time.perf_counter()])

    began = now()
    job()
    return now() - began


def per_row(job, rows, turns=3):
    """The least microseconds, after a turn that compiles."""
    job()
    return np.min([seconds(job) for _ in range(turns)], axis=0) * 1e6 / rows


def river(folder):
    return per_row(river_week(), WEEK, 7)


def chunks(folder):
    values = abilene(ROWS)
    return per_row(lambda: oddflow.run(values), ROWS)


def chunks_on_one_core(folder):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    return chunks(folder)


def koad_files(folder):
    times = np.datetime64("2004-03-01", "us") + np.timedelta64(5, "m") * np.arange(ROWS)
    table = pl.DataFrame(abilene(ROWS)).with_columns(time=times)
    table.write_parquet(path := f"{folder}/in.parquet", row_group_size=20_000)
    with contextlib.redirect_stdout(io.StringIO()):
        return per_row(
            lambda: command(["run", path, "-m", "koad", "-o", folder], standalone_mode=False), ROWS
        )


def rows(folder, preset=None):
    week, stream = list(abilene()), oddflow.Stream(preset)
    return per_row(lambda: [stream.push(row).score[0] for row in week], WEEK, 7)


def koad_rows(folder):
    return rows(folder, "koad")


def first_run(folder):
    """In seconds."""
    run = [sys.executable, "-m", "oddflow", "run", data_folder() / "abilene/week.csv", "-o", f"{folder}/out"]
    empty = os.environ | {"NUMBA_CACHE_DIR": f"{folder}/cache"}
    return seconds(lambda: subprocess.run(run, env=empty, check=True, capture_output=True))


JOBS = {
    job.__name__: job for job in (river, chunks, chunks_on_one_core, koad_files, koad_rows, rows, first_run)
}


def measured(python, name):
    job = [python, "-m", __spec__.name, "--job", name]
    answer = subprocess.run(job, cwd=Path(__file__).parents[3], check=True, stdout=subprocess.PIPE)
    return " ".join(f"{float(figure):7.1f}" for figure in answer.stdout.split())


def compare(python, *names):
    print(f"{'processor, clock':20} | {'this tree':15} | the release")
    for name in names or JOBS:
        pythons = [sys.executable] if name == "river" else [sys.executable, python]
        print(f"{name:20}", *(measured(each, name) for each in pythons), sep=" | ", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--job"]:
        with tempfile.TemporaryDirectory() as scratch:
            print(*JOBS[sys.argv[2]](scratch))
    else:
        sys.exit(compare(*sys.argv[1:]) if sys.argv[1:] else __doc__)
