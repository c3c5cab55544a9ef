"""A clean stop on SIGTERM and Ctrl-C, a reload on SIGHUP, and a watchdog for a plugin that hangs."""

from __future__ import annotations

import importlib
import os
import select
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import FrameType

from oddflow._core.contract.component import Component
from oddflow._core.contract.kinds import Sink, Source
from oddflow._service.service import Service

_STOPS = (signal.SIGTERM, signal.SIGINT)
_SLOW_SECONDS = 5
"""A call that lasts this long is shown. How long is too long is for the metrics' sink to say."""
_HUNG_SECONDS = 15
"""A stop waits no longer for one call. Supervisors wait 30 s or more before they kill."""


@contextmanager
def stopping_on_signals(stop: Callable[[], None], reload: Callable[[], None] | None = None) -> Iterator[None]:
    """SIGTERM and SIGINT call `stop`, and SIGHUP `reload`. A second Ctrl-C interrupts as usual."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def handle(number: int, _: object) -> None:
        # SIGTERM keeps this handler: supervisors and `timeout` may send it twice.
        if number == signal.SIGINT:
            signal.signal(number, signal.default_int_handler)
        stop()

    before = {number: signal.signal(number, handle) for number in _STOPS}
    if reload is not None and hasattr(signal, "SIGHUP"):
        before[signal.SIGHUP] = signal.signal(signal.SIGHUP, lambda *_: reload())
    try:
        # Polars puts a handler of its own in front as it is imported, and that one aborts any running query.
        importlib.import_module("polars")
        signal.signal(signal.SIGINT, signal.getsignal(signal.SIGINT))
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextmanager
def supervised(service: Service, reload: Callable[[], None] | None = None) -> Iterator[None]:
    """The signals reach the service, and end the process if a plugin keeps it from stopping."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    # Python's handlers wait for compiled code to return, but it writes each signal to this socket at once.
    signals, wakeup = socket.socketpair()
    wakeup.setblocking(False)
    watchdog = threading.Thread(target=_guard, args=(service, signals), name="watchdog", daemon=True)
    with signals, wakeup, stopping_on_signals(service.stop, reload):
        before = signal.set_wakeup_fd(wakeup.fileno(), warn_on_full_buffer=False)
        watchdog.start()
        try:
            yield
        finally:
            signal.set_wakeup_fd(before)
            wakeup.shutdown(socket.SHUT_WR)
            watchdog.join()


def _guard(service: Service, signals: socket.socket) -> None:
    """While one call to a plugin holds the service up, the table `Stuck` says so."""
    ticks, call, since, stop_at = service.ticks, None, 0.0, float("inf")
    while True:
        if select.select([signals], [], [], 1.0)[0]:
            if not (numbers := signals.recv(64)):
                return
            stop_at = min(stop_at, time.monotonic()) if set(numbers) & set(_STOPS) else stop_at
        now = time.monotonic()
        # A source may wait for as long as it likes, until it is asked to stop.
        found = _running_call(sources=now >= stop_at) if service.ticks == ticks else None
        ticks, call, since = service.ticks, found, since if found is call else now
        if call is None or now - since < _SLOW_SECONDS:
            service.journal.tables.pop("Stuck", None)
            continue
        plugin, seconds = call.f_locals["self"], round(now - since)
        name = plugin._voice[0] if plugin._voice else type(plugin).__name__
        place = f"{call.f_code.co_name}, line {call.f_lineno} of {Path(call.f_code.co_filename).name}"
        service.journal.tables["Stuck"] = [
            {"stage": name, "status": "stuck", "seconds": seconds, "in": place}
        ]
        if seconds >= _HUNG_SECONDS and now - stop_at >= _SLOW_SECONDS:
            text = f"Error: {name} has hung for {seconds} s in {place}. Stopping with no last checkpoint.\n"
            os.write(2, text.encode(errors="replace"))
            os._exit(1)


def _running_call(*, sources: bool) -> FrameType | None:
    """The call to a plugin that the main thread is in or waits for. None while code is being loaded."""
    calls, main = [], threading.main_thread().ident
    for thread, innermost in sorted(sys._current_frames().items(), key=lambda pair: pair[0] != main):
        frame: FrameType | None = innermost
        own = []
        while frame is not None:
            if frame.f_globals.get("__name__", "").startswith(("numba.core.", "importlib._bootstrap")):
                return None
            if frame.f_code.co_varnames[:1] == ("self",) and isinstance(
                frame.f_locals.get("self"), Component
            ):
                own.append(frame)
            frame = frame.f_back
        # Sinks and sources have threads of their own, which are meant to last.
        calls += [
            call
            for call in own[::-1]
            if thread == main or not isinstance(call.f_locals["self"], Sink | Source)
        ]
    # A source that waits for its input has the service tick, and so call other plugins, from within its read.
    others = [call for call in calls if not isinstance(call.f_locals["self"], Source)]
    return next(iter(others or (calls if sources else ())), None)
