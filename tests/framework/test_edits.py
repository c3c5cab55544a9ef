"""A manifest may be edited between runs, and the state keeps all that it can."""

from itertools import pairwise

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import oddflow
from tests.services import flow_lines, write
from tests.toys import Distance, FirstColumn, Jump, Lagging, noise

VALUES = noise(400, 4)
BEFORE = {
    "warmup": 100,
    "extractors": {"scaled": {"use": "robust-scale"}},
    "detectors": {"far": {"use": Distance, "input": "scaled"}},
}


@pytest.fixture
def edited(tmp_path):
    """The second half of a stream whose first half ran under another manifest."""

    def run(after, before=BEFORE, cut=250):
        oddflow.run(VALUES[:cut], before, state=tmp_path)
        return oddflow.run(VALUES[cut:], after, state=tmp_path, finish=True)

    return run


def test_a_new_detector_scores_at_once_and_the_old_one_is_unmoved(edited):
    new = {"again": {"use": Distance, "input": "scaled"}, "jump": {"use": Jump}}
    result = edited(BEFORE | {"detectors": new | BEFORE["detectors"], "fuser": {"use": "calibrated-sum"}})
    unbroken = oddflow.run(VALUES, BEFORE).scores[250:]
    assert result.scores["far.score", "far.alarm"].equals(unbroken["far.score", "far.alarm"])
    scaled = oddflow.features(VALUES, BEFORE).drop("time").to_numpy()
    expected = np.linalg.norm(scaled[250:] - scaled[150:250].mean(axis=0), axis=1)
    np.testing.assert_allclose(result.scores["again.score"], expected)
    assert result.scores["score"].count() == 150
    assert "New or changed, and fitted on the latest rows: detectors.again, detectors.jump." in result.notices


def test_a_changed_extractor_takes_its_readers_with_it(edited):
    after = BEFORE | {"extractors": {"scaled": {"use": Lagging}}}
    result = edited(after)
    expected = np.linalg.norm(VALUES[250:] - VALUES[150:246].mean(axis=0), axis=1)
    np.testing.assert_allclose(result.scores["score"], expected)
    assert any("extractors.scaled, detectors.far" in one for one in result.notices)


def test_a_stage_that_needs_more_rows_than_were_kept_warms_up_beside_the_others(edited):
    class Hungry(Distance):
        min_warmup = 120

    detectors = BEFORE["detectors"] | {"hungry": {"use": Hungry}}
    result = edited(BEFORE | {"warmup": 120, "detectors": detectors, "fuser": {"n": 1}})
    assert result.scores["hungry.score"].is_null().to_list() == [True] * 120 + [False] * 30
    assert result.scores["far.score"].equals(oddflow.run(VALUES, BEFORE).scores["far.score"][250:])
    assert "New or changed, and warming up: detectors.hungry." in result.notices


def test_rows_that_a_removed_detector_held_open_are_not_lost(edited):
    before = BEFORE | {"detectors": BEFORE["detectors"] | {"first": {"use": FirstColumn}}, "fuser": {"n": 1}}
    result = edited(BEFORE, before)
    assert result.scores.equals(oddflow.run(VALUES, BEFORE).scores[247:])


def test_an_edit_in_the_warmup_is_as_if_it_had_come_first(edited):
    after = {"warmup": 80, "detectors": {"jump": {"use": Jump}}}
    assert edited(after, cut=50).scores.equals(oddflow.run(VALUES, after).scores[50:])


def test_a_new_rate_reaches_a_plugin_that_keeps_its_state(edited):
    class Limited(Distance):
        def start(self, setup):
            self.most = -np.log(setup.false_alarm_rate)

        def detect(self, chunk):
            score = super().detect(chunk)
            return oddflow.Verdicts(score, score > self.most)

    before = {"warmup": 100, "detectors": {"d": {"use": Limited}}}
    after = before | {"false_alarm_rate": 0.1}
    result = edited(after, before)
    assert result.scores.equals(oddflow.run(VALUES, after).scores[250:]) and result.scores["alarm"].sum()
    assert any("false_alarm_rate is 0.1 (was 0.005)" in one for one in result.notices)


def test_nodes_may_be_brought_in(edited):
    after = {"warmup": 100, "detectors": {"far": {"use": Distance}}, "nodes": {"pattern": "(.)"}}
    expected = np.abs(VALUES[250:] - VALUES[150:250].mean(axis=0)).max(axis=1)
    np.testing.assert_allclose(edited(after).scores["far.score"], expected)


