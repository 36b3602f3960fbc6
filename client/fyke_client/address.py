"""Where a server is, and how to connect to it."""

import os
import ssl
from contextlib import suppress
from typing import Any
from urllib.parse import quote

import httpx

from fyke_client.errors import ServerError

DEFAULT_URL = "http://127.0.0.1:8000"

_CONNECT_SECONDS = 10
_LOOPBACK = {"127.0.0.1", "::1", "localhost"}


class Address:
    def __init__(self, url: str | None, token: str | None) -> None:
        self.url = checked_url(os.environ.get("FYKE_URL") or DEFAULT_URL if url is None else url)
        token = (os.environ.get("FYKE_TOKEN", "") if token is None else token).strip()
        if not (token.isascii() and token.isprintable()):
            raise ValueError("a token is printable ASCII")
        self.headers = {"Authorization": f"Bearer {token}"} if token else {}
        # A proxy from the environment would take "localhost" to mean its own machine.
        self.may_use_proxy = httpx.URL(self.url).host not in _LOOPBACK
        self.was_reached = False  # Until it is, a refused connection most likely means a typo.

    def http_options(self, timeout: float | None) -> dict[str, Any]:
        # Loading the authorities is slow, and plain HTTP needs none. This context trusts nobody.
        is_plain = self.url.startswith("http:")
        return {
            "verify": ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT) if is_plain else True,
            "base_url": self.url,
            "headers": self.headers,
            "timeout": httpx.Timeout(timeout, connect=_CONNECT_SECONDS),
            "trust_env": self.may_use_proxy,
        }


def checked_url(text: str) -> str:
    with suppress(httpx.InvalidURL):
        url = httpx.URL(text if "://" in text else f"http://{text}")
        if url.scheme in ("http", "https") and url.host and (url.port or 0) < 1 << 16:
            return str(url).rstrip("/")
    raise ValueError(f"expected an address such as {DEFAULT_URL}, not {text!r}")


def query_path(name: str) -> str:
    """The route of one query."""
    if not name.strip(".") or "/" in name:  # A URL would read these as another route.
        raise ServerError(f"{name!r} cannot be the name of a query")
    return f"/v1/queries/{quote(name, safe='')}"
