"""From measures for each bin and key to rows, as keys come and go."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import polars as pl
from numpy.typing import NDArray

import oddflow
from oddflow_plugins.extractors.records.fields import KEY_SEPARATOR
from oddflow_plugins.extractors.records.grouping import detached
from oddflow_plugins.extractors.records.tally import OTHER

_DAY = 86400 * 10**6

_LEAST_SHORTLIST = 2048


class Roster(oddflow.Stateful):
    """While there is room, a key joins after some bins in a row. One that has long been absent leaves.

    A reporter, such as a router, joins at once and may be absent for a week.
    """

    transient = ("_room", "_bins_to_join", "_longest_absence")

    def __init__(self, room: int, of_reporters: bool) -> None:
        self._room = room
        self._bins_to_join, self._longest_absence = (1, 7 * _DAY) if of_reporters else (3, _DAY)
        self.seen: dict[str, int] = {}
        """The members, each with the last bin that had it."""
        self.streaks: dict[str, int] = {}

    def step(self, bin: int, keys: Sequence[str]) -> bool:
        """Take a bin's keys, the largest first. Says whether the members have changed."""
        strangers = [key for key in keys if key not in self.seen][: self._room]
        self.seen.update((key, bin) for key in keys if key in self.seen)
        gone = [key for key, last in self.seen.items() if bin - last > self._longest_absence]
        for key in gone:
            del self.seen[key]
        self.streaks = {key: self.streaks.get(key, 0) + 1 for key in strangers}
        ready = [key for key, streak in self.streaks.items() if streak >= self._bins_to_join]
        joining = ready[: max(self._room - len(self.seen), 0)]
        self.seen.update(dict.fromkeys(joining, bin))
        return bool(gone or joining)


def plain_rows(measures: pl.DataFrame, bins: NDArray[np.int64], names: Sequence[str]) -> NDArray[np.float64]:
    values = np.full((len(bins), len(names)), np.nan)
    values[bins.searchsorted(measures["bin"].to_numpy())] = _matrix(measures, names)
    return values