def test_an_extractor_of_records_may_be_added(tmp_path):
    header, flows = flow_lines()
    before = {
        "warmup": 10,
        "lateness": "1m",
        "extractors": {"volume": {}},
        "detectors": {"one": {"use": Jump, "input": "volume"}},
    }
    after = before | {
        "extractors": {"volume": {}, "entropy": {}},
        "detectors": before["detectors"] | {"two": {"use": Jump, "input": "entropy"}},
        "fuser": {"n": 1},
    }
    state, whole = tmp_path / "state", write(tmp_path / "all.csv", header, flows)
    first = oddflow.run(write(tmp_path / "1.csv", header, flows[:610]), before, state=state).scores.height
    scores = oddflow.run(
        write(tmp_path / "2.csv", header, flows[610:]), after, state=state, finish=True
    ).scores
    unbroken = oddflow.run(whole, after).scores[first:]
    assert scores["one.score"].equals(unbroken["one.score"])
    known = scores["two.score"].is_not_null()
    assert known.sum() > 10
    np.testing.assert_allclose(scores["two.score"].filter(known), unbroken["two.score"].filter(known))


class Size(oddflow.Detector):
    """The size of one column. It gives scores on the warm-up, so all its votes are known."""

    column: int = 0

    def detect(self, chunk):
        return np.abs(chunk.values[:, self.column])


class HungrySize(Size):
    min_warmup = 220


def summed(detectors, **settings):
    return {"warmup": 200, "detectors": detectors, "fuser": {"use": "calibrated-sum"}} | settings


OLD = {f"old{at}": {"use": Size, "column": at} for at in range(6)}
NEW = {f"new{at}": {"use": HungrySize, "column": at} for at in range(1, 7)}
LONG = noise(900, 7)


@pytest.mark.parametrize("why", ["the warm-up has just ended", "an outage"])
def test_a_new_fuser_hears_the_detectors_whose_votes_were_not_kept(why, tmp_path):
    values, cut = LONG.copy(), 200
    if why == "an outage":
        values[200:450], cut = np.nan, 450
    after = summed(OLD | {"new": {"use": Size, "column": 6}})
    oddflow.run(values[:cut], summed(OLD), state=tmp_path)
    resumed = oddflow.run(values[cut:], after, state=tmp_path, finish=True).scores
    assert resumed.equals(oddflow.run(values, after).scores[cut:])


def test_the_fuser_learns_anew_when_detectors_join_after_their_own_warmup(tmp_path):
    first = {"old0": OLD["old0"]}
    after = summed(first | NEW, warmup=220)
    oddflow.run(LONG[:300], summed(first), state=tmp_path)
    resumed = oddflow.run(LONG[300:], after, state=tmp_path, finish=True).scores
    begun_at_the_edit = oddflow.run(LONG[300:], after).scores
    columns = ["score", "threshold", "alarm"]
    assert resumed[220:].select(columns).equals(begun_at_the_edit[220:].select(columns))


def test_with_late_votes_the_new_fuser_takes_over_at_one_row_however_the_rows_come(tmp_path):
    first = {"late": {"use": FirstColumn}}
    scores = []
    for cuts in ([300, 900], [300, 519, 520, 521, 900]):
        state = tmp_path / str(len(cuts))
        oddflow.run(LONG[:300], summed(first), state=state)
        after = summed(first | NEW, warmup=220)
        parts = [oddflow.run(LONG[start:end], after, state=state).scores for start, end in pairwise(cuts)]
        scores.append(pl.concat(parts))
    assert_frame_equal(*scores)
    assert scores[0]["alarm"][223:].sum() <= 6  # The rate gives 2.


def test_a_threshold_is_not_fitted_on_sums_that_lack_a_voter(tmp_path):
    class SilentInWarmup(Size):
        def fit(self, warmup):
            return np.full(len(warmup), np.nan)

    first = {"old0": OLD["old0"]}
    new = {name: table | {"use": SilentInWarmup} for name, table in NEW.items()}
    oddflow.run(LONG[:300], summed(first), state=tmp_path)
    scores = oddflow.run(LONG[300:], summed(first | new), state=tmp_path, finish=True).scores
    assert scores["alarm"].sum() <= 9  # The rate gives 3.
