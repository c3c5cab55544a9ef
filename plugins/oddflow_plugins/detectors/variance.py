"""The variance test: values many standard deviations from their column's centre."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

import oddflow
from oddflow_plugins.maths.columns import Floats, Places, centre_and_spread, rearranged, replaced, some_of
from oddflow_plugins.maths.schedule import Schedule

# A symbol's group counts this many more rows of the column's own spread, since it may have one row or none.
_PRIOR_ROWS = 2


class Variance(oddflow.Detector):
    """Scores a row by its largest deviation, in standard deviations of the column.

    The score is max_j |x_j - m_j| / σ_j, where m_j is the column's median in the warm-up and σ_j the root
    mean square about it. After `gmm`, σ_j is that of the values with the same symbol; after `hmm`, only
    values in the abnormal state count. From Ndong and Salamatian, "A Robust Anomaly Detection Technique
    using Combined Statistical Methods", where it is also the baseline, alone on `kalman`'s innovations.

    A value gets an outer symbol because it is large, and is then judged leniently for having it. With
    `groups = "state"`, σ_j is instead that of the values which follow the same state, and every value counts.

    No σ_j is then less than the column's own. So a spike that never leaves the normal state is seen, the
    start of a burst scores in full, and the rest of a restless spell scores less.

    >>> variance = Variance(deviations=3)
    >>> variance.start(oddflow.Setup(("link",)))
    >>> _ = variance.fit(oddflow.Chunk(np.array([[8.0], [12], [8], [12]]), ("link",)))
    >>> verdicts = variance.detect(oddflow.Chunk(np.array([[11.0], [20]]), ("link",)))
    >>> verdicts.score.tolist(), verdicts.alarm.tolist()
    ([0.5, 5.0], [False, True])
    """

    deviations: float | None = oddflow.param(
        None, "Alarm beyond this many (c; the paper has 2 to 6). Unset, `false_alarm_rate` decides.", gt=0
    )
    groups: Literal["symbol", "state"] = oddflow.param(
        "symbol", "Judge a value by its own symbol, as the paper does, or by the state of the row before."
    )
    refit_every: int = oddflow.param(
        0, "Measure again after this many rows, on as many as the warm-up had. 0 is never.", ge=0
    )

    accepts_missing = True

    def start(self, setup: oddflow.Setup) -> None:
        self.schedule = Schedule(self.refit_every, setup, by_column=True, symbols=True)
        self.centre = np.full(len(setup.columns), np.nan)
        self.spreads = np.ones((1, len(setup.columns)))
        """Groups by columns."""
        self.last_states = np.zeros(len(setup.columns), np.int8)

    def fit(self, warmup: oddflow.Chunk) -> oddflow.Verdicts | None:
        warmup = self._grouped(warmup)
        self._learn(warmup, np.arange(len(warmup.columns)))
        self.schedule.begin(warmup, np.abs(warmup.values - self.centre))
        return None if self.deviations is None else self._verdicts(self._deviations(warmup))

    def change_columns(self, columns: tuple[str, ...], previous: Places) -> None:
        self.schedule.change_columns(columns, previous)
        self.centre = rearranged(self.centre, previous, np.nan)
        self.spreads = rearranged(self.spreads, previous, 1.0)
        self.last_states = rearranged(self.last_states, previous, 0)

    def detect(self, chunk: oddflow.Chunk) -> oddflow.Verdicts:
        parts = []
        for piece in self.schedule.pieces(self._grouped(chunk), self._learn):
            parts.append(self._deviations(piece))
            if self.schedule.recording:
                self.schedule.record(piece, np.abs(piece.values - self.centre))
        return self._verdicts(parts[0] if len(parts) == 1 else np.concatenate(parts))

    def _grouped(self, rows: oddflow.Chunk) -> oddflow.Chunk:
        """With each value's group as its symbol."""
        if self.groups == "symbol":
            return rows
        if (states := _channel(rows, "state")) is None:
            raise oddflow.ManifestError('groups: "state" needs the channel `state`. Take `input` from `hmm`.')
        states = np.vstack([self.last_states, states])
        self.last_states = states[-1].copy()
        return oddflow.Chunk(rows.values, rows.columns, channels={"symbol": states[:-1]})

    def _learn(self, rows: oddflow.Chunk, places: Places) -> None:
        centre, spread, still = centre_and_spread(rows.values)
        if still.any():
            self.notice(
                f"no spread to learn from in {some_of(rows.columns, still)}: a typical one stands in."
            )
        spreads = spread[None]
        if (symbols := _channel(rows, "symbol")) is not None:
            squares = (rows.values - centre) ** 2
            groups = [(symbols == symbol) & ~np.isnan(squares) for symbol in range(max(symbols.max(), 0) + 2)]
            sums = np.array([np.sum(squares, axis=0, where=group) for group in groups])
            variances = (sums + _PRIOR_ROWS * spread**2) / (np.sum(groups, axis=1) + _PRIOR_ROWS)
            spreads = np.where(still, spread, np.sqrt(variances))
            if self.groups == "state":
                # A calm column must not grow more touchy for being calm between its bursts.
                spreads = np.maximum(spreads, spread)
        self.centre[places], self.spreads = centre, replaced(self.spreads, places, spreads)

    def _deviations(self, rows: oddflow.Chunk) -> Floats:
        spread = self.spreads[0]
        if (symbols := _channel(rows, "symbol")) is not None:
            spread = np.take_along_axis(self.spreads, np.clip(symbols, 0, len(self.spreads) - 1), axis=0)
        deviations = np.abs(rows.values - self.centre) / spread
        if (states := _channel(rows, "state")) is not None:
            deviations[(states == 0) & ~np.isnan(deviations)] = 0.0
        return deviations

    def _verdicts(self, deviations: Floats) -> oddflow.Verdicts:
        score = np.fmax.reduce(deviations, axis=1)
        share = np.fmin(np.fmax(deviations, 0.0), 1e100) ** 2
        alarm = None if self.deviations is None else score > self.deviations
        return oddflow.Verdicts(score, alarm, self.deviations, share=share)


def _channel(rows: oddflow.Chunk, name: str) -> NDArray[Any] | None:
    """With an entry for each cell, though it may have come with one for each row."""
    if (channel := rows.channels.get(name)) is None:
        return None
    return np.broadcast_to(channel[:, None] if channel.ndim == 1 else channel, rows.values.shape)
