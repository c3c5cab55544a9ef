"""Fitted scikit-learn models as bytes, in the format of skops, which unlike a pickle holds no code."""

from __future__ import annotations

import importlib
import re
import sys
from typing import Any

from oddflow._core.contract.errors import InputError, StageError

# The parts of scikit-learn's models that skops does not load unasked, such as trees and kernels.
_PARTS = re.compile(
    r"sklearn\.(_loss|ensemble|gaussian_process|metrics|neighbors|neural_network|tree)(\.(?!test)\w+)+"
)


def is_estimator(value: Any) -> bool:
    return "sklearn.base" in sys.modules and isinstance(value, sys.modules["sklearn.base"].BaseEstimator)


def dump_estimator(model: Any, path: str) -> bytes:
    """`path` names the attribute that holds it."""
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


def load_estimator(data: bytes) -> Any:
    import skops.io

    names = skops.io.get_untrusted_types(data=data)
    if foreign := [name for name in names if not _is_part(name)]:
        raise InputError(f"The saved state names {', '.join(foreign)}, which oddflow does not load.")
    return skops.io.loads(data, trusted=names)


def _is_part(name: str) -> bool:
    module, _, last = name.rpartition(".")
    if not _PARTS.fullmatch(module):
        return False
    try:
        found = getattr(importlib.import_module(module), last)
    except (ImportError, AttributeError):
        return False
    return isinstance(found, type) and found.__module__ == module
