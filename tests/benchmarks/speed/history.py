"""What keeping every series' history costs a service, and how long a lookup in a large one takes.

    python -m tests.benchmarks.speed.history [cost | lookup]

The cost is the CPU time spent in the store, as a share of the whole service's with the default preset. The
lookup is over HTTP, in 30 days of five-minute rows of 10,000 series: a file of 1 GB.
"""

import os
import statistics
import sys
import tempfile
import time
from contextlib import closing
from datetime import timedelta
from pathlib import Path
from unittest import mock

import numpy as np
import polars as pl

import oddflow
from oddflow_plugins.sinks.report import Report
from oddflow_plugins.sinks.report.history import History, Trace
from tests.benchmarks.measure import best_seconds, report
from tests.plugins.sinks.browsing import ask
from tests.services import append, watching

_DAY = 288


def loads(rows, series):
    random = np.random.default_rng(0)
    cycle = 1 + 0.3 * np.sin(2 * np.pi * np.arange(rows) / _DAY)[:, None]
    values = random.lognormal(15, 1, series) * cycle * random.lognormal(0, 0.05, (rows, series))
    times = pl.Series("time", (1_700_000_000_000 + 300_000 * np.arange(rows)).astype("datetime64[ms]"))
    return pl.DataFrame(values.astype(np.int64)).insert_column(0, times)


def cost(series, backlog, live):
    """A backlog is read in large chunks. Then rows come singly, and each is committed as after a checkpoint.

    The other checkpoints that so slow a stream would have are left out, which makes the share larger.
    """
    spent = [0.0]

    def timed(method):
        def call(*arguments, **keywords):
            began = time.thread_time()
            method(*arguments, **keywords)
            spent[0] += time.thread_time() - began

        return call

    head, *lines = loads(backlog + live, series).write_csv().splitlines(keepends=True)
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.multiple(History, add=timed(History.add), commit=timed(History.commit)),
    ):
        (log := Path(folder, "loads.csv")).write_text("".join([head, *lines[:backlog]]))
        began = time.process_time()
        with watching(log, None, Path(folder, "out"), state=Path(folder, "state")) as watcher:
            while not (watcher.failures or (watcher.job and watcher.job.rows_read >= backlog)):
                time.sleep(0.2)
            shares = {f"a backlog of {backlog:,} rows": spent[0] / (time.process_time() - began)}
            began, spent[0] = time.process_time(), 0.0
            for row in range(backlog, backlog + live):
                append(log, lines[row])
                watcher.has_read(row + 1)
                watcher.job.sinks["sinks.report"].history.commit()
            if live:
                shares[f"{live} single rows"] = spent[0] / (time.process_time() - began)
    return shares


def lookup(series=10_000, rows=30 * _DAY):
    names = tuple(f"router{at // 50}/xe{at % 50}/in" for at in range(series))
    with tempfile.TemporaryDirectory() as folder:
        path, day = Path(folder, "history.sqlite"), np.random.default_rng(0).lognormal(15, 1, (_DAY, series))
        with closing(History(path, timedelta(days=30), 2e9)) as history:
            for first in range(0, rows, _DAY):
                positions = 1.7e9 + 300.0 * np.arange(first, first + _DAY)
                history.add(names, Trace(positions, day, 0.9 * day, 1.1 * day), timed=True)
                history.commit()
        sink = Report(serve="127.0.0.1:0")
        sink.start(oddflow.Setup())
        sink.open(oddflow.Run(Path(folder), ("input",), (), "manifest", [], {}, live=True))
        port = sink.server.address[1]

        def seconds(route, name):
            with path.open("rb") as file:  # So that it is read from the disk.
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            return best_seconds(lambda: ask(port, f"{route}?name={name}"), 1)

        assert ask(port, f"/api/series?name={names[-1]}")[1].count("Z") == rows
        for route in ("/page/chart", "/api/series"):
            taken = [seconds(route, name) for name in names[7::499]]
            note = f"median {1000 * statistics.median(taken):.0f} ms, slowest {1000 * max(taken):.0f} ms"
            report(
                f"{route}, {path.stat().st_size / 1e9:.2f} GB",
                "0.1 s",
                statistics.median(taken) / 0.1,
                1,
                at_most=True,
                note=note,
            )
        sink.close()


def main(part=None):
    if part in (None, "cost"):
        cost(150, 4000, 3)  # Compiles.
        for shape in ((150, 40_000, 0), (10_000, 900, 260)):
            for what, share in cost(*shape).items():
                report(
                    f"history of {shape[0]:,} series, {what}", "the whole service", share, 0.2, at_most=True
                )
    if part in (None, "lookup"):
        lookup()


if __name__ == "__main__":
    main(*sys.argv[1:])
