import io
from datetime import timedelta

import numpy as np
import pytest

import oddflow
from oddflow_plugins.formats import text
from oddflow_plugins.sources.table import Table
from tests.plugins.sources.table.saved import Read, encoded, lines

START = 1_700_000_100


class Trickle(io.BufferedIOBase):
    """Gives one piece for each read, and counts them."""

    def __init__(self, pieces):
        self.pieces, self.taken = [encoded(piece) for piece in pieces], 0

    def readable(self):
        return True

    def read1(self, size=-1):
        self.taken += 1
        return self.pieces[self.taken - 1] if self.taken <= len(self.pieces) else b""


def live(rows, end="\n"):
    return oddflow.Input("feed", stream=Trickle([row + end for row in rows]), live=True)


def lines_taken(rows, end="\n", **request):
    """For each row given, how many lines had been read."""
    input = live(rows, end)
    return [
        input.stream.taken for chunk in Table().read(input, oddflow.Request(**request)) for _ in chunk.values
    ]


@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_each_line_is_handed_over_at_once(end):
    assert lines_taken(lines(), end) == list(range(2, 14))
    assert lines_taken(lines()[1:], end) == list(range(1, 13))
    assert lines_taken(["Link loads", "", *lines(";")], end) == list(range(4, 16))
    assert lines_taken(["time,80,443", f"{START},1,2"], end) == [2]
    Read(live(lines(), end)).assert_clean()


def test_a_long_table_waits_only_for_its_series():
    rows = ["time,link,value", *(f"{START + 60 * at},{key},{at}" for at in range(4) for key in "abc")]
    assert lines_taken(rows) == [5, 7, 10, 13]
    read = Read(live([*rows[:8], f"{START + 120},new,1", *rows[9:]]))
    assert read.columns == ("a", "b", "c", "new")
    np.testing.assert_array_equal(read.values[2], [2, np.nan, 2, 1])


def test_a_bin_closes_with_the_first_line_of_the_next():
    rows = ["time,a", *(f"{START + seconds},{seconds}" for seconds in (0, 200, 100, 300, 400, 600))]
    assert lines_taken(rows, bin=timedelta(minutes=5)) == [5, 7, 8]
    assert Read(live(rows), {"bin": timedelta(minutes=5)}).values[:, 0].tolist() == [100, 350, 600]


@pytest.mark.parametrize("together", [False, True])
@pytest.mark.parametrize(
    ("line", "count"),
    [
        ("2024-03-12T23:10:00,1,x,3", "bad_lines"),
        ("2024-03-12T23:10:00,1", "bad_lines"),
        ('2024-03-12T23:10:00,"1,2,3', "bad_lines"),
        ("yesterday,1,2,3", "bad_lines"),
        ("\x00\x01\x02", "bad_lines"),
        ("2024-03-12T20:00:00,1,2,3", "late_lines"),
        ("2024-03-12T23:00:00,1,2,3", "repeated_rows"),
        ("2042-03-12T23:10:00,1,2,3", "stray_times"),
        (lines()[0], "repeated_headers"),
    ],
)
def test_one_bad_line_is_counted_and_passed_over(line, count, together):
    rows = [*lines()[:6], line, *lines()[6:]]
    read = Read(live(["\n".join(rows)] if together else rows))
    read.assert_clean()
    assert read.counts == {count: 1} and "line 7" in read.said


def test_a_real_leap_in_time_is_kept():
    rows = ["time,a", *(f"{START + 60 * at},{at}" for at in (0, 1, 2, 9000, 9001))]
    assert Read(live(rows)).values[:, 0].tolist() == [0, 1, 2, 9000, 9001]


def test_an_endless_line_is_dropped(monkeypatch):
    monkeypatch.setattr(text, "LONGEST_LINE", 100)
    pieces = [lines()[:6], "9" * 80, "9" * 80, "9" * 80, "9\n", lines()[6:]]
    read = Read(oddflow.Input("feed", stream=Trickle(pieces), live=True))
    read.assert_clean()
    assert "It is skipped" in read.said


def test_lines_may_arrive_in_pieces():
    data = encoded(lines()).replace(b"\n", b"\r\n")
    pieces = [data[at : at + 7] for at in range(0, len(data), 7)]
    Read(oddflow.Input("feed", stream=Trickle(pieces), live=True)).assert_clean()


@pytest.mark.parametrize("rows", [[], lines()[:1]])
def test_a_feed_may_end_before_its_first_row(rows):
    assert lines_taken(rows) == []


def test_a_word_in_the_first_line_does_not_cost_its_column():
    Read(live([lines()[0], "2024-03-12T20:30:00,1,x,3", *lines()[1:]])).assert_clean()


def test_a_line_waits_for_its_empty_cells_only_where_others_fill_them():
    halves = [
        "time,a,b",
        *(f"{START + 60 * at},{cells}" for at in range(3) for cells in (f"{at},", f",{at}")),
    ]
    assert Read(live(halves)).values.tolist() == [[at, at] for at in range(3)]
    assert lines_taken(halves) == [3, 5, 7]
    assert lines_taken([halves[0], *halves[1::2]]) == [3, 3, 4]
