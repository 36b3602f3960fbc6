"""What an endless HTTP answer needs of its connection, and ASGI does not give.

uvicorn closes WebSockets when it stops, but waits for HTTP answers. Nor can a route hang up on a
client that has stopped reading.
"""

import asyncio
from collections.abc import Callable
from typing import NamedTuple

from starlette.requests import Request
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol


class Line(NamedTuple):
    ending: asyncio.Event  # The client has gone, or the server is stopping.
    lost: asyncio.Event
    abort: Callable[[], None]

    async def hang_up(self) -> None:
        """Drop what is unsent. Until uvicorn has seen that, it would log an unfinished answer."""
        if not self.lost.is_set():
            self.abort()
            await self.lost.wait()


class LineProtocol(HttpToolsProtocol):
    """Puts its `Line` in the state of each request."""

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        self._line = Line(asyncio.Event(), asyncio.Event(), transport.abort)
        self.app_state = {**self.app_state, "line": self._line}
        super().connection_made(transport)

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        self._line.ending.set()
        self._line.lost.set()

    def shutdown(self) -> None:
        super().shutdown()
        self._line.ending.set()


def line_of(request: Request) -> Line:
    line: Line = request.state.line
    return line
