"""Large arrays that are made for every chunk, in the memory of earlier ones.

The allocator gives such memory back to the system, which clears each page before it is used again. That took
a sixth of the default's time.
"""

import contextlib
import math
import weakref
from collections import deque

import numpy as np

_LEAST_NUMBERS, _MOST_NUMBERS = 2**17, 2**21
_spare: deque[np.ndarray] = deque(maxlen=6)


def recycled(*shape: int) -> np.ndarray:
    """As `np.empty`. Its memory is used again once the array and every view of it have gone."""
    count = math.prod(shape)
    if not _LEAST_NUMBERS <= count <= _MOST_NUMBERS:
        return np.empty(shape)
    memory = None
    with contextlib.suppress(IndexError):
        memory = _spare.pop()
    if memory is None or not count <= len(memory) <= 2 * count:
        memory = np.empty(count)
    # A view of `memory` itself would not be the base of its own views, so they could outlive it.
    numbers = np.frombuffer(memory.data, count=count)
    weakref.finalize(numbers, _spare.append, memory).atexit = False
    return numbers.reshape(shape)
