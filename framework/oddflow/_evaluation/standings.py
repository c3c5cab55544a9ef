"""What a benchmark's runs add up to: figures with intervals, paired tests, tables and ranks."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from oddflow._api.figures import new_figure
from oddflow._core.contract.data import Floats
from oddflow._core.contract.messages import InputError
from oddflow._evaluation.measures import RATIOS

if TYPE_CHECKING:
    import polars as pl

_TESTED = {"incident_f1": "Incident F1", "average_precision": "AP", "vus_pr": "VUS-PR"}
_DRAWS = 9999
_MARKDOWN = {sign: "\\" + sign for sign in "\\`*_[]<>|&~$"}
_LATEX = {sign: rf"{{\char{ord(sign)}}}" for sign in "\\~^"} | {sign: "\\" + sign for sign in "&%$#_{}"}
_LATEX |= {"<": "$<$", ">": "$>$", "|": "$|$", "[": "{[}", "*": "{*}"}


@attrs.frozen(eq=False, repr=False, slots=False)
class Benchmark:
    """The figures of some methods on the same files."""

    results: pl.DataFrame
    """A row for each `file` and `method`: the `Measures`, `seconds` of CPU, and any `error` and `notices`."""
    record: Mapping[str, Any]
    """The files, the resolved manifests and the versions."""

    @cached_property
    def summary(self) -> pl.DataFrame:
        """A row for each `method`, with each figure's mean over the suites.

        `incident_f1`, `average_precision` and `vus_pr` have a 95% interval in `_low` and `_high`, and in `_p`
        the p-value of their difference from the method `against`.
        """
        return _summary(self.results, self.record["against"])

    @cached_property
    def suites(self) -> pl.DataFrame:
        """Like `summary`, with a row for each `suite` and `method`."""
        import polars as pl

        return pl.concat(
            _summary(runs, self.record["against"]).select(pl.lit(suite).alias("suite"), pl.all())
            for (suite,), runs in self.results.group_by("suite", maintain_order=True)
        )

    def tables(self) -> list[list[list[str]]]:
        """The summary as text, then each of its measures by suite. A table's first row is its heading."""
        main = [["Method", "Incident F1", "p", "AP", "p", "VUS-PR", "p", "Delay", "Seconds", "Failed"]]
        for row in self.summary.iter_rows(named=True):
            tested = [text for name in _TESTED for text in _tested_cells(row, name)]
            rest = _cell(row["incident_delay_rows"], ".1f"), f"{row['seconds']:.1f}", str(row["failed"])
            main.append([row["method"], *tested, *rest])
        suites, methods = self.suites["suite"].unique(maintain_order=True), self.suites.partition_by("method")
        by_suite = [
            [[title, *suites], *([rows["method"][0], *map(_cell, rows[name])] for rows in methods)]
            for name, title in _TESTED.items()
        ]
        return [main, *by_suite] if len(suites) > 1 else [main]

    def to_markdown(self) -> str:
        lines = []
        for table in self.tables():
            head, *rows = (" | ".join(_escaped(cell, _MARKDOWN) for cell in row) for row in table)
            lines += [f"| {head} |", "|---" * len(table[0]) + "|", *(f"| {row} |" for row in rows), ""]
        return "\n".join(lines)

    def to_latex(self) -> str:
        """The tables, for the package booktabs."""
        lines = []
        for table in self.tables():
            head, *rows = (" & ".join(_escaped(cell, _LATEX) for cell in row) + r" \\" for row in table)
            lines += [rf"\begin{{tabular}}{{l{'r' * (len(table[0]) - 1)}}}", r"\toprule", head, r"\midrule"]
            lines += [*rows, r"\bottomrule", r"\end{tabular}", ""]
        return "\n".join(lines)

    def plot(self) -> Any:
        """A Matplotlib figure of each method's mean rank over the files, with two standard errors."""
        from scipy.stats import rankdata

        methods = self.summary["method"].to_list()
        figure = new_figure(11, 1.2 + 0.35 * len(methods))
        for axes, (name, title) in zip(figure.subplots(1, 3, sharey=True), _TESTED.items(), strict=True):
            values = self.results[name].to_numpy().reshape(-1, len(methods)).T
            if (known := np.isfinite(values).any(axis=0)).any():
                ranks = rankdata(-np.nan_to_num(values[:, known], nan=-1), axis=0)
                error = 2 * ranks.std(axis=1) / np.sqrt(max(known.sum() - 1, 1))
                axes.errorbar(ranks.mean(axis=1), range(len(methods)), xerr=error, fmt="o", capsize=3)
            axes.set(title=title, xlabel="Mean rank (1 is best)", xlim=(0.8, len(methods) + 0.2))
            axes.set_yticks(range(len(methods)), methods, parse_math=False)
            axes.set_ylim(len(methods) - 0.5, -0.5)
            axes.grid(alpha=0.3)
        return figure

    def save(self, directory: str | os.PathLike[str]) -> None:
        """Write the three frames as CSV, `summary.md`, `summary.tex`, `ranks.png` and `benchmark.json`."""
        import polars as pl

        folder = Path(directory)
        inert = pl.col(pl.String).str.replace(r"^( *[=+\-@\t\r])", "'$1")  # A spreadsheet would run these.
        try:
            folder.mkdir(parents=True, exist_ok=True)
            for name in ("results", "suites", "summary"):
                getattr(self, name).with_columns(inert).write_csv(folder / f"{name}.csv")
            (folder / "summary.md").write_text(self.to_markdown(), "utf-8")
            (folder / "summary.tex").write_text(self.to_latex(), "utf-8")
            (folder / "benchmark.json").write_text(json.dumps(self.record, indent=2, default=repr), "utf-8")
            self.plot().savefig(folder / "ranks.png", dpi=150)
        except OSError as error:
            raise InputError(f"{folder}: cannot be the output folder ({error.strerror}).") from error

    __repr__ = _repr_markdown_ = to_markdown


