"""The series of a long table, and the columns that name them, known by how their values repeat in time."""

from __future__ import annotations

import itertools
import re
from collections.abc import Mapping, Sequence

import attrs
import numpy as np
import polars as pl
from numpy.typing import NDArray

from oddflow_plugins.sources.table.context import INVISIBLE, MOST_COLUMNS, Context, future
from oddflow_plugins.sources.table.roles import Roles, is_calendar, is_dates, is_identifier, words_of
from oddflow_plugins.sources.table.sheets import SAMPLE_ROWS, Batch, Sheet

_TURNS_REMEMBERED = 1000
# A number as a spreadsheet may save it.
_RETYPED = r"^([0-9](\.[0-9]+)?[eE]\+[0-9][0-9]?|[０-９]+)$"
_TIDY = re.compile(r"[A-Za-z](?:[ -~]*[!-~])?|[0-9.:/]*")
_FEW_KEYS = 200

REGULAR = 0.65
"""The least share of regular steps. Random times have about a quarter."""

_JITTERS = {"regular": 0.35, "exact": 0.1}
_ROUND_SECONDS = (1, 2, 3, 4, 5, 10, 15, 20, 30, 60, 120, 180, 300, 600, 900, 1200, 1800, 3600, 7200, 86400)

_ROWS_KEPT = 200_000
_MOST_TRIED = 6
_MOST_NUMERIC = 3
_MOST_TIMES_AWAITED = 200
_LONGEST_ROUND = 600 * 10**6
_KEY_WORD = re.compile(
    "key|series|metric|variable|name|link|flow|interface|iface|ifname|ifdescr|host|hostname|node|device|"
    "router|switch|sensor|item|instance|port"
)
_DAY_NAME = re.compile(
    r"(mon|tue|wed|thu|fri|sat|sun)(|day|sday|nesday|rsday|urday)|\d\d?:\d\d.*|[ap]m", re.I
)


def key_cells(batch: Batch, keys: Sequence[int]) -> pl.Series:
    """Each row's keys joined by slashes. Null if all of them are empty."""
    joined, *others = (_tidied(batch[at]) for at in keys)
    for part in others:
        joined = joined + "/" + part
    return joined.set(joined == "/" * len(others), None)


def _tidied(cells: pl.Series) -> pl.Series:
    """Keys that look the same are the same. There are few, so each is looked at once."""
    text = cells.cast(pl.String).fill_null("")
    written = text.unique()
    if (
        not cells.dtype.is_float()
        and len(written) <= _FEW_KEYS
        and all(map(_TIDY.fullmatch, written.to_list()))
    ):
        return text  # Each step below costs more than this look does, for every line of a live input.
    tidy = written.str.normalize("NFC").str.replace_all("\u00a0", " ", literal=True)
    tidy = tidy.str.replace_all(INVISIBLE, "").str.strip_chars()
    tidy = tidy.str.strip_suffix(".0") if cells.dtype.is_float() else tidy
    if len(numbers := tidy.filter(tidy.str.contains(_RETYPED)).unique()):
        tidy = tidy.replace(numbers, pl.Series([f"{float(cell):.0f}" for cell in numbers]))
    return text if tidy.equals(written) else text.replace_strict(written, tidy)


