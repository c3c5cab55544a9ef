"""The HTTP server of the live page and of the metrics: waitress, around a function of the request."""

import logging
import os
import socket
import threading
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import oddflow

Request = Mapping[str, Any]
"""A WSGI environment."""

MOST_BODY_BYTES = 16384
_HEADERS = (
    ("Cache-Control", "no-store"),
    ("X-Content-Type-Options", "nosniff"),
    ("Content-Security-Policy", "frame-ancestors 'none'"),
    ("Referrer-Policy", "no-referrer"),
)


class Answer(NamedTuple):
    status: int
    body: str | bytes
    kind: str = "text/plain; charset=utf-8"
    headers: tuple[tuple[str, str], ...] = ()


class Server:
    """Listens from the moment that it is made. `key` is the parameter to blame if it cannot."""

    def __init__(self, host: str, port: int, answer: Callable[[Request], Answer], key: str) -> None:
        from waitress import create_server

        logging.getLogger("waitress.queue").setLevel(logging.ERROR)  # A few viewers at once are no fault.
        shown, family = (f"[{host}]", socket.AF_INET6) if ":" in host else (host, socket.AF_INET)
        try:
            listener = socket.create_server((host, port), family=family)
        except OSError as error:
            reason = os.strerror(error.errno) if error.errno and error.errno > 0 else "no such host"
            raise oddflow.ManifestError(
                f"{key}: cannot listen on {shown}:{port} ({reason}). Choose another address."
            ) from error
        self.address: tuple[str, int] = listener.getsockname()[:2]
        self.url = f"http://{shown}:{self.address[1]}/"
        self._answer = answer
        self._channels: dict[int, Any] = {}
        self._server = create_server(
            self._application,
            self._channels,
            sockets=[listener],
            ident="oddflow",
            threads=4,
            max_request_body_size=MOST_BODY_BYTES,
            channel_timeout=30,
            asyncore_use_poll=True,
        )
        self._thread = threading.Thread(target=self._server.run, name="http", daemon=True)
        self._thread.start()

    def close(self) -> None:
        from waitress.wasyncore import close_all

        self._server.task_dispatcher.shutdown(timeout=2)
        # Its sockets are closed in its own thread, whose loop ends when it has none.
        self._server.trigger.pull_trigger(lambda: close_all(self._channels))
        self._thread.join(2)

    def _application(self, request: Request, start: Callable[..., Any]) -> Iterable[bytes]:
        from http import HTTPStatus

        status, content, kind, headers = self._answer(request)
        body = content.encode(errors="replace") if isinstance(content, str) else content
        own = ("Content-Type", kind), ("Content-Length", str(len(body)))
        start(f"{status} {HTTPStatus(status).phrase}", [*own, *_HEADERS, *headers])
        return [] if request["REQUEST_METHOD"] == "HEAD" else [body]
