"""How to log in to Kafka. It all comes from the environment."""

import os
import time
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from urllib.parse import quote_plus, urlencode
from urllib.request import Request

import msgspec
from kafka.net.sasl.oauth import AbstractTokenProvider

from ..errors import InputError
from ..outbound import basic_login, check_address, fetch
from .errors import Retry

# Each is read from PSLB_KAFKA_ and the key, and passed to kafka-python under the value's name.
_CLIENT_OPTIONS = {
    "SECURITY_PROTOCOL": "security_protocol",
    "SASL_MECHANISM": "sasl_mechanism",
    "SASL_USERNAME": "sasl_plain_username",
    "SASL_PASSWORD": "sasl_plain_password",
    "SSL_CAFILE": "ssl_cafile",
    "SSL_CERTFILE": "ssl_certfile",
    "SSL_KEYFILE": "ssl_keyfile",
    "SSL_PASSWORD": "ssl_password",
}
_OAUTH_CLIENT = ("OAUTH_TOKEN_URL", "OAUTH_CLIENT_ID", "OAUTH_CLIENT_SECRET")
_OAUTH = (*_OAUTH_CLIENT, "OAUTH_TOKEN_FILE", "OAUTH_SCOPE", "OAUTH_EXTENSIONS")
_PROTOCOLS = ("PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL")
_BY_PASSWORD = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512")
_MECHANISMS = (*_BY_PASSWORD, "OAUTHBEARER", "AWS_MSK_IAM")
_TIMEOUT_SECONDS = 5


class _Grant(msgspec.Struct):
    """A token endpoint's answer. The lifetime is in seconds."""

    access_token: str
    expires_in: float = 300


class OAuthTokenProvider(AbstractTokenProvider):  # type: ignore[misc]
    """Gets tokens from a file that someone else renews, or by OAuth's client credentials grant."""

    def __init__(self, given: dict[str, str]) -> None:
        self._given = given
        self._token = ""
        self._renew_at = 0.0
        pairs = [part.partition("=") for part in given.get("OAUTH_EXTENSIONS", "").split(",")]
        self._extensions = {key.strip(): value.strip() for key, _, value in pairs if key}
        if not all(key.isalpha() and value for key, value in self._extensions.items()):
            raise InputError("PSLB_KAFKA_OAUTH_EXTENSIONS takes KEY=VALUE, separated by commas.")

    def token(self) -> str:
        if file := self._given.get("OAUTH_TOKEN_FILE"):
            return Path(file).read_text("utf-8").strip()
        if time.monotonic() >= self._renew_at:
            grant = self._request_grant()
            self._token = grant.access_token
            self._renew_at = time.monotonic() + grant.expires_in / 2
        return self._token

    def extensions(self) -> dict[str, str]:
        return self._extensions

    def _request_grant(self) -> _Grant:
        url, client_id, secret = (self._given[key] for key in _OAUTH_CLIENT)
        form = {"grant_type": "client_credentials"}
        if scope := self._given.get("OAUTH_SCOPE"):
            form["scope"] = scope
        login = basic_login(quote_plus(client_id), quote_plus(secret))
        headers = {"authorization": login, "accept": "application/json"}
        reply = fetch(Request(url, urlencode(form).encode(), headers), _TIMEOUT_SECONDS)
        try:
            return msgspec.json.decode(reply.body, type=_Grant, strict=False)
        except msgspec.DecodeError:
            raise Retry(f"PSLB_KAFKA_OAUTH_TOKEN_URL gave no token: {reply.describe()}") from None


