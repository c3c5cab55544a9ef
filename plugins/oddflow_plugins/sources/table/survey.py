"""Looks through an input before it is read, so that every decision holds for all of it."""

from __future__ import annotations

import attrs
import numpy as np
import polars as pl

from oddflow_plugins.formats.times import TimeColumn
from oddflow_plugins.formats.zones import UnnamedClock
from oddflow_plugins.sources.table.context import DESCRIBES_POLLING, Context, listed
from oddflow_plugins.sources.table.keys import (
    KeySample,
    Series,
    is_key_name,
    key_cells,
    numeric_candidates,
    text_candidates,
    wait_for_keys,
)
from oddflow_plugins.sources.table.numbers import Notation, count_cells, settle_notation
from oddflow_plugins.sources.table.roles import (
    COUNTS_STEPS,
    Roles,
    describes_polling,
    find_roles,
    why_unmeasured,
)
from oddflow_plugins.sources.table.sheets import Batch, Sheet


@attrs.define
class Plan:
    roles: Roles
    notation: Notation
    times: TimeColumn | None
    values: list[int] = attrs.Factory(list)
    series: Series | None = None
    """Of a long table."""
    interval: int = 0
    staggered: bool = False
    """These two are as in `Memory`."""
    step_counter: int | None = None
    """The column that counts the steps of a table without times."""
    in_order: bool = True
    """No time comes before the one above it, as far as could be seen."""
    shuffled: bool = False
    repeats: bool = False
    from_text: bool = False


def survey(context: Context, sheet: Sheet) -> Plan:
    # New rows of a live input may overturn any decision, so the survey starts again.
    while (plan := _survey_so_far(context, sheet)) is None:
        pass
    return plan


def _survey_so_far(context: Context, sheet: Sheet) -> Plan | None:
    """None if it has had to wait for more rows."""
    while (frame := sheet.sample()).is_empty() and sheet.wait():
        pass
    if frame.is_empty():
        for _ in sheet.batches(()):  # If there are lines but none can be read, this says why.
            break
        raise context.no_rows("it has no rows.")
    sample = Batch(frame, np.arange(frame.height))
    roles = find_roles(context, sheet.names, frame)
    plan = Plan(roles, Notation(context, sheet.separator), _time_column(context, sheet, roles, sample))
    plan.from_text, dtypes = sheet.separator is not None, frame.dtypes
    strings = [at for at in roles.rest if dtypes[at] == pl.String]
    counts = count_cells(sheet, sample, plan.notation, strings)
    texts = [at for at in strings if counts.is_text(at)]
    blank = {at for at in strings if at in roles.unnamed and counts.is_empty(at)}
    plan.values = [
        at
        for at in roles.rest
        if _may_hold_numbers(dtypes[at]) and at not in blank and not counts.is_text(at)
    ]
    ticks, keys = _sample_ticks(plan, sample), None
    if ticks is not None:
        words = text_candidates(sample, texts)
        numbers = numeric_candidates(roles, sample, plan.values, None if context.input.live else ticks)
        if wait_for_keys(sheet, roles, [*words, *numbers], ticks):
            return None
        roles.keys += [at for at in remembered_keys(context, roles) if at not in roles.keys]
        keys = KeySample(context, roles, words, numbers, len(plan.values))
        _survey_times(context, sheet, plan, keys)
        roles.keys = keys.chosen()
        plan.values = [at for at in plan.values if at not in roles.keys]
    _leave_out_unmeasured(context, plan, sample, ticks)
    if keys is not None and plan.values:
        find_series(context, sheet, plan, keys, sample)
    used = {*plan.values, *roles.keys}
    unused = [
        at for at in roles.rest if at not in used and (at in texts or not _may_hold_numbers(dtypes[at]))
    ]
    left_out = listed([roles.names[at] for at in unused])
    if not plan.values:
        example = sample[texts[0]].drop_nulls().head(1).to_list() if texts else []
        raise context.error(
            "it has no column of numbers."
            + (f" Not numbers: {left_out}." if unused else "")
            + (f" The first holds {example[0][:40]!r}." if example else "")
        )
    if unused:
        context.notice(
            f"left out, because they are not numbers: the column{'s' * (len(unused) > 1)} {left_out}."
        )
    settle_notation(context, sheet, sample, counts, {at: roles.names[at] for at in plan.values})
    return plan


def _may_hold_numbers(dtype: pl.DataType) -> bool:
    return dtype.is_numeric() or dtype in (pl.Boolean, pl.String)


def _sample_ticks(plan: Plan, sample: Batch) -> np.ndarray | None:
    if plan.times is None:
        return None
    ticks = plan.times.convert(plan.roles.time_cells(sample)).to_physical().cast(pl.Float64).to_numpy()
    plan.times.rewind()
    return ticks


