"""The parameters to search, and the order in which their values are tried."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any

import attrs
import numpy as np

from oddflow._core.manifest import Manifest
from oddflow._core.parameters import fields_of

_REACH = 4
"""With no range given, a number is tried from a quarter to four times its value."""


@attrs.frozen
class Range:
    """Numbers from `low` to `high`: whole if both are, and spread evenly in the logarithm if positive."""

    low: float
    high: float

    def at(self, fraction: float) -> float:
        if self.low > 0:
            value = self.low * (self.high / self.low) ** fraction
        else:
            value = self.low + fraction * (self.high - self.low)
        if isinstance(self.low, int) and isinstance(self.high, int):
            return round(value)
        return min(max(float(f"{value:.3g}"), float(self.low)), float(self.high))


@attrs.frozen
class Choices:
    values: tuple[Any, ...]

    def at(self, fraction: float) -> Any:
        return self.values[min(int(fraction * len(self.values)), len(self.values) - 1)]


Space = Mapping[str, Range | Choices]
"""By the manifest's dotted key."""


def default_space(manifest: Manifest, cap: float, for_incidents: bool) -> Space:
    """The false-alarm rate, and each positive number that the manifest gives to a stage after the table.

    The sensitivity is added if the search is `for_incidents`.
    """
    space: dict[str, Range | Choices] = {"false_alarm_rate": Range(cap / 20, min(cap * 2, 0.5))}
    if for_incidents:
        space["sensitivity"] = Range(
            manifest.settings.sensitivity / _REACH, manifest.settings.sensitivity * _REACH
        )
    for spec in manifest.stages():
        if (
            spec.plugin.kind in ("source", "sink")
            or spec.implied
            or spec in manifest.table_makers
            or "." in spec.name.removeprefix("nodes.")
        ):
            continue
        for field in fields_of(spec.plugin.target):
            value = spec.parameters.get(str(field.alias), 0)
            if type(value) in (int, float) and value > 0:
                bounds = field.metadata.get("bounds", {})
                low = max(value / _REACH, bounds.get("ge", bounds.get("gt", 0)))
                high = min(value * _REACH, bounds.get("le", bounds.get("lt", math.inf)))
                ends = (
                    (math.ceil(low), math.floor(high))
                    if isinstance(value, int)
                    else (float(low), float(high))
                )
                space[f"{spec.key}.{field.alias}"] = Range(*ends)
    return space


def proposals(
    space: Space, random: np.random.Generator, near: np.ndarray | None
) -> Iterator[tuple[np.ndarray, dict[str, Any]]]:
    """Without end: a point of the unit cube, anywhere or close to `near`, and the values that it means."""
    while True:
        point = random.random(len(space)) if near is None else np.clip(random.normal(near, 0.12), 0, 1)
        yield point, {key: axis.at(float(at)) for (key, axis), at in zip(space.items(), point, strict=True)}
