"""The store of every series' rows, against the arrays that it was given."""

import gzip
import shutil
import sqlite3
from contextlib import closing
from datetime import timedelta
from pathlib import Path

import numpy as np
import pytest

import oddflow
from oddflow_plugins.sinks.report.history import History, Trace

MONTH = timedelta(days=30)
NAMES = tuple(f"r{at}/'; DROP TABLE tiles;--\0\ud800é" for at in range(40))


def rows_of(names, first, end):
    """Every cell says where it belongs, exactly in float32."""
    rows = np.arange(first, end)
    values = rows[:, None] * 64.0 + [NAMES.index(name) for name in names]
    return Trace(rows * 300.0, values, values - 0.5, values + 0.5)


def add(history, names, first, end):
    history.add(names, rows_of(names, first, end), timed=True)


def assert_holds(history, name, *stretches):
    trace = history.trace(name)
    known = ~np.isnan(trace.value)
    wanted = zip(*(rows_of([name], *stretch) for stretch in stretches), strict=True)
    for got, parts in zip(trace, wanted, strict=True):
        np.testing.assert_array_equal(got[known], np.concatenate(parts).ravel())


def test_any_chunking_and_any_change_of_columns_gives_the_rows_back(tmp_path):
    random, row, spans = np.random.default_rng(0), 0, {name: [] for name in NAMES}
    with closing(History(tmp_path / "history", MONTH, 1e9)) as history:
        names = NAMES[:20]
        for step in range(150):
            if step % 15 == 14:
                names = tuple(NAMES[at] for at in random.permutation(40)[: random.integers(1, 40)])
            count = int(random.choice([1, 1, 7, 40, 1100], p=[0.3, 0.3, 0.2, 0.18, 0.02]))
            add(history, names, row, row + count)
            history.trace(names[0])
            for name in names:
                spans[name].append((row, row + count))
            row += count
        history.commit()
    with closing(History(tmp_path / "history", MONTH, 1e9)) as history:
        assert set(history.names()) == {name for name in NAMES if spans[name]}
        for name in history.names():
            assert_holds(history, name, *spans[name])
        assert history.trace(NAMES[3], 600, 1500).positions.tolist() == [600, 900, 1200, 1500]
        assert history.trace("other") is None and not len(history.trace(NAMES[3], 1e12).value)
    with closing(sqlite3.connect(tmp_path / "history")) as database:
        assert database.execute("SELECT count(*) FROM blocks").fetchone()[0] < 75


def test_old_rows_and_series_go_and_their_places_are_used_again(tmp_path):
    with closing(History(tmp_path / "history", timedelta(days=2), 1e9)) as history:
        add(history, NAMES[:2], 0, 288)
        for day in range(1, 5):
            add(history, NAMES[1:2], 288 * day, 288 * (day + 1))
        assert history.names() == [NAMES[1]] and not history.is_full
        add(history, NAMES[1:3], 1440, 1450)
        assert_holds(history, NAMES[1], (864, 1450))
        assert_holds(history, NAMES[2], (1440, 1450))


def test_the_disk_is_bounded_and_a_lower_bound_gives_room_back(tmp_path):
    for megabytes, first in ((3, 0), (1, 9000)):
        with closing(History(tmp_path / "history", MONTH, megabytes * 1e6)) as history:
            for row in range(first, first + 9000, 300):
                add(history, NAMES, row, row + 300)
                history.commit()
            assert history.is_full and history.trace(NAMES[39]).positions[-1] == 300 * (first + 8999)
        assert 0.8 < (tmp_path / "history").stat().st_size / (megabytes * 1e6) < 1.3


def test_a_kill_keeps_what_was_committed_and_rows_read_again_count_once(tmp_path):
    (tmp_path / "live").mkdir()
    with closing(History(tmp_path / "live" / "history", MONTH, 1e9)) as history:
        add(history, NAMES, 0, 100)
        history.commit()
        add(history, NAMES, 100, 8000)  # More than SQLite's cache, so the file has half a transaction.
        shutil.copytree(tmp_path / "live", tmp_path / "killed")
    assert (tmp_path / "killed" / "history").stat().st_size > 1e6
    with closing(History(tmp_path / "killed" / "history", MONTH, 1e9)) as history:
        assert_holds(history, NAMES[17], (0, 100))
        add(history, NAMES, 50, 400)
        assert_holds(history, NAMES[17], (0, 400))


def test_a_later_format_is_refused(tmp_path):
    with closing(sqlite3.connect(tmp_path / "history")) as database:
        database.execute("PRAGMA user_version = 99")
    with pytest.raises(oddflow.InputError, match="later release"):
        History(tmp_path / "history", MONTH, 1e9)


def test_format_1_opens(tmp_path):
    """It has rows 0 to 4 of the first 18 names. It is never made again."""
    stored = Path(__file__).with_name("history-format-1.sqlite.gz")
    (tmp_path / "history").write_bytes(gzip.decompress(stored.read_bytes()))
    with closing(History(tmp_path / "history", MONTH, 1e9)) as history:
        add(history, NAMES[::-1], 5, 300)
        assert_holds(history, NAMES[17], (0, 300))
