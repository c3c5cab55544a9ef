"""How time and memory grow at 10 times the rows, the columns, the hosts and the open incidents.

    python -m tests.benchmarks.speed.growth [table] [hosts] [series-incidents] [host-incidents]

A table goes through `oddflow run`. The rest arrive in small batches, as under `watch`, with the default
preset and its files.
"""

import contextlib
import io
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

import oddflow
from oddflow._cli import main as command
from oddflow._core.contract.messages import Journal
from oddflow._input.manifests.loading import load_manifest
from oddflow._service.job import Job
from tests import flow_traffic
from tests.benchmarks.measure import best_seconds, isolated, megabytes_at_rest, peak_megabytes, report
from tests.benchmarks.speed.peers import abilene

ROWS = 40_320


def write(path, rows, copies):
    """Further columns are the week again, shifted in time and with noise of their own."""
    week = abilene()
    shifted = [np.roll(week, 97 * copy, axis=0) for copy in range(copies)]
    wide = np.hstack(shifted) * np.random.default_rng(0).lognormal(0, 0.02, (len(week), 144 * copies))
    np.save(path, np.resize(wide, (rows, wide.shape[1])))


def seconds(path, preset):
    arguments = ["run", str(path), "-m", preset, "-o", str(path.parent / "out")]
    with contextlib.redirect_stdout(io.StringIO()):
        return best_seconds(lambda: command(arguments, standalone_mode=False), 2)


def table_growth():
    with tempfile.TemporaryDirectory() as folder:
        sizes = {"base": (ROWS, 1), "rows": (10 * ROWS, 1), "columns": (ROWS, 10)}
        paths = {name: Path(folder, f"{name}.npy") for name in sizes}
        for name, size in sizes.items():
            write(paths[name], *size)
        for preset in ("default", "koad"):
            base, base_megabytes = isolated(seconds, paths["base"], preset)
            for grown in ("rows", "columns"):
                took, megabytes = isolated(seconds, paths[grown], preset)
                note = f"memory {megabytes / base_megabytes:.2f}x"
                what = f"{preset}, 10 times the {grown}: time"
                report(what, f"{ROWS:,} × 144", took / base, megabytes=megabytes, note=note)


class Rows(oddflow.Source):
    needs_input = False


class Census(oddflow.Sink):
    """Knows the most incidents that were open at once."""

    live = True

    def __init__(self):
        self.unclosed, self.most = set(), 0

    def alert(self, incident):
        (self.unclosed.add if incident.state == "open" else self.unclosed.discard)(incident.id)
        self.most = max(self.most, len(self.unclosed))