class Security:
    """The login that the PSLB_KAFKA_ variables describe. A contradiction raises `InputError`.

    `options` are for kafka-python, and `secrets` must stay out of every message.
    """

    def __init__(self) -> None:
        keys = (*_CLIENT_OPTIONS, *_OAUTH)
        given = {key: value for key in keys if (value := os.environ.get(f"PSLB_KAFKA_{key}"))}
        _check_variables(given)
        self.secrets = [v for key, v in given.items() if key.endswith(("PASSWORD", "SECRET"))]
        self.options: dict[str, Any] = {
            _CLIENT_OPTIONS[k]: v for k, v in given.items() if k in _CLIENT_OPTIONS
        }
        self._mechanism = given.get("SASL_MECHANISM")
        if self._mechanism == "OAUTHBEARER":
            self.options["sasl_oauth_token_provider"] = OAuthTokenProvider(given)

    def prepare(self) -> None:
        """Fetch the credentials now. Inside the client, a failure would show only as a timeout."""
        if self._mechanism == "OAUTHBEARER":
            self.options["sasl_oauth_token_provider"].token()
        elif self._mechanism == "AWS_MSK_IAM":
            from botocore.session import Session

            if region := os.environ.get("AWS_REGION"):  # botocore reads only the other name.
                os.environ.setdefault("AWS_DEFAULT_REGION", region)
            session = Session()
            if not session.get_config_variable("region"):
                raise InputError("AWS_MSK_IAM needs the cluster's region in AWS_REGION.")
            if session.get_credentials() is None:
                raise Retry("AWS_MSK_IAM found no AWS credentials.")


def _check_variables(given: dict[str, str]) -> None:
    """Refuse a variable that the protocol would ignore, since the user expects it to count."""
    protocol = given.get("SECURITY_PROTOCOL", "PLAINTEXT")
    mechanism = given.get("SASL_MECHANISM")
    if protocol not in _PROTOCOLS:
        raise InputError(f"PSLB_KAFKA_SECURITY_PROTOCOL must be one of {', '.join(_PROTOCOLS)}.")
    for key, value in given.items():
        layer = key.partition("_")[0].replace("OAUTH", "SASL")
        if layer != "SECURITY" and layer not in protocol.split("_"):
            raise InputError(
                f"PSLB_KAFKA_{key} is set, but PSLB_KAFKA_SECURITY_PROTOCOL does not use {layer}."
            )
        if key.endswith("FILE") and not Path(value).is_file():
            raise InputError(f"PSLB_KAFKA_{key} does not name a file.")
        if key in _OAUTH and mechanism != "OAUTHBEARER":
            raise InputError(f"PSLB_KAFKA_{key} needs PSLB_KAFKA_SASL_MECHANISM=OAUTHBEARER.")
    if protocol.startswith("SASL"):
        _check_mechanism(protocol, mechanism, given)


def _check_mechanism(protocol: str, mechanism: str | None, given: dict[str, str]) -> None:
    """Refuse a SASL mechanism that lacks something that it needs."""

    def require(keys: tuple[str, ...], alternative: str = "") -> None:
        for key in keys:
            if key not in given:
                raise InputError(
                    f"{mechanism} needs PSLB_KAFKA_{key} in the environment{alternative}."
                )

    if mechanism is None:
        raise InputError(f"{protocol} needs PSLB_KAFKA_SASL_MECHANISM in the environment.")
    if mechanism not in _MECHANISMS:
        raise InputError(f"PSLB_KAFKA_SASL_MECHANISM must be one of {', '.join(_MECHANISMS)}.")
    if mechanism in _BY_PASSWORD:
        require(("SASL_USERNAME", "SASL_PASSWORD"))
    if mechanism == "OAUTHBEARER" and "OAUTH_TOKEN_FILE" not in given:
        require(_OAUTH_CLIENT, ", or PSLB_KAFKA_OAUTH_TOKEN_FILE")
        check_address(given["OAUTH_TOKEN_URL"], "PSLB_KAFKA_OAUTH_TOKEN_URL")
    if mechanism == "AWS_MSK_IAM" and protocol != "SASL_SSL":
        raise InputError("AWS_MSK_IAM needs PSLB_KAFKA_SECURITY_PROTOCOL=SASL_SSL.")
    if mechanism == "AWS_MSK_IAM" and find_spec("botocore") is None:
        raise InputError("AWS_MSK_IAM needs botocore. Install it, or pslb with the extra `aws`.")
