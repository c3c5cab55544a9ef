"""What the benchmarks share: timing, peak memory, the public data, and one way to print a line."""

import ctypes
import gc
import multiprocessing
import os
import resource
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path


def data_folder():
    folder = Path(os.environ.get("ODDFLOW_TEST_DATA") or Path(__file__).parents[3] / "shared" / "data")
    if not folder.is_dir():
        sys.exit("The public data sets are absent: set ODDFLOW_TEST_DATA to their folder.")
    return folder


def best_seconds(job, repeats=3):
    """The shortest of several runs, so that compiling and a cold cache do not count."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        job()
        seconds.append(time.perf_counter() - began)
    return min(seconds)


def in_turns(*jobs, turns=7):
    """The median seconds of each job. They take turns, so that a spell of a slow machine falls on all."""
    for job in jobs:
        job()
    rounds = [[best_seconds(job, 1) for job in jobs] for _ in range(turns)]
    return [statistics.median(seconds) for seconds in zip(*rounds, strict=True)]


def peak_megabytes():
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, ru_maxrss starts at the parent's peak.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def megabytes_at_rest():
    """Give back the memory that is free, and have the peak start again from what is left. Needs glibc."""
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    return peak_megabytes()


def _with_peak(job, arguments):
    return job(*arguments), peak_megabytes()


def isolated(job, *arguments):
    """Run a module-level function in a new process. Gives its result and that process's peak MB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, job, arguments).result()


def report(what, against, ratio, target=None, *, at_most=False, megabytes=None, note=""):
    """Print one ratio, with whether it meets its target."""
    line = f"{what} | {against} | {ratio:,.2f}x"
    if target is not None:
        met = ratio <= target if at_most else ratio >= target
        line += f" | target {'at most ' * at_most}{target:g}x: {'met' if met else 'MISSED'}"
    if megabytes is not None:
        line += f" | peak {megabytes:,.0f} MB"
    print(line + (f" | {note}" if note else ""), flush=True)


def claim(what, paper, ours, holds, otherwise="no"):
    """Print one of the papers' claims as a row of a Markdown table."""
    print(f"| {what} | {paper} | {ours} | {'yes' if holds else otherwise} |", flush=True)
