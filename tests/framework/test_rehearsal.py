"""A first run has a second process compile the calibrator's kernels."""

import gc
import subprocess
import sys

import numba
import numpy as np
import polars as pl
import pytest

import oddflow
from oddflow._cli import rehearsal
from oddflow_plugins.calibrators.usual_peak import kernels, routine

pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")
KERNELS = {"follow": routine, "follow_levels": kernels, "weigh_residuals": kernels, "draw_band": kernels}


def test_it_compiles_the_signatures_that_a_run_needs(monkeypatch):
    called = set()

    def spy(name, kernel):
        def call(*arguments):
            called.add((name, tuple(map(numba.typeof, arguments))))
            return kernel(*arguments)

        return call

    for name, module in KERNELS.items():
        monkeypatch.setattr(module, name, spy(name, getattr(module, name)))
    rehearsal._rehearse()
    rehearsed = set(called)
    times = np.datetime64("2024-01-01", "us") + np.timedelta64(5, "m") * np.arange(400)
    oddflow.run(pl.DataFrame(np.random.default_rng(0).normal(100, 1, (400, 3))).with_columns(time=times))
    assert called == rehearsed
    assert {name for name, _ in called} == KERNELS.keys()


def test_one_process_starts_at_the_first_miss_and_ends_with_the_run(monkeypatch, tmp_path):
    started, popen, thresholds = [], subprocess.Popen, gc.get_threshold()

    def idler(command, **options):
        started.append(popen([sys.executable, "-c", "import time; time.sleep(60)"], **options))
        return started[-1]

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(rehearsal.os, "cpu_count", lambda: 2)
    monkeypatch.setattr(subprocess, "Popen", idler)
    with rehearsal.compiling_ahead():
        assert not started
        assert oddflow.compiled(lambda x: x + 1)(1) == 2
        assert oddflow.compiled(lambda x: x + 2)(1) == 3
    assert [process.returncode for process in started] == [-9]
    assert gc.get_threshold() == thresholds
