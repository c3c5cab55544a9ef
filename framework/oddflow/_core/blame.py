"""Puts a stage's name, and the rows that it was given, on an exception from its code."""

from collections.abc import Iterator
from contextlib import contextmanager

from oddflow._core.contract.data import NO_ROWS, Integers
from oddflow._core.contract.errors import InputError, ManifestError, OddflowError, StageError
from oddflow._core.contract.secrets import hide_secrets_in
from oddflow._core.parameters import oversized


def blame(key: str, error: Exception, rows: Integers = NO_ROWS) -> OddflowError:
    """`key` is the stage's place in the manifest."""
    hide_secrets_in(error)
    if isinstance(error, MemoryError) and (size := oversized(error)):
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