def _summary(results: pl.DataFrame, against: str) -> pl.DataFrame:
    """The file is the unit: intervals draw each suite's files anew, and tests swap two methods' runs."""
    import polars as pl
    from scipy.stats import permutation_test
    from statsmodels.stats.multitest import multipletests

    summary = results.group_by("method", maintain_order=True).agg(
        pl.len().alias("files"), pl.col("error").count().alias("failed"), pl.col("seconds").sum()
    )
    runs = np.arange(len(results)).reshape(-1, len(summary)).T
    member = results["suite"].gather(runs[0]).to_dummies().to_numpy().astype(float)
    random, drawn = np.random.default_rng(0), np.empty((_DRAWS, len(member)), int)
    for files in map(np.flatnonzero, member.T):
        drawn[:, files] = random.choice(files, (_DRAWS, len(files)))
    base = summary["method"].to_list().index(against)

    columns: dict[str, Any] = {}
    for name in (*_TESTED, "incident_recall", "incident_precision", "nab_score", "incident_delay_rows"):
        figure = _Figure(*_terms(results, name), member)
        columns[name] = values = figure(runs)
        if name in _TESTED:
            p, ends = np.full(len(runs), np.nan), np.full((len(runs), 2), np.nan)
            for at in np.flatnonzero(np.isfinite(values)).tolist() if len(member) > member.shape[1] else ():
                ends[at] = np.nanquantile(figure(runs[at][drawn]), [0.025, 0.975])
                if at != base and np.isfinite(values[base]):
                    options = {"permutation_type": "samples", "n_resamples": _DRAWS, "random_state": 0}
                    p[at] = permutation_test(runs[[at, base]], figure.difference, **options).pvalue
            if (tested := np.isfinite(p)).any():
                p[tested] = multipletests(p[tested], method="holm")[1]
            columns |= {f"{name}_low": ends[:, 0], f"{name}_high": ends[:, 1], f"{name}_p": p}
    return summary.hstack(pl.DataFrame(columns, nan_to_null=True))


@attrs.frozen
class _Figure:
    """A ratio of sums over each suite's files, averaged over the suites that have it."""

    parts: Floats
    wholes: Floats
    member: Floats
    """Files by suites: 1 where the file is in the suite."""

    def __call__(self, runs: np.ndarray) -> Floats:
        """The last axis of `runs` has a row of the results for each file."""
        parts, wholes = self.parts[runs] @ self.member, self.wholes[runs] @ self.member
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.where(wholes > 0, parts / wholes, 0).sum(axis=-1) / (wholes > 0).sum(axis=-1)

    def difference(self, first: np.ndarray, second: np.ndarray, axis: int) -> Floats:
        return np.nan_to_num(self(first.astype(int)) - self(second.astype(int)))


def _terms(results: pl.DataFrame, name: str) -> tuple[Floats, Floats]:
    """Each run's numerator and denominator. One that failed has found none of the events that others saw."""
    import polars as pl

    failed, counts = pl.col("error").is_not_null(), pl.col("incident_events", "nab_windows")
    none_found = pl.col("average_precision", "vus_pr")
    filled = results.with_columns(
        counts.fill_null(counts.max().over("suite", "file")),
        pl.when(failed).then(none_found.max().over("suite", "file") * 0).otherwise(none_found),
    )
    if name not in RATIOS:
        return filled[name].fill_null(0).to_numpy(), filled[name].is_not_null().to_numpy()
    part, whole = RATIOS[name](filled.fill_null(0))
    return part.to_numpy(), whole.to_numpy()


def _cell(value: float | None, form: str = ".3f") -> str:
    return "-" if value is None else format(value, form)


def _tested_cells(row: Mapping[str, Any], name: str) -> tuple[str, str]:
    low, high = row[f"{name}_low"], row[f"{name}_high"]
    interval = "" if low is None else f" ({low:.2f} to {high:.2f})"
    return _cell(row[name]) + interval, _cell(row[f"{name}_p"], ".2g")


def _escaped(text: str, signs: Mapping[str, str]) -> str:
    return "".join(signs.get(sign, sign) for sign in " ".join(text.split()))
