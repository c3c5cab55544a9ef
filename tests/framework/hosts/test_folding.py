from collections import deque
from datetime import timedelta

import attrs
import pytest

import oddflow
from oddflow._core.contract.stateful import restore, snapshot
from oddflow._core.hosts.folding import Folding

MINUTE = 60 * 10**6


def incident(id, first, last, kind, column="bytes", observed=1.0, **fields):
    start, contributors = (
        f"1970-01-01T00:{first % 60:02}:00Z",
        (oddflow.Contributor(column, observed, 100.0, 1),),
    )
    return oddflow.Incident(id, start, start, first, last, first, 1.0, (), contributors, kind=kind, **fields)


def outcome(*network_wide, host=None):
    """The last one's severity, beside a host's incident in minutes 20 to 25. None if it is gone."""
    hosts = [incident(10**9, 20 * MINUTE, 25 * MINUTE, **host)] if host else []
    passed = Folding(timedelta(minutes=1), live=False).apply(None, [*hosts, *network_wide], 0, last=True)
    return next((one.severity for one in passed if one.id == network_wide[-1].id), None)


FLOOD, NOISE, SILENCE = {"kind": "flood"}, {"kind": "sweep", "severity": "info"}, {"kind": "silence"}


@pytest.mark.parametrize(
    ("network_wide", "host", "severity"),
    [
        (incident(1, 21, 30, "rise"), FLOOD, None),
        (incident(1, 40, 50, "rise"), FLOOD, "info"),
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


def test_one_that_was_announced_is_withdrawn_once_a_host_explains_it():
    folding, rise = Folding(timedelta(minutes=1), live=True), incident(1, 21, 22, "rise", state="open")
    assert folding.apply(None, [rise], 0, last=False) == [attrs.evolve(rise, severity="info")]
    flood = incident(10**9, 20 * MINUTE, 25 * MINUTE, "flood", state="open")
    assert [one.state for one in folding.apply(None, [flood, rise], 0, last=False)] == ["open", "withdrawn"]


def test_a_host_incident_in_the_state_of_version_1_still_explains_a_rise():
    class Earlier(Folding):
        state_version = 1

    earlier, folding = Earlier(timedelta(minutes=1), live=True), Folding(timedelta(minutes=1), live=True)
    earlier.spans = deque([(10**9, 20, 25, "flood")], maxlen=2000)
    restore(folding, *snapshot(earlier))
    rises = [incident(1, 21, 22, "rise"), incident(2, 40, 41, "rise")]
    assert [one.id for one in folding.apply(None, rises, 0, last=False)] == [2]
