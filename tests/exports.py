"""NetFlow, IPFIX and sFlow messages, made from their specifications.

A template is a list of (element, width) or (element, width, enterprise).
"""

import struct

from tests.captures import EPOCH, ipv4, packed, pcap, udp

BASIC = [(8, 4), (12, 4), (7, 2), (11, 2), (4, 1), (2, 4), (1, 4)]
VARIABLE = 65535


def basic(size=1000, packets=2, port=1234):
    return ["192.0.2.1", "198.51.100.7", port, 53, 17, packets, size]


def a_set(number, body):
    return struct.pack(">HH", number, len(body) + 4) + body


def _specifiers(fields):
    return b"".join(
        struct.pack(">HHI", element | 0x8000, width, *rest) if rest else struct.pack(">HH", element, width)
        for element, width, *rest in fields
    )


def template(version, fields, number=256):
    return a_set(0 if version == 9 else 2, struct.pack(">HH", number, len(fields)) + _specifiers(fields))


def options_template(version, scopes, fields, number=300):
    sizes = (4 * len(scopes), 4 * len(fields)) if version == 9 else (len(scopes + fields), len(scopes))
    body = struct.pack(">HHH", number, *sizes) + _specifiers(scopes + fields)
    return a_set(1 if version == 9 else 3, body + bytes(2))


def _value(value, width):
    if width == VARIABLE:
        return (bytes([len(value)]) if len(value) < 255 else b"\xff" + len(value).to_bytes(2)) + value
    if isinstance(value, int):
        return value.to_bytes(width)
    return packed(value) if isinstance(value, str) else value


def data(fields, *records, number=256, padding=0):
    values = (
        _value(value, field[1]) for record in records for value, field in zip(record, fields, strict=True)
    )
    return a_set(number, b"".join(values) + bytes(padding))


def message(version, *sets, sequence=0, domain=0, seconds=EPOCH, uptime=1_000_000, count=None):
    body = b"".join(sets)
    if version == 9:
        return struct.pack(">HHIIII", 9, count or len(sets), uptime, seconds, sequence, domain) + body
    return struct.pack(">HHIII", 10, len(body) + 16, seconds, sequence, domain) + body


def whole(version, fields, *records, **header):
    """A message with a template and its data."""
    return message(version, template(version, fields), data(fields, *records), **header)


def v5(flows=1, sequence=0, sampling=0, uptime=1_000_000, first=990_000, last=995_000, engine=0):
    record = packed("192.0.2.1") + packed("198.51.100.7")
    record += struct.pack(">4xHHIIIIHHxxB9x", 3, 4, 2, 1000, first, last, 1234, 53, 17)
    return struct.pack(">HHIIIIHH", 5, flows, uptime, EPOCH, 0, sequence, engine, sampling) + record * flows


def words(*numbers):
    return struct.pack(f">{len(numbers)}I", *numbers)


def opaque(form, content):
    """A sample or a record of sFlow."""
    return words(form, len(content) + -len(content) % 4) + content + bytes(-len(content) % 4)


def sampled_header(frame, protocol=1, snap=128):
    return opaque(1, words(protocol, len(frame) + 4, 4, len(frame[:snap])) + frame[:snap])


def flow_sample(*records, rate=100, came=3, left=4, source=3, drops=0, expanded=False, number=1, pool=0):
    if expanded:
        head = words(
            number, 0, source, rate, pool, drops, came >> 30, came & 0x3FFFFFFF, left >> 30, left & 0x3FFFFFFF
        )
    else:
        head = words(number, source, rate, pool, drops, came, left)
    return opaque(3 if expanded else 1, head + words(len(records)) + b"".join(records))


def counter_sample(sequence, interface, came, left, expanded=False):
    """`came` and `left` are octets, unicast, multicast and broadcast packets, discards and errors."""
    generic = struct.pack(">IIQIIQ5IIQ5II", interface, 6, 10**9, 1, 3, *came, 0, *left, 0)
    head = words(sequence, 0, interface) if expanded else words(sequence, interface)
    return opaque(4 if expanded else 2, head + words(2) + opaque(2, bytes(52)) + opaque(1, generic))


def sflow(*samples, agent="192.0.2.9", sequence=0, uptime=1_000_000):
    head = words(5, 2 if ":" in agent else 1) + packed(agent)
    return head + words(0, sequence, uptime, len(samples)) + b"".join(samples)


def carried(content, port=9, to=2055):
    """A UDP datagram."""
    return udp(port, to, len(content))[:8] + content


def capture_of(*datagrams, to=2055):
    """One a second. A datagram may be a pair of its source port and its content."""
    pairs = (each if isinstance(each, tuple) else (9, each) for each in datagrams)
    return pcap([ipv4(carried(content, port, to)) for port, content in pairs], 101)
