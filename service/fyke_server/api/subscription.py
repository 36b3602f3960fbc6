"""Produce the frames of one subscription, for a WebSocket or an event stream to carry."""

import asyncio
import logging
import time
from collections.abc import Awaitable
from typing import Protocol

from starlette.requests import HTTPConnection

from fyke_server.api import frames
from fyke_server.api.broadcast import Broadcaster, Frame
from fyke_server.api.connections import connection_of
from fyke_server.api.requests import lease_of, service_of
from fyke_server.api.selection import Filter, Start, check_id, conditions, resume
from fyke_server.graph.reader import Reader
from fyke_server.graph.service import Service
from fyke_server.storage.history import Cursor, Feed

logger = logging.getLogger(__name__)


class Channel(Protocol):
    async def send(self, frame: str, feed: Feed, reached: Cursor | None) -> None:
        """Send a frame. `reached` is where its receiver would resume, or None in a snapshot."""


class Subscription:
    def __init__(self, request: HTTPConnection, name: str, channel: Channel) -> None:
        self._name = name
        self._channel = channel
        self._conditions = conditions(request)
        self._service, self._connection = service_of(request), connection_of(request)
        self._reader = Reader(self._service, lease_of(request))
        self._unsent_share = self._reader.lease.share()
        self._broadcaster = self._service.attachment(_broadcaster_of)

    async def run(self, start: Start) -> None:
        """Send frames without end, until an error is raised."""
        is_resumed = start.after is not None or start.cursor is not None
        opened = await (self._resume if is_resumed else self._send_snapshot)(start)
        await self._follow(*opened, start)

    async def _send_snapshot(self, start: Start) -> tuple[Feed, Cursor, Filter]:
        async with self._reader.results(self._name) as (feed, rows):
            check_id(feed, start.query_id)
            row_filter = await self._filter(feed, start)
            cursor, last = Cursor(rows.seq), False
            while not last:
                block, last = await rows.read()
                block = await row_filter.rows(block)
                for frame, is_final in frames.snapshot_frames(feed, rows.seq, block, last=last):
                    await self._send(frame, feed, cursor if is_final else None)
        return feed, cursor, row_filter

    async def _resume(self, start: Start) -> tuple[Feed, Cursor, Filter]:
        feed, cursor = resume(self._service.history, self._name, start)
        return feed, cursor, await self._filter_at(cursor, feed, start)

    async def _filter_at(self, cursor: Cursor, feed: Feed, start: Start) -> Filter:
        history, row_filter = self._service.history, await self._filter(feed, start)
        if start.on is not None:
            history.check(feed, cursor)
            # Which keys had rows at the cursor follows from the rows now and the changes since.
            async with self._reader.results(self._name) as (current, rows):
                check_id(current, feed.query_id)
                last = False
                while not last:
                    block, last = await rows.read()
                    await row_filter.rows(block)
            await row_filter.roll_back(history, feed, rows.seq, cursor)
        return row_filter

    async def _filter(self, feed: Feed, start: Start) -> Filter:
        return await Filter.of(
            self._reader, self._name, feed, self._conditions, on_enter=bool(start.on)
        )

    async def _follow(self, feed: Feed, cursor: Cursor, row_filter: Filter, start: Start) -> None:
        with self._broadcaster.joined(feed) as (group, wakeup):
            heartbeats = None
            while True:
                wakeup.clear()
                if row_filter.passes_all:
                    frame = group.frame(cursor)
                else:
                    frame = await self._filtered_frame(feed, cursor, row_filter)
                    if row_filter.key not in (None, feed.key):  # A patch has changed the key.
                        row_filter.close()
                        row_filter = await self._filter_at(cursor, feed, start)
                        continue
                if frame.cursor != cursor or heartbeats != group.heartbeats:
                    heartbeats = group.heartbeats
                    await self._send(frame.text, feed, frame.cursor)
                    self._service.history.release(feed, frame.cursor)
                cursor, more = frame.cursor, frame.more
                del frame  # Or each idle subscriber could hold a megabyte.
                if more or wakeup.is_set():
                    # A send that fits the socket's buffer does not give other tasks a turn.
                    await asyncio.sleep(0)
                else:
                    await wakeup.wait()

    async def _send(self, frame: str, feed: Feed, reached: Cursor | None) -> None:
        """Send a frame. Until the client reads them, it and earlier unsent bytes are charged."""
        self._unsent_share.resize(self._connection.unsent_bytes() + len(frame))
        await self._channel.send(frame, feed, reached)
        self._unsent_share.resize(min(self._unsent_share.size, self._connection.unsent_bytes()))

    async def _filtered_frame(self, feed: Feed, cursor: Cursor, row_filter: Filter) -> Frame:
        page = self._service.history.read(feed, cursor, frames.MAX_ITEMS_BYTES)
        text = frames.changes_frame(feed, await row_filter.changes(page))
        return Frame(text, page.cursor, page.more)


def _broadcaster_of(service: Service) -> Broadcaster:
    return Broadcaster(service.history)


class SendTimeout:
    """Detects a subscriber that takes no frame for too long.

    One timer serves all frames, since a timer for each would cost more than sending a small one.
    """

    def __init__(self, request: HTTPConnection, seconds: float) -> None:
        self._request = request
        self._seconds = seconds
        self.has_expired = False
        self._sending_since: float | None = None

    async def watch(self, sending: Awaitable[None]) -> None:
        self._sending_since = time.monotonic()
        try:
            await sending
        finally:
            self._sending_since = None

    async def expired(self) -> None:
        waited = 0.0
        while waited < self._seconds:
            await asyncio.sleep(self._seconds - waited)
            waited = 0 if self._sending_since is None else time.monotonic() - self._sending_since
        self.has_expired, request = True, self._request
        logger.warning(
            "dropped a subscriber of %s, stalled for %g s",
            request.scope["path"],
            self._seconds,
            extra={
                "event": "subscriber_dropped",
                "query": request.path_params.get("name"),
                "client": request.client and request.client.host,
            },
        )
