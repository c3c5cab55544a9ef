import json
import runpy
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import oddflow
from oddflow._evaluation.measures import Basis, Outcome, measure, pooled
from oddflow._evaluation.truth import from_labels
from oddflow._evaluation.vus import vus_pr, widest_buffer
from tests.toys import Distance, Jump, noise


def labels(rows, *events):
    marked = np.zeros(rows)
    for first, last in events:
        marked[first : last + 1] = 1
    return marked


def incident(row, known=None, **fields):
    return oddflow.Incident(row if known is None else known, row, row, row, row, row, 1, (), (), **fields)


def measured(marked, incidents, warmup=0):
    incidents = [given if isinstance(given, oddflow.Incident) else incident(given) for given in incidents]
    basis = Basis.of(oddflow.Chunk(noise(len(marked), 1), ("a",)), from_labels(marked), warmup)
    return measure(Outcome(None, marked > 1, incidents, []), basis, 2)


def test_a_repeat_is_false_and_an_opening_on_unscored_rows_is_left_out():
    marked = labels(200, (5, 8), (40, 60), (100, 101), (150, 150))
    marked[180:185] = -1
    got = measured(marked, [6, 37, 50, 80, 105, 153, 186], warmup=10)
    assert (got.incident_events, got.incidents_right, got.incidents) == (3, 2, 5)
    assert (got.incident_recall, got.incident_precision, got.incident_f1) == (2 / 3, 2 / 5, 1 / 2)
    assert pooled([got, measured(labels(50, (5, 6), (20, 20)), [])]).incident_recall == 2 / 5


def test_nab_gives_100_for_the_first_rows_and_0_for_silence():
    marked = labels(1000, (100, 119), (500, 519))
    scores = [measured(marked, rows).nab_score for rows in ([100, 110, 500], [], [100, 500, 900])]
    assert scores == pytest.approx([100, 0, 100 - 100 * 0.11 / 4])


def test_only_incidents_that_page_are_counted():
    changes = ({}, {"severity": "info"}, {"muted": True}, {"severity": "critical"}, {"state": "withdrawn"})
    counted = [measured(labels(20), [incident(5, **fields)]).incidents for fields in changes]
    assert counted == [1, 0, 0, 1, 0]


def test_the_delay_runs_to_the_row_that_made_the_incident_known():
    marked = labels(100, (20, 40), (60, 70))
    assert measured(marked, [incident(20, known=28), incident(58)]).incident_delay_rows == 4


def test_vus_pr_forgives_a_near_miss():
    anomalous, base = labels(400, (100, 104), (300, 304)) > 0, noise(400, 1)[:, 0] / 100
    exact, near, far = (vus_pr(anomalous, base + np.roll(anomalous, by), 30) for by in (0, 5, 50))
    assert exact == pytest.approx(1)
    assert far < 0.15 and 0.4 < near < 0.9
    assert widest_buffer(np.sin(np.arange(2000) * 2 * np.pi / 48)) == 48


@pytest.mark.parametrize("seed", range(8))
def test_the_measures_agree_with_an_independent_implementation(shared_data, seed):
    if not (path := shared_data.parent / "tools" / "measures.py").is_file():
        pytest.skip("the reference measures are not beside the data sets")
    oracle, random = runpy.run_path(str(path)), np.random.default_rng(seed)
    marked = labels(900, *((at, at + random.integers(25)) for at in random.integers(60, 900, 14)))
    score = np.round(marked * random.random(900) + random.random(900), 1 + seed % 3)
    openings = np.flatnonzero(random.random(900) < 0.04)
    got = measured(marked, openings.tolist(), 50)
    counts = got.incidents_right, got.incident_events, got.incidents
    assert counts == oracle["incident_counts"](marked, openings, 50)
    with np.errstate(divide="ignore"):
        nab, _ = oracle["nab_score"]([(np.isin(np.arange(900), openings) * 1.0, marked, 50)], 0.5)
    assert got.nab_score == pytest.approx(nab)
    column = np.sin(np.arange(900) / (2 + 8 * seed)) + score * (seed % 2)
    assert (buffer := widest_buffer(column)) == oracle["tsb_window"](column)
    assert vus_pr(marked > 0, score, buffer) == pytest.approx(oracle["vus_pr"](marked, score, buffer))


