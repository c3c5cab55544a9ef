"""What the terminal says of incidents."""

import attrs

import oddflow
from oddflow._cli.summary import Announcer, Summary
from oddflow._core.contract.messages import Journal

INCIDENT = oddflow.Incident(1, 1, 1, 1, 1, 1, 1.0, (), (), summary="[red]a\x1b[0m fell", state="open")


def test_the_summary_counts_what_is_still_open_and_ranks_by_severity(capsys, tmp_path):
    summary = Summary()
    for changes in (
        {"id": 1, "severity": "critical"},
        {"id": 2, "state": "closed", "score": 9.0, "summary": "second"},
        {"id": 3, "state": "closed", "importance": 2.0, "summary": "first"},
        {"id": 4, "state": "closed", "severity": "critical", "muted": True, "summary": "last"},
        {"id": 5},
        {"id": 5, "state": "withdrawn"},
    ):
        summary.alert(attrs.evolve(INCIDENT, **changes))
    summary.show(Journal(), tmp_path)
    lines = capsys.readouterr().out.splitlines()
    assert lines[0].endswith("4 incidents (1 critical, 2 warning, 1 muted; 1 still open).")
    assert [line.rpartition("  ")[2] for line in lines[4:8]] == [
        "[red]a\\x1b[0m fell",
        "first",
        "second",
        "last",
    ]


def test_an_incident_is_announced_again_only_if_it_gets_worse_or_ends(capsys):
    announcer = Announcer()
    for changes in ({}, {"last_row": 2}, {"severity": "critical"}, {}, {"state": "closed"}):
        announcer.alert(attrs.evolve(INCIDENT, **changes))
    said = [line.partition(", from")[0] for line in capsys.readouterr().out.splitlines()]
    assert said == [f"Incident 1 {one}" for one in ("open, warning", "open, critical", "closed, warning")]
