"""Chooses the bin and the warm-up for records that the defaults would leave without a score."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import timedelta

import attrs
import numpy as np

from oddflow._core.contract.data import Integers
from oddflow._core.contract.messages import Journal, OddflowError
from oddflow._core.contract.records import Records
from oddflow._core.manifest import Manifest
from oddflow._core.parameters import format_duration
from oddflow._input.binning.clock import microseconds
from oddflow._input.inputs import Input
from oddflow._input.intake import Intake

_SECONDS = (60, 30, 10, 5, 2, 1, 0.5, 0.1, 0.05, 0.01)
_LEAST_WARMUP = 24


def fitted_to_inputs(
    manifest: Manifest, inputs: Sequence[Input], journal: Journal, time: str | None, label: str | None
) -> Manifest:
    """The manifest, with a finer bin or a shorter warm-up if it states none and the records are too few.

    It reads the inputs until they have proved long enough, so it leaves streams alone.
    """
    settings, source = manifest.settings, manifest.source
    free = {"bin", "warmup"} - manifest.document.keys()
    if (
        source is None
        or source.plugin.target.gives != "records"
        or not (free and manifest.detectors and inputs)
    ):
        return manifest
    if not all(
        input.data is not None or (input.path is not None and input.path.is_file()) for input in inputs
    ):
        return manifest
    assert settings.bin is not None
    widths = [timedelta(seconds=seconds) for seconds in _SECONDS] if "bin" in free else [settings.bin]
    try:
        occupied = _occupied_bins(Intake(manifest, Journal(), time, label), inputs, widths, settings.warmup)
    except OddflowError:
        return manifest  # The run itself reports it.
    if occupied[0] > settings.warmup:
        return manifest
    # The widest bin that leaves twice the warm-up to score, or else about the most rows. Bins of less than a
    # second hold so little that they are a last resort.
    coarse = [rows for width, rows in zip(widths, occupied, strict=True) if width >= timedelta(seconds=1)]
    enough = min(
        max(min(3 * settings.warmup, 0.9 * max(coarse, default=0)), 2 * _LEAST_WARMUP), max(occupied)
    )
    bin, rows = next(pair for pair in zip(widths, occupied, strict=True) if pair[1] >= enough)
    least = max(
        _LEAST_WARMUP, *(spec.build().min_warmup for spec in (*manifest.extractors, *manifest.detectors))
    )
    warmup = min(settings.warmup, max(rows // 3, least)) if "warmup" in free else settings.warmup
    if rows <= warmup:
        return manifest
    journal.notice(
        f"The input is too short for {settings.warmup:,} warm-up bins of {format_duration(settings.bin)}, "
        f"so it is read with --bin {format_duration(bin)} --warmup {warmup}."
    )
    return attrs.evolve(manifest, settings=attrs.evolve(settings, bin=bin, warmup=warmup))


def _occupied_bins(intake: Intake, inputs: Sequence[Input], widths: list[timedelta], most: int) -> list[int]:
    """For each width, how many bins have a record's start. It stops once the first has more than `most`."""
    bins: list[Integers] = [np.empty(0, np.int64)] * len(widths)
    for input in inputs:
        for item in intake.items(input):
            if isinstance(item, Records) and len(item):
                starts = microseconds(item.frame["time"])
                for at, width in enumerate(widths):
                    numbers = starts // (width // timedelta(microseconds=1))
                    bins[at] = np.union1d(bins[at], numbers[np.diff(numbers, prepend=numbers[0] - 1) != 0])
                    if len(bins[0]) > most:
                        return [len(bins[0])]
    return [len(numbers) for numbers in bins]
