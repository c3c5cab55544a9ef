"""What an operator is told of ports: one incident for one cause, with the right severity and words."""

import numpy as np
import polars as pl
import pytest

import oddflow

PORTS = ("xe-0/0/0", "xe-0/0/1", "xe-0/0/2", "xe-0/0/3")


class Network:
    """Devices with four ports of 10 Gb/s each. Times are minutes after an event that comes on day four."""

    def __init__(self, minutes, devices=("edge1", "edge2"), states=True, seed=0):
        random, self.minutes = np.random.default_rng(seed), minutes
        self.clock = np.arange(-3 * 1440 - 600, 720, minutes)
        cycle = 1 + 0.3 * np.sin(2 * np.pi * self.clock / 1440)
        self.columns = {}
        for at, port in enumerate(f"{device}/{port}" for device in devices for port in PORTS):
            for way, level in (("in", 3e9), ("out", 1e9)):
                self[f"{port}/{way}"] = level * (1 + at % 8 / 30) * cycle * random.normal(1, 0.02, len(cycle))
            self[f"{port}/in_errors"] = np.zeros(len(cycle))
            self[f"{port}/ifHighSpeed"] = np.full(len(cycle), 10_000.0)
            for state in ("ifOperStatus", "ifAdminStatus") * states:
                self[f"{port}/{state}"] = np.ones(len(cycle))

    def __getitem__(self, name):
        return self.columns[name]

    def __setitem__(self, name, values):
        self.columns[name] = values

    def during(self, first, end):
        return (self.clock >= first) & (self.clock < end)

    def stop(self, port, first, end, *states):
        for name in ("in", "out", *states):
            self[f"{port}/{name}"][self.during(first, end)] = 2 * (name in states)

    def table(self):
        times = np.datetime64("2024-05-02T10:00", "us") + self.clock.astype("timedelta64[m]")
        return pl.DataFrame({"time": times} | self.columns)

    def pages(self, **settings):
        found = oddflow.run(self.table(), {"extends": "default", **settings}).incidents
        return [each for each in found if each.severity != "info" and self.clock[each.last_row] >= 0]

    def span(self, incident):
        return self.clock[incident.first_row], self.clock[incident.last_row] + self.minutes


@pytest.fixture(params=[2, 5])
def minutes(request):
    return request.param


def told(pages):
    return [(page.severity, page.kind) for page in pages]


def test_a_full_port_outranks_a_rise_and_is_told_in_units(minutes, tmp_path):
    (tmp_path / "ports.csv").write_text("device,port,description\nedge1,xe-0/0/0,transit\n")
    net = Network(minutes)
    net["edge1/xe-0/0/0/in"][net.during(0, 40)] = 9.8e9
    net["edge2/xe-0/0/1/out"][net.during(300, 360)] *= 4
    full, rise = net.pages(inventory=str(tmp_path / "ports.csv"))
    assert told([full, rise]) == [("critical", "saturation"), ("warning", "rise")]
    assert full.summary == "edge1 xe-0/0/0 (transit) in is at 98% of 10 Gb/s for 40 min"
    assert "Gb/s" in rise.summary and full.importance > rise.importance


def test_a_link_that_fails_is_one_incident_with_its_far_end(minutes):
    net = Network(minutes)
    net["edge2/xe-0/0/3/in"], net["edge2/xe-0/0/3/out"] = (
        net[f"edge1/xe-0/0/0/{way}"] * 1.01 for way in ("out", "in")
    )
    net["edge1/xe-0/0/0/in_errors"][net.during(0, 20)] = 3.3
    for port in ("edge1/xe-0/0/0", "edge2/xe-0/0/3"):
        net.stop(port, 0, 120, "ifOperStatus")
    (page,) = net.pages()
    assert told([page]) == [("critical", "down")] and net.span(page) == (0, 120)
    assert "is down for 2 h" in page.summary


def test_a_port_that_is_shut_down_does_not_page_and_ends_its_incident(minutes):
    net = Network(minutes)
    net.stop("edge1/xe-0/0/0", 0, 200, "ifOperStatus", "ifAdminStatus")
    assert not net.pages()
    net.stop("edge2/xe-0/0/1", 100, 720, "ifOperStatus")
    net["edge2/xe-0/0/1/ifAdminStatus"][net.during(160, 720)] = 2
    (page,) = net.pages()
    assert page.kind == "down" and net.span(page)[1] < 200


@pytest.mark.parametrize("states", [False, True])
def test_a_lag_is_one_incident_and_a_later_loss_is_another(minutes, states):
    net = Network(minutes, states=states)
    for way in ("in", "out"):
        for port in PORTS[1:]:
            net[f"edge1/{port}/{way}"] += net[f"edge1/{PORTS[0]}/{way}"] / 3 * net.during(0, 400)
    net.stop("edge1/xe-0/0/0", 0, 400, *["ifOperStatus"] * states)
    (page,) = net.pages()
    assert page.summary.startswith("edge1 xe-0/0/0") and net.span(page) == (0, 400)
    net.stop("edge1/xe-0/0/2", 200, 300, *["ifOperStatus"] * states)
    assert sorted(page.summary[:14] for page in net.pages()) == ["edge1 xe-0/0/0", "edge1 xe-0/0/2"]


def test_a_port_stays_down_unless_the_user_says_how_long():
    net = Network(5)
    net.stop("edge1/xe-0/0/0", -2000, 720, "ifOperStatus")
    assert [net.span(page) for page in net.pages()] == [(-2000, 720)]
    assert [net.span(page) for page in net.pages(accept_after="40h")] == [(-2000, 405)]


