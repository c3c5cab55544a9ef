"""The kernels of `baseline` and `relation`, and the score that they share, each against a plain twin."""

import collections
import itertools
import math

import numpy as np
import pytest

from oddflow_plugins.detectors.baseline.kernels import forecast
from oddflow_plugins.detectors.relation import kernels as relation
from oddflow_plugins.maths.residuals import blank_scales, score_residuals

in_chunks = pytest.mark.parametrize("cuts", [0, 150], ids=["whole", "in chunks"])


def spans(rows, cuts):
    edges = sorted({0, rows, *np.random.default_rng(1).integers(rows, size=cuts).tolist()})
    return [slice(*pair) for pair in itertools.pairwise(edges)]


def traffic():
    """Five-minute rows, less seven that never came: their places in the hour, and their values."""
    rng, rows = np.random.default_rng(0), np.arange(1300)

    def load(mean):
        return mean * rng.lognormal(0, 0.05, len(rows))

    series = {
        "hourly job": load(100) + load(500) * (rows % 12 == 3),
        "hourly dip": load(100) * np.where(rows % 12 == 7, 0.2, 1),
        "outage": load(1000) * ((rows < 400) | (rows > 480)),
        "signed": rng.normal(-1, 5, len(rows)),
        "idle at first": rng.poisson(0.3, len(rows)) * (rows > 50),
        "all but constant": 7.5 + rng.normal(0, 1e-5, len(rows)),
        "late": np.where(rows < 300, np.nan, load(80)),
    }
    values = np.column_stack(list(series.values()))
    values[rng.random(values.shape) < 0.02] = np.nan
    values[700:730], values[903, 0] = np.nan, 1e12
    came = (rows < 600) | (rows >= 607)
    return rows[came] % 12, values[came]


def plain_forecast(series, slots, gain, hourly):
    level, expected = math.nan, []
    jumps = collections.defaultdict(lambda: [0.0, 0.0, 0.0])
    for value, slot in zip(series.tolist(), slots, strict=True):
        if math.isnan(level):
            level = value
        latest = jumps[slot][-3:]
        agree = min(latest) > 0 or max(latest) < 0
        expected.append(level + min(latest, key=abs) * abs(level) if hourly and agree else level)
        is_usable = abs(value - level) < 1e6 * abs(level)
        jumps[slot].append(float(np.float32((value - level) / abs(level))) if is_usable else 0.0)
        if not math.isnan(value):
            level += gain * (value - level)
    return expected


def plain_energy(series, expected):
    """One series' recent squared residual in units of its usual one, or NaN where it has none."""
    energy, scale, recent = np.full(len(series), np.nan), 0.0, 0.0
    for count, row in enumerate(np.flatnonzero(~np.isnan(series - expected)), 1):
        error, size = series[row] - expected[row], abs(series[row]) + abs(expected[row])
        square = error**2 / size if abs(error) > 1e-4 * size else 0.0
        if scale:
            square = min(square, 49 * scale)
        recent += ((square / scale if scale else square > 0) - recent) / 2
        if recent < 1e-3:
            recent = 0.0
        scale += (square - scale) / min(count, 1000)
        energy[row] = recent
    return energy


def plain_trust(cells, guesses, mean, scale, memory, tight):
    """Rows by series of one block: whether the others' forecast of it is given out."""
    residual, step, count = np.zeros((3, cells.shape[1]))
    values, trusted = mean + scale * cells, []
    moves = np.abs(np.diff(values, axis=0, prepend=[mean]))
    for row, error, move in zip(cells, np.abs(cells - guesses) * scale, moves, strict=True):
        is_tight, is_known = residual < tight * step, row != 0
        misled = (is_tight & (~is_known | (np.abs(row) >= 8))).any()
        trusted.append(is_tight & ~misled)
        if not misled:
            count += is_known
            rate = is_known / count.clip(1, memory)
            residual += rate * (np.where(step > 0, np.minimum(error, step), error) - residual)
            step += rate * (move - step)
    return np.array(trusted)


@in_chunks
@pytest.mark.parametrize("hourly", [True, False])
def test_the_baseline_forecast_is_its_twin(hourly, cuts):
    slots, values = traffic()
    level, expected = np.full(values.shape[1], np.nan), np.empty_like(values)
    jumps = np.zeros((3, 12 * hourly, values.shape[1]), np.float32)
    for span in spans(len(values), cuts):
        forecast(values[span], slots[span] * hourly, 0.33, level, jumps, expected[span])
    plain = np.column_stack([plain_forecast(series, slots, 0.33, hourly) for series in values.T])
    np.testing.assert_allclose(expected, plain, 1e-6, 1e-12)


@in_chunks
def test_the_score_of_residuals_is_its_twin(cuts):
    _, values = traffic()
    expected, edges, scales = np.roll(values, 1, axis=0), np.array([0, 3, 4, 7]), blank_scales(7)
    expected[0] = np.nan
    score = [
        score_residuals(values[span], expected[span], scales, edges) for span in spans(len(values), cuts)
    ]
    energy = np.column_stack([plain_energy(*pair) for pair in zip(values.T, expected.T, strict=True)])
    plain = [
        np.log(np.sqrt((8 + np.nansum(node, axis=1)) / (8 + np.isfinite(node).sum(axis=1))))
        for node in np.split(energy, edges[1:-1], axis=1)
    ]
    np.testing.assert_allclose(np.concatenate(score), np.column_stack(plain), atol=1e-9)


@in_chunks
def test_the_kernels_of_relation_are_their_twins(cuts):
    rng = np.random.default_rng(2)
    values = rng.normal(size=(600, 2))[:, [0, 1, 0, 1, 0]] + rng.normal(0, 0.1, (600, 5))
    values[:, 4] = rng.normal(size=600)
    values = values * [10, 50, 20, 5, 1] + [100, 900, 200, -1, 0]
    values[rng.random(values.shape) < 0.02] = np.nan
    values[200:210, 1], values[300:305], values[400:, 2] = 0, np.nan, values[400:, 2] + 60
    places = np.array([[2, 0, 4], [1, 3, -1]])
    mean, scale = np.nanmean(values[:200], axis=0)[places], np.nanstd(values[:200], axis=0)[places]
    weights = np.array([[0.0, 1, 0], [1, 0, 0], [0, 0, 0]])

    errors, (every, expected) = np.zeros((2, 4, 3)), np.empty((2, *values.shape))
    errors[:, 2], scaled = mean, []
    for span in spans(len(values), cuts):
        scaled.append(cells := relation.scaled(values[span], places, mean, scale))
        model = places, mean, scale, errors, 100.0, 0.3
        relation.forecast(cells, cells @ weights, *model, every[span], expected[span])
    scaled = np.concatenate(scaled, axis=1)
    counts, sums = relation.totals(scaled)

    assert 0 < np.isnan(expected[:, :4]).mean() < 0.5
    for block, columns in enumerate(places):
        used = columns >= 0
        cells = np.nan_to_num((values[:, columns] - mean[block]) / scale[block]).clip(-8, 8) * used
        guesses = cells @ weights
        plain = mean[block] + scale[block] * guesses
        trusted = plain_trust(cells, guesses, mean[block], scale[block], 100, 0.3)
        np.testing.assert_allclose(scaled[block], cells)
        np.testing.assert_allclose(sums[block], cells.sum(axis=0))
        assert counts[block] == cells.any(axis=1).sum()
        np.testing.assert_allclose(every[:, columns[used]], plain[:, used])
        np.testing.assert_allclose(expected[:, columns[used]], np.where(trusted, plain, np.nan)[:, used])
