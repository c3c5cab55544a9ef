"""What an incident keeps of its traffic: who sent and received the most before and during it, and some flows.

Each bin keeps a priority sample of its records (Duffield, Lund and Thorup, 2007): a record's priority is its
size over a random number, and the highest are kept. Scaled up, they give unbiased totals for any subset.
"""

from __future__ import annotations

import functools
import ipaddress
from datetime import timedelta
from typing import TYPE_CHECKING, Any

import numpy as np

import oddflow

if TYPE_CHECKING:
    import polars as pl

Totals = dict[str, dict[str, list[float]]]
"""By field and value: flows, packets and bits a second."""

UNITS = ("flows", "packets", "bits")
BINS_BEFORE = 5
BINS_KEPT = 40
"""Behind the table's latest row. An incident may be known some bins after its start."""

_IN_A_BIN, _IN_AN_INCIDENT = 200, 100
_LEAST_CHARTED, _MOST_POINTS = 4, 120
_SHOWN, _REMEMBERED = 5, 20
_NUMBERS = ("src_as", "dst_as", "src_port", "dst_port", "protocol", "in_interface", "out_interface")
_COLUMNS = (
    "time",
    "end",
    "src_ip",
    "dst_ip",
    *_NUMBERS,
    "tcp_flags",
    "fragment",
    "packets",
    "bytes",
    "flows",
)
_TYPICAL_FLOW = {"flows": 1.0, "packets": 10.0, "bytes": 1e4}
"""A record's size counts all three, so that a rise in any of them is well sampled."""


class Reservoir(oddflow.Stateful):
    """Records are in the bin in which they end, which is about when they are exported."""

    transient = ("_width", "_parts", "_floor")

    def __init__(self, setup: oddflow.Setup) -> None:
        self._width = (setup.bin or timedelta(minutes=1)) // timedelta(microseconds=1)
        self.records = 0
        self.kept: pl.DataFrame | None = None
        self._parts: list[pl.DataFrame] = []
        """Candidates that are not in `kept` yet."""
        self._floor = 0, 0.0
        """The latest full bin, and the priority that a record needs to enter it."""

    def get_state(self) -> dict[str, Any]:
        self._settle()
        return super().get_state()

    def take(self, records: pl.DataFrame) -> None:
        import polars as pl

        size = sum(_amounts(records, name) / typical for name, typical in _TYPICAL_FLOW.items()) + 1e-9
        priority = size / _uniform(self.records, len(records))
        self.records += len(records)
        times = (microseconds(records[name]) for name in ("time", "end") if name in records.columns)
        bins = functools.reduce(np.maximum, times) // self._width
        chosen = np.flatnonzero((bins != self._floor[0]) | (priority > self._floor[1]))
        if len(chosen := chosen[_highest(bins[chosen], priority[chosen])]):
            figures = {"bin": bins, "size": size, "priority": priority}
            part = records[chosen, [name for name in _COLUMNS if name in records.columns]]
            self._parts.append(
                part.hstack([pl.Series(name, values[chosen]) for name, values in figures.items()])
            )
        if len(self._parts) > 8:
            self._settle()

    def keep_only(self, first: int, last: int) -> None:
        self._settle()
        if self.kept is not None:
            self.kept = self.kept.filter(self.kept["bin"].is_between(first, last))

    def between(self, first: int, end: int) -> pl.DataFrame | None:
        """The records under way in some bins, each with the `weight` that makes its amounts a mean rate.

        Only those that had ended by the next bin count. None if there are none.
        """
        self._settle()
        if self.kept is None or end <= first:
            return None
        kept = self.kept.filter(self.kept["bin"].is_between(first, end))
        starts, ends = (microseconds(kept[name]) for name in ("time", "end"))
        ends = np.maximum(ends, starts) + 1
        share = (np.minimum(ends, end * self._width) - np.maximum(starts, first * self._width)) / (
            ends - starts
        )
        weight = kept["scale"].to_numpy() * share / ((end - first) * self._width / 1e6)
        return found if len(found := kept.with_columns(weight=weight).filter(weight > 0)) else None

    def ended_in(self, first: int, end: int) -> pl.DataFrame | None:
        self._settle()
        return None if self.kept is None else self.kept.filter(self.kept["bin"].is_between(first, end - 1))

    def _settle(self) -> None:
        if not self._parts:
            return
        import polars as pl

        new, self._parts = pl.concat(self._parts, how="diagonal_relaxed"), []
        earlier = [] if self.kept is None else [self.kept.drop("scale")]
        new = complete(new).hstack(new["bin", "size", "priority"])
        every = pl.concat([*earlier, new], how="diagonal_relaxed")
        kept = every[_highest(every["bin"].to_numpy(), every["priority"].to_numpy())]
        bins, size, priority = (kept[name].to_numpy() for name in ("bin", "size", "priority"))
        # In a full bin the lowest priority is the threshold, and its own record no longer counts.
        _, firsts, counts = np.unique(bins, return_index=True, return_counts=True)
        thresholds = np.where(counts > _IN_A_BIN, priority[firsts + counts - 1], 0.0)
        threshold = np.repeat(thresholds, counts)
        scale = np.where(priority > threshold, np.maximum(threshold / size, 1), 0.0)
        self.kept = kept.with_columns(scale=scale).rechunk()
        if len(full := np.flatnonzero(thresholds)):
            self._floor = int(bins[firsts[full[-1]]]), float(thresholds[full[-1]])


