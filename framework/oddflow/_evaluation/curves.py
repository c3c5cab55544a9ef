"""ROC and precision-recall curves, each with a dot where the manifest's own alarms put it."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from oddflow._api.figures import legend, new_figure
from oddflow._evaluation.measures import Ranking


def save_curves(rankings: Mapping[str, Ranking], directory: Path) -> None:
    """Write `roc.png` and `pr.png`."""
    for name, draw in (("roc.png", _draw_roc), ("pr.png", _draw_precision)):
        figure = new_figure(8, 5)
        draw(axes := figure.subplots(), rankings)
        _name_lines(axes, rankings)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")
            figure.savefig(directory / name, dpi=120)


def both_curves(rankings: Mapping[str, Ranking]) -> Any:
    figure = new_figure(11, 4.2)
    left, right = figure.subplots(1, 2)
    _draw_roc(left, rankings)
    _draw_precision(right, rankings)
    _name_lines(left, rankings)
    return figure


def _draw_roc(axes: Any, rankings: Mapping[str, Ranking]) -> None:
    from sklearn.metrics import roc_curve

    for one in rankings.values():
        (line,) = axes.plot(*roc_curve(one.anomalous, one.score)[:2])
        _mark(line, one.alarm[~one.anomalous].mean(), one.alarm[one.anomalous].mean())
    # The rates that an operator can live with would be squeezed against a linear axis.
    axes.set_xscale("symlog", linthresh=1e-3, linscale=0.4)
    axes.set_xticks([0, 0.001, 0.01, 0.1, 1], ["0", "0.1%", "1%", "10%", "100%"])
    _frame(axes, "ROC curve", "False-alarm rate", "Anomalous rows found")


def _draw_precision(axes: Any, rankings: Mapping[str, Ranking]) -> None:
    from sklearn.metrics import precision_recall_curve

    for one in rankings.values():
        precision, recall, _ = precision_recall_curve(one.anomalous, one.score, drop_intermediate=True)
        (line,) = axes.plot(recall, precision, drawstyle="steps-post")
        if one.alarm.any():
            _mark(line, one.alarm[one.anomalous].mean(), one.anomalous[one.alarm].mean())
    _frame(axes, "Precision and recall", "Recall", "Precision")


def _mark(line: Any, across: float, up: float) -> None:
    line.axes.scatter(across, up, s=60, color=line.get_color(), edgecolor="black", zorder=3, clip_on=False)


def _frame(axes: Any, title: str, across: str, up: str) -> None:
    axes.set(title=title, xlabel=across, ylabel=up, xlim=(0, 1), ylim=(0, 1.02))
    axes.grid(alpha=0.3)


def _name_lines(axes: Any, rankings: Mapping[str, Ranking]) -> None:
    dot = axes.scatter([], [], s=60, color="white", edgecolor="black")
    legend(axes.figure, [*axes.lines, dot], [*rankings, "its own alarms"], loc="outside right upper")
