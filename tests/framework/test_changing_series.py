"""Series and nodes come and go, and the others lose nothing."""

import itertools
from datetime import timedelta

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import oddflow
import oddflow.testing
from tests.toys import Distance, Following, Jump, Lagging, noise

START = np.datetime64("2024-01-01T00:00", "us")


class Spans(oddflow.Source):
    """Gives each column only in the chunks that reach into its span of rows."""

    needs_input = False
    spans: dict[str, list[int]]
    floods: dict[str, int] = oddflow.param({})
    rows: int = 300
    sizes: list[int] = oddflow.param([50])

    def read(self, input, request):
        values = noise(1000, 8)[: self.rows, : len(self.spans)]
        for at, (name, (first, end)) in enumerate(self.spans.items()):
            values[:first, at] = values[end:, at] = np.nan
            values[self.floods.get(name, 1000) :][:2, at] += 30
        start = 0
        for size in itertools.chain([1], itertools.cycle(self.sizes)):
            if not len(part := values[start : start + size]):
                return
            there = np.isfinite(part).any(axis=0)
            times = START + np.timedelta64(5, "m") * np.arange(start, start + len(part))
            yield oddflow.Chunk(part[:, there], tuple(itertools.compress(self.spans, there)), times)
            start += size


def run(spans, detectors, top=None, state=None, finish=False, **source):
    manifest = {"warmup": 30, "source": {"use": Spans, "spans": spans, **source}, "detectors": detectors}
    fuser = {"fuser": {"n": 1}} if len(detectors) > 1 else {}
    return oddflow.run(None, manifest | fuser | (top or {}), state=state, finish=finish)


def subject_at(result, row):
    [incident] = [one for one in result.incidents if one.first_row <= row <= one.last_row]
    return incident.contributors[0].column


OLD = {"a": [0, 1000], "b": [0, 1000]}
FOLLOWING = {"d": {"use": Following}}


def test_a_stage_that_follows_scores_a_new_series_after_its_own_warmup():
    grown = run(OLD | {"c": [100, 1000]}, FOLLOWING, floods={"c": 115})
    assert grown.scores["score"][:110].equals(run(OLD, FOLLOWING).scores["score"][:110])
    assert subject_at(grown, 115) == "c"
    assert "New series, watched once it has warmed up: 'c'." in grown.notices


def test_any_other_stage_goes_on_and_is_fitted_anew_once_there_is_a_warmup_of_rows():
    detectors = {"d": {"use": Distance, "limit": 8.0}}
    grown = run(OLD | {"c": [100, 1000]}, detectors, floods={"c": 140})
    assert grown.scores["score"][:130].equals(run(OLD, detectors).scores["score"][:130])
    values = noise(1000, 8)[:, :3]
    expected = np.linalg.norm(values[130:140] - values[100:130].mean(axis=0), axis=1)
    np.testing.assert_allclose(grown.scores["score"][130:140], expected)
    assert subject_at(grown, 140) == "c"
    assert set(grown.scores["status"][30:]) == {"ok"}


def test_a_stage_that_refuses_the_new_series_goes_on_with_the_old():
    class Pair(Distance):
        def start(self, setup):
            if len(setup.columns) != 2:
                raise oddflow.InputError("it takes two columns.")

    grown = run(OLD | {"c": [100, 1000]}, {"d": {"use": Pair}})
    assert grown.scores.equals(run(OLD, {"d": {"use": Pair}}).scores)
    assert any("Still on their old series" in one and "two columns" in one for one in grown.notices)


def test_a_long_absent_series_is_dropped_and_the_cap_makes_room():
    spans = OLD | {"gone": [0, 40], "c": [100, 1000]}
    top = {"max_series": 3, "forget_after": timedelta(hours=2)}
    result = run(spans, FOLLOWING, top, rows=400, floods={"c": 350})
    said = " ".join(result.notices)
    assert said.index("Raise `max_series`") < said.index("no value: 'gone'") < said.index("warmed up: 'c'")
    assert subject_at(result, 350) == "c"
    assert not run(spans, FOLLOWING, top, rows=400, floods={"c": 200}).scores["alarm"].sum()


def test_a_new_node_is_watched_and_the_others_keep_their_scores():
    spans, detectors = {"r1/x": [0, 1000], "r2/x": [0, 1000]}, {"d": {"use": Distance, "limit": 8.0}}
    top = {"nodes": {"fuser": {"n": 1}}}
    grown = run(spans | {"r3/x": [100, 1000]}, detectors, top, floods={"r3/x": 140})
    assert grown.scores[:130].equals(run(spans, detectors, top).scores[:130])
    assert subject_at(grown, 140) == "r3/x"


CHURN = {
    "p/a": [0, 1000],
    "q/a": [0, 20],
    "p/b": [4, 1000],
    "r/a": [25, 1000],
    "r/b": [100, 1000],
    "p/c": [120, 1000],
    "s/a": [345, 1000],
}
MIXED = {
    "own": {"use": Following},
    "far": {"use": Distance, "input": "lag", "limit": 8.0},
    "jump": {"use": Jump, "input": ["sqrt", "source"]},
}


def churn(nodes, **options):
    top = {"forget_after": "1h", "extractors": {"lag": {"use": Lagging}, "sqrt": {}}}
    top |= {"nodes": {"fuser": {"n": 1}}} if nodes else {}
    return run(CHURN, MIXED, top, **{"rows": 420, "floods": {"p/c": 200, "s/a": 410}} | options)


@pytest.mark.parametrize("nodes", [False, True])
def test_chunks_make_no_difference(nodes):
    whole, chunked = churn(nodes, sizes=[1000]), churn(nodes, sizes=[3, 1, 41, 17])
    assert_frame_equal(chunked.scores, whole.scores)
    assert np.flatnonzero(chunked.scores["far.alarm"]).tolist() == [200, 201, 410, 411]


@pytest.mark.parametrize("nodes", [False, True])
def test_saved_state_goes_on_wherever_it_was_stopped(nodes, tmp_path, monkeypatch):
    read, parts = Spans.read, []
    for end in (10, 28, 101, 125, 131, 321, 352, 420):

        def until(self, input, request, end=end):
            return (
                chunk[chunk.times < START + np.timedelta64(5 * end, "m")]
                for chunk in read(self, input, request)
            )

        monkeypatch.setattr(Spans, "read", until)
        parts.append(churn(nodes, state=tmp_path, finish=end == 420).scores)
    assert_frame_equal(pl.concat(parts), churn(nodes).scores)


def test_features_of_a_series_that_comes_later():
    frame = oddflow.features(None, {"source": {"use": Spans, "spans": OLD | {"c": [100, 1000]}}})
    np.testing.assert_array_equal(frame["c"][100:], noise(1000, 8)[100:300, 2])
    assert frame["c"].count() == 200


def test_a_forecasters_score_follows_its_columns_when_they_change_places():
    class Zero(oddflow.Detector):
        def change_columns(self, columns, previous):
            pass

        def detect(self, chunk):
            return oddflow.Verdicts(expected=np.zeros_like(chunk.values))

    oddflow.testing.check(Zero)
