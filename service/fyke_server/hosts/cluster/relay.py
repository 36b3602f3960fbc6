"""Keep a subscriber's WebSocket open while its query moves from one member to another.

Each owner in turn gets the socket as if it were new, and is asked to resume after the subscriber's
last `through`. Inside a snapshot or a step there is no such place. The subscriber then
gets the error `not_ready`, and resumes by itself.
"""

import asyncio
import re
from collections.abc import Awaitable, Callable
from contextlib import suppress
from urllib.parse import parse_qsl, urlencode

import msgspec
from starlette.types import Message, Receive, Scope, Send

from fyke_server.api import frames
from fyke_server.api.websocket import REFUSED, SUBPROTOCOL
from fyke_server.errors import Code, RequestError

_HEAD = re.compile(r'\{"type":"(\w+)"(?:,"query_id":"(\w+)")?(?:,"seq":([0-9]+))?')
_THROUGH = re.compile(r'\],"through":([0-9]+)\}$')
_TAIL_CHARACTERS = 40
_RETRY_SECONDS = 0.1

Route = Callable[[Scope, Receive, Send], Awaitable[None]]


class Relay:
    def __init__(self, scope: Scope, receive: Receive, send: Send) -> None:
        self._scope, self._receive, self._send = scope, receive, send
        self._is_accepted = self._has_ended = self._is_greeted = self._is_sending = False
        self._is_resumable = scope["path"] != "/v1/subscribe"  # That query ends with its member.
        self._can_resume = self._is_resumable
        self._place: dict[str, str] = {}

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
            self._is_greeted = False
            await route(self._resumed(), self._from_client, self._to_client)
            if self._has_ended or self._is_sending:  # A send is given up when it stalls.
                return
            if not self._can_resume:
                raise RequestError(Code.NOT_READY, "the query has moved; connect again")
            await asyncio.sleep(_RETRY_SECONDS)

    def _resumed(self) -> Scope:
        if not self._place:
            return dict(self._scope)
        given = parse_qsl(self._scope["query_string"].decode("latin-1"), keep_blank_values=True)
        kept = [(name, own) for name, own in given if name not in (*self._place, "cursor")]
        return {**self._scope, "query_string": urlencode([*kept, *self._place.items()]).encode()}

    async def _from_client(self) -> Message:
        if not self._is_greeted:
            self._is_greeted = True
            return {"type": "websocket.connect"}
        message = await self._receive()
        self._has_ended |= message["type"] == "websocket.disconnect"
        return message

    async def _to_client(self, message: Message) -> None:
        """An owner's closing is left out: only an error ends a subscription."""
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
        self._place = {"after": after or "", "query_id": query_id}
        await self._send(message)
        self._is_sending = False

    async def _end(self, code: Code, message: str) -> None:
        self._has_ended = True
        await self._send(
            {"type": "websocket.send", "text": frames.error_frame(code, message).decode()}
        )
        await self._send({"type": "websocket.close", "code": REFUSED, "reason": code})
