"""The shared threshold: alarms at a stated rate for a stage that gives only scores."""

import functools
import math
from typing import Any

import numpy as np

from oddflow._core.answers import Threshold
from oddflow._core.contract.data import Floats

_LEAST_STEP, _MOST_STEP = 16, 96
"""Scores between moves of the threshold: few while it knows little."""
_LEAST_SCORES = 4
_EVENT_SHARE = 0.25
_EVENT_EXCESS = 0.12
_FORGIVENESS = 1 / 16


class SharedThreshold(Threshold):
    """A score alarms when it is above its threshold.

    The threshold is a baseline, the median of the latest normal scores, plus a margin: the level of a tail
    model of how far normal scores were above their baselines. Events teach neither, until one has lasted for
    `patience` scores. Both move at fixed counts of scores, so chunks make no difference.
    """

    state_version = 2
    transient = ("false_alarm_rate", "memory", "patience")

    def __init__(self, false_alarm_rate: float, patience: int = 288) -> None:
        super().__init__(false_alarm_rate, patience)
        self.memory = int(min(max(20 / false_alarm_rate, 2048), 32768))
        self.baseline = math.nan
        self.margin = math.inf
        self.fitted_rate = false_alarm_rate
        self.recent = np.empty(0)
        """The scores behind the baseline."""
        self.residuals = np.empty(0)
        """Normal scores less their baselines, oldest first."""
        self.unfitted = 0
        self.pending = np.zeros(_MOST_STEP)
        self.waiting = 0
        """How many scores have come, and are in `pending`, since the threshold moved."""
        self.step = _LEAST_STEP
        self.event = np.empty(0)
        """The latest scores of an event that goes on."""
        self.event_scores = 0
        self.mild_scores = 0.0

    def fit(self, scores: Floats) -> None:
        known = scores[~np.isnan(scores)][-self.memory :]
        if len(known) < _LEAST_SCORES:
            self.follow(known)
            return
        window = _kernels().BASELINE_SCORES
        head = window + (len(known) - window) % _MOST_STEP
        for part in np.split(known, range(head, len(known), _MOST_STEP)):
            self._learn(part)
        self._move()

    def follow(self, scores: Floats) -> Floats:
        """A NaN is passed over."""
        if len(scores) == 1 and self.waiting < self.step - 1:
            if scores[0] == scores[0]:
                self.pending[self.waiting] = scores[0]
                self.waiting += 1
            return np.array([self.level])
        known = ~np.isnan(scores)
        if known.all():
            return self._follow(scores)
        levels = np.append(self._follow(scores[known]), self.level)
        return levels[known.cumsum() - known]

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        if self.fitted_rate != self.false_alarm_rate and len(self.residuals):
            self.margin = math.inf
            self._move()

    def migrate(self, state: dict[str, Any], version: int) -> dict[str, Any]:
        """Version 1 moved every 16 scores, and kept its residuals in pieces."""
        kept = {
            name: state[name] for name in ("level", "baseline", "margin", "recent", "unfitted", "waiting")
        }
        pending, residuals = np.resize(state["pending"], _MOST_STEP), np.concatenate(state["residuals"])
        rate = state.get("false_alarm_rate", self.false_alarm_rate)
        return kept | {"pending": pending, "residuals": residuals, "fitted_rate": rate}

    def _follow(self, scores: Floats) -> Floats:
        skip = self.waiting
        scores = np.concatenate((self.pending[:skip], scores))
        levels, done = np.empty(len(scores)), 0
        while done + self.step <= len(scores):
            span = slice(done, done + self.step)
            levels[span] = self.level
            if self._is_event(scores[span]):
                done = span.stop
            else:
                done += self._follow_calm(scores[done:], levels[done:])
        levels[done:] = self.level
        self.waiting = len(scores) - done
        self.pending[: self.waiting] = scores[done:]
        return levels[skip:]

    @property
    def _crowded(self) -> float:
        """The share of a step's scores that must alarm for it to be an event."""
        return max(_EVENT_SHARE, 1.5 * self.false_alarm_rate)

    def _is_event(self, scores: Floats) -> bool:
        """Judge one step. If it is part of an event, keep it as such."""
        count = np.count_nonzero(alarms := scores > self.level)
        lasts = count >= len(scores) * self._crowded
        lasts = lasts and np.median(scores[alarms]) - self.level > _EVENT_EXCESS * self.margin
        far = self.baseline + _kernels().EVENT_MARGINS * self.margin
        # Mild events that keep coming are the noise itself, so their time adds up.
        mild = lasts and 2 * np.count_nonzero(scores > far) < count
        self.mild_scores = max(self.mild_scores + len(scores) * (1 if mild else -_FORGIVENESS), 0)
        recurs = mild and self.mild_scores > self.patience + self.event_scores + len(scores) - _MOST_STEP
        if lasts and len(self.residuals) >= 64 and not recurs:
            self.event = np.append(self.event, scores)[-_kernels().BASELINE_SCORES :]
            self.event_scores += len(scores)
            if self.event_scores > self.patience:
                self._accept()
            return True
        self.event, self.event_scores = self.event[:0], 0
        self.mild_scores = min(self.mild_scores, 2 * self.patience)
        return False

    def _follow_calm(self, scores: Floats, levels: Floats) -> int:
        """Learn a step that is no event, and the calm ones after it. Gives how many scores that was."""
        scores, first = scores[: len(self.residuals) // 3 + 2 * _MOST_STEP], self.step
        stores = self._with_room(scores)
        state = self.level, self.baseline, self.margin, self.step, _MOST_STEP, self.unfitted
        done, spare, self.baseline, self.margin, self.step = _kernels().follow_calm(
            scores, levels, *stores, *state, self.memory, self.false_alarm_rate, self._crowded
        )
        self.mild_scores = max(self.mild_scores - (done - first) * _FORGIVENESS, 0)
        self._keep(*stores, spare)
        self._move()
        return int(done)

    def _learn(self, scores: Floats) -> None:
        stores = self._with_room(scores)
        self.baseline, spare = _kernels().learn(
            scores, math.inf, math.inf, self.baseline, *stores, len(scores)
        )
        self._keep(*stores, spare)

    def _with_room(self, scores: Floats) -> tuple[Floats, Floats]:
        return np.concatenate((self.recent, scores)), np.concatenate((self.residuals, scores))

    def _keep(self, recent: Floats, residuals: Floats, spare: int) -> None:
        self.unfitted += len(recent) - spare - len(self.recent)
        self.recent = recent[: len(recent) - spare][-_kernels().BASELINE_SCORES :]
        self.residuals = residuals[: len(residuals) - spare][-self.memory :]

    def _accept(self) -> None:
        """Make the event the normal. The old residuals go too if the noise has grown."""
        old, self.residuals, self.recent, self.baseline = (
            self.residuals,
            self.event[:0],
            self.event[:0],
            math.nan,
        )
        self._learn(self.event[len(self.event) // 3 :])
        if np.median(np.abs(np.diff(self.residuals))) <= 1.5 * np.median(np.abs(np.diff(old))):
            self.residuals = old
        self.event, self.event_scores, self.margin = self.event[:0], 0, math.inf
        self._move()

    def _move(self) -> None:
        """Set the level, and fit the tail again if enough is new."""
        kernels, rate = _kernels(), self.false_alarm_rate
        settled = kernels.is_settled(self.margin, len(self.residuals))
        if kernels.needs_fit(self.margin, len(self.residuals), self.unfitted):
            normal = kernels.without_plateaus(self.residuals, rate)
            self.margin = kernels.tail_level(normal, rate, self.margin if settled else -math.inf)
            self.unfitted, self.fitted_rate = 0, rate
        self.level, self.margin, self.step = kernels.moved(
            self.residuals, self.baseline, self.margin, self.step, _MOST_STEP, rate, settled
        )


@functools.cache
def _kernels() -> Any:
    """Imported late, since they bring Numba."""
    from oddflow._numerics import threshold_kernels

    return threshold_kernels
