"""What a user is told: errors, notices and counts, with the values of secret parameters kept out.

An error's message names the place, the cause and the remedy.
"""

from __future__ import annotations

import difflib
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any
from urllib.parse import quote, quote_plus

import attrs

# A service runs for months, so the list of notices needs an end.
_MOST_NOTICES = 200

# Anything shorter is found in ordinary words and numbers.
_SHORTEST_SECRET = 4

_secrets: set[str] = set()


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


class Journal:
    """The notices and counts of one run. `listener` hears each new notice as it is made."""

    def __init__(self, listener: Callable[[str], None] | None = None) -> None:
        self.notices: list[str] = []
        self.counts: Counter[tuple[str, str]] = Counter()
        self.tables: dict[str, Sequence[Mapping[str, Any]]] = {}
        self.publishers: dict[str, str] = {}
        """The stage behind each of the tables."""
        self._listener = listener

    def notice(self, text: str) -> None:
        if text in self.notices:
            return
        self.notices.append(text)
        del self.notices[:-_MOST_NOTICES]
        if self._listener is not None:
            self._listener(text)

    def take_over(self, notices: Iterable[str], counts: Mapping[tuple[str, str], int]) -> None:
        """Add what was said and counted in another process."""
        for text in notices:
            self.notice(text)
        self.counts.update(counts)

    def count(self, stage: str, name: str, amount: int = 1) -> None:
        self.counts[stage, name] += int(amount)


def is_secret(field: attrs.Attribute[Any]) -> bool:
    return bool(field.metadata.get("secret"))


def secrets_of(owner: Any) -> dict[str, str]:
    """The secret parameters that a plugin has been given, by name."""
    fields = filter(is_secret, getattr(owner, "__attrs_attrs__", ()))
    values = {field.name: getattr(owner, field.name) for field in fields}
    return {
        name: text for name, text in values.items() if isinstance(text, str) and len(text) >= _SHORTEST_SECRET
    }


def remember(secrets: Iterable[str]) -> None:
    """To hide them later. Each is also known as it would be written in a URL or by `repr`."""
    for secret in secrets:
        _secrets.update((secret, quote(secret, safe=""), quote_plus(secret), repr(secret)[1:-1]))


def hide_secrets(text: str) -> str:
    for secret in sorted(_secrets, key=len, reverse=True):
        text = text.replace(secret, "***")
    return text


def hide_secrets_in(error: BaseException | None) -> None:
    """Change the messages of an exception and of its causes, which a traceback would show."""
    seen = set()
    while _secrets and error is not None and id(error) not in seen:
        seen.add(id(error))
        error.args = tuple(
            hide_secrets(argument) if isinstance(argument, str) else argument for argument in error.args
        )
        error = error.__cause__ or error.__context__
