"""The routes that serve subscriptions over WebSockets."""

import asyncio
from collections.abc import AsyncIterator, Coroutine
from contextlib import asynccontextmanager, suppress
from functools import partial

from fastapi import APIRouter, WebSocket, WebSocketDisconnect, status
from fastapi.exceptions import RequestValidationError
from pydantic import ValidationError

from fyke.errors import FykeError
from fyke_server.api import frames
from fyke_server.api.connections import connection_of
from fyke_server.api.error_documents import ErrorDocument, document_of
from fyke_server.api.requests import (
    DEFINITION_EXAMPLE,
    TheReader,
    TheService,
    lease_of,
    parse_definition,
    parsed,
)
from fyke_server.api.selection import Start
from fyke_server.api.subscription import SendTimeout, Subscription
from fyke_server.concurrency import first_of
from fyke_server.definition import Definition
from fyke_server.errors import Code, RequestError
from fyke_server.storage.history import Cursor, Feed

router = APIRouter()

SUBPROTOCOL = "fyke.v1"
REFUSED = status.WS_1008_POLICY_VIOLATION  # The close code that follows an error frame.


@router.websocket("/v1/queries/{name}/subscribe")
async def subscribe(websocket: WebSocket, name: str, service: TheService) -> None:
    socket = _Socket(websocket, service.settings.send_seconds)
    async with socket.accepted():
        await socket.while_open(Subscription(websocket, name, socket).run(socket.start()))


@router.websocket("/v1/subscribe")
async def subscribe_to_definition(websocket: WebSocket, reader: TheReader) -> None:
    async def maintain(definition: Definition, start: Start) -> None:
        async with reader.temporary(definition) as name:
            await Subscription(websocket, name, socket).run(start)

    socket = _Socket(websocket, reader.service.settings.send_seconds)
    async with socket.accepted():
        # Read the frame before checking parameters: a client still sending would miss the error.
        definition, start = await socket.receive_definition(), socket.start()
        if start.after not in (None, "now") or {start.cursor, start.query_id} != {None}:
            raise RequestError(
                Code.INVALID_REQUEST,
                "this query ends with its socket, so there is nothing to resume; "
                "leave out ?after=SEQ, ?cursor= and ?query_id=, or register the query",
            )
        await socket.while_open(maintain(definition, start))


class _Socket:
    """A WebSocket with a deadline on each frame."""

    def __init__(self, websocket: WebSocket, seconds: float) -> None:
        self.websocket = websocket
        self._seconds = seconds
        self._timeout = SendTimeout(websocket, seconds)

    @asynccontextmanager
    async def accepted(self) -> AsyncIterator[None]:
        """Accept, and send any error as a frame, since a browser hides why a handshake failed."""
        offered = self.websocket.scope["subprotocols"]
        await self.websocket.accept(SUBPROTOCOL if SUBPROTOCOL in offered else None)
        with suppress(WebSocketDisconnect):
            try:
                yield
            except (FykeError, RequestValidationError) as error:
                await first_of(self._refuse(document_of(error)), self._timeout.expired())
        if self._timeout.has_expired:  # A graceful close would keep the unsent frames in memory.
            await connection_of(self.websocket).hang_up()

    async def while_open(self, work: Coroutine[None, None, None]) -> None:
        """Run work until it fails, or the client leaves or stalls. Nothing else may send."""
        await first_of(work, self._timeout.expired(), self._until_disconnect())

    def start(self) -> Start:
        try:
            return Start.model_validate(dict(self.websocket.query_params))
        except ValidationError as error:
            raise RequestValidationError(error.errors()) from None

    async def receive_definition(self) -> Definition:
        try:
            async with asyncio.timeout(self._seconds):
                message = await self.websocket.receive()
        except TimeoutError:
            raise RequestError(
                Code.INVALID_REQUEST,
                f"no frame came in {self._seconds:g} s; send a definition such as "
                f"{DEFINITION_EXAMPLE} first",
            ) from None
        if message["type"] == "websocket.disconnect":
            raise WebSocketDisconnect
        text = message.get("bytes") or message.get("text", "").encode()
        lease_of(self.websocket).hold_json(text)
        return await parsed(
            self.websocket, text, partial(parse_definition, place="the first frame")
        )

    async def send(self, frame: str, feed: Feed, reached: Cursor | None) -> None:
        await self._timeout.watch(self.websocket.send_text(frame))

    async def _refuse(self, document: ErrorDocument) -> None:
        frame = frames.error_frame(document.code, document.detail).decode()
        await self._timeout.watch(self.websocket.send_text(frame))
        await self._timeout.watch(self.websocket.close(REFUSED, document.code))

    async def _until_disconnect(self) -> None:
        while (await self.websocket.receive())["type"] != "websocket.disconnect":
            pass
