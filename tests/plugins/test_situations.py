"""What an operator meets, and the incidents that the default should make of it."""

import numpy as np
import polars as pl
import pytest

import oddflow
from tests.loads import Loads, leads


@pytest.mark.parametrize("minutes", [1, 5, 15, 60])
def test_an_outage_is_one_critical_incident_that_its_recovery_closes(minutes):
    loads = Loads(16 if minutes > 5 else 5, minutes)
    out = loads.during(13 if minutes > 5 else 3, 4, 17)
    loads.values[out, 2] = 0
    (incident,) = loads.incidents(after=2)
    assert (incident.first_row, incident.last_row) == (out.start, out.stop - 1)
    assert (incident.kind, incident.severity) == ("outage", "critical")
    assert incident.subjects == ({"field": "series", "value": "port2", "role": "affected"},)
    assert incident.summary.startswith("port2 fell from ")
    assert " to 0 for 17 h (it is hardly ever at zero; " in incident.summary


def test_outages_in_and_after_the_warmup_do_not_dull_a_link():
    loads = Loads(11)
    loads.values[100:125, 0] = loads.values[loads.during(3, 6, 3), 0] = 0
    starts = [loads.row(day, 1 + 3 * day % 20) for day in range(4, 11)]
    for start in starts:
        loads.values[start : start + 3, 0] *= 2
    assert [one.first_row for one in loads.incidents(after=4)] == starts


@pytest.mark.parametrize("factor", [0.1, 0.4, 6])
def test_a_change_that_stays_is_accepted_and_its_undoing_is_no_incident(factor):
    loads = Loads(12)
    loads.values[loads.during(7, 10, 40), 1] *= factor
    (incident,) = loads.incidents()
    assert (incident.first_row, incident.last_row) == (loads.row(7, 10), loads.row(8, 10))
    assert incident.details == {"accepted": True}
    assert incident.summary.endswith("accepted as the new normal")


def test_accept_after_sets_how_long_a_change_is_an_incident():
    loads = Loads(6)
    loads.values[loads.row(4) :, 1] *= 3
    (incident,) = loads.incidents(overrides={"accept_after": "6h"})
    assert incident.last_row == loads.row(4, 6)


def test_unrelated_events_are_apart_and_a_reroute_is_one():
    loads = Loads(6)
    first, second = loads.during(4, 3, 8), loads.during(4, 4, 1)
    loads.values[first, 1] += loads.values[first, 0] * 2
    loads.values[first, 0] = 0
    loads.values[second, 4] *= 5
    reroute, flood = loads.incidents()
    assert {one["value"] for one in reroute.subjects} == {"port0", "port1"}
    assert (reroute.first_row, reroute.last_row) == (first.start, first.stop - 1)
    assert leads([flood]) == [("port4", "rise", second.start)]


def test_a_slow_fade_is_one_incident():
    loads = Loads(13)
    loads.values[:, 3] *= np.interp(loads.hours, [9 * 24 + 12, 9 * 24 + 20], [1, 0.2])
    (incident,) = loads.incidents()
    assert incident.contributors[0].column == "port3"
    assert loads.row(9, 12) < incident.first_row < loads.row(9, 20)


