"""State as JSON values and arrays, found by looking at an object's attributes."""

from __future__ import annotations

import functools
import importlib
import io
import math
import re
import sys
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Mapping, Sequence
from datetime import date, datetime, time, timedelta
from typing import Any, ClassVar
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from oddflow._core.contract.data import Chunk
from oddflow._core.contract.messages import InputError, StageError, secrets_of

Arrays = list[NDArray[Any]]

_LEAST_PACKED = 64
_SEQUENCES: dict[str, Any] = {"tuple": tuple, "set": set}
_TIMES: dict[str, Any] = {"datetime": datetime, "date": date, "time": time}

# The parts of scikit-learn's models that skops does not load unasked, such as trees and kernels.
_ESTIMATOR_PARTS = re.compile(
    r"sklearn\.(_loss|ensemble|gaussian_process|metrics|neighbors|neural_network|tree)(\.(?!test)\w+)+"
)


class Stateful:
    """An object whose attributes are saved and put back with no code of its own.

    They may be numbers, text, bytes, dates, times, durations, arrays, a `Chunk`, a Polars frame, a NumPy
    random generator, a scikit-learn model, and lists, tuples, sets, deques and dicts of these. Another
    `Stateful` is restored in place, so it must exist again once `start` has run.
    """

    state_version: ClassVar[int] = 1
    """Raise it when the attributes change, and define `migrate`."""
    transient: ClassVar[tuple[str, ...]] = ()
    """Attributes that are not saved, because `start` or `set_state` makes them again."""

    def get_state(self) -> dict[str, Any]:
        unsaved = self._unsaved()
        return {name: value for name, value in vars(self).items() if name not in unsaved}

    def set_state(self, state: dict[str, Any]) -> None:
        vars(self).update(state)

    def migrate(self, state: dict[str, Any], version: int) -> dict[str, Any]:
        """Turn the state saved by an earlier `state_version` into today's."""
        raise InputError(
            f"{type(self).__name__} has state version {self.state_version} and cannot read version "
            f"{version}. Install the plugin that saved it, or start with a new state folder."
        )

    def _unsaved(self) -> Sequence[str]:
        return self.transient


def snapshot(owner: Stateful, *, copy: bool = True) -> tuple[Any, Arrays]:
    """The owner's state: a JSON value, and the arrays that it refers to by position.

    Without `copy` these are the owner's own, and hold only until it next changes.
    """
    arrays: Arrays = []
    tree = _encode(owner, arrays, type(owner).__name__, {})
    return tree, list(map(np.array, arrays)) if copy else arrays


def restore(owner: Stateful, tree: Any, arrays: Sequence[NDArray[Any]]) -> None:
    """Put a snapshot back into an owner that has been started."""
    _decode(tree, arrays, {}, owner)


