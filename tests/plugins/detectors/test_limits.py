"""The departures that `limits` gives, and its place beside the voters."""

import numpy as np
import polars as pl
import pytest

import oddflow
from oddflow._core.contract.stateful import restore, snapshot
from oddflow._input.names import series_named
from oddflow_plugins.detectors.limits import Limits

ROWS = 600


def started(columns, capacity=1e9):
    def series(name):
        about = series_named(name)
        return oddflow.Series(about.device, about.port, about.measure, "", about.unit, capacity)

    limits = Limits()
    limits.start(oddflow.Setup(columns, series=series))
    return limits


def departures(table, step=60, size=ROWS):
    columns, values = tuple(table), np.column_stack(list(table.values())).astype(float)
    chunk = oddflow.Chunk(
        values, columns, (step * np.arange(ROWS)).astype("datetime64[s]"), rows=np.arange(ROWS)
    )
    limits, found = started(columns), []
    for first in range(0, ROWS, size):
        found += limits.detect(chunk[first : first + size]).departures
        saved, limits = snapshot(limits), started(columns)
        restore(limits, *saved)
    return found


def faults(table, step=60):
    """Each as its kind, its first and last abnormal rows, and the row that told of it. In any chunks."""
    found = departures(table, step)
    assert found == departures(table, step, size=37)
    spans = {}
    for each in found:
        told = spans.get(key := (each.column, each.kind, each.first_row), (0, 0, 0, each.row))[3]
        spans[key] = (each.kind, each.first_row, each.last_row if each.state == "back" else None, told)
    return list(spans.values())


def column(usual, *changes):
    values = np.full(ROWS, float(usual))
    for first, end, value in changes:
        values[first:end] = value
    return values


LOAD = np.random.default_rng(0).normal(1, 0.01, ROWS)


@pytest.mark.parametrize(("step", "told"), [(60, 209), (300, 201), (3600, 200)])
def test_a_full_port_is_told_once_it_has_lasted(step, told):
    load = LOAD * column(5e8, (200, 320, 9.7e8), (250, 251, 7e8))
    assert faults({"r1/e0/in": load}, step) == [("saturation", 200, 319, told)]


def test_a_burst_or_a_wrong_capacity_is_no_saturation():
    assert not faults({"r1/e0/in": LOAD * column(5e8, (200, 205, 9.9e8))})
    assert not faults({"r1/e0/in": LOAD * column(5e8, (200, 300, 3e9), (300, 400, 9.9e8))})


def test_counters_are_judged_by_their_rates():
    octets = (60 * LOAD * column(5e8, (200, 320, 9.7e8))).round().cumsum()
    assert faults({"r1/e0/ifHCInOctets": octets}) == [("saturation", 200, 319, 209)]


@pytest.mark.parametrize("form", ["rate", "count", "counter"])
def test_errors_page_when_they_last_and_strays_do_not(form):
    counts = np.random.default_rng(0).poisson(column(0.2, (100, 101, 900), (300, 400, 120)))
    values = {"rate": counts / 60, "count": counts, "counter": 17 + counts.cumsum()}[form]
    assert faults({"r1/e0/ifInErrors": values}) == [("errors", 300, 399, 309)]


def test_errors_that_grow_get_stronger():
    found = departures({"r1/e0/errors": 0.01 * 1.02 ** np.arange(ROWS) * LOAD**5})
    assert (
        1 <= found[0].strength < 2 and found[-1].strength > 4 and {each.state for each in found} == {"open"}
    )


def test_a_port_is_down_from_its_first_row_unless_it_was_never_up():
    assert faults({"r1/e0/state": column(1, (5, 300, 2), (100, 120, np.nan))}) == [("down", 5, 299, 5)]
    assert faults({"r1/e0/state": column(1, (500, ROWS, 7))}) == [("down", 500, None, 500)]
    assert not faults({"r1/e0/state": column(2), "r1/e1/state": column(1, (50, 90, 5))})


def test_a_port_that_is_shut_down_is_no_fault():
    state = column(1, (200, 300, 2))
    assert not departures({"r1/e0/ifOperStatus": state, "r1/e0/ifAdminStatus": state})


def test_drops_close_together_are_flapping():
    state = column(1, *((row, row + 1, 2) for row in (100, 107, 130, 170, 210, 400)))
    assert faults({"r1/e0/state": state}) == [
        ("down", 100, 130, 100),
        ("flapping", 100, 210, 130),
        ("down", 400, 400, 400),
    ]


def test_a_restart_is_told_and_a_wrap_or_a_failed_poll_is_not():
    ticks = 6000.0 * np.arange(ROWS)
    assert faults({"r1/sysUpTime": np.where(ticks < 18e5, ticks + 1e9, ticks - 179e4)}) == [
        ("down", 300, 300, 300)
    ]
    assert not faults({"r1/sysUpTime": (ticks - 1e6) % 2**32 * column(1, (50, 51, 0))})


class Voter(oddflow.Detector):
    def detect(self, chunk):
        return np.zeros(len(chunk))


class Stranger(oddflow.Detector):
    votes = False

    def detect(self, chunk):
        rows = chunk.rows[chunk.values[:, 0] > 5].tolist()
        found = [oddflow.Departure(row, "a", "back", row, row, row, 9.0, 9.0, 1.0, "odd") for row in rows]
        return oddflow.Verdicts(np.zeros(len(chunk)), departures=found)


def test_any_detector_may_have_no_vote():
    table = pl.DataFrame({"a": column(1, (400, 401, 9))})
    alone = oddflow.run(table, {"detectors": {"voter": {"use": Voter}}})
    both = oddflow.run(table, {"detectors": {"voter": {"use": Voter}, "stranger": {"use": Stranger}}})
    assert both.scores.equals(alone.scores)
    assert [(each.kind, each.first_row) for each in both.incidents] == [("odd", 400)]
    with pytest.raises(oddflow.ManifestError, match="no vote"):
        oddflow.run(table, {"detectors": {"voter": {"use": Voter}, "b": {"use": Stranger, "input": "voter"}}})