def microseconds(times: pl.Series) -> Any:
    """A missing time is before every other."""
    return times.to_numpy().astype("datetime64[us]", copy=False).view(np.int64)


def complete(records: pl.DataFrame) -> pl.DataFrame:
    """The columns that evidence has, with those that may be absent filled in."""
    import polars as pl

    given = set(records.columns)
    return records.select(name for name in _COLUMNS if name in given).with_columns(
        *(pl.Series(name, _amounts(records, name)) for name in _TYPICAL_FLOW),
        end=pl.col("end").fill_null(pl.col("time")) if "end" in given else pl.col("time"),
    )


def totals(records: pl.DataFrame | None) -> Totals:
    """Of each field, the values that lead in any unit. Under "" is the whole."""
    if records is None:
        return {}
    rates = (
        records.select("flows", "packets", "bytes").to_numpy()
        * (1, 1, 8)
        * records["weight"].to_numpy()[:, None]
    )
    fields: dict[str, list[Any]] = {"": [""] * len(records)}
    fields |= {
        name: records[name].to_list() for name in ("src_ip", "dst_ip", *_NUMBERS) if name in records.columns
    }
    for side in ("src", "dst"):
        if f"{side}_ip" in fields:
            fields[f"{side}_prefix"] = [text and _prefix_of(str(text)) for text in fields[f"{side}_ip"]]
    found = {}
    for field, values in fields.items():
        places: dict[Any, int] = {}
        at = [places.setdefault(value, len(places)) for value in values]
        sums = np.column_stack([np.bincount(at, rates[:, unit]) for unit in range(3)])
        leading = np.unique(np.argsort(-sums, axis=0, kind="stable")[:_REMEMBERED]).tolist()
        names = list(places)
        found[field] = {str(names[at]): sums[at].tolist() for at in leading if names[at] is not None}
    return found


def described(before: Totals, records: pl.DataFrame, unit: str | None = None) -> dict[str, Any]:
    """An incident's details. With no `unit`, it is the one in which the traffic has changed the most."""
    during, nothing = totals(records), [0.0] * 3
    if unit not in UNITS:
        ratios = np.divide(np.add(during[""][""], 1e-9), np.add(before.get("", {}).get("", nothing), 1e-9))
        unit = UNITS[int(np.argmax(np.abs(np.log(ratios))))]
    at, top = UNITS.index(unit), dict[str, Any](unit=f"{unit}/s")
    for field in (field for field in during if field and during[field]):
        then, now = before.get(field, {}), during[field]
        pairs = {
            value: (then.get(value, nothing)[at], now.get(value, nothing)[at]) for value in (*now, *then)
        }
        top[field] = [
            {"value": value, "before": _rounded(pairs[value][0]), "during": _rounded(pairs[value][1])}
            for value in sorted(pairs, key=lambda value: -max(pairs[value]))[:_SHOWN]
        ]
    return {"flows.top": top, "flows.sample": _as_csv(records)}


