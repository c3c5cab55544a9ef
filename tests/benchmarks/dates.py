"""The reader of dates beside two libraries: `python -m tests.benchmarks.dates`."""

import time
from datetime import datetime, timedelta

import dateutil.parser
import polars as pl

from oddflow_plugins.formats.times import TimeColumn

FORMS = (
    *("%Y-%m-%d %H:%M:%S", "%d/%m/%Y %H:%M", "%d-%b-%Y %H:%M:%S", "%Y-%m-%dT%H:%M:%SZ", "%d.%m.%Y %H:%M"),
    *("%m/%d/%Y %I:%M:%S %p", "%d.%m.%y %H:%M", "%Y/%m/%d %H:%M", "%B %d, %Y %H:%M", "%Y%m%d%H%M"),
    *("%a, %d %b %Y %H:%M:%S GMT", "%a %b %d %H:%M:%S UTC %Y", "%Y%m%dT%H%M%SZ", "%Y-%m-%d %H.%M.%S"),
    *("%d/%b/%Y:%H:%M:%S +0000", "%b %d, %Y @ %H:%M:%S.000"),
)
READERS = {
    "oddflow": lambda cells, form: TimeColumn("", "", print).convert(pl.Series(cells)).to_list(),
    "dateutil": lambda cells, form: [dateutil.parser.parse(cell, dayfirst=form[1] == "d") for cell in cells],
    "Polars": lambda cells, form: pl.Series(cells).str.to_datetime().to_list(),
}


def seconds(reader, form, count):
    """Of processor time, or None if it fails or is wrong."""
    times = [datetime(2024, 3, 12, 21) + timedelta(minutes=30 * at) for at in range(count)]
    cells, start = [moment.strftime(form) for moment in times], time.process_time()
    try:
        read = reader(cells, form)
    except (ValueError, OverflowError, pl.exceptions.PolarsError):
        return None
    took = time.process_time() - start
    return took if [moment.replace(tzinfo=None) for moment in read] == times else None


if __name__ == "__main__":
    for name, reader in READERS.items():
        right = sum(seconds(reader, form, 100) is not None for form in FORMS)
        costs = [seconds(reader, form, 20_000) for form in FORMS[:3]]
        print(f"{name}: {right} of {len(FORMS)};", [cost and f"{cost * 50:.1f} µs" for cost in costs])
