"""Addresses of topics, and the settings of librdkafka's clients."""

import logging
import re
from collections.abc import Mapping
from typing import Any

import attrs

import oddflow

_ADDRESS = re.compile(r"(?i)kafka://([^/@\s]+)/([a-z0-9._-]{1,249})")
_SECRET = re.compile(r"password|secret|ssl\.key\.pem|private\.key\.pem|passphrase")
_SECRET_PARAMETERS = {
    "sasl.password": "password",
    "ssl.key.password": "key_password",
    "ssl.keystore.password": "keystore_password",
    "sasl.oauthbearer.client.secret": "oauth_secret",
}
_LOG = logging.getLogger("oddflow_kafka")
_LOG.addHandler(logging.NullHandler())
_LOG.propagate = False


@attrs.define(slots=False, kw_only=True, eq=False, on_setattr=attrs.setters.NO_OP)
class Client:
    """The parameters that the source and the sink share."""

    config: dict[str, str | bool | int] = oddflow.param(
        {}, 'Settings of librdkafka, such as "security.protocol".'
    )
    password: str | None = oddflow.param(None, "The SASL password.", secret=True)
    key_password: str | None = oddflow.param(None, "The password of the TLS client's key.", secret=True)
    keystore_password: str | None = oddflow.param(None, "The password of a PKCS#12 keystore.", secret=True)
    oauth_secret: str | None = oddflow.param(None, "The OAuth client's secret, for OIDC.", secret=True)

    def check_config(self) -> None:
        for name in filter(_SECRET.search, self.config):
            parameter = _SECRET_PARAMETERS.get(name)
            remedy = (
                f"Use `{parameter}`." if parameter else "Name a file that holds it, if librdkafka takes one."
            )
            raise ValueError(f"config: {name} is a secret, and the run's record would show it. {remedy}")

    def client_settings(self, brokers: str, fixed: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """librdkafka's log, a line for each attempt to connect, goes to `logging`."""
        secrets = {name: value for name, own in _SECRET_PARAMETERS.items() if (value := getattr(self, own))}
        usual = {"bootstrap.servers": brokers, "client.id": "oddflow", "logger": _LOG}
        return {**usual, **secrets, **self.config, **(fixed or {})}


def brokers_and_topic(url: str) -> tuple[str, str]:
    if (match := _ADDRESS.fullmatch(url)) is None:
        raise ValueError(
            "write kafka://HOST:PORT/TOPIC, with commas between several brokers, and no password"
        )
    return match[1], match[2]
