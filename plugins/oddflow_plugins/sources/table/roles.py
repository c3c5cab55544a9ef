"""Decides from the first rows which columns are the time and the label, and which measure nothing."""

from __future__ import annotations

import re
from collections import Counter

import attrs
import numpy as np
import polars as pl
from numpy.typing import NDArray

from oddflow_plugins.formats.dates import spelling
from oddflow_plugins.sources.table.context import Context, as_typed
from oddflow_plugins.sources.table.layout import TIME_NAME
from oddflow_plugins.sources.table.numbers import MISSING
from oddflow_plugins.sources.table.sheets import Batch

_CELLS_TRIED = 20
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[ap]m)?", re.I)
TIME_WORDS = {"t", "ts", "time", "timestamp", "date", "datetime", "epoch", "clock", "unixtime", "stamp"}
TIME_WORDS |= {"when", "polled", "sampled", "collected"}
_NO_NAME = re.compile(r"|Unnamed: \d+|__index_level_\d+__|\.\.\.1")
_INDEX_NAME = re.compile(r"index|row|id|#|no\.?|nr\.?", re.I)
_PLAIN_NUMBER = re.compile(r"[-+]?\d*[.,]?\d*(e[-+]?\d+)?", re.I)
_YEARS_2000_TO_2100 = (9.4e8, 4.2e9)
_YEARS_1973_TO_5138 = (1e8, 1e11)

Floats = NDArray[np.float64]

COUNTS_STEPS = "counts the steps"

_ORDINALS = {"id", "idx", "index", "rownum", "seq", "sequence", "step", "timestep"}
_STEPS = {"step", "timestep", "seq", "sequence", "tick", "bin", "slot", "interval", "period", "time", "t"}
_STEPS |= {"sample", "poll", "round", "iteration", "epoch", "minute", "hour", "second"}
_COUNTER_WORDS = {*_ORDINALS, *_STEPS, "row", "no", "nr", "n", "num", "number", "record", "line", "counter"}
_FRACTIONS = {"ns", "nsec", "nano", "nanos", "nanoseconds", "usec", "micros", "microseconds"}
_CALENDAR = {"year": 9999, "month": 12, "week": 53, "day": 31, "weekday": 7, "dayofweek": 7, "dow": 7}
_CALENDAR |= {"hour": 24, "hourofday": 24, "minute": 59, "second": 60}
_LABELS = dict.fromkeys(("anomaly", "anomalous", "attack", "outlier", "target", "groundtruth"), 1)
_LABELS |= {"class": 30, "labels": 30}
"""With the greatest value that such a column has."""
_IDENTIFIERS = {"itemid", "hostid", "ifindex", "objid", "sensorid", "deviceid", "portid"}
_POLLING = re.compile(
    r"(data |poll )?coverage( raw| pct| percent)?|(poll(ing|er)?|scrape) (duration|interval|samples)\b.*"
    r"|(sample|poll) count|(num|n) (samples|polls)"
)
_FEWEST_ROWS_UNNAMED = 20
_SCALES = (1e6, 1e3, 1.0, 1e-3)
_ZONE_HOURS = 15
_HOUR = 3600 * 10**6
_SPREADSHEET_DAYS_TO_1970 = 25569


@attrs.define
class Roles:
    """Columns by their positions."""

    names: list[str]
    time: list[int]
    """No column, one, or a date and a time of day."""
    label: int | None
    keys: list[int]
    rest: list[int]
    """Measurements, or text."""
    unnamed: set[int]

    def time_cells(self, batch: Batch) -> pl.Series:
        if len(self.time) == 1:
            return batch[self.time[0]]
        day, clock = (batch[at].cast(pl.String).str.strip_chars() for at in self.time)
        return day.str.replace(r"[ T]00:00:00(\.0+)?$", "") + " " + clock


