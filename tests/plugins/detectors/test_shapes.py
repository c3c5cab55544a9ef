import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from scipy.spatial.distance import cdist

import oddflow
from oddflow_plugins.detectors.matrix_profile import MatrixProfile
from tests.toys import noise


def naive_profile(series, window, history, normalise):
    """For each window, the distance to the nearest that began from `window` to `history` rows before."""
    windows = sliding_window_view(series, window)
    if normalise:
        deviations = windows.std(axis=1, keepdims=True)
        windows = (windows - windows.mean(axis=1, keepdims=True)) / np.where(deviations, deviations, 1)
    lag = np.subtract.outer(*[np.arange(len(windows))] * 2)
    return np.where((window <= lag) & (lag <= history), cdist(windows, windows), np.inf).min(axis=1)


@pytest.mark.parametrize("normalise", [False, True])
@pytest.mark.parametrize("size", [1, 37, 400])
def test_the_profile_is_the_naive_one(normalise, size):
    values = 1e6 + noise(400, 2).cumsum(axis=0)
    values[100:130, 0], values[200, 1] = 1e6, 1e6 + 1000
    detector = MatrixProfile(window=8, history=60, normalise=normalise)
    detector.start(oddflow.Setup(("a", "b"), warmup=40))
    parts = [detector.detect(oddflow.Chunk(values[at : at + size], ("a", "b"))) for at in range(0, 400, size)]
    score = np.concatenate([part.score for part in parts])
    expected = np.hypot(*(naive_profile(series, 8, 60, normalise) for series in values.T))
    assert np.isnan(score[:19]).all()
    assert score[19:] == pytest.approx(expected[12:], rel=1e-6)


@pytest.mark.parametrize(
    "manifest",
    [
        {"detectors": {"matrix-profile": {}}},
        {"extractors": {"lags": {}}, "detectors": {"ocnm": {"input": "lags", "k": 3}}},
    ],
    ids=["matrix profile", "lags"],
)
def test_an_odd_shape_of_usual_values_scores_highest(manifest):
    values = np.sin(np.arange(900) * 2 * np.pi / 24)[:, None] + noise(900, 1) / 50
    values[600:612] = 0
    assert 600 <= oddflow.run(values, manifest).scores["score"].arg_max() < 628
    assert not 600 <= oddflow.run(values, {"detectors": {"ocnm": {"k": 3}}}).scores["score"].arg_max() < 628
