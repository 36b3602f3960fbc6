"""Changes out: a frame for each poll, or a WebSocket that sends them as they come."""

import asyncio
import logging
import re
from collections.abc import Awaitable
from contextlib import suppress
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Query, Response, WebSocket, WebSocketDisconnect, status
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel, BeforeValidator, Field, ValidationError

from fyke.errors import FykeError
from fyke_server.api import frames
from fyke_server.api.problems import problem_of
from fyke_server.api.requests import Parameters, TheService
from fyke_server.api.wakeups import Wakeups
from fyke_server.errors import Code, RequestError
from fyke_server.service import Service
from fyke_server.storage.history import Cursor, Feed

logger = logging.getLogger(__name__)
router = APIRouter(tags=["changes"])

_HEARTBEAT_SECONDS = 5  # Well inside the 30 to 60 s after which proxies close an idle socket.
_SUBPROTOCOL = "fyke.v1"
_REFUSED = status.WS_1008_POLICY_VIOLATION  # The close code that follows an error frame.


def _seq_or_now(text: str) -> str:
    if not re.fullmatch(r"now|[0-9]{1,18}", text):
        raise ValueError(f"it must be a seq or 'now', not {text!r:.40}")
    return text


class Start(Parameters):
    after: Annotated[str, BeforeValidator(_seq_or_now)] | None = Field(
        default=None, description="The last `through` that the client got, or `now`."
    )
    query_id: str | None = Field(default=None, description="Refuse any other registration.")
    cursor: str | None = Field(default=None, description="The last frame's `next`, if it had one.")


class Change(BaseModel):
    seq: int = Field(examples=[101])
    clock: int | None = Field(default=None, examples=[1700000000000])
    diff: int = Field(description="How many copies of the row came, or went.", examples=[1])
    row: dict[str, Any] = Field(examples=[{"a": "ann", "b": "bob", "amount": 2500}])


class ChangesFrame(BaseModel):
    type: Literal["changes"]
    query_id: str
    changes: list[Change]
    through: int = Field(description="Every change up to this seq has been sent.", examples=[104])
    next: str | None = Field(default=None, description="Set if the frame ends inside a step.")


@router.get("/v1/queries/{name}/changes", response_model=ChangesFrame)
async def poll_changes(
    name: str, start: Annotated[Start, Query()], service: TheService
) -> Response:
    """One frame of changes. Ask next with `?cursor=` if it has `next`, else with `?after=`."""
    feed, cursor = _resume(service, name, start)
    page = service.history.read(feed, cursor, frames.MAX_ITEMS_BYTES)
    return Response(frames.changes_frame(feed, page), media_type="application/json")


@router.websocket("/v1/queries/{name}/subscribe")
async def subscribe(websocket: WebSocket, name: str, service: TheService) -> None:
    # Errors come as frames, since a browser hides the reason for a handshake that fails.
    await websocket.accept(
        _SUBPROTOCOL if _SUBPROTOCOL in websocket.scope["subprotocols"] else None
    )
    subscription = _Subscription(websocket, name, service, websocket.app.state.wakeups)
    async with asyncio.TaskGroup() as tasks:
        sending = tasks.create_task(subscription.run())
        listening = tasks.create_task(_until_disconnect(websocket))
        await asyncio.wait([sending, listening], return_when=asyncio.FIRST_COMPLETED)
        sending.cancel()
        listening.cancel()


class _Subscription:
    def __init__(self, websocket: WebSocket, name: str, service: Service, wakeups: Wakeups) -> None:
        self._websocket = websocket
        self._name = name
        self._service = service
        self._wakeups = wakeups

    async def run(self) -> None:
        """Send frames until there is an error to send, or nobody to send to."""
        with suppress(WebSocketDisconnect):
            try:
                await self._follow(*await self._begin())
            except (FykeError, RequestValidationError) as error:
                problem = problem_of(error)
                await self._send(frames.error_frame(problem.code, problem.detail))
                await self._in_time(self._websocket.close(_REFUSED, problem.code))

    async def _begin(self) -> tuple[Feed, Cursor]:
        try:
            start = Start.model_validate(dict(self._websocket.query_params))
        except ValidationError as error:
            raise RequestValidationError(error.errors()) from None
        if start.after is not None or start.cursor is not None:
            return _resume(self._service, self._name, start)
        async with self._service.results(self._name) as (feed, rows):
            _check_id(feed, start.query_id)
            last = False
            while not last:
                block, last = await rows.read()
                for frame in frames.snapshot_frames(feed, rows.seq, block, last=last):
                    await self._send(frame)
        return feed, Cursor(rows.seq)

    async def _follow(self, feed: Feed, cursor: Cursor) -> None:
        with self._wakeups.watching(feed) as news:
            must_send = True
            while True:
                news.clear()
                page = self._service.history.read(feed, cursor, frames.MAX_ITEMS_BYTES)
                if must_send or page.cursor != cursor:
                    await self._send(frames.changes_frame(feed, page))
                cursor = page.cursor
                # A send that fits the socket's buffer does not give other tasks a turn.
                await asyncio.sleep(0)
                must_send = not page.more and not await _wait(news, _HEARTBEAT_SECONDS)

    async def _send(self, frame: bytes) -> None:
        await self._in_time(self._websocket.send_text(frame.decode()))

    async def _in_time(self, sending: Awaitable[None]) -> None:
        seconds = self._service.settings.send_seconds
        try:
            async with asyncio.timeout(seconds):
                await sending
        except TimeoutError:
            logger.warning("dropped a subscriber of %r, stalled for %g s", self._name, seconds)
            raise WebSocketDisconnect from None


def _resume(service: Service, name: str, start: Start) -> tuple[Feed, Cursor]:
    feed = service.history.feed(name)
    _check_id(feed, start.query_id)
    if start.cursor is not None:
        query_id, cursor = frames.parse_next(start.cursor)
        _check_id(feed, query_id)
        return feed, cursor
    if start.after is None:
        raise RequestError(Code.INVALID_REQUEST, "say where to start, with ?after= or ?cursor=")
    return feed, Cursor(service.history.seq if start.after == "now" else int(start.after))


def _check_id(feed: Feed, query_id: str | None) -> None:
    if query_id not in (None, feed.query_id):
        raise RequestError(
            Code.QUERY_REPLACED,
            f"the query_id is now {feed.query_id}, not {query_id}; start again from a snapshot",
        )


async def _wait(news: asyncio.Event, seconds: float) -> bool:
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await news.wait()
    return news.is_set()


async def _until_disconnect(websocket: WebSocket) -> None:
    while (await websocket.receive())["type"] != "websocket.disconnect":
        pass