def find_roles(context: Context, names: list[str], sample: pl.DataFrame) -> Roles:
    request, options = context.request, context.options
    if context.export is not None:
        if request.label:
            raise context.error(f"it is {context.export}, which has no labels. Remove --label.")
        return Roles(names, time=[0], label=None, keys=[1], rest=[2], unnamed=set())
    unnamed = {at for at, name in enumerate(names) if _NO_NAME.fullmatch(name)}
    names = [as_typed(name) or str(at) for at, name in enumerate(names)]
    ignored = {names[context.find(name, names, "`source.ignore`")] for name in options.ignore}

    keys = [context.find(request.key, names, "`nodes.key`")] if request.key else []
    keys = list(
        dict.fromkeys([*keys, *(context.find(name, names, "`source.keys`") for name in options.keys)])
    )
    label = context.find(request.label, names, "the label") if request.label else None
    time = [context.find(request.time, names, "the time")] if request.time else []
    free = [at for at, name in enumerate(names) if name not in ignored and at not in (*keys, label, *time)]
    if request.label is None and (called := [at for at in free if names[at].casefold() == "label"]):
        label, free = called[0], [at for at in free if at not in called]
        context.notice(f"the column {names[label]!r} is taken as the label, and is not a measurement.")
    if request.time is None:
        time = _find_time(context, names, unnamed, sample, free)
    time = _with_clock(names, sample, time, free)
    free = [at for at in free if at not in time]
    if index := [at for at in free if _is_index(names[at], at in unnamed, at, sample)]:
        context.notice(f"column {index[0] + 1} numbers the rows, and is left out.")
    rest = [at for at in free if at not in index]
    counts = Counter(names[at] for at in (*rest, *time))
    if twice := [name for name, count in counts.items() if count > 1]:
        raise context.error(f"the column {twice[0]!r} is there twice. Rename one.")
    if not time and (keys or request.bin):
        raise context.error(
            f"it has no times, which {'keys' if keys else 'bins'} need. Name the column with --time."
        )
    return Roles(names, time, label, keys, rest, unnamed)


def words_of(name: str) -> list[str]:
    """The words of a column's name, in lower case.

    >>> words_of("ifHCIn_octets")
    ['if', 'hcin', 'octets']
    """
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def _first_texts(cells: pl.Series) -> list[str]:
    if cells.dtype != pl.String:
        return []
    known = cells.drop_nulls() if cells.has_nulls() else cells
    texts = (cell.strip() for cell in known.head(_CELLS_TRIED).to_list())
    return [text for text in texts if text.lower() not in MISSING]


def floats_of(cells: pl.Series) -> np.ndarray:
    """Its numbers, if it is mostly numbers."""
    if cells.dtype == pl.String:
        cells = cells.str.strip_chars().str.replace(",", ".", literal=True)
    elif not cells.dtype.is_numeric():
        return np.empty(0)
    floats = cells.cast(pl.Float64, strict=False).drop_nulls().to_numpy()
    floats = floats[np.isfinite(floats)]
    return floats if 2 * len(floats) > cells.count() else np.empty(0)


def is_dates(cells: pl.Series, compact: bool) -> bool:
    if isinstance(cells.dtype, pl.Datetime | pl.Date):
        return True
    texts = _first_texts(cells.cast(pl.String) if compact and cells.dtype.is_integer() else cells)
    dates = [text for text in texts if (compact or not _PLAIN_NUMBER.fullmatch(text)) and spelling(text)]
    return bool(dates) and 2 * len(dates) >= len(texts)


def _is_clocks(cells: pl.Series) -> bool:
    texts = _first_texts(cells)
    return 2 * sum(bool(_CLOCK.fullmatch(text)) for text in texts) > len(texts)


def _is_epochs(numbers: np.ndarray, years: tuple[float, float]) -> bool:
    return bool(len(numbers)) and any(years[0] <= np.median(numbers) / 1000**at < years[1] for at in range(4))


def _is_regular(numbers: np.ndarray) -> bool:
    """Whether they step like a clock, which a measurement or a counter does not."""
    steps = np.diff(np.unique(numbers))
    if len(steps) < 2:
        return len(numbers) <= 2
    usual = np.median(steps)
    return bool(np.mean(np.abs(steps - usual) <= usual / 100) >= 0.6 and usual < np.median(numbers) / 1000)


