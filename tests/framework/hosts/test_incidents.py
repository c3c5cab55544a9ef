import ipaddress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import oddflow
from oddflow._core.contract.journal import Journal
from oddflow._core.hosts import incidents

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


class TriesAll(incidents._Directory):
    def home(self, finding, hosts):
        return next((one for one in self._open.values() if incidents._belongs(finding, hosts, one)), None)


def closed(findings, batch):
    joiner, told = incidents.HostIncidents(Journal()), []
    starts = 10**6 * np.cumsum([pause for *_, pause in findings])
    for first in range(0, len(findings), batch):
        found = [
            ("hosts", oddflow.Finding(at, subjects, "", kind, score=score))
            for at, (subjects, kind, score, _) in enumerate(findings[first : first + batch])
        ]
        told += joiner.take(starts[first : first + batch], found)
        assert all(one["_until"] >= joiner.clock for one in joiner.open.values())
    return [one for one in told + joiner.finish() if one.state == "closed"]


@given(st.lists(FINDINGS, min_size=10, max_size=40), st.integers(1, 40))
def test_a_finding_joins_the_incident_that_trying_them_all_would_find(findings, batch):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(incidents, "_Directory", TriesAll)
        expected = closed(findings, batch)
    assert closed(findings, batch) == expected


@pytest.mark.parametrize("prefix", PREFIXES[:-1])
def test_a_prefix_holds_its_own_addresses_only(prefix):
    within = [host for host in HOSTS[:-1] if ipaddress.ip_address(host) in ipaddress.ip_network(prefix)]
    assert [one for one in (*HOSTS, *PREFIXES) if incidents._is_within(one, prefix)] == within
