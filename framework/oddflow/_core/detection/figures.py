"""What a detector says of single cells and series, kept until its rows are settled."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np

from oddflow._core.buffers import RowBuffer
from oddflow._core.columns import Columns
from oddflow._core.contract.data import EMPTY, Chunk, Departure, Floats, Integers, Verdicts
from oddflow._core.contract.errors import StageError
from oddflow._core.snapshots import Saved

Figure = Literal["share", "expected", "low", "high"]
FIGURES: tuple[Figure, ...] = ("share", "expected", "low", "high")


class Figures:
    def __init__(self) -> None:
        self.cells = {figure: RowBuffer(0.0 if figure == "share" else np.nan) for figure in FIGURES}
        self.departures: list[Departure] | None = None
        """None until the detector gives a list of them."""

    def add(self, verdicts: Verdicts, rows: Integers, columns: Columns, votes_from: int) -> None:
        if verdicts.share is not None:
            self._keep("share", verdicts.share, rows, columns)
        if verdicts.expected is not None:
            self._keep("expected", verdicts.expected, rows, columns)
        if verdicts.band is not None:
            self._keep("low", verdicts.band[0], rows, columns)
            self._keep("high", verdicts.band[1], rows, columns)
        if verdicts.departures is not None:
            news = [one for one in verdicts.departures if one.row >= votes_from]
            self.departures = (self.departures or []) + news

    def forget_before(self, row: int) -> None:
        for rows in self.cells.values():
            if rows.chunks:
                rows.forget_before(row)
        if self.departures:
            self.departures = [one for one in self.departures if one.row >= row]

    def fields(self) -> dict[str, Any]:
        return {"cells": self.cells, "departures": self.departures and list(map(tuple, self.departures))}

    def load(self, saved: Saved) -> None:
        self.cells |= saved.into(self.cells, "cells")
        self.departures = (departures := saved["departures"]) and [Departure(*one) for one in departures]

    def _keep(self, figure: Figure, values: Floats, rows: Integers, columns: Columns) -> None:
        if not len(rows):
            return
        if (values := np.asarray(values, np.float64)).shape != (len(rows), len(columns)):
            name = figure if figure in ("share", "expected") else "band"
            raise StageError(f"its `{name}` has shape {values.shape}, not one row of columns for each score.")
        self.cells[figure].add(Chunk(values, columns, None, EMPTY, rows))