def _find_time(
    context: Context, names: list[str], unnamed: set[int], sample: pl.DataFrame, free: list[int]
) -> list[int]:
    zabbix = "itemid" in names
    named = [at for at in free if TIME_NAME.fullmatch(names[at]) or (zabbix and names[at] == "clock")]
    hinted = named or [
        at for at in free if TIME_WORDS.intersection(re.findall("[a-z]+", " ".join(words_of(names[at]))))
    ]

    def is_sure(at: int) -> bool:
        cells = sample.to_series(at)
        if at in named:
            return is_dates(cells, compact=True) or _is_epochs(floats_of(cells), _YEARS_1973_TO_5138)
        return is_dates(cells, compact=False)

    def merit(at: int) -> tuple[int, ...]:
        return at in named and names[at].lower() != "date", sample.to_series(at).n_unique(), at in named, -at

    if sure := list(filter(is_sure, free)):
        return [max(sure, key=merit)]
    if context.options.time_unit or context.options.time_format:
        return (hinted or free)[:1]
    for at in named:
        cells = sample.to_series(at)
        if not len(numbers := floats_of(cells)):
            if _first_texts(cells) and not _is_clocks(cells):
                return [at]  # Reading it gives the message that says what is wrong.
        elif not _is_index(names[at], False, at, sample):
            if _is_ordered(numbers):
                return [at]
            context.notice(f"the column {names[at]!r} is in no order, so it is a measurement. See --time.")
    for at in [*hinted, 0] if len(free) > 1 else []:
        numbers = floats_of(sample.to_series(at))
        enough = len(numbers) > 2 or at in hinted or at in unnamed or names[at] == "0"
        likely = _is_regular(numbers) or (at in hinted and _is_ordered(numbers))
        if at in free and enough and likely and _is_epochs(numbers, _YEARS_2000_TO_2100):
            context.notice(f'the column {names[at]!r} is taken as the time. If it is not, give --time "".')
            return [at]
    return []


def _is_ordered(numbers: np.ndarray) -> bool:
    steps = np.diff(numbers)
    return bool(max((steps >= 0).sum(), (steps <= 0).sum()) >= 0.9 * len(steps))


def _with_clock(names: list[str], sample: pl.DataFrame, time: list[int], free: list[int]) -> list[int]:
    """A date and a time of day may stand in two columns."""
    if not time:
        return time
    cells = sample.to_series(time[0])
    near = [at for at in free if abs(at - time[0]) == 1 or TIME_NAME.fullmatch(names[at])]
    beside = [at for at in reversed(near) if at != time[0]]
    if _is_clocks(cells):
        return [at for at in beside if is_dates(sample.to_series(at), compact=True)][:1] + time
    said = [spelling(text) for text in _first_texts(cells.cast(pl.String, strict=False))]
    if any(said) and not any(date.clock or date.offset is not None for date in said if date):
        return time + [at for at in beside if _is_clocks(sample.to_series(at))][:1]
    return time


def _is_index(name: str, unnamed: bool, at: int, sample: pl.DataFrame) -> bool:
    if not (unnamed or _INDEX_NAME.fullmatch(name) or TIME_NAME.fullmatch(name)):
        return False
    numbers = floats_of(sample.to_series(at))
    if not len(numbers) or (numbers % 1).any():
        return False
    if unnamed and (at == 0 or name.startswith("__")):
        return True
    from_start = numbers[0] in (0, 1) or not TIME_NAME.fullmatch(name)
    return from_start and len(numbers) > 1 and bool((np.diff(numbers) == 1).all())


def is_identifier(name: str) -> bool:
    words = words_of(name)
    return "".join(words) in _IDENTIFIERS or "id" in (*words[:1], *words[-1:])


def is_calendar(name: str) -> bool:
    return "".join(words_of(name)) in _CALENDAR


