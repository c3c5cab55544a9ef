"""Findings from a detector that gives only a score for each record."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator, Sequence
from datetime import timedelta
from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl

from oddflow._core.contract.component import Setup
from oddflow._core.contract.data import Floats, Integers
from oddflow._core.contract.errors import StageError
from oddflow._core.contract.findings import Finding
from oddflow._core.contract.records import Records
from oddflow._core.contract.stateful import Stateful
from oddflow._input.binning.clock import NEVER, Watermark

_REMEMBERED_BINS = 10_080
_STRIDE = 86400 * 10**6
_ROLES = {"src_ip": "source", "dst_ip": "destination"}


class RecordThreshold(Stateful):
    """A record alarms if its score is above the highest of all but `false_alarm_rate` of the earlier bins.

    Of bins that alarm one after another only the first is learned, and only once they have ended.
    """

    transient = ("_name", "_fields", "_setup")

    def __init__(self, name: str, fields: Sequence[str], setup: Setup) -> None:
        self._name, self._fields, self._setup = name, list(fields), setup
        self.watermark = Watermark()
        self.highs: deque[float] = deque(maxlen=_REMEMBERED_BINS)
        self.bin, self.high, self.threshold = NEVER, -np.inf, np.inf
        self.alarmed: list[float] = []

    def findings(self, records: Records, starts: Integers, scores: Floats) -> Iterator[Finding]:
        if scores.shape != starts.shape:
            raise StageError(f"it gave {scores.size:,} scores for {len(starts):,} records.")
        if missing := [name for name in self._fields if name not in records.frame.columns]:
            raise StageError(f"its `subjects` has {missing[0]!r}, which is no field of these records.")
        assert self._setup.bin is not None
        bins = self.watermark.advance(starts, _STRIDE) // (self._setup.bin // timedelta(microseconds=1))
        edges = [0, *np.flatnonzero(np.diff(bins)) + 1, len(bins)]
        for first, end in pairwise(edges):
            if bins[first] != self.bin:
                self._begin(int(bins[first]))
            self.high = float(np.fmax.reduce(scores[first:end], initial=self.high))
            if len(alarms := first + np.flatnonzero(scores[first:end] > self.threshold)):
                yield from self._worded(records.frame, alarms, scores[alarms])

    def _begin(self, number: int) -> None:
        assert self._setup.bin is not None
        if self.high <= self.threshold:
            self._learn(*self.alarmed[:1], self.high)
            self.alarmed = []
        elif len(self.alarmed) * self._setup.bin < self._setup.accept_after:
            self.alarmed.append(self.high)
        else:
            self._learn(*self.alarmed)
            self.alarmed = []
        self.bin, self.high = number, -np.inf

    def _learn(self, *highs: float) -> None:
        self.highs.extend(high for high in highs if high > -np.inf)
        if (learned := len(self.highs)) >= max(min(self._setup.warmup, _REMEMBERED_BINS), 1):
            below = learned - 1 - int(learned * self._setup.false_alarm_rate)
            self.threshold = float(np.partition(np.fromiter(self.highs, float, learned), below)[below])

    def _worded(self, frame: pl.DataFrame, alarms: Integers, scores: Floats) -> Iterator[Finding]:
        """For each set of hosts, its first alarm, its strongest and its last."""
        assert self._setup.bin is not None
        hosts = frame[alarms].select(self._fields).with_columns(_record=alarms, _score=scores).drop_nulls()
        record, score = pl.col("_record"), pl.col("_score")
        telling = (
            (record == record.min()) | (record == record.max()) | (record == record.get(score.arg_max()))
        )
        usual = f"usually at most {self.threshold:.3g}"
        for *values, at, high in hosts.filter(telling.over(self._fields)).iter_rows():
            subjects: list[Any] = [
                {"field": field, "value": str(value), "role": _ROLES.get(field, "subject")}
                for field, value in zip(self._fields, values, strict=True)
            ]
            named = " and ".join(
                f"{_ROLES.get(one['field'], one['field'])} {one['value']}" for one in subjects
            )
            summary = f"Unusual traffic of {named}: {self._name} gives {high:.3g}, {usual}"
            yield Finding(
                at, subjects, summary, score=high, quiet=max(timedelta(minutes=5), 3 * self._setup.bin)
            )
