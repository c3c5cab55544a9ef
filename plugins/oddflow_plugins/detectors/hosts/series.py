"""What is counted for each host, and how much of it is worth a look.

A series is one kind of traffic of one host, prefix or pair of hosts. It counts four measures in each of three
windows. Times are microseconds since the epoch.
"""

import numpy as np

SECOND = 10**6
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR

WINDOWS = (SECOND, MINUTE, 10 * MINUTE)
LEARNING = (20 * SECOND, 4 * MINUTE, 30 * MINUTE)
"""For each window, how old the stream must be before hosts are compared with their past and their peers."""

FLOWS, PACKETS, BYTES, DISTINCT, SAMPLES = range(5)
"""`DISTINCT` counts the other ends, or in a scan the ports. `SAMPLES` is the packets before any scaling."""

# What a host receives, by vector. `PREFIX` plus a vector is what its /24 or /48 receives.
SYN, REFLECTION, FRAGMENT, ICMP, UDP, TCP, OTHER, UNKNOWN, PREFIX = range(9)
VECTORS = ("SYN", "UDP reflection", "Fragment", "ICMP", "UDP", "TCP", "IP", "")
ORDINARY = (UDP, TCP, OTHER)
"""The vectors that demand has too."""
# What a source does to one host, or in a sweep to many. `CALLS` is all its records that state no protocol.
# Sweeps from inside are apart, so that those of the Internet do not make them seem usual.
SCAN, SWEEP, INNER_SWEEP, GUESSING, CALLS = range(2 * PREFIX, 2 * PREFIX + 5)
# These have no thresholds: they show that a server is alive, and that traffic to a host was asked for.
# `ASKED` is for a prefix and a port.
SERVING, SENT_UDP, SENT_TCP, ASKED = range(CALLS + 1, CALLS + 5)
LIMIT = ASKED + 1
"""The first of the user's limits. Each further one is a kind of its own."""

AMPLIFIERS = {
    17: "QOTD", 19: "chargen", 53: "DNS", 69: "TFTP", 111: "portmap", 123: "NTP", 137: "NetBIOS", 161: "SNMP",
    389: "CLDAP", 500: "IKE", 520: "RIP", 623: "IPMI", 1434: "MSSQL", 1900: "SSDP", 3283: "ARMS",
    3702: "WS-Discovery", 5353: "mDNS", 5683: "CoAP", 10001: "Ubiquiti", 11211: "memcached",
    37810: "DHDiscover", 47808: "BACnet",
}  # fmt: skip
LOGINS = {
    21: "FTP", 22: "SSH", 23: "Telnet", 110: "POP3", 143: "IMAP", 445: "SMB", 465: "SMTP", 587: "SMTP",
    993: "IMAP", 995: "POP3", 1433: "MSSQL", 2222: "SSH", 3306: "MySQL", 3389: "RDP", 5432: "PostgreSQL",
    5900: "VNC", 5985: "WinRM",
}  # fmt: skip

FIN_FLAG, SYN_FLAG, RST_FLAG, PSH_FLAG, ACK_FLAG, URG_FLAG, ALL_FLAGS = 1, 2, 4, 8, 16, 32, 63
HEADER_BYTES, SMALL_BYTES, FULL_BYTES = 84, 200, 500
"""Mean sizes of packets: the most without data, the most for acknowledgements, the least for a transfer."""

_NO = np.inf
_NEVER = (_NO, _NO, _NO, _NO)
# Flows, packets, bytes and distinct ends: in a second, a minute and ten minutes.
_UNASKED = ((300, 1e3, 6e6, _NO), (100, 1e4, 1e8, 40), (400, _NO, _NO, 100))
_ORDINARY = ((1e3, 1e4, 2.5e7, _NO), (300, 3e5, 7.5e8, 80), _NEVER)
_CONNECTIONS = ((1e3, _NO, _NO, _NO), (300, _NO, _NO, 80), _NEVER)
_BY_VECTOR = (_UNASKED, _UNASKED, _UNASKED, _UNASKED, _ORDINARY, _ORDINARY, _ORDINARY, _CONNECTIONS)
FLOORS = np.array(
    [
        *_BY_VECTOR,
        *_BY_VECTOR,
        (_NEVER, (_NO, _NO, _NO, 40), (_NO, _NO, _NO, 50)),
        *[(_NEVER, (_NO, _NO, _NO, 40), (_NO, _NO, _NO, 60))] * 2,
        (_NEVER, (30, _NO, _NO, _NO), (100, _NO, _NO, _NO)),
        (_NEVER, (60, _NO, _NO, _NO), (150, _NO, _NO, _NO)),
    ]
)
"""By kind, window and measure: less than this is never reported, however quiet the network."""