def describes_polling(name: str) -> bool:
    """Whether it says how much was polled, or how long that took.

    >>> [describes_polling(name) for name in ("Coverage (%)", "scrape_duration_seconds", "wifi coverage")]
    [True, True, False]
    """
    return _POLLING.fullmatch(" ".join(words_of(name))) is not None


def why_unmeasured(name: str, cells: pl.Series, ticks: Floats | None, leads: bool) -> str | None:
    """The reason, or None for a measurement. It takes both a name and values that agree with it.

    `ticks` are the rows' times, if they have any. A column that `leads` a file may count rows under any name.
    """
    words, joined = {*words_of(name)}, "".join(words_of(name))
    counter = bool(words - {"counter"}) and words <= _COUNTER_WORDS
    label = _LABELS.get(joined.removeprefix("is"))
    timed = ticks is not None and (is_calendar(name) or bool(words & (TIME_WORDS | _FRACTIONS)))
    # There may be thousands of columns, so most get only a look at their first cell.
    if not (counter or label or timed or leads or is_identifier(name) or _starts_like_time(cells, ticks)):
        return None
    if not len(numbers := floats_of(cells)):
        return None
    if ticks is not None and _is_time(numbers, ticks, named=bool(words & TIME_WORDS)):
        return "is a second time"
    if (numbers % 1).any():
        return None
    if counter and (_counts_up(numbers, ticks is not None) or (len(numbers) == 1 and words & _ORDINALS)):
        return COUNTS_STEPS if words & _STEPS else "numbers the rows"
    if counter and words & _ORDINALS and len(numbers) > 2 and (np.diff(numbers) > 0).all():
        return "numbers the rows"
    if leads and len(numbers) >= _FEWEST_ROWS_UNNAMED and _counts_up(numbers, repeats=False):
        return "numbers the rows"
    most = (
        1e9 if words & _FRACTIONS and words <= {*_FRACTIONS, *TIME_WORDS, "tv"} else _CALENDAR.get(joined, -1)
    )
    if timed and 0 <= numbers.min() <= numbers.max() <= most:
        return "is a part of the time"
    if label and np.abs(numbers).max() <= label:
        return "looks like a label (see --label)"
    # In vmstat's output, `id` is the idle time.
    if is_identifier(name) and joined != "id" and len(np.unique(numbers)) <= max(1, len(numbers) / 2):
        return "is an identifier"
    return None


def _counts_up(numbers: Floats, repeats: bool) -> bool:
    """By one, but for a few rows that are missing. In a long table, each number `repeats`."""
    steps = np.diff(numbers)
    steps = steps[steps != 0] if repeats else steps
    return bool(len(steps)) and bool(np.mean(steps == 1) >= 0.75)


def _starts_like_time(cells: pl.Series, ticks: Floats | None) -> bool:
    try:
        first = float(cells[0])
        return ticks is not None and any(
            abs(first * scale - ticks.item(0)) <= _ZONE_HOURS * _HOUR for scale in _SCALES
        )
    except (TypeError, ValueError):
        return False


def _is_time(numbers: Floats, ticks: Floats, named: bool) -> bool:
    """In seconds to nanoseconds since 1970; if so named, also in a spreadsheet's days or as 20240313."""
    if not len(ticks := ticks[np.isfinite(ticks)]) or ticks.min() < 1e14:
        return False
    first, last = ticks.min(), ticks.max()

    def near(times: Floats, hours: int) -> bool:
        return bool(first - hours * _HOUR <= np.median(times) <= last + hours * _HOUR)

    readings = [numbers * scale for scale in _SCALES]
    if not named:
        return any(near(times[:1], _ZONE_HOURS) and near(times[-1:], _ZONE_HOURS) for times in readings)
    digits = str(np.datetime64(int(first), "us").astype("datetime64[D]")).replace("-", "")
    return (
        any(near(times, 24 * 400) for times in readings)
        or near((numbers - _SPREADSHEET_DAYS_TO_1970) * 24 * _HOUR, 24)
        or f"{numbers.min():.0f}".startswith(digits)
    )
