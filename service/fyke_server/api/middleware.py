"""The middleware that requests pass through: access control, shutdown, and limits on readers."""

import asyncio
import base64
import hmac
import ipaddress
from collections.abc import Collection
from urllib.parse import urlsplit

from starlette.datastructures import Headers, QueryParams
from starlette.requests import HTTPConnection
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from fyke_server.api.connections import connection_of
from fyke_server.api.error_documents import document_of, refuse
from fyke_server.api.graphs import only_reads
from fyke_server.api.host import Host
from fyke_server.concurrency import first_of
from fyke_server.errors import Code, RequestError

_PROBES = ("/healthz", "/readyz")
_NEED_THE_GRAPH = ("/v1/", "/readyz", "/console/")


class AccessControl:
    """Refuses requests from foreign web pages, without the token, or before the server is ready.

    A browser lets any page open a WebSocket or post a form to localhost. Three checks stop that:

    - Origin names the page, which must be this server's own or an allowed one.
    - Host exposes a page that has pointed its own name at 127.0.0.1 (DNS rebinding).
    - No form can send the JSON Content-Type that `requests.read_body` requires.
    """

    def __init__(self, app: ASGIApp, host: Host, files: Collection[str]) -> None:
        """Health probes and the console's static `files` need no token."""
        settings = host.settings
        self._files = files
        self._app = app
        self._host = host
        self._origins = settings.allowed_origins
        # A reverse proxy passes its public name on.
        public_names = [urlsplit(origin).hostname or "" for origin in self._origins]
        public_names.append(urlsplit(settings.advertise or "").hostname or "localhost")
        names = ["localhost", settings.host, *settings.allowed_hosts, *public_names]
        self._names = {name.lower() for name in names}
        self._token, self._read_token = settings.token, settings.read_token

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        with self._host.subscribers.reservation() as take:
            try:
                self._check(scope)
                if scope["type"] == "websocket":
                    take(1)
            except RequestError as refusal:
                await refuse(refusal, scope, receive, send)
            else:
                await self._app(scope, receive, send)

    def _check(self, scope: Scope) -> None:
        headers = Headers(scope=scope)
        host, origin = headers.get("host"), headers.get("origin")
        if host is not None and not self._is_allowed_host(host):
            raise RequestError(
                Code.FORBIDDEN_HOST,
                f"this server does not answer to the name {host!r}; --allow-host adds a name",
            )
        if origin is not None and origin not in (f"http://{host}", *self._origins):
            raise RequestError(
                Code.FORBIDDEN_ORIGIN,
                f"pages from {origin} may not use this server; --allow-origin admits them",
            )
        is_file = scope["path"] in self._files
        needs_token = not (is_file or scope["path"] in _PROBES)
        if self._token and needs_token and not _has_token(scope, headers, self._token):
            if not (self._read_token and _has_token(scope, headers, self._read_token)):
                raise RequestError(Code.UNAUTHORIZED, "send this server's token as a bearer token")
            if not only_reads(scope):
                raise RequestError(Code.READ_ONLY, "this token may only read")
        must_wait = not self._host.ready
        if must_wait and scope["path"].startswith(_NEED_THE_GRAPH) and not is_file:
            raise RequestError(
                Code.NOT_READY, "the server is loading its kernels and its log; try again shortly"
            )

    def _is_allowed_host(self, host: str) -> bool:
        """Allow the known names, and any IP address: only a name can be rebound."""
        try:
            name = urlsplit(f"//{host}").hostname or ""
            return name in self._names or bool(ipaddress.ip_address(name))
        except ValueError:
            return False


def _has_token(scope: Scope, headers: Headers, token: str) -> bool:
    scheme, _, given = headers.get("authorization", "").partition(" ")
    offers = [(given.strip(), token)] if scheme.lower() == "bearer" else []
    # A browser's WebSocket cannot set a header, so it offers the token as a subprotocol.
    subprotocol = "bearer." + base64.urlsafe_b64encode(token.encode()).decode().rstrip("=")
    offers += [(offered.rstrip("="), subprotocol) for offered in scope.get("subprotocols", ())]
    return any(hmac.compare_digest(one.encode(), other.encode()) for one, other in offers)


class AnswerWhenStopped:
    """Answers the requests that uvicorn cancels when the time for a graceful shutdown runs out.

    uvicorn itself would print a traceback for each, and answer with a 500.
    """

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        has_answered = False

        async def answer(message: Message) -> None:
            nonlocal has_answered
            has_answered = True
            await send(message)

        try:
            await self._app(scope, receive, answer)
        except asyncio.CancelledError:
            if not has_answered:
                # Not `NOT_READY`, which promises that nothing was applied.
                error = RequestError(
                    Code.STOPPED,
                    "the server stopped during this request; a write may or may not be applied",
                )
                await document_of(error).response()(scope, receive, send)


class ReaderLeases:
    """Gives each read-only request a `Lease`, and cancels a costly one if its client leaves."""

    def __init__(self, app: ASGIApp, host: Host) -> None:
        self._app, self._limits = app, host.readers

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if not only_reads(scope):
            await self._app(scope, receive, send)
            return
        with self._limits.lease() as scope["lease"]:
            answering = self._app(scope, receive, send)
            if _ends_with_its_client(scope):
                await first_of(answering, connection_of(HTTPConnection(scope)).lost.wait())
            else:
                await answering


def _ends_with_its_client(scope: Scope) -> bool:
    """Subscriptions watch their clients themselves. A cursor's page is finished, for a retry."""
    is_costly = scope.get("method") == "POST" or scope["path"].endswith("/results")
    return is_costly and "cursor" not in QueryParams(scope["query_string"])
