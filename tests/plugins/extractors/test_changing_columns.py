"""Per-column stages follow series that come and go: those that stay lose nothing, and a new one warms up."""

import numpy as np
import pytest

import oddflow
from oddflow._core.contract.stateful import restore, snapshot
from oddflow_plugins.detectors.variance import Variance
from oddflow_plugins.extractors.gmm import Gmm
from oddflow_plugins.extractors.hmm import Hmm
from oddflow_plugins.extractors.kalman import Kalman
from oddflow_plugins.extractors.robust_scale import RobustScale
from oddflow_plugins.extractors.select import Select

WARMUP, CHANGE = 60, 90
BEFORE, AFTER, PREVIOUS = tuple("abc"), tuple("cda"), np.array([2, -1, 0])
RANDOM = np.random.default_rng(0)
VALUES = RANDOM.standard_t(4, (260, 4)) * [1, 2, 3, 4] + 50
SYMBOLS = (np.abs(VALUES - 50) > [2, 4, 6, 8]).astype(np.int8)
STAGES = {
    "robust-scale": RobustScale,
    "kalman": lambda: Kalman(max_order=3),
    "kalman, refitted": lambda: Kalman(max_order=3, refit_every=70),
    "gmm": lambda: Gmm(max_components=3),
    "hmm": lambda: Hmm(lag=3),
    "variance": Variance,
    "variance, refitted": lambda: Variance(refit_every=70),
}


def rows(columns, first, end):
    at = ["abcd".index(name) for name in columns]
    return oddflow.Chunk(VALUES[first:end, at], columns, channels={"symbol": SYMBOLS[first:end, at]})


def warmed(name, warmup):
    stage = STAGES[name]()
    stage.start(oddflow.Setup(warmup.columns, WARMUP))
    stage.fit(warmup)
    if isinstance(stage, oddflow.Extractor):
        stage.transform(warmup)
    return stage


def cells(stage, chunks):
    """What the stage has learned shows in these, cell by cell."""
    if isinstance(stage, Variance):
        return np.vstack([stage.detect(chunk).share for chunk in chunks])
    answers = [answer for chunk in chunks if (answer := stage.transform(chunk)) is not None]
    channel = stage.channels[-1] if stage.channels else None
    return np.vstack([answer.channels[channel] if channel else answer for answer in answers])


def changed(name, step=1000):
    stage = warmed(name, rows(BEFORE, 0, WARMUP))
    cells(stage, [rows(BEFORE, WARMUP, CHANGE)])
    stage.change_columns(AFTER, PREVIOUS)
    first = cells(stage, [rows(AFTER, CHANGE, CHANGE + 20)])
    resumed = STAGES[name]()
    resumed.start(oddflow.Setup(AFTER, WARMUP))
    restore(resumed, *snapshot(stage))
    rest = cells(resumed, [rows(AFTER, at, at + step) for at in range(CHANGE + 20, len(VALUES), step)])
    return np.vstack([first, rest])


@pytest.mark.parametrize("name", STAGES)
def test_the_columns_that_stay_are_untouched_whatever_the_chunks(name):
    unchanged = cells(warmed(name, rows(BEFORE, 0, WARMUP)), [rows(BEFORE, WARMUP, None)])
    ours = changed(name)
    np.testing.assert_allclose(ours[:, [2, 0]], unchanged[-len(ours) :, [0, 2]])
    np.testing.assert_allclose(changed(name, step=7), ours)


@pytest.mark.parametrize("name", [name for name in STAGES if "refitted" not in name])
def test_a_new_column_is_silent_for_one_warm_up_and_then_as_if_it_were_alone(name):
    ready = CHANGE + WARMUP
    alone = cells(warmed(name, rows(("d",), CHANGE, ready)), [rows(("d",), ready, None)])[:, 0]
    ours = changed(name)[:, 1]
    assert len(np.unique(alone)) > 1
    np.testing.assert_allclose(ours[10 - len(alone) :], alone[10:])
    silence = {"gmm": -1, "hmm": 1, "variance": 0}.get(name, np.nan)
    np.testing.assert_array_equal(ours[5 : WARMUP - 5], silence)


def test_select_takes_in_new_matches_and_leaves_out_what_has_gone():
    select = Select(columns=("b", "a*"), exclude=("a2",))
    select.start(oddflow.Setup(("a1", "a2", "b")))
    select.change_columns(columns := ("a3", "a2", "a1"), np.array([-1, 1, 0]))
    given = select.transform(oddflow.Chunk(np.array([[3.0, 2, 1]]), columns))
    assert (given.columns, given.values.tolist()) == (("a3", "a1"), [[3, 1]])
    select.change_columns(("a2",), np.array([1]))
    assert np.isnan(select.transform(oddflow.Chunk(np.ones((1, 1)), ("a2",))).values).all()


def test_a_model_of_all_columns_leaves_the_change_to_the_core():
    assert Kalman(scope="all").change_columns is Gmm(scope="all").change_columns is None
