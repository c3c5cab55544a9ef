"""From an anomaly in link counts to the origin-destination flow behind it."""

from __future__ import annotations

import csv
import io
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import oddflow
from oddflow_plugins.formats.text import blocks

_SHRINKAGE = 0.1
_MOST_ALIKE = 10


class Routing(oddflow.Extractor):
    """Names the origin-destination flow behind an incident in link counts, and estimates its size.

    The counts pass through unchanged. `matrix` is a CSV file with a row for each link, named as the input's
    column is, and a column for each flow: the share of that flow which the link carries. The flow that is
    named is the one whose route a best explains the links' departures d from their expected values, by least
    squares. With C the covariance of the links' steps in the warm-up,

        size = aᵀC⁻¹d / aᵀC⁻¹a,   explained = size² aᵀC⁻¹a / dᵀC⁻¹d

    An incident's details get `flow`, `size` (in the links' unit; negative for a loss), `explained` (low if no
    single flow accounts for it) and, where other flows take the same links, `alike`.

    >>> import tempfile
    >>> links, quiet = ("ab", "bc"), np.random.default_rng(0).normal(100, 1, (50, 2))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = Path(folder, "routes.csv").write_text("link,a>b,b>c,a>c\\nab,1,0,1\\nbc,0,1,1")
    ...     routing = Routing(matrix=Path(folder, "routes.csv"))
    ...     routing.start(oddflow.Setup(columns=links))
    >>> routing.fit(before := oddflow.Chunk(quiet, links))
    >>> peak = oddflow.Chunk(np.array([[140.0, 140.0]]), links)
    >>> routing.explain(oddflow.Evidence(peak, before, np.full(2, 100.0), np.ones(2)))
    {'flow': 'a>c', 'size': 40.0, 'explained': 1.0}
    """

    accepts_missing = True
    transient = ("flows", "links", "places", "routes")

    matrix: Path = oddflow.param(help="A CSV file of links by flows, with both named.")

    @classmethod
    def for_checks(cls, folder: Path, columns: tuple[str, ...]) -> dict[str, Any]:
        with (folder / "routing.csv").open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows([("link", "flow"), *((column, 1) for column in columns)])
        return {"matrix": folder / "routing.csv"}

    def start(self, setup: oddflow.Setup) -> None:
        links, flows, routes = read_routes(self.matrix, self.notice)
        columns = {column: at for at, column in enumerate(setup.columns)}
        if columns.keys().isdisjoint(links):
            if columns.keys().isdisjoint(flows) or len(links) < len(flows):
                raise oddflow.InputError(
                    f"{self.matrix}: none of its links, such as {links[0]!r}, is a column of the input, "
                    f"such as {setup.columns[0]!r}. Name its rows as the input's columns are named."
                )
            links, flows, routes = flows, links, routes.T
        counted = [at for at, link in enumerate(links) if link in columns]
        if absent := [link for link in links if link not in columns]:
            self.notice(f"{len(absent)} links of the matrix, such as {absent[0]!r}, are not in the input.")
        self.flows, self.routes = flows, routes[counted]
        self.links = [links[at] for at in counted]
        self.places = [columns[link] for link in self.links]

    def fit(self, warmup: oddflow.Chunk) -> None:
        steps = np.nan_to_num(np.diff(warmup.values[:, self.places], axis=0))
        # Rows are scaled down, not cells clipped, so that a burst keeps the shape of its route.
        sizes = np.sqrt((steps**2).sum(axis=1, keepdims=True))
        steps *= np.minimum(1, 2 * np.median(sizes) / np.where(sizes > 0, sizes, 1))
        covariance = steps.T @ steps / len(steps)
        variances = covariance.diagonal() + (1e-6 * covariance.diagonal().mean() or 1.0)
        part = min(1.0, _SHRINKAGE + len(variances) / len(steps))
        self.covariance = (1 - part) * covariance + part * np.diag(variances)

    def transform(self, data: oddflow.Chunk) -> np.ndarray:
        return data.values

    def explain(self, evidence: oddflow.Evidence) -> dict[str, Any]:
        departures = dict(
            zip(evidence.peak.columns, evidence.peak.values[0] - evidence.expected, strict=True)
        )
        departure = np.array([departures.get(link, np.nan) for link in self.links])
        known = np.isfinite(departure)
        departure, routes = departure[known], self.routes[known]
        if not departure.any() or not routes.any():
            return {}
        solved = np.linalg.solve(self.covariance[np.ix_(known, known)], np.column_stack((departure, routes)))
        agreement = solved[:, 0] @ routes
        lengths = np.where(routes.any(axis=0), (solved[:, 1:] * routes).sum(axis=0), np.inf)
        gains = agreement**2 / lengths
        best = int(gains.argmax())
        if gains[best] == 0:
            return {}
        first, *alike = np.flatnonzero((routes == routes[:, [best]]).all(axis=0))
        told = {
            "flow": self.flows[first],
            "size": float(f"{agreement[best] / lengths[best]:.6g}"),
            "explained": round(float(gains[best] / (solved[:, 0] @ departure)), 3),
        }
        return told | ({"alike": [self.flows[at] for at in alike[:_MOST_ALIKE]]} if alike else {})


def read_routes(path: Path, notice: Callable[[str], None]) -> tuple[list[str], list[str], np.ndarray]:
    """The names of the rows, the names of the columns, and the numbers."""
    if not path.is_file():
        raise oddflow.InputError(f"{path}: no such file. Check the path.")
    saved = oddflow.Input(str(path), path=path)
    text = b"".join(block.data for block in blocks(saved, notice)).decode()
    heading = text.lstrip().partition("\n")[0]
    delimiter = max(",;\t", key=lambda mark: len(next(csv.reader([heading], delimiter=mark), ())))
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    lines = [(reader.line_num, cells) for row in reader if any(cells := [cell.strip() for cell in row])]
    blank = {
        at for at, cells in enumerate(zip(*(cells for _, cells in lines), strict=False)) if not any(cells)
    }
    lines = [(line, [cell for at, cell in enumerate(cells) if at not in blank]) for line, cells in lines]
    if len(lines) < 2 or len(lines[0][1]) < 2:
        raise oddflow.InputError(f"{path}: it needs a header of flows, then a row for each link.")
    (_, (_, *flows)), *rows = lines
    links, routes = [cells[0] for _, cells in rows], np.empty((len(rows), len(flows)))
    for names in (links, flows):
        if len(set(names)) < len(names):
            twice = next(name for name in names if names.count(name) > 1)
            raise oddflow.InputError(f"{path}: the name {twice!r} is there twice. Keep one.")
    for route, (line, (_, *cells)) in zip(routes, rows, strict=True):
        if len(cells) != len(flows):
            raise oddflow.InputError(f"{path}: line {line} has {len(cells)} values, not one for each flow.")
        route[:] = [_share(cell) for cell in cells]
        for at in np.flatnonzero(~((route >= 0) & (route <= 1 + 1e-6))):
            raise oddflow.InputError(
                f"{path}: line {line}, flow {flows[at]!r}: {cells[at]!r} is not from 0 to 1."
            )
    return links, flows, routes


def _share(cell: str) -> float:
    try:
        return float(cell.replace(",", ".") or 0)
    except ValueError:
        return math.nan
