import json
from collections import Counter, defaultdict, deque
from datetime import UTC, date, datetime, time, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
import pytest

import oddflow
from oddflow._core.contract.stateful import restore, snapshot


class Holder(oddflow.Stateful):
    def __init__(self, **attributes):
        vars(self).update(attributes)


def copied(owner, into):
    tree, arrays = snapshot(owner)
    restore(into, json.loads(json.dumps(tree, allow_nan=False)), arrays)
    return into


@pytest.mark.parametrize(
    "value",
    [
        2**70, -np.inf, b"\x00\xff", (1, "a", None), {3, 4}, deque([1, 2], 5), Counter("aab"),
        {(1, 2): [True], "array": {"float": 1}}, np.float32(1.5), np.datetime64("2024-01-01"),
        datetime(2024, 1, 2, 3, 4, 5, 6), datetime(2024, 1, 2, tzinfo=UTC), date(2024, 1, 2), time(22, 30),
        datetime(2024, 10, 27, 2, 30, fold=1, tzinfo=ZoneInfo("Europe/Paris")), timedelta(-3, 4, 5),
    ],
    ids=repr,
)  # fmt: skip
def test_a_value_comes_back_with_its_type(value):
    assert repr(copied(Holder(x=value), Holder()).x) == repr(value)


def test_arrays_frames_generators_and_nested_objects_come_back():
    random, frame = np.random.default_rng(3), pl.DataFrame({"ip": ["::1"], "n": [2]})
    owner = Holder(
        array=np.arange(3), frame=frame, random=random, inner=[Holder(n=4)], lists=defaultdict(list)
    )
    copy = copied(owner, Holder(inner=[Holder()], lists=defaultdict(list)))
    owner.array[0] = 9
    assert (copy.array.tolist(), copy.inner[0].n, copy.lists["new"]) == ([0, 1, 2], 4, [])
    assert copy.frame.equals(frame)
    assert copy.random.random() == random.random()


def test_what_cannot_be_saved_is_named():
    with pytest.raises(oddflow.OddflowError, match=r"Holder\.model holds a object"):
        snapshot(Holder(model=object()))


def test_a_fitted_model_comes_back_and_scores_alike():
    from sklearn import ensemble, neighbors, pipeline, preprocessing

    rows = np.random.default_rng(0).normal(size=(60, 3))
    models = [
        ensemble.IsolationForest(n_estimators=3).fit(rows),
        pipeline.make_pipeline(preprocessing.StandardScaler(), neighbors.KernelDensity()).fit(rows),
    ]
    for model, copy in zip(models, copied(Holder(models=models), Holder()).models, strict=True):
        assert np.array_equal(copy.score_samples(rows), model.score_samples(rows))


def test_a_model_that_holds_a_function_is_neither_saved_nor_loaded():
    import skops.io
    from sklearn.preprocessing import FunctionTransformer

    model = FunctionTransformer(json.dumps)
    with pytest.raises(oddflow.OddflowError, match=r"Holder\.model holds json\.dumps"):
        snapshot(Holder(model=model))
    tree = {"state": {"model": {"estimator": 0}}, "version": 1}
    with pytest.raises(oddflow.InputError, match=r"names json\.dumps"):
        restore(Holder(), tree, [np.frombuffer(skops.io.dumps(model), np.uint8)])


def test_an_earlier_version_is_migrated_or_refused():
    class Unprepared(Holder):
        state_version = 2

    class Renamed(Unprepared):
        def migrate(self, state, version):
            return {"mean": state["average"], "came_from": version}

    assert vars(copied(Holder(average=3), Renamed())) == {"mean": 3, "came_from": 1}
    with pytest.raises(oddflow.InputError, match="cannot read version 1"):
        copied(Holder(average=3), Unprepared())
