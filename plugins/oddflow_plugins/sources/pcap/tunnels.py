"""Packets that travel inside others: those of a mirror port (ERSPAN, TZSP), and those of tunnels."""

import numpy as np
from numpy.typing import NDArray

from oddflow_plugins.sources.pcap import headers
from oddflow_plugins.sources.pcap.framing import CAPTURED, LINK, ON_WIRE, START, Bytes, Integers
from oddflow_plugins.sources.pcap.links import ETHERNET_LINK, MPLS_LINK, RAW_LINK

_IPV4, _UDP, _IPV6, _GRE = 4, 17, 41, 47
_VXLAN_PORT, _GENEVE_PORT, _TZSP_PORT = 4789, 6081, 37008
_ERSPAN, _ERSPAN_III = 0x88BE, 0x22EB
_LINKS = {0x0800: RAW_LINK, 0x86DD: RAW_LINK, 0x6558: ETHERNET_LINK, 0x8847: MPLS_LINK}
"""By the Ethertype with which GRE and Geneve name what they carry."""
_UDP_HEADER = 8


def carried(
    data: Bytes, index: Integers, fields: Integers
) -> tuple[NDArray[np.bool_], NDArray[np.bool_], Integers]:
    """Which of these IP packets are a mirror's, which a tunnel's, and an index of the packets inside.

    A packet whose capture ends before the one inside it is neither.
    """
    end = np.minimum(index[:, START] + index[:, CAPTURED], fields[headers.PAYLOAD_END])
    at, protocol = fields[headers.PAYLOAD], np.where(fields[headers.PLACE] > 1, -1, fields[headers.PROTOCOL])

    def byte(place: Integers) -> Integers:
        return np.where(place < end, data[np.minimum(place, len(data) - 1)], 0).astype(np.int64)

    def short(place: Integers) -> Integers:
        return byte(place) * 256 + byte(place + 1)

    def link_of(ethertype: Integers) -> Integers:
        return np.select([ethertype == each for each in _LINKS], list(_LINKS.values()), -1)

    # RFC 2784 and 2890: a checksum, a key and a sequence number may each follow GRE's first four bytes.
    flags, kind = short(at), short(at + 2)
    gre, numbered = (protocol == _GRE) & (flags & 0x4007 == 0), flags >> 12 & 1
    after_gre = at + 4 * (1 + (flags >> 15) + (flags >> 13 & 1) + numbered)
    port, after_udp = np.where(protocol == _UDP, fields[headers.DST_PORT], -1), at + _UDP_HEADER
    first, last = short(after_udp), short(after_udp + 2)
    # Version 1, of Ethernet, with only the tag that ends the tags.
    tzsp = (port == _TZSP_PORT) & (first >> 8 == 1) & (last == 1) & (byte(after_udp + 4) == 1)

    # Each way of carrying: which packets use it, where the one inside begins, and its link.
    mirrors = [
        # Type I has no sequence number and no header of its own. Type III may have an optional one.
        (gre & (kind == _ERSPAN), after_gre + 8 * numbered, ETHERNET_LINK),
        (gre & (kind == _ERSPAN_III), after_gre + 12 + 8 * (byte(after_gre + 11) & 1), ETHERNET_LINK),
        (tzsp, after_udp + 5, ETHERNET_LINK),
    ]
    tunnels = [
        (gre, after_gre, link_of(kind)),
        ((protocol == _IPV4) | (protocol == _IPV6), at, RAW_LINK),
        ((port == _VXLAN_PORT) & (first & 0x0800 > 0), after_udp + 8, ETHERNET_LINK),
        ((port == _GENEVE_PORT) & (first >> 14 == 0), after_udp + 8 + 4 * (first >> 8 & 63), link_of(last)),
    ]
    uses, starts, links = zip(*mirrors, *tunnels, strict=True)
    inner = index.copy()
    inner[:, START], inner[:, LINK] = np.select(uses, starts, end), np.select(uses, links, -1)
    inner[:, CAPTURED] = end - inner[:, START]
    inner[:, ON_WIRE] = fields[headers.PAYLOAD_END] - inner[:, START]
    readable = (inner[:, CAPTURED] > 0) & (inner[:, LINK] >= 0)
    mirrored = np.any(uses[: len(mirrors)], axis=0)
    return readable & mirrored, readable & ~mirrored, inner


def may_carry(fields: Integers) -> NDArray[np.bool_]:
    """A quick first look."""
    protocol, port = fields[headers.PROTOCOL], fields[headers.DST_PORT]
    by_port = (port == _VXLAN_PORT) | (port == _GENEVE_PORT) | (port == _TZSP_PORT)
    return (protocol == _GRE) | (protocol == _IPV4) | (protocol == _IPV6) | (by_port & (protocol == _UDP))
