"""A TCP relay in front of a test's server, which breaks off at a chosen byte of the answers."""

import socket
import threading
from contextlib import contextmanager, suppress


class Relay:
    def __init__(self, listener, port):
        self._listener, self._port = listener, port
        self.url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        self.cuts = []  # How many bytes of answer each of the next connections passes on.
        self.on_cut = lambda: None
        self.open_connections = set()

    def serve(self):
        with suppress(OSError):
            while True:
                near, _ = self._listener.accept()
                threading.Thread(target=self._relay, args=[near], daemon=True).start()

    def _relay(self, near):
        with suppress(OSError), near, socket.create_connection(("127.0.0.1", self._port)) as far:
            self.open_connections.add(near)
            threading.Thread(target=_copy, args=[near, far], daemon=True).start()
            left = self.cuts.pop(0) if self.cuts else 1 << 60
            try:
                while data := far.recv(1 << 16):
                    near.sendall(data[:left])
                    if (left := left - len(data)) < 0:
                        self.on_cut()
                        break
            finally:
                self.open_connections.remove(near)
                near.shutdown(socket.SHUT_RDWR)


def _copy(source, target):
    with suppress(OSError):
        while data := source.recv(1 << 16):
            target.sendall(data)
    with suppress(OSError):
        target.shutdown(socket.SHUT_RDWR)


@contextmanager
def relaying(port):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        relay = Relay(listener, port)
        threading.Thread(target=relay.serve, daemon=True).start()
        try:
            yield relay
        finally:
            listener.shutdown(socket.SHUT_RDWR)
