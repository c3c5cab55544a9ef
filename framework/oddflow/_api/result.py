"""What `run` and a model's `score` return: frames and incidents, which can draw themselves."""

from __future__ import annotations

import html
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from oddflow._api.figures import legend, new_figure
from oddflow._core.contract.component import Setup
from oddflow._core.contract.data import Floats
from oddflow._core.contract.kinds import Sink
from oddflow._core.contract.messages import InputError, OddflowError, suggest
from oddflow._core.contract.results import Incident, Results, Run, details_frame, scores_frame
from oddflow._core.manifest import Manifest
from oddflow._core.registry import Registry

if TYPE_CHECKING:
    import polars as pl

_MOST_KEPT_CELLS = 2**23
_REPORT = "report"

_MOST_SERIES = 3
_SHADES = {"info": "#9aa5b1", "warning": "#f0a030", "critical": "#d62728"}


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
                if isinstance(heard := self.heard[at], Results):
                    self.heard[at] = attrs.evolve(heard, table=None, band=None, rates=None, evidence=None)

    def alert(self, incident: Incident) -> None:
        self.heard.append(incident)

    @property
    def results(self) -> list[Results]:
        return [heard for heard in self.heard if isinstance(heard, Results)]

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
        closed = [heard for heard in self.heard if isinstance(heard, Incident) and heard.state == "closed"]
        closed.sort(key=lambda incident: incident.first_row)
        return Result(scores, joined([details_frame(part) for part in parts]), closed, notices, self)

    def report(self) -> str | None:
        """The page that the report's sink makes of all this. None if the table was not kept."""
        if self.run is None or not self.heard or self._cells > _MOST_KEPT_CELLS:
            return None
        sink = Registry().find("sink", _REPORT).target()
        with tempfile.TemporaryDirectory() as folder:
            sink.start(self.setup)
            sink.open(attrs.evolve(self.run, directory=Path(folder), continues=False))
            for heard in self.heard:
                sink.write(heard) if isinstance(heard, Results) else sink.alert(heard)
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
        if self.scores.is_empty():
            raise InputError("The result has no rows to plot.")
        if columns is None:
            columns = _leading(self.incidents, self._columns())
        names = [columns] if isinstance(columns, str) else columns
        return plot_result(self.scores, self.incidents, {name: self.series(name) for name in names})

    def series(self, name: str) -> pl.DataFrame:
        """One of the input's columns against its expected range: `time`, `value`, `low` and `high`.

        A counter is given as its rate.
        """
        import polars as pl

        if name not in (known := self._columns()):
            hint = suggest(name, known) if known else "a large or pickled result keeps none."
            raise InputError(f"There is no column {name!r}; {hint}")
        cells = np.concatenate([_cells_of(part, name) for part in self._collected.results])
        frame = pl.DataFrame(cells, ["value", "low", "high"], orient="row", nan_to_null=True)
        return frame.insert_column(0, self.scores["time"])

    def _columns(self) -> list[str]:
        tables = (part.table for part in self._collected.results if part.table is not None)
        return list(dict.fromkeys(name for table in tables for name in table.columns))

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


def plot_result(scores: pl.DataFrame, incidents: Sequence[Incident], series: dict[str, pl.DataFrame]) -> Any:
    from matplotlib.dates import ConciseDateFormatter

    names = list(series)
    figure = new_figure(11, 2.6 + 1.4 * len(names))
    panels = figure.subplots(
        len(names) + 1, sharex=True, squeeze=False, height_ratios=[*[1] * len(names), 1.6]
    )[:, 0]
    times = scores["time"].to_numpy()
    for axes, name in zip(panels, names, strict=False):
        value, low, high = series[name].drop("time").to_numpy().T
        axes.plot(times, value, linewidth=0.8)
        axes.fill_between(times, low, high, alpha=0.2, linewidth=0)
        axes.set_title(name, loc="left", fontsize="medium", parse_math=False)
    drawn = _draw_score(panels[-1], times, scores)
    step = np.median(np.diff(times)) if len(times) > 1 else times[0] - times[0]
    for incident in sorted(incidents, key=_rank):
        start, end = (
            at if isinstance(at, int) else np.datetime64(at.removesuffix("Z"))
            for at in (incident.start, incident.end)
        )
        for axes in panels:
            shade = axes.axvspan(
                start - step / 2, end + step / 2, color=_SHADES[incident.severity], alpha=0.3, zorder=0
            )
        drawn[incident.severity] = shade
    if times.dtype.kind == "M":
        panels[-1].xaxis.set_major_formatter(ConciseDateFormatter(panels[-1].xaxis.get_major_locator()))
    panels[-1].set_xlabel("Time (UTC)" if times.dtype.kind == "M" else "Row")
    panels[-1].margins(x=0)
    legend(figure, list(drawn.values()), list(drawn), loc="outside upper right", ncols=len(drawn))
    return figure


def _draw_score(axes: Any, times: np.ndarray, scores: pl.DataFrame) -> dict[str, Any]:
    score, alarm = scores["score"].to_numpy(), scores["alarm"].to_numpy() > 0
    threshold = scores["threshold"].to_numpy()
    axes.set_title("Score", loc="left", fontsize="medium")
    # One huge score would flatten all the others against the axis.
    if (
        len(limits := np.abs(threshold[np.isfinite(threshold)]))
        and 0 < np.median(limits) < np.nanmax(score) / 20
    ):
        axes.set_yscale("symlog", linthresh=2 * np.median(limits))
    return {
        "score": axes.plot(times, score, linewidth=0.8, color="#333333")[0],
        "threshold": axes.plot(times, threshold, linewidth=1, linestyle="--", color="#1f77b4")[0],
        "alarm": axes.plot(times[alarm], score[alarm], ".", markersize=4, color=_SHADES["critical"])[0],
    }


def _rank(incident: Incident) -> tuple[int, float, float]:
    return Incident.SEVERITIES.index(incident.severity), incident.importance, incident.score


def _leading(incidents: Sequence[Incident], known: list[str]) -> list[str]:
    ranked = sorted(incidents, key=_rank, reverse=True)
    blamed = [incident.contributors[0].column for incident in ranked if incident.contributors]
    return list(dict.fromkeys([name for name in blamed if name in known] or known))[:_MOST_SERIES]


def _cells_of(part: Results, name: str) -> Floats:
    cells = np.full((len(part), 3), np.nan)
    if part.table is not None and name in part.table.columns:
        values = part.table.values if part.rates is None else part.rates
        for at, layer in enumerate((values, *(part.band or ()))):
            cells[:, at] = layer[:, part.table.columns.index(name)]
    return cells
