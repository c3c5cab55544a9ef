"""The process that receives datagrams and queues them. It runs as a script, on the standard library alone.

A thread would not do: it cannot receive while an import, a compilation or the garbage collector holds the
interpreter's lock, and the system's buffer may last only some milliseconds.
"""

import contextlib
import functools
import ipaddress
import itertools
import marshal
import os
import select
import signal
import socket
import struct
import sys
import tempfile
import time
from collections import Counter, deque
from typing import IO

Datagram = tuple[bytes, str, int, float]
"""Its bytes, the sender's address and port, and when it was received."""

LENGTH = struct.Struct("I")
"""Comes before each parcel: a list of datagrams, the counts since the last, and an address refused."""

_RECEIVED_AT_ONCE, _SENT_AT_ONCE = 512, 128
_BYTES_OF_KEEPING = 150
_DRAIN_SECONDS = 1.0
_SO_MEMINFO, _DROPS_AT = 55, 8
_STALL_SECONDS = 1.0
"""A runner that is merely overloaded takes a parcel far more often than this."""
_SPILL_QUEUES = 8
"""The size of the file, in queues. By default it lasts three minutes at 200,000 flows a second."""


class Spill:
    """Bytes that wait in a temporary file. It takes `most_bytes`, and more only once it has been emptied."""

    def __init__(self, most_bytes: int) -> None:
        self._most_bytes = most_bytes
        self._file: IO[bytes] | None = None
        self._written = self._taken = 0

    def __bool__(self) -> bool:
        return self._written > 0

    def put(self, data: memoryview) -> bool:
        """False if there is no room, here or on the disk."""
        if self._written + len(data) <= self._most_bytes:
            with contextlib.suppress(OSError):
                self._file = self._file or tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
                if os.pwrite(self._file.fileno(), data, self._written) == len(data):
                    self._written += len(data)
                    return True
        return False

    def take(self) -> memoryview:
        assert self._file is not None
        data = os.pread(self._file.fileno(), min(2**18, self._written - self._taken), self._taken)
        self._taken += len(data)
        if self._taken == self._written:
            self._written = self._taken = self._file.truncate(0)
        return memoryview(data)


class Relay:
    """Passes datagrams from `receiver` to `channel`, until the other end of that is shut.

    While the runner stands still, as it does when it compiles kernels, the oldest part of a full queue moves
    to a file. A runner that is too slow gets no such help, since it would only fall further behind.
    """

    def __init__(self, receiver: socket.socket, channel: socket.socket, room: int, allow: list[str]) -> None:
        self._receiver, self._channel, self._room = receiver, channel, room
        self._networks = [ipaddress.ip_network(each, strict=False) for each in allow]
        self._exporter = functools.lru_cache(maxsize=8192)(self._allowed_address)
        self._queue: deque[Datagram] = deque()
        self._counts: Counter[str] = Counter()
        self._refused = ""
        self._drops = 0
        self._spill, self._spills = Spill(_SPILL_QUEUES * room), True
        self._sent_at = time.monotonic()
        self._unsent, _ = self._parcel()  # The first says that it is ready.

    def run(self) -> None:
        self._receiver.setblocking(False)
        self._channel.setblocking(False)
        poll = select.poll()
        poll.register(self._receiver, select.POLLIN)
        while True:
            poll.register(self._channel, select.POLLIN | (select.POLLOUT if self._unsent else 0))
            if dict(poll.poll()).get(self._channel.fileno(), 0) & ~select.POLLOUT:
                break
            received = self._receive()
            with contextlib.suppress(BlockingIOError):
                self._send()
            if received < 16 and not self._unsent:
                time.sleep(0.002)  # Waking for each datagram would take the processor from the runner.

        until = time.monotonic() + _DRAIN_SECONDS
        while self._receive() == _RECEIVED_AT_ONCE and time.monotonic() < until:
            pass
        self._receiver.close()
        self._channel.setblocking(True)
        self._send()

    def _receive(self) -> int:
        received, now = 0, time.time()
        with contextlib.suppress(BlockingIOError):
            while received < _RECEIVED_AT_ONCE:
                data, sender = self._receiver.recvfrom(65535)
                received += 1
                if (address := self._exporter(sender[0])) is None:
                    self._counts["datagrams_not_allowed"] += 1
                    self._refused = sender[0].removeprefix("::ffff:")
                elif self._queue and len(data) + _BYTES_OF_KEEPING > self._room and not self._made_room():
                    self._counts["datagrams_dropped_by_queue"] += 1
                else:
                    self._queue.append((data, address, sender[1], now))
                    self._room -= len(data) + _BYTES_OF_KEEPING
        drops = self._kernel_drops()
        self._counts += Counter(datagrams=received, datagrams_dropped_by_kernel=(drops - self._drops) % 2**32)
        self._drops = drops
        return received

    def _made_room(self) -> bool:
        stalled = time.monotonic() - self._sent_at > _STALL_SECONDS
        if not (self._spills and (stalled or self._spill)):
            return False
        parcel, size = self._parcel()
        self._spills = self._spill.put(parcel)
        if self._spills:
            self._remove(size)
        return self._spills

    def _send(self) -> None:
        while self._unsent or self._spill or self._queue or self._counts:
            if not self._unsent and self._spill:
                self._unsent = self._spill.take()
            elif not self._unsent:
                self._unsent, size = self._parcel()
                self._remove(size)
                self._spills = True
            self._unsent = self._unsent[self._channel.send(self._unsent) :]
            self._sent_at = time.monotonic()

    def _parcel(self) -> tuple[memoryview, int]:
        """Of the oldest datagrams, and how many those are."""
        datagrams = list(itertools.islice(self._queue, _SENT_AT_ONCE))
        content = marshal.dumps((datagrams, dict(self._counts), self._refused))
        return memoryview(LENGTH.pack(len(content)) + content), len(datagrams)

    def _remove(self, datagrams: int) -> None:
        """Forget what has gone into a parcel."""
        self._room += sum(len(self._queue.popleft()[0]) + _BYTES_OF_KEEPING for _ in range(datagrams))
        self._counts.clear()

    def _allowed_address(self, text: str) -> str | None:
        address = ipaddress.ip_address(text)
        address = getattr(address, "ipv4_mapped", None) or address
        return str(address) if not self._networks or any(address in each for each in self._networks) else None

    def _kernel_drops(self) -> int:
        """How many datagrams have found the socket's buffer full, modulo 2³². Only Linux tells."""
        if sys.platform == "linux":
            with contextlib.suppress(OSError, struct.error):
                figures = self._receiver.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, 64)
                return int(struct.unpack_from("I", figures, 4 * _DROPS_AT)[0])
        return 0


if __name__ == "__main__":
    # A service manager signals every process of a service, but the runner must first get what is queued.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    receiver, channel = (socket.socket(fileno=int(each)) for each in sys.argv[1:3])
    with contextlib.suppress(ConnectionError):  # The runner has gone.
        Relay(receiver, channel, int(sys.argv[3]), sys.stdin.read().split()).run()
