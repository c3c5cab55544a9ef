"""The two file formats: their headers, and cutting a stream of bytes into whole packets.

It is imported to recognise an input, so it loads the kernels only when a capture is read.
"""

from __future__ import annotations

import struct
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

import oddflow

if TYPE_CHECKING:
    from oddflow_plugins.sources.pcap.framing import Bytes, Integers

_BATCH_PACKETS = 2**17
_MOST_INTERFACES = 2**16
_FILE_HEADER_BYTES = 24
_RESOLUTION_OPTION, _OFFSET_OPTION = 9, 14
PCAP_MAGICS = {
    magic.to_bytes(4, order): (order == "big", ticks, header)
    for magic, ticks, header in ((0xA1B2C3D4, 10**6, 16), (0xA1B23C4D, 10**9, 16), (0xA1B2CD34, 10**6, 24))
    for order in ("big", "little")
}
"""For each: whether numbers are big-endian, the ticks in a second, and the size of a packet's header."""

SECTION = b"\x0a\x0d\x0d\x0a"
SECTION_IS_BIG_ENDIAN = {b"\x1a\x2b\x3c\x4d": True, b"\x4d\x3c\x2b\x1a": False}


def is_pcapng(head: bytes) -> bool:
    return head[:4] == SECTION and head[8:12] in SECTION_IS_BIG_ENDIAN


def is_capture(head: bytes) -> bool:
    return head[:4] in PCAP_MAGICS or is_pcapng(head)


class Capture:
    """One capture, fed block by block."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._rest = b""
        self._rest_offset = 0
        self._begun = False
        self._pcap: tuple[bool, int, int, int] | None = None
        self._big = False
        self._interfaces = np.empty((_MOST_INTERFACES, 3), np.int64)
        self._interface_count = 0
        self._index = np.empty((_BATCH_PACKETS, 5), np.int64)

    def feed(self, block: bytes) -> Iterator[tuple[Bytes, Integers]]:
        """Yield a buffer and an index of the packets in it, valid until the next."""
        from oddflow_plugins.sources.pcap import framing

        buffer, at = self._rest + block, 0
        if not self._begun:
            if len(buffer) < _FILE_HEADER_BYTES:
                self._rest = buffer
                return
            at = self._begin(buffer)
        data = np.frombuffer(buffer, np.uint8)
        while True:
            if self._pcap is not None:
                rows, at, why = framing.index_pcap(data, at, *self._pcap, self._index)
            else:
                interfaces = self._interfaces[: self._interface_count]
                rows, at, why = framing.index_pcapng(data, at, self._big, interfaces, self._index)
            if rows:
                yield data, self._index[:rows]
            if why == framing.DAMAGED:
                raise self._damaged(at)
            if why == framing.NEEDS_DATA:
                break
            if why == framing.HEADER:
                if not (size := self._take_header(buffer, at, framing.LONGEST_BLOCK)):
                    break
                at += size
        self._rest = buffer[at:]
        self._rest_offset += at

    def ends_early(self) -> bool:
        """Call it after the last block."""
        if not self._begun:
            raise oddflow.InputError(f"{self._name}: it is too short to be a capture. Copy it again.")
        return bool(self._rest)

    def _begin(self, buffer: bytes) -> int:
        self._begun = True
        if is_pcapng(buffer):
            return 0
        if buffer[:4] not in PCAP_MAGICS:
            raise oddflow.InputError(
                f"{self._name}: it is neither pcap nor pcapng. Convert it with `editcap -F pcapng`."
            )
        big, ticks, header = PCAP_MAGICS[buffer[:4]]
        # The upper half of this field describes the frame check sequence.
        link = int.from_bytes(buffer[20:24], "big" if big else "little") & 0xFFFF
        self._pcap = big, ticks, header, link
        return _FILE_HEADER_BYTES

    def _take_header(self, buffer: bytes, at: int, longest: int) -> int:
        """Read the header of a section or an interface. Gives its size, or 0 if it is not all there."""
        section = buffer.startswith(SECTION, at)
        big = SECTION_IS_BIG_ENDIAN.get(buffer[at + 8 : at + 12]) if section else self._big
        order = ">" if big else "<"
        (size,) = struct.unpack_from(order + "I", buffer, at + 4)
        if big is None or size % 4 or not 20 <= size <= longest:
            raise self._damaged(at)
        block = buffer[at : at + size]
        if len(block) < size:
            return 0
        if block[4:8] != block[-4:]:
            raise self._damaged(at)
        if section:
            self._big, self._interface_count = big, 0
            return size
        interface = _interface(block[8:-4], order)
        if interface is None or self._interface_count == _MOST_INTERFACES:
            raise self._damaged(at)
        self._interfaces[self._interface_count] = interface
        self._interface_count += 1
        return size

    def _damaged(self, at: int) -> oddflow.InputError:
        return oddflow.InputError(
            f"{self._name}: the capture is damaged at byte {self._rest_offset + at:,}. "
            "Copy it again, or repair it with pcapfix."
        )


def _interface(body: bytes, order: str) -> tuple[int, int, int] | None:
    """The link type, the ticks in a second and the seconds to add; None if the options make no sense."""
    (link,) = struct.unpack_from(order + "H", body)
    ticks, offset, at = 10**6, 0, 8
    while at < len(body):
        code, size = struct.unpack_from(order + "HH", body, at)
        value = body[at + 4 : at + 4 + size]
        if code == 0:
            break
        if len(value) < size:
            return None
        if code == _RESOLUTION_OPTION and size:
            ticks = (2 if value[0] & 0x80 else 10) ** (value[0] & 0x7F)
        elif code == _OFFSET_OPTION and size == 8:
            (offset,) = struct.unpack(order + "q", value)
        at += 4 + size + -size % 4
    return (link, ticks, offset) if ticks < 2**63 else None
