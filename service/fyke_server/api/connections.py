"""Extend uvicorn's protocols with deadlines, and give routes access to their TCP connection.

By itself uvicorn waits for ever for a request's head, and accepts a head of any size: its only
timer, for an idle connection, is cancelled by the next byte. The deadlines here follow
`--send-seconds`. Routes set the deadlines for bodies and frames.
"""

import asyncio
from typing import Any, NamedTuple

import uvicorn
from starlette.requests import HTTPConnection
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol
from uvicorn.protocols.websockets.websockets_sansio_impl import WebSocketsSansIOProtocol
from websockets.frames import Frame

_MAX_HEAD_KIB = 128  # Twice the longest URL that the parser takes.
_PING_SECONDS = 20
_MAX_BUFFERED_FRAMES = 256  # Those that a client may have read, but not yet handled.


class Connection(NamedTuple):
    """What ASGI does not let a route do: see its client leave or the server stop, and disconnect.

    When it stops, uvicorn closes WebSockets but waits for HTTP answers, even an endless stream.
    """

    transport: asyncio.Transport
    ending: asyncio.Event  # The client has gone, or the server is stopping.
    lost: asyncio.Event

    def unsent_bytes(self) -> int:
        return self.transport.get_write_buffer_size()

    async def hang_up(self) -> None:
        """Drop unsent data. Wait for uvicorn to notice, or it would log an unfinished answer."""
        if not self.lost.is_set():
            self.transport.abort()
            await self.lost.wait()

    def mark_lost(self) -> None:
        self.ending.set()
        self.lost.set()


def connection_of(request: HTTPConnection) -> Connection:
    connection: Connection = request.state.connection
    return connection


class Config(uvicorn.Config):
    def __init__(self, app: Any, send_seconds: float, **options: Any) -> None:
        super().__init__(
            app,
            http=_Http,
            ws=_WebSocket,
            ws_ping_interval=min(_PING_SECONDS, send_seconds),
            **options,
        )
        self.send_seconds = send_seconds


class _Http(HttpToolsProtocol):
    """The HTTP protocol. It puts its `Connection` in the state of each request."""

    config: Config

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        self._connection = Connection(transport, asyncio.Event(), asyncio.Event())
        self.app_state = {**self.app_state, "connection": self._connection}
        super().connection_made(transport)
        self._head_bytes, self._has_progressed = 0, False
        self._head_timer = self._await_head()

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        self._head_timer.cancel()
        self._connection.mark_lost()

    def shutdown(self) -> None:
        super().shutdown()
        self._connection.ending.set()

    def data_received(self, data: bytes) -> None:
        """Limit the size of heads and trailers, by counting the reads that make no progress."""
        self._has_progressed = False
        super().data_received(data)
        self._head_bytes = 0 if self._has_progressed else self._head_bytes + len(data)
        if self._head_bytes > _MAX_HEAD_KIB << 10 and not self.transport.is_closing():
            self.send_400_response(f"The request's headers are over {_MAX_HEAD_KIB} KiB.")

    def on_headers_complete(self) -> None:
        self._has_progressed = True
        self._head_timer.cancel()
        super().on_headers_complete()

    def on_body(self, body: bytes) -> None:
        self._has_progressed = True
        super().on_body(body)

    def on_message_complete(self) -> None:
        """Resume reading. uvicorn pauses at a large body, and would not see the client leave."""
        super().on_message_complete()
        if not self.pipeline:
            self.flow.resume_reading()

    def on_response_complete(self) -> None:
        """Start the next head's deadline, which also covers the rest of a refused body."""
        if not self.pipeline:
            self._head_timer = self._await_head()
        super().on_response_complete()

    def _await_head(self) -> asyncio.TimerHandle:
        return self.loop.call_later(self.config.send_seconds, self.transport.close)


class _WebSocket(WebSocketsSansIOProtocol):
    """The WebSocket protocol, with a ping timeout that allows for the client's backlog.

    A ping queues behind earlier frames, so the client gets `send_seconds` for each of them. That
    includes frames from before the last ping, which it may have buffered and not yet handled.
    """

    config: Config
    close_timeout: float

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self.close_timeout = min(self.close_timeout, self.config.send_seconds)
        self._frames_since_ping, self._backlog_ends_at = 0, 0.0
        self._pong = b""

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        self.app_state["connection"].mark_lost()

    async def send(self, message: Any) -> None:
        await super().send(message)
        self._frames_since_ping += 1

    def send_keepalive_ping(self) -> None:
        now, seconds = self.loop.time(), self.config.send_seconds
        backlog = min(max(0.0, self._backlog_ends_at - now), _MAX_BUFFERED_FRAMES * seconds)
        backlog += self._frames_since_ping * seconds
        self.ping_timeout = backlog + seconds
        self._frames_since_ping, self._backlog_ends_at = 0, now + backlog
        super().send_keepalive_ping()

    def handle_ping(self) -> None:
        if self.writable.is_set():
            super().handle_ping()
        else:  # Pongs to a client that never reads would pile up. RFC 6455 needs only the latest.
            self._pong = (self.conn.data_to_send() or [self._pong])[-1]

    def resume_writing(self) -> None:
        super().resume_writing()
        pong, self._pong = self._pong, b""
        if pong and not self.transport.is_closing():
            self.transport.write(pong)

    def handle_cont(self, event: Frame) -> None:
        if event.data or event.fin:  # Empty fragments never reach the limit on a message's size.
            super().handle_cont(event)
