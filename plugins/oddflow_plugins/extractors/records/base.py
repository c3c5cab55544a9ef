"""The frame of every extractor of records: keys, tallies of the open bins, and rows for the closed ones."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
from numpy.typing import NDArray

import oddflow

if TYPE_CHECKING:
    from oddflow_plugins.extractors.records.measures import Measure

_USUAL_TOP = 256
_TOP_NODES = 4096
_PORT_KEYS: dict[tuple[str, ...], str] = {
    ("interface",): "in",
    ("exporter", "in_interface"): "in",
    ("exporter", "out_interface"): "out",
}


class RecordExtractor(oddflow.Extractor):
    """A subclass says in `plan` what to measure."""

    takes = "records"
    transient = ("_prefixes", "_key", "_names", "_series", "_describe", "_described")

    key: str | tuple[str, ...] | None = oddflow.param(
        None,
        'Give columns for each value of this field, or of several: any field, "od", "src_net", "dst_net", '
        '"port" or "interface". The default is `nodes.key`, or "od" if there are `prefixes`.',
    )
    prefixes: Path | dict[str, str] | None = oddflow.param(
        None, 'The networks for "od", "src_net" and "dst_net": a CSV file or a table of prefix and name.'
    )
    top: int | None = oddflow.param(
        None,
        f'How many keys get columns: the largest of the warm-up, then newcomers. The rest are "other". '
        f"The default is {_USUAL_TOP}, or {_TOP_NODES:,} for exporters and nodes.",
        ge=1,
    )
    max_distinct: int = oddflow.param(
        250_000, "How many keys, and values of a field, are counted one by one in a bin.", ge=100
    )

    def plan(self) -> tuple[Sequence[str], list[Measure]]:
        """The names of the columns, and the measures that give those other than packets, bytes and flows."""
        raise NotImplementedError

    def start(self, setup: oddflow.Setup) -> None:
        from oddflow_plugins.extractors.records.layout import KeyedLayout
        from oddflow_plugins.extractors.records.measures import FiveTuples, Totals
        from oddflow_plugins.extractors.records.prefixes import Prefixes

        self._prefixes = None if self.prefixes is None else Prefixes(self.prefixes)
        key = self.key if self.key is not None else setup.key or ("od" if self.prefixes else ())
        self._key = (key,) if isinstance(key, str) and key else tuple(key)
        self._names, measures = self.plan()
        self._series, self._describe = setup.series, setup.describe
        self._described: tuple[str, ...] = ()
        self.parts = [Totals(self.max_distinct), *measures]
        if "flows" in self._names:
            self.parts.append(FiveTuples(self.max_distinct))
        self.layout = None
        if self._key:
            reporters = (setup.key, "exporter", "interface")
            reporter = next((at for at, name in enumerate(self._key) if name in reporters), None)
            top = self.top or (_USUAL_TOP if reporter is None else _TOP_NODES)
            means = [name for measure in measures for name in measure.means]
            self.layout = KeyedLayout(self._names, means, top, setup.warmup, reporter)
        self.held_channels: dict[str, NDArray[Any]] = {}

    def transform(self, data: oddflow.Bins) -> oddflow.Chunk | None:
        from oddflow_plugins.extractors.records.fields import Fields

        if data.frame.height or not self.parts[0].tally.pieces:
            fields = Fields(data, self._prefixes)
            places = fields.bins.to_frame()
            if self._key:
                places = places.with_columns(key=fields.keys(self._key))
            for part in self.parts:
                part.add(places, fields)
        return self._closed(data.closed.astype("datetime64[us]").view(np.int64)) if len(data.closed) else None

    def flush(self) -> oddflow.Chunk | None:
        return None if self.layout is None else self._chunk(self.layout.flush())

    def _closed(self, bins: NDArray[np.int64]) -> oddflow.Chunk | None:
        import polars as pl

        from oddflow_plugins.extractors.records.layout import plain_rows

        places = ["bin", "key"] if self._key else ["bin"]
        table = self.parts[0].take(int(bins[-1]))
        channels: dict[str, NDArray[Any]] = {}
        for part in self.parts[1:]:
            if part.tally.pieces:
                more = part.take(int(bins[-1]))
                kept = [column for column in table if column.name in places or column.name not in more]
                table = pl.DataFrame(kept).join(more, on=places, how="left")
                channels |= part.leaders(bins)
        for name, channel in channels.items():
            self.held_channels[name] = np.concatenate([self.held_channels.get(name, channel[:0]), channel])
        if any(part.tally.overflowed for part in self.parts):
            self.notice(
                f"A bin has over {self.max_distinct:,} distinct keys or values, so the rest were counted in "
                "groups: totals are exact, entropies and distinct counts too low. Raise `max_distinct`."
            )
        if self.layout is None:
            return self._chunk(plain_rows(table, bins, self._names))
        return self._chunk(self.layout.rows(table, bins))

    def _chunk(self, values: NDArray[np.float64] | None) -> oddflow.Chunk | None:
        if values is None:
            return None
        channels, self.held_channels = self.held_channels, {}
        if self.layout is None:
            return oddflow.Chunk(values, tuple(self._names), channels=channels)
        if self.layout.has_other:
            self.notice(
                f'Keys that are brief, or beyond the first {self.layout.top:,}, are under "other". '
                "For more columns, raise `top`."
            )
        if self.layout.columns != self._described:
            self._describe_new(self.layout.columns)
        return oddflow.Chunk(values, self.layout.columns, channels=channels)

    def _describe_new(self, columns: tuple[str, ...]) -> None:
        """Only the key's fields tell a device and a port from a prefix such as `10.0.0.0/8`."""
        from oddflow_plugins.extractors.records.fields import KEY_SEPARATOR

        known, self._described = set(self._described), columns
        for column in (name for name in columns if name not in known):
            key, _, name = column.rpartition("/")
            parts, about = key.split(KEY_SEPARATOR), self._series(name)
            if way := _PORT_KEYS.get(self._key) if key != "other" else None:
                about = attrs.evolve(about, device="".join(parts[:-1]), port=parts[-1], direction=way)
            if about.port or "/" in key:
                self._describe(column, about)
