import gzip
from datetime import UTC, timedelta, timezone

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import oddflow
from oddflow_plugins.formats import text
from tests.plugins.sources.table.saved import NAMES, TIMES, VALUES, Read, encoded, lines

CLEAN = lines()
TEXT = "\n".join(CLEAN) + "\n"
HEAD, *ROWS = CLEAN


def german(number):
    return f"{number:,}".translate(str.maketrans(",.", ".,"))


def spelled(form):
    return lines(";", time=lambda when: when.strftime(form), number=lambda x: f"{x:.2f}")


def epoch(scale):
    return lines(time=lambda when: str(int(when.replace(tzinfo=UTC).timestamp()) * scale))


FORMS = {
    "clean": CLEAN,
    "gzip": gzip.compress(TEXT.encode()),
    **{name: TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "decomposed accent": TEXT.replace("ü", "u\u0308"),
    "colour codes": TEXT.replace(",b,", ",\x1b[1mb\x1b[0m,"),
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "cr cr lf": TEXT.replace("\n", "\r\r\n"),
    "no last line end": TEXT[:-1],
    **{f"separator {one!r}": lines(one) for one in ("\t", ";", "|", " ", "   ", ", ", " , ")},
    "spaces, also in the time": lines("  ", time=str),
    "spaces and quotes": lines(" ", time=lambda when: f'"{when}"'),
    "spaces, date and time named": ["# date time Zürich b c", *lines(" ", time=str)[1:]],
    "all quoted": ['"' + line.replace(",", '","') + '"' for line in CLEAN],
    "decimal comma": lines(";", number=lambda x: repr(x).replace(".", ",")),
    "decimal comma and spaces": lines(" ", number=lambda x: repr(x).replace(".", ",")),
    "decimal comma in quotes": lines(number=lambda x: f'"{german(x)}"'),
    "thousands points": lines(";", number=german),
    "thousands commas": lines(number=lambda x: f'"{x:,}"'),
    "thousands commas and tabs": lines("\t", number=lambda x: f"{x:,}"),
    "thousands spaces": lines(";", number=lambda x: german(x).replace(".", "\u00a0")),
    "thousands apostrophes": lines(";", number=lambda x: f"{x:,}".replace(",", "'")),
    "typographic minus": TEXT.replace(",-", ",−"),
    "negatives in brackets": lines(number=lambda x: f"({-x})" if x < 0 else repr(x)),
    "one unit": lines(number=lambda x: f"{x} Mbps"),
    "title": ["Link loads, March", "", *CLEAN],
    "padded title": ["Link loads,,,", "Exported,2024-04-01,,", ",,,", *CLEAN],
    "excel's separator line": ["sep=;", *lines(";")],
    "groups and units": [",In,In,Out", HEAD, "UTC,bit/s,bit/s,(bytes)", *ROWS],
    "empty rows": [*CLEAN[:3], "", "  ", ",,,", *CLEAN[3:], ",,,", ""],
    "comments": ["# made by a poller", *CLEAN[:4], "# restarted", *CLEAN[4:]],
    "psql": [lines(" | ")[0], "-----+---+---+---", *lines(" | ")[1:], "(12 rows)"],
    "mysql": ["+---+---+", *(f"| {line} |" for line in lines(" | ")), "+---+---+"],
    "totals": [*CLEAN, "Total,1,2,3"],
    "two files joined": [*CLEAN[:6], "\ufeff" + HEAD, *CLEAN[6:]],
    "trailing separator": [f"{line}," for line in CLEAN],
    "trailing separator in rows only": [HEAD, *(f"{row}," for row in ROWS)],
    "pandas index": [f",{HEAD}", *(f"{2 * at},{row}" for at, row in enumerate(ROWS))],
    "R's row names": [HEAD, *(f"{at + 1},{row}" for at, row in enumerate(ROWS))],
    "unnamed time": [HEAD.removeprefix("time"), *ROWS],
    "unnamed epoch": [HEAD.removeprefix("time"), *epoch(1)[1:]],
    "text column": [f"{HEAD},site", *(f'{row},"Bern; Bahnhof, 1"' for row in ROWS)],
    "addresses": [f"{HEAD},router", *(f"{row},192.168.100.200" for row in ROWS)],
    "note over two lines": [f"{HEAD},note", *(f'{row},"one\ntwo"' for row in ROWS)],
    "stray quote": [f"{HEAD},note", *(f'{row},19" rack' for row in ROWS)],
    "text like zlib": [f"note,{HEAD}", *(f"x^2,{row}" for row in ROWS)],
    "date and time apart": ["date," + HEAD, *(row.replace("T", ",") for row in ROWS)],
    **{f"epoch times {scale}": epoch(scale) for scale in (1, 10**3, 10**6, 10**9)},
    "offsets": lines(
        time=lambda when: (
            when.replace(tzinfo=UTC).astimezone(timezone(timedelta(hours=when.hour % 3 - 5.5))).isoformat()
        )
    ),
    **{
        form: spelled(form)
        for form in (
            "%d/%m/%Y %H:%M",
            "%m/%d/%Y %I:%M:%S %p",
            "%d.%m.%Y %H:%M",
            "%d.%m.%y %H:%M",
            "%Y/%m/%d %H:%M",
            "%d-%b-%Y %H:%M:%S",
            "%B %d, %Y %H:%M",
            "%a, %d %b %Y %H:%M:%S GMT",
            "%a %b %d %H:%M:%S UTC %Y",
            "%Y%m%d%H%M",
            "%Y%m%dT%H%M%SZ",
        )
    },
    "reversed": [HEAD, *ROWS[::-1]],
    "shuffled with copies": [HEAD, *ROWS[5:], *ROWS[:7]],
}


@pytest.mark.parametrize("form", FORMS)
def test_a_saved_form_reads_like_the_clean_file(form, tmp_path, monkeypatch):
    Read(FORMS[form]).assert_clean()
    path = tmp_path / "a [1]*.csv"
    path.write_bytes(encoded(FORMS[form]))
    monkeypatch.setattr(text, "BLOCK_BYTES", 301)
    Read(path).assert_clean()


REFUSED = {
    "it is empty": "\n\n",
    "no rows of numbers": [HEAD],
    "binary data": bytes(range(256)) * 9,
    "it is JSON": '{"time": 1}\n',
    "HTML": "<!DOCTYPE html>\n<p>1,2\n",
    "not valid utf-16": TEXT.encode("utf-16")[:-1],
    "line 14: it has 2 fields, not 4.*cut short": TEXT + "2024-03-13T03:00:00,12",
    "line 4: it has 3 fields": [*CLEAN[:3], ROWS[2].rpartition(",")[0], *CLEAN[4:]],
    "line 4: it has 5 fields": [*CLEAN[:3], ROWS[2] + ",1", *CLEAN[4:]],
    "line 9: it has 3 fields": ["a,b,c,d", *['1,2,"x,y",3'] * 7, '1,2,"x,y"'],
    "line 4: a quote is never closed": [*CLEAN[:3], '"' + ROWS[2], *CLEAN[4:]],
    "line 1 looks like the header but has 2 fields": "time,a\n2024-01-01,1,5\n2024-01-02,2,5\n",
    "line 2, column 'b': 'x' is not a number": TEXT.replace("-3.25", "x"),
    "line 3, column 'time': '2024-02-30T21:30:00' is not a time": TEXT.replace("03-12T21:30", "02-30T21:30"),
    "line 3, column 'time': '17' is not a time in s": [*epoch(1)[:2], "17,1,2,3", *epoch(1)[3:]],
    "line 2, column 'a': '1.234' may have.*source.decimal": "a;b\n1.234;5\n12.000;6\n",
    "line 2, column 'a': '1,234' may have.*source.decimal": 'a,b\n"1,234",5\n"12,000",6\n',
    "line 4, column 'a': '3.5' has another decimal mark": "a;b\n1,5;5\n2,5;6\n3.5;7\n",
    "line 3, column 'a': '1.1K' has another unit": "a,b\n900,1\n1.1K,2\n950,3\n",
    "'01/02/2024' may have the day first or the month first": "date,a\n01/02/2024,1\n01/03/2024,2\n",
    "spreadsheet's count of days": "time,a\n45352.5,1\n45352.75,2\n",
    "ambiguous zone": "time,a\n2024-01-01 00:00 CST,1\n",
    "has no offset": "time,a\n2024-01-01T00:00:00+02:00,1\n2024-01-01T00:05:00,2\n",
    "line 2 and line 14 have the same time.*source.repeated": [*CLEAN, ROWS[0] + "1"],
    "'b' is there twice": TEXT.replace(",c", ",b"),
    "no column of numbers.*'site'": "time,site\n2024-01-01,Bern\n2024-01-02,Chur\n",
    "100,001 columns, and the limit": ["1," * 100_000 + "1"],
    "line 2 is longer than 16 MiB": b"a\n" + b"1" * (2**24 + 1),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_read_is_refused_with_its_cause(message):
    with pytest.raises(oddflow.InputError, match=f"^t.csv: .*{message}"):
        Read(REFUSED[message])


@pytest.mark.parametrize(
    ("content", "options", "values"),
    [
        ("a;b\n1.234;5\n", {"decimal": ","}, [[1234, 5]]),
        ("a;b\n1.234;5\n", {"decimal": "."}, [[1.234, 5]]),
        ("a,b\n1.234,5\n", {}, [[1.234, 5]]),
        ("a,b\ndown,-1\n1,2\n", {"missing": ("Down", "-1")}, [[np.nan, np.nan], [1, 2]]),
        ("a,b,c,d\nNA,-,,#N/A\n1,2,3,4\n", {}, [[np.nan] * 4, [1, 2, 3, 4]]),
        ("a,b\n1,2\n", {"ignore": ("a",)}, [[2]]),
        ("a,up\n1,True\n2,false\n", {}, [[1, 1], [2, 0]]),
        ("a:b\n1:2\n", {"separator": ":"}, [[1, 2]]),
        ("80,443\n1,2\n", {"header": True}, [[1, 2]]),
        ("80,443\n1,2\n", {}, [[80, 443], [1, 2]]),
        ("0,1,2\n5,6,7\n", {}, [[5, 6, 7]]),
        ("0,1,2\n5,6,7\n", {"header": False}, [[0, 1, 2], [5, 6, 7]]),
        (",0,1\n0,6,7\n1,8,9\n", {}, [[6, 7], [8, 9]]),
        ("time,80,443\n1710277200,1,2\n", {}, [[1, 2]]),
        ("time,a\n0,5\n1,6\n2,7\n", {}, [[5], [6], [7]]),
        ("time,a\n3,5\n9,6\n2,7\n8,1\n", {}, [[3, 5], [9, 6], [2, 7], [8, 1]]),
        ("a\n1\n\n3\n", {}, [[1], [np.nan], [3]]),
        ("1.5\n2.5\n", {}, [[1.5], [2.5]]),
    ],
)
def test_values(content, options, values):
    np.testing.assert_array_equal(Read(content, **options).values, values)


@pytest.mark.parametrize("side", "<>")
def test_cells_that_are_lined_up_may_hold_spaces_or_be_empty(side):
    rows = [("Date Time", "Port", "In rate", "Errors"), ("-" * 19, "-" * 9, "-" * 9, "-" * 6)]
    for at, time in enumerate(TIMES):
        rows += [(str(time), port, f"{9 * at} Mbps" * (at != 1), str(at)) for port in ("Gi 0/1", "Te 1/0/12")]
    lined_up = ["{:{side}19}  {:{side}9}  {:{side}9}  {:{side}6}".format(*row, side=side) for row in rows]
    read = Read(["Ports of r1", "", *lined_up, "(24 rows)"])
    assert read.columns[:2] == ("Gi 0/1/In rate", "Gi 0/1/Errors") and read.times == TIMES
    np.testing.assert_array_equal(read.values[:3, 2:], [[0, 0], [np.nan, 1], [18, 2]])


def test_an_empty_cell_far_down_is_known_by_its_place():
    rows = [("a", "b", "c"), *((7 * at, "" if at == 250 else 2, 3) for at in range(260))]
    read = Read(["{:>6}{:>6}{:>6}".format(*row) for row in rows])
    np.testing.assert_array_equal(read.values[249:252], [[1743, 2, 3], [1750, np.nan, 3], [1757, 2, 3]])


def test_without_a_header_columns_are_named_by_position():
    for rows in (ROWS, epoch(1)[1:], ["A title", *ROWS]):
        read = Read(rows)
        assert (read.columns, read.times) == (("1", "2", "3"), TIMES)
        assert "no header" in read.said


def test_a_code_page_is_announced_and_can_be_named():
    saved = "время,a\n1,2\n".encode("cp1251")
    assert "source.encoding" in Read(saved).said
    assert Read(saved, encoding="cp1251").columns == ("время", "a")


def test_a_measurement_is_not_taken_for_the_time():
    rows = [f"{1_500_000_000 + 7919 * at**3 % 1000},{at}" for at in range(12)]
    assert Read(["cpu time,a", *rows]).columns == ("cpu time", "a")
    assert Read(["poll time,a", *(f"{1_500_000_000 + 60 * at},1" for at in range(12))]).columns == ("a",)


def test_fractions_of_a_second_may_come_and_go():
    cells = ["2024-01-01T00:00:00Z", "2024-01-01T00:00:00.25Z", "2024-01-01 01:00:01+01:00"]
    times = Read(["time,a", *(f"{cell},1" for cell in cells)]).times
    assert [(time - times[0]).total_seconds() for time in times] == [0, 0.25, 1]


def test_names_stay_text():
    names = ("^a.*$", "*", "=1+1", "0")
    assert Read([",".join(names), *["1,2,3,4"] * 9]).columns == names


def test_a_last_line_with_no_end_is_announced():
    assert "cut short" in Read(TEXT[:-3]).said
    assert not Read(TEXT).said


def test_a_row_with_no_time_is_left_out_and_counted():
    read = Read([*CLEAN[:4], ",1,2,3", *CLEAN[4:]])
    read.assert_clean()
    assert "line 5 has no time" in read.said and read.counts == {"rows_without_time": 1}


def test_an_unknown_column_gets_a_suggestion():
    with pytest.raises(oddflow.InputError, match="no column 'tmie' for the time; did you mean 'time'"):
        Read(CLEAN, {"time": "tmie"})


@pytest.mark.parametrize("block", [4999, 2**22])
def test_decisions_draw_on_the_whole_file(block, tmp_path, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", block)
    path = tmp_path / "late.csv"
    rows = [f"01/02/2024 00:{at // 60:02}:{at % 60:02};1.500;;" for at in range(1200)]
    path.write_bytes(encoded(["time;a;note;b", *rows, "01/13/2024 00:00:00;2,5;moved;7"]))
    read = Read(path)
    assert read.columns == ("a", "b") and "'note'" in read.said
    assert read.values[[0, -1], 0].tolist() == [1500, 2.5] and read.values[-1, 1] == 7
    assert (read.times[0].month, read.times[0].day) == (1, 2)

    path.write_bytes(encoded(["a,b", *["1,2"] * 5000, "1,2O", "1,2"]))
    with pytest.raises(oddflow.InputError, match="line 5002, column 'b': '2O' is not a number"):
        Read(path)


def test_labels_never_become_measurements():
    words = ["normal", "BENIGN", "attack", "DDoS", "0", "1", "-1", "", "True", "no", "unknown", "normal."]
    expected = [0, 0, 1, 1, 0, 1, -1, np.nan, 1, 0, np.nan, 0]
    for name, request in (("Label", None), ("class", {"label": "class"})):
        read = Read([f"{line},{word}" for line, word in zip(CLEAN, [name, *words], strict=True)], request)
        read.assert_clean()
        np.testing.assert_array_equal(read.labels, expected)
        assert "'DDoS' is taken as an anomaly" in read.said


@given(st.integers(0, len(TEXT) - 1), st.sampled_from([*',;"\n x.-\x00#', ""]))
def test_one_wrong_character_changes_at_most_one_row_or_is_refused(at, character):
    try:
        read = Read(TEXT[:at] + character + TEXT[at + 1 :])
    except oddflow.InputError:
        return
    assert read.values.shape[1] == len(NAMES)
    assert sum(row in VALUES.tolist() for row in read.values.tolist()) >= len(VALUES) - 1


def test_real_files_need_no_options(shared_data):
    import pandas as pd

    for name in ("links/geant-2020.csv.gz", "labelled/bgp/nimda.csv"):
        read = Read(shared_data / name)
        expected = pd.read_csv(shared_data / name, index_col=0, parse_dates=True)
        np.testing.assert_allclose(read.values, expected.drop(columns="label", errors="ignore"), rtol=1e-12)
        assert read.times == expected.index.tz_localize(None).tolist()
