"""What every export is read as, and what their readers have in common."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sized
from xml.etree import ElementTree

from oddflow_plugins.formats.json_items import JsonItems
from oddflow_plugins.formats.text import blocks
from oddflow_plugins.sources.table.context import Context, as_typed

Sample = tuple[int, str, str, str]
"""Its line, time, series and value. The time and the value are as they are written."""
Samples = Iterator[list[Sample]]
"""On a live input, each list is what has arrived."""

TITLES = r"(?:.*\n){0,10}?"
"""What may stand above a header."""

_FILLED = re.compile(r'(?!```)[\s,;"]*+.')


def by_line(context: Context, samples_of: Callable[[int, str], Iterable[Sample]]) -> Samples:
    """`samples_of` gets each line that is not blank, with its number."""
    for block in blocks(context.input, context.options.notice, encoding=context.options.encoding, size=2**20):
        if block.unended:
            context.unended()
        lines = enumerate(block.data.decode().split("\n"), block.first_line)
        yield [sample for number, line in lines if _FILLED.match(line) for sample in samples_of(number, line)]


def json_items(context: Context, *wrappers: str) -> JsonItems:
    return JsonItems(context.input, wrappers, context.options.notice, context.options.encoding)


def has_width(context: Context, number: int, cells: Sized, width: int) -> bool:
    """If it has not, that is reported."""
    if len(cells) != width:
        context.bad_line(f"{context.place(number)}: it has {len(cells)} fields, not {width}. Correct it.")
    return len(cells) == width


def series_name(context: Context, tags: Mapping[str, str], *measure: str) -> str:
    """The tags' values, that of `nodes.key` first, and then what is measured."""
    key = context.request.key
    if key is not None and key not in tags:
        raise context.error(
            f"a series has no {key!r} for `nodes.key`. It has {', '.join(tags) or 'no tags'}."
        )
    values = [as_typed(tags[name]) for name in sorted(tags, key=lambda name: name != key)]
    return "/".join(filter(None, (*values, *map(as_typed, measure))))


def elements(context: Context, tags: Collection[str]) -> Iterator[ElementTree.Element]:
    """An export is known by its root coming first, so it has no DOCTYPE that could define entities."""
    with context.input.open() as file:
        try:
            for _, element in ElementTree.iterparse(file):
                if element.tag in tags:
                    yield element
                    element.clear()
        except ElementTree.ParseError as error:
            raise context.error(f"the XML is damaged or cut short ({error}). Save it again.") from error
