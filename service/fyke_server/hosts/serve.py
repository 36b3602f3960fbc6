"""Start a server, run it until a signal or a failure, and shut it down.

The event loop serves sockets on the main thread. Each graph's sequencer has a thread, which owns
the graph's engine and log. Each source, each sink and each graph's snapshotter also has a thread.
"""

import errno
import os
import resource
import signal
import socket
import sys
import threading
from collections.abc import Mapping
from concurrent.futures import wait
from contextlib import suppress
from types import FrameType

import uvicorn
import uvloop
from fastapi import FastAPI

from fyke_server.api import connections
from fyke_server.api.host import Host
from fyke_server.api.requests import MAX_DEFINITION_MIB
from fyke_server.config.settings import MIB, Settings
from fyke_server.connectors.factories import check_kafka
from fyke_server.definition import Definition
from fyke_server.errors import ServeError
from fyke_server.graph import crash_loops
from fyke_server.hosts import startup
from fyke_server.hosts.app import create_app
from fyke_server.hosts.standalone.server import Standalone
from fyke_server.hosts.ticker import Ticker
from fyke_server.logs import logging_as
from fyke_server.names import graph_folder, stored_graphs
from fyke_server.storage.folder import LOG_NAME, MEMBER_NAME, locked

# Sockets get this long to end, and then the threads do. Together, that is well within the 10 s
# after which a container is killed.
_STOP_SECONDS = 3
_LAST_SECONDS = 8
# A thread waits this long for the GIL. A record changes threads twice on its way to a frame, so
# the default of 5 ms would be most of its delay.
_GIL_SWITCH_SECONDS = 0.0005


class _WebServer(uvicorn.Server):
    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        # Set a hard deadline: closing the loop waits for its threads, and one may be compiling.
        deadline = threading.Timer(_LAST_SECONDS, os._exit, [0])
        deadline.daemon = True
        deadline.start()
        super().handle_exit(sig, frame)


def serve(settings: Settings, queries: Mapping[str, Definition] = {}) -> None:
    """Run until SIGINT or SIGTERM. Raise a `ServeError` for what an operator has to mend."""
    with logging_as(settings.log_format):
        _serve(settings, queries)


def _serve(settings: Settings, queries: Mapping[str, Definition]) -> None:
    _allow_many_sockets()
    sys.setswitchinterval(_GIL_SWITCH_SECONDS)
    startup.set_language_limits(settings)
    startup.check_queries(settings, queries)
    with _listen(settings) as listener:
        if settings.kafka:
            # At a first start, a silent broker likely means a wrong address; later, an outage.
            is_first = not any((settings.data / name).exists() for name in (LOG_NAME, MEMBER_NAME))
            check_kafka(settings, must_answer=is_first)
        with locked(settings.data):
            _run(*_host_and_app(settings, queries, _url(listener)), listener)


def _host_and_app(
    settings: Settings, queries: Mapping[str, Definition], url: str
) -> tuple[Host, FastAPI]:
    if settings.cluster is None:
        host = Standalone(settings, url, queries)
        return host, create_app(host)

    from fyke_server.hosts.cluster.routing import (
        member_and_app,  # Kafka's client is slow to import.
    )

    return member_and_app(settings, url, queries)


def _run(host: Host, app: FastAPI, listener: socket.socket) -> None:
    server = _web_server(app, host.settings)

    def stop_serving(*_: object) -> None:
        server.should_exit = True

    async def start() -> None:
        await host.start()
        if (interval_ms := host.settings.tick_ms) is not None:
            await Ticker().run(host, interval_ms)

    async def run() -> None:
        host.spawn(start())
        try:
            await server.serve([listener])
        finally:
            await host.close()

    # uvicorn catches these while it serves, and then raises them again for these handlers.
    signal.signal(signal.SIGINT, stop_serving)
    signal.signal(signal.SIGTERM, stop_serving)
    host.failure.add_done_callback(stop_serving)
    uvloop.run(run())

    _, running = wait(host.threads.copy(), _STOP_SECONDS / 2 if host.ready else 0)
    if host.failure.done():
        host.failure.result()
    if running:
        # A compiler or a kernel cannot be interrupted. All that was acknowledged is on disk.
        for graph in stored_graphs(host.settings.data):
            crash_loops.forget(graph_folder(host.settings.data, graph))
        os._exit(0)


def _web_server(app: FastAPI, settings: Settings) -> uvicorn.Server:
    config = connections.Config(
        app,
        settings.send_seconds,
        ws_per_message_deflate=False,  # It would cost many times the CPU of all else in a frame.
        ws_max_size=MAX_DEFINITION_MIB * MIB,  # A subscriber has nothing else to say.
        lifespan="off",
        log_config=None,
        access_log=False,
        server_header=False,
        timeout_graceful_shutdown=_STOP_SECONDS,
    )
    return _WebServer(config)


def _listen(settings: Settings) -> socket.socket:
    host, port = settings.host, settings.port
    try:
        listener = socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET
        )
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise ServeError(f"port {port} is in use; choose another with --port") from None
        raise ServeError(f"cannot listen on {host}:{port}: {error.strerror}") from None
    if sys.platform == "linux":
        # A socket that is closed with unsent data stays open while its peer does not read.
        # Connections inherit this option, which has the kernel end them, after our own deadline.
        milliseconds = int(2 * 1000 * settings.send_seconds)
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, milliseconds)
    return listener


def _url(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def _allow_many_sockets() -> None:
    """Raise the soft limit on open files. The usual 1,024 is far below --max-subscribers."""
    with suppress(OSError, ValueError):
        most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
