import threading

import numpy as np
import pytest

import oddflow
from tests.toys import pushed


class Noting(oddflow.Detector):
    """Scores 1 on the main thread, and 0 on any other."""

    fails: bool = oddflow.param(False, "Whether it raises.")

    def detect(self, chunk):
        if self.fails and len(chunk) > 100:
            raise ValueError("no good")
        return np.full(len(chunk), float(threading.current_thread() is threading.main_thread()))


class Splitting(Noting):
    def split_columns(self, edges):
        pass


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr("os.cpu_count", lambda: 2)


def manifest(**second):
    detectors = {
        "plain": {"use": Noting},
        "first": {"use": Splitting},
        "second": {"use": Splitting, **second},
    }
    return {"warmup": 50, "detectors": detectors, "fuser": {"use": "n-of-c", "n": 1}}


def test_only_detectors_that_expect_it_leave_the_callers_thread():
    scores = oddflow.run(np.ones((1000, 100)), manifest()).scores
    assert scores.select("plain.score", "first.score", "second.score").row(-1) == (1, 0, 0)


def test_a_failure_on_a_thread_names_its_detector():
    with pytest.raises(oddflow.OddflowError, match=r"detectors\.second failed.*no good"):
        oddflow.run(np.ones((1000, 100)), manifest(fails=True))


def test_threads_change_no_result():
    values = np.random.default_rng(0).lognormal(5, 0.1, (1500, 80))
    values[1200:1220, 7] = 0
    (whole, found), (parts, again) = (pushed(oddflow.Stream(), values, [size]) for size in (1500, 100))
    for field in ("scores", "thresholds"):
        np.testing.assert_allclose(
            *(np.concatenate([getattr(one, field) for one in each]) for each in (whole, parts)), atol=1e-9
        )
    closed = [[one.summary for one in each if one.state == "closed"] for each in (found, again)]
    assert closed[0] == closed[1]
    assert any(summary.startswith("7 fell") for summary in closed[0])
