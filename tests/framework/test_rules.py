"""Rules in the manifest."""

import json

import attrs
import pytest

import oddflow
from oddflow._core.contract.results import Contributor
from oddflow._input.manifests.loading import load_manifest
from tests.services import alerts, manifest_in, table_lines, write


def incident(changes=None, start="2026-03-02T10:00:00Z", end=None, **fields):
    """About series that have changed from 1,000 by these amounts."""
    changes = {"ams>lon": -900} if changes is None else changes
    contributors = tuple(Contributor(name, 1000 + change, 1000, 1) for name, change in changes.items())
    subjects = tuple({"field": "series", "value": name, "role": "affected"} for name in changes)
    made = oddflow.Incident(7, start, end or start, 7, 8, 7, 4.5, (), contributors, subjects=subjects)
    return attrs.evolve(made, **fields)


def attack(victim, *attackers, kind="flood"):
    roles = [("dst_ip", victim, "victim"), *(("src_ip", one, "attacker") for one in attackers)]
    subjects = tuple(dict(zip(("field", "value", "role"), one, strict=True)) for one in roles)
    return incident({}, subjects=subjects, kind=kind)


def outcome(one, *rules):
    manifest = load_manifest({"rules": {f"r{at}": rule for at, rule in enumerate(rules)}})
    ruled = oddflow.Rule.apply(manifest.rules, one)
    return "muted" if ruled.muted else ruled.severity


@pytest.mark.parametrize(
    ("changes", "rule", "expected"),
    [
        ({"ams>lon": -900}, {"series": ["ams>*"], "only": "rises"}, "muted"),
        ({"ams>lon": +900}, {"series": ["ams>*"], "only": "rises"}, "warning"),
        ({"ams>lon": +900}, {"only": "falls"}, "muted"),
        ({"lon>ams": -900}, {"series": ["ams>*"], "only": "rises"}, "warning"),
        ({"a": -900}, {"min_size": 901}, "muted"),
        ({"a": -900}, {"min_size": 900}, "warning"),
        ({"a": -9, "b": 900}, {"min_size": 100}, "warning"),
        ({"a": -900, "b": -900}, {"series": ["a"], "mute": True}, "warning"),
        ({"a": -900, "b": -900}, {"series": ["a", "b"], "mute": True}, "muted"),
        ({"a": -900, "b": -900}, {"series": ["a"], "severity": "info"}, "warning"),
        ({"a": -900, "b": -900}, {"series": ["b"], "severity": "critical"}, "critical"),
        ({"eth[0]": 1}, {"series": ["eth[0]"], "mute": True}, "muted"),
        ({"eth0": 1}, {"series": ["eth[0]"], "mute": True}, "warning"),
        ({"192.0.2.7/bytes": 1}, {"hosts": ["192.0.2.0/24"], "mute": True}, "muted"),
        ({}, {"series": ["*"], "mute": True}, "warning"),
    ],
)
def test_each_series_is_judged_alone_and_the_worst_decides(changes, rule, expected):
    assert outcome(incident(changes), rule) == expected


@pytest.mark.parametrize(
    ("one", "expected"),
    [
        (attack("192.0.2.7", "203.0.113.1"), "muted"),
        (attack("192.0.2.128/25"), "muted"),
        (attack("192.0.0.0/16"), "warning"),
        (attack("2001:db8::7"), "muted"),
        (attack("::192.0.2.7"), "warning"),
        (attack("203.0.113.1", "192.0.2.7"), "muted"),
        (attack("203.0.113.1", "192.0.2.7", "203.0.113.9"), "warning"),
        (attack("192.0.2.7", kind="scan"), "warning"),
    ],
)
def test_hosts_match_by_prefix_and_one_listed_attacker_hides_no_other(one, expected):
    assert (
        outcome(one, {"hosts": ["192.0.2.0/24", "2001:db8::/32"], "kinds": ["flood"], "mute": True})
        == expected
    )


