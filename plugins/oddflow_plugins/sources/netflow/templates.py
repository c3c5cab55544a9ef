"""Template sets, as lists of fields."""

import struct
from collections.abc import Iterator

from oddflow_plugins.sources.netflow.messages import FIRST_DATA_SET, IPFIX, V9, Malformed

VARIABLE = 65535
"""The width of a field whose records each state their own."""
REVERSE = 1 << 16
"""Added to the element of a biflow's reverse direction (RFC 5103)."""
INTERFACE_SCOPE, TEMPLATE_SCOPE = 1 << 17, 1 << 18
"""Elements that stand for the scopes of options."""
LINK_TYPE = 1 << 19
"""An element for the link of a quoted packet, numbered as in captures."""

TEMPLATE_SETS = {(V9, 0): False, (V9, 1): True, (IPFIX, 2): False, (IPFIX, 3): True}
"""By version and set number: whether it holds options templates."""

_SCOPES = {
    (V9, 2): INTERFACE_SCOPE,
    (V9, 5): TEMPLATE_SCOPE,
    (IPFIX, 10): INTERFACE_SCOPE,
    (IPFIX, 145): TEMPLATE_SCOPE,
}
_REVERSE_ENTERPRISE = 29305
_MOST_FIELDS = 512
_PAIR = struct.Struct(">HH")


def _describe(fields: list[tuple[int, int]], options: bool) -> str:
    """A template as text, which is its form in saved state and the key of its layout: "flows 8:4 12:4"."""
    return " ".join(["options" if options else "flows", *(f"{element}:{width}" for element, width in fields)])


def fields_of(template: str) -> list[tuple[int, int]]:
    pairs = (field.partition(":") for field in template.split()[1:])
    return [(int(element), int(width)) for element, _, width in pairs]


V5_TEMPLATE = "flows 8:4 12:4 15:4 10:2 14:2 2:4 1:4 22:4 21:4 7:2 11:2 0:1 6:1 4:1 0:1 16:2 17:2 0:4"


def parse_templates(version: int, set_number: int, body: bytes) -> list[tuple[int, str | None]]:
    """Each template's number and description. None withdraws it, or all if the number is the set's own."""
    try:
        return list(_templates(version, set_number, body))
    except struct.error:
        raise Malformed from None


def _templates(version: int, set_number: int, body: bytes) -> Iterator[tuple[int, str | None]]:
    options = TEMPLATE_SETS[version, set_number]
    at, padding = 0, len(body.rstrip(b"\0"))
    while at < padding and at + 4 <= len(body):
        number, count = _PAIR.unpack_from(body, at)
        at += 4
        if version == IPFIX and count == 0 and (number >= FIRST_DATA_SET or number == set_number):
            yield number, None
            continue
        scopes = 0
        if options:
            (third,) = struct.unpack_from(">H", body, at)
            at += 2
            # Version 9 gives the bytes of the scopes and of the other fields; IPFIX, counts.
            scopes, count = (count // 4, count // 4 + third // 4) if version == V9 else (third, count)
        if number < FIRST_DATA_SET or not scopes <= count <= _MOST_FIELDS:
            raise Malformed
        fields = []
        for place in range(count):
            element, width = _PAIR.unpack_from(body, at)
            at += 4
            if version == IPFIX and element & 0x8000:
                (enterprise,) = struct.unpack_from(">I", body, at)
                at += 4
                element = REVERSE + (element & 0x7FFF) if enterprise == _REVERSE_ENTERPRISE else 0
            elif place < scopes:
                element = _SCOPES.get((version, element), element if version == IPFIX else 0)
            fields.append((element, width))
        if not any(width for _, width in fields):
            raise Malformed
        yield number, _describe(fields, options)