def by_bin(records: pl.DataFrame | None, first: int, end: int) -> list[list[float]]:
    """For each of some bins: its flows, packets and bits, and how many of the `ended_in` records tell so."""
    sums = np.zeros((end - first, 4))
    if records is not None:
        amounts = records.select("flows", "packets", "bytes").to_numpy() * (1, 1, 8)
        scaled = amounts * records["scale"].to_numpy()[:, None]
        np.add.at(sums, records["bin"].to_numpy() - first, np.column_stack([scaled, np.ones(len(records))]))
    return list(sums.tolist())


def course(bins: list[list[float]], unit: str, start: str, seconds: float) -> dict[str, Any]:
    """The detail that charts `by_bin`. There is none if the sample holds too little of the traffic."""
    if max((sampled for *_, sampled in bins), default=0) < _LEAST_CHARTED:
        return {}
    stride, at = -(-len(bins) // _MOST_POINTS), UNITS.index(unit.removesuffix("/s"))
    points = (max(sums[at] for sums in bins[first : first + stride]) for first in range(0, len(bins), stride))
    values = [_rounded(amount / seconds) for amount in points]
    return {"flows.course": {"unit": unit, "start": start, "step": stride * seconds, "values": values}}


def top_sources(records: pl.DataFrame) -> list[dict[str, Any]]:
    ranked = sorted(totals(records).get("src_ip", {}).items(), key=lambda pair: pair[1][::-1], reverse=True)
    return [
        {"source": host, "bits/s": round(bits), "packets/s": round(packets, 1), "flows/s": round(flows, 1)}
        for host, (flows, packets, bits) in ranked[:10]
    ]


def _as_csv(records: pl.DataFrame) -> str:
    """Text that is no address is left out, since a spreadsheet may open this."""
    import polars as pl

    some = records.head(_IN_AN_INCIDENT) if "priority" in records.columns else records.tail(_IN_AN_INCIDENT)
    plain = {"flows"} if (some["flows"] == 1).all() else set()
    some = some.select(name for name in _COLUMNS if name in some.columns and name not in plain).sort("time")
    hosts = pl.col("^(src|dst)_ip$").cast(pl.String)
    some = some.with_columns(pl.when(hosts.str.contains(r"^[0-9a-fA-F:.]+$")).then(hosts))
    return some.write_csv(datetime_format="%Y-%m-%dT%H:%M:%S%.3fZ", float_precision=0)


def _highest(bins: Any, priorities: Any) -> Any:
    """The positions of each bin's sample and its threshold, by bin and then by falling priority."""
    order = np.lexsort((-priorities, bins))
    ordered = bins[order]
    return order[np.arange(len(order)) - ordered.searchsorted(ordered) <= _IN_A_BIN]


def _uniform(first: int, count: int) -> Any:
    """Numbers in (0, 1] that depend only on the records' positions in the stream."""
    generator = np.random.Generator(np.random.PCG64(0).advance(first))
    return 1 - generator.random(count)


def _amounts(records: pl.DataFrame, name: str) -> Any:
    blank = float(name != "bytes")
    if name not in records.columns:
        return np.full(len(records), blank)
    values = records[name].cast(float).to_numpy()
    return np.where(np.isfinite(values) & (values >= 0), values, blank)


def _prefix_of(address: str) -> str | None:
    return f"{address.rpartition('.')[0]}.0/24" if "." in address else _prefix_of_six(address)


@functools.lru_cache(4096)
def _prefix_of_six(address: str) -> str | None:
    try:
        return str(ipaddress.IPv6Network((address, 48), strict=False))
    except ValueError:
        return None


def _rounded(rate: float) -> float:
    return float(f"{rate:.3g}")