ONCE = {"start": "2026-03-02 11:00", "end": "2026-03-02T12:00Z", "zone": "Europe/Amsterdam"}
NIGHT = {"start": "23:00", "end": "1:30", "days": ["sat"], "zone": "Europe/Amsterdam"}


@pytest.mark.parametrize(
    ("window", "start", "end", "muted"),
    [
        (ONCE, "03-02T10:00", "03-02T11:59", True),
        (ONCE, "03-02T09:59", "03-02T10:30", False),
        (ONCE, "03-02T10:30", "03-02T12:00", False),
        (NIGHT, "03-07T22:00", "03-08T00:29", True),  # The 7th is a Saturday.
        (NIGHT, "03-08T00:10", "03-08T00:30", False),
        (NIGHT, "03-07T00:10", "03-07T00:10", False),
        (NIGHT, "03-07T22:10", "03-14T22:10", False),
        (NIGHT, "07-04T21:00", "07-04T21:00", True),  # Summer time.
        (NIGHT, "03-07T21:00", "03-07T21:00", False),
        ({"days": ["sat", "sun"]}, "03-07T23:00", "03-08T23:59", True),
        ({"days": ["sat", "sun"]}, "03-07T23:00", "03-09T00:00", False),
        ({"start": "22:00", "end": "24:00"}, "03-03T23:00", "03-03T23:59", True),
    ],
)
def test_a_window_mutes_only_what_begins_and_stays_in_it(window, start, end, muted):
    one = incident(start=f"2026-{start}:00Z", end=f"2026-{end}:00Z")
    assert (outcome(one, window) == "muted") == muted


def test_a_window_limits_an_effect_and_the_last_severity_holds():
    rules = {"severity": "critical"}, {"days": ["mon"], "severity": "info"}
    assert outcome(incident(), *rules) == "info"
    assert outcome(incident(start="2026-03-03T10:00:00Z"), *rules) == "critical"
    assert outcome(incident(start=7), *rules) == "critical"


@pytest.mark.parametrize(
    ("rule", "words"),
    [
        ({"series": ["a"]}, "mute: this rule does nothing"),
        ({"hosts": ["192.0.2.300"], "mute": True}, "hosts: '192.0.2.300'"),
        ({"start": "22:00"}, "end: a window needs"),
        ({"start": "25:00", "end": "26:00"}, "start: write"),
        ({"start": "22:00", "end": "2026-03-01 23:00"}, "end: give a date in both"),
        ({"start": "2026-03-02", "end": "2026-03-01"}, "end: it must be later"),
        ({"start": "2026-03-01", "end": "2026-03-02", "days": ["mon"]}, "days: they are for"),
        ({"days": ["mon"], "zone": "Amsterdam"}, "zone: 'Amsterdam'"),
    ],
)
def test_a_bad_rule_names_its_key(rule, words):
    with pytest.raises(oddflow.ManifestError, match=f"rules.work.{words}"):
        load_manifest({"rules": {"work": rule}})


def test_a_new_rule_keeps_the_state_and_a_muted_incident_is_recorded(cli, tmp_path):
    header, rows = table_lines()
    first = cli(
        "run", write(tmp_path / "1.csv", header, rows[:100]), "-m", manifest_in(tmp_path), "--state", "s"
    )
    manifest = manifest_in(tmp_path, '[rules.work]\nstart = "2024-01-01 01:50"\nend = "2024-01-01 02:15"\n')
    second = cli(
        "run", write(tmp_path / "2.csv", header, rows[100:]), "-m", manifest, "--state", "s", "-o", "out"
    )
    assert (first.exit_code, second.exit_code) == (0, 0)
    found = alerts(tmp_path / "out")
    assert [(one["first_row"], one["details"]["rules"]) for one in found if one["muted"]] == [(115, ["work"])]
    assert len(found) > 1
    record = json.loads((tmp_path / "out/run.json").read_text())
    assert load_manifest(tmp_path / "out" / record["manifest"]).rules == load_manifest(manifest).rules
