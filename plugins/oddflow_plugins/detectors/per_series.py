"""What the detectors that follow each series by itself have in common."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar

import attrs
import numpy as np

import oddflow
from oddflow_plugins.maths import counters
from oddflow_plugins.maths.columns import Places, rearranged
from oddflow_plugins.maths.schedule import joined

_LEAST_WARMUP = 24
_WARM_TOGETHER = 8
"""Warm-ups end at rows with a multiple of this number, so that newcomers are fitted in batches."""


class PerSeries(oddflow.Detector):
    """A subclass defines `begin` and `score` in place of `fit` and `detect`, and names its arrays.

    It then gets counters as rates. A series that comes later, or had no value in the warm-up, is missing to
    it until that series has had a warm-up of its own, on which a second instance is fitted.
    """

    accepts_missing = True
    state_version = 2
    by_series: ClassVar[tuple[str, ...]] = ()
    """The attributes that are arrays with the series on their last axis."""
    transient: ClassVar[tuple[str, ...]] = ("setup", "edges")
    setup: ClassVar[oddflow.Setup] = oddflow.Setup()
    edges: ClassVar[Places | None] = None
    """After `split_columns`: node i has the columns from `edges[i]` up to `edges[i + 1]`."""

    if TYPE_CHECKING:  # An annotation that runs would declare a parameter.
        lacking: np.ndarray
        gathered: oddflow.Chunk | None

    def begin(self, warmup: oddflow.Chunk) -> oddflow.Verdicts | None:
        raise NotImplementedError

    def score(self, chunk: oddflow.Chunk) -> oddflow.Verdicts:
        raise NotImplementedError

    def start(self, setup: oddflow.Setup) -> None:
        vars(self)["setup"] = setup

    def split_columns(self, edges: Places) -> None:
        vars(self)["edges"] = edges

    def nodes(self) -> tuple[Places, Places]:
        """The edges of the nodes, and for each series how many of its node's are running.

        A table that has not been split is one node.
        """
        if (edges := self.edges) is None:
            width = self.running + len(self.waiting)
            return np.array([0, width]), np.full(width, self.running)
        sizes = np.diff(edges)
        return edges, (sizes - np.diff(self.waiting.searchsorted(edges))).repeat(sizes)

    def fit(self, warmup: oddflow.Chunk) -> oddflow.Verdicts | None:
        self.counters = counters.started(warmup.values, map(self.setup.series, warmup.columns))
        self._wait(np.count_nonzero(np.isfinite(warmup.values), axis=0) == 0)
        return self._as_read(self.begin(self._readable(warmup)))

    def detect(self, chunk: oddflow.Chunk) -> oddflow.Verdicts:
        parts = []
        while len(self.waiting) and (cut := self._gather(chunk)) is not None:
            parts.append(self._as_read(self.score(self._readable(chunk[:cut]))))
            self._warm_up(chunk.columns)
            chunk = chunk[cut:]
        if len(chunk) or not parts:
            parts.append(self._as_read(self.score(self._readable(chunk))))
        return joined(parts)  # type: ignore[arg-type]

    def change_columns(self, columns: tuple[str, ...], previous: Places) -> None:
        new, blank = (
            previous < 0,
            self._fitted(oddflow.Chunk(np.full((2, 1), np.nan), ("",), rows=np.arange(2))),
        )
        for name in self.by_series:
            array = getattr(self, name)[..., np.maximum(previous, 0)]
            array[..., new] = self.blank(name, blank)
            setattr(self, name, np.ascontiguousarray(array))
        self.counters = rearranged(self.counters, previous, 0.0)
        slots = np.full(self.running + len(self.waiting), -1)
        slots[self.waiting] = np.arange(len(self.waiting))
        slots, lacking, gathered = rearranged(slots, previous, -1), self.lacking, self.gathered
        self._wait(new | (slots >= 0))
        if len(lacking):
            self.lacking = rearranged(lacking, slots[self.waiting], -1)
        if gathered is not None:
            self.gathered = attrs.evolve(
                gathered, values=rearranged(gathered.values, slots[self.waiting], np.nan)
            )

    def blank(self, name: str, twin: PerSeries) -> Any:
        """What a new series has in this array. `twin` has been fitted on one series with no values."""
        return getattr(twin, name)

    def adopt(self, twin: PerSeries, places: Places) -> None:
        """Take over the series that the twin has been fitted on."""
        for name in self.by_series:
            getattr(self, name)[..., places] = getattr(twin, name)

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        if "counters" in state:
            self.counters = counters.resumed(state["counters"])

    def migrate(self, state: dict[str, Any], version: int) -> dict[str, Any]:
        """Version 1 knew neither counters nor newcomers."""
        width = state[self.by_series[0]].shape[-1] if self.by_series[0] in state else 0
        self._wait(np.zeros(width, bool))
        return state | {"counters": np.zeros((3, width))}

    def _wait(self, waiting: np.ndarray) -> None:
        self.waiting = np.flatnonzero(waiting)
        self.running = len(waiting) - len(self.waiting)
        self.lacking = np.full(len(self.waiting), -1)
        """For each that waits, the rows that its warm-up still lacks, or -1 before its first value."""
        self.gathered = None

    def _gather(self, chunk: oddflow.Chunk) -> int | None:
        """Keep the rows of those that wait, up to the first that ends a warm-up. Gives how many that is."""
        values, rows = chunk.values[:, self.waiting], max(self.setup.warmup, _LEAST_WARMUP)
        known = np.isfinite(values)
        if not len(chunk) or ((self.lacking < 0).all() and not known.any()):
            return None
        first = known.argmax(axis=0)
        numbers = chunk.rows if len(chunk.rows) else np.arange(len(chunk))
        starts = (self.lacking < 0) & known.any(axis=0)
        lacking = np.where(starts, first + rows + -numbers[first] % _WARM_TOGETHER, self.lacking)
        cut = min(int(lacking[lacking > 0].min()), len(chunk))
        self.lacking = np.where((lacking > 0) & ~(starts & (first >= cut)), lacking - cut, -1)
        taken = oddflow.Chunk(values, (), chunk.times, rows=numbers)[:cut]
        self.gathered = oddflow.Chunk.concat([self.gathered, taken] if self.gathered else [taken])[-rows:]
        return cut if (self.lacking == 0).any() else None

    def _warm_up(self, columns: tuple[str, ...]) -> None:
        assert self.gathered is not None
        due, rows = self.lacking == 0, self.gathered
        ready = due & np.isfinite(rows.values).any(axis=0)
        if len(places := self.waiting[ready]):
            names = tuple(columns[at] for at in places)
            twin = self._fitted(
                attrs.evolve(rows, values=np.ascontiguousarray(rows.values[:, ready]), columns=names)
            )
            self.adopt(twin, places)
            self.counters[:, places] = twin.counters
        self.lacking[due] = -1
        self.waiting, self.lacking, self.running = (
            self.waiting[~ready],
            self.lacking[~ready],
            self.running + len(places),
        )
        self.gathered = (
            attrs.evolve(rows, values=rows.values[:, ~ready]) if (self.lacking > 0).any() else None
        )

    def _fitted(self, rows: oddflow.Chunk) -> PerSeries:
        twin = attrs.evolve(self)  # type: ignore[misc]
        twin.start(attrs.evolve(self.setup, columns=rows.columns))
        twin.fit(rows)
        return twin

    def _readable(self, chunk: oddflow.Chunk) -> oddflow.Chunk:
        values = counters.as_rates(chunk, self.counters)
        if len(self.waiting) and not np.isnan(values[:, self.waiting]).all():
            values = values.copy()
            values[:, self.waiting] = np.nan
            values.flags.writeable = False
        return oddflow.Chunk(values, chunk.columns, chunk.times, chunk.channels, chunk.rows)

    def _as_read(self, verdicts: oddflow.Verdicts | None) -> oddflow.Verdicts | None:
        """A node that waits has no score."""
        if verdicts is not None and self.edges is None:
            verdicts.score = verdicts.score.ravel()
        elif verdicts is not None and len(self.waiting):
            edges, running = self.nodes()
            verdicts.score[:, running[edges[:-1]] == 0] = np.nan
        return verdicts
