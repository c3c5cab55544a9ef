"""The picture of a result: a few series, and below them the score and its threshold."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from oddflow._api.figures import legend, new_figure
from oddflow._core.contract.data import Chunk, Floats
from oddflow._core.contract.errors import InputError, suggest
from oddflow._core.contract.results import Incident

if TYPE_CHECKING:
    import polars as pl

_MOST_SERIES = 3
_SHADES = {"info": "#9aa5b1", "warning": "#f0a030", "critical": "#d62728"}


def plot_result(
    scores: pl.DataFrame,
    incidents: Sequence[Incident],
    tables: Sequence[Chunk],
    columns: Sequence[str] | None,
) -> Any:
    """`tables` are the input's rows, in pieces. There are none if they were not kept."""
    from matplotlib.dates import ConciseDateFormatter

    if scores.is_empty():
        raise InputError("The result has no rows to plot.")
    known = list(dict.fromkeys(name for table in tables for name in table.columns))
    for name in columns or ():
        if name not in known:
            hint = suggest(name, known) if known else "a large or pickled result keeps none."
            raise InputError(f"There is no column {name!r} to plot; {hint}")
    names = _leading(incidents, known) if columns is None else list(columns)
    figure = new_figure(11, 2.6 + 1.4 * len(names))
    panels = figure.subplots(
        len(names) + 1, sharex=True, squeeze=False, height_ratios=[*[1] * len(names), 1.6]
    )[:, 0]
    times = scores["time"].to_numpy()
    for axes, name in zip(panels, names, strict=False):
        axes.plot(times, _series(tables, name), linewidth=0.8)
        axes.set_title(name, loc="left", fontsize="medium", parse_math=False)
    drawn = _draw_score(panels[-1], times, scores)
    step = np.median(np.diff(times)) if len(times) > 1 else times[0] - times[0]
    for one in sorted(incidents, key=_rank):
        start, end = (
            at if isinstance(at, int) else np.datetime64(at.removesuffix("Z")) for at in (one.start, one.end)
        )
        for axes in panels:
            shade = axes.axvspan(
                start - step / 2, end + step / 2, color=_SHADES[one.severity], alpha=0.3, zorder=0
            )
        drawn[one.severity] = shade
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
    blamed = [one.contributors[0].column for one in ranked if one.contributors]
    return list(dict.fromkeys([name for name in blamed if name in known] or known))[:_MOST_SERIES]


def _series(tables: Sequence[Chunk], name: str) -> Floats:
    return np.concatenate(
        [
            one.values[:, one.columns.index(name)] if name in one.columns else np.full(len(one), np.nan)
            for one in tables
        ]
    )
