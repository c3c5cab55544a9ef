"""From whatever a source gives to the table: the first rows in the user's own columns and units."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from oddflow._core.answers import as_chunk
from oddflow._core.blame import blaming
from oddflow._core.buffers import RowBuffer
from oddflow._core.columns import Columns, Origins, with_columns
from oddflow._core.contract.data import Catalogue, Chunk, Images, Times
from oddflow._core.contract.messages import Journal, StageError
from oddflow._core.contract.records import Bins, Records
from oddflow._core.detection.outputs import joined_columns
from oddflow._core.manifest import SOURCE, Manifest, Settings
from oddflow._core.snapshots import Entries, Saved, entry
from oddflow._input.descriptions import Descriptions
from oddflow._input.series import Rows
from oddflow._input.timeline import Timeline

if TYPE_CHECKING:
    from oddflow._input.binning.binner import Binner


class TableBuilder:
    """Makes the table of a source that gives rows."""

    def __init__(self, timeline: Timeline, catalogue: Catalogue | None = None) -> None:
        self.timeline = timeline
        self._descriptions = catalogue if isinstance(catalogue, Descriptions) else None
        self.extractors: dict[str, Any] = {}
        """Those that make its columns, by name."""
        self._origins: Origins = {}
        self._origins_of: Columns | None = None
        self._left_out: str | None = None

    @property
    def origins(self) -> Origins:
        """Of the rows that it gave last."""
        if (columns := self.timeline.series.columns) is not self._origins_of:
            self._origins, self._origins_of = self._by_origin(columns), columns
        return self._origins

    def check(self, item: Any, name: str) -> None:
        """Raise the error that `admit` would for an item that does not fit, and change nothing."""
        if isinstance(item, Chunk):
            self.timeline.check(item, name)

    def dated(self, records: Records) -> Records:
        """The records with the faults of their exporters' clocks taken out."""
        return records

    def admit(self, item: Any, name: str) -> Iterable[Rows]:
        if not isinstance(item, Chunk):
            raise StageError(
                f"source failed: it gives rows, but yielded a {type(item).__name__}, not a Chunk."
            )
        if self._left_out is not None and self._left_out in item.columns:
            item = with_columns(item, tuple(column for column in item.columns if column != self._left_out))
        return self.timeline.admit(item, name)

    def described(self, rows: Rows) -> Iterable[Rows]:
        """Rows that it has given, in parts. The descriptions hold for a part until the next is taken."""
        if self._descriptions is None:
            return (rows,)
        return self._descriptions.follow(rows)

    def idle(self, seconds: float) -> Iterable[Rows]:
        return ()

    def pause(self) -> Iterable[Rows]:
        return ()

    def finish(self) -> Iterable[Rows]:
        return ()

    def save(self) -> Entries:
        return self.timeline.save() | (self._descriptions.save() if self._descriptions else {})

    def load(self, entries: Entries) -> None:
        self.timeline.load(entries)
        if self._descriptions is not None:
            self._descriptions.load(entries)

    def begin_anew(self, left_out: str | None) -> None:
        """The next rows may be of any date. The series and the numbering of rows go on.

        `left_out` names a column that is no series.
        """
        self.timeline.last_time, self._left_out = None, left_out

    def _by_origin(self, columns: Columns) -> Origins:
        return {SOURCE: columns}


class StoredTable(TableBuilder):
    """Its items are rows of a table that was made earlier, numbered and with their gaps marked."""

    def __init__(self, origins: Origins, catalogue: Catalogue | None = None) -> None:
        super().__init__(Timeline(Settings(), Journal()), catalogue)
        self._origins = origins

    @property
    def origins(self) -> Origins:
        return self._origins

    def admit(self, item: Any, name: str) -> Iterable[Rows]:
        return ((item, None),)


