from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pytest

import oddflow
from oddflow_plugins.formats import text
from oddflow_plugins.sources.table import grid, keys, ordering, text_sheet
from tests.plugins.sources.table.saved import NAMES, TIMES, VALUES, Read, encoded, lines

START = 1_700_000_100
LONG = [
    (when.isoformat(), name, value)
    for when, row in zip(TIMES, VALUES.tolist(), strict=True)
    for name, value in zip(NAMES, row, strict=True)
]


def table(header, rows):
    return [header, *(",".join(map(str, row)) for row in rows)]


def counting(order):
    return table("time,a", [(START + 60 * at, at) for at in order])


@pytest.fixture
def small(monkeypatch):
    """Limits so low that a few hundred rows pass them."""
    monkeypatch.setattr(text, "BLOCK_BYTES", 500)
    monkeypatch.setattr(text_sheet, "LOOK_AHEAD_BYTES", 1000)
    monkeypatch.setattr(ordering, "RUN_BYTES", 4000)
    monkeypatch.setattr(ordering, "WINDOW_BYTES", 2000)
    monkeypatch.setattr(grid, "_GRID_CELLS", 10)
    monkeypatch.setattr(keys, "_ROWS_KEPT", 100)


def test_a_file_larger_than_memory_is_sorted(small, tmp_path):
    order = np.random.default_rng(0).permutation([*range(700), *range(0, 700, 7)])
    path = tmp_path / "shuffled.csv"
    path.write_bytes(encoded(counting(order)))
    for read in (Read(path), Read(counting(order))):
        assert read.values[:, 0].tolist() == list(range(700))
        assert read.counts == {"duplicate_rows": 100}


def test_a_long_pipe_is_sorted_within_a_window(small):
    near = [*range(300), *range(340, 299, -1), *range(341, 700)]
    assert Read(counting(near)).values[:, 0].tolist() == list(range(700))
    with pytest.raises(oddflow.InputError, match=r"line 701: .* more than 50 rows late"):
        Read(counting([*range(1, 700), 0]))


@pytest.mark.parametrize(("policy", "value"), [("first", 1), ("last", 4), ("mean", 2), ("sum", 6)])
def test_repeated_times_are_combined_on_request(policy, value):
    rows = [(START, 1, 0), (START + 60, 9, 0), (START, 1, 1), (START, 4, 0)]
    read = Read(table("time,a,label", rows), repeated=policy)
    assert read.values[:, 0].tolist() == [value, 9]
    assert read.labels[0] == (policy in ("mean", "sum"))


@pytest.mark.parametrize("order", ["by time", "by key", "shuffled"])
def test_a_long_table_equals_the_wide_one(order):
    rows = sorted(LONG, key=lambda row: NAMES.index(row[1])) if order == "by key" else LONG
    if order == "shuffled":
        rows = [*LONG[:3], *(LONG[at] for at in np.random.default_rng(0).permutation(len(LONG)))]
    Read(table("time,what,value", rows)).assert_clean()
    Read(table("site,value,what,time", [("Bern", *row[::-1]) for row in rows])).assert_clean()


