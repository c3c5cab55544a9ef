"""The `table` source: rows of numbers from text, Parquet, NumPy and Excel files, and from memory.

`sheets` and `text_sheet` give an input's cells. The `survey` decides what each column is, with `roles`,
`numbers` and `keys`. Then `reading` makes numbers of the cells, and `ordering` and `grid` make one row for
each time. Only reading imports Polars: recognising an input and reading a plain array do not.
"""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

import oddflow
from oddflow_plugins.formats.text import head_text
from oddflow_plugins.sources.table.context import Context, Memory, NoRows, Options
from oddflow_plugins.sources.table.exports import Export, export_of

REMEDIES = {
    "a folder or an address": "Name the files.",
    "an archive": "Unpack it, or pipe it to standard input (-).",
    "an old or locked Office file": "Save it as xlsx or CSV, with no password.",
    "an Arrow or HDF5 file": "Save it as Parquet.",
    "JSON": "Save it as CSV or Parquet. If it holds flow records, set `source.use` to flows.",
    "HTML or XML": "If it was downloaded, check that it is not an error page.",
    "binary data": "Give CSV, Parquet, .npy or xlsx.",
}
"""The forms that are refused."""

_SIGNATURES = {
    rb"PAR1[\x00-\x1f]": "parquet",
    rb"\x93NUMPY": "array",
    rb"PK\x03\x04": "workbook",
    rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar[\x00 ]": "an archive",
    rb"\xd0\xcf\x11\xe0": "an old or locked Office file",
    rb"ARROW1\x00|\x89HDF": "an Arrow or HDF5 file",
}

_CHUNK_ROWS = 4096
_CHUNK_CELLS = 2**20


def format_of(input: oddflow.Input) -> str:
    """One of "array", "frame", "parquet", "workbook" and "text", or a key of `REMEDIES`."""
    if input.data is not None:
        return "array" if isinstance(input.data, np.ndarray) else "frame"
    if not input.head:
        return "a folder or an address" if input.url or (input.path and input.path.is_dir()) else "text"
    for signature, form in _SIGNATURES.items():
        if re.match(signature, input.head, re.DOTALL):
            return form
    if (text := head_text(input)) is None:
        return "binary data"
    if re.match(r'\s*((```|//).*\s*)?((\[\s*)?\{\s*"|\[\s*\[)', text):
        return "JSON"
    return "HTML or XML" if re.match(r"\s*<(!doctype|html|\?xml|table)", text, re.IGNORECASE) else "text"


