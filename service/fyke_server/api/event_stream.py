"""Changes out as server-sent events: the frames of a WebSocket, one an event.

An EventSource reconnects by itself whenever a stream ends, with the last id that it got. It gives
up for good at any status but 200, and tells its page no reason. So one that reconnects is told of
an error in a frame, whose id gets the next attempt a 204, and of a passing trouble not at all.
"""

import asyncio
import re
from http import HTTPStatus
from typing import Annotated, Any

from fastapi import APIRouter, Header, Query, Request, Response
from starlette.types import Receive, Scope, Send

from fyke.errors import FykeError
from fyke_server.api import frames
from fyke_server.api.connections import connection_of
from fyke_server.api.error_documents import TRANSIENT_CODES, document_of
from fyke_server.api.requests import host_of
from fyke_server.api.starts import Start
from fyke_server.api.subscription import SendTimeout, Subscription
from fyke_server.concurrency import first_of
from fyke_server.errors import Code, RequestError
from fyke_server.storage.history import Cursor, Feed

router = APIRouter(tags=["changes"])

_HEADERS = [
    (b"content-type", b"text/event-stream; charset=utf-8"),
    (b"cache-control", b"no-store"),
    (b"x-accel-buffering", b"no"),  # Or nginx would hold events back.
]
_EVENT_SCHEMA = {
    "type": "object",
    "properties": {"id": {"type": "string"}, "data": {"type": "string", "description": "A frame."}},
}
_RESPONSES: dict[int | str, dict[str, Any]] = {
    200: {"content": {"text/event-stream": {"schema": _EVENT_SCHEMA}}},
    204: {"description": "The last event was an error, so there is nothing to resume."},
}
_IN_SNAPSHOT, _ENDED = "snapshot", "ended"  # The ids of the events that nothing can follow on from.
_END_SECONDS = 1  # For the end of a stream, of the 3 s that a stopping server gives sockets.


@router.get("/v1/queries/{name}/subscribe", response_class=Response, responses=_RESPONSES)
async def stream_changes(
    name: str,
    start: Annotated[Start, Query()],
    request: Request,
    last_event_id: Annotated[str, Header(description="Goes before `after` and `cursor`.")] = "",
) -> Response:
    """A snapshot and then changes, without end. A WebSocket to this path gets the same frames.

    Each `?where.COLUMN=VALUE` keeps only the rows that have that value.
    """
    if last_event_id == _ENDED:
        return Response(status_code=HTTPStatus.NO_CONTENT)
    return _Stream(request, name, start, last_event_id)


class _Stream(Response):
    """Its status waits for the first frame, so that a refusal can still be an error document."""

    def __init__(self, request: Request, name: str, start: Start, last_id: str) -> None:
        super().__init__()
        self._subscription = Subscription(request, name, self)
        self._host, self._start, self._last_id = host_of(request), start, last_id
        self._connection = connection_of(request)
        self._timeout = SendTimeout(request, self._host.settings.send_seconds)
        self._has_begun = False

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        self._send = send
        try:
            await first_of(self._follow(), self._timeout.expired(), self._connection.ending.wait())
            if not self._has_begun:
                raise RequestError(Code.NOT_READY, "the service is stopping")
            ending = ""
        except FykeError as error:
            document = document_of(error)
            if not (self._has_begun or self._last_id):
                await document.response()(scope, receive, send)
                return
            if document.code in TRANSIENT_CODES:
                ending = f": {document.detail}\n\n"
            else:
                ending = _event(frames.error_frame(document.code, document.detail).decode(), _ENDED)
        if not await first_of(self._write(ending, more=False), self._end_deadline(ending)):
            await self._connection.hang_up()

    async def send(self, frame: str, feed: Feed, reached: Cursor | None) -> None:
        await self._write(_event(frame, _id_of(feed, reached)), more=True)

    async def _follow(self) -> None:
        with self._host.subscribers.reservation() as take:
            take(1)
            await self._subscription.run(_resumed(self._start, self._last_id))

    async def _write(self, text: str, *, more: bool) -> None:
        if not self._has_begun:
            await self._send({"type": "http.response.start", "status": 200, "headers": _HEADERS})
            self._has_begun = True
        body = {"type": "http.response.body", "body": text.encode(), "more_body": more}
        await self._timeout.watch(self._send(body))

    async def _end_deadline(self, ending: str) -> None:
        """An error is waited for like any frame, unless the server stops."""
        if ending:
            await first_of(self._timeout.expired(), self._connection.ending.wait())
        await asyncio.sleep(_END_SECONDS)


def _event(frame: str, event_id: str) -> str:
    """A frame has no line break, since JSON escapes those of its strings."""
    return f"id: {event_id}\ndata: {frame}\n\n"


def _id_of(feed: Feed, reached: Cursor | None) -> str:
    if reached is None:
        return _IN_SNAPSHOT
    return frames.next_of(feed, reached) if reached.skip else f"{feed.query_id}.{reached.after}"


def _resumed(start: Start, last_id: str) -> Start:
    """An EventSource reconnects to its first URL, so the id goes before what that says."""
    if not last_id:
        return start
    if last_id == _IN_SNAPSHOT:
        raise RequestError(
            Code.CURSOR_EXPIRED, "the snapshot was cut short; discard its rows, and start again"
        )
    if between := re.fullmatch(r"(\w+)\.([0-9]{1,18})", last_id):
        query_id, after = between.groups()
        return start.model_copy(update={"query_id": query_id, "after": after, "cursor": None})
    if frames.NEXT.fullmatch(last_id):
        return start.model_copy(update={"cursor": last_id})
    raise RequestError(
        Code.INVALID_REQUEST, f"header 'Last-Event-ID': {last_id!r:.60} is not the id of an event"
    )
