"""SIGKILL at seeded points, then the same command again: the output is that of an unbroken run."""

import multiprocessing
import os
import random
import signal
import sys
from pathlib import Path

import pytest

from tests.services import Receiver, alerts, manifest_in, outputs, table_lines, write

_FILE_CALLS = {"write", "flush", "fsync", "replace", "unlink", "truncate", "open", "mkdir"}
_TABLE = '[source]\nuse = "table"\n'
_SMALL_FILES = "[sinks.scores]\nrotate_megabytes = 0.003\n[sinks.alerts]\nrotate_megabytes = 0.002\n"
_PRELOADED = [
    *("pytest", "polars", "numpy.ma", "entrypoints", "tomli_w", "rich.console", "rich.table", "http.server"),
    *("oddflow._cli.run", "oddflow_plugins.sinks.scores", "oddflow_plugins.sinks.alerts"),
    *(f"oddflow_plugins.sources.table.{name}" for name in ("reading", "text_sheet")),
    *("scipy.linalg", "oddflow._numerics.threshold_kernels", "numba.np.arraymath", "numba.np.linalg"),
    *("numba.cpython.charseq", "numba.cpython.randomimpl", "numba.typed.typeddict", "numba.typed.typedlist"),
]


def serve(folder, arguments, kill_at):
    """Run the command in this process. It is killed just before or after its `kill_at`th call on a file."""
    from oddflow._cli import main
    from oddflow._input import following
    from oddflow._service import service, watcher

    calls = 0

    def count(frame, event, function):
        nonlocal calls
        if event in ("c_call", "c_return") and function.__name__ in _FILE_CALLS:
            calls += "importlib" not in frame.f_code.co_filename
            if calls == kill_at:
                os.kill(os.getpid(), signal.SIGKILL)

    def start(self, inputs, start=service.Service.start):
        sys.setprofile(count)
        return start(self, inputs)

    service.Service.start = start
    following._READ_BYTES = 700
    watcher.Watcher.waited = lambda self, seconds: os.kill(os.getpid(), signal.SIGTERM)
    os.chdir(folder)
    with Path("log").open("a") as sys.stdout:
        main(arguments, standalone_mode=False)
    sys.setprofile(None)
    Path("calls").write_text(str(calls))


def status_of(folder, arguments, kill_at=None):
    # A process forked from one that has only imported the libraries starts in no time.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(_PRELOADED)
    folder.mkdir(exist_ok=True)
    process = context.Process(target=serve, args=(folder, list(map(str, arguments)), kill_at))
    process.start()
    process.join(120)
    process.kill()
    return process.exitcode


@pytest.mark.parametrize(("verb", "timed", "points"), [("watch", True, 20), ("run", False, 6)])
def test_kills_lose_and_repeat_nothing(cli, tmp_path, verb, timed, points):
    header, rows = table_lines(timed=timed)
    whole = write(tmp_path / "all.csv", header, rows)
    parts = [write(tmp_path / f"{at}.csv", header, rows[at : at + 23]) for at in range(0, len(rows), 23)]
    assert cli("run", whole, "-m", manifest_in(tmp_path), "-o", "unbroken").exit_code == 0
    command = [
        verb,
        *(parts if verb == "run" else [whole]),
        "-m",
        manifest_in(tmp_path, _TABLE + _SMALL_FILES),
    ]
    command += ["-o", "out", "--state", "state", "--checkpoint", "0s", "--finish"]
    assert status_of(tmp_path / "spared", command) == 0
    assert len(list(tmp_path.glob("spared/out/scores.*.csv"))) > 1 and list(
        tmp_path.glob("spared/out/alerts.0*")
    )
    calls, seeded = int((tmp_path / "spared" / "calls").read_text()), random.Random(7)

    for point in range(points):
        folder = tmp_path / f"killed{point}"
        kill_at = seeded.randrange(point * calls // points, (point + 1) * calls // points) + 1
        assert status_of(folder, command, kill_at) == -signal.SIGKILL
        if point % 4 == 1:  # Again, while it recovers.
            assert status_of(folder, command, seeded.randrange(1, 60)) in (0, -signal.SIGKILL)
        assert status_of(folder, command) == 0
        assert outputs(folder / "out") == outputs("unbroken"), f"killed at call {kill_at} of {calls}"


def test_a_receiver_is_not_told_again_what_it_heard_before_the_kill(tmp_path):
    whole = write(tmp_path / "all.csv", *table_lines())
    with Receiver() as receiver:
        manifest = manifest_in(tmp_path, f'[sinks.webhook]\nurl = "{receiver.url}"\n')
        command = ["watch", whole, "-m", manifest, "-o", "out", "--state", "state", "--finish"]
        assert status_of(tmp_path / "spared", command) == 0
        calls = int((tmp_path / "spared" / "calls").read_text())
        receiver.taken.clear()
        assert status_of(tmp_path / "killed", command, calls * 2 // 3) == -signal.SIGKILL
        assert receiver.taken
        assert status_of(tmp_path / "killed", command) == 0
    closed = [one for one in receiver.taken if one["state"] == "closed"]
    unique = list({one["id"]: one for one in closed}.values())
    assert unique == alerts(tmp_path / "spared" / "out")
    assert len(closed) <= len(unique) + 1  # The one that was under way cannot be known to have arrived.
