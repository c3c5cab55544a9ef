"""Whole pipelines on the repeated Abilene week: against River's HalfSpaceTrees and a bare detector."""

import contextlib
import io
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

import oddflow
from oddflow._cli import main as command
from oddflow._core.contract.messages import Journal
from oddflow._core.pipeline import PipelineOptions
from oddflow._input.manifests.loading import load_manifest
from oddflow._scale.nodes import ScaledPipeline
from tests.benchmarks.measure import best_seconds, isolated, report
from tests.benchmarks.speed.peers import abilene, against_river, unit_length

ROWS, CHUNK, WARMUP = 201_600, 2016, 300
KOAD = {"use": "koad", "nu1": 0.03, "nu2": 0.07, "closeness": 0.9}
ALONE = {"warmup": WARMUP, "detectors": {"koad": KOAD}}
RIVER = "River HalfSpaceTrees"


def one_row_a_call():
    """Like River, it gets rows of unit length and gives each one's score at once. It gives incidents too."""
    rows = list(unit_length(abilene(5 * 2016)))
    stream = oddflow.Stream(ALONE)
    stream.push(rows[:WARMUP])
    return against_river(lambda: [stream.push(row).score[0] for row in rows], len(rows))


def one_raw_row_a_call():
    """Through the preset, which also scales each row and sets its own thresholds."""
    rows, stream = list(abilene(5 * 2016)), oddflow.Stream("koad")
    stream.push(rows[:WARMUP])
    return against_river(lambda: [stream.push(row).score[0] for row in rows], len(rows))


def default_preset():
    values = abilene(ROWS)
    return against_river(lambda: oddflow.run(values), ROWS)


def parquet_to_files():
    with tempfile.TemporaryDirectory() as folder:
        path, times = (
            Path(folder, "in.parquet"),
            np.datetime64("2004-03-01", "us") + np.timedelta64(5, "m") * np.arange(ROWS),
        )
        pl.DataFrame(abilene(ROWS)).with_columns(time=times).write_parquet(path, row_group_size=20_000)
        arguments = ["run", str(path), "-m", "koad", "-o", folder]
        with contextlib.redirect_stdout(io.StringIO()):
            speeds = against_river(lambda: command(arguments, standalone_mode=False), ROWS)
        assert pl.read_csv(Path(folder, "scores.csv"), columns=[0]).height == ROWS
        return speeds


def runners_share(incidents):
    """The runner's time over the detector's own, taking turns on the same chunks."""
    values = unit_length(abilene(ROWS))
    values.flags.writeable = False
    table = oddflow.Chunk(values, tuple(map(str, range(144))), rows=np.arange(ROWS))
    table.rows.flags.writeable = False
    chunks = [table[at : at + 5 * CHUNK] for at in range(WARMUP, ROWS, 5 * CHUNK)]
    manifest, origins = load_manifest(ALONE), {"source": table.columns}

    def directly():
        detector = manifest.detectors[0].build()
        detector.start(manifest.setup(manifest.detectors[0], table.columns))
        detector.fit(table[:WARMUP])
        return best_seconds(lambda: [len(detector.detect(chunk).score) for chunk in chunks], 1)

    def in_the_runner():
        runner = ScaledPipeline(
            manifest, Journal(), lambda *output: None, PipelineOptions(incidents=incidents)
        )
        runner.take_rows(table[:WARMUP], None, origins)
        return best_seconds(lambda: [runner.take_rows(chunk, None, origins) for chunk in chunks], 1)

    own, whole = np.min([(directly(), in_the_runner()) for _ in range(7)], axis=0)
    return whole / own


def main():
    for what, job, target in (
        ("koad, one row a call through a whole pipeline", one_row_a_call, 5),
        ("The same through the koad preset, with unit-norm", one_raw_row_a_call, 5),
        ("The default preset, with thresholds and attribution", default_preset, 30),
        ("oddflow run -m koad, Parquet in and all files out", parquet_to_files, 30),
    ):
        (ours, river), megabytes = isolated(job)
        report(
            what,
            RIVER,
            ours / river,
            target,
            megabytes=megabytes,
            note=f"{ours:,.0f} against {river:,.0f} rows/s",
        )
    for what, incidents in (("scores and alarms", False), ("with explained incidents too", True)):
        ratio, megabytes = isolated(runners_share, incidents)
        report(
            f"The runner around koad, {what}: time",
            "koad called directly",
            ratio,
            1.1,
            at_most=True,
            megabytes=megabytes,
        )


if __name__ == "__main__":
    main()
