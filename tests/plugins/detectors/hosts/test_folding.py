from datetime import timedelta

import attrs
import pytest

import oddflow
from oddflow._core.contract.stateful import restore, snapshot
from oddflow_plugins.trackers.hosts.folding import Folding


def incident(id, first, last, kind, column="bytes", observed=1.0, detectors=("baseline",), **fields):
    start, end = (f"1970-01-01T00:{row:02}:00Z" for row in (first, last))
    contributors = (oddflow.Contributor(column, observed, 100.0, 1),)
    return oddflow.Incident(
        id, start, end, first, last, first, 1.0, detectors, contributors, kind=kind, **fields
    )


def folding(live=True):
    return Folding(oddflow.Setup(bin=timedelta(minutes=1), live=live), ["baseline"])


def outcome(*network_wide, host=None):
    """The last one's severity, beside a host's incident in minutes 20 to 25. None if it is gone."""
    hosts = [incident(10**9, 20, 25, origin="records", **host)] if host else []
    passed = folding().fold([*hosts, *network_wide], None)
    return next((one.severity for one in passed if one.id == network_wide[-1].id), None)


FLOOD, NOISE, SILENCE = {"kind": "flood"}, {"kind": "sweep", "severity": "info"}, {"kind": "silence"}


@pytest.mark.parametrize(
    ("network_wide", "host", "severity"),
    [
        (incident(1, 21, 30, "rise"), FLOOD, None),
        (incident(1, 40, 50, "rise"), FLOOD, "info"),
        (incident(1, 40, 50, "rise", detectors=("baseline", "mine")), FLOOD, "warning"),
        (incident(1, 21, 30, "rise", detectors=("mine",)), NOISE, "warning"),
        (incident(1, 21, 30, "rise", "r1/bytes"), NOISE, "warning"),
        (incident(1, 21, 30, "fall"), NOISE, "warning"),
        (incident(1, 21, 22, "fall"), None, "info"),
        (incident(1, 21, 30, "fall", observed=60.0), None, "info"),
        (incident(1, 21, 30, "outage"), FLOOD, "warning"),
        (incident(1, 21, 30, "outage"), SILENCE, None),
    ],
)
def test_a_network_wide_incident_pages_only_if_it_adds_something(network_wide, host, severity):
    assert outcome(network_wide, host=host) == severity


def test_the_end_of_a_backup_is_no_loss():
    assert outcome(incident(1, 5, 17, "rise"), incident(2, 18, 30, "fall")) == "info"


def test_an_open_rise_gives_way_once_a_host_explains_it_and_adds_no_figures():
    folder, rise = folding(), incident(1, 21, 22, "rise", state="open", details={"traffic.top": 1})
    assert folder.fold([rise], None) == [attrs.evolve(rise, severity="info")]
    flood = incident(10**9, 20, 25, "flood", "victim", detectors=("hosts",), state="open", origin="records")
    assert folder.fold([flood, rise], None) == [
        attrs.evolve(flood, detectors=("hosts", "baseline"), details=rise.details)
    ]


def test_a_host_incident_in_the_state_of_version_1_still_explains_a_rise():
    class Earlier(oddflow.Stateful):
        def get_state(self):
            return {"spans": [(10**9, 20, 25, "flood")], "waiting": [], "announced": set()}

    restore(folder := folding(), *snapshot(Earlier()))
    assert [
        one.id for one in folder.fold([incident(1, 21, 22, "rise"), incident(2, 40, 41, "rise")], None)
    ] == [2]
