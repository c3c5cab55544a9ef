"""Several sources as one: each is made into a table of its own, and the tables are joined on time."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from datetime import timedelta
from typing import Any, ClassVar

import attrs
import numpy as np

from oddflow._core.columns import Columns, positions
from oddflow._core.contract.component import Setup
from oddflow._core.contract.data import Catalogue, Chunk, Integers, Series
from oddflow._core.contract.kinds import Extractor, Source
from oddflow._core.contract.messages import InputError, Journal
from oddflow._input.feed import FOREVER, MICROSECOND, NEVER, Feed
from oddflow._input.frames import as_inputs
from oddflow._input.inputs import Input, Request
from oddflow._input.timeline import LABEL

_BINS_OF_PATIENCE = 3
_SECONDS_FOR_A_TURN = 1.0


class _Relay(Catalogue):
    """Passes on what one of the sources says of its columns."""

    def __init__(self, describe: Callable[[str, Series | str], None]) -> None:
        self._describe = describe

    def describe(self, column: str, about: Series | str) -> None:
        self._describe(column, about)


class JoinedSources(Source):
    """The tables of `[sources.NAME]` side by side. The column `bytes` of `flows` is `bytes@flows`."""

    sources: Any
    """The manifest's `NamedSource`s."""
    identity: dict[str, Any]
    """Their keys as plain values, by which an edit of the manifest is noticed."""
    unserved: tuple[str, ...] = ()
    """The keys of its detectors of records, which get none from here."""

    def start(self, setup: Setup) -> None:
        assert setup.bin is not None
        self._grid = setup.bin // MICROSECOND
        relay = _Relay(setup.describe)
        self._named = [
            attrs.evolve(named, manifest=attrs.evolve(named.manifest, catalogue=relay))
            for named in self.sources
        ]
        self.set_state({"feeds": {}, "given_until": NEVER, "columns": ()})

    def get_state(self) -> dict[str, Any]:
        feeds = {feed.named.name: feed.state() for feed in self._feeds}
        return {"feeds": feeds, "given_until": self._given_until, "columns": self._columns}

    def set_state(self, state: dict[str, Any]) -> None:
        journal = Journal() if self._voice is None else self._voice[1]
        self._feeds = [
            Feed(named, self._grid, journal, state["feeds"].get(named.name)) for named in self._named
        ]
        for feed in sorted(self._feeds, key=lambda feed: feed.width):
            alike = (other for other in self._feeds if other.leads and feed.reads_like(other))
            feed.follow(next(alike, None))
        self._given_until: int = state["given_until"]
        self._columns: Columns = state["columns"]
        self._begun = self._stopping = False

    def read(self, input: Input, request: Request) -> Iterator[Chunk]:
        """Sources with no `input` of their own read this one. The others are read as far as those reach."""
        sharing = [feed for feed in self._feeds if feed.named.takes_given_input and feed.leads]
        if len(sharing) > 1 and (input.stream is not None or (input.url or "").startswith("udp:")):
            raise InputError(
                f"{input.name}: it can be read only once, but {len(sharing)} sources with other keys need it."
            )
        for feed in self._feeds:
            if feed in sharing:
                feed.begin([input], request)
            elif feed.leads and not self._begun:
                feed.begin(as_inputs(feed.named.input), request)
        self._begun = True
        if self.unserved and any(feed.gives == "records" for feed in self._feeds):
            self.notice(
                f"detectors of records need a single source, so these do not run: {', '.join(self.unserved)}."
            )
        if self._stopping:
            self.stop()
        yield from self._following(sharing) if request.follow else self._in_step(sharing)

    def flush(self) -> Iterator[Chunk]:
        for feed in (leader for leader in self._feeds if leader.leads):
            while feed.items is not None and not self._stopping:
                feed.step()
            feed.end()
        if (rows := self._joined(FOREVER)) is not None:
            yield rows

    def stop(self) -> None:
        self._stopping = True
        for feed in self._feeds:
            if feed.driver is not None and feed.driver.intake is not None:
                feed.driver.intake.source.stop()

    def _in_step(self, sharing: list[Feed]) -> Iterator[Chunk]:
        """Always read the source that is furthest behind, so that few rows wait."""
        while reading := [feed for feed in self._feeds if feed.items is not None]:
            behind = min(reading, key=lambda feed: feed.known_until)
            if sharing and all(
                feed.items is None and feed.known_until <= behind.known_until for feed in sharing
            ):
                break
            behind.step()
            # A source that has ended holds the others back until `flush`: a later run may bring more.
            if (rows := self._joined(min(feed.known_until for feed in self._feeds))) is not None:
                yield rows

    def _following(self, sharing: list[Feed]) -> Iterator[Chunk]:
        """Take turns. A source that has nothing new is waited for only for a few of its bins."""
        while any(feed.items is not None for feed in sharing or self._feeds):
            for feed in self._feeds:
                self._take_turn(feed)
            newest = max(feed.known_until for feed in self._feeds)
            until = min(
                max(feed.known_until, newest - self._patience(feed))
                if feed.leader.caught_up
                else feed.known_until
                for feed in self._feeds
            )
            if (rows := self._joined(until)) is not None:
                yield rows
            elif all(feed.leader.caught_up for feed in self._feeds):
                yield Chunk(np.empty((0, 0)), ())

    def _take_turn(self, feed: Feed) -> None:
        """A read of the command's input may wait, so it gives one item. The others catch up meanwhile."""
        ends_at = time.monotonic() + _SECONDS_FOR_A_TURN
        is_file = "://" not in str(feed.named.input)
        while feed.items is not None:
            feed.step()
            ahead = all(feed.known_until >= other.known_until for other in self._feeds)
            if (
                feed.named.takes_given_input
                or feed.caught_up
                or (is_file and ahead)
                or time.monotonic() > ends_at
            ):
                return

    def _patience(self, feed: Feed) -> int:
        return (
            feed.named.manifest.settings.lateness or timedelta(0)
        ) // MICROSECOND + _BINS_OF_PATIENCE * feed.width

    def _joined(self, until: int) -> Chunk | None:
        parts = []
        for feed in sorted(self._feeds, key=lambda feed: feed.width):
            for chunk in feed.release(until):
                if late := int(chunk.rows.searchsorted(self._given_until, "right")):
                    self.count("late_rows", late)
                    self.notice(f"{feed.named.key} gave rows too late to be joined. Raise `lateness`.")
                parts += [chunk[late:]] * (late < len(chunk))
        if not parts:
            return None
        # Rows that wait show their columns too, so that a wider bin's are there from the first row.
        shown = (*parts, *(feed.waiting[0] for feed in self._feeds if feed.waiting))
        if not (every := dict.fromkeys(name for chunk in shown for name in chunk.columns)).keys() <= set(
            self._columns
        ):
            order = {suffix: at for at, feed in enumerate(self._feeds) for suffix in feed.named.suffixes}
            self._columns = tuple(sorted(every, key=lambda name: order[name.rpartition("@")[2]]))
        rows = _side_by_side(parts, self._columns)
        self._given_until = rows.rows.item(-1)
        return Chunk(rows.values, rows.columns, rows.rows.view("datetime64[us]"), rows.channels)


