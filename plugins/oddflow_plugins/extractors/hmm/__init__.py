"""States: normal or abnormal, decoded from a stream of symbols."""

from __future__ import annotations

import logging
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

import oddflow
from oddflow_plugins.maths.columns import (
    Floats,
    Places,
    centre_and_spread,
    rearranged,
    rearranged_rows,
    replaced,
)
from oddflow_plugins.maths.schedule import Schedule

# Until a new column has been fitted its state is abnormal, which hides none of its values.
_UNFITTED = np.log([[0.1, 0.9], [0.1, 0.9]])


_MOST_STEPS = 200
_CONVERGED = 1e-4
"""The gain in log-likelihood, for each symbol, below which the fit stops."""
# Pseudo-counts: no transition and no symbol may be impossible, though the sequence never shows it.
_TRANSITION_COUNTS = np.array([[2.0, 0.5], [0.5, 0.5]])
_STRAY_COUNT = 0.01


class Hmm(oddflow.Extractor):
    """Passes on values and symbols, with the channel `state`: 0 for normal and 1 for abnormal.

    A hidden Markov model of two states is fitted to each sequence in the channel `symbol`, and the normal
    state is the likelier to emit symbol 0. A row's state is its place on the Viterbi path
    argmax_q P(q | symbols) as that stands `lag` rows later. From Ndong and Salamatian, "A Robust Anomaly
    Detection Technique using Combined Statistical Methods".

    >>> symbols = np.array([0] * 30 + [1, 2, 2, 1, 2, 1] + [0] * 30)[:, None]
    >>> hmm, rows = Hmm(), oddflow.Chunk(symbols * 1.0, ("link",), channels={"symbol": symbols})
    >>> hmm.start(oddflow.Setup(rows.columns))
    >>> hmm.fit(rows)
    >>> np.flatnonzero(hmm.transform(rows).channels["state"]).tolist()
    [30, 31, 32, 33, 34, 35]
    """

    lag: int = oddflow.param(4, "How many later rows a row's state waits for.", ge=0, le=63)
    refit_every: int = oddflow.param(
        0, "Fit again after this many rows, on as many as the warm-up had. 0 is never.", ge=0
    )

    needs = ("symbol",)
    channels = ("symbol", "state")
    accepts_missing = True
    state_version = 2

    @property
    def delay(self) -> int:
        return self.lag

    def start(self, setup: oddflow.Setup) -> None:
        self.schedule = Schedule(self.refit_every, setup, by_column=True, symbols=True)
        self.held: oddflow.Chunk | None = None
        self.centre, self.spread = np.full((2, len(setup.columns)), np.nan)
        self._blank(len(setup.columns))

    def migrate(self, state: dict[str, Any], version: int) -> dict[str, Any]:
        if len(state.get("paths", self.paths)) < len(self.paths):
            self.schedule.treat_rows_whole()
        return state

    def fit(self, warmup: oddflow.Chunk) -> None:
        rows = _bare(warmup)
        if rows.channels["symbol"].shape != rows.values.shape:
            self.schedule.treat_rows_whole()
            self._blank(rows.channels["symbol"].shape[1])
        self._learn(rows, np.arange(len(rows.columns)))
        self.schedule.begin(rows, self._deviations(rows), comes_again=True)

    @property
    def change_columns(self) -> Callable[[tuple[str, ...], Places], None] | None:
        return self._rearrange if not hasattr(self, "schedule") or self.schedule.by_column else None

    def transform(self, data: oddflow.Chunk) -> oddflow.Chunk | None:
        answers = []
        for piece in self.schedule.pieces(_bare(data), self._learn):
            answers.append(self._decode(piece))
            if self.schedule.recording:
                self.schedule.record(piece, self._deviations(piece))
            if 0 < len(piece) == self.schedule.ahead:
                # The next stage is fitted on the whole warm-up, so none of it may wait.
                answers.append(self.flush())
        given = [answer for answer in answers if answer is not None]
        return oddflow.Chunk.concat(given) if given else None

    def flush(self) -> oddflow.Chunk | None:
        held, self.held = self.held, None
        if held is None or not len(held):
            return None
        best = np.where(self.scores[:, 0] >= self.scores[:, 1], self.paths[:, 0], self.paths[:, 1])
        return _with_states(held, best >> np.arange(len(held))[::-1, None])

    def _decode(self, rows: oddflow.Chunk) -> oddflow.Chunk | None:
        from oddflow_plugins.extractors.hmm.viterbi import extend_paths

        symbols = np.array(rows.channels["symbol"], np.int64, order="C")
        best = np.empty(symbols.shape, np.int64)
        extend_paths(symbols, self.log_transitions, self.log_emissions, self.scores, self.paths, best)
        rows = rows if self.held is None else oddflow.Chunk.concat([self.held, rows])
        due = max(len(rows) - self.lag, 0)
        self.held = oddflow.Chunk.concat([rows[due:]])
        return _with_states(rows[:due], best[-due:] >> self.lag) if due else None

    def _blank(self, sequences: int) -> None:
        self.log_transitions = np.tile(_UNFITTED, (sequences, 1, 1))
        self.log_emissions = np.zeros((sequences, 2, 1))
        self.scores = np.zeros((sequences, 2))
        self.paths = np.zeros((sequences, 2), np.int64)

    def _rearrange(self, columns: tuple[str, ...], previous: Places) -> None:
        self.schedule.change_columns(columns, previous)
        self.held = None if self.held is None else rearranged_rows(self.held, columns, previous)
        self.log_transitions = rearranged(self.log_transitions, previous, _UNFITTED, 0)
        for name, fill in (
            ("centre", np.nan),
            ("spread", 1),
            ("log_emissions", 0),
            ("scores", 0),
            ("paths", 0),
        ):
            setattr(self, name, rearranged(getattr(self, name), previous, fill, 0))

    def _deviations(self, rows: oddflow.Chunk) -> Floats:
        return np.abs(rows.values - self.centre) / self.spread

    def _learn(self, rows: oddflow.Chunk, places: Places) -> None:
        self.centre[places], self.spread[places], _ = centre_and_spread(rows.values)
        symbols = rows.channels["symbol"][:, : len(self.paths)]
        places = places[: len(self.paths)]
        # One more than was seen, to stand for any symbol that comes later.
        alphabet = max(int(symbols.max()), 0) + 2
        fits = [fit_two_states(sequence[sequence >= 0], alphabet) for sequence in symbols.T]
        transitions, emissions, converged = map(np.array, zip(*fits, strict=True))
        self.log_transitions[places] = np.log(transitions)
        self.log_emissions = replaced(self.log_emissions, places, np.log(emissions), 0)
        if not converged.all():
            self.notice(
                f"the fit did not converge for {np.sum(~converged)} of {len(fits)} sequences; its last step "
                "is used."
            )


