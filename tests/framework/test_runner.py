import numpy as np
import pytest

import oddflow
from tests.toys import Distance, FirstColumn, Jump, Lagging, column, noise, pushed

FIRST = {"warmup": 0, "detectors": {"first": {"use": FirstColumn}}}


def series(length, **values):
    """One column of zeros, with `at12=7` and the like."""
    rows = np.zeros((length, 1))
    for place, value in values.items():
        rows[int(place[2:])] = value
    return rows


def test_a_shared_extractor_is_computed_once():
    seen = []

    class Counting(oddflow.Extractor):
        def transform(self, data):
            seen.extend(data.rows.tolist())
            return data.values

    detectors = {name: {"use": Jump, "input": "shared"} for name in "abc"}
    oddflow.run(
        noise(),
        {"warmup": 20, "extractors": {"shared": {"use": Counting}}, "detectors": detectors, "fuser": {}},
    )
    assert seen == list(range(200))


def test_a_delayed_result_is_attached_to_its_own_row():
    direct = {"warmup": 20, "detectors": {"d": {"use": Jump}}}
    delayed = {
        "warmup": 20,
        "extractors": {"lag": {"use": Lagging}},
        "detectors": {"d": {"use": Jump, "input": "lag"}},
    }
    assert oddflow.run(noise(), delayed).scores["score"].equals(oddflow.run(noise(), direct).scores["score"])


def test_a_late_alarm_lands_on_its_own_row_with_its_level():
    result = oddflow.run(series(30, at5=7, at20=11), FIRST)
    assert np.flatnonzero(result.scores["alarm"]).tolist() == [5, 20]
    assert result.details["first.level"].gather([4, 5, 20]).to_list() == ["calm", "late", "at once"]
    assert result.incidents[0].details == {"first.level": "late"}


def told_at(rows):
    stream = oddflow.Stream(FIRST, live=True)
    told = [(now, one) for now, row in enumerate(rows) for one in stream.push(row).incidents]
    return [(now, one.id, one.state, one.first_row, one.last_row) for now, one in told]


def test_what_is_known_at_once_is_told_at_once_and_a_late_verdict_keeps_the_id():
    first, *later, last = told_at(series(30, at10=7, at12=11))
    assert (first, later[0][0], last) == ((12, 12, "open", 12, 12), 13, (18, 12, "closed", 10, 12))
    assert {told[1:4] for told in later} == {(12, "open", 10)}


def test_an_incident_that_a_late_verdict_merges_into_its_neighbour_is_withdrawn():
    told = told_at(series(30, at10=11, at12=7, at14=11))
    assert [(id, state) for _, id, state, _, _ in told if id == 14] == [(14, "open"), (14, "withdrawn")]
    assert told[-1][1:] == (10, "closed", 10, 14)


def test_all_cannot_alarm_early_without_a_voter_that_answers_later():
    manifest = {
        "warmup": 10,
        "extractors": {"lag": {"use": Lagging}},
        "detectors": {"now": {"use": FirstColumn}, "later": {"use": Distance, "input": "lag", "limit": 50.0}},
        "fuser": {"n": "all"},
    }
    assert pushed(oddflow.Stream(manifest, live=True), series(40, at20=11))[1] == []


@pytest.mark.parametrize("tracker", ["series", "alarm-runs"])
@pytest.mark.parametrize(("gap", "spans"), [(18, [(5, 6), (26, 26), (47, 47)]), (19, [(5, 26), (47, 47)])])
def test_neighbouring_alarms_merge(tracker, gap, spans):
    manifest = FIRST | {"merge_gap": gap, "incidents": {"use": tracker}}
    result = oddflow.run(series(70, at5=11, at6=15, at26=12, at47=11), manifest)
    assert [(one.first_row, one.last_row) for one in result.incidents] == spans
    assert (result.incidents[0].peak_row, result.incidents[0].score) == (6, 15)


def test_contributors_are_in_the_users_units_through_any_extractor():
    class Mixing(oddflow.Extractor):
        def transform(self, data):
            return oddflow.Chunk(data.values.sum(axis=1, keepdims=True) / 7, ("total",))

    values = 1000 + noise(200, 4)
    values[150, 2] = 5000
    manifest = {
        "warmup": 50,
        "extractors": {"mix": {"use": Mixing}},
        "detectors": {"d": {"use": Distance, "input": "mix", "limit": 9.0}},
    }
    (incident,) = oddflow.run(values, manifest).incidents
    first = incident.contributors[0]
    assert (first.column, first.observed) == ("2", 5000)
    assert (first.expected, first.share) == (pytest.approx(1000, abs=2), pytest.approx(1, abs=0.01))