class JoinedOwnInputs(JoinedSources):
    """For sources that each have their `input`, or need none."""

    needs_input: ClassVar[bool] = False


def _side_by_side(parts: Sequence[Chunk], columns: Columns) -> Chunk:
    """`parts` are in order of width. A row has the label of the first that gives it one."""
    slots: Integers = np.unique(np.concatenate([chunk.rows for chunk in parts]))
    values, labels = np.full((len(slots), len(columns)), np.nan), np.full(len(slots), np.nan)
    for chunk in reversed(parts):
        at = slots.searchsorted(chunk.rows)
        values[at[:, None], positions(chunk.columns, columns)] = chunk.values
        if LABEL in chunk.channels:
            labels[at] = chunk.channels[LABEL]
    labelled = any(LABEL in chunk.channels for chunk in parts)
    return Chunk(values, columns, None, {LABEL: labels} if labelled else {}, slots)


class ColumnsOf(Extractor):
    """The columns of one of several sources, for the stages that name it as their `input`."""

    suffixes: tuple[str, ...]

    accepts_missing = True

    def start(self, setup: Setup) -> None:
        self.change_columns(setup.columns, None)

    def change_columns(self, columns: Columns, previous: Any) -> None:
        self.kept = [at for at, name in enumerate(columns) if name.rpartition("@")[2] in self.suffixes]
        self.names = tuple(columns[at] for at in self.kept)

    def transform(self, data: Chunk) -> Chunk:
        if not self.kept:
            return Chunk(np.full((len(data), 1), np.nan), (f"@{self.suffixes[0]}",))
        return Chunk(data.values[:, self.kept], self.names)
