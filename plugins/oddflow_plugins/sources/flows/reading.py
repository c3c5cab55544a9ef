"""An input's rows in pieces of bounded size, whatever holds them."""

from __future__ import annotations

import contextlib
import functools
import itertools
import re
from collections.abc import Collection, Iterable, Iterator
from datetime import date
from pathlib import Path

import numpy as np
import polars as pl

import oddflow
from oddflow_plugins.formats.files import Parquet, as_file
from oddflow_plugins.formats.text import Block, blocks, head_text
from oddflow_plugins.sources.flows.convert import Converter
from oddflow_plugins.sources.flows.delimited import Delimited
from oddflow_plugins.sources.flows.json_records import document_pieces, line_pieces
from oddflow_plugins.sources.flows.layout import (
    FIRST_LINES,
    FIRST_LOG_LINES,
    MESSAGES,
    document_confidence,
    find_layout,
)
from oddflow_plugins.sources.flows.log_lines import named_values
from oddflow_plugins.sources.flows.names import Glossary, Vendor, plain
from oddflow_plugins.sources.flows.pieces import Faults, Piece, flattened, piece_of, with_seen_columns

BLOCK_BYTES = 6 * 2**20
_ROWS = 131_072


def frame_pieces(frame: pl.DataFrame) -> Iterator[Piece]:
    for first in range(0, frame.height, _ROWS):
        yield _piece(frame.slice(first, _ROWS), first)


def parquet_sample(input: oddflow.Input) -> pl.DataFrame:
    """Its first row. Only text can hold addresses, so a table of numbers, which may be wide, gives none."""
    with as_file(input) as path:
        file = Parquet(input, path)
        texts = any(not (kind.is_numeric() or kind.is_temporal()) for kind in file.schema.dtypes())
        return file.rows(0, int(texts))


def parquet_pieces(input: oddflow.Input) -> Iterator[Piece]:
    with as_file(input) as path:
        file = Parquet(input, path)
        for first in range(0, file.height, 2 * _ROWS):
            yield _piece(file.rows(first, 2 * _ROWS), first)


def _piece(frame: pl.DataFrame, first: int) -> Piece:
    return Piece(flattened(frame), np.arange(first, first + frame.height), "row")


def text_pieces(
    faults: Faults, converter: Converter, mapped: Collection[str], encoding: str | None
) -> Iterator[Piece]:
    input, names = faults.input, converter.names
    if document_confidence(head_text(input) or "") is not None:
        yield from document_pieces(faults, converter.connections, encoding)
        return
    rest = blocks(input, faults.source.notice, encoding=encoding, size=BLOCK_BYTES)
    first: list[Block] = []
    lines: list[str] = []
    layout = None
    while layout is None and len(lines) < FIRST_LOG_LINES and (block := next(rest, None)):
        first.append(block)
        lines += (line.decode() for line in block.data.split(b"\n", FIRST_LOG_LINES)[:-1])
        layout = find_layout(lines, names, mapped)
    if layout is None:
        if not any(map(str.strip, lines)):
            return
        raise oddflow.InputError(
            f"{input.name}: no header of flow records is in its first {FIRST_LINES} lines. Name its columns "
            'under [source.columns], as in src_ip = "Client".'
        )
    converter.separator = layout.separator
    every = itertools.chain(first, rest)
    if layout.form == "json":
        yield from line_pieces(every, faults)
    elif layout.form == "log":
        log = Log(faults, names)
        yield from with_seen_columns(log.piece(_numbered_lines(block, faults)) for block in every)
    elif layout.form == "kyoto":
        day = _day_in_name(faults)
        for piece in Delimited(layout, faults, converter.types).pieces(every):
            attack = pl.col("label").str.strip_chars().cast(pl.Float64, strict=False) < 0
            yield Piece(piece.frame.with_columns(attack.cast(pl.Float64), date=pl.lit(day)), piece.numbers)
    else:
        yield from Delimited(layout, faults, converter.types).pieces(every)


def _numbered_lines(block: Block, faults: Faults) -> Iterable[tuple[int, str]]:
    if block.unended:
        faults.unended(block.first_line)
    return enumerate(block.data.decode().split("\n")[:-1], block.first_line)


class Log:
    """Takes the lines of one input that name their values. Only the first known product's are read."""

    def __init__(self, faults: Faults, names: Glossary) -> None:
        self._faults, self._names = faults, names
        self._patterned = [vendor for vendor in names.vendors if vendor.patterns]
        self._vendor_of = functools.lru_cache(maxsize=1024)(names.vendor)
        self._vendor, self._is_cef = Vendor(), False

    def piece(self, lines: Iterable[tuple[int, str]]) -> Piece:
        rows, others = [], 0
        for number, line in lines:
            if not (values := named_values(line, self._patterned)):
                others += bool(line.strip())
                continue
            vendor = self._vendor_of(tuple(values))
            if vendor.name and not self._vendor.name:
                self._vendor, self._is_cef = vendor, "cef_vendor" in values
                # A product's lines need no other's patterns, which take most of the time.
                self._patterned = [each for each in self._patterned if each is vendor]
            if vendor.name and vendor is not self._vendor and not (self._is_cef and "cef_vendor" in values):
                text = f"it is read as a log of {self._vendor.name}, and lines of {vendor.name} are left out"
                self._faults.tell("lines_of_other_products", 1, text)
            else:
                rows.append((number, values))
        if others:
            self._faults.tell("other_events", others, "lines that are no flows are left out")
        return piece_of(rows, mixed=True)


def with_messages_read(pieces: Iterator[Piece], faults: Faults, names: Glossary) -> Iterator[Piece]:
    """Where a log store has kept each line in a column, unparsed, those lines are the records."""
    if (first := next(pieces, None)) is None:
        return
    pieces = itertools.chain([first], pieces)
    column = next((name for name in first.frame.columns if plain(name) in MESSAGES), None)
    if column is None or first.mixed or names.roles(first.frame.columns).keys() & {"src_ip", "dst_ip"}:
        yield from pieces
        return
    log = Log(faults, names)
    texts = ((each.numbers.tolist(), each.frame[column].cast(pl.String).fill_null("")) for each in pieces)
    yield from with_seen_columns(log.piece(zip(*pair, strict=True)) for pair in texts)


def _day_in_name(faults: Faults) -> str:
    """Kyoto's records have only the time of day. Its files are named for the date."""
    for digits in re.findall(r"(?:19|20)\d\d-?\d\d-?\d\d", Path(faults.input.name).name):
        with contextlib.suppress(ValueError):
            return date.fromisoformat(digits.replace("-", "")).isoformat()
    faults.source.notice(
        f"{faults.input.name}: these records have no date, so they are put on 1970-01-01. "
        "To date them, name the file as in 20150101.txt."
    )
    return "1970-01-01"
