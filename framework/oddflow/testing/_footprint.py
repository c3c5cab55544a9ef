"""How much memory a plugin holds, wherever it keeps it, and whether that grows."""

from __future__ import annotations

import gc
import sys
import types
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from oddflow.testing._trace import Failure

# These lead to the whole interpreter, or hold compiled code and not data.
_OPAQUE_PACKAGES = ("numba", "llvmlite", "logging", "threading", "_pytest", "oddflow._numerics.compile")
_OPAQUE_TYPES = (type, types.ModuleType, types.FrameType, types.CodeType)


def footprint(component: Any) -> dict[str, int]:
    """Bytes by place: its attributes, saved or not, and the variables of its classes and their modules."""
    seen = {id(component)}
    sizes: dict[str, int] = {}
    for place, root in _roots(component):
        waiting, size = [root], 0
        while waiting:
            if id(item := waiting.pop()) not in seen and not _is_opaque(item):
                seen.add(id(item))
                size += _own_size(item)
                waiting += _parts(item)
        sizes[place] = sizes.get(place, 0) + size
    return sizes


def require_bounded(footprints: Iterable[tuple[int, dict[str, int]]], unit: str) -> None:
    """`footprints` come with the count of `unit`s so far. Any window may fill first, so each doubling of the
    count is held against the peak before it, and the first one without growth ends the check."""
    peak: dict[str, int] = {}
    before: dict[str, int] = {}
    start, growth, stretch, steps = 0, 0, 1, 0
    for count, sizes in footprints:
        peak, steps = max(peak, sizes, key=lambda sizes: sum(sizes.values())), steps + 1
        if steps < 4 or count < 2 * start:
            continue
        if before:
            growth, stretch = sum(peak.values()) - sum(before.values()), count - start
            if growth < stretch / 8:
                return
            place, end = max(peak, key=lambda place: peak[place] - before.get(place, 0)), count
        before, start = peak, count
    if growth >= max(stretch, 256):
        raise Failure(
            f"after {end:,} {unit}s its memory still grows, by {growth / stretch:,.0f} bytes a {unit}, most "
            f"of it in `{place}`. Keep a window (a deque with `maxlen`) or running sums instead."
        )


def _roots(component: Any) -> Iterator[tuple[str, Any]]:
    yield from ((f"self.{name}", value) for name, value in list(vars(component).items()))
    for cls in type(component).__mro__:
        if cls is not object and not cls.__module__.startswith("oddflow._"):
            module = sys.modules.get(cls.__module__)
            for prefix, members in ((f"{cls.__name__}.", vars(cls)), ("", vars(module) if module else {})):
                for name, value in list(members.items()):
                    if not name.startswith(("__", "@")):
                        yield prefix + name, value


def _is_opaque(item: Any) -> bool:
    return isinstance(item, _OPAQUE_TYPES) or str(type(item).__module__).startswith(_OPAQUE_PACKAGES)


def _is_frame(item: Any) -> bool:
    polars = sys.modules.get("polars")
    return polars is not None and isinstance(item, polars.DataFrame | polars.Series)


def _own_size(item: Any) -> int:
    return int(item.estimated_size()) if _is_frame(item) else sys.getsizeof(item, 0)


def _parts(item: Any) -> list[Any]:
    if isinstance(item, np.ndarray):
        return [item.base, *(item.flat if item.dtype == object else ())]
    if isinstance(item, types.FunctionType):
        return [item.__closure__, item.__defaults__, item.__kwdefaults__, item.__dict__]
    if isinstance(item, dict):
        # The collector passes over keys that are text.
        return [*gc.get_referents(item), *list(item)]
    return [] if _is_frame(item) else gc.get_referents(item)