def test_growth_and_office_hours_are_quiet():
    loads = Loads(30)
    at_work = (abs(loads.hours % 24 - 13) < 5) & (loads.hours // 24 % 7 < 5)
    loads.values[:, :3] *= np.where(at_work, 4, 1)[:, None]
    loads.values *= 1.015 ** (loads.hours / 24)[:, None]
    assert leads(loads.incidents(after=8)) == []


@pytest.mark.parametrize(("every", "hours", "days"), [(1, 1 / 6, 6), (24, 0.75, 18), (168, 2, 30)])
def test_a_routine_is_learned_and_its_failure_is_an_incident(every, hours, days):
    loads = Loads(days)
    *starts, failed = np.arange(0.25 + 3 * (every > 1), 24 * days - 6, every)
    for turn, start in enumerate(starts):
        # It wanders by some minutes, and a nightly one moves by an hour when the clocks change.
        late = loads.random.integers(-1, 2) / 12 * (every > 1) + (every == 24 and turn > 9)
        loads.values[loads.during(0, start + late, hours), 0] *= 6
    failed += every == 24
    incident, *_ = loads.incidents(after=max(4, 2 * every / 24 - 6))
    assert (incident.contributors[0].column, incident.kind) == ("port0", "fall")
    assert ("a routine did not happen" if every > 1 else "seen by baseline") in incident.summary
    assert abs(incident.first_row - loads.row(0, failed)) <= 12


def test_a_flood_that_repeats_all_day_stays_abnormal():
    loads = Loads(4, minutes=1)
    starts = loads.row(2, 20) + np.cumsum(loads.random.integers(50, 110, 16))
    for start in starts:
        loads.values[start : start + 8, 5] *= 4
    assert [one.first_row for one in loads.incidents(after=2)] == starts.tolist()


def test_a_series_that_has_been_spiky_for_days_pages_only_beyond_its_sizes():
    loads = Loads(12)
    loads.values[loads.random.choice(loads.row(12), 150, replace=False), 0] *= loads.random.uniform(2, 5, 150)
    loads.values[loads.during(11, 12, 0.25), 0] *= 40
    *others, last = leads(loads.incidents(after=7))
    assert last == ("port0", "rise", loads.row(11, 12))
    assert len(others) <= 1  # Of some sixty spikes.


def test_size_decides_among_series_that_measure_the_same():
    loads = Loads(6)
    loads.add("port9", loads.random.normal(900, 20, len(loads.values)))
    loads.add("port0_crc_errors", loads.random.poisson(0.3, len(loads.values)))
    loads.add("uptime_days", np.full(len(loads.values), 1e6))
    loads.values[loads.during(3, 2, 1), 6] *= 50
    loads.values[loads.during(4, 2, 1), 7] += 400
    loads.values[loads.during(5, 2, 1), 8] += 1
    found = oddflow.run(loads.frame()).incidents
    told = {one.contributors[0].column: one.severity for one in found if one.first_row % 288 == 24}
    assert told == {"port9": "info", "port0_crc_errors": "critical"}


def test_the_larger_of_two_lost_links_ranks_first():
    loads = Loads(6)
    loads.values[:, 1] /= 20
    loads.values[loads.during(3, 2, 1), 1] = loads.values[loads.during(4, 2, 1), 0] = 0
    small, large = loads.incidents()
    assert large.importance > 5 * small.importance


@pytest.mark.parametrize("links", [6, 120])
def test_a_sum_that_no_longer_adds_up_is_a_broken_relation(links):
    loads = Loads(8, links=links)
    loads.values[:, [0, 3]] *= loads.random.lognormal(0, 0.3, (len(loads.values), 2))
    loads.add(
        "uplink", loads.values[:, [0, 3]].sum(axis=1) * loads.random.lognormal(0, 0.005, len(loads.values))
    )
    loads.values[broken := loads.during(6, 12, 2), -1] *= 0.8
    (incident,) = (one for one in loads.incidents() if one.kind == "relation")
    assert incident.first_row in (broken.start, broken.start + 1)
    assert incident.last_row == broken.stop - 1
    assert incident.contributors[0].column in ("uplink", "port0", "port3")
    assert "no longer moves with" in incident.summary


def test_counters_are_read_as_rates_through_a_wrap_and_a_reset():
    loads = Loads(6)
    loads.values[out := loads.during(4, 8, 2), 0] = 0
    loads.values = np.cumsum(loads.values / 50, axis=0).round()
    loads.values[:, 1] %= 2**32
    loads.values[900:, 2] -= loads.values[899, 2]
    result = oddflow.run(loads.frame())
    assert leads([one for one in result.incidents if one.severity != "info"]) == [
        ("port0", "outage", out.start + 1)  # The first repeated reading may be a stale poll.
    ]
    assert any("'port0' and 5 more are counters" in notice for notice in result.notices)


def test_sensitivity_sets_how_readily_it_pages():
    loads = Loads(6)
    loads.values[loads.during(4, 8, 0.5), 0] *= 1.7
    counts = [len(loads.incidents(overrides={"sensitivity": knob})) for knob in (0.05, 1, 4)]
    assert counts[:2] == [0, 1]
    assert counts[2] > 1


def test_a_new_link_warms_up_by_itself_and_is_then_watched():
    loads = Loads(6)
    loads.values[: loads.row(2, 5), 5] = np.nan
    loads.values[flood := loads.during(5, 9, 0.5), 5] *= 4
    assert leads(loads.incidents()) == [("port5", "rise", flood.start)]


def test_a_dead_link_stays_an_incident_past_accept_after():
    loads = Loads(8)
    loads.values[loads.row(4) :, 1] = 0
    (incident,) = loads.incidents()
    assert (incident.first_row, incident.last_row) == (loads.row(4), len(loads.values) - 1)
    assert "accepted" not in incident.details


def test_a_nightly_backup_does_not_excuse_a_smaller_rise_at_noon():
    loads = Loads(14)
    for day in range(14):
        loads.values[loads.during(day, 2, 1), 0] *= 8
    loads.values[noon := loads.during(12, 12, 1), 0] *= 2.5
    assert leads(loads.incidents(after=4)) == [("port0", "rise", noon.start)]


def test_an_hourly_job_does_not_excuse_the_same_rise_at_another_minute():
    loads = Loads(4, 1)
    loads.values[np.arange(len(loads.values)) % 60 < 3, 0] *= 4
    start = loads.row(3, 10) + 30
    loads.values[start : start + 3, 0] *= 4
    assert leads(loads.incidents(after=1)) == [("port0", "rise", start)]


def test_a_job_on_the_last_day_of_the_month_is_learned_from_two_runs():
    times = np.arange("2024-01-01", "2024-06-02", dtype="datetime64[h]").astype("datetime64[us]")
    values = 1e8 * np.random.default_rng(0).lognormal(0, 0.05, len(times))
    days = times.astype("datetime64[D]")
    is_last_day = days.astype("datetime64[M]") != (days + 1).astype("datetime64[M]")
    values[is_last_day & ((times - days) // np.timedelta64(1, "h") // 2 == 1)] *= 5
    found = oddflow.run(pl.DataFrame({"time": times, "load": values})).incidents
    assert [page.start[:10] for page in found if page.severity != "info"] == ["2024-01-31", "2024-02-29"]


def test_a_series_around_zero_pages_for_a_spike_and_not_for_its_noise():
    values = np.random.default_rng(0).normal(size=(3000, 3))
    values[2000, 1] = -40
    pages = [incident for incident in oddflow.run(values).incidents if incident.severity != "info"]
    assert leads(pages) == [("1", "fall", 2000)]


def test_months_of_events_do_not_make_it_deaf():
    loads = Loads(90, 15, links=2)
    starts = [loads.row(day, 1 + 7 * day % 22) for day in range(8, 90, 3)]
    for start in starts:
        loads.values[start : start + 2, 0] *= 2.5
    assert [incident.first_row for incident in loads.incidents(after=8)] == starts


@pytest.mark.parametrize("columns", [slice(None), slice(1)], ids=["all", "one"])
def test_traffic_that_comes_back_at_another_time_of_day_is_no_rise(columns):
    loads = Loads(12)
    loads.values[loads.during(10, 2, 6), columns] = np.nan
    assert [incident.kind for incident in loads.incidents()] == ["silence"]


def test_the_loss_of_a_small_link_ranks_above_a_burst_on_a_large_one():
    loads = Loads(6)
    loads.values[:, 0] /= 50
    loads.values[loads.during(4, 3, 1), 0] = 0
    loads.values[loads.during(5, 3, 0.25), 1] *= 1.5
    loss, burst = loads.incidents()
    assert (loss.kind, burst.kind) == ("outage", "rise")
    assert loss.importance > burst.importance


@pytest.mark.parametrize("links", [4, 8, 16])
def test_the_first_days_swing_in_minute_bins_is_quiet(links):
    assert Loads(2, 1, links=links).incidents(after=0) == []
