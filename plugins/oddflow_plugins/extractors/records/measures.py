"""What can be measured of a bin's records. Each measure keeps its own tally of the open bins."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import polars as pl

import oddflow
from oddflow_plugins.extractors.records.fields import Fields
from oddflow_plugins.extractors.records.grouping import Groups, detached, summed
from oddflow_plugins.extractors.records.leaders import Bins, Channels, channels
from oddflow_plugins.extractors.records.tally import Tally, is_bucket


class Measure(oddflow.Stateful):
    """`places` has `bin` and, where there are keys, `key`: a row for each record."""

    transient = ("names", "means")

    names: Sequence[str] = ()
    """The columns that `take` gives beside the places."""
    means: Sequence[str] = ()
    """Those of them that are averaged, not added, when keys are folded into one."""

    def __init__(self, most: int) -> None:
        self.tally = Tally(most)

    def add(self, places: pl.DataFrame, fields: Fields) -> None:
        raise NotImplementedError

    def take(self, last: int) -> pl.DataFrame:
        """The results for the bins up to `last`, which it then forgets."""
        raise NotImplementedError

    def leaders(self, bins: Bins) -> Channels:
        """Channels for the bins that were last taken."""
        return {}


def _places(frame: pl.DataFrame) -> list[str]:
    return ["bin", "key"] if "key" in frame.columns else ["bin"]


class Totals(Measure):
    """Packets, bytes, flow records, and the `weight` by which keys are ranked."""

    names = ("packets", "bytes", "flows")

    def add(self, places: pl.DataFrame, fields: Fields) -> None:
        amounts = {name: fields.amount(name) for name in self.names}
        told = {
            f"{name} told": amount.is_not_null() for name, amount in amounts.items() if amount.has_nulls()
        }
        sums = summed(places.with_columns(weight=fields.weight("packets"), **amounts, **told))
        flags = (
            pl.col(name) if name in told else pl.lit(1.0).alias(name)
            for name in map("{} told".format, amounts)
        )
        self.tally.add(detached(sums.select(*places.columns, "weight", *amounts, *flags)))

    def take(self, last: int) -> pl.DataFrame:
        sums = self.tally.take(last)
        amounts = (pl.when(pl.col(f"{name} told") > 0).then(name) for name in self.names)
        return sums.select(*_places(sums), "weight", *amounts)


class FiveTuples(Measure):
    """The flows among packets. It gives nothing for flow records."""

    def add(self, places: pl.DataFrame, fields: Fields) -> None:
        if fields.are_packets:
            self.tally.add(places.with_columns(value=fields.flow_ids()))

    def take(self, last: int) -> pl.DataFrame:
        sums = self.tally.take(last)
        return sums.group_by(_places(sums)).agg(flows=pl.len().cast(pl.Float64))


class Distribution(Measure):
    """The entropy and the number of one field's values, and which of them lead."""

    def __init__(self, most: int, field: str, weight: str) -> None:
        super().__init__(most)
        self.field, self.weight = field, weight
        self.names = (f"{field}_entropy" + f"_by_{weight}" * (weight != "packets"), f"{field}_distinct")
        self.means = self.names[:1]

    def add(self, places: pl.DataFrame, fields: Fields) -> None:
        columns = {"value": fields.values(self.field, "fields"), "weight": fields.weight(self.weight)}
        if not fields.are_packets and self.weight != "flows":
            columns["flows"] = fields.weight("flows")
        elif fields.are_packets and self.weight == "flows":
            columns["flow"] = fields.flow_ids()
        self.tally.add(places.with_columns(**columns))

    def take(self, last: int) -> pl.DataFrame:
        sums = self.tally.take(last).drop_nulls("value")
        if "flow" in sums.columns:
            sums = summed(sums.drop("flow").with_columns(weight=1.0))
        groups, weight = Groups(sums.select(_places(sums))), sums["weight"].to_numpy()
        total, seen = groups.sums(weight), groups.sums(np.ones(len(weight)))
        with np.errstate(divide="ignore", invalid="ignore"):
            entropy = np.log2(total) - groups.sums(weight * np.log2(weight)) / total
        entropy = np.where((seen > 1) & (entropy > 0), entropy, 0.0)
        self._keep_leaders(sums, groups)
        return groups.keys.hstack([pl.Series(self.names[0], entropy), pl.Series(self.names[1], seen)])

    def _keep_leaders(self, sums: pl.DataFrame, groups: Groups) -> None:
        if self.tally.overflowed or "key" in sums.columns:
            sums = summed(sums.filter(~is_bucket(sums)).drop("key", strict=False))
            groups = Groups(sums.select("bin"))
        self._leading = sums.rename({"weight": self.weight}), groups

    def leaders(self, bins: Bins) -> Channels:
        made = channels(*self._leading, bins, self.field)
        del self._leading
        return made


class Classes(Measure):
    """Amounts in each of a fixed list of classes, numbered from 0."""

    def classes(self, fields: Fields) -> tuple[pl.Series, pl.Series]:
        """Each record's class, null if it is not known, and its amount."""
        raise NotImplementedError

    def add(self, places: pl.DataFrame, fields: Fields) -> None:
        value, amount = self.classes(fields)
        self.tally.add(summed(places.with_columns(value=value.cast(pl.Int64), amount=amount)))

    def take(self, last: int) -> pl.DataFrame:
        sums = self.tally.take(last).drop_nulls("value")
        sums = sums.filter(~is_bucket(sums))
        places = sums.select(_places(sums)).unique().with_row_index("row")
        sums = sums.join(places, on=_places(sums))
        amounts = np.zeros((places.height, len(self.names)))
        amounts[sums["row"].to_numpy(), sums["value"].to_numpy()] = sums["amount"].to_numpy()
        return places.drop("row").hstack(pl.DataFrame(dict(zip(self.names, amounts.T, strict=True))))


class Sizes(Classes):
    """Packets by size. Those of a flow record all count at its mean size."""

    def __init__(self, most: int, count: int, step: int) -> None:
        super().__init__(most)
        self.count, self.step = count, step
        self.names = [f"size_{at * step}_{(at + 1) * step - 1}" for at in range(count - 1)]
        self.names.append(f"size_{(count - 1) * step}_up")

    def classes(self, fields: Fields) -> tuple[pl.Series, pl.Series]:
        packets = fields.amount("packets")
        # Rounding undoes what sharing a flow between bins has done to the ratio.
        size = (fields.amount("bytes") / packets).round(6).fill_nan(None)
        return (size / self.step).floor().clip(0, self.count - 1), packets


class Protocols(Classes):
    """Packets by protocol."""

    names = ("tcp", "udp", "icmp", "other_protocol")

    def classes(self, fields: Fields) -> tuple[pl.Series, pl.Series]:
        numbers = fields.values("protocol", "fields")
        classes = numbers.replace_strict({6: 0, 17: 1, 1: 2, 58: 2}, default=3, return_dtype=pl.Int64)
        return classes, fields.weight("packets")
