import ipaddress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import oddflow
from oddflow_plugins.trackers.hosts import grouping
from tests.flow_traffic import records

HOSTS = ["10.0.0.0", "10.0.0.255", "10.0.1.0", "::a00:1", "2001:db8::1", "router"]
PREFIXES = ["10.0.0.0/24", "10.0.0.0/8", "2001:db8::/48", "::/0", "Gi0/1"]
SUBJECTS = [{"field": "dst_ip", "value": value, "role": ""} for value in (*HOSTS, *PREFIXES)]
SUBJECTS += [{"field": "dst_port", "value": value, "role": ""} for value in ("22", "80")]
FINDINGS = st.tuples(
    st.lists(st.sampled_from(SUBJECTS), min_size=1, max_size=3),
    st.sampled_from(["flood", "scan"]),
    st.integers(1, 3),
    st.integers(0, 120),
)


class TriesAll(grouping.Grouping):
    def _home(self, finding, main):
        self._named, self._prefixes = {main: set(self.open)}, dict(self.open)
        return super()._home(finding, main)


def grouped(findings, batch, joiner=grouping.Grouping):
    joiner, flows = joiner(oddflow.Setup()), records(np.cumsum([pause for *_, pause in findings]))
    for first in range(0, len(findings), batch):
        found = [
            ("hosts", oddflow.Finding(at, subjects, "", kind, score=score))
            for at, (subjects, kind, score, _) in enumerate(findings[first : first + batch])
        ]
        joiner.take(found, oddflow.Records(flows[first : first + batch]))
        assert all(event.until >= joiner.clock for event in joiner.open.values())
    return joiner.answer(None)


@given(st.lists(FINDINGS, min_size=10, max_size=40), st.integers(1, 40))
def test_a_finding_joins_the_incident_that_trying_them_all_would_find(findings, batch):
    assert grouped(findings, batch) == grouped(findings, len(findings), TriesAll)


def test_a_prefix_takes_in_all_of_its_hosts_that_suffer_the_same():
    first, second, outside, prefix = (SUBJECTS[at : at + 1] for at in (0, 1, 2, len(HOSTS)))
    about = [(first, "flood"), (second, "flood"), (outside, "flood"), (prefix, "flood"), (second, "flood")]
    found = grouped([(subjects, kind, 1, 1) for subjects, kind in [*about, (second, "scan")]], 2)
    assert [(one.kind, [subject["value"] for subject in one.subjects]) for one in found] == [
        ("flood", ["10.0.0.0/24", "10.0.0.0", "10.0.0.255"]),
        ("flood", ["10.0.1.0"]),
        ("scan", ["10.0.0.255"]),
    ]


@pytest.mark.parametrize("prefix", PREFIXES[:-1])
def test_a_prefix_holds_its_own_addresses_only(prefix):
    within = [host for host in HOSTS[:-1] if ipaddress.ip_address(host) in ipaddress.ip_network(prefix)]
    assert [one for one in HOSTS if grouping._is_within(one, prefix)] == within
