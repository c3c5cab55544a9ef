"""Kernels that read data sets."""

import numpy as np
from numpy.typing import NDArray

import oddflow
from oddflow_plugins.sources.addresses import Bytes
from oddflow_plugins.sources.netflow.layouts import SECTION, SKIP, SRC_ADDRESS, Integers, Slot
from oddflow_plugins.sources.netflow.templates import VARIABLE

_SECTION_AT, _SECTION_BYTES = int(Slot.SECTION_AT), int(Slot.SECTION_BYTES)
_MEMORY_MICROSECONDS = 600 * 10**6


@oddflow.compiled
def count_records(data: Bytes, steps: Integers) -> tuple[int, int]:
    """How many whole records of variable length there are, and the bytes that they take."""
    records, used = 0, 0
    while True:
        at = used
        for step in range(len(steps)):
            width = steps[step, 0]
            if width == VARIABLE:
                if at >= len(data) or (data[at] == 255 and at + 3 > len(data)):
                    return records, used
                width = 3 + 256 * int(data[at + 1]) + int(data[at + 2]) if data[at] == 255 else 1 + data[at]
            at += width
            if at > len(data):
                return records, used
        records, used = records + 1, at


@oddflow.compiled
def gather(
    data: Bytes, sets: Integers, steps: Integers, numbers: Integers, addresses: Bytes, lengths: Bytes
) -> None:
    """Decode sets whose records have been counted, so that each is known to lie inside its set.

    A row of `sets` is its bytes, its records, and the range of its layout in `steps`.
    """
    row, start = 0, 0
    for each in range(len(sets)):
        at = start
        start += sets[each, 0]
        for _ in range(sets[each, 1]):
            for step in range(sets[each, 2], sets[each, 3]):
                width, target = steps[step, 0], steps[step, 1]
                if width == VARIABLE:
                    width, at = int(data[at]), at + 1
                    if width == 255:
                        width, at = 256 * int(data[at]) + int(data[at + 1]), at + 2
                if target == SECTION:
                    numbers[_SECTION_AT, row], numbers[_SECTION_BYTES, row] = at, width
                elif target >= 0:
                    value = 0
                    for i in range(width):
                        value = value << 8 | int(data[at + i])
                    numbers[target, row] = value
                elif target != SKIP:
                    side = 0 if target == SRC_ADDRESS else 1
                    # A template may have room for both families, and leave the unused one zero.
                    bits = 0
                    for i in range(width):
                        bits |= int(data[at + i])
                    if bits or lengths[row, side] == 0:
                        lengths[row, side] = width
                        for i in range(width):
                            addresses[row, side, i] = data[at + i]
                at += width
            row += 1


@oddflow.compiled
def recall(
    rows: Integers, identities: Integers, addresses: Bytes, now: Integers, memory: Integers, before: Integers
) -> None:
    """Put what `memory` has of each flow in `before`, and remember its column of `now` instead.

    A flow is known by its column of `identities` and its addresses.
    """
    for each in range(len(rows)):
        key = _with_addresses(_key(identities, each), addresses, rows[each])
        bucket, way = _find(memory, key)
        for i in range(len(now)):
            if memory[bucket, way, 0] == key | 1:
                before[i, each] = memory[bucket, way, i + 1]
            memory[bucket, way, i + 1] = now[i, each]
        memory[bucket, way, 0] = key | 1


@oddflow.compiled
def find_seconds(
    rows: Integers,
    flows: Integers,
    paths: Integers,
    addresses: Bytes,
    directions: Integers,
    times: Integers,
    flow_memory: Integers,
    path_memory: Integers,
    second: NDArray[np.bool_],
) -> None:
    """Mark the records whose flow, or whose path, has lately been counted in the other direction.

    A column of `paths` begins with the two interfaces, or zeros. Both memories hold a time and a direction;
    for a flow, twice its input interface is added to that.
    """
    for each in range(len(rows)):
        row = rows[each]
        direction, time = directions[row], times[row]
        flow, path = _with_addresses(_key(flows, each), addresses, row), _key(paths, each)
        came = paths[0, each]
        has_path = came > 0
        bucket, way = _find(flow_memory, flow)
        path_bucket, path_way = _find(path_memory, path)
        seen = _direction(flow_memory, bucket, way, flow, time)
        # Traffic that came in elsewhere is not the same, even between the same addresses.
        of_flow = seen & 1 if seen >= 0 and (not has_path or seen >> 1 in (0, came)) else -1
        of_path = _direction(path_memory, path_bucket, path_way, path, time) if has_path else -1
        second[row] = 1 - direction in (of_flow, of_path)
        if has_path and of_flow == 1 - direction:
            flow_memory[bucket, way, 0] = 0  # From now on the path decides.
            if of_path < 0:
                _remember(path_memory, path_bucket, path_way, path, time, of_flow)
        elif of_path == direction:
            _remember(path_memory, path_bucket, path_way, path, time, direction)
        elif not second[row]:
            _remember(flow_memory, bucket, way, flow, time, direction + 2 * came)


@oddflow.compiled
def _direction(memory: Integers, bucket: int, way: int, key: int, time: int) -> int:
    known = memory[bucket, way, 0] == key | 1 and abs(time - memory[bucket, way, 1]) < _MEMORY_MICROSECONDS
    return memory[bucket, way, 2] if known else -1


@oddflow.compiled
def _remember(memory: Integers, bucket: int, way: int, key: int, time: int, direction: int) -> None:
    memory[bucket, way, 0], memory[bucket, way, 1], memory[bucket, way, 2] = key | 1, time, direction


@oddflow.compiled
def _key(identities: Integers, column: int) -> int:
    key = 0
    for i in range(len(identities)):
        key = (key ^ identities[i, column]) * 0x2545F4914F6CDD1D
        key ^= key >> 31
    return key


@oddflow.compiled
def _with_addresses(key: int, addresses: Bytes, row: int) -> int:
    for side in range(2):
        for i in range(addresses.shape[2]):
            key = (key ^ int(addresses[row, side, i])) * 0x2545F4914F6CDD1D
    return key


@oddflow.compiled
def _find(memory: Integers, key: int) -> tuple[int, int]:
    """The bucket and the way of a key's entry, or else of the oldest entry, which is to make room for it.

    `memory` is a hash table of buckets. An entry is a key and then the values, of which the first is a time.
    """
    bucket, way = (key >> 32) % len(memory), 0
    for other in range(memory.shape[1]):
        if memory[bucket, other, 0] == key | 1:
            return bucket, other
        if memory[bucket, other, 1] < memory[bucket, way, 1]:
            way = other
    return bucket, way
