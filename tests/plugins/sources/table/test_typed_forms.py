import gzip
import io
import zipfile
from datetime import time
from decimal import Decimal

import numpy as np
import polars as pl
import pytest
import xlsxwriter

import oddflow
from oddflow_plugins.sources.table import Table, arrays, sheets
from tests.plugins.sources.table.saved import NAMES, TIMES, VALUES, Read, encoded, lines

FRAME = pl.DataFrame(VALUES, NAMES, orient="row").insert_column(0, pl.Series("time", TIMES))


def parquet(frame, **options):
    frame.write_parquet(saved := io.BytesIO(), **options)
    return saved.getvalue()


def npy(array):
    np.save(saved := io.BytesIO(), array)
    return saved.getvalue()


def workbook(**sheets):
    with xlsxwriter.Workbook(saved := io.BytesIO(), {"default_date_format": "yyyy-mm-dd hh:mm"}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for at, row in rows.items() if isinstance(rows, dict) else enumerate(rows):
                sheet.write_row(at, 0, row)
    return saved.getvalue()


def everywhere(content, folder):
    """As a pipe, a file and a gzip file."""
    (folder / "a[1]*").write_bytes(content)
    (folder / "b").write_bytes(gzip.compress(content))
    return content, folder / "a[1]*", folder / "b"


def test_parquet(tmp_path):
    for form in everywhere(parquet(FRAME.reverse()), tmp_path):
        Read(form).assert_clean()
    Read(parquet(FRAME.unpivot(index="time").cast({"variable": pl.Categorical}))).assert_clean()


def test_parquet_is_read_in_windows(monkeypatch):
    monkeypatch.setattr(sheets, "_WINDOW_CELLS", 1)
    read = Read(parquet(pl.DataFrame({"a": range(1000)}), row_group_size=300))
    assert len(read.chunks) == 4 and read.values[:, 0].tolist() == list(range(1000))


def test_a_frame_of_many_types():
    frame = pl.DataFrame(
        {
            "^a$": pl.Series([1, None], dtype=pl.UInt8),
            "*": [Decimal("1.5"), Decimal(2)],
            "up": [True, False],
            "text": ["3", "NA"],
            "list": [[1], [2]],
            "site": ["Bern", "Chur"],
            "label": [False, True],
        }
    )
    read = Read(frame)
    assert read.columns == ("^a$", "*", "up", "text") and read.labels.tolist() == [0, 1]
    np.testing.assert_array_equal(read.values, [[1, 1.5, 1, 3], [np.nan, 2, 0, np.nan]])
    assert "'list', 'site'" in read.said


def test_a_frame_with_date_and_time_apart():
    clock = pl.col("time").dt
    Read(FRAME.with_columns(day=clock.date(), time=clock.time())).assert_clean()


def test_an_array_in_memory_is_not_copied():
    read = Read(matrix := np.ones((5000, 3)))
    assert read.columns == ("0", "1", "2") and read.values.shape == matrix.shape
    assert all(np.shares_memory(chunk.values, matrix) for chunk in read.chunks)


@pytest.mark.parametrize("array", [VALUES, np.asfortranarray(VALUES), VALUES.astype(">i4"), VALUES[:, 0]])
def test_npy(array, tmp_path, monkeypatch):
    monkeypatch.setattr(arrays, "_PIECE_BYTES", 100)
    for form in everywhere(npy(array), tmp_path):
        np.testing.assert_array_equal(Read(form).values, array.reshape(12, -1))


def test_npy_with_times_and_labels(tmp_path):
    seconds = np.array(TIMES, "datetime64[s]")
    for form in everywhere(npy(np.column_stack([seconds.astype(float), VALUES, np.ones(12)])), tmp_path):
        read = Read(form, {"time": "0", "label": "4"})
        assert (read.times, read.values.tolist(), read.labels.sum()) == (TIMES, VALUES.tolist(), 12)
    Read(npy(np.rec.fromarrays([seconds, *VALUES.T], names=["time", *NAMES]))).assert_clean()


def test_xlsx(tmp_path):
    rows = [["Link loads"], [], FRAME.columns, *FRAME.rows(), ["Total", 1, 2, 3]]
    saved = workbook(About=[["Notes"]], Empty=[], Data=rows, Other=[["x"], [1 / 3], [1e-12]])
    for form in everywhere(saved, tmp_path):
        Read(form).assert_clean()
    assert Read(saved, sheet="Other").values[:, 0].tolist() == [1 / 3, 1e-12]
    apart = [[when.date(), time(when.hour, when.minute), *row] for when, *row in FRAME.rows()]
    Read(workbook(Data=[["date", "time", *NAMES], *apart])).assert_clean()


def archive():
    with zipfile.ZipFile(saved := io.BytesIO(), "w") as packed:
        packed.writestr("a.csv", "1,2\n")
    return saved.getvalue()


REFUSED = {
    "Parquet data is damaged or cut short": lambda: parquet(FRAME)[:-20],
    "it has no rows": lambda: parquet(FRAME.clear()),
    "cut short of its 12 rows": lambda: npy(VALUES)[:-8],
    "header is damaged": lambda: npy(VALUES)[:30],
    "real numbers": lambda: npy(np.array([{}], object)),
    r"shape is \(2, 2, 2\)": lambda: npy(np.ones((2, 2, 2))),
    "workbook is damaged": lambda: workbook(Data=[[1]])[:-200],
    "not an xlsx workbook": archive,
    "spans more than 20,000,000 cells": lambda: workbook(Data={0: [1], 1_000_000: [None] * 99 + [1]}),
    "row 5, column 'a': 'x'": lambda: workbook(Data={2: ["a"], 3: [1], 4: ["x"], 5: [2]}),
    "row 1, column 'a': 'x'": lambda: pl.DataFrame({"a": ["1", "x", "2"]}),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_read_is_refused_with_its_cause(message):
    with pytest.raises(oddflow.InputError, match=message):
        Read(REFUSED[message]())


def test_it_yields_to_other_sources():
    def confidence(content):
        return Table.recognise(oddflow.Input("a", stream=io.BytesIO(content)))

    assert confidence(encoded(lines())) == confidence(parquet(FRAME)) == 0.2 > confidence(bytes(100))


@pytest.mark.parametrize("option", ["timezone", "encoding", "separator"])
def test_a_wrong_option_names_itself(option):
    with pytest.raises(oddflow.ManifestError, match=option):
        oddflow.features(FRAME, {"source": {"use": "table", option: "nonsense"}})
