"""Stages that refit or search on a schedule keep their promises with the schedule on."""

import functools
import json

import numpy as np
import pytest

import oddflow
from oddflow._core.contract.stateful import restore, snapshot
from tests.toys import column, pushed


def chain(scope):
    return {
        "extractors": {
            "kalman": {"scope": scope, "refit_every": 45, "max_order": 3},
            "gmm": {"input": "kalman", "scope": scope, "refit_every": 50, "max_components": 3},
            "hmm": {"input": "gmm", "refit_every": 33},
        },
        "detectors": {"variance": {"input": "hmm", "refit_every": 29}},
    }


SEARCH = {"window": 20, "stride": 7}
MANIFESTS = {
    "links": chain("column"),
    "network": chain("all"),
    "esd": {"detectors": {"esd": SEARCH | {"refit_every": 30}}},
    "esd-d": {"detectors": {"esd-d": SEARCH | {"refit_every": 30}}},
    "reduced": {"extractors": {"esd-reduce": SEARCH}, "detectors": {"variance": {"input": "esd-reduce"}}},
}
every_manifest = pytest.mark.parametrize("name", MANIFESTS)


def traffic():
    values = np.random.default_rng(0).standard_t(3, (150, 3)) * [4, 2, 1]
    values += values.cumsum(axis=0) / 3
    values[[5, 70, 71, 100]] = np.nan
    values[[9, 80, 81], 1] = np.nan
    return values


def stream(name):
    return oddflow.Stream(MANIFESTS[name], warmup=40)


@functools.cache
def unbroken(name):
    scores = column(pushed(stream(name), traffic(), [150])[0], "score")
    assert np.isfinite(scores).sum() == 106
    assert np.nanmax(scores) > 0
    return scores


@every_manifest
@pytest.mark.parametrize("sizes", [[1], [3, 50, 11]])
def test_chunking_changes_nothing(name, sizes):
    np.testing.assert_allclose(
        column(pushed(stream(name), traffic(), sizes)[0], "score"), unbroken(name), 1e-7
    )


@every_manifest
@pytest.mark.parametrize("cut", [41, 88])
def test_saved_state_continues_the_run(name, cut):
    first, second = stream(name), stream(name)
    before = pushed(first, traffic()[:cut], [9], finish=False)[0]
    tree, arrays = snapshot(first)
    restore(second, json.loads(json.dumps(tree, allow_nan=False)), arrays)
    after = pushed(second, traffic()[cut:], [9])[0]
    np.testing.assert_allclose(column(before + after, "score"), unbroken(name), 1e-7)