def _bare(rows: oddflow.Chunk) -> oddflow.Chunk:
    """The values, and the symbols as rows by sequences."""
    symbols = rows.channels["symbol"]
    symbols = symbols[:, None] if symbols.ndim == 1 else symbols
    return oddflow.Chunk(rows.values, rows.columns, channels={"symbol": symbols})


def _with_states(rows: oddflow.Chunk, paths: NDArray[np.int64]) -> oddflow.Chunk:
    states = (paths & 1).astype(np.int8)
    return oddflow.Chunk(rows.values, rows.columns, channels={**rows.channels, "state": states})


def fit_two_states(symbols: NDArray[Any], alphabet: int) -> tuple[Floats, Floats, bool]:
    """The transition and emission matrices, and whether the fit converged. State 0 is the normal one: the
    likelier to emit symbol 0."""
    from hmmlearn.hmm import CategoricalHMM

    ordinary = np.arange(alphabet) == 0
    emission_counts = np.where([ordinary, ~ordinary], 1.0, _STRAY_COUNT)
    transitions, emissions = _rows_to_one(_TRANSITION_COUNTS), _rows_to_one(emission_counts)
    if len(symbols) < 2:
        return transitions, emissions, True
    model = CategoricalHMM(
        n_components=2,
        n_features=alphabet,
        transmat_prior=1 + _TRANSITION_COUNTS,
        emissionprob_prior=1 + emission_counts,
        n_iter=_MOST_STEPS,
        tol=_CONVERGED * len(symbols),
        params="te",
        init_params="",
        implementation="scaling",
    )
    model.startprob_, model.transmat_, model.emissionprob_ = np.full(2, 0.5), transitions, emissions
    # With priors the likelihood alone may dip, and hmmlearn logs each dip as a failure.
    logger = logging.getLogger("hmmlearn.base")
    was_disabled, logger.disabled = logger.disabled, True
    try:
        model.fit(symbols.astype(np.intp)[:, None])
    finally:
        logger.disabled = was_disabled
    order = np.argsort(-model.emissionprob_[:, 0], kind="stable")
    return (
        model.transmat_[np.ix_(order, order)],
        model.emissionprob_[order],
        model.monitor_.iter < _MOST_STEPS,
    )


def _rows_to_one(counts: Floats) -> Floats:
    return counts / counts.sum(axis=1, keepdims=True)
