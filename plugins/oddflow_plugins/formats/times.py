"""A column of times, as epoch numbers or in any common spelling, to `Datetime("us")` in UTC.

This module imports Polars, so import it when reading starts. Make one `TimeColumn` for each column of each
input, and give it the pieces in order:

>>> column = TimeColumn("flows.csv", "start", print)
>>> column.read(pl.Series(["2 Jan 2024 03:04:05 +0100", None])).to_list()
[datetime.datetime(2024, 1, 2, 2, 4, 5), None]
>>> TimeColumn("flows.csv", "start", print).read(pl.Series([1704164645500])).to_list()
[datetime.datetime(2024, 1, 2, 3, 4, 5, 500000)]
"""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Literal

import polars as pl

import oddflow
from oddflow_plugins.formats.dates import DAY, ORDERS, Order, Spelling, spelling
from oddflow_plugins.formats.zones import LocalClock, UnnamedClock

Unit = Literal["s", "ms", "us", "ns", "days"]

_DECIDING_CELLS = 1000
_MOST_DATES = 10_000
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ])\d\d:\d\d:\d\d(?:\.\d+)?(Z|[-+]\d\d:?\d\d)?")
_DATE_AND_CLOCK = re.compile(r"(\d+)([-/.])\d\d?\2(\d+) \d\d?:\d\d(:\d\d)?( [AP]M)?")
_NUMBER = re.compile(r"[-+]?\d+([.,]\d*)?([eE][-+]?\d+)?", re.ASCII)
_MICROSECONDS = {"s": 10**6, "ms": 10**3, "us": 1, "ns": 1e-3, "days": DAY}
# From 1973 to 5138, the number of digits tells the unit.
_EARLIEST_EPOCH, _LATEST_EPOCH = 10**14, 10**17
_SPREADSHEET_DAYS_TO_1970 = 25569
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


