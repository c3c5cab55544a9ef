"""The checks for a detector that takes records. Each is named for what it tests, and runs the real stage."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import cycle
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from oddflow._core.contract.kinds import SLOTS
from oddflow._core.contract.messages import Journal
from oddflow._core.contract.records import Records
from oddflow._core.contract.results import Incident
from oddflow._core.contract.stateful import restore, snapshot
from oddflow._incidents.record_detectors import RecordDetectors
from oddflow._incidents.stage import IncidentStage
from oddflow._input.manifests.loading import load_manifest
from oddflow.testing._footprint import footprint, require_bounded
from oddflow.testing._subject import Subject
from oddflow.testing._trace import Failure

if TYPE_CHECKING:
    import polars as pl

_VICTIM, _ATTACKER = "192.0.2.1", "203.0.113.66"
_MINUTES, _FLOWS_A_MINUTE, _ATTACK_MINUTE, _ATTACK_FLOWS = 100, 40, 80, 3000


class HostRig:
    def __init__(self, subject: Subject) -> None:
        self.subject, self.plugin = subject, subject.spec.build()
        self.calm = _flows(0)
        self.eventful = self.calm.vstack(_attack()).sort("time", maintain_order=True)

    @cached_property
    def baseline(self) -> list[Incident]:
        return self.play(self.eventful)

    def stages(self) -> tuple[RecordDetectors, IncidentStage]:
        manifest = load_manifest({"bin": "1m", "warmup": 30} | {key: {} for key in SLOTS})
        manifest = attrs.evolve(manifest, record_detectors=(self.subject.spec,))
        return RecordDetectors(manifest, Journal(), live=False), IncidentStage(
            manifest, Journal(), live=False
        )

    def play(
        self, flows: pl.DataFrame, sizes: Sequence[int] = (10**9,), restarts: bool = False
    ) -> list[Incident]:
        (detectors, tracker), incidents, at = self.stages(), [], 0
        for size in cycle(sizes):
            if at >= len(flows):
                break
            records, at = Records(flows[at : at + size]), at + size
            incidents += tracker.take_findings(detectors.take(records), records)
            if restarts:
                restore(resumed := self.stages()[0], *snapshot(detectors))
                detectors = resumed
        return tracker.finish(incidents)


def runs(rig: HostRig) -> None:
    _ = rig.baseline


def deterministic(rig: HostRig) -> None:
    _require_same(rig.play(rig.eventful), rig, "a second run", "Take all randomness from `setup.seed`.")


def chunk_invariant(rig: HostRig) -> None:
    remedy = "Score each record by those before it, and by nothing else of its batch."
    _require_same(rig.play(rig.eventful, (1, 700, 53)), rig, "a run in small batches", remedy)


def bounded(rig: HostRig) -> None:
    def footprints() -> Iterator[tuple[int, dict[str, int]]]:
        detector = rig.stages()[0].detectors[0]
        for turn in range(64):
            detector.findings(Records(flows := _flows(turn)), flows["time"].to_physical().to_numpy())
            yield (turn + 1) * len(flows), footprint(detector.plugin)

    require_bounded(footprints(), "record")


def resumable(rig: HostRig) -> None:
    sizes = (len(rig.eventful) // 3 + 1,)
    remedy = "Keep all state in attributes that can be saved."
    _require_same(
        rig.play(rig.eventful, sizes, restarts=True), rig, "a run that is saved and resumed", remedy
    )


def takes_missing_values(rig: HostRig) -> None:
    import polars as pl

    holes = pl.int_range(pl.len()) % 7 == 0
    rig.play(rig.eventful.with_columns(pl.when(~holes).then(pl.exclude("time"))))


def finds_obvious_anomaly(rig: HostRig) -> None:
    if not {subject["value"] for incident in rig.baseline for subject in incident.subjects} & {
        _VICTIM,
        _ATTACKER,
    }:
        raise Failure(
            f"no incident names {_VICTIM} or {_ATTACKER}, between which {_ATTACK_FLOWS:,} flows pass in a "
            f"minute where the whole network has {_FLOWS_A_MINUTE}. Higher must mean stranger."
        )


CHECKS = (
    runs,
    deterministic,
    chunk_invariant,
    bounded,
    resumable,
    takes_missing_values,
    finds_obvious_anomaly,
)


def _require_same(incidents: list[Incident], rig: HostRig, run: str, remedy: str) -> None:
    def gist(given: list[Incident]) -> list[Any]:
        return [
            (incident.start, incident.end, incident.subjects, f"{incident.score:.6g}") for incident in given
        ]

    if gist(incidents) != gist(rig.baseline):
        raise Failure(f"{run} gives other incidents. {remedy}")


def _flows(turn: int) -> pl.DataFrame:
    """Clients of eight web servers. Each turn follows the last in time, and has new clients."""
    random, count = np.random.default_rng(turn), _MINUTES * _FLOWS_A_MINUTE
    minutes = np.sort(random.uniform(0, _MINUTES, count)) + turn * _MINUTES
    clients = [f"10.{turn}.{host >> 8}.{host & 255}" for host in random.integers(0, 2000, count)]
    servers = [f"192.0.2.{host}" for host in random.integers(2, 10, count)]
    return _frame(minutes, clients, servers, 443, random.integers(6, 40, count), 500, 27)


def _attack() -> pl.DataFrame:
    """A scan of every low port and one vast flow, so that it is obvious by any measure."""
    minutes = _ATTACK_MINUTE + np.arange(_ATTACK_FLOWS) / _ATTACK_FLOWS
    probes = _frame(minutes, _ATTACKER, _VICTIM, np.arange(_ATTACK_FLOWS) + 1, 1, 40, 2)
    return probes.vstack(_frame(minutes[-1:], _ATTACKER, _VICTIM, 443, 10**6, 1400, 27))


def _frame(minutes: Any, src: Any, dst: Any, port: Any, packets: Any, size: int, flags: int) -> pl.DataFrame:
    import polars as pl

    time = np.datetime64("2024-01-01", "us") + (minutes * 6e7).astype("timedelta64[us]")
    amounts = {"packets": packets * 1.0, "bytes": packets * float(size)}
    numbers = {"src_port": 40_000 + np.arange(len(time)), "dst_port": port, "protocol": 6, "tcp_flags": flags}
    frame = pl.DataFrame({"time": time, "end": time, **amounts, "src_ip": src, "dst_ip": dst, **numbers})
    return frame.cast(dict.fromkeys(numbers, pl.Int32))
