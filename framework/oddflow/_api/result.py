"""What `run` and a model's `score` return: frames and incidents, which can draw themselves."""

from __future__ import annotations

import html
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from oddflow._api.plot import plot_result
from oddflow._core.contract.component import Setup
from oddflow._core.contract.errors import OddflowError
from oddflow._core.contract.kinds import Sink
from oddflow._core.contract.results import Incident, Results, Run, details_frame, scores_frame
from oddflow._core.manifest import Manifest
from oddflow._core.registry import Registry

if TYPE_CHECKING:
    import polars as pl

_MOST_KEPT_CELLS = 2**23
_REPORT = "report"


class Collector(Sink):
    """Keeps everything in memory, and the table too unless it is large."""

    live = True
    wants_table = True

    def validate(self) -> None:
        self.heard: list[Results | Incident] = []
        self.setup = Setup()
        self.run: Run | None = None
        self._cells = 0

    def open(self, run: Run) -> None:
        self.run = run

    def write(self, results: Results) -> None:
        kept = self._cells <= _MOST_KEPT_CELLS
        self._cells += 0 if results.table is None else results.table.values.size
        self.heard.append(results)
        if self._cells > _MOST_KEPT_CELLS:
            for at in range(0 if kept else len(self.heard) - 1, len(self.heard)):
                if isinstance(one := self.heard[at], Results):
                    self.heard[at] = attrs.evolve(one, table=None, band=None)

    def alert(self, incident: Incident) -> None:
        self.heard.append(incident)

    @property
    def results(self) -> list[Results]:
        return [one for one in self.heard if isinstance(one, Results)]

    def result(self, notices: list[str], manifest: Manifest) -> Result:
        import polars as pl

        def joined(frames: list[pl.DataFrame]) -> pl.DataFrame:
            return pl.concat(frames, how="diagonal_relaxed", rechunk=True) if frames else pl.DataFrame()

        self.setup = Setup(warmup=manifest.settings.warmup, bin=manifest.settings.bin)
        parts = self.results
        scores = joined([scores_frame(part) for part in parts])
        if parts:
            limits = np.concatenate([part.threshold for part in parts])
            scores = scores.with_columns(pl.Series("threshold", limits, nan_to_null=True))
        closed = [one for one in self.heard if isinstance(one, Incident) and one.state == "closed"]
        closed.sort(key=lambda one: one.first_row)
        return Result(scores, joined([details_frame(part) for part in parts]), closed, notices, self)

    def report(self) -> str | None:
        """The page that the report's sink makes of all this. None if the table was not kept."""
        if self.run is None or not self.heard or self._cells > _MOST_KEPT_CELLS:
            return None
        sink = Registry().find("sink", _REPORT).target()
        with tempfile.TemporaryDirectory() as folder:
            sink.start(self.setup)
            sink.open(attrs.evolve(self.run, directory=Path(folder), continues=False))
            for one in self.heard:
                sink.write(one) if isinstance(one, Results) else sink.alert(one)
            sink.close()
            return next(Path(folder).glob("*.html")).read_text("utf-8")

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickled result has its frames and incidents, and not the table."""
        return Collector, ()


@attrs.frozen(eq=False, repr=False)
class Result:
    """All that a run found. A notebook shows it as its report."""

    scores: pl.DataFrame
    """The columns of `scores.csv`, and the `threshold` that `score` was held against. Unknown is null."""
    details: pl.DataFrame
    """The columns of `details.csv`."""
    incidents: list[Incident]
    """In the order in which they began."""
    notices: list[str]
    _collected: Collector = attrs.Factory(Collector)

    def plot(self, columns: str | Sequence[str] | None = None) -> Any:
        """A Matplotlib figure of the score and its threshold, with the incidents shaded.

        Above it are `columns` of the input: by default, those that matter most in the top incidents.
        """
        tables = [part.table for part in self._collected.results if part.table is not None]
        return plot_result(
            self.scores, self.incidents, tables, [columns] if isinstance(columns, str) else columns
        )

    def __repr__(self) -> str:
        return f"<Result: {self.scores.height:,} rows, {len(self.incidents):,} incidents>"

    def _repr_html_(self) -> str:
        try:
            page = self._collected.report()
        except OddflowError:  # The report's sink is disabled.
            page = None
        if page is None:
            return f"<pre>{html.escape(repr(self))}\nFor its report, run it with output=FOLDER.</pre>"
        style = "width: 100%; height: 800px; border: 0"
        return f'<iframe sandbox="allow-scripts" style="{style}" srcdoc="{html.escape(page)}"></iframe>'
