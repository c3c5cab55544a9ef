"""Departures for the alarms of detectors that report none: which series are behind them, and until when."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

import oddflow
from oddflow_plugins.maths import counters
from oddflow_plugins.trackers.series.grouping import ALARM, EVERYTHING, POOLING
from oddflow_plugins.trackers.series.suspects import LOOK_BACK, Suspect, suspects_of

FLICKER_GAP = 24
_FLICKERS, _FLICKER_ROWS = 5, 48
"""Once alarms have begun afresh this often within this many rows, gaps up to `FLICKER_GAP` are joined."""
_SCORE_ROWS = 128
_SCORE_MARGIN, _LONG_RUN = 3.0, 25


class Alarms(oddflow.Stateful):
    """A run of alarms is put down to some series. One that has left its usual range is followed until it is
    back, since most detectors soon take an outage for normal."""

    def __init__(self) -> None:
        self.scores = np.empty(0)
        self.latest: list[int] = []
        """The last few rows at which alarms began afresh."""
        self.run: dict[str, Any] | None = None
        self.followed: dict[str, dict[str, Any]] = {}

    def departures(
        self, scored: oddflow.Scored, voters: np.ndarray, gap: int, patience: float, bar: float
    ) -> list[tuple[oddflow.Departure, bool]]:
        """Each with whether the alarms flicker. `voters` marks the detectors whose alarms count.

        A score's strength is multiplied by `bar`.
        """
        results = scored.results
        news: list[tuple[oddflow.Departure, bool]] = []
        scores = np.concatenate((self.scores, results.score))
        self.followed = {name: one for name, one in self.followed.items() if name in scored.table.columns}
        for one in self.followed.values():
            if one["until"] == math.inf:
                news += [(end, False) for end in self._follow(one, scored, 0, patience)]
        alarms = results.alarm if voters.all() else results.alarm & results.alarms[:, voters].any(axis=1)
        for at in np.flatnonzero(alarms).tolist():
            row, score = results.first_row + at, results.score.item(at)
            if (
                self.run is None
                or row - self.run["last_row"] > max(gap, FLICKER_GAP * self.run["flickers"]) + 1
            ):
                usual = scores[max(len(self.scores) + at - _SCORE_ROWS, 0) : len(self.scores) + at]
                usual = np.sort(usual[usual == usual])
                self.run = {"first_row": row, "alarms": 0, "score": -math.inf, "looked": row, "suspects": []}
                self.run["flickers"] = False
                self.run["usual"] = usual.item(len(usual) // 2) if len(usual) else 0.0
            if row > self.run.get("last_row", -2) + 1:
                self.latest = [*self.latest[1 - _FLICKERS :], row]
            self.run["flickers"] |= len(self.latest) == _FLICKERS and row - self.latest[0] <= _FLICKER_ROWS
            found = self._alarm(self.run, scored, at, voters, patience, bar)
            news += [(one, self.run["flickers"]) for one in found]
            self.run |= {"last_row": row, "last_score": score}
        self.scores = scores[-_SCORE_ROWS:]
        end = results.first_row + len(results)
        self.followed = {name: one for name, one in self.followed.items() if self._is_followed(name, end)}
        return news

    def _alarm(
        self,
        run: dict[str, Any],
        scored: oddflow.Scored,
        at: int,
        voters: np.ndarray,
        patience: float,
        bar: float,
    ) -> list[oddflow.Departure]:
        results, news = scored.results, []
        row, score = results.first_row + at, results.score.item(at)
        run["alarms"] += 1
        if is_peak := score > run["score"]:
            ratio = _ratio(score - run["usual"], results.threshold.item(at) - run["usual"])
            # Detectors or nodes that agree are separate witnesses.
            witnesses = np.count_nonzero(
                results.alarms[at] if scored.node_alarms is None else scored.node_alarms[at]
            )
            run |= {
                "score": score,
                "peak_row": row,
                "ratio": ratio * min(max(int(witnesses), 1), _SCORE_MARGIN),
            }
        if is_peak or score > 1.2 * run["last_score"] or row - run["looked"] >= LOOK_BACK:
            suspects, run["looked"] = suspects_of(scored, at, voters, row - run["first_row"]), row
            for one in suspects:
                away = one.column in self.followed and self.followed[one.column]["until"] > row
                if one.strength >= 1 and not away and not self._recovers(one, row):
                    news += self._start(one, scored, at, patience)
            if is_peak:
                # Beside a series that has clearly left, the rest is noise. Its recovery is no evidence.
                clear = [one for one in suspects if self._is_followed(one.column, row)]
                parts = [one._replace(part=0.0) if self._recovers(one, row) else one for one in clear]
                run |= {"suspects": [one[:4] for one in parts or suspects], "clear": bool(clear)}
        strength = bar * run["ratio"] / _SCORE_MARGIN * math.sqrt(min(run["alarms"], _LONG_RUN))
        span = (row if run["clear"] else run["first_row"]), row, run["peak_row"]
        named = run["suspects"] if is_peak or run["alarms"] <= _LONG_RUN else run["suspects"][:1]
        return news + [
            oddflow.Departure(row, column, ALARM, *span, strength * part ** (1 / POOLING), observed, expected)
            for column, part, observed, expected in named or [(EVERYTHING, 1.0, 0.0, 0.0)]
        ]

    def _is_followed(self, column: str, row: int) -> bool:
        return column in self.followed and self.followed[column]["until"] >= row - LOOK_BACK

    def _recovers(self, one: Suspect, row: int) -> bool:
        """Whether its move only undoes the one for which it was followed."""
        if not self._is_followed(one.column, row):
            return False
        left = oddflow.Departure(*self.followed[one.column]["news"])
        return (one.observed > one.expected) != (left.observed > left.expected)

    def _start(
        self, one: Suspect, scored: oddflow.Scored, at: int, patience: float
    ) -> list[oddflow.Departure]:
        row = scored.results.first_row + at
        fields = one.column, "back" if one.usual is None else "open", row, row, row, min(one.strength, 1e6)
        first = oddflow.Departure(row, *fields, one.observed, one.expected)
        self.followed[one.column] = {
            "news": tuple(first),
            "usual": one.usual,
            "counter": one.counter,
            "until": row,
        }
        return [first] + (
            [] if one.usual is None else self._follow(self.followed[one.column], scored, at, patience)
        )

    def _follow(
        self, one: dict[str, Any], scored: oddflow.Scored, at: int, patience: float
    ) -> list[oddflow.Departure]:
        """Look for its return from this position on."""
        news, table = oddflow.Departure(*one["news"]), scored.table
        place = table.columns.index(news.column)
        stop = max(int(table.rows.searchsorted(news.first_row + patience)), at) + 1
        values = table.values[at:stop, place]
        if one["counter"]:
            rows = oddflow.Chunk.concat([scored.history(table.rows.item(at))[-2:-1], table[at:stop]])
            rows = oddflow.Chunk(rows.values[:, [place]], (news.column,), rows.times, rows=rows.rows)
            values = counters.as_rates(rows, np.array([[1.0], [np.nan], [np.nan]]))[-len(values) :, 0]
        low, high = one["usual"]
        back = (values >= low) if news.observed < low else (values <= high)
        ends = back | (table.rows[at:stop] >= news.first_row + patience)
        if not ends[end := int(ends.argmax())]:
            one["until"] = math.inf
            return []
        one["until"] = row = table.rows.item(at + end)
        state, last = ("back", max(row - 1, news.first_row)) if back[end] else ("accepted", row)
        return [news._replace(row=row, state=state, last_row=last)]


def _ratio(excess: float, margin: float) -> float:
    """A score's excess over the usual one, in units of the threshold's."""
    if math.isnan(margin):  # A detector that gives no threshold has decided for itself.
        return _SCORE_MARGIN
    return min(max(excess / margin, 1.0), 1e6) if margin > 0 else 1.0
