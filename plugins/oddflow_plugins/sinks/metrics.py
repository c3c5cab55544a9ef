"""`/metrics` and `/healthz`."""

import json
import math
import re
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

import oddflow
from oddflow_plugins.sinks.serving import Answer, Request, Server

# These exist from the start, so that a query for their increase sees the first one.
_ALWAYS_COUNTED = (
    "late_records",
    "late_rows",
    "late_lines",
    "datagrams_dropped_by_kernel",
    "datagrams_dropped_by_queue",
)
_OF_SERIES = {
    "value": "Each series' value in the last final row.",
    "expected_low": "The lowest value that was expected of it.",
    "expected_high": "The highest value that was expected of it.",
}
_OF_EXPORTERS: dict[str, tuple[str, Callable[[Mapping[str, Any]], Any]]] = {
    "up": ("0 if it is silent.", lambda row: row["status"] != "silent"),
    "last_heard_timestamp_seconds": (
        "When its last datagram arrived.",
        lambda row: datetime.fromisoformat(row["last heard"]).timestamp(),
    ),
    "flows_total": ("Flows received.", lambda row: row.get("flows")),
    "lost_flows_total": ("Flows missing from its sequence.", lambda row: row.get("lost flows")),
    "lost_datagrams_total": ("Datagrams missing or malformed.", lambda row: row.get("lost datagrams")),
    "sampling_rate": ("N of its 1-in-N sampling.", lambda row: row.get("sampling")),
}


