"""How a check ends, what a plugin gave in one run, and how two runs differ."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import attrs
import numpy as np
from numpy.typing import NDArray

from oddflow._core.contract.data import NO_ROWS, Floats, Integers

Fields = Mapping[str, NDArray[Any]]


class Failure(Exception):
    """The plugin lacks the property. The message says what was seen and what to fix."""


class Skip(Exception):
    """The check can say nothing about this plugin. The message says why."""


@attrs.frozen
class Outcome:
    name: str
    status: Literal["passed", "failed", "waived", "skipped"]
    detail: str = ""
    error: BaseException | None = None
    """What the plugin raised, if that is why it failed."""


@attrs.frozen(eq=False)
class Trace:
    rows: Integers = NO_ROWS
    fields: Fields = attrs.Factory(dict)
    """Each has an entry for each of `rows`."""
    files: Mapping[str, bytes] = attrs.Factory(dict)
    fitted: Floats | None = None
    """The scores that `fit` returned."""

    @property
    def main(self) -> Floats:
        """The scores as one column, or an extractor's values."""
        values = self.fields.get("score", self.fields.get("values", np.empty(0)))
        return values[:, None] if values.ndim == 1 else values

    def between(self, first: int, end: int | None = None) -> Trace:
        kept = (self.rows >= first) & (True if end is None else self.rows < end)
        return Trace(self.rows[kept], {name: array[kept] for name, array in self.fields.items()})

    def only(self, name: str) -> Trace:
        return Trace(self.rows, {name: self.fields[name]})


def joined(parts: Sequence[Fields]) -> dict[str, NDArray[Any]]:
    """End to end. A field that some part lacks is NaN there."""
    names = dict.fromkeys(name for part in parts for name in part)
    lengths = [len(next(iter(part.values()))) for part in parts]
    return {
        name: np.concatenate(
            [
                part[name] if name in part else np.full(length, np.nan)
                for part, length in zip(parts, lengths, strict=True)
            ]
        )
        for name in names
    }


def difference(first: Trace, other: Trace) -> str | None:
    """The first difference beyond rounding, in words."""
    for name in sorted(first.files.keys() | other.files.keys()):
        if first.files.get(name) != other.files.get(name):
            return f"the file {name} differs"
    if not np.array_equal(first.rows, other.rows):
        return f"it answered {len(first.rows)} rows in one run and {len(other.rows)} in the other"
    found = []
    for name in dict.fromkeys([*first.fields, *other.fields]):
        if name not in first.fields or name not in other.fields:
            return f"it gave `{name}` in only one of the runs"
        a, b = first.fields[name], other.fields[name]
        if a.shape != b.shape:
            return f"`{name}` has the shape {a.shape} in one run and {b.shape} in the other"
        if len(places := np.argwhere(~_close(a, b))):
            at = tuple(places[0])
            found.append(
                (at[0], f"`{name}` at row {first.rows[at[0]]} is {_show(a[at])}, then {_show(b[at])}")
            )
    return min(found, key=lambda pair: pair[0])[1] if found else None


def _close(a: NDArray[Any], b: NDArray[Any]) -> NDArray[np.bool_]:
    if a.dtype.kind != "f" or b.dtype.kind != "f":
        return (a == b) | ((a != a) & (b != b))
    sizes = np.abs(a[np.isfinite(a) & (a != 0)])
    typical = float(np.median(sizes)) if len(sizes) else 0.0
    return np.isclose(a, b, rtol=1e-5, atol=1e-6 * typical + 1e-12, equal_nan=True)


def _show(value: Any) -> str:
    return f"{value:.7g}" if isinstance(value, float) else str(value)
