"""The one-class neighbour machine."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

import oddflow
from oddflow_plugins.maths.columns import Places
from oddflow_plugins.maths.machine import require_memory, require_window
from oddflow_plugins.maths.schedule import Schedule, joined

Floats = NDArray[np.float64]

_PAPERS_K = 50
_LEAST_WARMUP = 4


class Ocnm(oddflow.Detector):
    """Scores a row by the distance to its nearest neighbours (the one-class neighbour machine).

    After Muñoz and Moguerza, as Ahmed, Oreshkin and Coates use it in "Machine Learning Approaches to Network
    Anomaly Detection". With d₁ ≤ d₂ ≤ … the Euclidean distances to the other rows,

        score = d_k, or (d₁ + … + d_k) / k.

    The share μ of rows with the lowest scores is the normal set, and the others are alarms.

    `mu` flags its share of the window's scores, or in block mode of all rows with the warm-up's, whether or
    not anything is wrong. Without it, block mode flags the highest `false_alarm_rate` of them. A group of
    more than k similar rows is its own neighbourhood, so block mode does not see a lasting shift, and sliding
    mode sees a mild one for only k rows. Large columns dominate the distance. The preset scales rows to unit
    length, which leaves nothing of a single column: for one series, use the detector alone.

    The search is exact. In block mode its time grows with the square of the rows, and its memory with the
    rows times k. In sliding mode each row costs the window times the columns.

    >>> rows = np.array([[0.0], [1.0], [2.0], [3.0], [9.0]])
    >>> ocnm = {"mode": "block", "k": 2, "mu": 0.8}
    >>> scores = oddflow.run(rows, {"warmup": 0, "detectors": {"ocnm": ocnm}}).scores
    >>> scores["score"].to_list(), scores["alarm"].to_list()
    ([2.0, 1.0, 1.0, 2.0, 7.0], [0, 0, 0, 0, 1])
    """

    k: int | None = oddflow.param(None, "Neighbours. Default: 50, or a sixth of the rows if fewer.", ge=1)
    sparsity: Literal["kth", "mean"] = oddflow.param(
        "kth", "The distance to the k-th neighbour, or the mean distance to the first k."
    )
    mode: Literal["sliding", "block"] = oddflow.param(
        "sliding", "Search the latest rows, or the whole input once it has ended."
    )
    mu: float | None = oddflow.param(
        None, "μ: the share of rows that is normal. Default: alarms at `false_alarm_rate`.", gt=0, lt=1
    )
    window: int | None = oddflow.param(
        None, "Rows in the sliding search. Default: those of the warm-up.", ge=2
    )

    transient = ("waives", "search")
    state_version = 2

    def validate(self) -> None:
        if self.window and self.mode == "block":
            raise ValueError('window has no effect unless mode = "sliding".')
        if self.window and self.k and self.k >= self.window:
            raise ValueError(f"k ({self.k}) must be below window ({self.window}).")
        if self.mode == "block":
            vars(self)["waives"] = {
                "causal": "block mode looks for neighbours in the whole input",
                "bounded": "block mode keeps every row",
            }

    @property
    def delay(self) -> int | None:
        return None if self.mode == "block" else 0

    @property
    def min_warmup(self) -> int:
        return 0 if self.mode == "block" or self.window else max((self.k or 0) + 1, _LEAST_WARMUP)

    def start(self, setup: oddflow.Setup) -> None:
        from oddflow_plugins.detectors.ocnm import neighbours

        require_window(self.window, len(setup.columns))
        self.search = neighbours
        self.outside = setup.false_alarm_rate if self.mu is None else 1 - self.mu
        self.held: list[Floats] = []
        self.schedule = Schedule(0, setup)
        self._open_window(oddflow.Chunk(np.empty((0, len(setup.columns))), setup.columns), np.empty(0))

    def migrate(self, state: dict[str, Any], version: int) -> dict[str, Any]:
        ring, past, seen = state.pop("ring"), state.pop("past"), state["seen"]
        if len(ring):
            order = np.arange(max(seen - len(ring), 0), seen) % len(ring)
            self._open_window(oddflow.Chunk(ring[order], ("",) * ring.shape[1]), past[order])
            del state["seen"]
        return state

    def fit(self, warmup: oddflow.Chunk) -> oddflow.Verdicts:
        values = warmup.values
        if self.mode == "block":
            self.held, self.seen = [values.copy()], len(values)
            return self._block(values, 0)
        if (self.window or len(values)) != len(values):
            verdicts = self._slide(values, np.inf)
        else:
            # Each row has as many others to choose from as later rows will have.
            scores, _ = self.search.block_sparsity(values, self._k(len(values)), mean=self.sparsity == "mean")
            verdicts = oddflow.Verdicts(scores) if self.mu is None else self._ranked(scores)
        self._open_window(warmup, verdicts.score)
        return verdicts

    def detect(self, chunk: oddflow.Chunk) -> oddflow.Verdicts | None:
        if self.mode == "block":
            self.held.append(chunk.values.copy())
            return None
        parts = []
        for piece in self.schedule.pieces(chunk, self._fill_ring):
            parts.append(self._slide(piece.values, self.schedule.history.level.item()))
            self.schedule.record(piece, parts[-1].score)
        return joined(parts)

    def flush(self) -> oddflow.Verdicts | None:
        if not self.held:
            return None
        values, self.held = np.concatenate(self.held), []
        if len(values) <= self._k(len(values)):
            raise oddflow.InputError(
                f"k = {self._k(len(values))} needs more than the input's {len(values)} rows. Lower `k`."
            )
        return self._block(values, self.seen)

    def _k(self, rows: int) -> int:
        return self.k or max(min(_PAPERS_K, rows // 6), 1)

    def _open_window(self, rows: oddflow.Chunk, scores: Floats) -> None:
        window = self.window or len(rows)
        self.ring, self.past, self.seen = np.zeros((window, len(rows.columns))), np.full(window, np.nan), 0
        if window:
            self.schedule.every = max(window // 4, 1)
            self.schedule.begin(rows, scores, window=window)
            self._fill_ring(self.schedule.history.normal)

    def _fill_ring(self, normal: oddflow.Chunk, places: Places | None = None) -> None:
        """Between these calls the kernel adds normal rows itself. Here it gets those that were accepted."""
        self.seen = len(normal)
        self.ring[: self.seen], self.past[: self.seen] = normal.values, normal.channels["score"][:, 0]

    def _slide(self, values: Floats, far: float) -> oddflow.Verdicts:
        share, outside = np.zeros(values.shape), 0.0 if self.mu is None else self.outside
        rule = self._k(len(self.ring)), self.sparsity == "mean", outside, far
        scores, levels, self.seen = self.search.slide(values, self.ring, self.past, self.seen, *rule, share)
        if self.mu is None:
            return oddflow.Verdicts(scores, share=share)
        return oddflow.Verdicts(scores, scores > levels, levels, share=share)

    def _block(self, values: Floats, skip: int) -> oddflow.Verdicts:
        k = self._k(len(values))
        if len(values) <= k:
            return oddflow.Verdicts(np.full(len(values), np.nan), np.zeros(len(values), bool))
        require_memory("k", f"{k:,} neighbours of each of {len(values):,} rows", 2 * k * len(values))
        scores, share = self.search.block_sparsity(values, k, mean=self.sparsity == "mean")
        verdicts = self._ranked(scores, skip)
        verdicts.share = share[skip:]
        return verdicts

    def _ranked(self, scores: Floats, skip: int = 0) -> oddflow.Verdicts:
        level = float(np.sort(scores)[max(len(scores) - round(self.outside * len(scores)), 1) - 1])
        return oddflow.Verdicts(scores[skip:], scores[skip:] > level, level)