_PLAIN = ((_NO, 1e3, _NO, _NO), (_NO, 1e4, _NO, 1e3), _NEVER)
_HUGE = ((_NO, 5e4, _NO, _NO), (_NO, 2e6, _NO, _NO), _NEVER)
_NONE = (_NEVER, _NEVER, _NEVER)
_PLAIN_BY_VECTOR = (_PLAIN, _PLAIN, _PLAIN, _PLAIN, _HUGE, _HUGE, _HUGE, _NONE)
PLAIN = np.array(
    [
        *_PLAIN_BY_VECTOR,
        *_PLAIN_BY_VECTOR,
        (_NEVER, (_NO, _NO, _NO, 80), (_NO, _NO, _NO, 160)),
        *[(_NEVER, (_NO, _NO, _NO, 100), (_NO, _NO, _NO, 200))] * 2,
        (_NEVER, (60, _NO, _NO, _NO), _NEVER),
        _NONE,
    ]
)
"""The same for what is reported with nothing learned yet."""

LEAST_SAMPLES = 30
"""A rate from fewer sampled packets is too rough to act on."""
REGISTERS = 128
PEERS = 12
EXPORTERS = 1024
EVIDENCE = 16_384

ROUTING = ("src_as", "dst_as", "in_interface", "out_interface")
RECORD = np.dtype(
    [
        ("src", "u8", 2), ("dst", "u8", 2), ("start", "i8"), ("end", "i8"),
        ("flows", "f8"), ("packets", "f8"), ("bytes", "f8"),
        ("src_port", "i4"), ("dst_port", "i4"), ("protocol", "i2"), ("flags", "i2"),
        ("exporter", "u2"), ("fragment", "?"), *[(name, "u4") for name in ROUTING],
    ],
    align=True,
)  # fmt: skip
"""An address is two halves of an IPv6 address, 0 if unknown. Unknown ports and protocols are -1, and
unknown `ROUTING` is 0."""

# A sender's unbroken beats, its silent ones, and its records in this one. Then the usual records in
# a beat: its own, and the whole network's.
_PULSE = [("streak", "i4"), ("missed", "i4"), ("served", "f4"), ("usual", "f4"), ("usual_total", "f4")]

EXPORTER = np.dtype([("sampling", "f8"), ("joined", "i8"), *_PULSE], align=True)
"""`sampling` is its fewest packets in any record, which is its sampling rate. `joined` is the stream's age at
its first."""

SERIES = np.dtype(
    [
        ("key", "u8"), ("address", "u8", 2), ("place", "i8"),
        ("opened", "i8", 3), ("counts", "f8", (3, 5)), ("thresholds", "f4", (3, 4)),
        # The most that a window has held: in this period, in the one before, and in all that was learned.
        ("recent", "f4", (3, 4)), ("pending", "f4", (3, 4)), ("peak", "f4", (3, 4)),
        # It follows `peak`, but upwards only slowly.
        ("settled", "f4", (3, 4)),
        ("periods", "i4"), ("records", "i4"), ("weight", "f4"),
        *_PULSE,
        # While it is held, nothing is learned from it. It is reported if it is held for an event of its own.
        ("onset", "i8"), ("held_since", "i8"), ("held_until", "i8"), ("reported", "?"), ("window", "i1"),
        ("raised_at", "i8"), ("raised_ratio", "f4"),
        # When it was last over a threshold without being raised, and in which window and measure.
        ("untold", "i8", 3),
        ("chance", "f8", 2), ("registers", "u1", (2, REGISTERS)),
    ],
    align=True,
)  # fmt: skip

PEER = np.dtype([("host", "u8"), ("time", "i8"), ("count", "f4"), ("held", "?")], align=True)

STREAM = np.dtype(
    [
        ("clock", "i8"), ("previous", "i8", 2), ("behind", "i8"), ("age", "i8"), ("resolution", "i8"),
        ("next_tick", "i8"), ("records", "i8"), ("used", "i8"), ("hand", "i8"), ("evidence", "i8"),
        ("raised", "i8"), ("raised_this_second", "i8"),
    ]
)  # fmt: skip

SENT = np.dtype([("mark", "u4"), ("minute", "i4"), ("packets", "f4", 2), ("bytes", "f4", 2)])
"""The amounts are of that minute and of the one before."""

RAISED = np.dtype([("row", "i8"), ("window", "i8"), ("measure", "i8"), ("ratio", "f8")])
