"""sFlow's flow samples as records of fixed templates, so that the rest of the decoder serves them too."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

import oddflow
from oddflow_plugins.sources.addresses import Bytes
from oddflow_plugins.sources.netflow.flows import NO_AS
from oddflow_plugins.sources.netflow.layouts import Integers
from oddflow_plugins.sources.netflow.templates import LINK_TYPE, VARIABLE
from oddflow_plugins.sources.pcap.framing import word
from oddflow_plugins.sources.pcap.links import ETHERNET_LINK, MPLS_LINK, PPP_LINK, RAW_LINK

_FLOW_SAMPLE, _EXPANDED_FLOW_SAMPLE = 1, 3
_HEADER, _IPV4_DATA, _IPV6_DATA, _GATEWAY = 1, 3, 4, 1003
_COMMON = "flows 10:4 14:4 34:4 61:4 16:4 17:4"
"""The interfaces, the rate, the direction and the AS numbers."""
_TEMPLATES = {
    _HEADER: f"{_COMMON} {LINK_TYPE}:4 312:4 315:{VARIABLE}",
    _IPV4_DATA: f"{_COMMON} 224:4 4:4 8:4 12:4 7:4 11:4 6:4",
    _IPV6_DATA: f"{_COMMON} 224:4 4:4 27:16 28:16 7:4 11:4 6:4",
}
_UNUSABLE, _CORRECTED = 0, 2
"""Places in a tally, beside those of the kinds of record."""
_INTERNAL = 0x3FFFFFFF
_INGRESS, _EGRESS, _NEITHER = range(3)
_FDDI_LINK, _UNKNOWN_LINK = 10, 0xFFFF

_SAMPLER = np.dtype([("key", "i8"), ("sequence", "i8"), ("pool", "i8"), ("drops", "i8"), ("pace", "f8")])
_MOST_SAMPLERS = 16381
_PACE_SAMPLES = 8
"""About how many samples a sampler's pace is averaged over."""
_FALLING_BEHIND, _HIGHEST_PACE = 3.0, 12.0
"""In multiples of the stated rate. Chance alone hardly ever takes the average to the first. The second
keeps it from being reached in one step, by a pool that is brought up to date only now and then."""


