"""Acknowledging, muting and teaching a running service, and who may."""

import json
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta

import attrs
import numpy as np
import polars as pl
import pytest

import oddflow
from oddflow_plugins.sinks.report import Report, control
from oddflow_plugins.sinks.report.control import Control, RefusedError
from oddflow_plugins.sinks.report.desk import Desk
from tests.plugins.sinks.browsing import CONTROLLED, NAMES, api, ask, port_in
from tests.services import alerts, append, eventually, manifest_in, table_lines, watching, write
from tests.toys import noise

HEAD, LINES = table_lines()
OPEN = 65
"""With the rows up to 66, this incident is open and 40 has closed."""


@contextmanager
def service(folder, settings=CONTROLLED, rows=67):
    log = write(folder / "log.csv", HEAD, LINES[:rows])
    with watching(log, manifest_in(folder), folder / "out", settings, state=folder / "state") as watcher:
        watcher.has_read(rows)
        port = port_in(watcher, "http")
        eventually(lambda: ask(port, f"/api/incidents/{OPEN}", Authorization="Bearer reader")[0] == 200)
        yield port


def told(folder, id=OPEN):
    """What the sinks last heard of it."""
    return [each for each in alerts(folder / "out") if each["id"] == id][-1]


def event(kind="rise", **changes):
    parts = tuple(oddflow.Contributor(name, 100.0 + change, 100.0, 0.5) for name, change in changes.items())
    subjects = tuple({"field": "series", "value": name, "role": "affected"} for name in changes)
    return oddflow.Incident(1, 0, 0, 0, 0, 0, 9.0, (), parts, kind=kind, subjects=subjects)


def test_each_order_reaches_the_sinks_outlasts_a_restart_and_can_be_undone(tmp_path):
    with service(tmp_path) as port:
        assert (told(tmp_path)["state"], told(tmp_path)["muted"]) == ("open", False)
        api(port, "POST", "mutes", series=["b"], duration="1h")
        assert api(port, "POST", f"incidents/{OPEN}/acknowledge", comment=NAMES[0])["acknowledged"]
        assert eventually(lambda: told(tmp_path)["acknowledged"]) and not told(tmp_path)["muted"]
        mute = api(port, "POST", "mutes", series="a", duration="1h")
        assert json.loads((tmp_path / "state" / "control.json").read_text())["mutes"][-1] == mute
        assert eventually(lambda: told(tmp_path)["muted"])
        assert api(port, "POST", "incidents/40/acknowledge")["details"]["acknowledged_at"]
    with service(tmp_path) as port:
        assert [each["acknowledged"] for each in api(port, "GET", "incidents")][:2] == [True, True]
        assert api(port, "DELETE", f"mutes/{mute['id']}") == mute
        api(port, "DELETE", f"incidents/{OPEN}/acknowledge")
        eventually(lambda: not (told(tmp_path)["muted"] or told(tmp_path)["acknowledged"]))
        assert [each["series"] for each in api(port, "GET", "mutes")] == [["b"]]
        api(port, "POST", "mutes", duration="2s")
        eventually(lambda: told(tmp_path)["muted"])
        eventually(lambda: not told(tmp_path)["muted"])
    assert len([each for each in alerts(tmp_path / "out") if each["id"] == 40]) == 1


def test_what_was_expected_no_longer_pages_but_a_larger_event_does(tmp_path):
    larger = [line.replace(",12.0000", ",30.0000") for line in LINES[100:139]]
    with service(tmp_path) as port:
        api(port, "POST", "incidents/40/expected")
        append(tmp_path / "log.csv", LINES[67:100], larger)
        eventually(
            lambda: [
                each for each in alerts(tmp_path / "out") if each["id"] == 115 and each["state"] == "closed"
            ]
        )
        assert [told(tmp_path, id)["muted"] for id in (40, 90, 115)] == [False, True, False]
        (lesson,) = api(port, "GET", "expected")
        assert told(tmp_path, 90)["details"]["expected"] == [lesson["id"]]
        api(port, "DELETE", "incidents/40/expected")
        append(tmp_path / "log.csv", LINES[139:160])
        assert not eventually(lambda: [each for each in alerts(tmp_path / "out") if each["id"] == 140])[-1][
            "muted"
        ]


def test_expected_closes_a_lasting_change_as_the_new_normal(tmp_path):
    values = 1000 + 20 * noise(620)
    values[500:, 0] += 900
    frame = pl.DataFrame(values, ["a", "b", "c"]).with_columns(time=1_700_000_100 + 300 * np.arange(620))
    head, *lines = frame.write_csv().splitlines(keepends=True)
    log = write(tmp_path / "log.csv", head, lines[:520])
    with watching(log, None, tmp_path / "out", CONTROLLED) as watcher:
        watcher.has_read(520)
        port = port_in(watcher, "http")
        (opened,) = eventually(
            lambda: [each for each in api(port, "GET", "incidents") if each["state"] == "open"]
        )
        api(port, "POST", f"incidents/{opened['id']}/expected")
        eventually(lambda: told(tmp_path, opened["id"])["state"] == "closed")
        append(log, lines[520:])
        watcher.has_read(620)
    assert [
        each["id"]
        for each in alerts(tmp_path / "out")
        if each["last_row"] >= 500 and each["severity"] != "info"
    ] == [opened["id"]]


