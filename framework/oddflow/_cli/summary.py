"""What a run shows on the terminal: its progress, and at the end its top incidents."""

from __future__ import annotations

import heapq
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from oddflow._cli.terminal import show, show_table
from oddflow._core.contract.kinds import Sink
from oddflow._core.contract.messages import Journal
from oddflow._core.contract.results import Incident, Results, Run
from oddflow._input.inputs import Input

_TOP_INCIDENTS = 5
_REPORT = "report.html"
_GRADES = (*reversed(Incident.SEVERITIES), "muted")


class Summary(Sink):
    live = True

    def validate(self) -> None:
        self.statuses = np.zeros(len(Results.STATUSES), np.int64)
        self.alarms = 0
        self.closed: Counter[str] = Counter()
        self.unclosed: dict[int, Incident] = {}
        self.top: list[Incident] = []
        self.earlier_report: int | None = None

    def open(self, run: Run) -> None:
        self.earlier_report = _written_at(run.directory / _REPORT) if run.directory else None

    def write(self, results: Results) -> None:
        self.statuses += np.bincount(results.status, minlength=len(self.statuses))
        self.alarms += int(results.alarm.sum())

    def alert(self, incident: Incident) -> None:
        self.unclosed.pop(incident.id, None)
        if incident.state == "open":
            self.unclosed[incident.id] = incident
        elif incident.state == "closed":
            self.closed[_grade(incident)] += 1
            self.top = heapq.nlargest(_TOP_INCIDENTS, [*self.top, incident], key=_weight)

    def show(self, journal: Journal, directory: Path) -> None:
        scored, warmup, missing = self.statuses.tolist()
        grades = self.closed + Counter(map(_grade, self.unclosed.values()))
        parts = ", ".join(f"{grades[grade]:,} {grade}" for grade in _GRADES if grades[grade])
        parts += f"; {len(self.unclosed):,} still open" * bool(self.unclosed)
        show(
            f"{_counted(scored + warmup + missing, 'row')} "
            f"({scored:,} scored, {warmup:,} warm-up, {missing:,} missing): "
            f"{_counted(self.alarms, 'alarm')} and {_counted(grades.total(), 'incident')}"
            f"{f' ({parts})' * bool(parts)}."
        )
        for line in count_lines(journal):
            show(line)
        if top := heapq.nlargest(_TOP_INCIDENTS, [*self.top, *self.unclosed.values()], key=_weight):
            rows = [
                (
                    _start(incident),
                    _grade(incident) + ", open" * (incident.state == "open"),
                    _summary(incident),
                )
                for incident in top
            ]
            show()
            show_table(("Top incidents", "Severity", "What happened"), rows, whole_first=True)
            show()
        fresh = _written_at(report := directory / _REPORT) not in (None, self.earlier_report)
        show(f"The results are in {directory}." + f" Open {report} in a browser." * fresh)


class Announcer(Sink):
    """Prints a line when an incident opens, when it gets worse, and when it ends."""

    live = True

    def validate(self) -> None:
        self.told: dict[int, int] = {}

    def alert(self, incident: Incident) -> None:
        place = _GRADES.index(grade := _grade(incident))
        if incident.state != "open":
            self.told.pop(incident.id, None)
        elif place < self.told.get(incident.id, len(_GRADES)):
            self.told[incident.id] = place
        else:
            return
        show(
            f"Incident {incident.id} {incident.state}, {grade}, from {_start(incident)}: {_summary(incident)}"
        )


def count_lines(journal: Journal) -> list[str]:
    counts = sorted(journal.counts.items())
    return [f"{stage}: {name.replace('_', ' ')}: {count:,}" for (stage, name), count in counts if count]


def _written_at(path: Path) -> int | None:
    return path.stat().st_mtime_ns if path.exists() else None


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _figure(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value:.4g}"


def _grade(incident: Incident) -> str:
    return "muted" if incident.muted else incident.severity


def _weight(incident: Incident) -> tuple[int, float, float]:
    return -_GRADES.index(_grade(incident)), incident.importance, incident.score


def _start(incident: Incident) -> str:
    return f"{incident.start[:19]}Z" if isinstance(incident.start, str) else f"row {incident.start}"


def _summary(incident: Incident) -> str:
    causes = (
        f"{cause.column} is {_figure(cause.observed)}, expected {_figure(cause.expected)}"
        for cause in incident.contributors
    )
    return incident.summary or next(causes, f"score {_figure(incident.score)}")


@contextmanager
def progress_bar(inputs: Sequence[Input]) -> Iterator[Callable[[int], None]]:
    """Gives the function to call with the rows read so far. It draws only on a terminal."""
    if not sys.stderr.isatty():
        yield lambda rows: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn

    sizes = [input.path.stat().st_size if input.path and input.path.is_file() else 0 for input in inputs]
    columns = ("{task.description}", BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True) as progress:
        task = progress.add_task("Reading", total=None)

        def update(rows: int) -> None:
            done = sum(input.position for input in inputs)
            total = sum(sizes) if all(sizes) and done else None
            progress.update(task, description=f"{rows:,} rows", completed=done, total=total)

        yield update