def test_a_missing_cell_takes_the_last_value_and_spoils_nothing():
    values = np.array([[1.0, 1], [2, 1], [np.nan, 1], [np.inf, 1], [4, 1]])
    assert oddflow.run(values, FIRST).scores["score"].to_list() == [1, 2, 2, 2, 4]


def test_a_gap_in_time_becomes_missing_rows():
    stream = oddflow.Stream(FIRST)
    minutes = np.array([*range(12), 15, 16])
    step = stream.push(minutes[:, None], np.datetime64("2024-01-01T00:00") + minutes)
    assert step.score.tolist() == minutes.tolist()
    results = step.results + stream.finish().results
    assert np.flatnonzero(column(results, "status")).tolist() == [12, 13, 14]
    assert set(np.diff(column(results, "times"))) == {np.timedelta64(1, "m")}


def test_a_silent_node_abstains_and_an_alert_names_those_that_voted():
    values = np.zeros((30, 3))
    values[10, :2] = values[20, :2] = 11
    values[15:25, 2] = np.nan
    stream = oddflow.Stream(FIRST | {"nodes": {"fuser": {"n": "all"}}}, columns=["a/x", "b/x", "c/x"])
    (incident,) = pushed(stream, values)[1]
    assert (incident.first_row, incident.nodes, incident.detectors) == (20, ("a", "b"), ("first",))


@pytest.mark.parametrize("nodes", [{"pattern": "^(.)"}, {"groups": {"a": ["a*"], "b": ["b1", "b2"]}}])
def test_each_node_gives_what_it_would_alone(nodes):
    values, manifest = noise(120, 4), {"warmup": 40, "detectors": {"d": {"use": Distance, "limit": 2.5}}}
    stream = oddflow.Stream(manifest | {"nodes": nodes}, columns=["a1", "b1", "a2", "b2"])
    results = pushed(stream, values, [13])[0]
    alone = [oddflow.run(values[:, at::2], manifest).scores for at in (0, 1)]
    np.testing.assert_allclose(
        column(results, "scores")[:, 0], np.fmax(*(one["score"].to_numpy() for one in alone))
    )
    assert column(results, "alarm").tolist() == (alone[0]["alarm"] | alone[1]["alarm"]).to_list()


def test_an_exception_names_the_stage_and_the_row():
    class Fragile(oddflow.Detector):
        def score_row(self, row):
            return 1 / int(row[0] != 9)

    with pytest.raises(oddflow.OddflowError, match=r"detectors\.mine failed at row 17: ZeroDivisionError"):
        oddflow.run(series(30, at3=np.nan, at17=9), {"warmup": 5, "detectors": {"mine": {"use": Fragile}}})


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (lambda chunk: chunk.values[1:, 0], "answered 29 of 30 open rows"),
        (lambda chunk: chunk.values, "one score for each row"),
        (lambda chunk: chunk.values.fill(0), "read-only"),
        (lambda chunk: oddflow.Verdicts(chunk.values[:, 0], share=np.ones(3)), "`share` has shape"),
    ],
)
def test_a_broken_contract_is_explained(answer, message):
    class Broken(oddflow.Detector):
        def detect(self, chunk):
            return answer(chunk)

    with pytest.raises(oddflow.OddflowError, match=message):
        oddflow.run(series(30), {"warmup": 0, "detectors": {"mine": {"use": Broken}}})


def test_the_threshold_starts_from_rows_that_the_model_has_not_seen():
    class Nearest(oddflow.Detector):
        def fit(self, warmup):
            self.seen = warmup.values

        def detect(self, chunk):
            return np.linalg.norm(chunk.values[:, None] - self.seen, axis=2).min(axis=1)

    scores = oddflow.run(noise(700), {"warmup": 600, "detectors": {"d": {"use": Nearest}}}).scores
    assert scores["alarm"].sum() <= 3


def test_a_waived_promise_is_announced():
    class Frank(Jump):
        waives = {"bounded": "it keeps every row."}  # noqa: RUF012

    notices = oddflow.run(noise(), {"warmup": 20, "detectors": {"d": {"use": Frank}}}).notices
    assert "d: it does not promise to be bounded: it keeps every row." in notices