@pytest.fixture
def hourly():
    """Ten days. Of six events the first is too small for a limit of 12, and one outlier is no event."""
    values, marked = noise(240), labels(240, *((at, at + 1) for at in range(60, 240, 30)))
    values[marked == 1, 0] = 40
    values[60:62, 0], values[105:107, 1] = 9, 50
    times = np.datetime64("2024-01-01", "us") + np.arange(240) * np.timedelta64(1, "h")
    return pl.DataFrame(values, list("abc")).with_columns(time=times), marked


def test_evaluate_takes_detectors_and_labels_beside_rows_in_any_order(hourly):
    frame, marked = hourly
    order = np.random.default_rng(0).permutation(240)
    found = oddflow.evaluate(
        frame[order],
        [Distance(limit=12), Jump],
        label=marked[order],
        warmup=48,
        false_alarms=2,
        overrides={"incidents.use": "alarm-runs"},
    )
    one = found.measures["Distance"]
    assert (one.incidents, one.incidents_right, one.incident_f1) == (6, 5, 5 / 6)
    assert one.false_incidents_per_day == 1 / 8
    assert (one.detected, one.detected_at_equal_alarms) == (5, 6)
    assert found.table["manifest"].to_list() == ["Distance", "Jump"]
    assert "incident_f1" in found._repr_html_()
    roc, precision = (axes.collections[0].get_offsets()[0].tolist() for axes in found.plot().axes)
    assert (roc, precision) == ([2 / 180, 10 / 12], [10 / 12, 10 / 12])
    with pytest.raises(oddflow.InputError, match="each of the 240 rows, not 3"):
        oddflow.evaluate(frame, label=[0, 1, 0])


def test_tune_aims_at_incidents_under_a_daily_cap(cli, hourly):
    hourly[0].with_columns(label=hourly[1]).write_csv("t.csv")
    toys = Path(__file__).parents[2] / "toys.py"
    Path("m.toml").write_text(
        f'warmup = 48\nincidents.use = "alarm-runs"\n[detectors.d]\nuse = "{toys}:Distance"\nlimit = 1'
    )
    tune = [
        "tune",
        "t.csv",
        "-m",
        "m.toml",
        "--json",
        "--set=incidents.use=alarm-runs",
        "--aim",
        "incident-f1",
        "--search",
        "detectors.d.limit=12,45,60",
    ]
    assert json.loads(cli(*tune).stdout)["values"] == {"detectors.d.limit": 12}
    assert json.loads(cli(*tune, "--max-false-incidents", 0).stdout)["values"] == {"detectors.d.limit": 60}


class Accuser(oddflow.Detector):
    takes = "records"
    host: str

    def detect(self, records):
        for at in records.frame.with_row_index().filter(dst_port=23)["index"]:
            yield oddflow.Finding(at, [{"field": "src_ip", "value": self.host, "role": "attacker"}], "Telnet")


@pytest.mark.parametrize(
    ("host", "right"),
    [("198.51.100.7", 1), ("198.51.100.0/24", 1), ("10.0.0.1", 0), ("203.0.113.0/24", 0), ("nobody", 0)],
)
@pytest.mark.parametrize("truth", ["labels", "events"])
def test_where_the_truth_says_who_an_incident_must_name_them(tmp_path, truth, host, right):
    attack = np.isin(np.arange(180), [121, 122])
    flows = pl.DataFrame(
        {
            "time": np.datetime64("2024-01-01", "us") + np.arange(180) * np.timedelta64(20, "s"),
            "src_ip": np.where(attack, "198.51.100.7", "10.0.0.1"),
            "dst_port": np.where(attack, 23, 443),
            "label": attack * 1,
        }
    ).with_columns(dst_ip=pl.lit("10.0.0.2"), src_port=50000, protocol=6, packets=1, bytes=60)
    (events := tmp_path / "events.csv").write_text("first_row,last_row,hosts\n40,40,192.0.2.1 198.51.100.7")
    manifest = {"warmup": 10, "detectors": {"mine": {"use": Accuser, "host": host}}}
    got = oddflow.evaluate(flows, manifest, events=events if truth == "events" else None).measures["mine"]
    assert (got.incident_f1, got.detected, got.missed, got.false) == (right, right, 1 - right, 1 - right)
    assert got.roc_auc is got.average_precision is got.false_alarm_rate is None
