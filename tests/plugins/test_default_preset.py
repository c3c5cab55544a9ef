"""What a run with no manifest promises, through the whole pipeline."""

import numpy as np
import polars as pl
import pytest

import oddflow
from tests.benchmarks import accuracy
from tests.toys import Distance, column, noise, pushed

SCORE_ONLY = {"detectors": {"distance": {"use": Distance}}}
either = pytest.mark.parametrize("manifest", ["default", SCORE_ONLY], ids=["default", "score only"])


def run(values, manifest="default", warmup=288):
    results, incidents = pushed(oddflow.Stream(manifest, warmup=warmup), values, (4096,))
    return column(results, "alarm"), incidents


@either
@pytest.mark.parametrize("width", [1, 8, 60])
@pytest.mark.parametrize("degrees", [3, 1000], ids=["heavy tails", "gaussian"])
def test_noise_alarms_at_the_set_rate(manifest, width, degrees):
    alarm, _ = run(np.random.default_rng(7).standard_t(degrees, (12_000, width)), manifest)
    assert 0.0025 < alarm[288:].mean() < 0.01


@either
@pytest.mark.parametrize("constant", [0.0, 7.0, -3.0])
@pytest.mark.parametrize("width", [1, 5])
def test_constant_rows_alarm_at_a_spike_alone(manifest, constant, width):
    values = np.full((1200, width), constant)
    values[500] += 5
    alarms = np.flatnonzero(run(values, manifest)[0])
    assert alarms[0] == 500
    assert alarms[-1] < (535 if manifest == "default" else 501)  # Most of its scores fade over some rows.


def test_constant_rows_alarm_at_a_step_until_it_is_accepted():
    values = np.full((2000, 3), 7.0)
    values[500:] = 12
    alarm = run(values)[0]
    assert alarm[500:788].all()
    assert not alarm[:500].any()
    assert not alarm[900:].any()


@either
@pytest.mark.parametrize(("changed", "size"), [(1, 20), (10, 8), (10, 500), (3, -50)])
def test_a_lasting_change_is_one_incident_and_then_normal(manifest, changed, size):
    values = 100 + noise(3000, 10)
    values[1000:, :changed] += size
    values[1800] += 200
    alarm, incidents = run(values, manifest)
    (incident,) = (one for one in incidents if one.severity != "info" and one.first_row < 1800)
    assert incident.first_row == 1000
    assert 1280 < incident.last_row < 1450
    assert alarm[1450:1800].mean() < 0.02
    assert alarm[1800]


@either
def test_anomalies_in_the_warmup_do_not_blind_it(manifest):
    values = 100 + noise(700, 6)
    values[[0, 1, 90, 150, 151, 152, 153, 270], 2] += 60
    values[[320, 600], 2] += 20
    alarm, _ = run(values, manifest)
    assert alarm[[320, 600]].all()
    assert alarm.sum() < 12


@pytest.mark.parametrize(("width", "warmup"), [(1, 10), (8, 10), (8, 30), (5000, 30)])
def test_a_flood_is_found_and_explained_after_a_short_warmup(width, warmup):
    values = 1000 * np.exp(0.05 * noise(warmup + 40, width))
    values[warmup + 20, -1] = 9000
    _, incidents = run(values, warmup=warmup)
    strongest = max(incidents, key=lambda one: one.score)
    first = strongest.contributors[0]
    assert (strongest.peak_row, first.column, first.observed) == (warmup + 20, str(width - 1), 9000)
    assert first.expected == pytest.approx(1000, rel=0.1)


def test_no_columns_unit_matters_among_signed_sparse_dead_and_late_ones():
    random = np.random.default_rng(0)
    others = random.normal(size=1200), random.poisson(0.05, 1200), np.zeros(1200)
    values = np.column_stack([random.lognormal(3, 0.3, (1200, 3)), *others])
    values[random.random(values.shape) < 0.03] = values[:400, 2] = np.nan
    values[900, 1] = 400
    alarm, _ = run(values)
    assert alarm[900]
    assert alarm.mean() < 0.025
    # In a column of whole numbers a change of one is the least there is, so those keep their unit.
    assert np.array_equal(run(values * [1e-90, 3, 1e90, 7, 1, 1])[0], alarm)


@pytest.mark.parametrize(
    ("preset", "floors"),
    [
        ("default", {"backbone": 0.85, "bgp": 0.77, "servers": 0.42}),
        ("bursts", {"backbone": 0.91}),
        ("sustained", {"bgp": 0.85}),
    ],
)
def test_the_labelled_suites(shared_data, preset, floors):
    compared = oddflow.benchmark(shared_data / "labelled" / "index.csv", [preset], suites=floors, workers=1)
    for suite, floor in floors.items():
        runs = compared.results.filter(suite=suite)
        assert runs["average_precision"].mean() > floor
        assert runs["false_alarm_rate"].mean() < 0.03
        assert (runs["detected"] > 0).all(ignore_nulls=False)
    if "backbone" in floors:
        found, injected = [], 0
        for table, warmup, events in accuracy.backbone(shared_data):
            found += accuracy.detected(events, oddflow.run(table, preset, warmup=warmup).incidents)
            injected += len(events)
        assert len(found) > 0.6 * injected
        assert np.mean([incident.contributors[0].column in flows for flows, incident in found]) > 0.9


@pytest.mark.parametrize(("level", "pages"), [(1e9, True), (2e6, False)], ids=["large", "small"])
def test_the_same_mild_surprise_pages_in_a_large_flow_and_not_in_a_small_one(level, pages):
    values = 1e9 * np.exp(0.05 * noise(1000, 8))
    values[:, 0] *= level / 1e9
    values[900:903, 0] *= 1.8
    names = ["ams-2>LON", *(f"Paris>{city}" for city in "ABCDEFG")]
    incidents = oddflow.run(pl.DataFrame(values, names)).incidents
    (incident,) = (one for one in incidents if one.first_row == 900)
    assert incident.contributors[0].column == "ams-2>LON"
    assert (incident.severity != "info") == pages
