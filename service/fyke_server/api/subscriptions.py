"""Changes out over a WebSocket, as they come."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Awaitable, Coroutine
from contextlib import asynccontextmanager, suppress

from fastapi import APIRouter, WebSocket, WebSocketDisconnect, status
from fastapi.exceptions import RequestValidationError
from pydantic import ValidationError

from fyke import Definition
from fyke.errors import FykeError
from fyke_server.api import frames
from fyke_server.api.audiences import Audiences, Frame
from fyke_server.api.filters import Filter
from fyke_server.api.problems import Problem, problem_of
from fyke_server.api.requests import DEFINITION_EXAMPLE, TheService, parse_object
from fyke_server.api.starts import Start, check_id, conditions, resume
from fyke_server.errors import Code, RequestError
from fyke_server.service import Service
from fyke_server.storage.history import Cursor, Feed

logger = logging.getLogger(__name__)
router = APIRouter()

_SUBPROTOCOL = "fyke.v1"
_REFUSED = status.WS_1008_POLICY_VIOLATION  # The close code that follows an error frame.


@router.websocket("/v1/queries/{name}/subscribe")
async def subscribe(websocket: WebSocket, name: str, service: TheService) -> None:
    socket = _Socket(websocket, service.settings.send_seconds)
    async with socket.accepted():
        await socket.while_open(_Subscription(socket, name, service).run(socket.start()))


@router.websocket("/v1/subscribe")
async def subscribe_to_definition(websocket: WebSocket, service: TheService) -> None:
    async def maintain(definition: Definition, start: Start) -> None:
        async with service.temporary(definition) as name:
            await _Subscription(socket, name, service).run(start)

    socket = _Socket(websocket, service.settings.send_seconds)
    async with socket.accepted():
        # The frame comes first, or a client that is still sending it would miss the error.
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
        self._sending_since: float | None = None

    @asynccontextmanager
    async def accepted(self) -> AsyncIterator[None]:
        """Send an error as a frame, since a browser hides the reason for a failed handshake."""
        offered = self.websocket.scope["subprotocols"]
        await self.websocket.accept(_SUBPROTOCOL if _SUBPROTOCOL in offered else None)
        with suppress(WebSocketDisconnect):
            try:
                yield
            except (FykeError, RequestValidationError) as error:
                await _first_of(self._refuse(problem_of(error)), self._until_stalled())

    async def while_open(self, work: Coroutine[None, None, None]) -> None:
        """Run some work until it fails, or there is nobody to send to. Only this work may send."""
        await _first_of(work, self._until_stalled(), self._until_disconnect())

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
        text = message.get("text") or message.get("bytes") or ""
        return Definition.of(parse_object(text, "the first frame", DEFINITION_EXAMPLE))

    async def send(self, frame: str) -> None:
        await self._watched(self.websocket.send_text(frame))

    async def _refuse(self, problem: Problem) -> None:
        await self.send(frames.error_frame(problem.code, problem.detail).decode())
        await self._watched(self.websocket.close(_REFUSED, problem.code))

    async def _watched(self, sending: Awaitable[None]) -> None:
        self._sending_since = time.monotonic()
        try:
            await sending
        finally:
            self._sending_since = None

    async def _until_stalled(self) -> None:
        """One timer for all frames, since one for each would cost more than sending a small one."""
        waited = 0.0
        while waited < self._seconds:
            await asyncio.sleep(self._seconds - waited)
            waited = 0 if self._sending_since is None else time.monotonic() - self._sending_since
        path = self.websocket.scope["path"]
        logger.warning("dropped a subscriber of %s, stalled for %g s", path, self._seconds)

    async def _until_disconnect(self) -> None:
        while (await self.websocket.receive())["type"] != "websocket.disconnect":
            pass


async def _first_of(work: Coroutine[None, None, None], *ends: Coroutine[None, None, None]) -> None:
    """Run some work, and give it up when any of the others returns."""
    tasks = [asyncio.create_task(each) for each in (work, *ends)]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
    if done == {tasks[0]}:
        tasks[0].result()


class _Subscription:
    def __init__(self, socket: _Socket, name: str, service: Service) -> None:
        self._socket = socket
        self._name = name
        self._service = service
        self._audiences: Audiences = socket.websocket.app.state.audiences

    async def run(self, start: Start) -> None:
        """Send frames until there is an error to raise."""
        is_resumed = start.after is not None or start.cursor is not None
        await self._follow(*await (self._resume if is_resumed else self._send_snapshot)(start))

    async def _send_snapshot(self, start: Start) -> tuple[Feed, Cursor, Filter]:
        async with self._service.results(self._name) as (feed, rows):
            check_id(feed, start.query_id)
            wanted = await self._filter(feed, start)
            last = False
            while not last:
                block, last = await rows.read()
                block = await wanted.rows(block)
                for frame in frames.snapshot_frames(feed, rows.seq, block, last=last):
                    await self._socket.send(frame.decode())
        return feed, Cursor(rows.seq), wanted

    async def _resume(self, start: Start) -> tuple[Feed, Cursor, Filter]:
        if start.on is not None and start.cursor is not None:
            raise RequestError(
                Code.INVALID_REQUEST, "on=enter resumes between steps: use ?after=, not ?cursor="
            )
        history = self._service.history
        feed, cursor = resume(history, self._name, start)
        wanted = await self._filter(feed, start)
        if start.on is not None:
            history.check(feed, cursor)
            # Which keys had rows at the cursor follows from the rows now and the changes since.
            async with self._service.results(self._name) as (current, rows):
                check_id(current, feed.query_id)
                last = False
                while not last:
                    block, last = await rows.read()
                    await wanted.rows(block)
            await wanted.roll_back(history, feed, rows.seq, cursor)
        return feed, cursor, wanted

    async def _filter(self, feed: Feed, start: Start) -> Filter:
        where = conditions(self._socket.websocket)
        return await Filter.of(self._service, self._name, feed, where, on_enter=bool(start.on))

    async def _follow(self, feed: Feed, cursor: Cursor, wanted: Filter) -> None:
        with self._audiences.joined(feed) as (audience, news):
            heartbeats = None
            while True:
                news.clear()
                if wanted.passes_all:
                    frame = audience.frame(cursor)
                else:
                    frame = await self._filtered_frame(feed, cursor, wanted)
                if frame.cursor != cursor or heartbeats != audience.heartbeats:
                    heartbeats = audience.heartbeats
                    await self._socket.send(frame.text)
                cursor, more = frame.cursor, frame.more
                del frame  # Or each idle subscriber could hold a megabyte.
                if more or news.is_set():
                    # A send that fits the socket's buffer does not give other tasks a turn.
                    await asyncio.sleep(0)
                else:
                    await news.wait()

    async def _filtered_frame(self, feed: Feed, cursor: Cursor, wanted: Filter) -> Frame:
        page = self._service.history.read(feed, cursor, frames.MAX_ITEMS_BYTES)
        text = frames.changes_frame(feed, await wanted.changes(page)).decode()
        return Frame(text, page.cursor, page.more)
