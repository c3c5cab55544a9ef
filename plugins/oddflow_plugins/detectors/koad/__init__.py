"""Kernel-based online anomaly detection."""

from __future__ import annotations

import math
from typing import Literal, get_args

import numpy as np
from numpy.typing import NDArray

import oddflow
from oddflow_plugins.detectors.koad.records import NEVER
from oddflow_plugins.maths.machine import require_memory

Kernel = Literal["linear", "gaussian", "polynomial"]
Admission = Literal["deferred", "immediate", "provisional"]
Floats = NDArray[np.float64]

_LEAST_WARMUP = 12
_MOST_MEMBERS = 200
_ORANGE_RATE = 0.05
_PAPERS_CLOSENESS = 0.9
_PAPERS_MEMORY = 100


class Koad(oddflow.Detector):
    """Scores a row by how badly a small dictionary of earlier rows explains it (KOAD).

    After Ahmed, Coates and Lakhina, "Multivariate Online Anomaly Detection Using Kernel Recursive Least
    Squares". With K the kernel matrix of the dictionary and k the row's kernel values with its members,

        δ = k(x, x) - kᵀ K⁻¹ k.

    A row with δ > ν2 is an alarm at once (Red1). One with δ > ν1 is orange, and is judged ℓ rows later: it
    joins the dictionary if enough of those rows were like it, and otherwise becomes an alarm (Red2).
    ν1, ν2, σ and d come from the data unless they are given.

    `details.csv` gives each row's level. Red1 reaches live sinks at once, and Red2 goes on its own row, so
    the last ℓ rows of an input cannot turn Red2. Two rows are close if k(x, y) / √(k(x, x) k(y, y)) is above
    d, which is the paper's test on rows of unit length. With `warmup = 0`, row 0 starts the dictionary and
    has no score.

    Admission. `deferred` is the paper's Algorithm 2: a lasting shift alarms on its first row and the ℓ that
    it waits for, and is then normal. Only it learns a shift above ν2. `immediate` is the authors' poster,
    with no Red2 and no obsolete members. Under `provisional` a member leaves again if it turns Red2. A full
    dictionary gives up the member that has gone unused for longest.

    Kernels. The linear one sees the mix of several columns, and is blind to a multiple of a normal row. For
    few columns, or where the level matters, use `gaussian`. Large columns dominate every kernel.

    What the manifest leaves out is set from the warm-up, which then needs 12 rows, and follows the traffic.
    ν2 lets normal rows alarm at about `false_alarm_rate`, and is not raised by long runs or by scores far
    above it. ν1 makes about 5% of rows orange. d gives Red2 about a fifth of the false alarms. σ is twice the
    median distance between warm-up rows, and is doubled or halved if the noise changes greatly, unless ν1 or
    ν2 is given. Without ν1, members leave only to make room, and the linear kernel keeps at most half the
    data's rank. Heavy tails alarm more often than asked. For the paper's algorithm unchanged, give `nu1`,
    `nu2` and `closeness`.

    `first_dictionary = "pca"` starts from the mean and a point on each principal axis, and `"ocnm"` from
    OCNM's 90% normal set, which keeps the warm-up's anomalies out. They read the first third of the warm-up,
    and the rest sets the thresholds; with ν1 and ν2 given they read all of it.

    The predictor adds `prediction` and `error` to `details.csv`. When a member leaves, the matrix P loses its
    row and column, where the paper resets it. Forgetting pauses while P is large, so P stays bounded.

    >>> rows = np.array([[1.0, 0.0]] * 30 + [[0.6, 0.8]] * 30)
    >>> koad = {"nu1": 0.03, "nu2": 0.07}
    >>> scores = oddflow.run(rows, {"warmup": 0, "detectors": {"koad": koad}}).scores
    >>> round(scores["score"][30], 2), scores["alarm"].sum(), scores["score"][-1]
    (0.64, 21, 0.0)
    """

    kernel: Kernel = oddflow.param("linear", "x·y, exp(-|x - y|² / 2σ²), or (x·y + offset)^degree.")
    nu1: float | None = oddflow.param(None, "ν1: a δ above it is orange. Default: from the data.", gt=0)
    nu2: float | None = oddflow.param(None, "ν2: a δ above it is Red1. Default: from the data.", gt=0)
    sigma: float | None = oddflow.param(None, "σ of the Gaussian kernel. Default: from the warm-up.", gt=0)
    degree: int = oddflow.param(2, "The polynomial kernel's degree.", ge=1)
    offset: float = oddflow.param(1.0, "The polynomial kernel's constant.", ge=0)
    admission: Admission = oddflow.param(
        "deferred", "An orange row joins the dictionary after its test, at once, or at once and on trial."
    )
    patience: int = oddflow.param(20, "ℓ: the rows that an orange row waits for its test.", ge=1)
    support: float = oddflow.param(0.2, "ε: it passes if more than this share are close to it.", ge=0, lt=1)
    closeness: float | None = oddflow.param(
        None, "d: the normalised kernel value of close rows. Default: from the warm-up, or 0.9.", ge=-1, lt=1
    )
    obsolete_after: int | None = oddflow.param(
        None, "L: a member leaves after so many rows with none close. Default: 100 if `nu1` is given.", ge=1
    )
    max_size: int | None = oddflow.param(
        None, "The most members. Default: 200 if `nu1` is given, otherwise up to 32.", ge=1
    )
    first_dictionary: Literal["stream", "pca", "ocnm"] = oddflow.param(
        "stream", "Learn it row by row, or from the warm-up's principal axes or OCNM's normal set."
    )
    predictor: bool = oddflow.param(False, "Also predict `target`. It does not affect alarms.")
    target: str | None = oddflow.param(
        None, "The column to predict, which is then not scored. Default: the row's sum."
    )
    forgetting: float = oddflow.param(1.0, "γ: the predictor's forgetting factor.", gt=0, le=1)

    levels = ("green", "orange", "red1", "red2")
    scores_at_once = True

    def validate(self) -> None:
        if self.nu1 is not None and self.nu2 is not None and self.nu1 > self.nu2:
            raise ValueError(f"nu1 ({self.nu1}) must not be above nu2 ({self.nu2}).")
        if self.sigma is not None and self.kernel != "gaussian":
            raise ValueError('sigma has no effect unless kernel = "gaussian".')
        if self.kernel == "gaussian" and (self.nu1 or 0) >= 1:
            raise ValueError("nu1 must be below 1, the largest δ of the Gaussian kernel.")
        if not self.predictor and (self.target is not None or self.forgetting != 1):
            raise ValueError("target and forgetting have no effect unless predictor = true.")

    @property
    def delay(self) -> int:
        return 0 if self.admission == "immediate" else self.patience

    @property
    def min_warmup(self) -> int:
        given = self.nu1 and self.nu2 and (self.sigma or self.kernel != "gaussian")
        return 0 if given and self.first_dictionary == "stream" else _LEAST_WARMUP

    def start(self, setup: oddflow.Setup) -> None:
        from oddflow_plugins.detectors.koad.machine import Machine

        if self.target is not None and (self.target not in setup.columns or len(setup.columns) < 2):
            raise oddflow.InputError(
                f"target must be one of several columns of its input, not {self.target!r}."
            )
        self.target_at = None if self.target is None else setup.columns.index(self.target)
        width = len(setup.columns) - (self.target is not None)
        if width == 1 and self.kernel == "linear":
            self.notice('the linear kernel explains every row of one column. Set kernel = "gaussian".')
        waiting = f"{self.patience:,} waiting rows of {width:,} columns"
        require_memory("patience", waiting, 3 * self.patience * (width + 8))
        self.machine = Machine(
            width,
            predicts=self.predictor,
            kernel=get_args(Kernel).index(self.kernel),
            sigma=self.sigma or 1.0,
            degree=self.degree,
            offset=self.offset,
            admission=get_args(Admission).index(self.admission),
            patience=self.patience,
            quorum=round(self.support * self.patience, 9),
            # With ν1 from the data the dictionary is kept full, and a member leaves when its place is needed.
            obsolete_after=self.obsolete_after or (_PAPERS_MEMORY if self.nu1 else NEVER),
            forgetting=self.forgetting,
            max_size=self.max_size or _MOST_MEMBERS,
            nu1=self.nu1 or 0.0,
            nu2=self.nu2 or math.inf,
            closeness=_PAPERS_CLOSENESS if self.closeness is None else self.closeness,
            rate=setup.false_alarm_rate,
            orange_rate=max(_ORANGE_RATE, min(2 * setup.false_alarm_rate, 0.9)),
        )

    def fit(self, warmup: oddflow.Chunk) -> oddflow.Verdicts:
        from oddflow_plugins.detectors.koad.calibration import learn

        values, targets = self._split(warmup.values)
        unset = {
            name for name in ("nu1", "nu2", "sigma", "closeness", "max_size") if getattr(self, name) is None
        }
        if len(values) < _LEAST_WARMUP:
            unset = set()
        scores = learn(self.machine, values, _numbers(warmup), targets, unset, self.first_dictionary)
        return oddflow.Verdicts(scores, scores > self.machine["nu2"], self.machine["nu2"])

    def detect(self, chunk: oddflow.Chunk) -> oddflow.Verdicts:
        if not self.predictor:
            return self.machine.run(chunk.values, _numbers(chunk))
        values, targets = self._split(chunk.values)
        verdicts = self.machine.run(values, _numbers(chunk), targets)
        if self.target_at is not None and verdicts.share is not None:
            verdicts.share = np.insert(verdicts.share, self.target_at, 0.0, axis=1)
        return verdicts

    def _split(self, values: Floats) -> tuple[Floats, Floats | None]:
        if self.target_at is None:
            return values, values.sum(axis=1) if self.predictor else None
        return np.delete(values, self.target_at, axis=1), values[:, self.target_at]


def _numbers(chunk: oddflow.Chunk) -> NDArray[np.int64]:
    """A chunk that did not come from the runner may have no row numbers."""
    return chunk.rows if len(chunk.rows) else np.arange(len(chunk.values))
