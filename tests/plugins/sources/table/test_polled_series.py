"""Long tables whose series have times of their own, and series that come and go."""

from datetime import timedelta

import numpy as np
import pytest

import oddflow
from oddflow_plugins.sources.table import keys
from tests.plugins.sources.table.saved import Listening, Read, widened
from tests.plugins.sources.table.test_live_tables import lines_taken, live
from tests.plugins.sources.table.test_time_order import START, table

ROUNDS = 24
POLLERS = {
    "a second apart": lambda round, at, noise: 300 * round + at,
    "across the boundary": lambda round, at, noise: 300 * round - 2 + at + 3 * noise,
    "evenly spread": lambda round, at, noise: 300 * round + 50 * at,
    "in any order": lambda round, at, noise: 300 * round + 60 * noise,
    "drifting": lambda round, at, noise: 307.3 * round + 0.2 * at + noise,
    "some together": lambda round, at, noise: 300 * round + at // 2,
    "together, mostly": lambda round, at, noise: 300 * round + (round % 9 == 4 and at > 2),
}


def polls(poller, name="eth{}".format):
    """A value tells its round and its series."""
    noise = np.random.default_rng(0).random((ROUNDS, 6))
    rows = [
        (round(START + POLLERS[poller](turn, at, noise[turn, at]), 3), name(at), 100 * turn + at, 7)
        for turn in range(ROUNDS)
        for at in range(6)
    ]
    return sorted(rows)


def assert_lined_up(read, name="eth{}".format):
    assert len(read.columns) == 12
    values = read.values[:, [read.columns.index(f"{name(at)}/in") for at in range(6)]]
    np.testing.assert_array_equal(values, np.add.outer(100 * np.arange(ROUNDS), np.arange(6)))
    steps = np.diff(read.times) / timedelta(seconds=300)
    assert steps.min() >= 0.95 and steps.max() <= 1.06


@pytest.mark.parametrize("poller", POLLERS)
def test_each_round_becomes_a_row(poller):
    rows = polls(poller)
    assert_lined_up(Read(table("time,what,in,out", rows)))
    assert_lined_up(Read(table("time,what,in,out", sorted(rows, key=lambda row: row[1]))))


@pytest.mark.parametrize("poller", ["across the boundary", "evenly spread", "together, mostly"])
def test_a_live_input_gives_the_same_rounds(poller):
    assert_lined_up(Read(live(table("time,what,in,out", polls(poller)))))


def test_a_live_round_is_given_once_it_is_whole():
    assert lines_taken(table("time,link,in,out", polls("a second apart")))[:3] == [8, 13, 19]


def test_a_note_that_never_repeats_holds_up_only_the_first_rows():
    rows = [(START + 300 * at, f"up {at} days", at) for at in range(7)]
    assert lines_taken(table("time,note,a", rows)) == [5, 5, 5, 5, 6, 7, 8]


def test_a_number_with_any_name_may_be_the_key():
    name = "{}0".format
    assert_lined_up(Read(table("time,x,in,out", polls("a second apart", name))), name)


def test_two_columns_may_make_the_key_and_a_status_is_none():
    status = np.random.default_rng(1).choice(["ok", "slow"], 6 * ROUNDS)
    rows = [
        (*row, one)
        for row, one in zip(polls("a second apart", lambda at: f"r{at // 3},e{at % 3}"), status, strict=True)
    ]
    assert_lined_up(Read(table("time,a,b,in,out,c", rows)), lambda at: f"r{at // 3}/e{at % 3}")


def test_a_router_with_one_port_does_not_hide_the_ports_of_another():
    ports = [("r1", "e0"), ("r1", "e1"), ("r2", "\x1b[32me0\x1b[0m")]
    rows = [(START + 300 * turn + at, *port, turn) for turn in range(12) for at, port in enumerate(ports)]
    read = Read(table("time,host,interface,v", rows))
    assert read.columns == ("r1/e0", "r1/e1", "r2/e0") and read.values[-1].tolist() == [11] * 3


def test_missed_polls_are_missing_cells():
    lost = np.random.default_rng(2).random(6 * ROUNDS) < 0.15
    read = Read(
        table(
            "time,what,in,out",
            [row for row, gone in zip(polls("a second apart"), lost, strict=True) if not gone],
        )
    )
    np.testing.assert_array_equal(np.isnan(read.values[:, np.argsort(read.columns)][:, ::2]).ravel(), lost)


def test_series_may_have_different_intervals():
    rows = [(START + 60 * at + 1, "quick", at) for at in range(50)]
    rows += [(START + 300 * at + 17, "slow", at) for at in range(10)]
    read = Read(table("time,what,v", sorted(rows)))
    assert read.values[:, 0].tolist() == list(range(50)) and read.values[::5, 1].tolist() == list(range(10))


