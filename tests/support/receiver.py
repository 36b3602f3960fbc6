"""A real HTTP server on loopback that takes webhooks, and checks each one's signature."""

import base64
import json
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple

from standardwebhooks import Webhook

from tests.support.server import Json

SECRET = "whsec_" + base64.b64encode(b"a key that is only for tests").decode()


class Attempt(NamedTuple):
    path: str
    id: str
    record: Json
    status: int


class Receiver(ThreadingHTTPServer):
    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.attempts: list[Attempt] = []
        self.next_statuses: deque[int] = deque()
        self.status = 204  # Once those are used up.
        # Gives the status for a record in the place of those, or else None.
        self.refusal: Callable[[Json], int | None] = lambda record: None

    def handle_error(self, *_: object) -> None:
        """A sender that is killed leaves a request unfinished."""

    def records(self, path: str = "/") -> list[Json]:
        """Those that were taken, each id once."""
        taken = [each for each in self.attempts if each.status < 300 and each.path == path]
        return list({each.id: each.record for each in taken}.values())


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_POST(self) -> None:
        body, server = self.rfile.read(int(self.headers["content-length"])), self.server
        Webhook(SECRET).verify(body, dict(self.headers))
        record = json.loads(body)
        status = server.refusal(record) or (
            server.next_statuses.popleft() if server.next_statuses else server.status
        )
        server.attempts.append(Attempt(self.path, self.headers["webhook-id"], record, status))
        self.send_response(status)
        self.send_header("Location", f"{server.url}/elsewhere")
        self.send_header("Content-Length", "0")
        self.end_headers()

    def log_message(self, *_: object) -> None:
        pass


@contextmanager
def receiving() -> Iterator[Receiver]:
    with Receiver() as receiver:
        threading.Thread(target=receiver.serve_forever, args=[0.05], daemon=True).start()
        yield receiver
        receiver.shutdown()
