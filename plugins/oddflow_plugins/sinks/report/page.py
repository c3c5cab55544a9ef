"""Puts the report's data, its pictures, its scripts and its styles into one file."""

import base64
import functools
import io
import json
import re
from collections.abc import Mapping
from importlib import resources
from typing import Any

import numpy as np

_SCRIPTS = ("format", "charts", "timeline", "list", "series", "control", "detail", "panels", "main")
_PICTURE_SIZE = (400, 300)
_PARTS = {
    "styles": ("vendor/uPlot.min.css", "report.css"),
    "scripts": ("vendor/uPlot.iife.min.js", *(f"{name}.js" for name in _SCRIPTS)),
    "licence": ("vendor/LICENSE",),
}


def packed(values: np.ndarray, dtype: str = "<f4") -> dict[str, str]:
    """An array as the page unpacks it: a third the size of decimal text."""
    limit = np.finfo(dtype).max
    raw = np.clip(values, -limit, limit).astype(dtype).tobytes()
    return {"packed": dtype[1:], "bytes": base64.b64encode(raw).decode()}


def packed_coarsely(layers: np.ndarray) -> dict[str, Any]:
    """Layers by rows by series, as half floats that are shares of each series' largest value."""
    sizes = np.abs(np.where(np.isfinite(layers), layers, 0)).max(axis=(0, 1), initial=0)
    # Half floats keep three digits from 6e-5 to 65504, so the largest value goes near the top of that.
    units = np.where(sizes > 0, sizes.astype(float) / 2**15, 1)
    halves = (layers / units).transpose(2, 0, 1).astype("<f2")
    return {"units": packed(units, "<f8"), "halves": base64.b64encode(halves.tobytes()).decode()}


def as_json(data: Any) -> str:
    """Strict JSON, with null for a number that is not finite."""
    try:
        return json.dumps(data, separators=(",", ":"), allow_nan=False)
    except ValueError:
        return as_json(json.loads(json.dumps(data), parse_constant=lambda _: None))


def render(data: dict[str, Any] | None) -> str:
    """With no data, the page asks the server that it came from."""
    files = resources.files(__package__) / "web"
    parts = {
        slot: "\n".join(files.joinpath(name).read_text("utf-8") for name in names)
        for slot, names in _PARTS.items()
    }
    # With no "<" left in it, no column's name can end the element that holds the data.
    parts["data"] = as_json(data).replace("<", "\\u003c")
    return re.sub(
        r"\{\{(\w+)\}\}", lambda slot: parts[slot[1]], files.joinpath("report.html").read_text("utf-8")
    )


def pictures_of(details: Mapping[str, Any]) -> dict[str, str]:
    """By path, as data: addresses. An extractor names them as `file` and `before` in its `pictures`."""
    lists = (value for key, value in details.items() if key.endswith(".pictures") and isinstance(value, list))
    entries = [entry for some in lists for entry in some if isinstance(entry, dict)]
    paths = (entry.get(key) for entry in entries for key in ("file", "before"))
    return {path: picture for path in paths if isinstance(path, str) and (picture := _thumbnail(path))}


@functools.lru_cache(maxsize=256)
def _thumbnail(path: str) -> str | None:
    try:
        from PIL import Image

        with Image.open(path) as image:
            image.thumbnail(_PICTURE_SIZE)
            image.convert("RGB").save(jpeg := io.BytesIO(), "JPEG", quality=70)
    except Exception:  # It may be gone by now, and each of Pillow's decoders has exceptions of its own.
        return None
    return f"data:image/jpeg;base64,{base64.b64encode(jpeg.getvalue()).decode()}"
