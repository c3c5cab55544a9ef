"""What the default had learned in format 2 outlives the upgrade. `make.py` among the fixtures tells how."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest

import oddflow

FOLDER = Path(__file__).parents[1] / "fixtures" / "format-2" / "routine"
STOP = 912


def loads(name):
    frame = pl.read_csv(FOLDER / "loads.csv.gz")
    return frame.drop("time") if name == "untimed" else frame


def resumed(name, manifest, folder, end=None, **options):
    """A table with no times is given only its new rows."""
    (folder / "checkpoint-1").write_bytes((FOLDER / f"{name}.checkpoint").read_bytes())
    loads(name)[STOP:end].write_csv(folder / "in.csv")
    overrides = {"nodes.fuser.n": 1} if name == "nodes" else {}
    manifest = FOLDER / f"{name}.toml" if manifest == "resolved" else manifest
    return oddflow.run(folder / "in.csv", manifest, overrides=overrides, state=folder, **options)


def pages(result):
    found = (incident for incident in result.incidents if incident.severity != "info")
    return sorted((page.first_row, page.last_row, page.kind, page.contributors[0].column) for page in found)


@pytest.mark.parametrize("manifest", ["default", "resolved"])
@pytest.mark.parametrize("name", ["table", "nodes"])
def test_the_outage_lasts_a_new_event_pages_at_once_and_the_backup_never_does(name, manifest, tmp_path):
    result = resumed(name, manifest, tmp_path, finish=True)
    assert pages(result) == [(STOP - 4, STOP + 35, "outage", "r1/c"), (STOP + 4, STOP + 7, "rise", "r2/a")]
    [outage] = [incident for incident in result.incidents if incident.kind == "outage"]
    assert (outage.id, outage.severity) == (STOP - 4, "critical")
    assert result.scores["score"].count() == result.scores.height == 240


def test_an_old_incident_closes_as_soon_as_a_new_one_would(tmp_path):
    closed = resumed("table", "default", tmp_path, end=STOP + 56).incidents
    assert [incident.id for incident in closed if incident.kind == "outage"] == [STOP - 4]


def test_so_does_the_outage_in_a_table_with_no_times(tmp_path):
    found = pages(resumed("untimed", "resolved", tmp_path, finish=True))
    assert found[0] == (STOP - 4, STOP + 35, "outage", "r1/c")


def test_a_model_knows_the_backup_and_pages_from_its_first_row():
    result = oddflow.load(FOLDER / "table.model").score(loads("table")[STOP - 8 :])
    assert pages(result) == [(4, 43, "outage", "r1/c"), (12, 15, "rise", "r2/a")]


def test_a_link_that_died_long_ago_does_not_page_again_and_a_series_around_zero_is_heard(tmp_path):
    (tmp_path / "checkpoint-1").write_bytes((FOLDER / "odd.checkpoint").read_bytes())
    values = np.random.default_rng(0).normal(size=(100, 3)) * [0, 1, 2e4] + [0, 0, 1e6]
    values[10:13, 1] += 40
    frame = pl.DataFrame(values, ["dead", "skew", "sound"])
    result = oddflow.run(frame, {"detectors": {"baseline": {}}}, state=tmp_path, finish=True)
    assert pages(result) == [(1510, 1512, "rise", "skew")]


def test_sinks_find_the_queue_where_that_release_had_it():
    from oddflow_plugins.sinks.delivery import queued

    assert (queued.QueuedSink, queued.DeliveryError) == (oddflow.QueuedSink, oddflow.DeliveryError)