class KeyedLayout(oddflow.Stateful):
    """Holds the first `warmup` bins that have records, gives the `top` keys in them columns, and folds the
    rest into "other". Later keys come and go by the `Roster`, and are NaN while they are not on it.

    A key with no record in a bin is 0 there, unless its reporter was silent. `reporter` says which part of
    a key names that; None means that there is one reporter for all.
    """

    def __init__(
        self, names: Sequence[str], means: Sequence[str], top: int, warmup: int, reporter: int | None
    ) -> None:
        self.names, self.means = list(names), list(means)
        self.top, self.reporter = top, reporter
        self.bins_wanted = max(warmup, 1)
        self.keys: list[str] | None = None
        self.columns: tuple[str, ...] = ()
        self.held: list[pl.DataFrame] = []
        self.heard: list[pl.DataFrame] = []
        self.held_bins = np.empty(0, np.int64)
        self.roster = Roster(top, reporter is not None)
        self.chosen_at: int | None = None
        """The last bin of the warm-up."""
        self.has_other = False
        """Whether any traffic has gone to "other"."""

    def rows(self, measures: pl.DataFrame, bins: NDArray[np.int64]) -> NDArray[np.float64] | None:
        """`measures` has `bin`, `key`, `weight` and the measures, for those of `bins` that had records."""
        self.held_bins = np.concatenate([self.held_bins, bins])
        self.heard.append(detached(measures.select("bin", reporter=self._reporter()).unique()))
        if self.keys is None:
            warming = measures["bin"].unique().sort()[: self.bins_wanted]
            self.bins_wanted -= len(warming)
            early = pl.col("bin").is_in(warming.implode())
            self.held.append(detached(self._shortlisted(measures.filter(early))))
            if self.bins_wanted:
                return None
            self._choose()
            self.chosen_at = warming[-1]
            measures = measures.filter(~early)
        self.held.append(measures)
        return self.flush()

    def flush(self) -> NDArray[np.float64] | None:
        if not self.held:
            return None
        if self.keys is None:
            self._choose()
            self.chosen_at = int(self.held_bins[-1])
        measures, heard = pl.concat(self.held, how="diagonal_relaxed"), pl.concat(self.heard)
        bins, self.held_bins, self.held, self.heard = self.held_bins, self.held_bins[:0], [], []
        keys, listed = self._listed(measures, bins)
        self.columns = tuple(f"{key}/{name}" for key in keys for name in self.names)
        place = measures["key"].replace_strict(keys, range(len(keys)), default=-1, return_dtype=pl.Int64)
        kept = (
            listed[bins.searchsorted(measures["bin"].to_numpy()), place.to_numpy()] & (place >= 0).to_numpy()
        )
        measures = self._folded(measures, pl.lit(pl.Series(kept)))
        self.has_other |= bool((measures["key"] == OTHER).any())
        places = pl.DataFrame({"key": keys}).with_row_index("place").with_columns(reporter=self._reporter())
        values = np.full((len(bins), len(keys), len(self.names)), np.nan)

        def cells(frame: pl.DataFrame) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
            return bins.searchsorted(frame["bin"].to_numpy()), frame["place"].to_numpy()

        # A measure that no record of the bin tells, such as packets in a log of bytes, is not 0 either.
        told = measures.group_by("bin").agg(
            pl.when(pl.col(name).count() > 0).then(0.0).alias(name) for name in self.names
        )
        zeros = heard.join(places, on="reporter").join(told, on="bin")
        values[cells(zeros)] = _matrix(zeros, self.names)
        measures = measures.join(places, on="key")
        values[cells(measures)] = _matrix(measures, self.names)
        values[~listed] = np.nan
        return values.reshape(len(bins), -1)

    def _listed(self, measures: pl.DataFrame, bins: NDArray[np.int64]) -> tuple[list[str], NDArray[np.bool_]]:
        """The keys that have columns in any of these bins, and bins by keys: whether it has them there."""
        assert self.keys is not None
        later = measures.filter(pl.col("key") != OTHER)
        if self.chosen_at is not None:
            later = later.filter(pl.col("bin") > self.chosen_at)
        ranked = later.sort("bin", pl.col("weight").round_sig_figs(9), "key", descending=[False, True, False])
        changes = [(0, self.keys)]
        for bin, present in ranked.group_by("bin", maintain_order=True).agg("key").iter_rows():
            if not self.roster.seen:
                self.roster.seen = dict.fromkeys(self.keys[:-1], bin)
            if self.roster.step(bin, present):
                self.keys = [*self.roster.seen, OTHER]
                changes.append((int(bins.searchsorted(bin)), self.keys))
        keys = [*dict.fromkeys(key for _, some in changes for key in some[:-1]), OTHER]
        listed = np.zeros((len(bins), len(keys)), bool)
        for first, some in changes:
            members = set(some)
            listed[first:] = [key in members for key in keys]
        return keys, listed

    def _reporter(self) -> pl.Expr:
        if self.reporter is None:
            return pl.lit("")
        return pl.col("key").str.split(KEY_SEPARATOR).list.get(self.reporter, null_on_oob=True)

    def _shortlisted(self, measures: pl.DataFrame) -> pl.DataFrame:
        """Each bin's largest keys, so that what is held stays bounded."""
        most = max(_LEAST_SHORTLIST, 2 * self.top)
        if measures.height <= most:
            return measures
        ranked = measures.sort(pl.col("weight").round_sig_figs(9), "key", descending=[True, False])
        return self._folded(ranked, pl.int_range(pl.len()).over("bin") < most)

    def _choose(self) -> None:
        held = pl.concat(self.held, how="diagonal_relaxed").filter(pl.col("key") != OTHER)
        totals = held.group_by("key").agg(pl.col("weight").sum().round_sig_figs(9))
        top = totals.sort("weight", "key", descending=[True, False])["key"][: self.top]
        self.keys = [*sorted(top, key=_natural_order), OTHER]

    def _folded(self, measures: pl.DataFrame, kept: pl.Expr) -> pl.DataFrame:
        measures = measures.with_columns(key=pl.when(kept).then("key").otherwise(pl.lit(OTHER)))
        rest = pl.col("key") == OTHER
        weight = pl.col("weight")

        def fold(name: str) -> pl.Expr:
            column = pl.col(name)
            if name in self.means:
                return ((column * weight).sum() / weight.filter(column.is_not_null()).sum()).fill_nan(None)
            return pl.when(column.count() > 0).then(column.sum()).alias(name)

        other = measures.filter(rest).group_by("bin", "key").agg(weight.sum(), *map(fold, self.names))
        return pl.concat([measures.filter(~rest), other], how="diagonal_relaxed")


def _matrix(frame: pl.DataFrame, names: Sequence[str]) -> NDArray[np.float64]:
    return np.column_stack([frame.get_column(name).cast(pl.Float64).to_numpy() for name in names])


def _natural_order(key: str) -> list[str]:
    return [part.zfill(40) if at % 2 else part for at, part in enumerate(re.split(r"([0-9]+)", key))]
