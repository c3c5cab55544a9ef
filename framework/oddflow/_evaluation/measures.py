"""How well incidents, alarms and scores agree with the truth. There is no point adjustment."""

from __future__ import annotations

import attrs
import numpy as np

from oddflow._core.columns import has_values
from oddflow._core.contract.data import Chunk, Flags, Floats
from oddflow._core.contract.errors import InputError
from oddflow._evaluation.incident_counts import count_incidents
from oddflow._evaluation.table import Outcome
from oddflow._evaluation.truth import Truth, runs_of
from oddflow._evaluation.vus import vus_pr, widest_buffer

_EQUAL_RATE = 0.005


@attrs.frozen(eq=False)
class Basis:
    """What every manifest is judged by."""

    truth: Truth
    counted: Flags
    """The rows that have values and a label, from `first_row` on."""
    first_row: int
    rows_a_day: float | None
    buffer: int
    """For VUS-PR."""

    @staticmethod
    def of(rows: Chunk, truth: Truth, warmup: int) -> Basis:
        present = has_values(rows.values)
        warm = present.cumsum() > warmup
        counted = present & warm & (truth.labels >= 0)
        if not counted.any():
            raise InputError(
                f"No labelled row is left after the warm-up of {warmup:,}. Give a smaller --warmup."
            )
        rows_a_day = None
        if rows.times is not None and len(rows) > 1 and (step := np.median(np.diff(rows.times))):
            rows_a_day = float(np.timedelta64(1, "D") / step)
        return Basis(truth, counted, int(warm.argmax()), rows_a_day, widest_buffer(rows.values[:, 0]))

    def before(self, end: int) -> Basis:
        truth = Truth(self.truth.labels[:end], [event for event in self.truth.events if event[1] < end])
        return attrs.evolve(self, truth=truth, counted=self.counted[:end])

    def since(self, row: int) -> Basis:
        return attrs.evolve(self, counted=self.counted & (np.arange(len(self.counted)) >= row), first_row=row)


@attrs.frozen
class Measures:
    """One manifest's figures. None stands where the rows allow no figure."""

    rows: int
    events: int
    detected: int
    """Events with an alarm on one of their rows."""
    missed: int
    false: int
    """Runs of alarms with none on an anomalous row."""
    false_alarm_rate: float | None
    """The share of normal rows that alarm."""
    mean_delay_rows: float | None
    """From a detected event's first scored row to its first alarm."""
    average_precision: float | None
    roc_auc: float | None
    vus_pr: float | None
    equal_false_alarms: int
    detected_at_equal_alarms: int
    """Events that the score detects if `equal_false_alarms` normal rows may alarm."""
    incidents: int
    """Those above `info` that no rule mutes."""
    incidents_right: int
    """Those that are the first to open in an event. The others are false."""
    incident_events: int
    """Events that start in the judged rows, even where values are missing."""
    incident_recall: float | None
    incident_precision: float | None
    incident_f1: float | None
    false_incidents_per_day: float | None
    nab_score: float | None


@attrs.frozen(eq=False)
class Ranking:
    """The counted rows. One with no score ranks below all others."""

    anomalous: Flags
    score: Floats
    alarm: Flags


def ranked(outcome: Outcome, basis: Basis) -> Ranking:
    score = outcome.score[basis.counted]
    lowest = np.nextafter(score[np.isfinite(score)].min(initial=0), -np.inf)
    anomalous = basis.truth.labels[basis.counted] == 1
    return Ranking(anomalous, np.nan_to_num(score, nan=lowest), outcome.alarm[basis.counted])


def measure(outcome: Outcome, basis: Basis, merge_gap: int, false_alarms: int | None = None) -> Measures:
    """`false_alarms` is for the comparison at equal false alarms: by default, 0.5% of the normal rows."""
    from sklearn.metrics import average_precision_score, roc_auc_score

    truth, counted, ranking = basis.truth, basis.counted, ranked(outcome, basis)
    anomalous, score = ranking.anomalous, ranking.score
    alarm = outcome.alarm & counted
    events = [first + np.flatnonzero(counted[first : last + 1]) for first, last in truth.events]
    events = [rows for rows in events if len(rows)]
    delays = [rows[alarm[rows].argmax()] - rows[0] for rows in events if alarm[rows].any()]
    hit = alarm & (truth.labels == 1)
    both = 0 < anomalous.sum() < len(anomalous)

    normal = np.sort(score[~anomalous])[::-1]
    allowed = int(_EQUAL_RATE * len(normal)) if false_alarms is None else false_alarms
    level = normal[allowed] if allowed < len(normal) else -np.inf
    counts = count_incidents(truth, outcome.openings, basis.first_row)
    days = basis.rows_a_day and len(score) / basis.rows_a_day
    return Measures(
        rows=len(score),
        events=len(events),
        detected=len(delays),
        missed=len(events) - len(delays),
        false=sum(not hit[first : last + 1].any() for first, last in runs_of(alarm, merge_gap)),
        false_alarm_rate=None if anomalous.all() else float(ranking.alarm[~anomalous].mean()),
        mean_delay_rows=float(np.mean(delays)) if delays else None,
        average_precision=float(average_precision_score(anomalous, score)) if both else None,
        roc_auc=float(roc_auc_score(anomalous, score)) if both else None,
        vus_pr=vus_pr(anomalous, score, basis.buffer) if both else None,
        equal_false_alarms=allowed,
        detected_at_equal_alarms=sum(bool((outcome.score[rows] > level).any()) for rows in events),
        incidents=counts.incidents,
        incidents_right=counts.found,
        incident_events=counts.events,
        incident_recall=counts.recall,
        incident_precision=counts.precision,
        incident_f1=counts.f1,
        false_incidents_per_day=(counts.incidents - counts.found) / days if days else None,
        nab_score=counts.nab_score,
    )
