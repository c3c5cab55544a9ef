"""One of several sources, as the join reads it."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from datetime import timedelta
from typing import Any

import attrs
import numpy as np

from oddflow._core.columns import with_columns
from oddflow._core.contract.data import Chunk, Floats
from oddflow._core.contract.messages import InputError, Journal
from oddflow._core.contract.stateful import restore, snapshot
from oddflow._core.manifest import SOURCE, NamedSource, StageSpec
from oddflow._core.pipeline import Consumer
from oddflow._core.snapshots import Entries, Saved, entry
from oddflow._input.driver import Driver
from oddflow._input.inputs import Input, Request
from oddflow._input.intake import Intake, source_called, wired_to, with_source
from oddflow._input.position import Position, Reading
from oddflow._input.series import Rows
from oddflow._input.table import TableBuilder, table_builder
from oddflow._input.timeline import LABEL, Timeline

MICROSECOND = timedelta(microseconds=1)
NEVER, FOREVER = np.iinfo(np.int64).min, np.iinfo(np.int64).max


class Feed(Consumer):
    """One source with its own bins and extractors, and the rows of it that have yet to be joined.

    A row's `slot` is the start of the last narrow bin inside its own, so that it tells nothing early.
    Sources that would read the same input in the same way share one reading: that of the narrowest.
    """

    def __init__(self, named: NamedSource, grid: int, journal: Journal, saved: dict[str, Any] | None) -> None:
        self.named, self._grid, self._journal = named, grid, journal
        assert named.manifest.settings.bin is not None
        self.width = named.manifest.settings.bin // MICROSECOND
        self._saved = saved
        self.leads, self.leader, self._followers = False, self, list[Feed]()
        self.position = Position()
        self.driver: Driver | None = None
        self.items: Iterator[bool] | None = None
        """Each step takes one item, and says whether it held anything."""
        self.caught_up, self.gives = False, ""
        self.waiting: list[Chunk] = []
        """Their `rows` are slots."""
        self.known_until: int = NEVER
        """No later row of this source will have a slot up to this one."""
        if saved is not None:
            self.waiting, self.known_until = saved["waiting"], saved["known_until"]
            restore(self.position, *saved["position"])

    def reads_like(self, other: Feed) -> bool:
        this, that = self.named, other.named
        inputs = [
            named.input if isinstance(named.input, str | None) else id(named.input) for named in (this, that)
        ]
        ways = [(named.manifest.document[SOURCE], named.time, named.label) for named in (this, that)]
        return (
            inputs[0] == inputs[1]
            and ways[0] == ways[1]
            and self.width > other.width
            and not self.width % other.width
        )

    def follow(self, leader: Feed | None) -> None:
        self.leads, self.leader = leader is None, leader or self
        if leader is not None:
            leader._followers.append(self)

    def state(self) -> dict[str, Any] | None:
        if self.driver is None:
            return self._saved
        return {
            "use": self._use,
            "source": self.driver.intake and snapshot(self.driver.intake.source),
            "table": self.driver.table.save(),
            "position": snapshot(self.position),
            "waiting": self.waiting,
            "known_until": self.known_until,
        }

    def begin(self, inputs: Sequence[Input], request: Request) -> None:
        self._start(inputs, request)
        self.items = self._steps(inputs or [Input(self.named.name)], request.follow)

    def step(self) -> None:
        assert self.items is not None
        took = next(self.items, None)
        self.caught_up = not took
        if took is None:
            self.items = None

    def end(self) -> None:
        if self.driver is None and self._saved is not None:
            self._start([], Request())
        if self.driver is not None and self.driver.intake is not None:
            for item in self.driver.intake.flush():
                for driver in self._drivers():
                    driver.feed(item, "the last bin")
            for driver in self._drivers():
                driver.intake = None
                driver.finish()
        for feed in (self, *self._followers):
            feed.known_until = FOREVER

    def take_rows(self, table: Chunk, labels: Floats | None, origins: Any) -> None:
        if table.times is None:
            raise InputError(f"{self.named.key}: its rows have no times, so they cannot be joined.")
        slots = (table.times.view(np.int64) // self.width + 1) * self.width - self._grid
        if (np.diff(slots) <= 0).any() or slots.item(0) <= self.known_until:
            raise InputError(f"{self.named.key}: it gives several rows for one bin. Give it a shorter `bin`.")
        # The columns of an extractor that the manifest names go by its name, and all others by the source's.
        suffix = {
            column: origin if origin in self.named.suffixes else self.named.name
            for origin, columns in origins.items()
            for column in columns
        }
        names = tuple(f"{column}@{suffix[column]}" for column in table.columns)
        channels = {} if labels is None else {LABEL: labels}
        self.waiting.append(Chunk(table.values, names, None, channels, slots))
        self.known_until = slots.item(-1) + self.width - self._grid

    def release(self, until: int) -> list[Chunk]:
        cuts = [(chunk, int(chunk.rows.searchsorted(until, "right"))) for chunk in self.waiting]
        self.waiting = [chunk[cut:] for chunk, cut in cuts if cut < len(chunk)]
        return [chunk[:cut] for chunk, cut in cuts if cut]

    def _start(self, inputs: Sequence[Input], request: Request) -> None:
        if self.driver is not None:
            return
        named, saved, manifest = self.named, self._saved, self.named.manifest
        if saved is not None and manifest.source is None:
            manifest = attrs.evolve(manifest, source=source_called(manifest, saved["use"]))
        if not inputs and saved is not None and manifest.source.plugin.target.needs_input:  # type: ignore[union-attr]
            inputs = [Input(named.name)]
        manifest = with_source(manifest, inputs)
        assert manifest.source is not None
        self._use, self.gives = manifest.source.plugin.name, manifest.source.plugin.target.gives
        given = request if named.input is None else Request()
        intake = Intake(manifest, self._journal, named.time or given.time, named.label or given.label)
        intake.request = attrs.evolve(intake.request, follow=request.follow)
        self.driver = Driver(table_builder(manifest, self._journal, request.follow), self, intake)
        if saved is not None:
            restore(intake.source, *saved["source"])
            self.driver.table.load(saved["table"])
        for follower in self._followers:
            follower._start_behind(manifest.source, request.follow)

    def _start_behind(self, source: StageSpec, live: bool) -> None:
        manifest, self._use = wired_to(self.named.manifest, source), source.plugin.name
        if manifest.table_makers:
            table = table_builder(manifest, self._journal, live)
        else:
            table = WidenedTable(Timeline(manifest.settings, self._journal), self.leader.width, self.width)
        self.driver = Driver(table, self)
        if self._saved is not None:
            table.load(self._saved["table"])

    def _drivers(self) -> list[Driver]:
        return [feed.driver for feed in (self, *self._followers) if feed.driver is not None]

    def _steps(self, inputs: Sequence[Input], live: bool) -> Iterator[bool]:
        driver = self.driver
        assert driver is not None and driver.intake is not None
        after = None if live else self.position.last_time
        for input in inputs:
            reading = Reading(self.position, input, driver.intake.source, self._journal, after)
            driver.intake.request = attrs.evolve(driver.intake.request, after=reading.after)
            heard_at = time.monotonic()
            for item in () if reading.needless else driver.intake.items(input):
                new = reading.unseen(item)
                for fed in self._drivers():
                    if len(new):
                        fed.feed(new, input.name)
                    elif new is item and live:
                        fed.idle(time.monotonic() - heard_at)
                reading.took(item)
                heard_at = time.monotonic()
                yield len(new) > 0 or new is not item
            reading.end(complete=not reading.needless)
        if not (live or self.named.takes_given_input):
            for fed in self._drivers():
                fed.pause()


class WidenedTable(TableBuilder):
    """For a source that shares another's reading: each row is the mean of the narrow rows in its bin.

    Both widths are in microseconds.
    """

    def __init__(self, timeline: Timeline, narrow: int, wide: int) -> None:
        super().__init__(timeline)
        self._narrow, self._wide = narrow, wide
        self._open: Chunk | None = None

    def admit(self, item: Any, name: str) -> Iterator[Rows]:
        if item.times is None:
            return
        labels = {LABEL: item.channels[LABEL]} if LABEL in item.channels else {}
        rows = Chunk(item.values, item.columns, item.times.astype("datetime64[us]"), labels)
        if self._open is not None:
            columns = tuple(dict.fromkeys((*self._open.columns, *rows.columns)))
            parts = [with_columns(part, columns) for part in (self._open, rows)]
            if parts[0].channels.keys() != parts[1].channels.keys():
                parts = [Chunk(part.values, columns, part.times) for part in parts]
            rows = Chunk.concat(parts)
        bins = self._bins(rows)
        assert rows.times is not None
        whole = int(bins.searchsorted((rows.times.view(np.int64).item(-1) + self._narrow) // self._wide))
        self._open = rows[whole:] if whole < len(rows) else None
        if whole:
            yield from super().admit(self._means(rows[:whole]), name)

    def finish(self) -> Iterator[Rows]:
        rows, self._open = self._open, None
        if rows is not None:
            yield from super().admit(self._means(rows), "the last bin")

    def save(self) -> Entries:
        return super().save() | {"table": entry(open=self._open)}

    def load(self, entries: Entries) -> None:
        super().load(entries)
        self._open = Saved(entries["table"])["open"]

    def _bins(self, rows: Chunk) -> np.ndarray:
        assert rows.times is not None
        return rows.times.view(np.int64) // self._wide

    def _means(self, rows: Chunk) -> Chunk:
        bins, starts = np.unique(self._bins(rows), return_index=True)
        known = np.isfinite(rows.values)
        with np.errstate(invalid="ignore"):
            means = np.add.reduceat(np.where(known, rows.values, 0), starts) / np.add.reduceat(
                known, starts, dtype=int
            )
        labels = {name: np.fmax.reduceat(values, starts) for name, values in rows.channels.items()}
        return Chunk(means, rows.columns, (bins * self._wide).view("datetime64[us]"), labels)
