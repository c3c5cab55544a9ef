import numpy as np
import pytest
from oddflow_holt_winters import HoltWinters

import oddflow
import oddflow.testing


def daily(rows=1500):
    cycle = 1000 + 600 * np.sin(2 * np.pi * np.arange(rows) / 288)
    return cycle[:, None] + np.random.default_rng(0).normal(0, 10, (rows, 3))


@pytest.mark.parametrize("decision", [{}, {"window": 9, "violations": 7}])
def test_keeps_the_promises(decision):
    oddflow.testing.check("holt-winters", **decision)


def test_forecasts_follow_the_textbook_recursion():
    values, season, alpha, beta, gamma = daily(60)[:, :1], 12, 0.3, 0.2, 0.4
    chunk = oddflow.Chunk(values, ("a",), rows=np.arange(60))
    detector = HoltWinters(season=season, alpha=alpha, beta=beta, gamma=gamma)
    detector.fit(chunk[:season])

    y = values[:, 0]
    level, trend, cycle, forecasts = y[:season].mean(), 0.0, list(y[:season] - y[:season].mean()), []
    for t in range(season, 60):
        forecasts.append(level + trend + cycle[t - season])
        new = alpha * (y[t] - cycle[t - season]) + (1 - alpha) * (level + trend)
        level, trend = new, beta * (new - level) + (1 - beta) * trend
        cycle.append(gamma * (y[t] - level) + (1 - gamma) * cycle[t - season])
    assert detector.detect(chunk[season:]).expected[:, 0] == pytest.approx(forecasts)


def test_finds_night_traffic_at_noon_even_after_a_gap():
    data = daily()
    data[700:800] = np.nan
    data[1220:1232, 1] = 500
    result = oddflow.run(data, {"warmup": 576, "detectors": {"holt-winters": {}}})
    worst = max(result.incidents, key=lambda incident: incident.score)
    assert 1220 <= worst.peak_row < 1240
    assert worst.contributors[0].column == "1"


def test_a_lone_spike_counts_only_if_one_violation_is_enough():
    data = daily()
    data[1000, 0] += 150

    def score(**parameters):
        return oddflow.run(data, {"detectors": {"holt-winters": parameters}}).scores["score"][1000]

    assert score(window=9) < 2
    assert score(window=1, violations=1) > 8


def test_more_violations_than_rows_is_refused():
    with pytest.raises(oddflow.ManifestError, match="`violations` cannot exceed `window`"):
        oddflow.Stream({"detectors": {"holt-winters": {"window": 3}}})
