"""The report, in a real browser."""

import base64
import json
from contextlib import ExitStack
from datetime import timedelta
from pathlib import Path

import attrs
import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import oddflow
from oddflow._core.contract.results import Contributor, iso_times
from oddflow._core.contract.stateful import restore, snapshot
from oddflow_plugins.sinks.report import Report
from oddflow_plugins.sinks.report.buckets import Buckets
from oddflow_plugins.sinks.report.view import View
from tests.plugins.sinks.browsing import NAMES, chromium, drag, visiting, zooms
from tests.toys import Distance, noise

MANIFEST = {"warmup": 100, "detectors": {"far": {"use": Distance, "limit": 8.0}}}


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def show(browser, tmp_path):
    with ExitStack() as pages:
        url = (tmp_path / "report.html").as_uri()
        yield lambda link="", **options: pages.enter_context(
            visiting(browser, url + link, offline=True, **options)
        )


def times(rows):
    return np.datetime64("2024-01-01", "us") + np.timedelta64(5, "m") * np.asarray(rows)


def opened(folder, state=None, detectors=("far",), **run):
    sink = Report()
    sink.start(oddflow.Setup(bin=timedelta(minutes=5)))
    if state is not None:
        restore(sink, *state)
    sink.open(
        oddflow.Run(folder, ("input",), detectors, "manifest", [], {}, continues=state is not None, **run)
    )
    return sink


def write(sink, first, values, columns=NAMES):
    rows, votes = first + np.arange(len(values)), np.ones((len(values), len(sink.run.detectors)))
    table = oddflow.Chunk(values, tuple(columns), times(rows), rows=rows)
    decision = (
        votes[:, 0],
        votes[:, 0] > 2,
        votes[:, 0] + 1,
        sink.run.detectors,
        votes,
        votes > 2,
        votes + 1,
    )
    band = np.full_like(values, 45), np.full_like(values, 55)
    sink.write(
        oddflow.Results(first, table.times, np.zeros(len(rows), np.int8), *decision, table=table, band=band)
    )


def incident(first, last, name, **fields):
    made = oddflow.Incident(
        first,
        *iso_times(times([first, last])),
        first,
        last,
        first,
        3.0,
        ("far",),
        (Contributor(name, 0, 50, 1),),
    )
    subjects = ({"field": "series", "value": name, "role": "affected"},)
    return attrs.evolve(made, **{"summary": f"{name} fell", "kind": "fall", "subjects": subjects} | fields)


def listed(page):
    return page.locator("#incidents .summary").all_inner_texts()


def test_a_run_shows_its_incidents_with_names_as_text(show, tmp_path):
    values = 50 + noise(2000)
    values[700, 0], values[1500:1504, 1] = 150, 0
    values[900:950] = np.nan
    oddflow.run(pl.DataFrame(values, NAMES).with_columns(time=times(range(2000))), MANIFEST, output=tmp_path)
    page = show()
    page.locator("#incidents a").filter(has_text=NAMES[1]).filter(has_text="2024-01-06 05:00").click()
    page.wait_for_selector("#story :text('20 min from 2024-01-06 05:00 UTC')")
    page.click("#further summary")
    name, observed, expected, change, _ = page.locator("#contributors tbody td").all_inner_texts()[:5]
    assert (name, observed, change) == (NAMES[1], "0", "−100%")
    assert float(expected) == pytest.approx(50, abs=2)
    assert page.evaluate("byId('closeups').charts[0].data.at(-1).filter((value) => value === 0).length") == 4

    whole = zooms(page)
    drag(page, 0.25, 0.5)
    (low, high), *others = zooms(page)
    assert others == [[low, high]] * 3
    assert (high - low) / (whole[0][1] - whole[0][0]) == pytest.approx(0.25, abs=0.01)
    page.click("text=Show all")
    assert zooms(page) == whole