def _leave_out_unmeasured(context: Context, plan: Plan, sample: Batch, ticks: np.ndarray | None) -> None:
    names, leading = plan.roles.names, 0 if plan.from_text and plan.roles.names[0] != "0" else None
    reasons = {
        at: why for at in plan.values if (why := why_unmeasured(names[at], sample[at], ticks, at == leading))
    }
    reasons = {at: why for at, why in reasons.items() if names[at] not in context.options.keep}
    reasons |= {
        at: DESCRIBES_POLLING
        for at in plan.values
        if describes_polling(names[at]) and not context.keeps(names[at])
    }
    if len(reasons) == len(plan.values):
        return
    for at, why in reasons.items():
        context.left_out(names[at], why)
        if why == COUNTS_STEPS and ticks is None:
            plan.step_counter = at
    plan.values = [at for at in plan.values if at not in reasons]


def _time_column(context: Context, sheet: Sheet, roles: Roles, sample: Batch) -> TimeColumn | None:
    if not roles.time:
        return None
    options = context.options
    times = TimeColumn(
        context.input.name,
        roles.names[roles.time[0]],
        options.notice,
        timezone=options.timezone,
        date_order=options.date_order,
        time_unit=options.time_unit,
        time_format=options.time_format,
        unnamed_clock=lambda: UnnamedClock(context.memory.clock_changes, context.after, context.notice),
    )
    cells = roles.time_cells(sample)
    if not (cells.dtype.is_numeric() or isinstance(cells.dtype, pl.String | pl.Datetime | pl.Date)):
        raise context.error(f"the column {roles.names[roles.time[0]]!r} holds {cells.dtype}, not times.")
    if not cells.dtype.is_temporal() and times.survey(cells):
        for batch in sheet.ahead(roles.time):
            if not times.survey(roles.time_cells(batch)):
                break
    return times


def _survey_times(context: Context, sheet: Sheet, plan: Plan, keys: KeySample) -> None:
    assert plan.times is not None
    last, rises, falls = np.empty(0, np.int64), 0, 0
    for batch in sheet.ahead([*plan.roles.time, *keys.columns]):
        times = plan.times.convert(plan.roles.time_cells(batch)).to_physical()
        keys.add(batch, times)
        known = np.concatenate([last, times.drop_nulls().to_numpy()])
        steps, last = np.diff(known), known[-1:]
        rises, falls = rises + int((steps > 0).sum()), falls + int((steps < 0).sum())
        plan.repeats |= not steps.all()
    plan.in_order, plan.shuffled = (
        not falls,
        min(rises, falls) > 0.2 * (rises + falls) and not context.input.live,
    )
    if plan.times.met_repeated_hour and plan.shuffled:
        raise context.error(
            "its local times include the hour that comes twice, and its rows are in no order, so the two "
            "cannot be told apart. Save the times in UTC or with their offsets."
        )
    plan.times.rewind()


def remembered_keys(context: Context, roles: Roles) -> list[int]:
    return (
        []
        if context.options.keys
        else [at for name in context.memory.keys for at in roles.rest if roles.names[at] == name]
    )


def find_series(context: Context, sheet: Sheet, plan: Plan, keys: KeySample, sample: Batch) -> None:
    roles, memory = plan.roles, context.memory
    if memory.implied is None:
        lone = [at for at in keys.constant() if at not in (*roles.keys, *plan.values)]
        memory.implied = {roles.names[at]: cell for at in lone if (cell := key_cells(sample, [at])[0])}
    implied = {
        at: memory.implied[name]
        for at in roles.rest
        if (name := roles.names[at]) in memory.implied
        and at not in plan.values
        and (at in roles.keys or (is_key_name(name) and (roles.keys or context.input.live)))
    }
    if not (roles.keys or implied):
        return
    named_by = [at for at in roles.keys if at not in implied]
    memory.keys = [roles.names[at] for at in roles.keys]
    plan.series = series = Series(context, named_by, implied, [roles.names[at] for at in plan.values])
    for batch in sheet.ahead([*roles.time, *series.key_columns]):
        timed = roles.time_cells(batch).cast(pl.String).str.contains("[0-9]").fill_null(False)
        series.number(series.names(batch).filter(timed))
    names = " and ".join(repr(roles.names[at]) for at in roles.keys)
    if not series.numbers:
        raise context.error(f"no row has both a time and a key in {names}.")
    count = f"{len(series.numbers):,} series"
    if context.export is not None:
        context.notice(f"it is read as {context.export}, with {count}.")
    elif roles.keys:
        context.notice(f"it is read as a long table, with {count} named by {names}.")
    plan.interval, plan.staggered = _polling(context, *keys.polling(roles.keys))


def _polling(context: Context, interval: int, staggered: bool) -> tuple[int, bool]:
    """An input that is too short to show it is polled like the one before."""
    memory = context.memory
    memory.interval = interval = interval or memory.interval
    memory.staggered = staggered = staggered or memory.staggered
    if staggered and context.request.bin is None:
        if interval:
            context.notice(
                f"its series have times of their own. Each round of polls, every {interval / 1e6:g} s, "
                "becomes one row. --bin would gather them by the clock."
            )
        elif not context.input.live:
            raise context.error(
                "its series have times of their own, at no steady interval. "
                "Say how long a row is, as in --bin 5m."
            )
    return interval, staggered