class TimeColumn:
    """Reads one column of one input. The first cells decide its form, once.

    `timezone`, `date_order`, `time_unit` and `time_format` are the source's parameters of those names,
    which the messages point to. Times with no offset are in `timezone`, or else in UTC. `scattered` times
    are only roughly in order. `unnamed_clock` makes what reads the times if there is no `timezone`.
    """

    def __init__(
        self,
        input_name: str,
        column: str,
        notice: Callable[[str], None],
        *,
        timezone: str | None = None,
        date_order: Order | None = None,
        time_unit: Unit | None = None,
        time_format: str | None = None,
        scattered: bool = False,
        unnamed_clock: Callable[[], UnnamedClock] | None = None,
    ) -> None:
        self._scattered, self._unnamed_clock = scattered, unnamed_clock
        self._name, self._column, self._notice = input_name, column, notice
        self._timezone, self._unit, self._format = timezone, time_unit, time_format
        self._orders = [date_order] if date_order else list(ORDERS)
        self._dates: dict[tuple[tuple[Order, int], ...], tuple[str, Spelling]] = {}
        self._several_a_day = False
        self._decided = bool(time_unit or time_format)
        self._iso: list[str] = []
        self._zoned = self._plain = False
        self._earliest = -_LATEST_EPOCH
        self.rewind()

    def rewind(self) -> None:
        """Start again at the input's first row, keeping what has been decided."""
        self._clock: LocalClock | UnnamedClock | None = None
        if self._timezone:
            self._clock = LocalClock(self._timezone, self._scattered)
        elif self._unnamed_clock:
            self._clock = self._unnamed_clock()

    @property
    def met_repeated_hour(self) -> bool:
        """Whether a local time fell in the hour that comes twice, so that the order of rows mattered."""
        return isinstance(self._clock, LocalClock) and self._clock.met_repeated_hour

    def survey(self, cells: pl.Series) -> bool:
        """Learn from cells before they are read. True while 01/02/2024 could be either of two days.

        To let a whole file settle that, survey its pieces until this is False, and then read them.
        """
        self._decide(cells)
        if cells.dtype != pl.String or self._unit or self._format or self._plain or len(self._orders) == 1:
            return False
        for text in cells.drop_nulls().unique(maintain_order=True):
            if (said := spelling(text)) is None or said.plain:
                continue
            self._orders = [order for order in self._orders if order in said.days] or self._orders
            if len(self._orders) == 1:
                return False
            if len(self._dates) < _MOST_DATES:
                _, earlier = self._dates.setdefault(tuple(said.days.items()), (text, said))
                self._several_a_day |= earlier.clock != said.clock
        return bool(self._dates)

    def read(self, cells: pl.Series, place: Callable[[int], str] | None = None) -> pl.Series:
        """The times, without a zone; null for an empty cell. Any other cell that is no time is an error.

        `place` turns a position in `cells` into words such as "line 12".
        """
        times = self.convert(cells)
        if times.null_count() > cells.null_count():
            bad = times.is_null() & (cells.cast(pl.String).str.strip_chars().fill_null("") != "")
            if bad.any():
                at = bad.arg_true()[0]
                where = f"{place(at)}, " if place else ""
                raise oddflow.InputError(f"{self._name}: {where}{self.fault(cells[at])}")
        return times

    def convert(self, cells: pl.Series) -> pl.Series:
        """Like `read`, but a cell that is no time gives null. `fault` says what is wrong with it."""
        if isinstance(cells.dtype, pl.Datetime | pl.Date):
            times = cells.dt.epoch("us")
            times = times if getattr(cells.dtype, "time_zone", None) else self._from_local(times)
        else:
            cells = cells if cells.dtype.is_numeric() else cells.cast(pl.String).str.strip_chars()
            if self.survey(cells):
                self._settle_order()
            times = self._from_numbers(cells) if self._unit else self._from_text(_as_text(cells))
        return times.cast(pl.Datetime("us")).alias(cells.name)

    def fault(self, cell: object) -> str:
        """The end of a message about a cell that `convert` could not read."""
        text = str(cell).strip()
        said = None if self._unit or self._format else spelling(text)
        start = f"column {self._column!r}: {text[:60]!r}"
        if self._unit:
            return f"{start} is not a time in {self._unit} like the others. Correct it."
        if said is None:
            return f"{start} is not a time. Correct it, or give its form in `source.time_format`."
        if self._day(said) is None:
            return f"{start} is not in the order of the other dates. Correct it, or set `source.date_order`."
        if self._timezone:
            return (
                f"{start} does not exist in {self._timezone}: the clock skipped it. Check `source.timezone`."
            )
        cause = "has an ambiguous zone" if said.unknown_zone else "has no offset, unlike the first time"
        return f'{start} {cause}. Set `source.timezone`, such as "Europe/Berlin".'

    def _decide(self, cells: pl.Series) -> None:
        if self._decided:
            return
        first = _as_text(cells.drop_nulls().head(_DECIDING_CELLS)).str.strip_chars().to_list()
        numbers = sorted(float(text.replace(",", ".")) for text in first if _NUMBER.fullmatch(text))
        dated = [(text, said) for text in first[:20] if (said := spelling(text))]
        if dated and (2 * len(dated) > len(first[:20]) or 2 * len(numbers) <= len(first)):
            text, said = dated[0]
            self._zoned, self._plain = bool(said.offset), said.plain
            if iso := _ISO.fullmatch(text):
                zone = {None: "", "Z": "Z"}.get(iso[2], "%#z")
                # Polars is much faster with a form of fixed width, so that is tried first.
                fractions = ["%.f"] if "." in text else ["", "%.f"]
                self._iso = [f"%Y-%m-%d{iso[1]}%H:%M:%S{fraction}{zone}" for fraction in fractions]
        elif numbers:
            self._unit = self._unit_of(numbers)
        self._decided = bool(dated or numbers)

    def _unit_of(self, numbers: list[float]) -> Unit:
        middle = numbers[len(numbers) // 2]
        units: tuple[Unit, ...] = ("s", "ms", "us", "ns")
        for unit in units:
            if _EARLIEST_EPOCH <= middle * _MICROSECONDS[unit] < _LATEST_EPOCH:
                self._earliest = _EARLIEST_EPOCH // 10
                return unit
        start = f"{self._name}: column {self._column!r}"
        if numbers[0] > 30_000 and numbers[-1] < 60_000:
            raise oddflow.InputError(
                f"{start}: {numbers[0]:g} may be seconds or a spreadsheet's count of days. "
                'Set `source.time_unit` to "s" or "days".'
            )
        self._notice(f"{start} is taken as seconds from 1970-01-01. If it is not, set `source.time_unit`.")
        return "s"

    def _settle_order(self) -> None:
        dates = [said for _, said in self._dates.values() if all(o in said.days for o in self._orders)]
        days = {order: [said.days[order] for said in dates] for order in self._orders}
        if len({tuple(read) for read in days.values()}) == 1:
            return
        example = next(text for text, said in self._dates.values() if len({*said.days.values()}) > 1)
        spans = {order: max(read) - min(read) for order, read in days.items()}
        unbroken = [order for order, span in spans.items() if 0 < span < 2 * len(dates)]
        start = f"{self._name}: column {self._column!r}: {example!r}"
        if self._several_a_day and len(unbroken) == 1:
            self._orders, reason = unbroken, "only then do the days follow each other"
        elif "dmy" in days and all(said.mark == "." for said in dates):
            self._orders, reason = ["dmy"], "that is the custom with dots"
        else:
            raise oddflow.InputError(
                f"{start} may have the {' or the '.join(_ORDER_NAMES[order] for order in days)}. "
                f"Set `source.date_order` to {' or '.join(days)}."
            )
        self._notice(
            f"{start} is read with the {_ORDER_NAMES[self._orders[0]]}: {reason}. "
            "`source.date_order` overrules this."
        )

    def _from_numbers(self, cells: pl.Series) -> pl.Series:
        assert self._unit is not None
        if cells.dtype == pl.String:
            whole = cells.cast(pl.Int64, strict=False)
            exact = whole.null_count() == cells.null_count()
            cells = whole if exact else cells.str.replace(",", ".", literal=True)
        scale = _MICROSECONDS[self._unit]
        rough = cells.cast(pl.Float64, strict=False)
        if self._unit == "days":
            # A spreadsheet's days are often saved with too few digits for anything finer than a second.
            times = rough = ((rough - _SPREADSHEET_DAYS_TO_1970) * 86400).round() * 1e6
        elif cells.dtype.is_integer():
            whole = cells.cast(pl.Int64, strict=False)
            times, rough = whole // 1000 if self._unit == "ns" else whole * scale, rough * scale
        else:
            times = rough = (rough * scale).round()
        times = times.cast(pl.Int64, strict=False)
        times = times.set(~rough.is_between(self._earliest, _LATEST_EPOCH).fill_null(False), None)
        return self._from_local(times) if self._unit == "days" else times

    def _from_text(self, cells: pl.Series) -> pl.Series:
        for form in [self._format] if self._format else self._iso or self._usual_form(cells):
            try:
                parsed = cells.str.to_datetime(form, time_unit="us", strict=False, cache=False)
            except pl.exceptions.PolarsError as error:
                reason = str(error).splitlines()[0]
                raise oddflow.InputError(f"{self._name}: correct `source.time_format`: {reason}") from error
            times = parsed.dt.epoch("us")
            # Polars takes a year of two digits for one in the first century.
            whole = times.null_count() == cells.null_count() and not (times < -_LATEST_EPOCH // 10).any()
            if whole or self._format:
                return times if form.endswith(("z", "Z", "%s", "%+")) else self._from_local(times)
        texts = cells.drop_nulls().unique()
        readings = [self._reading(text) for text in texts]
        zoned, local = (
            cells.replace_strict(
                texts, pl.Series([reading[at] for reading in readings], dtype=pl.Int64), default=None
            ).cast(pl.Int64)
            for at in (0, 1)
        )
        return zoned.fill_null(self._from_local(local))

    def _usual_form(self, cells: pl.Series) -> list[str]:
        """Of a date such as 31/12/2024 23:55, once its order is known. Polars reads that far faster."""
        first = _DATE_AND_CLOCK.fullmatch(next(iter(cells.drop_nulls().head(1)), ""))
        if first is None or self._zoned:
            return []
        order = "ymd" if len(first[1]) == 4 else self._orders[0] if len(self._orders) == 1 else ""
        if not order or len(first[1 if order == "ymd" else 3]) != 4:
            return []
        date = first[2].join(f"%{part}" for part in order.replace("y", "Y"))
        hour, half = ("%I", " %p") if first[5] else ("%H", "")
        return [f"{date} {hour}:%M{':%S' if first[4] else ''}{half}"]

    def _reading(self, text: str) -> tuple[int | None, int | None]:
        """Its instant if it has an offset, and otherwise its local time."""
        said = spelling(text)
        if said is None or (day := self._day(said)) is None:
            return None, None
        time = day * DAY + said.clock
        if said.offset is not None:
            return time - said.offset, None
        return None, None if not self._timezone and (said.unknown_zone or self._zoned) else time

    def _day(self, said: Spelling) -> int | None:
        days = {said.days[order] for order in self._orders if order in said.days}
        return days.pop() if len(days) == 1 else None

    def _from_local(self, times: pl.Series) -> pl.Series:
        return times if self._clock is None else self._clock.to_utc(times)


def _as_text(cells: pl.Series) -> pl.Series:
    text = cells.cast(pl.String)
    return text.str.strip_suffix(".0") if cells.dtype.is_float() else text
