"""From a running job to a checkpoint, and back."""

from __future__ import annotations

import hashlib
from pathlib import Path

from oddflow._core.contract.messages import InputError, Journal
from oddflow._core.contract.stateful import snapshot
from oddflow._core.snapshots import split_key
from oddflow._input.position import Position
from oddflow._service.job import Job
from oddflow._service.state.checkpoint import Checkpoint
from oddflow._service.state.recipe import edited_stages, recipe


def checkpoint_of(
    job: Job,
    position: Position,
    directory: Path | None,
    *,
    clean: bool = False,
    ended: bool = False,
    finished: bool = False,
    primed: bool = False,
) -> Checkpoint:
    """`clean`: the process is exiting. `ended`: a `run` has read all its inputs. `finished`: for good.

    `primed`: it has only learned from stored data, for a watch that has yet to begin.
    """
    facts = {
        "recipe": recipe(job.manifest),
        "gives": job.intake.source.gives,
        "output": folder_digest(directory),
        "failed": [name for name, what in job.journal.counts if what == "failures"],
        "clean": clean,
        "ended": ended,
        "finished": finished,
        "primed": primed,
    }
    return Checkpoint(facts, job.save() | {"position": snapshot(position)})


def resume(job: Job, position: Position, saved: Checkpoint, state: Path) -> None:
    """Put the state back into the job. A stage that has been edited gets none, and so starts as a new one."""
    if (gives := job.intake.source.gives) != saved.facts["gives"]:
        raise InputError(
            f"{job.inputs[0].name}: it holds {gives}, but the state in {state} was made from "
            f"{saved.facts['gives']}. Check that it is the right input, or start with a new state folder."
        )
    journal = Journal() if saved.facts.get("primed") else job.journal
    edited = edited_stages(saved.facts["recipe"], job.manifest, state, journal)
    job.load({key: entry for key, entry in saved.entries.items() if split_key(key)[0] not in edited})
    if "source" in edited:
        position.change_source(job.intake.source)
    if saved.facts["clean"]:
        job.pipeline.revive()
        return
    # After a kill, the rows that come again must fare as they did.
    running = {spec.name for spec in job.manifest.detectors if spec.key not in edited}
    for name in running.intersection(saved.facts["failed"]):
        job.journal.count(name, "failures")
        job.journal.notice(
            f"detectors.{name} has failed and is left out of the vote. "
            "It gets another chance after a clean stop."
        )


def folder_digest(directory: Path | None) -> str | None:
    return None if directory is None else hashlib.sha256(bytes(directory.resolve())).hexdigest()[:16]
