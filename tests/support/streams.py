"""Read a subscription's server-sent events, as an EventSource would."""

import json
from collections.abc import Iterator
from contextlib import contextmanager

import httpx

from tests.support.server import Server, Subscriber


class Listener(Subscriber):
    """Reads frames as a WebSocket's subscriber does, and keeps the last id."""

    def __init__(self, response: httpx.Response) -> None:
        self.response = response
        self.last_id: str | None = None
        self._lines = _lines(response)

    def frame(self):
        """Raises `EOFError` once the stream has ended."""
        data = []
        for line in self._lines:
            name, _, value = line.partition(": ")
            if name == "id":
                self.last_id = value
            elif name == "data":
                data.append(value)
            elif not line and data:
                return json.loads("\n".join(data))
        raise EOFError


def _lines(response: httpx.Response) -> Iterator[str]:
    """Not httpx's own, which also end at characters that an event stream treats as text."""
    rest = b""
    for chunk in response.iter_bytes():
        *lines, rest = (rest + chunk).replace(b"\r", b"\n").split(b"\n")
        yield from map(bytes.decode, lines)


@contextmanager
def listening(
    server: Server, name: str, arguments: str = "", last_id: str | None = None
) -> Iterator[Listener]:
    headers = {"Last-Event-ID": last_id} if last_id else {}
    path = f"/v1/queries/{name}/subscribe?{arguments}"
    with server.http.stream("GET", path, headers=headers) as response:
        assert response.status_code == 200, response.read()
        assert response.headers["content-type"].startswith("text/event-stream")
        yield Listener(response)
