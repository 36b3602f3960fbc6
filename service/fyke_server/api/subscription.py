"""The frames of one subscription, whether a WebSocket or an event stream carries them."""

import asyncio
import logging
import time
from collections.abc import Awaitable
from typing import Protocol

from starlette.requests import HTTPConnection

from fyke_server.api import frames
from fyke_server.api.broadcast import Broadcaster, Frame
from fyke_server.api.connections import connection_of
from fyke_server.api.filters import Filter
from fyke_server.api.requests import lease_of, service_of
from fyke_server.api.starts import Start, check_id, conditions, resume
from fyke_server.graph.reader import Reader
from fyke_server.graph.service import Service
from fyke_server.storage.history import Cursor, Feed


class Outlet(Protocol):
    async def send(self, frame: str, feed: Feed, reached: Cursor | None) -> None:
        """`reached` is where one who has this frame would resume. Inside a snapshot, nowhere."""


class Subscription:
    def __init__(self, connection: HTTPConnection, name: str, outlet: Outlet) -> None:
        self._name = name
        self._outlet = outlet
        self._conditions = conditions(connection)
        self._service, self._line = service_of(connection), connection_of(connection)
        self._reader = Reader(self._service, lease_of(connection))
        self._unsent = self._reader.lease.share()
        self._audiences = self._service.own(_audiences_of)

    async def run(self, start: Start) -> None:
        """Send frames until there is an error to raise."""
        is_resumed = start.after is not None or start.cursor is not None
        await self._follow(*await (self._resume if is_resumed else self._send_snapshot)(start))

    async def _send_snapshot(self, start: Start) -> tuple[Feed, Cursor, Filter]:
        async with self._reader.results(self._name) as (feed, rows):
            check_id(feed, start.query_id)
            wanted = await self._filter(feed, start)
            cursor, last = Cursor(rows.seq), False
            while not last:
                block, last = await rows.read()
                block = await wanted.rows(block)
                for frame, is_final in frames.snapshot_frames(feed, rows.seq, block, last=last):
                    await self._send(frame, feed, cursor if is_final else None)
        return feed, cursor, wanted

    async def _resume(self, start: Start) -> tuple[Feed, Cursor, Filter]:
        history = self._service.history
        feed, cursor = resume(history, self._name, start)
        wanted = await self._filter(feed, start)
        if start.on is not None:
            history.check(feed, cursor)
            # Which keys had rows at the cursor follows from the rows now and the changes since.
            async with self._reader.results(self._name) as (current, rows):
                check_id(current, feed.query_id)
                last = False
                while not last:
                    block, last = await rows.read()
                    await wanted.rows(block)
            await wanted.roll_back(history, feed, rows.seq, cursor)
        return feed, cursor, wanted

    async def _filter(self, feed: Feed, start: Start) -> Filter:
        return await Filter.of(
            self._reader, self._name, feed, self._conditions, on_enter=bool(start.on)
        )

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
                    await self._send(frame.text, feed, frame.cursor)
                    self._service.history.release(feed, frame.cursor)
                cursor, more = frame.cursor, frame.more
                del frame  # Or each idle subscriber could hold a megabyte.
                if more or news.is_set():
                    # A send that fits the socket's buffer does not give other tasks a turn.
                    await asyncio.sleep(0)
                else:
                    await news.wait()

    async def _send(self, frame: str, feed: Feed, reached: Cursor | None) -> None:
        """A subscriber that has stalled holds this frame, and what is left of the one before."""
        self._unsent.resize(self._line.unsent_bytes() + len(frame))
        await self._outlet.send(frame, feed, reached)
        self._unsent.resize(min(self._unsent.size, self._line.unsent_bytes()))

    async def _filtered_frame(self, feed: Feed, cursor: Cursor, wanted: Filter) -> Frame:
        page = self._service.history.read(feed, cursor, frames.MAX_ITEMS_BYTES)
        text = frames.changes_frame(feed, await wanted.changes(page))
        return Frame(text, page.cursor, page.more)


def _audiences_of(service: Service) -> Broadcaster:
    return Broadcaster(service.history)


logger = logging.getLogger(__name__)


class SendTimeout:
    """One timer for all frames, since one for each would cost more than sending a small one."""

    def __init__(self, connection: HTTPConnection, seconds: float) -> None:
        self._connection = connection
        self._seconds = seconds
        self.has_stalled = False
        self._sending_since: float | None = None

    async def watch(self, sending: Awaitable[None]) -> None:
        self._sending_since = time.monotonic()
        try:
            await sending
        finally:
            self._sending_since = None

    async def until_stalled(self) -> None:
        waited = 0.0
        while waited < self._seconds:
            await asyncio.sleep(self._seconds - waited)
            waited = 0 if self._sending_since is None else time.monotonic() - self._sending_since
        self.has_stalled, connection = True, self._connection
        logger.warning(
            "dropped a subscriber of %s, stalled for %g s",
            connection.scope["path"],
            self._seconds,
            extra={
                "event": "subscriber_dropped",
                "query": connection.path_params.get("name"),
                "client": connection.client and connection.client.host,
            },
        )
