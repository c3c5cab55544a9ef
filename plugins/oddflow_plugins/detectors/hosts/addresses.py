"""Addresses as pairs of 64-bit numbers. IPv4 is mapped into IPv6, as in `::ffff:192.0.2.1`."""

import ipaddress
import socket
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Network = ipaddress.IPv4Network | ipaddress.IPv6Network

_MAPPED = 0xFFFF << 32
_HALF = 2**64


def text_of(address: Any) -> str:
    number = int(address[0]) * _HALF + int(address[1])
    if number >> 32 == _MAPPED >> 32:
        return socket.inet_ntoa((number - _MAPPED).to_bytes(4))
    return str(ipaddress.IPv6Address(number))


def prefix_of(address: Any) -> str:
    """Its /24, or in IPv6 its /48."""
    high, low = int(address[0]), int(address[1])
    if not high and low >> 32 == _MAPPED >> 32:
        return f"{text_of((0, low >> 8 << 8))}/24"
    return f"{text_of((high >> 16 << 16, 0))}/48"


def network_of(text: str) -> Network:
    try:
        return ipaddress.ip_network(text, strict=False)
    except ValueError:
        raise ValueError(f"{text!r} is not an address or a prefix such as 203.0.113.0/24.") from None


def masks_of(networks: Iterable[Network | None]) -> NDArray[np.uint64]:
    """For each network, the two halves of its address and of its mask. None is every address."""
    rows = []
    for network in networks:
        address = mask = 0
        if network is not None:
            address, mask = int(network.network_address), int(network.netmask)
            if network.version == 4:
                address, mask = address | _MAPPED, mask | (_HALF**2 - 2**32)
        rows.append((*divmod(address, _HALF), *divmod(mask, _HALF)))
    return np.array(rows, np.uint64).reshape(-1, 4)