def test_incidents_are_ranked_filtered_searched_and_linked(show, tmp_path):
    sink = opened(tmp_path)
    write(sink, 0, 50 + noise(600))
    filters = {"hosts.tcpdump": NAMES[0], NAMES[1]: [{NAMES[0]: NAMES[1], "n": float("nan")}]}
    for one in (
        incident(500, 510, NAMES[0], importance=1.0, score=9.0),
        incident(400, 410, NAMES[1], importance=2.0, details=filters),
        incident(450, 450, NAMES[2], severity="critical", kind="outage"),
        incident(420, 430, "quiet", severity="critical", muted=True),
        incident(590, 599, "going on", severity="info", state="open"),
        incident(580, 581, "mistake", state="open"),
        incident(580, 581, "mistake", state="withdrawn"),
        *(incident(at, at, f"link {at}", severity="info") for at in range(30)),
    ):
        sink.alert(one)
    sink.close()
    page = show("#incident-400", color_scheme="dark")
    assert listed(page)[:4] == [f"{name} fell" for name in ("going on", *reversed(NAMES))]
    assert listed(page)[-1] == "quiet fell" and page.inner_text("#listed") == "35 in all"
    assert page.inner_text("#state") == "1 critical, 2 warnings"
    assert 15 < int(page.inner_text("#more").split()[0]) < 30
    assert page.inner_text("#story h2") == f"{NAMES[1]} fell" and page.inner_text(".filter code") == NAMES[0]
    assert page.evaluate("byId('closeups').charts[0].data.slice(1, 3).map((edge) => edge[0])") == [55, 45]
    assert page.evaluate("getComputedStyle(document.body).backgroundColor") == "rgb(15, 19, 24)"
    page.click("#theme")
    assert page.evaluate("getComputedStyle(document.body).backgroundColor") == "rgb(244, 245, 247)"

    page.fill("#search", "LINK 29")
    assert listed(page) == ["link 29 fell"] and page.inner_text("#listed") == "1 of 35 match"
    page.fill("#search", "")
    page.click("#chips .warning")
    assert len(listed(page)) == 2
    page.click("#chips .warning")
    page.select_option("#kind", "outage")
    assert listed(page) == [f"{NAMES[2]} fell"]

    page = show("#incident-1234", viewport={"width": 360, "height": 700})
    assert "1234 is not on this page" in page.inner_text("#detail")
    assert (len(listed(page)), page.inner_text("#more")) == (5, "30 more ↓")
    assert page.evaluate("document.documentElement.scrollWidth") == 360


def test_any_series_is_found_and_drawn_and_zoomed_by_touch(show, tmp_path):
    tables = {"BGP": [{"incident": 280, "action": NAMES[1]}, {"incident": 7, "action": "other"}]}
    sink, names = opened(tmp_path, tables=tables), [f"r{at // 10}/xe{at % 10}/in" for at in range(40)]
    write(sink, 0, values := 50 + noise(600, 40), names)
    parts = tuple(Contributor(name, 0, 50, 0.1) for name in names[:10])
    sink.alert(incident(280, 300, names[0], contributors=parts, summary="r0 fell for 10 min"))
    sink.alert(incident(590, 595, names[1], state="open", severity="critical", details={"recovering": True}))
    sink.close()
    page = show("#incident-280", has_touch=True)
    assert page.inner_text("#facts") == "fall · from 2024-01-01 23:20 UTC to 2024-01-02 01:05"
    assert page.inner_text("#actions") == f"BGP: {NAMES[1]}"
    assert page.locator("#incidents h3").first.inner_text() == "Recovering · 1"
    page.click("text=Draw all 10")
    page.wait_for_selector("#closeups > :nth-child(10) canvas")
    for text, count in (
        ("2024-01-02", 1),
        ("2024-01-02 00:30 fell", 1),
        ("2024-01-02 02", 0),
        ("2024-01", 2),
    ):
        page.fill("#search", text)
        assert len(listed(page)) == count

    page.fill("#series-search", "R3 xe7")
    page.click("#series-found button")
    page.wait_for_selector("#series-charts canvas")
    _, high, low, drawn = page.evaluate("byId('series-charts').charts[0].data")
    np.testing.assert_allclose([high, low, drawn], [[55] * 600, [45] * 600, values[:, 37]], rtol=1e-3)

    touches, box = page.context.new_cdp_session(page), page.locator("#series-charts .u-over")
    box.scroll_into_view_if_needed()
    left, top, width, _ = box.bounding_box().values()

    def share_after(*steps):
        for kind, places in zip(
            ("touchStart", "touchMove", "touchMove", "touchEnd"), (*steps, ()), strict=True
        ):
            points = [{"x": left + at * width, "y": top + 30, "id": id} for id, at in enumerate(places)]
            touches.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
        return np.diff(zooms(page)[-1]).item() / (599 * 300)

    assert share_after([0.2], [0.5], [0.7]) == pytest.approx(0.5, abs=0.02)
    assert share_after([0.4, 0.6], [0.3, 0.7], [0.1, 0.9]) == pytest.approx(0.125, abs=0.01)
    page.click("#series .as-text summary")
    page.wait_for_selector("#series .as-text td")
    moment, *figures = page.locator("#series .as-text tbody tr").first.locator("td").all_inner_texts()
    row = (np.datetime64(moment) - times(0)) // np.timedelta64(5, "m")
    assert list(map(float, figures)) == pytest.approx([55, 45, values[row, 37]], abs=0.1)


