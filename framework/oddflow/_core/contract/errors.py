"""The errors that a user sees. Each message names the place, the cause and the remedy."""

import difflib
from collections.abc import Iterable


class OddflowError(Exception):
    """A failure that needs no traceback to be understood. The command exits with 1."""


class InputError(OddflowError):
    """The data cannot be used as it is. The command exits with 2."""


class ManifestError(OddflowError):
    """The manifest, or an option that changes it, is wrong. The command exits with 2.

    From a plugin, begin the message with the parameter's name and a colon; the stage's key is put before it.
    """


class StageError(OddflowError):
    """A plugin raised an exception or broke its contract."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """The end of a message about an unknown `word`: the nearest choice, or else the first few."""
    known = sorted(choices)
    if close := difflib.get_close_matches(word, known, n=1):
        return f"did you mean {close[0]!r}?"
    if not known:
        return "there is nothing to choose from."
    return f"choose from {', '.join(known[:20])}{', ...' if len(known) > 20 else '.'}"
