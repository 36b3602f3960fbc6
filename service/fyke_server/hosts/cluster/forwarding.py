"""Forward a request or a WebSocket to another member, and pass its answer back."""

import asyncio
import re
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Any
from urllib.parse import parse_qsl, urlencode

import httpx
import msgspec
from starlette.datastructures import Headers
from starlette.requests import Request
from starlette.types import Message, Receive, Scope, Send
from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import ConnectionClosed, WebSocketException

from fyke_server.api import frames
from fyke_server.api.connections import connection_of
from fyke_server.api.graphs import full_path
from fyke_server.api.websocket import REFUSED, SUBPROTOCOL
from fyke_server.concurrency import first_of
from fyke_server.config.settings import MIB
from fyke_server.errors import Code, RequestError
from fyke_server.hosts.cluster.peers import Peers

SHARDS_HEADER = "fyke-shards"  # The shards that the sender believes the receiver serves.

_REQUEST_HEADERS = (
    "accept",
    "content-type",
    "content-encoding",
    "idempotency-key",
    "last-event-id",
)
_HOP_HEADERS = (b"connection", b"date", b"transfer-encoding")
_WRITES = ("PUT", "PATCH", "DELETE")
_BUFFERED_BYTES = MIB  # An answer up to this size is read whole, so a failure can be retried.
_HEAD = re.compile(r'\{"type":"(\w+)"(?:,"query_id":"(\w+)")?(?:,"seq":([0-9]+))?')
_THROUGH = re.compile(r'\],"through":([0-9]+)\}$')
_TAIL_CHARACTERS = 40
_RETRY_SECONDS = 0.1

Route = Callable[[Scope, Receive, Send], Awaitable[None]]


class NotSentError(Exception):
    """Nothing has been sent to the client, and the request can safely be made again."""


class Forwarder:
    def __init__(self, peers: Peers, send_seconds: float) -> None:
        self._peers, self._send_seconds = peers, send_seconds

    async def fetch(self, owner: str, shards: Sequence[int], scope: Scope) -> bytes:
        """Return the body of a successful answer to a read, or raise `NotSentError`."""
        parts: list[bytes] = []

        async def fetch() -> None:
            async with self._request(owner, shards, scope, None) as answer:
                parts.append(await answer.raise_for_status().aread())

        with suppress(httpx.HTTPError):
            await first_of(fetch(), self._peers.wait_for_departure(owner))
        if not parts:
            raise NotSentError
        return parts[0]

    async def forward(
        self,
        owner: str,
        shards: Sequence[int],
        scope: Scope,
        body: bytes | None,
        receive: Receive,
        send: Send,
    ) -> None:
        """Raise `NotSentError`, or a `RequestError` for a write whose outcome is unknown."""
        if scope["type"] == "websocket":
            bridge = self._bridge(owner, shards, scope, receive, send)
            await first_of(bridge, self._peers.wait_for_departure(owner))
            return
        was_sent, has_begun, client = False, False, connection_of(Request(scope))

        async def trace(step: str, _: object) -> None:
            nonlocal was_sent
            was_sent |= step.endswith("send_request_headers.started")

        async def relay() -> None:
            nonlocal has_begun
            async with self._request(owner, shards, scope, body, trace=trace) as answer:
                headers = [pair for pair in answer.headers.raw if pair[0] not in _HOP_HEADERS]
                start = {"type": "http.response.start", "status": answer.status_code}
                size = int(answer.headers.get("content-length", -1))  # An event stream has none.
                if 0 <= size <= _BUFFERED_BYTES:
                    content = await answer.aread()
                    has_begun = True
                    await send(start | {"headers": headers})
                    await send({"type": "http.response.body", "body": content})
                    return
                has_begun = True
                await send(start | {"headers": headers})
                if size < 0:
                    await first_of(_pass_on(answer, send), client.ending.wait())
                else:
                    await _pass_on(answer, send, self._send_seconds)
                await send({"type": "http.response.body"})

        with suppress(httpx.HTTPError, TimeoutError):
            if await first_of(relay(), self._peers.wait_for_departure(owner), client.lost.wait()):
                return
        if has_begun or client.lost.is_set():
            await client.hang_up()
        elif was_sent and (scope["method"] in _WRITES or scope["path"] == "/v1/events"):
            raise RequestError(
                Code.STOPPED,
                f"the member {owner} gave no answer; the write may or may not be applied",
            )
        else:
            raise NotSentError

    @asynccontextmanager
    async def _request(
        self,
        owner: str,
        shards: Sequence[int],
        scope: Scope,
        body: bytes | None,
        **extensions: object,
    ) -> AsyncIterator[httpx.Response]:
        url, headers = owner + _target(scope), self._headers(shards, scope)
        try:
            async with self._peers.http.stream(
                scope["method"], url, content=body, headers=headers, extensions=extensions
            ) as answer:
                if answer.status_code == 503 and _code(await answer.aread()) == Code.NOT_READY:
                    raise NotSentError
                yield answer
        except (httpx.ConnectError, httpx.ConnectTimeout):
            raise NotSentError from None

    async def _bridge(
        self, owner: str, shards: Sequence[int], scope: Scope, receive: Receive, send: Send
    ) -> None:
        try:
            upstream = await connect(
                "ws" + owner.removeprefix("http") + _target(scope),
                additional_headers=self._headers(shards, scope),
                ssl=self._peers.trusted if owner.startswith("https") else None,
                compression=None,
                max_size=None,
                proxy=None,
                ping_interval=None,
                open_timeout=2,
                close_timeout=1,
            )
        except (OSError, WebSocketException):
            raise NotSentError from None
        try:
            await receive()
            await send({"type": "websocket.accept"})
            await first_of(self._from_owner(upstream, send), _to_owner(receive, upstream))
        finally:
            upstream.transport.abort()

    async def _from_owner(self, upstream: ClientConnection, send: Send) -> None:
        with suppress(ConnectionClosed):
            while True:
                text = await upstream.recv()
                async with asyncio.timeout(self._send_seconds):
                    await send({"type": "websocket.send", "text": text})

    def _headers(self, shards: Sequence[int], scope: Scope) -> dict[str, str]:
        """This member has checked the client's token, and sends its own in place of that."""
        given = Headers(scope=scope)
        headers = {name: given[name] for name in _REQUEST_HEADERS if name in given}
        return headers | {SHARDS_HEADER: ",".join(map(str, shards))} | self._peers.authorization


