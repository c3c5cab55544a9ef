"""Counters as pollers store them."""

import numpy as np
import pytest

import oddflow
from oddflow_plugins.maths import counters

ERRORS = oddflow.Series(measure="errors")
WARMUP = 100


def chunk_of(values, first=0):
    values = np.asarray(values, float).reshape(len(values), -1)
    return oddflow.Chunk(values, (), rows=np.arange(first, first + len(values)))


def rates(values, *series):
    chunk = chunk_of(values)
    return counters.as_rates(chunk, counters.started(chunk.values[:WARMUP], series)).squeeze()


def carried(rows=300, level=1e6, seed=0):
    return np.round(level * np.random.default_rng(seed).normal(1, 0.03, rows))


@pytest.mark.parametrize("row", [40, 200])
@pytest.mark.parametrize("fault", ["zero", "zeros", "older", "stale", "tiny"])
@pytest.mark.parametrize("start", [3e9, 5e12])
def test_a_bad_poll_makes_no_rate_and_hides_no_outage(fault, row, start):
    traffic = carried()
    traffic[250:260] = 0
    readings = start + traffic.cumsum()
    wrong = {"older": readings[row - 3], "stale": readings[row - 1], "tiny": 7}.get(fault, 0)
    readings[row : row + 1 + (fault == "zeros")] = wrong
    got = rates(readings)
    assert np.isnan(got[row]) and np.isnan(got[1:250]).sum() <= 2
    assert np.nanmax(np.abs(got[:250] / 1e6 - 1)) < 0.15
    assert got[251:260].tolist() == [0] * 9 and got[260] == traffic[260]


def test_a_counter_that_is_updated_every_third_poll_is_steady():
    got = rates(np.repeat(1e9 + (3 * carried(100)).cumsum(), 3))
    assert np.isfinite(got).sum() == 99 and np.nanmax(np.abs(got / 1e6 - 1)) < 0.15


@pytest.mark.parametrize("level", [1e7, 2e8, 1.5e9])
def test_wraps_keep_their_rate(level):
    traffic = carried(level=level)
    assert rates((2e9 + traffic.cumsum()) % 2**32)[2:].tolist() == traffic[2:].tolist()


@pytest.mark.parametrize("before", [1e9, 2.5e9, 4.2e9, 1e19])
def test_a_reboot_is_no_wrap(before):
    traffic = carried()
    readings = before - 2e8 + traffic.cumsum()
    readings[200:] = traffic[200:].cumsum()
    got = rates(readings)
    assert np.isnan(got[200]) and got[201:].tolist() == traffic[201:].tolist()


@pytest.mark.parametrize("level", [0, 17])
def test_errors_that_were_flat_are_still_counted(level):
    new = np.zeros(300)
    new[[150, 220, 221]] = 1, 500, 800
    assert rates(level + new.cumsum(), ERRORS)[1:].tolist() == new[1:].tolist()


def test_errors_for_each_poll_stay_as_they_are():
    counts = np.random.default_rng(0).poisson(3, 300) * (np.arange(300) >= 150)
    assert rates(counts, ERRORS)[160:].tolist() == counts[160:].tolist()
    assert rates(counts / 7, ERRORS).tolist() == (counts / 7).tolist()


def test_an_idle_counter_with_no_name_proves_itself():
    traffic = carried() * (np.arange(300) >= 150)
    assert rates(5 + traffic.cumsum())[175:].tolist() == traffic[175:].tolist()
    stairs = np.maximum(np.arange(300) - 150, 0) // 3
    assert rates(stairs).tolist() == stairs.tolist()


@pytest.mark.parametrize("seed", range(5))
def test_gauges_are_left_alone(seed):
    random, rows = np.random.default_rng(seed), np.arange(300)
    cycle = 3e9 * (1 + 0.4 * np.sin(rows / 45)) * random.normal(1, 0.01, 300)
    gauges = np.column_stack(
        [cycle, random.uniform(0, 2**32, 300), random.poisson(0.1, 300), 1 + rows // 200]
    )
    assert np.array_equal(rates(gauges.round()), gauges.round())


def test_a_gauge_that_only_rose_in_the_warm_up_is_given_back():
    gauge = 1000 + 500 * np.sin(np.arange(300) / 70)
    assert rates(gauge)[120:].tolist() == gauge[120:].tolist()


def troubled(seed):
    random = np.random.default_rng(seed)
    traffic = np.round(random.lognormal(0, 0.3, (400, 12)) * 10.0 ** random.uniform(-1, 9, 12))
    readings = traffic.cumsum(axis=0) % 2**32
    for fault in (0, np.nan, np.roll(readings, 1, 0), np.roll(readings, 3, 0)):
        hit = (random.random(readings.shape) < 0.03) & (np.arange(400) >= WARMUP)[:, None]
        readings = np.where(hit, fault, readings)
    return readings


def twin(readings, patience):
    """The settled counters' rates, for all columns at once."""
    last, last_at, trusted, trusted_at, usual = np.full((5, readings.shape[1]), np.nan)
    repeats, out = np.zeros(len(last)), np.full(readings.shape, np.nan)

    def rate(before, since):
        increase = (value - before) % 2**32
        most = np.where(np.isnan(usual), 2**31, 1.5 * usual * (now - since))
        return np.where(
            (value >= before) | ((value > 0) & (increase <= most)), increase / (now - since), np.nan
        )

    for now, value in enumerate(readings):
        same, moved = value == last, (value < last) | (value > last)
        direct, across = rate(last, last_at), rate(trusted, trusted_at)
        stale = (trusted == last) & (repeats <= patience)
        found = np.where((across >= 0) & (stale | ~(across * direct <= usual**2)), across, direct)
        repeats = np.where(moved, 0, repeats + same)
        out[now] = np.where(same, np.where(repeats > patience, 0, np.nan), found)
        good = moved & (found >= 0)
        doubt = (moved & ~good) | (same & np.isnan(trusted))
        trusted = np.where(doubt, last, np.where(good, np.nan, trusted))
        trusted_at = np.where(same & (patience == 0), now, np.where(doubt, last_at, trusted_at))
        usual = np.where(good, np.fmax(found, 0.25 * found + 0.75 * usual), usual)
        last, last_at = np.where(np.isnan(value), (last, last_at), (value, np.full(len(last), now)))
    return out


@pytest.mark.parametrize("seed", range(3))
def test_the_kernel_agrees_with_its_twin_in_any_chunks(seed):
    readings = troubled(seed)
    state = counters.started(readings[:WARMUP])
    fields = counters.Fields(*state.copy())
    settled = (fields.is_counter > 0) & (fields.trial == counters.SETTLED)
    parts = [counters.as_rates(chunk_of(readings[at : at + 7], at), state) for at in range(0, 400, 7)]
    assert settled.sum() >= 8 and np.array_equal(np.vstack(parts), rates(readings), equal_nan=True)
    np.testing.assert_allclose(np.vstack(parts)[:, settled], twin(readings, fields.patience)[:, settled])


def test_a_state_of_three_rows_is_taken_up():
    old = np.array([[1.0, 0.0], [1000.0, np.nan], [9.0, np.nan]])
    for state in (counters.resumed(old), old):
        assert counters.as_rates(chunk_of([[1200, 5]], 11), state).tolist() == [[100, 5]]
        assert state[1, 0] == 1200
