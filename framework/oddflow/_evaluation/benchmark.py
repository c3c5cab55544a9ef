"""Many methods on many independent files: `oddflow benchmark` and `oddflow.benchmark`."""

from __future__ import annotations

import hashlib
import itertools
import json
import os
import sys
import uuid
from collections.abc import Generator, Mapping, Sequence
from contextlib import closing
from datetime import timedelta
from pathlib import Path
from time import process_time
from typing import Any

import attrs

from oddflow._api.commands import logging_journal, manifest_with
from oddflow._core.contract.messages import InputError, Journal, OddflowError, hide_secrets
from oddflow._core.manifest import Manifest
from oddflow._evaluation.measures import Measures, measure
from oddflow._evaluation.standings import Benchmark
from oddflow._evaluation.study import Case, Study, name_of, separate_cases, unless_refused
from oddflow._input.frames import as_inputs
from oddflow._input.manifests.documents import stage_tables
from oddflow._input.manifests.loading import ManifestLike
from oddflow._input.manifests.resolved import resolved_document
from oddflow._scale.workers import Portable, open_workers, spread
from oddflow._service.job import announce, require_detectors
from oddflow._service.run_record import versions_of


def benchmark(
    files: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    methods: Mapping[str, ManifestLike] | Sequence[ManifestLike],
    *,
    warmup: int | None = None,
    against: str | None = None,
    suites: Sequence[str] = (),
    output: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    inject: int = 0,
    seed: int = 0,
    time: str | None = None,
    label: str | None = None,
    bin: str | timedelta | None = None,
    overrides: Mapping[str, Any] | None = None,
) -> Benchmark:
    """Run each method afresh on each labelled file, and compare it with `against`: by default, the first.

    `files` may be an index: a CSV with the column `file` and any of `suite`, `warmup` and `events`.
    `methods` maps a name to a manifest. The runs go to `workers` processes, by default one for each core
    (but only this one if a manifest holds a class), or to a Dask `scheduler`. The tables go to the folder
    `output`, which also keeps each run: it is repeated only if its file, manifest or code has changed.
    """
    import polars as pl
    from rich.console import Console
    from rich.progress import track

    if min(inject, seed, warmup or 0) < 0 or (workers is not None and workers < 1):
        raise InputError("`inject`, `seed` and `warmup` cannot be negative, and `workers` is at least 1.")
    manifests, journal = _manifests(methods, overrides, bin), logging_journal()
    if (against := next(iter(manifests)) if against is None else against) not in manifests:
        raise InputError(f"against: {against!r} is not among the methods: {', '.join(manifests)}.")
    for manifest in manifests.values():
        require_detectors(manifest)
        announce(manifest, journal)
    like = Case(as_inputs(files), time, label, None, inject, seed, warmup)
    cases = separate_cases(like, [suites] if isinstance(suites, str) else suites)
    longest = max(manifest.settings.warmup for manifest in manifests.values())
    code = {name: _fingerprint(manifest) for name, manifest in manifests.items()}
    runs = [(_key(case, code[name], longest), case, name) for case in cases for name in manifests]

    # A class that the caller has given may be one that another process cannot import.
    tables = (table for manifest in manifests.values() for _, table in stage_tables(dict(manifest.document)))
    if not (workers or scheduler or all(isinstance(table.get("use", ""), str) for table in tables)):
        workers = 1
    log = None if output is None else Path(output, "runs.jsonl")
    done = {} if log is None else _earlier_runs(log)
    portable = {name: Portable.of(manifest) for name, manifest in manifests.items()}
    waiting = {key: (case, portable[name], longest) for key, case, name in runs if key not in done}
    shown = track(waiting, "Runs", auto_refresh=False, console=Console(stderr=True), transient=True)
    with closing(_spread(list(waiting.values()), workers, scheduler)) as answers:
        for key, figures in zip(shown, answers, strict=True):
            done[key] = figures
            if log is not None and figures["error"] is None:
                with log.open("a") as file:
                    print(json.dumps([key, figures]), file=file)

    rows = [
        {"suite": case.suite, "file": case.inputs[0].name, "method": name, **done[key]}
        for key, case, name in runs
    ]
    for row in rows:
        if row["error"] is not None:
            journal.notice(f"{row['method']} failed on {row['file']}: {row['error']}")
    record = {
        "against": against,
        "options": {"warmup": warmup, "inject": inject, "seed": seed, "time": time, "label": label},
        "files": [{"path": str(case.inputs[0].path), "warmup": case.warmup} for case in cases],
        "manifests": {name: resolved_document(manifest) for name, manifest in manifests.items()},
        "code": code,
        "versions": dict(pair for manifest in manifests.values() for pair in versions_of(manifest).items()),
    }
    results = pl.DataFrame(rows, infer_schema_length=None).cast({"error": pl.String, pl.Null: pl.Float64})
    if results.select(pl.col("rows").drop_nulls().n_unique().over("suite", "file").max()).item() > 1:
        journal.notice("The methods make different rows of a file, so they do not compare. Give one --bin.")
    compared = Benchmark(results, record)
    if output is not None:
        compared.save(output)
    return compared