def _encode(value: Any, arrays: Arrays, path: str, secrets: dict[str, str]) -> Any:
    """Where text holds one of the `secrets` of the plugin that it belongs to, only the name is saved."""

    def stored(tag: str, array: NDArray[Any]) -> dict[str, int]:
        arrays.append(array)
        return {tag: len(arrays) - 1}

    def each(items: Any) -> list[Any]:
        return [_encode(item, arrays, path, secrets) for item in items]

    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        return stored("array" if isinstance(value, np.ndarray) else "scalar", np.asarray(value))
    if isinstance(value, float):
        return value if math.isfinite(value) else {"float": repr(value)}
    if secrets and isinstance(value, str | bytes) and (parts := _without_secrets(value, secrets)):
        return {"masked": parts, "binary": isinstance(value, bytes)}
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, bytes):
        return stored("bytes", np.frombuffer(value, np.uint8))
    if isinstance(value, Stateful):
        secrets = secrets | secrets_of(value)
        state = {
            key: _encode(item, arrays, f"{path}.{key}", secrets) for key, item in value.get_state().items()
        }
        return {"state": state, "version": value.state_version}
    if type(value) in (tuple, list) and not secrets and (names := _packed_names(value)) is not None:
        return stored("names", names) | {"as_tuple": type(value) is tuple}
    if isinstance(value, list):
        return each(value)
    if type(value) in (tuple, set):
        return {type(value).__name__: each(value)}
    if isinstance(value, deque):
        return {"deque": each(value), "maxlen": value.maxlen}
    if isinstance(value, Mapping):
        return {"counter" if isinstance(value, Counter) else "dict": [each(pair) for pair in value.items()]}
    if isinstance(value, Chunk):
        return {"chunk": each((value.values, value.columns, value.times, value.channels, value.rows))}
    if type(value) in _TIMES.values():
        zone = getattr(getattr(value, "tzinfo", None), "key", None)
        return {"iso": value.isoformat(), "type": type(value).__name__, "zone": zone}
    if type(value) is timedelta:
        return {"duration": [value.days, value.seconds, value.microseconds]}
    if _is_estimator(value):
        return stored("estimator", np.frombuffer(_dump_estimator(value, path), np.uint8))
    if isinstance(value, np.random.Generator) and isinstance(value.bit_generator, np.random.PCG64):
        return {"generator": value.bit_generator.state}
    if "polars" in sys.modules and isinstance(value, sys.modules["polars"].DataFrame):
        return stored("frame", np.frombuffer(value.write_ipc(None).getvalue(), np.uint8))
    raise StageError(
        f"{path} holds a {type(value).__name__}, which cannot be saved. Keep state in numbers, arrays, "
        "lists and dicts, or name the attribute in `transient` and make it again in `set_state`."
    )


def _without_secrets(value: str | bytes, secrets: dict[str, str]) -> list[str] | None:
    """Text and the names of secrets in turn. None if it holds none."""
    names = {text: name for name, text in secrets.items()}
    text = value if isinstance(value, str) else value.decode(errors="surrogateescape")
    parts = re.split(f"({'|'.join(map(re.escape, sorted(names, key=len, reverse=True)))})", text)
    parts[1::2] = [names[secret] for secret in parts[1::2]]
    return parts if len(parts) > 1 else None


def _packed_names(items: Sequence[Any]) -> NDArray[np.uint8] | None:
    """A long run of texts as one array. A table's columns are named by every stage, and may be very many."""
    if len(items) < _LEAST_PACKED or type(items[0]) is not str:
        return None
    try:
        return _packed(tuple(items))
    except TypeError:  # A later item is no text.
        return None


@functools.lru_cache(2)
def _packed(names: tuple[str, ...]) -> NDArray[np.uint8] | None:
    """Stages that are saved one after another mostly name the same columns."""
    if set(map(type, names)) != {str} or (text := "\0".join(names)).count("\0") >= len(names):
        return None
    return np.frombuffer(text.encode("utf-8", "surrogatepass"), np.uint8)


