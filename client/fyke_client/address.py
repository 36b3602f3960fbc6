"""Locate a graph on a server or on the members of a cluster, and say how to connect to it."""

import os
import re
import ssl
from collections.abc import Sequence
from contextlib import suppress
from typing import Any
from urllib.parse import quote

import httpx

from fyke_client.errors import ServerError

DEFAULT_URL = "http://127.0.0.1:8000"
DEFAULT_GRAPH = "default"

_CONNECT_SECONDS = 10
_LOOPBACK = {"127.0.0.1", "::1", "localhost"}
_GRAPH_ROUTES = re.compile(r"/v1/(?!graphs\b)")


class Address:
    def __init__(
        self, url: str | Sequence[str] | None, token: str | None, graph: str = DEFAULT_GRAPH
    ) -> None:
        self.urls = checked_urls(os.environ.get("FYKE_URL") or DEFAULT_URL if url is None else url)
        self.url = self.urls[0]  # The member to try first.
        if not _is_one_segment(graph):
            raise ValueError(f"{graph!r} cannot be the name of a graph")
        self._root = "/v1/" if graph == DEFAULT_GRAPH else f"/v1/graphs/{quote(graph, safe='')}/"
        token = (os.environ.get("FYKE_TOKEN", "") if token is None else token).strip()
        if not (token.isascii() and token.isprintable()):
            raise ValueError("a token is printable ASCII")
        self.headers = {"Authorization": f"Bearer {token}"} if token else {}
        # A proxy from the environment would take "localhost" to mean its own machine.
        self.may_use_proxy = all(httpx.URL(url).host not in _LOOPBACK for url in self.urls)
        self.was_reached = False  # Until it is, a refused connection most likely means a typo.

    def route(self, url: str, path: str) -> str:
        """Return this graph's route on the server at `url`, given the default graph's path."""
        found = _GRAPH_ROUTES.match(path)
        return url + (self._root + path[found.end() :] if found else path)

    def fail_over(self, url: str) -> str:
        """Move on to the member after `url`, for later calls too, and return it."""
        following = self.url = self.urls[(self.urls.index(url) + 1) % len(self.urls)]
        return following

    def http_options(self, timeout: float | None) -> dict[str, Any]:
        # Loading CA certificates is slow and plain HTTP needs none, so it gets an empty context.
        is_plain = all(url.startswith("http:") for url in self.urls)
        return {
            "verify": ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT) if is_plain else True,
            "headers": self.headers,
            "timeout": httpx.Timeout(timeout, connect=_CONNECT_SECONDS),
            "trust_env": self.may_use_proxy,
        }


def checked_urls(given: str | Sequence[str]) -> list[str]:
    """Validate and normalise addresses, given as a list or as one string with commas."""
    texts = given.split(",") if isinstance(given, str) else given
    if not texts:
        raise ValueError(f"expected at least one address, such as {DEFAULT_URL}")
    return list(dict.fromkeys(_checked_url(text.strip()) for text in texts))


def _checked_url(text: str) -> str:
    with suppress(httpx.InvalidURL):
        url = httpx.URL(text if "://" in text else f"http://{text}")
        if url.scheme in ("http", "https") and url.host and (url.port or 0) < 1 << 16:
            return str(url).rstrip("/")
    raise ValueError(f"expected an address such as {DEFAULT_URL}, not {text!r}")


def query_path(name: str) -> str:
    """Return the path of a query's route."""
    if not _is_one_segment(name):
        raise ServerError(f"{name!r} cannot be the name of a query")
    return f"/v1/queries/{quote(name, safe='')}"


def _is_one_segment(name: str) -> bool:
    """Return whether a name is one path segment. Any other would lead to another route."""
    return bool(name.strip(".")) and "/" not in name
