"""Which checks each kind of plugin gets, and running them."""

from __future__ import annotations

import inspect
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from oddflow._core.contract.kinds import SLOTS
from oddflow._core.contract.messages import OddflowError, suggest
from oddflow._core.parameters import fields_of
from oddflow.testing import _hosts, _sources, _stages
from oddflow.testing._stages import Rig
from oddflow.testing._subject import Subject
from oddflow.testing._trace import Failure, Outcome, Skip

Check = Callable[[Any], None]

PROMISES = ("causal", "chunk-invariant", "bounded", "resumable", "honest", "deterministic")

_STAGE_CHECKS: tuple[Check, ...] = (
    _stages.runs,
    _stages.leaves_input_unchanged,
    _stages.deterministic,
    _stages.causal,
    _stages.chunk_invariant,
    _stages.bounded,
    _stages.resumable,
    _stages.honest,
    _stages.takes_constant_columns,
    _stages.takes_missing_values,
    _stages.finds_obvious_anomaly,
)
_INCIDENT_CHECKS: tuple[Check, ...] = (
    _stages.runs,
    _stages.deterministic,
    _stages.chunk_invariant,
    _stages.bounded,
    _stages.resumable,
    _stages.takes_constant_columns,
    _stages.reports_obvious_anomaly,
)
_CHECKS: dict[str, tuple[Check, ...]] = {
    "source": (
        _sources.runs,
        _sources.deterministic,
        _sources.chunk_invariant,
        _sources.bounded,
        _sources.resumable,
        _sources.honest,
        _sources.refuses_bad_input,
    ),
    **dict.fromkeys(SLOTS.values(), _INCIDENT_CHECKS),
    "sink": tuple(
        check for check in _STAGE_CHECKS if check not in (_stages.causal, _stages.finds_obvious_anomaly)
    ),
}
_COMPARE_RUNS = ("causal", "chunk-invariant", "resumable")


def outcomes(subject: Subject) -> Iterator[Outcome]:
    """The outcome of each check, as it ends."""
    if unset := _unsettable(subject.spec.plugin.target):
        yield Outcome(
            "parameters",
            "failed",
            f"its `__init__` takes {unset}, which no manifest can set. Declare parameters as annotated class "
            "attributes, and make state in `start`.",
        )
    of_records = subject.kind == "detector" and subject.spec.plugin.target.takes == "records"
    rig = (_hosts.HostRig if of_records else _sources.SourceRig if subject.kind == "source" else Rig)(subject)
    listed = _hosts.CHECKS if of_records else _CHECKS.get(subject.kind, _STAGE_CHECKS)
    checks = {check.__name__.replace("_", "-"): check for check in listed}
    if subject.kind in ("extractor", "detector") and getattr(rig.plugin, "change_columns", None) is not None:
        checks["follows-series"] = _stages.follows_series
    waives = rig.plugin.waives
    for promise in waives:
        if promise not in PROMISES:
            yield Outcome("waives", "failed", f"{promise!r} is not a promise; {suggest(promise, PROMISES)}")

    first = _outcome("runs", checks.pop("runs"), rig)
    if first.status == "failed":
        # The runner's arrays are read-only, so a plugin that writes to them gets no further than this.
        if "leaves-input-unchanged" in checks and any(
            word in first.detail for word in ("read-only", "readonly")
        ):
            fix = _stages.WRITES_TO_INPUT.format("its input")
            first = Outcome("leaves-input-unchanged", "failed", f"{fix} It {first.detail[3:]}", first.error)
        yield first
        yield from (Outcome(name, "skipped", "it does not run") for name in checks if name != first.name)
        return
    yield first

    repeats = True
    for name, check in checks.items():
        if name in waives and name != "deterministic":
            yield Outcome(name, "waived", waives[name])
        elif name in _COMPARE_RUNS and not repeats:
            yield Outcome(name, "skipped", "two runs differ even with nothing changed")
        else:
            outcome = _outcome(name, check, rig)
            repeats &= (name, outcome.status) != ("deterministic", "failed")
            yield Outcome(name, "waived", waives[name]) if name in waives else outcome


def _unsettable(cls: type) -> str:
    declared = {field.alias for field in fields_of(cls)}
    return ", ".join(
        f"`{name}`"
        for name, parameter in inspect.signature(cls).parameters.items()
        if name not in declared and parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
    )


def _outcome(name: str, check: Check, rig: Any) -> Outcome:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            check(rig)
    except Skip as skip:
        return Outcome(name, "skipped", str(skip))
    except Failure as failure:
        return Outcome(name, "failed", str(failure), failure.__cause__)
    except Exception as error:
        text = str(error) if isinstance(error, OddflowError) else f"{type(error).__name__}: {error}"
        return Outcome(
            name, "failed", f"it stopped{_place(error, rig.plugin)}: {' '.join(text.split())}", error
        )
    return Outcome(name, "passed")


def _place(error: BaseException | None, plugin: Any) -> str:
    """The last line of the plugin's own code that an error, or its cause, passed through."""
    modules = (cls.__module__ for cls in type(plugin).__mro__ if not cls.__module__.startswith("oddflow._"))
    files = {getattr(sys.modules.get(module), "__file__", None) for module in modules}
    place = ""
    while error is not None:
        for frame in traceback.extract_tb(error.__traceback__):
            if frame.filename in files:
                place = f" at {frame.filename}, line {frame.lineno}"
        error = error.__cause__
    return place