class Series:
    """Numbers the series as they appear. On a live input, one that has long been absent is forgotten.

    `implied` are columns that had one value at first, such as the only router. That value is not part of
    the names, so they stay the same when a second router appears.
    """

    def __init__(
        self, context: Context, keys: Sequence[int], implied: Mapping[int, str], values: Sequence[str]
    ) -> None:
        self._context, self._keys, self._implied, self._values = context, keys, implied, values
        self.key_columns = [*keys, *implied]
        self.numbers: dict[str, int] = {}
        """In rising order of the numbers."""
        self.columns: tuple[str, ...] = ()
        self._last_rows: dict[int, int] = {}
        self._rows = self._issued = 0

    def names(self, batch: Batch) -> pl.Series:
        """Null where the keys are empty."""
        names = key_cells(batch, self._keys) if self._keys else pl.repeat("", len(batch.lines), eager=True)
        for at, usual in self._implied.items():
            cells = key_cells(batch, [at])
            if (other := (cells != usual).fill_null(False)).any():
                # The node stays first.
                joined = names + "/" + cells if self._context.request.key else cells + "/" + names
                names = joined.str.strip_suffix("/").zip_with(other, names)
        return names

    def number(self, names: pl.Series) -> NDArray[np.int64]:
        """-1 for a null, and for a series that there is no room for."""
        distinct = names.drop_nulls().unique(maintain_order=True)
        if new := [name for name in distinct if name not in self.numbers]:
            self._take_in(new)
        numbers = [self.numbers.get(name, -1) for name in distinct]
        self._rows += len(names)
        self._last_rows.update((number, self._rows) for number in numbers if number >= 0)
        if not numbers:
            return np.full(len(names), -1)
        return names.replace_strict(distinct, numbers, default=-1, return_dtype=pl.Int64).to_numpy()

    def name_of(self, number: int) -> str:
        return next(name for name, its_number in self.numbers.items() if its_number == number)

    def _take_in(self, new: list[str]) -> None:
        most = MOST_COLUMNS // len(self._values)
        if not self._context.input.live:
            if len(self.numbers) + len(new) > most:
                raise self._context.error(
                    f"it has more than {most:,} series, and the limit is {MOST_COLUMNS:,} columns. "
                    "Check that `source.keys` names the right columns, or split the table."
                )
        else:
            turns = _TURNS_REMEMBERED if len(self.numbers) + len(new) <= most else 2
            since = self._rows - turns * len(self.numbers)
            self._last_rows = {number: row for number, row in self._last_rows.items() if row > since}
            self.numbers = {
                name: number for name, number in self.numbers.items() if number in self._last_rows
            }
        for name in new[: most - len(self.numbers)]:
            self.numbers[name], self._issued = self._issued, self._issued + 1
        node_alone = self._context.request.key is not None and len(self._keys) == 1
        bare = (
            len(self._values) == 1
            and bool(self._keys)
            and (self._context.export is not None or not node_alone)
        )
        self.columns = tuple(
            name if bare else f"{name}/{value}" if name else value
            for name in self.numbers
            for value in self._values
        )


@attrs.frozen
class Cadence:
    """The steps in time between the rows of each series, for one way of dividing rows into series."""

    series: int
    steps: int = 0
    usual: float = 0.0
    """The median step, in microseconds."""
    spread: float = 0.0
    """The mean step but for a few outages, over the median. Rows that come in bursts have well above 1."""
    regular: float = 0.0
    """The share of steps that are about as long as their own series' median."""
    exact: float = 0.0
    """The share that are within a tenth of it."""
    short: float = 0.0
    """The share that are much shorter, as where another series intrudes."""
    steady: int = 0
    """How many series are regular."""
    interval: int = 0
    """The step of the regular series that is polled most often."""

    @property
    def paced(self) -> bool:
        """Whether the rows come at one pace, and neither at random nor in bursts."""
        return self.regular >= REGULAR and self.spread <= 3


