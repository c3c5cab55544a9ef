"""Evidence, and scores of any scale, weighted and added."""

from collections.abc import Mapping

import numpy as np

import oddflow
from oddflow_plugins.fusers.weighted_vote import WeightedVote
from oddflow_plugins.maths.columns import Places, rearranged
from oddflow_plugins.maths.counters import for_kernels
from oddflow_plugins.maths.machine import recycled

_MOST_ROWS_BETWEEN_FITS = 2048


class CalibratedSum(oddflow.Fuser):
    """Adds up the voters' evidence to decide what pages, and their scores to rank the rows.

    A series' evidence is the 4-norm of its voters' weighted evidence, over that of the weights. So one strong
    voter is nearly enough, agreement adds, and a voter that is added costs the others little. If many series
    stray at once, each counts for up to 1 + `crowd` times as much. A row's score is

        Σ weight · max(0, (s - median) / max(spread, min_spread))

    The median and the spread, from it to the 90th percentile, are those of the voter's last `memory` scores.
    A voter with no spread at all is left unscaled. The sum gets its alarms from the shared threshold, so the
    false-alarm rate holds however many voters there are.

    >>> def votes(scores):
    ...     return oddflow.Votes(("a", "b"), scores, scores < 0, scores, scores >= 0)
    >>> fuser = CalibratedSum()
    >>> fuser.start(oddflow.Setup(columns=("a", "b")))
    >>> _ = fuser.fit(votes(np.arange(11.0)[:, None] * [1, 1000]))
    >>> fuser.fuse(votes(np.array([[9.0, 0], [9, 13000]]))).tolist()
    [1.0, 3.0]
    """

    by_vote = False

    weights: dict[str, float] = oddflow.param({}, "Each voter's weight, by name. One that is left out has 1.")
    min_spread: float = oddflow.param(0.0, "No voter's spread counts as less than this.", ge=0)
    memory: int = oddflow.param(4096, "Rows from which a voter's usual score is taken.", ge=16, le=2**20)
    crowd: float = oddflow.param(0.75, "The share that is added to evidence when all series stray.", ge=0)
    stray: float = oddflow.param(0.25, "The evidence, about one usual peak, at which a series strays.", gt=0)

    def start(self, setup: oddflow.Setup) -> None:
        vote = WeightedVote(weights=self.weights)
        vote.start(setup)  # It checks the weights against the voters.
        self.weight = vote.weight
        self.recent = np.full((len(setup.columns), self.memory), np.nan)
        self.seen = 0
        self.due = 1
        """The count of rows at which the next fit is made."""
        self.centre = np.full(len(setup.columns), np.nan)
        self.factor = self.weight.copy()

    def change_columns(self, columns: tuple[str, ...], previous: Places) -> None:
        self.weight = np.array([self.weights.get(name, 1.0) for name in columns])
        self.recent = rearranged(self.recent, previous, np.nan, axis=0)
        self.centre = rearranged(self.centre, previous, np.nan)
        self.factor = rearranged(self.factor, previous, 0.0)

    def weigh(self, evidence: Mapping[str, np.ndarray]) -> np.ndarray:
        from oddflow_plugins.fusers.kernels import add_fourth_power, take_root

        total = recycled(*next(iter(evidence.values())).shape)
        total.fill(0.0)
        for cells, weight in zip(
            evidence.values(), self.weight / np.linalg.norm(self.weight, 4), strict=True
        ):
            add_fourth_power(for_kernels(np.asarray(cells, float)), weight, total)
        take_root(total, self.crowd, self.stray)
        return total

    def fit(self, warmup: oddflow.Votes) -> np.ndarray:
        scores = warmup.score[-self.memory :]
        self.recent[:, : len(scores)], self.seen = scores.T, len(scores)
        self._calibrate()
        return self._sum(warmup.score)

    def fuse(self, votes: oddflow.Votes) -> np.ndarray:
        fused, done = np.empty(len(votes)), 0
        while done < len(fused):
            at = self.seen % self.memory
            scores = votes.score[done : done + min(self.due - self.seen, self.memory - at)]
            fused[done : done + len(scores)] = self._sum(scores)
            self.recent[:, at : at + len(scores)] = scores.T
            self.seen += len(scores)
            done += len(scores)
            if self.seen == self.due:
                self._calibrate()
        return fused

    def preview(self, votes: oddflow.Votes) -> np.ndarray:
        """What `fuse` would give, with nothing learned."""
        return self._sum(votes.score)

    def _sum(self, scores: np.ndarray) -> np.ndarray:
        """NaN where no voter has both a score and a past."""
        parts = np.maximum(scores - self.centre, 0.0) * self.factor
        total = parts.sum(axis=1)
        if np.count_nonzero(unknown := np.isnan(parts)):
            total = np.where(unknown.all(axis=1), np.nan, np.where(unknown, 0.0, parts).sum(axis=1))
        return total

    def _calibrate(self) -> None:
        scores = self.recent[:, : self.seen]
        last = np.maximum(np.count_nonzero(scores == scores, axis=1) - 1, 0)
        ranks = np.array([last // 2, (9 * last + 9) // 10])
        self.centre, high = np.sort(scores, axis=1)[np.arange(len(scores)), ranks]
        spread = np.maximum(high - self.centre, self.min_spread)
        self.factor = self.weight / np.where(spread > 1e-9 * np.abs(self.centre), spread, 1.0)
        self.due = self.seen + min(1 + self.seen // 8, _MOST_ROWS_BETWEEN_FITS)
