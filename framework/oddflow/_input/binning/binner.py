"""Puts records into bins by event time, and decides when a bin can take no more."""

from __future__ import annotations

import time
from collections.abc import Iterator
from datetime import timedelta
from typing import Literal

import attrs
import numpy as np
import polars as pl

from oddflow._core.contract.data import Flags, Integers
from oddflow._core.contract.messages import Journal
from oddflow._core.contract.records import Bins, Records
from oddflow._core.contract.results import iso_times
from oddflow._core.contract.stateful import Stateful
from oddflow._core.parameters import format_duration
from oddflow._input.binning.clock import NEVER, Delay, ExporterClocks, Watermark, microsecond_of, microseconds
from oddflow._input.timeline import LABEL, LONGEST_MARKED_GAP

_SECOND = 10**6
_MICROSECOND = timedelta(microseconds=1)
_PACKET_LATENESS = 5 * _SECOND
_LIVE_LATENESS = 120 * _SECOND
_FILE_LATENESS = 600 * _SECOND
FILE_GRACE_RECORDS = 250_000
"""With no `lateness` set, a file's bin stays open for this many records after its time is up."""
_LEAST_STRIDE = 900 * _SECOND
_MOST_RECORDS_AHEAD = 500_000
_LONGEST_FLOW = 7 * 86400 * _SECOND
_LONGEST_FLOW_BINS = 100_000
_BINS_AT_ONCE = 512

AMOUNTS = ("packets", "bytes", "flows")
_PARTS_AT_ONCE = 250_000