def ordinary_hosts(count):
    """Half are clients and half servers, for 35 minutes. A host's traffic is the same at any size."""
    for minute in range(35):
        yield oddflow.Records(flow_traffic.background(1, 2 * count, minute, minute, hosts=count // 2)), True


def series_away(count):
    """A quarter of the series leave, too far apart to be one incident. They stay away, and return.

    They leave over the same rows at any size, so that the incidents are as old.
    """
    columns, random = tuple(f"link{at}" for at in range(4 * count)), np.random.default_rng(0)
    leaving = np.append(np.linspace(400, 5400, count, endpoint=False), np.full(3 * count, np.inf))
    all_away, back = 5420, 5460
    lead_in = np.array_split(np.arange(all_away), all_away // 100)
    for rows in (*lead_in, *np.arange(all_away, back + 30)[:, None]):
        away = (rows[:, None] >= leaving) & (rows[:, None] < back)
        values = random.normal(1000, 10, away.shape) * np.where(away, 3, 1)
        times = np.datetime64("2024-01-01", "us") + np.timedelta64(10, "s") * rows
        yield oddflow.Chunk(values, columns, times), len(rows) == 1


def hosts_flooded(count):
    """NTP floods for a minute, each on a host in a prefix of its own, and then calm until they close."""
    seconds, victims = np.divmod(np.arange(60 * count), count)
    floods = flow_traffic.records(
        60 + seconds + victims / count,
        src_ip=flow_traffic.addresses("100.64", np.random.default_rng(0).integers(0, 65536, len(victims))),
        dst_ip=flow_traffic.addresses("198", victims) + ".1",
        src_port=123,
        protocol=17,
        packets=5000,
        bytes=5000 * 468,
    )
    flows = pl.concat([flow_traffic.background(14, 100), floods]).sort("end")
    for _, batch in flows.group_by(pl.col("end").dt.truncate("15s"), maintain_order=True):
        # Only the floods and their closing are timed, as the calm minutes would hide their growth.
        yield oddflow.Records(batch), 60 <= batch["end"].dt.epoch("s")[0] - flow_traffic.EPOCH < 360


def open_incidents(job, census):
    if census.unclosed:
        sys.exit(f"{len(census.unclosed):,} incidents did not close.")
    return census.most


def followed_hosts(job, census):
    table = job.pipeline._hosts.detectors[0].plugin.monitor.table
    if (used := table.stream[0]["used"]) > len(table.rows) / 4:
        sys.exit("The detector has begun to turn new series away, which hides its growth.")
    return len(np.unique(table.rows["address"][:used], axis=0))


class Scene(NamedTuple):
    what: str
    size: int
    """The smaller one."""
    items: Callable
    """Given a size, yields each item of the source with whether it is timed."""
    source: type
    reached: Callable
    """Counts afterwards how many of `what` there really were."""


SCENES = {
    "hosts": Scene("hosts", 6000, ordinary_hosts, flow_traffic.Given, followed_hosts),
    "series-incidents": Scene("open incidents of series", 100, series_away, Rows, open_incidents),
    "host-incidents": Scene(
        "open incidents of hosts", 100, hosts_flooded, flow_traffic.Given, open_incidents
    ),
}


def play(scene, size):
    """Gives its processor seconds, the MB that it adds to the process at rest, and the size reached."""
    # With room for all the hosts, as the detector's own bound would hide their growth.
    settings = {"source": {"use": scene.source}, "detectors.hosts.capacity": max(50 * size, 100_000)}
    manifest, census, took = load_manifest(None, settings), Census(), 0.0
    at_rest = megabytes_at_rest()
    with tempfile.TemporaryDirectory() as folder:
        job = Job(manifest, [], Journal(), directory=Path(folder), listeners=[census], live=True)
        for item, timed in scene.items(size):
            began = time.process_time()
            job.driver.feed(item, scene.what)
            took += timed * (time.process_time() - began)
        job.outputs.close()
    return took, peak_megabytes() - at_rest, scene.reached(job, census)


def scene_growth(name):
    scene = SCENES[name]
    play(scene, scene.size // 10)  # Compiles.
    costs = [play(scene, size) for size in (scene.size, 10 * scene.size)]
    (seconds, megabytes, few), (grown_seconds, grown_megabytes, many) = costs
    if few < 0.95 * scene.size or not 9.5 <= many / few <= 10.5:
        sys.exit(f"There were {few:,} and {many:,} {scene.what}, not {scene.size:,} and ten times that.")
    what, against = f"{many:,} {scene.what}", f"{few:,}"
    note = f"{grown_seconds:.1f} s against {seconds:.2f} s"
    report(f"{what}: time", against, grown_seconds / seconds, 10, at_most=True, note=note)
    note = f"{grown_megabytes:,.0f} MB added against {megabytes:,.0f} MB"
    report(f"{what}: memory", against, grown_megabytes / megabytes, 10, at_most=True, note=note)


def main(*names):
    if set(names) - set(known := ["table", *SCENES]):
        sys.exit(f"Choose from {', '.join(known)}.")
    for name in names or known:
        if name == "table":
            table_growth()
        else:
            isolated(scene_growth, name)


if __name__ == "__main__":
    main(*sys.argv[1:])
