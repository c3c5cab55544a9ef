"""Records as JSON objects with flat or nested members: one a line, or the items of an array."""

from __future__ import annotations

import itertools
import json
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import polars as pl

from oddflow_plugins.formats.json_items import JsonItems
from oddflow_plugins.formats.text import Block
from oddflow_plugins.sources.flows.azure import AzureLog
from oddflow_plugins.sources.flows.connections import Connections
from oddflow_plugins.sources.flows.layout import JSON_WRAPPERS, leaves
from oddflow_plugins.sources.flows.pieces import Faults, Piece, flattened, piece_of, with_seen_columns

_RECORDS_AT_ONCE = 20_000

Numbered = tuple[int, dict[str, Any]]


def line_pieces(blocks: Iterable[Block], faults: Faults) -> Iterator[Piece]:
    return with_seen_columns(_of_block(block, faults) for block in blocks)


def document_pieces(faults: Faults, connections: Connections, encoding: str | None) -> Iterator[Piece]:
    items = JsonItems(faults.input, JSON_WRAPPERS, faults.source.notice, encoding)
    groups = _records(items, faults, AzureLog(faults, connections))
    if not faults.input.live:
        records = itertools.chain.from_iterable(groups)
        groups = iter(lambda: list(itertools.islice(records, _RECORDS_AT_ONCE)), [])
    return with_seen_columns(map(_of_records, groups))


def _records(items: JsonItems, faults: Faults, azure: AzureLog) -> Iterator[list[Numbered]]:
    for line, item in items:
        if not isinstance(item, dict):
            faults.report(f"line {line} ", f"is not a JSON object: {str(item)[:60]!r}. Correct it.")
        elif azure.holds(item):
            yield [(line, flow) for flow in azure.flows(line, item)]
        else:
            yield [(line, item)]


def _of_block(block: Block, faults: Faults) -> Piece:
    if block.data.startswith(b"{"):
        try:
            frame = pl.read_ndjson(block.data, infer_schema_length=None)
            if frame.height == block.lines:
                return Piece(flattened(frame), np.arange(block.first_line, block.first_line + block.lines))
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
            pass
    return _of_records(list(_line_by_line(block, faults)))


def _line_by_line(block: Block, faults: Faults) -> Iterator[Numbered]:
    for number, line in enumerate(block.data.split(b"\n"), block.first_line):
        if not line.strip():
            continue
        try:
            yield number, dict(leaves(json.loads(line)))
        except (ValueError, AttributeError, RecursionError):
            if block.unended:
                faults.cut_short(number)
            else:
                fault = f"is not a JSON object: {line.decode()[:60]!r}. Write each record on one line."
                faults.report(f"line {number} ", fault)


def _of_records(numbered: list[Numbered]) -> Piece:
    def texts(record: dict[str, Any]) -> dict[str, str]:
        return {
            name: value if isinstance(value, str) else json.dumps(value)
            for name, value in leaves(record)
            if value is not None and not isinstance(value, list)
        }

    return piece_of([(number, texts(record)) for number, record in numbered])