@pytest.mark.parametrize(
    ("later", "muted"),
    [
        (event(a=50), True),
        (event("fall", b=-30), True),
        (event(a=60, b=-10), True),
        (event(a=70), False),
        (event("fall", a=-10), False),
        (event(a=10, c=10), False),
        (event("outage", b=-30), False),
        (event("saturation", a=10), False),
    ],
)
def test_a_lesson_covers_its_own_series_directions_and_sizes(tmp_path, later, muted):
    Control(tmp_path / "control.json", 1.25).expect(event(a=50, b=-30), {})
    assert Control(tmp_path / "control.json", 1.25).applied(later).muted == muted


def test_a_lesson_about_a_host_is_about_the_victim_and_the_kind(tmp_path):
    def attack(victim, attacker, packets, kind="flood"):
        subjects = (
            {"field": "dst_ip", "value": victim, "role": "victim"},
            {"field": "src_ip", "value": attacker, "role": "attacker"},
        )
        return attrs.evolve(event(kind, **{f"{victim}/packets": packets}), subjects=subjects)

    orders = Control(tmp_path / "control.json", 1.25)
    orders.expect(attack("192.0.2.1", "198.51.100.1", 900), {})
    later = [
        ("192.0.2.1", "198.51.100.2", 800),
        ("192.0.2.1", "198.51.100.1", 2000),
        ("192.0.2.2", "198.51.100.1", 9),
        ("192.0.2.1", "198.51.100.1", 9, "scan"),
    ]
    assert [orders.applied(attack(*each)).muted for each in later] == [True, False, False, False]


def test_a_mute_holds_by_the_clock_and_for_rows_of_its_time(tmp_path):
    orders, soon = Control(tmp_path / "control.json", 1), datetime.now(UTC) + timedelta(hours=1)
    orders.mute(
        {"series": ["a"], "start": "2024-01-01 12:00", "end": "2024-01-01 14:00", "zone": "Asia/Tokyo"}
    )
    orders.mute({"series": ["b"], "start": soon.isoformat(), "duration": "1h"})
    orders.mute({"series": ["c"], "end": soon.isoformat(), "only": "falls"})

    def muted(end, **changes):
        return orders.applied(attrs.evolve(event(**changes), start="2024-01-01T00:00:00Z", end=end)).muted

    assert [muted(f"2024-01-01T0{hour}:00:00Z", a=1) for hour in (2, 3, 4, 5)] == [False, True, True, False]
    assert [muted(0, **changes) for changes in ({"b": 1}, {"c": 1}, {"c": -1})] == [False, True, False]


@pytest.mark.parametrize(
    ("body", "fault"),
    [
        ({"series": ["a"]}, "end: a mute has an end"),
        ({"end": "2020-01-01"}, "later than now"),
        ({"start": "22:00", "end": "23:00"}, "start: write a date"),
        ({"duration": "forever"}, "duration: write"),
        ({"start": "9999-12-31", "duration": "9w"}, "duration: "),
        ({"duration": "1h", "serie": ["a"]}, "serie: a mute has no such key"),
        ({"duration": "1h", "series": []}, "series: give a list"),
        ({"duration": "1h", "series": [1]}, "series: give a list"),
        ({"duration": "1h", "hosts": ["router"]}, "hosts: "),
        ({"duration": "1h", "zone": "../x"}, "zone: "),
        ({"duration": "1h", "min_size": "5"}, "min_size: "),
        ({"duration": "1h", "comment": "x" * 501}, "comment: "),
    ],
)
def test_a_bad_mute_is_refused_with_its_key(tmp_path, body, fault):
    with pytest.raises(RefusedError, match=fault):
        Control(tmp_path / "control.json", 1).mute(body)
    assert not (tmp_path / "control.json").exists()


def test_mutes_are_bounded_and_those_that_have_ended_make_room(tmp_path, monkeypatch):
    monkeypatch.setattr(control, "MOST_ENTRIES", 3)
    orders = Control(tmp_path / "control.json", 1)
    orders.mute({"start": "2020-01-01", "duration": "1h"})
    assert [orders.mute({"duration": "1h"})["id"] for _ in range(3)] == [2, 3, 4]
    with pytest.raises(RefusedError, match="limit"):
        orders.mute({"duration": "1h"})


def test_an_order_that_cannot_be_written_is_not_obeyed(tmp_path):
    orders = Control(tmp_path / "control.json", 1)
    (tmp_path / "control.partial").mkdir()
    with pytest.raises(IsADirectoryError):
        orders.mute({"duration": "1h"})
    assert not orders.applied(event(a=1)).muted