def test_flows_are_shown_as_rates_apart_with_their_top_hosts(show, tmp_path):
    flows = pl.DataFrame({"time": times(range(30)), "src_ip": "192.0.2.1", "dst_ip": "198.51.100.7"})
    flows = flows.with_columns(dst_port=53, packets=600, bytes=75_000_000)
    oddflow.run(flows, MANIFEST, bin="5m", output=tmp_path)
    page = show()
    assert page.locator("#charts b").all_inner_texts()[1:4] == [
        f"{one} a second" for one in ("Bits", "Packets", "Flows")
    ]
    rates = page.evaluate("byId('charts').charts.slice(1, 4).map((chart) => chart.data[1][3])")
    assert rates == pytest.approx([2e6, 2, 1 / 300])
    page.click("#hosts button:text('Packets')")
    assert page.locator("#hosts td").all_inner_texts()[:3] == ["198.51.100.7", "", "2 packets/s"]


def test_a_cameras_incident_shows_its_picture_and_file(show, tmp_path):
    image = pytest.importorskip("PIL.Image")
    (folder := tmp_path / "cameras" / "north").mkdir(parents=True)
    for at in range(70):
        picture = 128 + 5 * np.random.default_rng(at).normal(size=(64, 64))
        picture[::2] += 100 * (at == 62)
        image.fromarray(picture.astype(np.uint8)).save(folder / f"<b>{at}.png")
    oddflow.run(folder.parent, "cameras", output=tmp_path)
    page = show("#incident-62")
    assert page.inner_text("#story h2") == "Camera north looks unusual in <b>62.png"
    assert page.locator("figcaption").all_inner_texts() == ["north <b>62.png", "north, before <b>61.png"]
    assert page.evaluate("document.querySelector('#pictures img').naturalWidth") == 64


def test_a_million_rows_stay_small_and_keep_their_peaks(show, tmp_path):
    sink, values = opened(tmp_path), 50 + noise(1_000_000)
    values[654_321, 1] = 777
    for first in range(0, len(values), 50_000):
        write(sink, first, values[first : first + 50_000])
        for at in range(first, first + 50_000, 1000):
            sink.alert(incident(at, at + 999, NAMES[1], score=float(values[at : at + 1000].max())))
    sink.close()
    assert (tmp_path / "report.html").stat().st_size < 10e6
    page = show()
    assert page.evaluate("Math.max(...byId('charts').charts[1].data[1])") == pytest.approx(877, abs=5)
    assert page.evaluate("Math.max(...byId('closeups').charts[0].data.at(-1))") == 777
    assert "The 500 strongest of 1,000" in page.inner_text("#listed")


@pytest.mark.parametrize("rows", [1, 300])
def test_a_run_with_nothing_to_show_still_opens(show, tmp_path, rows):
    oddflow.run(np.ones((rows, 1)), MANIFEST | {"detectors": {"far": {"use": Distance}}}, output=tmp_path)
    page = show()
    assert page.inner_text("#incidents") == "None was found."
    assert page.locator("#charts canvas").count() == 2 + (rows > 100)


def test_an_incident_before_any_row_is_shown(show, tmp_path):
    sink = opened(tmp_path, gives="records")
    sink.alert(incident(0, 0, "192.0.2.7", contributors=(), state="open"))
    sink.close()
    assert show().inner_text("#story h2") == "192.0.2.7 fell"