def _decode(tree: Any, arrays: Sequence[NDArray[Any]], secrets: dict[str, str], current: Any = None) -> Any:
    """`current` is what stands in this place now: it is searched for objects to restore in place."""

    def each(items: list[Any]) -> list[Any]:
        standing = list(current) if isinstance(current, list | tuple) else []
        standing += [None] * (len(items) - len(standing))
        return [_decode(item, arrays, secrets, old) for item, old in zip(items, standing, strict=False)]

    if isinstance(tree, list):
        return each(tree)
    if not isinstance(tree, dict):
        return tree
    match tree:
        case {"state": state, "version": version}:
            return _restore_in_place(current, state, version, arrays, secrets)
        case {"array": at}:
            return np.array(arrays[at])
        case {"names": at, "as_tuple": as_tuple}:
            names = map(sys.intern, arrays[at].tobytes().decode("utf-8", "surrogatepass").split("\0"))
            return tuple(names) if as_tuple else list(names)
        case {"scalar": at}:
            return arrays[at][()]
        case {"float": text}:
            return float(text)
        case {"bytes": at}:
            return arrays[at].tobytes()
        case {"deque": items, "maxlen": maxlen}:
            return deque(each(items), maxlen)
        case {"dict": pairs} | {"counter": pairs}:
            standing = current if isinstance(current, dict) else {}
            keyed = ((_decode(key, arrays, secrets), item) for key, item in pairs)
            mapping = {key: _decode(item, arrays, secrets, standing.get(key)) for key, item in keyed}
            if "counter" in tree:
                return Counter(mapping)
            if isinstance(current, defaultdict):
                return defaultdict(current.default_factory, mapping)
            return OrderedDict(mapping) if isinstance(current, OrderedDict) else mapping
        case {"chunk": parts}:
            return Chunk(*each(parts))
        case {"generator": state}:
            generator = np.random.default_rng(0)
            generator.bit_generator.state = state
            return generator
        case {"masked": parts, "binary": binary}:
            text = "".join(secrets.get(part, "") if at % 2 else part for at, part in enumerate(parts))
            return text.encode(errors="surrogateescape") if binary else text
        case {"iso": text, "type": name, "zone": zone}:
            moment = _TIMES[name].fromisoformat(text)
            if zone is None:
                return moment
            return (
                moment.astimezone(ZoneInfo(zone)) if moment.tzinfo else moment.replace(tzinfo=ZoneInfo(zone))
            )
        case {"duration": parts}:
            return timedelta(*parts)
        case {"estimator": at}:
            return _load_estimator(arrays[at].tobytes())
        case {"frame": at}:
            import polars as pl

            return pl.read_ipc(io.BytesIO(arrays[at].tobytes()))
    ((tag, items),) = tree.items()
    return _SEQUENCES[tag](each(items))


def _restore_in_place(
    owner: Any, saved: dict[str, Any], version: int, arrays: Sequence[Any], secrets: dict[str, str]
) -> Stateful:
    if not isinstance(owner, Stateful):
        raise StageError(
            f"The saved state holds an object (with {', '.join(saved)}) that `start` did not create. "
            "Create every Stateful attribute in `start`."
        )
    secrets = secrets | secrets_of(owner)
    state = {name: _decode(item, arrays, secrets, getattr(owner, name, None)) for name, item in saved.items()}
    owner.set_state(state if version == owner.state_version else owner.migrate(state, version))
    return owner


def _is_estimator(value: Any) -> bool:
    return "sklearn.base" in sys.modules and isinstance(value, sys.modules["sklearn.base"].BaseEstimator)


def _dump_estimator(model: Any, path: str) -> bytes:
    """In the format of skops, which unlike a pickle holds no code. `path` names the attribute."""
    import skops.io

    try:
        data: bytes = skops.io.dumps(model)
        foreign = [name for name in skops.io.get_untrusted_types(data=data) if not _is_part(name)]
    except Exception as error:
        raise StageError(f"{path} holds a {type(model).__name__} that cannot be saved: {error}") from error
    if foreign:
        raise StageError(
            f"{path} holds {', '.join(foreign)}, which cannot be saved because it is not one of "
            "scikit-learn's own classes. Name the attribute in `transient` and fit it again in `set_state`."
        )
    return data


def _load_estimator(data: bytes) -> Any:
    import skops.io

    names = skops.io.get_untrusted_types(data=data)
    if foreign := [name for name in names if not _is_part(name)]:
        raise InputError(f"The saved state names {', '.join(foreign)}, which oddflow does not load.")
    return skops.io.loads(data, trusted=names)


def _is_part(name: str) -> bool:
    module, _, last = name.rpartition(".")
    if not _ESTIMATOR_PARTS.fullmatch(module):
        return False
    try:
        found = getattr(importlib.import_module(module), last)
    except (ImportError, AttributeError):
        return False
    return isinstance(found, type) and found.__module__ == module