class Binner(Stateful):
    """Every decision about a record rests on the records before it, never on where a batch ends.

    Bins go by number: their start divided by their width. Times are microseconds since the epoch.
    """

    transient = ("live", "_width", "_lateness", "_journal")

    def __init__(self, bin: timedelta, lateness: timedelta | None, journal: Journal) -> None:
        self.live = False
        self._width = bin // _MICROSECOND
        self._lateness = None if lateness is None else lateness // _MICROSECOND
        self._journal = journal
        self.unit: Literal["flow", "packet"] = "flow"
        self.source_lateness = 0
        self.watermark = Watermark()
        self.clocks = ExporterClocks(journal)
        self.grace = Delay()
        self.timely_from = NEVER
        """A record that ends before this bin is late."""
        self.open_from = NEVER
        """The first bin that takes records. It is ahead of `timely_from` only after a silence."""
        self.newest = NEVER
        """The last bin of any record that was not far ahead of the watermark."""
        self.last_start = NEVER
        self.records_ahead = 0
        self.records_unannounced = 0
        self.quiet = 0
        self.occupied = np.empty(0, np.int64)
        """The open bins that have records, in order."""
        self.labels: dict[int, float] | None = None
        self.last_closed: int | None = None
        self.no_parts = pl.DataFrame()

    def dated(self, records: Records) -> Records:
        """The records as every stage should see them: live ones have the faults of clocks taken out."""
        if not len(records) or (records.arrived is None and not self.live):
            return records
        now = time.time_ns() // 1000 if records.arrived is None else microsecond_of(records.arrived)
        if records.arrived is not None:
            frame = self.clocks.corrected(records.frame, now, self._allowed, self.watermark.time)
            records = attrs.evolve(records, frame=frame)
        if (
            self.watermark.time > now + _LEAST_STRIDE
            and np.median(microseconds(records.frame["time"])) <= now
        ):
            self._rewind(now)
        return records

    def _rewind(self, now: int) -> None:
        """Bins that lie in the future and have records stay open until their time."""
        self._journal.notice("Records with a wrong clock had moved time into the future. It is put back.")
        if self.last_closed is not None and self.last_closed > now // self._width:
            self.last_closed = None
        self.watermark, self.grace = Watermark(), Delay()
        self.timely_from = self.newest = self.last_start = NEVER
        self.open_from = NEVER if self.last_closed is None else self.last_closed + 1
        self.records_ahead = 0

    def push(self, records: Records) -> Iterator[Bins]:
        if not len(records):
            return
        self.unit, self.quiet = records.unit, 0
        if records.lateness is not None:
            self.source_lateness = records.lateness // _MICROSECOND
        frame = records.frame
        if self.unit == "flow" and "flows" not in frame.columns:
            frame = frame.with_columns(flows=pl.lit(1.0))
        for parts in spread(*self._admitted(frame, *self._spans(frame)), self._width):
            self._occupy(parts)
            unlabelled = parts.drop(LABEL, strict=False)
            self.no_parts = unlabelled.clear()
            yield Bins(unlabelled, self._starts([]), self.unit)
        # Extractors close many bins at once for little more than the cost of one.
        self.records_unannounced += len(records)
        if self.records_unannounced >= self._grace_records:
            self.records_unannounced = 0
            yield from self._close()

    def idle(self, seconds: float) -> Iterator[Bins]:
        """Let wall time stand in for event time, up to the last bin that has records."""
        self.quiet += round(seconds * _SECOND)
        self.watermark.waited += round(seconds * _SECOND)
        if self.watermark.time > NEVER:
            due = (self.watermark.time + self.quiet - self._allowed) // self._width
            self.open_from = max(self.open_from, min(due, self.newest + 1))
        return self._close()

    def pause(self) -> Iterator[Bins]:
        """The records at hand have ended, though the stream has not: bins whose time is up wait no longer."""
        if self.watermark.time > NEVER:
            self.timely_from = max(self.timely_from, (self.watermark.time - self._allowed) // self._width)
            self.open_from = max(self.open_from, self.timely_from)
        return self._close()

    def finish(self) -> Iterator[Bins]:
        if len(self.occupied):
            self.open_from = self.timely_from = max(self.open_from, int(self.occupied[-1]) + 1)
        return self._close()

    @property
    def _allowed(self) -> int:
        if self._lateness is not None:
            return self._lateness
        if self.unit == "packet":
            return _PACKET_LATENESS
        return max(self.source_lateness, _LIVE_LATENESS if self.live else _FILE_LATENESS)

    @property
    def _grace_records(self) -> int:
        return FILE_GRACE_RECORDS if self._lateness is None and not self.live else 0

    def _spans(self, frame: pl.DataFrame) -> tuple[Integers, Integers]:
        """Each record's start and end. One whose duration cannot be true becomes an instant."""
        start = end = microseconds(frame["time"])
        if "end" in frame.columns:
            end = microseconds(frame["end"].fill_null(frame["time"]))
        longest = min(_LONGEST_FLOW, _LONGEST_FLOW_BINS * self._width)
        odd = (end < start) | (end - start > longest)
        if odd.any():
            # Either time may be the false one: take that which is nearer to the last sound record's.
            sound = np.maximum.accumulate(np.where(odd, -1, np.arange(len(odd))))
            near = np.where(sound < 0, self.last_start, start[sound])
            by_end = odd & (near > NEVER) & (np.abs(end - near) < np.abs(start - near))
            start = np.where(by_end, end, start)
            end = np.where(odd, start, end)
            self._journal.count("source", "odd_durations", int(odd.sum()))
            self._journal.notice(
                f"Some flows end before they start or last over {_in_words(longest)}. Each is counted whole "
                "in one bin (odd_durations). Check the exporter's clock, or use a longer --bin."
            )
        if not odd.all():
            self.last_start = int(start[-1 - odd[::-1].argmin()])
        return start, end

    def _admitted(
        self, frame: pl.DataFrame, start: Integers, end: Integers
    ) -> tuple[pl.DataFrame, Integers, Integers]:
        """The records that are in time, with their spans cut to the open bins."""
        width = self._width
        stride = max(_LEAST_STRIDE, self._allowed, 10 * width)
        marks = self.watermark.advance(start, stride)
        due = np.where(marks > NEVER, (marks - self._allowed) // width, NEVER)
        timely_from = np.maximum(self.grace.shifted(due, self._grace_records), self.timely_from)
        open_from = np.maximum(timely_from, self.open_from)
        self.timely_from, self.open_from = int(timely_from[-1]), int(open_from[-1])

        last = last_bins(start, end, width)
        ahead = start > marks + stride
        self.newest = max(self.newest, int(np.maximum(last, open_from).max(where=~ahead, initial=NEVER)))
        late = last < timely_from
        if late.any():
            self._count_lost("late", frame, late)
            self._journal.notice(
                "Some records came after their bins had closed and are left out (late_records). Give the "
                f"inputs in order of time, or set a longer lateness, as in {self._remedy}."
            )
        kept = ~(late | self._too_many_ahead(frame, ahead & (marks > NEVER)))
        moved = kept & (start // width < open_from)
        if moved.any():
            start = np.where(moved, open_from * width, start)
            end = np.maximum(end, start)
            self._journal.count("source", "shifted_records", int(moved.sum()))
            self._journal.notice(
                "Some records began in bins that had closed, so all their traffic is counted in later ones "
                f"(shifted_records). To place it exactly, set a longer lateness, as in {self._remedy}."
            )
        return (frame, start, end) if kept.all() else (frame.filter(kept), start[kept], end[kept])

    def _too_many_ahead(self, frame: pl.DataFrame, ahead: Flags) -> Flags:
        """Bins far in the future stay open, so a clock that is wrong for good must not fill them for ever."""
        if not ahead.any():
            return ahead
        refused = ahead & (self.records_ahead + np.cumsum(ahead) > _MOST_RECORDS_AHEAD)
        self.records_ahead += int(ahead.sum())
        if refused.any():
            self._count_lost("future", frame, refused)
            self._journal.notice(
                "Too many records are dated far ahead of the rest, and further ones are left out "
                "(future_records). Set the exporters' clocks, or set a lateness that covers the difference."
            )
        return refused

    @property
    def _remedy(self) -> str:
        return f"--set lateness={_in_words(max(24 * self._allowed, 3600 * _SECOND))}"

    def _count_lost(self, why: str, frame: pl.DataFrame, lost: Flags) -> None:
        self._journal.count("source", f"{why}_records", int(lost.sum()))
        for name in ("packets", "bytes"):
            if name in frame.columns:
                amount = np.nansum(np.rint(frame[name].to_numpy()[lost]))
                self._journal.count("source", f"{why}_{name}", int(amount))

    def _occupy(self, parts: pl.DataFrame) -> None:
        self.occupied = np.union1d(self.occupied, microseconds(parts["bin"].unique()) // self._width)
        if LABEL in parts.columns:
            labels = self.labels = self.labels or {}
            pairs = parts.select(pl.col("bin").to_physical() // self._width, pl.col(LABEL).fill_nan(None))
            for number, label in pairs.drop_nulls().unique().iter_rows():
                # An anomaly outranks "not to be scored" (below 0), which outranks normal.
                labels[number] = max(
                    label, labels.get(number, label), key=lambda value: (value > 0, abs(value))
                )

    def _close(self) -> Iterator[Bins]:
        """Bins with no records are given along with the next one that has some."""
        count = int(self.occupied.searchsorted(self.open_from))
        ready, self.occupied = self.occupied[:count], self.occupied[count:]
        closed: list[int] = []
        for number in ready.tolist():
            first = number if self.last_closed is None else self.last_closed + 1
            if number - first > LONGEST_MARKED_GAP:
                self._journal.notice(
                    f"The gap before {iso_times(self._starts([number]))[0]} is too long to mark its "
                    f"{number - first:,} empty bins."
                )
                first = number
            closed += range(first, number + 1)
            self.last_closed = number
            while len(closed) >= _BINS_AT_ONCE:
                yield self._closing(closed[:_BINS_AT_ONCE])
                del closed[:_BINS_AT_ONCE]
        if closed:
            yield self._closing(closed)

    def _closing(self, numbers: list[int]) -> Bins:
        labels = None if self.labels is None else np.array([self.labels.pop(at, np.nan) for at in numbers])
        return Bins(self.no_parts, self._starts(numbers), self.unit, labels)

    def _starts(self, numbers: list[int]) -> np.ndarray:
        return (np.array(numbers, np.int64) * self._width).view("datetime64[us]")


def _in_words(microseconds: int) -> str:
    return format_duration(microseconds * _MICROSECOND)


def last_bins(start: Integers, end: Integers, width: int) -> Integers:
    """A flow that ends on a boundary has nothing in the bin that begins there."""
    return np.maximum(end - 1, start) // width


def spread(frame: pl.DataFrame, start: Integers, end: Integers, width: int) -> Iterator[pl.DataFrame]:
    """The records' parts, in the records' order, with `bin` and with amounts in proportion to time."""
    frame, first = frame.rechunk(), start // width
    counts = last_bins(start, end, width) - first + 1
    ends = np.cumsum(counts)
    at = 0
    while at < len(counts):
        done = ends[at] - counts[at]
        stop = max(at + 1, int(ends.searchsorted(done + _PARTS_AT_ONCE, "right")))
        some = slice(at, stop)
        yield _parts(frame[some], start[some], end[some], first[some], counts[some], width)
        at = stop


def _parts(
    frame: pl.DataFrame, start: Integers, end: Integers, first: Integers, counts: Integers, width: int
) -> pl.DataFrame:
    if counts.max() == 1:
        return frame.with_columns(_bin_column(first * width))
    record = np.repeat(np.arange(len(counts), dtype=np.uint32), counts)
    edge = (np.arange(len(record)) + np.repeat(first - (np.cumsum(counts) - counts), counts)) * width
    start, end = np.repeat(start, counts), np.repeat(np.maximum(end, start + 1), counts)
    share = pl.Series((np.minimum(end, edge + width) - np.maximum(start, edge)) / (end - start))
    amounts = (pl.col(name) * share for name in AMOUNTS if name in frame.columns)
    return frame[record].with_columns(_bin_column(edge), *amounts)


def _bin_column(starts: Integers) -> pl.Series:
    return pl.Series("bin", starts).cast(pl.Datetime("us"))