class ExtractedTable(TableBuilder):
    """For a source of records or images: its extractors' rows, side by side, are the table.

    Only images go through the timeline. Bins are in order, and have their gaps marked.
    """

    def __init__(self, manifest: Manifest, journal: Journal, live: bool) -> None:
        assert manifest.source is not None
        super().__init__(Timeline(manifest.settings, journal), manifest.catalogue)
        self._keys = {spec.name: spec.key for spec in manifest.table_makers}
        self.extractors = {spec.name: spec.build(journal) for spec in manifest.table_makers}
        for spec in manifest.table_makers:
            with blaming(spec.key):
                self.extractors[spec.name].start(manifest.setup(spec))
        self._new_binner = functools.partial(_binner, manifest, journal, live)
        self.binner = self._new_binner()
        self._bin = np.timedelta64(manifest.settings.bin, "us")
        self.asked = RowBuffer()
        """The times and labels (as the one column) of rows that some extractor has yet to give."""
        self.answers = {name: RowBuffer() for name in self.extractors}
        self.answered = dict.fromkeys(self.extractors, 0)
        self.rows_asked = 0
        self.rows_given = 0
        self.labelled = False
        self._given: Origins = {}
        """The columns that each extractor gave last."""
        self._partial_until: dict[str, Any] = {}
        """For one that an edit has brought: the last bin that had records before it came."""

    def save(self) -> Entries:
        entries = super().save()
        entries["table"] = entry(
            binner=self.binner,
            asked=self.asked,
            rows_asked=self.rows_asked,
            rows_given=self.rows_given,
            labelled=self.labelled,
            origins=self.origins,
            partial_until=self._partial_until,
        )
        for name, plugin in self.extractors.items():
            entries[self._keys[name]] = entry(
                plugin=plugin, answers=self.answers[name], answered=self.answered[name]
            )
        return entries

    def load(self, entries: Entries) -> None:
        super().load(entries)
        table = Saved(entries["table"])
        table.into(self.binner, "binner")
        table.into(self.asked, "asked")
        self.rows_asked, self.rows_given = table["rows_asked"], table["rows_given"]
        self.labelled, self._origins = table["labelled"], table["origins"]
        self._partial_until = table["partial_until"]
        if self._origins and self._origins.keys() != self.extractors.keys():
            self.timeline.series.expect_others()
        for name, plugin in self.extractors.items():
            if self._keys[name] in entries:
                saved = Saved(entries[self._keys[name]])
                saved.into(plugin, "plugin")
                saved.into(self.answers[name], "answers")
                self.answered[name] = saved["answered"]
                continue
            self.answered[name] = self.rows_asked
            self.timeline.series.expect_others()
            if self.binner is not None and len(self.binner.occupied):
                self._partial_until[name] = np.datetime64(0, "us") + self._bin * int(self.binner.occupied[-1])

    def begin_anew(self, left_out: str | None) -> None:
        super().begin_anew(left_out)
        self.binner, self.labelled = self._new_binner(), False

    def dated(self, records: Records) -> Records:
        return records if self.binner is None else self.binner.dated(records)

    def admit(self, item: Any, name: str) -> Iterator[Rows]:
        if self.binner is not None and isinstance(item, Records):
            yield from self._binned(self.binner.push(item))
        elif self.binner is None and isinstance(item, Images):
            yield from self._in_time(self._extracted(item, len(item), item.times, None), name)
        else:
            raise StageError(
                f"source failed: it yielded a {type(item).__name__}, which is not what it `gives`."
            )

    def idle(self, seconds: float) -> Iterable[Rows]:
        """Nothing has arrived for this much longer: bins may close."""
        return () if self.binner is None else self._binned(self.binner.idle(seconds))

    def pause(self) -> Iterable[Rows]:
        """A run has read all its inputs, and a later one will go on."""
        return () if self.binner is None else self._binned(self.binner.pause())

    def finish(self) -> Iterator[Rows]:
        if self.binner is not None:
            yield from self._binned(self.binner.finish())
        for name, maker in self.extractors.items():
            with blaming(self._keys[name]):
                self._keep(name, maker.flush())
                if self.answered[name] != self.rows_asked:
                    raise StageError(
                        f"it gave {self.answered[name]} rows for {self.rows_asked} bins or frames."
                    )
        yield from (
            self._in_time(self._ready(), "the last frames")
            if self.binner is None
            else self._in_series(self._ready())
        )

    def _in_time(self, batches: Iterable[Rows], name: str) -> Iterator[Rows]:
        for table, _ in batches:
            yield from self.timeline.admit(table, name)

    def _binned(self, batches: Iterable[Bins]) -> Iterator[Rows]:
        for bins in batches:
            data = attrs.evolve(bins, labels=None)
            yield from self._in_series(self._extracted(data, len(bins.closed), bins.closed, bins.labels))

    def _in_series(self, batches: Iterable[Rows]) -> Iterator[Rows]:
        for table, labels in batches:
            yield from self.timeline.series.follow(table, labels)

    def _by_origin(self, columns: Columns) -> Origins:
        if len(self.extractors) == 1:
            return dict.fromkeys(self.extractors, columns)
        makers = {
            column: name for name, made in (*self._origins.items(), *self._given.items()) for column in made
        }
        return {
            name: tuple(column for column in columns if makers.get(column) == name)
            for name in self.extractors
        }

    def _extracted(self, data: Bins | Images, count: int, times: Times | None, labels: Any) -> Iterator[Rows]:
        rows = np.arange(self.rows_asked, self.rows_asked + count)
        self.rows_asked += count
        self.labelled |= labels is not None
        if count:
            column = np.full(count, np.nan) if labels is None else labels
            stamps = None if times is None else times.astype("datetime64[us]")
            self.asked.add(Chunk(column[:, None], ("label",), stamps, rows=rows))
        for name, maker in self.extractors.items():
            with blaming(self._keys[name], rows):
                self._keep(name, maker.transform(data))
        return self._ready()

    def _keep(self, name: str, output: Any) -> None:
        if output is None or not len(chunk := as_chunk(output, ())):
            return
        chunk.rows = np.arange(self.answered[name], self.answered[name] + len(chunk))
        chunk.times = None
        self.answered[name] += len(chunk)
        if self.answered[name] > self.rows_asked:
            raise StageError("it gave more rows than there are closed bins or frames.")
        self.answers[name].add(chunk)

    def _ready(self) -> Iterator[Rows]:
        first, end = self.rows_given, min(self.answered.values())
        if (asked := self.asked.between(first, end)) is None:
            return
        parts = {name: self._filled(name, asked) for name in self.answers}
        origins = joined_columns({name: part.columns for name, part in parts.items()})
        if origins != self._given:
            self._given, self._origins_of = origins, None
        self.rows_given = end
        for rows in (self.asked, *self.answers.values()):
            rows.forget_before(end)
        table = Chunk(
            np.hstack([part.values for part in parts.values()]),
            tuple(column for columns in origins.values() for column in columns),
            asked.times,
            {name: channel for part in parts.values() for name, channel in part.channels.items()},
            asked.rows,
        )
        yield table, asked.values[:, 0] if self.labelled else None

    def _filled(self, name: str, asked: Chunk) -> Chunk:
        """An extractor's part of these rows. One that an edit has brought has no values in its first ones."""
        part = self.answers[name].between(asked.rows.item(0), asked.rows.item(-1) + 1)
        if part is None:
            return Chunk(asked.values[:, :0], ())
        if len(part) == len(asked) and name not in self._partial_until:
            return part
        values = np.full((len(asked), len(part.columns)), np.nan)
        values[len(asked) - len(part) :] = part.values
        if name in self._partial_until:
            values[partial := asked.times <= self._partial_until[name]] = np.nan
            if not partial[-1]:
                del self._partial_until[name]
        return Chunk(values, part.columns, channels=part.channels if len(part) == len(asked) else {})


def _binner(manifest: Manifest, journal: Journal, live: bool) -> Binner | None:
    assert manifest.source is not None
    if manifest.source.plugin.target.gives != "records":
        return None
    from oddflow._input.binning.binner import Binner

    assert manifest.settings.bin is not None
    binner = Binner(manifest.settings.bin, manifest.settings.lateness, journal)
    binner.live = live
    return binner


def table_builder(manifest: Manifest, journal: Journal, live: bool = False) -> TableBuilder:
    """`live`: under `oddflow watch`, where bins close sooner."""
    if manifest.table_makers:
        return ExtractedTable(manifest, journal, live)
    return TableBuilder(Timeline(manifest.settings, journal), manifest.catalogue)
