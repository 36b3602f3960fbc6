"""Serve a subscription as server-sent events. Each event holds one frame, as on a WebSocket.

A browser's EventSource reconnects whenever a stream ends, and sends the last id that it got. At any
status but 200 it gives up for good, without telling its page why. So a client that reconnects gets
a permanent error as a frame, whose id makes its next attempt get a 204. For a transient error it
gets only a comment, and so tries again.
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
from fyke_server.api.error_documents import TRANSIENT, document_of
from fyke_server.api.requests import host_of
from fyke_server.api.selection import Start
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
_IN_SNAPSHOT, _ENDED = "snapshot", "ended"  # No stream can resume from events with these ids.
_END_SECONDS = 1  # The time to end a stream, within the 3 s that a stopping server gives sockets.


@router.get("/v1/queries/{name}/subscribe", response_class=Response, responses=_RESPONSES)
async def stream_changes(
    name: str,
    start: Annotated[Start, Query()],
    request: Request,
    last_event_id: Annotated[str, Header(description="Overrides `after` and `cursor`.")] = "",
) -> Response:
    """A snapshot and then changes, without end. A WebSocket to this path gets the same frames.

    Each `?where.COLUMN=VALUE` keeps only the rows that have that value.
    """
    if last_event_id == _ENDED:
        return Response(status_code=HTTPStatus.NO_CONTENT)
    return _Stream(request, name, start, last_event_id)


class _Stream(Response):
    """A response that sends its status with the first frame, so a refusal can set the status."""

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
            if document.code in TRANSIENT:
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
        """Wait out the time to end. An error also gets a frame's time, unless the server stops."""
        if ending:
            await first_of(self._timeout.expired(), self._connection.ending.wait())
        await asyncio.sleep(_END_SECONDS)


def _event(frame: str, event_id: str) -> str:
    """Format an event. A frame fits on one line, since JSON escapes line breaks in strings."""
    return f"id: {event_id}\ndata: {frame}\n\n"


def _id_of(feed: Feed, reached: Cursor | None) -> str:
    if reached is None:
        return _IN_SNAPSHOT
    return frames.next_of(feed, reached) if reached.skip else f"{feed.query_id}.{reached.after}"


def _resumed(start: Start, last_id: str) -> Start:
    """Apply `Last-Event-ID`. It overrides the URL, since an EventSource reuses its first URL."""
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