def cadence(rows: pl.DataFrame, keys: Sequence[str]) -> Cadence:
    """`rows` are in order of `time`. Rows are left out between those that differ in `part`."""
    series = pl.struct(keys).hash() if keys else pl.lit(0)
    rows = rows.select("time", "part", series=series)
    steps = rows.with_columns(step=pl.col("time").diff().over("series", "part")).drop_nulls()
    if steps.is_empty():
        return Cadence(rows["series"].n_unique())
    step = pl.col("step")
    own = pl.when(pl.len().over("series") >= 3).then(step.median().over("series")).otherwise(step.median())
    near = {name: ((step - own).abs() <= most * own) & (step > 0) for name, most in _JITTERS.items()}
    steps = steps.with_columns(own=own, short=step <= own / 2, **near)
    steady = pl.col("regular").mean().over("series") >= REGULAR
    fastest = pl.col("own").filter(steady).min()
    # Series that are polled alike differ a little by chance, so the least would be too short.
    interval = step.filter(steady, pl.col("own") < 1.3 * fastest).median()
    counted = pl.col("series").filter(steady).n_unique()
    figures = steps.select(
        pl.col("regular", "exact", "short").mean(), usual=step.median(), steady=counted, interval=interval
    ).row(0, named=True)
    shorter = steps["step"].bottom_k(steps.height - min(5, steps.height // 10))
    figures["spread"] = shorter.to_numpy().mean() / max(figures["usual"], 1)
    figures["interval"] = _rounded(figures["interval"] or 0)
    return Cadence(rows["series"].n_unique(), steps.height, **figures)


def _rounded(interval: float) -> int:
    near = (seconds * 10**6 for seconds in _ROUND_SECONDS if abs(interval / 1e6 - seconds) <= 0.03 * seconds)
    return next(near, round(interval))


def is_key_name(name: str) -> bool:
    return any(map(_KEY_WORD.fullmatch, words_of(name)[-1:])) or is_identifier(name)


def text_candidates(sample: Batch, texts: Sequence[int]) -> list[int]:
    """Dates and the names of days repeat too, but name no series."""

    def is_time(cells: pl.Series) -> bool:
        return is_dates(cells, compact=False) or all(map(_DAY_NAME.fullmatch, cells.drop_nulls().head(20)))

    return [at for at in texts if sample[at].null_count() == len(sample[at]) or not is_time(sample[at])]


def numeric_candidates(
    roles: Roles, sample: Batch, values: Sequence[int], ticks: np.ndarray | None
) -> list[int]:
    """Columns of whole numbers that may be keys, as in (time, port, bytes).

    They are those so named and, if the first rows' `ticks` are given and leave room for it, the first few.
    """
    steps = np.empty(0) if ticks is None else np.diff(ticks[np.isfinite(ticks)])
    uneven = bool(len(steps)) and not steps.min() > 0.75 * steps.max()

    def may_be_key(at: int) -> bool:
        # A long first series may fill the sample.
        alone = ticks is not None and len(ticks) == SAMPLE_ROWS and sample[at].n_unique() == 1
        return (uneven or alone) and not is_calendar(roles.names[at])

    def is_whole(at: int) -> bool:
        whole = key_cells(sample, [at]).str.contains("^[0-9]+$")
        return whole.sum() > 0.9 * whole.count()

    named = [at for at in values if is_identifier(roles.names[at]) or roles.names[at].lower() == "port"]
    found = filter(is_whole, dict.fromkeys([*named[:_MOST_TRIED], *filter(may_be_key, values[:_MOST_TRIED])]))
    return list(itertools.islice(found, min(_MOST_NUMERIC, len(values) - 1))) if values else []


class KeySample:
    """The earliest and the latest rows by time, wherever they stand: a file may list series after series."""

    def __init__(
        self, context: Context, roles: Roles, texts: list[int], numbers: list[int], values: int
    ) -> None:
        self._context, self._names, self._given, self._values = context, roles.names, roles.keys, values
        self._texts, self._numbers = ([], []) if context.options.keys else (texts, numbers)
        self.columns = list(dict.fromkeys([*roles.keys, *self._texts, *self._numbers]))
        self._parts: list[pl.DataFrame] = []
        self._rows = pl.DataFrame()
        self._cut = False

    def add(self, batch: Batch, times: pl.Series) -> None:
        if self.columns:
            cells = [key_cells(batch, [at]).hash().alias(str(at)) for at in self.columns]
            self._parts.append(pl.DataFrame([times.alias("time"), *cells]).filter(times.is_not_null()))
            if sum(map(len, self._parts)) > 4 * _ROWS_KEPT:
                self._parts = [self._ends()]

    def _ends(self) -> pl.DataFrame:
        rows, half = pl.concat(self._parts).sort("time"), _ROWS_KEPT // 2
        self._cut |= rows.height > _ROWS_KEPT
        return rows if rows.height <= _ROWS_KEPT else pl.concat([rows.head(half), rows.tail(half)])

    def chosen(self) -> list[int]:
        """The given keys, and the fewest others that make each series a series."""
        if not sum(map(len, self._parts)):
            return self._given
        self._rows = self._ends().with_columns(part=(pl.int_range(pl.len()) >= _ROWS_KEPT // 2) & self._cut)
        if len(past := self._rows.filter(pl.col("time") <= future())) >= self._rows.height / 2:
            self._rows = past  # The others are from a wrong clock, and would spoil the interval.
        found = self._at_one_time()
        self._rows = self._rows.unique(maintain_order=True)
        found += self._at_own_times([*self._given, *found])
        return [*self._given, *sorted(found)] or self._in_no_rhythm()

    def constant(self) -> list[int]:
        return [at for at in (*self._texts, *self._numbers) if self._rows.height and self._variety(at) == 1]

    def polling(self, keys: Sequence[int]) -> tuple[int, bool]:
        """The interval, or 0 if there is none; and whether the series have times of their own."""
        if self._rows.is_empty():
            return 0, False
        own, times = self._cadence(keys), self._rows.select("time", "part").unique(maintain_order=True)
        if own.regular >= REGULAR and own.interval:
            close = (times["time"].diff() < 0.75 * own.interval).sum()
            return own.interval, bool(own.series > 1 and close and times.height > self._longest_series(keys))
        scattered = own.steps >= 10 and own.series > 1 and self._rows.height < 1.2 * times.height
        return 0, scattered and not cadence(times, ()).paced

    def _longest_series(self, keys: Sequence[int]) -> int:
        rows = self._rows.group_by(map(str, keys)).agg(pl.col("time").n_unique())
        return int(rows["time"].to_numpy().max())

    def _variety(self, *columns: int) -> int:
        return self._rows.select(map(str, columns)).n_unique()

    def _distinct(self, columns: Sequence[int]) -> int:
        return self._rows.select("time", *map(str, [*self._given, *columns])).n_unique()

    def _cadence(self, keys: Sequence[int]) -> Cadence:
        return cadence(self._rows, list(map(str, keys)))

    def _at_one_time(self) -> list[int]:
        """The fewest candidates that tell apart the rows of one time."""
        variety = {at: self._variety(at) for at in self.columns if at not in self._given}
        # Keys need not repeat where the rows kept hold less than a few times in full.
        young = self._context.input.live or self._rows["time"].n_unique() <= (4 if self._cut else 1)
        likely = [at for at in variety if young or variety[at] <= 0.75 * self._rows.height]
        keys = [at for at in likely if at in self._texts]
        every = self._distinct(keys)
        for at in sorted(keys, key=lambda at: (variety[at], -at)):
            if self._distinct(fewer := [key for key in keys if key != at]) > 0.85 * every:
                keys = fewer
        every = self._distinct(keys)
        for at in (at for at in likely if at in self._numbers):
            # A measurement also tells rows apart, but it does not fill the grid of times and keys.
            apart = self._distinct([*keys, at])
            fills = apart >= 0.75 * every * variety[at] or is_identifier(self._names[at])
            plain = self._values == 2 or (
                apart >= 0.98 * self._rows.height and self._context.options.repeated == "refuse"
            )
            if fills and plain and every <= 0.85 * apart:
                return [*keys, at]
        return keys

    def _at_own_times(self, keys: list[int]) -> list[int]:
        """The candidates that divide the rows into series that run side by side, each at a steady pace."""
        others = [at for at in self.columns if at not in keys and 1 < self._variety(at) < self._rows.height]
        others.sort(key=lambda at: (at in self._numbers, not is_key_name(self._names[at])))
        if not others:
            return []
        best, added = self._cadence(keys), list[int]()
        few = (more for size in (1, 2, 3) for more in itertools.combinations(others[:_MOST_TRIED], size))
        for more in [*few, self._needed([at for at in others if at in self._texts], keys)]:
            most = self._rows.height / (4 if any(map(self._is_nameless_number, more)) else 1)
            if more and best.series < self._variety(*keys, *more) <= most:
                found = self._cadence([*keys, *more])
                best, added = (found, list(more)) if self._is_better(more, found, best) else (best, added)
        return added

    def _needed(self, columns: list[int], keys: list[int]) -> tuple[int, ...]:
        """Without those that follow from the others."""
        every = self._variety(*keys, *columns) if columns else 0
        for at in columns[::-1]:
            fewer = [column for column in columns if column != at]
            columns = fewer if fewer and self._variety(*keys, *fewer) == every else columns
        return tuple(columns)

    def _is_nameless_number(self, at: int) -> bool:
        return at in self._numbers and not is_key_name(self._names[at])

    def _is_better(self, more: Sequence[int], found: Cadence, best: Cadence) -> bool:
        nameless_number = any(map(self._is_nameless_number, more))
        enough = 1 if all(is_key_name(self._names[at]) for at in more) else max(2, found.series / 2)
        if found.steps < enough or found.regular < REGULAR:
            return False
        if found.usual < 1.5 * best.usual:
            # One series may be polled much more often than the rest.
            calmer = best.short >= 0.05 and found.short <= best.short / 3
            # Series that are still mixed take long and short steps in turn.
            calmer |= best.series > 1 and best.regular <= 0.95 and 1 - found.regular <= (1 - best.regular) / 3
            return calmer and found.steady > max(1, best.steady) and not nameless_number
        # Evenly spaced rows, dealt out in turn, may be one series with a column that merely cycles.
        even = best.regular >= REGULAR and best.short < 0.02
        paused = best.spread > 1.1 and found.usual * best.series > 1.25 * best.usual * found.series
        if even and not paused:
            return not nameless_number and found.exact >= 0.75
        return True

    def _in_no_rhythm(self) -> list[int]:
        """Only its name can show such a key. If that does not, the user has to."""
        context, rows = self._context, self._rows
        few = [at for at in self._texts if 1 < self._variety(at) <= rows.height / 2]
        mixed = [at for at in few if rows[str(at)].ne(rows[str(at)].shift()).sum() >= 0.3 * rows.height]
        if not few:
            return []
        irregular = not self._cadence(()).paced
        named = few if self._values == 1 else mixed if irregular else []
        if keys := [at for at in named if is_key_name(self._names[at])]:
            return keys
        doubtful = [at for at in mixed if rows.height >= max(12, 4 * self._variety(at))]
        if doubtful and irregular and context.options.repeated == "refuse":
            name = self._names[doubtful[0]]
            doubt = (
                f"its times are irregular, and the column {name!r} may name several series. If it does, give "
                "it in `source.keys`; if not, in `source.ignore`."
            )
            if context.request.bin is None and not context.input.live:
                raise context.error(doubt)
            context.notice(doubt)
        return []


def wait_for_keys(sheet: Sheet, roles: Roles, candidates: list[int], ticks: np.ndarray) -> bool:
    """On a live input, wait until the series have had their turns. True if more rows came.

    `ticks` are the times so far.
    """
    columns = roles.keys or candidates
    named = bool(roles.keys) or any(is_key_name(roles.names[at]) for at in columns)
    if not columns or sheet.whole:
        return False
    batches = list(sheet.ahead([*roles.time, *columns]))
    times = pl.concat([roles.time_cells(batch) for batch in batches])
    keys = pl.concat([key_cells(batch, columns) for batch in batches])
    rows, moments, series = (
        pl.DataFrame({"time": times, "key": keys}).n_unique(),
        times.n_unique(),
        keys.n_unique(),
    )
    if not roles.keys and moments > 1:
        known = ticks[np.isfinite(ticks)]
        # A column of notes may never repeat.
        hopeless = rows == series and len(known) and np.ptp(known) > _LONGEST_ROUND
        if hopeless or moments > _MOST_TIMES_AWAITED or 2 * moments <= rows:
            return False
    # With no name to go by, it takes a few rounds to tell series from such a column.
    turns = 1 if named or series == 1 or moments < rows else 3
    return rows <= turns * series and sheet.wait()