class Table(Options):
    """Reads a table of measurements: CSV and its relatives, Parquet, .npy, xlsx, an array or a frame.

    It finds the encoding, the separator, the header, the time column and the way numbers are written, and
    gives one row for each time, in order. A long table (time, key, value) becomes one column for each key.
    It also reads what rrdtool, Cacti, MRTG, PRTG, Zabbix, sar, InfluxDB, Prometheus and Grafana export.
    Where the file allows two readings, it stops and names the parameter that chooses.

    Files. Nested and binary columns of Parquet are left out, .npy is never unpickled, and xls is refused.
    Columns without names are numbered from 0. A new header further down, which keeps the time's name, gives
    the columns from there on. A last line with no line end gets a notice, as it may be cut short.

    Columns. One is numbers if its first 1,000 rows, or else all its cells, hold as many numbers as words. It
    takes both a name and values that agree to leave one out as a counter of rows, a second time, a part of
    the time, a label or an identifier. Where a table without times skips steps of such a counter, rows are
    missing. Of labels, `normal`, `benign` and the like are 0, `unknown` is not known, and other words are 1.

    Numbers. `(5)` is -5, and `true` is 1. If no cell shows the decimal mark, `1,234` is refused, and so is
    `1.234` between semicolons. So are two kinds of unit in a column, and `1.1K` among plain numbers. A column
    keeps its scale in later inputs.

    Times. A range stands for its start. Day and month are told apart by any date that allows one order, or
    with a notice by days that follow each other, or by dots (day first). With `timezone`, the order of rows
    settles the hour that comes twice, and a skipped time is refused. Bins are aligned to 1970-01-01 UTC.

    Rounds. One ends when a series comes again, after a pause, or once the interval is up. Its time is about
    that of its first reading, kept to an even step. The rows follow the quickest series.

    Live. A table with a text column first waits for its series to come round, up to three times or ten
    minutes. Series may be half an interval behind each other, and are forgotten after about 1,000 rounds of
    absence. A row after a gap of over 100 steps waits for four more times, unless it is of the present.

    Exports. rrdtool's times are the ends of intervals, and PRTG's the starts, in UTC. Of PRTG the `(RAW)`
    columns are read, and of MRTG the finest archive, unless `bin` is coarser. Cacti's and sar's times are
    local, so set `timezone`. InfluxDB's series are named by their tags' values, measurement and field. Items
    of text and native histograms are left out. `ignore` takes any part of a name between slashes, and
    `nodes.key` may name a tag. To read an export as a plain table, set `separator`, `header` or `keys`.

    Limits. 100,000 columns, beyond which a live input skips series; 131,072 characters in a quoted cell; 200
    lines above the first numbers; 16,777,216 values that share one time; for xlsx, 1 GiB unpacked and 20
    million cells a sheet. xlsx, MRTG's log and rrdtool's JSON are held in memory, and the rest is read in
    pieces. Exports and large sorts use a file in TMPDIR. A file is surveyed first, so every decision holds
    for all of it. A pipe is decided on its first 32 MiB, and if those are in order a later row may be at most
    8 MiB out of place.

    A time over 100 steps ahead is left out and counted, if it lies more than a day in the future or the next
    rows come back. After an hour that summer time repeats, times with no zone are read as an hour later than
    written, until spring. In a live long table, a key that has only one value so far needs a name such as
    `host`, or a place in `keys`.

    >>> import io
    >>> text = b"Link loads\\n\\ntime;a;b\\n2024-01-02 00:05;1,5;NA\\n2024-01-02 00:00;1.000,5;2\\n"
    >>> saved = oddflow.Input("loads.csv", stream=io.BytesIO(text))
    >>> chunk = oddflow.Chunk.concat(list(Table().read(saved, oddflow.Request())))
    >>> chunk.columns, chunk.values.tolist()
    (('a', 'b'), [[1000.5, 2.0], [1.5, nan]])
    """

    state_version = 2

    def validate(self) -> None:
        super().validate()
        self.memory = Memory()

    def migrate(self, state: dict[str, Any], version: int) -> dict[str, Any]:
        memory = Memory(state["open_bin"], scales_units=False)
        memory.keeps_polling_columns = True
        return {"memory": memory}

    @classmethod
    def recognise(cls, input: oddflow.Input) -> float:
        if input.data is None and not input.head:
            return 0.0
        if _export_of(input):
            return 0.45
        # It also takes what nothing else wants, in order to say what that is.
        return 0.01 if format_of(input) in REMEDIES else 0.2

    def read(self, input: oddflow.Input, request: oddflow.Request) -> Iterator[oddflow.Chunk]:
        try:
            for chunk in self._chunks(Context(self, self.memory, input, request)):
                rows = max(1, min(_CHUNK_ROWS, _CHUNK_CELLS // len(chunk.columns)))
                for start in range(0, len(chunk), rows):
                    yield chunk if len(chunk) <= rows else chunk[start : start + rows]
        except NoRows:
            # A followed file may be rotated, or the service stopped, before any row is written.
            if not input.live:
                raise

    def flush(self) -> list[oddflow.Chunk]:
        return self.memory.close_bin()

    def _chunks(self, context: Context) -> Iterator[oddflow.Chunk]:
        form, request = format_of(context.input), context.request
        as_text = self.separator or self.keys or self.header is not None
        if (export := _export_of(context.input)) and not (as_text and form == "text"):
            from oddflow_plugins.sources.table.reading import read_sheet
            from oddflow_plugins.sources.table.sheets import ExportSheet

            with contextlib.closing(ExportSheet(context, export)) as samples:
                yield from read_sheet(context, samples)
            return
        if form in REMEDIES:
            raise context.error(f"it is {form}, which is not read as a table. {REMEDIES[form]}")
        if form == "array":
            from oddflow_plugins.sources.table.arrays import Array

            array = Array(context)
            chosen = (request.time, request.label, request.key, request.bin, self.ignore, self.keys)
            if not (array.has_fields or self.missing or any(chosen)):
                yield from array.chunks()
                return

        from oddflow_plugins.sources.table.reading import read_sheet
        from oddflow_plugins.sources.table.sheets import array_sheet, frame_sheet, parquet_sheet

        if form == "array":
            yield from read_sheet(context, array_sheet(context, array))
        elif form == "frame":
            yield from read_sheet(context, frame_sheet(context))
        elif form == "parquet":
            with parquet_sheet(context) as sheet:
                yield from read_sheet(context, sheet)
        elif form == "workbook":
            from oddflow_plugins.sources.table.text_sheet import workbook_sheet

            yield from read_sheet(context, workbook_sheet(context))
        else:
            from oddflow_plugins.sources.table.text_sheet import TextSheet

            yield from read_sheet(context, TextSheet(context, context.input, self.separator))


def _export_of(input: oddflow.Input) -> Export | None:
    return export_of(head_text(input) or "") if input.data is None else None