def test_a_flapping_port_says_so(minutes):
    net = Network(minutes)
    for first in (0, 20, 30, 70, 110, 120):
        net.stop("edge1/xe-0/0/1", first, first + minutes, "ifOperStatus")
    (page,) = net.pages()
    assert page.kind == "flapping" and "6 drops" in page.summary and net.span(page) == (0, 120 + minutes)


def test_traffic_that_keeps_dropping_is_flapping_too():
    net = Network(1, devices=["edge1"], states=False)
    for first in (0, 12, 24, 70, 110):
        net.stop("edge1/xe-0/0/1", first, first + 2)
    (page,) = net.pages()
    assert page.summary.startswith("edge1 xe-0/0/1 is flapping") and net.span(page)[1] >= 112


@pytest.mark.parametrize("uptime", [False, True])
def test_a_router_that_restarts_is_named(minutes, uptime):
    net = Network(minutes)
    if uptime:
        net["edge2/sysUpTime"] = 6000.0 * np.where(net.clock < 40, net.clock + 1e4, net.clock - 39)
    for name, values in net.columns.items():
        if name.startswith("edge2"):
            values[net.during(0, 40)] = np.nan
            values[net.during(40, 40 + minutes)] *= 0.4 if name.endswith(("/in", "/out")) else 1
    (page,) = net.pages()
    assert page.subjects[0] == {"field": "device", "value": "edge2", "role": "affected"}
    assert page.summary.startswith("edge2 restarted" if uptime else "No data from edge2")


def test_a_port_that_stays_down_after_a_silence_hides_nothing_later():
    net = Network(5)
    net.stop("edge2/xe-0/0/0", 0, 720, "ifOperStatus")
    net.stop("edge2/xe-0/0/2", 300, 360, "ifOperStatus")
    for name, values in net.columns.items():
        if name.startswith("edge2"):
            values[net.during(0, 40) | net.during(600, 660)] = np.nan
    first, port, again = net.pages()
    assert first.summary.startswith("No data from edge2") and "edge2 xe-0/0/0 is down" in first.summary
    assert (port.kind, net.span(port), again.kind, net.span(again)) == (
        "down",
        (300, 360),
        "silence",
        (600, 660),
    )


def test_what_merely_begins_together_stays_apart(minutes):
    net = Network(minutes)
    net.stop("edge1/xe-0/0/0", 0, 60, "ifOperStatus")
    net["edge1/xe-0/0/2/in_errors"][net.during(0, 200)] = 2.5
    net["edge2/xe-0/0/1/out"][net.during(0, 300)] *= 3
    pages = {page.kind: net.span(page) for page in net.pages()}
    assert pages.pop("rise")[1] >= 300 and pages == {"down": (0, 60), "errors": (0, 200)}


def test_many_devices_that_fall_together_are_one_incident():
    net = Network(5, devices=[f"pop{at}" for at in range(12)], states=False)
    for at in range(12):
        net.stop(f"pop{at}/xe-0/0/1", 0, 60)
    assert told(net.pages()) == [("critical", "outage")]


def test_an_incident_ends_with_its_cause_and_what_outlasts_it_is_another():
    net = Network(5)
    net.stop("edge1/xe-0/0/0", 0, 30, "ifOperStatus")
    net["edge1/xe-0/0/1/in"][net.during(0, 600)] *= 1.8
    down, rise = net.pages()
    assert (down.kind, net.span(down), rise.kind) == ("down", (0, 30), "rise")
    assert 30 < net.span(rise)[0] < 600 <= net.span(rise)[1]


def test_stray_errors_do_not_page_and_growing_ones_turn_critical(minutes):
    net = Network(minutes)
    net["edge1/xe-0/0/0/in_errors"] = 17.0 + (net.clock >= 0) + (net.clock >= 10) + 400 * (net.clock >= 300)
    assert not net.pages()
    net["edge2/xe-0/0/0/in_errors"] = 0.0501 * 2 ** (net.clock / 60) * (net.clock >= 0)
    stream = oddflow.Stream(live=True)
    steps = [stream.push(part) for part in net.table().iter_slices(40)]
    heard = [(each.id, each.severity) for step in steps for each in step.incidents if each.kind == "errors"]
    assert [severity for _, severity in dict.fromkeys(heard)] == ["warning", "critical"]


def test_where_keys_come_and_go_one_that_ends_is_not_critical():
    random, rows = np.random.default_rng(0), np.arange(1500)
    steady = {f"old{at}/bytes": random.normal(1e6, 2e4, 1500) for at in range(6)}
    steady["old0/bytes"][1400:] = 0
    brief = {
        f"new{at}/bytes": np.where(
            (rows >= 50 * at) & (rows < 50 * at + 500), random.normal(1e6, 2e4, 1500), np.nan
        )
        for at in range(1, 20)
    }
    for columns, severity in ((steady, "critical"), (steady | brief, "warning")):
        found = oddflow.run(pl.DataFrame(columns)).incidents
        pages = [(each.severity, each.subjects[0]["value"]) for each in found if each.severity != "info"]
        assert pages == [(severity, "old0/bytes")]


def test_chunks_and_restarts_change_nothing():
    net = Network(5)
    net.stop("edge1/xe-0/0/0", 0, 100, "ifOperStatus")
    net.stop("edge2/xe-0/0/0", 0, 300, "ifOperStatus", "ifAdminStatus")
    net["edge1/xe-0/0/1/in"][net.during(0, 500)] = 9.7e9
    stream, found = oddflow.Stream(), []
    for part in net.table().iter_slices(67):
        found += stream.push(part).incidents
        saved, stream = stream.get_state(), oddflow.Stream()
        stream.set_state(saved)
    found += stream.finish().incidents
    whole = oddflow.run(net.table()).incidents
    assert sorted((each.first_row, each.summary) for each in found) == sorted(
        (each.first_row, each.summary) for each in whole
    )
