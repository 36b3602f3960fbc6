"""The HTTP calls that the commands make, with every failure as a one-line `ServerError`."""

import functools
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Self
from urllib.parse import quote

import click
import httpx
import msgspec

from fyke.errors import FykeError
from fyke_server.cli.tokens import checked_token

DEFAULT_URL = "http://127.0.0.1:8000"

# An answer has no deadline: registering on a large graph takes as long as it takes.
_TIMEOUT = httpx.Timeout(None, connect=10)
_LOOPBACK = {"127.0.0.1", "::1", "localhost"}


class ServerError(FykeError):
    """A call did not succeed."""


class UnreachableError(ServerError):
    """No connection could be made, so the server did nothing."""


class NoAnswerError(ServerError):
    """The connection broke, so the server may or may not have done the work."""


class RefusedError(ServerError):
    """The server answered with an error. `problem` is its RFC 9457 document, or empty."""

    def __init__(self, url: str, status: int, body: bytes | bytearray) -> None:
        self.status = status
        self.problem: dict[str, Any] = {}
        with suppress(msgspec.DecodeError):
            self.problem = msgspec.json.decode(body, type=dict[str, Any])
        self.code = self.problem.get("code")
        if status == httpx.codes.UNAUTHORIZED:
            super().__init__(
                f"{url} needs its token, and got none or another; set FYKE_TOKEN to it"
            )
        else:
            super().__init__(self.problem.get("detail") or f"{url} answered with status {status}")


class Client:
    def __init__(self, url: str, token: str | None = None) -> None:
        self.url = url.rstrip("/")
        self.headers = {"Authorization": f"Bearer {token}"} if token else {}
        # A proxy from the environment would take "localhost" to mean its own machine.
        self.may_use_proxy = httpx.URL(url).host not in _LOOPBACK
        self._http = httpx.Client(
            base_url=url, headers=self.headers, timeout=_TIMEOUT, trust_env=self.may_use_proxy
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._http.close()

    def send(self, json_lines: bytes) -> tuple[int, int]:
        """Apply events, all or none. Return how many there were, and the `seq` of the last."""
        headers = {"Content-Type": "application/x-ndjson"}
        answer = self.call("POST", "/v1/events", content=json_lines, headers=headers)
        return answer["accepted"], answer["seq"]

    def call(self, method: str, path: str, **request: Any) -> Any:
        """Return the answer's JSON, or None if it has no body."""
        try:
            response = self._http.request(method, path, **request)
        except (httpx.ConnectError, httpx.ConnectTimeout, httpx.ProxyError) as error:
            raise self.unreachable(error) from None
        except httpx.RequestError as error:
            raise NoAnswerError(f"lost the connection to {self.url}: {error}") from None
        if not response.is_success:
            raise RefusedError(self.url, response.status_code, response.content)
        try:
            return response.json() if response.content else None
        except ValueError:
            raise ServerError(f"{self.url} did not answer in JSON; is it a fyke server?") from None

    def unreachable(self, error: Exception) -> UnreachableError:
        cause = str(error).rpartition("] ")[2] or "no answer"  # Without "[Errno 111] ".
        return UnreachableError(f"cannot reach {self.url} ({cause}); is `fyke serve` running?")


def query_path(name: str) -> str:
    """The route of one query."""
    if not name.strip(".") or "/" in name:  # A URL would read these as another route.
        raise ServerError(f"{name!r} cannot be the name of a query")
    return f"/v1/queries/{quote(name, safe='')}"


def with_client(command: Callable[..., None]) -> Callable[..., None]:
    """Add `--url` and `--token` to a command, and pass it a `Client` first."""

    @click.option(
        "--url",
        metavar="URL",
        default=DEFAULT_URL,
        envvar="FYKE_URL",
        show_default=True,
        show_envvar=True,
        callback=_checked_url,
        help="The server's address.",
    )
    @click.option(
        "--token",
        envvar="FYKE_TOKEN",
        show_envvar=True,
        callback=checked_token,
        help="The server's token, if it has one.",
    )
    @functools.wraps(command)
    def connected(url: str, token: str | None, **options: Any) -> None:
        with Client(url, token) as client:
            command(client, **options)

    return connected


def _checked_url(_context: click.Context, _option: click.Parameter, text: str) -> str:
    with suppress(httpx.InvalidURL):
        url = httpx.URL(text if "://" in text else f"http://{text}")
        if url.scheme in ("http", "https") and url.host and (url.port or 0) < 1 << 16:
            return str(url)
    raise click.BadParameter(f"expected an address such as {DEFAULT_URL}, not {text!r}.")
