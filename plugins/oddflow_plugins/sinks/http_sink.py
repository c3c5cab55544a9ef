"""A queued sink that posts to an address."""

import json
import os
import re
import urllib.error
from collections.abc import Iterable
from typing import Any, ClassVar

import oddflow
from oddflow_plugins.connection import FAILURES, Connection, Tls, reason

_ABOUT_THE_MESSAGE = (400, 413, 415, 422)
_LONGEST_WAIT = 3600.0
_VARIABLE = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")


class HttpSink(Tls, oddflow.QueuedSink):
    """A subclass gives the `body` for a message."""

    transient: ClassVar[tuple[str, ...]] = ("receiver",)
    path: ClassVar[str] = ""
    """What follows the address that the user gives."""

    url: str | None = oddflow.param(None, "The address, if it is no secret: the run's record shows it.")
    url_env: str | None = oddflow.param(None, "The environment variable that holds the address.")
    token_env: str | None = oddflow.param(None, "The environment variable that holds a bearer token.")

    def validate(self) -> None:
        super().validate()
        if self.url is not None and self.url_env is not None:
            raise ValueError("give either `url` or `url_env`, not both.")
        for key in ("url_env", "token_env"):
            if (name := getattr(self, key)) is not None and not _VARIABLE.fullmatch(name):
                raise ValueError(f"`{key}` takes the name of an environment variable, not its value.")
        if self.url is not None and re.search(r"^[^/]*//[^/]*@|//hooks\.slack\.com/", self.url):
            raise ValueError("`url` holds a secret. Put it in an environment variable named by `url_env`.")

    def body(self, message: dict[str, Any]) -> Any:
        """The JSON value to post, made just before each attempt."""
        raise NotImplementedError

    def start(self, setup: oddflow.Setup) -> None:
        if self.url is None and self.url_env is None:
            raise oddflow.ManifestError("url_env: name the environment variable that holds the address.")
        url = self.url if self.url is not None else self._secret("url_env")
        token = None if self.token_env is None else self._secret("token_env")
        if token is not None and not (token.isascii() and token.isprintable()):
            raise oddflow.ManifestError(f"token_env: ${self.token_env} holds characters that no header can.")
        try:
            self.receiver = Connection(url, token, self.timeout.total_seconds(), self.path, tls=self)
        except ValueError as error:
            raise oddflow.ManifestError(f"{'url_env' if self.url is None else 'url'}: {error}.") from None
        super().start(setup)

    def deliver(self, message: dict[str, Any]) -> None:
        self.post(self.body(message))

    def post(self, body: Any) -> None:
        try:
            self.receiver.open({"Content-Type": "application/json"}, json.dumps(body).encode()).close()
        except urllib.error.HTTPError as error:
            asked = error.headers.get("Retry-After", "")
            wait = min(float(asked), _LONGEST_WAIT) if asked.isdecimal() else 0.0
            hopeless = error.code in _ABOUT_THE_MESSAGE
            raise oddflow.DeliveryError(self.receiver.refusal(error), wait, hopeless) from None
        except FAILURES as error:
            raise oddflow.DeliveryError(reason(error)) from None

    @staticmethod
    def told_before(ids: Iterable[int]) -> dict[int, dict[str, Any]]:
        """For `migrate`: version 1 kept only the ids of what the receiver had been told."""
        return {id: {"severity": "warning", "subjects": set(), "spreads": 0} for id in ids}

    def _secret(self, key: str) -> str:
        if not (value := os.environ.get(getattr(self, key), "").strip()):
            raise oddflow.ManifestError(f"{key}: the environment variable that it names is not set. Set it.")
        return value