def test_series_listed_one_after_another_are_found(small, tmp_path, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", 8000)
    monkeypatch.setattr(grid, "_GRID_CELLS", 500)
    path = tmp_path / "melted.csv"
    path.write_bytes(encoded(table("time,what,v", [(START + at, k, at) for k in "ab" for at in range(1100)])))
    read = Read(path)
    assert read.columns == ("a", "b")
    np.testing.assert_array_equal(read.values, np.repeat(np.arange(1100), 2).reshape(-1, 2))


def test_keys_name_the_columns():
    rows = [(START + 60 * at, host, at, 10 * at) for at in range(3) for host in ("r1", "NA")][:-1]
    for request in (None, {"key": "host"}):
        read = Read(table("time,host,in,out", rows), request)
        assert read.columns == ("r1/in", "r1/out", "NA/in", "NA/out")
        np.testing.assert_array_equal(read.values[-1], [2, 20, np.nan, np.nan])
    assert Read(table("time,host,in", [row[:3] for row in rows]), {"key": "host"}).columns == (
        "r1/in",
        "NA/in",
    )
    pairs = [(START + at, metric, host, 1) for at in range(3) for host in "xy" for metric in "ab"]
    assert Read(table("time,metric,host,v", pairs), {"key": "host"}).columns == ("x/a", "x/b", "y/a", "y/b")
    ports = [(START + at, port, at) for at in range(4) for port in (80, 443)]
    assert Read(table("time,port,bytes", ports)).columns == ("80", "443")


def test_a_repeated_row_with_a_note_does_not_make_a_long_table():
    noted = [f"{line},ok" for line in lines()]
    with pytest.raises(oddflow.InputError, match="have the same time"):
        Read([*noted, lines()[1] + "1,again"])


@pytest.mark.parametrize("how", ["mean", "sum"])
def test_bins_equal_pandas(how, small, tmp_path, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", 2000)
    random = np.random.default_rng(1)
    frame = pd.DataFrame(
        {
            "time": pd.to_datetime(START + np.cumsum(random.integers(1, 40, 400)), unit="s"),
            "link": random.choice(["a", "b"], 400),
            "value": np.where(random.random(400) < 0.1, np.nan, random.random(400)),
        }
    )
    frame.to_csv(tmp_path / "polled.csv", index=False)
    read = Read(tmp_path / "polled.csv", {"bin": timedelta(minutes=5)}, aggregate=how)
    groups = frame.groupby([frame["time"].dt.floor("5min"), "link"])["value"]
    expected = (groups.mean() if how == "mean" else groups.sum(min_count=1)).unstack()
    np.testing.assert_allclose(read.values, expected[list(read.columns)])
    assert read.times == expected.index.tolist()


def test_a_bin_is_an_anomaly_if_any_of_its_rows_is():
    rows = [(START + 150 * at, at, label) for at, label in enumerate([0, 1, 0, 0, -1, 0, 1, -1])]
    assert Read(table("time,a,label", rows), {"bin": timedelta(minutes=5)}).labels.tolist() == [1, 0, -1, 1]


@pytest.mark.parametrize("minutes", [5, 30, 45, 60])
@pytest.mark.parametrize("form", ["wide", "reversed", "long"])
def test_local_times_cross_a_change_of_the_clock(minutes, form, small, tmp_path):
    instants = [datetime(2024, 10, 26, 21) + timedelta(minutes=minutes * at) for at in range(420 // minutes)]
    local = [f"{one.replace(tzinfo=UTC).astimezone(ZoneInfo('Europe/Berlin')):%F %T}" for one in instants]
    rows = [(when, key, at) for at, when in enumerate(local) for key in ("ab" if form == "long" else "a")]
    path = tmp_path / "local.csv"
    path.write_bytes(encoded(table("time,key,value", rows[::-1] if form == "reversed" else rows)))
    read = Read(path, timezone="Europe/Berlin")
    assert read.times == instants and read.values[:, 0].tolist() == list(range(len(instants)))
    if minutes != 45:
        unzoned = Read(path)
        assert unzoned.times == [instant + timedelta(hours=2) for instant in instants]
        assert unzoned.values.tolist() == read.values.tolist() and "source.timezone" in unzoned.said


def test_a_skipped_local_time_is_refused():
    with pytest.raises(oddflow.InputError, match=r"line 3, .* does not exist in Europe/Berlin"):
        Read("time,a\n2024-03-31 01:30,1\n2024-03-31 02:30,2\n", timezone="Europe/Berlin")


@pytest.mark.parametrize(
    ("cell", "options", "time"),
    [
        ("01/02/2024", {"date_order": "dmy"}, datetime(2024, 2, 1)),
        ("01/02/2024", {"date_order": "mdy"}, datetime(2024, 1, 2)),
        ("01/02/03", {"date_order": "ymd"}, datetime(2001, 2, 3)),
        ("45352.5", {"time_unit": "days"}, datetime(2024, 3, 1, 12)),
        ("1500", {"time_unit": "ms"}, datetime(1970, 1, 1, 0, 0, 1, 500_000)),
        ("2024-061 0130", {"time_format": "%Y-%j %H%M"}, datetime(2024, 3, 1, 1, 30)),
    ],
)
def test_options_settle_a_time(cell, options, time):
    assert Read(f"time,a\n{cell},1\n", **options).times == [time]


def test_days_that_follow_each_other_settle_the_order_with_a_notice():
    read = Read("time,a\n01/03/2024 00:00,1\n01/03/2024 12:00,2\n02/03/2024 00:00,3\n")
    assert read.times[-1] == datetime(2024, 3, 2) and "day first" in read.said


def test_times_that_start_like_iso_do_not_let_an_ambiguous_date_in():
    with pytest.raises(oddflow.InputError, match="line 14, column 'time'"):
        Read([*lines(), "04/05/2024 00:00,1,2,3"])


def test_a_frame_in_a_zone_gives_utc():
    zoned = pl.Series("at", TIMES).dt.replace_time_zone("UTC").dt.convert_time_zone("Asia/Tokyo")
    Read(
        pl.DataFrame(VALUES, NAMES, orient="row").with_columns(zoned), timezone="Europe/Berlin"
    ).assert_clean()


def test_rows_that_fill_each_other_s_empty_cells_become_one():
    rows = [(START + 60 * at, *cells) for at in range(4) for cells in ((at, "", 5), ("", 2 * at, 5))]
    for options in ({}, {"repeated": "last"}):
        read = Read(table("time,a,b,c", rows), **options)
        assert read.values.tolist() == [[at, 2 * at, 5] for at in range(4)] and not read.counts
    with pytest.raises(oddflow.InputError, match=r"have the same time(?!.*timezone)"):
        Read(table("time,a,b,c", [*rows, (START, "", 0, 6)]))


def test_more_keys_than_the_survey_keeps_rows_are_found(small, monkeypatch, tmp_path):
    monkeypatch.setattr(text, "BLOCK_BYTES", 2000)
    path = tmp_path / "many.csv"
    for count, rounds in ((49, 4), (150, 2)):
        rows = [(START + 300 * at, f"k{key}", key % 7) for at in range(rounds) for key in range(count)]
        path.write_bytes(encoded(table("time,what,v", rows)))
        read = Read(path)
        assert read.values.shape == (rounds, count) and "times of their own" not in read.said
    monkeypatch.setattr(keys, "MOST_COLUMNS", 100)
    with pytest.raises(oddflow.InputError, match="more than 100 series"):
        Read(path)
