"""Send a large JSON answer without copying it, and disconnect a client that stops reading it."""

import asyncio
from collections.abc import Iterator

from fastapi import Response
from starlette.requests import Request
from starlette.types import Receive, Scope, Send

from fyke.runtime.pool import Share
from fyke_server.api.connections import connection_of
from fyke_server.api.frames import Pieces
from fyke_server.api.requests import host_of

_CHUNK_BYTES = 64 << 10  # About what a connection buffers before a send has to wait.


class Answer(Response):
    """A JSON response in pieces, charged to a share of the request's lease until it is sent."""

    media_type = "application/json"

    def __init__(self, pieces: Pieces, share: Share) -> None:
        size = sum(map(len, pieces))
        share.resize(size)
        super().__init__(headers={"content-length": str(size)})
        self._pieces = pieces

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request = Request(scope)
        connection, seconds = connection_of(request), host_of(request).settings.send_seconds
        head = {"type": "http.response.start", "status": 200, "headers": self.raw_headers}
        try:
            async with asyncio.timeout(seconds) as deadline:
                await send(head)
                for chunk, more in _chunks(self._pieces):
                    await send({"type": "http.response.body", "body": chunk, "more_body": more})
                    if more:
                        deadline.reschedule(asyncio.get_running_loop().time() + seconds)
                        await asyncio.sleep(0)  # A send that does not block lets no task run.
        except TimeoutError:
            await connection.hang_up()


def _chunks(pieces: Pieces) -> Iterator[tuple[bytes, bool]]:
    """Regroup the pieces into chunks. Yield each chunk, and whether another follows it."""
    held: Pieces = []
    size = 0
    for piece in pieces:
        for start in range(0, len(piece), _CHUNK_BYTES):
            if size >= _CHUNK_BYTES:
                yield b"".join(held), True
                held, size = [], 0
            held.append(memoryview(piece)[start : start + _CHUNK_BYTES])
            size += len(held[-1])
    yield b"".join(held), False
