"""Puts a stage's name, and the rows that it was given, on an exception from its code."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from oddflow._core.contract.component import Component
from oddflow._core.contract.data import NO_ROWS, Integers
from oddflow._core.contract.messages import (
    InputError,
    ManifestError,
    OddflowError,
    StageError,
    hide_secrets_in,
)
from oddflow._core.parameters import fields_of


def blame(key: str, error: Exception, rows: Integers = NO_ROWS) -> OddflowError:
    """`key` is the stage's place in the manifest."""
    hide_secrets_in(error)
    if isinstance(error, MemoryError) and (size := _oversized(error)):
        return ManifestError(f"{key}.{size} needs more memory than there is. Lower it.")
    if (position := error.__dict__.get("row_in_chunk")) is not None:
        rows = rows[position : position + 1]
    place = ""
    if len(rows):
        place = f" at row {rows[0]}" if len(rows) == 1 else f" in rows {rows[0]} to {rows[-1]}"
    if isinstance(error, ManifestError):
        return ManifestError(f"{key}.{error}")
    if isinstance(error, InputError):
        return InputError(f"{key}{place}: {error}")
    if isinstance(error, OddflowError):
        return StageError(f"{key} failed{place}: {error}")
    return StageError(f"{key} failed{place}: {type(error).__name__}: {error}")


@contextmanager
def blaming(key: str, rows: Integers = NO_ROWS) -> Iterator[None]:
    """For calls made once or seldom: a `try` of its own costs a hot path less."""
    try:
        yield
    except Exception as error:
        raise blame(key, error, rows) from error


def _oversized(error: MemoryError) -> str | None:
    """The parameter to blame for a want of memory: of the innermost plugin that was running and has whole
    numbers above their defaults, the largest, as `NAME: VALUE`."""
    for frame, _ in reversed(list(traceback.walk_tb(error.__traceback__))):
        if isinstance(plugin := frame.f_locals.get("self"), Component):
            sizes = [
                (value, field.alias)
                for field in fields_of(type(plugin))
                if type(value := getattr(plugin, field.name)) is int
                and not (isinstance(field.default, int) and value <= field.default)
            ]
            if sizes:
                return "{1}: {0}".format(*max(sizes))
    return None
