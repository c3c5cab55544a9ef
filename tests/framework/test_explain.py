import numpy as np
import polars as pl
import pytest

import oddflow
from oddflow._incidents.details import Comparison
from tests.toys import Jump, Lagging, noise

COLUMNS = ("a", "b", "c")
BEFORE = np.array([[10.0, 1000, 5], [12, 1200, 5]] * 10)
UNKNOWN = np.full(3, np.nan)


def evidence(peak, before=BEFORE, expected=UNKNOWN):
    return Comparison(oddflow.Chunk(np.array([peak]), COLUMNS), oddflow.Chunk(before, COLUMNS), expected)


def test_the_recent_median_stands_in_where_no_detector_expected_anything():
    found = evidence([0.0, 0, 0], expected=np.array([np.nan, 900, np.nan]))
    assert found.expected.tolist() == [11, 900, 5]
    assert found.evidence().scale[:2] == pytest.approx([2, 200])


def test_holes_in_the_history_are_passed_over():
    holed = BEFORE.copy()
    holed[2:4], holed[-2:, 0] = np.nan, np.nan
    found = evidence([0.0, 0, 0], holed)
    assert found.expected.tolist() == [11, 1100, 5]
    assert found.evidence().scale[:2] == pytest.approx([2, 200])


def contributors(peak, before=BEFORE, shares=()):
    """Of the one row that alarms, for detectors that give these shares, or none."""

    class Last(oddflow.Detector):
        share: tuple[float, ...] = ()

        def detect(self, chunk):
            alarm = chunk.rows == len(before)
            share = np.outer(alarm, self.share) if self.share else None
            return oddflow.Verdicts(alarm * 1.0, alarm, share=share)

    detectors = {f"d{at}": {"use": Last, "share": share} for at, share in enumerate(shares or [[]])}
    frame = pl.DataFrame(np.vstack([before, peak]), COLUMNS, nan_to_null=True)
    (incident,) = oddflow.run(frame, {"warmup": 0, "detectors": detectors, "fuser": {"n": 1}}).incidents
    return [one.column for one in incident.contributors]


@pytest.mark.parametrize("unit", [1e-15, 1e3, 1e15])
def test_columns_are_ranked_by_their_own_noise_in_any_unit(unit):
    """But for counts of about ten, which are thin evidence."""
    assert contributors(np.array([25.0, 2200, 5]) * unit, BEFORE * unit) == ["a", "b"]


def test_a_still_column_does_not_own_an_incident_by_a_trifle():
    assert contributors([31.0, 1100, 5.0001]) == ["a"]


def test_each_alarming_detector_has_a_say():
    assert contributors([14.0, 1250, 5], shares=[[]]) == ["a"]
    assert sorted(contributors([14.0, 1250, 5], shares=[[0, 300.0, 0], []])) == ["a", "b"]


def test_a_missing_column_is_not_named():
    before = BEFORE.copy()
    before[-8:, 0] = np.nan
    assert "a" not in contributors([np.nan, 1700, 9], before, shares=[[1.0, 1, 1]])


def test_with_no_history_nothing_is_made_up():
    assert contributors([1.0, 2, 3], BEFORE[:0]) == []


def selecting(**tables):
    extractors = {"select": {"exclude": ["*/noisy"]}, "lag": {"use": Lagging, "input": "select"}}
    return {
        "warmup": 50,
        "extractors": extractors,
        "detectors": {"d": {"use": Jump, "input": "lag"}},
    } | tables


@pytest.mark.parametrize("manifest", [selecting(), selecting(nodes={})])
def test_a_column_that_no_detector_reads_is_never_named(manifest):
    values = noise(columns=4)
    values[120, :2] = 1000, 30
    frame = pl.DataFrame(values, ["x/noisy", "x/load", "y/noisy", "y/load"])
    worst = max(oddflow.run(frame, manifest).incidents, key=lambda incident: incident.score)
    assert worst.contributors[0].column == "x/load"
    assert not any("noisy" in one.column for one in worst.contributors)


@pytest.mark.parametrize("hole", [False, True])
def test_a_counter_is_expected_to_keep_its_pace(hole):
    readings = np.cumsum(np.tile([[99.0, 1e6, 0], [101, 1e6 + 20, 0]], (20, 1)), axis=0)
    readings[5, 0] = np.nan if hole else readings[5, 0]
    before = oddflow.Chunk(readings, COLUMNS, rows=np.arange(40))
    peak = oddflow.Chunk(readings[-1:] + np.array([700, 2e6 + 20, 0]), COLUMNS, rows=np.array([41]))
    found = Comparison(peak, before, UNKNOWN)
    assert found.expected.tolist() == [4200, readings[-1, 1] + 2e6 + 20, 0]
