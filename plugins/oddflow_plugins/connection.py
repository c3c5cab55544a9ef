"""HTTP requests to one address, whose errors never show that address or its secret."""

import base64
import http.client
import io
import re
import socket
import ssl
import time
import urllib.error
import urllib.request
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

import attrs

import oddflow
from oddflow_plugins.loopback import is_loopback

FAILURES = (OSError, http.client.HTTPException, ValueError)
"""What a request may raise. `urllib.error.HTTPError`, an answer that refuses, is one of them."""

_LONGEST_REFUSAL = 300


@attrs.define(slots=False, kw_only=True, eq=False, on_setattr=attrs.setters.NO_OP)
class Tls:
    """The parameters that a plugin which speaks HTTPS inherits."""

    ca_file: Path | None = oddflow.param(None, "The authorities to trust, in PEM. Default: the system's.")
    cert_file: Path | None = oddflow.param(None, "A client certificate, in PEM.")
    key_file: Path | None = oddflow.param(None, "Its private key, unless that is in `cert_file`.")
    key_password: str | None = oddflow.param(None, "The password of that key.", secret=True)

    def tls_context(self) -> ssl.SSLContext:
        """Reads the files anew, so that a renewed certificate needs no restart."""
        if self.key_file and not self.cert_file:
            raise oddflow.ManifestError("key_file: give its certificate too, in `cert_file`.")
        key, remedy = "ca_file", "Give a file in PEM."
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
            if self.cert_file:
                key, remedy = (
                    "cert_file",
                    "It and its key must match, and be in PEM. Check `key_password_env`.",
                )
                # With no password at all, OpenSSL would ask for one at the terminal.
                context.load_cert_chain(self.cert_file, self.key_file, self.key_password or "")
        except OSError as error:
            cause = "" if isinstance(error, ssl.SSLError) else f" ({error.strerror})"
            raise oddflow.ManifestError(f"{key}: it cannot be loaded{cause}. {remedy}") from None
        return context


class Connection:
    """Raises `ValueError`, with no word of the address, if it is not one that can be used.

    `path` is added to the address unless it ends so already. With a `user`, the token is its password.
    `timeout` is for the whole answer, and again for connecting and for sending.
    """

    def __init__(
        self,
        url: str,
        token: str | None,
        timeout: float,
        path: str = "",
        user: str | None = None,
        tls: Tls | None = None,
    ):
        try:
            parts = urlsplit(url)
            usable = parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
        except ValueError:
            usable = False
        if not (usable and url.isascii() and url.isprintable() and " " not in url):
            raise ValueError("it is not an http:// or https:// address")
        self._timeout = timeout
        self._headers = {"User-Agent": "oddflow"}
        if token is None and parts.username is not None:
            user, token = unquote(parts.username), unquote(parts.password or "")
        if user is not None:
            pair = f"{user}:{token or ''}"
            self._headers["Authorization"] = f"Basic {base64.b64encode(pair.encode()).decode()}"
        elif token is not None:
            self._headers["Authorization"] = f"Bearer {token}"
        own = " ".join((parts.netloc, parts.path.rstrip("/").removesuffix(path), parts.query))
        secrets = (token or "", self._headers.get("Authorization", "").partition(" ")[2])
        # Anything shorter is found in ordinary words and numbers.
        words = {*secrets, *re.split(r"[ /:@&=]", f"{own} {unquote(own)}")}
        self._secrets = sorted((word for word in words if len(word) >= 4), key=len, reverse=True)
        if path:
            parts = parts._replace(path=parts.path.rstrip("/").removesuffix(path) + path)
        self._parts = parts._replace(netloc=parts.netloc.rpartition("@")[2])
        proxies = urllib.request.ProxyHandler({} if is_loopback(parts.hostname or "") else None)
        tls = tls or Tls()
        if tls.ca_file or tls.cert_file or tls.key_file:
            if parts.scheme != "https":
                raise ValueError("it must begin with https:// for certificates to be used")
            tls.tls_context()  # A fault in the files shows at the start, and not at the first alert.
        self._opener = urllib.request.build_opener(proxies, _NoRedirects, _Handler(tls))

    def open(self, headers: Mapping[str, str], body: bytes | None = None, query: str = "") -> Any:
        """The response to a POST of `body`, or else to a GET. `query` is added to the address's own."""
        url = self._parts._replace(query="&".join(filter(None, (self._parts.query, query)))).geturl()
        request = urllib.request.Request(url, body, {**self._headers, **headers})
        return self._opener.open(request, timeout=self._timeout)

    def refusal(self, error: urllib.error.HTTPError) -> str:
        """The status, and the answer if it is a short text such as Slack's. It may quote the request."""
        said = ""
        with error, suppress(*FAILURES):
            said = error.read(_LONGEST_REFUSAL + 1).decode()
        if len(said) > _LONGEST_REFUSAL or "<" in said:
            said = ""
        for secret in self._secrets:
            said = said.replace(secret, "***")
        said = "".join(filter(str.isprintable, " ".join(said.split())))
        return f"{reason(error)}: {said}" if said else reason(error)


class _Handler(urllib.request.HTTPHandler, urllib.request.HTTPSHandler):
    def __init__(self, tls: Tls) -> None:
        urllib.request.AbstractHTTPHandler.__init__(self)
        self._tls = tls

    def http_open(self, request: urllib.request.Request) -> http.client.HTTPResponse:
        return self.do_open(_Http, request)

    def https_open(self, request: urllib.request.Request) -> http.client.HTTPResponse:
        try:
            context = self._tls.tls_context()
        except oddflow.ManifestError as error:  # The files may be in the middle of their renewal.
            raise OSError(0, str(error)) from None
        return self.do_open(_Https, request, context=context)


class _TimedReader(io.RawIOBase):
    """A socket's timeout starts again with every byte, so a server that drips them would never time out."""

    def __init__(self, stream: io.RawIOBase, source: socket.socket) -> None:
        self._stream, self._socket = stream, source
        self._deadline = time.monotonic() + (source.gettimeout() or 0)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int | None:
        if (left := self._deadline - time.monotonic()) <= 0:
            raise TimeoutError
        self._socket.settimeout(left)
        return self._stream.readinto(buffer)

    def close(self) -> None:
        self._stream.close()
        super().close()


class _TimedResponse(http.client.HTTPResponse):
    def __init__(self, source: socket.socket, *arguments: Any, **options: Any) -> None:
        super().__init__(source, *arguments, **options)
        self.fp = io.BufferedReader(_TimedReader(self.fp.detach(), source))


class _Http(http.client.HTTPConnection):
    response_class = _TimedResponse


class _Https(http.client.HTTPSConnection):
    response_class = _TimedResponse


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """A redirect would take the token to an address that the user never named."""

    def redirect_request(self, *arguments: Any) -> None:
        return None


def reason(failure: Exception) -> str:
    """A few words on one of the `FAILURES`."""
    if isinstance(failure, urllib.error.HTTPError):
        return f"HTTP {failure.code}{', a redirect, which is not followed' * (300 <= failure.code < 400)}"
    error = failure.reason if isinstance(failure, urllib.error.URLError) else failure
    if isinstance(error, TimeoutError):
        return "no answer in time"
    if isinstance(error, ssl.SSLError):  # Its message names the host.
        return (
            f"TLS failed: {(getattr(error, 'reason', None) or 'no reason given').lower().replace('_', ' ')}"
        )
    return getattr(error, "strerror", None) or type(error).__name__
