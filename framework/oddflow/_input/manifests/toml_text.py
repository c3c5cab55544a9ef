"""TOML, read within limits: the standard parser's memory grows with the square of a key's parts."""

from __future__ import annotations

import itertools
import math
import re
import tomllib
from pathlib import Path
from typing import Any

from oddflow._core.contract.errors import ManifestError

DEEPEST = 32
_MOST_BYTES = 8 * 2**20

# Text that is never closed runs to the end, so that nothing is scanned twice.
_TEXT_OR_COMMENT = re.compile(
    r'''"""(?:[^"\\]++|\\.|"(?!""))*+"{0,5}|"(?:[^"\\\n]++|\\.)*+"?|'''
    r"""'''(?:[^']++|'(?!''))*+'{0,5}|'[^'\n]*+'?|#[^\n]*+""",
    re.DOTALL,
)
_LONG_KEY = re.compile(rf"(?:\.[^.=,\n]*+){{{DEEPEST}}}")


def parse_toml(text: str) -> dict[str, Any]:
    """Raises `TOMLDecodeError` if it is not TOML, and `ManifestError` if it is beyond the limits."""
    bare = _TEXT_OR_COMMENT.sub("", text)
    if _LONG_KEY.search(bare):
        raise ManifestError(f"a dotted key has more than {DEEPEST} parts.")
    depths = itertools.accumulate(1 if bracket in "[{" else -1 for bracket in re.findall(r"[\[\]{}]", bare))
    if max(depths, default=0) > DEEPEST:
        raise ManifestError(f"lists or tables are nested more than {DEEPEST} deep.")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        raise
    except ValueError as error:
        raise ManifestError("a number has too many digits.") from error


def read_toml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            raw = file.read(_MOST_BYTES + 1)
        if len(raw) > _MOST_BYTES:
            raise ManifestError(f"it is larger than {_MOST_BYTES >> 20} MB. Is this the data?")
        return parse_toml(raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except ManifestError as error:
        raise ManifestError(f"{path}: {error}") from error
    except OSError as error:
        raise ManifestError(f"{path}: cannot be read ({error.strerror}).") from error
    except UnicodeDecodeError as error:
        raise ManifestError(f"{path}: this is not UTF-8 text. Save it as UTF-8.") from error
    except tomllib.TOMLDecodeError as error:
        raise ManifestError(f"{path}: this is not valid TOML: {error}.") from error


def fits_toml(value: Any) -> bool:
    if isinstance(value, dict):
        return all(isinstance(key, str) and fits_toml(item) for key, item in value.items())
    if isinstance(value, list):
        return all(map(fits_toml, value))
    return math.isfinite(value) if isinstance(value, float) else isinstance(value, int | str)
