"""An HTTP server on loopback that gives answers which a test has written."""

import json
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

Answer = tuple[int, Mapping[str, str], object]  # A status, headers and a body.


@contextmanager
def answering(*answers: Answer) -> Iterator[tuple[str, list[tuple[float, str | None]]]]:
    """Give each POST or PUT the next answer. Yield the URL, and each request's time and key."""
    waiting, seen = list(answers), []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self) -> None:
            self.rfile.read(int(self.headers["Content-Length"]))
            seen.append((time.monotonic(), self.headers["Idempotency-Key"]))
            status, headers, body = waiting.pop(0)
            self.send_response(status)
            for header in headers.items():
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(json.dumps(body).encode())

        def do_PUT(self) -> None:
            self.do_POST()

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}", seen
        finally:
            server.shutdown()
