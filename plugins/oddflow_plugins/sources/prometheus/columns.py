"""Series that come and go, as chunks of a table."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

import oddflow
from oddflow_plugins.sources.prometheus.api import QueryError, Series

_FORGOTTEN_MILLISECONDS = 86_400_000


def column_name(labels: Mapping[str, str], query_name: str, chosen: Sequence[str], key: str | None) -> str:
    """It depends on the series alone, so it stays the same whichever others there are.

    >>> labels = {"__name__": "load", "instance": "r1", "ifName": "eth0"}
    >>> column_name(labels, "", (), None)
    'load{ifName="eth0",instance="r1"}'
    >>> column_name(labels, "in", ("ifName",), "instance")
    'r1/eth0/in'
    """
    rest = dict(labels)
    if key is not None and key not in rest:
        raise QueryError(f"a series has no label {key!r} for nodes.key. It has {', '.join(rest) or 'none'}")
    node = [] if key is None else [rest.pop(key).replace("/", "_")]
    if chosen:
        values = {label: next(filter(None, map(rest.get, label.split("|"))), "") for label in chosen}
        parts = [value for label, value in values.items() if label != key and (value or "|" not in label)]
        parts += [query_name] * bool(query_name)
        return "/".join(node + (parts if any(parts) else ["value"]))
    metric = rest.pop("__name__", "")
    pairs = ",".join(
        f"{name}={json.dumps(value, ensure_ascii=False)}" for name, value in sorted(rest.items())
    )
    return "/".join([*node, (query_name or metric) + (f"{{{pairs}}}" if pairs else "") or "value"])


def metric_of(query: str) -> str:
    """The metric that a query gives unchanged, as a rate or in bits, in words that say which. Else nothing.

    >>> metric_of('8 * sum by (ifName) (rate(ifHCInOctets{job="a"}[5m]))'), metric_of("load / 2")
    ('ifHCInBits_rate', '')
    """
    bare = re.sub(r'"(?:[^"\\]|\\.)*"', "", query)
    bare = re.sub(r"\{.*?\}|\[.*?\]|\b(by|without) *\(.*?\)|\b(or|and)\b", " ", bare)
    bare, in_bits = re.subn(r"(?<![\w.])8 *\*|\* *8(?![\w.])", " ", bare)
    bare, rates = re.subn(r"\bi?rate *\(", " ", bare)
    words = re.sub(r"\b(sum|max|min|avg|last)(_over_time)?\b|[()]", " ", bare).split()
    if len({word.replace("HC", "") for word in words}) != 1 or not re.fullmatch(r"[A-Za-z_][\w:]*", words[0]):
        return ""
    metric = re.sub("(?i)octets|bytes", "Bits", words[0]) if in_bits else words[0]
    return metric + "_rate" * bool(rates)


class Columns(oddflow.Stateful):
    """A series is a column from its first value on, until it has had none for a day."""

    transient = ("_merge",)

    def __init__(self, merge: bool = False) -> None:
        self._merge = merge
        self.last_seen: dict[str, int] = {}

    def chunks(
        self, times: NDArray[np.int64], named: Sequence[tuple[str, Series]], *, empty_rows: bool
    ) -> Iterator[oddflow.Chunk]:
        """A new chunk begins wherever a series joins, so that the rows do not depend on the paging."""
        cells = _cells(times, named, self._merge)
        known = {
            name: last for name, last in self.last_seen.items() if last > times[0] - _FORGOTTEN_MILLISECONDS
        }
        present = {name: np.flatnonzero(~np.isnan(values)) for name, values in cells.items()}
        present = {name: rows for name, rows in present.items() if len(rows)}
        joining = sorted((int(rows[0]), name) for name, rows in present.items() if name not in known)
        names = (*known, *(name for _, name in joining))
        table = np.full((len(times), len(names)), np.nan)
        for at, name in enumerate(names):
            table[:, at] = cells.get(name, np.nan)

        widths = {0: len(known)} | {row: len(known) + at for at, (row, _) in enumerate(joining, 1)}
        for (first, width), end in zip(widths.items(), [*list(widths)[1:], len(times)], strict=True):
            values = table[first:end, :width]
            chunk = oddflow.Chunk(
                values.copy(), names[:width], (times[first:end] * 1000).view("datetime64[us]")
            )
            chunk = chunk if empty_rows else chunk[~np.isnan(values).all(1)]
            if width and len(chunk):
                seen = ~np.isnan(values).all(0)
                known |= {name: int(times[end - 1]) for name, has in zip(names, seen, strict=False) if has}
                self.last_seen = known
                yield chunk


def _cells(
    times: NDArray[np.int64], named: Sequence[tuple[str, Series]], merge: bool
) -> dict[str, NDArray[np.float64]]:
    """Series of one name make one column, as when a label changes, if they never have a value together."""
    cells: dict[str, NDArray[np.float64]] = {}
    for name, series in named:
        rows = times.searchsorted(series.times).clip(max=len(times) - 1)
        usable = np.isfinite(series.values) & (times[rows] == series.times)
        column = cells.setdefault(name, np.full(len(times), np.nan))
        if not merge and not np.isnan(column[rows[usable]]).all():
            raise QueryError(
                f"two series are both called {name!r}. Add a label that tells them apart to `labels`"
            )
        column[rows[usable]] = np.fmax(column[rows[usable]], series.values[usable])
    return cells
