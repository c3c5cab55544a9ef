"""The items of a JSON text that may be too large to load: an array, an answer that wraps one, or a series.

The standard library parses each item. ijson is not used, as it refuses the NaN that exporters write, gives no
line numbers, and is mostly slower once an answer's other members are needed too (docs/results.md).
"""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Collection, Iterator
from typing import Any

import oddflow
from oddflow_plugins.formats.text import characters

LONGEST_ITEM = 64 * 2**20

_DECODER = json.JSONDecoder()
_FILLED = re.compile(r"[^ \t\r\n\ufeff]")
_PIECE_BYTES = 2**20


class JsonItems:
    """Gives each item with the number of its first line.

    An object's member that is named in `wrappers` is entered, and the other members go to `about`.

    >>> import io
    >>> saved = oddflow.Input("a.json", stream=io.BytesIO(b'{"v": 2, "rows": [{"a": 1},\\n{"a": 2}]}'))
    >>> list(items := JsonItems(saved, {"rows"}, print)), items.about
    ([(1, {'a': 1}), (2, {'a': 2})], {'v': 2})
    """

    def __init__(
        self,
        input: oddflow.Input,
        wrappers: Collection[str],
        notice: Callable[[str], None],
        encoding: str | None = None,
    ) -> None:
        self._name, self._wrappers = input.name, wrappers
        self._pieces = characters(input, notice, encoding, _PIECE_BYTES)
        self._live = input.live
        self._text, self._at, self._line = "", 0, 1
        self.about: dict[str, Any] = {}

    def __iter__(self) -> Iterator[tuple[int, Any]]:
        while self._peek():
            yield from self._items(0)

    def _items(self, depth: int) -> Iterator[tuple[int, Any]]:
        line, entered = self._line, False
        members: dict[str, Any] = {}
        if self._take("[{") == "[":
            for _ in self._until("]"):
                yield self._line, self._value()
            return
        for _ in self._until("}"):
            name = str(self._value())
            self._take(":")
            if name in self._wrappers and self._peek() in ("[", "{") and depth < 4:
                entered = True
                self.about |= members
                yield from self._items(depth + 1)
            else:
                members[name] = self._value()
        if entered:
            self.about |= members
        else:
            yield line, members

    def _until(self, closing: str) -> Iterator[None]:
        while self._peek() != closing:
            yield
            if self._peek() != closing:
                self._take(",")
        self._take(closing)

    def _peek(self) -> str:
        """The next character that is no space; empty at the end."""
        while not (found := _FILLED.search(self._text, self._at)):
            self._advance(len(self._text))
            if not self._read_more():
                return ""
        self._advance(found.start())
        return found[0]

    def _take(self, expected: str) -> str:
        if not (found := self._peek()) or found not in expected:
            raise self._error(f"{' or '.join(map(repr, expected))} is expected")
        self._at += 1
        return found

    def _value(self) -> Any:
        self._peek()
        while True:
            try:
                value, end = _DECODER.raw_decode(self._text, self._at)
            except json.JSONDecodeError as error:
                # More text can mend only a fault in the last line.
                if self._text.find("\n", error.pos) >= 0 or not self._read_more():
                    self._advance(error.pos)
                    raise self._error(error.msg.lower()) from error
            except (RecursionError, ValueError) as error:
                raise self._error("it is nested too deeply, or a number is too long") from error
            else:
                size = end - self._at
                cut = isinstance(value, int | float) and len(self._text) - end < 3
                if not (cut and self._read_more()):
                    self._advance(self._at + size)
                    return value

    def _read_more(self) -> bool:
        parts = [self._text[self._at :]]
        if len(parts[0]) > LONGEST_ITEM:
            raise oddflow.InputError(
                f"{self._name}: line {self._line}: one JSON item is longer than {LONGEST_ITEM // 2**20} MiB, "
                "which is the limit. Export less at a time."
            )
        # An item is parsed afresh each time, so the text is doubled.
        for piece in self._pieces:
            parts.append(piece)
            if self._live or sum(map(len, parts)) > 2 * len(parts[0]):
                break
        self._text, self._at = "".join(parts), 0
        return len(parts) > 1

    def _advance(self, to: int) -> None:
        self._line += self._text.count("\n", self._at, to)
        self._at = to

    def _error(self, reason: str) -> oddflow.InputError:
        return oddflow.InputError(
            f"{self._name}: line {self._line}: the JSON is damaged or cut short ({reason}). Save it again."
        )
