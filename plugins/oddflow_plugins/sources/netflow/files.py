"""Stored exports: messages end to end as in an IPFIX file (RFC 5655), in hexadecimal, or in a capture."""

from __future__ import annotations

import contextlib
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator

import oddflow
from oddflow_plugins.formats.text import blocks as text_blocks
from oddflow_plugins.formats.text import head_text
from oddflow_plugins.sources.netflow.messages import (
    LONGEST_MESSAGE,
    V5,
    V9,
    Incomplete,
    Malformed,
    Message,
    parse,
    parse_datagram,
)
from oddflow_plugins.sources.pcap.containers import Capture, is_capture

Arrival = tuple[Message, str, int, float | None]
"""A message, its sender's address and port, and when it came in seconds. A file may know only the first."""

_BLOCK_BYTES = 4 * 2**20
_HEXADECIMAL = re.compile(r"\s*000[059aA][0-9a-fA-F]{28}")
_MOST_SENDERS = 2**16


def sample(input: oddflow.Input) -> tuple[list[Message], float]:
    """The first messages, and how sure it is that the input is an export."""
    if is_capture(input.head):
        counts: Counter[str] = Counter()
        try:
            messages = [each[0] for each in _captured(input.name, [input.head], counts) if each]
        except oddflow.InputError:
            return [], 0.0
        return messages, float(len(messages) > counts["other_packets"] + counts["datagrams_cut_short"])
    messages = []
    with contextlib.suppress(Malformed, oddflow.InputError):
        text = _hexadecimal_head(input)
        for message in _lines([text.encode()], Counter()) if text else _end_to_end(input.name, [input.head]):
            messages += [message] if message else []
    if messages:
        return messages, 0.9 if messages[0].sets or messages[0].version != V5 else 0.2
    try:
        parse(input.head)
    except Malformed as error:
        return [], 0.2 * (isinstance(error, Incomplete) and len(input.head) >= 16)
    return [], 0.2


def stored(input: oddflow.Input, counts: Counter[str]) -> Iterator[Arrival | None]:
    """Each message, and None before more is read. Raises `Malformed` if only the end is unreadable."""
    if _hexadecimal_head(input):
        yield from _unaddressed(_lines((block.data for block in text_blocks(input, lambda _: None)), counts))
        return
    with input.open() as stream:
        read = stream.read1 if input.live else stream.read
        blocks = iter(lambda: read(_BLOCK_BYTES), b"")
        if is_capture(input.head):
            yield from _captured(input.name, blocks, counts)
        else:
            yield from _unaddressed(_end_to_end(input.name, blocks))


def _hexadecimal_head(input: oddflow.Input) -> str:
    text = head_text(input) or ""
    return text if _HEXADECIMAL.match(text) else ""


def _unaddressed(messages: Iterable[Message | None]) -> Iterator[Arrival | None]:
    return (None if message is None else (message, "", 0, None) for message in messages)


def _end_to_end(name: str, blocks: Iterable[bytes]) -> Iterator[Message | None]:
    buffer, offset, damaged = b"", 0, False
    for block in itertools.chain(blocks, [b""]):
        buffer += block
        at = 0
        while at < len(buffer) and not damaged:
            try:
                message, end = parse(buffer, at)
            except Malformed as error:
                damaged = not isinstance(error, Incomplete)
                break
            if block and message.version == V9 and end == len(buffer):
                break  # More of its sets may follow.
            yield message
            at = end
        buffer, offset = buffer[at:], offset + at
        yield None
        # Nothing marks the start of a message, so all that follows the damage would be lost.
        if len(buffer) > LONGEST_MESSAGE:
            raise oddflow.InputError(
                f"{name}: there is no NetFlow, IPFIX or sFlow message at byte {offset:,}. "
                "Copy the file again, or cut it there."
            )
    if buffer:
        raise Malformed(f"the message at byte {offset:,} is damaged or cut short")


def _lines(blocks: Iterable[bytes], counts: Counter[str]) -> Iterator[Message | None]:
    for block in blocks:
        for line in filter(bytes.strip, block.splitlines()):
            try:
                yield from parse_datagram(bytes.fromhex(line.decode()))
            except (Malformed, ValueError):
                counts["malformed_datagrams"] += 1
        yield None


def _captured(name: str, blocks: Iterable[bytes], counts: Counter[str]) -> Iterator[Arrival | None]:
    from oddflow_plugins.sources.pcap.datagrams import Datagrams

    capture, datagrams = Capture(name), Datagrams(counts)
    senders: set[tuple[str, int]] = set()
    for block in blocks:
        for data, index in capture.feed(block):
            for content, address, port, time in datagrams.among(data, index):
                try:
                    messages = parse_datagram(content)
                except Malformed:
                    counts["malformed_datagrams" if (address, port) in senders else "other_packets"] += 1
                    continue
                if len(senders) < _MOST_SENDERS:
                    senders.add((address, port))
                yield from ((message, address, port, time) for message in messages)
        yield None
    datagrams.finish()
    counts["truncated_captures"] += capture.ends_early()
