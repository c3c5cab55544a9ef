"""Lets `help()` show the docstrings of attributes, which Python itself throws away."""

from __future__ import annotations

import ast
import inspect
import itertools
import textwrap
from collections.abc import Iterable, Iterator
from typing import Any


def show_attribute_docs(exported: Iterable[Any]) -> None:
    for cls in exported:
        if isinstance(cls, type) and not issubclass(cls, Exception):
            cls.__doc__ = _WholeDoc(cls.__doc__ or "")  # type: ignore[assignment]


class _WholeDoc:
    """A class's docstring with its attributes after it. The source is read only when somebody asks."""

    def __init__(self, text: str) -> None:
        self._text = text

    def __get__(self, instance: Any, owner: type) -> str:
        entries = dict(pair for cls in reversed(owner.__mro__[:-1]) for pair in _attributes(cls))
        listed = "\n".join(("", "Attributes", "----------", *entries.values())) if entries else ""
        return f"{inspect.cleandoc(self._text)}\n{listed}".strip()


def _attributes(cls: type) -> Iterator[tuple[str, str]]:
    """Each public attribute that the class declares: its name, and its declaration with its docstring."""
    try:
        (definition,) = ast.parse(textwrap.dedent(inspect.getsource(cls))).body
    except (OSError, TypeError):
        return
    assert isinstance(definition, ast.ClassDef)
    for statement, following in itertools.pairwise([*definition.body, None]):
        if isinstance(statement, ast.AnnAssign) and not (name := ast.unparse(statement.target)).startswith(
            "_"
        ):
            lines = [ast.unparse(statement)]
            if isinstance(following, ast.Expr) and isinstance(following.value, ast.Constant):
                lines.append(textwrap.indent(inspect.cleandoc(str(following.value.value)), "    "))
            yield name, "\n".join(lines)
