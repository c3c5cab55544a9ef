"""The runner keeps the promises for whole pipelines, however their stages delay, join and vote."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import oddflow
from oddflow._core.contract.stateful import restore, snapshot
from tests.toys import Distance, FirstColumn, Jump, Lagging, column, noise, pushed

COLUMNS = ["a/x", "a/y", "b/x", "b/y"]
GRAPH = {
    "warmup": 30,
    "extractors": {"lag": {"use": Lagging}, "scaled": {"use": "robust-scale", "input": "lag"}, "sqrt": {}},
    "detectors": {
        "first": {"use": FirstColumn},
        "far": {"use": Distance, "input": "scaled", "limit": 8.0},
        "jump": {"use": Jump, "input": ["sqrt", "lag"]},
    },
    "fuser": {"n": "any"},
}
MANIFESTS = {
    "single": {"warmup": 30, "detectors": {"first": {"use": FirstColumn}}},
    "prompt": {"warmup": 30, "detectors": {"far": {"use": Distance}}},
    "graph": GRAPH,
    "nodes": GRAPH | {"nodes": {"fuser": {"n": "all"}}},
}
every_manifest = pytest.mark.parametrize("name", MANIFESTS)


def traffic():
    values = noise(160, 4)
    values[[50, 51, 53, 90, 130, 158]] += 20
    values[[48, 70, 88, 92], ::2] += 7
    values[[3, 60, 61, 91]] = np.nan
    values[[0, 10, 75, 76], 1] = np.nan
    values[100:110, 2:] = np.nan
    return values


def stream(name, **options):
    return oddflow.Stream(MANIFESTS[name], columns=COLUMNS, **options)


def assert_same(one, other):
    for name in ("status", "score", "alarm", "threshold", "scores", "alarms"):
        np.testing.assert_allclose(column(one[0], name), column(other[0], name), rtol=1e-12, err_msg=name)
    assert one[1] == other[1]


@every_manifest
@given(sizes=st.lists(st.integers(1, 70), min_size=1, max_size=5))
def test_chunking_changes_nothing(name, sizes):
    whole = pushed(stream(name), traffic(), [1000])
    assert len(column(whole[0], "status")) == 160
    assert len(whole[1]) >= 3
    assert_same(pushed(stream(name), traffic(), sizes), whole)


@every_manifest
@given(cut=st.integers(0, 160))
def test_saved_state_continues_the_run(name, cut):
    first, second = stream(name), stream(name)
    before = pushed(first, traffic()[:cut], [7], finish=False)
    tree, arrays = snapshot(first)
    assert not any(array.dtype.hasobject for array in arrays)
    restore(second, json.loads(json.dumps(tree, allow_nan=False)), arrays)
    after = pushed(second, traffic()[cut:], [7])
    assert_same((before[0] + after[0], before[1] + after[1]), pushed(stream(name), traffic(), [7]))


@every_manifest
@given(cut=st.integers(40, 150))
def test_later_rows_change_no_earlier_result(name, cut):
    changed = traffic()
    changed[cut:] *= 50
    one, other = (pushed(stream(name), values, [1000])[0] for values in (traffic(), changed))
    np.testing.assert_array_equal(column(one, "scores")[:cut], column(other, "scores")[:cut])


@every_manifest
def test_state_does_not_grow(name):
    running, sizes = stream(name), []
    for _ in range(12):
        pushed(running, np.tile(traffic(), (10, 1)), [160], finish=False)
        tree, arrays = snapshot(running)
        sizes.append(len(json.dumps(tree)) + sum(array.nbytes for array in arrays))
    assert max(sizes[8:]) < 1.1 * max(sizes[:6])


@every_manifest
def test_unknown_rows_are_marked_and_have_no_score(name):
    results, _ = pushed(stream(name), traffic())
    status = np.array(oddflow.Results.STATUSES)[column(results, "status")]
    assert np.flatnonzero(status == "missing").tolist() == [3, 60, 61, 91]
    assert np.flatnonzero(status == "warmup").tolist() == [row for row in range(31) if row != 3]
    np.testing.assert_array_equal(np.isnan(column(results, "score")), status != "ok")
    assert not column(results, "alarm")[status != "ok"].any()


@every_manifest
@given(size=st.integers(1, 9))
def test_live_incidents_end_as_those_of_a_batch(name, size):
    told = pushed(stream(name, live=True), traffic(), [size])[1]
    assert [one for one in told if one.state == "closed"] == pushed(stream(name), traffic())[1]
    last_word = {one.id: one.state for one in told}
    assert "open" not in last_word.values()
