"""The values of secret parameters, remembered so that they can be kept out of what is shown or saved."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any
from urllib.parse import quote, quote_plus

import attrs

# Anything shorter is found in ordinary words and numbers.
_SHORTEST = 4

_known: set[str] = set()


def is_secret(field: attrs.Attribute[Any]) -> bool:
    return bool(field.metadata.get("secret"))


def secrets_of(owner: Any) -> dict[str, str]:
    """The secret parameters that a plugin has been given, by name."""
    fields = filter(is_secret, getattr(owner, "__attrs_attrs__", ()))
    values = {field.name: getattr(owner, field.name) for field in fields}
    return {name: text for name, text in values.items() if isinstance(text, str) and len(text) >= _SHORTEST}


def remember(secrets: Iterable[str]) -> None:
    """Each is also known as it would be written in a URL or by `repr`."""
    for secret in secrets:
        _known.update((secret, quote(secret, safe=""), quote_plus(secret), repr(secret)[1:-1]))


def hide_secrets(text: str) -> str:
    for secret in sorted(_known, key=len, reverse=True):
        text = text.replace(secret, "***")
    return text


def hide_secrets_in(error: BaseException | None) -> None:
    """Change the messages of an exception and of its causes, which a traceback would show."""
    seen = set()
    while _known and error is not None and id(error) not in seen:
        seen.add(id(error))
        error.args = tuple(
            hide_secrets(argument) if isinstance(argument, str) else argument for argument in error.args
        )
        error = error.__cause__ or error.__context__
