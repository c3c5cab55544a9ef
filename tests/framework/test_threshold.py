import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from oddflow._core.contract.stateful import restore, snapshot
from oddflow._numerics.threshold import SharedThreshold
from oddflow._numerics.threshold_kernels import _ranked, tail_level

NOISES = {
    "gaussian": stats.norm(),
    "student": stats.t(3),
    "log-normal": stats.lognorm(1.5),
    "half-cauchy": stats.halfcauchy(),
    "uniform": stats.uniform(),
}


def gaussian(count, seed=0):
    return np.random.default_rng(seed).normal(size=count)


def alarms(scores, warmup=288, rate=0.005):
    threshold = SharedThreshold(rate)
    threshold.fit(scores[:warmup])
    return np.r_[np.zeros(warmup, bool), scores[warmup:] > threshold.follow(scores[warmup:])]


@pytest.mark.parametrize("name", NOISES)
@pytest.mark.parametrize("rate", [0.001, 0.005, 0.05])
def test_the_realised_rate_is_within_a_factor_of_two(name, rate):
    scores = NOISES[name].rvs(40_000, random_state=1).astype(float)
    assert rate / 2 < alarms(scores, rate=rate).mean() < 2 * rate


@pytest.mark.parametrize("mean", [0.05, 0.5, 3, 40])
def test_whole_numbers_stay_within_the_rate(mean):
    scores = stats.poisson(mean).rvs(20_000, random_state=1).astype(float)
    scores[15_000] = 10 + 3 * mean
    raised = alarms(scores)
    assert raised[15_000]
    assert raised.mean() < 0.01


@pytest.mark.parametrize("name", ["gaussian", "student", "log-normal"])
def test_the_level_is_the_distributions_quantile(name):
    exact = NOISES[name].ppf((np.arange(4000) + 0.5) / 4000)
    level = tail_level(exact, 0.002)
    assert NOISES[name].sf(level) == pytest.approx(0.002, rel=0.3)


@pytest.mark.parametrize(("scale", "offset"), [(1e-12, 0), (1e100, 0), (1, -1e6), (3, 50)])
def test_the_scale_and_sign_of_scores_do_not_matter(scale, offset):
    scores = gaussian(3000)
    assert np.array_equal(alarms(scores * scale + offset), alarms(scores))


@pytest.mark.parametrize(("length", "share"), [(1, 0.03), (4, 0.1)])
def test_anomalies_in_and_after_the_warmup_do_not_poison_it(length, share):
    random = np.random.default_rng(2)
    odd = (random.random(6000 // length) < share).repeat(length)
    raised = alarms(gaussian(6000) + odd * random.uniform(10, 40, 6000))[288:]
    assert raised[odd[288:]].all()
    assert raised[~odd[288:]].mean() < 0.01


def test_it_follows_drift():
    scores = gaussian(10_000) + np.arange(10_000) / 200
    scores[9000] += 8
    raised = alarms(scores)
    assert raised[9000]
    assert 0.0025 < raised.mean() < 0.01


def test_it_follows_noise_that_grows():
    scores = np.abs(gaussian(8000))
    scores[3000:] *= 6
    assert alarms(scores)[4000:].mean() < 0.015


def test_a_lasting_rise_is_one_run_of_alarms_and_then_normal():
    scores = gaussian(4000)
    scores[1000:] += 20
    scores[1800] += 8
    raised = alarms(scores)
    assert raised[1000:1288].all()
    assert raised[1400:].mean() < 0.01
    assert raised[1800]


def test_an_event_that_lifts_a_third_of_the_scores_does_not_teach_it():
    scores = gaussian(4000)
    scores[2000:2280] += 2.3
    raised = alarms(scores)
    assert raised[2200:2280].mean() > 0.25
    assert 0.002 < raised[2300:].mean() < 0.01


def test_repeated_events_do_not_raise_it():
    scores, odd = gaussian(9000), (np.arange(9000) % 90 < 10) & (np.arange(9000) > 1000)
    raised = alarms(scores + 12 * odd)
    assert raised[odd].all()
    assert 0.002 < raised[~odd].mean() < 0.01


def test_scores_with_a_daily_cycle_alarm_at_the_rate():
    scores = np.cos(np.arange(20_000) * np.pi / 144).clip(0) ** 3 + 0.05 * gaussian(20_000)
    assert 0.0025 < alarms(scores)[2000:].mean() < 0.01


def test_a_new_rate_applies_to_saved_state():
    old, new = SharedThreshold(0.005), SharedThreshold(0.05)
    old.fit(gaussian(3000))
    restore(new, *snapshot(old))
    assert new.level == pytest.approx(stats.norm.isf(0.05), abs=0.15)


@pytest.mark.parametrize("constant", [0.0, -2.5, 1e9])
@pytest.mark.parametrize("warmup", [0, 2, 288])
def test_constant_scores_alarm_at_a_jump_alone(constant, warmup):
    scores = np.full(1200, constant)
    scores[[500, 900]] += 1
    assert np.flatnonzero(alarms(scores, warmup)).tolist() == [500, 900]


@pytest.mark.parametrize("warmup", [[], [np.nan] * 9, [1.0]])
def test_with_no_scores_it_waits_and_then_learns(warmup):
    threshold, scores = SharedThreshold(0.005), gaussian(8000)
    threshold.fit(np.array(warmup))
    assert threshold.level == np.inf
    assert 0.0025 < (scores > threshold.follow(scores)).mean() < 0.01


@given(st.lists(st.integers(1, 700), min_size=1, max_size=4), st.sampled_from([0, 3, 20, 300]))
def test_chunks_gaps_and_a_restart_change_nothing(sizes, warmup):
    scores = gaussian(1500) ** 2
    scores[700:] += 30
    scores[::37] = np.nan
    whole, parts = SharedThreshold(0.005), SharedThreshold(0.005)
    whole.fit(scores[:warmup])
    parts.fit(scores[:warmup])
    levels = []
    for turn, piece in enumerate(np.split(scores, np.resize([*sizes, 1], 40).cumsum())):
        levels.append(parts.follow(piece))
        if turn == 2:
            saved, parts = snapshot(parts), SharedThreshold(0.005)
            restore(parts, *saved)
    np.testing.assert_array_equal(np.concatenate(levels), whole.follow(scores))


def test_a_score_has_no_say_in_its_own_threshold():
    scores = gaussian(900)
    changed = np.r_[scores[:500], scores[500:] + 9]
    np.testing.assert_array_equal(*(SharedThreshold(0.005).follow(one)[:501] for one in (scores, changed)))


def test_its_state_stops_growing():
    threshold, sizes = SharedThreshold(0.005), []
    for seed in range(3):
        threshold.follow(gaussian(10_240, seed))
        sizes.append(sum(array.size for array in snapshot(threshold)[1]))
    assert max(sizes) < 5000


def test_a_long_burst_in_the_warmup_does_not_deafen_it():
    scores = np.abs(gaussian(3000))
    scores[300:330] += np.linspace(3, 15, 30)
    scores[[700, 2500]] = 7
    assert alarms(scores, warmup=576)[[700, 2500]].all()


@given(st.lists(st.integers(-3, 20), min_size=1, max_size=60), st.data())
def test_selection_agrees_with_sorting(numbers, data):
    rank, values = data.draw(st.integers(0, len(numbers) - 1)), np.array([99.0, *numbers, -99.0])
    assert _ranked(values[1:-1], rank) == sorted(numbers)[rank]
