"""From an input's own columns to `oddflow.Records`."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from datetime import UTC, date, datetime, timedelta
from typing import Any
from zoneinfo import available_timezones

import polars as pl

import oddflow
from oddflow_plugins.formats.dates import spelling
from oddflow_plugins.formats.text import SUMMARY
from oddflow_plugins.formats.times import TimeColumn
from oddflow_plugins.formats.zones import latest_reading
from oddflow_plugins.sources.flows import cells
from oddflow_plugins.sources.flows.connections import Connections
from oddflow_plugins.sources.flows.names import (
    AMOUNTS,
    DURATION_UNITS,
    Glossary,
    Roles,
    Vendor,
    by_plain_name,
    holds_address,
    plain,
    suggested_mapping,
)
from oddflow_plugins.sources.flows.pieces import Faults, Piece
from oddflow_plugins.sources.flows.tcp_flags import fragments, tcp_flags

_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_LONGEST_SECONDS = 1e11
# pmacct, goflow2 and nfdump write a time that they do not know as zero.
_ZERO_IF_UNKNOWN = re.compile(r"timestamp(start|end|min|max)|timeflow(start|end)(ns)?")
_NFDUMP_TIME = re.compile(r"(date)?t?(first|last)(seen)?|t[se]")
_ZERO_TIME = r"^(0000-00-00|1970-01-01|1969-12-31|0(\.0*)?$)"
_ZERO_DATE = r"^(0000-00-00|(1970-01-01|1969-12-31).\d\d:[03]0:00(\.0*)?$)"
_NO_YEAR = re.compile(r"([A-Z][a-z]{2} +\d\d?) (\d\d:\d\d:\d\d(?:\.\d+)?(?: [A-Z]{3,4})?)")
_FEW_LINES = 100
_PASSED_ON = ("exporter", "duration", "tcp_flags")
"""Fields whose columns stay under their own names too."""
_CLOCK_ALONE = re.compile(r"\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[AP]M)?")


class Converter:
    """Converts the pieces of one input, in order.

    `clock` has the arguments of `TimeColumn`. `kept` is a column to pass on under its own name in any case.
    """

    def __init__(
        self,
        faults: Faults,
        names: Glossary,
        connections: Connections,
        mapping: Mapping[str, str | tuple[str, ...]],
        clock: Mapping[str, Any],
        duration_unit: str | None = None,
        kept: str | None = None,
    ) -> None:
        self.separator = ","
        self.names, self.connections = names, connections
        self.has_flows = False
        """Whether any piece has had columns that can be read as flows."""
        self.problem = ""
        """Why the first that had none could not be."""
        self._vendor = Vendor()
        self._faults, self._mapping, self._clock = faults, mapping, clock
        self._duration_unit, self._kept = duration_unit, kept
        self._name, self._notice = faults.input.name, faults.source.notice
        self._columns: Sequence[str] = ()
        self._roles: Roles = {}
        self._plain_names: dict[str, str] = {}
        self._times: dict[str, TimeColumn] = {}
        self._zones: dict[str, str] = {}
        self._undated: set[str] = set()
        """The columns of times that take their date from another."""

    def types(self, first_row: Mapping[str, str]) -> dict[str, type[pl.DataType]]:
        """The columns that a CSV parser may try to read as numbers."""
        types: dict[str, type[pl.DataType]] = {}
        for field, names in self.names.roles(list(first_row), self._mapping).items():
            for name in names:
                cell = first_row.get(name, "")
                if field in ("time", "end") and (number := re.fullmatch(r"[1-9]\d{8,18}(\.\d+)?", cell)):
                    types[name] = pl.Float64 if number[1] else pl.Int64
                elif field in ("src_port", "dst_port", "protocol") and cell.isdigit():
                    types[name] = pl.Int32
                elif field in (*AMOUNTS, "flows", "duration") and self.separator != ";":
                    types[name] = pl.Float64
        return types

    def records(self, piece: Piece) -> oddflow.Records:
        if piece.frame.columns != self._columns:
            self._plain_names = by_plain_name(piece.frame.columns)
            self._vendor = self.names.vendor(piece.frame.columns)
            if (roles := self._roles_in(piece)) is None:
                return oddflow.Records(pl.DataFrame())
            self._columns, self._roles, self.has_flows = piece.frame.columns, roles, True
        self._piece = piece = self._flows_among_events(piece) if piece.mixed else piece
        self._bad = pl.repeat(False, piece.frame.height, eager=True)
        fields = self._span() | self._amounts() | self._ends()
        if "tcp_flags" in self._roles:
            fields["tcp_flags"] = cells.without(self._first("tcp_flags", tcp_flags), fields["protocol"] != 6)
        columns = {plain: piece.frame.get_column(name) for plain, name in self._plain_names.items()}
        if (fragment := fragments(columns)) is not None:
            fields["fragment"] = fragment
        if "exporter" in self._roles:
            exporters = self._first("exporter", lambda column: cells.stated(column.cast(pl.String)))
            fields["exporter"] = cells.addresses(exporters)
        for field in self._roles.keys() & {"in_interface", "out_interface"}:
            # Where interfaces go by name, the names stay.
            column = cells.stated(piece.frame.get_column(self._roles[field][0]))
            numbers = cells.whole_numbers(column, 2**62).cast(pl.Int64)
            fields[field] = numbers if numbers.null_count() == column.null_count() else column.cast(pl.String)
        for field in self._roles.keys() & {"src_as", "dst_as"}:
            fields[field] = self._first(field, cells.as_numbers)
        if "session" in self._roles:
            fields["session"] = self._first("session", lambda column: cells.stated(column).cast(pl.String))
        if "label" in self._roles:
            fields["label"] = self._first("label", lambda column: self._labels(cells.stated(column)))
        used = {
            name
            for field, names in self._roles.items()
            for name in (names[:1] if field in ("time", "end") else names)
            if field not in _PASSED_ON
            and (plain(name) in self.names.common or field in self._mapping)
            and (name != self._kept or field == "label")
        }
        for column in piece.frame:
            if column.name not in (*used, *fields, "bin", "end", "label", "flows", "exporter", "tcp_flags"):
                fields[column.name] = column.cast(pl.String) if column.dtype == pl.Object else column
        frame = self._with_traffic(self._timed(pl.DataFrame(fields)))
        if "session" in self._roles:
            frame = self._without_totals(frame)
        for amount in AMOUNTS:
            if amount in self._roles and (lacking := frame[amount].null_count()):
                text = f"the count of {amount} is missing in some records, so the sums are too low"
                self._faults.tell(f"records_without_{amount}", lacking, text)
        return oddflow.Records(frame, self._vendor.unit, lateness=self._vendor.lateness)

    def _roles_in(self, piece: Piece) -> Roles | None:
        """None for lines of a log that are no flows, which may yet come. Of a table, that is an error."""
        columns = piece.frame.columns
        roles = self.names.roles(columns, self._mapping)
        if piece.mixed:
            roles = self._present(roles, columns)
        if (problem := self._problem(piece, roles)) is not None:
            if not piece.mixed:
                raise oddflow.InputError(problem)
            if not self.problem and self._faults.input.live:
                self._notice(problem)
            self.problem = self.problem or problem
            self._faults.tell("other_events", piece.frame.height, "lines that are no flows are left out")
            return None
        told = {*roles, *self._vendor.names, *(AMOUNTS if "length" in roles else ())}
        if lacking := [field for field in ("src_ip", "dst_ip", *AMOUNTS) if field not in told]:
            self._notice(
                f"{self._name}: no column is known to hold {' or '.join(lacking)}. If one does, name it as "
                f"in --set source.columns.{lacking[0]}=NAME."
            )
        if not roles.keys() & {"end", "duration"} and "duration" not in self._mapping:
            for name in [name for name in columns if "duration" in plain(name)][:1]:
                self._notice(
                    f"{self._name}: each flow is counted at its start. If the column {name!r} is how long it "
                    "lasted, name it in `source.columns.duration`, and its unit in `source.duration_unit`."
                )
        return roles

    def _present(self, roles: Roles, columns: Sequence[str]) -> Roles:
        """A key that the user has named may first appear later in a log."""
        for name in sorted({name for names in roles.values() for name in names}.difference(columns)):
            self._faults.notice(f"no line so far has the key {name!r}. Check `source.columns`.")
        present = {field: tuple(name for name in names if name in columns) for field, names in roles.items()}
        return {field: names for field, names in present.items() if names}

    def _problem(self, piece: Piece, roles: Roles) -> str | None:
        columns = piece.frame.columns
        for field, names in roles.items():
            for name in set(names).difference(columns):
                return f"{self._name}: no column {name!r} for {field}. It has {', '.join(columns[:30])}."
        is_mapped = self._mapping.keys() - {"time", "label"} and (
            not piece.mixed or roles.keys() & {"src_ip", "dst_ip"}
        )
        ends = roles.keys() & {"src_ip", "dst_ip", "dst_port"}
        has_ends = {"src_ip", "dst_ip"} <= ends if piece.mixed else ends
        if not roles.keys() & {"time", "end"}:
            untold = "the time"
        elif not (is_mapped or has_ends):
            untold = "each address"
        else:
            return None
        first = piece.frame.head(_FEW_LINES).to_dicts()
        row = max(first, key=lambda row: min(2, sum(map(holds_address, row.values()))))
        return (
            f"{self._name}: which column of these flow records is {untold}? Name them as in "
            "--set source.columns.time=NAME, or check this manifest and pass it with -m:\n\n"
            f"{suggested_mapping(row, roles)}"
        )

    def _flows_among_events(self, piece: Piece) -> Piece:
        others = pl.repeat(False, piece.frame.height, eager=True)
        for field in self._roles.keys() & {"src_ip", "dst_ip"}:
            blank = [piece.frame.get_column(name).fill_null("") == "" for name in self._roles[field]]
            others |= pl.DataFrame(blank).min_horizontal()
        if others.any():
            self._faults.tell("other_events", int(others.sum()), "lines that are no flows are left out")
        return piece.without(others)

    def _without_totals(self, frame: pl.DataFrame) -> pl.DataFrame:
        if "flows" not in frame.columns:
            frame = frame.with_columns(flows=pl.lit(1.0))
        frame, interim = self.connections.increases(frame, frame["session"])
        if interim:
            text = "sessions are logged more than once, with running totals. Only what is new is counted"
            self._faults.tell("records_with_totals", interim, text)
        return frame

    def _first(self, field: str, convert: Callable[[pl.Series], pl.Series]) -> pl.Series:
        """Each row's value from the first of the field's columns that has one."""
        first, *others = self._roles[field]
        values = convert(self._piece.frame.get_column(first))
        for name in others:
            if values.has_nulls():
                column = self._piece.frame.get_column(name)
                only_there = pl.select(pl.when(values.is_null()).then(column).alias(name)).to_series()
                values = values.fill_null(convert(only_there))
        return values

    def _sound(self, given: pl.Series, values: pl.Series, fault: str | Callable[[object], str]) -> pl.Series:
        """Report the cells that had something in them but gave no value."""
        if values.null_count() > given.null_count():
            totals = given.cast(pl.String).str.contains(SUMMARY).fill_null(False) & ~self._bad
            for at in totals.arg_true():
                self._faults.summary(self._piece.numbers[at])
            self._bad |= totals
            bad = values.is_null() & given.is_not_null() & ~self._bad
            if bad.any():
                at = bad.arg_true()[0]
                said = f"column {given.name!r}: {str(given[at])[:60]!r} is not {fault}. Correct it."
                place = f"{self._piece.word} {self._piece.numbers[at]}, "
                self._faults.report(
                    place, said if isinstance(fault, str) else fault(given[at]), int(bad.sum())
                )
                self._bad |= bad
        return values

    def _time(self, column: pl.Series) -> pl.Series:
        name, column = column.name, cells.stated(column)
        if not column.dtype.is_temporal():
            column = self._without_zeros(column)
        if column.null_count() == len(column):
            return pl.repeat(None, len(column), dtype=pl.Datetime("us"), eager=True)
        dates = [other for other in self._piece.frame if plain(other.name) == "date" and other.name != name]
        if dates and _CLOCK_ALONE.fullmatch(str(column.drop_nulls()[0])):
            column = (cells.stated(dates[0]).cast(pl.String) + " " + column.cast(pl.String)).alias(name)
            self._undated.add(name)
        clock = {**self._clock, "date_order": self._clock["date_order"] or self._vendor.date_order}
        if column.dtype == pl.String and not clock["time_format"]:
            column = self._with_year(column)
            if "zone" in self._roles and not clock["timezone"]:
                column, clock["timezone"] = self._with_zone(column)
        if name not in self._times:
            self._times[name] = TimeColumn(self._name, name, self._notice, scattered=True, **clock)
            self._zones[name] = clock["timezone"]
        times = self._times[name].convert(column)
        if times.null_count() > column.null_count():
            # An exporter whose clock is not set yet counts from zero. That is no reason to stop.
            number = column.cast(pl.String).str.contains(r"^-?\d+(\.\d+)?$")
            column = column.set((times.is_null() & number & times.is_not_null().any()).fill_null(False), None)
        return self._sound(column, times, self._times[name].fault)

    def _with_year(self, column: pl.Series) -> pl.Series:
        """Old syslog states no year, so each date is the latest that had come when the file was written."""
        if not _NO_YEAR.fullmatch(column.drop_nulls()[0]):
            return column
        path = self._faults.input.path
        written = datetime.now(UTC) if path is None else datetime.fromtimestamp(path.stat().st_mtime, UTC)
        latest = (written.date() - date(1970, 1, 1)).days + 1  # Its zone may be a day ahead.

        def dated(text: str) -> str:
            if found := _NO_YEAR.fullmatch(text):
                for year in range(written.year + 1, written.year - 8, -1):
                    said = spelling(whole := f"{found[1]} {year} {found[2]}")
                    if said is not None and said.days["ymd"] <= latest:
                        return whole
            return text

        self._notice(f"{self._name}: its times have no year, and are taken to be of the last twelve months.")
        return cells.by_distinct(column, dated, pl.String)

    def _with_zone(self, column: pl.Series) -> tuple[pl.Series, str | None]:
        """Local times with the offset that another column gives them, or else the name of their zone."""
        zones = self._first("zone", lambda zone: cells.stated(zone.cast(pl.String)))
        said, zone = spelling(column.drop_nulls()[0]), next(iter(zones.drop_nulls()), None)
        if zone is None or said is None or said.offset is not None or said.unknown_zone:
            return column, None
        if "/" in zone and zone in available_timezones():
            return column, zone
        if (zoned := spelling(f"2000-01-01 00:00 {zone}")) is None or zoned.offset is None:
            self._notice(
                f"{self._name}: its zone {zone[:30]!r} is ambiguous, and read as UTC. Set `source.timezone`."
            )
            return column, None
        return (column + " " + zones.fill_null(zone)).alias(column.name), None

    @staticmethod
    def _without_zeros(column: pl.Series) -> pl.Series:
        if _ZERO_IF_UNKNOWN.fullmatch(name := plain(column.name)):
            zero = column == 0 if column.dtype.is_numeric() else column.str.contains(_ZERO_TIME)
            return cells.without(column, zero)
        if _NFDUMP_TIME.fullmatch(name) and column.dtype == pl.String:
            return cells.without(column, column.str.contains(_ZERO_DATE))
        return column

    def _duration(self, column: pl.Series) -> pl.Series:
        unit = (
            self._duration_unit or self._vendor.duration_unit or DURATION_UNITS.get(plain(column.name), "s")
        )
        column = cells.stated(column)
        seconds = self._sound(column, cells.seconds(column, _SECONDS[unit]), "a duration")
        microseconds = (seconds.clip(-_LONGEST_SECONDS, _LONGEST_SECONDS) * 1e6).round().cast(pl.Int64)
        return microseconds.cast(pl.Duration("us"))

    def _span(self) -> dict[str, pl.Series]:
        span: dict[str, pl.Series] = {
            field: self._first(field, self._time) for field in ("time", "end") if field in self._roles
        }
        if len(span) == 2:
            span["end"] = self._after(span["time"], span["end"])
        if "duration" in self._roles and (
            len(span) == 1 or any(times.has_nulls() for times in span.values())
        ):
            duration = self._first("duration", self._duration)
            if "time" not in span:
                span["time"] = span["end"] - duration
            else:
                ends = span["time"] + duration
                span["end"] = span["end"].fill_null(ends) if "end" in span else ends
                span["time"] = span["time"].fill_null(span["end"] - duration)
        if "end" not in span:
            return span
        return {"time": span.get("time", span["end"]).fill_null(span["end"]), "end": span["end"]}

    def _after(self, start: pl.Series, end: pl.Series) -> pl.Series:
        """An end that seems to precede its start may be past midnight, or past a change of the clock."""
        name = self._roles["end"][0]
        if name in self._undated:
            overnight = (start - end > timedelta(hours=12)).fill_null(False)
            end = (end + timedelta(days=1)).zip_with(overnight, end)
        if name in self._times and self._times[name].met_repeated_hour:
            later = latest_reading(end, self._zones[name])
            end = later.zip_with(((end < start) & (later >= start)).fill_null(False), end)
        return end

    def _amount(self, column: pl.Series) -> pl.Series:
        column = cells.stated(column)
        return self._sound(column, cells.amounts(column, self.separator), "a plain number from 0 up")

    def _amounts(self) -> dict[str, pl.Series]:
        amounts = {}
        for field in AMOUNTS:
            total, *others = [
                self._amount(self._piece.frame.get_column(name)) for name in self._roles.get(field, ())
            ] or [self._nulls(pl.Float64)]
            for other in others:
                total = (total + other).fill_null(total).fill_null(other)
            amounts[field] = total
            if self._piece.word == "line" and self.separator != ";" and (total != total.floor()).any():
                self._notice(
                    f"{self._name}: some {field} are not whole numbers. If a dot marks thousands there, as "
                    "in 1.500, save the file without such marks."
                )
        if "length" in self._roles and amounts["bytes"].has_nulls():
            # A line with no count of bytes, but a length, tells of one packet.
            uncounted = amounts["bytes"].is_null()
            length = self._first("length", lambda column: self._amount(cells.without(column, ~uncounted)))
            amounts["bytes"] = amounts["bytes"].fill_null(length)
            amounts["packets"] = amounts["packets"].fill_null(length * 0 + 1)
        if "sampling_rate" in self._roles:
            rate = self._first("sampling_rate", self._amount).fill_null(1.0).clip(1.0)
            if (rate > 1).any():
                self._notice(
                    f"packets and bytes are multiplied by the column {self._roles['sampling_rate'][0]!r}. "
                    'If they have been already, set `source.columns.sampling_rate` to "".'
                )
            amounts = {field: amount * rate for field, amount in amounts.items()}
        if "flows" in self._roles:
            amounts["flows"] = self._first("flows", self._amount).fill_null(1.0)
        return amounts

    def _ends(self) -> dict[str, pl.Series]:
        def port(column: pl.Series) -> pl.Series:
            column = cells.stated(column)
            numbers = cells.ports(column, ends["protocol"])
            # A firewall may write a service's name in place of its port.
            return numbers if self._piece.mixed else self._sound(column, numbers, "a port's number")

        ends: dict[str, pl.Series] = {}
        for field, convert, kind in (
            ("src_ip", cells.addresses, pl.String),
            ("dst_ip", cells.addresses, pl.String),
            ("protocol", cells.protocols, pl.Int32),
            ("src_port", port, pl.Int32),
            ("dst_port", port, pl.Int32),
        ):
            ends[field] = self._first(field, convert) if field in self._roles else self._nulls(kind)
        for side in ("src", "dst"):
            if f"{side}_ip" in self._roles and f"{side}_port" not in (*self._roles, *self._mapping):
                ends[f"{side}_port"] = self._first(f"{side}_ip", cells.attached_ports)
        return ends

    def _labels(self, column: pl.Series) -> pl.Series:
        if column.dtype == pl.String and column.str.contains("[A-Za-z]").any():
            self._notice(
                f"the column {column.name!r} holds words. All but normal, benign, background, legitimate, "
                "false and no mark an anomaly."
            )
        return cells.labels(column)

    def _nulls(self, kind: type[pl.DataType]) -> pl.Series:
        return pl.repeat(None, self._piece.frame.height, dtype=kind, eager=True)

    def _timed(self, frame: pl.DataFrame) -> pl.DataFrame:
        untimed = frame["time"].is_null()
        if not (untimed.any() or self._bad.any()):
            return frame
        told = pl.DataFrame(
            [cells.stated(column).is_not_null() for column in self._piece.frame.filter(untimed & ~self._bad)]
        )
        if lost := int(told.max_horizontal().sum()):
            self._faults.tell("records_without_time", lost, "records with no possible time are left out")
        return frame.filter(~(untimed | self._bad))

    def _with_traffic(self, frame: pl.DataFrame) -> pl.DataFrame:
        """A line with neither addresses nor counters, such as AWS's NODATA, is no flow."""
        fields = ("src_ip", "dst_ip", *AMOUNTS)
        if not all(field in self._roles and frame[field].has_nulls() for field in fields):
            return frame
        kept = frame.filter(pl.any_horizontal(pl.col(fields).is_not_null()))
        if kept.height < frame.height:
            self._faults.source.count("records_without_flows", frame.height - kept.height)
        return kept
