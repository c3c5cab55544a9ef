"""Innovations: what a Kalman filter could not predict."""

from __future__ import annotations

import copy
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

import numpy as np

import oddflow
from oddflow_plugins.extractors.routing import read_routes
from oddflow_plugins.maths.columns import Floats, Places, centre_and_spread, some_of
from oddflow_plugins.maths.machine import require_memory
from oddflow_plugins.maths.schedule import Schedule

# Predicting across more missing rows than this changes next to nothing.
_LONGEST_GAP = 256
_MANY_STATES = 500
_USUAL_GATE = 8.0


class Kalman(oddflow.Extractor):
    """Replaces each value by its innovation: the value less a Kalman filter's prediction of it.

    The model is x' = C x + w and y = A x + v, with noises w and v of covariance Q and R, and the innovation
    is y - A x̂, in the column's own units and under its own name. For each column alone, C is an
    autoregression whose order BIC chooses, and R = Q / c. For all columns at once, EM finds C, Q and R, and
    A may be a routing matrix. The filter predicts across missing cells and rows. From Ndong and Salamatian,
    "A Robust Anomaly Detection Technique using Combined Statistical Methods".

    The model is the paper's equation 1; its equations 2 and 3 assume C = A = I. The gain is the steady-state
    one, also after missing values. EM shrinks towards independent flows, with the weight of one row for each
    state, and its time grows with the cube of the states. The file of `routing` has a row for each link,
    named in the first column, and a column for each flow.

    The paper's filter follows a flood or an outage within a few rows, so only its start and its end score
    highly. With `gate` it predicts across such values. It follows again once the link is back, or its
    prediction has grown so vague that the value is within three standard deviations of it. A column that is
    constant or empty in the warm-up gets a notice, is followed with no gate, and is measured by the median
    spread of the others.

    >>> load = 100 + 10 * np.sin(np.arange(200) / 10) + np.random.default_rng(0).normal(0, 0.1, 200)
    >>> load[180] += 5
    >>> kalman, rows = Kalman(), oddflow.Chunk(load[:, None], ("link",))
    >>> kalman.start(oddflow.Setup(rows.columns))
    >>> kalman.fit(rows[:150])
    >>> int(kalman.transform(rows).argmax())
    180
    """

    scope: Literal["column", "all"] = oddflow.param(
        "column", "A filter for each column, calibrated by AR, or one for all columns, calibrated by EM."
    )
    max_order: int = oddflow.param(8, "The highest order of autoregression that BIC may choose.", ge=1, le=64)
    noise_ratio: float = oddflow.param(3.0, "c in R = Q / c; the paper has 2 to 4. EM starts from it.", gt=0)
    routing: Path | None = oddflow.param(
        None, 'With scope = "all": a CSV of links by flows, as A. The columns of the input are its links.'
    )
    iterations: int = oddflow.param(50, "The most steps of EM.", ge=1)
    refit_every: int = oddflow.param(
        0, "Calibrate again after this many rows, on as many as the warm-up had. 0 is never.", ge=0
    )
    gate: float | None = oddflow.param(
        None,
        "The filter does not follow a value this many standard deviations from its prediction, until such "
        "values have lasted for `accept_after`. Default: 8 with `refit_every`, otherwise it follows all.",
        ge=4,
    )

    accepts_missing = True

    @property
    def min_warmup(self) -> int:
        return 8

    def validate(self) -> None:
        if self.routing is not None and self.scope != "all":
            raise ValueError('`routing` ties the links together, so it needs scope = "all".')

    def start(self, setup: oddflow.Setup) -> None:
        links = len(setup.columns)
        self.schedule = Schedule(self.refit_every, setup, by_column=self.scope == "column")
        self.last_row: int | None = None
        self.filter: Any
        if self.scope == "column":
            self.filter = self._link_filters(links)
            return
        from oddflow_plugins.extractors.kalman.all_links import NetworkFilter

        routing = None if self.routing is None else _routing_of(self.routing, setup.columns, self.notice)
        states = links if routing is None else routing.shape[1]
        require_memory("scope", f"EM on {states:,} states", 30 * states**2, 'Set scope = "column".')
        self.filter = NetworkFilter(links, routing, self.noise_ratio, self.iterations)
        if states > _MANY_STATES:
            self.notice(f'EM is slow for {states:,} states. scope = "column" is far faster.')

    def fit(self, warmup: oddflow.Chunk) -> None:
        self._calibrate(self.filter, warmup)
        innovations = copy.deepcopy(self.filter).innovations(warmup.values)
        self.filter.noises = _noises(innovations)
        self.schedule.begin(warmup, self._distances(innovations), comes_again=True)

    @property
    def change_columns(self) -> Callable[[tuple[str, ...], Places], None] | None:
        return self._rearrange if self.scope == "column" else None

    def transform(self, data: oddflow.Chunk) -> Floats:
        parts = []
        for piece in self.schedule.pieces(data, self._refit):
            parts.append(innovations := self._innovations(piece))
            if self.schedule.recording:
                innovations[:, self.schedule.new] = np.nan
                self.schedule.record(piece, self._distances(innovations))
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _link_filters(self, links: int) -> Any:
        from oddflow_plugins.extractors.kalman.per_link import LinkFilters

        return LinkFilters(links, self.max_order, self.noise_ratio)

    def _rearrange(self, columns: tuple[str, ...], previous: Places) -> None:
        self.schedule.change_columns(columns, previous)
        self.filter.rearrange(previous)

    def _distances(self, innovations: Floats) -> Floats:
        return np.abs(innovations if self.scope == "column" else innovations / self.filter.noises)

    def _calibrate(self, filters: Any, rows: oddflow.Chunk) -> None:
        _, spread, still = centre_and_spread(rows.values)
        values = _interpolated(rows.values)
        if still.any():
            self.notice(f"no change to learn from in {some_of(rows.columns, still)}: the level is followed.")
        if self.scope == "column":
            filters.calibrate(values, still)
            return
        if len(rows) <= len(rows.columns):
            self.notice(
                f"{len(rows)} rows say little of how {len(rows.columns)} columns move together, so they "
                "are taken as nearly independent. Raise `warmup`."
            )
        if not filters.calibrate(values, spread, still):
            self.notice(f"EM had not converged at step {self.iterations}, which is used. Raise `iterations`.")

    def _refit(self, rows: oddflow.Chunk, places: Places) -> None:
        filters = self._link_filters(len(places)) if self.scope == "column" else self.filter
        self._calibrate(filters, rows)
        filters.noises = _noises(filters.innovations(rows.values))
        if filters is not self.filter:
            self.filter.adopt(filters, places)

    def _innovations(self, rows: oddflow.Chunk) -> Floats:
        gate = self.gate or (_USUAL_GATE if self.refit_every else np.inf)
        # Later stages measure the usual innovation in the warm-up, so all of that is followed.
        rule = np.inf if self.schedule.ahead else float(gate), self.schedule.accept_rows
        if not len(rows.rows):
            return self.filter.innovations(rows.values, *rule)
        before = int(rows.rows[0]) - 1 if self.last_row is None else self.last_row
        self.last_row = int(rows.rows[-1])
        if self.last_row - before == len(rows):
            return self.filter.innovations(rows.values, *rule)
        innovations = np.empty(rows.values.shape)
        gaps = np.clip(np.diff(rows.rows, prepend=before) - 1, 0, _LONGEST_GAP)
        starts = np.union1d([0], np.flatnonzero(gaps))
        for start, end in zip(starts, [*starts[1:], len(rows)], strict=True):
            self.filter.innovations(np.full((gaps[start], len(rows.columns)), np.nan))
            innovations[start:end] = self.filter.innovations(rows.values[start:end], *rule)
        return innovations