def test_format_1_opens_a_new_stream_forgets_only_incidents_and_damage_is_named(tmp_path):
    (path := tmp_path / "control.json").write_text("""{"format": 1, "next_id": 3,
        "acknowledged": [{"id": 1, "created": "2026-01-01T00:00:00Z"}],
        "mutes": [{"id": 1, "series": ["a"], "start": "2026-01-01T00:00:00Z", "end": "2999-01-01T00:00:00Z"}],
        "expected": [{"id": 2, "incident": 1, "summary": "",
            "moves": [{"subject": "b", "measure": "b", "kind": "rise", "change": 5.0}]}]}""")
    orders = Control(path, 1)
    assert orders.applied(event(c=1)).acknowledged and orders.lessons_of(1) == [2]
    orders.forget_incidents()
    assert not orders.applied(event(c=1)).acknowledged and not orders.lessons_of(1)
    assert orders.applied(event(a=9)).muted and orders.applied(event(b=5)).muted
    path.write_text("{")
    with pytest.raises(oddflow.InputError, match=r"control\.json"):
        Control(path, 1)


def test_a_silence_names_the_exporters_that_were_silent(tmp_path):
    rows = [
        {"exporter": "192.0.2.1", "status": "ok", "last heard": "2024-01-02T00:00:10Z"},
        {"exporter": "gone", "status": "silent", "last heard": "2024-01-01T00:00:00Z"},
    ]
    desk, run = Desk(), oddflow.Run(None, (), (), "", [], {}, tables={"Exporters": rows})
    desk.open(Control(tmp_path / "control.json", 1), run, [])
    silence = attrs.evolve(
        event("silence", flows=-9), start="2024-01-02T00:00:00Z", state="open", summary="No data"
    )
    assert desk.review(silence) == silence and desk.revisions() == []
    rows[0]["status"] = "silent"
    (again,) = eventually(desk.revisions)
    assert desk.review(again).summary == "No data; silent exporter: 192.0.2.1"
    rows[0]["status"] = "ok"
    assert desk.review(attrs.evolve(silence, state="closed")).details == {"silent_exporters": ["192.0.2.1"]}


def test_only_json_from_its_own_origin_may_write(tmp_path):
    with service(tmp_path) as port:

        def status(body=b'{"duration": "1h"}', path="/api/mutes", method="POST", **headers):
            headers = {"Content-Type": "application/json"} | {
                k.replace("_", "-"): v for k, v in headers.items()
            }
            return ask(port, path, method, body, **headers)[0]

        assert [status(Origin=each) for each in ("http://example.org", "null", "http://127.0.0.1:1")] == [
            403
        ] * 3
        assert status(Sec_Fetch_Site="same-site") == status(Host="example.org") == 403
        assert status(Content_Type="text/plain") == status(Content_Type="") == 415
        assert [status(body) for body in (b"[]", b"{", b"[" * 9000, b"\xff")] == [400] * 4
        assert status(b"", Content_Length="99999") == 413
        assert (
            status(path="/api/incidents/1/acknowledge") == status(path="/api/mutes/1", method="DELETE") == 404
        )
        assert api(port, "GET", "mutes") == []
        assert status(Origin=f"http://127.0.0.1:{port}") == 200


def test_the_readers_token_does_not_write(tmp_path, monkeypatch, cli):
    for own in (None, "reader"):
        with pytest.raises(oddflow.ManifestError, match="ODDFLOW_REPORT_CONTROL_TOKEN"):
            Report(serve="0.0.0.0:1", control=True, token="reader", control_token=own).start(oddflow.Setup())
    monkeypatch.setenv("ODDFLOW_REPORT_TOKEN", "reader")
    monkeypatch.setenv("ODDFLOW_REPORT_CONTROL_TOKEN", "writer")
    with service(tmp_path) as port:
        assert "is acknowledged" in cli("control", "--url", f"127.0.0.1:{port}", "acknowledge", OPEN).output
        monkeypatch.delenv("ODDFLOW_REPORT_CONTROL_TOKEN")
        refused = cli("control", "--url", f"127.0.0.1:{port}", "acknowledge", OPEN, "--undo")
        assert refused.exit_code == 2 and "control token" in refused.output
        assert ask(port, "/api/mutes", "POST")[0] == 401
    assert not any(b"writer" in path.read_bytes() for path in tmp_path.glob("*/*"))


def test_the_command_line_does_all_that_the_page_does(tmp_path, cli):
    with service(tmp_path) as port:

        def say(*words):
            return cli("control", "--url", f"http://127.0.0.1:{port}/", *words).output

        assert say("mute", "a*", "--for", "2h").startswith("Mute 1: a*, from")
        assert "marked as expected" in say("expected", 40)
        assert all(text in say("list") for text in ("65", "muted", "a*", "Lesson"))
        assert "removed" in say("unmute", 1) and "No longer expected" in say("forget", 2)
        assert "No mutes" in say("list") and "a mute has an end" in say("mute", "a")
    assert "no service answers" in say("list")
    assert "--serve" in cli("watch", tmp_path / "log.csv", "--control").output
