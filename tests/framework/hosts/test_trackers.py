"""What any tracker can count on: findings, and ids that are unique."""

import numpy as np
import pytest

import oddflow
from oddflow._incidents.trackers import Ids
from tests.plugins.detectors.hosts.scenes import VICTIM, named, run, syn_flood, together, web

FLOODED = together(web(30), syn_flood(600, 400, 2000))


class Late(oddflow.Detector):
    def detect(self, chunk):
        return oddflow.Verdicts(1e3 * (hit := chunk.rows // 5 == 5), alarm=hit, threshold=0.5)


class Weak(oddflow.Detector):
    takes = "records"

    def detect(self, records):
        subject = {"field": "dst_ip", "value": VICTIM, "role": "victim"}
        at = records.frame["bytes"].arg_min()
        yield oddflow.Finding(at, [subject], "A weak sign", kind="flood", details={"x": 1})


class Counts(oddflow.Tracker):
    def track(self, scored):
        return []

    def take_findings(self, findings, records):
        names = tuple({name for name, _ in findings})
        return [oddflow.Incident(7, 0, 0, 0, 0, 0, 1.0, names, (), origin="records")] * 2


@pytest.mark.parametrize("tracker", ["series", "alarm-runs"])
def test_hosts_and_a_detector_of_rows_both_page_under_any_tracker(tracker):
    manifest = {"warmup": 5, "detectors": {"hosts": {}, "late": {"use": Late}}, "incidents": {"use": tracker}}
    found = {one.origin: one for one in run(FLOODED, manifest=manifest, size=500)}
    assert (named(found["records"])["victim"], found["records"].first_row) == (VICTIM, 10)
    assert found["rows"].first_row == 25 and found["rows"].severity != "info"


def test_a_tracker_that_takes_findings_replaces_the_grouping():
    found = run(FLOODED, manifest={"detectors": {"hosts": {}}, "incidents": {"use": Counts}})
    assert [(one.id, one.detectors) for one in found] == [(7, ("hosts",)), (10**10 + 7, ("hosts",))]


def test_each_detector_keeps_its_details_in_a_shared_incident():
    (found,) = run(FLOODED, manifest={"detectors": {"weak": {"use": Weak}, "hosts": {}}})
    assert {"weak.x", "hosts.vector"} <= found.details.keys()


@pytest.mark.parametrize("size", [1, 3, 20])
def test_ids_are_unique_and_the_same_in_any_chunks(size):
    spans = {"a": (2, 12), "b": (2, 5), "c": (8, 9), "d": (15, 16)}
    ids, seen = Ids(), set()
    for end in np.arange(size, 20 + size, size):
        answer = [
            oddflow.Incident(
                *(4, first, last, first, last, first, 1.0, (), ()),
                state="closed" if last < end else "open",
                subjects=({"field": "series", "value": name, "role": ""},),
            )
            for name, (first, last) in sorted(spans.items(), key=lambda pair: pair[1][1])
            if first < end <= last + size
        ]
        seen |= {(one.subjects[0]["value"], one.id) for one in ids.unique(answer)}
    assert seen == {(name, 4 + turn * 10**10) for turn, name in enumerate(spans)}


@pytest.mark.parametrize(
    "trackers", [("series", "alarm-runs"), ("alarm-runs", "series"), ("alarm-runs",) * 2]
)
def test_an_open_host_incident_outlasts_a_restart_and_a_change_of_tracker(trackers, tmp_path):
    for at, (tracker, part) in enumerate(zip(trackers, (FLOODED[:2200], FLOODED[2200:]), strict=True)):
        part.write_parquet(path := tmp_path / f"{at}.parquet")
        manifest = {"bin": "1m", "detectors": {"hosts": {}}, "incidents": {"use": tracker}}
        found = oddflow.run(path, manifest, state=tmp_path / "state", finish=bool(at)).incidents
    assert [(one.id, one.first_row, one.last_row) for one in found] == [(10**9, 10, 16)]