def _noises(innovations: Floats) -> Floats:
    """Each column's usual innovation. It is infinite where there is none to go by, which opens the gate."""
    _, spread, still = centre_and_spread(innovations)
    return np.where(still, np.inf, spread)


def _interpolated(values: Floats) -> Floats:
    """With holes bridged by straight lines, for calibration only. A column with no value stays NaN."""
    filled, places, known = values.copy(), np.arange(len(values)), ~np.isnan(values)
    for column in np.flatnonzero(known.any(axis=0) & ~known.all(axis=0)):
        filled[:, column] = np.interp(places, places[known[:, column]], values[known[:, column], column])
    return filled


def _routing_of(path: Path, columns: tuple[str, ...], notice: Callable[[str], None]) -> Floats:
    """The matrix's rows for these links, in their order."""
    if not path.is_file():
        raise oddflow.ManifestError(f"routing: {path}: no such file. Check the path.")
    links, _, matrix = read_routes(path, notice)
    places = {link: at for at, link in enumerate(links)}
    for column in columns:
        if column not in places:
            raise oddflow.ManifestError(
                f"routing: {path} has no link named {column!r}. Each column of the input needs a row there."
            )
    matrix = matrix[[places[column] for column in columns]]
    if not matrix.any():
        raise oddflow.ManifestError(f"routing: {path}: no flow crosses the input's links. Check the matrix.")
    return matrix