def test_series_and_detectors_come_and_go_by_name(tmp_path):
    sink = opened(tmp_path)
    write(sink, 0, np.tile([1.0, 2.0], (50, 1)), "ab")
    sink.alert(incident(45, 49, "b", state="open"))
    sink = opened(tmp_path, snapshot(sink), ("new", "far"))
    write(sink, 50, np.tile([2.0, 3.0], (50, 1)), "bc")
    sink.alert(incident(45, 60, "b", contributors=(Contributor("c", 3, 0, 1),)))
    traces = sink.closeups.by_id[45]["traces"]
    assert (traces["b"][:, 2].tolist(), traces["c"][:, 2].tolist()) == ([2] * 91, [3] * 29)
    np.testing.assert_array_equal(sink.cells.highest[[0, -1]], [[2, np.nan], [2, 3]])
    first = dict(zip(sink.lines.names, sink.lines.highest[0], strict=True))
    assert first["score far"] == 1 and np.isnan(first["score new"])


def test_state_of_version_1_goes_on(tmp_path):
    """It has 60 rows of a = 1 and b = 2, but for an incident in rows 50 to 52, where b = 0."""
    with np.load(Path(__file__).with_name("report-version-1.npz")) as file:
        state = json.loads(file["tree"].item()), [file[f"arr_{at}"] for at in range(len(file) - 1)]
    sink = opened(tmp_path, state)
    write(sink, 60, np.tile([2.0, 1.0], (40, 1)), "ba")
    lines = dict(zip(sink.lines.names, sink.lines.highest.T.tolist(), strict=True))
    assert lines["traffic "] == [3] * 50 + [1] * 3 + [3] * 47
    assert (lines["score far"], lines["threshold far"]) == ([3] * 60 + [1] * 40, [4] * 60 + [2] * 40)
    assert sink.cells.highest[[0, -1]].tolist() == [[2, 1], [2, 1]]
    assert sink.closeups.by_id[50]["traces"]["b"][:, 2].tolist() == [2] * 36 + [0] * 3 + [2] * 18
    assert [one["severity"] for one in View(sink).whole()["incidents"]] == ["warning"]
    assert "score other" not in opened(tmp_path, state, ("other",)).lines.names


def test_the_heat_map_shows_a_dead_link_for_as_long_as_it_is_dead_and_counters_are_rates(tmp_path):
    values = 1000 + 20 * noise(900)
    values[600:700, 0], values[800:820, 1] = 0, np.nan
    values[:, 2] = values[:, 2].cumsum()
    oddflow.run(pl.DataFrame(values, ["a", "b", "c"]).with_columns(time=times(range(900))), output=tmp_path)
    data = json.loads((tmp_path / "report.html").read_text().split('id="data">')[1].split("</script>")[0])
    heat = data["timeline"]["heat"]

    def unpacked(array):
        return np.frombuffer(base64.b64decode(array["bytes"]), array["packed"])

    evidence, sides = (
        {name: unpacked(row) for name, row in zip(heat["columns"], heat[key], strict=True)}
        for key in ("values", "sides")
    )
    assert (evidence["a"][600:700] > 1).all() and (sides["a"][600:700] == -1).all()
    assert (evidence["a"][703:720] < 1).all()
    assert np.flatnonzero(np.isnan(sides["b"])).tolist() == [*range(800, 820)]
    assert unpacked(data["timeline"]["traffic"][0]["high"])[500] < 4000


def test_a_service_keeps_its_latest_incidents_however_weak(tmp_path):
    sink = opened(tmp_path, live=True)
    for at in range(800):
        sink.alert(incident(at, at, "a", score=1000.0 - at))
    assert [one["id"] for one in View(sink).incidents()] == [*range(500), *range(700, 800)]


@given(sizes=st.lists(st.integers(1, 90), min_size=1, max_size=12))
def test_thinning_keeps_each_runs_extremes(sizes):
    values, buckets = noise(sum(sizes), 2), Buckets()
    for at, part in enumerate(np.split(values, np.cumsum(sizes)[:-1])):
        buckets.add(part, ("a", "b"), most=32 if at % 3 else 16)
    starts = np.arange(0, len(values), buckets.width)
    assert len(starts) <= 32
    np.testing.assert_array_equal(buckets.highest, np.maximum.reduceat(values, starts))
    np.testing.assert_array_equal(buckets.lowest, np.minimum.reduceat(values, starts))