@pytest.mark.parametrize("cut", [60, 63])
def test_a_round_may_go_on_in_the_next_input(cut):
    rows, source = polls("drifting"), Listening()
    first = Read(table("time,what,in,out", rows[:cut]), {"more": True}, source)
    second = Read(table("time,what,in,out", rows[cut:]), source=source)
    whole = Read(table("time,what,in,out", rows))
    joined = oddflow.Chunk.concat(
        [widened(chunk, whole.columns) for chunk in (*first.chunks, *second.chunks)]
    )
    np.testing.assert_array_equal(joined.values, whole.values)


@pytest.mark.parametrize(
    "note",
    [
        lambda at: ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"][at % 7],
        lambda at: "backup" if at % 12 == 0 else "ok",
        lambda at: "abc"[at * at // 7 % 3],
        lambda at: "day" if at // 12 % 2 else "night",
        lambda at: at % 5,
        lambda at: [3, 1, 4, 15, 9, 2, 6, 5, 0, 0, 0, 0][at % 12],
    ],
)
def test_a_column_that_cycles_in_one_series_is_no_key(note):
    rows = [(START + 300 * at + 9000 * (at > 50), note(at), 7 * at % 11, 1) for at in range(90)]
    assert Read(table("time,x,a,b", rows)).columns[-2:] == ("a", "b")


def test_irregular_series_need_an_option():
    random = np.random.default_rng(3)
    rows = list(
        zip(
            START + np.cumsum(random.exponential(30, 90)),
            random.choice(["a", "b"], 90),
            range(90),
            strict=True,
        )
    )
    with pytest.raises(
        oddflow.InputError, match=r"'x' may name several series.*source\.keys.*source\.ignore"
    ):
        Read(table("time,x,v", rows))
    with pytest.raises(oddflow.InputError, match=r"no steady interval.*--bin"):
        Read(table("time,x,v", rows), keys=("x",))
    assert Read(table("time,x,v", rows), ignore=("x",)).columns == ("v",)


def test_rounds_at_no_steady_interval_are_not_merged():
    starts = START + np.cumsum(np.random.default_rng(4).uniform(20, 200, 30))
    with pytest.raises(oddflow.InputError, match="may name several series"):
        Read(table("time,x,v", [(start + at / 10, f"e{at}", 1) for start in starts for at in range(9)]))


def test_a_second_router_leaves_the_first_one_s_names_alone():
    rows = [
        (START + 60 * at, host, link, at)
        for at in range(6)
        for host in ("r1", "r2")[: 1 + (at > 2)]
        for link in "ab"
    ]
    header, source = "time,host,link,v", Listening()
    assert Read(table(header, rows[:6]), source=source).columns == ("a", "b")
    for read in (Read(table(header, rows[6:]), source=source), Read(live(table(header, rows)))):
        assert read.columns == ("a", "b", "r2/a", "r2/b") and read.values[-1].tolist() == [5] * 4


def test_a_second_series_joins_a_live_table_of_one():
    rows = [(START + 60 * at, link, at) for at in range(6) for link in "ab"[: 1 + (at > 2)]]
    read = Read(live(table("time,link,v", rows)))
    assert read.columns == ("v", "b/v") and read.values[-1].tolist() == [5, 5]


def test_series_that_have_gone_are_forgotten(monkeypatch):
    monkeypatch.setattr(keys, "_TURNS_REMEMBERED", 2)
    rows = [(START + 60 * at, link, at) for at in range(60) for link in (f"pod{at // 6}", "core")]
    read = Read(live(table("time,link,v", rows)))
    assert len(read.columns) == 11 and max(len(chunk.columns) for chunk in read.chunks) <= 3
    assert np.nansum(read.values, axis=1).tolist() == [2 * at for at in range(60)]


@pytest.mark.parametrize("before", [3, 300])
@pytest.mark.parametrize("bin", [None, timedelta(minutes=7)])
def test_a_header_may_change(before, bin, tmp_path):
    lines = table("time,a,b", [(START + 60 * at, 1, 2) for at in range(before)])
    lines += table("time,c,a", [(START + 60 * at, 3, 1) for at in range(before, before + 20)])
    (tmp_path / "a.csv").write_text("\n".join(lines) + "\n")
    for form in (tmp_path / "a.csv", live(lines), live(["\n".join(lines)])):
        read = Read(form, {"bin": bin}, aggregate="sum")
        totals = dict(zip(read.columns, np.nansum(read.values, axis=0), strict=True))
        assert totals == {"a": before + 20, "b": 2 * before, "c": 60}
        assert read.times == sorted({*read.times})