class Metrics(oddflow.Sink):
    """Serves /metrics for Prometheus, and /healthz: scores, lag, incidents, and late and dropped records.

    Each metric begins with `oddflow_` and carries its own help. `score`, `threshold` and `alarm` are those
    of the last scored row, and `detector_score` and so on each detector's. `lag_seconds` includes `lateness`
    and the detectors' delay. `exporter_up` and the other `exporter_` metrics are a collector's. Whatever a
    stage counts appears as `NAME_total{stage="..."}`, from 0 with each process. It needs the `metrics` extra.
    """

    live = True
    transient = (
        "run", "server", "registry", "rows", "alarms", "closed", "latest", "last_row", "event_time",
        "written_at", "width",
    )  # fmt: skip

    host: str = oddflow.param("127.0.0.1", "The address to listen on. There is no authentication.")
    port: int = oddflow.param(9464, "The port to listen on; 0 takes a free one.", ge=0, le=65535)
    stale_after: timedelta | None = oddflow.param(None, "/healthz answers 503 after this long with no row.")
    stuck_after: timedelta = oddflow.param(
        timedelta(seconds=20), "/healthz answers 503 once one call to a plugin has lasted this long."
    )
    ranges: bool = oddflow.param(False, "Also give each series' latest value and its expected range.")

    @property
    def wants_table(self) -> bool:  # type: ignore[override]
        return self.ranges

    @classmethod
    def for_checks(cls, folder: Path, columns: tuple[str, ...]) -> dict[str, Any]:
        return {"port": 0}

    def start(self, setup: oddflow.Setup) -> None:
        self.width = setup.bin.total_seconds() if setup.bin else 0.0
        self.rows = np.zeros(len(oddflow.Results.STATUSES), np.int64)
        self.alarms = self.closed = 0
        self.unclosed: set[int] = set()
        self.severities: dict[int, str] = {}
        """Of the open incidents that are not muted."""
        self.silences: dict[int, list[str]] = {}
        """What is silent, in each open incident of that kind. No names stand for all the data."""
        self.latest: dict[str, Any] = {}
        """Of the last row that was scored."""
        self.last_row: tuple[tuple[str, ...], list[list[float]]] = (), []
        """With `ranges`: its columns, and their values, lows and highs."""
        self.event_time: float | None = None

    def open(self, run: oddflow.Run) -> None:
        try:
            from prometheus_client import CollectorRegistry, ProcessCollector
        except ImportError as error:
            raise oddflow.ManifestError(
                "use: it needs the `metrics` extra: pip install '.[metrics]'."
            ) from error
        self.run, self.written_at = run, time.monotonic()
        self.registry = CollectorRegistry()
        self.registry.register(self)
        ProcessCollector(registry=self.registry)
        self.server = Server(self.host, self.port, self._answer, "port")
        self.notice(f"serving {self.server.url}metrics and /healthz.")

    def write(self, results: oddflow.Results) -> None:
        self.rows += np.bincount(results.status, minlength=len(self.rows))
        self.alarms += int(np.count_nonzero(results.alarm))
        self.written_at = time.monotonic()
        if results.times is not None:
            self.event_time = int(results.times[-1].astype("datetime64[us]").astype(np.int64)) / 1e6
        if self.ranges and results.table is not None:
            values = results.table.values if results.rates is None else results.rates
            layers = (values, *(results.band or ()))
            self.last_row = results.table.columns, [layer[-1].tolist() for layer in layers]
        if len(scored := np.flatnonzero(results.status == 0)):
            names = ("score", "threshold", "alarm", "scores", "thresholds", "alarms")
            self.latest = {name: getattr(results, name)[scored[-1]].tolist() for name in names}

    def alert(self, incident: oddflow.Incident) -> None:
        self.closed += incident.state == "closed"
        # New objects each time, because the server's threads read them.
        id, unclosed = incident.id, self.unclosed - {incident.id}
        severities = {other: value for other, value in self.severities.items() if other != id}
        silences = {other: value for other, value in self.silences.items() if other != id}
        if incident.state == "open":
            unclosed.add(id)
            if not incident.muted:
                severities[id] = incident.severity
                if incident.kind == "silence" and (incident.severity != "info" or not incident.subjects):
                    silences[id] = [subject["value"] for subject in incident.subjects]
        self.unclosed, self.severities, self.silences = unclosed, severities, silences

    def close(self) -> None:
        self.server.close()

    def _answer(self, request: Request) -> Answer:
        from prometheus_client.exposition import choose_encoder

        match request["REQUEST_METHOD"], request["PATH_INFO"]:
            case "GET" | "HEAD", "/metrics":
                encode, kind = choose_encoder(request.get("HTTP_ACCEPT", ""))
                return Answer(200, encode(self.registry), kind)
            case "GET" | "HEAD", "/healthz":
                return Answer(*self.health(), "application/json")
        return Answer(404, "Try GET /metrics or /healthz.\n")

    def health(self) -> tuple[int, bytes]:
        """The HTTP status and the body for `/healthz`."""
        quiet, counts = time.monotonic() - self.written_at, self._counts()
        failed = sorted(counts.get("failures", {}))
        stale = self.stale_after is not None and quiet > self.stale_after.total_seconds()
        silences = list(self.silences.values())
        tables = dict(self.run.tables)
        stuck = [
            row["stage"]
            for row in tables.get("Stuck", ())
            if row["seconds"] >= self.stuck_after.total_seconds()
        ]
        failing = [f"{title}: {row.get('reason', '')}" for title, row in _failing(tables)]
        down = "stuck" if stuck else "stale" if stale else "silent" if [] in silences else None
        body = {
            "status": down or ("degraded" if failed or failing or silences else "ok"),
            "rows": int(self.rows.sum()),
            "score": self.latest.get("score"),
            "open_incidents": len(self.unclosed),
            "lag_seconds": self._lag(),
            "seconds_since_last_row": round(quiet, 3),
            "failed_detectors": failed,
            "stuck": stuck,
            "failing": failing,
            "silent": sorted({name for names in silences for name in names}),
            "counts": {name: sum(stages.values()) for name, stages in counts.items()},
        }
        return 503 if down else 200, json.dumps(body).encode() + b"\n"

    def collect(self) -> Iterator[Any]:
        """The metric families, as prometheus-client asks for them."""
        from prometheus_client.core import CounterMetricFamily as Counter
        from prometheus_client.core import GaugeMetricFamily as Gauge

        def family(kind: Any, name: str, help: str, values: Any, label: str | None = None) -> Any:
            made = kind(f"oddflow_{name}", help, labels=[label] if label else [])
            for key, value in values if label else [(None, values)]:
                if value is not None and not math.isnan(value):
                    made.add_metric([key] if label else [], value)
            return made

        statuses = zip(oddflow.Results.STATUSES, self.rows.tolist(), strict=True)
        yield family(Counter, "rows", "Rows with a final result.", statuses, "status")
        yield family(Counter, "alarms", "Rows that alarmed.", self.alarms)
        yield family(Counter, "incidents", "Incidents that have closed.", self.closed)
        yield family(Gauge, "open_incidents", "Incidents that are open.", len(self.unclosed))
        paging = list(self.severities.values())
        each_severity = [(severity, paging.count(severity)) for severity in oddflow.Incident.SEVERITIES]
        yield family(
            Gauge, "unmuted_incidents", "Open incidents that are not muted.", each_severity, "severity"
        )
        latest = self.latest
        for name in ("score", "threshold", "alarm"):
            yield family(Gauge, name, f"The {name} of the last scored row.", latest.get(name))
            each = zip(self.run.detectors, latest.get(f"{name}s", ()), strict=False)
            yield family(Gauge, f"detector_{name}", f"Each detector's {name} for that row.", each, "detector")
        yield family(Gauge, "last_row_timestamp_seconds", "The time of the last final row.", self.event_time)
        yield family(Gauge, "lag_seconds", "The clock less the end of the last final row.", self._lag())
        yield family(
            Gauge, "idle_seconds", "Time since a row was written.", time.monotonic() - self.written_at
        )
        tables = dict(self.run.tables)
        yield family(Gauge, "failing", "Sinks or other stages that say they fail.", len(_failing(tables)))
        columns, layers = self.last_row
        for (name, help), values in zip(_OF_SERIES.items(), layers, strict=False):
            yield family(Gauge, f"series_{name}", help, zip(columns, values, strict=True), "series")
        exporters = tables.get("Exporters", ())
        for name, (help, read) in _OF_EXPORTERS.items() if exporters else ():
            figures = ((row["exporter"], read(row)) for row in exporters)
            yield family(
                Counter if name.endswith("_total") else Gauge, f"exporter_{name}", help, figures, "exporter"
            )
        for name, stages in self._counts().items():
            own = f"stage_{name}" if name in ("rows", "alarms", "incidents", "failing") else name
            yield family(Counter, own, f"{name.replace('_', ' ').capitalize()}.", stages.items(), "stage")

    def _lag(self) -> float | None:
        return None if self.event_time is None else round(time.time() - self.event_time - self.width, 3)

    def _counts(self) -> dict[str, dict[str, int]]:
        counts = {name: {"source": 0} for name in _ALWAYS_COUNTED}
        for (stage, text), count in sorted(dict(self.run.counts).items()):
            name = re.sub(r"[^a-z0-9]+", "_", text.lower()).strip("_").removesuffix("_total") or "unnamed"
            stages = counts.setdefault(name, {})
            stages[stage] = stages.get(stage, 0) + count
        return counts


def _failing(tables: Mapping[str, Iterable[Mapping[str, Any]]]) -> list[tuple[str, Mapping[str, Any]]]:
    return [(title, row) for title, rows in tables.items() for row in rows if row.get("status") == "failing"]