def _manifests(methods: Any, overrides: Any, bin: str | timedelta | None) -> dict[str, Manifest]:
    if not methods or not isinstance(methods, Mapping | list | tuple):
        raise InputError('methods: give a dict of manifests by name, such as {"Mine": "mine.toml"}.')
    if isinstance(methods, Mapping):
        return {str(name): manifest_with(given, overrides, None, bin) for name, given in methods.items()}
    loaded: dict[str, Manifest] = {}
    for given in methods:
        manifest = manifest_with(given, overrides, None, bin)
        loaded[name_of(given, manifest, loaded)] = manifest
    return loaded


def _run(case: Case, portable: Portable, warmup: int) -> dict[str, Any]:
    """One method's figures on one file, or why there are none."""
    figures, journal = dict.fromkeys([*attrs.fields_dict(Measures), "seconds", "error"]), Journal()
    try:
        study = Study(case, manifest := portable.load(), warmup, journal)
        began = process_time()
        outcome = unless_refused(next(study.attempts([manifest])))
        figures["seconds"] = process_time() - began
        figures |= attrs.asdict(measure(outcome, study.basis, manifest.settings.merge_gap))
        journal.take_over(outcome.notices, {})
    except Exception as error:
        figures["error"] = hide_secrets(str(error) if isinstance(error, OddflowError) else repr(error))
    return figures | {"notices": " ".join(journal.notices)}


def _spread(tasks: list[Any], workers: int | None, scheduler: str | None) -> Generator[dict[str, Any]]:
    """Local processes are loky's, which need neither Dask nor a guard around the caller's script."""
    import loky

    if scheduler is not None or (count := min(workers or loky.cpu_count(), len(tasks))) < 2:
        with open_workers(workers if scheduler else None, scheduler) as cluster:
            yield from spread(cluster, _run, tasks)
        return
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "POLARS_MAX_THREADS"), "1")
    pool = loky.ProcessPoolExecutor(count, env=threads)
    try:
        yield from (future.result() for future in [pool.submit(_run, *task) for task in tasks])
    finally:
        pool.shutdown(kill_workers=True)


def _earlier_runs(log: Path) -> dict[str, Any]:
    try:
        log.parent.mkdir(parents=True, exist_ok=True)
        log.touch()
        *whole, torn = log.read_bytes().split(b"\n")
        os.truncate(log, log.stat().st_size - len(torn))
        return dict(map(json.loads, whole))
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"{log}: the runs cannot be kept there ({error}). Give another folder.") from error


def _key(case: Case, code: str, longest: int) -> str:
    read = [path for path in (case.inputs[0].path, case.events) if path is not None]
    options = (case.time, case.label, case.inject, case.seed, case.warmup, case.warmup is None and longest)
    return _digest(code, options, _stamps(read))


def _fingerprint(manifest: Manifest) -> str:
    """Changes with the manifest, the files that it names, and the packages and libraries behind it."""
    targets = [Manifest, *(spec.plugin.target for spec in manifest.stages())]
    packages = {sys.modules.get(target.__module__.partition(".")[0]) for target in targets}
    files = sorted({Path(getattr(package, "__file__", None) or "") for package in packages})
    if Path() in files:  # A class from a notebook has no file that would show an edit.
        return uuid.uuid4().hex
    sources = [sorted(file.parent.rglob("*.py")) if file.name == "__init__.py" else [file] for file in files]
    values = (value for spec in manifest.stages() for value in spec.parameters.values())
    named = [value for value in values if isinstance(value, Path)]
    text = [hashlib.sha256(file.read_bytes()).digest() for file in itertools.chain(*sources)]
    return _digest(resolved_document(manifest), versions_of(manifest), text, _stamps(named))


def _stamps(paths: Sequence[Path]) -> list[tuple[Path, int, int]]:
    files = (file for path in paths for file in (path, *sorted(path.rglob("*"))) if file.is_file())
    return [(file.resolve(), file.stat().st_size, file.stat().st_mtime_ns) for file in files]


def _digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode("utf-8", "backslashreplace")).hexdigest()[:16]
