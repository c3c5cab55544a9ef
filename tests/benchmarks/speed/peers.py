"""The data and the peer that several speed benchmarks share."""

import numpy as np
import polars as pl

import oddflow
from tests.benchmarks.measure import data_folder, in_turns


def abilene(rows=None):
    """The Abilene week, 144 columns wide, repeated to this many rows."""
    week = pl.read_csv(data_folder() / "abilene/week.csv").drop("time").to_numpy().astype(float, order="C")
    return week if rows is None else np.resize(week, (rows, week.shape[1]))


def unit_length(values):
    return values / np.linalg.norm(values, axis=1, keepdims=True)


def river_week(scaled=True):
    """A job that takes River's HalfSpaceTrees through the week.

    River has its defaults, and scores and then learns each row of the Abilene week, as a dict.
    Its trees split each column between 0 and 1, so River's manual puts a `MinMaxScaler` in front. Without
    `scaled` the trees stand alone on rows of unit length, which is faster but leaves most cells near 0.
    """
    from river.anomaly import HalfSpaceTrees
    from river.preprocessing import MinMaxScaler

    rows = [dict(enumerate(row)) for row in unit_length(abilene()).tolist()]
    model = MinMaxScaler() | HalfSpaceTrees(seed=0) if scaled else HalfSpaceTrees(seed=0)
    for row in rows[:300]:  # It builds its trees at the first row, and scores nothing in its first window.
        model.learn_one(row)

    def river():
        for row in rows:
            model.score_one(row)
            model.learn_one(row)

    return river


def against_river(job, count, scaled=True):
    """The rows a second of a job of `count` rows, and of `river_week`, taking turns."""
    ours, theirs = in_turns(job, river_week(scaled), turns=11)
    return count / ours, len(abilene()) / theirs


def distinct_rows(count):
    """The repeated week with 5% noise on each cell, so that no row has an exact twin."""
    values = abilene(count)
    values *= np.random.default_rng(0).lognormal(0, 0.05, values.shape)
    return values


def block_scores(detector, values):
    """Fit a detector in block mode, and score every row."""
    columns = tuple(map(str, range(values.shape[1])))
    detector.start(oddflow.Setup(columns))
    detector.detect(oddflow.Chunk(values, columns))
    return detector.flush().score
