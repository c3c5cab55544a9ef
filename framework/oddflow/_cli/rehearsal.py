"""A first run compiles on two cores. Numba compiles one kernel at a time, so that takes two processes.

While the run compiles its detectors, this module, as a program, takes a few rows through the default
calibrator. The run finds those kernels in the cache when it gets that far, or else compiles them as ever.
"""

import gc
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import numpy as np

from oddflow._core.contract.data import Chunk
from oddflow._core.contract.scored import Scored
from oddflow._incidents.path import EvidencePath
from oddflow._incidents.trackers import unscored
from oddflow._input.manifests.loading import load_manifest
from oddflow._numerics import compile

_ROWS = 16


@contextmanager
def compiling_ahead() -> Iterator[None]:
    """Rehearse once a kernel is missing from the cache. The other process never outlives this block."""

    def rehearse() -> None:
        with suppress(OSError):
            quiet = subprocess.DEVNULL
            command = [sys.executable, "-P", "-m", __name__]
            process = ending.enter_context(subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet))
            ending.callback(process.kill)

    with ExitStack() as ending:
        # Numba makes millions of objects that live long, and searching them for cycles took an eighth.
        ending.callback(gc.set_threshold, *gc.get_threshold())
        gc.set_threshold(20_000)
        ending.callback(compile.on_first_miss.clear)
        if (os.cpu_count() or 1) > 1:
            compile.on_first_miss.append(rehearse)
        yield


def _rehearse() -> None:
    rows = np.arange(_ROWS)
    table = Chunk(np.ones((_ROWS, 2)), ("a", "b"), rows.astype("datetime64[h]").astype("M8[us]"), rows=rows)
    results = unscored(table)
    calibrator = EvidencePath(load_manifest(None), None).calibrator
    calibrator.calibrate(Scored(table, results, results.alarm, lambda row: table))


if __name__ == "__main__":
    gc.disable()
    _rehearse()
