"""The subspace method: PCA with the Q statistic."""

from __future__ import annotations

from typing import Literal

import numpy as np
from numpy.typing import NDArray

import oddflow
from oddflow_plugins.detectors.pca_q.subspace import principal_axes, q_limit
from oddflow_plugins.maths.machine import in_parts, require_window
from oddflow_plugins.maths.schedule import Schedule, joined

Floats = NDArray[np.float64]

_PAPERS_COMPONENTS = 4


class PcaQ(oddflow.Detector):
    """Scores a row by what is left of it outside the principal components of normal traffic.

    After Lakhina, Crovella and Diot, "Diagnosing Network-Wide Traffic Anomalies". With m the mean and the
    rows of V the first principal axes,

        score = |(I - VᵀV) (x - m)|².

    The Q limit (Jackson and Mudholkar) is what Gaussian rows pass at the manifest's `false_alarm_rate`.

    It is worked out from the discarded eigenvalues at every fit. Where one of them dominates (h ≤ 0) their
    formula fails, and a scaled and shifted chi-square with the same three moments stands in. It assumes many
    more fitted rows than columns, and traffic that drifts exceeds it far too often.

    The columns are not scaled, and one direction is always left for the residual. A large or long anomaly in
    the warm-up, or in block mode, takes a component of its own and then scores low.

    >>> line = np.linspace(-1, 1, 50)[:, None] * [1, 1]
    >>> rows = np.vstack([line, [[3, 3], [-1, 1]]])
    >>> manifest = {"warmup": 50, "detectors": {"pca-q": {"components": 1}}}
    >>> oddflow.run(rows, manifest).scores["score"][-2:].round(6).to_list()
    [0.0, 2.0]
    """

    components: int | float | None = oddflow.param(
        None, "Their number, or below 1 their share of the variance. Default: 4, or half the columns.", ge=0
    )
    mode: Literal["sliding", "trained", "block"] = oddflow.param(
        "sliding", "Fit to the latest rows, to the warm-up, or to the whole input once it has ended."
    )
    limit: Literal["q", "adaptive"] | None = oddflow.param(
        None, "The Q limit, or the shared threshold. Default: `q` in block mode, otherwise `adaptive`."
    )
    window: int | None = oddflow.param(None, "Rows in a sliding fit. Default: those of the warm-up.", ge=2)
    refit_every: int | None = oddflow.param(
        None, "Rows between sliding fits. Default: a quarter of the window.", ge=1
    )

    transient = ("waives", "residuals")

    def validate(self) -> None:
        if isinstance(self.components, float) and not 0 < self.components < 1:
            raise ValueError("components must be a whole number, or a share between 0 and 1.")
        if self.mode != "sliding" and (self.window or self.refit_every):
            raise ValueError('window and refit_every have no effect unless mode = "sliding".')
        if self.mode == "block":
            vars(self)["waives"] = {
                "causal": "block mode scores each row by a fit to the whole input",
                "bounded": "block mode keeps every row",
            }

    @property
    def delay(self) -> int | None:
        return None if self.mode == "block" else 0

    @property
    def min_warmup(self) -> int:
        return 0 if self.mode == "block" else 2 + (self.components if isinstance(self.components, int) else 1)

    def start(self, setup: oddflow.Setup) -> None:
        from oddflow_plugins.detectors.pca_q.kernels import squared_residuals

        self.residuals = squared_residuals
        width = len(setup.columns)
        require_window(self.window, width)
        self.rate = setup.false_alarm_rate
        self.wanted = min(_PAPERS_COMPONENTS, width // 2) if self.components is None else self.components
        if self.wanted >= width:
            self.wanted = width - 1
            self.notice(f"{self.components} components would leave no residual, so it uses {self.wanted}.")
        self.mean, self.axes, self.q = np.zeros(width), np.empty((0, width)), 0.0
        self.weights = np.ones(width)
        self.schedule = Schedule(0, setup)
        self.held: list[Floats] = []
        self.warmup_rows = 0

    def fit(self, warmup: oddflow.Chunk) -> oddflow.Verdicts | None:
        if self.mode == "block":
            self.held, self.warmup_rows = [warmup.values], len(warmup)
            self._fit(warmup.values)
            return self._score(warmup.values)
        if self.mode == "trained":
            self._fit(warmup.values)
            return None
        window = self.window or len(warmup)
        warmup = warmup[-window:]
        self._fit(warmup.values)
        self.schedule.every = self.refit_every or max(window // 4, 1)
        self.schedule.begin(warmup, np.sqrt(self._score(warmup.values).score), window=window)
        return None

    def detect(self, chunk: oddflow.Chunk) -> oddflow.Verdicts | None:
        if self.mode == "block":
            self.held.append(chunk.values)
            return None
        parts = []
        for piece in self.schedule.pieces(chunk, lambda normal, _: self._fit(normal.values)):
            parts.append(self._score(piece.values))
            self.schedule.record(piece, np.sqrt(parts[-1].score))
        return joined(parts)

    def flush(self) -> oddflow.Verdicts | None:
        if not self.held:
            return None
        values, self.held = self.held[0] if len(self.held) == 1 else np.concatenate(self.held), []
        self._fit(values)
        return self._score(values[self.warmup_rows :])

    @property
    def _uses_q(self) -> bool:
        return self.limit == "q" if self.limit else self.mode == "block"

    def _fit(self, values: Floats) -> None:
        self.mean, variances, axes = principal_axes(values, self.wanted)
        self.axes = axes[: len(self.mean) - 1]
        # A change in one column alone leaves this part of itself in that column's residual. Dividing by it
        # puts that column first among the shares.
        self.weights = 1 / np.maximum(1 - (self.axes**2).sum(axis=0), 1e-6)
        if self._uses_q:
            self.q = q_limit(variances[len(self.axes) :], self.rate)

    def _score(self, values: Floats) -> oddflow.Verdicts:
        score, share = np.empty(len(values)), np.zeros(values.shape)
        model = self.mean, self.axes, self.weights, self.q
        in_parts(
            lambda rows: self.residuals(
                values[rows], *model, score[rows], share[rows], np.empty_like(self.mean)
            ),
            len(values),
        )
        if self._uses_q:
            return oddflow.Verdicts(score, score > self.q, np.full(len(score), self.q), share=share)
        return oddflow.Verdicts(score, share=share)
