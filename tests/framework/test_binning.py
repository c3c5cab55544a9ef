import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from oddflow._input.binning import binner as binning
from tests.flow_traffic import Front, background, records

YEAR = 365 * 86400


def volumes(**settings):
    return Front(extractors={"volume": {}}, **settings)


def test_a_flow_is_shared_between_its_bins_by_time():
    rows = volumes().push(records([0], 300, bytes=300e6)).finish()
    assert rows.seconds == [0, 60, 120, 180, 240]
    np.testing.assert_allclose(rows["bytes"], 60e6)
    rows = volumes().push(records([50], 80, bytes=800)).finish()
    np.testing.assert_allclose(rows["bytes"], [100, 600, 100])
    np.testing.assert_allclose(rows["flows"], [1 / 8, 6 / 8, 1 / 8])


def test_bins_begin_at_multiples_of_their_width_since_the_epoch():
    rows = volumes(bin="7s").push(records([3, 4.9999, 12])).finish()
    assert (rows.table.times.view(np.int64) % 7_000_000 == 0).all()
    assert np.nansum(rows["flows"]) == 3


@pytest.mark.parametrize(
    ("start", "duration", "lands"), [(70, -5, 60), (70, YEAR, 60), (130 - YEAR, YEAR, 120)]
)
def test_a_flow_of_impossible_duration_is_counted_whole_at_its_likelier_time(start, duration, lands):
    rows = volumes().push(records([10, start], np.array([0, duration]), bytes=[1, 500])).finish()
    assert (rows.seconds[-1], rows["bytes"][-1], rows.count("odd_durations")) == (lands, 500, 1)


def test_silence_is_missing():
    rows = volumes().push(records([0, 200])).finish()
    np.testing.assert_array_equal(rows["packets"], [1, np.nan, np.nan, 1])


def test_a_record_is_late_once_its_bin_is_older_than_the_lateness():
    rows = volumes(lateness="30s").push(records([0, 88, 89, 10, 90, 91, 20], bytes=7)).finish()
    assert rows["flows"].tolist() == [2, 4]
    assert (rows.count("late_records"), rows.count("late_bytes")) == (1, 7)
    assert "--set lateness=" in rows.journal.notices[0]


def test_a_flow_that_began_in_closed_bins_goes_whole_to_its_open_ones():
    flows = records([0, 120, 121, 30], np.array([0, 0, 0, 210]), bytes=[0, 0, 0, 600])
    rows = volumes(lateness="0s").push(flows).finish()
    np.testing.assert_allclose(rows["bytes"], [0, np.nan, 300, 300])
    assert rows.count("shifted_records") == 1


def test_a_small_file_in_any_order_loses_nothing():
    flows = background(3000, 1)
    shuffled = volumes().push(flows.sample(fraction=1, shuffle=True, seed=0), 500).finish()
    np.testing.assert_allclose(shuffled.table.values, volumes().push(flows).finish().table.values)
    assert np.nansum(shuffled["bytes"]) == pytest.approx(flows["bytes"].sum())
    assert not shuffled.journal.counts


def test_a_large_file_closes_bins_as_it_goes(monkeypatch):
    monkeypatch.setattr(binning, "FILE_GRACE_RECORDS", 100)
    rows = volumes().push(records(np.arange(1000) * 6.0), 100)
    # The 900th record is at 89.9 minutes and its neighbour at 89.8; 10 minutes are allowed.
    assert len(rows.seconds) == 79


@pytest.mark.parametrize("stray", [-40 * YEAR, 40 * YEAR, 600])
@pytest.mark.parametrize("place", [0, 1, 50])
def test_one_stray_time_costs_neither_records_nor_many_bins(stray, place):
    starts = np.insert(np.arange(100) * 10.0, place, stray)
    rows = volumes(lateness="0s").push(records(starts), 7).finish()
    assert len(rows.seconds) <= 18
    assert np.nansum(rows["flows"]) + rows.count("late_records") == 101
    assert rows.count("late_records") <= 1


def test_a_datagram_of_stray_times_does_not_make_the_rest_late():
    starts = np.insert(np.arange(100) * 10.0, 50, np.full(30, YEAR))
    rows = volumes(live=True).push(records(starts), 10).idle(1).finish()
    assert rows["flows"].sum() == 130
    assert not rows.journal.counts


def test_time_goes_on_after_a_real_gap():
    starts = np.concatenate([np.arange(10), YEAR + np.arange(300) * 10.0])
    rows = volumes(lateness="0s").push(records(starts), 25)
    assert rows.seconds[:2] == [0, YEAR]
    assert len(rows.seconds) == 50


def test_a_clock_that_stays_ahead_cannot_fill_memory(monkeypatch):
    monkeypatch.setattr(binning, "_MOST_RECORDS_AHEAD", 20)
    starts = np.arange(200) * 10.0 + YEAR * (np.arange(200) % 4 == 3)
    rows = volumes(live=True).push(records(starts), 16).finish()
    assert rows.count("future_records") == 30
    assert np.nansum(rows["flows"]) == 170


def test_idle_time_closes_the_bins_that_have_records_and_no_later_ones():
    rows = volumes(live=True).push(records([0, 70, 80]))
    assert rows.idle(100).seconds == []
    assert rows.idle(15).seconds == [0]
    assert rows.idle(3600).seconds == [0, 60]
    # A collector that writes a file now and then goes on from where it stopped.
    rows.push(records([110, 130])).finish()
    assert rows["flows"].tolist() == [1, 2, 2]
    assert (rows.count("late_records"), rows.count("shifted_records")) == (0, 1)


def test_labels_go_to_the_bins_and_not_to_extractors():
    flows = records([0, 1, 60, 61, 120, 240], label=[0.0, 1.0, 0.0, -1.0, 0.0, None])
    ((_, labels),) = volumes().push(flows).finish().given
    np.testing.assert_array_equal(labels, [1, -1, 0, np.nan, np.nan])
    with pytest.raises(Exception, match="no field 'label'"):
        Front(extractors={"volume": {"key": "label"}}).push(flows)


times = st.one_of(st.integers(0, 2000), st.integers(0, 2000), st.sampled_from([-YEAR, 5000, YEAR]))


@given(
    st.lists(st.tuples(times, st.sampled_from([0, 0, 30, 200, -4, YEAR])), min_size=2, max_size=25),
    st.sampled_from([{}, {"lateness": "0s"}, {"lateness": "5m"}, {"live": True}]),
    st.integers(1, 6),
)
def test_batches_and_restarts_change_nothing_and_every_byte_is_accounted_for(spans, settings, size):
    start, duration = np.array(spans).T
    flows = records(start, duration, label=pl.Series(start % 2, dtype=pl.Float64))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(binning, "FILE_GRACE_RECORDS", 4)
        whole = volumes(**settings).push(flows).finish()
        first = volumes(**settings).push(flows[: len(flows) // 2], size)
        second = volumes(**settings)
        second.front.load(first.front.save())
        second.given = first.given
        second.push(flows[len(flows) // 2 :], size).finish()
    assert second.seconds == whole.seconds
    np.testing.assert_allclose(second.table.values, whole.table.values)
    np.testing.assert_array_equal(*(np.concatenate([one for _, one in run.given]) for run in (second, whole)))
    assert first.journal.counts + second.journal.counts == whole.journal.counts
    assert np.nansum(whole["bytes"]) + whole.count("late_bytes") == pytest.approx(100 * len(flows))