class Samplers(oddflow.Stateful):
    """Each data source's last sample, which tells how many packets its next one stands for."""

    def __init__(self) -> None:
        self.table: Integers | None = None

    def records(self, samples: bytes, agent: int, counts: Counter[str]) -> Iterator[tuple[str, bytes, int]]:
        """Each template that the samples need, with its records and their number."""
        if self.table is None:
            self.table = np.zeros((_MOST_SAMPLERS, _SAMPLER.itemsize // 8), np.int64)
        samplers = self.table.view(_SAMPLER)[:, 0]
        data = np.frombuffer(samples, np.uint8)
        written = np.empty(len(data), np.uint8)
        tally = np.zeros(5, np.int64)
        for kind, template in _TEMPLATES.items():
            if kind == _HEADER or tally[kind]:
                tally[:] = 0
                if size := _rewrite(data, kind, written, tally, samplers, agent):
                    yield template, written[:size].tobytes(), int(tally[kind])
                if tally[_CORRECTED]:
                    counts["samples_of_overloaded_agents"] += int(tally[_CORRECTED])
        if tally[_UNUSABLE]:
            counts["samples_without_packets"] += int(tally[_UNUSABLE])


@oddflow.compiled
def _packets_sampled(
    samplers: NDArray[np.void], key: int, sequence: int, rate: int, pool: int, drops: int
) -> int:
    """The stated rate, unless the agent takes fewer samples than that: then the growth of its pool.

    The pool alone would add noise, and some agents leave it at 0. Samples that were lost on their way are
    not made up for, since the next one would look like a burst.
    """
    last = samplers[key % len(samplers)]
    steps = (sequence - last["sequence"]) & 0xFFFFFFFF
    grown, dropped = (pool - last["pool"]) & 0xFFFFFFFF, (drops - last["drops"]) & 0xFFFFFFFF
    follows = last["key"] == key and 0 < steps < 2**31 and dropped < 2**31 and rate > 0
    last["key"], last["sequence"], last["pool"], last["drops"] = key, sequence, pool, drops
    if not follows:
        last["pace"] = 1.0
        return rate
    by_pool = grown / steps if grown < 2**31 else 0.0
    by_drops = rate * (1 + dropped / steps)
    last["pace"] += (min(by_pool / rate, _HIGHEST_PACE) - last["pace"]) / _PACE_SAMPLES
    # Some agents count the drops of all their sources together, so the pool is the better witness.
    if by_pool and (last["pace"] > _FALLING_BEHIND or (dropped and by_pool < _FALLING_BEHIND * by_drops)):
        return max(1, round(by_pool))
    return round(min(by_drops, 2.0**31))


@oddflow.compiled
def _rewrite(
    data: Bytes, wanted: int, out: Bytes, tally: Integers, samplers: NDArray[np.void], agent: int
) -> int:
    """Write the samples whose best record is of the `wanted` kind, and give the bytes that they take.

    The samples' own lengths have been checked. A record is always shorter than its sample.
    """
    end, size = 0, 0
    while end < len(data):
        form, at = _word(data, end), end + 8
        end = at + _padded(_word(data, end + 4))
        if form not in (_FLOW_SAMPLE, _EXPANDED_FLOW_SAMPLE):
            continue
        records = at + (32 if form == _FLOW_SAMPLE else 44)
        kind, record = _best_record(data, records, end)
        tally[kind] += 1
        if kind != wanted:
            continue
        if form == _FLOW_SAMPLE:
            source, rate_at = _word(data, at + 4), at + 8
            came, left = _word(data, at + 20), _word(data, at + 24)
            source = source if source < 1 << 24 else 0
            came, left = came if came < _INTERNAL else 0, left if left < _INTERNAL else 0
        else:
            source, rate_at = _interface(data, at + 4), at + 12
            came, left = _interface(data, at + 24), _interface(data, at + 32)
        key = (agent << 30) + _word(data, at + 4) + (0 if form == _FLOW_SAMPLE else _word(data, at + 8)) + 1
        stated, pool, drops = _word(data, rate_at), _word(data, rate_at + 4), _word(data, rate_at + 8)
        rate = _packets_sampled(samplers, key, _word(data, at), stated, pool, drops)
        tally[_CORRECTED] += rate != stated
        direction = _NEITHER if not source else _INGRESS if source == came else _EGRESS + (source != left)
        src_as, dst_as = _as_numbers(data, records, end)
        for value in (came, left, rate, direction, src_as, dst_as):
            size = _put(out, size, value)
        length = 28 if kind == _IPV4_DATA else 52
        if kind == _HEADER:
            length = min(_word(data, record + 12), 0xFFFF)
            size = _put(out, size, _link(_word(data, record)))
            size = _put(out, size, max(0, _word(data, record + 4) - _word(data, record + 8)))
            out[size], out[size + 1], out[size + 2] = 255, length >> 8, length & 255
            size, record = size + 3, record + 16
        for i in range(length):
            out[size + i] = data[record + i]
        size += length
    return size


@oddflow.compiled
def _best_record(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """The kind and the place of the record that describes a sample's packet. A header says the most."""
    best, place = _UNUSABLE, 0
    while at + 8 <= end:
        kind, length = _word(data, at), _word(data, at + 4)
        at += 8
        if at + length > end:
            break
        if kind == _HEADER and length >= 16 and _word(data, at + 12) <= length - 16:
            if best == _UNUSABLE or _link(_word(data, at)) != _UNKNOWN_LINK:
                return kind, at
        elif (kind == _IPV4_DATA and length >= 28) or (kind == _IPV6_DATA and length >= 52):
            best, place = kind, at
        at += _padded(length)
    return best, place


@oddflow.compiled
def _as_numbers(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """From a sample's `extended_gateway`. The destination is the last of the path, or the router's own AS."""
    while at + 12 <= end and _word(data, at) != _GATEWAY:
        at += 8 + _padded(_word(data, at + 4))
    if at + 12 > end:
        return NO_AS, NO_AS
    end, next_hop = min(end, at + 8 + _word(data, at + 4)), _word(data, at + 8)
    at += 12 + (4 if next_hop == 1 else 16 if next_hop == 2 else 0)
    if at + 16 > end:
        return NO_AS, NO_AS
    src_as, dst_as, segments = _word(data, at + 4), _word(data, at), _word(data, at + 12)
    at += 16
    for _ in range(segments):
        if at + 8 > end or at + 8 + 4 * _word(data, at + 4) > end:
            return src_as, NO_AS
        hops = _word(data, at + 4)
        at += 8 + 4 * hops
        if hops:
            dst_as = _word(data, at - 4)
    return src_as, dst_as


@oddflow.compiled
def _link(header_protocol: int) -> int:
    if header_protocol == 1:
        return ETHERNET_LINK
    if header_protocol in (11, 12):
        return RAW_LINK
    if header_protocol in (7, 14):
        return PPP_LINK
    return MPLS_LINK if header_protocol == 13 else _FDDI_LINK if header_protocol == 4 else _UNKNOWN_LINK


@oddflow.compiled
def _interface(data: Bytes, at: int) -> int:
    """An index, or 0 for a discard, several interfaces, the device itself or a source of another type."""
    index = _word(data, at + 4)
    return 0 if _word(data, at) or index in (_INTERNAL, 0xFFFFFFFF) else index


@oddflow.compiled
def _word(data: Bytes, at: int) -> int:
    return word(data, at, True)


@oddflow.compiled
def _padded(length: int) -> int:
    return (length + 3) // 4 * 4


@oddflow.compiled
def _put(out: Bytes, at: int, value: int) -> int:
    for i in range(4):
        out[at + i] = value >> 24 - 8 * i & 255
    return at + 4
