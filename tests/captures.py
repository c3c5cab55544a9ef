"""Packets and capture files, made from their specifications, and a way to read them back."""

import io
import ipaddress
import struct

import polars as pl

import oddflow
from oddflow._core.contract.messages import Journal

EPOCH = 1_700_000_000


def packed(address):
    return ipaddress.ip_address(address).packed


def udp(src=1234, dst=53, size=20):
    return struct.pack(">HHHH", src, dst, 8 + size, 0) + b"\xee" * size


def ipv4(payload, protocol=17, *, fragment=0, number=1, options=b"", length=None):
    length = 20 + len(options) + len(payload) if length is None else length
    header = struct.pack(">BxHHHBBxx", 0x45 + len(options) // 4, length, number, fragment, 64, protocol)
    return header + packed("192.0.2.1") + packed("198.51.100.7") + options + payload


def ipv6(payload, protocol=17):
    header = struct.pack(">IHBB", 6 << 28, len(payload), protocol, 64)
    return header + packed("2001:db8::1") + packed("2001:db8:0:1::") + payload


def ethertype(packet):
    return b"\x08\x00" if packet[0] >> 4 == 4 else b"\x86\xdd"


def ethernet(packet, between=None):
    return (b"\x02" * 12 + (ethertype(packet) if between is None else between) + packet).ljust(60, b"\0")


def pcap(frames, link=1, order="<", magic=0xA1B2C3D4, snap=65535, fraction=250):
    extra = bytes(8 if magic == 0xA1B2CD34 else 0)
    return struct.pack(order + "IHHiIII", magic, 2, 4, 0, 0, snap, link) + b"".join(
        struct.pack(order + "IIII", EPOCH + at, fraction, len(frame[:snap]), len(frame))
        + extra
        + frame[:snap]
        for at, frame in enumerate(frames)
    )


def block(kind, body, order="<"):
    body += bytes(-len(body) % 4)
    size = struct.pack(order + "I", len(body) + 12)
    return struct.pack(order + "I", kind) + size + body + size


def section(order="<"):
    return block(0x0A0D0D0A, struct.pack(order + "IHHq", 0x1A2B3C4D, 1, 0, -1), order)


def interface(link=1, resolution=None, offset=None, order="<"):
    body = struct.pack(order + "HxxI", link, 0) + struct.pack(order + "HH5s3x", 2, 5, b"eth10")
    if resolution is not None:
        body += struct.pack(order + "HHB3x", 9, 1, resolution)
    if offset is not None:
        body += struct.pack(order + "HHq", 14, 8, offset)
    return block(1, body + bytes(4), order)


def packet_block(frame, ticks=EPOCH * 10**6, number=0, order="<", old=False):
    head = struct.pack(order + "HH", number, 7) if old else struct.pack(order + "I", number)
    head += struct.pack(order + "IIII", ticks >> 32, ticks & 0xFFFFFFFF, len(frame), len(frame))
    return block(2 if old else 6, head + frame, order)


class Trickle(io.BytesIO):
    """A pipe that gives a few bytes at a time."""

    def read1(self, size=-1):
        return self.read(min(size, 7))

    def readinto1(self, buffer):
        return self.readinto(memoryview(buffer)[:7])


class Reading:
    """A source of records, with all that it tells the user."""

    def __init__(self, source):
        self.source, self.journal = source, Journal()
        source._voice = "source", self.journal
        source.start(oddflow.Setup())

    def batches(self, given):
        if isinstance(given, bytes):
            given = oddflow.Input("given", stream=io.BytesIO(given))
        elif not isinstance(given, oddflow.Input):
            given = oddflow.Input.at(given)
        return self.source.read(given, oddflow.Request())

    def read(self, *inputs):
        frames = [records.frame for given in inputs for records in self.batches(given)]
        return pl.concat(frames) if frames else pl.DataFrame()

    @property
    def counts(self):
        return {name: amount for (_, name), amount in self.journal.counts.items()}

    @property
    def notices(self):
        return "\n".join(self.journal.notices)
