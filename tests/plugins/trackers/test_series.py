import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import oddflow
from oddflow_plugins.trackers.policy.wording import summary
from oddflow_plugins.trackers.series.silence import Clock
from tests.loads import Loads, leads


class Forgetful(oddflow.Detector):
    """It takes any change for normal within a few rows, and names no column."""

    def fit(self, warmup):
        self.level, self.noise = warmup.values[-1].copy(), np.diff(np.sqrt(warmup.values), axis=0).std(axis=0)

    def score_row(self, row):
        error = np.abs(np.sqrt(row) - np.sqrt(self.level)) / self.noise
        self.level += 0.6 * (row - self.level)
        return error.max()


class Late(Forgetful):
    """Its score peaks two rows after the cause."""

    def start(self, setup):
        self.scores = [0.0, 0.0]

    def score_row(self, row):
        self.scores.append(float(super().score_row(row)))
        return self.scores.pop(0)


def alone(detector, **more):
    return {"detectors": {"mine": {"use": detector}}} | more


def test_a_short_detector_gets_incidents_that_last_and_stand_side_by_side():
    loads = Loads(5)
    out, flood = loads.during(3, 2, 15), loads.during(3, 6, 0.5)
    loads.values[out, 1], loads.values[flood, 4] = 0, loads.values[flood, 4] * 6
    outage, rise = loads.incidents(alone(Forgetful))
    assert leads([outage, rise]) == [("port1", "outage", out.start), ("port4", "rise", flood.start)]
    assert 0 <= outage.last_row - (out.stop - 1) <= 5
    assert (outage.severity, outage.detectors) == ("critical", ("mine",))


def test_alarms_on_noise_are_recorded_and_page_nobody():
    found = oddflow.run(Loads(12).frame(), alone(Forgetful)).incidents
    assert len(found) > 5
    assert {one.severity for one in found} == {"info"}


def test_a_detector_that_peaks_late_still_names_the_right_column():
    loads = Loads(4)
    loads.values[900, 3] *= 4
    (incident,) = loads.incidents(alone(Late))
    first = incident.contributors[0]
    assert (incident.peak_row, first.column, first.observed) == (902, "port3", loads.values[900, 3])


@pytest.mark.parametrize("manifest", [None, alone(Forgetful)], ids=["default", "short detector"])
def test_silence_of_a_series_and_of_all_data(manifest):
    loads = Loads(6)
    one, every = loads.during(3, 1, 4), loads.during(4, 3, 2)
    loads.values[one, 2] = loads.values[every] = np.nan
    series, table = (found for found in loads.incidents(manifest) if found.kind == "silence")
    assert (series.first_row, series.last_row, series.summary) == (
        one.start,
        one.stop - 1,
        "No data from port2 for 4 h",
    )
    assert (table.first_row, table.last_row, table.subjects) == (every.start, every.stop - 1, ())
    assert (table.summary, table.severity) == ("No data from any series for 2 h", "critical")


def test_a_silent_node_is_named():
    loads = Loads(4, links=4)
    loads.names = ["r1/in", "r1/out", "r2/in", "r2/out"]
    loads.values[loads.during(3, 1, 2), 2:] = np.nan
    (incident,) = loads.incidents({"extends": "default", "nodes": {}})
    assert (incident.summary, incident.nodes) == ("No data from node r2 for 2 h", ("r2",))
    assert incident.subjects[0] == {"field": "node", "value": "r2", "role": "affected"}


def test_gaps_that_are_usual_for_a_series_are_no_silence():
    loads = Loads(10)
    loads.values[loads.hours % 6 < 2, 0] = loads.values[loads.during(8, 0, 12), 0] = np.nan
    assert leads(loads.incidents()) == [("port0", "silence", loads.row(8))]


def test_the_clock_learns_how_its_source_delivers():
    clock = Clock()
    assert [clock.overdue(100, 60, 5) for _ in range(5)] == [False, False, False, True, True]
    clock.arrived(complete=True)
    assert not clock.overdue(1000, 60, 5)
    assert clock.overdue(300, 60, 5)


def eventful(late):
    loads = Loads(3, links=4)
    loads.values[400:470, 0], loads.values[600:640, 2], loads.values[700:720] = 0, np.nan, np.nan
    loads.values[[430, 431, 500, 505], 1] *= 5
    loads.values[:late, 3] = np.nan
    loads.values[800:, 3] *= 4
    return loads.frame()


def streamed(manifest, sizes):
    stream, frame, found, done = (
        oddflow.Stream(manifest, live=True),
        eventful(350 * (manifest == "default")),
        [],
        0,
    )
    for size in np.resize(sizes, len(frame)):
        found += stream.push(frame[done : done + size]).incidents if done < len(frame) else []
        done += size
    return [one.to_dict() for one in [*found, *stream.finish().incidents] if one.state == "closed"]


@pytest.mark.parametrize("manifest", ["default", alone(Forgetful)], ids=["default", "short detector"])
@settings(max_examples=3)
@given(sizes=st.lists(st.sampled_from([7, 1, 2, 30, 90]), min_size=2, max_size=4))
def test_chunks_change_no_incident(manifest, sizes):
    def essentials(found):
        keys = "id", "start", "end", "peak_row", "severity", "summary", "subjects", "detectors"
        return sorted([[one[key] for key in keys] for one in found], key=lambda one: one[0])

    whole = streamed(manifest, [10_000])
    assert len(whole) >= 4
    assert essentials(streamed(manifest, sizes)) == essentials(whole)


def test_an_open_incident_keeps_its_id_when_the_tracker_is_changed(tmp_path):
    loads = Loads(3)
    loads.values[600:630, 0] = 0
    frame, runs = loads.frame(), {"extends": "default", "incidents": {"use": "alarm-runs"}}
    oddflow.run(frame[:610], runs, state=tmp_path)
    later = oddflow.run(frame[610:], "default", state=tmp_path, finish=True).incidents
    (incident,) = (one for one in later if one.first_row < 640)
    assert (incident.id, incident.first_row) == (600, 600)
    assert incident.last_row >= 629


def test_silence_can_be_turned_off():
    loads = Loads(3)
    loads.values[600:650, 0] = np.nan
    assert len(loads.incidents()) == 1
    assert loads.incidents(overrides={"incidents.silence": False}) == []


@pytest.mark.parametrize(("last", "named"), [(30, "b fell, d rose"), (2, "b fell, c fell")])
def test_a_summary_names_a_series_that_took_the_load(last, named):
    members = [
        (oddflow.Departure(9, name, "open", 9, 9, 9, 2.0, observed, 10), oddflow.Series())
        for name, observed in zip("abcd", (0, 0, 1, last), strict=True)
    ]
    assert summary(members, None, None) == f"a fell from 10 to 0; {named} and 1 more series changed"
