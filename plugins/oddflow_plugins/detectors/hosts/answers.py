"""What was sent in the last minute or two, so that traffic which is answered can be told from a flood.

It is a table of fixed size. A key whose cell is taken wears the holder down (as in Misra and Gries's count of
frequent items), so a figure is never too high, and only light keys are lost.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

import oddflow
from oddflow_plugins.detectors.hosts import series as s
from oddflow_plugins.detectors.hosts.table import host_identity, mixed, prefix_identity

_HIGHEST_SERVICE = 10_000
_PAIR, _TWO_WAY = 1 << 40, 1 << 41


@oddflow.compiled(_nrt=False)
def note_sent(cells: NDArray[Any], record: Any, vector: int, clock: int) -> None:
    """Count a record for its pair of hosts, and for its sender and the sender's prefix by service."""
    bare = record.bytes <= s.HEADER_BYTES * record.packets
    refusal = bare and (record.flags & s.RST_FLAG or record.flags == s.SYN_FLAG | s.ACK_FLAG)
    if vector == s.ICMP or vector == s.UNKNOWN or refusal:
        return  # A victim sends these too.
    minute, share = clock // s.MINUTE, s.MINUTE / max(record.end - record.start, s.MINUTE)
    packets, octets, sender = share * record.packets, share * record.bytes, host_identity(record.src)
    _add(cells, _pair_key(sender, host_identity(record.dst)), minute, packets, octets)
    service = _service_of(record.protocol, record.src_port, record.dst_port)
    near, far = prefix_identity(record.src), prefix_identity(record.dst)
    _add(cells, mixed(near, service), minute, packets, octets)
    if vector == s.SYN:
        return
    _add(cells, mixed(sender, service), minute, packets, octets)
    answer = mixed(far, _service_of(record.protocol, record.dst_port, record.src_port))
    if near != far and sent(cells, answer, clock)[0] > 0:
        _add(cells, mixed(near, _TWO_WAY), minute, packets, octets)
        _add(cells, mixed(far, _TWO_WAY), minute, packets, octets)


@oddflow.compiled(_nrt=False)
def sent(cells: NDArray[Any], key: Any, clock: int) -> tuple[float, float]:
    """Packets and bytes, in this minute of the clock and the one before."""
    cell = cells[np.int64(key >> np.uint64(32)) & len(cells) - 1]
    age = clock // s.MINUTE - cell.minute
    if cell.mark != np.uint32(key) or not 0 <= age <= 1:
        return 0.0, 0.0
    if age:
        return float(cell.packets[0]), float(cell.bytes[0])
    return float(cell.packets[0] + cell.packets[1]), float(cell.bytes[0] + cell.bytes[1])


@oddflow.compiled(_nrt=False)
def is_two_way(cells: NDArray[Any], address: Any, clock: int) -> bool:
    """Whether the export has lately shown both directions of any traffic of this address's prefix."""
    return sent(cells, mixed(prefix_identity(address), _TWO_WAY), clock)[0] > 0


@oddflow.compiled
def keys_back(records: NDArray[Any], pooled: bool, paired: bool) -> NDArray[np.uint64]:
    """The keys under which the answers to these records count: by pair, or else by host or prefix."""
    keys = np.empty(len(records), np.uint64)
    for at in range(len(records)):
        record = records[at]
        receiver = prefix_identity(record.dst) if pooled else host_identity(record.dst)
        service = _service_of(record.protocol, record.dst_port, record.src_port)
        keys[at] = _pair_key(receiver, host_identity(record.src)) if paired else mixed(receiver, service)
    return keys


@oddflow.compiled(_nrt=False)
def _pair_key(sender: Any, receiver: Any) -> Any:
    return mixed(mixed(sender, _PAIR), receiver)


@oddflow.compiled(_nrt=False)
def _service_of(protocol: int, own_port: int, other_port: int) -> Any:
    """A number for the protocol, the service's port and which end serves. High ports count as one service."""
    port = min(own_port, other_port)
    if not 0 < port < _HIGHEST_SERVICE:
        return np.int64(protocol) << 17
    return np.int64(protocol) << 17 | np.int64(port) << 1 | (own_port < other_port)


@oddflow.compiled(_nrt=False)
def _add(cells: NDArray[Any], key: Any, minute: int, packets: float, octets: float) -> None:
    cell = cells[np.int64(key >> np.uint64(32)) & len(cells) - 1]
    if cell.minute != minute:
        follows = cell.minute == minute - 1
        cell.packets[1], cell.bytes[1] = follows * cell.packets[0], follows * cell.bytes[0]
        cell.minute, cell.packets[0], cell.bytes[0] = minute, 0.0, 0.0
    if cell.mark != np.uint32(key):
        held = cell.packets[0] + cell.packets[1]
        kept = 1 - packets / held if held > packets else 0.0
        for at in range(2):
            cell.packets[at] *= kept
            cell.bytes[at] *= kept
        if kept:
            return
        cell.mark = np.uint32(key)
    cell.packets[0] += packets
    cell.bytes[0] += octets