async def _pass_on(answer: httpx.Response, send: Send, seconds: float | None = None) -> None:
    async for chunk in answer.aiter_raw():
        async with asyncio.timeout(seconds):
            await send({"type": "http.response.body", "body": chunk, "more_body": True})


async def _to_owner(receive: Receive, upstream: ClientConnection) -> None:
    with suppress(ConnectionClosed):
        while (message := await receive())["type"] != "websocket.disconnect":
            await upstream.send(message.get("text") or message.get("bytes") or "")


def _target(scope: Scope) -> str:
    query = scope["query_string"].decode("latin-1")
    return full_path(scope) + (f"?{query}" if query else "")


def _code(document: bytes) -> object:
    with suppress(ValueError):
        return msgspec.json.decode(document, type=dict[str, Any]).get("code")
    return None


class Relay:
    """Keeps a subscriber's WebSocket open while its query moves from one member to another.

    Each owner in turn gets the socket as if it were new, and is asked to resume after the last
    `through` that the subscriber has had. There is no such position inside a snapshot or a step, so
    the subscriber then gets the error `not_ready`, and resumes by itself.
    """

    def __init__(self, scope: Scope, receive: Receive, send: Send) -> None:
        self._scope, self._receive, self._send = scope, receive, send
        self._is_accepted = self._has_ended = self._has_connected = self._is_sending = False
        self._is_resumable = scope["path"] != "/v1/subscribe"  # A temporary query cannot move.
        self._can_resume = self._is_resumable
        self._position: dict[str, str] = {}

    async def run(self, route: Route) -> None:
        await self._receive()  # The handshake.
        with suppress(OSError):  # The subscriber has gone, or takes no frames.
            try:
                await self._follow(route)
            except RequestError as error:
                if not self._is_accepted:
                    raise
                await self._end(error.code, str(error))

    async def _follow(self, route: Route) -> None:
        while True:
            self._has_connected = False
            await route(self._resumed(), self._from_client, self._to_client)
            if self._has_ended or self._is_sending:  # A send that stalled was cancelled.
                return
            if not self._can_resume:
                raise RequestError(Code.NOT_READY, "the query has moved; connect again")
            await asyncio.sleep(_RETRY_SECONDS)

    def _resumed(self) -> Scope:
        if not self._position:
            return dict(self._scope)
        given = parse_qsl(self._scope["query_string"].decode("latin-1"), keep_blank_values=True)
        kept = [(name, value) for name, value in given if name not in (*self._position, "cursor")]
        return {**self._scope, "query_string": urlencode([*kept, *self._position.items()]).encode()}

    async def _from_client(self) -> Message:
        if not self._has_connected:
            self._has_connected = True
            return {"type": "websocket.connect"}
        message = await self._receive()
        self._has_ended |= message["type"] == "websocket.disconnect"
        return message

    async def _to_client(self, message: Message) -> None:
        """An owner's close is not passed on, since only an error ends a subscription."""
        if message["type"] == "websocket.accept" and not self._is_accepted:
            self._is_accepted, is_offered = True, SUBPROTOCOL in self._scope["subprotocols"]
            await self._send({**message, "subprotocol": SUBPROTOCOL if is_offered else None})
        elif message["type"] == "websocket.send":
            await self._pass(message)

    async def _pass(self, message: Message) -> None:
        text = message["text"]
        head = _HEAD.match(text)
        assert head, "members send nothing but frames"
        kind, query_id, seq = head.groups()
        if kind == "error":
            error = msgspec.json.decode(text)
            if error["code"] != Code.NOT_READY:
                await self._end(Code(error["code"]), error["message"])
            return
        if kind == "snapshot":
            after = seq if text.endswith('"last":true}') else None
        else:
            after = (through := _THROUGH.search(text[-_TAIL_CHARACTERS:])) and through[1]
        self._can_resume, self._is_sending = self._is_resumable and bool(after), True
        self._position = {"after": after or "", "query_id": query_id}
        await self._send(message)
        self._is_sending = False

    async def _end(self, code: Code, message: str) -> None:
        self._has_ended = True
        await self._send(
            {"type": "websocket.send", "text": frames.error_frame(code, message).decode()}
        )
        await self._send({"type": "websocket.close", "code": REFUSED, "reason": code})
